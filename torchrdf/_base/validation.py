"""Errors that name the argument, the cause and the batch index."""

from __future__ import annotations

import cmath
import math
import numbers
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .modes import unwrap


def locate(flagged: Tensor) -> str:
    """Name the first flagged item, or nothing if `flagged` has no batch dimensions."""
    if flagged.ndim == 0:
        return ""
    found = flagged.nonzero()
    first = found[0].tolist()
    more = f" (and {len(found) - 1} more)" if len(found) > 1 else ""
    return f" at batch index {first[0] if len(first) == 1 else tuple(first)}{more}"


def refuse(flagged: Tensor, problem: str, advice: str = "") -> None:
    """Raise a ValueError if any item is flagged."""
    flagged = unwrap(flagged)
    if bool(flagged.any()):
        raise ValueError(f"{problem}{locate(flagged)}." + (f" {advice}" if advice else ""))


def not_finite(values: Tensor, ndim: int) -> Tensor:
    """Flag the items, each of `ndim` trailing dimensions, that hold NaN or infinity."""
    zero_or_nan = values.detach() * 0
    return (zero_or_nan.sum(tuple(range(-ndim, 0))) if ndim else zero_or_nan).isnan()


def require_finite(values: Tensor, name: str, ndim: int) -> None:
    # A finite sum has only finite terms.
    if not cmath.isfinite(unwrap(values).detach().sum().item()):
        refuse(not_finite(values, ndim), f"{name} contains NaN or infinity")


def integer(value: Any, name: str, minimum: int | None = None) -> int:
    try:
        if isinstance(value, bool):
            raise TypeError
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}.") from None
    if minimum is not None and result < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {result}.")
    return result


def number(
    value: Any, name: str, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return `value` as a finite float between `low` and `high`, which `strict` excludes."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    result = float(value)
    inside = low < result < high if strict else low <= result <= high
    if not (inside and math.isfinite(result)):
        interval = f"({low:g}, {high:g})" if strict else f"[{low:g}, {high:g}]"
        raise ValueError(f"{name} must be finite and in {interval}, got {value!r}.")
    return result


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool) and not str(getattr(value, "dtype", "")).endswith("bool"):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def choice(value: Any, name: str, options: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def function(value: Any, name: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be callable, got {type(value).__name__}.")


def function_or_none(value: Any, name: str) -> None:
    if value is not None:
        function(value, name)


def common_batch(**shapes: Sequence[int]) -> tuple[int, ...]:
    """Broadcast the batch shapes of the named arguments."""
    distinct = {tuple(shape) for shape in shapes.values()}
    if len(distinct) == 1:
        return distinct.pop()
    try:
        return tuple(torch.broadcast_shapes(*distinct))
    except RuntimeError:
        listed = ", ".join(f"{name} has {tuple(shape)}" for name, shape in shapes.items())
        raise ValueError(f"The batch shapes do not match: {listed}.") from None
