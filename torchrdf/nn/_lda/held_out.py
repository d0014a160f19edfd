"""Logits that a sample's own label has not reached, for training and for the temperature.

A sample that helped to fit its own class would be classified well whatever its features, and
nothing would be learnt. So what is estimated from labels leaves that sample out.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..._base.solution import Solution
from ..._linalg.cholesky import solve_factored
from ..._linalg.dense import eps_of
from .discriminant import Criterion, Discriminant
from .rank_one import likelihoods_in_batch, without_self
from .running import Batch, RunningState, merged
from .samples import Samples, nonzero
from .shrinkage import LEAST_RIDGE, Shrinkage
from .statistics import Spread, inverse_spread

_MOST_OF_A_CLASS = 0.75


def leave_one_out(
    batch: Batch, features: Tensor, spread: Spread, shrinkage: Shrinkage, is_detached: bool
) -> Tensor:
    """Fisher's log-likelihoods `(n, K)` by the past and the rest of the batch, from one factor.

    Deviations are taken from the past's means. Then a sample adds one outer product to the
    covariance, which the Sherman-Morrison formula takes out again.
    """
    (samples, past, share), (_, center, offsets, variance) = batch[:3], spread
    if not batch.has_past:
        center = torch.where(past.sample_count > 0, center, samples.mean(features))
    centered = features - center
    rest, added_variance = 1 - share, share * samples.mean(centered.square())
    variance = torch.addcmul(added_variance, rest, variance)
    # The logits depend on the scale only through the ridge, so its derivative goes there.
    scale = inverse_spread(center, variance.detach())
    x, offsets, squares = centered * scale, offsets * scale, scale.square()

    # Each mean is a weighted average, so leaving x out of it stretches x - mean by a factor.
    joined = nonzero(past.class_memory.maximum(batch.least_memory) + samples.class_weights)
    pull = torch.addcmul(samples.class_sums(x), samples.class_weights[:, None], offsets, value=-1)
    means = torch.addcdiv(offsets, pull, joined[:, None])
    stretch = joined / (joined - samples.memberships)

    kept, deviations = 1 - shrinkage.level, x - samples.own_rows(offsets)
    leverage, total = samples.shares * (kept * share), variance * squares
    own_variance = torch.addcmul(added_variance, rest, past.within.diagonal()) * squares
    # With a smaller ridge, rounding would leave a trace of the sample that is taken out.
    least = (share * eps_of(x) ** 0.5).clamp(min=LEAST_RIDGE * eps_of(x))
    ridge = shrinkage.ridge(own_variance, total).maximum(least * total).masked_fill(scale == 0, 1.0)
    earlier = past.within * ((kept * rest * scale)[:, None] * scale)
    rows = torch.cat([means, x, deviations])
    return likelihoods_in_batch(earlier, ridge, rows, leverage, stretch, samples.rows, is_detached)


def taken_out(samples: Samples, state: RunningState, fitted: Discriminant) -> tuple[Tensor, Tensor]:
    """Fisher's log-likelihoods of samples that are in `state`, and their weights as evidence.

    A sample that is most of its class has none: little is known of that class without it.
    """
    x = (samples.features - fitted.center) * fitted.scale
    portions = samples.memberships / nonzero(state.class_memory)
    stretch = 1 / (1 - portions.clamp(max=_MOST_OF_A_CLASS))
    leverage = (samples.memberships * stretch).sum(1, keepdim=True) / state.within_memory
    rows = torch.cat([fitted.offsets, x, x - samples.own_rows(fitted.offsets)])
    solved = solve_factored(fitted.within, fitted.root, rows)
    logits, _ = without_self(solved, rows, leverage * (1 - fitted.shrinkage.level), stretch**2)
    return logits, samples.memberships * (portions < _MOST_OF_A_CLASS)


def cross_fitted(
    samples: Samples,
    features: Tensor,
    past: RunningState,
    shrinkage: Shrinkage,
    criterion: Criterion,
    warm_start: Tensor,
) -> tuple[Tensor, Solution]:
    """Log-likelihoods `(n, K)` in a projection, for each half of the batch from the other half."""
    first, halves = _in_first_half(samples.positions())[:, None], []
    for fitted in (~first, first):
        half = Samples(samples.rows._replace(features=features, weights=samples.weights * fitted))
        # Both halves start from the past's basis, or each one's rounding would reach the other.
        discriminant = Discriminant(
            merged(past, half, past.share_of(half))[0], shrinkage, criterion, warm_start
        )
        halves.append(torch.nn.functional.linear(features, *discriminant.likelihoods))
    return torch.where(first, halves[0], halves[1]), discriminant.projection.solution


def _in_first_half(positions: Tensor) -> Tensor:
    """The Thue-Morse sequence, which splits runs of labels and cycles of them about evenly."""
    for shift in (16, 8, 4, 2, 1):
        positions = positions ^ (positions >> shift)
    return positions & 1 == 0
