"""A subspace that has been found: its check, and the derivatives of its basis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._autograd.adjoint import Adjoint, ImplicitEquation
from .._autograd.implicit import beyond_first_order
from .._base import validation
from .._base.modes import no_autograd
from .._base.solution import Solution, Status
from .._checks.subspace_error import RitzPairs, SubspaceCheck, TieWidths, check_subspace
from .._checks.tolerances import ACCURACY, MARGIN
from .._eigensolvers.deflation import shifted_inverse
from .._eigensolvers.task import Eigenpairs
from .._evaluation.candidate import Candidate
from .._evaluation.subspace_field import SubspaceEvaluator
from .._linalg.dense import gram, minus_times
from .._linalg.linear_map import Product
from .._linalg.operators import StoredOperator
from .._linalg.real_form import same_vector
from .basis import BasisRule
from .derivative import Basis, TrackedBasis
from .perturbation import Invariant

Fail = Callable[[str], None]


@dataclass(frozen=True)
class Subspace(Candidate):
    """A candidate in the basis of its Ritz vectors.

    Attributes:
        ties: None if they are known to be absent, or could change nothing.
        values: `(..., 1, p)`, if their gaps prove the answer right.
        given: the field in the dtype of the input, if this one is wider.
    """

    pairs: Eigenpairs | None = None
    ties: TieWidths | None = None
    values: Tensor | None = None
    given: SubspaceEvaluator | None = None

    @property
    def is_well_separated(self) -> bool:
        return self.values is not None

    @property
    def ritz_values(self) -> Tensor:
        if self.values is not None:
            return self.values[..., 0, :]
        return self.rayleigh.diagonal(0, -2, -1).nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def rayleigh(self) -> Tensor:
        if self.values is not None:
            return self.values[..., 0, :].diag_embed()
        return field_of(self).rayleigh(self.point.x, self.point.carry)

    def residual_at(self, x: Tensor) -> Tensor:
        if self.values is None or self.given is None:
            return super().residual_at(x)
        point = self.given.at_pairs(self.given.space(x), self.values.to(x.dtype), None)
        return self.given.residual(point)


def field_of(found: Candidate) -> SubspaceEvaluator:
    assert isinstance(found.field, SubspaceEvaluator)
    return found.field


def rayleigh_at(field: SubspaceEvaluator, x: Tensor) -> Tensor:
    return field.rayleigh(x, field.products(x))


def check_answer(
    found: Subspace, pairs: Eigenpairs, rule: BasisRule, given_in: torch.dtype, tracked: bool
) -> SubspaceCheck:
    point, field = found.point, field_of(found)
    x, space, rayleigh = point.x, point.space, rule.tidied(found.rayleigh)
    residual = space.lower(space.project(point.value)).mul_(field.unit)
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
        same_vector(rayleigh, rule.copies),
    )
    return check_subspace(answer, given_in, pairs.is_direct, tracked)


def has_own_derivative(best: Subspace) -> bool:
    """Otherwise it has that of any zero, which follows a closure and any formula for E."""
    field = field_of(best)
    return _are_stored(field) and field.decouples and field.ranks is None


def _are_stored(field: SubspaceEvaluator) -> bool:
    return all(isinstance(operator, StoredOperator) for operator in field.operators)


def invariant_of(
    best: Subspace, x: Tensor, rule: BasisRule, adjoint: Adjoint, fail: Fail
) -> Invariant:
    field, point = field_of(best), best.point
    operators: Any = field.operators
    solve = _by_decomposition(best) or _ByIteration(best, adjoint, fail)
    weight = field.coefficients(point.x, point.carry)[0]
    rayleigh = rule.tidied(best.rayleigh)
    is_ratio = len(operators) > 1 and field.mass is None
    given: Any = best.given.operators if best.given and _are_stored(best.given) else operators
    return Invariant(operators, given, is_ratio, weight, x, rayleigh, solve)


def _by_decomposition(best: Subspace) -> Product | None:
    """The shifted solve as a division by the gaps, unless rounding would spoil one that counts."""
    pairs, (m, p) = best.pairs, best.point.x.shape[-2:]
    if pairs is None or not pairs.inverts:
        return None
    if best.ties is None:
        return partial(shifted_inverse, pairs, None)
    gaps, narrow = pairs.values[..., p:].mT - pairs.values[..., :p], pairs.error / ACCURACY
    tied = gaps <= best.ties.edge
    holds = (tied | (gaps > MARGIN * narrow)).all(-2, keepdim=True)
    if pairs.values.shape[-1] < m:
        # A tie may run on past the last guard.
        holds &= ~tied[..., -1:, :] | (pairs.left_out > narrow)
    is_exact = bool((holds & (best.status == Status.CONVERGED)).all())
    return partial(shifted_inverse, pairs, tied) if is_exact else None


@dataclass
class _ByIteration:
    """The shifted solve by a Krylov method, which the pairs precondition."""

    best: Subspace
    adjoint: Adjoint
    fail: Fail

    def __call__(self, b: Tensor) -> Tensor:
        point, mass = self.best.point, field_of(self.best).mass
        if mass is not None:
            b = minus_times(b, point.carry[1], gram(point.x, b)) / mass.weights
        u = -self._equation.solve(b, False, order=1, stage=2)
        return u if mass is None else minus_times(u, point.x, gram(point.carry[1], u))

    @cached_property
    def _equation(self) -> ImplicitEquation:
        best, status = self.best, self.best.status
        items: tuple[Tensor | None, Tensor | None] = None, None
        if not best.is_well_separated:
            items = status == Status.CONVERGED, status != Status.NON_FINITE
        return ImplicitEquation(
            best.field, best.point, best.backward(), self.adjoint, *items, self.fail
        )


def tracked_basis(best: Subspace, solution: Solution, rule: BasisRule) -> Basis:
    """For an x with the derivative of a zero. The values are stationary in x, and need no solve."""
    field, x = field_of(best), solution.x
    if field.mass is not None:
        # A zero moves across itself in the metric of B's diagonal, and R needs that of B.
        x = minus_times(x, x, gram(best.point.carry[1], x - x.detach()))
    normalized = field.normalized(x)
    at = normalized if solution.values is None else field.normalized(beyond_first_order(x))
    return TrackedBasis((normalized, rule.tidied(rayleigh_at(field, at))))


def warn_of_vanishing_gap(
    pairs: Eigenpairs, p: int, width: Tensor, warn: Callable[[str], None]
) -> None:
    with no_autograd():
        values = pairs.values[..., :p]
        vanishing = (pairs.gap(p) + (values[..., -1:] - values) <= width).any(-1)
        if bool(vanishing.any()):
            where = validation.locate(vanishing.squeeze(-1))
            warn(_VANISHING_GAP.replace("{where}", where))


_VANISHING_GAP = (
    "The {value} gap at the edge of the subspace vanishes at this accuracy{where}, so the "
    "subspace is not unique. The gradient leaves out the directions across it. "
    "Choose another {count}, or use float64 if the gap is real but small beside the largest."
)
