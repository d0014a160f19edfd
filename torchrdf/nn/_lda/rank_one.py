"""Log-likelihoods under a covariance from which each sample's own term is taken out.

The first derivative is written out. Autograd's takes over twice as many operations, and forms
the covariance's gradient even where the batch is much smaller than that.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.modes import (
    full_precision,
    in_forward_mode,
    is_recording,
    is_tracked,
    own_node,
    under_transform,
)
from ..._linalg.cholesky import factor_with_ridge, solve_by_root, solve_factored, solve_in_graph
from ..._linalg.dense import eps_of
from .samples import Rows


class _Terms(NamedTuple):
    """In the inverse covariance: the rows solved for, `d·x`, `d·(x - mean)`, and their weight."""

    solved: Tensor
    along: Tensor
    across: Tensor
    removal: Tensor


def likelihoods_in_batch(
    earlier: Tensor,
    ridge: Tensor,
    rows: Tensor,
    leverage: Tensor,
    stretch: Tensor,
    batch: Rows,
    is_detached: bool,
) -> Tensor:
    """`without_self` for the covariance `earlier + diag(ridge) + Σ leverage d dᵀ`."""
    arguments = earlier, ridge, rows, leverage, stretch.square()
    special = under_transform() or in_forward_mode() or is_tracked(leverage) or is_tracked(stretch)
    if special or batch.pooled:
        return _by_autograd(*arguments, is_detached, batch)
    result: Tensor = _Likelihoods.apply(*arguments, is_detached)
    return result


def without_self(
    solved: Tensor, rows: Tensor, leverage: Tensor, weights: Tensor
) -> tuple[Tensor, _Terms]:
    """The log-likelihoods `(n, K)`, by the Sherman-Morrison formula.

    `rows` are the K means, the n samples x, and their deviations d. `solved` is `rows` times the
    inverse of a covariance that has the term `leverage d dᵀ` of each sample. `weights` is
    `(n, K)`, the square of the factor on `x - mean`.
    """
    sizes = _sizes(weights)
    (means, x, _), (_, of_x, of_deviations) = rows.split(sizes), solved.split(sizes)
    to_means, own, to_deviations = (solved * rows).sum(1, keepdim=True).split(sizes)
    along = (of_deviations * x).sum(1, keepdim=True)
    across = torch.addmm(along, of_deviations, means.mT, alpha=-1)
    removal = leverage / (1 - leverage * to_deviations).clamp(min=eps_of(x))
    distances = torch.addmm(own + to_means.mT, of_x, means.mT, alpha=-2)
    # An outlier's `removal` is tiny, and comes first so that no product overflows.
    distances = torch.addcmul(distances, removal * across, across)
    doubled = torch.addcmul(
        torch.addcmul(own, removal * along, along), weights, distances, value=-1
    )
    return 0.5 * doubled, _Terms(solved, along, across, removal)


def _by_autograd(
    earlier: Tensor,
    ridge: Tensor,
    rows: Tensor,
    leverage: Tensor,
    weights: Tensor,
    is_detached: bool,
    batch: Rows | None = None,
) -> Tensor:
    means, x, deviations = rows.split(_sizes(weights))
    if is_detached:
        earlier, ridge, leverage = earlier.detach(), ridge.detach(), leverage.detach()
        rows = torch.cat([means, x, deviations := deviations.detach()])
    added = deviations.mT @ (leverage * deviations)
    within, root = factor_with_ridge(
        earlier + (added if batch is None else batch.pool(added)), ridge
    )
    return without_self(solve_factored(within, root, rows), rows, leverage, weights)[0]


def _sizes(table: Tensor) -> list[int]:
    return [table.shape[1], table.shape[0], table.shape[0]]


class _Likelihoods(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        earlier, ridge, rows, leverage, weights, ctx.is_detached = arguments
        deviations = rows.split(_sizes(weights))[2]
        added = deviations.mT @ (leverage * deviations)
        if is_recording():
            solved = solve_in_graph(added + earlier, ridge, rows)
        else:
            solved = solve_by_root(factor_with_ridge(added.add_(earlier), ridge)[1], rows)
        result, terms = without_self(solved, rows, leverage, weights)
        ctx.save_for_backward(*arguments[:-1], *terms)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        earlier, ridge, rows, leverage, weights, *terms = ctx.saved_tensors
        with full_precision():
            if torch.is_grad_enabled():
                # Fresh nodes, since the ridge and the rows are made of the same features.
                ridge, rows = own_node(ridge), own_node(rows)
                again = _by_autograd(earlier, ridge, rows, leverage, weights, ctx.is_detached)
                both = torch.autograd.grad(
                    again, [ridge, rows], grad, create_graph=True, allow_unused=True
                )
                return None, *both, None, None, None
            solved, to_rows = terms[0], _to_rows(grad, weights, _Terms(*terms))
            deviations, to_deviations = (
                t[grad.shape[1] + grad.shape[0] :] for t in (rows, to_rows)
            )
            if ctx.is_detached:
                to_deviations.zero_()
                return None, None, to_rows, None, None, None
            # The covariance's gradient is -solvedᵀ to_rows / 2, which is symmetric.
            to_ridge = (solved * to_rows).sum(0).mul_(-0.5)
            scaled = leverage * deviations
            if solved.shape[0] < solved.shape[1]:
                to_deviations.addmm_(scaled @ solved.mT, to_rows, alpha=-1)
            else:
                to_deviations.addmm_(scaled, solved.mT @ to_rows, alpha=-1)
        return None, to_ridge, to_rows, None, None, None


def _to_rows(grad: Tensor, weights: Tensor, terms: _Terms) -> Tensor:
    """The gradient for a covariance that is held fixed."""
    solved, along, across, removal = terms
    of_means, of_x, of_deviations = solved.split(_sizes(grad))
    weighted, total = grad * weights, grad.sum(1, keepdim=True)
    along, across = removal * along, removal * across
    crossed, aligned = weighted * across, total * along
    to_removal = aligned * along - (crossed * across).sum(1, keepdim=True)
    to_along = aligned - crossed.sum(1, keepdim=True)
    to_x = (of_x * (total - weighted.sum(1, keepdim=True))).addcmul_(to_along, of_deviations)
    to_deviations = (of_deviations * to_removal).addcmul_(to_along, of_x)
    to_means = (weighted.mT @ of_x).addmm_(crossed.mT, of_deviations)
    to_means.addcmul_(weighted.sum(0)[:, None], of_means, value=-1)
    return torch.cat(
        [to_means, to_x.addmm_(weighted, of_means), to_deviations.addmm_(crossed, of_means)]
    )
