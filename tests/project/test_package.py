"""The direction of imports, and the package as it is installed."""

import ast
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile

from tests.project.test_manual import ROOT, code_blocks

# From the lowest layer to the highest.
LAYERS = [
    *("_base", "_linalg", "manifolds", "_evaluation", "fields", "_checks", "_eigensolvers"),
    *("_solvers", "_autograd", "_options", "_retries", "_graph", "_substitution", "_solve"),
    *("_check_field", "_minimize", "_eigen", "_means", "nn", "sklearn", "_old_modules"),
]


def test_imports_point_one_way():
    for path in (ROOT / "torchrdf").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchrdf").with_suffix("").parts
        if parts == ("__init__",):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = node.module.split(".")[0]
                assert LAYERS.index(target) < LAYERS.index(parts[0]), f"{path}: {target}"
                assert (parts[0], target) != ("_autograd", "_solvers"), path


def test_a_wheel_from_the_sdist_runs_the_readme_with_warnings_as_errors(tmp_path):
    source, installed = tmp_path / "source", tmp_path / "installed"
    shutil.copytree(ROOT / "torchrdf", source / "torchrdf")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    subprocess.run([sys.executable, "-m", "build", "--no-isolation"], cwd=source, check=True)
    with tarfile.open(next(source.glob("dist/*.tar.gz"))) as sdist:
        assert any(name.endswith("torchrdf/py.typed") for name in sdist.getnames())
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        wheel.extractall(installed)
    assert (installed / "torchrdf" / "py.typed").exists()
    program = code_blocks(ROOT / "README.md")[0] + "\nprint(rdf.__file__)"
    output = subprocess.check_output(
        [sys.executable, "-W", "error", "-c", program],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": str(installed)},
        text=True,
    )
    assert str(installed) in output
