"""Linear discriminant analysis: class statistics, the projection and its logits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base.modes import plain, untracked
from .._base.solution import Solution
from .._linalg.dense import eps_of, identity_like, orthonormalize, sym, trace_product
from .._linalg.operators import DenseOperator
from .._linalg.sharded import sum_over_ranks
from .._solve import Options
from ..fields._trace_ratio import TraceRatioEvaluator
from .small_ratio import quick_trace_ratio
from .trace_ratio import TraceRatioProblem

# How far the logit of a class without samples lies below all the others.
_ABSENT_MARGIN = 20.0


@dataclass(frozen=True)
class ClassStatistics:
    """Each class's weight `(K,)` and mean `(K, d)`, and the covariance `(d, d)` within classes."""

    weights: Tensor
    means: Tensor
    within: Tensor

    @classmethod
    def of(
        cls, features: Tensor, membership: Tensor, weights: Tensor | None, pooled: bool, group: Any
    ) -> ClassStatistics:
        """From `features` `(n, d)`, one-hot `membership` `(n, K)` and `weights` `(n, 1)`.

        If `pooled`, from the samples of all ranks together.
        """
        weighted = membership if weights is None else membership * weights
        totals, sums = weighted.sum(0), weighted.mT @ features
        if pooled:
            both = sum_over_ranks(torch.cat([totals[:, None], sums], 1), group)
            totals, sums = both[:, 0], both[:, 1:]
        means = sums / torch.where(totals > 0, totals, 1.0)[:, None]
        deviations = torch.addmm(features, membership, means, alpha=-1)
        scatter = deviations.mT @ (deviations if weights is None else deviations * weights)
        if pooled:
            scatter = sum_over_ranks(scatter, group)
        return cls(totals, means, scatter / totals.sum())

    @cached_property
    def summary(self) -> tuple[float, float, float]:
        """The total weight, the least weight, and a sum that is finite only if all else is."""
        with untracked():
            weights = plain(self.weights)
            total, least, check = torch.stack(
                [weights.sum(), weights.min(), plain(self.within).trace()]
            ).tolist()
        return total, least, check

    def merged(self, other: ClassStatistics, momentum: float | None) -> ClassStatistics:
        """The statistics of both sets of samples, with `other` as a share `momentum` of them."""
        own, added = self.weights, other.weights
        seen, arriving = float(own.sum()), other.summary[0]
        if seen == 0:
            return other
        if momentum is None:
            momentum = arriving / (seen + arriving)
            total = seen + arriving
        else:
            # The past counts as one batch, however much data it came from.
            own, added, total = own * ((1 - momentum) * arriving / seen), added * momentum, arriving
        weights = own + added
        shift = other.means - self.means
        moved = shift * (added / weights).nan_to_num(0.0)[:, None]
        within = torch.lerp(self.within, other.within, momentum)
        within = torch.addmm(within, shift.mT * own, moved, alpha=1 / total)
        return ClassStatistics(weights, self.means + moved, within)


@dataclass(frozen=True)
class Discriminant:
    """A fitted projection. `between` and `within` are the matrices whose ratio was solved."""

    center: Tensor
    projection: Tensor
    offsets: Tensor
    priors: Tensor
    complete: bool
    between: Tensor
    within: Tensor
    solution: Solution

    def transform(self, features: Tensor) -> Tensor:
        return (features - self.center) @ self.projection

    def ratio(self) -> Tensor:
        x = self.solution.x
        return (trace_product(x, self.between @ x) / trace_product(x, self.within @ x))[0, 0]

    def logits(self, features: Tensor) -> Tensor:
        """The log-posteriors, up to a constant, of Gaussians with one covariance."""
        x, means = self.solution.x, self.offsets @ self.projection
        directions = means @ torch.linalg.inv_ex(x.mT @ self.within @ x).inverse
        priors = self.priors if self.complete else torch.where(self.priors > 0, self.priors, 1.0)
        bias = torch.add(priors.log(), (means * directions).sum(1), alpha=-0.5)
        logits = torch.nn.functional.linear(self.transform(features), directions, bias)
        if self.complete:
            return logits
        lowest = torch.where(self.priors > 0, logits, torch.inf).amin(-1, keepdim=True)
        return torch.where(self.priors > 0, logits, lowest - _ABSENT_MARGIN)


def discriminant(
    statistics: ClassStatistics,
    rank: int,
    *,
    fisher: bool,
    shrinkage: float,
    priors: Tensor | None,
    warm_start: Tensor | None,
    detached: bool,
    options: Options,
) -> Discriminant:
    """Standardise, shrink, and solve for the projection.

    With a `warm_start`, which may be zero, the result is for logits only and has any basis.
    """
    shares = statistics.weights / statistics.weights.sum()
    center = shares @ statistics.means
    offsets = statistics.means - center
    between = (offsets.mT * shares) @ offsets
    variance = (between + statistics.within).diagonal()
    eps = eps_of(variance)
    with untracked():
        # A feature whose spread is only rounding is left out. It gets full variance within
        # classes, so that the ratio does not favour it.
        floor = (16 * eps * plain(center)).square_().add_(torch.finfo(variance.dtype).tiny ** 0.6)
        alive = plain(variance) > floor
        ridge = torch.ones_like(floor).masked_fill_(alive, max(shrinkage, 64 * eps)).diag_embed()
    scale = torch.where(alive, variance, torch.inf).rsqrt()[:, None]
    scales = scale * scale.mT
    between = between * scales
    within = torch.addcmul(ridge, statistics.within, scales, value=1 - shrinkage)
    if fisher:
        root = torch.linalg.cholesky_ex(sym(within)).L
        whitening = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
        between, within = whitening @ between @ whitening.mT, identity_like(root)
    pair = (between.detach(), within.detach()) if detached else (between, within)
    solution = _solve(*pair, rank, warm_start, options)
    projection = scale * (whitening.mT @ solution.x if fisher else solution.x)
    priors = shares if priors is None else priors * (shares > 0)
    complete = statistics.summary[1] > 0
    return Discriminant(center, projection, offsets, priors, complete, between, within, solution)


def _solve(A: Tensor, B: Tensor, rank: int, start: Tensor | None, options: Options) -> Solution:
    def general(A: Tensor, B: Tensor, **choices: Any) -> Solution:
        field = TraceRatioEvaluator([DenseOperator(sym(A)), DenseOperator(sym(B))], -1.0)
        # Absent classes and dead features close the gap in directions that no logit uses.
        return TraceRatioProblem(field, rank, options, expect_ties=True, **choices).solve()

    if start is None:
        return general(A, B)
    if options.are_default:
        quick = quick_trace_ratio(A, B, rank, start, lambda A, B, x: general(A, B, reference=x).x)
        if quick is not None:
            return quick
    with untracked():
        start = orthonormalize(start) if start.any() else None
    return general(A, B, x0=start, any_basis=True)
