"""Starts and Rayleigh-Ritz steps for the iterative methods."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.dense import (
    column_norms,
    eps_of,
    gram,
    inverse_cholesky_factor,
    noise,
    small_eigh,
    sym,
)
from .task import Eigenpairs, EigenTask

# Cholesky QR loses the square of this many roundings of orthogonality.
_HARMLESS_GROWTH = 4.0
# Rows are rotated in pieces that stay in the cache, which also needs no second block.
_PIECE_ENTRIES = 2**18
# Cholesky QR works up to a condition number of this share of `1 / sqrt(eps)`.
CHOLESKY_LIMIT = 0.1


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
        mix, growth = _orthonormalizer(gram(x, metric(x)))
        if (grown := float(growth)) < _HARMLESS_GROWTH:
            break
        is_mild = grown < CHOLESKY_LIMIT * eps_of(x) ** -0.5
        x = _rotate(x, mix) if is_mild else torch.linalg.qr(x).Q.contiguous()
    else:
        mix = inverse_cholesky_factor(x, metric(x))[0]
    image, unit = task.operator.multiply(x), task.sign * task.operator.rounded_magnitude
    values, rotation = small_eigh(sym(mix.mT @ (gram(x, image) / unit) @ mix))
    values, mix = values * unit.abs(), mix @ rotation
    x, image = _rotate(x, mix), _rotate(image, task.sign * mix)
    return values, x, image.addcmul_(metric(x), values, value=-1)


class Round(NamedTuple):
    """What `rayleigh_ritz` returns; and on the host the values, the norms of their residuals and
    the goal."""

    values: Tensor
    vectors: Tensor
    residual: Tensor
    figures: tuple[list[float], list[float], float]


def measured_ritz(task: EigenTask, x: Tensor) -> Round:
    """For a task without a mass."""
    if not x.is_cpu and (found := _in_one_read(task, x)) is not None:
        return found
    values, x, residual = rayleigh_ritz(task, x)
    unit, width = task.operator.rounded_magnitude, x.shape[-1]
    sizes = column_norms(residual.div_(unit)) * unit
    *read, goal = torch.cat([values, sizes, task.goal(values)], 1)[0].tolist()
    return Round(values, x, residual.mul_(unit), (read[:width], read[width:], goal))


def _in_one_read(task: EigenTask, x: Tensor) -> Round | None:
    """The host solves the small problem, for which a device would wait anyway.

    That takes more passes over the block. None if its columns are too near to dependent.
    """
    (x, is_sound), unit = orthonormal_unread(x), task.operator.rounded_magnitude
    image, scale = task.operator.multiply(x).div_(unit), task.sign * unit
    projected = gram(x, image)
    residual = image.addmm_(x, projected, alpha=-1)
    # Near the end, the columns are all but Ritz vectors already.
    near = (projected.diagonal() * scale).sort().values
    scalars = is_sound, scale, task.goal(near)
    parts = projected, gram(residual, residual), *scalars
    table = torch.cat([part.flatten() for part in parts]).cpu().numpy()
    sound, factor, goal = table[-len(scalars) :].tolist()
    if not sound:
        return None
    matrix, squares = table[: -len(scalars)].astype(float).reshape(2, *projected.shape)
    values, rotation = np.linalg.eigh(0.5 * factor * (matrix + matrix.T))
    sizes = abs(factor) * np.sqrt(abs((squares @ rotation * rotation).sum(0)))
    row, turn = torch.from_numpy(np.vstack([values, rotation])).to(x).split([1, len(values)])
    figures = values.tolist(), sizes.tolist(), goal
    return Round(row, x @ turn, residual @ (factor * turn), figures)


def orthonormal_unread(x: Tensor, basis: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Cholesky QR outside a `basis`, with no look at the device; and whether it has worked.

    As Fukaya and others show, a shifted pass cannot fail, and lowers the condition number.
    """
    for shift in (_HARMLESS_GROWTH * x.shape[-1] * eps_of(x),) * 2 + (0.0,):
        x = x if basis is None else torch.addmm(x, basis, gram(basis, x), alpha=-1)
        products = gram(x, x)
        if shift:
            products.diagonal().mul_(1 + shift)
        lower = torch.linalg.cholesky_ex(products).L
        x = torch.linalg.solve_triangular(lower.mT, x, upper=True, left=False)
    # A column that was short even then was only rounding.
    products.diagonal().sub_(1)
    is_sound = torch.linalg.matrix_norm(products) < 1 - _HARMLESS_GROWTH**-2
    # A column of zeros has become NaN, which a user's operator must not be given.
    return x.nan_to_num_(0.0, 0.0, 0.0).contiguous(), is_sound


def _orthonormalizer(products: Tensor) -> tuple[Tensor, Tensor]:
    """The factor of Cholesky QR for a Gram matrix, and how much that magnifies rounding."""
    scale = products.diagonal().rsqrt()
    lower, info = torch.linalg.cholesky_ex(scale[:, None] * products * scale)
    mix = torch.linalg.solve_triangular(lower.mT, scale.diag(), upper=True, left=False)
    return mix, torch.where(info == 0, (mix / scale[:, None]).abs().max(), math.inf)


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
