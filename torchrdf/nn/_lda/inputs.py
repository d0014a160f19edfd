"""The arguments, features, labels and weights that `LDAHead` is given, checked."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..._base import validation
from ..._base.convert import require_device, to_any_tensor, to_labels, to_tensor
from ..._base.modes import detached, no_autograd
from ..._base.solution import warn_at_caller
from ..._linalg.sharded import raising_together
from .samples import Rows

# How far from 1 a soft label's sum may be; bfloat16 needs this much.
_SOFT_LABEL_SLACK = 0.02
# In the place of labels, for a pass that uses none.
UNLABELLED = object()


def checked_features(given: Any, width: int, device: torch.device) -> Tensor:
    features = to_tensor(given, "features")
    if isinstance(given, Tensor):
        require_device(given.device, device, "features")
    require_width(features, width)
    return features.to(device)


def require_width(features: Tensor, width: int) -> None:
    if features.shape[-1:] != (width,):
        raise ValueError(f"features must have shape (..., {width}), got {tuple(features.shape)}.")


class Checked(NamedTuple):
    """`rows` is None if none of them counts, or if the batch `overflowed` under autocast."""

    features: Tensor
    rows: Rows | None
    overflowed: bool = False


def checked_rows(
    head: Any, features: Any, labels: Any, weights: Any, may_overflow: bool = False
) -> Checked:
    """Raise for the first fault, but only report features that `may_overflow` and have."""
    device = head.within.device
    with raising_together(device, head.process_group) if is_pooled(head) else nullcontext():
        features, rows, faults = unchecked_rows(head, features, labels, weights)
        with no_autograd():
            summary = summary_of(rows, faults)
            faulty, total, overflowed = summary.tolist()
        if faulty or (overflowed and not may_overflow):
            validation.require_finite(features, "features", 1)
            for fault, flags in faults.items():
                validation.refuse(flags, fault)
            raise ValueError(f"The squares of features overflow {features.dtype}; scale them down.")
    if rows.pooled:
        with no_autograd():
            _, total, overflowed = rows.pool(summary).tolist()
    return Checked(features, rows if total > 0 and not overflowed else None, bool(overflowed))


def unchecked_rows(
    head: Any, features: Any, labels: Any, weights: Any
) -> tuple[Tensor, Rows, dict[str, Tensor]]:
    """The features as a tensor, the rows, and for each possible fault the samples that have it."""
    features = checked_features(features, head.in_features, head.within.device)
    labels, faults, kept = _labels(labels, features, head.num_classes, head.ignore_index)
    weights, more_faults = _weights(weights, features)
    flat, weights = features.reshape(-1, head.in_features), (weights * kept).reshape(-1, 1)
    rows = Rows(flat, labels, weights, head.num_classes, is_pooled(head), head.process_group)
    return features, rows, {**faults, **more_faults}


def summary_of(rows: Rows, faults: dict[str, Tensor]) -> Tensor:
    """The number of faults, the total weight, and 1 if the features' squares are not finite."""
    values, flags = detached(rows.features), [detached(flags) for flags in faults.values()]
    overflowed = (0 * values.square().sum()).isnan()
    return torch.stack([torch.stack(flags).sum(), detached(rows.weights).sum(), overflowed])


def is_pooled(head: Any) -> bool:
    return bool(head.sync and dist.is_available() and dist.is_initialized())


def warn_of_leak(rows: Rows, classes: Tensor) -> None:
    with no_autograd():
        fitted = detached(rows.weights) > 0
        count, queries = rows.pool(torch.stack([fitted.sum(), (~fitted).sum()])).tolist()
        needed = rows.features.shape[1] + int(detached(classes).count_nonzero())
    if not queries and count <= needed:
        warn_at_caller(
            'With statistics="batch", each label leaks into its own logits, and a batch of no '
            "more than width + classes fits any labels at all. Give the queries the label "
            'ignore_index and take the loss on them, or use statistics="running".'
        )


def required(checked: Checked) -> Rows:
    if checked.rows is None:
        raise ValueError("features has no sample with a label and a weight above zero.")
    return checked.rows


def share_or_auto(value: Any, name: str) -> float | str:
    if isinstance(value, str):
        return validation.choice(value, name, ("auto",))
    return validation.number(value, name, 0, 1)


def checked_priors(given: Any, classes: int) -> list[float]:
    """As numbers, which outlive the meta device."""
    priors = to_tensor(given, "priors").detach().cpu().double()
    if priors.shape != (classes,) or not bool((priors.isfinite() & (priors > 0)).all()):
        raise ValueError(f"priors must be {classes} positive numbers, got {given!r}.")
    return (priors / priors.sum()).tolist()


def _labels(
    given: Any, features: Tensor, classes: int, ignored: int
) -> tuple[Tensor, dict[str, Tensor], Tensor]:
    """The flattened labels, their faults, and which samples count."""
    batch = features.shape[:-1]
    if given is UNLABELLED:
        every = features.new_ones(batch, dtype=torch.bool)
        return every.long().flatten(), {"": ~every}, every
    labels = to_any_tensor(given, "labels")
    if labels.shape == (*batch, classes):
        labels = to_tensor(given, "labels", (features.dtype, features.device))
        sums = labels.sum(-1)
        kept = sums != 0
        sound = (labels >= 0).all(-1) & (~kept | ((sums - 1).abs() <= _SOFT_LABEL_SLACK))
        labels = labels / torch.where(kept, sums, 1.0)[..., None]
        fault = "labels has a row that is not probabilities with a sum of 1"
        return labels.reshape(-1, classes), {fault: ~sound}, kept
    if labels.shape != batch:
        raise ValueError(
            f"labels must have shape {tuple(batch)}, one for each row of features, or "
            f"{(*batch, classes)} if they are soft; got {tuple(labels.shape)}."
        )
    labels = to_labels(given, "labels", features.device)
    kept, inside = labels != ignored, labels.clamp(0, classes - 1)
    fault = f"labels has a value outside 0 to {classes - 1}"
    return inside.flatten(), {fault: kept & (inside != labels)}, kept


def _weights(given: Any, features: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    if given is None:
        return features.new_ones(features.shape[:-1]), {}
    weights = to_tensor(given, "weights", (features.dtype, features.device))
    if weights.shape != features.shape[:-1]:
        raise ValueError(
            f"weights must have shape {tuple(features.shape[:-1])}, one for each row of "
            f"features; got {tuple(weights.shape)}."
        )
    return weights, {
        "weights contains NaN or infinity": ~weights.isfinite(),
        "weights has a negative entry": weights < 0,
    }
