"""The training step of `LDAHead` inside a compiled graph, which can neither branch nor raise."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._base.convert import working_dtype
from ..._options import Options
from .._passes import first_read
from .buffers import STATE
from .classifier import Classifier
from .discriminant import Criterion
from .inputs import is_pooled, summary_of, unchecked_rows
from .running import RunningState
from .samples import Rows


def can_train_in_graph(head: Any, features: Any, labels: Any, weights: Any) -> bool:
    """Whether the step needs no solve, no other rank, and no test of a value."""
    return (
        isinstance(features, Tensor)
        and isinstance(labels, Tensor)
        and not labels.requires_grad
        and (weights is None or (isinstance(weights, Tensor) and not weights.requires_grad))
        and head.within.dtype.itemsize >= working_dtype(features.dtype).itemsize
        and head.statistics == "running"
        and head._criterion != "trace_ratio"
        and head.rank >= min(head.num_classes - 1, head.in_features)
        and not (head._was_legacy or head._from_meta or is_pooled(head))
    )


def train_in_graph(head: Any, features: Tensor, labels: Tensor, weights: Tensor | None) -> Tensor:
    """Where eager mode would raise, the logits are NaN and the state stays as it was."""
    with torch.autocast(features.device.type, enabled=False):
        features, rows, faults = unchecked_rows(head, features, labels, weights)
        buffers = [getattr(head, name) for name in STATE]
        logits, *values = _step(
            [rows.features, rows.labels, rows.weights, summary_of(rows, faults), head.legacy],
            buffers,
            head.priors,
            (head.shrinkage, head.momentum, head.temperature, head.detach_projection),
        )
        with torch.no_grad():
            for buffer, value in zip(buffers, values):
                # The compiler drops a plain copy into a float64 scalar.
                (buffer[None] if buffer.dtype == torch.float64 else buffer).copy_(value)
    return logits.reshape(*features.shape[:-1], head.num_classes)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _step(
    inputs: list[Tensor], buffers: list[Tensor], priors: Tensor | None, settings: tuple[Any, ...]
) -> list[Tensor]:
    """The logits and the next state. Only its operations are traced, not its Python."""
    features, labels, weights, (faulty, total, overflowed), legacy = inputs
    before = RunningState._make([*first_read(buffers[:-1], "LDAHead"), buffers[-1]])
    shrinkage, momentum, temperature, is_detached = settings
    state = RunningState._make([*(v.to(features.dtype) for v in before[:-1]), before.seen])
    classes, width = before.class_means.shape
    classifier = Classifier(
        Criterion(width, True, is_detached, Options.check()),
        *(shrinkage, momentum, temperature),
        None if priors is None else priors.to(features.dtype),
    )
    batch = classifier.admitted(Rows(features, labels, weights, classes), state)
    logits, likelihoods, _ = classifier.held_out(batch, state, legacy)
    sound = (faulty + overflowed + legacy < 0.5) & logits.isfinite().all()
    with torch.no_grad():
        step = classifier.step_in_motion if features.requires_grad else classifier.step_at_rest
        after = step(batch, likelihoods)
        values = [torch.where(sound & (total > 0), *pair) for pair in zip(after, before)]
    return [logits * torch.where(sound, 1.0, torch.nan), *values]
