"""Estimate the error of a subspace: each column's residual over its gaps.

This is the sin θ theorem of Davis and Kahan, taken column by column, so that a large norm of the
matrix does not hide the error of a small eigenvalue.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._linalg.dense import eps_of, gram
from .tolerances import ACCURACY, LEVELS, MARGIN, ROUNDINGS

# The most that a full decomposition leaves, over the aim. Some devices use Jacobi's method, which
# leaves ten times LAPACK's residual.
_DECOMPOSITION_RESIDUAL = 64.0
# A gap within this many times the norm's resolution may rest on entries below the rounding.
_HIDDEN_GAP = 16.0
# From this share of the norm on, float64 resolves a gap to five digits, far more than `ACCURACY`.
RESOLVED_GAP = 1e-11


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


class TieWidths(NamedTuple):
    """The gaps that are ties for the matrix as it was given.

    Attributes:
        edge: `(..., 1, p)`, to a guard.
        columns: `(..., p, p)`, between two columns; or that gap is not resolved.
        rounding: `(..., p, p)`, the gap between two columns that is only their rounding.
    """

    edge: Tensor
    columns: Tensor
    rounding: Tensor


@dataclass(frozen=True)
class SubspaceCheck:
    """The flags are `(..., 1, 1)`.

    Attributes:
        resolved: whether the subspace is right, or is one of those that a tie makes equally right.
        exact: whether more digits would neither split a tie nor visibly change the gradient.
        columns_resolved, columns_exact: the same for each Ritz vector.
    """

    resolved: Tensor
    exact: Tensor
    columns_resolved: Tensor
    columns_exact: Tensor
    ties: TieWidths


def tie_widths(values: Tensor, sizes: Tensor, given_in: torch.dtype) -> TieWidths:
    """From the eigenvalues `(..., 1, p)`, and the sizes of the terms that sum to them."""
    given = LEVELS[given_in]
    tie = given.tie_width(values, sizes)
    rounding = (ROUNDINGS * eps_of(values) * sizes).maximum(given.tie * values.abs())
    return TieWidths(tie, tie.maximum(tie.mT), rounding.maximum(rounding.mT))


def close_gap(found_in: torch.dtype, given_in: torch.dtype) -> float:
    """Below this share of the norm, a gap needs a finer measure of rounding than the norm."""
    return max(torch.finfo(found_in).eps / ACCURACY, LEVELS[given_in].tie)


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
    close = close_gap(rayleigh.dtype, given_in) * answer.norm
    if bool((torch.cat([gaps[..., :1, :], apart], -2) <= MARGIN * close).any()):
        sizes = answer.term_sizes().maximum(values.abs())

    ties, lengths = tie_widths(values, sizes, given_in), answer.lengths
    coarse = levels if splits_ties else LEVELS[given_in]
    fine = coarse.tie_width(values, sizes)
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

    equal = apart <= fine.maximum(fine.mT)
    ordered = (values - values.mT).triu() >= 0
    mixing = rayleigh.abs() + eps * sizes.maximum(sizes.mT) + shifts + shifts.mT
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
        TieWidths(
            ties.edge + stable,
            torch.where(distinct, ties.columns, apart.maximum(ties.columns)),
            ties.rounding,
        ),
    )


def least_gap(steps: Tensor, residuals: Tensor, norm: Tensor) -> float:
    """The least of the `steps`, as a share of the norm; 0 unless all `residuals` are far less.

    The steps are between the matrix's own eigenvalues. All three are rows `(..., 1, k)`.
    """
    least = steps.amin(-1, keepdim=True) if steps.shape[-1] else norm
    table = torch.stack([least, residuals.amax(-1, keepdim=True), norm]).cpu().numpy()
    gap, residual, size = table.astype(float)
    with np.errstate(all="ignore"):
        room, most = gap - residual / ACCURACY, _DECOMPOSITION_RESIDUAL * LEVELS[norm.dtype].aim
        # Below this, the squares in a norm underflow.
        holds = (residual <= most * size) & (room > torch.finfo(norm.dtype).tiny ** 0.4)
        return float((room / size).min()) if holds.all() else 0.0


def wide_gap(dtype: torch.dtype) -> float:
    """From this share of the norm on, rounding shows neither in the answer nor in a gradient."""
    eps = torch.finfo(dtype).eps
    return float(max(MARGIN * eps / ACCURACY, eps**0.5))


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
