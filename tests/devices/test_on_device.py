"""Each public function and layer on a device, against the CPU; and what only a device shows."""

import gc
import warnings

import geoopt
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchrdf as rdf
from tests.cases.singular import Products
from tests.cases.sparse_matrices import neighbour_graph
from tests.helpers import (
    SPD,
    STIEFEL,
    VECTORS,
    Counting,
    close,
    decaying,
    frame,
    laplacian,
    spd,
    sym,
)
from torchrdf._eigensolvers.selection import SMALL_ON_DEVICE
from torchrdf._linalg import sharded

SPHERE = geoopt.Sphere()


def like(A, *shape):
    return frame(*shape).to(A.device)


def labels_for(x):
    return torch.arange(len(x), device=x.device) % 3


def graph():
    return torch.from_numpy(neighbour_graph(600, 6, 0).toarray())


def stiff():
    return torch.from_numpy(laplacian(300).toarray())


def cell(W):
    return lambda z: z - (z @ W + W[:5]).tanh()


def zero_of(field, A, **options):
    x = rdf.solve(field, like(A, len(A), 2), STIEFEL, **options).x
    return x @ x.T


def trained(layer, x, *labels):
    layer = layer.to(x.device)
    return torch.stack([layer(x, *labels), layer(x + 0.1 * x.flip(0), *labels), layer.eval()(x)])


def square():
    return torch.randn(20, 20) / 9


def samples():
    return torch.randn(40, 6)


# The input, and the call.
CALLS = {
    "solve": (square, lambda W: rdf.solve(cell(W), 0 * W[:5].detach(), VECTORS).x),
    "solve, PRP": (lambda: spd(9), lambda A: zero_of(rdf.fields.Oja(A), A, solver=rdf.PRP())),
    "solve, Newton": (
        square,
        lambda W: rdf.solve(cell(W), 0 * W[:5].detach(), VECTORS, solver=rdf.Newton()).x,
    ),
    "solve, sphere": (
        samples,
        lambda b: rdf.solve(lambda x: SPHERE.proju(x, -b), SPHERE.projx(b.detach() + 1), SPHERE).x,
    ),
    "check_field": (
        square,
        lambda W: W * bool(rdf.check_field(cell(W), W[:5].detach(), VECTORS)),
    ),
    "TraceRatio": (lambda: spd(2, 9), lambda A: zero_of(rdf.fields.TraceRatio(*A), A[0])),
    "KohnSham": (
        lambda: stiff()[:20, :20],
        lambda L: zero_of(rdf.fields.KohnSham(L.to_sparse(), 0.1), L),
    ),
    "LogDet": (lambda: spd(4), lambda A: rdf.fields.LogDet()(A)),
    "Gradient": (
        lambda: spd(4),
        lambda A: (
            rdf.solve(rdf.fields.Gradient(lambda x: (A * x).sum() - x.logdet(), SPD), A, SPD).x
        ),
    ),
    "minimize": (
        lambda: spd(3, 6),
        lambda A: (
            rdf.minimize(
                lambda x: (x * (A @ x)).sum((1, 2)), like(A, 3, 6, 2), rdf.manifolds.Grassmann()
            ).cost
        ),
    ),
    "minimize, cdist": (
        samples,
        lambda b: rdf.minimize(lambda x: torch.cdist(x, b).sum(), 0 * b[:1], geoopt.Euclidean()).x,
    ),
    "principal_subspace": (lambda: decaying(400), lambda A: rdf.principal_subspace(A, 3).x),
    "principal_subspace, sparse": (
        graph,
        lambda A: rdf.principal_subspace(A.to_sparse(), 3).values,
    ),
    "principal_subspace, operator": (
        lambda: decaying(300),
        lambda A: rdf.principal_subspace(Counting(A), 2).x,
    ),
    "principal_subspace, B": (
        lambda: spd(2, 9),
        lambda A: rdf.principal_subspace(A[0], 2, B=A[1]).x,
    ),
    "trace_ratio": (lambda: spd(2, 9), lambda A: rdf.trace_ratio(*A, 2).x),
    "truncated_svd": (lambda: decaying(330)[:300], lambda A: rdf.truncated_svd(A, 3).U),
    "truncated_svd, sparse": (
        lambda: decaying(330)[:300],
        lambda A: rdf.truncated_svd(A.to_sparse(), 3).Vh,
    ),
    "truncated_svd, operator": (samples, lambda A: rdf.truncated_svd(Products(A), 2).S),
    "matrix_function": (lambda: spd(3, 5), lambda A: rdf.matrix_function(A, torch.sqrt)),
    "karcher_mean": (lambda: spd(5, 4), lambda points: rdf.karcher_mean(points).x),
    "karcher_mean, rotations": (
        lambda: torch.randn(5, 3, 3) / 4,
        lambda twists: rdf.karcher_mean((twists - twists.mT).matrix_exp(), STIEFEL).x,
    ),
    "LDAHead": (samples, lambda x: trained(rdf.nn.LDAHead(6, 3), x, labels_for(x))),
    "PrincipalSubspace": (samples, lambda x: trained(rdf.nn.PrincipalSubspace(2), x)),
    "KarcherMean": (lambda: spd(5, 4), lambda x: trained(rdf.nn.KarcherMean(), x)),
    "SPDBatchNorm": (lambda: spd(5, 4), lambda x: trained(rdf.nn.SPDBatchNorm(4), x)),
    "ImplicitLayer": (
        square,
        lambda W: rdf.nn.ImplicitLayer(cell(W), VECTORS).to(W.device)(0 * W[:5].detach()),
    ),
}


