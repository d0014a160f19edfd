"""How the gallery orders and runs the examples, one of which needs torchrun."""

import os
import re
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.errors import ExtensionError

ROOT = Path(__file__).resolve().parents[2]
GALLERY = ROOT / "docs" / "gallery"
# The gallery takes the figures from matplotlib, so the files that the examples save are spare.
SPARE = GALLERY / "saved.png"
# The gallery makes a thumbnail from the picture of this name.
RANKS_PICTURE = "images/sphx_glr_distributed_001.png"
RANKS_OUTPUT = GALLERY / "distributed.out"
ORDER = [
    "digits_subspace",
    "hyperbolic_field",
    "large_solve",
    "vibration",
    "lda_head",
    "covariance_pooling",
    "equilibrium",
    "deep_cca",
    "data_cleaning",
    "gradient_subspace",
    "distributed",
]


def place(filename: str) -> int:
    name = Path(filename).stem
    return ORDER.index(name) if name in ORDER else len(ORDER)


def arguments(configuration: dict[str, Any], variables: dict[str, Any]) -> list[str]:
    return ["--output", str(SPARE)]


def run_on_two_ranks(app: Sphinx) -> None:
    script, picture = ROOT / "examples" / "distributed.py", GALLERY / RANKS_PICTURE
    if RANKS_OUTPUT.exists() and RANKS_OUTPUT.stat().st_mtime > script.stat().st_mtime:
        return
    picture.parent.mkdir(parents=True, exist_ok=True)
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    result = subprocess.run(
        [*launcher, *rendezvous, script, "--output", picture],
        env={**os.environ, "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"},
        capture_output=True,
        encoding="utf-8",
        timeout=600,
    )
    if result.returncode:
        raise ExtensionError(f"{script.name} failed under torchrun:\n{result.stderr}")
    RANKS_OUTPUT.write_text(result.stdout, encoding="utf-8")


def finish_page(app: Sphinx, page: str, source: list[str]) -> None:
    if not page.startswith("gallery/"):
        return
    text = source[0]
    if page == "gallery/distributed":
        output = textwrap.indent(RANKS_OUTPUT.read_text(encoding="utf-8"), "    ")
        result = (
            f".. image:: {RANKS_PICTURE}\n   :alt: Two kernel eigenvectors, by rank\n"
            "   :class: sphx-glr-single-img\n\n"
            f".. rst-class:: sphx-glr-script-out\n\n.. code-block:: none\n\n{output}\n"
        )
        head, mark, rest = text.partition(".. GENERATED FROM PYTHON SOURCE LINES")
        text = head + result + mark + rest
    # Leave out where the picture was saved, and a progress bar's lines.
    source[0] = re.sub(rf"(?m)^ +(.* {re.escape(str(GALLERY))}.*|solve: \d+step.*)\n", "", text)


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("builder-inited", run_on_two_ranks, priority=100)
    app.connect("source-read", finish_page)
    return {"parallel_read_safe": True}
