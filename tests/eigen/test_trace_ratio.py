import pytest
import torch

import torchrdf as rdf
from tests.cases import paper
from tests.helpers import (
    STIEFEL,
    Counting,
    close,
    decaying,
    eigenspace,
    projector,
    spd,
    sym,
    with_spectrum,
)


def ratio(x, A, B):
    return (x * (A @ x)).sum((-2, -1)) / (x * (B @ x)).sum((-2, -1))


def by_bisection(A, B, p):
    """The largest ratio is the root of the sum of the top p eigenvalues of A - ρB."""
    low, high = -1e3, 1e3
    for _ in range(70):
        middle = (low + high) / 2
        low, high = (
            (middle, high)
            if torch.linalg.eigvalsh(A - middle * B)[-p:].sum() > 0
            else (low, middle)
        )
    return low


@pytest.mark.parametrize("solver", [None, rdf.PRP(), rdf.Newton(), rdf.PRPNewton()])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("p", [1, 3, 9])
def test_reaches_the_global_optimum(solver, sign, p, device):
    A, B = sym(torch.randn(9, 9)), spd(9)
    x = rdf.trace_ratio(A.to(device), B.to(device), p, largest=sign > 0, solver=solver).x.cpu()
    close(sign * ratio(x, A, B), by_bisection(sign * A, B, p))


def test_commuting_matrices_whose_every_iterate_is_a_zero(dtype):
    A, B = torch.rand(30).diag(), torch.logspace(-2, 1, 30).diag()
    x = rdf.trace_ratio(A.to(dtype), B.to(dtype), 3, x0=torch.eye(30)[:, -3:]).x.double()
    close(ratio(x, A, B), by_bisection(A, B, 3), 1e-6)


def test_a_batch_equals_its_items():
    A, B = sym(torch.randn(4, 7, 7)), spd(7)
    close(rdf.trace_ratio(A, B, 2).x, torch.stack([rdf.trace_ratio(item, B, 2).x for item in A]))


def test_matrix_free_forward_and_backward():
    A, B, weights = decaying(280), spd(280), torch.randn(280, 2)
    results = []
    for wrap in (Counting, lambda matrix: matrix):
        leaves = A.clone().requires_grad_(), B.clone().requires_grad_()
        x = rdf.trace_ratio(*map(wrap, leaves), 2).x
        results.append([x, *map(sym, torch.autograd.grad((x * weights).sum(), leaves))])
    for free, dense in zip(*results):
        close(free, dense, 1e-7)


def test_the_papers_problem_is_the_dominant_eigenspace_of_e():
    A, B, C, _ = paper.trace_ratio_problem(300, 10, 0)
    x = rdf.trace_ratio(A, B, 10, C=C, atol=1e-8).x
    phi_b = (x.T @ B @ x).trace()
    close(projector(x), projector(eigenspace((A - ratio(x, A, B) * B) / phi_b + C, 10)), 1e-6)


def test_with_c_the_result_is_a_local_maximum():
    A, C = sym(torch.randn(60, 6, 6)), sym(torch.randn(60, 6, 6))
    B = with_spectrum(torch.logspace(-1.5, 1, 6).expand(60, 6))
    x = rdf.trace_ratio(A, B, 2, C=C).x
    objective = lambda x: ratio(x, A, B) + (x * (C @ x)).sum((-2, -1))  # noqa: E731
    nearby = STIEFEL.retr(x, 1e-3 * torch.randn(50, *x.shape))
    assert (objective(nearby) <= objective(x) + 1e-12).all()


def test_an_ill_conditioned_denominator(dtype):
    digits = 5.5 if dtype == torch.float32 else 12
    A, B = spd(6, 20), with_spectrum(torch.logspace(0, -digits, 20).expand(6, 20))
    x = rdf.trace_ratio(A.to(dtype), B.to(dtype), 3).x.double()
    assert (ratio(x, A, B) >= 0.99 * ratio(eigenspace(B, 3, largest=False), A, B)).all()
