import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

import torchrdf as rdf
from tests.cases.sparse_matrices import surface_mesh
from tests.helpers import (
    Counting,
    close,
    decaying,
    frame,
    laplacian,
    projector,
    spd,
    sym,
    with_spectrum,
)

FORMS = {"dense": lambda a: a, "sparse": torch.Tensor.to_sparse, "matrix-free": Counting}


def by_cholesky(A, B, p, largest):
    inverse = torch.linalg.cholesky(sym(B)).inverse()
    values, vectors = torch.linalg.eigh(inverse @ sym(A) @ inverse.mT)
    values, vectors = (t.flip(-1) if largest else t for t in (values, inverse.mT @ vectors))
    return values[..., :p], vectors[..., :p]


@pytest.mark.parametrize("options", [{}, {"atol": 1e-12}, {"reference": torch.eye(6, 3)}])
def test_values_and_their_derivatives(options):
    A = with_spectrum(torch.linspace(-1, 2, 6)).requires_grad_()

    def values(A):
        return rdf.principal_subspace(sym(A), 3, **options).values

    close(values(A), [2, 1.4, 0.8])
    assert torch.autograd.gradcheck(values, A, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(values, A, fast_mode=True)


def test_values_are_none_elsewhere_and_detach():
    A = spd(4).requires_grad_()
    assert rdf.trace_ratio(A, spd(4), 2).values is rdf.karcher_mean(spd(3, 4)).values is None
    assert not rdf.principal_subspace(A, 2).detach().values.requires_grad
    assert rdf.principal_subspace(torch.zeros(0, 4, 4), 2).values.shape == (0, 2)


def test_a_symmetric_loss_of_tied_values_has_both_derivatives():
    A = with_spectrum([3, 3, 3, 2, 0.5, 0]).requires_grad_()

    def loss(A):
        values = rdf.principal_subspace(sym(A), 4).values
        return values.log().sum() * values.square().sum()

    assert torch.autograd.gradcheck(loss, A, fast_mode=True)
    direction = sym(torch.randn(6, 6))
    ahead, behind = (torch.func.grad(loss)(A + h * direction) for h in (1e-5, -1e-5))
    close(torch.autograd.functional.vhp(loss, A, direction)[1], (ahead - behind) / 2e-5, 1e-6)
    with pytest.warns(rdf.ConvergenceWarning, match="under torch.func"):
        torch.func.hessian(loss)(A)
    with pytest.warns(rdf.ConvergenceWarning, match="treats them differently"):
        rdf.principal_subspace(A, 4).values[0].backward()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("level", "dtype"), [(0.0, torch.float64), (3.0, torch.float64), (3.0, torch.float32)]
)
def test_a_loss_that_is_flat_at_a_tie(form, level, dtype):
    A = with_spectrum(level - torch.cat([torch.zeros(2), torch.linspace(2, 3, 298)]))
    leaf = A.to(dtype).requires_grad_()
    values = rdf.principal_subspace(FORMS[form](leaf), 2).values

    def slope(loss, **options):
        return torch.autograd.grad(loss, leaf, retain_graph=True, **options)[0]

    assert not slope((values[0] - values[1]) ** 2).any()
    assert slope((values - level).square().sum()).abs().max() < 1e-5
    close(sym(slope(values.max())), projector(torch.linalg.eigh(A)[1][:, -2:]) / 2, 1e-4)
    with pytest.warns(rdf.ConvergenceWarning, match="has no derivative"):
        slope(1e-20 * (values[0] - values[1]))
    with pytest.warns(rdf.ConvergenceWarning, match="no second derivative"):
        slope((values[0] - values[0].detach()) ** 2, create_graph=True)


def test_a_loss_of_the_values_needs_no_backward_solve():
    leaf = decaying(300).requires_grad_()
    A = Counting(leaf)
    solution, before = rdf.principal_subspace(A, 2), A.products
    solution.values.sum().backward()
    close(leaf.grad, projector(solution.x))
    assert A.products == before


@pytest.mark.parametrize(
    ("m", "of_a", "of_b", "largest"),
    [(m, a, b, True) for m in (12, 600) for a, b in zip(FORMS, FORMS)]
    + [(600, "sparse", b, False) for b in (*FORMS, "lumped")]
    + [(600, "dense", "sparse", False), (600, "matrix-free", "lumped", True)],
)
def test_a_mass_matrix_in_any_form(m, of_a, of_b, largest, dtype):
    A, B = (torch.from_numpy(matrix.toarray()) for matrix in surface_mesh(m, 1))
    if of_b == "lumped":
        B, of_b = B.sum(1).diag(), "sparse"
    A, B = (sym(matrix).to(dtype).requires_grad_() for matrix in (A, B))
    solution = rdf.principal_subspace(FORMS[of_a](A), 4, B=FORMS[of_b](B), largest=largest)
    values, vectors = by_cholesky(A.double(), B.double(), 4, largest)
    vectors = vectors * (vectors * solution.x.detach()).sum(0).sign()
    tolerance, weights = 1e-2 if dtype == torch.float32 else 1e-7, torch.randn(m, 4)
    close(solution.values, values, tolerance)
    close(solution.x, vectors, tolerance)
    scale = float(values.detach().abs().max())
    found, truth = (
        torch.autograd.grad(((x + v / scale) * weights).sum(), (A, B))
        for x, v in ((solution.x, solution.values), (vectors, values))
    )
    for matrix, form, ours, theirs in zip((A, B), (of_a, of_b), found, truth):
        stored = (matrix != 0) | (form != "sparse")
        close(sym(ours) * stored, theirs * stored, tolerance)


