import geoopt
import numpy as np
import pytest
import torch

import torchrdf as rdf
from tests.helpers import GRASSMANN, STIEFEL, close, frame, spd
from torchrdf.manifolds._adapter import space_at
from torchrdf.manifolds._charts import chart_of

SPHERE, SPD, Power = geoopt.Sphere(), rdf.manifolds.SPD(), rdf.manifolds.Power
POINTS = {
    "flat": lambda: (geoopt.Euclidean(), torch.randn(3, 2)),
    "number": lambda: (geoopt.Euclidean(), torch.randn(())),
    "sphere": lambda: (SPHERE, SPHERE.projx(torch.randn(5))),
    "spheres": lambda: (Power(SPHERE, 2), SPHERE.projx(torch.randn(2, 3, 4))),
    "Stiefel": lambda: (STIEFEL, frame(6, 3)),
    "batch of one": lambda: (STIEFEL, frame(6, 3)[None]),
    "Grassmann": lambda: (GRASSMANN, frame(6, 2)),
    "rotations": lambda: (Power(STIEFEL), torch.stack([frame(3, 3), frame(3, 3)])),
    "SPD": lambda: (SPD, spd(4)),
    "SPDs": lambda: (Power(SPD), torch.stack([spd(3), spd(3)])),
    "product": lambda: (
        geoopt.ProductManifold((SPD, (2, 2)), (geoopt.Euclidean(), ()), (STIEFEL, (3, 2))),
        torch.cat([spd(2).flatten(), torch.randn(1), frame(3, 2).flatten()]),
    ),
}


@pytest.mark.parametrize("name", POINTS)
def test_a_chart_has_the_geometry_of_its_space(name, dtype):
    manifold, x = POINTS[name]()
    space, u = space_at(manifold, x.to(dtype)), 0.2 * torch.randn(x.shape).to(dtype)
    chart, tangent = chart_of(space), space.project(u)
    white = space.whiten(tangent)
    pairs = [
        (chart.sharp(u.numpy()), space.dual(space.sharp(u))),
        (chart.project(u.numpy()), space.whiten(space.project(space.color(u)))),
        (chart.after(white.numpy()).x, space.retract(space.bent(tangent))[0].x),
        (chart.beside(white.numpy()).x, space.x + tangent),
    ]
    for found, truth in pairs:
        assert found.dtype == truth.numpy().dtype
        close(torch.tensor(found).view_as(truth), truth, 100 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("name", POINTS)
def test_a_minimum_in_numpy_is_the_one_in_torch(name, monkeypatch):
    manifold, x = POINTS[name]()
    weights, points = 1 + torch.rand(x.shape), []

    def cost(y):
        return (weights * (y - 1.1 * x.roll(1)).square()).sum()

    if name == "Grassmann":
        A = spd(6)
        cost = lambda y: (y * (A @ y)).sum()  # noqa: E731
    elif "SPD" in name or name == "product":
        cost = lambda y: (weights * (y - 1.1 * x).square()).sum()  # noqa: E731
    for most in (4096, 0):
        monkeypatch.setattr("torchrdf._evaluation.iterate._MOST_ENTRIES", most)
        points.append(rdf.minimize(cost, x, manifold))
    close(points[0].x, points[1].x, 1e-7)
    close(points[0].history.residual[:3], points[1].history.residual[:3], 1e-9)


def test_other_metrics_have_no_chart():
    within = geoopt.Sphere(intersection=torch.eye(3)[:, :2])
    mixed = geoopt.ProductManifold((geoopt.PoincareBall(), 2), (geoopt.Euclidean(), 1))
    for manifold, x in [(geoopt.Stiefel(), frame(3, 2)), (within, torch.eye(3)[0])]:
        assert chart_of(space_at(manifold, x)) is None
    assert chart_of(space_at(mixed, torch.zeros(3))) is None


def test_a_field_and_a_callback_keep_the_users_numpy_errors():
    seen, A = set(), spd(5)

    def note(*_):
        seen.add(np.geterr()["over"])

    with np.errstate(all="raise"):
        start = SPHERE.projx(torch.randn(5))
        rdf.solve(lambda x: note() or SPHERE.proju(x, A @ x), start, SPHERE)
        rdf.minimize(lambda x: note() or x @ A @ x, start, SPHERE, callback=note)
        steep = rdf.minimize(
            lambda x: -x.exp().sum(), start, geoopt.Euclidean(), on_failure="ignore"
        )
    assert seen == {"raise"} and steep.status == rdf.Status.UNBOUNDED


def test_a_stack_of_products_is_minimised():
    pair = geoopt.ProductManifold((SPHERE, 3), (geoopt.Euclidean(), 2))
    found = rdf.minimize(lambda x: (x - 1).square().sum(), torch.eye(5)[:2], Power(pair))
    close(found.x, torch.tensor([3**-0.5] * 3 + [1, 1]).expand(2, 5))


def test_numpy_leaves_no_mark_on_the_result_or_the_progress():
    start, seen = torch.zeros(3), []
    with torch.device("meta"):
        found = rdf.minimize(
            lambda x: (x - 1).cosh().sum(), start, geoopt.Euclidean(), callback=seen.append
        )
    assert seen and all(progress.residual.is_cpu for progress in seen)
    assert found.x.resize_(9).shape == (9,)


def test_a_gradient_that_overflows_only_in_torch_is_no_zero():
    for _ in range(4):
        found = rdf.minimize(lambda x: -1e30 * x.trace(), spd(4).float(), SPD, on_failure="ignore")
        assert found.status == rdf.Status.UNBOUNDED
