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
from .._linalg.dense import eps_of
from .base import RUNNING, Patience
from .search import Reached, Search


@dataclass(frozen=True)
class Relaxation:
    """It gives up on all problems once one is slow, since they would all wait for that one.

    Attributes:
        period: the most steps between two looks at the residuals.
        memory: the points from which it extrapolates.
        patience: the most steps that may go by before a residual has halved.
        rise: the most by which a residual may grow over its best.
        turn: its growth in the first step from which the field is taken to have the other sign.
    """

    period: int = 4
    memory: int = 10
    patience: int = 10
    rise: float = 2.0
    turn: float = 1.25

    def _search(self, search: Search, start: Reached, active: Tensor) -> Reached:
        field, target, monitor = search.field, search.target, search.monitor
        best = point = start.point
        steps, patience, count = start.steps, Patience(point), 1
        history: deque[tuple[Tensor, Tensor]] = deque(maxlen=self.memory)
        sign = -torch.ones_like(point.norm)
        while count:
            rate, before = active * sign * field.unit, point.norm
            for index in range(count):
                value = point.value.nan_to_num(0.0, 0.0, 0.0)
                x = torch.addcmul(point.x, rate, value)
                history.append((x, value))
                if index == 0 and len(history) > 2:
                    x = torch.where(active, _extrapolated(history, active.numel()), x)
                point = field.evaluate(point.space.at(x))
                monitor.step(lambda: point.x, point.norm * field.unit, "secant")  # noqa: B023
                if monitor.stopped:
                    break
            steps = steps + (index + 1) * active
            slow = patience.ends(point.norm, self.patience, index + 1)
            if patience.steps == 1:
                # A field `g(x) - x` about doubles in the first step, and is iterated the other way.
                sign = torch.where(point.norm > self.turn * before, 1.0, sign)
                slow |= ~(point.norm <= self.turn * self.rise * before)
                point = best.where(sign > 0, point)
                history.clear()
            slow |= ~(point.norm <= self.rise * best.norm)
            best = point.where(point.norm < best.norm, best)
            if target.tolerance is None:
                target.follow(best)
            if search.trail is not None:
                search.trail.note(best.x, best.norm * field.unit)
            excess = best.norm * field.unit / target.goal
            active = active & (excess > 1) & (steps < search.max_steps)
            # The steps that are still needed, if the last ones have shown the rate.
            needed = excess.log() * count / (before / point.norm).log().clamp(min=0.1)
            figures = torch.stack([slow, needed.nan_to_num(self.period), steps]).where(active, 0)
            any_slow, most, spent = figures.flatten(1).amax(1).tolist()
            count = math.ceil(min(most, self.period, search.max_steps - spent))
            count *= not (any_slow or monitor.stopped)
        reason = torch.where(active, Status.NO_ZERO_FOUND if any_slow else RUNNING, start.reason)
        return Reached(best, reason, steps)


def _extrapolated(history: Sequence[tuple[Tensor, Tensor]], problems: int) -> Tensor:
    """The mix of the next points whose weights give the least residual."""
    last = history[-1][0]
    images, values = (
        torch.stack([entry.reshape(problems, -1) for entry in part], 1) for part in zip(*history)
    )
    changes = values[:, :-1] - values[:, -1:]
    gram = changes @ changes.mT
    gram.diagonal(0, 1, 2).mul_(1 + eps_of(gram) ** 0.5)
    weights = torch.linalg.solve_ex(gram, changes @ values[:, -1:].mT).result
    correction = weights.mT @ (images[:, -1:] - images[:, :-1])
    return last + correction.nan_to_num_(0.0, 0.0, 0.0).reshape(last.shape)
