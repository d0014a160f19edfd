"""`truncated_svd` against LAPACK and finite differences."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchrdf as rdf
from tests.cases.singular import Products
from tests.helpers import check_slope, close, frame, projector
from torchrdf._linalg.augmented import DenseAugmented


def with_values(m, n, values):
    values = torch.as_tensor(values, dtype=torch.float64)
    return frame(m, len(values)) * values @ frame(n, len(values)).T


def decaying(m, n):
    return with_values(m, n, 1 / torch.arange(1.0, min(m, n) + 1))


def by_vectors(A):
    A = A.numpy()
    return scipy.sparse.linalg.LinearOperator(
        A.shape, lambda v: A @ v.reshape(len(v)), lambda u: A.T @ u.reshape(len(u)), dtype=A.dtype
    )


FORMS = {
    "dense": lambda A: A,
    "COO": torch.Tensor.to_sparse,
    "object": Products,
    "SciPy": lambda A: scipy.sparse.csc_array(A.numpy()),
    "LinearOperator": lambda A: scipy.sparse.linalg.aslinearoperator(A.numpy()),
    "matvec": by_vectors,
}
TRACKED = ["dense", "COO", "object"]


def lapack(A, k):
    U, S, Vh = torch.linalg.svd(A.double(), full_matrices=False)
    sizes = U.detach().abs()
    first = (sizes >= 0.97 * sizes.amax(-2, keepdim=True)).byte().argmax(-2, keepdim=True)
    signs = U.detach().gather(-2, first).sign()
    return (U * signs)[..., :k], S[..., :k], (Vh * signs.mT)[..., :k, :]


def is_orthonormal(found):
    identity, eps = torch.eye(found.S.shape[-1]), torch.finfo(found.S.dtype).eps
    products = found.U.mT @ found.U, found.Vh @ found.Vh.mT
    return all((product.cpu() - identity).abs().max() < 300 * eps for product in products)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("m", "n", "k"), [(9, 5, 5), (1, 4, 1), (6, 6, 6), (340, 280, 4), (30, 400, 3)]
)
def test_any_form_agrees_with_lapack(m, n, k, form, dtype):
    A = decaying(m, n).to(dtype)
    U, S, Vh = found = rdf.truncated_svd(FORMS[form](A), k)
    for ours, truth in zip(found, lapack(A, k)):
        close(ours, truth, 1e-10 if dtype == torch.float64 else 2e-4)
    assert U.dtype == S.dtype == Vh.dtype == dtype and is_orthonormal(found)
    assert found.solution.converged and found.solution.values is S


@pytest.mark.parametrize("form", TRACKED)
@pytest.mark.parametrize("shape", [(7, 5), (2, 3, 4, 6), (300, 270), (2, 90, 120)])
def test_gradients_agree_with_lapacks(shape, form, dtype, device):
    *batch, m, n = shape
    A = torch.stack([decaying(m, n) for _ in range(np.prod(batch, dtype=int))]).view(shape)
    A = A.to(device, dtype).requires_grad_()
    found, truth = rdf.truncated_svd(FORMS[form](A), 3), lapack(A, 3)
    weights = [torch.randn_like(factor) for factor in found]
    ours, right = (torch.autograd.grad(factors, A, weights)[0] for factors in (found, truth))
    close(ours, right, 1e-8 if dtype == torch.float64 else 1e-3)


@pytest.mark.parametrize("k", [6, 40])
@pytest.mark.parametrize("shape", [(900, 300), (300, 320)])
def test_backward_on_a_crowded_spectrum_takes_a_few_products(shape, k, dtype, monkeypatch):
    A, products = torch.randn(shape).to(dtype).requires_grad_(), []
    found, truth = rdf.truncated_svd(A, k), lapack(A, k)
    for name in ("matmat", "rmatmat"):
        times = getattr(DenseAugmented, name)
        monkeypatch.setattr(DenseAugmented, name, lambda *a, f=times: products.append(1) or f(*a))
    weights = [torch.randn_like(factor) for factor in found]
    ours, right = (torch.autograd.grad(factors, A, weights)[0] for factors in (found, truth))
    assert (ours - right).norm() < (1e-9 if dtype == torch.float64 else 1e-2) * right.norm()
    assert 0 < len(products) <= 20


def test_a_sparse_matrix_gets_a_sparse_gradient():
    dense = torch.randn(400, 300) * (torch.rand(400, 300) < 0.05)
    A, weights = dense.to_sparse().requires_grad_(), torch.randn(400, 3)
    (ours,) = torch.autograd.grad(rdf.truncated_svd(A, 3).U, A, weights)
    (truth,) = torch.autograd.grad(lapack(dense.requires_grad_(), 3)[0], dense, weights)
    assert ours.is_sparse and ours._nnz() == A._nnz()
    close(ours.to_dense(), truth * (dense != 0), 1e-7)


@pytest.mark.parametrize("form", TRACKED)
@pytest.mark.parametrize(("m", "n", "k"), [(5, 3, 2), (3, 5, 3), (3, 3, 3)])
def test_second_derivatives_and_forward_mode(m, n, k, form):
    def factors(A):
        return tuple(rdf.truncated_svd(FORMS[form](A), k))

    A = decaying(m, n).requires_grad_()
    assert torch.autograd.gradcheck(factors, A, check_forward_ad=form != "COO", fast_mode=True)
    assert torch.autograd.gradgradcheck(factors, A, fast_mode=True)


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-7, 1e-3])
@pytest.mark.parametrize(("m", "n"), [(7, 5), (80, 100), (270, 260)])
def test_two_derivatives_at_and_near_a_tie(m, n, gap):
    A = with_values(m, n, [3, 2 + gap, 2, 1, 0.5])
    left, right, both, way = (torch.randn(shape) for shape in ((m, m), (n, n), (m, n), (m, n)))

    def loss(A, svd=rdf.truncated_svd):
        U, S, Vh = svd(A, 3)
        subspaces = (projector(U) * left).sum() + (projector(Vh.T) * right).sum()
        return subspaces + ((U @ (U.T @ A) + U @ Vh) * both).sum() + S.pow(3).sum()

    def slope(A):
        return (torch.autograd.grad(loss(A.requires_grad_()), A, create_graph=True)[0] * way).sum()

    check_slope(loss, A, truth=lambda A: loss(A, lapack))
    check_slope(
        slope, A, truth=torch.enable_grad()(lambda A: slope(A.detach())), tolerance=1e-4, step=1e-4
    )
    # Forward mode turns the close columns at the rate 1 / gap, which the loss must cancel.
    rounding = 1e-14 / gap if gap else 0
    close(torch.func.jvp(loss, (A,), (way,))[1], slope(A.clone()), 1e-9 + rounding)


@pytest.mark.parametrize("turned", [False, True])
def test_a_product_of_the_factors_at_a_tie_names_the_form_that_works(turned):
    A = with_values(5, 4, [2, 2, 1]) if turned else torch.eye(5, 4) * torch.tensor([2, 2, 1, 0])
    U, S, Vh = rdf.truncated_svd(A.requires_grad_(), 2)
    with pytest.warns(rdf.ConvergenceWarning, match=r"U @ \(U\.mT @ A\)"):
        (U * S @ Vh)[0, 1].backward()


@pytest.mark.parametrize("gap", [2e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 0])
def test_a_product_of_many_factors_warns_only_very_near_a_tie(gap):
    values = torch.linspace(1, 0.5, 200)
    values[21] = values[20] - gap
    A, weights = with_values(200, 500, values).float(), torch.randn(200, 500)

    def gradient(svd, A):
        U, S, Vh = svd(A.requires_grad_(), 40)
        return torch.autograd.grad((U * S @ Vh * weights).sum(), A)[0]

    truth = gradient(lapack, A.double())
    with warnings.catch_warnings(record=True, action="always") as warned:
        error = (gradient(rdf.truncated_svd, A) - truth).norm() / truth.norm()
    assert gap < 1e-4 if warned else error < 1e-3


@pytest.mark.parametrize("form", ["dense", "COO", "LinearOperator"])
@pytest.mark.parametrize("decades", [1.5, 3, 5, 10])
def test_small_values_keep_their_accuracy(decades, form, dtype):
    decades = decades if dtype == torch.float64 else decades / 2
    values = torch.cat([torch.logspace(0, -decades, 6), 0.5 * 10**-decades * torch.rand(264)])
    A = with_values(300, 270, values).to(dtype)
    found, truth = rdf.truncated_svd(FORMS[form](A), 6), lapack(A, 6)
    eps = torch.finfo(dtype).eps
    assert (found.S - truth[1]).abs().max() < 30 * eps and is_orthonormal(found)
    close(found.U, truth[0], min(3000 * eps * 10**decades, 0.01))


@pytest.mark.parametrize("form", ["dense", "COO"])
@pytest.mark.parametrize("rank", [0, 2])
@pytest.mark.parametrize(("m", "n"), [(8, 6), (270, 300)])
def test_a_rank_below_k(m, n, rank, form, dtype):
    A = (torch.randn(m, rank) @ torch.randn(rank, n)).to(dtype).requires_grad_()
    with pytest.warns(rdf.ConvergenceWarning, match="singular value gap"):
        U, S, Vh = found = rdf.truncated_svd(FORMS[form](A), 4)
    assert is_orthonormal(found) and (S >= 0).all() and (S.diff() <= 0).all()
    close(U * S @ Vh, A, 1e-5)
    (S.square().sum() + (U @ (U.T @ A) * torch.randn_like(A)).sum()).backward()
    assert A.grad.isfinite().all()


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_any_unit(unit):
    A = (unit * decaying(100, 90)).float()
    close(rdf.truncated_svd(A, 3).S / unit, [1, 1 / 2, 1 / 3], 1e-5)


@pytest.mark.parametrize("form", ["dense", "COO"])
def test_tolerances_and_starts(form):
    A = decaying(500, 400)
    first = rdf.truncated_svd(FORMS[form](A), 5)
    assert rdf.truncated_svd(FORMS[form](A), 5, x0=first, atol=1e-9).solution.steps <= 1
    A = A + 1e-5 * torch.randn_like(A)
    for start in (first, first.solution, tuple(first), first.solution.x, None):
        U, S, Vh = found = rdf.truncated_svd(FORMS[form](A), 5, x0=start, atol=1e-4)
        both = torch.hypot((A @ Vh.T - U * S).norm(), (A.T @ U - Vh.T * S).norm())
        assert both <= 1e-4 and abs(both - found.solution.residual) < 1e-12
        close(S, lapack(A, 5)[1], 1e-6)


def test_a_start_on_lower_triplets_does_not_stand():
    A = decaying(400, 300)
    U, S, Vh = lapack(A, 5)
    close(rdf.truncated_svd(A, 3, x0=(U[:, 2:], S[2:], Vh[2:])).S, S[:3])


def test_a_stopped_solve_has_orthonormal_factors_and_can_go_on():
    A, seen = torch.randn(500, 400).to_sparse(), []
    found = rdf.truncated_svd(A, 3, callback=lambda at: seen.append(at.x) or at.step == 2)
    assert found.solution.status == rdf.Status.STOPPED and is_orthonormal(found)
    close(rdf.truncated_svd(A, 3, x0=seen[-1]).S, lapack(A.to_dense(), 3)[1])
    with pytest.raises(rdf.ConvergenceError) as failure:
        rdf.truncated_svd(A, 3, max_steps=1)
    assert failure.value.solution.values[0] < lapack(A.to_dense(), 1)[1]
    assert pickle.loads(pickle.dumps(found)).solution.steps == 2


def test_other_input():
    close(rdf.truncated_svd([[3, 0], [0, 4], [0, 0]], 1).S, [4.0])
    assert rdf.truncated_svd(torch.ones(3, 2).half(), 1).U.dtype == torch.float32
    shapes = [tuple(factor.shape) for factor in rdf.truncated_svd(torch.ones(0, 4, 3), 2)]
    assert shapes == [(0, 4, 2), (0, 2), (0, 2, 3)]
    A = decaying(9, 7)
    close(rdf.truncated_svd(A, 2, solver=rdf.PRP(), atol=1e-9).S, [1, 0.5])


class WrongTranspose(Products):
    T = property(lambda self: Products(2 * self.matrix.T))


@pytest.mark.parametrize(
    ("A", "k", "options", "error", "words"),
    [
        (torch.ones(4), 1, {}, ValueError, r"shape \(..., m, n\)"),
        (torch.ones(4, 3), 4, {}, ValueError, r"min\(m, n\) = 3"),
        (torch.ones(4, 3), 0, {}, ValueError, "between 1 and"),
        (torch.ones(4, 3), 1.5, {}, TypeError, "k must be an integer"),
        (torch.ones(2, 4, 3) / torch.arange(2)[:, None, None], 1, {}, ValueError, "batch index 0"),
        (torch.full((4, 3), torch.nan).to_sparse(), 1, {}, ValueError, "NaN"),
        (torch.ones(4, 3, dtype=torch.complex64), 4, {}, ValueError, r"min\(m, n\) = 3"),
        (torch.sin, 1, {}, TypeError, r"\.shape, @ and \.T"),
        (WrongTranspose(torch.eye(4, 3)), 1, {}, ValueError, "not the transpose"),
        (
            scipy.sparse.linalg.LinearOperator((4, 3), lambda v: np.ones(4), dtype=float),
            1,
            {},
            TypeError,
            "A.T",
        ),
        (torch.ones(4, 3), 1, {"x0": torch.ones(4, 1)}, TypeError, "x0 must be"),
        (torch.ones(4, 3), 1, {"x0": (torch.ones(4, 2), torch.ones(3, 2))}, ValueError, "x0 must"),
        (scipy.sparse.eye_array(10**6), 200, {}, ValueError, "too large"),
    ],
)
def test_bad_input(A, k, options, error, words):
    with pytest.raises(error, match=words):
        rdf.truncated_svd(A, k, **options)


def test_a_spike_above_many_ties():
    values = torch.tensor([1e5] + [1] * 6 + [0.9] * 100 + [0] * 493)
    close(rdf.truncated_svd(values.diag().to_sparse(), 8).S.log(), values[:8].log())


@pytest.mark.parametrize("form", ["dense", "COO", "LinearOperator"])
def test_a_constant_matrix_needs_no_second_attempt_in_float64(form):
    found = rdf.truncated_svd(FORMS[form](torch.ones(300, 280)), 3)
    close(found.S, [(300 * 280) ** 0.5, 0, 0], 1e-13)
    assert is_orthonormal(found) and "jacobi" not in found.solution.method


def test_a_sparse_matrix_of_several_bands():
    dense = torch.randn(140_000, 6) * (torch.rand(140_000, 6) < 0.2) / torch.arange(1, 7)
    for ours, truth in zip(rdf.truncated_svd(dense.to_sparse_csr(), 2), lapack(dense, 2)):
        close(ours, truth)


@pytest.mark.parametrize("form", [lambda A: A, torch.Tensor.to_sparse])
def test_a_cut_inside_a_tight_cluster_takes_one_decomposition(form):
    values = torch.cat([torch.arange(2.0, 12), 1 + 3e-13 * torch.arange(60), torch.rand(30) / 2])
    left, right = (torch.linalg.qr(torch.randn(rows, 100)).Q for rows in (300, 100))
    A = left * values @ right.T
    U, S, Vh = found = rdf.truncated_svd(form(A), 40)
    close(S, values.sort(descending=True).values[:40], 1e-10)
    assert found.solution.method == "direct" and (A @ Vh.T - U * S).norm() < 1e-9
    with pytest.warns(rdf.ConvergenceWarning, match="not unique"):
        U = rdf.truncated_svd(form(A.requires_grad_()), 40).U
    assert torch.autograd.grad(U[0].square().sum(), A)[0].abs().max() < 10
