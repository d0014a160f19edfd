"""Shift-invert Lanczos (Ericsson and Ruhe, Math. Comp. 35, 1980), on a sparse factor.

The shift lies just below the spectrum, so the shifted matrix is definite and has a Cholesky factor.
"""

from __future__ import annotations

import math
from dataclasses import replace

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
from .task import Eigenpairs, EigenTask, TooSlow

_EPS = float(np.finfo(float).eps)
# Raising the diagonal by this share makes a singular matrix definite, in any units.
_LIFT = 64 * _EPS
# The shift is too far if the wanted eigenvalues of the inverse lie within this ratio.
_CROWDED, _MAX_SHIFTS = 0.85, 5
_MAX_TRIALS = 24


def shift_invert(
    task: EigenTask, estimate: float, error: float, too_slow: TooSlow
) -> Eigenpairs | None:
    """The lowest eigenvalue is within about `error` below `estimate`.

    None if no factor exists, or a run is `too_slow`.
    """
    assert isinstance(task.operator, SparseOperator)
    matrix = task.sign * task.operator.to_scipy().astype(np.float64)
    matrix = matrix + scipy.sparse.diags_array(_LIFT * abs(matrix.diagonal()))
    mass = scipy.sparse.eye_array(matrix.shape[0])
    if task.mass is not None:
        assert isinstance(task.mass.balanced, SparseOperator)
        mass = task.mass.balanced.to_scipy()
    for attempt in range(_MAX_SHIFTS):
        # The p-th eigenvalue of a second-order operator is seldom below this share of its entries.
        share = _LIFT if attempt else 0.3 * (task.p / task.operator.size) ** 2
        for shift in _shifts(matrix, estimate, error, share):
            factor = Factor.if_definite(scipy.sparse.csr_array(matrix - shift * mass))
            if factor is not None:
                break
        else:
            return None
        search = _Inverted(task, factor, shift, may_move=attempt < _MAX_SHIFTS - 1)
        pairs = search.run(None, too_slow)
        if isinstance(pairs, Eigenpairs):
            return pairs
        if too_slow(search.basis.products, 0.0):
            break
        estimate, error = search.estimate
    return None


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

    def __init__(self, task: EigenTask, factor: Factor, shift: float, may_move: bool) -> None:
        # A solve with several columns is cheaper for each, but a wider block needs more of them.
        pairs = task.p // 24 + (task.operator.size < self.small_order)
        super().__init__(task, min(factor.solved_together + 2 * pairs, 8))
        self.factor, self.shift, self.may_move = factor, shift, may_move
        level = task.level(task.operator.dtype) if task.tolerance is None else task.tolerance
        self.each = 0.5 * float(level) / (self.unit * math.sqrt(task.p))

    def apply(self, block: Tensor) -> Tensor:
        metric = self.task.metric
        return self.factor.solve(block if metric is None else metric(block)) * -self.unit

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
            return 0
        exact = ritz.residuals[: len(sizes)] <= _LIFT * sizes
        count = int(np.cumprod(exact & clear).sum())
        # A pair that is merely unconverged so far is no reason to begin again.
        return (
            count
            if count and sizes[count] * self.dominance**0.5 < sizes[0] and not clear[count]
            else 0
        )

    def gives_up(self, ritz: RitzValues) -> bool:
        p = self.task.p
        if not self.may_move or self.basis.locked or self.basis.products < 3 * p + 12 * self.block:
            return False
        first, last = ritz.values[0], ritz.values[min(self.task.width, len(ritz.values) - 1)]
        lowest, spread = self.shift - self.unit / first, self.unit * (1 / first - 1 / last)
        error = max(0.1 * spread, self.unit * ritz.residuals[0] / first**2)
        self.estimate = float(lowest), float(max(error, _LIFT**0.75 * abs(lowest)))
        return bool(last / first > _CROWDED and self.estimate[1] < 0.5 * (lowest - self.shift))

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
        values, vectors, _ = rayleigh_ritz(self.task, vectors)
        found, solve = Eigenpairs(values, vectors, converged, self.name), self.factor.solve
        return replace(found, precondition=lambda block, _: solve(block), factored=True)
