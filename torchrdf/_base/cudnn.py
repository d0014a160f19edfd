"""What a user's field needs of cuDNN's switches, which are touched as little as can be."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch

from .switches import SharedSwitch, Undo

_BACKENDS: Any = torch.backends
_CUDNN = _BACKENDS.cudnn


class _Exact:
    """Keeps TF32 out of convolutions and RNNs.

    Their own switches follow the backend's until they are assigned, and never again after that. So
    the backend's is set, and theirs only if the user has assigned them.
    """

    def __init__(self) -> None:
        self._changes: list[tuple[Any, str, Any]] = []

    def switch_on(self) -> Undo:
        self._changes = []
        if not torch.backends.cuda.is_built():
            return self.switch_off
        if not hasattr(_CUDNN, "conv"):
            self._change(_CUDNN, "allow_tf32", _CUDNN.allow_tf32, False)
        elif "tf32" in (_CUDNN.conv.fp32_precision, _CUDNN.rnn.fp32_precision):
            own = _CUDNN.fp32_precision
            inherited = own == _BACKENDS.fp32_precision
            self._change(_CUDNN, "fp32_precision", "none" if inherited else own, "ieee")
            for op in (_CUDNN.conv, _CUDNN.rnn):
                if op.fp32_precision == "tf32":
                    self._change(op, "fp32_precision", "tf32", "ieee")
        return self.switch_off

    def switch_off(self) -> None:
        for holder, name, before in self._changes:
            setattr(holder, name, before)

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Meanwhile torch refuses to read `allow_tf32`. A function that does gets the user's."""
        try:
            return function(*args)
        except RuntimeError as error:
            if not (self._changes and "allow_tf32" in str(error)):
                raise
        self.switch_off()
        try:
            return function(*args)
        finally:
            self.switch_on()

    def _change(self, holder: Any, name: str, before: Any, value: Any) -> None:
        self._changes.append((holder, name, before))
        setattr(holder, name, value)


EXACT_CUDNN = _Exact()


def _disable() -> Undo:
    before = _CUDNN.enabled
    _CUDNN.__setattr__("enabled", False)
    return functools.partial(setattr, _CUDNN, "enabled", before)


without_cudnn = SharedSwitch(_disable)


def is_refused_by_cudnn(error: RuntimeError) -> bool:
    """Its RNNs have no backward pass in evaluation mode, and never a second one."""
    return "cudnn rnn" in str(error).lower().replace("_", " ")
