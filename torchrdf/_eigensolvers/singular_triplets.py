"""The largest singular triplets, as eigenpairs of the augmented matrix.

The eigenvalue methods are quickest on the Gram matrix. Its subspace is then turned into triplets
by an SVD of A on it, which squares nothing.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._checks.tolerances import LEVELS, MARGIN, RESIDUAL_SLACK
from .._evaluation.candidate import Declined
from .._linalg.augmented import ROOT_2, Augmented, Squared
from .._linalg.decompositions import thin_svd
from .._linalg.dense import (
    blank,
    column_norms,
    divide,
    eps_of,
    gram,
    identity_like,
    minus_times,
    noise,
    orthonormalize,
)
from .._linalg.operators import Operator
from .._linalg.real_form import twin_svd
from .dispatch import lowest_pairs
from .selection import FEW_STEPS, SMALL_ORDER
from .task import Budget, Eigenpairs, EigenTask, InnerBudget, Method, ShiftedInverse, flag_like
from .tridiagonal import Tridiagonal, is_few

# The relative error that squaring may add to a gradient.
_INVERSE_ERROR = 1e-8
# Up to this many entries, LAPACK's SVD is quicker than any way through the Gram matrix.
_FEW_ENTRIES = 2**12
# The crossovers for forming and for reducing it, for each column. Fewer columns than the last
# number cost no less.
_FORMING, _REDUCING, _CHEAP_COLUMNS = 256, 80, 16
# The Gram matrix aims a little below A's goal, whose residual is rounded anew.
_BELOW_GOAL = 0.9


class Way(enum.Enum):
    LAPACK = enum.auto()
    REDUCED_GRAM = enum.auto()
    FORMED_GRAM = enum.auto()
    GRAM_PRODUCTS = enum.auto()
    AUGMENTED = enum.auto()


def _ways(task: EigenTask, whole: Augmented, start: Tensor | None) -> tuple[Way, ...]:
    """The routes to try. A Gram matrix yields to the next if squaring loses too many digits."""
    (short, long), k = sorted([whole.rows, whole.columns]), task.p
    if task.method is Method.JACOBI:
        return (Way.AUGMENTED,)
    if whole.entries() is None:
        return Way.GRAM_PRODUCTS, Way.AUGMENTED
    if short * long <= _FEW_ENTRIES or 2 * k > short:
        return (Way.LAPACK,)
    # Forming it costs as much as `short / (4 k)` steps on its products.
    forms = short <= (SMALL_ORDER if _is_brief(task, start) else _FORMING * max(k, _CHEAP_COLUMNS))
    # A tridiagonal form also serves the backward solve.
    inverts = task.for_gradient and whole.device.type == "cpu" and not task.batch
    # Beyond this, reducing it takes longer than the dozens of products that backward would.
    reduces = short > SMALL_ORDER and short**2 <= _REDUCING * max(k, _CHEAP_COLUMNS) * long
    if inverts and forms and reduces and is_few(k, short):
        return Way.REDUCED_GRAM, Way.LAPACK
    return Way.FORMED_GRAM if forms else Way.GRAM_PRODUCTS, Way.LAPACK


def top_triplets(task: EigenTask, start: Tensor | None) -> Eigenpairs:
    whole = task.operator
    assert isinstance(whole, Augmented)
    sides = Sides(whole)
    for way in _ways(task, whole, start):
        if way is Way.LAPACK:
            return _by_lapack(task, sides)
        if way is Way.AUGMENTED:
            found = _solved(task, start)
            width = min(task.width, whole.rows, whole.columns)
            short = orthonormalize(sides.split(found.vectors[..., :width])[1])
            return sides.pairs(*sides.triplets(short), task.p, found, rest=None)
        pairs, harmless = _by_gram(task, sides, start, way)
        if harmless or task.budget.remaining <= 0:
            break
        start = pairs.vectors[..., : task.p]
    return pairs


def _is_brief(task: EigenTask, start: Tensor | None) -> bool:
    """Whether only a few steps from the start will be taken."""
    if start is None or (task.budget.firm and task.budget.remaining < FEW_STEPS):
        return start is not None
    loose = RESIDUAL_SLACK * task.level(torch.float32)
    return task.tolerance is not None and bool((task.tolerance >= loose).all())


def _solved(task: EigenTask, start: Tensor | None) -> Eigenpairs:
    pairs = lowest_pairs(task, start)
    # Only a sparse factor declines, and neither matrix has one.
    assert not isinstance(pairs, Declined)
    return pairs


def _reduced(task: EigenTask) -> Eigenpairs:
    form = Tridiagonal(task.sign * task.operator.to_dense(), task.width)
    values = form.values[None]
    found = Eigenpairs(values, form.x, flag_like(values, True), "direct", is_direct=True)
    return replace(found, precondition=form.shifted_inverse, inverts=True)


def _by_lapack(task: EigenTask, sides: Sides) -> Eigenpairs:
    entries, unit = sides.whole.entries(), sides.squared.unit
    assert entries is not None
    tall = (entries.mT if sides.squared.is_wide else entries) / unit
    long, values, turned = (thin_svd if task.copies == 1 else twin_svd)(tall)
    # With all triplets, backward only divides by gaps, and can leave out those that are ties.
    width = values.shape[-1] if task.for_gradient else task.width
    long, values, short = (part[..., :width] for part in (long, values[..., None, :], turned.mT))
    vectors = sides.join(long, short).div_(ROOT_2)
    found = Eigenpairs(values, short, flag_like(values, True), "direct", is_direct=True)
    tie = LEVELS[task.given_in or values.dtype].tie_of_terms * values[..., :1]
    pairs = sides.pairs(vectors, values, task.p, found, rest=None, tie=tie)
    error = eps_of(values) * values[..., :1] * unit
    return replace(pairs, error=error, inverts=task.for_gradient, left_out=ROOT_2 * tie * unit)


def _by_gram(
    task: EigenTask, sides: Sides, start: Tensor | None, way: Way
) -> tuple[Eigenpairs, bool]:
    """Also whether the squares have kept enough digits."""
    squared, p = sides.squared, task.p
    operator: Operator = squared if way is Way.GRAM_PRODUCTS else squared.formed()
    unit = ROOT_2 * squared.unit
    budget = _Unsquaring(task.budget, sides.stacked, unit)
    lower_bound = (
        None if task.lower_bound is None else -(task.lower_bound.clamp(max=0) / unit).square()
    )
    tolerance = None if task.tolerance is None else task.tolerance / unit
    own = replace(
        task, operator=operator, budget=budget, lower_bound=lower_bound, tolerance=tolerance
    )
    inner = _SquaredTask(**vars(replace(own, method=None)), outer=task, unit=unit)
    if start is not None:
        start = ROOT_2 * sides.split(start[..., : inner.width])[1]
    found = _reduced(inner) if way is Way.REDUCED_GRAM else _solved(inner, start)
    if found.lower_bound is not None:
        found = replace(found, lower_bound=-(-found.lower_bound).clamp(min=0).sqrt() * unit)
    # Lanczos gains little from guards in a start, and each is as long as both sides together.
    width = (
        min(p + 1, inner.width) if squared.is_expensive and not task.for_gradient else inner.width
    )
    vectors, values = sides.triplets(found.vectors[..., :width])
    pairs = sides.pairs(vectors, values, p, found, _inverse_past(found, vectors.shape[-1]))
    eps = eps_of(pairs.values) if found.exact else torch.finfo(torch.float32).eps
    # Within this ratio, squaring costs the last value at most half of its digits.
    first, last = pairs.values[..., :1], pairs.values[..., p - 1 : p]
    # The Gram matrix's inverse is exact enough if its rounding is far below its gap.
    gap = (last.square() - pairs.values[..., p : p + 1].square()) / first.square()
    flags = (last <= eps**0.25 * first).all(), (eps <= gap * _INVERSE_ERROR).all()
    harmless, sharp = torch.stack(flags).tolist()
    return replace(pairs, inverts=found.inverts and found.exact and sharp), harmless


class _Unsquaring(InnerBudget):
    """Reports the Gram matrix's residual over the least singular value, which bounds A's."""

    def __init__(self, outer: Budget, outward: Callable[[Tensor], Tensor], unit: Tensor) -> None:
        super().__init__(outer, outward)
        self.factor = unit

    def set_factor(self, factor: Tensor) -> None:
        self.factor = factor

    def spend(self, x: Callable[[], Tensor], residual: Tensor | None, phase: str) -> None:
        super().spend(x, None if residual is None else residual * self.factor, phase)


@dataclass(frozen=True, kw_only=True)
class _SquaredTask(EigenTask):
    """Its eigenvalues are those of the `outer` task over `unit`, squared."""

    outer: EigenTask
    unit: Tensor

    def leeway(self, edge: Tensor) -> Tensor:
        return 2 * (-edge).clamp(min=0).sqrt() * super().leeway(edge)

    def goal(self, values: Tensor) -> Tensor:
        singular = (-values).clamp(min=0).sqrt().to(self.unit.dtype)
        factor = (singular[..., : self.p][..., -1:] * ROOT_2).reciprocal() * self.unit
        assert isinstance(self.budget, _Unsquaring)
        self.budget.set_factor(factor.nan_to_num(0.0, 0.0))
        dtype = self.operator.dtype
        noise = MARGIN * torch.finfo(dtype).eps + self.inaccuracy / MARGIN
        least = self.level(dtype, values) * (noise / LEVELS[dtype].aim)
        return least.maximum(
            (_BELOW_GOAL * self.outer.goal(-singular * self.unit) / factor).nan_to_num(0.0)
        )


class Sides:
    """Between vectors of A's shorter side and those of the augmented matrix.

    Singular values are in the `unit` of the Gram matrix here.
    """

    def __init__(self, whole: Augmented) -> None:
        self.whole, self.squared = whole, Squared.of(whole)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        """The longer part first."""
        return self.whole.split(x)[:: -1 if self.squared.is_wide else 1]

    def join(self, long: Tensor, short: Tensor) -> Tensor:
        return torch.cat([short, long] if self.squared.is_wide else [long, short], -2)

    def stacked(self, short: Tensor) -> Tensor:
        return self.triplets(short)[0]

    def triplets(self, short: Tensor) -> tuple[Tensor, Tensor]:
        """The SVD of A on the span of an orthonormal block: stacked vectors, and values."""
        long = self.squared.outward(short.to(self.whole.dtype))
        products = gram(long, long).double()
        sizes = products.diagonal(0, -2, -1)[..., None, :].sqrt()
        cosines = products / sizes / sizes.mT
        # Columns that are nearly orthogonal lose nothing to Cholesky QR, however unlike in size.
        if bool(((cosines - identity_like(cosines)).abs().sum(-1) < 0.5).all()):
            factor = torch.linalg.cholesky_ex(cosines, upper=True).L * sizes
            left, values, right = torch.linalg.svd(factor)
            left = torch.linalg.solve_triangular(factor, left, upper=True)
        else:
            long, factor = torch.linalg.qr(long)
            left, values, right = torch.linalg.svd(factor.double())
        vectors = blank(long, *long.shape[:-2], self.whole.size, long.shape[-1])
        for block, turn, part in zip((long, short), (left, right.mT), self.split(vectors)):
            torch.matmul(block.to(long.dtype), (turn / ROOT_2).to(long.dtype), out=part)
        return vectors, values[..., None, :].to(long.dtype)

    def pairs(
        self,
        vectors: Tensor,
        values: Tensor,
        p: int,
        found: Eigenpairs,
        rest: ShiftedInverse | None,
        tie: Tensor | float = 0.0,
    ) -> Eigenpairs:
        """The triplets as eigenpairs, with the report of the method that has `found` them."""
        (long, short), width = self.split(vectors), vectors.shape[-1]
        inverse = _SchurInverse(self, vectors, values, rest, tie)
        if width == p:
            # All triplets are wanted. The next eigenvalue is 0, or for a square matrix `-σ`.
            next_vector, next_value = self.join(long[..., -1:], -short[..., -1:]), -values[..., -1:]
            if long.shape[-2] > width:
                other = noise((long.shape[-2], 1), long.dtype, long.device).expand_as(long[..., :1])
                for _ in range(2):
                    other = minus_times(other, long, gram(long, other), 2.0)
                other = other / column_norms(other)
                next_vector, next_value = self.join(other, 0 * short[..., :1]), 0 * next_value
            vectors = torch.cat([vectors, next_vector], -1)
            values = torch.cat([values, next_value], -1)
        values = values * (-ROOT_2 * self.squared.unit)
        return Eigenpairs(
            values,
            vectors,
            found.converged,
            found.method,
            precondition=inverse,
            is_direct=found.is_direct,
            norm=-values[..., :1] if found.is_direct and found.exact else None,
            lower_bound=found.lower_bound,
            stalled=found.stalled,
        )


def _inverse_past(found: Eigenpairs, first: int) -> ShiftedInverse | None:
    """The Gram matrix's inverse past its `first` vectors: exact, if it has been decomposed."""
    if found.vectors.shape[-1] == found.vectors.shape[-2]:
        return partial(_through_pairs, found, first)
    return found.precondition


