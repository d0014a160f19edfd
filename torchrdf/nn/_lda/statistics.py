"""The sufficient statistics of labelled samples: class means, pooled covariance and moments."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks.tolerances import ROUNDINGS
from ..._linalg.dense import eps_of
from .samples import Samples, nonzero


def inverse_spread(center: Tensor, variance: Tensor) -> Tensor:
    """The factor that standardises each feature; 0 if its spread is only rounding."""
    center = center.detach()
    excess = torch.addcmul(
        variance.detach(), center, center, value=-((ROUNDINGS * eps_of(center)) ** 2)
    )
    return variance.masked_fill(
        excess <= torch.finfo(variance.dtype).tiny ** 0.6, torch.inf
    ).rsqrt()


class Spread(NamedTuple):
    """The classes' shares, the centre, the means' offsets from it, and the total variances."""

    shares: Tensor
    center: Tensor
    offsets: Tensor
    variance: Tensor


class ClassStatistics(NamedTuple):
    """Each class's weight `(K,)` and mean `(K, d)`, and the covariance `(d, d)` within classes."""

    weights: Tensor
    means: Tensor
    within: Tensor

    def spread(self) -> Spread:
        shares = self.weights / nonzero(self.weights.sum())
        center = shares @ self.means
        offsets = (self.means - center) * (shares > 0)[:, None]
        variance = torch.addmv(self.within.diagonal(), offsets.square().mT, shares)
        return Spread(shares, center, offsets, variance)


def excess_kurtosis(statistics: ClassStatistics, kurtosis: Tensor, count: Tensor) -> Tensor:
    """How far the features' `kurtosis` is from that of Gaussians with these statistics.

    It is the mean square in standard errors, and so about 1 if the classes are such Gaussians.
    """
    shares, center, offsets, variance = statistics.spread()
    scale = inverse_spread(center, variance)
    squares, within = (offsets * scale).square(), statistics.within.diagonal() * scale.square()
    between, fourth = shares @ squares, shares @ squares.square()
    excess = kurtosis * scale.sign() - (fourth + within * (6 * between + 3 * within))
    noise = 24 * within.square() * (within * (4 * between + within) + 3 * (fourth - between**2))
    return count * (excess.square() / nonzero(noise)).sum() / nonzero(scale.sign().sum())


def means_and_scatter(samples: Samples) -> tuple[Tensor, Tensor]:
    """Each class's mean, and the covariance within classes."""
    features, divisor = samples.features, nonzero(samples.class_weights)[:, None]
    # A long sum loses digits, so a second pass corrects the first.
    if samples.soft:
        rough = samples.mean(features).detach().expand(len(divisor), -1)
    else:
        rough = (samples.class_sums(features) / divisor).detach()
    offsets = samples.class_sums(features - samples.own_rows(rough)) / divisor
    means = rough + offsets
    deviations = features - samples.own_rows(means)
    scatter = samples.pool(deviations.mT @ (deviations * samples.shares))
    if samples.soft:
        # A sample counts in each of its classes, and deviates from each one's mean.
        own = samples.class_weights[:, None] * offsets
        spread = own - samples.class_sums(samples.own_rows(offsets))
        scatter = torch.addmm(scatter, offsets.mT, spread / samples.divisor)
    return means, scatter


def merged_moments(
    moments: Tensor, samples: Samples, share: Tensor, count: Tensor, moving: bool
) -> Tensor:
    """Each feature's mean, variance, skewness and kurtosis, `(4, d)`, with a batch as `share`."""
    before, variance, skew, kurtosis = moments
    mean = before.lerp(samples.mean(samples.features), share)
    deviations, shift = samples.features - mean, before - mean
    total = torch.addcmul(variance, shift, shift).lerp(samples.mean(deviations.square()), share)
    scale = inverse_spread(mean, total)
    standard, second = deviations * scale, variance * scale.square()
    # A weight that bounds an outlier's square is needed twice to bound its fourth power.
    shares = samples.shares if samples.trust is None else samples.shares * samples.trust
    cubes, kurtosis = standard * (shares * standard) * standard, kurtosis * second.square()
    # The shift in the mean of features that are being trained is no sign of heavy tails.
    if not moving:
        # Without a past, the shift is the features' offset, whose powers may overflow.
        shift, skew = shift * scale * (share < 1), skew * second * (variance.sqrt() * scale)
        squares = shift.square()
        kurtosis = kurtosis.addcmul(shift, skew, value=4)
        kurtosis = kurtosis.addcmul(squares, squares.add(second, alpha=6))
        skew = skew.addcmul(shift, squares.add(second, alpha=3))
        skew = skew.lerp(samples.pool(cubes.sum(0)), share).clamp(-count, count)
    # No sample is more peaked than its size, but the fading memory of a dead unit would be.
    kurtosis = kurtosis.lerp(samples.pool((cubes * standard).sum(0)), share).minimum(count)
    return torch.stack([mean, total, skew, kurtosis])
