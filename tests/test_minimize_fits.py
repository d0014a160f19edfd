"""`minimize` on likelihoods, curve fits, stiff energies and a user's own manifold."""

import geoopt
import pytest
import scipy.linalg
import scipy.optimize
import torch

import torchrdf as rdf
from tests.helpers import GRASSMANN, SPD, VECTORS, check_slope, close, laplacian, spd, sym

Status = rdf.Status
HEAT, START = torch.linspace(40, 130, 16, dtype=torch.float64), [0.02, 4000.0, 250.0]


def misfit(b, heat, ohms):
    return b[0] * (b[1] / (heat + b[2])).exp() - ohms


@pytest.mark.parametrize("steps", [60, 10_000])
def test_a_curved_valley_is_followed_to_its_end_or_reported(steps, dtype):
    data = HEAT.to(dtype), (0.004 * (6400 / (HEAT + 350)).exp() + 2 * torch.randn(16)).to(dtype)
    wide, costs = [part.double() for part in data], []

    def cost(b, *data):
        return misfit(b, *data).square().sum()

    options = {
        "max_steps": steps,
        "on_failure": "ignore",
        "callback": lambda at: costs.append(cost(at.x, *data)),
    }
    found = rdf.minimize(cost, torch.tensor(START, dtype=dtype), VECTORS, args=data, **options)
    least = (
        2
        * scipy.optimize.least_squares(
            lambda b: misfit(torch.tensor(b), *wide), START, method="lm"
        ).cost
    )
    assert found.status == (Status.MAX_STEPS if steps == 60 else Status.CONVERGED)
    assert found.cost <= 1.05 * min(costs) and (steps == 60 or found.cost < 1.05 * least)


def test_the_units_of_the_unknowns_do_not_matter():
    times, truth, steps = torch.linspace(0, 1, 30), torch.tensor([2.0, 4, 0.5]), []
    data = truth[0] * (-truth[1] * times).exp() + truth[2]
    for units in torch.tensor([[1, 1, 1], [1e6, 1e-6, 1], [1e-9, 1, 1e9]]):

        def cost(x, units=units):
            b = x / units
            return (b[0] * (-b[1] * times).exp() + b[2] - data).square().sum()

        found = rdf.minimize(cost, units.clone(), VECTORS)
        close(found.x / units, truth)
        steps.append(int(found.steps))
    assert max(steps) <= 2 * min(steps)


def test_no_trial_is_far_longer_than_the_steps_before_it():
    seen = []
    rdf.minimize(
        lambda x: seen.append(x.item()) or (1 + (x - 500).square()).sqrt().sum(), [0.0], VECTORS
    )
    reach = torch.tensor(seen).abs().cummax(0).values.clamp(min=1)
    assert (reach[1:] <= 4 * reach[:-1]).all() and reach[-1] >= 500


@pytest.mark.parametrize("error", [ValueError, torch.linalg.LinAlgError])
@pytest.mark.parametrize("shape", [(2,), (3, 2)])
@pytest.mark.parametrize("find", [rdf.solve, rdf.minimize])
def test_an_error_at_a_trial_point_is_the_edge_of_the_domain(find, shape, error):
    def function(x, rate):
        if (x <= 0).any():
            raise error("x is out of range")
        return rate - 1 / x if find is rdf.solve else (rate * x - x.log()).sum(-1)

    close(find(function, torch.ones(shape), VECTORS, args=(50.0,)).x, torch.full(shape, 0.02))
    with pytest.raises(error, match="out of range"):
        find(function, -torch.ones(shape), VECTORS, args=(50.0,))


@pytest.mark.parametrize("find", [rdf.solve, rdf.minimize])
def test_a_failure_names_the_error_that_was_passed_over(find):
    def function(x):
        if (x > 2).any():
            raise ValueError("a bug of the user's")
        return x - 3 if find is rdf.solve else (x - 3).square().sum()

    with pytest.raises(rdf.ConvergenceError, match="raised ValueError: a bug of the user's"):
        find(function, torch.zeros(2), VECTORS)


def test_least_squares_on_spd_from_the_identity(dtype):
    for scale in (1e-2, 1, 300):
        C = scale * spd(4) * torch.logspace(0, -1, 4).outer(torch.logspace(0, -1, 4))
        found = rdf.minimize(
            lambda S, C: (S - C).square().sum(), torch.eye(4, dtype=dtype), SPD, args=(C.to(dtype),)
        )
        close(found.x, C, 1e-4)
        assert found.steps < 1000


@pytest.mark.parametrize("steps", [150, 10_000])
def test_a_stiff_saddle_is_left_or_reported(steps):
    L = torch.from_numpy(laplacian(400).toarray()) * 401**2
    values, vectors = torch.linalg.eigh(L)
    options = {"max_steps": steps, "on_failure": "ignore"}
    found = rdf.minimize(lambda x: (x * (L @ x)).sum(), vectors[:, 1:2], GRASSMANN, **options)
    assert found.status == (Status.MAX_STEPS if steps == 150 else Status.CONVERGED)
    assert steps == 150 or abs(found.cost / values[0] - 1) < 1e-9


@pytest.mark.parametrize("loudness", [1, 20])
def test_a_float32_gradient_on_spd_is_right_in_the_entries(loudness):
    signals = (torch.randn(12, 12) @ torch.randn(20, 12, 100)).float()
    signals[:3, :3] *= loudness
    weights, wide = torch.randn(12, 12), signals.requires_grad_().double()
    (truth,) = torch.autograd.grad(rdf.karcher_mean(wide @ wide.mT).x, signals, weights)
    C = signals @ signals.mT
    x = rdf.minimize(lambda x, C: SPD.dist2(x, C).sum(), C.detach().mean(0), SPD, args=(C,)).x
    close(torch.autograd.grad(x, signals, weights.float())[0], truth, 5e-3)


