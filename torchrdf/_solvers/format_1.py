"""The default solver of format 1, for a stored `ImplicitLayer` in evaluation.

Where a field has several zeros, the one that is found depends on the steps. So a layer gives its
old outputs only with its old steps.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import divide
from .base import Stage
from .hybrid import HybridState, PRPNewton, patience_of


class _Secant:
    """Limited-memory BFGS. Changes of the field are kept as covectors, so that the
    recursion needs only plain dot products and no transport.
    """

    memory = 8
    # How far the residual may rise over its recent level. Leaving a saddle takes some.
    rise = 10.0

    def __init__(self, point: Point) -> None:
        self.pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=self.memory)
        self.scale = torch.ones_like(point.norm)
        self.damping = torch.ones_like(point.norm)
        self.level = self.halved_at = point.norm

    def restart(self, mask: Tensor, point: Point) -> None:
        for _ in range(len(self.pairs)):
            step, change, weight = self.pairs.popleft()
            self.pairs.append((step, change, weight * ~mask))
        self.scale = torch.where(mask, 1.0, self.scale)
        self.damping = torch.where(mask, 1.0, self.damping)
        self.level = torch.where(mask, point.norm, self.level)

    def step(self, field: Evaluator, point: Point, active: Tensor) -> Point:
        """Try one point. A rejected trial shortens the next, so no host read is needed."""
        space = point.space
        direction = torch.where(active, self._direction(point), 0.0).nan_to_num(0.0, 0.0, 0.0)
        reach = 10 * field.probe_length(space, 1).clamp(min=1) if space.flat else space.max_step
        step = -self.damping * (reach / space.norm(direction)).clamp(max=1)
        trial = field.ray(point, direction)(step)
        accepted = active & (trial.norm <= self.rise * self.level)
        new = trial.where(accepted, point)

        moved, change = step * direction, new.space.project(new.value - point.value)
        change = change.nan_to_num(0.0, 0.0, 0.0)
        lowered = new.space.lower(change)
        curvature = space.total(moved * lowered)
        convex = curvature > 0
        self.pairs.append((moved, lowered, divide(convex, curvature)))
        fitted = divide(curvature, space.total(change * lowered))
        # Where the field curves the other way, the way out is a longer step.
        self.scale = torch.where(convex, fitted, torch.where(accepted, 2 * self.scale, self.scale))
        self.damping = torch.where(accepted, (4 * self.damping).clamp(max=1), 0.25 * self.damping)
        self.level = torch.where(accepted, torch.lerp(new.norm, self.level, 0.6), self.level)
        return new

    def note_halving(self, mask: Tensor, norm: Tensor) -> None:
        self.halved_at = torch.where(mask, norm, self.halved_at)

    def _direction(self, point: Point) -> Tensor:
        space = point.space
        q, shares = space.lower(point.value), []
        for step, change, weight in reversed(self.pairs):
            shares.append(weight * space.total(step * q))
            q = torch.addcmul(q, shares[-1], change, value=-1)
        r = self.scale * space.sharp(q)
        for (step, change, weight), share in zip(self.pairs, reversed(shares)):
            r = torch.addcmul(r, share - weight * space.total(change * r), step)
        return space.project(r)


@dataclass(frozen=True)
class Format1Solver(PRPNewton):
    """BFGS while it halves the residual in time, and Newton while that gains more for its cost."""

    _needs_scale = True

    def _stages(self, field: Evaluator, point: Point) -> list[Stage]:
        return [Stage(self)]

    def _init(self, field: Evaluator, point: Point, target: Tensor) -> HybridState:
        state: Any = PRPNewton(1.0, newton=self.newton)._init(field, point, target)
        at_once = field.prefers_newton or self.newton.preconditioner is not None
        started: HybridState = replace(
            state, free=_Secant(point), in_newton=state.entering | at_once
        )
        return started

    def _free_move(
        self, field: Evaluator, point: Point, state: Any, active: Tensor
    ) -> tuple[Point, Tensor]:
        point = state.free.step(field, point, active)
        halved = active & (point.norm <= 0.5 * state.free.halved_at)
        state.free.note_halving(halved, point.norm)
        state.waited = torch.where(halved, 0.0, state.waited)
        state.earned = torch.where(halved, state.spent, state.earned)
        return point, state.waited >= patience_of(state)

    def _newton_pays(self, before: Point, after: Point, state: Any, cost: int) -> Tensor:
        rate = (state.free.halved_at / state.handed_over).log().clamp(min=0) / state.waited.clamp(
            min=1
        )
        pays: Tensor = (before.norm / after.norm).log() >= (rate * cost).clamp(0.002, math.log(2))
        return pays

    def _newton_step(self, field: Evaluator, point: Point, state: Any, active: Tensor) -> Point:
        point = super()._newton_step(field, point, state, active)
        state.free.note_halving(state.leaving, state.best)
        return point
