"""Trust-region control of the steps that lower a cost.

A model, L-BFGS or Newton's, proposes a step within the radius. The ratio of the actual to the
predicted fall accepts or rejects it, and sets the next radius.
"""

from __future__ import annotations

import abc

import numpy as np
from torch import Tensor

from .._checks.tolerances import MARGIN, ROUNDINGS
from .._evaluation.cost import Cost
from .._evaluation.evaluator import Point
from .._evaluation.host import Row, Rows
from .._evaluation.iterate import Iterate, quickest_iterate
from .._linalg.dense import eps_of
from .._linalg.linear_map import LinearMap
from .._linalg.scaling import balancing, spread
from .loop import Search
from .method import PROGRESS, UNBOUNDED, Method, Step


class TrustRegion(Method):
    """The control of the step, for any quadratic model. Gradients are in the field's unit.

    Attributes:
        descends: false if there is no cost, and its changes are only inferred from the field.
        idle_steps: the most on end that may lower neither the cost nor the gradient.
        fallen: how far the cost has fallen in all.
        units: on a flat space, those in which the Hessian's rows are level, if its own are not.
            The radius is measured in them, and else in the manifold's metric.
    """

    descends = True
    idle_steps: int

    # The share of the fall that the slope promises which a step must achieve, and to earn a
    # longer radius. Newton's step on a quadratic achieves a half.
    enough, ample = 1e-4, 0.25
    # The most by which a step shortens the radius, and lengthens it.
    stride, growth = 10.0, 3.0

    def __init__(self, search: Search, point: Point, norm: Row) -> None:
        super().__init__(search, point, norm)
        self.eps, self.host = eps_of(point.x), self.iterate.host
        self.is_summed = (
            isinstance(self.field, Cost) and self.field.is_summed and self.host.count > 1
        )
        self.cost = self.host.read(self.iterate.cost)[0] if self.descends else 0.0
        # Where only slopes guide a problem, it must not leap over a hill.
        self.radius = self.size = search.span / (self.stride if self.is_summed else 1)
        self.least, self.unbounded = norm, np.False_
        self.fallen = self.idle = self.level = self.taken = 0 * search.steps
        self.first = abs(self.cost) + search.unit * self.radius * (self.radius + norm)
        # The square of a longer step would soon overflow.
        self.huge = self.host.largest**0.47
        self.units: Tensor | None = None
        self.largest: Row = 1.0
        self.is_flat, self.is_euclidean = point.space.flat, point.space.can_whiten
        self.has_units = self.descends and self.is_flat and search.preconditioner is None

    @property
    def point(self) -> Point:
        return self.iterate.point

    @point.setter
    def point(self, point: Point) -> None:
        self.iterate = quickest_iterate(self.field, point)

    @property
    def recorded_norm(self) -> Tensor | float:
        return self.iterate.norm

    def lowered(self, row: Rows) -> Rows:
        """That whose plain dot product with a step is the one in which the radius is measured."""
        return self.iterate.lowered(row) if self.units is None else row / self.squares

    def raised(self, row: Rows) -> Rows:
        return self.iterate.raised(row) if self.units is None else row * self.squares

    def balance(self, hessian: LinearMap) -> None:
        """Measure the `units` afresh, and keep the radius in the same ratio to the size of x."""
        space, host, gradient = self.iterate.space, self.host, self.point.value
        units = balancing(hessian.normalized(), self.units)
        scalars = spread(space, units), space.largest(units), space.safe_norm(space.x / units)
        ratio, largest, size, slope = host.read(*scalars, space.safe_norm(units * gradient))
        if self.units is None and not host.any(ratio > 1):
            return
        # At the origin only Newton's step tells a length.
        share, size = self.radius / self.length_or_span, host.where(size > 0, size, slope)
        self.units, self.squares, self.is_euclidean = units, self.iterate.row(units * units), False
        self.radius, self.span, self.largest, self.least = share * size, size, largest, slope

    @property
    def length_or_span(self) -> Row:
        search = self.search
        return (
            self.host.greater(search.span, search.target.length)
            if self.units is None
            else self.span
        )

    @abc.abstractmethod
    def propose(self, radius: Row) -> Rows:
        """A step no longer than `radius`."""

    @abc.abstractmethod
    def measure(self, step: Rows, trial: Iterate) -> tuple[Rows, ...]:
        """For each problem the step's square, and its products with the gradient's change and with
        the gradient before it. Then whatever `learn` needs."""

    @abc.abstractmethod
    def learn(self, measures: Row, accepted: Row) -> Row:
        """Returns where the model is of no use."""

    def prepare(self) -> None:
        """Before a step. A model may measure the `units` here."""
        return

    def step(self, active: Row) -> Step:
        host, iterate, search = self.host, self.iterate, self.search
        self.prepare()
        if not self.is_flat:
            # On a cone, a longer step can take an eigenvalue so low that the metric hides it.
            longest = host.lesser(search.longest, search.target.length)
            self.radius = host.lesser(self.radius, longest)
        trial, step = iterate.after(self.propose(host.where(active, self.radius, 0.0)))
        scalars = trial.cost, trial.norm, *self.measure(step, trial)
        if not self.is_euclidean:
            pairs = (step, self.lowered(step)), (trial.gradient, self.raised(trial.gradient))
            scalars += tuple(host.products(*pair) for pair in pairs)
        cost, norm, *measures = search.read(*scalars, host=host)
        square, slope = measures[0], norm
        if not self.is_euclidean:
            square, slope = measures[-2], measures[-1] ** 0.5
        accepted, fell, unmoved = self._test_trial(active, cost, norm, square, *measures[1:3])
        misfit = self.learn(measures, accepted)
        self.iterate = host.chosen(accepted, trial, iterate)
        self.norm = host.where(accepted, norm, self.norm)
        if self.is_summed and self.descends and host.any(accepted) and host.any(active > accepted):
            self.iterate = Iterate(self.field, self.field.evaluate(self.iterate.space), host)
            (self.cost,) = host.read(self.iterate.cost)
        return self._outcome(accepted, fell, unmoved | misfit, slope)

    def _test_trial(
        self, active: Row, cost: Row, norm: Row, square: Row, bend: Row, slope: Row
    ) -> tuple[Row, Row, Row]:
        """Where the trial is accepted, where the cost visibly fell, and where x did not move."""
        where, lesser, greater = self.host.where, self.host.lesser, self.host.greater
        unit = self.search.unit
        length = self.search.target.length if self.units is None else self.span
        size, promised = square**0.5, slope * unit
        actual, estimated = cost - self.cost, promised + 0.5 * bend * unit
        if not self.descends:
            actual = where(bend == 0, 0.0, estimated)
        elif self.is_summed:
            actual = self._shared_out(active, actual, estimated, promised)
        # Where the cost's rounding hides its change, the slopes at both ends tell it.
        rounding = ROUNDINGS * self.eps * abs(self.cost)
        noise = rounding + MARGIN * self.eps * lesser(self.fallen, unit * length**2)
        error = abs(actual - estimated)
        change = where(error <= noise, estimated, actual)
        accepted = active & (change < self.enough * promised) & (promised < 0)
        accepted &= error + norm < np.inf

        shorter = size * lesser(0.5, greater(1 / self.stride, 0.5 * promised / (promised - change)))
        longer = greater(self.radius, size * where(change < self.ample * promised, self.growth, 1))
        self.radius = where(accepted, longer, lesser(0.5 * self.radius, shorter))
        self.size = greater(self.radius * self.eps, size)
        self.fallen = self.fallen - where(accepted, change, 0.0)
        if self.descends:
            self.cost = where(accepted, cost, self.cost)
        fell = accepted & (-actual > lesser(noise, greater(rounding, 2 * error)))
        # A long step that leaves x where it was has only left the manifold.
        unmoved = (actual == 0) & (bend == 0) & (size < self.eps**0.5 * length)
        return accepted, fell, unmoved & ~accepted

    def _outcome(self, accepted: Row, fell: Row, stuck: Row, slope: Row) -> Step:
        """`slope` is the length of the trial's gradient, in the `units`."""
        search, where, norm = self.search, self.host.where, self.norm
        closer, self.has_moved = accepted & (slope < PROGRESS * self.least), self.fallen > 0
        self.least, self.taken = where(closer, slope, self.least), self.taken + 1
        # A radius may be off by many decades, so a rejection counts for less.
        gained = (fell if self.descends else accepted) | closer
        self.idle = where(gained, 0.0, self.idle + where(accepted, 1, 1 / MARGIN))
        stuck = stuck | (self.idle >= self.idle_steps * (1 + self.taken / 100))
        distance = where(accepted, self.size * self.largest, 0.0)
        if not self.descends:
            # A step beyond the goal costs less than to check an equation that only just misses it.
            self.level = where(norm <= search.goal, self.level + 1, 0.0)
            may_stop = (self.level > 1) | (MARGIN * norm <= search.goal)
            return Step(stuck, distance, may_stop=may_stop | (search.target.limit is not None))
        self.unbounded |= (self.fallen * self.eps**2 > self.first) | (distance > self.huge)
        may_stop = ~self.unbounded
        if search.target.limit is None:
            # A cost that still falls shows an error in directions that the gradient hardly feels.
            self.level = where(fell, 0.0, self.level + 1)
            if self.units is None:
                may_stop &= (self.level > 1) | (norm <= search.goal * self.eps**0.25)
            else:
                is_small = self.least <= search.target.levels.aim * self.span
                may_stop &= (self.level > 1) & (is_small | (self.idle > 2))
        return Step(stuck | self.unbounded, distance, self.progress(fell), may_stop)

    def progress(self, fell: Row) -> Row:
        """The search goes on for as long as the cost falls."""
        return fell

    @property
    def failure(self) -> Row:
        return self.host.where(self.unbounded, UNBOUNDED, super().stalled)

    def _shared_out(self, tried: Row, total: Row, estimated: Row, promised: Row) -> Row:
        """Each problem's part in the change of a sum: its estimate, and a share of the rest."""
        if not (np.isfinite(self.cost).all() and np.isfinite(estimated[tried]).all()):
            return estimated
        # One problem's fall must not excuse another's rise, so any surprise counts against all.
        return estimated + abs(total - estimated[tried].sum()) * promised / promised[tried].sum()
