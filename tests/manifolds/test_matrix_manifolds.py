import geoopt
import pytest
import torch

from tests.helpers import (
    GRASSMANN,
    SPD,
    STIEFEL,
    close,
    eigenspace,
    frame,
    function_of,
    projector,
    spd,
    sym,
)

POINTS = [
    (STIEFEL, lambda: frame(2, 6, 3)),
    (GRASSMANN, lambda: frame(2, 6, 3)),
    (SPD, lambda: spd(2, 4)),
]


@pytest.mark.parametrize(("manifold", "make"), POINTS)
def test_axioms(manifold, make):
    x = make()
    u, gradient = manifold.proju(x, torch.randn_like(x)), torch.randn_like(x)
    assert isinstance(manifold, geoopt.Manifold)
    assert manifold.check_vector_on_tangent(x, u)
    close(manifold.proju(x, u), u)
    close(manifold.inner(x, manifold.egrad2rgrad(x, gradient), u), (gradient * u).sum((-2, -1)))
    for move in (manifold.retr, manifold.expmap):
        y = move(x, u)
        assert manifold.check_vector_on_tangent(y, manifold.transp(x, y, u))
        close((move(x, 1e-5 * u) - move(x, -1e-5 * u)) / 2e-5, u, 1e-7)
    assert manifold.check_point_on_manifold(manifold.projx(torch.randn_like(x)))
    assert torch.autograd.gradcheck(manifold.projx, x.requires_grad_())


@pytest.mark.parametrize(("manifold", "make"), POINTS[1:])
def test_logarithm_inverts_the_exponential(manifold, make):
    x = make()
    u = 0.2 * manifold.proju(x, torch.randn_like(x))
    close(manifold.logmap(x, manifold.expmap(x, u)), u)
    close(manifold.dist(x, manifold.expmap(x, u)), manifold.norm(x, u))
    assert torch.autograd.gradgradcheck(lambda y: manifold.logmap(x, y), x.clone().requires_grad_())


def test_stiefel_retracts_by_qf_without_a_square_matrix():
    x = frame(300_000, 2)
    u = STIEFEL.proju(x, torch.randn_like(x) / 1000)
    q, r = torch.linalg.qr(x + u)
    close(STIEFEL.retr(x, u), q * r.diagonal().sign())


@pytest.mark.parametrize("manifold", [STIEFEL, GRASSMANN], ids=["Stiefel", "Grassmann"])
def test_a_large_projection_in_bfloat16_and_under_autocast(manifold):
    x, u = frame(40_000, 32).contiguous(), torch.randn(40_000, 32)
    truth = manifold.proju(x, u)
    close(manifold.proju(x.bfloat16(), u.bfloat16()), truth, 2e-2)
    with torch.autocast("cpu", torch.bfloat16):
        close(manifold.proju(x.float(), u.float()), truth, 2e-2)


def test_spd_refuses_a_singular_point():
    assert not SPD.check_point_on_manifold(torch.diag(torch.tensor([1.0, 0.0])))


@pytest.mark.parametrize("optimizer", [geoopt.optim.RiemannianSGD, geoopt.optim.RiemannianAdam])
def test_geoopt_optimizers_reach_known_minima(optimizer):
    A, target = torch.diag(torch.tensor([4.0, 3, 1, 0.5, 0])), spd(3)
    frames = [geoopt.ManifoldParameter(frame(5, 2), manifold=m) for m in (STIEFEL, GRASSMANN)]
    matrix = geoopt.ManifoldParameter(torch.eye(3), manifold=SPD)
    steps = optimizer([*frames, matrix], lr=0.05, stabilize=10)
    for _ in range(250):
        steps.zero_grad()
        loss = (target @ matrix).trace() - sym(matrix).logdet()
        (loss - sum((x.T @ A @ x).trace() for x in frames)).backward()
        steps.step()
    for x in frames:
        close(projector(x), projector(eigenspace(A, 2)), 1e-2)
    close(matrix, function_of(target, torch.reciprocal), 1e-2)