def _through_pairs(pairs: Eigenpairs, first: int, r: Tensor, shifts: Tensor) -> Tensor:
    values, others = pairs.values.to(r.dtype), pairs.vectors[..., first:].to(r.dtype)
    gaps = (values[..., first:].mT - shifts).maximum(-eps_of(r) * values[..., :1])
    return others @ divide(others.mT @ r, gaps)


@dataclass(frozen=True)
class _SchurInverse:
    """`σ - [[0, A], [Aᵀ, 0]]` has the Schur complement `σ² - AᵀA`, whose inverse may be rough.

    Attributes:
        rest: an inverse for the negated Gram matrix, past the known vectors.
        tie: directions across a gap no wider than this are left out, if all vectors are known.
    """

    sides: Sides
    vectors: Tensor
    values: Tensor
    rest: ShiftedInverse | None
    tie: Tensor | float

    def __call__(self, r: Tensor, shifts: Tensor) -> Tensor:
        sides, squared = self.sides, self.sides.squared
        sigma, (a, b) = shifts / (-ROOT_2 * squared.unit), sides.split(r)
        long, short = sides.split(self.vectors)
        # Each known `[u; v]` has a mirror `[u; -v]`, of the opposite eigenvalue.
        along_u, along_v = gram(long, a), gram(short, b)
        mirrored = self._over(along_u - along_v, sigma + self.values.mT)
        u, v = long @ mirrored, short @ -mirrored
        if long.shape[-2] > long.shape[-1]:
            a = minus_times(a, long, along_u, 2.0)
            if short.shape[-2] > short.shape[-1]:
                rest = self._past_known(
                    squared.inward(a), minus_times(b, short, along_v, 2.0), sigma
                )
                v, a = v.add_(rest), squared.outward(rest).add_(a)
            u += self._over(a, sigma)
        return sides.join(u, v).div_(ROOT_2 * squared.unit)

    def _over(self, shares: Tensor, gaps: Tensor) -> Tensor:
        return divide(shares, gaps).masked_fill_(gaps <= self.tie, 0.0)

    def _past_known(self, image: Tensor, b: Tensor, sigma: Tensor) -> Tensor:
        t, short = image.addcmul_(b, sigma), self.sides.split(self.vectors)[1]
        if self.rest is not None:
            return self.rest(t, -sigma.square())
        t = minus_times(t, short, gram(short, t), 2.0)
        return divide(t, sigma.square() - 0.5 * self.values[..., -1:].square())
