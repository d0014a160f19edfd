"""What no emulation shows: streams, tensor cores, cuDNN, NCCL and Inductor."""

import copy
import subprocess
import sys
from pathlib import Path

import geoopt
import pytest
import torch
from torch import nn

import torchrdf as rdf
from tests.devices.test_on_device import CALLS
from tests.helpers import close, decaying

ROOT = Path(__file__).resolve().parents[2]
ignore_inductors_own_warnings = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::DeprecationWarning", "ignore::FutureWarning"
)


@pytest.fixture
def cuda(device):
    if device.type != "cuda":
        pytest.skip("needs a GPU")
    return device


def value_and_gradient(call, given):
    torch.manual_seed(1)
    output = call(leaf := given.clone().requires_grad_())
    return output, *torch.autograd.grad(output.sin().sum(), leaf)


@pytest.mark.parametrize("name", CALLS)
def test_on_a_side_stream_behind_other_work(name, cuda):
    given, stream = CALLS[name][0]().to(cuda), torch.cuda.Stream()
    expected = value_and_gradient(CALLS[name][1], given)
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        # The input is not ready until this product is.
        busy = torch.ones(4096, 4096, device=cuda)
        found = value_and_gradient(CALLS[name][1], given * (busy @ busy)[0, 0] / 4096)
    stream.synchronize()
    for ours, truth in zip(found, expected):
        close(ours, truth, 1e-7)


@pytest.mark.parametrize("mode", ["tf32", "float16", "bfloat16"])
@pytest.mark.parametrize(
    "call",
    [
        lambda A: rdf.principal_subspace(A, 8).x,
        lambda A: rdf.truncated_svd(A, 8).U,
        lambda A: rdf.matrix_function(A[:128, :128], torch.log),
        lambda A: rdf.karcher_mean(torch.stack([A[:64, :64], A[-64:, -64:]])).x,
    ],
    ids=["subspace", "svd", "log", "mean"],
)
def test_tensor_cores_change_nothing(call, mode, cuda, monkeypatch):
    monkeypatch.setattr("torchrdf._eigensolvers.selection.SMALL_ON_DEVICE", 256)
    A = decaying(512).float().to(cuda)
    expected, leaf = value_and_gradient(call, A), A.clone().requires_grad_()
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast(cuda.type, getattr(torch, mode, torch.bfloat16), mode != "tf32"):
            output = call(leaf)
        found = output, *torch.autograd.grad(output.sin().sum(), leaf)
    finally:
        torch.set_float32_matmul_precision("highest")
    for ours, truth in zip(found, expected):
        close(ours, truth, 1e-5)


@pytest.mark.parametrize("kind", ["convolution", "GRU", "GRU in evaluation"])
def test_a_field_that_calls_cudnn(kind, cuda):
    is_convolution = kind == "convolution"
    module = nn.Conv1d(32, 32, 3, padding=1) if is_convolution else nn.GRU(32, 32, batch_first=True)
    drive, results = torch.randn(4, 32, 32), []
    for like in (drive, drive.float().to(cuda)):
        cell = copy.deepcopy(module).to(like).train(not kind.endswith("evaluation"))

        def field(z, cell=cell, like=like):
            return z - like - 0.5 * (cell(z).tanh() if is_convolution else cell(z)[0])

        z = rdf.solve(field, 0 * like, geoopt.Euclidean(2)).x
        results.append([z, *torch.autograd.grad(z.sin().sum(), list(cell.parameters()))])
    for truth, ours in zip(*results):
        close(ours, truth, 1e-4)


@ignore_inductors_own_warnings
def test_inductor_compiles_an_eigenproblem(cuda):
    def call(A):
        return rdf.principal_subspace(A + A.T, 4).x.square()

    A = decaying(64).float().to(cuda)
    found = value_and_gradient(torch.compile(call, fullgraph=True), A)
    for ours, truth in zip(found, value_and_gradient(call, A)):
        close(ours, truth, 1e-4)


@ignore_inductors_own_warnings
def test_inductor_compiles_the_head(cuda):
    head, labels = rdf.nn.LDAHead(16, 3).float().to(cuda), torch.arange(48, device=cuda) % 3
    compiled = torch.compile(copy.deepcopy(head), fullgraph=True)
    for _ in range(3):
        x = torch.randn(48, 16).float().to(cuda) + labels[:, None]
        found, expected = (
            value_and_gradient(lambda x, layer=layer: layer(x, labels).softmax(1), x)
            for layer in (compiled, head)
        )
        for ours, truth in zip(found, expected):
            close(ours, truth, 1e-3)


def test_one_rank_on_nccl(cuda, tmp_path):
    pytest.importorskip("matplotlib")
    options = "--device", cuda.type, "--quick", "--output", tmp_path / "plot.png"
    command = [sys.executable, ROOT / "examples" / "distributed.py", *options]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert ran.returncode == 0 and "kernel PCA" in ran.stdout, ran.stderr
