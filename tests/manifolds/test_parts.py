"""Unknowns of several parts, and manifolds with a parameter for each problem."""

import geoopt
import pytest
import torch

import torchrdf as rdf
from tests.helpers import SPD, STIEFEL, VECTORS, check_slope, close, frame, spd, sym

SPHERE, Power = geoopt.Sphere(), rdf.manifolds.Power


def test_a_batch_of_spin_chains(device):
    spins = Power(SPHERE)

    def ground_state(fields):
        def energy(x):
            return -(x[:, 1:] * x[:, :-1]).sum() - (x * fields).sum()

        start = spins.projx(fields.detach())
        return rdf.solve(rdf.fields.Gradient(energy, spins), start, spins).x

    fields = (1 + 0.5 * torch.randn(2, 30, 3)).to(device)
    check_slope(lambda fields: ground_state(fields)[:, 7].sum(), fields)


def test_rotations_that_are_known_only_relative_to_each_other():
    rotations, twists = Power(STIEFEL), torch.randn(40, 3, 3)
    truth, start = torch.matrix_exp(0.2 * (twists - twists.mT)), torch.eye(3).expand(40, 3, 3)

    def averaged(measured):
        def cost(x):
            return (x.mT @ x.roll(1, 0) - measured).square().sum()

        x = rdf.solve(rdf.fields.Gradient(cost, rotations), start, rotations).x
        return x[0].mT @ x

    exact = truth.mT @ truth.roll(1, 0)
    close(averaged(exact), truth[0].mT @ truth, 1e-8)
    check_slope(
        lambda m: (averaged(m) * twists).sum(), exact + 0.02 * torch.randn(40, 3, 3), tolerance=1e-5
    )


@pytest.mark.parametrize("base", [SPD, geoopt.PoincareBall(), geoopt.Euclidean(), Power(SPHERE)])
def test_a_mean_on_a_power_is_that_of_each_factor(base):
    points = spd(5, 4, 3) if base is SPD else base.projx(0.1 + 0.05 * torch.randn(5, 4, 2, 3))
    power = Power(base, points.ndim - 1 - base.ndim)
    mean = rdf.karcher_mean(points, power).x
    assert power.logmap(mean, points).mean(0).abs().max() < 1e-6
    assert power.dist2(mean, points).shape == (5,)


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_tuple_of_starts(batch):
    manifolds, seen = (SPHERE, geoopt.Euclidean()), []

    def pair(A, **options):
        def field(parts):
            x, value = parts
            image = (A @ x[..., None])[..., 0]
            return SPHERE.proju(x, -image), value - (x * image).sum(-1)

        start = SPHERE.projx(torch.ones(*batch, 4)), torch.zeros(batch)
        return rdf.solve(field, start, manifolds, **options)

    A = spd(*batch, 4)
    x, value = pair(A, callback=seen.append).detach().x
    close(value, torch.linalg.eigvalsh(A)[..., -1])
    assert x.shape == seen[0].x[0].shape == (*batch, 4)
    check_slope(lambda A: pair(sym(A)).x[1].sum() + pair(sym(A)).x[0].sum(), A)
    with pytest.raises(rdf.ConvergenceError) as caught:
        pair(A, max_steps=1)
    assert isinstance(caught.value.solution.x, tuple)


def test_tuples_in_a_layer_a_gradient_and_a_check():
    manifolds, target = (STIEFEL, VECTORS), torch.randn(5, 2)

    def cost(parts):
        return (parts[0] * parts[1] - target).square().sum()

    field, start = rdf.fields.Gradient(cost, manifolds), (STIEFEL.projx(target), torch.ones(2))
    assert rdf.check_field(field, start, manifolds).tangent
    x, sizes = rdf.nn.ImplicitLayer(field, manifolds)(start)
    close(sizes, (x * target).sum(0))
    with pytest.raises(ValueError, match="Power"):
        rdf.solve(field, (frame(3, 5, 2), torch.ones(2)), manifolds)
    with pytest.raises(ValueError, match="tuple of 2"):
        rdf.solve(lambda parts: parts[0], start, manifolds)


@pytest.mark.parametrize("shape", [(4, 1), (4, 1, 1)])
def test_a_curvature_for_each_mean(shape):
    curvatures, points = torch.linspace(0.5, 2, 4), 0.1 * torch.randn(4, 4, 3)
    ball = geoopt.PoincareBall(curvatures.reshape(shape).clone(), learnable=True)
    means = rdf.karcher_mean(points, ball).x
    means.sum().backward()
    for index, c in enumerate(curvatures):
        one = geoopt.PoincareBall(c.clone(), learnable=True)
        mean = rdf.karcher_mean(points[index], one).x
        mean.sum().backward()
        close(means[index], mean)
        close(ball.isp_c.grad.flatten()[index], one.isp_c.grad, 1e-7)


def test_a_projector_for_each_problem():
    sphere = geoopt.Sphere(intersection=torch.randn(3, 5, 3))
    start, target = sphere.projx(torch.randn(3, 3, 5)), torch.randn(3, 3, 5)
    close(rdf.solve(lambda x: sphere.proju(x, -target), start, sphere).x, sphere.projx(target))
    points = sphere.projx(target[:, :1] + 0.1 * torch.randn(3, 6, 5))
    close(rdf.karcher_mean(points, sphere).x, rdf.karcher_mean(points, SPHERE).x)


@pytest.mark.parametrize("start", [None, [0.0, 0.0]])
@pytest.mark.parametrize(("batch", "shape"), [((1,), (3, 1)), ((1,), (3, 1, 1)), ((), (3, 1, 1))])
def test_points_are_shared_among_curvatures(batch, shape, start):
    curvatures, points = torch.tensor([0.3, 1, 2]), 0.1 * torch.randn(5, 2)
    ball = geoopt.PoincareBall(curvatures.reshape(shape).clone())

    def shared(points):
        return rdf.karcher_mean(points.expand(*batch, 5, 2), ball, x0=start).x

    each = [rdf.karcher_mean(points, geoopt.PoincareBall(c.clone())).x for c in curvatures]
    close(shared(points), torch.stack(each))
    check_slope(lambda points: shared(points).square().sum(), points)


def test_curvatures_that_do_not_fit_are_named():
    ball, points = geoopt.PoincareBall(torch.ones(3, 1)), 0.1 * torch.randn(2, 5, 2)
    for call, cause in [
        (lambda: rdf.karcher_mean(points[0], ball), r"each point.*points\[None\]"),
        (lambda: rdf.karcher_mean(points, ball), r"points has \(2,\), curvature has \(3,\)"),
        (lambda: rdf.solve(lambda x: x, points[0, :1], ball), r"x0.expand\(3, 2\)"),
        (lambda: rdf.solve(lambda x: x, points[0], ball), r"curvature.*to \(5, 1\)"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_subclass_that_changes_the_field_does_not_inherit_its_jvp():
    class Plain:
        def __call__(self, x, level):
            return (x[0].detach() - level,)

        def jvp(self, x, v, level):
            return v

    class Steeper(Plain):
        def __call__(self, x, level):
            return (4 * x[0].detach() - level,)

    level = torch.ones(2, requires_grad=True)
    (x,) = rdf.solve(Steeper(), (torch.ones(2),), (geoopt.Euclidean(1),), args=(level,)).x
    x.sum().backward()
    close(level.grad, [0.25, 0.25], 1e-6)
