import pytest
import torch

from tests.helpers import close, frame, with_spectrum
from torchrdf._linalg import krylov
from torchrdf._linalg.dense import orthonormalize, polar
from torchrdf._linalg.linear_map import Goal, LinearMap
from torchrdf._linalg.linear_solve import least_squares
from torchrdf.manifolds._space import Space


def system(matrix, b):
    space = Space(None, b, 2)
    op = LinearMap(space, space.project, matrix.matmul, space.scalar(1.0), matrix.mT.matmul)
    return op, b, Goal(1e-12 * space.norm(b), space.scalar(0.0), 500)


def test_each_method_matches_lapack():
    b = torch.randn(3, 30, 1)
    definite = with_spectrum(0.1 + torch.rand(3, 30))
    indefinite = with_spectrum((0.1 + torch.rand(3, 30)) * torch.randn(3, 30).sign())
    general = frame(3, 30, 30) @ definite
    close(krylov.cg(*system(definite, b))[0], torch.linalg.solve(definite, b))
    assert krylov.cg(*system(indefinite, b))[1].all()
    close(krylov.minres(*system(indefinite, b)), torch.linalg.solve(indefinite, b))
    close(krylov.gmres(*system(general, b)), torch.linalg.solve(general, b))
    close(krylov.lsqr(*system(general, b))[0], torch.linalg.solve(general, b))


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("consistent", [True, False])
@pytest.mark.parametrize(("size", "rank"), [(3, 1), (12, 9), (90, 70)])
def test_least_squares_is_the_pseudoinverse(symmetric, consistent, size, rank):
    left = frame(4, size, rank)
    right = left if symmetric else frame(4, size, rank)
    matrix = left @ (0.1 + torch.rand(4, rank)).diag_embed() @ right.mT
    b = torch.randn(4, size, 1)
    b = matrix @ b if consistent else b
    result = least_squares(*system(matrix, b))
    assert result.solved.all()
    close(result.x, torch.linalg.pinv(matrix, rtol=1e-10) @ b, 1e-8)


@pytest.mark.parametrize("condition", [1.0, 1e3, 1e12])
def test_orthonormalize_is_accurate_at_any_condition(condition):
    y = frame(40, 5) @ with_spectrum(torch.tensor([1, 1, 1, 1, 1 / condition]))
    q = orthonormalize(y)
    close(q.T @ q, torch.eye(5), 1e-14)
    close(q @ (q.T @ y).triu(), y, 1e-13)
    assert ((q.T @ y).diagonal() > 0).all()


def test_polar_matches_the_svd_and_is_smooth_at_the_identity():
    matrix = frame(4, 4) @ with_spectrum([1, 0.5, 1e-3, 1e-6])
    left, sizes, right = torch.linalg.svd(matrix)
    close(polar(matrix, sizes), left @ right)
    identity = torch.eye(3, requires_grad=True)
    assert torch.autograd.gradgradcheck(
        lambda m: polar(m, torch.linalg.svdvals(m.detach())), identity
    )
