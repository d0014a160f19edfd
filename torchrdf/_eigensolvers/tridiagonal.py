"""The lowest eigenpairs of a matrix on the CPU, and its shifted inverse, by its tridiagonal form.

Reducing the matrix is a third of the work of `eigh` or less, and all that follows is linear in its
entries. It works on NumPy arrays, whose small operations are the quicker.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg
import torch
from scipy.linalg import lapack
from torch import Tensor

from .._base.switches import scipy_threads, serial_scipy


def is_few(count: int, order: int) -> bool:
    """Whether inverse iteration finds so many pairs sooner than divide and conquer finds all."""
    return order >= 96 + 8 * count


class Tridiagonal:
    """`A = Q T Qᵀ`. `values` and `x` are the lowest `p` eigenpairs."""

    # LAPACK's work space, in columns, which lets it reduce the matrix by panels.
    panel = 32
    # The width of a tie, in roundings of the norm.
    tie = 32

    def __init__(self, matrix: Tensor, p: int) -> None:
        entries, self._threads = matrix.numpy().T, scipy_threads(matrix.numel())
        reduce, self._reflect = scipy.linalg.get_lapack_funcs(("sytrd", "ormqr"), (entries,))
        with self._threads:
            packed, *bands, self._tau, _ = reduce(entries, 1, self.panel * len(entries))
            self._reflectors = np.asfortranarray(packed[1:, :-1])
            # In float64, close eigenvalues still have orthogonal vectors.
            self._diagonal, self._off_diagonal = (band.astype(np.float64) for band in bands)
        self._norm = float(abs(self._diagonal).max() + abs(self._off_diagonal).max())
        self.norm, self._unit = matrix.new_full((1, 1), self._norm), self._norm or 1.0
        self.find(p)

    def find(self, p: int) -> None:
        """The lowest p pairs of T. It may be called again, until `x` is first used."""
        dtype, self._converged = self._tau.dtype, True
        if is_few(p, len(self._diagonal)):
            values, vectors = self._few_pairs(p, float(np.finfo(dtype).eps))
        else:
            values, vectors = self._all_pairs
        self._lowest, self._z = self._unit * values[:p].astype(float), vectors[:, :p]
        self.values = torch.from_numpy(self._lowest.astype(dtype))

    @cached_property
    def x(self) -> Tensor:
        with self._threads:
            return torch.from_numpy(self._times_q(self._z, "N"))

    def _few_pairs(self, count: int, eps: float) -> tuple[np.ndarray, np.ndarray]:
        bands = self._diagonal / self._unit, self._off_diagonal / self._unit
        _, values, blocks, ends, lost = lapack.dstebz(*bands, 2, 0, 0, 1, count, eps / 16, "B")
        with serial_scipy:
            vectors, failed = lapack.dstein(*bands, values[:count], blocks, ends)
        order, self._converged = values[:count].argsort(), not (lost or failed)
        return values[order], vectors[:, order]

    @cached_property
    def _all_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        bands = self._diagonal, self._off_diagonal
        with self._threads:
            own = ((band / self._unit).astype(self._tau.dtype) for band in bands)
            pairs: tuple[np.ndarray, np.ndarray] = scipy.linalg.eigh_tridiagonal(
                *own, check_finite=False
            )
        return pairs

    def _times_q(self, block: np.ndarray, transpose: str) -> np.ndarray:
        block = block.astype(self._tau.dtype)
        # Panels pay only for many columns.
        count = block.shape[1]
        room = count if count < self.panel else (count + 5 * self.panel) * self.panel
        block[1:] = self._reflect("L", transpose, self._reflectors, self._tau, block[1:], room)[0]
        return block

    def is_apart(self, count: int, least: float) -> bool:
        """Whether value `count` and the last differ by more than a tie, and `least` of the norm."""
        gap = self._lowest[-1] - self._lowest[count - 1]
        is_wide = bool(gap > max(self.tie * np.finfo(self._tau.dtype).eps, least) * self._norm)
        return self._converged and (is_wide or len(self._lowest) == len(self._diagonal))

    def shifted_inverse(self, r: Tensor, shifts: Tensor) -> Tensor:
        """Of A less a shift for each column, outside the span of `x`."""
        with serial_scipy, np.errstate(all="ignore"):
            solved = torch.from_numpy(self._across(r.numpy(), shifts[0].double().numpy()))
        return solved.neg_().nan_to_num_(0.0, 0.0, 0.0)

    def _across(self, block: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each column times the inverse of its value less A, outside the span of `x`."""
        z, bands = self._z, np.concatenate([-self._off_diagonal, [0]] * len(values))[:-1]
        block = self._times_q(block, "T")
        right, info, nudge = (block - z @ (z.T @ block)).ravel("F"), 1, 0.0
        while info:
            # T less its own eigenvalue may be singular to the last bit.
            nudge += np.finfo(float).eps * self._norm
            diagonal = (values[:, None] + nudge - self._diagonal).ravel()
            *_, solved, info = lapack.dgtsv(bands, diagonal, bands, right)
        solved = solved.reshape(block.shape, order="F")
        return self._times_q(solved - z @ (z.T @ solved), "N")
