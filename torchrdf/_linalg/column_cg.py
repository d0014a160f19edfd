"""Conjugate gradients on each column of a block by itself.

Dropping the solved columns pays only on a block: on one small vector, `krylov.cg` takes two thirds
of the time.
"""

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
    apply: ColumnMap,
    precondition: ColumnMap,
    b: Tensor,
    tolerance: Tensor,
    max_steps: int,
    project: Callable[[Tensor], Tensor] = lambda r: r,
) -> ColumnSolution:
    """A column that meets its `tolerance` leaves the block, and so costs no more products.

    `project` keeps the residual in the subspace on which `apply` is definite.
    """
    limit = tolerance.square().expand_as(b[..., :1, :])
    x = torch.zeros_like(b)
    r = b.clone()
    direction = torch.zeros_like(b)
    previous = torch.ones_like(limit)
    solved, live = column_dot(b, b) <= limit, torch.arange(b.shape[-1], device=b.device)
    indefinite = torch.zeros_like(solved)
    result = ColumnSolution(torch.zeros_like(b), solved.clone(), indefinite.clone())
    for taken in range(max_steps + 1):
        running = ~(solved | indefinite) & (taken < max_steps)
        kept = running.reshape(-1, len(live)).any(0).nonzero()[:, 0]
        if len(kept) < len(live):
            for whole, part in zip(result, (x, solved, indefinite)):
                whole.index_copy_(-1, live, part)
            if len(kept) == 0:
                break
            live, x, r, direction, previous, limit, running, indefinite = (
                t.index_select(-1, kept)
                for t in (live, x, r, direction, previous, limit, running, indefinite)
            )
        z = precondition(r, live)
        energy = column_dot(r, z)
        direction.mul_(divide(energy, previous)).add_(z)
        image = apply(direction, live)
        curvature = column_dot(direction, image)
        positive = (curvature > 0) & (energy > 0)
        step, previous = divide(energy, curvature) * (running & positive), energy
        x.addcmul_(direction, step)
        r = project(r.addcmul_(image, step, value=-1))
        solved, indefinite = column_dot(r, r) <= limit, indefinite | (running & ~positive)
    return result
