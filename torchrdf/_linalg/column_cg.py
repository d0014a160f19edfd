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
    x, r, direction = torch.zeros_like(b), b.clone(), torch.zeros_like(b)
    solved, previous = column_dot(b, b) <= limit, torch.ones_like(limit)
    indefinite, live = torch.zeros_like(solved), torch.arange(b.shape[-1], device=b.device)
    result = None
    for taken in range(max_steps + 1):
        stopped = solved | indefinite
        unfinished = stopped.reshape(-1, len(live)).all(0).logical_not_().nonzero()[:, 0]
        kept = unfinished if taken < max_steps else unfinished[:0]
        if len(kept) < len(live):
            if result is None:
                result = ColumnSolution(x, solved, indefinite)
            else:
                for whole, part in zip(result, (x, solved, indefinite)):
                    whole.index_copy_(-1, live, part)
            if len(kept) == 0:
                break
            live, x, r, direction, previous, limit, stopped, indefinite = (
                t.index_select(-1, kept)
                for t in (live, x, r, direction, previous, limit, stopped, indefinite)
            )
        z = precondition(r, live)
        energy = column_dot(r, z)
        direction.mul_(divide(energy, previous)).add_(z)
        image = apply(direction, live)
        curvature, previous = column_dot(direction, image), energy
        # Of two flags, `a > b` is a without b.
        moving = (curvature.minimum(energy) > 0) > stopped
        step = divide(energy, curvature).mul_(moving)
        x.addcmul_(direction, step)
        r = project(r.addcmul_(image, step, value=-1))
        solved, indefinite = column_dot(r, r) <= limit, indefinite | (moving == stopped)
    assert result is not None
    return result
