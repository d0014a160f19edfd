"""Masses and denominators that are only semidefinite, and pencils that are exchanged."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchrdf as rdf
from tests.helpers import Counting, close, frame, laplacian, projector, spd, sym, with_spectrum
from torchrdf._linalg.matrices import as_operator
from torchrdf._linalg.scaling import estimated_diagonal

FORMS = {"dense": lambda A: A, "sparse": torch.Tensor.to_sparse, "matrix-free": Counting}


def finite_modes(K, M, p):
    inverse_root = torch.linalg.inv(torch.linalg.cholesky(K.double()))
    values, vectors = torch.linalg.eigh(sym(inverse_root @ M.double() @ inverse_root.mT))
    values, vectors = values.flip(-1)[..., :p], vectors.flip(-1)[..., :p]
    return 1 / values, inverse_root.mT @ vectors / values.sqrt()[..., None, :]


def beam(n):
    """A cantilever with a deflection and a slope at each node, and mass on the deflections."""
    h, rows = 1 / n, scipy.sparse.eye_array(n)
    bend = np.array([[0, -h, 0, h], [2, h, -2, h]]) * np.array([[1], [3**0.5]]) / h**1.5
    strain = scipy.sparse.kron(rows, bend[:, 2:])
    strain += scipy.sparse.kron(scipy.sparse.eye_array(n, k=-1), bend[:, :2])
    near, far = (f.outer(*2 * [h * np.arange(1, n + 1)]) for f in (np.minimum, np.maximum))
    inverses = np.linalg.eigvalsh(h * near**2 * (3 * far - near) / 6)[::-1].copy()
    return (strain.T @ strain).tocsr(), scipy.sparse.diags_array(np.tile([h, 0], n)), inverses


@pytest.mark.parametrize(("n", "p"), [(5, 5), (40, 3), (200, 6), (400, 1), (500, 12)])
def test_a_beam_with_massless_rotations_either_way_round(n, p):
    K, M, inverses = beam(n)
    lowest = rdf.principal_subspace(K, p, B=M, largest=False, max_steps=50)
    close(lowest.values * torch.from_numpy(inverses[:p]), torch.ones(p), 1e-5)
    close(lowest.x.numpy().T @ M @ lowest.x.numpy(), torch.eye(p))
    largest = rdf.principal_subspace(M, p, B=K, max_steps=50)
    close(largest.values / torch.from_numpy(inverses[:p]), torch.ones(p), 1e-5)


@pytest.mark.parametrize(
    ("m", "form"), [(12, "dense"), (12, "sparse"), (540, "sparse"), (540, "matrix-free")]
)
@pytest.mark.parametrize("lumped", [True, False])
def test_finite_modes_and_their_gradient(m, form, lumped, dtype):
    K = torch.from_numpy(laplacian(m).toarray()) + (0.2 + torch.linspace(0, 9, m)).diag()
    block = torch.tensor([[1.0, 0], [0, 0]] if lumped else [[1, 1], [1, 1.0]])
    M = torch.kron((1 + torch.rand(m // 2)).diag(), block)
    K, M = (matrix.to(dtype).requires_grad_() for matrix in (K, M))
    found = rdf.principal_subspace(FORMS[form](K), 3, B=FORMS[form](M), largest=False)
    values, vectors = finite_modes(K, M, 3)
    vectors = vectors * (vectors * found.x.detach()).sum(0).sign()
    tolerance, weights = 1e-2 if dtype == torch.float32 else 1e-7, torch.randn(m, 3)
    close(found.values, values, tolerance)
    close(found.x, vectors, tolerance)
    # Rounding splits the infinite eigenvalues, so autograd through eigh is no truth here.
    gradients = torch.autograd.grad(((found.x + found.values) * weights).sum(), (K, M))
    for index, gradient in enumerate(gradients):
        pair = [K.detach().double(), M.detach().double()]
        step = 1e-7 * sym(torch.randn(m, m)) * (pair[index] != 0)
        ends = []
        for side in (step, -step):
            v, x = finite_modes(*(S + side * (k == index) for k, S in enumerate(pair)), 3)
            ends.append(((x * (x * vectors).sum(0).sign() + v) * weights).sum())
        close((gradient * step).sum(), (ends[0] - ends[1]) / 2, max(tolerance, 1e-4))


def test_a_batch_with_a_tie_a_start_and_a_second_derivative():
    root = torch.randn(6, 6) + 3 * torch.eye(6)
    M = sym(root @ with_spectrum([[3, 3, 1, 0, 0, 0], [4, 3, 2, 1, 1, 1]]) @ root.T)
    K, weights = sym(root @ root.T).requires_grad_(), sym(torch.randn(6, 6))

    def loss(K):
        found = rdf.principal_subspace(sym(K), 2, B=M, largest=False, x0=frame(6, 2).detach())
        return (projector(found.x) * weights).sum() + found.values.sum()

    values, vectors = finite_modes(K, M, 2)
    close(loss(K), (projector(vectors) * weights).sum() + values.sum())
    assert torch.autograd.gradcheck(loss, K, fast_mode=True)
    assert torch.autograd.gradgradcheck(loss, K, fast_mode=True)


@pytest.mark.parametrize(
    ("A", "B", "options", "cause"),
    [
        ([1, 2, 3], [1, 1, 0], {"largest": True}, "largest eigenvalues infinite"),
        ([0, 2, 3], [1, 1, 0], {}, "nor is A"),
        ([1, 2, 3], [1, 1, -1e-4], {}, "negative eigenvalue"),
        ([1, 2, 3], [1, 0, 0], {}, "only 1 of the eigenvalues finite"),
        ([1, 2, 3], [0, 0, 0], {}, "only 0 of the eigenvalues finite"),
    ],
)
@pytest.mark.parametrize("form", FORMS)
def test_a_pencil_without_such_modes_says_why(A, B, options, cause, form, dtype):
    A, B = (FORMS[form](torch.tensor(values, dtype=dtype).diag()) for values in (A, B))
    with pytest.raises(ValueError, match=cause):
        rdf.principal_subspace(A, 2, B=B, **{"largest": False, **options})


def test_the_size_limit_holds_with_a_mass():
    K = laplacian(17_000)
    with pytest.raises(ValueError, match="too large"):
        rdf.principal_subspace(K, 4000, B=abs(K) + scipy.sparse.eye_array(17_000), largest=False)


def scatters(m, samples, dead=0):
    data = (torch.randn(4, samples // 4, m) + torch.randn(4, 1, m)) * (torch.arange(m) >= dead)
    means = data.mean(1)
    between, within = means - means.mean(0), (data - means[:, None]).flatten(0, 1)
    return sym(between.T @ between), sym(within.T @ within)


def ratio_of(x, A, B):
    x = x.double()
    return (x * (A.double() @ x)).sum() / (x * (B.double() @ x)).sum()


@pytest.mark.parametrize(
    ("m", "p", "form"), [(30, 7, "dense"), (30, 12, "sparse"), (300, 9, "dense")]
)
def test_a_ratio_whose_denominator_has_a_small_null_space(m, p, form, dtype):
    A, B = (matrix.to(dtype) for matrix in scatters(m, m - 2))
    a, b = A.double().numpy(), B.double().numpy()
    best = scipy.optimize.brentq(lambda r: np.linalg.eigvalsh(a - r * b)[-p:].sum(), 0, 1e9)
    x = rdf.trace_ratio(FORMS[form](A), FORMS[form](B), p).x
    close(ratio_of(x, A, B), best, 1e-3 if dtype == torch.float32 else 1e-9)


def test_the_gradient_of_such_a_ratio():
    A, rows = spd(6).requires_grad_(), torch.randn(4, 6, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda A, rows: rdf.trace_ratio(sym(A), rows.T @ rows, 3).x, (A, rows), fast_mode=True
    )


@pytest.mark.parametrize("p", [1, 2, 3])
@pytest.mark.parametrize("turned", [False, True])
def test_features_that_neither_matrix_sees_leave_the_ratio_bounded(p, turned, dtype):
    A, B = scatters(12, 40, dead=3)
    best, turn = 1 / finite_modes(B[3:, 3:], A[3:, 3:], 1)[0][0], frame(12, 12)
    if turned:
        A, B = (sym(turn @ matrix @ turn.T) for matrix in (A, B))
    close(ratio_of(rdf.trace_ratio(A.to(dtype), B.to(dtype), p).x, A, B), best, 1e-4)


def test_a_large_null_space_on_the_side_that_is_not_sought():
    A, B = torch.tensor([1.0, 2, 3, 4]).diag(), torch.tensor([1.0, 1, 0, 0]).diag()
    close(ratio_of(rdf.trace_ratio(A, B, 2, largest=False).x, A, B), 1.5)


@pytest.mark.parametrize("p", [1, 6])
@pytest.mark.parametrize("form", FORMS)
def test_an_unbounded_ratio_says_so(p, form, dtype):
    A, B = (FORMS[form](matrix.to(dtype)) for matrix in scatters(30, 28))
    with pytest.raises(ValueError, match="The ratio is unbounded"):
        rdf.trace_ratio(A, B, p)


def test_the_estimated_diagonal_of_singular_blocks_is_not_lost_in_cancellation():
    matrix = torch.kron((1 + torch.rand(270)).diag(), torch.ones(2, 2))
    ratios = estimated_diagonal(as_operator(matrix, "B"))[:, 0] / matrix.diagonal()
    assert ratios.min() > 0.2 and ratios.max() < 5
