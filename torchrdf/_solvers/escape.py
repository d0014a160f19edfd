"""Leave a saddle along its negative curvature, and detect a cost that is unbounded below."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._base.solution import Status
from .._checks.saddle import Curvature
from .._checks.tolerances import ACCURACY, MARGIN, MAX_ROUNDING_RADIUS, ROUNDINGS
from .._evaluation.candidate import Candidate, RetryReason
from .._evaluation.evaluator import Point
from .._linalg.dense import any_of, eps_of
from ..manifolds._space import Space

# The growth of x or of the gradient from which a failed descent has run off, or met a pole.
_FAR = 1e3
# The lengths that are tried along a flat direction, beside that of x. They are short, so as not to
# leap out of a true minimum.
_FLAT_STEPS = 1e-2, -1e-2, 1e-3, -1e-3
# A step off a saddle must lower the cost by this share of the curvature times its square.
_SUFFICIENT_FALL = 1 / 16


def is_higher(point: Point, other: Point, first: Point | None = None) -> Tensor:
    """By more than rounding, in which the fall since `first` may have cancelled."""
    (cost,), (before,) = point.carry, other.carry
    return ~(cost - before <= _rounding(other, first)) & before.isfinite()


def _rounding(point: Point, first: Point | None) -> Tensor:
    (cost,) = point.carry
    fallen = 0.0 if first is None else (first.carry[0] - cost).abs()
    return ROUNDINGS * eps_of(point.x) * (cost.abs() + fallen)


def leave_saddles(
    found: Candidate, curvature: Curvature, among: Tensor
) -> tuple[Space | None, Tensor]:
    """Points lower than the slope explains, if there are any, and where they are."""
    field, point, first = found.field, found.point, found.first
    assert first is not None
    space, length = point.space, field.probe_length(point.space, 1)
    negative = among & curvature.is_negative
    # With no curvature to speak of, a cubic term decides.
    usual = curvature.most.maximum(first.norm / length)
    slight = (MARGIN * usual).sqrt() * (found.residual / length).sqrt() + ACCURACY**2 * usual
    flat = negative | (curvature.least <= slight) | (first.norm == 0)
    flat &= among & (not curvature.is_scaled)
    any_negative, any_flat = any_of(negative, flat)
    lower, left, rounding = space, torch.zeros_like(among), _rounding(point, None)
    ray, white = field.ray(point, curvature.direction), space.whiten(curvature.direction)
    is_summed = getattr(field, "is_summed", False) and among.numel() > 1

    def slope_at(at: Point) -> Tensor:
        return space.total(at.space.dual(at.value) * white) * field.unit

    # The unit of a direction in which x is 0 is unknown, so the fall must also be visible.
    step = length.maximum((_FAR * rounding / -curvature.along).sqrt()).clamp(max=space.max_step)
    slope = slope_at(point)
    step = torch.where(negative, step.copysign(-slope), 0.0)
    while any_negative:
        trial = ray(step)
        actual = trial.carry[0] - point.carry[0]
        estimated = 0.5 * step * (slope + slope_at(trial))
        hidden = ((actual - estimated).abs() <= rounding) & (not curvature.is_scaled)
        hidden = ~(actual > rounding) if is_summed else hidden
        change = torch.where(hidden, estimated, actual)
        fell = (
            negative
            & (change < _SUFFICIENT_FALL * curvature.along * step**2)
            & trial.norm.isfinite()
        )
        fell &= hidden | (change < -rounding)
        lower, left, step = trial.space.where(fell, lower), left | fell, step / MARGIN
        negative = (negative > fell) & (-curvature.along * step.abs() > found.residual)
        negative &= step.abs() > eps_of(step) * length
        step, any_negative = step * negative, bool(negative.any())
    # The cost's rounding may hide so small a fall, so the slope must have grown steeper.
    explained = MARGIN * found.residual + ROUNDINGS * eps_of(step) * usual * length
    for share in _FLAT_STEPS * any_flat:
        trial = ray(step := share * length * (flat > left))
        fell = (slope_at(trial) * step.sign() < -explained) & trial.norm.isfinite()
        fell &= is_summed | ~is_higher(trial, point, first)
        lower, left = trial.space.where(fell, lower), left | fell
    return lower if bool(left.any()) else None, left


def has_run_off(found: Candidate, is_checked: bool) -> Candidate:
    """Give the status `UNBOUNDED` to the items whose cost seems to have no minimum.

    Also ask for float64 where x is so near the manifold's boundary that rounding hides its error.
    """
    field, point, first, space = found.field, found.point, found.first, found.point.space
    assert first is not None
    now, then = space.largest(point.x), space.largest(first.x)
    far = now > _FAR * then.clamp(min=1)
    is_open = not (space.flat or space.bounded)
    if is_open:
        # Toward the edge of a cone or a ball, it is the rounding of x that grows.
        far |= (_FAR * now < then) | ~(space.rounding_radius <= _FAR * first.space.rounding_radius)
    failed = (found.retry == RetryReason.STALLED) | (found.retry == RetryReason.UNMET_EQUATIONS)
    failed |= found.status == Status.NO_ZERO_FOUND
    # Beside so large an x, a gradient that has not fallen at all passes for rounding.
    failed |= (found.status == Status.PRECISION_LIMIT) & (_FAR * found.residual > first.norm)
    slope = (first.carry[0] - point.carry[0]) / field.probe_length(space, 1)
    unbounded = failed & (far | (found.residual > _FAR * (first.norm + slope)))
    unbounded &= is_higher(first, point)
    # A gradient that fades meets any tolerance.
    far &= (found.status == Status.CONVERGED) | ((found.status == Status.UNRESOLVED) & is_open)
    if is_checked and point.x.dtype == torch.float64:
        # The rounding of so large an x can also excuse a slope that has never flattened.
        unbounded |= far & (_FAR * found.residual > first.norm + slope) & space.flat
    nearer, stretch = point, 1.0
    while space.flat and bool(far.any()) and (stretch := _FAR * stretch) * eps_of(now) < _FAR:
        beyond = field.evaluate(space.at(torch.where(far, stretch * point.x, point.x)))
        far, nearer = far & is_higher(nearer, beyond, first), beyond
    status, retry = found.status, found.retry
    if space.flat:
        unbounded |= far
    elif is_open and is_checked:
        # There, any gradient passes for rounding.
        unbounded |= far & ~(found.residual <= ACCURACY * (first.norm + slope / _FAR))
        unresolved = (status == Status.CONVERGED) & (space.rounding_radius > MAX_ROUNDING_RADIUS)
        retry = retry.maximum(RetryReason.LOW_PRECISION * unresolved)
        if point.x.dtype == torch.float64:
            status = status.masked_fill(unresolved, Status.UNRESOLVED)
    return replace(
        found,
        status=status.masked_fill(unbounded, Status.UNBOUNDED),
        retry=retry.masked_fill(unbounded > failed, RetryReason.UNRECOVERABLE),
    )
