"""Check that a warm start spans the p lowest eigenvectors, by a lower bound on λ(p+1).

A small residual only shows that the start is some invariant subspace. The bound comes from Weyl's
inequality, if the matrix has barely moved since a solve that knew its gap, or else from a short
Lanczos run on the complement.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.solution import Resume
from .._checks.tolerances import ACCURACY, MARGIN
from .._linalg.dense import blank, column_norms, noise
from .._linalg.linear_map import Product
from .._linalg.operators import Operator, root_mean_square
from .task import Eigenpairs, EigenTask

# A random vector's part along an eigenvector is this share of the usual one with about this chance.
_CHANCE = 0.01


def resume_from(
    pairs: Eigenpairs, p: int, width: int, operators: Sequence[Operator], sign: float
) -> Resume:
    edge = pairs.values[..., p - 1 : p]
    lower_bound = edge + 0.5 * pairs.gap(p) if pairs.lower_bound is None else pairs.lower_bound
    clearance = torch.cat([edge, lower_bound.masked_fill(~pairs.converged, -math.inf)], -1)
    probes = tuple(operator.probe for operator in operators)
    guards = pairs.vectors[..., p:width]
    return Resume(blank(guards, *guards.shape).copy_(guards), probes, clearance, sign)


def lower_bound_after(earlier: Resume, operators: Sequence[Operator], sign: float) -> Tensor | None:
    """By Weyl's inequality, no eigenvalue has moved by more than the matrix has."""
    if earlier.clearance is None or (earlier.sign, len(earlier.probes)) != (sign, len(operators)):
        return None
    moves = [
        root_mean_square(op.probe - old.to(op.probe)) for op, old in zip(operators, earlier.probes)
    ]
    # The Frobenius norm, with room for unlucky probes. A mass can magnify any change.
    drift = 2 * MARGIN * math.sqrt(operators[0].size) * moves[0]
    if len(moves) > 1:
        drift = drift.masked_fill(moves[0] + moves[1] > 0, math.inf)
    edge, lower_bound = earlier.clearance.to(drift).split(1, -1)
    return lower_bound - drift if bool((lower_bound - drift >= edge).all()) else None


def lower_bound_needed(task: EigenTask, edge: Tensor, residual: Tensor) -> Tensor:
    """The least λ(p+1) at which a subspace with this `residual`, and λ(p) = `edge`, is accepted.

    By default, residual over gap must be within `ACCURACY`. With a tolerance, a gradient only needs
    the gap not to be a tie, and without one a missed eigenvalue may lie within the tolerance.
    """
    if task.tolerance is None:
        return edge + residual / ACCURACY
    return edge + residual if task.for_gradient else edge - task.leeway(edge)


def search_below(
    multiply: Product, known: Tensor, coupling: Tensor, lower_bound: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Where no unknown eigenvalue lies below `lower_bound`; and if one may, a vector toward it.

    This is the Lanczos process from a random vector, with an LDLᵀ factorisation of `T -
    lower_bound`. While the pivots are positive, the Lanczos polynomial grows at the bound, and so
    limits the start's part below it.

    Args:
        known: Ritz vectors, or zero columns, that are left out: the wanted ones and some guards.
        coupling: the guards' residuals, each over the root of its value less `lower_bound`. It
            turns the rest of the matrix into the guards' Schur complement.
    """

    def outside(v: Tensor) -> Tensor:
        return v - known @ (known.mT @ v)

    size, tiny = known.shape[-2], torch.finfo(known.dtype).tiny
    v = outside(noise((size, 1), known.dtype, known.device, seed=7).expand(*known.shape[:-1], 1))
    v = previous = conjugate = v / column_norms(v)
    beta, pivot = torch.zeros_like(lower_bound), torch.ones_like(lower_bound)
    growth = pivot * (_CHANCE / math.sqrt(size))
    for _ in range(steps):
        w = (multiply(v) - coupling @ (coupling.mT @ v)).addcmul_(previous, beta, value=-1)
        alpha, ratio = v.mT @ w, beta / pivot
        # The direction of conjugate gradients, whose curvature is the pivot.
        conjugate = torch.addcmul(v, conjugate, ratio, value=-1)
        w = outside(w.addcmul_(v, alpha, value=-1))
        pivot, beta = (alpha - lower_bound - beta * ratio).clamp(min=0), (w.mT @ w).sqrt()
        growth = torch.where(growth < 1, growth * pivot / beta, growth)
        if bool((growth >= 1).all() | ~(growth > 0).all()):
            break
        v, previous = w.div_(beta.clamp(min=tiny)), v
    return growth >= 1, conjugate
