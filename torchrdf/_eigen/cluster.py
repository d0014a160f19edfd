"""Accept a cut inside a cluster that no method has parted, as a tie of the cluster's width."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch

from .._base import validation
from .._base.solution import Status
from .._checks.tolerances import CLUSTER_OF_TERMS, LEVELS, MARGIN
from .._eigensolvers.deflation import Deflation
from .answer import Subspace, field_of


def with_clusters_as_ties(best: Subspace, copies: int, warn: Callable[[str], None]) -> Subspace:
    """The method must have finished, so that no lower value is missing."""
    pairs, ties, p = best.pairs, best.ties, best.point.x.shape[-1]
    if pairs is None or ties is None:
        return best
    failed = (best.status == Status.MAX_STEPS) | (best.status == Status.UNRESOLVED)
    # After a stall, even a small residual does not show that the vectors are the cluster's first.
    unproven = failed | (best.status == Status.CONVERGED) if pairs.stalled else failed
    if not bool(unproven.any()):
        return best
    field, edge = field_of(best), pairs.values[..., p - 1 : p]
    terms = field.term_sizes(best.point, best.point.x)[..., -1:]
    width = MARGIN * (LEVELS[edge.dtype].cluster * edge.abs()).maximum(CLUSTER_OF_TERMS * terms)
    # A lone pair is no cluster. More digits would part it, and its error says so.
    many = ((pairs.values - edge).abs() <= width).sum(-1, keepdim=True) > 2 * copies
    inside = unproven & pairs.converged & (pairs.gap(p).abs() <= width) & (many | pairs.stalled)
    inside &= best.residual <= math.sqrt(p) * width
    if not bool(inside.any()):
        return best
    where, residual = validation.locate(inside[..., 0, 0]), (best.residual * inside).max()
    message = _UNPARTED.replace("{where}", where).replace("{residual}", f"{residual:.1e}")
    warn(f"{message} {best.advice}".rstrip())
    ties = ties._replace(edge=torch.where(inside, ties.edge.maximum(width), ties.edge))
    return replace(
        best,
        status=best.status.masked_fill(inside, Status.CONVERGED),
        field=field.knowing(Deflation(pairs, True, ties.edge)),
        ties=ties,
    )


_UNPARTED = (
    "{count} cuts a cluster of close {value}s{where}, which the solve did not part. The vectors "
    "are some of the cluster's, and the values are right to about the residual, {residual}. "
    "Choose another {count}, or pass the atol that you need."
)
