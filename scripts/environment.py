"""Make the virtual environment that `scripts/setup`, `demo`, `docs` and `test` run in.

It runs on Python 3.7 and later, so as to refuse the older ones among those by name.
"""

from __future__ import annotations

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OLDEST_PYTHON = (3, 11)
# For each set of versions, its folder and its pins.
VERSIONS = {
    "pinned": (".venv", "requirements-dev.txt"),
    "oldest": (".venv-oldest", "requirements-oldest.txt"),
    "newest": (".venv-newest", None),
}
INDEX = "https://download.pytorch.org/whl/"


def parse_versions() -> tuple[str, list[str]]:
    """The set of versions that the command line asks for, and its other arguments."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for name in ("oldest", "newest"):
        parser.add_argument("--" + name, dest="versions", action="store_const", const=name)
    options, rest = parser.parse_known_args()
    return options.versions or "pinned", rest


def has_gpu() -> bool:
    choice = os.environ.get("TORCHRDF_CUDA")
    if choice:
        return choice != "0"
    return "GPU" in (_output(["nvidia-smi", "-L"]) or "")


def prepare(*extras: str, versions: str = "pinned") -> str:
    """The interpreter of an environment with these extras of `setup.cfg`.

    Extras add up, so the scripts share one environment. Nothing is installed if it is up to date.
    """
    base = os.environ.get("PYTHON", sys.executable)
    release = _release(base)
    if release is None or tuple(map(int, release.split("."))) < OLDEST_PYTHON:
        sys.exit(
            f"torchrdf needs Python 3.11 or later, but {base} is Python {release}. "
            "Run this with a newer one, or name one in the variable PYTHON."
        )
    name, pins = VERSIONS[versions]
    folder, gpu = ROOT / name, has_gpu()
    python = str(folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
    stamp, identity = folder / "stamp", f"{ROOT} {release} {'cuda' if gpu else 'cpu'}"
    sources = b"".join((ROOT / file).read_bytes() for file in ("setup.cfg", pins) if file)
    wanted = [identity, hashlib.sha256(sources).hexdigest()]
    found = stamp.read_text(encoding="utf-8").splitlines() if stamp.is_file() else []
    sound = _release(python) == release and found[:1] == [identity] and _imports(python, "pip")
    present = set(found[2:]) if sound and found[:2] == wanted else set()
    if present.issuperset(extras):
        if _imports(python, "torch", "geoopt", "scipy", "sklearn"):
            return python
        sound, present = False, set()
    if not sound:
        _say(f"Making {name} with Python {release}. This takes a few minutes.")
        run([base, "-m", "venv", "--clear", str(folder)])
        stamp.write_text(identity, encoding="utf-8")
    _install(python, pins, extras, gpu)
    stamp.write_text("\n".join([*wanted, *sorted(present.union(extras))]), encoding="utf-8")
    return python


def run(command: list[str], fine: tuple[int, ...] = (0,), **variables: str) -> None:
    """End with the command's status if it fails."""
    status = subprocess.call(command, cwd=ROOT, env={**os.environ, **variables})
    if status not in fine:
        sys.exit(status)


def _install(python: str, pins: str | None, extras: tuple[str, ...], gpu: bool) -> None:
    pip = [python, "-m", "pip", "install", "--disable-pip-version-check"]
    lines = (ROOT / pins).read_text(encoding="utf-8").splitlines() if pins else []
    torch = next((line for line in lines if line.startswith("torch==")), None)
    # The default build is for CUDA on Linux, where it is several gigabytes, and else for the CPU.
    attempts = []
    if torch and sys.platform == "linux" and not gpu:
        attempts = [[torch + "+cpu"], [torch + "+cpu", "--index-url", INDEX + "cpu"]]
    elif torch and sys.platform == "win32" and gpu:
        attempts = [[torch, "--index-url", INDEX + build] for build in ("cu130", "cu126")]
    _say(f"Installing torch for {'CUDA' if gpu else 'the CPU'}.")
    brief = [*pip, "--no-deps", "--retries", "1", "--timeout", "20"]
    if attempts and all(subprocess.call(brief + a, stderr=subprocess.DEVNULL) for a in attempts):
        _say("That build was not found, so the default one is installed.")
    _say("Installing torchrdf and what it needs.")
    run(pip + (["-c", pins] if pins else []) + ["-e", f".[{','.join(extras)}]"])


def _release(python: str) -> str | None:
    return _output([python, "-c", "import sys; print('%d.%d' % sys.version_info[:2])"])


def _imports(python: str, *modules: str) -> bool:
    program = "import sys, importlib.util as u; assert all(map(u.find_spec, sys.argv[1:]))"
    return _output([python, "-c", program, *modules]) is not None


def _output(command: list[str]) -> str | None:
    if shutil.which(command[0]) is None:
        return None
    try:
        return subprocess.check_output(command, stderr=subprocess.DEVNULL, text=True).strip()
    except (OSError, subprocess.CalledProcessError):
        return None


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
