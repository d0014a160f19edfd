"""Lanczos without restarts, for a few well separated pairs of a stored matrix on the CPU.

It uses partial reorthogonalisation (Simon, Math. Comp. 42, 1984). It works on NumPy arrays: the
BLAS's symmetric product reads only half of a dense matrix, and beside a product with one vector
even the small operations of torch are slow.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._base.convert import MAX_DENSE_ENTRIES
from .._base.switches import serial_scipy
from .._checks.tolerances import MARGIN, RESIDUAL_SLACK
from .._evaluation.candidate import Declined
from .._linalg.dense import noise, orthonormalize
from .._linalg.sparse import SparseOperator
from .lanczos import products_needed
from .lower_bound import lower_bound_needed, search_below
from .task import Eigenpairs, EigenTask, flag_like

# The vectors stay orthogonal to this share of the digits; Simon's bound is a half.
_ORTHOGONAL_DIGITS = 0.6


class UnrestartedLanczos:
    """One run of at most `most` products. It declines if those will not do, or at a tie."""

    # The least products between two looks at the Ritz values.
    between_checks = 3
    # The first vectors span the outlying eigenvectors, along which rounding grows at every step.
    early = 12
    # Reading half the matrix is worth this many threads. SciPy's own would fight with torch's.
    threads_of_symv = 2

    def __init__(self, task: EigenTask, most: int) -> None:
        self.task, operator = task, task.operator
        self.unit = 2.0 ** math.frexp(float(operator.magnitude))[1]
        self._multiply: Callable[[np.ndarray], np.ndarray]
        if isinstance(operator, SparseOperator):
            self._multiply = (operator.to_scipy() * (task.sign / self.unit)).__matmul__
        elif torch.get_num_threads() > self.threads_of_symv:
            dense, factor = operator.to_dense(), task.sign / self.unit
            self._multiply = lambda v: dense.mv(torch.from_numpy(v)).mul_(factor).numpy()
        else:
            matrix = operator.to_dense().numpy().T
            product = scipy.linalg.get_blas_funcs("symv", dtype=matrix.dtype)
            self._multiply = partial(product, task.sign / self.unit, matrix)
        # The run is only a first try, so it gets half of the room.
        most = min(most, operator.size // 2, MAX_DENSE_ENTRIES // (2 * operator.size))
        self.rows = operator.magnitude.new_empty(most, operator.size).numpy()
        self.goal = 0.0

    def run(self, start: Tensor | None) -> Eigenpairs | Declined:
        task, p, first = self.task, self.task.p, self._random(0)
        if start is not None:
            share = float(task.level(start.dtype)) / self.unit
            first = start[:, :p].sum(1).numpy() + share * first
        with serial_scipy:
            for values, mix, sizes in self._ritz_checks(first):
                residual = float(np.linalg.norm(sizes[:p]))
                if not residual > self.goal > 0:
                    self.goal = float(task.goal(self._row(values))) / self.unit
                if residual <= self.goal:
                    return self._checked(values, mix, sizes, self._row(np.array([residual])))
                needed = products_needed(values, p - 1, 1, residual / max(self.goal, 1e-300))
                if len(values) + needed > 1.5 * len(self.rows):
                    break
        return Declined()

    def _ritz_checks(
        self, first: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Run the recurrence, and now and then yield the Ritz values, vectors and residuals.

        Partial reorthogonalisation: once w overlaps the sum of the Lanczos vectors, reorthogonalise
        in this step and the next.
        """
        rows, eps, due = self.rows, np.finfo(first.dtype).eps, self.task.width + 1
        diagonal: list[float] = []
        off_diagonal, again_at, total = [0.0], 0, np.zeros_like(first)
        w = first / np.linalg.norm(first)
        for count in range(1, len(rows) + 1):
            rows[count - 1], known = w, rows[:count]
            total += w
            w = self._multiply(w)
            diagonal.append(float(known[-1] @ w))
            w -= np.array([off_diagonal[-1], diagonal[-1]], w.dtype)[-count:] @ known[-2:]
            w = _outside(w, known[: self.early])
            if again_at == count or abs(total @ w) > min(
                self.goal / RESIDUAL_SLACK, eps**_ORTHOGONAL_DIGITS * off_diagonal[-1]
            ):
                w, again_at = _outside(w, known), again_at if again_at == count else count + 1
            off_diagonal.append(size := math.sqrt(w @ w))
            if not size > MARGIN * eps * math.hypot(diagonal[-1], off_diagonal[-2]):
                # The span is invariant, so any direction will do to go on with.
                w, off_diagonal[-1] = _outside(self._random(count), known), 0.0
                size = math.sqrt(w @ w)
            w /= size
            if count in (due, len(rows)):
                due, self._next = due + max(self.between_checks, count // 10), w
                bands = np.array(diagonal), np.array(off_diagonal[1:-1])
                values, mix = scipy.linalg.eigh_tridiagonal(*bands, check_finite=False)
                yield values, mix, abs(off_diagonal[-1] * mix[-1])

    def _checked(
        self, values: np.ndarray, mix: np.ndarray, sizes: np.ndarray, residual: Tensor
    ) -> Eigenpairs | Declined:
        """One vector finds only one copy of each eigenvalue, so a second looks for more."""
        task, p, row = self.task, self.task.p, self._row(values[: self.task.width])
        edge, guard = row[:, p - 1 : p], row[:, p : p + 1]
        # A bound part of the way to the next Ritz value costs little more to prove, and lets the
        # next warm start move further.
        lower_bound = lower_bound_needed(task, edge, residual).maximum(edge.lerp(guard, 1 / MARGIN))
        if guard < lower_bound:
            return Declined()
        near = (sizes < 0.5 * (values - float(lower_bound) / self.unit))[p : task.width + 4]
        count = p + int(np.cumprod(near).sum())
        x = self._vectors(mix[:, : max(count, task.width)])
        # All residuals lie along the next Lanczos vector.
        share = np.linalg.norm(
            sizes[p:count] / (values[p:count] - float(lower_bound) / self.unit) ** 0.5
        )
        coupling = torch.from_numpy(self._next[:, None]) * float(share)
        if not search_below(self._times, x[:, :count], coupling, lower_bound / self.unit, len(mix))[
            0
        ]:
            return Declined()
        x[:, :p] = orthonormalize(x[:, :p])
        x, converged = x[:, : task.width].contiguous(), flag_like(row, True)
        task.budget.spend(lambda: x[:, :p], residual, "lanczos")
        if isinstance(task.operator, SparseOperator):
            return Eigenpairs(row, x, converged, "lanczos", lower_bound=lower_bound)
        image = self._times(x[:, :p]) * (task.sign * self.unit)
        return Eigenpairs(row, x, converged, "lanczos", lower_bound=lower_bound, image=image)

    def _random(self, seed: int) -> np.ndarray:
        operator = self.task.operator
        return noise((operator.size,), operator.dtype, operator.device, 8 + seed).numpy()

    def _times(self, block: Tensor) -> Tensor:
        return torch.from_numpy(np.array([self._multiply(v) for v in block.numpy().T])).mT

    def _vectors(self, mix: np.ndarray) -> Tensor:
        return torch.from_numpy(mix.T.astype(self.rows.dtype) @ self.rows[: len(mix)]).mT

    def _row(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy((values * self.unit).astype(self.rows.dtype)[None])


def _outside(v: np.ndarray, rows: np.ndarray) -> np.ndarray:
    v -= (rows @ v) @ rows
    return v
