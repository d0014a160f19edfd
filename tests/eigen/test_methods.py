"""Each eigenvalue method on the kind of matrix that it is chosen for."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchrdf as rdf
from tests.cases.sparse_matrices import (
    clustered_graph,
    elastic_block,
    graph_with_hubs,
    laplacian_of,
    neighbour_graph,
    scale_free_graph,
    surface_mesh,
)
from tests.emulation import Costs
from tests.helpers import (
    Counting,
    close,
    decaying,
    eigenspace,
    laplacian,
    projector,
    sym,
    with_spectrum,
)
from torchrdf._linalg import factor


def dense(matrix):
    return torch.from_numpy(matrix.toarray()).double()


def by_vectors(matrix, counter, dtype=np.float64):
    def product(v):
        assert v.ndim == 1
        counter.append(1)
        return (matrix @ torch.tensor(v).to(matrix.dtype)).numpy()

    return scipy.sparse.linalg.LinearOperator(matrix.shape, product, dtype=dtype)


@pytest.mark.parametrize(
    ("matrix", "largest", "method"),
    [
        (lambda: clustered_graph(600, 4, 0), True, "chebyshev"),
        (lambda: neighbour_graph(700, 8, 1), True, "chebyshev"),
        (lambda: neighbour_graph(700, 8, 2), False, "chebyshev"),
        (lambda: elastic_block((75, 3), 0)[0], False, "shift-invert"),
        (lambda: laplacian(600), False, "shift-invert"),
        (lambda: laplacian(600), True, "shift-invert"),
        (lambda: laplacian(600) - 7 * scipy.sparse.eye_array(600), False, "shift-invert"),
    ],
)
def test_sparse_matrices_forward_and_backward(matrix, largest, method, dtype, device, monkeypatch):
    monkeypatch.setattr("torchrdf._eigensolvers.selection.SMALL_ON_DEVICE", 256)
    A = dense(matrix()).to(dtype).double().requires_grad_()
    leaf = A.detach().to(device, dtype).to_sparse().requires_grad_()
    solution, weights = rdf.principal_subspace(leaf, 4, largest=largest), torch.randn(A.shape)
    # A factor on the host must be worth its transfers, so a device may filter instead.
    assert method in solution.method or (device.type != "cpu" and "chebyshev" in solution.method)
    assert solution.x.dtype == solution.values.dtype == dtype
    truth, tolerance = eigenspace(A, 4, largest), 2e-3 if dtype == torch.float32 else 1e-7
    close(projector(solution.x), projector(truth), tolerance)
    close(solution.values, (truth * (A @ truth)).sum(0), tolerance)
    (projector(solution.x.cpu()) * weights).sum().backward()
    (gradient,) = torch.autograd.grad(projector(truth), A, weights)
    close(leaf.grad.to_dense(), sym(gradient) * (A != 0), tolerance)


@pytest.mark.parametrize("copies", [2, 5, 12])
@pytest.mark.parametrize("form", ["chebyshev", "shift-invert", "lanczos"])
def test_every_method_finds_all_copies(form, copies):
    size = 720 // copies
    part = clustered_graph(size, 2, 0) if form != "shift-invert" else -laplacian(size)
    A = scipy.sparse.block_diag([part] * copies, format="csr")
    given = scipy.sparse.linalg.aslinearoperator(A) if form == "lanczos" else A
    solution = rdf.principal_subspace(given, 10)
    close(solution.values, torch.linalg.eigvalsh(dense(A)).flip(0)[:10], 1e-9)
    close(solution.x.T @ solution.x, torch.eye(10))


@pytest.mark.parametrize("form", [lambda A: A, scipy.sparse.linalg.aslinearoperator])
def test_a_start_on_the_wrong_eigenvectors_is_left(form):
    A = neighbour_graph(500, 8, 0)
    vectors = eigenspace(dense(A), 4)
    x = rdf.principal_subspace(form(A), 3, x0=vectors[:, 1:]).x
    close(projector(x), projector(vectors[:, :3]), 1e-8)


@pytest.mark.parametrize("spectrum", [[0.0], [2.0], [0, 0, 0, 1.0], [-1, 1e4, 3, 2]])
@pytest.mark.parametrize("form", [lambda A: A, scipy.sparse.linalg.aslinearoperator])
@pytest.mark.parametrize("largest", [True, False])
def test_few_distinct_eigenvalues(spectrum, form, largest):
    diagonal = np.array(spectrum + spectrum[:1] * (400 - len(spectrum)))
    solution = rdf.principal_subspace(form(scipy.sparse.diags_array(diagonal)), 3, largest=largest)
    close(1 + solution.values, 1 + np.sort(diagonal)[:: -1 if largest else 1][:3])
    close(solution.x.T @ solution.x, torch.eye(3))


@pytest.mark.parametrize("penalty", [1e8, 1e30])
def test_a_penalty_of_any_size(penalty, dtype):
    m = 3000
    fixed = scipy.sparse.diags_array(penalty * np.isin(np.arange(m), (0, m - 1)))
    A = (laplacian(m) + fixed).astype(np.float32 if dtype == torch.float32 else np.float64)
    values = rdf.principal_subspace(A, 3, largest=False).values
    close(values, 4 * np.sin(np.pi * np.arange(1, 4) / (2 * (m - 1))) ** 2, 1e-6)


def test_a_float64_factor_does_not_claim_a_tolerance_that_float32_cannot_hold():
    A = laplacian(3000).astype(np.float32)
    assert rdf.principal_subspace(A, 2, largest=False, atol=1e-6).residual <= 1e-6
    with pytest.raises(rdf.ConvergenceError, match="PRECISION_LIMIT"):
        rdf.principal_subspace(A, 2, largest=False, atol=1e-10)


def test_a_factor_that_would_not_fit_is_not_made(monkeypatch):
    A = surface_mesh(600, 0)[0]
    monkeypatch.setattr(factor, "MAX_DENSE_ENTRIES", 1000)
    solution = rdf.principal_subspace(A, 3, largest=False)
    assert solution.method == "chebyshev"
    close(solution.values, torch.linalg.eigvalsh(dense(A))[:3])


def test_the_size_of_a_factor_is_known_beforehand():
    for A in (
        surface_mesh(4000, 0)[0],
        3 * scipy.sparse.eye_array(3000) - neighbour_graph(3000, 3, 0),
    ):
        A = scipy.sparse.csr_array(A + scipy.sparse.eye_array(A.shape[0]))
        assert 1 <= factor.Structure.of(A).entries / (factor.SuperLU._of(A.T).factors.nnz / 2) < 10


def test_a_batch_of_stiff_matrices_and_a_stiff_trace_ratio():
    A, weights = dense(laplacian(400)), torch.rand(2, 400).diag_embed() * 1e-4
    leaf = (A + weights).to_sparse().requires_grad_()
    solution = rdf.principal_subspace(leaf, 2, largest=False)
    assert solution.method == "shift-invert"
    truth = rdf.principal_subspace(
        wide := leaf.detach().to_dense().requires_grad_(), 2, largest=False
    )
    for found in (solution, truth):
        found.x[:, 100].sum().backward()
    close(leaf.grad.to_dense(), wide.grad * (A != 0), 1e-6)

    B = scipy.sparse.diags_array(np.linspace(1, 2, 400))
    solution = rdf.trace_ratio(laplacian(400), B, 3, largest=False, max_steps=300)
    close(solution.x, rdf.trace_ratio(A, dense(B), 3, largest=False).x, 1e-6)


def test_a_dear_operator_takes_few_products_one_vector_at_a_time():
    A, ours, theirs = decaying(600), [], []
    solution = rdf.principal_subspace(by_vectors(A, ours), 3)
    scipy.sparse.linalg.eigsh(by_vectors(A, theirs), 3, which="LA", v0=np.ones(600))
    close(solution.values, [1, 1 / 2, 1 / 3])
    assert len(ours) <= 2 * len(theirs)


@pytest.mark.parametrize("takes_blocks", [True, False])
def test_an_operator_may_use_autograd(takes_blocks):
    A, w = decaying(300), torch.randn(300, requires_grad=True)

    class Hessian:
        shape = A.shape

        def __matmul__(self, v):
            if takes_blocks and v.ndim == 2:
                return torch.stack([self @ column for column in v.T], 1)
            (slope,) = torch.autograd.grad(w @ A @ w / 2, w, create_graph=True)
            return torch.autograd.grad(slope, w, v)[0]

    for mode in (torch.enable_grad, torch.no_grad):
        with mode():
            close(rdf.principal_subspace(Hessian(), 2).values, [1, 1 / 2])


def test_a_noisy_operator_stops_at_its_floor_and_says_so():
    A, count = decaying(600).float(), []
    with pytest.raises(rdf.ConvergenceError, match="less precision than its dtype") as caught:
        rdf.principal_subspace(by_vectors(A, count), 3)
    close(caught.value.solution.values, [1, 1 / 2, 1 / 3], 1e-5)
    assert len(count) < 100
    assert rdf.principal_subspace(by_vectors(A, count), 3, atol=1e-5).converged
    assert rdf.principal_subspace(by_vectors(A, count, np.float32), 3).converged


class InBfloat16:
    def __init__(self, matrix):
        self.matrix, self.shape = matrix.float(), matrix.shape

    def __matmul__(self, x):
        with torch.autocast("cpu", torch.bfloat16):
            return (self.matrix @ x.float()).float()


def with_noise(matrix):
    def product(v):
        exact = matrix @ torch.tensor(v)
        return (exact + 1e-3 * exact.std() * torch.randn_like(exact)).numpy()

    return scipy.sparse.linalg.LinearOperator(matrix.shape, product, dtype=np.float64)


@pytest.mark.parametrize("noisy", [InBfloat16, with_noise])
def test_noise_is_not_taken_for_asymmetry(noisy):
    A = decaying(300)
    with pytest.raises(rdf.ConvergenceError, match="PRECISION_LIMIT"):
        rdf.principal_subspace(noisy(A), 3)
    close(rdf.principal_subspace(noisy(A), 3, atol=0.02).values, [1, 1 / 2, 1 / 3], 5e-3)
    with pytest.raises(ValueError, match=r"A is not symmetric.*let @ return"):
        rdf.principal_subspace(noisy(A + 0.05 * A.triu(1)), 3, atol=0.02)


def test_a_product_that_is_not_linear_is_refused():
    A = scipy.sparse.linalg.LinearOperator((300, 300), lambda v: v.clip(0), dtype=np.float64)
    with pytest.raises(ValueError, match="not linear"):
        rdf.principal_subspace(A, 3, atol=1.0)


def test_a_float32_operator_that_refuses_float64_still_resolves_a_close_gap():
    values = (0.9 ** np.arange(300)).astype(np.float32)
    values[2] = values[1] * (1 - 1e-5)

    def product(v):
        return values * v.astype(np.float32, casting="safe")

    A = scipy.sparse.linalg.LinearOperator((300, 300), product, dtype=np.float32)
    close(rdf.principal_subspace(A, 2).x, torch.eye(300, 2), 1e-3)


def test_a_function_and_a_random_walk_are_told_what_to_pass():
    with pytest.raises(TypeError, match="LinearOperator"):
        rdf.principal_subspace(lambda v: v, 2)
    weights = abs(neighbour_graph(400, 2, 0))
    walk = scipy.sparse.diags_array(1 / weights.sum(1)) @ weights
    for A in (walk, walk.T, walk.toarray(), scipy.sparse.eye_array(400) - walk):
        with pytest.raises(ValueError, match="B=D"):
            rdf.principal_subspace(A, 2)


@pytest.mark.parametrize("reference", [False, True])
@pytest.mark.parametrize("largest", [False, True])
def test_the_derivative_of_a_stored_matrix_is_that_of_an_operator(largest, reference):
    pair = with_spectrum(torch.rand(3, 9)), with_spectrum(1 + torch.rand(3, 9))
    options = {"largest": largest, "reference": torch.randn(9, 3) if reference else None}
    weights, results = torch.randn(3, 9, 3), []
    for form in (lambda matrix: matrix, lambda matrix: Counting(sym(matrix))):
        A, B = (matrix.clone().requires_grad_() for matrix in pair)
        first = rdf.principal_subspace(form(A), 3, **options)
        second = rdf.trace_ratio(form(A), B, 3, **options)
        ((first.x + second.x + first.values[:, None]) * weights).sum().backward()
        results.append([first.x, first.values, second.x, A.grad, B.grad])
    for stored, operator in zip(*results):
        close(stored, operator, 1e-8)


@pytest.mark.filterwarnings("ignore:The eigenvalue gap at the edge")
@pytest.mark.parametrize(("p", "sparse"), [(3, True), (3, False), (4, False)])
def test_the_gradient_of_a_penalised_membrane(p, sparse):
    """The third eigenvalue ties with the fourth. The operator has no float64."""
    K, free = dense(scipy.sparse.kronsum(laplacian(20), laplacian(20))), torch.arange(400) % 7 > 0
    leaf = (K + torch.diag(1e20 * ~free)).to(torch.float64 if sparse else torch.float32)
    leaf, load = leaf.requires_grad_(), torch.arange(400.0).sin()
    x = rdf.principal_subspace(leaf.to_sparse() if sparse else Counting(leaf), p, largest=False).x
    (load @ x.double()).square().sum().backward()

    values, vectors = torch.linalg.eigh(K[free][:, free])
    x, load, rest = x.detach().double()[free], load[free], vectors[:, 4:]
    turns = 2 * (load @ rest)[:, None] * (load @ x) / (values[:p] - values[4:, None])
    truth = (rest @ turns * x).sum(1)
    if p == 3:
        # The twin that was left out still has a gap to the first two columns.
        twin = vectors[:, :4] @ torch.linalg.svd(x.T @ vectors[:, :4]).Vh[-1]
        truth += (
            2 * twin * (load @ twin) * (x[:, :2] @ (load @ x[:, :2] / (values[:2] - values[3])))
        )
    assert (leaf.grad.diagonal()[free] - truth).norm() < (0.02 if sparse else 1e-4) * truth.norm()


def test_a_failed_backward_solve_says_whether_it_stalled_or_ran_out():
    A = decaying(300).requires_grad_()
    x = rdf.principal_subspace(Counting(A), 2, adjoint=rdf.Adjoint(max_steps=2)).x
    with pytest.raises(rdf.ConvergenceError, match="It used up max_steps=2"):
        x[0, 0].backward()
    A = decaying(50).requires_grad_()
    x = rdf.principal_subspace(InBfloat16(A), 2, atol=0.02).x
    with pytest.raises(rdf.ConvergenceError, match="It stalled short of max_steps"):
        projector(x)[0, 1].backward(retain_graph=True)
    x = rdf.principal_subspace(InBfloat16(A), 2, atol=0.02, adjoint=rdf.Adjoint(rtol=0.01)).x
    ours, truth = (torch.autograd.grad(projector(v)[0, 1], A)[0] for v in (x, eigenspace(A, 2)))
    assert (sym(ours) - sym(truth)).norm() < 0.05 * truth.norm()


@pytest.mark.parametrize(
    ("preconditioner", "message"),
    [
        (lambda r: r[:, 0], r"shape \(600,\) for a block of shape \(600, 8\).*each column"),
        (lambda r: 0 * r, "preconditioner returned only zeros"),
        (torch.zeros(600, 600), "preconditioner returned only zeros"),
    ],
)
def test_a_faulty_preconditioner_is_refused_by_name(preconditioner, message):
    with pytest.raises(ValueError, match=message):
        rdf.principal_subspace(laplacian(600), 4, largest=False, preconditioner=preconditioner)


@pytest.mark.parametrize("largest", [True, False])
@pytest.mark.parametrize(
    ("top", "method"),
    [([9, 5, 3, 2], "lanczos"), ([9, 8.9, 8.9], ""), ([0.103, 0.102, 0.101], "direct")],
)
def test_a_few_dense_pairs_take_a_short_run_if_their_gaps_allow(top, method, largest, dtype):
    sign, weights = 1 if largest else -1, torch.randn(560, 560)
    A = (sign * with_spectrum([*top, *torch.linspace(0, 0.1, 560 - len(top))])).to(dtype)
    solution = rdf.principal_subspace(A.requires_grad_(), 3, largest=largest)
    assert method in solution.method
    tolerance = 1e-3 if dtype == torch.float32 else 1e-8
    close(solution.values, sign * torch.tensor(top[:3]), tolerance)
    values, vectors = torch.linalg.eigh(sign * A.detach().double())
    x, rest = vectors[:, -3:], vectors[:, :-3]
    y = rest @ (rest.T @ (2 * sym(weights)) @ x / (values[-3:] - values[:-3, None]))
    (projector(solution.x) * weights).sum().backward()
    close(A.grad, sign * sym(y @ x.T), tolerance)


@pytest.mark.parametrize("rank", [0, 2, 4])
@pytest.mark.parametrize("scale", [1e-100, 1, 1e100])
def test_a_short_run_that_exhausts_the_matrix(rank, scale):
    rows = torch.randn(rank, 600)
    found = rdf.principal_subspace(scale * sym(rows.T @ rows), 3)
    close(1 + found.values / scale, 1 + torch.linalg.eigvalsh(rows.T @ rows).flip(0)[:3])
    close(found.x.T @ found.x, torch.eye(3))


@pytest.mark.parametrize(
    ("kind", "p", "largest"),
    [
        ("Laplacian", 5, True),
        ("adjacency", 6, True),
        ("Laplacian", 3, False),
        ("scale-free", 12, True),
    ],
)
@pytest.mark.parametrize("max_steps", [None, 11])
def test_hubs_take_a_short_run_and_do_not_cap_the_filter(kind, p, largest, max_steps, dtype):
    graph = scale_free_graph(800, 0) if kind == "scale-free" else graph_with_hubs(800, 3, 0)
    A = dense(graph if kind == "adjacency" else laplacian_of(graph)).requires_grad_()
    leaf, weights = A.detach().to(dtype).to_sparse().requires_grad_(), torch.randn(800, p)
    solution = rdf.principal_subspace(
        leaf, p, largest=largest, max_steps=max_steps, on_failure="warn"
    )
    assert solution.method.startswith("lanczos" if largest and not max_steps else "chebyshev")
    truth, tolerance = eigenspace(A, p, largest), 3e-3 if dtype == torch.float32 else 1e-7
    close(projector(solution.x), projector(truth), tolerance)
    for x in (solution.x.double(), truth):
        (x.T @ weights).square().sum().backward()
    close(leaf.grad.to_dense(), sym(A.grad) * (A != 0), tolerance)


def test_a_filter_that_stops_short_of_the_far_end_is_not_stretched_by_the_hubs(monkeypatch):
    A, products = laplacian_of(graph_with_hubs(3000, 3, 0)), []
    truth = torch.linalg.eigvalsh(dense(A)).flip(0)[:12]
    monkeypatch.setattr("torchrdf._eigensolvers.dispatch._Run.most_sparse_products", 20)
    for unseen in (0.1, -0.2):
        monkeypatch.setattr(
            "torchrdf._eigensolvers.spectral_density.SpectralDensity.unseen", unseen
        )
        found = rdf.principal_subspace(A, 12)
        assert found.method == "chebyshev"
        close(found.values, truth)
        products.append(Costs.of(lambda: rdf.principal_subspace(A, 12))["products"])
    assert products[1] < 3 * products[0]


@pytest.mark.parametrize("largest", [True, False])
@pytest.mark.parametrize("m", [300, 600])
def test_a_star_whose_eigenvalues_are_opposite(m, largest):
    A = torch.zeros(m, m)
    A[0, 1:] = A[1:, 0] = 1
    # The second is one of many zeros with no terms to give it a size, and may count as unresolved.
    values = rdf.principal_subspace(A.to_sparse(), 2, largest=largest, on_failure="ignore").values
    close(values, [(m - 1) ** 0.5 * (1 if largest else -1), 0])


@pytest.mark.parametrize("threads", [1, 8])
def test_a_short_run_is_right_on_any_number_of_threads(threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    A = decaying(900)
    found = rdf.principal_subspace(A, 2)
    assert found.method == "lanczos"
    close(projector(found.x), projector(eigenspace(A, 2)))
