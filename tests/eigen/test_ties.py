"""Derivatives at, near and beside a tie, against perturbation theory."""

import warnings

import pytest
import torch

import torchrdf as rdf
from tests.helpers import close, frame, projector, sym

GAPS = [0, 1e-15, *(10.0**-k for k in range(14, 3, -1))]


def nearly_tied(gap, rest=(1.0, 0, -1)):
    """The second and third of the three largest differ by `gap`."""
    values = torch.tensor([4, 3 + gap, 3, *rest])
    q = frame(len(values), len(values))
    return sym(q * values @ q.T)


def slope_of(matrix, columns, weights):
    """The gradient of `tr(XᵀWX)` for some eigenvectors, counted from the largest."""
    values, vectors = (part.flip(-1) for part in torch.linalg.eigh(matrix))
    others = [k for k in range(len(values)) if k not in columns]
    x, rest = vectors[:, columns], vectors[:, others]
    y = rest @ (rest.T @ weights @ x / (values[columns] - values[others, None]))
    return y @ x.T + x @ y.T


def bend_of(slope, matrix, direction):
    return (slope(matrix + 1e-5 * direction) - slope(matrix - 1e-5 * direction)) / 2e-5


def derivatives(loss, matrix, direction):
    leaf = matrix.clone().requires_grad_()
    (plain,) = torch.autograd.grad(loss(leaf), leaf)
    (first,) = torch.autograd.grad(loss(leaf), leaf, create_graph=True)
    return plain, first, torch.autograd.grad(first, leaf, direction)[0]


@pytest.mark.parametrize("options", [{}, {"callback": lambda _: False}], ids=["default", "general"])
@pytest.mark.parametrize("columns", [[0], [1, 2], [0, 1, 2]])
def test_a_loss_that_is_blind_to_the_tie(columns, options):
    for gap in [*GAPS, 3e-5]:
        A, weights, direction = nearly_tied(gap), *sym(torch.randn(2, 6, 6))

        def loss(matrix, weights=weights):
            x = rdf.principal_subspace(matrix, 3, **options).x[:, columns]
            return (x * (weights @ x)).sum()

        def slope(matrix, weights=weights):
            return slope_of(matrix, columns, weights)

        plain, first, second = derivatives(loss, A, direction)
        close(plain, slope(A), 1e-8)
        close(first, slope(A), 1e-8)
        close(second, bend_of(slope, A, direction), 1e-6)


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7])
def test_a_hessian_beside_a_tie_under_torch_func(gap):
    A, weights, direction = nearly_tied(gap), *sym(torch.randn(2, 6, 6))

    def loss(matrix):
        x = rdf.principal_subspace(sym(matrix), 3).x[:, 0]
        return x @ weights @ x

    truth = bend_of(lambda matrix: slope_of(matrix, [0], weights), A, direction)
    # Forward mode turns the two columns before it can know that the loss is blind to that.
    allowed = max(1e-6, gap and 1e-14 / gap)
    close(torch.func.jvp(torch.func.grad(loss), (A,), (direction,))[1], truth, allowed)
    close(torch.func.grad(lambda a: torch.func.jvp(loss, (a,), (direction,))[1])(A), truth, allowed)


