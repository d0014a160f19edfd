"""From a head's settings and its data to logits."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._base.solution import Solution
from .discriminant import Criterion, Discriminant
from .held_out import cross_fitted, leave_one_out, pseudo_weight
from .running import RunningState, fixed_share
from .samples import Samples
from .shrinkage import Shrinkage
from .statistics import ClassStatistics, Marginals, nonzero

# The factor on the logits at full drift. Without it the loss vanishes before the features are good.
_TEMPERING = 0.15


@dataclass(frozen=True)
class Classifier:
    """The arguments of `LDAHead` that shape its logits."""

    criterion: Criterion
    shrinkage: float | str
    momentum: float | str | None
    priors: Tensor | None

    def of_state(self, state: RunningState) -> tuple[Discriminant, Tensor, Tensor]:
        """The discriminant of the running statistics, and the weight and bias of its logits."""
        discriminant = Discriminant(state.statistics, self._shrinkage(state), self.criterion)
        if not state.class_weights.any():
            return discriminant, torch.zeros_like(state.class_means), state.class_weights
        weight, bias = discriminant.posteriors(self.priors)
        factor = _TEMPERING ** state.drift[1]
        return discriminant, factor * weight, factor * bias

    def of_batch(self, samples: Samples, start: Tensor) -> Discriminant:
        state = RunningState.of(ClassStatistics.of(samples), Marginals.of(samples))
        return Discriminant(state.statistics, self._shrinkage(state), self.criterion, start)

    def held_out(
        self, samples: Samples, state: RunningState, start: Tensor
    ) -> tuple[Tensor, Solution | None]:
        """Logits that no sample's own label has reached, and the solve if they needed one."""
        criterion, past, shrinkage = self.criterion, state.statistics, self._shrinkage(state)
        memory = state.memory(fixed_share(self.momentum), samples.total)
        samples = at_past_spread(samples, past.spread.center, past.spread.variance, state.drift[1])
        if criterion.is_closed_form(*past.means.shape):
            logits = leave_one_out(samples, past, memory, shrinkage, criterion.detached)
            solution = None
        else:
            logits, solution = cross_fitted(samples, past, memory, shrinkage, criterion, start)
        priors = self.priors
        if priors is None:
            counts = past.weights + pseudo_weight(samples)
            priors = counts / counts.sum()
        return (logits + priors.log()) * _TEMPERING ** state.drift[1], solution

    def _shrinkage(self, state: RunningState) -> Shrinkage:
        if isinstance(self.shrinkage, str):
            return Shrinkage.estimated(state.statistics, state.marginals, state.drift[1])
        return Shrinkage.given(self.shrinkage)


def at_past_spread(samples: Samples, center: Tensor, variance: Tensor, drift: Tensor) -> Samples:
    """`samples`, scaled about the past's centre to its spread, fully so at a `drift` of 1.

    Features that outgrow the statistics get sharper logits. Without this step the body would
    lower the loss by growing, and not by learning.
    """
    centered = samples.features - center
    now = samples.mean(centered.square()).sum()
    growth = ((nonzero(now) / nonzero(variance.sum())).log() * (-0.5 * drift)).expm1()
    return samples.with_features(torch.addcmul(samples.features, centered, growth))
