"""Log-likelihoods under a covariance from which each sample's own term is taken out.

The first derivative is written out, since autograd's takes over twice as many operations.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.modes import full_precision, in_forward_mode, is_tracked, own_node, under_transform
from ..._linalg.cholesky import solve_factored
from ..._linalg.dense import eps_of


class _Terms(NamedTuple):
    """In the inverse covariance: the rows solved for, `d·x`, `d·(x - mean)`, and their weight."""

    solved: Tensor
    along: Tensor
    across: Tensor
    removal: Tensor


def likelihoods_without_self(
    within: Tensor, root: Tensor, rows: Tensor, leverage: Tensor, stretch: Tensor
) -> Tensor:
    """`rows` are the K means, the n samples x, and their deviations d.

    `within` has the term `leverage d dᵀ` of each sample, and `root` is its Cholesky factor.
    `stretch` is `(n, K)`, the factor on `x - mean`.
    """
    arguments = within, root, rows, leverage, stretch.square()
    if under_transform() or in_forward_mode() or is_tracked(leverage) or is_tracked(stretch):
        return _likelihoods(*arguments)[0]
    result: Tensor = _Likelihoods.apply(*arguments)
    return result


def _likelihoods(
    within: Tensor, root: Tensor, rows: Tensor, leverage: Tensor, weights: Tensor
) -> tuple[Tensor, _Terms]:
    """By the Sherman-Morrison formula."""
    solved, sizes = solve_factored(within, root, rows), _sizes(weights)
    (means, x, _), (_, of_x, of_deviations) = rows.split(sizes), solved.split(sizes)
    to_means, own, to_deviations = (solved * rows).sum(1, keepdim=True).split(sizes)
    along = (of_deviations * x).sum(1, keepdim=True)
    across = torch.addmm(along, of_deviations, means.mT, alpha=-1)
    removal = leverage / (1 - leverage * to_deviations).clamp(min=eps_of(x))
    distances = torch.addmm(own + to_means.mT, of_x, means.mT, alpha=-2)
    distances = torch.addcmul(distances, removal, across.square())
    doubled = torch.addcmul(
        torch.addcmul(own, removal, along.square()), weights, distances, value=-1
    )
    return 0.5 * doubled, _Terms(solved, along, across, removal)


def _sizes(table: Tensor) -> list[int]:
    return [table.shape[1], len(table), len(table)]


class _Likelihoods(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *arguments: Tensor) -> Tensor:
        result, terms = _likelihoods(*arguments)
        ctx.save_for_backward(*arguments, *terms)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        within, root, rows, leverage, weights, solved, along, across, removal = ctx.saved_tensors
        with full_precision():
            if torch.is_grad_enabled():
                # Fresh nodes, since the covariance itself is made of the rows.
                pair = [own_node(within), own_node(rows)]
                again = _likelihoods(pair[0], root, pair[1], leverage, weights)[0]
                both = torch.autograd.grad(again, pair, grad, create_graph=True)
                return both[0], None, both[1], None, None
            of_means, of_x, of_deviations = solved.split(_sizes(grad))
            weighted, total = grad * weights, grad.sum(1, keepdim=True)
            crossed, aligned = weighted * across, total * along
            to_removal = aligned * along - (crossed * across).sum(1, keepdim=True)
            to_along, crossed = (
                removal * (aligned - crossed.sum(1, keepdim=True)),
                removal * crossed,
            )
            to_x = (of_x * (total - weighted.sum(1, keepdim=True))).addcmul_(
                to_along, of_deviations
            )
            to_deviations = (of_deviations * (removal.square() * to_removal)).addcmul_(
                to_along, of_x
            )
            to_means = (weighted.mT @ of_x).addmm_(crossed.mT, of_deviations)
            to_means.addcmul_(weighted.sum(0)[:, None], of_means, value=-1)
            to_rows = torch.cat(
                [to_means, to_x.addmm_(weighted, of_means), to_deviations.addmm_(crossed, of_means)]
            )
            to_within = (solved.mT @ to_rows).mul_(-0.5) if ctx.needs_input_grad[0] else None
        return to_within, None, to_rows, None, None
