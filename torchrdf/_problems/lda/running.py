"""Running statistics, which forget only as fast as the features are seen to move."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .samples import Samples
from .statistics import ClassStatistics, Marginals, inverse_spread, nonzero

# At full drift, the variance that a step adds to a class mean, in variances of one sample,
_MEAN_DRIFT = 0.001
# and the share of each batch in the covariance.
_COVARIANCE_SHARE = 0.02
# Page's cumulative sum of a standard score: its allowance for each step, and the level that
# counts as drift, which features at rest reach about once in 100,000 steps. Twice that is full.
_ALLOWANCE, _ALARM = 0.5, 10.0
# The share of a class's latest deviation in its trend.
_TREND_SHARE = 0.25


@dataclass(frozen=True)
class RunningState:
    """The buffers of `LDAHead`. All zeros is the state before any data.

    Attributes:
        class_memory, within_memory: the weight that each mean and the covariance have against
            a new batch. Drift lowers these, and leaves `class_weights`, the priors, alone.
        class_trends: `(K, d)`, each class's recent deviations from its mean.
        drift: the evidence that the features move, and the highest level of drift so far.
    """

    class_weights: Tensor
    class_means: Tensor
    within: Tensor
    sample_count: Tensor
    moments: Tensor
    class_memory: Tensor
    within_memory: Tensor
    class_trends: Tensor
    drift: Tensor

    @classmethod
    def of(cls, statistics: ClassStatistics, marginals: Marginals) -> RunningState:
        weights, means = statistics.weights, statistics.means
        return cls(
            *(weights, means, statistics.within, marginals.count, marginals.moments),
            *(weights, weights.sum(), torch.zeros_like(means), weights.new_zeros(2)),
        )

    def to(self, dtype: torch.dtype) -> RunningState:
        return RunningState(*(value.to(dtype) for value in self.entries().values()))

    def entries(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def statistics(self) -> ClassStatistics:
        return ClassStatistics(self.class_weights, self.class_means, self.within)

    @property
    def marginals(self) -> Marginals:
        return Marginals(self.sample_count, self.moments)

    def memory(self, momentum: float | None, arriving: Tensor) -> Memory:
        """How the past weighs against a batch of total weight `arriving`."""
        if momentum is None:
            return Memory(self.class_weights, self.class_memory, self.within_memory, None)
        # The past counts as one batch, however much data it came from.
        seen = self.class_weights.sum()
        classes = self.class_weights * ((1 - momentum) * arriving / nonzero(seen))
        factor = torch.where(seen > 0, momentum, torch.ones_like(seen))
        return Memory(classes, classes, classes.sum(), factor)

    def joined(
        self, batch: ClassStatistics, marginals: Marginals, momentum: float | None
    ) -> RunningState:
        """With a batch added: as the share `momentum`, or by its weight."""
        arriving = batch.total
        memory = self.memory(momentum, arriving)
        share = memory.share(arriving)
        statistics = memory.merge(self.statistics, batch, share)
        marginals = self.marginals.merged(marginals, share)
        return RunningState(
            *(statistics.weights, statistics.means, statistics.within),
            *(marginals.count, marginals.moments),
            memory.classes + memory.weighed(batch.weights),
            memory.within + memory.weighed(arriving),
            *(self.class_trends, self.drift),
        )

    def stepped(self, samples: Samples, momentum: float | str | None, watch: bool) -> RunningState:
        """After one step of training on `samples`. Drift is looked for only if `watch`."""
        batch, marginals = ClassStatistics.of(samples), Marginals.of(samples)
        state = self._watching(batch) if watch else self
        state = state.joined(batch, marginals, fixed_share(momentum))
        if not isinstance(momentum, str):
            return state
        # As in a Kalman filter, drift adds to each estimate's variance, the inverse of its memory.
        rate = _level(state.drift[0]).square() / samples.total
        classes, within = state.class_memory, state.within_memory
        return replace(
            state,
            class_memory=_faded(classes, rate * marginals.count, _MEAN_DRIFT),
            within_memory=_faded(within, rate, _COVARIANCE_SHARE**2),
        )

    def _watching(self, batch: ClassStatistics) -> RunningState:
        """At rest, a class's successive deviations from its mean are uncorrelated."""
        known = self.class_weights.logical_and(batch.weights)[:, None]
        deviations = (batch.means - self.class_means) * (inverse_spread(*self.moments[:2]) * known)
        agreement = (deviations * self.class_trends).sum(1) * (batch.weights / batch.total)
        score = (agreement.sum() / torch.linalg.vector_norm(agreement)).nan_to_num(0.0, 0.0, 0.0)
        evidence = (self.drift[0] + score - _ALLOWANCE).clamp(0, 2 * _ALARM)
        trends = torch.where(
            known, self.class_trends.lerp(deviations, _TREND_SHARE), self.class_trends
        )
        drift = torch.stack([evidence, self.drift[1].maximum(_level(evidence))])
        return replace(self, class_trends=trends, drift=drift)


@dataclass(frozen=True)
class Memory:
    """The past's weights in the priors, in the means and in the covariance.

    Against them stand a batch's weights times `batch_factor`, if there is one.
    """

    priors: Tensor
    classes: Tensor
    within: Tensor
    batch_factor: Tensor | None

    def weighed(self, weights: Any) -> Any:
        return weights if self.batch_factor is None else self.batch_factor * weights

    def share(self, arriving: Tensor) -> Tensor:
        added: Tensor = self.weighed(arriving)
        return added / nonzero(self.within + added)

    def merge(
        self, past: ClassStatistics, batch: ClassStatistics, share: Tensor
    ) -> ClassStatistics:
        """`share` is the batch's in the covariance."""
        added, shift = self.weighed(batch.weights), batch.means - past.means
        gains = added / nonzero(self.classes + added)
        apart = torch.addcmul(batch.weights, batch.weights, gains, value=-1)
        apart = apart * (share / nonzero(batch.total))
        within = torch.addmm(torch.lerp(past.within, batch.within, share), shift.mT * apart, shift)
        means = torch.addcmul(past.means, gains[:, None], shift)
        return ClassStatistics(self.priors + added, means, within)


def fixed_share(momentum: float | str | None) -> float | None:
    return None if isinstance(momentum, str) else momentum


def _faded(memory: Tensor, rate: Tensor, factor: float) -> Tensor:
    return memory / torch.addcmul(torch.ones_like(memory), memory, rate, value=factor)


def _level(evidence: Tensor) -> Tensor:
    return (evidence / _ALARM - 1).clamp(0, 1)
