"""A shifted inverse of a sparse matrix, when a narrow band makes one cheap."""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.sparse.csgraph
import torch
from torch import Tensor

from .linear_map import Product
from .operators import Operator
from .sparse import SparseOperator

_MAX_BAND_ENTRIES = 2**26


class Band:
    """`sign * A`, reordered. Unlike a general sparse factor, its size is known beforehand."""

    def __init__(self, order: np.ndarray, rows: np.ndarray) -> None:
        self.order, self.rows = order, rows

    @classmethod
    def of(cls, operator: Operator, sign: float) -> Band | None:
        if not isinstance(operator, SparseOperator) or operator.batch or not operator.values.is_cpu:
            return None
        matrix, size = operator.to_scipy(), operator.size
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
        position = np.argsort(order)
        row, column = position[operator.rows.numpy()], position[operator.columns.numpy()]
        width = int(np.abs(row - column).max(initial=0)) + 1
        if width * size > _MAX_BAND_ENTRIES or 8 * width > size:
            return None
        rows, lower = np.zeros((width, size)), row >= column
        rows[(row - column)[lower], column[lower]] = sign * matrix.data[lower]
        return cls(order, rows)

    def inverse_below(self, estimate: float, margin: float) -> Product | None:
        """The inverse for a shift just below the spectrum, whose lowest end is about `estimate`."""
        for attempt in range(12):
            shifted = self.rows.copy()
            shifted[0] -= estimate - margin * 4**attempt
            try:
                factor = scipy.linalg.cholesky_banded(shifted, True, True, check_finite=False)
            except scipy.linalg.LinAlgError:
                continue
            return lambda block: self._solve(factor, block)
        return None

    def _solve(self, factor: np.ndarray, block: Tensor) -> Tensor:
        columns = block.movedim(-2, 0)
        result = np.empty((len(columns), columns[0].numel()))
        result[self.order] = scipy.linalg.cho_solve_banded(
            (factor, True), columns.flatten(1).numpy()[self.order], check_finite=False
        )
        return torch.from_numpy(result).to(block.dtype).reshape(columns.shape).movedim(0, -2)
