"""`minimize`: what it finds, and what it says where there is no minimum."""

import geoopt
import pytest
import scipy.optimize
import torch

import torchrdf as rdf
from tests.cases.costs import GALLERY
from tests.helpers import (
    GRASSMANN,
    SPD,
    STIEFEL,
    VECTORS,
    close,
    eigenspace,
    frame,
    projector,
    spd,
    with_spectrum,
)

FLAT, SPHERE, Status = geoopt.Euclidean(), geoopt.Sphere(), rdf.Status


def rosenbrock(x):
    return (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(-1)


def rayleigh(x, A):
    return (x * (A @ x[..., None])[..., 0]).sum(-1)


def nearby(manifold, x):
    if isinstance(x, tuple):
        return tuple(map(nearby, manifold, x))
    return manifold.retr(x, 1e-3 * manifold.proju(x, torch.randn_like(x)))


@pytest.mark.parametrize("name", GALLERY)
def test_the_gallery_ends_at_minima_and_the_cost_only_falls(name):
    (cost, start, manifold), seen = GALLERY[name](), []
    found = rdf.minimize(
        cost, start, manifold, rtol=1e-7, callback=lambda at: seen.append(cost(at.x))
    )
    seen = torch.stack([cost(start), *seen])
    assert seen.diff().max() <= 1e-13 * seen.abs().max()
    close(found.cost, cost(found.x), 1e-12)
    assert all(cost(nearby(manifold, found.x)) > found.cost for _ in range(10))


def test_closed_forms(dtype, device):
    tolerance = 300 * torch.finfo(dtype).eps ** 0.9
    A = with_spectrum(torch.arange(1.0, 13)).to(device, dtype)
    start = frame(12, 3).to(A)
    found = rdf.minimize(lambda x: (x * (A @ x)).sum(), start, GRASSMANN)
    close(projector(found.x), projector(eigenspace(A, 3, largest=False)), tolerance)
    close(found.cost, 6.0, tolerance)
    assert found.x.dtype == found.cost.dtype == dtype and found.cost.device.type == device.type
    found = rdf.minimize(lambda x: (A @ x).trace() - x.logdet(), torch.eye(12).to(A), SPD)
    close(found.x, A.inverse(), tolerance)
    square, (left, _, right) = frame(4, 4).to(A), torch.linalg.svd(A[:4, :4])
    square[:, 0] *= square.det()
    close(
        rdf.minimize(lambda x: -(x * A[:4, :4]).sum(), square, STIEFEL).x, left @ right, tolerance
    )


class Weighted(geoopt.Euclidean):
    """A manifold that the library does not know, with a metric of its own."""

    def inner(self, x, u, v=None, *, keepdim=False):
        return ((1 + x**2) * u * (u if v is None else v)).sum(-1, keepdim=keepdim)

    def egrad2rgrad(self, x, u):
        return u / (1 + x**2)


@pytest.mark.parametrize(
    "manifold",
    [SPHERE, geoopt.PoincareBall(), geoopt.Lorentz(), geoopt.Scaled(SPHERE, 2), Weighted(1)],
    ids=lambda manifold: type(manifold).__name__,
)
def test_a_batch_on_geoopts_manifolds(manifold):
    start, target = manifold.projx(0.3 * torch.randn(2, 5, 3, 4)).detach()
    found = rdf.minimize(lambda x: (x - target).square().sum(-1), start, manifold)
    close(found.x, target)
    assert found.cost.shape == (5, 3)


def test_a_start_that_carries_its_manifold_or_is_a_solution():
    A, parts = spd(5), (SPHERE.random(5), geoopt.ManifoldTensor(torch.ones(2), manifold=FLAT))
    found = rdf.minimize(lambda x: rayleigh(x[0], A) + (x[1] - 3).square().sum(), parts)
    close(found.cost, torch.linalg.eigvalsh(A)[0])
    found = rdf.minimize(rayleigh, parts[0], args=(A,))
    again = rdf.minimize(rayleigh, found, SPHERE, args=(A,), atol=1e-9)
    assert again.steps == 0 and again.x.equal(found.x) and found.method == "l-bfgs"


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-5}, {"atol": 1e-3}])
def test_it_leaves_saddles_and_maxima(options, dtype):
    A = torch.diag(torch.arange(1.0, 31)).to(dtype)
    starts = torch.eye(30, dtype=dtype)[[0, 1, 15, 29]]
    confined = SPHERE.projx(torch.arange(30).to(dtype))
    found = rdf.minimize(
        rayleigh, torch.cat([starts, confined[None]]), SPHERE, args=(A,), **options
    )
    close(found.cost, torch.ones(5), 1e-4)
    assert found.steps[0] == 0 and "escape" in found.method


def test_a_saddle_is_no_success_when_no_step_is_left():
    A, start = torch.diag(torch.arange(3.0)), torch.eye(3)[1]
    found = rdf.minimize(rayleigh, start, SPHERE, args=(A,), max_steps=0, on_failure="ignore")
    assert found.status == Status.MAX_STEPS and found.x.equal(start)


