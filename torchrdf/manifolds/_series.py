"""Ratios that are 0/0 at the origin, as smooth functions of a squared length."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# Below this square, eight terms of a series are exact in float64.
_SMALL = 1e-2


def arctan_ratio(square: Tensor) -> Tensor:
    """`atan(t) / t` of `t²`, which is `atanh(|t|) / |t|` for a negative square."""

    def direct(s: Tensor) -> Tensor:
        root = s.abs().sqrt()
        return torch.where(s > 0, root.atan(), torch.where(s > 0, 0.0, root).atanh()) / root

    return _smooth(square, direct, [(-1) ** k / (2 * k + 1) for k in range(8)])


def arsinh_ratio(square: Tensor) -> Tensor:
    """`asinh(t) / t` of `t²`."""
    series = [1, -1 / 6, 3 / 40, -5 / 112, 35 / 1152, -63 / 2816, 231 / 13312, -143 / 10240]
    return _smooth(square, lambda s: s.sqrt().asinh() / s.sqrt(), series)


def _smooth(square: Tensor, direct: Callable[[Tensor], Tensor], series: Sequence[float]) -> Tensor:
    small = square.abs() < _SMALL
    # Each branch sees only safe input, or its gradient would be NaN where it is not used.
    near = torch.where(small, square, 0.0)
    polynomial = torch.full_like(square, series[-1])
    for coefficient in reversed(series[:-1]):
        polynomial = polynomial * near + coefficient
    return torch.where(small, polynomial, direct(torch.where(small, 0.5, square)))
