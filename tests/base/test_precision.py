"""The user's choice of matmul precision neither reaches a result nor is changed by a solve."""

import threading

import pytest
import torch

import torchrdf as rdf
from tests.emulation import TF32, tf32_is_on
from tests.helpers import VECTORS, close, decaying, spd


@pytest.fixture(autouse=True)
def the_default_precision_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")


def by_head(features, **options):
    head, labels = rdf.nn.LDAHead(8, 3, **options).to(features), torch.arange(40) % 3
    logits = [head(features, labels.to(features.device)) for _ in range(2)][1]
    return logits + head.eval()(features)


def least(W):
    found = rdf.minimize(lambda x: (x**2 / 2 - (x @ W + 1).cos()).sum(1), 0 * W.detach(), VECTORS)
    return found.x + found.cost


CASES = {
    "direct": (lambda: decaying(20), lambda A: rdf.principal_subspace(A, 3).x),
    "values": (lambda: spd(2, 9), lambda A: rdf.principal_subspace(A[0], 3, B=A[1]).values),
    "sparse": (lambda: decaying(300), lambda A: rdf.principal_subspace(A.to_sparse(), 2).x),
    "ratio": (lambda: spd(2, 9), lambda A: rdf.trace_ratio(A[0], A[1], 2, atol=1e-5).x),
    "mean": (lambda: spd(5, 6), lambda points: rdf.karcher_mean(points).x),
    "head": (lambda: torch.randn(40, 8), by_head),
    "projection": (lambda: torch.randn(40, 8), lambda x: by_head(x, criterion="trace_ratio")),
    "layer": (lambda: torch.randn(40, 8), lambda x: rdf.nn.PrincipalSubspace(2).to(x.device)(x)),
    "svd": (lambda: torch.randn(90, 70), lambda A: rdf.truncated_svd(A, 2).Vh),
    "function": (lambda: spd(6), lambda A: rdf.matrix_function(A, torch.log)),
    "minimum": (lambda: torch.randn(6, 6) / 7, least),
    "field": (
        lambda: torch.randn(20, 20) / 9,
        lambda W: rdf.solve(lambda z: z - (z @ W + 1).tanh(), 0 * W.detach(), VECTORS).x,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_results_and_derivatives_are_those_of_full_precision(name, device):
    given, results = CASES[name][0]().float().to(device), []
    for precision in ("highest", "high", "medium"):
        torch.set_float32_matmul_precision(precision)
        leaf = given.clone().requires_grad_()
        with TF32():
            output = CASES[name][1](leaf)
            (first,) = torch.autograd.grad(output.sin().sum(), leaf, retain_graph=True)
            results.append([output, first])
            if name != "sparse":
                (slope,) = torch.autograd.grad(output.sin().sum(), leaf, create_graph=True)
                results[-1] += torch.autograd.grad(slope.square().sum(), leaf)
        assert torch.get_float32_matmul_precision() == precision
    for others in results[1:]:
        if name == "sparse" and device.type == "cuda":
            # cuSPARSE adds in an order that changes from call to call.
            for first, other in zip(results[0], others):
                close(other, first, 1e-4)
        else:
            assert all(map(torch.equal, results[0], others))


def test_the_setting_survives_errors_forward_and_backward():
    torch.set_float32_matmul_precision("high")
    with pytest.raises(ValueError, match="NaN"):
        rdf.principal_subspace(torch.full((3, 3), torch.nan), 1)
    loss = rdf.principal_subspace(decaying(5).requires_grad_(), 2).x.sum()
    loss.backward()
    with pytest.raises(RuntimeError, match="second time"):
        loss.backward()
    assert tf32_is_on() and torch.get_float32_matmul_precision() == "high"


def test_a_thread_that_finishes_first_leaves_the_other_exact():
    torch.set_float32_matmul_precision("high")
    inside, finished, seen = threading.Event(), threading.Event(), []

    def field(x):
        inside.set()
        finished.wait(30)
        seen.append(tf32_is_on())
        return x - 1

    slow = threading.Thread(target=rdf.solve, args=(field, torch.zeros(2), VECTORS))

    def quick(x):
        if slow.ident is None:
            slow.start()
        inside.wait(30)
        return x - 1

    rdf.solve(quick, torch.zeros(2), VECTORS)
    finished.set()
    slow.join()
    assert seen and not any(seen) and tf32_is_on()
