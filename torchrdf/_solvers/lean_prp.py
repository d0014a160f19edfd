"""RDF-PRP for one long vector of a flat space, at one evaluation and one host read a step.

Algorithm 2.1 allows any first trial step. Here it is Barzilai and Borwein's shorter one, from the
last step instead of a probe. All scalars are Python's: as tensors, they would cost several times
as much as a simple field.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import eps_of
from .base import RUNNING, Patience
from .prp import PRP
from .search import Reached, Search, Trail


@dataclass(frozen=True)
class LeanPRP:
    """It gives up where the field is not monotone, since it would head for a saddle as gladly.

    Attributes:
        growth: a field whose norm would grow this much along `-F`, and does, has the other sign.
        patience: the most steps that may go by before the residual has halved.
        lag: the share of its length by which x may move before the target follows it.
    """

    prp: PRP
    growth: float = 100.0
    patience: int = 8
    lag: float = 0.125

    def _search(self, search: Search, start: Reached, active: Tensor) -> Reached:
        field, target, monitor, trail = search.field, search.target, search.monitor, search.trail
        best, taken, reason = start.point, 0, int(Status.NO_ZERO_FOUND)
        unit, least, left = _floats(best.space.scalar(1.0) * field.unit, best.norm, start.steps)
        goal, slack, left = 0.0, 0.0, search.max_steps - left
        halved, deadline, noted = 0.5 * least, 0.0, math.inf
        for taken, (point, norm, distance) in enumerate(self._steps(field, best), 1):
            monitor.step(lambda: point.x, point.norm * unit, "prp")  # noqa: B023
            if norm < least:
                best, least = point, norm
            if trail is not None and Trail.fall * least < noted:
                trail.note(best.x, best.norm * unit)
                noted = least
            if (slack := slack - distance) < 0:
                target.follow(point.space)
                goal, slack = _floats(target.goal / unit, self.lag * target.length)
            if norm <= goal or taken >= left or monitor.stopped:
                reason = RUNNING
                break
            if norm <= halved:
                halved, deadline = 0.5 * norm, Patience.earned * taken
            if taken - self.patience >= deadline:
                break
        return Reached(best, torch.full_like(start.reason, reason), start.steps + taken)

    def _steps(self, field: Evaluator, point: Point) -> Iterator[tuple[Point, float, float]]:
        """Each new point, the field's norm there, and the distance to it."""
        prp, d, dot = self.prp, -point.value, point.space.inner
        alpha, square = self._first_step(field, point), float(point.norm) ** 2
        slope, size, allowance = -square, math.sqrt(square), prp.delta * square
        gamma, phi, k = 0.5 * square, 1.0, 2
        # Steps that are this short cannot carry x out of range.
        sign, longest = math.copysign(1, alpha), torch.finfo(d.dtype).max ** 0.5
        while 0 < sign * alpha * size < longest:
            ceiling = gamma + allowance / (k * math.log(k) ** 2)
            penalty = prp.t1 * size**2 + prp.t2 * 0.5 * square
            for _ in range(self.patience):
                new = field.evaluate(point.space.at(torch.add(point.x, d, alpha=alpha)))
                F = new.value
                norm, agreement, overlap = _floats(new.norm, dot(F, point.value), dot(F, d))
                if 0.5 * norm * norm <= ceiling - alpha * alpha * penalty:
                    break
                alpha *= prp.rho
            else:
                return
            yield new, norm, sign * alpha * size

            point, previous, square = new, square, norm**2
            weight, k = prp.lam * phi, k + 1
            gamma, phi = (weight * ceiling + 0.5 * square) / (weight + 1), weight + 1
            if not (change := square - 2 * agreement + previous) > 0 or not square > 0:
                return
            inverse, beta = alpha * (overlap - slope) / change, (square - agreement) / previous
            # The steps are no exact minima, so β is kept only where it steepens the descent.
            if beta * overlap < 0:
                d, slope = d.mul_(beta).sub_(F), beta * overlap - square
                size = math.sqrt((beta * size) ** 2 - 2 * beta * overlap + square)
            else:
                d, slope, size = torch.neg(F, out=d), -square, norm
            alpha = -inverse * slope / size**2

    def _first_step(self, field: Evaluator, point: Point) -> float:
        """σ along `-F`, negative if the field has the other sign, or 0 if it has neither."""
        space, eps, ray = point.space, eps_of(point.x), field.ray(point, -point.value)
        reach = (self.prp.probe or math.sqrt(eps)) * field.probe_length(space)
        # Spread over so many entries, the usual probe can drown in the rounding of F.
        epsilon = (reach.maximum(16 * eps * space.length) / point.norm).clamp(min=eps ** (1 / 3))
        fall = space.inner(point.value, point.value - ray(epsilon, short=True).value)
        sigma = float((epsilon * point.norm**2 / fall).nan_to_num(0.0, 0.0, 0.0))
        if sigma >= 0 or field.has_potential:
            return max(sigma, 0.0)
        # A gradient beside a maximum also grows at first, but then turns.
        along = space.inner(ray(space.scalar(-self.growth * sigma)).value, point.value)
        return sigma if bool(along > self.growth**0.5 * point.norm**2) else 0.0


def _floats(*scalars: Tensor) -> list[float]:
    return torch.stack(scalars).flatten().tolist()
