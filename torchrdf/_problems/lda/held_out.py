"""Training logits: each sample is classified by the past and the rest of its batch.

A sample that helped to fit its own class would be classified well whatever its features, and
nothing would be learnt. So what is estimated from labels leaves that sample out. The shrinkage
and the priors come from the past alone.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._base.solution import Solution
from ..._linalg.cholesky import factor_with_ridge, solve_factored
from ..._linalg.dense import eps_of
from .discriminant import Criterion, Discriminant
from .running import Memory
from .samples import Samples
from .shrinkage import Shrinkage
from .statistics import ClassStatistics, inverse_spread, nonzero

# Each class starts with this much of a sample, so that one not yet seen has a mean and a prior.
_PSEUDO_COUNT = 0.5


def pseudo_weight(samples: Samples) -> Tensor:
    return _PSEUDO_COUNT * samples.total / samples.pool((samples.weights > 0).sum())


def leave_one_out(
    samples: Samples, past: ClassStatistics, memory: Memory, shrinkage: Shrinkage, detached: bool
) -> Tensor:
    """Fisher's log-likelihoods `(n, K)`, from one factorisation for the whole batch.

    Deviations are taken from the past's means. Then a sample adds one outer product to the
    covariance, which the Sherman-Morrison formula takes out again.
    """
    share = memory.share(samples.total)
    _, center, offsets, variance = past.spread
    center = torch.where(past.weights.any(), center, samples.mean(samples.features))
    centered = samples.features - center
    added_variance = share * samples.mean(centered.square())
    scale = inverse_spread(center, (1 - share) * variance + added_variance)
    x, offsets = centered * scale, offsets * scale

    # Each mean is a weighted average, so leaving x out of it stretches x - mean by a factor.
    rooted = memory.classes.maximum(memory.batch_factor * pseudo_weight(samples))
    joined = nonzero(rooted + memory.batch_factor * samples.class_weights)
    pull = samples.class_sums(x) - samples.class_weights[:, None] * offsets
    means = offsets + pull * (memory.batch_factor / joined)[:, None]
    stretch = joined / (joined - memory.batch_factor * samples.memberships())

    kept, deviations = 1 - shrinkage.level, x - samples.own_rows(offsets)
    leverage = samples.weights * (kept * share / samples.total)
    own_variance = ((1 - share) * past.within.diagonal() + added_variance) * scale.square()
    # With a smaller ridge, rounding would leave a trace of the sample that is taken out.
    ridge = shrinkage.ridge(own_variance).maximum(share * eps_of(x) ** 0.5)
    earlier = past.within * ((kept * (1 - share) * scale)[:, None] * scale)
    within = earlier + samples.pool(deviations.mT @ (leverage * deviations))
    within, root = factor_with_ridge(within, torch.where(scale > 0, ridge, 1.0))
    if detached:
        within, deviations, leverage = within.detach(), deviations.detach(), leverage.detach()

    solved = solve_factored(within, root, torch.cat([means, x, deviations]))
    of_means, of_x, of_deviations = solved.split([len(means), len(x), len(x)])
    own, along = _dot(of_x, x), _dot(of_deviations, x)
    removal = leverage / (1 - leverage * _dot(of_deviations, deviations)).clamp(min=eps_of(x))
    distances = torch.addmm(own + _dot(of_means, means).mT, x, of_means.mT, alpha=-2)
    distances = distances + removal * (along - of_deviations @ means.mT).square()
    return 0.5 * (own + removal * along.square() - stretch.square() * distances)


def cross_fitted(
    samples: Samples,
    past: ClassStatistics,
    memory: Memory,
    shrinkage: Shrinkage,
    criterion: Criterion,
    warm_start: Tensor,
) -> tuple[Tensor, Solution]:
    """Log-likelihoods `(n, K)` in a projection, for each half of the batch from the other half."""
    first, halves = _in_first_half(samples.positions())[:, None], []
    for fitted in (~first, first):
        half = ClassStatistics.of(replace(samples, weights=samples.weights * fitted))
        # Both halves start from the past's basis, or each one's rounding would reach the other.
        discriminant = Discriminant(memory.merge(past, half), shrinkage, criterion, warm_start)
        halves.append(torch.nn.functional.linear(samples.features, *discriminant.likelihoods()))
    return torch.where(first, halves[0], halves[1]), discriminant.projection.solution


def _in_first_half(positions: Tensor) -> Tensor:
    """The Thue-Morse sequence, which splits runs of labels and cycles of them about evenly."""
    for shift in (16, 8, 4, 2, 1):
        positions = positions ^ (positions >> shift)
    return positions & 1 == 0


def _dot(u: Tensor, v: Tensor) -> Tensor:
    return (u * v).sum(1, keepdim=True)
