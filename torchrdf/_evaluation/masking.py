"""Keeps the NaN of a batch's failed items out of the gradient of what the items share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._base.interception import with_tensors, writes_in_place
from .._base.modes import detached


def without_failed_items(
    function: Callable[[Tensor], Tensor], x: Tensor, healthy: Tensor | None
) -> Tensor:
    """`function(x)`. Backward multiplies a failed item's terms by 0, so they must be finite."""
    if healthy is None:
        return function(x)
    mode = _Borrowing(healthy)
    x = mode.borrowed(x)
    with mode:
        return function(x)


class _Borrowing(TorchFunctionMode):
    """An operation that is not finite in a failed item is repeated, with a healthy one's input."""

    def __init__(self, healthy: Tensor) -> None:
        super().__init__()
        self.healthy = healthy.flatten()
        self.donor = int(self.healthy.int().argmax())

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given = args, kwargs or {}
        first = func(*given[0], **given[1])
        if writes_in_place(func, kwargs) or not self._is_spoilt(first):
            return first
        # A shared tensor may have the batch's length by chance. Then the healthy items change.
        for change in (lambda t: self.borrowed(t) if self._is_spoilt(t) else t, self.borrowed):
            args, kwargs = with_tensors(change, given)
            again = func(*args, **kwargs)
            before, after = (self._rows(detached(t))[self.healthy] for t in (first, again))
            if not self._is_spoilt(again) and torch.allclose(before, after, 0, 0, equal_nan=True):
                return again
        return first

    def borrowed(self, tensor: Tensor) -> Tensor:
        if not self._has_items(tensor):
            return tensor
        rows = self._rows(tensor)
        return rows.where(self.healthy[:, None], detached(rows)[self.donor]).reshape(tensor.shape)

    def _is_spoilt(self, value: Any) -> bool:
        if not self._has_items(value):
            return False
        return not bool(self._rows(detached(value))[~self.healthy].isfinite().all())

    def _has_items(self, value: Any) -> bool:
        if not (isinstance(value, Tensor) and value.is_floating_point()):
            return False
        leading = (value.shape[:count].numel() for count in range(1, value.ndim + 1))
        return value.layout == torch.strided and value.numel() > 0 and len(self.healthy) in leading

    def _rows(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(len(self.healthy), -1)