@pytest.mark.parametrize("with_reference", [False, True])
def test_second_derivatives_with_a_mass_matrix(with_reference):
    A, B = decaying(6).expand(2, 6, 6).clone().requires_grad_(), spd(6).requires_grad_()
    reference = torch.randn(6, 2) if with_reference else None

    def pairs(A, B):
        solution = rdf.principal_subspace(sym(A), 2, B=sym(B), reference=reference)
        return solution.x, solution.values

    x = pairs(A, B)[0]
    close(x.mT @ B @ x, torch.eye(2).expand(2, 2, 2))
    assert torch.autograd.gradcheck(pairs, (A, B), fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(pairs, (A, B), fast_mode=True)


@pytest.mark.parametrize("solver", [None, rdf.PRP(), rdf.Newton(), rdf.PRPNewton()])
def test_units_solvers_and_starts_with_a_mass_matrix(solver, dtype):
    A, B, units = decaying(10), spd(10), torch.logspace(-4, 4, 10)[:, None]
    values, vectors = by_cholesky(A, B, 3, True)
    A, B = ((units * matrix * units.T).to(dtype) for matrix in (A, B))
    solution = rdf.principal_subspace(A, 3, B=B, solver=solver, x0=frame(10, 3) / units)
    close(solution.values, values, 1e-4)
    close(projector(solution.x * units), projector(vectors), 1e-3)


@pytest.mark.parametrize("form", ["sparse", "matrix-free"])
@pytest.mark.parametrize("largest", [True, False])
def test_a_dense_matrix_with_a_large_mass_that_is_not_dense(form, largest):
    A, B = sym(torch.randn(520, 520)), torch.from_numpy(laplacian(520).toarray()) + torch.eye(520)
    truth = by_cholesky(A, B, 3, largest)[0]
    for atol in (None, 1e-3):
        solution = rdf.principal_subspace(A, 3, B=FORMS[form](B), largest=largest, atol=atol)
        close(solution.values, truth, 1e-6)


def test_ties_with_a_mass_matrix():
    root = torch.randn(5, 5) + 3 * torch.eye(5)
    A = (root @ with_spectrum([3, 3, 1, 1, 0]) @ root.T).requires_grad_()
    B, reference = (root @ root.T).requires_grad_(), torch.randn(5, 2)
    assert torch.autograd.gradcheck(
        lambda A, B: rdf.principal_subspace(sym(A), 2, B=sym(B), reference=reference).x, (A, B)
    )
    with pytest.warns(rdf.ConvergenceWarning, match="gap at the edge"):
        x = rdf.principal_subspace(A, 3, B=B, reference=torch.randn(5, 3)).x
    close(torch.autograd.grad((x.T @ A @ x).trace(), A)[0], projector(x), 1e-8)


@pytest.mark.parametrize("form", [lambda B: B, scipy.sparse.linalg.aslinearoperator])
def test_a_stiff_mass_matrix(form):
    B, A = laplacian(700), scipy.sparse.diags_array(np.linspace(1, 2, 700))
    truth = scipy.linalg.eigh(A.toarray(), B.toarray(), eigvals_only=True)[:-3:-1]
    close(rdf.principal_subspace(A, 2, B=form(B)).values, truth.copy(), 1e-8)


@pytest.mark.parametrize("m", [8, 900])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("fault", ["zero", "singular", "barely indefinite"])
def test_a_mass_that_is_not_definite_is_refused_by_name(m, form, fault):
    B = torch.from_numpy(laplacian(m).toarray())
    B[0, 0] = B[-1, -1] = {"zero": 0, "singular": 1, "barely indefinite": 1 - 1e-4}[fault]
    with pytest.raises(ValueError, match="B is not positive definite"):
        rdf.principal_subspace(torch.eye(m), 2, B=FORMS[form](B))


def test_a_mass_that_keeps_a_solve_in_float32_is_named():
    A = torch.block_diag(with_spectrum([1, 1 + 2e-5, 2, 3]), 3 * torch.eye(260)).float()
    B = torch.eye(264).float().requires_grad_()
    with pytest.raises(rdf.ConvergenceError, match=r"UNRESOLVED.*pass B as a dense or sparse"):
        rdf.principal_subspace(A, 1, B=Counting(B), largest=False)
    truth = torch.linalg.eigh(A.double()).eigenvectors[:, :1]
    for advised in (B, Counting(B.double())):
        x = rdf.principal_subspace(A, 1, B=advised, largest=False).x
        close(projector(x), projector(truth), 1e-5)
