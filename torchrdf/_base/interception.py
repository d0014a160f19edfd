"""Modes that change the tensors which a user's function hands to torch."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}


def with_tensors(change: Callable[[Tensor], Any], value: Any) -> Any:
    """The arguments of a torch function, with each tensor changed."""
    if isinstance(value, Tensor):
        return change(value)
    if type(value) in (tuple, list):
        return type(value)(with_tensors(change, entry) for entry in value)
    if type(value) is dict:
        return {key: with_tensors(change, entry) for key, entry in value.items()}
    return value


class Replacing(TorchFunctionMode):
    """Meanwhile each torch function gets `change(tensor)` for each of its tensors."""

    def __init__(self, change: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.change = change

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = with_tensors(self.change, (args, kwargs or {}))
        return func(*args, **kwargs)


class Promoting(TorchFunctionMode):
    """Meanwhile a torch function that gets a mix of float32 and float64 gets only float64.

    Some would refuse the mix, and others round a float64 scalar, such as `x[0]`.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        dtypes: set[torch.dtype] = set()
        with_tensors(lambda tensor: dtypes.add(tensor.dtype), given := (args, kwargs or {}))
        is_mixed = bool(dtypes & _WIDER.keys() and dtypes & {*_WIDER.values()})
        mixes = is_mixed and not writes_in_place(func, kwargs)
        args, kwargs = with_tensors(_widened, given) if mixes else given
        return func(*args, **kwargs)


def _widened(tensor: Tensor) -> Tensor:
    return tensor.to(_WIDER.get(tensor.dtype, tensor.dtype))


def writes_in_place(func: Any, kwargs: Any) -> bool:
    name = getattr(func, "__name__", "")
    marked = name.endswith("_") and not name.endswith("__")
    return marked or name.startswith(("__i", "__set")) or "out" in (kwargs or ())
