"""What all layers share: options, diagnostics and the format of their state."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from .._base.modes import (
    in_backward,
    in_checkpoint,
    is_exporting,
    is_mapped,
    is_recording,
    no_autograd,
    under_transform,
)
from .._base.solution import Solution
from .._options import Options


class SolvingLayer(nn.Module):
    _FORMAT = 1
    format_version: Tensor

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        unknown = options.keys() - inspect.signature(Options.check).parameters.keys()
        if unknown:
            raise TypeError(f"{type(self).__name__} got an unexpected argument {min(unknown)!r}.")
        self._options = Options.check(**{"on_failure": "warn", **options})
        self._last_solution: Solution | None = None
        self.register_buffer("format_version", torch.tensor(self._FORMAT))

    @property
    def last_solution(self) -> Solution | None:
        """The latest `Solution`, without its graph; None before the first, or on a new device."""
        return self._last_solution

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        super().register_buffer(name, _writable(tensor), persistent)

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, _writable(param))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for held in (self._buffers, self._parameters):
            held.update({name: _writable(tensor) for name, tensor in held.items()})

    def _remember(self, solution: Solution | None) -> None:
        if is_dynamo_compiling() or is_recording() or (solution and is_mapped(solution.status)):
            # An exported program has no place for it, and a transform's tensors must stay inside.
            if is_dynamo_compiling() and not (is_exporting() or under_transform()):
                self._last_solution = None if solution is None else solution.detach()
        elif not in_backward():
            with no_autograd():
                self._last_solution = None if solution is None else solution.detach()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with no_autograd():
            super()._apply(fn, recurse)
        self._leave_all_but(self.format_version.device)
        return self

    def _leave_all_but(self, device: torch.device) -> None:
        """Torch moves only parameters and buffers."""
        if self._last_solution is not None and self._last_solution.status.device != device:
            self._last_solution = None

    def _store(self, name: str, value: Tensor) -> None:
        """Update a buffer, which takes its shape from the first data."""
        buffer = getattr(self, name)
        if (buffer.shape, buffer.dtype) != (value.shape, value.dtype):
            self._buffers[name] = value.clone()
        else:
            # The compiler drops a plain copy into a float64 scalar.
            (buffer[None] if buffer.ndim == 0 else buffer).copy_(value)

    def _needs_replay(self) -> bool:
        """Only eager mode can repeat a pass for a checkpoint, and update the state just once."""
        return self.training and is_dynamo_compiling() and in_checkpoint()

    def _learning(self) -> bool:
        """Whether this pass may change the state. A checkpoint's repeat of it may not."""
        return self.training and not in_backward() and not under_transform()

    @property
    def _saved_format(self) -> int:
        return self._FORMAT

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            # `to_empty` and averaging write to every buffer, but cannot change the format.
            version = torch.full_like(self.format_version, self._saved_format)
            destination[prefix + "format_version"] = version

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        key = prefix + "format_version"
        stored = state_dict.get(key)
        if stored is not None and not stored.is_meta:
            # The mean of several states is off by rounding.
            version = round(float(stored))
            if version > self._FORMAT:
                raise RuntimeError(
                    f"{key} is {version}, but this release of torchrdf reads versions up to "
                    f"{self._FORMAT}. Upgrade torchrdf."
                )
            state_dict[key] = torch.tensor(self._FORMAT, device=stored.device)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _writable(tensor: Any) -> Any:
    """A solve leaves inference mode, and could then not update a tensor that was made in it."""
    if not (isinstance(tensor, Tensor) and tensor.is_inference()):
        return tensor
    with no_autograd():
        copy = tensor.clone()
        return (
            nn.Parameter(copy, tensor.requires_grad) if isinstance(tensor, nn.Parameter) else copy
        )
