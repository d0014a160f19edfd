"""A user's object with `.shape` and `@`, whether it computes in torch or in NumPy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from .._base.convert import to_any_tensor, working_dtype
from .._base.modes import is_tracked, may_track, no_autograd
from .dense import eps_of, sym
from .operators import TRULY_WIDE, DenseOperator, Operator, root_mean_square, tracked_product

_REFUSALS = RuntimeError, TypeError, ValueError, AttributeError, IndexError, DeprecationWarning
# A product that moves by this many times its noise is that of another matrix.
_CHANGED = 100


@dataclass(frozen=True)
class _Call:
    """A way to call the object: with NumPy arrays, with one vector at a time, with autograd on."""

    dtype: torch.dtype
    in_numpy: bool
    by_vectors: bool
    with_autograd: bool


class MatrixFreeOperator(Operator):
    """One that is not `symmetric` is a side of an augmented matrix, and only multiplies."""

    is_expensive = True

    # Up to these orders, an operator that has no float64 is copied to a matrix that has: without a
    # gradient, and with a graph for each column.
    max_copied_order, max_tracked_order = 2048, 256

    def __init__(
        self,
        source: Any,
        name: str,
        like: tuple[torch.dtype, torch.device] | None,
        symmetric: bool = True,
        shape: tuple[int, ...] | None = None,
    ) -> None:
        self.source, self.name, self.symmetric = source, name, symmetric
        self.shape = shape or tuple(int(size) for size in source.shape)
        declared = getattr(source, "dtype", None)
        in_numpy = isinstance(source, scipy.sparse.linalg.LinearOperator)
        if declared is not None and not isinstance(declared, torch.dtype):
            declared, in_numpy = to_any_tensor(np.zeros(0, declared), name).dtype, True
        held = held_tensor(source)
        if held is not None:
            like = held.dtype, held.device
        # A device without an index, such as "cuda", gets the one that its tensors would have.
        device = getattr(source, "device", like[1] if like else "cpu")
        self.device = torch.empty(0, device=device).device
        if declared is not None:
            dtypes = [working_dtype(declared)]
        else:
            dtypes = [*([working_dtype(like[0])] if like else []), torch.float64, torch.float32]
        self._choose_call(
            _Call(dtype, numpy, by_vectors, autograd)
            for by_vectors in (False, True)[not takes_blocks(source) : 1 if self.batch else 2]
            for numpy in (False, True)[in_numpy:]
            for autograd in (False, True)
            for dtype in dict.fromkeys(dtypes)
        )

    def _choose_call(self, calls: Iterable[_Call]) -> None:
        """Take the first way of calling that works, and measure how accurate it is."""
        errors = []
        for call in calls:
            self.call, self.dtype, self.in_numpy = call, call.dtype, call.in_numpy
            try:
                with no_autograd():
                    self.probe = self.multiply(self.probe_vectors())
            except _REFUSALS as error:
                errors.append(error)
            else:
                if self.symmetric and not self.is_symmetric_to_rounding():
                    self.inaccuracy = float(self.asymmetry.max())
                return
        kind = ValueError if isinstance(errors[0], ValueError) else TypeError
        raise kind(
            f"{self.name} @ x failed for x of shape {(*self.batch, self.size, 4)}: {errors[0]}"
        ) from errors[0]

    def multiply(self, x: Tensor) -> Tensor:
        if not self.batch and x.ndim > 2:
            columns = x.movedim(-2, 0)
            return self.multiply(columns.flatten(1)).unflatten(1, columns.shape[1:]).movedim(0, -2)
        if x.shape[:-2] != self.batch:
            x = x.expand(*torch.broadcast_shapes(self.batch, x.shape[:-2]), -1, -1)
        if x.numel() == 0:
            return x.clone()
        if self.call.by_vectors:
            return torch.stack([self._product(v.contiguous()) for v in x.unbind(1)], 1)
        return self._product(x)

    def _product(self, x: Tensor) -> Tensor:
        tracking = torch.is_grad_enabled()
        with torch.set_grad_enabled(tracking or self.call.with_autograd):
            product = self.source @ (x.numpy(force=True) if self.in_numpy else x)
        self.in_numpy = self.in_numpy or not isinstance(product, Tensor)
        result = to_any_tensor(product, f"{self.name} @ x")
        rows = -min(x.ndim, 2)
        if result.shape != (*x.shape[:rows], self.shape[-2], *x.shape[rows:][1:]):
            raise ValueError(
                f"{self.name} @ x has shape {tuple(result.shape)} for x of shape {tuple(x.shape)}."
            )
        if self.call.with_autograd and not tracking:
            result = result.detach()
        # The object may return its argument, or a buffer that it will use again.
        return result.to(x.device, x.dtype, copy=True)

    def __matmul__(self, x: Tensor) -> Tensor:
        return tracked_product(self, None, x) if self.in_numpy else self.multiply(x)

    def cast(self, dtype: torch.dtype) -> Operator | None:
        if dtype == self.dtype:
            return self
        if not (self.in_numpy and dtype == torch.float64):
            return None
        try:
            return _Widened(self)
        except (TypeError, ValueError):
            return None

    def widened(self) -> Operator | None:
        wide = self.cast(torch.float64)
        if wide is not None and wide.inaccuracy < TRULY_WIDE * torch.finfo(self.dtype).eps:
            return wide
        if self.size > (
            self.max_tracked_order if self.may_need_gradient() else self.max_copied_order
        ):
            return None
        identity = torch.eye(self.size, dtype=self.dtype, device=self.device)
        return DenseOperator(sym((self @ identity.expand(self.shape)).double()))

    def may_need_gradient(self) -> bool:
        if self.in_numpy or not may_track():
            return False
        return is_tracked(self.multiply(self.probe_vectors()[..., :1]))

    def require_unchanged(self) -> None:
        change = root_mean_square(self.multiply(self.probe_vectors()) - self.probe)
        if bool((change > _CHANGED * (eps_of(change) + self.inaccuracy) * self.magnitude).any()):
            raise RuntimeError(f"{self.name} has changed between the solve and its backward pass.")


class _Widened(MatrixFreeOperator):
    """NumPy mostly promotes, so a float32 operator may also multiply float64 vectors."""

    def __init__(self, narrow: MatrixFreeOperator) -> None:
        self.source, self.name, self.shape = narrow.source, narrow.name, narrow.shape
        self.device, self.symmetric = narrow.device, narrow.symmetric
        self._choose_call([replace(narrow.call, dtype=torch.float64, in_numpy=True)])


def takes_blocks(source: Any) -> bool:
    """Without a `matmat`, SciPy would hand columns to a `matvec` that may expect vectors."""
    inner, method = getattr(source, "A", None), "rmatmat"
    if not hasattr(inner, "_CustomLinearOperator__matmat_impl"):
        inner, method = source, "matmat"
    has_method = getattr(inner, f"_CustomLinearOperator__{method}_impl", True) is not None
    return has_method and getattr(source, "takes_blocks", True)


def held_tensor(source: Any) -> Tensor | None:
    """A tensor that the object keeps, complex if any is, as a hint to its dtype and device."""
    held = list(getattr(source, "__dict__", {}).values())
    if isinstance(source, torch.nn.Module):
        held += [*source.parameters(), *source.buffers()]
    tensors = [
        t for t in held if isinstance(t, Tensor) and (t.is_floating_point() or t.is_complex())
    ]
    return max(tensors, key=Tensor.is_complex, default=None)
