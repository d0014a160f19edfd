"""The scalars of a batch on the host, where they cost far less than tensors do."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..manifolds._space import Space

# Float64 or bool: an array with an entry for each problem, or a NumPy scalar if there is one.
Row = Any


class Host:
    """Each transfer is one table. `lesser` and `greater` pass over a NaN in their second row."""

    where: Callable[[Row, Row, Row], Row] = staticmethod(np.where)
    lesser: Callable[[Row, Row], Row] = staticmethod(np.fmin)
    greater: Callable[[Row, Row], Row] = staticmethod(np.fmax)
    any: Callable[[Row], Any] = staticmethod(np.ndarray.any)
    all: Callable[[Row], Any] = staticmethod(np.ndarray.all)

    def __init__(self, space: Space) -> None:
        self.shape, self.like = space.batch + (1,) * space.ndim, space.x
        self.count, self.largest = space.x.numel() // space.size, torch.finfo(space.x.dtype).max

    @staticmethod
    def of(space: Space) -> Host:
        return _Single(space) if space.x.numel() == space.size else Host(space)

    def read(self, *scalars: Tensor) -> list[Row]:
        """A tensor may hold several scalars for each problem."""
        table = torch.cat([scalar.reshape(self.count, -1) for scalar in scalars], 1)
        return list(np.array(table.T.tolist(), dtype=np.float64))

    def factors(self, *rows: Row) -> list[Any]:
        """To multiply `(problems, k, n)` by."""
        return list(self._send(np.stack(rows), self.like.dtype)[..., None, None])

    def scaled_rest(self, factor: Any, rows: Tensor, shares: Tensor, basis: Tensor) -> Tensor:
        """`factor (rows - shares @ basis)`."""
        return torch.baddbmm(rows, shares, basis, alpha=-1).mul_(factor)

    def shortened(self, rows: Tensor, longest: Row) -> Tensor:
        lengths = torch.linalg.vector_norm(rows, dim=2, keepdim=True)
        return rows / lengths.div_(*self.factors(longest)).clamp_(min=1)

    def scalar(self, row: Row, dtype: torch.dtype | None = None) -> Tensor:
        dtype = dtype or (torch.bool if row.dtype == bool else self.like.dtype)
        return self._send(row, dtype).reshape(self.shape)

    def _send(self, table: Row, dtype: torch.dtype) -> Tensor:
        return torch.as_tensor(table, dtype=dtype, device=self.like.device)


class _Single(Host):
    """Its scalars go back as plain numbers, with no upload."""

    where = staticmethod(lambda mask, chosen, other: np.float64(chosen if mask else other))
    lesser = staticmethod(lambda first, second: np.float64(min(first, second)))
    greater = staticmethod(lambda first, second: np.float64(max(first, second)))
    any = all = staticmethod(bool)

    def read(self, *scalars: Tensor) -> list[Row]:
        table = torch.cat([scalar.flatten() for scalar in scalars]) if scalars[1:] else scalars[0]
        return list(np.array(table.tolist(), dtype=np.float64).flat)

    def factors(self, *rows: Row) -> list[Any]:
        return [float(row) for row in rows]

    def scaled_rest(self, factor: Any, rows: Tensor, shares: Tensor, basis: Tensor) -> Tensor:
        if not abs(factor) < self.largest:
            return super().scaled_rest(factor, rows, shares, basis)
        return torch.baddbmm(rows, shares, basis, beta=factor, alpha=-factor)

    def _send(self, table: Row, dtype: torch.dtype) -> Tensor:
        value = table.item()
        if dtype.is_floating_point and abs(value) > torch.finfo(dtype).max:
            value *= np.inf
        return self.like.new_full((), value, dtype=dtype)
