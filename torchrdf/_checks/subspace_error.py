"""Estimate the error of a subspace: each column's residual over its gaps.

This is the sin θ theorem of Davis and Kahan, taken column by column, so that a large norm of the
matrix does not hide the error of a small eigenvalue.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.dense import eps_of, gram
from .tolerances import ACCURACY, LEVELS, MARGIN, ROUNDINGS

# The most that a full decomposition leaves, over the aim. Some devices use Jacobi's method, which
# leaves ten times LAPACK's residual.
_DECOMPOSITION_RESIDUAL = 64.0
# A gap within this many times the norm's resolution may rest on entries below the rounding.
_HIDDEN_GAP = 16.0


@dataclass(frozen=True)
class RitzPairs:
    """An answer. Eigenvalues are rows, lowest first, and the guards are those past the answer.

    Attributes:
        rayleigh: `XᵀAX`, which is diagonal but for errors.
        residual: `AX - BX XᵀAX`, and `lengths` its columns' norms in the inverse of B.
        guard_error: how far the guards' values may be off.
        norm: about that of the matrix.
        term_sizes: gives `|x|ᵀ|A||x|` for each column, at the cost of a product.
        same: the pairs of columns that stand for one vector.
    """

    rayleigh: Tensor
    residual: Tensor
    lengths: Tensor
    guards: Tensor
    guard_values: Tensor
    guard_error: Tensor | float
    norm: Tensor
    term_sizes: Callable[[], Tensor]
    same: Tensor


@dataclass(frozen=True)
class SubspaceCheck:
    """The first three are `(..., 1, 1)`.

    Attributes:
        resolved: whether the subspace is right, or is one of those that a tie makes equally right.
        exact: whether more digits would neither split a tie nor visibly change the gradient.
        columns_resolved, columns_exact: the same for each Ritz vector.
        edge_width: `(..., 1, p)`, the gap to a guard that is a tie for the matrix as it was given.
        column_width: `(..., p, p)`, the gap between two columns that is a tie or is not resolved.
        rounding_width: `(..., p, p)`, the gap between two columns that is only their rounding.
    """

    resolved: Tensor
    exact: Tensor
    columns_resolved: Tensor
    columns_exact: Tensor
    edge_width: Tensor
    column_width: Tensor
    rounding_width: Tensor


def check_subspace(
    answer: RitzPairs, given_in: torch.dtype, splits_ties: bool, for_gradient: bool
) -> SubspaceCheck:
    """The error of each column is estimated by its Newton correction, residual over gap.

    Rounding the matrix to the dtype that it was `given_in` splits a tie. A method that
    `splits_ties` at little cost is held to the matrix as it was rounded.
    """
    rayleigh, eps = answer.rayleigh, eps_of(answer.rayleigh)
    levels, values = LEVELS[rayleigh.dtype], rayleigh.diagonal(dim1=-2, dim2=-1)[..., None, :]
    gaps, apart = answer.guard_values.mT - values, (values.mT - values).abs()
    apart = apart.masked_fill(answer.same, torch.inf)
    sizes = answer.norm.expand_as(values)
    # The norm bounds the rounding of every eigenvalue. Only a close gap needs a finer measure.
    close = max(eps / ACCURACY, LEVELS[given_in].tie) * answer.norm
    if bool((torch.cat([gaps[..., :1, :], apart], -2) <= MARGIN * close).any()):
        sizes = answer.term_sizes().maximum(values.abs())

    given, lengths = LEVELS[given_in], answer.lengths
    coarse = levels if splits_ties else given
    tie, fine = (level.tie_width(values, sizes) for level in (given, coarse))
    stable = lengths.minimum(MARGIN * levels.aim * sizes)
    rounding, is_last = eps * sizes + answer.guard_error, rayleigh.dtype == torch.float64
    # No method improves on a pair that is exact beside its own value, so a gap that it cannot
    # resolve is a tie. That is how a cut inside a tight cluster ends.
    is_best = (lengths + rounding <= MARGIN * levels.aim * values.abs()) & is_last
    unresolved_gap = is_best * (lengths + rounding) * (MARGIN / ACCURACY)

    def edge_error(tied: Tensor) -> tuple[Tensor, Tensor]:
        error, shifts = _edge_error(answer, gaps, tied, rounding)
        if 0 < gaps.shape[-2] < answer.guards.shape[-2] - values.shape[-1]:
            # The rest of the spectrum lies past the last guard. If that ties too, no gap is known,
            # and the answer must be exact for a matrix that differs by rounding.
            backward = torch.where(lengths <= coarse.stalled * sizes, 0.0, torch.inf)
            past = lengths / gaps[..., -1:, :].abs()
            error = error + torch.where(tied[..., -1:, :], backward, past)
        return error, shifts

    error, shifts = edge_error(tied := gaps.abs() <= fine + stable)
    if is_last and bool((unresolved := is_best & ~(error <= ACCURACY)).any()):
        # The rest of the cluster would give the gradient terms that mean nothing without it.
        stable = stable.maximum(
            eps**0.5 * values.abs() * (is_best & unresolved.any(-1, keepdim=True))
        )
        error, shifts = edge_error(tied := gaps.abs() <= fine + stable)
    resolved = _all(error <= ACCURACY)

    both, ties = sizes.maximum(sizes.mT), tie.maximum(tie.mT)
    equal = apart <= fine.maximum(fine.mT)
    ordered = (values - values.mT).triu() >= 0
    mixing = rayleigh.abs() + eps * both + shifts + shifts.mT
    distinct = (mixing < ACCURACY * apart) & ordered & ordered.mT
    # A gradient sums several terms with this error, which may partly cancel.
    sharp = ACCURACY / MARGIN if for_gradient else ACCURACY
    # Across a gap that the norm hides, it may also rest on entries far below that error.
    hidden = _HIDDEN_GAP * close if for_gradient and splits_ties else -torch.inf
    unproven = tied & (splits_ties | (gaps.abs() > fine))
    return SubspaceCheck(
        resolved,
        _all(error <= sharp) & _all(~unproven & (gaps > hidden)),
        _all(distinct | equal | (apart <= unresolved_gap.minimum(unresolved_gap.mT))),
        _all(
            (distinct & (mixing < sharp * apart) & (apart > hidden)) | (equal & (not splits_ties))
        ),
        tie + stable,
        torch.where(distinct, ties, apart.maximum(ties)),
        (ROUNDINGS * eps * both).maximum(given.tie * values.abs().maximum(values.abs().mT)),
    )


def has_wide_gaps(
    values: Tensor, residual: Tensor, norm: Tensor, gaps: slice, eps_of_loss: float
) -> bool:
    """A quick sufficient check: the whole residual is small beside the least of some gaps.

    `values` are the matrix's own eigenvalues `(..., 1, k)`. `residual` and `norm` are `(..., 1,
    1)`.
    """
    limits, steps = torch.finfo(norm.dtype), values.diff()[..., gaps]
    # Across a gap below the root of eps, the rounding of the loss would show in the gradient.
    narrow = max(MARGIN * limits.eps / ACCURACY, eps_of_loss**0.5)
    least = steps.amin(-1, keepdim=True) if steps.shape[-1] else torch.full_like(norm, torch.inf)
    room = least.sub_(residual, alpha=1 / ACCURACY).sub_(norm, alpha=narrow)
    small = residual <= norm * (_DECOMPOSITION_RESIDUAL * LEVELS[norm.dtype].aim)
    # Below this, the squares in a norm underflow.
    return bool((small & (room > limits.tiny**0.4)).all())


def _edge_error(
    answer: RitzPairs, gaps: Tensor, tied: Tensor, rounding: Tensor
) -> tuple[Tensor, Tensor]:
    """How far each column is turned toward the guards, and how far that has moved its value."""
    if gaps.shape[-2] == 0:
        return torch.zeros_like(rounding), torch.zeros_like(rounding)
    # A guard below a wanted value means that the subspace is the wrong one.
    gaps = torch.where(tied, torch.inf, gaps.clamp(min=0))
    shares = gram(answer.guards, answer.residual)
    turns = shares / gaps
    error = turns.square().sum(-2, keepdim=True).sqrt() + rounding / gaps.amin(-2, keepdim=True)
    return error, (turns * shares).sum(-2, keepdim=True)


def _all(flags: Tensor) -> Tensor:
    return flags.all(-1, keepdim=True).all(-2, keepdim=True)
