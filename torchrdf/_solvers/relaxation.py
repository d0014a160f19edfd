"""The plain iteration `x - F(x)` for a batch of equilibria, with an extrapolation now and then.

A step is one subtraction, and the host is read once for several. The extrapolation is Anderson's
at every few steps, as in the periodic Pulay method of Banerjee, Suryanarayana and Pask.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Point
from .._linalg.dense import eps_of
from .base import RUNNING, Patience
from .search import Reached, Search


@dataclass(frozen=True)
class Relaxation:
    """It gives up on all problems once one is slow, since they would all wait for that one.

    Attributes:
        period: the most steps between two looks at the residuals.
        memory: the points from which it extrapolates.
        patience: the most steps that may go by before the slowest residual has halved.
        rise: the most by which a residual may grow over its best.
        turn: its growth in the first step from which the field is taken to have the other sign.
    """

    period: int = 6
    memory: int = 10
    patience: int = 10
    rise: float = 2.0
    turn: float = 1.25

    def _search(self, search: Search, start: Reached, active: Tensor) -> Reached:
        field, target, steps, unit = search.field, search.target, start.steps, search.field.unit
        # In the field's own units, so that a step need not scale its value.
        first = Point(start.point.space, start.point.value * unit)
        point, direction, earlier = first, -torch.ones_like(first.norm), steps.to(first.x.dtype)
        best, taken, count, worst, halved, deadline = first, 0, 1, 1.0, 0.5, 0.0
        history: deque[tuple[Tensor, Tensor]] = deque(maxlen=self.memory)
        while True:
            point, count = _iterate(search, point, direction * active, history, count)
            steps, taken = steps.add(active, alpha=count), taken + count
            rise = point.norm / best.norm
            if taken == 1:
                # A field `g(x) - x` about doubles in the first step, and is iterated the other way.
                # One that has only been overshot points back instead.
                turned = (rise > self.turn) & (first.space.inner(point.value, first.value) > 0)
                direction, rise = direction.masked_fill(turned, 1.0), rise / self.turn
                point, history = first.where(turned, point), deque(maxlen=self.memory)
            best = point.where(point.norm < best.norm, best)
            if target.tolerance is None:
                target.follow(best.space)
            if search.trail is not None:
                search.trail.note(best.x, best.norm)
            excess = best.norm / target.goal
            active = active & (excess > 1) & (steps < search.max_steps)
            figures = torch.stack([best.norm / first.norm, excess, rise, earlier])
            figures = figures.where(active, 0).flatten(1).amax(1)
            before, (worst, farthest, risen, spent) = worst, figures.tolist()
            if worst <= halved:
                halved, deadline = 0.5 * worst, Patience.earned * taken
            any_slow = not risen <= self.rise or deadline <= taken - self.patience
            if any_slow or search.monitor.stopped or not worst:
                break
            # The steps that are still needed, if the last ones have shown the rate.
            needed = math.log(farthest) * count / max(math.log(before / worst), 0.1)
            count = math.ceil(min(needed, self.period, search.max_steps - spent - taken))
        reason = torch.where(active, Status.NO_ZERO_FOUND if any_slow else RUNNING, start.reason)
        return Reached(field.point(best.space, best.value), reason, steps)


def _iterate(
    search: Search, point: Point, rate: Tensor, history: deque[tuple[Tensor, Tensor]], most: int
) -> tuple[Point, int]:
    """Steps with no look at the residuals, and how many of them the callback has allowed."""
    space, monitor, x, value, count = point.space, search.monitor, point.x, point.value, 0
    while count < most and not (count and monitor.stopped):
        value = value.nan_to_num(0.0, 0.0, 0.0)
        x = torch.addcmul(x, rate, value)
        history.append((x, value))
        if count == 0 and len(history) > 2:
            x = torch.addcmul(x, rate.abs(), _extrapolation(history, len(space.batch)))
        value, count = search.field.call(x), count + 1
        monitor.step(lambda: x, norm := space.norm(value), "secant")  # noqa: B023
    # The field may write to the tensor that it has returned.
    return Point(space.at(x), value.clone()).with_norm(norm), count


def _extrapolation(history: Sequence[tuple[Tensor, Tensor]], batch_dims: int) -> Tensor:
    """From the last of the next points to the mix of them that has the least residual."""
    last = history[-1][0]
    rows = last.shape[:batch_dims].numel(), len(history), -1
    images, values = (torch.stack(part, batch_dims).reshape(rows) for part in zip(*history))
    values[:, :-1].sub_(values[:, -1:])
    products = torch.bmm(values, values.mT)[:, :-1]
    products.diagonal(0, 1, 2).mul_(1 + eps_of(products) ** 0.5)
    weights = torch.linalg.solve_ex(*products.split_with_sizes((len(history) - 1, 1), 2)).result
    change = torch.bmm(weights.mT, images[:, -1:] - images[:, :-1])
    return change.nan_to_num_(0.0, 0.0, 0.0).view(last.shape)
