"""How far the covariance within classes is moved toward a diagonal one."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._linalg.dense import eps_of
from .statistics import ClassStatistics, Marginals, inverse_spread

# The least ridge, in machine epsilons of a feature's variance: below it, a variance is rounding.
LEAST_RIDGE = 64
# The oracle level is best for the covariance itself. Its inverse is better with somewhat more.
_ORACLE_POWER = 0.75
# No count of samples shows the error of statistics that lag behind their features.
_LEVEL_AT_DRIFT = 0.15
_LEVEL_WITHOUT_DATA = 0.5


@dataclass(frozen=True)
class Shrinkage:
    """The covariance S becomes `(1 - level) S + diag(of_within diag(S) + of_total variance)`."""

    level: Tensor | float
    of_within: Tensor | float
    of_total: Tensor | float

    @classmethod
    def given(cls, level: float) -> Shrinkage:
        return cls(level, 0.0, level)

    @classmethod
    def estimated(
        cls, statistics: ClassStatistics, marginals: Marginals, drift: Tensor
    ) -> Shrinkage:
        shares, center, offsets, variance = statistics.spread
        freedom = (marginals.count - shares.count_nonzero()).clamp(min=0)
        level = _oracle_level(statistics.within, variance, freedom) ** _ORACLE_POWER
        level = level.maximum(_LEVEL_AT_DRIFT * drift)
        level = level.masked_fill(marginals.count <= 0, _LEVEL_WITHOUT_DATA)
        squares = (offsets * inverse_spread(center, variance)).square()
        # Cumulants add, so that of the class means can be taken off the features' own.
        second, own = (
            shares @ squares,
            torch.addmv(marginals.moments[3], squares.square().mT, shares, alpha=-1),
        )
        tails = torch.addcmul(own / 3, second, second).clamp(min=1)
        # A feature that is seldom active has a small variance, but not a well-known one.
        of_within = level * tails.square()
        return cls(level, of_within, of_within / (1 + freedom).square())

    def ridge(self, standardised_within: Tensor) -> Tensor:
        """The diagonal to add, where each feature's total variance is 1."""
        ridge = self.of_within * standardised_within + self.of_total
        return ridge.clamp(min=LEAST_RIDGE * eps_of(ridge))


def _oracle_level(within: Tensor, variance: Tensor, freedom: Tensor) -> Tensor:
    """The oracle approximating shrinkage of Chen, Wiesel, Eldar and Hero, for the correlations."""
    constant = within.diagonal() <= LEAST_RIDGE * eps_of(within) * variance
    scale = within.diagonal().masked_fill(constant, torch.inf).rsqrt()
    squares, size = (
        (within * scale * scale[:, None]).square().sum(),
        scale.count_nonzero().clamp(min=1),
    )
    noise = (squares + size * size) / (freedom + 1)
    return noise / torch.maximum(squares - size, noise)
