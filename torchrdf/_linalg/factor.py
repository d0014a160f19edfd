"""The factor of a sparse symmetric matrix, on the CPU and in float64, and its cost beforehand."""

from __future__ import annotations

import abc
import functools
import importlib
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import torch
from torch import Tensor

from .._base.convert import MAX_DENSE_ENTRIES
from .._base.switches import serial_scipy

# Nested dissection leaves about this many times w² entries and w³ operations in the separators of
# a mesh or a neighbour graph, where w is the mean width of the envelope.
_SEPARATORS = 30


@dataclass(frozen=True)
class Structure:
    """What the reverse Cuthill-McKee order shows of a matrix's graph.

    Attributes:
        order: puts neighbours close together.
        entries, operations: of a factor. They are bounded by those of the envelope.
        given: the entries of the matrix.
        depth: about the number of steps across the graph.
    """

    order: np.ndarray
    entries: float
    operations: float
    given: int
    depth: float

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> Structure:
        size = matrix.shape[0]
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
        position = np.empty_like(order)
        position[order] = np.arange(size)
        filled = np.diff(matrix.indptr) > 0
        first = np.minimum.reduceat(position[matrix.indices], matrix.indptr[:-1][filled])
        width = 1 + (position[filled] - first).clip(min=0).sum(dtype=float) / size
        dissected = 0.5 * matrix.nnz * math.log2(size) + _SEPARATORS * width**2
        operations = min(size, _SEPARATORS * width) * width**2
        return cls(order, min(size * width, dissected), operations, matrix.nnz, size / width)

    @property
    def fits(self) -> bool:
        """Whether the factor stays within the limit on any array, and within its maker's."""
        maker = factor_maker()
        stored = maker.triangles * self.entries
        return stored <= MAX_DENSE_ENTRIES and self.given <= maker.most_given


class Factor(abc.ABC):
    """A Cholesky factor, or its like."""

    triangles: int
    most_given: float = math.inf
    # The time of one operation of the factorisation, and of one entry and column in a solve, over
    # that of one entry and column in a sparse product.
    operation_cost: float
    solve_cost: float
    # The columns from which more make a solve little cheaper for each.
    solved_together: int

    @staticmethod
    def if_definite(matrix: scipy.sparse.csr_array) -> Factor | None:
        maker = factor_maker()
        if matrix.nnz > maker.most_given or not (matrix.diagonal() > 0).all():
            return None
        with serial_scipy:
            return maker._of(matrix.astype(np.float64, copy=False).T)

    @staticmethod
    def with_inertia(matrix: scipy.sparse.csr_array, negative: int) -> Factor | None:
        """If just so many eigenvalues are `negative`."""
        if not negative:
            return Factor.if_definite(matrix)
        if matrix.nnz > SuperLU.most_given:
            return None
        with serial_scipy:
            return SuperLU._of(matrix.astype(np.float64, copy=False).T, negative)

    def solve(self, block: Tensor) -> Tensor:
        """For `block` of shape `(..., m, k)`, on any device."""
        rows = block.mT.reshape(-1, block.shape[-2]).numpy(force=True)
        with serial_scipy:
            solved = self._solve(rows.astype(np.float64, copy=False).T).T
        return torch.from_numpy(solved).to(block.dtype).to(block.device).reshape(block.mT.shape).mT

    @classmethod
    @abc.abstractmethod
    def _of(cls, matrix: scipy.sparse.csc_array) -> Factor | None: ...

    @abc.abstractmethod
    def _solve(self, columns: np.ndarray) -> np.ndarray: ...


class SuperLU(Factor):
    """SciPy's. Without pivoting, the signs of the pivots are those of the eigenvalues."""

    triangles, operation_cost, solve_cost, solved_together = 2, 2.0, 8.0, 2
    # It first reserves 30 times the matrix's entries, and counts them in 32 bits.
    most_given = 2**31 // 30
    # It is quickest on this many right-hand sides at a time, and with narrow panels.
    piece = 8
    # In entries of the factor times columns.
    work_for_a_thread = 1_000_000

    def __init__(self, factors: scipy.sparse.linalg.SuperLU) -> None:
        self.factors = factors

    @classmethod
    def _of(cls, matrix: scipy.sparse.csc_array, negative: int = 0) -> Factor | None:
        try:
            factors = scipy.sparse.linalg.splu(
                matrix, "MMD_AT_PLUS_A", 0, relax=1, panel_size=4, options={"SymmetricMode": True}
            )
        except RuntimeError:
            return None
        if not np.array_equal(factors.perm_r, factors.perm_c):
            return None
        positive = (factors.U.diagonal() > 0).sum()
        # To show its pivots it copies both triangles, and would keep them. No solve uses those.
        for copy in (factors.L, factors.U):
            vars(copy).clear()
        return cls(factors) if positive + negative == matrix.shape[0] else None

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        count = columns.shape[1]
        worthwhile = count * self.factors.nnz // self.work_for_a_thread
        threads = max(min(torch.get_num_threads(), count, worthwhile), 1)
        pieces = np.array_split(columns, threads * math.ceil(count / (threads * self.piece)), 1)
        if len(pieces) == 1:
            return self.factors.solve(columns)
        # It uses one core, and releases the interpreter.
        own = len(pieces) // threads
        with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
            others = pool.map(self.factors.solve, pieces[own:])
            parts = [*map(self.factors.solve, pieces[:own]), *others]
        return np.concatenate([part.T for part in parts]).T


class Cholmod(Factor):
    """From scikit-sparse. The supernodal form is a true Cholesky factor, and so a test."""

    triangles, operation_cost, solve_cost, solved_together = 1, 0.3, 3.0, 4

    def __init__(self, solve: Any) -> None:
        self._own_solve = solve

    @classmethod
    def _of(cls, matrix: scipy.sparse.csc_array) -> Factor | None:
        cholmod, given = _cholmod(), scipy.sparse.csc_matrix(matrix)
        try:
            # The interface changed in version 0.5.
            if hasattr(cholmod, "cho_factor"):
                return cls(cholmod.cho_factor(given, supernodal_mode="supernodal").solve)
            return cls(cholmod.cholesky(given, mode="supernodal").solve_A)
        except cholmod.CholmodNotPositiveDefiniteError:
            return None

    def _solve(self, columns: np.ndarray) -> np.ndarray:
        # The shifted matrix is meant to be nearly singular.
        with warnings.catch_warnings(action="ignore", category=_cholmod().CholmodWarning):
            return self._own_solve(columns)


def factor_maker() -> type[Factor]:
    return SuperLU if _cholmod() is None else Cholmod


@functools.cache
def _cholmod() -> Any:
    try:
        return importlib.import_module("sksparse.cholmod")
    except ImportError:
        return None
