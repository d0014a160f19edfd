"""How well the head will classify new samples, from its statistics alone.

The estimate is that of Zollanvari and Dougherty (2015), which holds when the width is comparable to
the number of samples. It chooses the shrinkage, and predicts the factor that calibrates the logits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.dense import eps_of
from .samples import nonzero
from .shrinkage import LEAST_OF_ALL, Shrinkage, shrunk
from .statistics import ClassStatistics, inverse_spread

# The pairs among this many classes stand for all pairs.
_MOST_CLASSES = 64
# Each shrinkage that is tried is this share of the one before.
_STEP = 1 / 8
# The estimate takes all samples to have the same leverage, and is too hopeful above this one.
_MOST_LEVERAGE = 1 / 3
# Less shrinkage must lower the error by this many of its standard errors.
_SIGNIFICANCE = 0.2
# With this slope the logistic curve is close to the normal one, but has the tails of real features.
_LOGISTIC_SLOPE = 1.7
# With nothing known of the noise, a class's mean gets this lead over the others, in nats.
_CAUTIOUS_LEAD = 2.5
# Shrinkage can overstate the noise, but even classes without scatter get no more than this.
_MOST_FACTOR = 2.0
# The factor is rounded to this many steps an octave, so that it has no derivative.
_STEPS_AN_OCTAVE = 32


class _Estimate(NamedTuple):
    """`ridged` is the number of directions in which the ridge, not the data, sets the variance."""

    error: float
    leverage: float
    ridged: float
    factor: float


def least_risk(
    statistics: ClassStatistics, sizes: Tensor, shrinkage: Shrinkage
) -> tuple[float, float]:
    """The share of `shrinkage` that classifies best, and the factor on the logits with it.

    The means rest on `sizes` samples.
    """
    count, tried = float(sizes.sum()), [_estimate(statistics, sizes, shrinkage)]

    def margin(error: float) -> float:
        return _SIGNIFICANCE * math.sqrt(error / max(count, 1))

    share, least = 1.0, LEAST_OF_ALL * eps_of(sizes) / max(float(shrinkage.level), eps_of(sizes))
    # Stop where nothing is left to gain, or to take away.
    while share > least and _may_improve(tried[-1], margin(tried[-1].error)):
        share *= _STEP
        estimate = _estimate(statistics, sizes, shrinkage.times(share))
        if estimate.leverage > _MOST_LEVERAGE:
            break
        tried.append(estimate)
    best = min(estimate.error for estimate in tried)
    steps = next(i for i, estimate in enumerate(tried) if estimate.error <= best + margin(best))
    return _STEP**steps, _rounded(tried[steps].factor)


def calibration(statistics: ClassStatistics, sizes: Tensor, shrinkage: Shrinkage) -> float:
    """The factor on the logits with all of `shrinkage`."""
    return _rounded(_estimate(statistics, sizes, shrinkage).factor)


def _rounded(factor: float) -> float:
    return math.pow(2, round(_STEPS_AN_OCTAVE * math.log2(factor)) / _STEPS_AN_OCTAVE)


def _may_improve(estimate: _Estimate, margin: float) -> bool:
    return (
        estimate.error > margin and estimate.ridged > _STEP and estimate.leverage < _MOST_LEVERAGE
    )


def _estimate(statistics: ClassStatistics, sizes: Tensor, shrinkage: Shrinkage) -> _Estimate:
    _, center, offsets, variance = statistics.spread()
    scale, present = inverse_spread(center, variance), sizes.nonzero()[:, 0]
    count, classes, chosen = float(sizes.sum()), len(present), present[:_MOST_CLASSES]
    within, offsets = statistics.within * scale * scale[:, None], offsets[chosen] * scale
    precision = torch.cholesky_inverse(shrunk(within, scale, shrinkage)[1])
    directions = offsets @ precision
    distances = _of_pairs(directions @ offsets.mT)
    noise = _of_pairs(directions @ within @ directions.mT)
    totals: Sequence[float] = torch.stack(
        [(precision * within).sum(), distances.sum(), scale.count_nonzero()]
    ).tolist()
    trace, total, width = totals
    fitted, freedom = (1 - float(shrinkage.level)) * trace, count - classes
    cautious = (
        min(1.0, 2 * _CAUTIOUS_LEAD * len(chosen) * (len(chosen) - 1) / total) if total else 1.0
    )
    if freedom < 0.5 or not total:
        return _Estimate(0.0, 1.0, 0.0, cautious)

    # A new sample lies farther out than those that the covariance was fitted to.
    leverage = fitted / freedom
    stretch = 1 / max(1 - leverage, 1 / count)
    noise = noise * (stretch**2 * count / freedom)
    leads = distances / 2 - (trace * stretch * count / freedom) / sizes[chosen, None]
    errors = torch.sigmoid(-_LOGISTIC_SLOPE * leads / nonzero(noise).sqrt()).fill_diagonal_(0)
    rivals = errors.sum(1) * ((classes - 1) / (len(chosen) - 1))
    # For Gaussians the best factor is twice the lead over its variance. Close pairs matter most.
    weights = (
        (distances / nonzero(noise).sqrt()).neg().fill_diagonal_(-math.inf).flatten().softmax(0)
    )
    error, lead, spread = torch.stack(
        [-rivals.neg().expm1().mean(), weights @ leads.flatten(), weights @ noise.flatten()]
    ).tolist()
    factor = max(cautious, min(2 * lead / spread, _MOST_FACTOR)) if spread else _MOST_FACTOR
    return _Estimate(
        error, leverage, width - fitted, factor * (cautious / factor) ** (1 / (1 + freedom))
    )


def _of_pairs(products: Tensor) -> Tensor:
    """From the inner products of some points to their squared distances."""
    squares = products.diagonal()
    return (squares + squares[:, None] - 2 * products).relu()
