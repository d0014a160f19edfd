"""One attempt: a solver's stages in turn, until the norm of the field looks small enough."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.attempt import Candidate, Doubt
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense_model import DenseOrder
from .._verdict.independence import require_independent
from ..manifolds._space import Space
from .base import RUNNING, Stage, Strategy
from .monitor import Monitor
from .search import Reached, Search, Trail
from .target import Target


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
    """One run of a solver on one field."""

    # Meeting the target again and again to no effect means drift, or a field that only fades.
    max_idle_restarts = 3

    def __init__(
        self, field: Evaluator, solver: Strategy, max_steps: int, monitor: Monitor
    ) -> None:
        self.field, self.solver, self.max_steps, self.monitor = field, solver, max_steps, monitor
        self.trail: Trail | None = None

    def run(
        self, space: Space, tolerance: Tolerance | None, earlier: Candidate | None
    ) -> Candidate:
        """Of an `earlier` answer, only the items that lack digits move."""
        field, first = self.field, self.field.begin(space)
        residual = began = field.residual(first)
        limit = None if tolerance is None else tolerance.resolve(residual)
        floored = tolerance is not None and tolerance.floored
        slope = require_independent(field, first) if field.is_untrusted else None
        target = Target(field, first, limit, floored, slope)
        if self.solver._needs_scale and target.is_rough:
            target.measure(first)
        self.monitor.begin(first.x, residual)
        self.start, self.steps = space, space.scalar(self.monitor.steps, torch.int64)
        self.fading = space.scalar(False, torch.bool)
        status = self._status(
            target, residual, torch.where(residual.isfinite(), RUNNING, Status.NON_FINITE)
        )
        if earlier is not None:
            closed = (earlier.doubt == Doubt.NONE) | (earlier.doubt > Doubt.ERROR)
            ended = earlier.status.masked_fill(earlier.doubt != Doubt.LOST, Status.STOPPED)
            self.steps, status = earlier.steps, torch.where(closed, ended, status)
        rounds = space.flat and space.x.dtype == torch.float32 and space.size > DenseOrder.CHECK
        if rounds and tolerance is None:
            self.trail = Trail(first.x, residual)
        # A built-in problem mostly comes with its answer, whose value then needs no copy.
        point = first if field.norm_is_conclusive else field.rescale(first, target.scale)
        point, status = self._run_stages(point, status, target)
        if tolerance is None and not field.norm_is_conclusive:
            point = field.rescale(point, target.scale)
        residual = torch.where(began.isfinite(), field.residual(point), began)
        doubt = torch.where(_gave_up(status), Doubt.STALLED, Doubt.LOST)
        return Candidate(
            field,
            point,
            status,
            doubt * (status != Status.CONVERGED),
            residual,
            self.steps,
            target.scale,
            None if floored else limit,
            target.is_rough,
            None if self.trail is None else self.trail.drift(point.space, residual),
            first=first.with_norm(began),
        )

    def _run_stages(self, point: Point, status: Tensor, target: Target) -> tuple[Point, Tensor]:
        """Each method in turn takes the problems that the earlier ones gave up on."""
        first, *others = self.solver._stages(self.field, point)
        point, status = self._search(first, point, status, target)
        if not others or bool((status == Status.CONVERGED).all()):
            return point, status
        first_status = status
        for stage in others:
            # In uneven units, what looks like rounding may only be a method's limit.
            unsure = (status == Status.PRECISION_LIMIT) & (point.space.flat and stage.scales)
            open_ = (_gave_up(status) | unsure) & (self.steps < self.max_steps) & ~self.fading
            if self.monitor.stopped or not bool(open_.any()):
                break
            running = status.masked_fill(open_, RUNNING)
            if stage.from_start:
                point, status = self._search_afresh(stage, point, status, running, target)
            else:
                point, status = self._search(stage, point, running, target)
            if first.tentative and stage is others[0]:
                first_status = status
        return point, torch.where(_gave_up(status) & _gave_up(first_status), first_status, status)

    def _search_afresh(
        self, stage: Stage, best: Point, before: Tensor, status: Tensor, target: Target
    ) -> tuple[Point, Tensor]:
        """From the start. A problem that ends no better gets its point and status back."""
        field, open_, residual = self.field, status == RUNNING, self.field.residual(best)
        point = field.evaluate(best.space.where(~open_, self.start))
        target.measure(point)
        point, status = self._search(stage, point, status, target)
        worse = open_ & (status != Status.CONVERGED) & ~(field.residual(point) <= residual)
        if bool(worse.any()):
            point = field.evaluate(best.space.where(worse, point.space))
            target.measure(point)
        return point, torch.where(worse & (status != Status.MAX_STEPS), before, status)

    def _search(
        self, stage: Stage, point: Point, status: Tensor, target: Target
    ) -> tuple[Point, Tensor]:
        """Search again from where a problem is, for as long as it misses the target afresh."""
        field, residual, restarts = self.field, self.field.residual(point), torch.zeros_like(status)
        lingers = stage.lingers and target.tolerance is not None
        search = Search(field, target, self.max_steps, self.monitor, self.trail, lingers)
        while bool((running := status == RUNNING).any()):
            field.aim_for(target.goal / target.size)
            relative, length = residual / target.size, target.length
            start = Reached(field.rescale(point, target.scale), status, self.steps)
            end = stage.method._search(search, start, running)
            point, self.steps, residual = end.point, end.steps, field.residual(end.point)
            missed = ~(residual <= target.goal)
            if target.stays(point, missed | (end.reason == Status.UNBOUNDED)):
                return point, status.masked_fill(running, Status.CONVERGED)
            reason, excused = end.reason, torch.zeros_like(running)
            if stage.tentative:
                excused = running & (reason != RUNNING) & self.monitor.allows(self.steps)
                reason = reason.masked_fill(running > excused, RUNNING)
            if not (stage.tentative and target.stays(point, missed > excused)):
                target.measure(point)
            restarts += ~(residual / target.size < 0.5 * relative) & (
                target.length >= 0.99 * length
            )
            idle = (reason == RUNNING) & (restarts >= self.max_idle_restarts)
            reason = torch.where(idle, Status.NO_ZERO_FOUND, reason)
            self.fading = self.fading | idle
            unexplained = running & (reason != RUNNING) & (residual <= target.noisy) & ~excused
            if bool((unexplained & (residual > target.floor)).any()):
                target.estimate_noise(point, unexplained)
            settled = self._status(target, residual, reason)
            # The next method must try, even where this one has stopped near rounding.
            settled = torch.where(excused & (residual > target.goal), reason, settled)
            status = torch.where(running, settled, status)
        return point, status

    def _status(self, target: Target, residual: Tensor, reason: Tensor) -> Tensor:
        stalled = reason != RUNNING
        status = torch.where(stalled & (residual <= target.floor), Status.PRECISION_LIMIT, reason)
        status = torch.where(~stalled & (self.steps >= self.max_steps), Status.MAX_STEPS, status)
        if self.monitor.stopped:
            status = torch.where(stalled, status, Status.STOPPED)
        met = target.is_met(residual, stalled) & (reason != Status.UNBOUNDED)
        return torch.where(met, Status.CONVERGED, status)


def _gave_up(status: Tensor) -> Tensor:
    return (status == Status.NO_ZERO_FOUND) | (status == Status.LINE_SEARCH_FAILED)
