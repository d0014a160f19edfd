"""Check a solution of the adjoint equation row by row, and test whether a zero is isolated."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .._linalg.linear_map import LinearMap, Product
from .tolerances import ACCURACY, LEVELS, MARGIN, RESIDUAL_SLACK

_MAX_PROBES = 6
_MANY_ROWS, _CHANCE_SHARE = 128, 0.05
# The step that tests for more zeros, as a share of the size of x: far beyond any tolerance, and
# short enough for Newton's method with a frozen Jacobian to return from.
_EXCURSION = 0.05


def failing_rows(op: LinearMap, x: Tensor, b: Tensor, residual: Tensor, rtol: float) -> Tensor:
    """The rows of `op(x) = b` that do not hold, each against the size of its own terms."""
    terms = b.abs()
    for seed in range(_MAX_PROBES + 1):
        failing = ~(residual.abs() <= rtol * terms)
        failing &= ~_small_by_chance(op, terms, failing)
        if seed == _MAX_PROBES or not bool(failing.any()):
            break
        signs = op.metric.random_signs(seed)
        terms = terms.maximum(op.apply(op.project(x * signs)).abs())
    return failing


def _small_by_chance(op: LinearMap, terms: Tensor, failing: Tensor) -> Tensor:
    """Among many rows of one unit, a few have small terms. Other units make more, or smaller."""
    size, shape = math.prod(op.metric.point_shape), op.scale.shape
    if size < _MANY_ROWS:
        return torch.zeros_like(op.scale, dtype=torch.bool)
    terms, failing = terms.reshape(-1, size), failing.reshape(-1, size)
    least = torch.where(failing, terms, torch.inf).amin(1)
    few = failing.sum(1) <= _CHANCE_SHARE * size
    return (few & (least >= _CHANCE_SHARE * terms.mean(1) / terms.numel())).reshape(shape)


def is_isolated(
    field: Evaluator, point: Point, direction: Tensor, correct: Product, max_steps: int
) -> Tensor:
    """Whether a step along `direction` leaves the zeros, even after corrections.

    `correct` maps a value of the field to its Newton step in the other directions.
    """
    space, levels = point.space, LEVELS[point.x.dtype]
    length = torch.where(space.length > 0, space.length, 1.0)
    step = _EXCURSION * length
    ray = field.ray(point, (direction / space.safe_norm(direction)).nan_to_num(0.0, 0.0, 0.0))
    there, converged = ray(step), space.scalar(False, torch.bool)
    for _ in range(max_steps):
        correction = correct(space.project(there.value * field.unit)).nan_to_num(0.0, 0.0, 0.0)
        converged = space.norm(correction) <= MARGIN * levels.aim * length
        if bool(converged.all()):
            break
        there = field.evaluate(there.space.retract(-there.space.project(correction))[0])
    # If the corrections have not converged, they must at least be well on their way to a zero.
    share = torch.where(converged, levels.stalled, ACCURACY * _EXCURSION * MARGIN) / _EXCURSION
    allowed = RESIDUAL_SLACK * (point.value.abs() if space.flat else space.largest(point.value))
    for seed in range(3):
        probe = field.ray(there, there.space.relative_direction(seed))(space.scalar(_EXCURSION))
        allowed = allowed + share * (probe.value - there.value).abs().nan_to_num(0.0, 0.0)
    returned = space.norm(space.project(there.x - point.x)) < 0.5 * step
    return returned | (
        (converged | space.flat) & (space.total(~(there.value.abs() <= allowed)) > 0)
    )
