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
from .._linalg.dense import eps_of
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
        self.gram, self.born = np.zeros((count, 1 + 2 * memory, 1 + 2 * memory)), np.zeros(memory)
        self.used = self.slot = self.cycles = 0
        self.inverses, self.ceiling = np.zeros((count, 0)), np.float64(1)
        self.g = self.store[0].copy_(self._residual(point)).clone()
        self.size = norm if search.preconditioner is None else self._measure(0, 0)[1]
        self.mixing, self.damping, self.level, self.rate = search.sign, 1.0, self.size, 0.0

    def step(self, active: Row) -> Step:
        host, start, before = self.host, self.point, self.norm
        move, length = self._extrapolation(active)
        point, moves, values = self._cycle(move, self._steps_due(active), active)
        steps, is_quick = len(moves), self.period > self.least_period
        count = min(steps, self.quick_memory, self.capacity)
        self.slot *= not is_quick
        first = self._remember(moves[-count:], values[-count - 1 :])
        norm, size = self._measure(first, count, point.norm)

        accepted = active & (size <= self.rise * self.level) & (norm < np.inf)
        self.point, self.g = point, values[-1]
        if host.any(rejected := active & ~accepted):
            self._forget(host.scalar(rejected), first, count, values[0])
        if host.any(rejected) or not start.space.flat:
            self.point = host.chosen(accepted, point, start)
        self.norm = host.where(accepted, norm, before)
        self.size, self.has_moved = host.where(accepted, size, self.size), self.has_moved | accepted
        self.damping = host.lesser(1.0, host.where(accepted, 4.0, 0.25) * self.damping)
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

    def _cycle(
        self, move: Tensor, count: int, active: Row
    ) -> tuple[Point, list[Tensor], list[Tensor]]:
        """`move`, then plain steps up to `count`. Returns the end, the steps, and g around each."""
        field, monitor, point = self.field, self.search.monitor, self._after(self.point, move)
        moves, values = [move], [self.g, self._residual(point)]
        factor = self.host.factor(-self.mixing * active) if count > 1 else 0.0
        while len(moves) < count:
            monitor.step(point.x.detach, point.space.norm(point.value), self.name, field.unit)
            if monitor.stopped:
                break
            moves.append(factor * values[-1])
            point = field.evaluate(point.space.at(point.x + moves[-1]))
            values.append(self._residual(point))
        return point, moves, values

    def _steps_due(self, active: Row) -> int:
        """A period, unless the last one has shown that fewer steps will do."""
        search, host = self.search, self.host
        if self.period == 1 or not self.used:
            return 1
        needed = np.log(self.norm / search.goal) / host.greater(0.0, self.rate)
        left = search.max_steps - (search.steps * active).max()
        needed = host.where(active, needed, 0.0).max() + 0.5
        return max(math.ceil(min(self.period, left, needed)), 1)

    def _residual(self, point: Point) -> Tensor:
        own, space = self.search.preconditioner, point.space
        g = point.value if own is None else own.step(space, point.value, self.field.unit)
        return space.whiten(g).nan_to_num(0.0, 0.0, 0.0)

    def _after(self, point: Point, move: Tensor) -> Point:
        space = point.space
        return self.field.ray(point, move if space.flat else space.project(space.color(move)))(1.0)

    def _extrapolation(self, active: Row) -> tuple[Tensor, Row]:
        """The step `-mixing (g - Y p) - S p` and its length, where p leaves the least of g."""
        host, search, width, length = self.host, self.search, 1 + 2 * self.used, self.size
        if self.used:
            gram, mixing = self.gram[:, :width, :width], self.mixing.reshape(-1, 1)
            p = self._least_squares(gram, self.tilt / mixing)
            weights = np.empty((host.count, 1, width))
            weights[:, 0, :1], weights[:, 0, 1::2], weights[:, 0, 2::2] = -mixing, -p, mixing * p
            length = host.row(abs(weights @ gram @ weights.swapaxes(1, 2)).ravel()) ** 0.5
        span = host.greater(1.0, host.greater(search.span, search.target.length))
        longest = host.lesser(search.longest, self.reach * span)
        share = host.where(active, self.damping * host.lesser(1.0, longest / length), 0.0)
        if not self.used:
            return host.factor(-self.mixing * share) * self.g, share * length
        sent = host.send(np.where(np.isfinite(weights), weights, 0.0) * share.reshape(-1, 1, 1))
        return torch.bmm(sent, self.rows[:, :width]).view_as(self.g), share * length

    def _least_squares(self, gram: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        """The p for which `g - Y p` is orthogonal to `Y + tilt S`."""
        tests = gram[:, 2::2] + tilt[..., None] * gram[:, 1::2]
        diagonal = gram.diagonal(0, 1, 2)
        ss, yy = diagonal[:, 1::2], diagonal[:, 2::2]
        sizes = yy + abs(tilt) * np.sqrt(ss * yy)
        ridge = self.ridge * self.ageing ** (self.cycles - self.born[: self.used])
        if self.period > 1:
            ridge = eps_of(self.g) ** 0.5
        matrix = tests[..., 2::2].copy()
        np.einsum("bii->bi", matrix)[:] += np.where(sizes > 0, sizes * ridge, 1.0)
        try:
            return np.linalg.solve(matrix, tests[..., :1])[..., 0]
        except np.linalg.LinAlgError:
            return 0 * sizes

    def _remember(self, moves: list[Tensor], values: list[Tensor]) -> int:
        """Returns the slot of the first new pair."""
        first = self.slot if self.slot + len(moves) <= self.capacity else 0
        self.slot, self.cycles = first + len(moves), self.cycles + 1
        self.used = max(self.used, self.slot)
        self.born[first : self.slot] = self.cycles
        pairs, stacked = self.store[1 + 2 * first : 1 + 2 * self.slot], torch.stack(values)
        torch.stack(moves, out=pairs[::2])
        torch.sub(stacked[1:], stacked[:-1], out=pairs[1::2])
        self.store[0] = values[-1]
        return first

    def _measure(self, first: int, count: int, *norm: Tensor) -> tuple[Row, Row]:
        """Update `gram` for g and the new pairs. Returns `norm`, and the size of g."""
        rows, new = self.rows[:, : 1 + 2 * self.used], slice(1 + 2 * first, 1 + 2 * (first + count))
        latest = torch.cat([rows[:, :1], rows[:, new]], 1)
        table = self.search.table(*norm, torch.bmm(latest, rows.mT))
        width = rows.shape[1]
        products, gram = table[:, len(norm) :].reshape(len(table), -1, width), self.gram
        gram[:, new, :width], gram[:, :width, new] = products[:, 1:], products[:, 1:].swapaxes(1, 2)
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
        s = np.arange(1 + 2 * first, 1 + 2 * (first + count), 2)
        ss, sy, yy = self.gram[:, s, s], self.gram[:, s, s + 1], self.gram[:, s + 1, s + 1]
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
        sign = self.host.row(np.nansum(np.sign(self.inverses), 1)) + 0.5 * self.search.sign
        self.mixing = np.copysign(self.host.lesser(size, self.ceiling), sign)
