"""The one loop: step, test, repeat, until each problem meets its target or its method gives up."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from .base import RUNNING, Solver
from .monitor import Monitor
from .target import Target

_REFRESH_EVERY = 50
# Steps without progress that end a search: at the rounding floor, and anywhere.
_IDLE_AT_FLOOR, _IDLE_ANYWHERE = 12, 300
# The factor by which the best residual must fall to count as progress.
_PROGRESS = 0.9


@dataclass(frozen=True)
class Reached:
    """The best point, freshly evaluated; RUNNING or why the method gave up; the steps so far."""

    point: Point
    reason: Tensor
    steps: Tensor


class BestPoint:
    """The least residual so far, and the step at which it last fell."""

    def __init__(self, point: Point, steps: Tensor) -> None:
        self.x, self.norm, self._mark, self._marked_at = point.x, point.norm, point.norm, steps

    def update(self, point: Point, steps: Tensor, active: Tensor) -> None:
        better = active & (point.norm < self.norm)
        self.x = torch.where(better, point.x, self.x)
        self.norm = torch.where(better, point.norm, self.norm)
        progressed = self.norm < _PROGRESS * self._mark
        self._mark = torch.where(progressed, self.norm, self._mark)
        self._marked_at = torch.where(progressed, steps, self._marked_at)

    def stagnates(self, steps: Tensor, floor: Tensor) -> Tensor:
        """Patience grows with the steps that were of use."""
        at_floor, anywhere = _IDLE_AT_FLOOR + steps // 10, _IDLE_ANYWHERE + self._marked_at
        return steps - self._marked_at >= torch.where(self.norm <= floor, at_floor, anywhere)

    def pauses_above(self, steps: Tensor, floor: Tensor) -> Tensor:
        """Whether it would be about to stagnate, if the field's rounding were found larger."""
        return (steps - self._marked_at == _IDLE_AT_FLOOR - 1) & (self.norm > floor)

    def evaluated(self, field: Evaluator, last: Point) -> Point:
        current = last.fresh and torch.equal(self.x, last.x)
        return last if current else field.evaluate(last.space.at(self.x))


def search(
    field: Evaluator,
    start: Reached,
    solver: Solver,
    target: Target,
    active: Tensor,
    max_steps: int,
    monitor: Monitor,
) -> Reached:
    point, steps, levels = start.point, start.steps, target.in_unit()
    state, best = solver._init(field, point, levels.goal), BestPoint(point, steps)
    reason, maybe_noisy = torch.where(active, RUNNING, start.reason), torch.zeros_like(active)
    for iteration in range(1, max_steps + 1):
        flags = [active.any(), maybe_noisy.any(), *solver._plan(state, active)]
        any_active, any_noisy, *plan = torch.stack(flags).tolist()
        if not any_active or monitor.stopped:
            break
        if any_noisy:
            target.estimate_noise(point, maybe_noisy)
        if iteration % _REFRESH_EVERY == 0 and not point.fresh:
            point = field.evaluate(point.space)

        solver._receive(state, plan)
        step = solver._step(field, point, state, active)
        point, steps = step.point, steps + active
        monitor.step(lambda: step.point.x, point.norm * field.unit, step.phase)  # noqa: B023

        if point.space.flat or any_noisy:
            target.follow(point)
            levels = target.in_unit()
        best.update(point, steps, active)
        ended = torch.where(best.stagnates(steps, levels.floor), Status.NO_ZERO_FOUND, step.verdict)
        reason = torch.where(active, ended, reason)
        active = active & (reason == RUNNING) & (point.norm > levels.goal) & (steps < max_steps)
        maybe_noisy = active & best.pauses_above(steps, levels.floor) & (point.norm <= levels.noisy)
    return Reached(best.evaluated(field, point), reason, steps)
