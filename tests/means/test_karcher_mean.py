import math

import geoopt
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchrdf as rdf
from tests.helpers import (
    SPD,
    check_slope,
    close,
    frame,
    function_of,
    projector,
    spd,
    sym,
    with_spectrum,
)


def geodesic(a, b, t):
    root, inverse_root = function_of(a, torch.sqrt), function_of(a, torch.rsqrt)
    return root @ function_of(inverse_root @ b @ inverse_root, lambda v: v**t) @ root


@pytest.mark.parametrize("solver", [None, rdf.PRP(), rdf.Newton(), rdf.PRPNewton(0.1)])
def test_two_weighted_points_give_the_geodesic(solver, device, dtype):
    points = spd(3, 2, 4)
    x = rdf.karcher_mean(points.to(device, dtype), weights=[3, 1], solver=solver).x
    assert (x.device.type, x.dtype) == (device.type, dtype)
    close(x, geodesic(points[:, 0], points[:, 1], 0.25), 1e-4 if dtype == torch.float32 else 1e-10)


@pytest.mark.parametrize("start", [None, 1e-6, 1e6])
def test_commuting_points_give_the_geometric_mean_from_any_start(start):
    values, q = torch.randn(6, 4).exp(), frame(4, 4)
    x = rdf.karcher_mean(q @ values.diag_embed() @ q.T, x0=start and start * torch.eye(4)).x
    close(x, q @ values.log().mean(0).exp().diag() @ q.T)


def test_identities_duplicates_and_one_matrix_are_their_own_mean():
    identities, matrix = torch.eye(3).repeat(5, 1, 1).requires_grad_(), spd(3)
    mean = rdf.karcher_mean(identities).x
    mean.trace().backward()
    close(mean, torch.eye(3))
    close(identities.grad, identities / 5)
    close(rdf.karcher_mean(matrix.expand(4, 3, 3)).x, matrix)
    close(rdf.karcher_mean(matrix[None]).x, matrix)


@pytest.mark.parametrize("manifold", [geoopt.Sphere(), geoopt.PoincareBall(), geoopt.Lorentz()])
def test_duplicates_on_other_manifolds_have_a_gradient(manifold):
    raw, weights = (0.3 * torch.randn(3)).repeat(4, 1), torch.randn(3)
    check_slope(lambda raw: rdf.karcher_mean(manifold.projx(raw), manifold).x @ weights, raw)


def test_a_rank_deficient_covariance_is_refused_by_its_index(dtype):
    for _ in range(30):
        points = spd(2, 4, 6)
        points[1, 2] = projector(torch.randn(6, 5))
        with pytest.raises(ValueError, match=r"batch index \(1, 2\).*shrinkage"):
            rdf.karcher_mean(points.to(dtype))


@pytest.mark.parametrize("digits", [2, 4, 6, 8])
def test_ill_conditioned_points_give_the_right_mean_or_an_error(digits, dtype):
    root = with_spectrum(torch.logspace(0, digits / 2, 6))
    inner = spd(5, 6)
    points, inverse = sym(root @ inner @ root).to(dtype), root.inverse()
    try:
        x = rdf.karcher_mean(points).x
    except (ValueError, rdf.ConvergenceError):
        assert dtype == torch.float32 and digits >= 6
    else:
        truth = root @ rdf.karcher_mean(sym(inverse @ points.double() @ inverse)).x @ root
        close(x, truth, 1e-5 if dtype == torch.float32 else 1e-10)
        assert SPD.dist(x.double(), truth) < 30 * torch.finfo(dtype).eps * 10**digits + 1e-11


def test_points_far_apart():
    points = with_spectrum(torch.logspace(0, 8, 5).expand(2, 5))
    inverse = torch.linalg.inv(
        rdf.karcher_mean(torch.stack([points[0], points[0].inverse(), torch.eye(5)])).x
    )
    close(inverse, torch.eye(5), 1e-6)


def test_a_start_at_the_antipode_still_gives_the_minimum():
    angles = torch.tensor([0, 2, 4]) * math.pi / 3
    points = geoopt.Sphere().projx(
        torch.stack([angles.cos(), angles.sin(), torch.full((3,), 3.0)], 1)
    )
    close(rdf.karcher_mean(points, geoopt.Sphere(), x0=[0, 0, -1]).x, [0, 0, 1])


def test_flat_space_gives_the_weighted_average():
    points, weights = torch.randn(5, 2, 3), torch.rand(5)
    close(
        rdf.karcher_mean(points, geoopt.Euclidean(), weights=weights).x,
        torch.einsum("n,nij->ij", weights / weights.sum(), points),
    )


def test_rtol_without_a_start_is_reachable():
    points = spd(2, 3)
    close(rdf.karcher_mean(points, rtol=1e-6).x, geodesic(*points, 0.5))


