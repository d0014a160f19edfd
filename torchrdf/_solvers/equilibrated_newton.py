"""Damped Newton steps on a Jacobian with equilibrated rows and columns.

No unit of an equation or an unknown affects them, so they can finish where a search on the norm of
the field cannot. `refinement.py` decides when to take them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from .._checks.cancellation import EquationTerms
from .._checks.rank import is_beyond_float32
from .._checks.tolerances import ACCURACY, LEVELS, MARGIN
from .._evaluation.candidate import RetryReason
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.host import Host, Row
from .._evaluation.jacobian import for_axes
from .._linalg.dense import eps_of
from .._linalg.dense_model import DenseModel, DenseOrder, fits_dense
from .._linalg.linear_map import Goal, LinearMap, Product
from .._linalg.linear_solve import newton_direction
from .._linalg.scaling import scalings
from .line_search import backtrack


@dataclass(frozen=True)
class StepBudget:
    """What one Newton step of a check may cost.

    Attributes:
        products: the most Krylov steps.
        patience: those in which the linear residual must halve.
        way: which of the `scalings` to take.
        forcing: the relative residual that is left of Newton's equation.
    """

    products: int
    patience: int | None = None
    way: int = 0
    forcing: float = 1e-3
    backtracks: int = 8
    corrections: int = 6


def scaled_newton_step(
    field: Evaluator, point: Point, allowed: Tensor, active: Tensor, budget: StepBudget
) -> tuple[Point, Tensor]:
    """One damped step on the equations that exceed `allowed`, and where one was found."""
    space = point.space
    if fits_dense(space, DenseOrder.REFINE):
        solve, distance = _dense(field, point)
    else:
        solve, distance = _matrix_free(_linearised(field, point)[0], budget)

    def excess(at: Point) -> Tensor:
        # The rounding of the equations that hold must not drown those that do not.
        return space.project(at.value * (at.value.abs() > allowed / MARGIN)) * field.unit

    direction = torch.where(active, -solve(excess(point)), 0.0).nan_to_num(0.0, 0.0, 0.0)
    before, host = distance(excess(point)), Host.of(space)

    def lowers(trial: Point, step: Row) -> Row:
        norm, left = host.read(trial.norm, (distance(excess(trial)) / before).nan_to_num(1).amin(0))
        return (norm < math.inf) & (left < 1 - step / MARGIN)

    first, moving = host.read(
        (space.max_step / space.safe_norm(direction)).clamp(max=1), space.largest(direction)
    )
    new, _, found = backtrack(
        host,
        field.ray(point, direction),
        point,
        first,
        lowers,
        moving > 0,
        shortest=0.0,
        shrink=0.25,
        max_trials=budget.backtracks,
    )
    return field.evaluate(new.space) if new.age else new, host.scalar(found)


def corrected(field: Evaluator, point: Point, among: Tensor) -> tuple[Point | None, Tensor]:
    """The point after its Newton correction if that is large, and the `RetryReason` that is left.

    In float32, a condition number of a thousand turns a residual that passes into a visible
    error, and one of 100,000 is beyond any correction.
    """
    model, eps = DenseModel(for_axes(field, point)), eps_of(point.x)
    scaled = model.equilibrated()
    resolved = scaled.above(eps / (MARGIN * ACCURACY))
    correction = resolved.inverse @ model.encode(point.value * field.unit)
    error, size = ((t / scaled.columns.mT).norm(dim=1) for t in (correction, model.encode(point.x)))
    shares = scaled.values / (eps * scaled.size)
    large, coarse, suspect = (
        among & flags.any(-1).reshape(among.shape)
        for flags in (
            MARGIN * error > ACCURACY * size,
            (shares > MARGIN) & (shares < 1 / ACCURACY),
            (shares > 1) & ~resolved.kept,
        )
    )
    retry = RetryReason.LOW_PRECISION * coarse
    any_large, any_suspect = torch.stack([large.any(), suspect.any()]).tolist()
    if any_suspect:
        suspect &= is_beyond_float32(field, point, model, partial(for_axes, field))
        retry = retry.masked_fill(suspect, RetryReason.LARGE_ERROR)
    if not any_large:
        return None, retry
    return field.evaluate(point.space.retract(-model.decode(correction) * large)[0]), retry


def confirmed(
    field: Evaluator, terms: EquationTerms, budget: StepBudget
) -> tuple[Point, Tensor, Tensor]:
    """Newton steps on the unconfirmed zeros, until a correction shows that the error is small.

    Returns the point, where that was shown, and where float32 is too coarse for the field.
    """
    point, open_ = terms.point, terms.unconfirmed
    rounding, shown = terms.rounding(field), torch.zeros_like(open_)
    for taken in range(budget.corrections):
        correction, small = _checked_correction(field, point, open_, terms, rounding, budget)
        moved = field.evaluate(point.space.retract(-correction)[0])
        finite = moved.norm.isfinite()
        point = moved.where(open_ & finite, point)
        shown, open_ = shown | (open_ & small), open_ & ~small & finite
        if taken == 0:
            coarse = terms.unconfirmed & ~small
        if not bool(open_.any()):
            break
    if point.x.dtype != torch.float32:
        return point, shown, torch.zeros_like(shown)
    coarse |= shown & terms.cancel_mostly(point, _linearised(field, point)[1], rounding)
    return point, shown, coarse


def _checked_correction(
    field: Evaluator,
    point: Point,
    among: Tensor,
    terms: EquationTerms,
    rounding: Tensor,
    budget: StepBudget,
) -> tuple[Tensor, Tensor]:
    """Newton's correction, and where it is small and accounts for the residual."""
    jacobian, product = _linearised(field, point)
    negligible = terms.negligible(point, product, rounding)
    best, least = torch.zeros_like(point.x), torch.full_like(rounding, math.inf)
    # Scaling would cost a stencil its symmetry, and with it the quickest method.
    ways = [
        lambda b: _roughly_solved(jacobian, b, budget),
        lambda b: _matrix_free(jacobian, budget)[0](b),
    ]
    if fits_dense(point.space, DenseOrder.REFINE):
        ways = [_dense(field, point)[0]]
    for solve in ways:
        correction = solve(point.value * field.unit * among).nan_to_num(0.0, 0.0, 0.0)
        left = terms.unexplained(point, product, correction)
        best, least = torch.where(among & (left < least), correction, best), least.minimum(left)
        among = among & ~(least <= negligible)
        if not bool(among.any()):
            break
    return best, (least <= negligible) & terms.is_small(point, product, best)


