"""Check each equation's backward error, and refine failures by equilibrated Newton steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._base.solution import Status
from .._checks.backward_error import ZeroCheck, check_zero
from .._checks.boundary import fades_at_edge
from .._checks.cancellation import EquationTerms
from .._evaluation.candidate import Candidate, RetryReason
from .._evaluation.evaluator import Point
from .._linalg.dense import divide
from .._linalg.dense_model import DenseOrder, fits_dense
from ..manifolds._space import Space
from .equilibrated_newton import (
    StepBudget,
    confirmed,
    corrected,
    scaled_newton_step,
    with_exact_zeros,
)
from .monitor import Monitor

# The share to which a step of use lowers the worst equation: outward, and otherwise.
_OUTWARD_GAIN, _GAIN = 0.1, 0.7


@dataclass
class Refinement:
    """One attempt on the answer `found`, whose search began at `start`.

    Attributes:
        quick_steps, far_steps: the most steps for a point that is nearly right, and for any other.
        idle_steps: the most that may be of little use.
        patience: the Krylov steps in which a step must halve its linear residual.
        least_work, most_products: a check may cost as much as the solve so far, or the first of
            these. One linear solve in it takes no more than the second.
    """

    found: Candidate
    start: Space
    max_steps: int
    monitor: Monitor
    quick_steps: int = 5
    far_steps: int = 40
    idle_steps: int = 4
    patience: int = 30
    least_work: int = 100
    most_products: int = 1000

    def __post_init__(self) -> None:
        self.field, self.steps = self.found.field, self.found.steps
        self.searched = self.field.work.total
        self.allowance = max(self.searched, self.least_work)
        self.budget = StepBudget(min(self.allowance, self.most_products))

    def verify(self) -> Candidate:
        """Check the zeros that the search claims, with a few steps for those that just miss."""
        claimed = self.found.status == Status.CONVERGED
        with self.monitor.checking():
            best, zero = self._newton(self.found.point, claimed, quick=True)
            point = self.found.point
            if bool((claimed & ~zero).any()):
                # Where a few steps do not mend it, the search's own point may be as good as any.
                point, check = self._checked(point, claimed & ~zero, stalled=True)
                point, zero = best.where(zero, point), zero | check.holds
            elif best is not point:
                point = best.where(zero, point)
            found, failed = self._with_zeros(point, zero), claimed & ~zero
        return replace(
            found,
            status=found.status.masked_fill(failed, Status.NO_ZERO_FOUND),
            retry=found.retry.masked_fill(failed, RetryReason.UNMET_EQUATIONS),
            onward=best.space.where(failed, found.point.space),
        )

    def refine(self, start: Space, among: Tensor) -> Candidate:
        """More steps, from `start`. An item that they bring to no zero stays as it was."""
        with self.monitor.checking():
            point, zero = self._newton(self.field.evaluate(start), among, quick=False)
            point, check = self._checked(point, among & ~zero, stalled=True)
            zero = zero | check.holds
            return self._with_zeros(point.where(zero, self.found.point), zero)

    def _with_zeros(self, point: Point, zero: Tensor) -> Candidate:
        """The answer in which the equations of the items `zero` hold at `point`."""
        field, found = self.field, self.found
        status, retry = found.status * ~zero, found.retry * ~zero
        any_zero, any_moved = torch.stack([zero.any(), (self.steps > found.steps).any()]).tolist()
        if any_zero and point.space.flat:
            point, failure, error = self._with_small_error(point, zero)
            status, retry = (torch.where(zero, failure, status), torch.where(zero, error, retry))
        elif any_zero and point.space.may_have_edge:
            fading = fades_at_edge(field, point, self.start, zero)
            status = status.masked_fill(fading, Status.UNRESOLVED)
            retry = retry.masked_fill(fading, RetryReason.LARGE_ERROR)
        return replace(
            found,
            point=point,
            status=status,
            retry=retry,
            residual=found.residual if point is found.point else field.residual(point),
            steps=self.steps,
            scale=field.sensitivity(point) if any_zero and any_moved else found.scale,
        )

    def _with_small_error(self, point: Point, zero: Tensor) -> tuple[Point, Tensor, Tensor]:
        """Correct the zeros whose small residual hides an error. Also their status and reason."""
        field, unmended = self.field, torch.zeros_like(zero)
        closer, retry = None, RetryReason.NONE * zero
        # The products of a dense Jacobian must be few, or few beside those of the search.
        order = min(max(DenseOrder.CHECK, self.searched // 2), DenseOrder.RETRY)
        if point.x.dtype == torch.float32 and fits_dense(point.space, order):
            closer, retry = corrected(field, point, zero)
        if closer is not None:
            holds = check_zero(field, closer, zero, stalled=False).holds
            # In a curved valley one correction is not enough.
            unmended = zero & ~holds & (point.space.largest(closer.x - point.x) > 0)
            point = closer.where(holds, point)
        terms = EquationTerms.of(field, point, zero)
        status = Status.UNRESOLVED * (retry == RetryReason.LARGE_ERROR)
        if not bool((suspect := terms.unconfirmed | unmended).any()):
            return point, status, retry
        closer, shown, coarse = confirmed(field, replace(terms, unconfirmed=suspect), self.budget)
        closer, check = self._checked(closer, shown, stalled=True)
        status = status.masked_fill(terms.unconfirmed & ~check.holds, Status.NO_ZERO_FOUND)
        retry = retry.maximum(RetryReason.LOW_PRECISION * coarse)
        retry = retry.masked_fill(status != Status.CONVERGED, RetryReason.LARGE_ERROR)
        return closer.where(check.holds, point), status, retry

    def _newton(self, point: Point, among: Tensor, quick: bool) -> tuple[Point, Tensor]:
        """Equilibrated Newton steps until the check passes. Also returns where it does."""
        field, moving, zero = self.field, among, torch.zeros_like(among)
        idle, most = torch.zeros_like(self.steps), self.quick_steps if quick else self.far_steps
        is_dense = fits_dense(point.space, DenseOrder.REFINE)
        for taken in range(most + 1):
            point, check = self._checked(point, moving, stalled=False)
            zero = zero | check.holds
            moving = moving & ~zero & (self.steps < self.max_steps) & (idle < self.idle_steps)
            spent = field.work.total > self.searched + self.allowance
            if quick and not is_dense:
                moving &= (idle == 0) & (not spent)
            if taken == most or self.monitor.stopped or not bool(moving.any()):
                break
            # After a step of little use, the next is scaled in another way.
            way = 0 if quick or is_dense else int(idle.max())
            budget = replace(self.budget, patience=self.patience, way=way)
            before = point
            point, moved = scaled_newton_step(field, point, check.allowed, moving, budget)
            if bool(moved.any()):
                self.steps = self.steps + moved
                self.monitor.step(point.x.clone, field.residual(point), "newton")
            idle += moving & (~moved | _is_idle(before, point, check.allowed))
            moving = moved if quick or is_dense else moving
        return point, zero

    def _checked(self, point: Point, among: Tensor, stalled: bool) -> tuple[Point, ZeroCheck]:
        """Check `point`. If it fails, also try it with its tiny entries set to 0."""
        check = check_zero(self.field, point, among, stalled)
        holds = check.holds
        if bool((among & ~holds).any()):
            space, failing = point.space, point.value.abs() > check.allowed
            for x in with_exact_zeros(point, self.start.x, failing):
                guess = self.field.evaluate(space.at(torch.where(among & ~holds, x, point.x)))
                better = space.largest(guess.value * failing) < space.largest(point.value * failing)
                found = check_zero(self.field, guess, among & ~holds & better, stalled).holds
                point, holds = guess.where(found, point), holds | found
        return point, ZeroCheck(holds, check.allowed)


def _is_idle(before: Point, after: Point, allowed: Tensor) -> Tensor:
    """Whether a step gained little. Outward it must gain more, or the field may only be fading."""
    allowed = torch.where(allowed > 0, allowed, before.value.abs())
    worst = [p.space.largest(divide(p.value, allowed)) for p in (before, after)]
    gain = torch.where(after.space.length > before.space.length, _OUTWARD_GAIN, _GAIN)
    return worst[1] > gain * worst[0]
