"""A subspace that has been found: the verdict on it, and the derivatives of its basis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._autograd.implicit import beyond_first_order
from .._base import checks
from .._base.modes import is_tracked, untracked
from .._base.solution import Solution
from .._eigen.task import Eigenpairs
from .._evaluation.attempt import Candidate
from .._evaluation.subspace import SubspaceEvaluator
from .._linalg.eigh import batched_eigh
from .._verdict.subspace import RitzPairs, SubspaceVerdict, judge_subspace
from .basis import BasisRule
from .ritz import Ties, follow_ritz, ritz_values


@dataclass(frozen=True)
class Subspace(Candidate):
    """A candidate with its eigenpairs and their verdict, if it has any."""

    pairs: Eigenpairs | None = None
    verdict: SubspaceVerdict | None = None
    # The gap across which the subspace has no derivative.
    edge_width: Tensor | None = None

    def except_for(self, items: Tensor, earlier: Subspace) -> Subspace:
        # One method has found the pairs of the whole batch, and the gradient needs them.
        return self


def field_of(found: Candidate) -> SubspaceEvaluator:
    assert isinstance(found.field, SubspaceEvaluator)
    return found.field


def rayleigh_at(field: SubspaceEvaluator, x: Tensor) -> Tensor:
    return field.rayleigh(x, field.products(x))


def verdict_on(
    found: Candidate, pairs: Eigenpairs, rule: BasisRule, given_in: torch.dtype, tracked: bool
) -> SubspaceVerdict:
    point, field = found.point, field_of(found)
    x, space, rayleigh = point.x, point.space, field.rayleigh(point.x, point.carry)
    residual = space.lower(space.project(point.value)).mul_(field.unit)
    if not rule.wants_ritz_vectors:
        values, rotation = batched_eigh(rayleigh.nan_to_num(0.0, 0.0, 0.0))
        x, residual, rayleigh = x @ rotation, residual @ rotation, values.diag_embed()
    # Against an ill-conditioned B, x is long and so are the terms of its eigenvalue.
    scale = found.scale if field.mass is None else found.scale * space.length.square()
    answer = RitzPairs(
        rayleigh,
        residual,
        field.lengths(residual),
        pairs.vectors[..., x.shape[-1] :],
        pairs.values[..., x.shape[-1] :],
        pairs.error,
        scale.maximum(pairs.values.abs().amax(-1, keepdim=True)),
        lambda: field.term_sizes(point, x),
    )
    return judge_subspace(answer, given_in, pairs.is_direct, tracked)


def with_derivatives(
    best: Subspace, solution: Solution, rule: BasisRule, ties: Ties, tracked: bool
) -> Solution:
    """Give x the derivative of the rule for its basis, and the values theirs."""
    field, x, verdict = field_of(best), solution.x, best.verdict
    if solution.values is not None and is_tracked(x):
        rayleigh = rayleigh_at(field, field.normalized(beyond_first_order(x)))
        rounding = verdict.rounding_width if verdict else torch.zeros_like(ties.width)
        values = field.sign * ritz_values(rayleigh, ties, rounding, rule.wants_ritz_vectors)
        solution = replace(solution, values=values)
    if tracked:
        x = field.normalized(x)
        if rule.wants_ritz_vectors and x.shape[-1] > 1:
            x, passed = follow_ritz(x, solution.values, rayleigh_at(field, x), ties)
            solution = replace(solution, values=passed)
    return replace(solution, x=rule.follow_reference(x))


def warn_of_vanishing_gap(
    pairs: Eigenpairs, p: int, width: Tensor, warn: Callable[[str], None]
) -> None:
    with untracked():
        values = pairs.values[..., :p]
        vanishing = (pairs.gap(p) + (values[..., -1:] - values) <= width).any(-1)
        if bool(vanishing.any()):
            where = checks.locate(vanishing.squeeze(-1))
            warn(_VANISHING_GAP.replace("{where}", where))


_VANISHING_GAP = (
    "The {value} gap at the edge of the subspace vanishes at this accuracy{where}, so the "
    "subspace is not unique. The gradient leaves out the directions across it. "
    "Choose another {count}, or use float64 if the gap is real but small beside the largest."
)
