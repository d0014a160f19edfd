"""One step of the head as a function: from a `RunningState` and a batch to logits and a state.

It composes the estimators in this folder. Features are *in motion* while a body is being trained on
them, and otherwise *at rest*; the shrinkage, the prior and the forgetting differ between the two. A
*review* chooses the shrinkage again by `risk.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.modes import detached, is_recording, no_autograd
from ..._base.solution import Solution
from .discriminant import Criterion, Discriminant
from .held_out import cross_fitted, leave_one_out, taken_out
from .outliers import first_trust, trust
from .repeats import distinct
from .risk import calibration, least_risk
from .running import (
    CALIBRATION_PERIOD,
    WARM_UP,
    Batch,
    RunningState,
    at_momentum,
    empty_state,
    joined_at_rest,
    joined_in_motion,
)
from .samples import Rows, Samples, nonzero
from .shrinkage import Shrinkage
from .statistics import ClassStatistics, Spread, excess_kurtosis
from .temperature import fitted_factor, slopes_of

# Each class starts with this much of a sample, so that one not yet seen has a mean and a prior.
_PSEUDO_COUNT = 0.5
# The most samples that `fit` holds out. The factor's error is then a few percent. With many classes
# it takes as many as make this many logits, but not fewer than the least.
_MOST_HELD_OUT, _HELD_OUT_LOGITS, _LEAST_HELD_OUT = 4096, 2**19, 256
# A review costs a few factors of the covariance, so a stream has one when this share of it is new.
_REVIEW_AFTER = 0.05
# Classes pass for Gaussian up to this `excess_kurtosis`, given this many samples a feature.
_GAUSSIAN_EXCESS, _AMPLE = 3.0, 20
# The factor on the logits of a state of format 2 whose features had drifted.
FORMAT_2_TEMPERING = 0.15


class AffineMap(NamedTuple):
    """What gives the logits. `absent` marks the classes to push below all others, if any."""

    discriminant: Discriminant
    weight: Tensor
    bias: Tensor
    absent: Tensor | None


class Classifier(NamedTuple):
    """The arguments of `LDAHead` that shape its logits. Only format 1 `masks_absent` classes."""

    criterion: Criterion
    shrinkage: float | str
    momentum: float | str | None
    temperature: float | str
    priors: Tensor | None
    masks_absent: bool = False

    def adapts(self) -> bool:
        return isinstance(self.shrinkage, str) or isinstance(self.momentum, str)

    def discriminant(self, state: RunningState, start: Tensor | None = None) -> Discriminant:
        return Discriminant(state.statistics(), self._shrinkage(state), self.criterion, start)

    def evaluation_map(self, state: RunningState) -> AffineMap:
        return self.affine_map(self.reviewed(state))

    def affine_map(self, state: RunningState, start: Tensor | None = None) -> AffineMap:
        """The logits by `state` alone."""
        factor, shares = self._factor(state), _log_shares(state.class_weights)
        return self._map(state, self.discriminant(state, start), factor, factor * shares, shares)

    def training_map(self, state: RunningState) -> AffineMap:
        """The same, as a body in training should see them."""
        factor = self._training_factor(state, _smoothing_share(state))
        shares = _log_shares(state.recent_weights)
        prior = _training_prior(state, shares, factor)
        return self._map(state, self.discriminant(state), factor, prior, shares)

    def _map(
        self,
        state: RunningState,
        fitted: Discriminant,
        factor: Tensor | float,
        prior: Tensor,
        log_shares: Tensor,
    ) -> AffineMap:
        absent = state.class_weights == 0
        masked = absent if self.masks_absent and absent.any() else None
        if absent.all():
            return AffineMap(
                fitted, torch.zeros_like(state.class_means), state.class_weights, masked
            )
        if self.priors is not None:
            prior = prior + (self.priors.log() - log_shares)
        weight, bias = fitted.posteriors(factor, prior)
        given = self.temperature
        whole = FORMAT_2_TEMPERING ** state.drift[1] if isinstance(given, str) else 1 / given
        return AffineMap(fitted, whole * weight, whole * bias, masked)

    def _trust(
        self, rows: Rows, state: RunningState, weigh: Callable[..., Tensor | None] = trust
    ) -> Tensor | None:
        if not self.adapts():
            return None
        with no_autograd():
            features, counted = detached(rows.features), detached(rows.weights) > 0
            return weigh(features, counted, state.moments, state.sample_count)

    def admitted(self, rows: Rows, state: RunningState) -> Batch:
        with no_autograd():
            known = torch.stack([state.sample_count, state.motion, state.held_out])
            has_past, motion, held_out = (0.0, 0.0, 0.0) if is_recording() else known.tolist()
        due = _calibrates(motion, held_out)
        weights, given = self._trust(rows, state, trust if has_past else first_trust), rows.weights
        total, count = rows.pool(torch.stack([given.sum(), given.count_nonzero()]))
        pseudo = least = _PSEUDO_COUNT * total / count.clamp(min=1)
        shares = (state.recent_weights + pseudo).log().log_softmax(0)
        if not (self.momentum is None or isinstance(self.momentum, str)):
            share = torch.full_like(total, self.momentum).masked_fill(state.sample_count == 0, 1)
            state, least = at_momentum(state, total, self.momentum), pseudo * share
            rows = rows._replace(weights=given * share)
        samples = Samples(rows, weights)
        return Batch(
            samples, state, state.share_of(samples), pseudo, least, shares, bool(has_past), due
        )

    def held_out(
        self, batch: Batch, state: RunningState, start: Tensor
    ) -> tuple[Tensor, Tensor, Solution | None]:
        """The training logits, the log-likelihoods that they are made of, and any solve."""
        samples, past, criterion = batch.samples, batch.past, self.criterion
        spread, shrinkage, solution = state.statistics().spread(), self._shrinkage(state), None
        features = self.at_past_spread(samples, spread, state.motion)
        if criterion.is_closed_form(*state.class_means.shape):
            found = leave_one_out(batch, features, spread, shrinkage, criterion.is_detached)
        else:
            found, solution = cross_fitted(samples, features, past, shrinkage, criterion, start)
        shares = batch.log_shares
        factor = self._training_factor(state)
        logits = found * factor + _training_prior(state, shares, factor)
        if self.priors is not None:
            logits = logits + (self.priors.log() - shares)
        if not isinstance(self.temperature, str):
            logits = logits / self.temperature
        return logits, found, solution

    def at_past_spread(self, samples: Samples, spread: Spread, motion: Tensor) -> Tensor:
        """The features, scaled about the past's centre to its spread while they are trained.

        Features that outgrow the statistics get sharper logits. Without this step the body would
        lower the loss by growing, and not by learning.
        """
        if not self.adapts():
            return samples.features
        centered = samples.features - spread.center
        now = samples.mean(centered.square()).sum()
        growth = (nonzero(now) / nonzero(spread.variance.sum())).log() * (motion.sign() * -0.5)
        return torch.addcmul(samples.features, centered, growth.expm1())

    def without_labels(self, rows: Rows, state: RunningState, spread: Spread) -> Tensor:
        """`at_past_spread`, and in the warm-up also at the past's centre.

        A young body shifts its features by many spreads in a step. With labels the means follow
        at once; without, the loss would jump and its gradient kill units.
        """
        if not self.adapts():
            return rows.features
        samples = Samples(rows, self._trust(rows, state))
        features = self.at_past_spread(samples, spread, state.motion)
        # A single sample is its own centre, and must stay.
        pull = (
            (1 - _warm_up_share(state)) * state.motion.sign() * (1 - samples.mean(samples.shares))
        )
        return torch.addcmul(features, samples.mean(features) - spread.center, pull, value=-1)

    def _factor(self, state: RunningState) -> Tensor | float:
        """The inverse of the fitted temperature."""
        if not self._fits_temperature():
            return 1.0
        fitted = fitted_factor(state.slopes, state.held_out, _smoothing_share(state))
        return fitted * nonzero(state.sharpness)

    def _training_factor(
        self, state: RunningState, smoothing_share: Tensor | None = None
    ) -> Tensor | float:
        """`_factor`, softened for a body that learns from it, and lower in the warm-up."""
        if not self._fits_temperature():
            return 1.0
        evidence, moved = (state.slopes, state.held_out), state.motion.sign()
        warm = _warm_up_share(state) ** state.sample_count.logical_not().logical_or(moved)
        # On uneven classes, a loss that does not vanish is mostly that of the common ones.
        weights = state.class_weights
        evenness = weights.sum() / torch.linalg.vector_norm(weights)
        softening = (moved * evenness.square() / weights.count_nonzero()).square().nan_to_num()
        return (
            fitted_factor(*evidence, smoothing_share, softening) * nonzero(state.sharpness) * warm
        )

    def reviewed(self, state: RunningState, after: float = 0.0) -> RunningState:
        """`state` with a new shrinkage share and sharpness, if more than `after` of it is new."""
        adjustable = isinstance(self.shrinkage, str)
        if not (adjustable or (self._fits_temperature() and self.shrinkage != 0)):
            return state._replace(sharpness=torch.ones_like(state.sharpness))
        with no_autograd():
            due = state.unreviewed > after * state.sharpness.sign()
            kept = torch.stack([state.shrinkage_share, state.sharpness, state.unreviewed])
            most = self._shrinkage(state._replace(shrinkage_share=torch.ones_like(kept[0])))
            given = [kept.new_zeros(()) + part for part in most]
            inputs = [due, kept, state.class_sizes(), *state.statistics(), *given]
            review = _review_in_graph if is_recording() else _review
            share, sharpness, unreviewed = review([*map(detached, inputs)], adjustable)
        return state._replace(shrinkage_share=share, sharpness=sharpness, unreviewed=unreviewed)

    def step_at_rest(self, batch: Batch, likelihoods: Tensor | None) -> RunningState:
        """The state after a step of training. `likelihoods` are held out, if there are any."""
        state, novelty = joined_at_rest(batch, forgets=isinstance(self.momentum, str))
        state = self.reviewed(state, _REVIEW_AFTER)
        if not self._fits_temperature():
            return state
        if likelihoods is None:
            return self._calibrated(batch, state, novelty)
        targets = batch.samples.memberships * novelty
        slopes = slopes_of(likelihoods, targets, batch.past.class_weights, nonzero(state.sharpness))
        return _with_slopes(batch, state, slopes, targets, batch.samples, novelty)

    def step_in_motion(self, batch: Batch, likelihoods: Tensor | None) -> RunningState:
        """The same for features that are being trained."""
        if not self.adapts():
            return self.step_at_rest(batch, likelihoods)
        state, past = joined_in_motion(batch, forgets=isinstance(self.momentum, str)), batch.past
        if not self._fits_temperature():
            return state
        if likelihoods is None:
            return self._calibrated(batch, state, None)
        if not batch.calibrates:
            return state
        # A past at rest gave these likelihoods quite another shrinkage.
        counts = _calibrates(past.motion, past.held_out) & (past.sharpness == 0)
        targets = batch.samples.memberships * counts
        slopes = slopes_of(likelihoods, targets, past.class_weights, nonzero(state.sharpness))
        return _with_slopes(batch, state, slopes, targets, batch.samples, None)

    def fitted(self, rows: Rows, state: RunningState | None = None) -> RunningState:
        """`state` with `rows` added, every sample counting the same."""
        if state is None:
            state = empty_state(rows.classes, rows.features.shape[1], rows.features)
        # A fit without shrinkage is the textbook's estimator.
        fitter = self._replace(momentum="auto" if self.adapts() and self.shrinkage != 0 else None)
        batch = fitter.admitted(rows, state)
        state, novelty = joined_at_rest(batch, forgets=False)
        state = fitter.reviewed(state, _REVIEW_AFTER)
        return self._calibrated(batch, state, novelty) if fitter._fits_temperature() else state

    def _calibrated(
        self, batch: Batch, state: RunningState, novelty: Tensor | None
    ) -> RunningState:
        """For a batch that is in `state` already, and has no held-out logits yet."""
        most = max(_HELD_OUT_LOGITS // len(state.class_weights), _LEAST_HELD_OUT)
        some = distinct(batch.samples, min(most, _MOST_HELD_OUT))
        if self.criterion.is_closed_form(*state.class_means.shape):
            likelihoods, targets = taken_out(some, state, self.discriminant(state))
        else:
            shrinkage, cold = self._shrinkage(state), torch.zeros_like(state.motion)
            likelihoods, _ = cross_fitted(
                some, some.features, batch.past, shrinkage, self.criterion, cold
            )
            targets = some.memberships
        slopes = slopes_of(likelihoods, targets, state.class_weights, nonzero(state.sharpness))
        return _with_slopes(batch, state, slopes, targets, some, novelty)

    def _fits_temperature(self) -> bool:
        return isinstance(self.temperature, str) and self.adapts()

    def _shrinkage(self, state: RunningState) -> Shrinkage:
        if isinstance(self.shrinkage, str):
            return Shrinkage(state.shrinkage_level, *state.ridges).times(state.shrinkage_share)
        return Shrinkage(self.shrinkage, 0.0, self.shrinkage)


# Either `Classifier.step_at_rest` or `Classifier.step_in_motion`.
Step = Callable[[Classifier, Batch, Tensor | None], RunningState]


def _review(inputs: list[Tensor], adjustable: bool) -> Tensor:
    due, kept, sizes, weights, means, within, *shrinkage = inputs
    # A graph comes here with a bad batch too, and discards the result.
    if not due or not (within.sum() + means.sum() + sizes.sum()).isfinite():
        return kept.clone()
    data = ClassStatistics(weights, means, within), sizes, Shrinkage(*shrinkage)
    share, sharpness = least_risk(*data) if adjustable else (1.0, calibration(*data))
    return kept.new_tensor([share, sharpness, 0])


# As an operator it may branch on values, which the graph around it may not.
_review_in_graph = torch.library.custom_op(
    "torchrdf::review_shrinkage",
    _review,
    mutates_args=(),
    schema="(Tensor[] inputs, bool adjustable) -> Tensor",
)
_review_in_graph.register_fake(lambda inputs, adjustable: torch.empty_like(inputs[1]))


def _smoothing_share(state: RunningState) -> Tensor:
    """1, or down to 0 where ample samples show Gaussian classes, whose posteriors are exact."""
    count = state.sample_count
    excess = excess_kurtosis(state.statistics(), state.moments[3], count) / _GAUSSIAN_EXCESS - 1
    scarce = 1 - count / (_AMPLE * len(state.within))
    return excess.nan_to_num(1).maximum(scarce).clamp(0, 1).maximum(state.sharpness == 0)


def _log_shares(weights: Tensor) -> Tensor:
    return nonzero(weights / nonzero(weights.sum())).log()


def _training_prior(state: RunningState, log_shares: Tensor, factor: Tensor | float) -> Tensor:
    """A body gets the whole prior of its batches, as in logit adjustment (Menon et al., 2021).

    It would otherwise learn the prior, by pushing rare classes aside, or fall apart in trying to
    get away from classes that no longer come.
    """
    return torch.where(state.motion > 0, log_shares, factor * log_shares)


def _calibrates(motion: Any, held_out: Any) -> Any:
    """Whether a batch in motion goes to the temperature. The arguments are numbers or tensors."""
    return (motion % CALIBRATION_PERIOD // 1 == 1) | (held_out == 0)


def _warm_up_share(state: RunningState) -> Tensor:
    return ((state.motion + 1) / WARM_UP).clamp(max=1)


def _with_slopes(
    batch: Batch,
    state: RunningState,
    slopes: Tensor,
    targets: Tensor,
    samples: Samples,
    novelty: Tensor | None,
) -> RunningState:
    """`slopes` are sums over `samples`, with the weights `targets`."""
    # As shares, whose squares neither overflow nor vanish.
    weights, slopes = targets.sum(1) / samples.divisor, slopes / samples.divisor
    total, squares = samples.pool(torch.stack([weights.sum(), weights.square().sum()]))
    news = 1.0 if novelty is None else batch.samples.mean(novelty)[0]
    count = news * total.square() / nonzero(squares)
    # Later logits come from better statistics, so the earlier ones fade.
    past = state.held_out * (1 - batch.share * news) ** (
        CALIBRATION_PERIOD * count.sign() if novelty is None else 1
    )
    slopes = state.slopes.lerp(samples.pool(slopes) / nonzero(total), count / nonzero(past + count))
    return state._replace(slopes=slopes, held_out=past + count)
