"""cuDNN's switches exist in any build, so a solve's effect on them shows without a GPU."""

import subprocess
import sys

import geoopt
import pytest
import torch

import torchrdf as rdf
from tests.helpers import close

# Once assigned, the switches never return to their first state, so this has a process of its own.
SWITCHES = """
import torch
torch.backends.cuda.is_built = lambda: True
import torchrdf as rdf, geoopt
cudnn, seen = torch.backends.cudnn, set()

def solve(field):
    assert rdf.solve(field, torch.zeros(2), geoopt.Euclidean()).x.sub(1).abs().max() < 1e-5

def watching(x):
    seen.add((cudnn.enabled, cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision))
    return x - 1

def with_flags(x):
    with cudnn.flags(enabled=False):
        return x - 1

def follows_the_backend():
    # Up to torch 2.11, the switches of convolutions and RNNs never do.
    torch.backends.fp32_precision = "ieee"
    states = cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision
    torch.backends.fp32_precision = "none"
    return states

followed = follows_the_backend()
solve(watching)
assert cudnn.allow_tf32 and cudnn.conv.fp32_precision == "tf32"
assert follows_the_backend() == followed
for level in ("none", "tf32"):
    torch.backends.fp32_precision = level
    solve(with_flags), solve(watching)
    assert cudnn.allow_tf32 and cudnn.conv.fp32_precision == "tf32"
assert seen == {(True, "ieee", "ieee")}, seen
"""


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="torch has one switch only")
def test_a_field_keeps_cudnn_without_tf32_and_the_switches_stay_the_users():
    result = subprocess.run([sys.executable, "-c", SWITCHES], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


class NoBackwardWithCudnn(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.refuses = torch.backends.cudnn.enabled
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        if ctx.refuses:
            raise RuntimeError("cudnn RNN backward can only be called in training mode")
        return grad


@pytest.mark.parametrize("find", [rdf.solve, rdf.minimize])
def test_an_rnn_in_evaluation_mode_is_recorded_without_cudnn(find):
    target = torch.randn(3, requires_grad=True)

    def function(x):
        error = NoBackwardWithCudnn.apply(x - 2 * target)
        return error if find is rdf.solve else error.square().sum()

    find(function, torch.zeros(3), geoopt.Euclidean()).x.sum().backward()
    close(target.grad, torch.full((3,), 2.0))
    assert torch.backends.cudnn.enabled
