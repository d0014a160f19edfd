"""The default solver of format 1, for a stored `ImplicitLayer` in evaluation.

Where a field has several zeros, the one that is found depends on the steps. So a layer gives its
old outputs only with its old steps.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.host import Row
from .._linalg.dense import divide
from ..manifolds._space import Space
from .hybrid import Hybrid, PRPNewton
from .loop import Search
from .method import Method, Stage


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
        self.level = point.norm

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

    def _stages(self, field: Evaluator, space: Space) -> list[Stage]:
        return [Stage(self._init)]

    def _init(self, search: Search, point: Point, norm: Row) -> Method:
        return _SecantNewton(self, search, point, norm)


class _SecantNewton(Hybrid):
    def _begin_free(self, solver: PRPNewton) -> None:
        self.secant, self.halved_at = _Secant(self.point), self.norm
        self.in_newton |= self.field.prefers_newton or solver.newton.preconditioner is not None

    def _restart_free(self, items: Row) -> None:
        self.secant.restart(self.host.scalar(items), self.point)

    def _free_step(self, active: Row) -> tuple[str, Row]:
        self.point = self.secant.step(self.field, self.point, self.host.scalar(active))
        (self.norm,), where = self.search.read(self.point.norm), self.host.where
        halved = active & (self.norm <= 0.5 * self.halved_at)
        self.halved_at = where(halved, self.norm, self.halved_at)
        self.waited = where(halved, 0.0, self.waited)
        self.earned = where(halved, self.spent, self.earned)
        return "l-bfgs", self._has_waited

    def _newton_pays(self, before: Row, cost: int) -> Row:
        rate = np.maximum(np.log(self.halved_at / self.handed_over), 0) / np.maximum(self.waited, 1)
        return np.log(before / self.norm) >= np.clip(rate * cost, 0.002, math.log(2))

    def _newton_step(self, active: Row) -> None:
        super()._newton_step(active)
        self.halved_at = self.host.where(self.leaving, self.best.norm, self.halved_at)
