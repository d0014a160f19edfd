"""Run a solver's stages in turn, until the norm of the field meets its target."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base.solution import Status
from .._checks.backward_error import check_zero
from .._checks.independence import require_independent
from .._checks.tolerances import MARGIN
from .._evaluation.candidate import Candidate, RetryReason
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.host import Host, Row
from ..manifolds._space import Space
from .loop import Search
from .method import (
    CONVERGED,
    LINE_SEARCH_FAILED,
    NO_ZERO_FOUND,
    RUNNING,
    UNBOUNDED,
    UNSUITED,
    Stage,
    Strategy,
)
from .monitor import Monitor
from .target import Target

# An x that keeps this share of its length is not on its way to a zero at the origin.
_UNSHRUNK = 0.99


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


class Driver:
    """One run of a solver on one field.

    Attributes:
        point, status: where each problem is, and RUNNING or how it has ended.
        residual, norm: that of `point` in the field's own units, on the host and as a tensor.
        fading: where the target was met again and again, to no effect.
    """

    point: Point
    norm: Tensor
    residual: Row

    # Meeting the target so often to no effect means drift, or a field that only fades.
    max_idle_restarts = 3

    def __init__(
        self, field: Evaluator, solver: Strategy, max_steps: int, monitor: Monitor
    ) -> None:
        self.field, self.solver, self.max_steps, self.monitor = field, solver, max_steps, monitor

    def run(
        self, space: Space, tolerance: Tolerance | None, earlier: Candidate | None
    ) -> Candidate:
        """Of an `earlier` answer, only the items that lack digits move."""
        with np.errstate(all="ignore"):
            return self._run(space, tolerance, earlier)

    def _run(
        self, space: Space, tolerance: Tolerance | None, earlier: Candidate | None
    ) -> Candidate:
        field, host = self.field, Host.of(space)
        self.host, self.start, self.fading = host, space, np.False_
        self._go_to(first := field.begin(space))
        began, is_finite = self.norm, self.residual < np.inf
        slope = require_independent(field, first) if field.is_untrusted else None
        self.target = target = Target(field, host, first, self.residual, tolerance, slope)
        if self.solver._needs_scale and target.is_rough:
            target.measure(first)
        self.monitor.begin(first.x, began)
        steps = self.monitor.steps + 0.0 * is_finite
        if earlier is not None:
            steps, retry, status = host.read(earlier.steps, earlier.retry, earlier.status)
        self.search = Search(field, host, target, self.monitor, steps, self.max_steps)
        self.allowed = target.allowed(~is_finite)
        self.status = self._status(host.where(is_finite, RUNNING, Status.NON_FINITE.value))
        if earlier is not None:
            self.status = host.where(
                (retry == RetryReason.NONE.value) | (retry > RetryReason.LARGE_ERROR.value),
                host.where(retry == RetryReason.UNRECOVERABLE.value, status, Status.STOPPED.value),
                self.status,
            )
        if host.any(self.status == RUNNING):
            self._run_stages()
        if tolerance is not None and tolerance.rtol and field.is_untrusted and space.flat:
            self._hold_each_equation()
        # A built-in problem mostly comes with its answer, whose value then needs no copy.
        if not field.norm_is_conclusive and (tolerance is None or self.point is first):
            self.point = field.rescale(self.point, target.scale)
        retry = host.where(
            _gave_up(self.status), RetryReason.STALLED.value, RetryReason.UNRECOVERABLE.value
        )
        retry = retry * (self.status != CONVERGED)
        status, retry, steps = host.scalars(self.status, retry, self.search.steps, dtype=torch.long)
        is_limited = tolerance is not None and not tolerance.floored
        return Candidate(
            field,
            self.point,
            status,
            retry,
            self.norm if host.all(is_finite) else self.norm.where(began.isfinite(), began),
            steps,
            target.scale,
            self.allowed if is_limited else None,
            target.is_rough,
            first=first.with_norm(began),
        )

    def _hold_each_equation(self) -> None:
        """A norm may miss `rtol` by rounding only if each equation is at its own rounding."""
        host, target, allowed = self.host, self.target, self.allowed
        spared = (self.status == CONVERGED) & (self.residual > target.asked)
        if host.any(unearned := spared & ~self._is_at_rounding(spared)):
            target.insist(unearned)
            self.status = host.where(unearned, RUNNING, self.status)
            self._run_stages()
            limited = unearned & (self.status == Status.PRECISION_LIMIT.value)
            earned = self._is_at_rounding(limited & (self.residual <= MARGIN * allowed))
            self.status = host.where(earned, CONVERGED, self.status)
            self.allowed = host.where(earned, MARGIN * allowed, self.allowed)

    def _is_at_rounding(self, items: Row) -> Row:
        if not self.host.any(items):
            return items
        self.point = self.field.rescale(self.point, self.target.scale)
        check = check_zero(self.field, self.point, self.host.scalar(items), stalled=True)
        return self.host.read(check.holds)[0] > 0

    def _go_to(self, point: Point) -> None:
        self.point, self.norm = point, self.field.residual(point)
        (self.residual,) = self.host.read(self.norm)

    def _run_stages(self) -> None:
        """Each method in turn takes the problems that the earlier ones gave up on."""
        host, failure = self.host, UNSUITED + 0 * self.status
        for stage in self.solver._stages(self.field, self.start):
            is_blind = self.start.flat and stage.scales
            # In uneven units, what looks like rounding may only be a method's limit.
            unsure = (self.status == Status.PRECISION_LIMIT.value) & is_blind
            open_ = (_gave_up(self.status) | unsure) & (self.search.steps < self.max_steps)
            open_ = (self.status == RUNNING) | (open_ & ~self.fading)
            if stage.only_unsuited:
                open_ = open_ & (self.status == UNSUITED)
            if self.monitor.stopped or not host.any(open_):
                continue
            (self._search_afresh if stage.from_start else self._search)(stage, open_)
            if host.all(self.status == CONVERGED):
                return
            if not (stage.tentative or stage.preconditioned):
                failure = host.where(failure == UNSUITED, self.status, failure)
        # The later stages only confirm what the first thorough one has found.
        failure = host.where(failure == LINE_SEARCH_FAILED, failure, NO_ZERO_FOUND)
        self.status = host.where(_gave_up(self.status), failure, self.status)

    def _search_afresh(self, stage: Stage, items: Row) -> None:
        """From the start. A problem that ends no better gets its point and status back."""
        host, best, residual, before = self.host, self.point.space, self.residual, self.status
        self._restart(self.start.where(host.scalar(items), best))
        self._search(stage, items)
        worse = items & (self.status != CONVERGED) & ~(self.residual <= residual)
        if host.any(worse):
            self._restart(best.where(host.scalar(worse), self.point.space))
        worse &= self.status != Status.MAX_STEPS.value
        self.status = host.where(worse, before, self.status)

    def _restart(self, space: Space) -> None:
        self._go_to(self.field.evaluate(space))
        self.target.measure(self.point)

    def _search(self, stage: Stage, running: Row) -> None:
        """Search again from where a problem is, for as long as it misses the target afresh."""
        field, host, target, restarts = self.field, self.host, self.target, 0
        while host.any(running):
            field.aim_for(float((target.goal / target.size).min()))
            relative, length = self.residual / target.size, target.length
            point, reason = self.search.run(stage, field.rescale(self.point, target.scale), running)
            self._go_to(point)
            missed = running & ~(self.residual <= target.goal)
            if target.stays(point, missed | (reason == UNBOUNDED)):
                self.status = host.where(running, CONVERGED, self.status)
                return
            # The next method must try, even where this one has stopped near rounding.
            # A poor preconditioner may stop it there, and no check follows a given tolerance.
            is_tentative = stage.tentative or (stage.preconditioned and target.limit is not None)
            excused = _gave_up(reason) if is_tentative else reason == UNSUITED
            excused &= (self.search.steps < self.max_steps) & (not self.monitor.stopped)
            if not (host.any(excused) and target.stays(point, missed & ~excused)):
                target.measure(point)
            gained = self.residual / target.size < 0.5 * relative
            restarts += ~gained & (target.length >= _UNSHRUNK * length)
            idle = running & (reason == RUNNING) & (restarts >= self.max_idle_restarts)
            reason, self.fading = host.where(idle, NO_ZERO_FOUND, reason), self.fading | idle
            unexplained = (reason != RUNNING) & (self.residual <= target.noisy) & ~excused
            if host.any(unexplained & (self.residual > target.noise_level)):
                target.estimate_noise(point, unexplained)
            self.allowed = host.where(running, target.allowed(reason != RUNNING), self.allowed)
            excused &= self.residual > target.goal
            status = host.where(excused, reason, self._status(reason))
            self.status = host.where(running, status, self.status)
            running = self.status == RUNNING

    def _status(self, reason: Row) -> Row:
        where, stalled = self.host.where, reason != RUNNING
        met = (self.residual <= self.allowed) & (reason != UNBOUNDED)
        if self.host.all(met):
            return CONVERGED * 1.0 * met
        status = where(self.search.steps >= self.max_steps, Status.MAX_STEPS.value, RUNNING)
        failure = where(
            self.residual <= self.target.noise_level, Status.PRECISION_LIMIT.value, reason
        )
        status = where(stalled, failure, Status.STOPPED.value if self.monitor.stopped else status)
        return where(met, CONVERGED, status)


def _gave_up(status: Row) -> Row:
    return (status == NO_ZERO_FOUND) | (status == LINE_SEARCH_FAILED) | (status == UNSUITED)
