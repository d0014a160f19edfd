"""The weighted Karcher mean."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.convert import is_complex, rounding_of, to_complex_tensor, to_tensor, working_dtype
from .._base.modes import (
    detached,
    eager,
    full_precision,
    in_forward_mode,
    is_tracked,
    no_autograd,
    under_transform,
)
from .._base.solution import Solution, point_of
from .._checks.tolerances import ACCURACY
from .._eigen.basis import nearest_basis, usable_reference
from .._eigen.hermitian import hermitian_errors
from .._evaluation.black_box import BlackBox
from .._evaluation.candidate import Candidate
from .._evaluation.evaluator import Evaluator
from .._evaluation.karcher_field import Karcher, SPDKarcher
from .._graph.custom_op import needs_operator, through_operator
from .._graph.kernel import Kernel, Named
from .._graph.results import REPORT, blank_like, blank_report, report_of, solution_from
from .._linalg.decompositions import thin_svd
from .._linalg.real_form import LENGTH, complex_form, real_form
from .._options import AdjointLike, Callback, OnFailure, Options, named_options
from .._retries import build_solution, solve_with_retries
from .._solve import empty_solution
from .._solvers.method import Solver
from .._solvers.monitor import Monitor
from ..manifolds import SPD
from ..manifolds._adapter import (
    checked_space,
    curvature_shape,
    in_real_coordinates,
    require_shape,
    reshaped,
    resolve_manifold,
    space_at,
)
from ..manifolds._complex import ComplexMatrices, to_complex, to_real
from ..manifolds._geoopt import geoopt
from ..manifolds._geoopt_spaces import CustomSpace
from ..manifolds._matrix_spaces import GrassmannSpace, SPDSpace, StiefelSpace
from ..manifolds._space import Space
from .spd_mean import centred, newton_mean, symmetric_points

_CANDIDATE_POINTS = 8
# The length of the random step that takes a start off a saddle.
_NUDGE = 0.05


def karcher_mean(
    points: Any,
    manifold: Any = None,
    *,
    weights: Any = None,
    x0: Any = None,
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    adjoint: AdjointLike | None = None,
    on_failure: OnFailure = "raise",
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """The point that minimises the weighted sum of squared distances, differentiably.

    It is unique on SPD, hyperbolic and flat spaces. On a sphere, a Grassmannian or rotations,
    which are square points of `Stiefel()`, points that are spread widely can have several local
    minima, and one of them is returned. A subspace comes in the basis nearest to that of the first
    point. The options from `solver` on are those of `solve`.

    Args:
        points: `(..., n, *point)`, real or complex.
        manifold: any manifold with a logarithm. By default that of a `ManifoldTensor`, else SPD.
        weights: `(..., n)`, not negative. They are divided by their sum.
        x0: `(..., *point)`, a start, or an earlier `Solution`.

    Returns:
        A `Solution` whose `x` has shape `(..., *point)`.

    Raises:
        ValueError: if a point is not on the manifold or there are none; or if the weights are
            negative, all zero or of the wrong shape.
        TypeError: if the manifold has no logarithm.
        ConvergenceError: if the solve fails, or later its backward solve.

    Example:
        For diagonal matrices, it is the geometric mean of each entry:

        >>> points = torch.diag_embed(torch.tensor([[0.25, 1.0], [25.0, 0.25]]))
        >>> rdf.karcher_mean(points).x.diagonal()
        tensor([2.5000, 0.5000])
    """
    options = named_options(solver, atol, rtol, max_steps, adjoint, on_failure, callback, progress)
    x0 = point_of(x0)
    found = mean_in_graph(points, manifold, weights, x0, options)
    return found or _eagerly(points, manifold, weights, x0, **options)


def mean_in_graph(
    points: Any, manifold: Any, weights: Any, x0: Any, options: dict[str, Any]
) -> Solution | None:
    """None in eager mode, and for other points than SPD matrices."""
    if not needs_operator(points, weights, x0):
        return None
    manifold = getattr(points, "manifold", None) if manifold is None else manifold
    is_geoopts = type(manifold) is geoopt.SymmetricPositiveDefinite
    if not (
        manifold is None
        or type(manifold) is SPD
        or (is_geoopts and manifold.default_metric.name == "AIM")
    ):
        return None
    if isinstance(weights, (list, tuple)) and isinstance(points, Tensor):
        weights = torch.tensor(weights, dtype=working_dtype(points.dtype), device=points.device)
    found = through_operator(_KERNEL, points=points, weights=weights, x0=x0, **options)
    return None if found is None else solution_from(found, found["x"])


@partial(eager, name="karcher_mean")
def _eagerly(points: Any, manifold: Any, weights: Any, x0: Any, **options: Any) -> Solution:
    return find_mean(points, manifold, weights, x0, Options.check(**options))


def _kernel(points: Tensor, weights: Tensor | None, x0: Tensor | None, **options: Any) -> Named:
    solution = _eagerly(points, SPD(), weights, x0, **options)
    return {"x": solution.x, **report_of(solution)}


def _blank(points: Tensor, **_: Any) -> Named:
    like, batch = blank_like(points), points.shape[:-3]
    return {"x": like.new_empty(*batch, *points.shape[-2:]), **blank_report(like, batch)}


_KERNEL = Kernel(
    "karcher_mean",
    _kernel,
    _blank,
    {"points": 3, "weights": 1, "x0": 2},
    ("x", *REPORT),
    smooth=("points", "weights", "x"),
)


def find_mean(points: Any, manifold: Any, weights: Any, x0: Any, options: Options) -> Solution:
    if manifold is None:
        manifold = getattr(points, "manifold", None) or SPD()
    manifold = resolve_manifold(manifold)
    if is_complex(points):
        return _complex_mean(to_complex_tensor(points, "points"), manifold, weights, x0, options)
    with full_precision():
        given, points = points, to_tensor(points, "points")
        points = _for_each_curvature(manifold, points)
        manifold, of_points = _aligned(manifold, points)
        points, ndim, on_spd = _checked_points(points, of_points, rounding_of(given))
        like, axis = (points.dtype, points.device), -ndim - 1
        weights = _checked_weights(weights, points.shape[axis], like)
        point_shape = points.shape[points.ndim - ndim :]
        shapes = {"points": points.shape[:axis], "weights": weights.shape[:-1]}
        start = None if x0 is None else _checked_start(x0, manifold, point_shape, like)
        if start is not None:
            shapes["x0"] = start.shape[: start.ndim - ndim]
        shape = (*validation.common_batch(**shapes), *point_shape)
        weights = weights.reshape(*weights.shape, *[1] * ndim)
        if 0 in shape:
            empty = empty_solution(
                space_at(manifold, detached(points).new_zeros(shape), ndim), points
            )
            return options.presented(empty, points.dtype)

        def at(x: Tensor) -> Space:
            return space_at(manifold, x.expand(shape).clone(), ndim)

        if on_spd:
            return _spd_mean(at, points, weights, start, options)
        field = Karcher(of_points, ndim, points, weights)
        with no_autograd():
            black_box, first = _black_box(field), at(_best_start(field, manifold, start, shape))
            given = None if start is None else at(start)
            best, monitor = _search(black_box, first, given, options, points.dtype)

        def finish(solution: Solution) -> Solution:
            if not isinstance(first, GrassmannSpace):
                return solution
            # A basis that depends on the input alone gives any loss a true gradient.
            reference = usable_reference(solution.x, points.select(axis, 0))
            return replace(solution, x=nearest_basis(solution.x, reference))

        return build_solution(best, monitor, options, finish=finish)


def _complex_mean(
    points: Tensor, manifold: Any, weights: Any, x0: Any, options: Options
) -> Solution:
    require_shape(manifold, points, "points")
    start = None if x0 is None else to_complex_tensor(x0, "x0")
    real = in_real_coordinates(manifold)
    if not isinstance(real, ComplexMatrices):
        options = options.for_complex(partial(to_complex, ndim=points.ndim - 1), 1.0)
        points = to_real(points[:, None] if points.ndim == 1 else points)
        return find_mean(points, real, weights, None if start is None else to_real(start), options)
    # Conjugating with i fixes all real forms, and so their mean if that is unique.
    options = options.for_complex(partial(_from_real_form, manifold), LENGTH)
    with hermitian_errors():
        return find_mean(
            real_form(points),
            manifold,
            weights,
            None if start is None else real_form(start),
            options,
        )


def _from_real_form(manifold: Any, mean: Tensor) -> Tensor:
    found = complex_form(mean)
    with no_autograd():
        error = (real_form(detached(found)) - detached(mean)).abs().amax((-2, -1))
        is_lost = error > ACCURACY * detached(mean).abs().amax((-2, -1))
    validation.refuse(
        is_lost, f"points are spread too widely for a mean on the {manifold.name} manifold"
    )
    return found


def _spd_mean(
    at: Callable[[Tensor], Space],
    points: Tensor,
    weights: Tensor,
    start: Tensor | None,
    options: Options,
) -> Solution:
    with no_autograd():
        white = centred(detached(points), detached(weights))
    frame, dtype = white.frame, points.dtype

    def outward(y: Tensor) -> Tensor:
        return frame.outward(y).to(dtype)

    def general(options: Options, points: Tensor, weights: Tensor) -> Solution:
        """The mean commutes with a congruence, so the solve runs where x is well conditioned."""
        field = SPDKarcher(frame.inward_each(points), weights)
        inner = replace(options, outward=outward)
        with no_autograd():
            given = None if start is None else at(frame.inward(start))
            best, monitor = _search(field, given or at(white.midpoint()), given, inner, dtype)
        tracked = is_tracked(points) or is_tracked(weights)
        return build_solution(
            best, monitor, inner, tracked, rounded=lambda y: frame.inward(outward(y))
        )

    ordinary = start is None and not (under_transform() or in_forward_mode())
    again = partial(general, replace(options, present=None))
    by_newton = (
        newton_mean(points, weights, white, again) if ordinary and options.are_default else None
    )
    return options.presented(by_newton, dtype) if by_newton else general(options, points, weights)


def _search(
    field: Evaluator, first: Space, given: Space | None, options: Options, dtype: torch.dtype
) -> tuple[Candidate, Monitor]:
    if options.tolerance is not None and options.tolerance.rtol:
        size = None if given is None else field.evaluate(given).norm
        options = options.measured_from(size, given is not None)
    with options.monitor(field, first.batch, dtype) as monitor:
        return solve_with_retries(options.zeros(field, first, monitor)), monitor


def _for_each_curvature(manifold: Any, points: Tensor) -> Tensor:
    """`points`, repeated for the problems that differ only in their curvature."""
    shape, ndim = curvature_shape(manifold), manifold.ndim
    if len(shape) <= ndim or points.ndim <= ndim:
        return points
    axis, fits_points = -ndim - 1, len(shape) >= points.ndim
    if fits_points and shape[axis] != 1:
        raise ValueError(
            f"manifold has a curvature of shape {shape}, which for points of shape "
            f"{tuple(points.shape)} is one for each point, but a mean needs one for all. "
            "For a mean at each curvature, pass points[None]."
        )
    own = shape[: axis if fits_points else -ndim]
    batch = validation.common_batch(points=points.shape[:axis], curvature=own)
    return points.expand(*batch, *points.shape[axis:])


def _aligned(manifold: Any, points: Tensor) -> tuple[Any, Any]:
    """The manifold for the mean and for the points, if it has a parameter for each problem."""
    ndim = manifold.ndim
    axis, held = -ndim - 1, itertools.chain(manifold.parameters(), manifold.buffers())
    batched = points.ndim > (ndim if curvature_shape(manifold) else ndim + 1)
    if not (batched and any(tensor.ndim > max(ndim, 1) for tensor in held)):
        return manifold, manifold

    def for_points(name: str, tensor: Tensor) -> Tensor:
        if name == "projector":
            return tensor.expand(*points.shape[:axis], -1, -1) if tensor.ndim > 2 else tensor
        return tensor.unsqueeze(axis) if ndim < tensor.ndim < points.ndim else tensor

    def for_mean(name: str, tensor: Tensor) -> Tensor:
        tensor = for_points(name, tensor)
        if name == "projector" or tensor.ndim <= ndim:
            return tensor
        if tensor.shape[axis] != 1:
            raise ValueError(f"manifold has a {name} for each point, but a mean needs one for all.")
        return tensor.squeeze(axis)

    return reshaped(manifold, for_mean), reshaped(manifold, for_points)


def _black_box(field: Karcher) -> BlackBox:
    with no_autograd():
        points = space_at(field.manifold, detached(field.points), field.ndim)
        # In flat space, the field's rounding goes by the size of the points, not of their mean.
        extent = (
            (detached(field.weights) * points.length).sum(-field.ndim - 1) if points.flat else None
        )
    return BlackBox(field, extent=extent)


def _checked_points(points: Tensor, manifold: Any, rounding: float) -> tuple[Tensor, int, bool]:
    """The points on the manifold, the dimensions of one, and whether they are SPD matrices."""
    ndim = manifold.ndim or points.ndim - 1
    if points.ndim <= ndim or points.ndim == 0 or points.shape[-ndim - 1] == 0:
        raise ValueError(
            f"points must have shape (..., n, *point) with n >= 1, where a point of the "
            f"{manifold.name} manifold has {max(ndim, 0)} dimensions; got {tuple(points.shape)}."
        )
    require_shape(manifold, points, "points")
    space = space_at(manifold, points, ndim)
    if isinstance(space, SPDSpace):
        return symmetric_points(points, rounding), ndim, True
    with no_autograd():
        values = checked_space(manifold, detached(points), "points", rounding, ndim)
        _require_logarithm(values)
    return points if isinstance(space, CustomSpace) else space.snap(), ndim, False


def _require_logarithm(space: Space) -> None:
    try:
        space.log(space.x)
    except NotImplementedError:
        raise TypeError(
            f"manifold {space.manifold.name} has no logarithm, which a Karcher mean needs. "
            "Stiefel has one only for square points, which are rotations. "
            "For subspaces, use torchrdf.manifolds.Grassmann()."
        ) from None
    if _holds_rotations(space):
        signs = torch.linalg.det(space.x).sign()
        validation.refuse(
            (signs != signs[..., :1]).any(-1),
            "points has both rotations and reflections, which no path joins",
            "Give them all a determinant of one sign.",
        )


def _holds_rotations(space: Space) -> bool:
    return isinstance(space, StiefelSpace) and not isinstance(space, GrassmannSpace)


def _checked_weights(given: Any, count: int, like: tuple[torch.dtype, torch.device]) -> Tensor:
    if given is None:
        return torch.full((count,), 1 / count, dtype=like[0], device=like[1])
    weights = to_tensor(given, "weights", like)
    if weights.shape[-1:] != (count,):
        raise ValueError(f"weights must have shape (..., {count}), got {tuple(weights.shape)}.")
    validation.require_finite(weights, "weights", 1)
    validation.refuse((weights < 0).any(-1), "weights has a negative entry")
    validation.refuse((weights == 0).all(-1), "weights are all zero")
    weights = weights / weights.detach().amax(-1, keepdim=True)
    return weights / weights.sum(-1, keepdim=True)


def _checked_start(
    x0: Any, manifold: Any, point_shape: torch.Size, like: tuple[torch.dtype, torch.device]
) -> Tensor:
    start, ndim = to_tensor(x0, "x0", like), len(point_shape)
    if start.shape[max(start.ndim - ndim, 0) :] != point_shape:
        raise ValueError(
            f"x0 must end in the shape {tuple(point_shape)}, got {tuple(start.shape)}."
        )
    if own := curvature_shape(manifold)[:-ndim]:
        batch = validation.common_batch(x0=start.shape[:-ndim], curvature=own)
        start = start.expand(*batch, *point_shape)
    with no_autograd():
        return checked_space(manifold, detached(start), "x0", rounding_of(x0), ndim).x


def _best_start(
    field: Karcher, manifold: Any, given: Tensor | None, shape: tuple[int, ...]
) -> Tensor:
    """The cheapest of the given start, the projected average and a few of the points.

    On a sphere the given start could lead to a zero that is no minimum.
    """
    points, axis = detached(field.points), -field.ndim - 1
    stride = -(-points.shape[axis] // _CANDIDATE_POINTS)
    candidates = list(points.unbind(axis)[::stride])
    average = space_at(manifold, (detached(field.weights) * points).sum(axis), field.ndim)
    if _holds_rotations(average):
        candidates.append(_nearest_rotation(average.x, candidates[0]))
    elif not isinstance(average, CustomSpace):
        snapped = average.snap()
        candidates.append(torch.where(average.is_finite(snapped), snapped, candidates[0]))
    if given is not None:
        candidates.append(given)
    best, lowest = candidates[0].expand(shape), None
    for candidate in candidates:
        cost = field.cost(candidate.expand(shape)).nan_to_num(torch.inf)
        lowest = cost if lowest is None else torch.minimum(cost, lowest)
        best = torch.where(cost <= lowest, candidate, best)
    space = space_at(manifold, best, field.ndim)
    if space.flat or lowest is None:
        return best
    # Among points that are spread widely and evenly, the start can sit exactly on a saddle.
    return torch.where(lowest > 0.5, space.retract(_NUDGE * space.random_direction())[0].x, best)


def _nearest_rotation(matrix: Tensor, like: Tensor) -> Tensor:
    """Or the nearest reflection, if `like` is one."""
    left, _, right = thin_svd(matrix)
    flip = (torch.linalg.det(left @ right) * torch.linalg.det(like)).sign()[..., None, None]
    nearest: Tensor = left @ right + (flip - 1) * left[..., -1:] @ right[..., -1:, :]
    return nearest
