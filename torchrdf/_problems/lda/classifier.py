"""From a head's settings and its data to logits, and to its next state."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.modes import is_recording, plain, untracked
from ..._base.solution import Solution
from .discriminant import Criterion, Discriminant
from .held_out import cross_fitted, leave_one_out, taken_out
from .outliers import trust
from .repeats import distinct
from .running import WARM_UP, Batch, RunningState, at_momentum, empty_state, joined
from .samples import Rows, Samples, nonzero
from .shrinkage import Shrinkage
from .statistics import Spread
from .temperature import fitted_factor, slopes_of

# Each class starts with this much of a sample, so that one not yet seen has a mean and a prior.
_PSEUDO_COUNT = 0.5
# The most samples that `fit` holds out. The factor's error is then a few percent.
_MOST_HELD_OUT = 4096
# The factor on the logits of a state of format 2 whose features had drifted.
FORMAT_2_TEMPERING = 0.15


class Classifier(NamedTuple):
    """The arguments of `LDAHead` that shape its logits."""

    criterion: Criterion
    shrinkage: float | str
    momentum: float | str | None
    temperature: float | str
    priors: Tensor | None

    def adapts(self) -> bool:
        return isinstance(self.shrinkage, str) or isinstance(self.momentum, str)

    def discriminant(self, state: RunningState, start: Tensor | None = None) -> Discriminant:
        return Discriminant(state.statistics(), self._shrinkage(state), self.criterion, start)

    def affine_map(
        self, state: RunningState, fitted: Discriminant, training: bool = False
    ) -> tuple[Tensor, Tensor]:
        """The weight and bias of the logits by `state` alone."""
        if not state.class_weights.any():
            return torch.zeros_like(state.class_means), state.class_weights
        weight, bias = fitted.posteriors(self.priors, self._factor(state, training))
        given = self.temperature
        whole = FORMAT_2_TEMPERING ** state.drift[1] if isinstance(given, str) else 1 / given
        return whole * weight, whole * bias

    def _trust(self, rows: Rows, state: RunningState, has_past: bool) -> Tensor | None:
        if not self.adapts():
            return None
        with untracked():
            features, counted = plain(rows.features), plain(rows.weights) > 0
            return trust(features, counted, state.moments, state.sample_count, has_past)

    def admitted(self, rows: Rows, state: RunningState) -> Batch:
        with untracked():
            known = torch.stack([state.sample_count, state.motion])
            has_past, motion = (0.0, 0.0) if is_recording() else known.tolist()
        weights, given = self._trust(rows, state, bool(has_past)), rows.weights
        total, count = rows.pool(torch.stack([given.sum(), given.count_nonzero()]))
        pseudo = least = _PSEUDO_COUNT * total / count.clamp(min=1)
        if not (self.momentum is None or isinstance(self.momentum, str)):
            share = torch.full_like(total, self.momentum).masked_fill(state.sample_count == 0, 1)
            state, least = at_momentum(state, total, self.momentum), pseudo * share
            rows = rows._replace(weights=given * share)
        samples = Samples(rows, weights)
        return Batch(samples, state, state.share_of(samples), pseudo, least, bool(has_past), motion)

    def held_out(
        self, batch: Batch, state: RunningState, start: Tensor
    ) -> tuple[Tensor, Tensor, Solution | None]:
        """The training logits, the log-likelihoods that they are made of, and any solve."""
        samples, past, criterion = batch.samples, batch.past, self.criterion
        spread, shrinkage, solution = state.statistics().spread(), self._shrinkage(state), None
        features = self.at_past_spread(samples, spread, state.motion)
        if criterion.is_closed_form(*state.class_means.shape):
            found = leave_one_out(batch, features, spread, shrinkage, criterion.detached)
        else:
            found, solution = cross_fitted(samples, features, past, shrinkage, criterion, start)
        shares = (state.class_weights + batch.pseudo_weight).log().log_softmax(0)
        logits = (found + shares) * self._factor(state, training=True)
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
        samples = Samples(rows, self._trust(rows, state, has_past=True))
        features = self.at_past_spread(samples, spread, state.motion)
        # A single sample is its own centre, and must stay.
        pull = (1 - _warmth(state)) * state.motion.sign() * (1 - samples.mean(samples.shares))
        return torch.addcmul(features, samples.mean(features) - spread.center, pull, value=-1)

    def _factor(self, state: RunningState, training: bool) -> Tensor | float:
        """The inverse of the fitted temperature."""
        if not self._fits_temperature():
            return 1.0
        count = state.sample_count
        if not training:
            return fitted_factor(state.slopes, count)
        warm = _warmth(state) ** (state.motion + count.logical_not()).sign()
        return fitted_factor(state.slopes, count, state.motion.sign()) * warm

    def stepped(self, batch: Batch, likelihoods: Tensor | None, moving: bool) -> RunningState:
        """The state after a step of training. `likelihoods` are held out, if there are any."""
        forgets, samples = isinstance(self.momentum, str), batch.samples
        state, novelty = joined(batch, moving and self.adapts(), forgets)
        if not self._fits_temperature():
            return state
        if likelihoods is None:
            return self._calibrated(batch, state, novelty)
        targets = samples.memberships if novelty is None else samples.memberships * novelty
        slopes = samples.pool(slopes_of(likelihoods, targets, batch.past.class_weights))
        return _with_slopes(batch, state, slopes, samples.pool(targets.sum()), novelty)

    def fitted(self, rows: Rows, state: RunningState | None = None) -> RunningState:
        """`state` with `rows` added, every sample counting the same."""
        if state is None:
            state = empty_state(rows.classes, rows.features.shape[1], rows.features)
        # A fit without shrinkage is the textbook's estimator.
        fitter = self._replace(momentum="auto" if self.adapts() and self.shrinkage != 0 else None)
        batch = fitter.admitted(rows, state)
        state, novelty = joined(batch)
        return self._calibrated(batch, state, novelty) if fitter._fits_temperature() else state

    def _calibrated(
        self, batch: Batch, state: RunningState, novelty: Tensor | None
    ) -> RunningState:
        """For a batch that is in `state` already, and has no held-out logits yet."""
        some = distinct(batch.samples, _MOST_HELD_OUT)
        if self.criterion.is_closed_form(*state.class_means.shape):
            likelihoods, targets = taken_out(some, state, self.discriminant(state))
        else:
            shrinkage, cold = self._shrinkage(state), torch.zeros_like(state.motion)
            likelihoods, _ = cross_fitted(
                some, some.features, batch.past, shrinkage, self.criterion, cold
            )
            targets = some.memberships
        slopes = some.pool(slopes_of(likelihoods, targets, state.class_weights))
        return _with_slopes(batch, state, slopes, some.total, novelty)

    def _fits_temperature(self) -> bool:
        return isinstance(self.temperature, str) and self.adapts()

    def _shrinkage(self, state: RunningState) -> Shrinkage:
        if isinstance(self.shrinkage, str):
            return Shrinkage(state.shrinkage_level, state.ridges[0], state.ridges[1])
        return Shrinkage(self.shrinkage, 0.0, self.shrinkage)


def _warmth(state: RunningState) -> Tensor:
    return ((state.motion + 1) / WARM_UP).clamp(max=1)


def _with_slopes(
    batch: Batch, state: RunningState, slopes: Tensor, total: Tensor, novelty: Tensor | None
) -> RunningState:
    """`slopes` are sums over a weight of `total`."""
    # Later logits come from better statistics, so they count for thrice their share.
    gain = (3 * batch.share).clamp(max=1)
    if novelty is not None:
        gain = gain * batch.samples.mean(novelty)
    return state._replace(slopes=state.slopes.lerp(slopes / nonzero(total), gain))
