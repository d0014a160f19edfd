"""What all layers share: options, diagnostics and the format of their state."""

from __future__ import annotations

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from .._base.modes import in_backward, under_transform, untracked
from .._base.solution import Solution
from .._solve import Options

FORMAT_VERSION = 1


class SolvingLayer(nn.Module):
    format_version: Tensor

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        unknown = options.keys() - inspect.signature(Options.check).parameters.keys()
        if unknown:
            raise TypeError(f"{type(self).__name__} got an unexpected argument {min(unknown)!r}.")
        self._options = Options.check(**{"on_failure": "warn", **options})
        self._last_solution: Solution | None = None
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))

    @property
    def last_solution(self) -> Solution | None:
        """The latest solve, without its graph; None before the first."""
        return self._last_solution

    def _remember(self, solution: Solution) -> None:
        if not in_backward():
            with untracked():
                self._last_solution = solution.detach()

    def _learning(self) -> bool:
        """Whether this pass may change the state. A checkpoint's repeat of it may not."""
        return self.training and not in_backward() and not under_transform()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        version = int(state_dict.get(prefix + "format_version", FORMAT_VERSION))
        if version != FORMAT_VERSION:
            raise RuntimeError(
                f"{prefix}format_version is {version}, but this release of torchrdf reads "
                f"version {FORMAT_VERSION}. Upgrade torchrdf."
            )
        super()._load_from_state_dict(state_dict, prefix, *args)
