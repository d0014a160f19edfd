"""Training logits: each sample is classified by the past and the rest of its batch.

A sample that helped to fit its own class would be classified well whatever its features, and
nothing would be learnt. So what is estimated from labels leaves that sample out. The shrinkage
and the priors come from the past alone.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..._base.modes import plain
from ..._base.solution import Solution
from ..._linalg.cholesky import factor_with_ridge
from ..._linalg.dense import eps_of
from .discriminant import Criterion, Discriminant
from .rank_one import likelihoods_without_self
from .running import Memory
from .samples import Samples
from .shrinkage import LEAST_RIDGE, Shrinkage
from .statistics import ClassStatistics, inverse_spread, nonzero

# Each class starts with this much of a sample, so that one not yet seen has a mean and a prior.
_PSEUDO_COUNT = 0.5


def pseudo_weight(samples: Samples) -> Tensor | float:
    return _PSEUDO_COUNT * samples.typical_weight


def leave_one_out(
    samples: Samples, past: ClassStatistics, memory: Memory, shrinkage: Shrinkage, detached: bool
) -> Tensor:
    """Fisher's log-likelihoods `(n, K)`, from one factorisation for the whole batch.

    Deviations are taken from the past's means. Then a sample adds one outer product to the
    covariance, which the Sherman-Morrison formula takes out again.
    """
    share = memory.share(samples.total)
    _, center, offsets, variance = past.spread
    if not plain(past.total):
        center = samples.mean(samples.features)
    centered = samples.features - center
    rest, added_variance = 1 - share, share * samples.mean(centered.square())
    variance = torch.addcmul(added_variance, rest, variance)
    # The logits depend on the scale only through the ridge, so its derivative goes there.
    scale = inverse_spread(center, variance.detach())
    x, offsets, squares = centered * scale, offsets * scale, scale.square()

    # Each mean is a weighted average, so leaving x out of it stretches x - mean by a factor.
    rooted = memory.classes.clamp(min=memory.weighed(pseudo_weight(samples)))
    joined = nonzero(rooted + memory.weighed(samples.class_weights))
    pull = torch.addcmul(samples.class_sums(x), samples.class_weights[:, None], offsets, value=-1)
    means = torch.addcdiv(offsets, memory.weighed(pull), joined[:, None])
    stretch = joined / (joined - memory.weighed(samples.memberships))

    kept, deviations = 1 - shrinkage.level, x - samples.own_rows(offsets)
    leverage, total = samples.shares * (kept * share), variance * squares
    own_variance = torch.addcmul(added_variance, rest, past.within.diagonal()) * squares
    # With a smaller ridge, rounding would leave a trace of the sample that is taken out.
    least = (share * eps_of(x) ** 0.5).clamp(min=LEAST_RIDGE * eps_of(x))
    ridge = torch.maximum(
        shrinkage.of_within * own_variance + shrinkage.of_total * total, least * total
    )
    earlier = past.within * ((kept * rest * scale)[:, None] * scale)
    within = earlier + samples.pool(deviations.mT @ (leverage * deviations))
    within, root = factor_with_ridge(within, ridge.masked_fill(scale == 0, 1.0))
    if detached:
        within, deviations, leverage = within.detach(), deviations.detach(), leverage.detach()
    return likelihoods_without_self(
        within, root, torch.cat([means, x, deviations]), leverage, stretch
    )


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
        discriminant = Discriminant(
            memory.merge(past, half, memory.share(half.total)),
            shrinkage,
            criterion,
            warm_start,
        )
        halves.append(torch.nn.functional.linear(samples.features, *discriminant.likelihoods()))
    return torch.where(first, halves[0], halves[1]), discriminant.projection.solution


def _in_first_half(positions: Tensor) -> Tensor:
    """The Thue-Morse sequence, which splits runs of labels and cycles of them about evenly."""
    for shift in (16, 8, 4, 2, 1):
        positions = positions ^ (positions >> shift)
    return positions & 1 == 0
