"""Running statistics, which forget only as fast as the features move."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .repeats import FILTER_SIZE, effective_size, novelty_of
from .samples import Samples, nonzero
from .shrinkage import at_rest, in_motion
from .statistics import ClassStatistics, inverse_spread, means_and_scatter, merged_moments
from .temperature import GRID

# In full motion, the variance that a step adds to a class mean, in variances of one sample,
_MEAN_DRIFT = 0.001
# and the share of each batch in the covariance.
_COVARIANCE_SHARE = 0.02
# A new body's features hardly vary, so standardising them gives large gradients. The factor on
# the training logits rises to its fitted value over this many steps.
WARM_UP = 128
# Features that are being trained give the temperature one batch in this many.
CALIBRATION_PERIOD = 4
# By chance, a batch's labels are less likely than expected by up to so many nats each, and by so
# many more over the root of its size.
_SURPRISE, _SURPRISE_BY_CHANCE = 0.5, 4.0
# A control chart of the means: the share of the latest residual, the most that one counts, and
# the mean square, in that of noise, from which the features move. Twice that is full motion.
_TREND_SHARE, LARGEST_RESIDUAL, _CONTROL_LIMIT = 0.2, 3.0, 4.0
# The parts of the state with a row for each class.
CLASS_TABLES = "class_weights", "class_means", "class_memory", "class_trends", "recent_weights"


class RunningState(NamedTuple):
    """The buffers of `LDAHead`.

    Attributes:
        class_memory, within_memory: the weight that each mean and the covariance have against
            a new batch. Motion lowers these, and leaves `class_weights`, the priors, alone.
        class_trends: `(K, d)`, each class's recent residuals.
        sample_count: the effective number of distinct samples.
        moments: `(4, d)`, each feature's mean, variance, skewness and kurtosis.
        motion: the steps in which the features were being trained. Past the warm-up it cycles.
        recent_weights: `class_weights` since the mix of classes last changed in such training.
        shrinkage_level, ridges: the most shrinkage that is of use.
        shrinkage_share, sharpness: the share of it that classifies best, and the factor on the
            logits that Gaussian classes would need. That is 0 if the two were not estimated.
        unreviewed: the share of the statistics that is newer than those two.
        slopes, held_out: what the temperature is fitted to, and the number of samples behind it.
        drift: `(2,)`, zero except in a state of format 2 that has had no samples since.
        seen: a Bloom filter of the rows so far.
    """

    class_weights: Tensor
    class_means: Tensor
    within: Tensor
    class_memory: Tensor
    within_memory: Tensor
    class_trends: Tensor
    sample_count: Tensor
    moments: Tensor
    motion: Tensor
    recent_weights: Tensor
    shrinkage_level: Tensor
    ridges: Tensor
    shrinkage_share: Tensor
    sharpness: Tensor
    unreviewed: Tensor
    slopes: Tensor
    held_out: Tensor
    drift: Tensor
    seen: Tensor

    def statistics(self) -> ClassStatistics:
        return ClassStatistics(self.class_weights, self.class_means, self.within)

    def class_sizes(self) -> Tensor:
        """The effective number of samples behind each mean."""
        return self.class_memory * (self.sample_count / nonzero(self.within_memory))

    def share_of(self, samples: Samples) -> Tensor:
        """That of a batch in the covariance."""
        return samples.total / nonzero(self.within_memory + samples.total)


class Batch(NamedTuple):
    """Samples and the past, with the weights that they have against each other.

    Attributes:
        share: that of the samples in the covariance.
        pseudo_weight, least_memory: what each class starts with, in its prior and in its mean.
        log_shares: the classes' log-probabilities by the recent past.
        has_past, calibrates: what the host knows of the past. They change no result, and only let
            eager mode skip work that a graph computes and then discards.
    """

    samples: Samples
    past: RunningState
    share: Tensor
    pseudo_weight: Tensor
    least_memory: Tensor
    log_shares: Tensor
    has_past: bool
    calibrates: bool


def empty_state(classes: int, width: int, like: Tensor) -> RunningState:
    table, zeros = (classes, width), like.new_zeros
    shapes = (
        (classes,),
        table,
        (width, width),
        (classes,),
        (),
        table,
        (),
        (4, width),
        (),
        (classes,),
    )
    return RunningState._make(
        [
            *map(zeros, shapes),
            *(zeros(()) + 0.5, zeros(2, width) + 0.5, zeros(()) + 1, zeros(()), zeros(())),
            *(zeros(2, GRID), zeros(()), zeros(2)),
            zeros(FILTER_SIZE, dtype=torch.uint8),
        ]
    )


def at_momentum(state: RunningState, arriving: Tensor, momentum: float) -> RunningState:
    """The past as one batch of weight `arriving`, less the share that the next one takes."""
    weights = state.class_weights
    weights = weights * ((1 - momentum) * arriving / nonzero(weights.sum()))
    return state._replace(
        class_weights=weights,
        class_memory=weights,
        recent_weights=weights,
        within_memory=weights.sum(),
    )


def merged(state: RunningState, samples: Samples, share: Tensor) -> tuple[ClassStatistics, Tensor]:
    """The statistics with a batch added, and how far its class means lay from the past's."""
    (means, scatter), added = means_and_scatter(samples), samples.class_weights
    shift, memory = means - state.class_means, nonzero(state.class_memory + added)
    apart = added * (state.class_memory / memory) * (share / samples.divisor)
    within = state.within.lerp(scatter, share).addmm_(shift.mT * apart, shift)
    means = state.class_means.lerp(means, (added / memory)[:, None])
    return ClassStatistics(state.class_weights + samples.priors, means, within), shift


