"""Shift-invert Lanczos (Ericsson and Ruhe, Math. Comp. 35, 1980), on a sparse factor.

The shift begins just below the spectrum, where the shifted matrix has a Cholesky factor. It moves
up to wanted eigenvalues that are crowded, and past those that have been found. The signs of the
pivots then prove that none was missed (Grimes, Lewis and Simon, SIAM J. Matrix Anal. Appl. 15,
1994).
"""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._checks.tolerances import LEVELS
from .._linalg.factor import Factor
from .._linalg.sparse import SparseOperator
from .krylov_basis import RitzValues
from .lanczos import Lanczos
from .rayleigh_ritz import rayleigh_ritz
from .task import Eigenpairs, EigenTask, never

_EPS = float(np.finfo(float).eps)
# Raising the diagonal by this share makes a singular matrix definite, in any units.
_LIFT = 64 * _EPS
# The shift is too far if the wanted eigenvalues of the inverse lie within this ratio. Past pairs
# that have been found, a factor is dearer, and so must save more.
_CROWDED, _CROWDED_PAST_PAIRS = 0.85, 0.97
_MAX_SHIFTS, _MAX_TRIALS = 12, 24


class Shifted(NamedTuple):
    """The factor of `A - shift B`, which has so many `negative` eigenvalues."""

    shift: float
    factor: Factor
    negative: int


def shift_invert(task: EigenTask, estimate: float, error: float) -> Eigenpairs | None:
    """The lowest eigenvalue is within about `error` below `estimate`. None if no factor exists."""
    assert isinstance(task.operator, SparseOperator)
    matrix = task.sign * task.operator.to_scipy().astype(np.float64)
    matrix = matrix + scipy.sparse.diags_array(_LIFT * abs(matrix.diagonal()))
    mass = scipy.sparse.eye_array(matrix.shape[0])
    if task.mass is not None:
        assert isinstance(task.mass.balanced, SparseOperator)
        mass = task.mass.balanced.to_scipy()

    def first_factor(shifts: list[float], negative: int) -> Shifted | None:
        for shift in shifts:
            shifted = scipy.sparse.csr_array(matrix - shift * mass)
            if (factor := Factor.with_inertia(shifted, negative)) is not None:
                return Shifted(shift, factor, negative)
        return None

    # The p-th eigenvalue of a second-order operator is seldom below this share of its entries.
    share = 0.3 * (task.p / task.operator.size) ** 2
    if (first := first_factor(_shifts(matrix, estimate, error, share), 0)) is None:
        return None
    search = _Inverted(task, first)
    del first
    while not isinstance(pairs := search.run(None, never), Eigenpairs):
        nearer = [s for s in _shifts(matrix, *search.estimate, _LIFT) if s > search.passed]
        search.move_to(first_factor(nearer, len(search.values)))
    return pairs


def _shifts(
    matrix: scipy.sparse.csr_array, estimate: float, error: float, share: float
) -> list[float]:
    """Shifts to try, each lower than the last. Zero is one if it is near, for a semidefinite A."""
    shifts = [estimate - error * 4.0**trial for trial in range(_MAX_TRIALS)]
    sizes = abs(matrix.diagonal())
    if estimate < -error or not sizes.any():
        return shifts
    # A null vector would dominate at 0; and rounding to float32 may have made it negative.
    least, typical = sizes[sizes > 0].min(), float(np.median(sizes))
    near_zero = [-share * least, -LEVELS[torch.float32].tie * typical]
    return [s for s in shifts if s > 0] + near_zero + [s for s in shifts if s < near_zero[-1]]


