"""Steps that lower a cost: a model proposes one within a reach, and the cost accepts it or not.

A step reads one table from the device, and is judged on the host. As tensors, its scalars would
cost more than most gradients.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.host import Row
from .._evaluation.site import Site, quickest_site
from .._linalg.dense import eps_of
from .._verdict.tolerances import ACCURACY, MARGIN
from ..manifolds._space import Space
from .base import Patience, Stage
from .models import Model, QuasiNewton, Steihaug
from .search import Reached, Search


@dataclass(frozen=True)
class Descent:
    """Each of the `models` takes the problems that the earlier ones gave up on."""

    models: tuple[type[Model], ...] = (QuasiNewton, Steihaug)

    _needs_scale = False

    def _stages(self, field: Evaluator, point: Point) -> list[Stage]:
        return [Stage(Descent((model,)), scales=model is Steihaug) for model in self.models]

    def _search(self, search: Search, start: Reached, active: Tensor) -> Reached:
        site = quickest_site(search.field, start.point)
        with np.errstate(all="ignore"):
            return self._descend(search, start, active, site)

    def _descend(self, search: Search, start: Reached, active: Tensor, site: Site) -> Reached:
        field, host, nearest = search.field, site.host, site
        model, summed = self.models[0](site), getattr(field, "is_summed", False)
        course = Course(search, start, active, model, site, summed)
        while host.any(tried := course.running) and not search.monitor.stopped:
            step, bounds = model.propose(site, *course.limits()), course.bounds(site)
            trial, step = site.after(step)
            table = host.read(*bounds, trial.cost, trial.norm, *model.measure(site, step, trial))
            cost, norm, *measures = table[len(bounds) :]
            if bounds:
                course.follow(*table[: len(bounds)])
            accepted = course.judge(cost, norm, *measures[:3])
            course.drop(model.learn(measures, accepted))
            site = _chosen(accepted, trial, site)
            if summed and model.has_cost and host.any(accepted) and host.any(tried & ~accepted):
                site = Site(field, field.evaluate(site.space), host)
                course.correct(*host.read(site.cost))
            search.monitor.step(lambda: site.space.x, site.residual, model.phase)  # noqa: B023
            nearest = site if model.has_cost else _chosen(course.is_nearest, site, nearest)
        ends = (host.scalar(row, torch.int64) for row in (course.reason, course.steps))
        return Reached(nearest.point, *ends)


def _chosen(items: Row, site: Site, other: Site) -> Site:
    if site.host.all(items):
        return site
    return site.where(site.host.scalar(items), other) if site.host.any(items) else other


class Course:
    """How each problem of a descent is doing."""

    # The share of the fall that the slope promises which a step must achieve, and to earn a
    # longer reach. Newton's step on a quadratic achieves a half.
    enough, ample = 1e-4, 0.25
    # The most by which a step changes the reach, either way.
    stride = 10.0
    # The share of its length by which x may move before the target follows it.
    lag = 0.125

    def __init__(
        self, search: Search, start: Reached, active: Tensor, model: Model, site: Site, summed: bool
    ) -> None:
        field, point, host, self.is_summed = search.field, start.point, site.host, summed
        self.search, self.model, self.host, self.eps = search, model, host, eps_of(point.x)
        unit, length = point.space.scalar(1.0) * field.unit, field.probe_length(point.space, 1)
        scalars = site.cost, point.norm, unit, length, start.steps, start.reason, active
        table, self.is_bounded = host.read(*scalars, *self._bounds(site.space)), site.space.bounded
        self.cost, norm, self.unit, self.reach, self.steps, self.reason, running, *bounds = table
        # Where only slopes guide a problem, it must not leap over a hill.
        self.reach = self.reach / (self.stride if summed and host.count > 1 else 1)
        self.running, self.least, self.halved, self.size = running > 0, norm, 0.5 * norm, self.reach
        self.fallen = self.marked = self.idle = self.level = self.deadline = 0 * running
        # The square of a longer step would soon overflow.
        self.taken, self.lowest, self.huge = 0, norm, torch.finfo(point.x.dtype).max ** 0.47
        self.settles = search.target.tolerance is None and model.has_cost
        self.first = abs(self.cost) + self.unit * self.reach * (self.reach + norm)
        self.follow(*bounds)

    def limits(self) -> tuple[Row, bool]:
        """The reach of the next step, and whether that is so long as to be no limit at all."""
        reach = self.host.where(self.running, self.reach, 0.0)
        return reach, self.host.all(reach >= self.stride * self.size)

    def bounds(self, site: Site) -> tuple[Tensor, ...]:
        """What `follow` takes, if x has moved far. It is read with the step's other scalars."""
        return self._bounds(site.space) if self.host.any(self.running & (self.slack <= 0)) else ()

    def _bounds(self, space: Space) -> tuple[Tensor, ...]:
        target = self.search.target
        target.follow(space)
        return target.goal, target.length, space.scalar(1.0) * space.max_step

    def follow(self, goal: Row, length: Row, longest: Row) -> None:
        self.goal, self.length, self.longest = goal / self.unit, length, longest
        self.reach = self.host.lesser(self.reach, longest)
        self.slack = length + np.inf if self.is_bounded else self.lag * length

    def correct(self, cost: Row) -> None:
        self.cost = cost

    def judge(self, cost: Row, norm: Row, square: Row, bend: Row, slope: Row) -> Row:
        """Which trial steps are accepted."""
        where, lesser, greater = self.host.where, self.host.lesser, self.host.greater
        size, promised = square**0.5, slope * self.unit
        actual, estimated = cost - self.cost, promised + 0.5 * bend * self.unit
        if not self.model.has_cost:
            actual = where(bend == 0, 0.0, estimated)
        elif self.is_summed and self.host.count > 1:
            actual = self._shared_out(actual, estimated, promised)
        # Where the cost's rounding hides its change, the slopes at both ends tell it.
        rounding = MARGIN**2 * self.eps * abs(self.cost)
        noise = rounding + MARGIN * self.eps * lesser(self.fallen, self.unit * self.length**2)
        error = abs(actual - estimated)
        change = where(error <= noise, estimated, actual)
        accepted = self.running & (change < self.enough * promised) & (promised < 0)
        accepted &= (error < np.inf) & (size <= 2 * self.reach)

        shorter = size * lesser(0.5, greater(1 / self.stride, 0.5 * promised / (promised - change)))
        longer = greater(self.reach, size * where(change < self.ample * promised, self.stride, 1))
        reach = where(accepted, longer, lesser(0.5 * self.reach, shorter))
        self.reach, self.size = lesser(self.longest, reach), greater(reach * self.eps, size)
        self.cost = where(accepted, cost, self.cost)
        self.fallen = self.fallen - where(accepted, change, 0.0)
        self.slack = self.slack - where(accepted, size, 0.0)
        fell = accepted & (-actual > lesser(noise, greater(rounding, 2 * error)))
        fell &= self.model.has_cost
        # A long step that leaves x where it was has only left the manifold.
        unmoved = (actual == 0) & (bend == 0) & (size < self.eps**0.5 * self.length)
        self._end_some(where(accepted, norm, np.inf), accepted, fell, unmoved & ~accepted)
        return accepted

    def _end_some(self, norm: Row, accepted: Row, fell: Row, unmoved: Row) -> None:
        where, model, self.taken = self.host.where, self.model, self.taken + 1
        closer, halved = norm < 0.9 * self.least, norm <= self.halved
        self.is_nearest, self.lowest = norm < self.lowest, self.host.lesser(self.lowest, norm)
        self.steps, self.least = self.steps + self.running, where(closer, norm, self.least)
        self.halved = where(halved, 0.5 * norm, self.halved)
        # Along a long valley the gradient keeps its size, while the cost falls steadily.
        strode = self.fallen - self.marked > ACCURACY * self.lowest * self.unit * self.length
        gained = halved | (strode & model.has_cost)
        self.deadline = where(gained, Patience.earned * self.taken, self.deadline)
        self.marked = where(gained, self.fallen, self.marked)
        # A reach may be off by many decades, so a rejection counts for less.
        self.idle = where(fell | closer, 0.0, self.idle + where(accepted, 1, 1 / MARGIN))
        met = norm <= self.goal
        if self.settles:
            # A cost that still falls shows an error in directions that the gradient hardly feels.
            self.level = where(fell, 0.0, self.level + 1)
            met &= (self.level > 1) | (norm <= self.goal * self.eps**0.25)
        stuck = unmoved | (self.idle >= model.idle_steps * (1 + self.taken / 100))
        stuck |= self.deadline <= self.taken - model.patience
        unbounded = (self.fallen * self.eps**2 > self.first) | (accepted & (self.size > self.huge))
        unbounded &= model.has_cost
        ended = self.running & (met | stuck | unbounded | (self.steps >= self.search.max_steps))
        if self.host.any(ended):
            failure = where(self.fallen > 0, Status.NO_ZERO_FOUND, Status.LINE_SEARCH_FAILED)
            self.reason = where(ended & stuck & ~met, failure, self.reason)
            self.reason = where(ended & unbounded, Status.UNBOUNDED, self.reason)
            self.running = self.running & ~ended

    def drop(self, misfits: Row) -> None:
        if self.host.any(ended := self.running & misfits):
            self.reason = self.host.where(ended, Status.NO_ZERO_FOUND, self.reason)
            self.running = self.running & ~ended

    def _shared_out(self, total: Row, estimated: Row, promised: Row) -> Row:
        """Each problem's part in the change of a sum: its estimate, and a share of the rest."""
        tried = self.running
        if not (np.isfinite(self.cost).all() and np.isfinite(estimated[tried]).all()):
            return estimated
        # One problem's fall must not excuse another's rise, so any surprise counts against all.
        return estimated + abs(total - estimated[tried].sum()) * promised / promised[tried].sum()
