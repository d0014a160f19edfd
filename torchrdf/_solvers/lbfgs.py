"""Limited-memory BFGS (Liu and Nocedal, Math. Program. 45, 1989), on whitened rows."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from .._checks.tolerances import ACCURACY
from .._evaluation.evaluator import Point
from .._evaluation.host import Row, Rows
from .._evaluation.iterate import Iterate
from .._linalg.scaling import is_level
from .descent import TrustRegion
from .loop import Search
from .method import NO_ZERO_FOUND, UNSUITED, Step


class LBFGS(TrustRegion):
    """The inverse Hessian is `(I - TᵀY) scale M (I - YᵀT) + TᵀT`.

    M is the preconditioner, Y holds the changes of the gradient, and T the steps made conjugate to
    the later ones. Unlike the two-loop recursion, that takes four products whatever the memory.
    """

    name, idle_steps = "l-bfgs", 12
    # The pairs that are kept: as many as have so many entries, within these bounds.
    entries, fewest, most = 2**15, 10, 40
    # Where the cost does not curve upward, the next step is this much longer.
    stretch = 4.0
    # It asks whether the units are uneven at the start, at this step, and at each double of that.
    first_look = 8

    earlier: tuple[Rows, ...] = ()

    def __init__(self, search: Search, point: Point, norm: Row) -> None:
        super().__init__(search, point, norm)
        size, self.count, self.scale = point.space.size, 0, np.float64(1)
        self._scale: Tensor | float = -1.0
        capacity = min(max(self.entries // size, self.fewest), self.most, 2 * size + 2)
        self.memory = self.host.rows(point.x.new_zeros(self.host.count, 2, capacity, size))
        self._use(0)
        self.marked = self.fallen

    def gradient(self, iterate: Iterate) -> Rows:
        return iterate.gradient

    def propose(self, radius: Row) -> Rows:
        host, step = self.host, self.gradient(self.iterate)
        if self.count:
            shares = host.products(step, self.steps)
            rest = self._preconditioned(host.scaled_rest(self._scale, step, shares, self.changes))
            shares = host.plus_product(shares, rest, self.changes_t)
            step = host.plus_product(rest, shares, self.steps, -1)
        else:
            step = self._preconditioned(-step)
        return host.shortened(step, self.lowered(step), radius)

    def _preconditioned(self, row: Rows) -> Rows:
        own = self.search.preconditioner
        return (
            self.raised(row) if own is None else self.iterate.preconditioned(own, self.raised(row))
        )

    @property
    def _is_plain(self) -> bool:
        return self.is_euclidean and self.search.preconditioner is None

    def measure(self, step: Rows, trial: Iterate) -> tuple[Rows, ...]:
        host, gradient = self.host, self.gradient(self.iterate)
        change = self.gradient(trial) - gradient
        self.rows = host.joined((step, change, gradient, *self.earlier))
        products = host.products(self.rows, self.rows)
        if self._is_plain:
            return (products,)
        return products, host.products(change, self._preconditioned(change))

    def learn(self, measures: Row, accepted: Row) -> Row:
        host, width, is_plain = self.host, self.rows.shape[-2], self._is_plain
        curvature, slope = measures[1:3]
        square = measures[width + 1 if is_plain else width * width]
        pair, scale = self.rows[..., :2, :], curvature / square
        step, change = pair[..., :1, :], pair[..., 1:, :]
        self.straight = straight = accepted & ~((scale > 0) & (curvature > 0))
        if host.any(straight):
            change[:] = host.choose(straight, self.rows[..., 2:3, :] / -self.stretch, change)
            curvature = host.where(straight, slope / -self.stretch, curvature)
            longer = -slope / measures[2 * width + 2] if is_plain else self.scale
            scale = host.where(straight, self.stretch * longer, scale)
        self.scale = host.where(accepted, scale, self.scale)
        self._scale, weight = host.factors(-self.scale, host.where(accepted, curvature**-0.5, 0))
        pair *= weight
        if not host.all(accepted):
            # A rejected step only ages the memory.
            pair[:] = host.finite(pair)
        if self.count:
            host.subtract_outer(self.steps, host.products(self.steps, change), step)
        capacity = self.memory.shape[-2]
        self.memory[..., self.count % capacity, :] = pair
        self.count += 1
        if self.count > self.steps.shape[-2] < capacity:
            self._use(min(2 * self.count + 2, capacity))
        return np.False_

    def prepare(self) -> None:
        """The changes of the gradient show uneven units for free. Only then are they measured."""
        count = self.count
        if not self.has_units or 0 < count < self.first_look or count.bit_count() > 1:
            return
        iterate, host = self.iterate, self.host
        rows = self.changes if count else iterate.gradient
        sizes = host.tensor((rows * rows).sum(-2)).sqrt().reshape(iterate.space.x.shape)
        if not bool(
            is_level(iterate.space, sizes if self.units is None else sizes * self.units).all()
        ):
            self.balance(
                self.field.jacobian(self.point, iterate.space.scalar(1.0) * self.field.unit)
            )
            if self.units is not None:
                self.scale, self._scale = np.float64(1), -1.0

    def progress(self, fell: Row) -> Row:
        """Along a long valley the gradient keeps its size, while the cost falls steadily.

        Where the cost only creeps, a method of second order does better.
        """
        strode = (
            self.fallen - self.marked
            > ACCURACY * self.least * self.search.unit * self.length_or_span
        )
        self.marked = self.host.where(strode, self.fallen, self.marked)
        return strode

    @property
    def stalled(self) -> Row:
        return UNSUITED

    def _use(self, pairs: int) -> None:
        self.steps, self.changes = (self.memory[..., part, :pairs, :] for part in (0, 1))
        self.changes_t = self.changes.swapaxes(-2, -1)


class WhileSymmetric(LBFGS):
    """For a field that is a gradient as far as each two steps can tell, with no cost to look at."""

    descends, idle_steps = False, 6
    # The skew part of the Jacobian, relative to its size, from which BFGS is no longer safe.
    most_skew = 0.05
    # Toward an edge all steps are long, so there a residual that has grown so much is the sign.
    rise = 4.0
    # The first steps, in which downward curvature counts as progress.
    escape_steps = 20

    def __init__(self, search: Search, point: Point, norm: Row) -> None:
        super().__init__(search, point, norm)
        self.skew, self.next_probe = 0 * search.steps, 0
        self.on_course = self.highest = norm
        self.sign = self.host.factors(search.sign)[0] if self.host.any(search.sign < 0) else None

    def gradient(self, iterate: Iterate) -> Rows:
        return iterate.gradient if self.sign is None else self.sign * iterate.gradient

    def learn(self, measures: Row, accepted: Row) -> Row:
        host, size, misfits = self.host, measures[0] ** 0.5, np.False_
        if self.earlier:
            # The step and the change come first, and the earlier pair last.
            s, y, _, old_s, old_y = (measures[row : row + 5] for row in range(0, 25, 5))
            skew = abs(s[4] - y[3]) / (s[0] * y[1] * old_s[3] * old_y[4]) ** 0.25
            # Over steps that are long beside x, any field that is not linear looks skew.
            skew = skew - (size + self.last_size) / self.search.target.length
            weight = host.greater(0, 0.5 - 0.5 * s[3] ** 2 / (s[0] * old_s[3]))
            self.skew = self.skew + weight * (host.lesser(1, host.greater(0, skew)) - self.skew)
            # While the residual halves in every two steps, a skew part does no harm.
            suspects = (self.skew > self.most_skew) & (self.norm > self.on_course)
            if self.iterate.space.may_have_edge:
                suspects |= self.norm > self.rise * self.least
            # A rejected step has left no plane to measure in.
            suspects &= old_s[3] > 0
            if self.count >= self.next_probe and host.any(suspects):
                misfits = suspects & (self._local_skew(s[0], old_s[3]) > self.most_skew)
                self.skew, self.next_probe = 0 * self.skew, 2 * self.count
        super().learn(measures, accepted)
        self.last_size: Row = size
        self.on_course = self.on_course / 2**0.5
        self.earlier = () if self.field.has_potential else (self.rows[..., :2, :],)
        return misfits

    def step(self, active: Row) -> Step:
        step = super().step(active)
        if self.count > self.escape_steps:
            return step
        # The residual rises on the way out of a saddle.
        escapes = self.straight & (self.norm > self.highest)
        self.highest = self.host.greater(self.highest, self.norm)
        return step._replace(progress=escapes)

    @property
    def failure(self) -> Row:
        return UNSUITED

    @property
    def stalled(self) -> Row:
        return self.host.where(self.has_moved, NO_ZERO_FOUND, UNSUITED)

    def _local_skew(self, square: Row, old_square: Row) -> Row:
        """In the plane of the last two steps, from probes that no nonlinearity can fool."""
        host, iterate = self.host, self.iterate
        step, old = self.rows[..., :1, :], self.rows[..., 3:4, :]
        factor, old_factor = host.factors(square**-0.5, old_square**-0.5)
        # The earlier step was tangent elsewhere, and off the manifold any field may be skew.
        old = iterate.row(iterate.space.project(iterate.vector(host.finite(old_factor * old))))
        units = host.finite(factor * step), old
        probe = self.eps**0.5 * self.field.probe_length(iterate.space)
        rows = host.joined([*units, *(iterate.difference(unit, probe) for unit in units)])
        table = host.read(host.products(rows, iterate.lowered(rows)))
        u, v, of_u, of_v = (table[row : row + 4] for row in range(0, 16, 4))
        sizes, sine = (of_u[2] * of_v[3] * v[1]) ** 0.25, (1 - u[1] ** 2 / v[1]) ** 0.5
        return abs(u[3] - v[2]) / (sizes * sine)
