"""Limited-memory BFGS on the field itself: one evaluation a step, and no probe."""

from __future__ import annotations

from collections import deque

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import divide

_MEMORY = 8
# How far the residual may rise over its recent level. Leaving a saddle takes some.
_RISE = 10.0


class Secant:
    """The state of the method. Changes of the field are kept as covectors, so that the
    recursion needs only plain dot products and no transport.
    """

    def __init__(self, point: Point) -> None:
        self.pairs: deque[tuple[Tensor, Tensor, Tensor]] = deque(maxlen=_MEMORY)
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
        accepted = active & (trial.norm <= _RISE * self.level)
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
