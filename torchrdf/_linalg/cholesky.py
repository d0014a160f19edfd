"""Solves with a covariance, whose derivatives reuse its Cholesky factor."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._base.modes import detached, full_precision, in_forward_mode, no_autograd, under_transform

_RIDGE_GROWTH = 16
_PADDING = 8


def factor_with_ridge(correlations: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """`correlations + diag(ridge)` and its factor, which has no graph.

    If rounding has left the matrix indefinite by more than the ridge, the ridge grows.
    """
    while True:
        matrix = correlations.clone()
        matrix.diagonal().add_(ridge)
        with no_autograd():
            root, info = torch.linalg.cholesky_ex(detached(matrix))
            # On CUDA, NaN may pass with no sign but the factor's last entry.
            if not info + root[-1, -1].isnan():
                return matrix, root
            if not detached(matrix).isfinite().all():
                raise ValueError(f"The statistics of features are not finite in {matrix.dtype}.")
        ridge = ridge.maximum(_RIDGE_GROWTH * ridge.min())


def solve_by_root(root: Tensor, rows: Tensor) -> Tensor:
    half = torch.linalg.solve_triangular(root.mT, rows, upper=True, left=False)
    solved: Tensor = torch.linalg.solve_triangular(root, half, upper=False, left=False)
    return solved


def solve_in_graph(correlations: Tensor, ridge: Tensor, rows: Tensor) -> Tensor:
    """`rows @ inverse(correlations + diag(ridge))`; NaN if it fails, as a graph cannot retry."""
    # Rows that are a power of two apart evict each other from the cache, and a graph pads for free.
    width, extra = len(ridge), _PADDING * (len(ridge) % _PADDING**2 == 0)
    matrix = pad(correlations, (0, extra, 0, extra)) + pad(ridge, (0, extra), value=1.0).diag()
    root, info = torch.linalg.cholesky_ex(matrix.mT)
    return solve_by_root(root, pad(rows, (0, extra)))[:, :width].masked_fill(info != 0, torch.nan)


def solve_factored(matrix: Tensor, root: Tensor, rows: Tensor) -> Tensor:
    """`rows @ inverse(matrix)`, where `root` is the Cholesky factor of `matrix`."""
    if under_transform() or in_forward_mode():
        return torch.linalg.solve(matrix, rows, left=False)
    solved: Tensor = _Solve.apply(matrix, root, rows)
    return solved


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, root: Tensor, rows: Tensor) -> Tensor:
        solved = solve_by_root(root, rows)
        ctx.save_for_backward(matrix, root, solved)
        return solved

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, Tensor]:
        matrix, root, solved = ctx.saved_tensors
        with full_precision():
            to_rows = solve_factored(matrix, root, grad)
            return -solved.mT @ to_rows if ctx.needs_input_grad[0] else None, None, to_rows