def test_it_leaves_a_saddle_with_no_curvature():
    target = torch.einsum("i,j,k->ijk", *torch.randn(3, 4))
    cost = lambda x: (torch.einsum("i,j,k->ijk", *x) - target).square().sum()  # noqa: E731
    assert rdf.minimize(cost, torch.zeros(3, 4), FLAT).cost < 1e-20


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_it_leaves_a_saddle_in_an_unknown_of_another_unit(unit):
    cost = lambda x: (x[0] - 1) ** 2 + ((x[1] / unit) ** 2 - 1) ** 2  # noqa: E731
    close(rdf.minimize(cost, torch.zeros(2), FLAT).x[1].abs(), unit)


def test_float32_resolves_a_weak_direction_of_a_factorisation():
    exact = frame(12, 3) * torch.tensor([400, 5, 0.1]).sqrt()
    matrix = (exact @ exact.T).float()
    for start in 0.1 * torch.randn(3, 12, 3).float():
        assert rdf.minimize(lambda x: (x @ x.T - matrix).square().sum(), start, FLAT).cost < 1e-6


def test_float32_fits_features_that_are_not_centred():
    X = torch.cat([torch.randn(200, 6) + 2000, torch.ones(200, 1)], 1).float()
    y = ((X[:, :6] - 2000) @ torch.randn(6).float() + 0.1 * torch.randn(200)).float()
    found = rdf.minimize(lambda w: (X @ w - y).square().mean(), torch.zeros(7).float(), FLAT)
    close(found.x, torch.linalg.lstsq(X.double(), y.double(), driver="gelsd").solution, 1e-3)


def test_it_does_not_leap_to_a_plateau():
    X, truth = 3 * torch.randn(80, 4), torch.randn(4)
    y = X @ truth + 0.1 * torch.randn(80)

    def biweight(w):
        return (1 - (1 - ((w @ X.T - y) / 2).clamp(-1, 1) ** 2) ** 3).sum(-1)

    starts = truth + 0.2 * torch.randn(8, 4)
    for cost in (biweight, lambda w: biweight(w).sum()):
        found = rdf.solve(rdf.fields.Gradient(cost, VECTORS), starts, VECTORS)
        assert (found.x - truth).abs().max() < 0.02 and found.cost is None


def test_a_sharp_minimax_agrees_with_a_linear_program():
    A, b = torch.randn(60, 10), torch.randn(60)
    A, b = torch.cat([A, -A]), torch.cat([b, -b])
    found = rdf.minimize(lambda x: 1e-3 * ((A @ x - b) / 1e-3).logsumexp(0), torch.zeros(10), FLAT)
    program = torch.eye(11)[-1], torch.cat([A, -torch.ones(120, 1)], 1), b
    best = scipy.optimize.linprog(*(t.numpy() for t in program), bounds=(None, None)).fun
    assert best <= found.cost <= best + 1e-3 * torch.tensor(120.0).log()


def test_a_barrier_keeps_it_in_the_domain():
    def cost(x):
        return (50 * x - x.log()).sum() if (x > 0).all() else torch.tensor(torch.inf)

    close(rdf.minimize(cost, torch.tensor([1.0, 30.0]), FLAT).x, [0.02, 0.02])


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-5}])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: x.sum(),
        lambda x: -x.square().sum(),
        lambda x: x[0] ** 2 - x[1],
        lambda x: (x[0] - x[1]) ** 2 + x.sum(),
        lambda x: -x.log().sum(),
        lambda x: x.square().sum().log(),
        lambda x: -x.exp().sum(),
    ],
)
def test_a_cost_that_is_unbounded_below_says_so(cost, options, dtype):
    with pytest.raises(rdf.ConvergenceError, match="unbounded below") as failure:
        rdf.minimize(cost, torch.tensor([1.0, 2.0], dtype=dtype), FLAT, **options)
    assert failure.value.solution.status == Status.UNBOUNDED


def test_a_sloping_valley_is_unbounded_from_any_start(dtype):
    def cost(x):
        return (x[0] - x[1]) ** 2 + x.sum()

    for start in torch.randn(12, 2, dtype=dtype):
        assert rdf.minimize(cost, start, FLAT, on_failure="ignore").status == Status.UNBOUNDED


def test_each_item_has_its_own_status(dtype):
    signs = torch.tensor([1, -1, 1, 1], dtype=dtype)
    start = torch.tensor([[3.0], [3], [-1], [0.2]], dtype=dtype)
    found = rdf.minimize(
        lambda x: signs * (x - x.log()).sum(-1), start, VECTORS, on_failure="ignore"
    )
    assert found.status.tolist() == [0, Status.UNBOUNDED, Status.NON_FINITE, 0]
    close(found.x[[0, 3]], torch.ones(2, 1), 1e-4)


@pytest.mark.parametrize(
    ("cost", "error", "words"),
    [
        (lambda x: x.square(), ValueError, r"shape \(3, 2\).*one value for each problem"),
        (lambda x: x.square().sum(), ValueError, r"batch of shape \(3,\)"),
        (lambda x: 1.0, TypeError, "must return a tensor"),
        (lambda x: x.sum(1).long(), TypeError, "real numbers"),
        (lambda x: x.detach().sum(1), ValueError, "does not depend on x"),
        (lambda x: (x - x.mean(0) - 1).square().sum(1), ValueError, "other items"),
        (None, TypeError, "cost must be callable"),
    ],
)
def test_bad_costs(cost, error, words):
    with pytest.raises(error, match=words):
        rdf.minimize(cost, torch.randn(3, 2), VECTORS)


