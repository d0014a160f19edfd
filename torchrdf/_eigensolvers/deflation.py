"""Deflation of the Jacobian by known eigenpairs, for the backward solve.

The pairs invert it exactly on their span, precondition the rest, and mark the directions across a
tie, which have no derivative.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._evaluation.evaluator import Point
from .._evaluation.subspace_field import SubspaceEvaluator
from .._linalg.column_cg import solve_columns
from .._linalg.decompositions import batched_eigh
from .._linalg.dense import (
    eps_of,
    gram,
    minus_times,
    orthonormalize_in,
    power_of_two,
    subtract_times,
)
from .._linalg.linear_map import Goal, LinearMap
from .._linalg.operators import root_mean_square
from .task import Eigenpairs

_ALL = slice(None)
# Two computed eigenvalues may differ by so many roundings of the norm, and still be equal.
_TIE_ROUNDINGS = 32


def tie_width(pairs: Eigenpairs, scale: Tensor) -> Tensor:
    """Eigenvalues closer than this cannot be told apart."""
    norm = torch.maximum(scale, pairs.values.abs().amax(-1, keepdim=True))
    return _TIE_ROUNDINGS * eps_of(scale) * norm


def shifted_inverse(pairs: Eigenpairs, tied: Tensor | None, b: Tensor) -> Tensor:
    """Each column of b, across the subspace, over the matrix less its value, if `pairs.inverts`.

    It leaves out the guards that are `tied` with a column.
    """
    p = b.shape[-1]
    values, guards = pairs.values[..., :p], pairs.vectors[..., p:]
    shares = guards.mT @ b
    turns = shares / (pairs.values[..., p:].mT - values)
    u = guards @ (turns if tied is None else turns.masked_fill_(tied, 0.0))
    if pairs.precondition is None:
        return u
    return u.add_(_past_guards(pairs, minus_times(b, guards, shares), values))


def _past_guards(pairs: Eigenpairs, r: Tensor, shifts: Tensor) -> Tensor:
    """`pairs.precondition`. The blocks of a stack go side by side."""
    inverse, ndim = pairs.precondition, pairs.vectors.ndim
    assert inverse is not None
    if r.ndim == ndim:
        return inverse(r, shifts)
    parts = r, shifts.expand_as(r[..., :1, :])
    wide = inverse(*(part.flatten(0, -ndim - 1).movedim(0, -2).flatten(-2) for part in parts))
    return wide.unflatten(-1, (-1, r.shape[-1])).movedim(-2, 0).reshape(r.shape)


@dataclass(frozen=True)
class Deflation:
    """Among Ritz vectors the Jacobian splits into one shifted system for each column.

    The guard eigenvectors solve those on their own span; with all of them, exactly.

    Attributes:
        width: directions across a smaller gap have no derivative, and are left out. By default,
            what the residual or rounding hides.
    """

    pairs: Eigenpairs
    is_ritz: bool = False
    width: Tensor | None = None

    def refine(self, jacobian: LinearMap, field: SubspaceEvaluator, point: Point) -> LinearMap:
        pairs, width = self.pairs, self.width
        if width is None:
            width = tie_width(pairs, jacobian.scale).maximum(field.residual(point))
        systems = _Systems(jacobian, field, point, pairs, width, self.is_ritz)
        refined = replace(
            jacobian, precondition=systems.precondition, regular=True, scale=systems.scale
        )
        if bool(systems.tied.any()):
            apply = systems.apply_without_ties
            return replace(refined, project=systems.without_ties, apply=apply, adjoint=apply)
        if not field.decouples or pairs.precondition is None:
            return refined
        return replace(refined, solve=systems.solve, least=systems.gaps[..., :1, -1:])


class _Systems:
    # The shift, relative to the matrix, for a column that ties with eigenvectors we do not have.
    tie_shift = 1e-3

    def __init__(
        self,
        jacobian: LinearMap,
        field: SubspaceEvaluator,
        point: Point,
        pairs: Eigenpairs,
        width: Tensor,
        is_ritz: bool,
    ) -> None:
        self.jacobian, self.field, self.point, self.pairs = jacobian, field, point, pairs
        self.metric = None if field.mass is None else field.mass.operator.multiply
        p, rayleigh = point.x.shape[-1], field.rayleigh(point.x, point.carry)
        self.rotation, ritz = None, rayleigh.diagonal(dim1=-2, dim2=-1)
        if not is_ritz:
            ritz, self.rotation = batched_eigh(rayleigh)
        self.values, self.guards = ritz[..., None, :], pairs.vectors[..., p:]
        self.complete = pairs.vectors.shape[-1] == pairs.vectors.shape[-2]
        self.gaps = gaps = pairs.values[..., p:].mT - self.values
        self.width, self.tied = width, gaps <= width
        self.inverse_gaps = gaps.reciprocal().masked_fill(self.tied, 0.0)
        damped = self.tied.any(-2, keepdim=True) & (not self.complete)
        self.size = jacobian.scale
        if pairs.factored and bool(damped.any()):
            # A factor sees past a penalty, and is no inverse for a shift of the penalty's size.
            terms = field.term_sizes(point, self._to_ritz(point.x)).amax(-1, keepdim=True)
            self.size = self.size.minimum(power_of_two(terms))
        self.shift = self.tie_shift * self.size * damped

    @cached_property
    def rest(self) -> Tensor:
        """The rest of the spectrum is taken to lie as far past the guards as they reach."""
        last = self.gaps[..., -1:, :]
        return (last + last[..., -1:] + self.shift).clamp(min=self.width).reciprocal()

    @property
    def scale(self) -> Tensor:
        """Krylov methods multiply a solution by this, and its square must not overflow."""
        inverse = torch.cat([self.inverse_gaps, torch.zeros_like(self.values)], -2)
        room = torch.finfo(inverse.dtype).max ** (1 / 3)
        return self.size.fmin(room / inverse.amax((-2, -1), keepdim=True))

    def precondition(self, v: Tensor) -> Tensor:
        return self._from_ritz(self._inverse(self._to_ritz(self.jacobian.metric.lower(v)), _ALL))

    def solve(self, v: Tensor, goal: Goal) -> Tensor:
        """Each column by itself, since those far from the edge need few steps."""
        x, space = self.point.x, self.jacobian.metric
        b, dual = self._to_ritz(space.lower(v)), self._duals[..., : x.shape[-1]]
        unit = root_mean_square(b).clamp(min=torch.finfo(b.dtype).tiny)
        b = b / unit

        def apply(u: Tensor, columns: Tensor) -> Tensor:
            return self.field.shifted(self.point, u, self.values[..., columns])

        def inverse(r: Tensor, columns: Tensor) -> Tensor:
            # A factor of the matrix itself keeps a residual clear of x, as a user's guess does not.
            return self._inverse(r, columns, clear_of_x=self.pairs.factored)

        def project(r: Tensor) -> Tensor:
            return subtract_times(r, dual, gram(x, r))

        # Each column may have an even share of half the tolerance.
        tolerance = goal.tolerance / space.safe_norm(v) * (0.5 * math.sqrt(b.shape[-2]))
        result = solve_columns(
            apply, inverse, project(b), tolerance.nan_to_num(0.0), goal.max_steps, project
        )
        return self.jacobian.project(self._from_ritz(result.x)) * unit

    def without_ties(self, v: Tensor) -> Tensor:
        shares = self.tied * gram(self._across, self._to_ritz(self.jacobian.metric.lower(v)))
        return self.jacobian.project(v) - self._from_ritz(self._across @ shares)

    def apply_without_ties(self, v: Tensor) -> Tensor:
        damping = self._from_ritz(self.shift * self._to_ritz(v))
        return self.without_ties(self.jacobian.apply(v) + damping)

    def _inverse(self, r: Tensor, columns: Tensor | slice, clear_of_x: bool = False) -> Tensor:
        guards, inverse_gaps = self.guards, self.inverse_gaps[..., columns]
        if self.complete:
            return guards @ (guards.mT @ r * inverse_gaps)
        if self.pairs.precondition is None and self.metric is None:
            rest = self.rest[..., columns]
            return r * rest + guards @ (guards.mT @ r * (inverse_gaps - rest))
        first = self.point.x.shape[-1] * clear_of_x
        known, duals = self._known[..., first:], self._duals[..., first:]
        p = self.point.x.shape[-1] - first
        shares = gram(known, r)
        r = minus_times(r, duals, shares)
        if self.pairs.precondition is None:
            u = self.jacobian.metric.sharp(r) * self.rest[..., columns]
        else:
            u = _past_guards(self.pairs, r, (self.values - self.shift)[..., columns])
        wanted = torch.nn.functional.pad(shares[..., p:, :] * inverse_gaps, (0, 0, p, 0))
        return minus_times(u, known, gram(duals, u) - wanted)

    @cached_property
    def _known(self) -> Tensor:
        return torch.cat([self.point.x, self.guards.expand(*self.point.space.batch, -1, -1)], -1)

    @cached_property
    def _duals(self) -> Tensor:
        return self._known if self.metric is None else self.metric(self._known)

    @cached_property
    def _across(self) -> Tensor:
        """The guards as orthonormal tangent vectors. A column ties with the first few."""
        if self.metric is None:
            return self.guards
        return orthonormalize_in(self.jacobian.metric.lower, self.jacobian.project(self.guards))

    def _to_ritz(self, v: Tensor) -> Tensor:
        return v if self.rotation is None else v @ self.rotation

    def _from_ritz(self, v: Tensor) -> Tensor:
        return v if self.rotation is None else v @ self.rotation.mT
