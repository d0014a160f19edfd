"""Chebyshev-filtered subspace iteration, for matrices whose products are cheap.

The method is that of Zhou, Saad, Tiago and Chelikowsky (J. Comput. Phys. 219, 2006). The filter
acts on the residual, as Kodali, Ramakrishnan and Motamarri propose (arXiv:2503.22652). Its rounding
is then a share of the residual, so float32 products reach float64 accuracy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._checks.tolerances import MARGIN, RESIDUAL_SLACK, ROUNDINGS
from .._evaluation.candidate import Declined
from .._linalg.dense import eps_of, gram, orthonormalize
from .._linalg.operators import Operator
from .._linalg.sparse import SparseOperator
from .rayleigh_ritz import filled, measured_ritz
from .spectral_density import SpectralDensity
from .stall import Stall
from .task import GUARD_SHARE, Eigenpairs, EigenTask, TooSlow, flag_like

# As logarithms: the most that one round may magnify any eigenvector, beyond which float32 would
# lose the others; the least that it magnifies the wanted ones; and its gain as a preconditioner.
_MOST_GROWTH, _LEAST_GROWTH, _BACKWARD_GROWTH = 12.0, 2.0, 4.0


@dataclass(frozen=True)
class Interval:
    """The part of the spectrum that a filter damps."""

    cut: float
    top: float

    def rate(self, value: float) -> float:
        """The logarithm of the growth at `value`, for each degree."""
        return math.acosh(1 + 2 * max(self.cut - value, 0.0) / (self.top - self.cut))

    def clear_of(self, value: float, degree: int) -> Interval:
        """Moved up until `value` grows. Without that, ties past the block would stall it."""
        share = math.tanh(0.5 * _LEAST_GROWTH / degree) ** 2
        cut = max(self.cut, value + share * (self.top - value))
        return Interval(min(cut, 0.5 * (value + self.top)), self.top)


@dataclass(frozen=True)
class Filter:
    """Products with `sign * operator`, whose rows are in `order` if there is one.

    It leaves out the span of the `locked` columns, whose eigenvalues would cap its degree, and
    that of the `far` pairs, which would stretch its interval.
    """

    operator: Operator
    sign: float
    order: Tensor | None = None
    locked: Tensor | None = None
    far: tuple[Tensor, Tensor] | None = None

    def reordered(self, order: np.ndarray) -> Filter:
        assert isinstance(self.operator, SparseOperator)
        rows = self.operator.to_scipy()[order]
        position = np.empty_like(order)
        position[order] = np.arange(len(order))
        moved = scipy.sparse.csr_array((rows.data, position[rows.indices], rows.indptr), rows.shape)
        device = self.operator.device
        operator = SparseOperator.of_scipy(moved, "A", device)
        moves = torch.from_numpy(order.astype(np.int64)).to(device)
        return replace(self, operator=operator, order=moves)

    def inverse(self, residual: Tensor, values: Tensor, damped: Interval, degree: int) -> Tensor:
        """`(1 - T(A) / T(θ)) / (A - θ)` times each column, with its value θ.

        If that is the residual of x, then x less the result is the filtered x.
        """
        half, centre = 0.5 * (damped.top - damped.cut), 0.5 * (damped.top + damped.cut)
        least, most = torch.aminmax(residual)
        unit = most.maximum(-least).clamp(min=torch.finfo(residual.dtype).tiny)
        forcing = residual.new_empty(residual.shape, dtype=self.dtype)
        torch.div(residual, unit, out=forcing)
        if self.order is not None:
            forcing = forcing.index_select(0, self.order)
        forcing = self._outside(forcing)
        # The signs are such that all T(θ) are positive; over the last one, none overflows.
        angles = ((centre - values) / half).clamp(min=1).acosh()
        angles = (
            torch.arange(degree + 1, dtype=torch.float64, device=values.device)[:, None] * angles
        )
        logarithms = torch.logaddexp(angles, -angles)
        weights = (logarithms[:-1] - logarithms[-1]).exp().to(self.dtype)
        previous, current = torch.zeros_like(forcing), forcing * weights[0]
        for weight in weights[1:]:
            self.operator.add_product(previous, current, -2 * self.sign / half, -1.0)
            previous.add_(current, alpha=2 * centre / half).addcmul_(forcing, weight, value=2)
            previous, current = current, self._outside(previous)
        if self.order is not None:
            current = previous.index_copy_(0, self.order, current)
        del forcing, previous
        current = current.to(residual.dtype).mul_(unit / half)
        if self.far is None:
            return current
        far_values, far = (part.to(residual.dtype) for part in self.far)
        return current.addmm_(far, gram(far, residual) / (far_values.mT - values))

    def _outside(self, block: Tensor) -> Tensor:
        if (columns := self._left_out) is None:
            return block
        return block.addmm_(columns, columns.mT @ block, alpha=-1)

    @cached_property
    def _left_out(self) -> Tensor | None:
        parts = [part for part in (self.locked, self.far and self.far[1]) if part is not None]
        if not parts:
            return None
        columns = parts[0] if self.far is None else orthonormalize(torch.cat(parts, 1))
        columns = columns.to(self.dtype)
        columns = columns if self.order is None else columns.index_select(0, self.order)
        return columns.mT.contiguous().mT

    @property
    def dtype(self) -> torch.dtype:
        return self.operator.dtype


class Chebyshev:
    """One run on one matrix.

    Args:
        order: gives a better order of the rows, for a run that is long enough to pay for it.
    """

    # The degree starts low and at most doubles, since early Ritz values misplace the filter.
    first_degree, max_degree = 24, 600
    # Reordering costs about as much as this many products with the block.
    long_run = 60
    # Rounds without progress near rounding, after which the residual is the best there is.
    idle_rounds = 2

    def __init__(
        self, task: EigenTask, density: SpectralDensity, order: Callable[[], np.ndarray] | None
    ) -> None:
        density = density.without_far_outliers(task)
        self.task, self.density, self.order = task, density, order
        self.filter = Filter(task.operator.narrowed() or task.operator, task.sign, far=density.far)
        # The Ritz pairs that the filter leaves out.
        self.locked = 0
        self.width, self.top, self.degree, self.products = (
            task.width,
            density.top,
            self.first_degree,
            0,
        )
        self.growth, self.residuals = 0.0, [math.inf] * self.idle_rounds
        if density.counts[0] > MARGIN * task.width:
            # The spectrum is dense at its end, so the run is long and more columns widen the gap.
            wanted = max(3 * task.p // 2 + 4, self.width)
            self.width = min(wanted + -wanted % 8, task.operator.size // 2)
            self._reorder()
        self.stall = Stall(task, self.width)

    def run(self, start: Tensor | None, too_slow: TooSlow) -> Eigenpairs | Declined:
        task, p = self.task, self.task.p
        x = self._cold() if start is None else self._warm(start)
        while True:
            values, x, residual, (ritz, sizes, goal) = measured_ritz(task, x)
            if self.products:
                size = torch.full_like(values[:, :1], math.hypot(*sizes[:p]))
                task.budget.spend(lambda: x[:, :p], size, "chebyshev")  # noqa: B023
            needed = self._growth_needed(values, ritz, sizes, goal)
            damped, degree, expected = self._plan(ritz, sizes, needed)
            hopeless = needed > 0 and too_slow(self.products, expected * self.width)
            if needed <= 0 or hopeless or task.budget.remaining <= 0:
                break
            self._prepare(x, damped, ritz[p - 1], expected)
            x.sub_(self.filter.inverse(residual, values, damped, degree))
            del residual
            self.products += degree * x.shape[-1]
            self.growth += degree * damped.rate(ritz[p - 1])
        if hopeless:
            return Declined(start=x)
        inverse = self.preconditioner(x, values)
        converged = flag_like(values, needed <= 0)
        stalled = self.stall.accepted > 0
        return Eigenpairs(values, x, converged, "chebyshev", True, inverse, stalled=stalled)

    def _warm(self, start: Tensor) -> Tensor:
        """Two columns are random, in case the start is the wrong invariant subspace."""
        task = self.task
        if task.lower_bound is not None:
            self.growth = math.inf
        return filled(task, start[:, : self.width - 2], self.width, task.operator.dtype)

    def _cold(self) -> Tensor:
        """A random block after one filter, whose interval comes from the spectral density."""
        task, lowest = self.task, self.density.lowest
        cut = self.density.beyond(self.width)
        edge = cut if self.density.begins_with_outliers else lowest
        damped = Interval(cut, self.top).clear_of(edge, self.degree)
        degree = max(min(self.degree, int(_MOST_GROWTH / damped.rate(lowest))), 1)
        x = filled(task, None, self.width, self.filter.dtype)
        residual = self.filter.operator.add_product(x * -lowest, x, task.sign, 1.0)
        x.sub_(self.filter.inverse(residual, torch.full_like(x[:1], lowest), damped, degree))
        self.products, self.growth = degree * self.width, math.inf
        return x.to(task.operator.dtype)

    def _growth_needed(
        self, row: Tensor, values: list[float], sizes: list[float], goal: float
    ) -> float:
        """The logarithm of the gain that is still needed; not positive if the run is done."""
        p, size = self.task.p, math.hypot(*sizes[: self.task.p])
        self.residuals.append(size)
        if size > 0.5 * min(self.residuals[: -self.idle_rounds]):
            goal = max(goal, RESIDUAL_SLACK * float(self.task.level(row.dtype, row)))
        gap = values[p] - values[p - 1]
        if self.stall.watches(degree := self.products / self.width):
            width = self.stall.width(values[p - 1])
            self.stall.watch(degree, max(sizes[: p + 1]) / width, gap / width)
            goal = max(goal, self.stall.accepted * width * math.sqrt(p))
        guard_goal = max(GUARD_SHARE * gap, goal)
        tiny = np.finfo(float).tiny
        # A start may be the wrong invariant subspace, until the random columns have grown enough.
        unchecked = math.log(math.sqrt(self.task.operator.size) / GUARD_SHARE) - self.growth
        excess = max(size / max(goal, tiny), sizes[p] / max(guard_goal, tiny), tiny)
        return max(math.log(excess), unchecked)

    def _plan(
        self, values: list[float], sizes: list[float], needed: float
    ) -> tuple[Interval, int, float]:
        """The next filter and its degree, and the degree that would finish the run."""
        if values[-1] >= self.top:
            self.top = values[-1] + self.density.upper_spread
        edge = values[self.task.p - 1]
        damped = Interval(values[-1], self.top).clear_of(edge, self.degree)
        # A Chebyshev polynomial is half its exponential, and one degree too few costs a round.
        expected = (max(needed, 0.0) + 1.5) / damped.rate(edge)
        # The further a pair has converged, the less of it there is in the other residuals.
        shares = np.clip(np.array(sizes) / (self.top - values[0]), math.exp(-_MOST_GROWTH), 1)
        rates = [max(damped.rate(value), damped.rate(edge)) for value in values]
        limits = (_MOST_GROWTH - np.log(shares)) / rates
        # A pair that would cap the degree is locked once it is close enough to an eigenvector.
        reach = GUARD_SHARE**2 * (damped.cut - edge) * (damped.cut - np.array(values))
        caps = (limits < min(expected, 2 * self.degree)) & (np.square(sizes) < reach)
        caps &= np.array(rates) > 2 * damped.rate(edge)
        self.locked = max(self.locked, int(np.cumprod(caps).sum()))
        safe = float(limits[self.locked :].min())
        if (unseen := self.density.lowest_missing(np.array(values), np.array(sizes))) < damped.cut:
            safe = min(safe, _MOST_GROWTH / damped.rate(unseen))
        degree = max(math.ceil(min(expected, safe, 2 * self.degree)), 1)
        self.degree = min(max(self.degree, degree), self.max_degree)
        return damped, degree, expected

    def _prepare(self, x: Tensor, damped: Interval, edge: float, expected: float) -> None:
        """Reorder the rows if the run will be long, and leave float32 if the gap is too narrow."""
        task, narrow = self.task, self.filter.operator
        self._lock(x)
        rounding = ROUNDINGS * eps_of(narrow.magnitude) * max(abs(self.top), abs(edge))
        if narrow.dtype != task.operator.dtype and damped.cut - edge < rounding:
            self.filter = replace(self.filter, operator=task.operator, order=None)
        if expected > self.long_run:
            self._reorder()

    def _lock(self, x: Tensor) -> None:
        self.filter = replace(
            self.filter, locked=x[:, : self.locked].clone() if self.locked else None
        )

    def _reorder(self) -> None:
        if self.order is not None and self.filter.order is None:
            self.filter = self.filter.reordered(self.order())

    def preconditioner(self, x: Tensor, ritz: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        values = ritz[0].tolist()
        edge = values[self.task.p - 1]
        damped = Interval(values[-1], self.top).clear_of(edge, self.degree)
        wanted = math.ceil(_BACKWARD_GROWTH / damped.rate(edge))
        # All have converged by now, so any that would cap the degree can be locked.
        rates = np.array([damped.rate(value) for value in values[: self.task.p]])
        self.locked = int((rates * (wanted + 1) > 2 * _MOST_GROWTH).sum())
        self._lock(x)
        products, degree = self.filter, wanted
        return lambda block, shifts: products.inverse(block, shifts, damped, degree)
