"""Cuts inside many close eigenvalues, which no polynomial of a modest degree can part."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchrdf as rdf
from tests.helpers import Counting, close, with_spectrum
from torchrdf._eigensolvers.stall import Stall
from torchrdf._linalg.factor import Structure


def with_cluster(m, outliers, width, count):
    """A sparse matrix, its eigenvalues from the top, and their vectors."""
    rng = np.random.default_rng(0)
    rest = 2 * rng.random(m - len(outliers) - count)
    values = -np.sort(-np.concatenate([outliers, 3 + width * rng.random(count), rest]))
    blocks = np.linalg.qr(rng.normal(size=(m // 4, 4, 4)))[0]
    turn = scipy.sparse.csc_array(scipy.sparse.block_diag(list(blocks)))[:, rng.permutation(m)]
    A = turn @ scipy.sparse.diags_array(values) @ turn.T
    return scipy.sparse.csr_array((A + A.T) / 2), values, turn


def as_tensor(matrix):
    entries = matrix.tocoo()
    indices = np.stack([entries.row, entries.col])
    return torch.sparse_coo_tensor(indices, entries.data, entries.shape).coalesce()


def gradient_of_top(count, A, values, turn, weights):
    """That of `‖weightsᵀ X‖²` for the first vectors, on the entries that A has."""
    (x, rest), w = np.split(turn.toarray(), [count], 1), weights.double().numpy()
    half = rest @ (np.outer(w @ rest, w @ x) / (values[:count] - values[count:, None])) @ x.T
    return (half + half.T) * (A.toarray() != 0)


@pytest.fixture
def no_factor(monkeypatch):
    monkeypatch.setattr(Structure, "fits", False)


@pytest.fixture
def impatient(monkeypatch):
    """A stall shows before a decomposition would take over, so a small matrix will do."""
    monkeypatch.setattr(Stall, "least_products", 400)


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("outliers", [[5, 4], [5] * 9, [9, 3.001]])
@pytest.mark.parametrize("width", [1e-3, 1e-7, 1e-9])
def test_a_factor_parts_a_cluster_that_lies_behind_outliers(width, outliers, has_mass):
    A, values, _ = with_cluster(2400, outliers, width, 800)
    p, B = len(outliers) + 4, None
    if has_mass:
        root = scipy.sparse.diags_array([1.0, 0.3], offsets=[0, 1], shape=A.shape)
        A, B = root.T @ A @ root, root.T @ root
    found = rdf.principal_subspace(A, p, B=B)
    close(found.values, values[:p], 1e-13)
    assert found.method.endswith("shift-invert") and found.steps < 200


def test_the_gradient_past_outliers_is_that_of_perturbation_theory():
    A, values, turn = with_cluster(1200, [5, 4], 1e-3, 400)
    leaf, weights = as_tensor(A).requires_grad_(), torch.randn(1200)
    found = rdf.principal_subspace(leaf, 6)
    assert found.method.endswith("shift-invert")
    (weights @ found.x).square().sum().backward()
    close(leaf.grad.to_dense(), gradient_of_top(6, A, values, turn, weights), 1e-6)


def top_by(method, A, p, **options):
    if method == "svd":
        found = rdf.truncated_svd(A, p, **options)
        return found.U, found.S
    given = {"filter": A, "operator": Counting(A), "batch": torch.stack([A, A]), "block": A}[method]
    found = rdf.principal_subspace(
        given, p, preconditioner=torch.clone if method == "block" else None, **options
    )
    return (found.x[1], found.values[1]) if method == "batch" else (found.x, found.values)


@pytest.mark.usefixtures("no_factor", "impatient")
@pytest.mark.parametrize("method", ["filter", "operator", "batch", "block", "svd"])
def test_an_iteration_that_stalls_in_a_cluster_gives_its_values_and_warns(method):
    # More copies than a Krylov block has columns.
    outliers = [5] * 5 + [4]
    A, values, turn = with_cluster(2100, outliers, 1e-8, 700)
    leaf, weights, count = as_tensor(A).requires_grad_(), torch.randn(2100), len(outliers)
    with pytest.warns(rdf.ConvergenceWarning) as heard:
        x, found = top_by(method, leaf, count + 4)
    assert "cuts a cluster" in str(heard[0].message)
    assert abs(found.detach().numpy() - values[: count + 4]).max() < 1e-8
    close(x.T @ x, torch.eye(count + 4))
    assert (leaf.detach() @ x - x * found).norm() < 1e-6
    (weights @ x[:, :count]).square().sum().backward()
    gradient = leaf.grad.to_dense() * torch.from_numpy(A.toarray() != 0)
    close((gradient + gradient.T) / 2, gradient_of_top(count, A, values, turn, weights), 1e-6)


def test_the_svd_of_a_large_cluster_ends_in_a_share_of_its_steps():
    A, values, _ = with_cluster(2400, [5, 4], 1e-9, 800)
    with pytest.warns(rdf.ConvergenceWarning, match="k cuts a cluster of close singular values"):
        found = rdf.truncated_svd(A, 6)
    close(found.S, values[:6], 1e-10)
    assert found.solution.steps < 1500


@pytest.mark.usefixtures("no_factor")
@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_a_cluster_at_zero_is_measured_by_the_entries(scale):
    A, values, _ = with_cluster(2100, [], 1e-10, 700)
    with pytest.warns(rdf.ConvergenceWarning, match="p cuts a cluster"):
        found = rdf.principal_subspace(
            scale * (3 * scipy.sparse.eye_array(2100) - A), 4, largest=False
        )
    assert abs(found.values.numpy() / scale - (3 - values[:4])).max() < 1e-10


@pytest.mark.usefixtures("no_factor")
def test_a_run_that_still_gains_digits_goes_on():
    A, values, _ = with_cluster(1200, [5, 4], 3e-4, 400)
    found = rdf.principal_subspace(A, 6)
    assert found.method == "chebyshev"
    close(found.values, values[:6], 1e-13)


@pytest.mark.usefixtures("impatient")
def test_many_exact_copies_are_no_stall():
    A, values, _ = with_cluster(2100, [5] * 12, 0.0, 100)
    found = rdf.principal_subspace(Counting(as_tensor(A)), 20)
    close(found.values, values[:20], 1e-13)
    assert found.residual < 1e-11


@pytest.mark.usefixtures("no_factor", "impatient")
def test_a_given_tolerance_is_never_relaxed():
    A = with_cluster(2100, [5, 4], 1e-8, 700)[0]
    with pytest.raises(rdf.ConvergenceError, match="MAX_STEPS"):
        rdf.principal_subspace(A, 6, atol=1e-12, max_steps=12)


def test_a_float32_operator_that_cannot_be_widened_warns_and_says_why():
    values = torch.cat([torch.tensor([5.0, 4.0]), 3 + 1e-4 * torch.rand(200), 2 * torch.rand(398)])
    A = with_spectrum(values).float().requires_grad_()
    with pytest.warns(rdf.ConvergenceWarning) as heard:
        found = rdf.principal_subspace(Counting(A), 6)
    assert "computes in float64" in str(heard[0].message)
    close(found.values.double(), values.topk(6).values, 2e-6)
