"""Anderson mixing (J. ACM 12, 1965), with one evaluation a step.

With a period above 1 it is the periodic Pulay method of Banerjee, Suryanarayana and Pask (Chem.
Phys. Lett. 647, 2016): the steps between two extrapolations are plain ones, which cost a few
operations and no read.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from .._evaluation.evaluator import Point
from .._evaluation.host import Row
from .._linalg.dense import Factor, eps_of, plus_scaled
from .loop import Search
from .method import Method, Step


class Anderson(Method):
    """It mixes the field's whitened value g, after the preconditioner if there is one.

    Attributes:
        rows: `(problems, 1 + 2 memory, n)`: g, then each step s and the change y that it made.
        gram: their inner products, on the host.
        mixing: a plain step is `-mixing g`.
        level: the recent size of g.
    """

    name = "anderson"

    # The pairs that are kept: more while all problems together have few entries.
    memory, long_memory, few_entries = 10, 20, 2**17
    # How far g may rise over its level. Leaving a saddle takes some.
    rise = 10.0
    # The ridge for the newest pair, and its growth with each extrapolation since.
    ridge, ageing = 1e-3, 1.5
    # Least squares alone would stop at any local minimum of the residual. This share of the
    # Galerkin condition, Anderson's type I, carries the steps on through one.
    tilt = 0.1
    # The pairs from which the mixing factor is estimated.
    recent_pairs = 5
    # The period once the residual no longer falls at this rate, which halves it in four steps.
    least_period, quick = 2, math.log(2) / 4
    # Until then, the last few pairs of a period are all that is kept.
    quick_memory = 6
    # The longest step, over the length of x.
    reach = 10.0

    def __init__(self, search: Search, point: Point, norm: Row, *, period: int = 1) -> None:
        super().__init__(search, point, norm)
        count, size, self.period = self.host.count, point.space.size, period
        memory = self.long_memory if point.x.numel() <= self.few_entries else self.memory
        self.capacity = memory = min(memory, size + 1)
        self.store = point.x.new_empty(1 + 2 * memory, *point.x.shape)
        self.rows = self.store.view(-1, count, size).transpose(0, 1)
        self.gram, self.born = np.zeros((count, 1, 1)), np.zeros(memory)
        self.used = self.slot = self.cycles = 0
        self.inverses, self.ceiling = np.zeros((count, 0)), np.float64(1)
        self.store[0] = self.g = self._residual(point)
        self.size = norm if search.preconditioner is None else self._measure(0, 0)[1]
        self.mixing, self.damping, self.level, self.rate = search.sign, 1.0, self.size, 0.0

    def step(self, active: Row) -> Step:
        host, start, before = self.host, self.point, self.norm
        move, length, left = self._extrapolation(active)
        steps = self._steps_due(active, left)
        factor = host.factor(-self.mixing * active) if steps > 1 else 0.0
        point, values = self._cycle(move, factor, steps)
        steps, is_quick = len(values) - 1, self.period > self.least_period
        count = min(steps, self.quick_memory, self.capacity)
        self.slot *= not is_quick
        first = self._remember(values[-count - 1 :], factor, move if count == steps else None)
        norm, size = self._measure(first, count, point.norm)

        self.point, self.g, growth = point, values[-1], 4.0
        accepted = active & (size <= self.rise * self.level) & (norm < np.inf)
        if any_rejected := host.any(rejected := active ^ accepted):
            self._forget(host.scalar(rejected), first, count, values[0])
            norm, size = host.where(rejected, before, norm), host.where(rejected, self.size, size)
            growth = host.where(rejected, 0.25, growth)
        if any_rejected or not start.space.flat:
            self.point = host.chosen(accepted, point, start)
        self.norm, self.size, self.has_moved = norm, size, self.has_moved | accepted
        self.damping = host.lesser(1.0, growth * self.damping)
        self.level = 0.4 * self.size + 0.6 * self.level
        self.rate = np.log(before / self.norm) / steps

        is_early = self.cycles == 1 if is_quick else self.inverses.shape[1] < self.recent_pairs
        if is_early or self.period == 1:
            self._fit_mixing(first, count)
        stuck = np.False_
        if self.period > 1 and self.cycles == 1:
            # Plain steps would head for a saddle as gladly, so they need a monotone field.
            sign = self.search.orient(start, self.field.ray(start, move), self.mixing, active)
            stuck = sign * self.mixing < 0
        if (steps == self.period or self.cycles == 1) and host.any(
            active & (self.rate < self.quick)
        ):
            self.period = min(self.period, self.least_period)
        return Step(stuck, steps * length, steps=steps)

    def _cycle(self, move: Tensor, factor: Factor, count: int) -> tuple[Point, list[Tensor]]:
        """`move`, then steps of `factor g` up to `count`. Returns the end, and g around each."""
        field, monitor, point = self.field, self.search.monitor, self._after(self.point, move)
        values = [self.g, self._residual(point)]
        for _ in range(count - 1):
            space = point.space
            monitor.step(space.x.detach, space.norm(point.value), self.name, field.unit)
            if monitor.stopped:
                break
            point = field.evaluate(space.at(plus_scaled(space.x, factor, values[-1])))
            values.append(self._residual(point))
        return point, values

    def _steps_due(self, active: Row, left: Row) -> int:
        """A period, unless at the last one's rate fewer steps will do for the share `left`."""
        search, host = self.search, self.host
        if self.period == 1 or not self.used:
            return 1
        needed = np.log(left * self.norm / search.goal) / host.greater(0.0, self.rate)
        allowed = search.max_steps - search.steps[active].max()
        return math.ceil(max(min(self.period, allowed, needed[active].max() + 1), 1))

    def _residual(self, point: Point) -> Tensor:
        own, space = self.search.preconditioner, point.space
        g = point.value if own is None else own.step(space, point.value, self.field.unit)
        return space.whiten(g).nan_to_num(0.0, 0.0, 0.0)

    def _after(self, point: Point, move: Tensor) -> Point:
        space = point.space
        return self.field.ray(point, move if space.flat else space.project(space.color(move)))(1.0)

    def _extrapolation(self, active: Row) -> tuple[Tensor, Row, Row]:
        """The step `-mixing (g - Y p) - S p`, its length, and the share of g that p leaves."""
        host, search, width, length = self.host, self.search, 1 + 2 * self.used, self.size
        # Before a long period, a single pair adds nothing to the mixing factor that it has set.
        mixes, left = self.used > (self.period > self.least_period), np.float64(1)
        if mixes:
            gram, mixing = self.gram[:, :width, :width], self.mixing.reshape(-1, 1)
            p = self._least_squares(gram, self.tilt / mixing)
            # The weights of the step over `-mixing`, and of what is left of g.
            weights = np.zeros((2, host.count, width))
            weights[..., 0], weights[..., 2::2], weights[0, :, 1::2] = 1, -p, p / mixing
            sizes = np.sqrt(abs(weights[:, :, None] @ gram @ weights[..., None]))[..., 0, 0]
            length, left = abs(self.mixing) * host.row(sizes[0]), host.row(sizes[1]) / self.size
        span = host.greater(1.0, host.greater(search.span, search.target.length))
        longest = host.lesser(search.longest, self.reach * span)
        share = active * self.damping * host.lesser(1.0, longest / length)
        factor = -self.mixing * share
        if not mixes:
            return host.factor(factor) * self.g, share * length, left
        sent = host.finite(host.send(weights[0, :, None] * factor.reshape(-1, 1, 1)))
        return torch.bmm(sent, self.rows[:, :width]).view_as(self.g), share * length, left

    def _least_squares(self, gram: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """The p for which `g - Y p` is orthogonal to `Y + tilt S`."""
        tests = gram[:, 2::2] + tilt[..., None] * gram[:, 1::2]
        diagonal = gram.diagonal(0, 1, 2)
        ss, yy = diagonal[:, 1::2], diagonal[:, 2::2]
        sizes = yy + abs(tilt) * np.sqrt(ss * yy)
        if self.period > 1:
            ridge = eps_of(self.g) ** 0.5
        else:
            ridge = self.ridge * self.ageing ** (self.cycles - self.born[: self.used])
        matrix = tests[..., 2::2].copy()
        matrix.reshape(len(matrix), -1)[:, :: self.used + 1] += sizes * ridge + (sizes == 0)
        try:
            return np.linalg.solve(matrix, tests[..., :1])[..., 0]
        except np.linalg.LinAlgError:
            return 0 * sizes

    def _remember(self, values: list[Tensor], factor: Factor, move: Tensor | None) -> int:
        """Keep the pairs between `values`, whose steps are plain but for a first `move`.

        Returns the slot of the first.
        """
        count = len(values) - 1
        first = self.slot if self.slot + count <= self.capacity else 0
        self.slot, self.cycles = first + count, self.cycles + 1
        self.used = max(self.used, self.slot)
        self.born[first : self.slot] = self.cycles
        stacked, top, end = torch.stack(values), 1 + 2 * first, 1 + 2 * self.slot
        torch.sub(stacked[1:], before := stacked[:-1], out=self.store[top + 1 : end : 2])
        if move is None or count > 1:
            torch.mul(before, factor, out=self.store[top:end:2])
        if move is not None:
            self.store[top] = move
        self.store[0] = values[-1]
        return first

    def _measure(self, first: int, count: int, *norm: Tensor) -> tuple[Row, Row]:
        """Update `gram` for g and the new pairs. Returns `norm`, and the size of g."""
        rows, new = self.rows[:, : 1 + 2 * self.used], slice(1 + 2 * first, 1 + 2 * (first + count))
        latest = torch.cat([rows[:, :1], rows[:, new]], 1) if count < self.used else rows
        table = self.search.table(*norm, torch.bmm(latest, rows.mT))
        width = rows.shape[1]
        products = table[:, len(norm) :].reshape(len(table), -1, width)
        if count == self.used:
            self.gram = products
        else:
            gram = self.gram = _with_room(self.gram, width, len(self.store))
            gram[:, new, :width] = products[:, 1:]
            gram[:, :width, new] = products[:, 1:].swapaxes(1, 2)
            gram[:, 0, :width] = gram[:, :width, 0] = products[:, 0]
        return self.host.row(table[:, 0]), self.host.row(products[:, 0, 0]) ** 0.5

    def _forget(self, items: Tensor, first: int, count: int, g: Tensor) -> None:
        """Rejected steps only age the memory."""
        self.store[1 + 2 * first : 1 + 2 * (first + count)].masked_fill_(items, 0.0)
        self.store[0] = self.g = torch.where(items, g, self.g)
        self._measure(first, count)

    def _fit_mixing(self, first: int, count: int) -> None:
        """The median of the inverse slopes along the last few steps.

        Later steps seek out the slow directions, so they may not raise it above that of the first.
        """
        s = slice(1 + 2 * first, 1 + 2 * (first + count), 2)
        squares = self.gram.diagonal(0, 1, 2)
        ss, sy, yy = squares[:, s], self.gram.diagonal(1, 1, 2)[:, s], squares[:, 1:][:, s]
        # Beyond this angle between s and y, the field turns more than any `x - g(x)` can.
        inverses = np.copysign(np.fmin(abs(ss / sy), np.sqrt(2 * ss / yy)), sy)
        is_early = self.inverses.shape[1] < self.recent_pairs
        inverses = np.concatenate([self.inverses, inverses], 1)
        self.inverses = (
            inverses[:, : self.recent_pairs] if is_early else inverses[:, -self.recent_pairs :]
        )
        sizes = np.sort(abs(self.inverses), 1)[:, (self.inverses.shape[1] - 1) // 2]
        size = self.host.row(np.where(sizes < np.inf, sizes, 1.0))
        self.ceiling = size if is_early else self.ceiling
        votes = 1.0 * (self.inverses > 0) - (self.inverses < 0)
        sign = self.host.row(votes.sum(1)) + 0.5 * self.search.sign
        self.mixing = np.copysign(self.host.lesser(size, self.ceiling), sign)


def _with_room(gram: np.ndarray, width: int, most: int) -> np.ndarray:
    """`gram` in an array for `most` rows, if it has fewer than `width`. Few searches need that."""
    extra = most - gram.shape[1]
    return gram if gram.shape[1] >= width else np.pad(gram, ((0, 0), (0, extra), (0, extra)))