class _Inverted(Lanczos):
    """The lowest eigenvalues `-1 / (λ - shift)`, in units of the matrix's size."""

    name = "shift-invert"

    # An eigenvalue of the inverse that is this much larger than another drowns it in rounding.
    dominance = 1e6
    # The residual relative to an eigenvalue of the inverse: by default, and at most.
    default_accuracy, least_accuracy = 1e-11, 1e-5
    # Below this order, the fixed cost of a step exceeds that of solving for a column.
    small_order = 6000
    # A Ritz pair whose residual is this share of its value still helps the backward solve.
    useful_share = 0.1

    def __init__(self, task: EigenTask, first: Shifted) -> None:
        # A solve with several columns is cheaper for each, but a wider block needs more of them.
        pairs = task.p // 24 + (task.operator.size < self.small_order)
        super().__init__(task, min(first.factor.solved_together + 2 * pairs, 8))
        # The last is in use. Each earlier one has found some pairs, and serves their derivative.
        self.factors, self.moves, self.moved_at = [first], _MAX_SHIFTS - 1, 0
        level = task.level(task.operator.dtype) if task.tolerance is None else task.tolerance
        self.each = 0.5 * float(level) / (self.unit * math.sqrt(task.p))

    @property
    def shift(self) -> float:
        return self.factors[-1].shift

    @property
    def passed(self) -> float:
        """The highest of the shift and the eigenvalues that are locked."""
        return max([self.shift, *(self.shift - self.unit / self.values).tolist()])

    def move_to(self, nearer: Shifted | None) -> None:
        self.moves, self.moved_at = self.moves - 1 if nearer else 0, self.basis.products
        if nearer:
            self.factors = [old for old in self.factors if old.negative < nearer.negative]
            self.factors.append(nearer)
            self.values = torch.full_like(self.values, -math.inf)

    def apply(self, block: Tensor) -> Tensor:
        metric, factor = self.task.metric, self.factors[-1].factor
        return factor.solve(block if metric is None else metric(block)) * -self.unit

    def start_rows(self, count: int) -> Tensor:
        # Only vectors that have been through the inverse are as small as a huge penalty demands.
        basis, rows = self.basis, self.basis.random(count)
        rows = rows - rows @ basis.duals[: basis.locked].mT @ basis.rows[: basis.locked]
        return self.apply(rows.mT).mT

    def goals(self, ritz: RitzValues) -> np.ndarray:
        loosest = self.default_accuracy if self.task.tolerance is None else self.least_accuracy
        return abs(ritz.values) * (self.each * abs(ritz.values)).clip(_EPS, loosest)

    def residual(self, ritz: RitzValues, count: int) -> float:
        squares = ritz.values[:count] ** 2
        return self.unit * float(np.linalg.norm(ritz.residuals[:count] / squares))

    def dominant(self, ritz: RitzValues, wanted: int) -> int:
        sizes = abs(ritz.values[: wanted + 1])
        clear = sizes * self.dominance > sizes[0]
        if not wanted or clear.all():
            found = int(np.cumprod(ritz.residuals <= self.goals(ritz)).sum())
            return found if found < wanted and self._is_crowded(ritz, found) else 0
        exact = ritz.residuals[: len(sizes)] <= _LIFT * sizes
        count = int(np.cumprod(exact & clear).sum())
        # A pair that is merely unconverged so far is no reason to begin again.
        return (
            count
            if count and sizes[count] * self.dominance**0.5 < sizes[0] and not clear[count]
            else 0
        )

    def gives_up(self, ritz: RitzValues) -> bool:
        return self._is_crowded(ritz, 0)

    def _is_crowded(self, ritz: RitzValues, found: int) -> bool:
        """Whether the pairs past those `found` call for a nearer shift. Notes their `estimate`."""
        task, before = self.task, len(self.values) + found
        is_early = self.basis.products - self.moved_at < 3 * task.p + 12 * self.block
        if not self.moves or is_early or before >= task.p:
            return False
        end = min(found + task.width - before, len(ritz.values) - 1)
        first, last = ritz.values[found], ritz.values[end]
        lowest, spread = self.shift - self.unit / first, self.unit * (1 / first - 1 / last)
        error = max(0.1 * spread, self.unit * ritz.residuals[found] / first**2)
        self.estimate = float(lowest), float(max(error, _LIFT**0.75 * abs(lowest)))
        passed = self.shift - self.unit / ritz.values[found - 1] if found else self.passed
        is_crowded = last / first > (_CROWDED_PAST_PAIRS if before else _CROWDED)
        return bool(is_crowded and self.estimate[1] < 0.5 * (lowest - passed))

    def best_rows(self, ritz: RitzValues, count: int) -> Tensor:
        """After one more step of inverse iteration, which the Lanczos relation gives for free."""
        rows = self.basis.ritz_rows(count)
        steps = np.where(ritz.residuals < self.useful_share * abs(ritz.values), 1 / ritz.values, 0)
        return rows.addcmul_(
            self.basis.residual_rows(count), torch.from_numpy(steps[:count, None]).to(rows)
        )

    def _returned(self, ritz: RitzValues) -> int:
        useful = np.cumprod(ritz.residuals < self.useful_share * abs(ritz.values)).sum() + len(
            self.values
        )
        return max(int(useful) if self.task.for_gradient else 0, self.task.p + 1)

    def pairs(self, values: Tensor, vectors: Tensor, converged: Tensor) -> Eigenpairs:
        task, inverse = self.task, partial(_by_nearest, self.factors)
        values, vectors, residuals = rayleigh_ritz(task, vectors)
        if task.budget.remaining > 0 and residuals[:, : task.p].norm() > task.goal(values):
            # Solves beside a cluster are noisy, which only a true step of inverse iteration mends.
            values, vectors, _ = rayleigh_ritz(task, vectors.sub_(inverse(residuals, values)))
        return Eigenpairs(values, vectors, converged, self.name, True, inverse, factored=True)


def _by_nearest(factors: list[Shifted], block: Tensor, values: Tensor) -> Tensor:
    """Solve for each column with the last factor whose shift is below that column's value."""
    *earlier, (shift, factor, _) = factors
    if not earlier:
        return factor.solve(block)
    solved, past = torch.empty_like(block), values[0] > shift
    if past.any():
        solved[:, past] = factor.solve(block[:, past])
    if not past.all():
        solved[:, ~past] = _by_nearest(earlier, block[:, ~past], values[:, ~past])
    return solved