def test_noisy_differences_do_not_overrule_autograd():
    """The Bures barycentre of commuting matrices is the square of the mean of their roots."""
    axes, weights = torch.linalg.qr(torch.randn(5, 5)).Q, torch.randn(5, 5)
    values = (torch.logspace(0, 3, 5) * (0.5 + torch.rand(6, 5))).float().requires_grad_()

    def cost(S, C):
        root = rdf.matrix_function(S, torch.sqrt)
        return S.trace() - 2 * rdf.matrix_function(sym(root @ C @ root), torch.sqrt).mean(0).trace()

    C = sym(axes.float() * values[:, None] @ axes.float().T)
    x = rdf.minimize(cost, C.detach().mean(0), SPD, args=(C,)).x
    truth = axes * values.double().sqrt().mean(0).square() @ axes.T
    close(*(torch.autograd.grad((y * weights).sum(), values)[0] for y in (x, truth)), 5e-3)


class Frames(geoopt.Manifold):
    """`XᵀBX = I`, with the metric of B, which it holds as a plain attribute."""

    name, ndim, reversible = "Frames", 2, False

    def __init__(self, B):
        super().__init__()
        self.B = B

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u * (self.B @ (u if v is None else v))).sum((-2, -1), keepdim=keepdim)

    def proju(self, x, u):
        return u - x @ sym(x.mT @ self.B @ u)

    def egrad2rgrad(self, x, u):
        return self.proju(x, torch.linalg.solve(self.B, u))

    def projx(self, x):
        return x @ torch.linalg.cholesky(x.mT @ self.B @ x).mT.inverse()

    def retr(self, x, u):
        return self.projx(x + u)

    expmap = retr

    def _check_point_on_manifold(self, x, *, atol=1e-5, rtol=1e-5):
        return torch.allclose(x, self.projx(x), atol=atol, rtol=rtol), None

    def _check_vector_on_tangent(self, x, u, *, atol=1e-5, rtol=1e-5):
        return torch.allclose(u, self.proju(x, u), atol=atol, rtol=rtol), None


def on_frames(A, B, start, **options):
    space = Frames(B)
    return rdf.minimize(
        lambda x: (x * (A @ x)).sum((-2, -1)), space.projx(start).detach(), space, **options
    )


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_users_metric_guides_the_search_as_well_as_ours(batch):
    A, root = sym(torch.randn(20, 20)), torch.linalg.cholesky(spd(20)) * torch.logspace(0, 2, 20)
    white, start = A, torch.linalg.qr(torch.randn(*batch, 20, 2)).Q
    stock = rdf.minimize(
        lambda x: (x * (white @ x)).sum((-2, -1)), start, rdf.manifolds.Stiefel(), rtol=1e-8
    )
    own = on_frames(root @ A @ root.T, root @ root.T, root.T.inverse() @ start, rtol=1e-8)
    close(own.cost, stock.cost)
    assert own.evaluations <= 1.5 * stock.evaluations


def test_a_users_manifold_leaves_a_saddle_in_either_dtype(dtype):
    A, B = sym(torch.randn(8, 8)), spd(8)
    values, vectors = map(torch.from_numpy, scipy.linalg.eigh(A, B))
    leaf = B.to(dtype).requires_grad_()
    found = on_frames(A.to(dtype), leaf, vectors[:, [0, 2]].to(dtype))
    close(found.cost, values[:2].sum(), 1e-5)
    (slope,) = torch.autograd.grad(found.cost, leaf)
    close(sym(slope), -vectors[:, :2] * values[:2] @ vectors[:, :2].T, 1e-3)


def test_the_gradient_passes_through_a_computed_constraint():
    start, weights = torch.randn(6, 2), torch.randn(6, 6)

    def loss(A, B):
        found = on_frames(sym(A), sym(B), start)
        return (found.x @ found.x.T * weights).sum() + found.cost

    check_slope(loss, sym(torch.randn(6, 6)), spd(6))


@pytest.mark.parametrize("size", [1e-14, 1e-20, 1e-30])
def test_a_descent_that_stalls_beside_a_saddle_leaves_it(size):
    axes = torch.linalg.qr(torch.randn(60, 60)).Q
    A = axes * 10 * 0.1 ** torch.arange(60.0) @ axes.T
    for start in (torch.randn(60, 2), axes[:, 30:32]):
        found = rdf.minimize(
            lambda x: (x @ x.T - A).square().sum(), size * start, geoopt.Euclidean()
        )
        assert abs(found.cost - 0.01 / 0.99) < 1e-9


def test_a_narrow_valley_that_still_slopes_is_followed():
    """Two decays that nearly cancel can imitate one that is multiplied by t."""
    t = torch.arange(0.0, 330, 10)

    def curve(b):
        return b[0] + b[1] * (-t * b[3]).exp() + b[2] * (-t * b[4]).exp()

    truth = torch.tensor([0.4, 2.0, -1.5, 0.013, 0.022])
    start = torch.tensor([0.4, 130.0, -129.5, 0.0166, 0.0167])
    found = rdf.minimize(
        lambda b: (curve(b) - curve(truth)).square().sum(),
        start,
        geoopt.Euclidean(),
        on_failure="ignore",
        max_steps=150,
    )
    assert found.cost < 1e-12 or found.status == rdf.Status.MAX_STEPS
