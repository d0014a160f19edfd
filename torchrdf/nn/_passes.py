"""The state that each forward pass used, in case an activation checkpoint repeats that pass."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.modes import backward_position, in_backward
from .._base.private import copies
from .._checks.tolerances import ROUNDINGS
from .._linalg.dense import noise

# A checkpoint's repeat needs the state that its pass saw. Each is kept, so this bounds the memory.
REMEMBERED_PASSES = 64


@dataclass
class Pass:
    """One forward pass: its input, and the layer's state before and after it."""

    fingerprint: Tensor
    before: Any
    after: Any = None
    repeated_at: tuple[int, int] | None = None
    # Hooks that only move saved tensors look like a checkpoint, but repeat nothing.
    backward_has_run: bool = False

    def expire(self, _: Tensor) -> None:
        self.backward_has_run = True


def repeated_pass(passes: Iterable[Pass], fingerprint: Tensor, layer: str) -> Pass:
    """The pass that the running checkpoint repeats."""
    distances = [(_distance(past.fingerprint, fingerprint), past) for past in passes]
    least = min((distance for distance, _ in distances), default=math.inf)
    # On a GPU sums have no fixed order, so in half precision a few entries come out otherwise.
    allowed = max(2 * least, _rounding(fingerprint))
    matches = [past for distance, past in distances if distance <= allowed]
    if not least <= torch.finfo(torch.bfloat16).eps / 8:
        raise RuntimeError(
            f"A checkpoint is repeating a pass that {layer} does not remember: "
            f"its input has changed, or it is over {REMEMBERED_PASSES} passes old."
        )
    # Backward meets the latest pass first.
    past = ([past for past in matches if past.repeated_at is None] or matches)[-1]
    here = backward_position()
    if any(m.repeated_at == here and m.before is not past.before for m in matches):
        raise RuntimeError(
            f"{layer} met the same input twice in one checkpoint, with its state changed in "
            "between, and cannot tell the passes apart. Checkpoint each pass."
        )
    past.repeated_at = here
    return past


def fingerprint_of(samples: Tensor) -> Tensor:
    """Two sums that change with any entry or order, after the size that bounds their rounding."""
    rows = samples.flatten(0, -2)
    across, down = (noise((size, 2), rows.dtype, rows.device) for size in reversed(rows.shape))
    return torch.cat([torch.linalg.vector_norm(rows)[None], (down * (rows @ across)).sum(0)])


def same_input(a: Tensor, b: Tensor) -> bool:
    return _distance(a, b) <= _rounding(a)


def _distance(a: Tensor, b: Tensor) -> float:
    if a.dtype != b.dtype or a.device != b.device:
        return math.inf
    return float(
        ((a - b).abs().max() / a[0].clamp(min=torch.finfo(a.dtype).tiny)).nan_to_num(math.inf)
    )


def _rounding(fingerprint: Tensor) -> float:
    return ROUNDINGS * torch.finfo(fingerprint.dtype).eps


@torch.library.custom_op(
    "torchrdf::first_read", mutates_args=(), schema="(Tensor[] buffers, str layer) -> Tensor[]"
)
def first_read(buffers: list[Tensor], layer: str) -> list[Tensor]:
    """Copies that the compiler cannot see through, so that backward never reads the new state."""
    if in_backward():
        raise RuntimeError(
            f"An activation checkpoint is repeating a compiled training pass of {layer}, whose "
            "state has moved on. Call the layer outside the checkpoint or the compiled part."
        )
    return copies(buffers)


first_read.register_fake(lambda buffers, layer: [torch.empty_like(buffer) for buffer in buffers])
