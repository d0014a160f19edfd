"""Every geoopt manifold, forward and backward."""

import geoopt
import pytest
import torch

import torchrdf as rdf
from tests.helpers import GRASSMANN, SPD, STIEFEL, check_slope, close, frame, spd, sym
from torchrdf.manifolds._adapter import space_at


class Positive(geoopt.Manifold):
    """The positive orthant with the metric u v / x²."""

    name, ndim, reversible = "Positive", 1, False

    def inner(self, x, u, v=None, *, keepdim=False):
        return (u * (u if v is None else v) / x**2).sum(-1, keepdim=keepdim)

    def retr(self, x, u):
        return x + u

    def expmap(self, x, u):
        return x * (u / x).exp()

    def logmap(self, x, y):
        return x * (y / x).log()

    def proju(self, x, u):
        return u

    def egrad2rgrad(self, x, u):
        return u * x**2

    def projx(self, x):
        return x.abs()

    def _check_point_on_manifold(self, x, *, atol=1e-5, rtol=1e-5):
        return bool((x > 0).all()), "not positive"

    def _check_vector_on_tangent(self, x, u, *, atol=1e-5, rtol=1e-5):
        return True, None


def near_origin(manifold, size=4):
    return lambda: manifold.projx(0.2 * torch.randn(3, size))


def product():
    return geoopt.ProductManifold(
        (geoopt.Sphere(), 3),
        (geoopt.Euclidean(), 2),
        (geoopt.Stiefel(), (3, 2)),
        (geoopt.PoincareBall(), 2),
    )


CASES = {
    "euclidean": (lambda: geoopt.Euclidean(1), None),
    "sphere": (geoopt.Sphere, None),
    "sphere_exact": (geoopt.SphereExact, None),
    "subsphere": (lambda: geoopt.Sphere(intersection=torch.randn(4, 3)), None),
    "stiefel": (lambda: STIEFEL, lambda: frame(3, 5, 2)),
    "canonical": (geoopt.Stiefel, lambda: frame(3, 5, 2)),
    "euclidean_stiefel": (geoopt.EuclideanStiefel, lambda: frame(3, 5, 2)),
    "stiefel_exact": (geoopt.EuclideanStiefelExact, lambda: frame(3, 5, 2)),
    "spd": (lambda: SPD, lambda: spd(3, 3)),
    "geoopt_spd": (geoopt.SymmetricPositiveDefinite, lambda: spd(3, 3)),
    "poincare": (lambda: geoopt.PoincareBall(0.7), None),
    "poincare_exact": (geoopt.PoincareBallExact, None),
    "stereographic": (lambda: geoopt.Stereographic(0.5), None),
    "flat_stereographic": (geoopt.Stereographic, None),
    "sphere_projection": (geoopt.SphereProjection, None),
    "lorentz": (lambda: geoopt.Lorentz(2.0), None),
    "product": (product, lambda: product().projx(0.2 * torch.randn(3, 13))),
    "scaled": (lambda: geoopt.Scaled(geoopt.Sphere(), 2.0), None),
    "custom": (Positive, lambda: 0.5 + torch.rand(3, 4)),
}


def case(name):
    make_manifold, make_point = CASES[name]
    manifold = make_manifold()
    target = (make_point or near_origin(manifold))().detach()
    start = manifold.retr(target, 0.15 * manifold.proju(target, torch.randn_like(target)))
    return manifold, target, manifold.projx(start).detach()


