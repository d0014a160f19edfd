"""Linear discriminant analysis: class statistics, the projection and its logits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.modes import plain, untracked
from .._base.solution import Solution
from .._linalg.dense import eps_of, identity_like, orthonormalize, sym, trace_product
from .._linalg.operators import DenseOperator
from .._linalg.sharded import sum_over_ranks
from .._solve import Options
from ..fields._oja import OjaEvaluator
from ..fields._trace_ratio import TraceRatioEvaluator
from .principal_subspace import PrincipalProblem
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
        cls,
        features: Tensor,
        labels: Tensor,
        membership: Tensor,
        pooled: bool = False,
        group: Any = None,
    ) -> ClassStatistics:
        """From `features` `(n, d)`, `labels` `(n,)`, and each sample's weight in each class.

        If `pooled`, from the samples of all ranks together.
        """
        weights, sums = membership.sum(0)[:, None], membership.mT @ features
        if pooled:
            weights, sums = sum_over_ranks(torch.cat([weights, sums], 1), group).tensor_split(
                [1], 1
            )
        means = sums / torch.where(weights > 0, weights, 1.0)
        deviations = features - means[labels]
        scatter = deviations.mT @ (deviations * membership.sum(1, keepdim=True))
        if pooled:
            scatter = sum_over_ranks(scatter, group)
        return cls(weights[:, 0], means, scatter / weights.sum())

    def merged(
        self, other: ClassStatistics, own_share: Tensor | float, other_share: Tensor | float
    ) -> ClassStatistics:
        """The statistics of both sets of samples, with their weights scaled by the shares."""
        own, added = own_share * self.weights, other_share * other.weights
        weights = own + added
        fraction = (added / weights).nan_to_num(0.0)[:, None]
        shift = other.means - self.means
        between = shift.mT @ (shift * fraction * own[:, None])
        scatter = own.sum() * self.within + added.sum() * other.within + between
        return ClassStatistics(weights, self.means + fraction * shift, scatter / weights.sum())


@dataclass(frozen=True)
class Discriminant:
    """A fitted projection. `between` and `within` are its scatter matrices in `basis`'s space."""

    center: Tensor
    projection: Tensor
    offsets: Tensor
    priors: Tensor
    basis: Tensor
    between: Tensor
    within: Tensor
    solution: Solution

    def transform(self, features: Tensor) -> Tensor:
        return (features - self.center) @ self.projection

    def ratio(self) -> Tensor:
        x = self.basis
        return (trace_product(x, self.between @ x) / trace_product(x, self.within @ x))[0, 0]

    def logits(self, features: Tensor) -> Tensor:
        """The log-posteriors, up to a constant, of Gaussians with one covariance."""
        means = self.offsets @ self.projection
        covariance = self.basis.mT @ self.within @ self.basis
        directions = torch.linalg.solve_ex(covariance, means.mT).result
        present = self.priors > 0
        bias = torch.where(present, self.priors, 1.0).log() - 0.5 * (means.mT * directions).sum(0)
        logits: Tensor = (features - self.center) @ (self.projection @ directions) + bias
        if bool(present.all()):
            return logits
        lowest = torch.where(present, logits, torch.inf).amin(-1, keepdim=True)
        return torch.where(present, logits, lowest - _ABSENT_MARGIN)


def discriminant(
    statistics: ClassStatistics,
    rank: int,
    fisher: bool,
    shrinkage: float,
    priors: Tensor | None,
    start: Tensor | None,
    options: Options,
    any_basis: bool,
    detached: bool,
) -> Discriminant:
    """Standardise, shrink, and solve for the projection."""
    shares = statistics.weights / statistics.weights.sum()
    center = shares @ statistics.means
    offsets = statistics.means - center
    between = offsets.mT @ (offsets * shares[:, None])
    variance = between.diagonal() + statistics.within.diagonal()
    eps = eps_of(variance)
    with untracked():
        # A feature whose spread is only rounding carries nothing.
        floor = (16 * eps * plain(center)).square() + torch.finfo(variance.dtype).tiny ** 0.5
        alive = plain(variance) > floor
        # Such a feature gets full variance within classes, so that the ratio does not favour it.
        ridge = torch.where(alive, max(shrinkage, 64 * eps * len(center)), 1.0).diag_embed()
    scale = torch.where(alive, variance, torch.inf).rsqrt()
    scales = scale[:, None] * scale
    between = sym(between * scales)
    within = torch.add(ridge, sym(statistics.within * scales), alpha=1 - shrinkage)

    if start is not None:
        with untracked():
            start = orthonormalize(start)
    if fisher:
        root = torch.linalg.cholesky_ex(within).L
        whitening = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
        between, within = sym(whitening @ between @ whitening.mT), identity_like(root)
    operators = [DenseOperator(s.detach() if detached else s) for s in (between, within)]
    if fisher:
        oja = OjaEvaluator(operators[:1], -1.0)
        solution = PrincipalProblem(oja, rank, options, start, any_basis=any_basis).solve()
        directions = whitening.mT @ solution.x
    else:
        ratio = TraceRatioEvaluator(operators, -1.0)
        solution = TraceRatioProblem(ratio, rank, options, start, any_basis=any_basis).solve()
        directions = solution.x
    priors = shares if priors is None else priors * (shares > 0)
    projection = scale[:, None] * directions
    return Discriminant(center, projection, offsets, priors, solution.x, between, within, solution)
