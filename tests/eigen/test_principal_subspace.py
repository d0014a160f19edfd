import math

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchrdf as rdf
from tests.helpers import (
    Counting,
    close,
    decaying,
    eigenspace,
    frame,
    laplacian,
    oja,
    projector,
    spd,
    sym,
    with_spectrum,
)

SOLVERS = [None, rdf.PRP(), rdf.Newton(), rdf.PRPNewton(), rdf.PRPNewton(0.1)]


def same_columns(x, expected, tolerance=1e-8):
    close(
        x, expected * (x.detach().cpu().double() * expected).sum(-2, keepdim=True).sign(), tolerance
    )


@pytest.mark.parametrize("largest", [True, False])
@pytest.mark.parametrize("p", [1, 3, 7, 8])
def test_matches_lapack_for_any_p(largest, p, device, dtype):
    A = with_spectrum(torch.linspace(-2, 1, 8).expand(2, 3, 8))
    x = rdf.principal_subspace(A.to(device, dtype), p, largest=largest).x
    assert (x.device.type, x.dtype) == (device.type, dtype)
    same_columns(x, eigenspace(A, p, largest), 1e-4 if dtype == torch.float32 else 1e-10)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_matrix_free_operator_forward_and_backward(batch, sign, dtype, device):
    A = sign * with_spectrum((1 / torch.arange(1.0, 301)).expand(*batch, 300)).requires_grad_()
    weights, leaf = torch.randn(*batch, 300, 5), A.detach().to(device, dtype).requires_grad_()
    solution = rdf.principal_subspace(Counting(leaf), 5, largest=sign > 0)
    assert solution.method == ("block" if batch else "lanczos")
    truth = eigenspace(A, 5, sign > 0)
    truth = truth * (truth * solution.x.cpu()).sum(-2, keepdim=True).sign()
    tolerance = 1e-3 if dtype == torch.float32 else 1e-8
    close(solution.x, truth, tolerance)
    (solution.x.cpu() * weights).sum().backward()
    close(sym(leaf.grad), torch.autograd.grad((truth * weights).sum(), A)[0], tolerance)


def test_large_dense_matrices_take_the_method_that_suits_their_spectrum():
    q = frame(1300, 1300)
    for values, method in (
        (1 / torch.arange(1.0, 1301), "lanczos"),
        (torch.linspace(1, 0, 1300), "direct"),
    ):
        A = sym((q * values) @ q.T).float().requires_grad_()
        solution = rdf.principal_subspace(A, 4)
        assert solution.method.endswith(method)
        same_columns(solution.x, q[:, :4], 1e-2)
        rough = rdf.principal_subspace(A.detach().double(), 4, atol=1e-4)
        assert oja(rough.x, A.double()).norm() <= 1e-4
        close(rough.x.T @ rough.x, torch.eye(4), 1e-13)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("m", [10, 300])
@pytest.mark.parametrize("diagonal", [True, False])
def test_a_start_on_another_invariant_subspace_is_left(solver, m, diagonal):
    values = torch.cat([torch.tensor([1.05]), 1 / torch.arange(1.0, m)])
    A = values.diag() if diagonal else with_spectrum(values)
    vectors = eigenspace(A, 4)
    same_columns(
        rdf.principal_subspace(Counting(A), 3, x0=vectors[:, 1:], solver=solver).x, vectors[:, :3]
    )


def sines(m, p):
    grid = torch.arange(1.0, m + 1)[:, None] * torch.arange(1.0, p + 1)
    return (math.pi * grid / (m + 1)).sin() * math.sqrt(2 / (m + 1))


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("dense", [False, True])
def test_a_float32_laplacian_gives_its_sines_at_any_scale(scale, dense):
    m = 700 if dense else 5000
    A = (scale * laplacian(m)).astype(np.float32)
    solution = rdf.principal_subspace(A.toarray() if dense else A, 4, largest=False)
    assert solution.x.dtype == torch.float32
    assert solution.residual < 1e-5 * scale
    truth = sines(m, 4)
    assert (solution.x - truth @ (truth.T @ solution.x.double())).norm() < 1e-2


@pytest.mark.parametrize(
    "matrix", [lambda: decaying(30), lambda: torch.from_numpy(laplacian(30).toarray())]
)
def test_the_basis_depends_on_the_matrix_alone(matrix):
    A = matrix()
    expected = rdf.principal_subspace(A, 3).x
    for solver in SOLVERS:
        close(rdf.principal_subspace(A, 3, x0=frame(30, 3), solver=solver).x, expected, 1e-7)


