"""Starts and Rayleigh-Ritz steps for the iterative methods."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._linalg.dense import (
    eps_of,
    gram,
    inverse_cholesky_factor,
    noise,
    power_of_two,
    small_eigh,
    sym,
)
from .task import Eigenpairs, EigenTask

# Cholesky QR loses the square of this many roundings of orthogonality.
_HARMLESS_GROWTH = 4.0
# Rows are rotated in pieces that stay in the cache, which also needs no second block.
_PIECE_ENTRIES = 2**18


def filled(task: EigenTask, start: Tensor | None, width: int, dtype: torch.dtype) -> Tensor:
    """A new block of the start, with random columns after it."""
    operator = task.operator
    have = 0 if start is None else min(start.shape[-1], width)
    fresh = noise((operator.size, width - have), dtype, operator.device, seed=3 + have)
    fresh = fresh.expand(*task.batch, -1, -1) / math.sqrt(operator.size)
    return fresh if start is None else torch.cat([start[..., :have].to(dtype), fresh], -1)


def rayleigh_ritz(task: EigenTask, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The Ritz values, vectors and residuals on the span of one block, which is overwritten."""
    metric = task.metric or (lambda block: block)
    for _ in range(3):
        products = gram(x, metric(x))
        scale = products.diagonal().rsqrt()
        lower, info = torch.linalg.cholesky_ex(scale[:, None] * products * scale)
        mix = torch.linalg.solve_triangular(lower.mT, scale.diag(), upper=True, left=False)
        growth = float(torch.where(info == 0, (mix / scale[:, None]).abs().max(), math.inf))
        if growth < _HARMLESS_GROWTH:
            break
        x = (
            _rotate(x, mix)
            if growth < 0.1 * eps_of(x) ** -0.5
            else torch.linalg.qr(x).Q.contiguous()
        )
    else:
        mix = inverse_cholesky_factor(x, metric(x))[0]
    image, unit = task.operator.multiply(x), task.sign * power_of_two(task.operator.magnitude)
    values, rotation = small_eigh(sym(mix.mT @ (gram(x, image) / unit) @ mix))
    values, mix = values * unit.abs(), mix @ rotation
    x, image = _rotate(x, mix), _rotate(image, task.sign * mix)
    return values, x, image.addcmul_(metric(x), values, value=-1)


def no_worse_than(start: Tensor, task: EigenTask, pairs: Eigenpairs) -> Eigenpairs:
    """The best of both spans, for a method that was cut short before it had caught up."""
    both = torch.linalg.qr(torch.cat([pairs.vectors, start], -1)).Q.contiguous()
    values, vectors, _ = rayleigh_ritz(task, both)
    return replace(
        pairs, values=values[:, : task.width], vectors=vectors[:, : task.width], image=None
    )


def _rotate(block: Tensor, mix: Tensor) -> Tensor:
    if not block.is_cpu:
        return block @ mix
    for rows in block.split(max(_PIECE_ENTRIES // block.shape[-1], 1024)):
        rows.copy_(rows @ mix)
    return block
