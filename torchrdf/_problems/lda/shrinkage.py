"""How far the covariance within classes is moved toward a diagonal one."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.dense import eps_of
from .samples import nonzero
from .statistics import ClassStatistics

# The least ridge, in machine epsilons of a feature's variance: below it, a variance is rounding.
LEAST_RIDGE = 64
# The oracle level is best for the covariance itself. Its inverse is better with somewhat more.
_ORACLE_POWER = 0.75
# A body that is trained fits its samples, and no count of them shows that error. This share of
# the total variance, times the tails, keeps it from collapsing each class to a point.
_RIDGE_IN_MOTION = 0.02
# A feature is nearly constant if its square is this share of the informative features' low end.
_NEARLY_CONSTANT = 0.03
_LARGEST_EXPONENT = 30


class Shrinkage(NamedTuple):
    """The covariance S becomes `(1 - level) S + diag(of_within diag(S) + of_total variance)`."""

    level: Tensor | float
    of_within: Tensor | float
    of_total: Tensor | float

    def ridge(self, within: Tensor, variance: Tensor | float = 1.0) -> Tensor:
        """The diagonal to add, for these variances within classes and in all."""
        return self.of_within * within + self.of_total * variance


def estimated(
    statistics: ClassStatistics, kurtosis: Tensor, count: Tensor, sizes: Tensor, moving: bool
) -> tuple[Tensor, Tensor]:
    """The level, and `of_within` and `of_total` as `(2, d)`. The means rest on `sizes` samples."""
    shares, _, offsets, variance = statistics.spread()
    freedom = (count - shares.count_nonzero()).clamp(min=0) + 1
    scale, correlations = squared_correlations(statistics.within, variance)
    varying = scale > 0
    width = varying.sum().clamp(min=1)
    level = oracle_level(correlations.sum(), width, freedom)

    # A feature that is seldom active has a small variance, but not a well-known one.
    tails = kurtosis.clamp(min=1).log() * varying
    tails = (tails - tails.sum() / width).relu().exp()
    of_within = level * tails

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
    of_total = torch.addcdiv(
        floor.add(tails, alpha=_RIDGE_IN_MOTION * moving), of_within, freedom.square()
    )
    return level, torch.stack([of_within, of_total])


def squared_correlations(within: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The factors that standardise `within`, and each feature's sum of squared correlations."""
    constant = within.diagonal() <= LEAST_RIDGE * eps_of(within) * variance
    scale = within.diagonal().masked_fill(constant, torch.inf).rsqrt()
    return scale, (torch.linalg.vector_norm(within * scale, dim=1) * scale).square()


def oracle_level(squares: Tensor, width: Tensor, freedom: Tensor) -> Tensor:
    """The oracle approximating shrinkage of Chen, Wiesel, Eldar and Hero, for the correlations."""
    noise = (squares + width * width) / freedom
    return (noise / torch.maximum(squares - width, noise)) ** _ORACLE_POWER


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
