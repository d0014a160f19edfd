"""A batch's scalars as NumPy values on the host, and their products with its vectors.

As tensors, the scalars of a step would cost more than most fields, and a launch each on a GPU.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._linalg.dense import Factor
from ..manifolds._space import Space

# Float64 or bool: an array with an entry for each problem, or a NumPy scalar if there is one.
Row = Any
# Vectors of shape `(problems, k, size)`: tensors, or with `OnArrays` NumPy's.
Rows = Any


class ByItem(Protocol):
    def where(self, mask: Tensor, other: Self) -> Self: ...


Batch = TypeVar("Batch", bound=ByItem)


class Host:
    """Each transfer is one table. `lesser` and `greater` pass over a NaN in their second row."""

    where: Callable[[Row, Row, Row], Row] = staticmethod(np.where)
    lesser: Callable[[Row, Row], Row] = staticmethod(np.fmin)
    greater: Callable[[Row, Row], Row] = staticmethod(np.fmax)
    any: Callable[[Row], Any] = staticmethod(np.count_nonzero)
    all: Callable[[Row], Any] = staticmethod(lambda row: np.count_nonzero(row) == row.size)
    products: Callable[[Rows, Rows], Rows] = staticmethod(lambda a, b: torch.bmm(a, b.mT))
    joined: Callable[[Any], Rows] = staticmethod(lambda rows: torch.cat(rows, 1))

    def __init__(self, space: Space) -> None:
        self.shape, self.like = space.batch + (1,) * space.ndim, space.x
        self.count, self.largest = space.x.numel() // space.size, torch.finfo(space.x.dtype).max

    @staticmethod
    def of(space: Space) -> Host:
        return _Single(space) if space.x.numel() == space.size else Host(space)

    def table(self, *tensors: Tensor) -> np.ndarray:
        """`(problems, entries)`, with the entries of all the tensors side by side."""
        shape = self.count, 1
        parts = [t if t.shape == shape else t.reshape(self.count, -1) for t in tensors]
        return (torch.cat(parts, 1) if parts[1:] else parts[0]).cpu().numpy().astype(np.float64)

    def read(self, *scalars: Tensor) -> list[Row]:
        """A tensor may hold several scalars for each problem."""
        return list(self.table(*scalars).T)

    def read_any(self, *scalars: Factor) -> list[Row]:
        """One row for each, of which only the tensors need reading."""
        rows = iter(self.read(*(scalar for scalar in scalars if isinstance(scalar, Tensor))))
        return [
            next(rows) if isinstance(s, Tensor) else self.row(np.full(self.count, s))
            for s in scalars
        ]

    def row(self, entries: np.ndarray) -> Row:
        """From an array with an entry for each problem."""
        return entries

    def factor(self, row: Row) -> Factor:
        """To multiply a vector of the space by."""
        return self.scalar(row)

    def factors(self, *rows: Row) -> list[Any]:
        """To multiply `(problems, k, n)` by."""
        return list(self.send(np.array(rows)[..., None, None]))

    def chosen(self, items: Row, new: Batch, old: Batch) -> Batch:
        if self.all(items):
            return new
        return new.where(self.scalar(items), old) if self.any(items) else old

    def rows(self, tensor: Tensor) -> Rows:
        return tensor

    def tensor(self, rows: Rows) -> Any:
        return rows

    def plus_product(self, base: Rows, first: Rows, second: Rows, sign: int = 1) -> Rows:
        return torch.baddbmm(base, first, second, alpha=sign)

    def scaled_rest(self, factor: Any, rows: Rows, shares: Rows, basis: Rows) -> Rows:
        """`factor (rows - shares @ basis)`."""
        return torch.baddbmm(rows, shares, basis, alpha=-1).mul_(factor)

    def subtract_outer(self, rows: Rows, shares: Rows, row: Rows) -> None:
        rows.addcmul_(shares, row, value=-1)

    def finite(self, rows: Rows) -> Rows:
        """With 0 for each entry that is not, perhaps in place."""
        return rows.nan_to_num_(0.0, 0.0, 0.0)

    def shortened(self, row: Rows, lowered: Rows, longest: Row) -> Rows:
        """To the `longest` length in the metric that has `lowered` the row."""
        lengths = self.products(row, lowered).sqrt_().div_(*self.factors(longest))
        return self.finite(row / lengths.clamp_(min=1))

    def choose(self, items: Row, chosen: Rows, other: Rows) -> Rows:
        return torch.where(self.scalar(items).view(-1, 1, 1), chosen, other)

    def scalar(self, row: Row, dtype: torch.dtype | None = None) -> Tensor:
        dtype = dtype or (torch.bool if row.dtype == bool else None)
        return self.send(row.reshape(self.shape), dtype)

    def scalars(self, *rows: Row, dtype: torch.dtype | None = None) -> list[Tensor]:
        return list(self.send(np.array(rows).reshape(-1, *self.shape), dtype))

    def send(self, table: np.ndarray, dtype: torch.dtype | None = None) -> Tensor:
        return torch.from_numpy(table).to(self.like.device, dtype or self.like.dtype, copy=True)


class _Single(Host):
    """Its scalars go back as plain numbers, with no upload."""

    where = staticmethod(lambda mask, chosen, other: np.float64(chosen if mask else other))
    lesser = staticmethod(lambda first, second: np.float64(min(first, second)))
    greater = staticmethod(lambda first, second: np.float64(max(first, second)))
    any = all = staticmethod(bool)

    def read(self, *scalars: Tensor) -> list[Row]:
        if not (self.shape and all(scalar.shape == self.shape for scalar in scalars)):
            scalars = tuple(scalar.flatten() for scalar in scalars)
        table = torch.cat(scalars) if scalars[1:] else scalars[0]
        return list(np.array(table.tolist(), dtype=np.float64).flat)

    def row(self, entries: np.ndarray) -> Row:
        return entries[0]

    def factor(self, row: Row) -> float:
        # Torch refuses a finite number that its dtype cannot hold.
        return float(row if abs(row) <= self.largest else row * np.inf)

    def factors(self, *rows: Row) -> list[Any]:
        return [float(row) for row in rows]

    def scaled_rest(self, factor: Any, rows: Rows, shares: Rows, basis: Rows) -> Rows:
        if not abs(factor) < self.largest:
            return super().scaled_rest(factor, rows, shares, basis)
        return torch.baddbmm(rows, shares, basis, beta=factor, alpha=-factor)

    def choose(self, items: Row, chosen: Rows, other: Rows) -> Rows:
        return chosen if items else other

    def scalar(self, row: Row, dtype: torch.dtype | None = None) -> Tensor:
        dtype = dtype or (torch.bool if row.dtype == bool else self.like.dtype)
        value = self.factor(row) if dtype.is_floating_point else int(row)
        return self.like.new_full(self.shape, value, dtype=dtype)

    def scalars(self, *rows: Row, dtype: torch.dtype | None = None) -> list[Tensor]:
        return [self.scalar(row, dtype or self.like.dtype) for row in rows]


class OnArrays(_Single):
    """Its vectors are on the host too, without the dimension for the problems."""

    products = staticmethod(lambda first, second: first.dot(second.T))
    joined = staticmethod(np.concatenate)

    def read(self, *scalars: Any) -> list[Row]:
        rows: list[Row] = []
        for scalar in scalars:
            if type(scalar) is np.ndarray:
                rows += scalar.astype(np.float64, copy=False).flat
            else:
                rows.append(np.float64(scalar.item()))
        return rows

    def rows(self, tensor: Tensor) -> Rows:
        return tensor.numpy(force=True)[0]

    def tensor(self, rows: Rows) -> Any:
        return torch.from_numpy(rows)

    def plus_product(self, base: Rows, first: Rows, second: Rows, sign: int = 1) -> Rows:
        return base + first.dot(second) if sign > 0 else base - first.dot(second)

    def scaled_rest(self, factor: Any, rows: Rows, shares: Rows, basis: Rows) -> Rows:
        return factor * (rows - shares.dot(basis))

    def subtract_outer(self, rows: Rows, shares: Rows, row: Rows) -> None:
        rows -= shares.dot(row)

    def finite(self, rows: Rows) -> Rows:
        return rows if math.isfinite(np.vdot(rows, rows)) else np.where(np.isfinite(rows), rows, 0)

    def shortened(self, row: Rows, lowered: Rows, longest: Row) -> Rows:
        excess = float(np.vdot(row, lowered) ** 0.5 / longest)
        return row if excess <= 1 else self.finite(row / excess)