def _linearised(field: Evaluator, point: Point) -> tuple[LinearMap, Product]:
    """The Jacobian, and its product in the units of the field's value."""
    jacobian = field.jacobian(point, point.space.scalar(1.0) * field.unit)
    return jacobian, lambda v: jacobian.apply(v) / field.unit


def with_exact_zeros(point: Point, start: Tensor, failing: Tensor) -> list[Tensor]:
    """Guesses at a zero with entries of exactly 0, which no relative tolerance would reach."""
    space, levels = point.space, LEVELS[point.x.dtype]
    size = torch.maximum(space.largest(point.x), space.largest(start))
    small = space.free_entries & (point.x.abs() <= levels.stalled**0.5 * size) & (point.x != 0)
    tiny = small & (point.x.abs() <= levels.stalled * size)
    masks = [small & failing, tiny, small]
    return [
        point.x * ~mask
        for index, mask in enumerate(masks)
        if bool(mask.any()) and not any(mask.equal(other) for other in masks[:index])
    ]


def _dense(field: Evaluator, point: Point) -> tuple[Product, Product]:
    """A step passes if it lowers the scaled residual or, as Deuflhard has it, the correction."""
    model = DenseModel(for_axes(field, point))
    scaled = model.equilibrated()
    inverse = scaled.above(MARGIN * eps_of(point.x)).inverse

    def distance(value: Tensor) -> Tensor:
        column = model.encode(value)
        both = torch.stack([scaled.rows * column, inverse @ column / scaled.columns.mT])
        return both.norm(dim=-2).reshape(2, *point.norm.shape)

    return partial(model.times, inverse), distance


def _matrix_free(jacobian: LinearMap, budget: StepBudget) -> tuple[Product, Product]:
    ways = scalings(jacobian)
    scaled, norm = ways[budget.way % len(ways)](), jacobian.metric.safe_norm
    return (
        lambda value: scaled.columns * _roughly_solved(scaled.op, scaled.rows * value, budget),
        lambda value: norm(scaled.rows * value)[None],
    )


def _roughly_solved(op: LinearMap, b: Tensor, budget: StepBudget) -> Tensor:
    tolerance = budget.forcing * op.metric.safe_norm(b)
    goal = Goal(tolerance, eps_of(b) * op.scale, budget.products, budget.patience)
    return newton_direction(op, b, goal, torch.ones_like(goal.tolerance, dtype=torch.bool))