def test_the_solution_says_what_ran():
    A = decaying(20)
    assert rdf.principal_subspace(A, 2).method == "direct"
    assert rdf.principal_subspace(A, 2, solver=rdf.PRP()).method == "prp"
    assert (
        rdf.principal_subspace(A, 2, solver=rdf.PRP(), x0=eigenspace(A, 2, False)).method
        == "direct"
    )


def test_a_stiff_sparse_matrix_without_its_entries():
    A = scipy.sparse.block_diag([scipy.sparse.random(1, 1), 1e4 * laplacian(299)]).tocsr()
    x = rdf.principal_subspace(scipy.sparse.linalg.aslinearoperator(A), 3, largest=False).x
    same_columns(x, eigenspace(torch.from_numpy(A.toarray()), 3, False), 1e-7)


def test_all_copies_of_a_repeated_eigenvalue_are_found_and_a_vanishing_gap_warns():
    block = scipy.sparse.csr_array(with_spectrum(torch.linspace(0, 1, 10)).numpy())
    A = (
        torch.from_numpy(scipy.sparse.block_diag([block] * 40).toarray())
        .to_sparse()
        .requires_grad_()
    )
    with pytest.warns(rdf.ConvergenceWarning, match="gap at the edge"):
        x = rdf.principal_subspace(A, 7).x
    close(x.T @ (A @ x), torch.eye(7))
    (projector(x) * torch.randn(400, 400)).sum().backward()
    assert A.grad.to_dense().isfinite().all()


@pytest.mark.parametrize("spectrum", [[3, 2, 2, 1], [1, 1, 1, 1], [0, 0, 0, 0]])
def test_a_vanishing_gap_leaves_the_other_directions_exact(spectrum):
    A = with_spectrum(spectrum).requires_grad_()
    with pytest.warns(rdf.ConvergenceWarning, match="gap at the edge"):
        x = rdf.principal_subspace(A, 2).x
    (gradient,) = torch.autograd.grad((x.T @ A @ x).trace(), A)
    close(gradient, projector(x))


def test_a_loss_on_tied_ritz_vectors_asks_for_a_reference():
    A, weights = with_spectrum([3, 3, 1, 0]).requires_grad_(), torch.randn(4, 2)
    with pytest.warns(rdf.ConvergenceWarning, match="reference"):
        (rdf.principal_subspace(A, 2).x * weights).sum().backward()


@pytest.mark.parametrize("gap", [0, 1e-6, 1e-5, 1e-4])
def test_a_near_tie_does_not_spoil_a_float32_subspace_gradient(gap):
    A, weights = with_spectrum([2 + gap, 2, 1, 0.5, 0]), torch.randn(5, 5)
    leaves = A.clone().requires_grad_(), A.float().requires_grad_()
    for leaf in leaves:
        (projector(rdf.principal_subspace(leaf, 2).x) * weights).sum().backward()
    close(leaves[1].grad, leaves[0].grad, 1e-3)


def test_reference_gives_the_nearest_basis():
    A, reference = decaying(9), torch.randn(9, 3)
    basis = eigenspace(A, 3)
    left, _, right = torch.linalg.svd(basis.T @ reference)
    close(rdf.principal_subspace(A, 3, reference=reference).x, basis @ left @ right)


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc])
def test_a_sparse_matrix_gets_a_sparse_gradient(layout):
    dense = torch.from_numpy(laplacian(300).toarray()) + (50 / torch.arange(1.0, 301)).diag()
    sparse, weights = dense.to_sparse(layout=layout).requires_grad_(), torch.randn(300, 3)
    of_sparse, of_dense = (
        torch.autograd.grad(rdf.principal_subspace(A, 3).x, A, weights)[0]
        for A in (sparse, dense.requires_grad_())
    )
    assert of_sparse.layout == layout
    close(of_sparse.to_dense(), of_dense * (dense != 0), 1e-8)


def test_batched_sparse_matrices_and_their_second_derivatives():
    A = spd(2, 5)
    close(rdf.principal_subspace(A.to_sparse(), 2).x, rdf.principal_subspace(A, 2).x)
    function = lambda A: rdf.principal_subspace(sym(A).to_sparse(), 2).x  # noqa: E731
    assert torch.autograd.gradgradcheck(function, A.requires_grad_(), fast_mode=True)


