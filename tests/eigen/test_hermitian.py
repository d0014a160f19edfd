"""Hermitian eigenproblems, SVDs, matrix functions and means, against LAPACK and differences."""

import io
import warnings

import geoopt
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchrdf as rdf
from tests.helpers import GRASSMANN, STIEFEL, Counting, close, function_of, projector, sym

C128 = torch.complex128


def gaussian(*shape):
    return torch.randn(*shape, dtype=C128)


def unitary(*shape):
    return torch.linalg.qr(gaussian(*shape)).Q


def hermitian(values):
    values = torch.as_tensor(values, dtype=torch.float64)
    q = unitary(*values.shape, values.shape[-1])
    return sym(q * values[..., None, :] @ q.mH)


def definite(*shape):
    return hermitian(0.5 + 2 * torch.rand(*shape))


def with_singular_values(values, rows):
    return unitary(rows, len(values)) * torch.tensor(values) @ unitary(len(values), len(values))


def lattice(side, flux=0.13):
    """Hopping on a square in a magnetic field and a bowl."""
    site = np.arange(side * side).reshape(side, side)
    rows = np.concatenate([site[:-1].ravel(), site[:, :-1].ravel()])
    columns = np.concatenate([site[1:].ravel(), site[:, 1:].ravel()])
    phases = np.concatenate([np.zeros(side * side - side), flux * (site[:, :-1] // side).ravel()])
    hops = scipy.sparse.coo_array((-np.exp(1j * phases), (rows, columns)), (side**2,) * 2)
    bowl = ((site // side - 0.4 * side) ** 2 + 2 * (site % side - 0.5 * side) ** 2) / side**2
    return (hops + hops.conj().T + scipy.sparse.diags_array(bowl.ravel())).tocsr()


def vectors_only(A):
    A = A.numpy()

    def matvec(v):
        assert v.ndim == 1
        return A @ v

    return scipy.sparse.linalg.LinearOperator(
        A.shape, matvec, lambda v: A.conj().T @ v, dtype=A.dtype
    )


class WithTranspose(Counting):
    @property
    def T(self):
        return Counting(self.matrix.mT)


FORMS = {
    "dense": lambda A: A,
    "numpy": torch.Tensor.numpy,
    "sparse": torch.Tensor.to_sparse,
    "scipy": lambda A: scipy.sparse.csr_array(A.numpy()),
    "operator": WithTranspose,
    "matvec": vectors_only,
}


def has_fixed_phases(x):
    sizes = x.abs()
    first = (sizes >= 0.97 * sizes.amax(-2, keepdim=True)).int().argmax(-2, keepdim=True)
    leading = x.gather(-2, first)
    return (leading.real > 0).all() and leading.imag.abs().max() < 1e-6


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("m", [7, 200])
def test_eigenpairs_in_every_form(form, m, dtype):
    A = hermitian(1 / torch.arange(1.0, m + 1)).to(dtype.to_complex())
    values, vectors = torch.linalg.eigh(A.cdouble())
    found, tolerance = (
        rdf.principal_subspace(FORMS[form](A), 3),
        1e3 * torch.finfo(dtype).eps ** 0.8,
    )
    assert (found.x.dtype, found.values.dtype) == (A.dtype, dtype) and has_fixed_phases(found.x)
    close(found.values, values[-3:].flip(0), tolerance)
    close((vectors[:, -3:].flip(1).mH @ found.x.cdouble()).abs(), torch.eye(3), tolerance)
    again = rdf.principal_subspace(FORMS[form](A), 3, x0=found)
    close(again.x, found.x, tolerance)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(9, 5), (5, 9), (300, 160)])
def test_triplets_in_every_form(form, shape, dtype):
    A = (gaussian(*shape) / torch.arange(1, shape[1] + 1)).to(dtype.to_complex())
    left, values, right = torch.linalg.svd(A.cdouble())
    U, S, Vh = found = rdf.truncated_svd(FORMS[form](A), 3)
    tolerance = 1e3 * torch.finfo(dtype).eps ** 0.8
    assert (U.dtype, S.dtype) == (A.dtype, dtype) and has_fixed_phases(U)
    close(U * S @ Vh, left[:, :3] * values[:3] @ right[:3], tolerance)
    for start in (found, (U, S, Vh)):
        close(rdf.truncated_svd(FORMS[form](A), 3, x0=start).Vh, Vh, tolerance)


@pytest.mark.parametrize("p", [1, 2, 3, 6])
@pytest.mark.parametrize("turned", [False, True])
def test_ties_inside_and_at_the_edge_give_a_unitary_frame(p, turned):
    values = torch.tensor([[3.0, 3, 3, 1, 1, 0], [2, 1, 1, 1, 1, 1]])
    A = hermitian(values) if turned else values.diag_embed().cdouble()
    found, (U, S, Vh) = rdf.principal_subspace(A, p), rdf.truncated_svd(A, p)
    for x, y, sizes in (found.x, found.x, found.values), (U, Vh.mH, S):
        close(x.mH @ x, torch.eye(p).expand(2, p, p))
        close(A @ y, x * sizes[:, None])
        close(sizes, values[:, :p])


def test_a_mass_may_be_real_or_complex():
    A, B = sym(gaussian(2, 6, 6)), definite(6)
    for A_, B_ in ((A, B), (A, B.real), (A.real, B), (A[0].to_sparse(), B.to_sparse())):
        found = rdf.principal_subspace(A_, 2, B=B_, largest=False)
        x, (A_, B_) = found.x, (t.to_dense().cdouble() for t in (A_, B_))
        close(A_ @ x, B_ @ x * found.values[..., None, :])
        close(x.mH @ B_ @ x, torch.eye(2).expand_as(x[..., :2, :]))
        close(found.values, torch.linalg.eigvals(B_.inverse() @ A_).real.sort().values[..., :2])


def test_a_lattice_in_a_magnetic_field():
    H = lattice(40)
    expected = np.sort(scipy.sparse.linalg.eigsh(H, 4, sigma=-4.1)[0])
    close(rdf.principal_subspace(H, 4, largest=False).values, expected)


def test_the_residual_and_the_tolerance_are_those_of_the_complex_problem():
    A, seen = hermitian(torch.linspace(0, 1, 300) ** 4), []
    found = rdf.principal_subspace(Counting(A), 2, atol=1e-3, callback=seen.append)
    close(found.residual, (A @ found.x - found.x * found.values).norm(), 1e-6)
    assert found.residual <= 1e-3 and seen[-1].x.shape == (300, 2) and seen[-1].x.is_complex()
    with pytest.raises(rdf.ConvergenceError) as caught:
        rdf.principal_subspace(Counting(A), 2, max_steps=1)
    close(caught.value.solution.x.mH @ caught.value.solution.x, torch.eye(2))


def pairs(A, **options):
    found = rdf.principal_subspace(sym(A), 2, **options)
    return found.x, found.values


B_FIXED = torch.tensor([[3, 1j, 0, 0], [-1j, 2, 0, 0], [0, 0, 1, 0.5], [0, 0, 0.5, 2]], dtype=C128)
SMOOTH = {
    "subspace": pairs,
    "pencil": lambda A: pairs(B_FIXED, B=A @ A.mH + B_FIXED),
    "reference": lambda A: pairs(A, reference=B_FIXED[:, 1:3] + A[:, :2]),
    "operator": lambda A: rdf.principal_subspace(Counting(sym(A)), 2).x,
    "svd": lambda A: tuple(rdf.truncated_svd(A[:3], 2)),
    "function": lambda A: rdf.matrix_function(sym(A), torch.sigmoid),
    "mean": lambda A: rdf.karcher_mean(torch.stack([A @ A.mH + B_FIXED, B_FIXED])).x,
}


@pytest.mark.parametrize("name", SMOOTH)
def test_two_derivatives(name):
    A = gaussian(4, 4).requires_grad_()
    assert gradcheck(SMOOTH[name], A, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(SMOOTH[name], A, fast_mode=True, check_fwd_over_rev=True)


def test_a_sparse_gradient_keeps_the_pattern():
    A, W = torch.tensor(lattice(3).toarray()), gaussian(9, 2)
    sparse, dense = A.to_sparse().requires_grad_(), A.clone().requires_grad_()
    for call in (lambda M: rdf.principal_subspace(M, 2).x, lambda M: rdf.truncated_svd(M, 2).U):
        found, expected = (torch.autograd.grad(call(M), M, W)[0] for M in (sparse, dense))
        close(found.to_dense(), expected * (A != 0))


def tied_losses(W):
    def subspace(A):
        found = rdf.principal_subspace(sym(A), 3)
        return (W * projector(found.x)).sum().real + found.values.sin().sum()

    def by_eigh(A):
        values, vectors = torch.linalg.eigh(sym(A))
        return (W * projector(vectors[:, -3:])).sum().real + values[-3:].sin().sum()

    def low_rank(U, A):
        return (U @ (U.mH @ A) - A).abs().square().sum() + 0 * W.real.sum()

    def polar(U, S, Vh):
        return (W * (U[:, :3] @ Vh[:3])).sum().real + S[:3].log().sum()

    return {
        "subspace": (subspace, by_eigh),
        "low rank": (
            lambda A: low_rank(rdf.truncated_svd(A, 3).U, A),
            lambda A: low_rank(torch.linalg.svd(A).U[:, :3], A),
        ),
        "polar": (lambda A: polar(*rdf.truncated_svd(A, 3)), lambda A: polar(*torch.linalg.svd(A))),
        "function": (
            lambda A: (W * rdf.matrix_function(sym(A), torch.log)).sum().real,
            lambda A: (W * function_of(sym(A), torch.log)).sum().real,
        ),
    }


@pytest.mark.parametrize("name", ["subspace", "low rank", "polar", "function"])
@pytest.mark.parametrize("is_complex", [True, False])
def test_two_derivatives_at_ties_with_no_warning(name, is_complex, dtype):
    make = gaussian if is_complex else torch.randn
    q, W, D = torch.linalg.qr(make(6, 6)).Q, make(6, 6), make(6, 6)
    A, kind = (
        sym(q * torch.tensor([3, 3, 2, 1, 1, 0.5]) @ q.mH),
        dtype.to_complex() if is_complex else dtype,
    )
    ours, truth = tied_losses(W.to(kind))[name][0], tied_losses(W)[name][1]
    t, h = torch.zeros((), dtype=dtype, requires_grad=True), 1e-4
    (slope,) = torch.autograd.grad(ours(A.to(kind) + t * D.to(kind)), t, create_graph=True)
    (bend,) = torch.autograd.grad(slope, t)
    behind, here, ahead = (truth(A + step * D) for step in (-h, 0, h))
    tolerance = 1e-5 if dtype == torch.float64 else 1e-3
    close(slope, (ahead - behind) / (2 * h), tolerance)
    close(bend, (ahead + behind - 2 * here) / h**2, tolerance)


@pytest.mark.parametrize("weight", [1.0, 1e-12])
def test_a_loss_of_single_tied_columns_still_warns(weight):
    A = hermitian([3, 3, 1, 0]).requires_grad_()
    loss = (rdf.principal_subspace(A, 2).x * gaussian(4, 2)).sum().real + A.abs().square().sum()
    with pytest.warns(rdf.ConvergenceWarning, match="basis within the tie"):
        (weight * loss).backward()


def test_a_hessian_by_transforms_does_not_take_twins_for_a_tie():
    A, D = sym(gaussian(2, 4, 4))

    def loss(t):
        return rdf.principal_subspace(A + t * D, 2).values.exp().sum()

    def truth(t):
        return torch.linalg.eigvalsh(A + t * D)[-2:].exp().sum()

    close(*(torch.func.hessian(f)(torch.zeros(())) for f in (loss, truth)))


def test_a_matrix_function_in_unlike_units():
    units = torch.logspace(-6, 4, 6)
    A = definite(6) * units * units[:, None]
    white = rdf.matrix_function(A, torch.rsqrt)
    close(white @ A @ white, torch.eye(6), 1e-5)


def test_means():
    A, B = definite(2, 4)
    root, inverse = function_of(A, torch.sqrt), function_of(A, torch.rsqrt)
    midpoint = root @ function_of(inverse @ B @ inverse, torch.sqrt) @ root
    close(rdf.karcher_mean(torch.stack([A, B])).x, midpoint)
    close(rdf.karcher_mean(torch.stack([A, B]).cfloat(), x0=A, atol=1e-5).x, midpoint, 1e-4)
    points = gaussian(5, 3)
    for each in (points, points[:, 0]):
        close(rdf.karcher_mean(each, geoopt.Euclidean()).x, each.mean(0))
    for manifold, columns in ((GRASSMANN, 2), (STIEFEL, 4)):
        x = unitary(4, columns)
        u = 0.2 * manifold.proju(x, gaussian(4, columns))
        ends = torch.stack([manifold.expmap(x, u), manifold.expmap(x, -u)])
        assert manifold.dist(rdf.karcher_mean(ends, manifold).x, x) < 1e-7


@pytest.mark.filterwarnings("ignore:.*complex operators")
def test_graphs_and_saved_results():
    def call(A):
        found, (U, S, Vh) = rdf.principal_subspace(A, 2), rdf.truncated_svd(A, 2)
        parts = found.x * found.values[..., None, :], rdf.matrix_function(A, torch.log)[..., :2]
        return (sum(parts) + U * S[..., None, :] + Vh.mH).abs().sum()

    A = definite(3, 4).requires_grad_()
    (expected,) = torch.autograd.grad(call(A), A)
    close(torch.vmap(torch.func.grad(call))(A.detach()), expected)
    torch.compiler.reset()
    close(torch.autograd.grad(torch.compile(call, backend="aot_eager")(A), A)[0], expected)
    found, file = rdf.principal_subspace(A, 2).detach(), io.BytesIO()
    torch.save(found.to(torch.float32), file)
    loaded = torch.load(io.BytesIO(file.getvalue()))
    assert (loaded.x.dtype, loaded.values.dtype) == (torch.complex64, torch.float32)
    close(rdf.principal_subspace(A, 2, x0=loaded).x, found.x)
    assert rdf.principal_subspace(A[:0], 2).x.shape == (0, 4, 2)


@pytest.mark.parametrize("form", ["dense", "scipy", "operator"])
@pytest.mark.parametrize("m", [5, 140])
def test_a_complex_symmetric_matrix_is_refused(form, m):
    A = gaussian(m, m)
    with pytest.raises(ValueError, match=r"A is not Hermitian.*complex symmetric"):
        rdf.principal_subspace(FORMS[form](A + A.T), 2)


def test_other_refusals():
    A = definite(4)
    for call, error, cause in [
        (lambda: rdf.matrix_function(A + 1j, torch.exp), ValueError, "A is not Hermitian"),
        (lambda: rdf.karcher_mean(A[None] + 1j), ValueError, "points is not Hermitian"),
        (lambda: rdf.principal_subspace(A, 5), ValueError, "m = 4, got 5"),
        (lambda: rdf.principal_subspace(A, 2, B=A[:3, :3]), ValueError, r"\(3, 3\), but A has"),
        (lambda: rdf.principal_subspace(A, 2, x0=A[:, :3]), ValueError, r"\(\.\.\., 4, 2\)"),
        (lambda: rdf.principal_subspace(A * torch.nan, 2), ValueError, "NaN"),
        (lambda: rdf.principal_subspace(A.real, 2, x0=A[:, :2]), TypeError, "x0 is complex"),
        (lambda: rdf.nn.LDAHead(4, 2)(A, [0, 1, 0, 1]), TypeError, "features is complex, but"),
        (lambda: rdf.nn.SPDBatchNorm(4)(A[None]), TypeError, "points is complex, but only real"),
    ]:
        with warnings.catch_warnings(action="error"), pytest.raises(error, match=cause):
            call()


def test_on_a_device(device):
    A = hermitian(1 / torch.arange(1.0, 9))
    for call in (SMOOTH["subspace"], SMOOTH["svd"]):
        close(call(A.to(device))[0], call(A)[0])
