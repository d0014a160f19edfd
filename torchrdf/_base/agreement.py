"""Ranks that run one solve together, and take the same decisions however each of them rounds.

A solve decides only by reading a tensor on the host. So while ranks agree, each such read gives
the first rank's value, and so does each factorisation whose signs rounding could turn.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .private import PRIVATE

_READS: set[Any] = {Tensor.__bool__, Tensor.__float__, Tensor.__int__, Tensor.item, Tensor.tolist}
_READS |= {Tensor.numpy, Tensor.nonzero}
_COMPARISONS = {torch.equal, Tensor.equal}
_FACTORISATIONS = {torch.linalg.eigh, torch.linalg.svd, torch.linalg.qr}
_AGREEING: ContextVar[bool] = ContextVar("agreeing", default=False)


@dataclass(frozen=True)
class Ranks:
    """A process group, and the device on which it communicates."""

    group: Any
    device: torch.device

    def first(self, tensor: Tensor) -> Tensor:
        """A copy of the first rank's `tensor`."""
        copy = tensor.detach().to(self.device, copy=True, memory_format=torch.contiguous_format)
        if copy.numel():
            group: Any = self.group or dist.group.WORLD
            dist.broadcast(copy, dist.get_global_rank(group, 0), group)
        return copy.to(tensor.device)

    def align(self, tensor: Tensor) -> Tensor:
        """Within a solve, overwrite `tensor` with the first rank's, so that no rank drifts off."""
        if not _AGREEING.get():
            return tensor
        first = self.first(tensor)
        # An expanded tensor shares its entries, and cannot be written to.
        if all(stride or size == 1 for stride, size in zip(tensor.stride(), tensor.shape)):
            tensor.data.copy_(first)
        return first


def agreeing(ranks: Ranks | None) -> AbstractContextManager[Any]:
    """A context in which all `ranks` read the first one's values."""
    return nullcontext() if ranks is None else _Agreement(ranks)


def on_its_own() -> AbstractContextManager[Any]:
    """For what only some ranks may do, such as showing progress."""
    context: AbstractContextManager[Any] = (
        PRIVATE.without_function_modes() if _AGREEING.get() else nullcontext()
    )
    return context


def any_rank(flag: bool, ranks: Ranks | None) -> bool:
    if ranks is None:
        return flag
    count = torch.full((1,), int(flag), device=ranks.device)
    dist.all_reduce(count, group=ranks.group)
    return bool(count)


class _Agreement(TorchFunctionMode):
    def __init__(self, ranks: Ranks) -> None:
        super().__init__()
        self.ranks = ranks

    def __enter__(self) -> Any:
        self._token = _AGREEING.set(True)
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        _AGREEING.reset(self._token)
        super().__exit__(*exception)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        first, kwargs = self.ranks.first, kwargs or {}
        if func in _READS:
            return func(first(args[0]), *args[1:], **kwargs)
        if func in _COMPARISONS:
            return bool(first(torch.full((), func(*args), device=self.ranks.device)))
        if func in _FACTORISATIONS and not args[0].requires_grad:
            # With one input, the ranks also fail together.
            factors = func(first(args[0]), *args[1:], **kwargs)
            return type(factors)([first(factor) for factor in factors])
        return func(*args, **kwargs)
