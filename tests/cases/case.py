"""What all cases share."""

from __future__ import annotations

import random
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Case:
    """`errors` runs the library, and gives the relative errors of the answer and its gradient."""

    errors: Callable[[], list[float]]
    well_posed: bool
    remark: str


def normal(*shape: int) -> Tensor:
    return torch.randn(*shape, dtype=torch.float64)


def units(size: int, decades: float) -> Tensor:
    return 10 ** (decades * (torch.rand(size, dtype=torch.float64) - 0.5))


def cotangent(draw: random.Random, *shape: int) -> Tensor:
    """Dense or one-hot, and ordinary or tiny."""
    values = normal(*shape)
    if draw.random() < 0.5:
        values = values * (torch.arange(values.numel()) == draw.randrange(values.numel())).view(
            shape
        )
    return values * draw.choice([1, 1, 1e-12])


def relative(found: Tensor, truth: Tensor, least: float = 0.0) -> float:
    return float(
        (found.detach() - truth.to(torch.complex128)).norm()
        / max(float(truth.norm()), least, 1e-300)
    )
