"""Conjugate gradients on each column of a block by itself."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .dense import column_dot, divide

# A map of some of the columns, which is told their positions in the block.
ColumnMap = Callable[[Tensor, Tensor], Tensor]


class ColumnSolution(NamedTuple):
    """The flags are `(..., 1, k)`."""

    x: Tensor
    solved: Tensor
    indefinite: Tensor


def solve_columns(
    apply: ColumnMap, precondition: ColumnMap, b: Tensor, tolerance: Tensor, max_steps: int
) -> ColumnSolution:
    """A column that meets its `tolerance` leaves the block, and so costs no more products."""
    result, limit = torch.zeros_like(b), tolerance.square().expand_as(b[..., :1, :])
    solved = column_dot(b, b) <= limit
    indefinite, live = torch.zeros_like(solved), torch.arange(b.shape[-1], device=b.device)
    x, r, direction = torch.zeros_like(b), b.clone(), torch.zeros_like(b)
    previous = torch.ones_like(limit)
    for _ in range(max_steps):
        running = ~(solved | indefinite)[..., live]
        kept = running.reshape(-1, len(live)).any(0).nonzero()[:, 0]
        if len(kept) < len(live):
            result[..., live] = x
            state = live, x, r, direction, previous, running
            live, x, r, direction, previous, running = (t[..., kept] for t in state)
        if len(live) == 0:
            break
        z = precondition(r, live)
        energy = column_dot(r, z)
        direction.mul_(divide(energy, previous)).add_(z)
        image = apply(direction, live)
        curvature = column_dot(direction, image)
        positive = (curvature > 0) & (energy > 0)
        step, previous = divide(energy, curvature) * (running & positive), energy
        x.addcmul_(direction, step)
        r.addcmul_(image, step, value=-1)
        indefinite[..., live] |= running & ~positive
        solved[..., live] = column_dot(r, r) <= limit[..., live]
    result[..., live] = x
    return ColumnSolution(result, solved, indefinite)
