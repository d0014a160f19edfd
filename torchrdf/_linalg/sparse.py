"""Sparse symmetric matrices, whose gradient keeps their pattern."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from .._base.convert import sparse_tensor, to_any_tensor
from .._base.modes import detached, may_track, no_autograd, under_transform
from .dense import sums_by
from .operators import Operator, StoredOperator


class Pattern:
    """Where a matrix has entries, row by row and each once. Without a `width` it is square."""

    def __init__(self, starts: Tensor, columns: Tensor, width: int | None = None) -> None:
        self.order = len(starts) - 1
        self.width = self.order if width is None else width
        # The sparse BLAS would otherwise narrow the indices again for each product.
        dtype = torch.int32 if max(len(starts), len(columns), self.width) < 2**31 else torch.int64
        self.starts, self.columns = (t.to(dtype).contiguous() for t in (starts, columns))

    @classmethod
    def of_entries(
        cls, rows: Tensor, columns: Tensor, order: int, width: int | None = None
    ) -> Pattern:
        edges = torch.arange(order + 1, device=rows.device)
        return cls(torch.searchsorted(rows.contiguous(), edges), columns, width)

    @classmethod
    def of_tensor(cls, matrix: Tensor) -> tuple[Pattern, Tensor]:
        """Also the values. A batch becomes one block-diagonal matrix."""
        entries, (*batch, height, width) = matrix.to_sparse_coo().coalesce(), matrix.shape
        with no_autograd():
            *items, rows, columns = detached(entries.indices())
            for dim, item in enumerate(items):
                offset = item * math.prod(batch[dim + 1 :])
                rows, columns = rows + offset * height, columns + offset * width
            count = math.prod(batch)
            pattern = cls.of_entries(rows, columns, count * height, count * width)
        return pattern, entries.values()

    @classmethod
    def of_scipy(
        cls,
        matrix: Any,
        name: str,
        device: torch.device | str,
        convert: Callable[[Any, str], Tensor] = to_any_tensor,
    ) -> tuple[Pattern, Tensor]:
        """Shares the arrays where it can, and keeps their kind of number."""
        rows = scipy.sparse.csr_array(matrix)
        if not rows.has_canonical_format:
            rows = rows.copy()
            rows.sum_duplicates()
        with no_autograd():
            parts = rows.indptr, rows.indices[: rows.nnz], rows.data[: rows.nnz]
            starts, columns, values = (convert(part, name).to(device) for part in parts)
            return cls(starts, columns, rows.shape[1]), values

    def transposed(self, values: Tensor) -> tuple[Pattern, Tensor]:
        if not self.columns.is_cpu:
            columns, order = self.columns.sort(stable=True)
            pattern = Pattern.of_entries(columns, self.rows[order], self.width, self.order)
            return pattern, values[order]
        # SciPy sorts by counting.
        parts = (t.numpy() for t in (values, self.columns, self.starts))
        turned = scipy.sparse.csr_array(tuple(parts), (self.order, self.width)).tocsc()
        starts, rows, entries = map(torch.from_numpy, (turned.indptr, turned.indices, turned.data))
        return Pattern(starts, rows, self.order), entries

    @cached_property
    def rows(self) -> Tensor:
        with no_autograd():
            return torch.repeat_interleave(self.starts.diff(), output_size=len(self.columns))

    def matrix(self, values: Tensor) -> Tensor:
        with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants(False):
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            parts = self.starts, self.columns, values.contiguous()
            return torch.sparse_csr_tensor(*parts, (self.order, self.width), device=values.device)


@dataclass(frozen=True)
class SparseEntries:
    """A sparse matrix whose values keep all their derivatives, as those of torch's own do not."""

    pattern: Pattern
    values: Tensor
    shape: tuple[int, ...]

    def on(self, device: torch.device | None) -> tuple[Pattern, Tensor, tuple[int, ...]]:
        own, values = self.pattern, self.values.to(device)
        moved = own.starts.to(values.device), own.columns.to(values.device)
        return Pattern(*moved, own.width), values, self.shape


