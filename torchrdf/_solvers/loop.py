"""The one loop: step, test, repeat, until each problem meets its target or stalls.

Its scalars are on the host. As tensors they would cost more than most fields, and each would be
a launch on a GPU.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point, Ray
from .._evaluation.host import Host, Row
from .._evaluation.preconditioner import Preconditioner
from .._linalg.dense import select
from .method import RUNNING, Method, Patience, Stage
from .monitor import Monitor
from .target import Target

# Where rounding may be what holds the residual up, no method is worth a longer wait.
_AT_ROUNDING = Patience(12, fall=0.9, earned=0.1)


class Search:
    """What the methods of one attempt share. Norms are in the field's unit.

    Attributes:
        steps: those that each problem has taken, in all stages.
        sign: -1 where the field has proved to grow along `-F`, so that it is followed upward.
        span: the length of x, or that of its start if that is more; never 0.
        shrink: the share of that over which the field is smooth.
        preconditioner: the user's, if the present stage takes it.
    """

    # The share of its length by which x may move before the target follows it.
    lag = 0.125
    # A field whose norm would grow so many times along `-F`, and does, has the other sign.
    far = 100.0
    # A poor preconditioner may use up half of the budget, or else so many steps.
    least_preconditioned_steps = 1000

    def __init__(
        self, field: Evaluator, host: Host, target: Target, monitor: Monitor, steps: Row, most: int
    ) -> None:
        self.field, self.host, self.target, self.monitor = field, host, target, monitor
        self.steps, self.max_steps = steps, most
        self.sign: Row = 1 + 0 * steps
        self.preconditioner: Preconditioner | None = None
        self._moved: Row = 0.0
        self._pending_reads: tuple[Tensor, ...] = ()

    def run(self, stage: Stage, point: Point, running: Row) -> tuple[Point, Row]:
        """The best point, and RUNNING or the status with which each problem was given up."""
        field, host, monitor = self.field, self.host, self.monitor
        norm, budget = self._begin(stage, point, running)
        method, best = stage.method(self, point, norm), BestPoint(host, point, norm)
        slow, idle = Deadline(host, stage.patience, norm), Deadline(host, _AT_ROUNDING, norm)
        reason, taken, follows = RUNNING + 0 * self.steps, 0, not point.space.bounded
        while host.any(running) and not monitor.stopped:
            step = method.step(running)
            norm, taken = method.norm, taken + step.steps
            self.steps = self.steps + (running if step.steps == 1 else step.steps * running)
            if not monitor.stopped:
                monitor.step(lambda: method.point.x, method.recorded_norm, method.name, field.unit)
            if follows:
                self._follow(method, step.distance, running)

            stalled = slow.has_passed(norm, step.progress, taken)
            if not method.descends:
                best.update(method.point, norm, running)
                if host.any(paused := running & idle.has_passed(norm, step.progress, taken)):
                    stalled = stalled | self._at_rounding(method, paused, idle.is_due(taken))
            met, spent = (norm <= self.goal) & step.may_stop, self.steps >= budget
            ended = running & (met | stalled | step.stuck | spent)
            running = running ^ ended
            if host.any(failed := ended & ~met):
                stalled = stalled | (spent & (budget < self.max_steps))
                status = host.where(stalled, method.stalled, RUNNING)
                reason = host.where(failed, host.where(step.stuck, method.failure, status), reason)
        point = method.point if method.descends else best.evaluated(field, method.point)
        if self.preconditioner is not None and host.any(reason != RUNNING):
            self.preconditioner.examine(point, host.scalar(reason != RUNNING))
        return field.evaluate(point.space) if point.age else point, reason

    def read(self, *scalars: Tensor, host: Host | None = None) -> list[Row]:
        """Read a method's scalars from the device, together with any that are pending."""
        count = len(self._pending_reads)
        rows = (host or self.host).read(*self._pending_reads, *scalars)
        if count:
            self._aim(*rows[:count])
        return rows[count:]

    def table(self, *tensors: Tensor) -> np.ndarray:
        """The same, as `Host.table` gives it."""
        count, table = len(self._pending_reads), self.host.table(*self._pending_reads, *tensors)
        if count:
            self._aim(*map(self.host.row, table.T[:count]))
        return table[:, count:]

    def orient(self, point: Point, ray: Ray, sigma: Row, active: Row) -> Row:
        """Set and return `sign`, from the step `sigma` along `-F` that would reach the zero.

        A gradient beside a maximum also grows along `-F` at first, but then turns.
        """
        host, rising = self.host, active & (sigma < 0) & (-sigma < np.inf)
        if host.any(rising) and not self.field.has_potential:
            far = ray(host.factor(host.where(rising, -self.far * sigma, 0.0)))
            inner = point.space.inner
            along, square = self.read(
                inner(far.value, point.value), inner(point.value, point.value)
            )
            self.sign = host.where(rising & (along > self.far**0.5 * square), -1.0, self.sign)
        return self.sign

    def _begin(self, stage: Stage, point: Point, running: Row) -> tuple[Row, int]:
        """The norm at `point`, and the budget of the stage."""
        field, space, budget = self.field, point.space, self.max_steps
        scalars = field.unit, field.probe_length(space, 1), field.shrink, space.max_step
        norm, self.unit, self.span, self.shrink, longest = self.host.read_any(point.norm, *scalars)
        self._aim(self.target.length, longest)
        self.preconditioner = field.preconditioner if stage.preconditioned else None
        if self.preconditioner is not None:
            self.preconditioner.examine(point, self.host.scalar(running))
            budget = min(budget, max(budget // 2, self.least_preconditioned_steps))
        return norm, budget

    def _follow(self, method: Method, distance: Row, running: Row) -> None:
        """Keep the target in step with the size of x.

        That size is fetched along with the method's next read, unless it could decide this step.
        """
        self._moved, length = self._moved + distance, self.target.length
        # A given tolerance does not depend on it, and the methods need it only roughly.
        slack = self.lag * length if self.target.limit is None else length + self.span
        if self.host.any(stale := running & (self._moved > slack)):
            space = method.point.space
            longest = [] if space.flat else [space.scalar(1.0) * space.max_step]
            self._pending_reads = self.field.length(space), *longest
            goal = self.target.goal_at(length + self._moved) / self.unit
            if self.target.limit is None and self.host.any(stale & (method.norm <= goal)):
                self.read()

    def _aim(self, length: Row, longest: Row = np.inf) -> None:
        self.target.follow(length)
        self.goal, self.longest = self.target.goal / self.unit, longest
        self._moved, self._pending_reads = 0.0, ()

    def _at_rounding(self, method: Method, paused: Row, is_first: Row) -> Row:
        """Before the residual is taken to have stopped far from rounding, that is measured."""
        target, residual = self.target, method.norm * self.unit
        suspect = paused & is_first & (residual > target.noise_level) & (residual <= target.noisy)
        if self.host.any(suspect):
            target.estimate_noise(method.point, suspect)
        return paused & (residual <= target.noise_level)


class Deadline:
    """The step by which each problem must have made progress."""

    def __init__(self, host: Host, patience: Patience, norm: Row) -> None:
        self.host, self.patience = host, patience
        self.mark: Row = patience.fall * norm
        self.step: Row = patience.steps

    def has_passed(self, norm: Row, progress: Row, taken: int) -> Row:
        host, (steps, fall, earned) = self.host, self.patience
        progress = progress | (norm <= self.mark)
        self.mark = host.where(progress, fall * norm, self.mark)
        self.step = host.where(progress, (1 + earned) * taken + steps, self.step)
        return self.step <= taken

    def is_due(self, taken: int) -> Row:
        return self.step > taken - 1


class BestPoint:
    """The least residual so far. While that is the last, it takes no work on the device."""

    def __init__(self, host: Host, point: Point, norm: Row) -> None:
        self.host, self.x, self.norm, self.is_behind = host, point.x, norm, np.False_
        self.point: Point | None = point

    def update(self, point: Point, norm: Row, active: Row) -> None:
        host, closer = self.host, norm < self.norm
        self.norm = host.lesser(self.norm, norm)
        self.is_behind = (active | self.is_behind) & ~closer
        if not host.any(self.is_behind):
            self.x, self.point = point.x, point
        elif host.any(closer):
            self.x, self.point = select(host.scalar(closer), point.x, self.x), None

    def evaluated(self, field: Evaluator, last: Point) -> Point:
        return self.point or field.evaluate(last.space.at(self.x))