def test_a_symmetric_loss_of_the_values():
    def slope(matrix):
        values, vectors = (part[..., -3:] for part in torch.linalg.eigh(matrix))
        return vectors / values @ vectors.T

    for gap in GAPS:
        A, direction = nearly_tied(gap), sym(torch.randn(6, 6))
        plain, _, second = derivatives(
            lambda matrix: rdf.principal_subspace(matrix, 3).values.log().sum(), A, direction
        )
        close(plain, slope(A))
        close(second, bend_of(slope, A, direction), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_loss_that_has_lost_digits(dtype):
    """Its large terms cancel on the subspace, and their rounding must not meet the small gap."""
    large = 1e5 if dtype == torch.float64 else 100
    for gap in GAPS:
        A = nearly_tied(gap, torch.linspace(-1, 1, 30).tolist()).to(dtype)
        rest = torch.linalg.eigh(A.double()).eigenvectors[:, :-3]
        weights = sym(torch.randn_like(A) + large * rest @ rest.T)
        x = rdf.principal_subspace(A.requires_grad_(), 3).x
        (x * (weights.to(dtype) @ x)).sum().backward()
        truth = slope_of(A.detach().double(), [0, 1, 2], weights)
        close(A.grad, truth, 1e-4 if dtype == torch.float64 else 1e-3)


def test_a_function_of_the_matrix_is_right_near_a_tie_or_warns():
    for gap in GAPS:
        A, weights = nearly_tied(gap), sym(torch.randn(6, 6))
        values, vectors = torch.linalg.eigh(A)
        kept = values.square() * (values > 2)
        quotients = (kept - kept[:, None]) / (values - values[:, None])
        quotients[3:, 3:], quotients[:3, :3] = values[3:] + values[3:, None], 0
        truth = vectors @ (quotients * (vectors.T @ weights @ vectors)) @ vectors.T
        found = rdf.principal_subspace(A.requires_grad_(), 3)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            (found.x * found.values.square() @ found.x.T * weights).sum().backward()
        assert not caught if gap > 1e-10 else all("tie" in str(w.message) for w in caught)
        if not caught:
            close(A.grad, truth, max(1e-14 / gap, 1e-9))


@pytest.mark.parametrize("m", [20, 400])
def test_one_huge_eigenvalue_makes_no_tie_of_two_small_ones(m):
    data = torch.randn(4 * m, m) * torch.tensor([1.5e4, 30, 3, *[0.1] * (m - 3)])
    data[:, 1] -= data[:, 0]
    A, weights = sym(data.T.cov()).float(), sym(torch.randn(m, m))
    x = rdf.principal_subspace(A.requires_grad_(), 2).x
    (x * (weights.float() @ x)).sum().backward()
    close(A.grad, slope_of(A.detach().double(), [0, 1], weights), 1e-3)


@pytest.mark.parametrize("gap", [1e-6, 1e-4, 3e-3, 3e-2])
def test_a_hessian_across_a_small_gap_in_float32(gap):
    A, weights, direction = nearly_tied(gap).float(), *sym(torch.randn(2, 6, 6))

    def loss(matrix):
        x = rdf.principal_subspace(matrix, 3).x
        return (x * (weights.float() @ x)).sum()

    truth = bend_of(lambda matrix: slope_of(matrix, [0, 1, 2], weights), A.double(), direction)
    close(derivatives(loss, A, direction.float())[2], truth, 3e-3)


@pytest.mark.parametrize("shape", [None, (90, 90), (140, 90), (90, 140)])
def test_a_cut_among_zeros_divides_by_the_other_gaps_and_iterates_on_none(
    shape, dtype, monkeypatch
):
    """For a loss of the leading vectors, the columns past the rank must change nothing."""
    monkeypatch.delattr("torchrdf._eigen.answer._ByIteration")
    rank, count, (m, n) = 20, 85, shape or (120, 120)
    left = frame(m, rank)
    A = left * torch.linspace(3, 1, rank) @ (frame(n, rank) if shape else left).T
    given, weights = A.to(dtype, copy=True).requires_grad_(), torch.randn(m, m)
    with pytest.warns(rdf.ConvergenceWarning, match="gap"):
        x = rdf.truncated_svd(given, count).U if shape else rdf.principal_subspace(given, count).x
    (found,) = torch.autograd.grad((projector(x[:, :rank]) * weights).sum(), given)
    change = torch.randn(m, n) if shape else sym(torch.randn(m, m))
    ends = [torch.linalg.svd(A + t * change).U[:, :rank] for t in (1e-6, -1e-6)]
    slope = ((projector(ends[0]) - projector(ends[1])) * weights).sum() / 2e-6
    assert abs((found * change).sum() - slope) < 1e-4 * found.norm()


def test_a_large_cut_among_zeros_finds_all_pairs_for_backward(monkeypatch):
    monkeypatch.delattr("torchrdf._eigen.answer._ByIteration")
    rows, weights = torch.randn(10, 600), torch.randn(600, 600)
    A = sym(rows.T @ rows).float().requires_grad_()
    with pytest.warns(rdf.ConvergenceWarning, match="gap"):
        x = rdf.principal_subspace(A, 80).x
    (found,) = torch.autograd.grad((projector(x[:, :10]) * weights).sum(), A)
    truth = slope_of(rows.T @ rows, list(range(10)), sym(weights))
    assert (found - truth).norm() < 1e-4 * truth.norm()