class SparseOperator(StoredOperator):
    """A batch is held as one block-diagonal matrix."""

    chunk_entries = 2**22

    def __init__(self, pattern: Pattern, values: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__(values, shape)
        with no_autograd():
            self.pattern, self.csr = pattern, pattern.matrix(self.values)

    @classmethod
    def of_tensor(cls, matrix: Tensor, dtype: torch.dtype) -> SparseOperator:
        pattern, values = Pattern.of_tensor(matrix)
        return cls(pattern, values.to(dtype), matrix.shape)

    @classmethod
    def of_scipy(cls, matrix: Any, name: str, device: torch.device | str) -> SparseOperator:
        return cls(*Pattern.of_scipy(matrix, name, device), matrix.shape)

    @classmethod
    def of_sum(cls, terms: list[tuple[Tensor, Tensor, Tensor]], like: Operator) -> SparseOperator:
        """From the rows, columns and values of each term."""
        rows, columns, values = map(torch.cat, zip(*terms))
        order = math.prod(like.shape[:-1])
        total = sparse_tensor(torch.stack([rows, columns]).long(), values, (order, order))
        total = total.coalesce()
        with no_autograd():
            rows, columns = detached(total.indices())
            pattern = Pattern.of_entries(rows, columns, order)
        return cls(pattern, total.values(), like.shape)

    def multiply(self, x: Tensor) -> Tensor:
        return self.on_columns(self._times, x)

    def _times(self, columns: Tensor) -> Tensor:
        if columns.shape[-1] == 1:
            return torch.mv(self.csr, columns[:, 0].contiguous())[:, None]
        # `@` would fill a second array of this size with zeros.
        result = torch.zeros_like(columns, memory_format=torch.contiguous_format)
        return result.addmm_(self.csr, columns.contiguous())

    def add_product(self, total: Tensor, x: Tensor, alpha: float, beta: float) -> Tensor:
        return total.addmm_(self.csr, x, alpha=alpha, beta=beta)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        u, v = (self._flatten(side)[0] for side in torch.broadcast_tensors(u, v))
        if not (may_track() or under_transform()):
            left, right = torch.cat([u, v], 1), torch.cat([v, u], 1)
            return torch.sparse.sampled_addmm(self.csr, left, right.mT, beta=0, alpha=0.5).values()
        chunk, pattern = max(self.chunk_entries // u.shape[-1], 1), self.pattern
        pieces = [
            0.5 * (u[rows] * v[columns] + v[rows] * u[columns]).sum(-1)
            for rows, columns in zip(pattern.rows.split(chunk), pattern.columns.split(chunk))
        ]
        return torch.cat(pieces)

    def multiply_change(self, change: Tensor, x: Tensor) -> Tensor:
        rows, columns = self.pattern.rows.long(), self.pattern.columns.long()

        def product(flat: Tensor) -> Tensor:
            half = 0.5 * change[:, None]
            terms = (rows, half * flat[columns]), (columns, half * flat[rows])
            return sums_by(*terms[0], len(flat)) + sums_by(*terms[1], len(flat))

        return self.on_columns(product, x)

    def cast(self, dtype: torch.dtype) -> SparseOperator:
        if dtype == self.dtype:
            return self
        return SparseOperator(self.pattern, self.weights.to(dtype), self.shape)

    def diagonal(self) -> Tensor:
        rows = self.pattern.rows
        entries = self.values * (rows == self.pattern.columns)
        diagonal = entries.new_zeros(self.pattern.order).index_add_(0, rows, entries)
        return diagonal.reshape(*self.shape[:-1], 1)

    def is_diagonal(self) -> bool:
        return not bool((self.values * (self.pattern.rows != self.pattern.columns)).any())

    def scaled(self, scale: Tensor) -> Operator:
        if scale.shape[:-2] != self.batch:
            return super().scaled(scale)
        scale, pattern = scale.flatten(), self.pattern
        factors = scale.index_select(0, pattern.rows) * scale.index_select(0, pattern.columns)
        return SparseOperator(pattern, self.values * factors, self.shape)

    def item(self, index: int) -> SparseOperator:
        """One matrix of the flattened batch, as a constant."""
        first, pattern = index * self.size, self.pattern
        starts = pattern.starts[first : first + self.size + 1]
        entries = slice(int(starts[0]), int(starts[-1]))
        own = Pattern(starts - starts[0], pattern.columns[entries] - first)
        return SparseOperator(own, self.values[entries], self.shape[-2:])

    def to_scipy(self) -> scipy.sparse.csr_array:
        parts = self.values, self.pattern.columns, self.pattern.starts
        return scipy.sparse.csr_array(tuple(t.numpy(force=True) for t in parts), self.csr.shape)

    def _flatten(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Lay `x` out as columns for the block-diagonal matrix; also return the way back."""
        if x.shape[:-2] == self.batch:
            return x.flatten(0, -2), lambda flat: flat.reshape(x.shape)
        x = x.expand(*torch.broadcast_shapes(self.batch, x.shape[:-2]), -1, -1)
        own = (1,) * (x.ndim - len(self.shape)) + self.batch
        shared = [dim for dim, size in enumerate(own) if size == 1]
        last = list(range(x.ndim - len(shared), x.ndim))
        moved = x.movedim(shared, last)
        flat = moved.flatten(x.ndim - len(shared) - 1).flatten(0, -2)
        return flat, lambda result: result.reshape(moved.shape).movedim(last, shared)

    def on_columns(self, product: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        flat, restore = self._flatten(x)
        return restore(product(flat))