def joined_at_rest(batch: Batch, forgets: bool) -> tuple[RunningState, Tensor]:
    """The state with a batch of fixed features added, and how new each of its rows is.

    The review and the temperature come later.
    """
    samples, past, share = batch[:3]
    size, novelty, seen = novelty_of(samples, past.seen)
    count = past.sample_count.lerp(_joint_size(batch, size), samples.mean(novelty)[0])
    statistics, shift = merged(past, samples, share)
    moments = merged_moments(past.moments, samples, share, count, moving=False)
    state = _with_sums(batch, statistics, moments, count, past.recent_weights)
    level, ridges = at_rest(statistics, moments[3], count, state.class_sizes())
    state = state._replace(
        shrinkage_level=level,
        ridges=ridges,
        unreviewed=(past.unreviewed + share).clamp(max=1),
        # Logits from features in motion had quite another shrinkage.
        held_out=past.held_out.masked_fill(past.sharpness == 0, 0),
        seen=seen,
    )
    if not forgets:
        return state, novelty
    rate = size / samples.divisor
    trends, pace = _control_chart(past, samples, shift, rate)
    return _after_drift(state._replace(class_trends=trends), rate * pace.square(), size), novelty


def joined_in_motion(batch: Batch, forgets: bool) -> RunningState:
    """The state with a batch of features that are being trained, and so are all new."""
    samples, past, share = batch[:3]
    size = effective_size(samples, samples.shares)
    count = _joint_size(batch, size)
    moments = merged_moments(past.moments, samples, share, count, moving=True)
    recent = past.recent_weights.lerp(batch.pseudo_weight, _change_of_mix(batch, size))
    state = _with_sums(batch, merged(past, samples, share)[0], moments, count, recent)
    level, ridges = in_motion(moments[1], moments[3], count)
    cycles, zero = past.motion // (WARM_UP + CALIBRATION_PERIOD), torch.zeros_like(count)
    state = state._replace(
        motion=past.motion.sub(cycles, alpha=CALIBRATION_PERIOD) + 1,
        shrinkage_level=level,
        ridges=ridges,
        shrinkage_share=zero + 1,
        sharpness=zero,
        unreviewed=zero,
        # Logits from features at rest had quite another shrinkage.
        held_out=past.held_out.masked_fill(past.sharpness > 0, 0),
    )
    return _after_drift(state, size / samples.divisor, size) if forgets else state


def _joint_size(batch: Batch, size: Tensor) -> Tensor:
    """Kish's effective size of the weighted mean of the past and a batch of that `size`."""
    share, past = batch.share, nonzero(batch.past.sample_count)
    return torch.addcdiv(share.square() / size, (1 - share).square(), past).reciprocal()


def _with_sums(
    batch: Batch, statistics: ClassStatistics, moments: Tensor, count: Tensor, recent: Tensor
) -> RunningState:
    samples, past = batch[:2]
    return past._replace(
        class_weights=statistics.weights,
        class_means=statistics.means,
        within=statistics.within,
        class_memory=past.class_memory + samples.class_weights,
        within_memory=past.within_memory + samples.total,
        sample_count=count,
        moments=moments,
        recent_weights=recent + samples.priors,
        drift=torch.zeros_like(past.drift),
    )


def _after_drift(state: RunningState, rate: Tensor, size: Tensor) -> RunningState:
    """As in a Kalman filter, drift adds to each estimate's variance, the inverse of its memory."""
    of_means = state.class_memory.reciprocal().add(rate, alpha=_MEAN_DRIFT)
    of_within = state.within_memory.reciprocal().addcdiv(rate, size, value=_COVARIANCE_SHARE**2)
    return state._replace(class_memory=of_means.reciprocal(), within_memory=of_within.reciprocal())


def _change_of_mix(batch: Batch, size: Tensor) -> Tensor:
    """From 0 to 1, how surely the batch comes from another mix of classes than the past."""
    shares, labels = batch.log_shares, batch.samples.class_weights
    surprise = shares.exp().addcdiv(labels, batch.samples.divisor, value=-1) @ shares
    return (surprise.sub(size.rsqrt(), alpha=_SURPRISE_BY_CHANCE) - _SURPRISE).clamp(0, 1)


def _control_chart(
    state: RunningState, samples: Samples, shift: Tensor, per_weight: Tensor
) -> tuple[Tensor, Tensor]:
    """The new trends, and from 0 to 1 how far they are beyond noise.

    This follows features that move without a gradient. At rest the residuals are standard.
    """
    added, memory = samples.class_weights, state.class_memory
    precision = (added * per_weight) * (memory / nonzero(added + memory))
    scale = inverse_spread(state.moments[0], state.within.diagonal())
    residuals = (shift * scale * precision.sqrt()[:, None]).clamp(
        -LARGEST_RESIDUAL, LARGEST_RESIDUAL
    )
    trends = state.class_trends.lerp(residuals, (precision.sign() * _TREND_SHARE)[:, None])
    noise = _TREND_SHARE / (2 - _TREND_SHARE)
    size = added @ trends.square().sum(1) / nonzero(samples.total * scale.count_nonzero())
    return trends, (size / (noise * _CONTROL_LIMIT) - 1).clamp(0, 1)