def test_a_huge_sparse_matrix_stays_sparse():
    values = torch.cat([torch.tensor([9.0, 8.0]), torch.randint(3, (200_000,))])
    x = rdf.principal_subspace(scipy.sparse.diags_array(values.numpy()), 2).x
    close(x[:2], torch.eye(2))


def test_long_float32_columns_lose_no_digits():
    m = 300_000
    ring = scipy.sparse.eye_array(m, format="csr", dtype=np.float32)
    shuffles = [ring[np.random.default_rng(seed).permutation(m)] for seed in range(3)]
    solution = rdf.principal_subspace(sum(s + s.T for s in shuffles), 1)
    assert solution.residual < 3e-5
    assert (solution.x - m**-0.5).norm() < 1e-4


@pytest.mark.parametrize("as_function", [True, False])
def test_a_preconditioner_saves_steps(as_function):
    values = torch.arange(1.0, 501) ** 2
    A, inverse = Counting(values.diag() + 0.01 * sym(torch.randn(500, 500))), (1 / values).diag()
    solution = rdf.principal_subspace(
        A, 3, largest=False, preconditioner=inverse.matmul if as_function else inverse
    )
    same_columns(solution.x, eigenspace(A.matrix, 3, False), 1e-7)
    assert solution.steps < 40


def test_budget_callback_and_restart():
    A, saved = Counting(decaying(300)), []
    with pytest.raises(rdf.ConvergenceError, match="MAX_STEPS"):
        rdf.principal_subspace(A, 3, max_steps=2)
    stopped = rdf.principal_subspace(A, 3, callback=lambda p: saved.append(p.x) or p.step == 3)
    assert (stopped.status, stopped.steps) == (rdf.Status.STOPPED, 3)
    same_columns(rdf.principal_subspace(A, 3, x0=saved[-1]).x, eigenspace(A.matrix, 3))
    wrong = rdf.principal_subspace(
        A, 3, x0=eigenspace(A.matrix, 3, False), max_steps=0, on_failure="ignore"
    )
    assert not wrong.converged


@pytest.mark.parametrize("kind", ["full", "diagonal", "blocks", "tiny"])
@pytest.mark.parametrize("largest", [True, False])
def test_a_few_pairs_from_the_tridiagonal_form(kind, largest, dtype):
    values = torch.linspace(-1, 2, 170)[torch.randperm(170)] ** 3 * (1e-12 if kind == "tiny" else 1)
    blocks = torch.block_diag(*map(with_spectrum, values.split(10)))
    A = {"diagonal": values.diag(), "blocks": blocks}.get(kind, with_spectrum(values))
    leaf, weights = A.to(dtype).requires_grad_(), torch.randn(170, 3)
    found = rdf.principal_subspace(leaf, 3, largest=largest)
    wide = leaf.detach().double().requires_grad_()
    truth = eigenspace(wide, 3, largest)
    truth = truth * (truth * found.x).detach().sum(0).sign()
    tolerance = 1e-3 if dtype == torch.float32 else 1e-10
    close(found.x, truth, tolerance)
    for x, own in ((found.x, found.values), (truth, (truth * (wide @ truth)).sum(0))):
        ((x + own / values.max()) * weights).sum().backward()
    close(leaf.grad, sym(wide.grad), tolerance)


@pytest.mark.parametrize("form", [torch.Tensor.clone, torch.Tensor.to_sparse])
@pytest.mark.parametrize("row", range(1, 7))
def test_a_gap_that_the_rounding_of_two_equal_rows_decides_warns(row, form):
    A = torch.arange(8.0).clamp(min=1e-4).diag().float()
    A[row : row + 2, row : row + 2] = 1e4
    with pytest.warns(rdf.ConvergenceWarning, match="gap"):
        rdf.principal_subspace(form(A).requires_grad_(), 1, largest=False)


def test_float32_that_is_symmetric_only_to_rounding_takes_one_decomposition():
    Q = frame(300, 300).float()
    A = (Q / torch.arange(1, 301) @ Q.T).requires_grad_()
    assert not A.equal(A.T)
    found, wide = rdf.principal_subspace(A, 100), sym(A.detach().double()).requires_grad_()
    assert found.history.phase == ("direct",)
    weights = torch.randn(300, 300)
    (gradient,) = torch.autograd.grad((projector(found.x) * weights).sum(), A)
    (truth,) = torch.autograd.grad((projector(eigenspace(wide, 100)) * weights).sum(), wide)
    assert (gradient - sym(truth)).norm() < 1e-4 * truth.norm()
