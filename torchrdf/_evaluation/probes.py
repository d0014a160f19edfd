"""The scale of a field that is a black box, from its change over short steps."""

from __future__ import annotations

import torch
from torch import Tensor

from .._linalg.dense import divide, eps_of
from .evaluator import Evaluator, Point, Ray

_MAX_PROBES = 8


def measure_slope(field: Evaluator, point: Point) -> tuple[Tensor, Tensor | float]:
    """The rate of change along a random direction, in the evaluator's unit.

    Also the share of the probe's length over which the field is smooth.
    """
    ray = field.ray(point, point.space.random_direction())
    slope, step = _first_slope(field, point, ray)
    return _zoom(field, point, ray, slope, step) if point.space.flat else (slope, 1.0)


def rough_slope(field: Evaluator, point: Point) -> Tensor:
    """In the field's own units, and mostly from one probe."""
    ray = field.ray(point, point.space.random_direction())
    return _first_slope(field, point, ray)[0] * field.unit


def _first_slope(field: Evaluator, point: Point, ray: Ray) -> tuple[Tensor, Tensor]:
    """The slope over the first step that shows one, and that step if it was a short one."""
    space, residual = point.space, point.space.safe_norm(point.value)
    unresolved = space.scalar(True, torch.bool)
    slope, used = divide(residual, field.probe_length(space)), torch.zeros_like(residual)
    for attempt in range(_MAX_PROBES):
        # A probe may leave the field's domain, or be too short to show through rounding.
        stretch = (-1) ** attempt * 100.0 ** max(attempt - 1, 0)
        step = stretch * eps_of(point.x) ** (1 / 3) * field.probe_length(space)
        found, resolved = _slope(point, ray, step, unresolved & (step.abs() <= space.max_step))
        slope = torch.where(resolved, found, slope)
        used = torch.where(resolved & (attempt < 2), step, used)
        unresolved = unresolved & ~resolved & residual.isfinite()
        if not bool(unresolved.any()):
            break
        field.lengthen_probes(unresolved)
    return slope, used


def _slope(point: Point, ray: Ray, step: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    space, trial = point.space, ray(torch.where(mask, step, 0.0))
    change = space.safe_norm(trial.value - point.value)
    visible = change > 100 * eps_of(step) * space.safe_norm(point.value)
    return change / step.abs(), mask & ~trial.norm.isnan() & visible


def _zoom(
    field: Evaluator, point: Point, ray: Ray, slope: Tensor, step: Tensor
) -> tuple[Tensor, Tensor]:
    """Shorten the probe until two lengths agree: a large x says nothing of the field's features.

    If none do, as at a jump, the least slope is the safe one.
    """
    shortest = 8 * eps_of(step) * point.space.length
    searching, previous, shrink = step != 0, slope, torch.ones_like(step)
    for level in range(1, _MAX_PROBES):
        share = 6.0**-level
        found, searching = _slope(
            point, ray, share * step, searching & (share * step.abs() >= shortest)
        )
        agreed = searching & (found < 1.5 * previous) & (previous < 1.5 * found)
        slope = torch.where(agreed, found, torch.where(searching, slope.minimum(found), slope))
        shrink = torch.where(agreed & (level > 1), share, shrink)
        searching, previous = searching & ~agreed, found
        if not bool(searching.any()):
            break
    return slope, shrink


def entrywise_change(field: Evaluator, point: Point) -> Tensor:
    """The change in the field when each entry of x moves by its own size, to first order."""
    space, share = point.space, 100 * eps_of(point.x)
    direction = point.x * space.random_signs(0)
    trial = field.ray(point, direction)(space.scalar(share))
    return space.safe_norm(trial.value - point.value) / share


def is_coarse(field: Evaluator, point: Point) -> Tensor:
    """Where a field in float64 misses a step that is too short for float32."""
    space, eps = point.space, torch.finfo(torch.float32).eps
    ray = field.ray(point, space.relative_direction(0))
    fine, coarse = (
        (ray(space.scalar(step)).value - point.value) / step for step in (eps**1.5, eps**0.75)
    )
    return space.safe_norm(fine - coarse) > 0.25 * space.safe_norm(coarse)