def test_an_empty_batch():
    assert rdf.minimize(rosenbrock, torch.zeros(0, 4), VECTORS).cost.shape == (0,)


@pytest.mark.parametrize("stop", ["max_steps", "callback"])
def test_it_ends_when_it_is_told_to(stop):
    start = torch.randn(3, 6)
    options = {"max_steps": 5} if stop == "max_steps" else {"callback": lambda at: at.step == 5}
    found = rdf.minimize(rosenbrock, start, VECTORS, on_failure="ignore", **options)
    assert (found.status == (Status.MAX_STEPS if stop == "max_steps" else Status.STOPPED)).all()
    assert (found.steps == 5).all() and (found.cost < rosenbrock(start)).all()


def test_a_chosen_solver_goes_first_and_its_saddle_does_not_stand():
    A = torch.diag(torch.arange(1.0, 7))
    start = SPHERE.projx(torch.eye(6)[3] + 0.02)
    found = rdf.minimize(rayleigh, start, SPHERE, args=(A,), solver=rdf.Newton())
    assert found.method.startswith("newton")
    close(found.cost, 1.0)


def test_a_gradient_field_takes_the_same_way_in_solve_and_in_a_layer():
    start, field = torch.randn(2, 20), rdf.fields.Gradient(rosenbrock, VECTORS)
    found = rdf.minimize(rosenbrock, start, VECTORS)
    assert rdf.solve(field, start, geoopt.Euclidean(1)).x.equal(found.x)
    assert rdf.nn.ImplicitLayer(field, VECTORS)(start).equal(found.x)
    hessians = torch.func.vmap(torch.func.hessian(rosenbrock))(found.x)
    assert torch.linalg.eigvalsh(hessians).min() > 0.1


@pytest.mark.parametrize("options", [{}, {"atol": 1e-6}])
def test_it_passes_a_point_of_inflection(options, dtype):
    start = torch.tensor([1.0, 0.0], dtype=dtype)
    found = rdf.minimize(lambda x: x[0] ** 2 + x[1] ** 3 + x[1] ** 4, start, FLAT, **options)
    close(found.x, [0, -0.75], 1e-4)
    summed = rdf.fields.Gradient(lambda x: (x**3 + x**4).sum(), VECTORS)
    x = rdf.solve(summed, torch.tensor([[0.0], [0], [-2]], dtype=dtype), VECTORS, **options).x
    close(x, torch.full((3, 1), -0.75), 1e-4)


def test_a_far_minimum_is_not_taken_for_none():
    assert rdf.minimize(lambda x: 1e-6 * x - x.log(), torch.ones(()), FLAT, atol=1e-3).converged


def test_a_long_valley_is_followed_to_its_end():
    close(rdf.minimize(rosenbrock, -torch.ones(80), FLAT, atol=1e-7).x, torch.ones(80), 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_float32_classifies_by_features_that_are_not_centred(seed):
    torch.manual_seed(seed)
    spread, ones = torch.randn(400, 3, dtype=torch.float32), torch.ones(400, 1).float()
    labels = torch.bernoulli((spread @ torch.randn(3, dtype=torch.float32)).sigmoid())

    def least(X):
        loss = torch.nn.functional.binary_cross_entropy_with_logits
        start = torch.zeros(4).float()
        return rdf.minimize(lambda w, X, y: loss(X @ w, y), start, FLAT, args=(X, labels)).cost

    close(*(least(torch.cat([spread + mean, ones], 1)) for mean in (2000, 0)), 1e-3)


AT_THE_EDGE = {
    "covariance": lambda x, X: (X.T * torch.linalg.solve_ex(x, X.T)[0]).sum() + x.logdet(),
    "precision": lambda x, X: (X @ x * X).sum() - x.logdet(),
    "volume": lambda x, X: -x.logdet(),
}


@pytest.mark.parametrize("name", AT_THE_EDGE)
def test_rounding_at_the_edge_of_the_cone_is_no_minimum(name, dtype):
    start, options = spd(4).to(dtype), {"on_failure": "ignore", "max_steps": 3000}
    found = rdf.minimize(
        AT_THE_EDGE[name], start, SPD, args=(torch.randn(2, 4).to(dtype),), **options
    )
    assert found.status == Status.UNBOUNDED


@pytest.mark.parametrize("decades", [6, 10, 13])
def test_an_ill_conditioned_minimum_is_right_or_flagged(decades):
    B = with_spectrum(torch.logspace(0, decades, 4))
    found = rdf.minimize(
        lambda x: (B * x).sum() - x.logdet(), torch.eye(4), SPD, on_failure="ignore"
    )
    assert found.converged == (decades < 13)
    assert decades == 13 or (torch.linalg.eigvals(found.x @ B) - 1).abs().max() < 3e-3
