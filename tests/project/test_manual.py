"""Every code block of the manual, and every example, runs."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

import torchrdf as rdf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def as_a_user(seeded_float64, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize("page", list(filter(code_blocks, PAGES)), ids=lambda page: page.name)
def test_code_blocks(page):
    namespace = {}
    for block in code_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    assert namespace["rdf"] is rdf


def test_each_comparison_runs_alone():
    for block in code_blocks(ROOT / "docs" / "coming-from.md"):
        exec(block, {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_each_public_name_is_documented():
    listing = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (rdf, rdf.fields, rdf.manifolds, rdf.nn):
        for name in module.__all__:
            assert name in listing and getattr(module, name).__doc__


def run_script(path, *arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [path, *arguments])
    monkeypatch.syspath_prepend((ROOT / path).parent)
    runpy.run_path(str(ROOT / path), run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "pattern", "low", "high"),
    [
        ("digits_subspace", r"LAPACK: +(\S+)", 0, 1e-9),
        ("digits_subspace", r"differences: +(\S+)", 0, 1e-6),
        ("lda_head", r"(\S+)%", 90, 100),
        ("open_classes", r"(\S+)% of the unseen", 60, 100),
        ("open_classes", r"accuracy is (\S+)%", 92, 100),
        ("large_solve", r"eigenvalues: (\S+),", 1, 1),
        ("covariance_pooling", r"(\S+)%", 50, 100),
        ("vibration", r"(\S+) in the end", 1.55, 3),
        ("gradient_subspace", r"(\S+)%", 85, 100),
        ("data_cleaning", r"accuracy: (\S+)%", 90, 100),
        ("berry_curvature", r"Chern number (\S+);", 1.99, 2.01),
        ("deep_cca", r"(\S+) deep", 4, 6),
        ("equilibrium", r"(\S+)%", 80, 100),
        ("hyperbolic_field", r"virginica: (\S+)", 1, 5),
        ("kohn_sham", r"L-BFGS, preconditioned: (\d+)", 5, 40),
    ],
)
def test_example(name, pattern, low, high, monkeypatch, capsys):
    output = run_script(f"examples/{name}.py", "--quick", monkeypatch=monkeypatch, capsys=capsys)
    assert low <= float(re.search(pattern, output)[1]) <= high
    assert len(list(Path().rglob("*.png"))) == 1


def test_the_head_example_keeps_its_plot_flag(monkeypatch, capsys):
    arguments = "examples/lda_head.py", "--steps", "10", "--plot", "plots/head.png"
    run_script(*arguments, monkeypatch=monkeypatch, capsys=capsys)
    assert Path("plots/head.png").exists()


TORCHRUN = ["-m", "torch.distributed.run", "--nproc-per-node=2"]
RENDEZVOUS = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]


@pytest.mark.parametrize(
    ("launcher", "group"), [([], "1 rank"), (TORCHRUN + RENDEZVOUS, "2 ranks")]
)
def test_the_distributed_example(launcher, group):
    result = subprocess.run(
        [sys.executable, *launcher, ROOT / "examples" / "distributed.py", "--quick"],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert result.returncode == 0, result.stderr
    assert float(re.search(rf"{group}: (\S+)%", result.stdout)[1]) > 80
    assert Path("distributed.png").exists()


def test_the_reproduction_writes_tables_and_figures_and_resumes(monkeypatch, capsys):
    for _ in range(2):
        arguments = "scripts/reproduce_paper.py", "--tables", "2", "3"
        output = run_script(*arguments, monkeypatch=monkeypatch, capsys=capsys)
        assert "| 200 | 30 | 5535 | 1/1 |" in output and "(100.6)" in output
    assert len(Path("results/paper/runs.jsonl").read_text().strip().splitlines()) == 2
    assert Path("results/paper/figure3.png").exists()