@pytest.fixture
def other(device):
    if device.type == "cpu":
        pytest.skip("needs a second device")
    return device


@pytest.mark.parametrize(
    ("name", "crossover"),
    [(name, SMALL_ON_DEVICE) for name in CALLS]
    + [(name, 256) for name in CALLS if name.startswith(("principal_subspace", "truncated_svd"))],
)
def test_it_gives_what_the_cpu_gives(name, crossover, other, monkeypatch):
    monkeypatch.setattr("torchrdf._eigensolvers.selection.SMALL_ON_DEVICE", crossover)
    given, results = CALLS[name][0](), []
    for device in ("cpu", other):
        torch.manual_seed(1)
        leaf = given.to(device, copy=True).requires_grad_()
        output = CALLS[name][1](leaf)
        assert output.device == leaf.device
        results.append([output, *torch.autograd.grad(output.sin().sum(), leaf)])
    for ours, truth in zip(*results):
        close(ours, truth, 1e-6)


def test_a_warning_in_backward_names_a_line_of_the_program(device):
    A = torch.diag(torch.tensor([3.0, 3.0, 1.0])).to(device).requires_grad_()
    cut_short = rdf.solve(
        lambda x: x**3 - A[0], 1 + A[0], VECTORS, max_steps=0, on_failure="ignore"
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        failed = rdf.solve(
            lambda x: x**3 - A[0], cut_short, VECTORS, max_steps=1, on_failure="warn"
        )
        (rdf.principal_subspace(A, 2).values[0] + failed.x.sum()).backward()
    assert [warning.filename for warning in caught] == [__file__] * 3


@pytest.mark.parametrize("name", ["PrincipalSubspace", "KarcherMean", "SPDBatchNorm", "LDAHead"])
def test_a_layer_that_moves_leaves_nothing_behind(name, other):
    def held():
        gc.collect()
        return sum(type(t) is torch.Tensor and t.device == other for t in gc.get_objects())

    x = (spd(6, 4) if name in ("KarcherMean", "SPDBatchNorm") else samples()).to(other)
    sizes = {"PrincipalSubspace": (2,), "SPDBatchNorm": (4,), "LDAHead": (6, 3)}.get(name, ())
    before, layer = held(), getattr(rdf.nn, name)(*sizes).to(other)
    layer(x, *[labels_for(x)] * (name == "LDAHead"))
    layer.cpu()
    assert held() == before


def test_a_sparse_inverse_is_as_good_as_on_the_cpu(device):
    ring = torch.eye(30) - torch.eye(30).roll(1, 0)
    with pytest.raises(ValueError, match="L is singular"):
        rdf.fields.KohnSham((ring.T @ ring).float().to(device).to_sparse(), 1.0)(
            frame(30, 2).float().to(device)
        )
    graded, x = sym(ring.T * torch.logspace(0, 10, 30) @ ring) + torch.eye(30), frame(30, 2)
    found = rdf.fields.KohnSham(graded.to(device).to_sparse(), 1.0)(x.to(device))
    close(found, rdf.fields.KohnSham(graded, 1.0)(x), 1e-6)


@pytest.mark.parametrize("name", ["PrincipalSubspace", "LDAHead"])
def test_a_checkpoint_may_repeat_its_input_with_other_last_bits(name, device):
    x, gradients = (samples() / torch.arange(1, 7)).float().to(device), []
    for run in (lambda f, x: f(x), lambda f, x: checkpoint(f, x, use_reentrant=False)):
        layer = rdf.nn.LDAHead(6, 3) if name == "LDAHead" else rdf.nn.PrincipalSubspace(2)
        layer, flips = layer.float().to(device), iter([0, 2**-10])

        def block(x, layer=layer, flips=flips):
            x = torch.cat([x[:1] * (1 + next(flips)), x[1:]])
            return layer(x, *[labels_for(x)] * (name == "LDAHead")).sin()

        leaf = x.clone().requires_grad_()
        gradients += torch.autograd.grad(run(block, leaf).sum(), leaf)
    close(*gradients, 1e-2)


@pytest.mark.parametrize(("served", "kind"), [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu")])
def test_rows_go_to_the_gpu_for_a_group_that_serves_no_cpu(served, kind, monkeypatch):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: served)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    assert sharded._device_of(None, torch.eye(2)).type == kind
