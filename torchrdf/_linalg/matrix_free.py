"""A user's object with `.shape` and `@`, whether it computes in torch or in NumPy."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from .._base.convert import to_any_tensor, working_dtype
from .._base.modes import is_tracked, may_track, untracked
from .dense import eps_of
from .operators import Operator, root_mean_square, tracked_product


class MatrixFreeOperator(Operator):
    def __init__(
        self, source: Any, name: str, like: tuple[torch.dtype, torch.device] | None
    ) -> None:
        self.source, self.name = source, name
        self.shape = tuple(int(size) for size in source.shape)
        declared = getattr(source, "dtype", None)
        self.in_numpy = isinstance(source, scipy.sparse.linalg.LinearOperator)
        if declared is not None and not isinstance(declared, torch.dtype):
            declared, self.in_numpy = to_any_tensor(np.zeros(0, declared), name).dtype, True
        held = _held_tensor(source)
        if held is not None:
            like = held.dtype, held.device
        self.device = torch.device(getattr(source, "device", like[1] if like else "cpu"))
        if declared is not None:
            candidates = [working_dtype(declared)]
        else:
            candidates = [working_dtype(like[0])] if like else []
            candidates += [torch.float64, torch.float32]
        self._find_dtype(candidates)

    def _find_dtype(self, candidates: list[torch.dtype]) -> None:
        """Take the first dtype and array library that the object multiplies with."""
        errors = []
        for in_numpy in (True,) if self.in_numpy else (False, True):
            for dtype in dict.fromkeys(candidates):
                self.dtype, self.in_numpy = dtype, in_numpy
                try:
                    with untracked():
                        self.probe = self.multiply(self.probe_vectors())
                except (RuntimeError, TypeError, AttributeError, DeprecationWarning) as error:
                    errors.append(error)
                else:
                    return
        raise TypeError(
            f"{self.name} @ x failed for x of shape {(*self.shape[:-1], 4)}: {errors[0]}"
        ) from errors[0]

    def multiply(self, x: Tensor) -> Tensor:
        if not self.batch and x.ndim > 2:
            columns = x.movedim(-2, 0)
            return self.multiply(columns.flatten(1)).reshape(columns.shape).movedim(0, -2)
        if x.shape[:-2] != self.batch:
            x = x.expand(*torch.broadcast_shapes(self.batch, x.shape[:-2]), -1, -1)
        if x.numel() == 0:
            return x.clone()
        product = self.source @ (x.numpy(force=True) if self.in_numpy else x)
        self.in_numpy = self.in_numpy or not isinstance(product, Tensor)
        result = to_any_tensor(product, f"{self.name} @ x")
        if result.shape != x.shape:
            raise ValueError(
                f"{self.name} @ x has shape {tuple(result.shape)} for x of shape {tuple(x.shape)}."
            )
        return result.to(x.device, x.dtype)

    def __matmul__(self, x: Tensor) -> Tensor:
        return tracked_product(self, None, x) if self.in_numpy else self.multiply(x)

    def cast(self, dtype: torch.dtype) -> Operator | None:
        if dtype == self.dtype:
            return self
        return _Widened(self, dtype) if self.in_numpy and dtype == torch.float64 else None

    def may_need_gradient(self) -> bool:
        if self.in_numpy or not may_track():
            return False
        return is_tracked(self.multiply(self.probe_vectors()[..., :1]))

    def require_unchanged(self) -> None:
        change = root_mean_square(self.multiply(self.probe_vectors()) - self.probe)
        if bool((change > 100 * eps_of(change) * self.magnitude).any()):
            raise RuntimeError(f"{self.name} has changed between the solve and its backward pass.")


class _Widened(MatrixFreeOperator):
    """NumPy promotes, so a float32 operator also multiplies float64 vectors."""

    def __init__(self, narrow: MatrixFreeOperator, dtype: torch.dtype) -> None:
        self.source, self.name, self.shape = narrow.source, narrow.name, narrow.shape
        self.dtype, self.device, self.in_numpy = dtype, narrow.device, True


def _held_tensor(source: Any) -> Tensor | None:
    """A floating tensor that the object keeps, as a hint to its dtype and device."""
    held = list(getattr(source, "__dict__", {}).values())
    if isinstance(source, torch.nn.Module):
        held += [*source.parameters(), *source.buffers()]
    return next((t for t in held if isinstance(t, Tensor) and t.is_floating_point()), None)
