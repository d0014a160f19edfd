"""The one loop: step, test, repeat, until each problem meets its target or its method gives up."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import any_of, divide, select
from .._verdict.tolerances import MARGIN
from ..manifolds._space import Space
from .base import RUNNING, Solver
from .monitor import Monitor
from .target import Target


@dataclass(frozen=True)
class Reached:
    """The best point, freshly evaluated; RUNNING or why the method gave up; the steps so far."""

    point: Point
    reason: Tensor
    steps: Tensor


class BestPoint:
    """The least residual so far, and the step at which it last fell."""

    # Steps without progress that end a search: at the rounding floor, and anywhere.
    idle_at_floor, idle_anywhere = 12, 300
    # The factor by which the best residual must fall to count as progress.
    progress = 0.9

    def __init__(self, point: Point, steps: Tensor) -> None:
        self.x, self.norm = point.x, point.norm
        self._mark, self._marked_at = self.progress * point.norm, steps

    def update(self, point: Point, steps: Tensor) -> None:
        better = point.norm < self.norm
        self.x = select(better, point.x, self.x)
        self.norm = torch.where(better, point.norm, self.norm)
        progressed = self.norm < self._mark
        self._mark = torch.where(progressed, self.progress * self.norm, self._mark)
        self._marked_at = torch.where(progressed, steps, self._marked_at)

    def stagnates(self, steps: Tensor, floor: Tensor) -> Tensor:
        """Patience grows with the steps that were of use."""
        at_floor, anywhere = self.idle_at_floor + steps // 10, self.idle_anywhere + self._marked_at
        return steps - self._marked_at >= torch.where(self.norm <= floor, at_floor, anywhere)

    def has_paused(self, steps: Tensor) -> Tensor:
        """Whether it is about to stagnate, or has gone on beyond that."""
        return steps - self._marked_at >= self.idle_at_floor - 1

    def pauses_above(self, steps: Tensor, floor: Tensor) -> Tensor:
        """Whether it would be about to stagnate, if the field's rounding were found larger."""
        return (steps - self._marked_at == self.idle_at_floor - 1) & (self.norm > floor)

    def evaluated(self, field: Evaluator, last: Point) -> Point:
        current = not last.age and torch.equal(self.x, last.x)
        return last if current else field.evaluate(last.space.at(self.x))


class Trail:
    """Two earlier points of a search, the older with several times the latest residual.

    If x still moved far while the residual fell that last bit, the rest of it hides an error.
    """

    fall = MARGIN

    def __init__(self, x: Tensor, residual: Tensor) -> None:
        self._older = self._newer = x, residual

    def note(self, x: Tensor, residual: Tensor) -> None:
        fallen = self.fall * residual < self._newer[1]
        self._older, self._newer = (
            (select(fallen, new[0], old[0]), torch.where(fallen, new[1], old[1]))
            for new, old in ((self._newer, self._older), ((x, residual), self._newer))
        )

    def drift(self, space: Space, residual: Tensor) -> Tensor:
        """The relative error of the point of `space`, if the last move were to go on."""
        x, earlier = self._older
        return divide(space.safe_norm(space.x - x), space.length) * divide(residual, earlier)


@dataclass(frozen=True)
class Search:
    """What the methods of one attempt share."""

    field: Evaluator
    target: Target
    max_steps: int
    monitor: Monitor
    trail: Trail | None

    # Whether items go on past a given tolerance while they wait for others, which costs no call.
    lingers: bool = False

    def by_steps(self, solver: Solver, start: Reached, active: Tensor) -> Reached:
        field, target, monitor = self.field, self.target, self.monitor
        point, steps, goal = start.point, start.steps, target.goal / field.unit
        state, best = solver._init(field, point, goal), BestPoint(point, steps)
        reason = torch.where(active, RUNNING, start.reason)
        goes_on = False

        def bar() -> Tensor:
            last = best.has_paused(steps + 1) | (steps + 1 >= self.max_steps)
            # A goal that follows x may rise in this step.
            return torch.where(last, torch.inf, goal * (MARGIN if point.space.flat else 1))

        for _ in range(self.max_steps):
            any_active, any_paused, plan = True, False, list[bool]()
            if not goes_on:
                needed = active & (best.norm > goal) if self.lingers else active
                flags = [needed, best.has_paused(steps) & active, *solver._plan(state, active)]
                any_active, any_paused, *plan = any_of(*flags)
            if any_paused:
                stagnant = active & self._stagnates(point, best, steps, active)
                reason = reason.masked_fill(stagnant, Status.NO_ZERO_FOUND)
                any_active = bool((active := active & ~stagnant).any())
            if not any_active or monitor.stopped:
                break

            solver._receive(state, plan)
            solver._watch(state, bar)
            step = solver._step(field, point, state, active)
            point, steps, goes_on = step.point, steps + active, step.goes_on
            monitor.step(lambda: step.point.x, point.norm * field.unit, step.phase)  # noqa: B023

            if point.space.flat and target.tolerance is None:
                target.follow(point.space)
                goal = target.goal / field.unit
            best.update(point, steps)
            if self.trail is not None:
                self.trail.note(best.x, best.norm * field.unit)
            reason = torch.where(active, step.status, reason)
            enough = goal / MARGIN**2 if self.lingers else goal
            active = active & (reason == RUNNING) & (point.norm > enough) & (steps < self.max_steps)
        return Reached(best.evaluated(field, point), reason, steps)

    def _stagnates(self, point: Point, best: BestPoint, steps: Tensor, active: Tensor) -> Tensor:
        """Before the residual is taken to have stopped far from rounding, that is measured."""
        target, unit = self.target, self.field.unit
        target.follow(point.space)
        suspect = active & best.pauses_above(steps, target.floor / unit)
        suspect &= point.norm * unit <= target.noisy
        if bool(suspect.any()):
            target.estimate_noise(point, suspect)
        return best.stagnates(steps, target.floor / unit)
