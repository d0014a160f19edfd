"""From a start to a status: search, ask for the verdict, and try harder where it is in doubt."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import divide
from .._verdict.cancellation import Terms
from .._verdict.independence import require_independent
from .._verdict.zero import ZeroVerdict, judge_zero
from ..manifolds._space import Space
from .base import RUNNING, Solver
from .monitor import Monitor
from .rescue import confirmed, corrected, scaled_newton_step, with_exact_zeros
from .search import Reached, search
from .target import Target
from .trust_region import TrustRegion

# Meeting the target again and again to no effect means drift, or a field that only fades.
_MAX_IDLE_RESTARTS = 3
# Scaled Newton steps: for a point that is nearly right, for any other, and of little use.
_QUICK_STEPS, _MAX_RESCUE_STEPS, _MAX_IDLE_STEPS = 5, 40, 4


@dataclass(frozen=True)
class Tolerance:
    """`atol + rtol * start`. With no `start`, the driver's first residual is used.

    A start that the library chose may already be exact; then the tolerance is `floored` at
    the default one.
    """

    atol: float
    rtol: float
    start: Tensor | None = None
    floored: bool = False

    def resolve(self, first: Tensor) -> Tensor:
        return self.atol + self.rtol * (first if self.start is None else self.start)


@dataclass(frozen=True)
class Outcome:
    """`point` is freshly evaluated, and `scale` is the size of the Jacobian there.

    `needs_digits` says that a zero in float32 has a small residual, but may have a large error.
    """

    point: Point
    status: Tensor
    residual: Tensor
    steps: Tensor
    scale: Tensor
    needs_digits: bool = False
    scale_is_rough: bool = False


class Driver:
    """One run of a solver on one field.

    Args:
        rescues: whether other steps may take over where `solver` fails far from a zero.
    """

    def __init__(
        self, field: Evaluator, solver: Solver, max_steps: int, monitor: Monitor, rescues: bool
    ) -> None:
        self.field, self.solver, self.max_steps = field, solver, max_steps
        self.monitor, self.rescues, self.needs_digits = monitor, rescues, False

    def run(self, space: Space, tolerance: Tolerance | None) -> Outcome:
        field, first = self.field, self.field.begin(space)
        residual = field.residual(first)
        limit = None if tolerance is None else tolerance.resolve(residual)
        slope = require_independent(field, first) if field.is_untrusted else None
        target = Target(field, first, limit, tolerance is not None and tolerance.floored, slope)
        if self.solver._needs_scale and target.is_rough:
            target.measure(first)
        self.monitor.begin(first.x, residual)
        self.start, self.steps = space, space.scalar(self.monitor.steps, torch.int64)
        self.fading = space.scalar(False, torch.bool)
        point, status = self._run_stages(first, target)
        if tolerance is None and not field.norm_is_conclusive:
            point, status = self._settle(field.rescale(point, target.scale), status, target)
        residual = field.residual(point)
        return Outcome(
            point, status, residual, self.steps, target.scale, self.needs_digits, target.is_rough
        )

    def _run_stages(self, point: Point, target: Target) -> tuple[Point, Tensor]:
        """Each method in turn takes the problems that the earlier ones gave up on."""
        field, residual = self.field, self.field.residual(point)
        reason = torch.where(residual.isfinite(), RUNNING, Status.NON_FINITE)
        first, *others = self.solver._stages(field, point)
        point, status = self._search(
            first.method, point, self._status(target, residual, reason), target
        )
        first_status = status
        for stage in others:
            # In uneven units, what looks like rounding may only be a method's limit.
            unsure = (status == Status.PRECISION_LIMIT) & (
                point.space.flat and isinstance(stage.method, TrustRegion)
            )
            open_ = (_gave_up(status) | unsure) & (self.steps < self.max_steps) & ~self.fading
            if self.monitor.stopped or not bool(open_.any()):
                break
            running = status.masked_fill(open_, RUNNING)
            if stage.from_start:
                point, status = self._search_afresh(stage.method, point, status, running, target)
            else:
                point, status = self._search(stage.method, point, running, target)
        return point, torch.where(_gave_up(status) & _gave_up(first_status), first_status, status)

    def _search_afresh(
        self, method: Solver, best: Point, before: Tensor, status: Tensor, target: Target
    ) -> tuple[Point, Tensor]:
        """From the start. A problem that ends no better gets its point and status back."""
        field, open_, residual = self.field, status == RUNNING, self.field.residual(best)
        point = field.evaluate(best.space.where(~open_, self.start))
        target.measure(point)
        point, status = self._search(method, point, status, target)
        worse = open_ & (status != Status.CONVERGED) & ~(field.residual(point) <= residual)
        if bool(worse.any()):
            point = field.evaluate(best.space.where(worse, point.space))
            target.measure(point)
        return point, torch.where(worse & (status != Status.MAX_STEPS), before, status)

    def _search(
        self, method: Solver, point: Point, status: Tensor, target: Target
    ) -> tuple[Point, Tensor]:
        """Search again from where a problem is, for as long as it misses the target afresh."""
        field, residual, restarts = self.field, self.field.residual(point), torch.zeros_like(status)
        while bool((running := status == RUNNING).any()):
            field.aim_for(target.goal / target.size)
            relative, length = residual / target.size, target.length
            start = Reached(field.rescale(point, target.scale), status, self.steps)
            end = search(field, start, method, target, running, self.max_steps, self.monitor)
            point, self.steps, residual = end.point, end.steps, field.residual(end.point)
            target.refresh(point, residual)
            restarts += ~(residual / target.size < 0.5 * relative) & (
                target.length >= 0.99 * length
            )
            idle = (end.reason == RUNNING) & (restarts >= _MAX_IDLE_RESTARTS)
            reason, self.fading = (
                torch.where(idle, Status.NO_ZERO_FOUND, end.reason),
                self.fading | idle,
            )
            unexplained = running & (reason != RUNNING) & (residual <= target.noisy)
            if bool((unexplained & (residual > target.floor)).any()):
                target.estimate_noise(point, unexplained)
            status = torch.where(running, self._status(target, residual, reason), status)
        return point, status

    def _status(self, target: Target, residual: Tensor, reason: Tensor) -> Tensor:
        stalled = reason != RUNNING
        status = torch.where(stalled & (residual <= target.floor), Status.PRECISION_LIMIT, reason)
        status = torch.where(~stalled & (self.steps >= self.max_steps), Status.MAX_STEPS, status)
        if self.monitor.stopped:
            status = torch.where(stalled, status, Status.STOPPED)
        return torch.where(target.is_met(residual, stalled), Status.CONVERGED, status)

    def _settle(self, point: Point, guess: Tensor, target: Target) -> tuple[Point, Tensor]:
        """Replace the search's `guess` at the status by the verdict."""
        claimed = guess == Status.CONVERGED
        open_ = claimed | (_gave_up(guess) & self.rescues)
        searched = self.steps
        best, zero = self._polish(point, claimed, _QUICK_STEPS)
        # Where a few steps do not mend it, the search's own point may be as good as any.
        point, verdict = self._judged(point, claimed & ~zero, stalled=True)
        best, zero = point.where(verdict.holds, best), zero | verdict.holds
        # The search may have been led astray by the units, so its start gets a try too.
        for start in (best.space, self.start)[: 1 + self.rescues]:
            if bool((left := open_ & ~zero).any()):
                again, found = self._polish(self.field.evaluate(start), left, _MAX_RESCUE_STEPS)
                again, verdict = self._judged(again, left & ~found, stalled=True)
                found = found | verdict.holds
                best, zero = again.where(found, best), zero | found
        point = best.where(zero, point)
        if point.space.flat and bool(zero.any()):
            claimed = claimed | zero
            point, zero = self._with_small_error(point, zero)
        if bool((zero & (self.steps > searched)).any()):
            target.measure(point)
        failure = torch.where(self.steps >= self.max_steps, Status.MAX_STEPS, Status.NO_ZERO_FOUND)
        failure = torch.full_like(guess, Status.STOPPED) if self.monitor.stopped else failure
        return point, torch.where(zero, Status.CONVERGED, torch.where(claimed, failure, guess))

    def _with_small_error(self, point: Point, zero: Tensor) -> tuple[Point, Tensor]:
        """Correct the zeros whose small residual hides an error, and drop those that stay wrong."""
        field, closer = self.field, None
        if self.rescues:
            closer, self.needs_digits = corrected(field, point)
        unmended = torch.zeros_like(zero)
        if closer is not None:
            holds = judge_zero(field, closer, zero, stalled=False).holds
            # In a curved valley one correction is not enough.
            unmended = zero & ~holds & (point.space.largest(closer.x - point.x) > 0)
            point = closer.where(holds, point)
        terms = Terms.of(field, point, zero)
        if not bool((suspect := terms.doubtful | unmended).any()):
            return point, zero
        closer, shown, coarse = confirmed(field, replace(terms, doubtful=suspect))
        self.needs_digits |= coarse
        closer, verdict = self._judged(closer, shown, stalled=True)
        return closer.where(verdict.holds, point), (zero & ~terms.doubtful) | verdict.holds

    def _polish(self, point: Point, among: Tensor, most: int) -> tuple[Point, Tensor]:
        """Scaled Newton steps until the verdict holds. Returns the point, and where it does."""
        field, moving, zero = self.field, among, torch.zeros_like(among)
        idle = torch.zeros_like(self.steps)
        for taken in range(most + 1):
            point, verdict = self._judged(point, moving, stalled=False)
            zero = zero | verdict.holds
            moving = moving & ~zero & (self.steps < self.max_steps) & (idle < _MAX_IDLE_STEPS)
            if taken == most or self.monitor.stopped or not bool(moving.any()):
                break
            before = point
            point, moving = scaled_newton_step(field, point, verdict.allowed, moving)
            if bool(moving.any()):
                self.steps = self.steps + moving
                self.monitor.step(point.x.clone, field.residual(point), "newton")
            idle += _is_idle(before, point, verdict.allowed)
        return point, zero

    def _judged(self, point: Point, among: Tensor, stalled: bool) -> tuple[Point, ZeroVerdict]:
        """The verdict on `point`, or on that with some entries set to 0 if that is a zero."""
        verdict = judge_zero(self.field, point, among, stalled)
        holds = verdict.holds
        if bool((among & ~holds).any()):
            space, failing = point.space, point.value.abs() > verdict.allowed
            for x in with_exact_zeros(point, self.start.x, failing):
                guess = self.field.evaluate(space.at(torch.where(among & ~holds, x, point.x)))
                better = space.largest(guess.value * failing) < space.largest(point.value * failing)
                found = judge_zero(self.field, guess, among & ~holds & better, stalled).holds
                point, holds = guess.where(found, point), holds | found
        return point, ZeroVerdict(holds, verdict.allowed)


def _gave_up(status: Tensor) -> Tensor:
    return (status == Status.NO_ZERO_FOUND) | (status == Status.LINE_SEARCH_FAILED)


def _is_idle(before: Point, after: Point, allowed: Tensor) -> Tensor:
    """Whether a step gained little. Outward it must gain more, or the field may only be fading."""
    allowed = torch.where(allowed > 0, allowed, before.value.abs())
    worst = [p.space.largest(divide(p.value, allowed)) for p in (before, after)]
    return worst[1] > torch.where(after.space.length > before.space.length, 0.1, 0.7) * worst[0]
