"""The direction of imports, and the package as it is installed."""

import ast
import os
import shutil
import subprocess
import sys
import tarfile
import zipfile

from tests.test_manual import ROOT, code_blocks

ORDER = [
    "_base",
    "_linalg",
    "manifolds",
    "_evaluation",
    "fields",
    "_verdict",
    "_eigen",
    "_solvers",
    "_autograd",
    "_options",
    "_settle",
    "_graph",
    "_parts",
    "_solve",
    "_check_field",
    "_problems",
    "nn",
    "sklearn",
]


def test_imports_point_one_way():
    for path in (ROOT / "torchrdf").rglob("*.py"):
        parts = path.relative_to(ROOT / "torchrdf").with_suffix("").parts
        if parts == ("__init__",):
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = node.module.split(".")[0]
                assert ORDER.index(target) < ORDER.index(parts[0]), f"{path}: {target}"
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


def test_the_verdict_knows_no_solver_and_no_file_sets_anothers_attributes():
    assert ORDER.index("_verdict") < ORDER.index("_solvers")
    # A solver's state, and objects that are made or defined in the file that writes to them.
    own = {"self", "ctx", "state", "past", "merged", "layer"}
    for path in (ROOT / "torchrdf").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                assert getattr(node.value, "id", None) in own, f"{path}:{node.lineno}"
