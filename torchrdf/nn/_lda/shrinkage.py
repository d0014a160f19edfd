"""Shrinkage of the covariance within classes toward a diagonal matrix.

At rest, its level starts from the oracle approximating shrinkage of Chen, Wiesel, Eldar and Hero.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._linalg.cholesky import factor_with_ridge
from ..._linalg.dense import eps_of
from .samples import nonzero
from .statistics import ClassStatistics

# The least ridge, in machine epsilons of a feature's variance: below it, a variance is rounding.
LEAST_RIDGE = 64
# Where less shrinkage is known to classify better, some of that margin is given up.
LEAST_OF_ALL = 8
# The oracle level is best for the covariance itself. Its inverse is better with somewhat more.
_ORACLE_POWER = 0.75
# A body that is being trained would fit its samples through any covariance that is inverted in
# full. With one that is mostly the total variance, it must pull the classes apart instead.
_LEVEL_IN_MOTION = 0.9
# A feature is nearly constant if its square is this share of the informative features' low end.
_NEARLY_CONSTANT = 0.03
# With so few degrees of freedom, the kurtosis itself understates how seldom a feature is active.
_SCARCE = 15
_LARGEST_EXPONENT = 30


class Shrinkage(NamedTuple):
    """The covariance S becomes `(1 - level) S + diag(of_within diag(S) + of_total variance)`.

    `share` is that which `times` has applied to all three.
    """

    level: Tensor | float
    of_within: Tensor | float
    of_total: Tensor | float
    share: Tensor | float = 1.0

    def ridge(self, within: Tensor, variance: Tensor | float = 1.0) -> Tensor:
        """The diagonal to add, for these variances within classes and in all."""
        return self.of_within * within + self.of_total * variance

    def times(self, share: Tensor | float) -> Shrinkage:
        return Shrinkage(self.level * share, self.of_within * share, self.of_total * share, share)


def shrunk(within: Tensor, scale: Tensor, shrinkage: Shrinkage) -> tuple[Tensor, Tensor]:
    """The covariance `within`, which `scale` has standardised, after shrinkage; and its factor."""
    ridge = shrinkage.ridge(within.diagonal())
    least = (torch.zeros_like(ridge) + LEAST_RIDGE * shrinkage.share).clamp(min=LEAST_OF_ALL)
    ridge = ridge.maximum(least * eps_of(within))
    # A constant feature gets full variance within classes, so the ratio does not favour it.
    return factor_with_ridge(within * (1 - shrinkage.level), ridge.masked_fill(scale == 0, 1.0))


def in_motion(variance: Tensor, kurtosis: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The level, and `of_within` and `of_total` as `(2, d)`, for features in training."""
    # A unit that has just woken has a tiny variance, and would get a huge gradient.
    of_total = (
        _toward_typical(variance, kurtosis == 0, count / kurtosis.clamp(min=1).square())
        + _LEVEL_IN_MOTION
    )
    level = kurtosis.new_full((), _LEVEL_IN_MOTION)
    return level, pad(of_total[None], (0, 0, 1, 0))


def at_rest(
    statistics: ClassStatistics, kurtosis: Tensor, count: Tensor, sizes: Tensor
) -> tuple[Tensor, Tensor]:
    """The same for fixed features, at the most. The means rest on `sizes` samples."""
    shares, _, offsets, variance = statistics.spread()
    freedom = (count - shares.count_nonzero()).clamp(min=0) + 1
    scale, correlations = squared_correlations(statistics.within, variance)
    varying = scale > 0
    width = varying.sum().clamp(min=1)
    level = oracle_level(correlations.sum(), width, freedom)
    of_within = level * _tails(kurtosis, varying)

    # Chi-squared tests for a difference between the classes, and for a tie to other features.
    classes, surprise = len(shares) - 1, math.log(len(variance)) + 3
    signal = sizes @ (offsets * scale).square() / _tail_bound(classes, surprise)
    ties = (
        (correlations - 1)
        * freedom
        / (width + correlations.sum().clamp(min=1).sqrt() * (3 * surprise))
    )
    floor = _floor(variance * kurtosis, (signal - 1).clamp(0, 1)) * (
        2 - signal.maximum(ties)
    ).clamp(0, 1)
    active = freedom * (3 / kurtosis.clamp(min=3)) * (freedom / (freedom + _SCARCE))
    floor = floor + _toward_typical(variance, kurtosis == 0, active.clamp(min=1))
    return level, torch.stack([of_within, torch.addcdiv(floor, of_within, freedom.square())])


def squared_correlations(within: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The factors that standardise `within`, and each feature's sum of squared correlations."""
    constant = within.diagonal() <= LEAST_RIDGE * eps_of(within) * variance
    scale = within.diagonal().masked_fill(constant, torch.inf).rsqrt()
    return scale, (torch.linalg.vector_norm(within * scale, dim=1) * scale).square()


def oracle_level(squares: Tensor, width: Tensor, freedom: Tensor) -> Tensor:
    """The oracle approximating shrinkage of Chen, Wiesel, Eldar and Hero, for the correlations."""
    noise = (squares + width * width) / freedom
    return (noise / torch.maximum(squares - width, noise)) ** _ORACLE_POWER


def _tails(kurtosis: Tensor, varying: Tensor) -> Tensor:
    """Each kurtosis over the typical one, and at least 1.

    A feature that is seldom active has a small variance, but not a well-known one.
    """
    return _logs_from_typical(kurtosis.clamp(min=1), ~varying).relu().exp()


def _logs_from_typical(values: Tensor, constant: Tensor) -> Tensor:
    """The logarithms less their mean, which leaves out the `constant` features. Those get 0."""
    logs = values.log().masked_fill(constant, torch.nan)
    return (logs - logs.nanmean()).nan_to_num()


def _toward_typical(variance: Tensor, constant: Tensor, freedom: Tensor) -> Tensor:
    """The ridge that adds the features' typical variance to those with little `freedom`.

    A feature that has varied in only a few samples is often nearly constant by chance, and would
    then outweigh all the others.
    """
    return (
        (1 - freedom - _logs_from_typical(variance, constant))
        .clamp(-2 * _LARGEST_EXPONENT, _LARGEST_EXPONENT)
        .exp()
    )


def _tail_bound(freedom: int, surprise: float) -> float:
    """By Laurent and Massart, chi-squared exceeds this with a chance below `exp(-surprise)`."""
    return freedom + 2 * math.sqrt(freedom * surprise) + 2 * surprise


def _floor(squares: Tensor, informative: Tensor) -> Tensor:
    """The ridge that keeps a tiny variance from making a large weight out of noise.

    `squares` are each feature's size when it is active. Those of the informative features are
    taken as log-normal, so the more their units differ, the lower the floor lies.
    """
    logs, total = nonzero(squares).log(), informative.sum()
    shares = informative / nonzero(total)
    logs = logs - shares @ logs
    below = math.log(_NEARLY_CONSTANT) - 2 * (shares @ logs.square() + eps_of(logs)).sqrt() - logs
    return (2 * below).clamp(0, _LARGEST_EXPONENT).expm1() * total.clamp(max=1)
