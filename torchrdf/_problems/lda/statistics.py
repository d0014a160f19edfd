"""What is kept of a set of samples."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.dense import eps_of
from .samples import Samples


def nonzero(weights: Tensor) -> Tensor:
    """`weights` as a divisor of sums that are zero wherever it is."""
    return weights + (weights == 0)


def inverse_spread(center: Tensor, variance: Tensor) -> Tensor:
    """The factor that standardises each feature; 0 if its spread is only rounding."""
    center = center.detach()
    excess = torch.addcmul(variance.detach(), center, center, value=-((16 * eps_of(center)) ** 2))
    return variance.masked_fill(
        excess <= torch.finfo(variance.dtype).tiny ** 0.6, torch.inf
    ).rsqrt()


class Spread(NamedTuple):
    """The classes' shares, the centre, the means' offsets from it, and the total variances."""

    shares: Tensor
    center: Tensor
    offsets: Tensor
    variance: Tensor


@dataclass(frozen=True)
class ClassStatistics:
    """Each class's weight `(K,)` and mean `(K, d)`, and the covariance `(d, d)` within classes."""

    weights: Tensor
    means: Tensor
    within: Tensor

    @classmethod
    def of(cls, samples: Samples) -> ClassStatistics:
        features, weights = samples.features, samples.class_weights
        divisor = nonzero(weights)[:, None]
        # A long sum loses digits, so a second pass corrects the first.
        rough = (samples.class_sums(features) / divisor).detach()
        if samples.soft:
            rough = samples.mean(features).detach().expand_as(rough)
        means = torch.addcdiv(
            rough, samples.class_sums(features - samples.own_rows(rough)), divisor
        )
        deviations = features - samples.own_rows(means)
        scatter = samples.pool(deviations.mT @ (deviations * samples.weights))
        if samples.soft:
            # A sample counts in each of its classes, and deviates from each one's mean.
            offsets = means - rough
            spread = weights[:, None] * offsets - samples.class_sums(samples.own_rows(offsets))
            scatter = torch.addmm(scatter, offsets.mT, spread)
        return cls(weights, means, scatter / nonzero(samples.total))

    @cached_property
    def total(self) -> Tensor:
        return self.weights.sum()

    @cached_property
    def spread(self) -> Spread:
        shares = self.weights / nonzero(self.total)
        center = shares @ self.means
        offsets = (self.means - center) * (shares > 0)[:, None]
        variance = torch.addmv(self.within.diagonal(), offsets.square().mT, shares)
        return Spread(shares, center, offsets, variance)


@dataclass(frozen=True)
class Marginals:
    """What tells how well a covariance is known.

    Attributes:
        count: the effective number of samples.
        moments: `(4, d)`, each feature's mean, variance, skewness and kurtosis.
    """

    count: Tensor
    moments: Tensor

    @classmethod
    def of(cls, samples: Samples) -> Marginals:
        mean = samples.mean(samples.features)
        deviations = samples.features - mean
        variance = samples.mean(deviations.square())
        standard = deviations * (inverse_spread(mean, variance) * (samples.weights > 0))
        squares = standard.square()
        shape = samples.mean(squares * standard), samples.mean(squares.square())
        return cls(effective_count(samples), torch.stack([mean, variance, *shape]))

    def merged(self, batch: Marginals, share: Tensor) -> Marginals:
        shares = torch.stack([1 - share, share])
        means, variances, skews, kurtoses = torch.stack([self.moments, batch.moments], 1)
        mean = shares @ means
        offsets = means - mean
        variance = shares @ torch.addcmul(variances, offsets, offsets)
        scale = inverse_spread(mean, variance) * (shares > 0)[:, None]
        a, s = offsets * scale, variances.sqrt() * scale
        aa, ss = a * a, s * s
        third = skews * s * ss
        skew = shares @ torch.addcmul(third, a, torch.add(aa, ss, alpha=3))
        fourth = torch.addcmul(kurtoses * ss * ss, a, third, value=4)
        kurtosis = shares @ torch.addcmul(fourth, aa, torch.add(aa, ss, alpha=6))
        count = (shares @ (shares / nonzero(torch.stack([self.count, batch.count])))).reciprocal()
        return Marginals(count, torch.stack([mean, variance, skew, kurtosis]))


def effective_count(samples: Samples) -> Tensor:
    """Whole weights count as repeats of a sample, and others by Kish's formula."""
    if samples.counted:
        return samples.total
    weights, shares = samples.weights, samples.shares
    squares = shares * torch.where(weights == weights.round(), 1 / samples.total, shares)
    return 1 / samples.pool(squares.sum())
