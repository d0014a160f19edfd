"""Sparse symmetric matrices, whose gradient keeps their pattern."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import scipy.sparse
import torch
from torch import Tensor

from .._base.modes import plain, untracked
from .operators import Operator, StoredOperator

_CHUNK_ENTRIES = 2**22


class SparseOperator(StoredOperator):
    """Coalesced entries. A batch is held as one block-diagonal matrix."""

    def __init__(self, indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__(values, shape)
        with untracked():
            self.indices = plain(indices)
            self.rows, self.columns = self.indices[-2], self.indices[-1]
            for dim in range(len(self.batch)):
                offset = self.indices[dim] * math.prod(shape[dim + 1 : -1])
                self.rows, self.columns = self.rows + offset, self.columns + offset
            order = math.prod(shape[:-1])
            starts = torch.searchsorted(
                self.rows.contiguous(), torch.arange(order + 1, device=self.device)
            )
            with warnings.catch_warnings(), torch.sparse.check_sparse_tensor_invariants(False):
                warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
                self.csr = torch.sparse_csr_tensor(
                    starts,
                    self.columns.contiguous(),
                    self.values.contiguous(),
                    (order, order),
                    device=self.device,
                )

    def multiply(self, x: Tensor) -> Tensor:
        return self.on_columns(lambda columns: self.csr @ columns.contiguous(), x)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        u, v = (self._flatten(side)[0] for side in torch.broadcast_tensors(u, v))
        chunk = max(_CHUNK_ENTRIES // u.shape[-1], 1)
        pieces = [
            0.5 * (u[rows] * v[columns] + v[rows] * u[columns]).sum(-1)
            for rows, columns in zip(self.rows.split(chunk), self.columns.split(chunk))
        ]
        return torch.cat(pieces)

    def multiply_change(self, change: Tensor, x: Tensor) -> Tensor:
        def product(flat: Tensor) -> Tensor:
            half = 0.5 * change[:, None]
            result = torch.zeros_like(flat).index_add(0, self.rows, half * flat[self.columns])
            return result.index_add(0, self.columns, half * flat[self.rows])

        return self.on_columns(product, x)

    def cast(self, dtype: torch.dtype) -> Operator:
        if dtype == self.dtype:
            return self
        return SparseOperator(self.indices, self.weights.to(dtype), self.shape)

    def to_scipy(self) -> scipy.sparse.csr_array:
        parts = self.csr.values(), self.csr.col_indices(), self.csr.crow_indices()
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