def pull(manifold):
    """The gradient of the squared ambient distance to a target, by geoopt's own methods."""
    return lambda x, target: manifold.egrad2rgrad(x, x - target)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "solver", [None, rdf.PRP(), rdf.Newton()], ids=["default", "prp", "newton"]
)
def test_finds_the_known_zero(name, solver, dtype):
    manifold, target, start = case(name)
    manifold, target, start = manifold.to(dtype), target.to(dtype), start.to(dtype)
    solution = rdf.solve(pull(manifold), start, manifold, args=(target,), solver=solver)
    assert solution.converged.shape == (3,)
    assert solution.x.dtype == dtype
    close(solution.x, target, 1e-4 if dtype == torch.float32 else 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_first_and_second_derivatives(name):
    manifold, target, start = case(name)
    target, weights = target + 0.02 * torch.randn_like(target), torch.randn_like(target)
    field = rdf.fields.Gradient(lambda x, t: ((x - t) ** 2).sum() + 0.01 * (x**3).sum(), manifold)

    def loss(t):
        return (rdf.solve(field, start, manifold, args=(t,)).x * weights).sum()

    def slope(t):
        with torch.enable_grad():
            t = t if t.requires_grad else t.clone().requires_grad_()
            return (torch.autograd.grad(loss(t), t, create_graph=True)[0] * weights.flip(0)).sum()

    check_slope(loss, target)
    check_slope(slope, target, tolerance=1e-5)


@pytest.mark.parametrize("kind", [geoopt.PoincareBall, geoopt.Stereographic, geoopt.Lorentz])
def test_learnable_curvature_gets_its_gradient(kind):
    manifold = kind(0.8, learnable=True)
    (curvature,) = manifold.parameters()
    raw, weights = 0.3 * torch.randn(5, 3), torch.randn(3)

    def loss():
        points = manifold.projx(raw)
        field = lambda x: -manifold.logmap(x.expand_as(points), points).mean(0)  # noqa: E731
        by_field = rdf.solve(field, manifold.projx(raw.mean(0)).detach(), manifold).x
        return torch.stack([by_field, rdf.karcher_mean(points, manifold).x]) @ weights

    gradients = [torch.autograd.grad(loss()[i], curvature)[0] for i in range(2)]
    with torch.no_grad():
        curvature += 1e-5
        ahead = loss()
        curvature -= 2e-5
        close(torch.stack(gradients), (ahead - loss()) / 2e-5, 1e-5)


@pytest.mark.parametrize(
    "name",
    [name for name in CASES if "stiefel" not in name and name not in ("canonical", "product")],
)
def test_karcher_mean_zeroes_geoopts_own_logarithms(name):
    manifold, points, _ = case(name)
    mean = rdf.karcher_mean(points, manifold).x
    assert manifold.logmap(mean.expand_as(points), points).mean(0).abs().max() < 1e-8


def test_karcher_mean_on_a_product_is_the_mean_of_each_factor():
    manifold = geoopt.ProductManifold((geoopt.Sphere(), 3), (SPD, (2, 2)), (GRASSMANN, (4, 2)))
    parts = [
        geoopt.Sphere().projx(1 + torch.rand(5, 3)),
        spd(5, 2),
        STIEFEL.projx(frame(4, 2) + 0.1 * torch.randn(5, 4, 2)),
    ]
    mean = manifold.unpack_tensor(rdf.karcher_mean(manifold.pack_point(*parts), manifold).x)
    close(mean[0], rdf.karcher_mean(parts[0], geoopt.Sphere()).x)
    close(mean[1], rdf.karcher_mean(parts[1]).x)
    alone = rdf.karcher_mean(parts[2], GRASSMANN).x
    close(mean[2] @ mean[2].T, alone @ alone.T)


def test_euclidean_without_dimensions_is_one_problem():
    target = torch.randn(3, 4)
    solution = rdf.solve(lambda x: x - target, torch.zeros(3, 4), geoopt.Euclidean())
    assert solution.converged.shape == ()
    close(solution.x, target)
    close(rdf.solve(lambda x: x**2 - 2, 1.0, geoopt.Euclidean()).x, torch.tensor(2.0).sqrt())


def test_a_manifold_tensor_names_its_manifold():
    start = geoopt.ManifoldParameter(frame(4, 1), manifold=geoopt.Stiefel())
    A = sym(torch.randn(4, 4))
    x = rdf.solve(rdf.fields.Oja(A), start).x
    close(A @ x, x * (x.T @ A @ x))


@pytest.mark.parametrize("kind", [geoopt.BirkhoffPolytope, geoopt.UpperHalf, geoopt.BoundedDomain])
def test_unsupported_manifolds_are_refused_by_name(kind):
    with pytest.raises(TypeError, match=f"{kind.__name__} is not supported: "):
        rdf.solve(lambda x: x, torch.eye(3), kind())


@pytest.mark.parametrize("part", [geoopt.PoincareBall(), geoopt.Sphere(), geoopt.Lorentz()])
def test_a_stacked_factor_is_several_points(part):
    stacked = geoopt.ProductManifold((part, (2, 3)), (geoopt.Euclidean(1), (2, 2)))
    apart = geoopt.ProductManifold((part, 3), (part, 3), (geoopt.Euclidean(), 4))
    points = stacked.projx(0.2 + 0.2 * torch.rand(5, 10)).requires_grad_()
    means = [rdf.karcher_mean(points, manifold).x for manifold in (stacked, apart)]
    close(*means)
    close(*(torch.autograd.grad(mean.sin().sum(), points)[0] for mean in means), 1e-7)


@pytest.mark.parametrize("size", [1e-30, 1.0, 1e30])
def test_a_norm_whose_square_leaves_float32(size):
    u = torch.randn(3, 5)
    norm = space_at(geoopt.Euclidean(1), u.float()).safe_norm(size * u.float())
    assert norm.dtype == torch.float32
    assert torch.allclose(norm[:, 0].double(), size * u.norm(dim=1), rtol=1e-6, atol=0)
