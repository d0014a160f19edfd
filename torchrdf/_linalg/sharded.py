"""A symmetric matrix whose rows are spread over the ranks of a process group."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .._base.agreement import Ranks
from .._base.convert import to_any_tensor, working_dtype
from .._base.modes import no_autograd
from .operators import Operator, StoredOperator

_FIRST_ORDER_ONLY = (
    "RowSharded gives first derivatives in reverse mode only: "
    "no create_graph=True, forward mode or torch.func."
)


class RowSharded:
    """A symmetric matrix of which each rank holds a block of consecutive rows, in rank order.

    Pass it to `principal_subspace`, `trace_ratio` or a built-in field. Every rank must make the
    same calls and compute the same loss. Each gets the whole solution, and the gradient of its
    own rows.

    Args:
        rows: `(rows_here, m)`, dense or sparse. Ranks may hold different numbers of rows. They
            are moved to the GPU if the group needs that.
        group: the process group; None for the default one.

    Attributes:
        shape: `(m, m)`, that of the whole matrix.

    Raises:
        RuntimeError: if there is no process group yet.
        ValueError: if the ranks' rows do not stack to a square matrix of one dtype.
        NotImplementedError: later, for any derivative but the first in reverse mode.

    Example:
        A group of one, which holds all the rows:

        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.FileStore("store", 1), rank=0, world_size=1)
        >>> rdf.principal_subspace(rdf.RowSharded(torch.tensor([[2.0, 0.5], [0.5, 2.0]])), 1).values
        tensor([2.5000])
        >>> dist.destroy_process_group()
    """

    def __init__(self, rows: Any, group: Any = None) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("RowSharded needs torch.distributed.init_process_group first.")
        device = _device_of(group, rows)
        with raising_together(device, group):
            self.rows, self.group = to_any_tensor(rows, "rows").to(device), group
        self._ranks = Ranks(group, device)
        here = [*(*self.rows.shape, 0, 0)[:2], self.rows.ndim, self._dtype().itemsize]
        layouts = _gather(torch.tensor([here], device=self.rows.device), group).tolist()
        self._counts = [layout[0] for layout in layouts]
        size = sum(self._counts)
        if any(layout[1:] != [size, 2, layouts[0][3]] for layout in layouts):
            raise ValueError(
                "rows must be matrices of one dtype that stack to a square one; "
                f"the ranks hold shapes {[tuple(layout[:2]) for layout in layouts]}."
            )
        self.shape = (size, size)

    def __matmul__(self, x: Tensor) -> Tensor:
        """The product with `x` of shape `(..., m, k)`, which must be the same on every rank."""
        return self._operator() @ x

    def _dtype(self) -> torch.dtype:
        return working_dtype(self.rows.dtype)

    def _operator(self, dtype: torch.dtype | None = None) -> Operator:
        return _ShardedOperator(self, dtype or self._dtype())


def _device_of(group: Any, rows: Any) -> torch.device:
    if isinstance(rows, Tensor) and not rows.is_cpu:
        return rows.device
    served = dist.get_backend_config(group)
    if "cuda:" in served and "cpu:" not in served:
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu")


def is_dtensor(matrix: Any) -> bool:
    module = sys.modules.get("torch.distributed.tensor")
    return module is not None and isinstance(matrix, module.DTensor)


def from_dtensor(matrix: Any, name: str) -> RowSharded | Tensor:
    if all(placement.is_replicate() for placement in matrix.placements):
        local: Tensor = matrix.to_local()
        return local
    if matrix.ndim != 2 or len(matrix.placements) > 1 or not matrix.placements[0].is_shard(0):
        raise TypeError(
            f"{name} is a DTensor with placements {matrix.placements}. It must be one matrix with "
            "[Shard(0)] on a mesh of one dimension; redistribute it, or pass RowSharded(rows)."
        )
    return RowSharded(matrix.to_local(), matrix.device_mesh.get_group())


def ranks_of(*values: Any) -> Ranks | None:
    """Those over which the first sharded matrix among `values` is spread."""
    for value in values:
        if isinstance(value, RowSharded):
            return value._ranks
        if is_dtensor(value) and value.device_mesh.ndim == 1 and value.placements[0].is_shard(0):
            return Ranks(value.device_mesh.get_group(), value.to_local().device)
    return None


class _ShardedOperator(StoredOperator):
    ranks: Ranks

    def __init__(self, source: RowSharded, dtype: torch.dtype) -> None:
        self.source, rows, self.ranks = source, source.rows, source._ranks
        self.start = sum(source._counts[: dist.get_rank(source.group)])
        self.indices = None
        if rows.layout != torch.strided:
            rows = rows.to_sparse_coo().coalesce()
            self.indices = rows.indices()
        super().__init__((rows if self.indices is None else rows.values()).to(dtype), source.shape)
        with no_autograd():
            self.block = rows.detach().to(dtype)

    def multiply(self, x: Tensor) -> Tensor:
        columns, counts = self.ranks.align(x).movedim(-2, 0), self.source._counts
        here = self.block @ columns.flatten(1)
        padded = torch.nn.functional.pad(here, (0, 0, 0, max(counts) - len(here)))
        blocks = _gather(padded, self.source.group).split(max(counts))
        whole = torch.cat([block[:count] for block, count in zip(blocks, counts)])
        return whole.reshape(columns.shape).movedim(0, -2)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            raise NotImplementedError(_FIRST_ORDER_ONLY)
        u, v = (side.movedim(-2, 0).flatten(1) for side in torch.broadcast_tensors(u, v))
        left = torch.cat([u, v], 1)[self.start : self.start + len(self.block)]
        right = 0.5 * torch.cat([v, u], 1)
        if self.indices is None:
            return left @ right.mT
        return (left[self.indices[0]] * right[self.indices[1]]).sum(-1)

    def multiply_change(self, change: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError(_FIRST_ORDER_ONLY)

    def remember(self, x: Tensor, product: Tensor) -> None:
        """No product is reused, since the ranks might not all find that it can be."""

    def cast(self, dtype: torch.dtype) -> Operator:
        return self if dtype == self.dtype else self.source._operator(dtype)

    def may_need_gradient(self) -> bool:
        # The answer steers the method, so it must be the same on every rank.
        return torch.is_grad_enabled()


def _gather(block: Tensor, group: Any) -> Tensor:
    blocks = [torch.empty_like(block) for _ in range(dist.get_world_size(group))]
    dist.all_gather(blocks, block.contiguous(), group=group)
    return torch.cat(blocks)


def sum_over_ranks(tensor: Tensor, group: Any) -> Tensor:
    """The sum over ranks, whose gradient is the sum of the ranks' gradients."""
    total: Tensor = _SumOverRanks.apply(tensor, group)
    return total