def test_a_mean_near_the_origin_of_large_points():
    points = 1e6 * torch.randn(10, 50, 4, dtype=torch.float32)
    x = rdf.karcher_mean(points - points.mean(1, keepdim=True), geoopt.Euclidean(1)).x
    assert x.abs().max() < 2


def test_points_around_the_equator_give_a_pole():
    angles = torch.tensor([0, 2, 4]) * math.pi / 3
    points = torch.stack([angles.cos(), angles.sin(), 0 * angles], 1)
    close(rdf.karcher_mean(points, geoopt.Sphere()).x.abs(), [0, 0, 1])


def test_a_mean_of_subspaces_has_a_gradient_for_any_loss():
    grassmann, raw = rdf.manifolds.Grassmann(), torch.eye(5, 2) + 0.2 * torch.randn(4, 5, 2)
    weights = torch.randn(5, 2)
    check_slope(
        lambda raw: (rdf.karcher_mean(grassmann.projx(raw), grassmann).x * weights).sum(), raw
    )


def test_points_as_far_apart_as_the_manifold_allows():
    poles = [[1.0, 0, 0], [-1.0, 0, 0]]
    assert abs(rdf.karcher_mean(poles, geoopt.Sphere()).x[0]) < 1e-9
    close(rdf.karcher_mean(poles, geoopt.Sphere(), weights=[1, 0]).x, poles[0])
    line = rdf.karcher_mean(torch.eye(3)[:2, :, None], rdf.manifolds.Grassmann()).x
    close(line.abs()[:, 0], [0.5**0.5, 0.5**0.5, 0])


@pytest.mark.parametrize("options", [{}, {"max_steps": 50}])
@pytest.mark.parametrize(
    ("decades", "dtype"), [(1, torch.float32), (3, torch.float32), (5, torch.float64)]
)
def test_ill_conditioned_covariances_take_few_steps_and_have_their_gradient(
    decades, dtype, options
):
    mixing = torch.linalg.qr(torch.randn(12, 12)).Q * torch.logspace(-5, -5 - decades, 12)
    signals = mixing @ (torch.randn(9, 12, 100) * (0.3 * torch.randn(9, 12, 1)).exp())
    points = (signals @ signals.mT).to(dtype).requires_grad_()
    solution = rdf.karcher_mean(points, **options)
    assert solution.steps <= 5 and solution.x.dtype == solution.residual.dtype == dtype
    # The mean's determinant is the geometric mean of the points'.
    solution.x.double().logdet().backward()
    close(points.grad, points.double().inverse() / 9, 5e-2 if decades == 3 else 1e-4)


def test_a_tolerance_that_rounding_the_mean_would_miss_is_not_claimed():
    root = torch.linalg.qr(torch.randn(6, 6)).Q * torch.logspace(0, -3, 6)
    points = (root @ spd(4, 6) @ root.T).float()
    with pytest.raises(rdf.ConvergenceError, match="PRECISION_LIMIT") as caught:
        rdf.karcher_mean(points, atol=1e-7)
    close(caught.value.solution.x, rdf.karcher_mean(points).x, 1e-5)


def test_a_matrix_that_only_float32_cannot_tell_from_singular_says_so():
    points = torch.stack([torch.eye(2), torch.tensor([[1, 1], [1, 1 + 2.0**-23]])]).float()
    with pytest.raises(ValueError, match=r"rounding of torch.float32 at batch index 1.*float64"):
        rdf.karcher_mean(points)
    close(rdf.karcher_mean(points.double()).x, function_of(points[1].double(), torch.sqrt), 1e-7)


@pytest.mark.parametrize("spread", [0.0, 0.3, 0.8])
@pytest.mark.parametrize("manifold", [rdf.manifolds.Stiefel(), geoopt.Stiefel()])
def test_rotations_agree_with_scipys_logarithm(manifold, spread, dtype):
    turns = Rotation.from_rotvec(spread * torch.randn(10, 3).numpy())
    points = Rotation.from_rotvec([0.4, -1.1, 2.0]) * turns
    mean = rdf.karcher_mean(torch.tensor(points.as_matrix(), dtype=dtype), manifold).x
    logarithms = (Rotation.from_matrix(mean.double()).inv() * points).as_rotvec()
    assert abs(logarithms.mean(0)).max() < 100 * torch.finfo(dtype).eps ** 0.85


def test_rotations_have_derivatives_and_need_one_orientation():
    def mean(twists):
        return rdf.karcher_mean((twists - twists.mT).matrix_exp(), rdf.manifolds.Stiefel()).x

    twists = 0.2 * torch.randn(2, 5, 4, 4)
    check_slope(lambda twists: mean(twists)[:, 0, 1].sum(), twists)
    close(mean(twists[:, :1] * torch.tensor([1.0, 2, 3])[:, None, None]), mean(2 * twists[:, :1]))
    mixed = torch.stack([torch.eye(3), -torch.eye(3)])
    with pytest.raises(ValueError, match="rotations and reflections"):
        rdf.karcher_mean(mixed, rdf.manifolds.Stiefel())
