"""The factor of a sparse definite matrix, on the CPU and in float64, and its cost beforehand."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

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
_SYMMETRIC = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0,
    "panel_size": 4,
    "relax": 1,
    "options": {"SymmetricMode": True},
}


@dataclass(frozen=True)
class Structure:
    """What the reverse Cuthill-McKee order shows of a matrix's graph.

    Attributes:
        order: puts neighbours close together.
        entries, operations: of a factor. They are bounded by those of the envelope.
        depth: about the number of steps across the graph.
    """

    order: np.ndarray
    entries: float
    operations: float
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
        return cls(order, min(size * width, dissected), operations, size / width)

    @property
    def fits(self) -> bool:
        """Whether both triangles stay within the limit on any array."""
        return 2 * self.entries <= MAX_DENSE_ENTRIES


class Factor:
    # SuperLU is quickest on this many right-hand sides at a time, and with narrow panels.
    solved_together = 8
    # In entries of the factor times columns.
    work_for_a_thread = 1_000_000

    def __init__(self, factors: scipy.sparse.linalg.SuperLU) -> None:
        self.factors = factors

    @classmethod
    def if_definite(cls, matrix: scipy.sparse.csr_array) -> Factor | None:
        """Without pivoting, the signs of the pivots are those of the eigenvalues."""
        if not (matrix.diagonal() > 0).all():
            return None
        try:
            with serial_scipy:
                factors = scipy.sparse.linalg.splu(matrix.astype(np.float64).T, **_SYMMETRIC)
        except RuntimeError:
            return None
        symmetric = np.array_equal(factors.perm_r, factors.perm_c)
        return cls(factors) if symmetric and (factors.U.diagonal() > 0).all() else None

    def solve(self, block: Tensor) -> Tensor:
        """For `block` of shape `(..., m, k)`, on any device."""
        rows = (
            block.mT.reshape(-1, block.shape[-2]).numpy(force=True).astype(np.float64, copy=False)
        )
        worthwhile = len(rows) * self.factors.nnz // self.work_for_a_thread
        threads = max(min(torch.get_num_threads(), len(rows), worthwhile), 1)
        pieces = threads * math.ceil(len(rows) / (threads * self.solved_together))
        with serial_scipy:
            if pieces == 1:
                solved = self.factors.solve(rows.T).T
            else:
                solved = self._in_pieces(np.array_split(rows, pieces), threads)
        return torch.from_numpy(solved).to(block.dtype).to(block.device).reshape(block.mT.shape).mT

    def _in_pieces(self, pieces: list[np.ndarray], threads: int) -> np.ndarray:
        """SuperLU uses one core, and releases the interpreter."""
        chunks, own = [piece.T for piece in pieces], len(pieces) // threads
        with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
            others = pool.map(self.factors.solve, chunks[own:])
            parts = [*map(self.factors.solve, chunks[:own]), *others]
        return np.concatenate([part.T for part in parts])