def joined_over_ranks(tensor: Tensor, group: Any) -> tuple[Tensor, slice]:
    """The ranks' tensors joined along their first dimension, and this rank's place in that."""
    layout = len(tensor), tensor.shape[1:].numel(), tensor.dtype.itemsize
    layouts = _gather(torch.tensor([layout], device=tensor.device), group).tolist()
    if any(other[1:] != layouts[0][1:] for other in layouts):
        raise ValueError("The ranks' batches differ in their other dimensions, or in dtype.")
    counts, rank = [other[0] for other in layouts], dist.get_rank(group)
    before, after = sum(counts[:rank]), sum(counts[rank + 1 :])
    padded = torch.nn.functional.pad(tensor, (0, 0) * (tensor.ndim - 1) + (before, after))
    return sum_over_ranks(padded, group), slice(before, before + len(tensor))


@contextmanager
def raising_together(device: torch.device, group: Any) -> Iterator[None]:
    """If the block refuses its input on one rank, raise on all, or the others would wait."""
    fault = None
    try:
        yield
    except (ValueError, TypeError) as error:
        fault = error
    if bool(sum_over_ranks(torch.tensor(float(fault is not None), device=device), group)):
        raise fault or ValueError("Another rank was given invalid input.")


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, group: Any) -> Tensor:
        ctx.group = group
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return sum_over_ranks(grad, ctx.group), None
