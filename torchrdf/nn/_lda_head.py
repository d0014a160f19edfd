"""Linear discriminant analysis as a classification head."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any, Literal, Self, TypeVar

import torch
from torch import Tensor

from .._base import checks
from .._base.convert import require_room, working_dtype
from .._base.modes import (
    eager,
    full_precision,
    in_backward,
    may_be_repeated,
    plain,
    untracked,
)
from .._base.solution import Solution, warn_at_caller
from .._problems.lda.classifier import Classifier, at_past_spread
from .._problems.lda.discriminant import Criterion
from .._problems.lda.running import RunningState
from .._problems.lda.samples import Samples
from .._problems.lda.statistics import ClassStatistics, Marginals
from ._lda_evaluation import AffineLayer, Found, logits_of
from ._lda_input import (
    UNLABELLED,
    checked_priors,
    checked_samples,
    required,
    share_or_auto,
    warn_of_leak,
)
from ._lda_state import (
    STATE,
    Solved,
    added_since_format_1,
    narrowed,
    read_state,
    state_shapes,
    write_state,
)
from ._passes import REMEMBERED_PASSES, Pass, fingerprint_of, repeated_pass

T = TypeVar("T")

# What a state of format 1 was made for, unless its head was told otherwise.
_FORMAT_1_CRITERION, _FORMAT_1_SHRINKAGE = "trace_ratio", 0.1
# A step may pass several views of its batch before the labels come.
_MOST_UNOBSERVED_PASSES = 4


class LDAHead(AffineLayer):
    """Class logits from a linear discriminant that is solved for, not learnt.

    In training, `head(features, labels)` classifies each sample by the running statistics and
    the rest of its batch, passes the gradient through both, and updates the statistics. Where no
    labels can be passed, call `head(features)` and then `head.observe(labels)`. In evaluation
    the head is one affine map. Features are standardised first, so their scale does not matter.

    Args:
        in_features: d.
        num_classes: K, at least 2.
        rank: the dimension of the projection; `min(K - 1, d)` by default.
        criterion: "fisher" or "trace_ratio". None is "fisher", except for a state of format 1.
        shrinkage: the share of the identity in the standardised covariance within classes, or
            "auto" to estimate a share for each feature.
        momentum: the share of each batch in the running statistics; None for a plain average;
            "auto" to forget only while the features are seen to move.
        statistics: "running", or "batch" to classify a training batch by its own statistics
            alone, as episodic training does.
        sync: pool the statistics over the ranks of `process_group`, in training and in `fit`.
        priors: `(K,)`, the classes' prior probabilities; by default their shares of the data.
        ignore_index: a label whose samples are left out of the statistics.
        detach_projection: treat the projection as a constant in the backward pass.
        process_group: the group for `sync`; None for the default one.
        options: those of `solve`, from `solver` on; `on_failure` defaults to "warn".
    """

    _FORMAT = 2
    class_weights: Tensor
    class_means: Tensor
    warm_start: Tensor
    drift: Tensor
    priors: Tensor | None
    _passes: deque[Pass]
    _unlabelled: Tensor | None

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        *,
        rank: int | None = None,
        criterion: Literal["trace_ratio", "fisher"] | None = None,
        shrinkage: float | Literal["auto"] = "auto",
        momentum: float | Literal["auto"] | None = "auto",
        statistics: Literal["running", "batch"] = "running",
        sync: bool = False,
        priors: Any = None,
        ignore_index: int = -100,
        detach_projection: bool = False,
        process_group: Any = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__(options)
        d = self.in_features = checks.integer(in_features, "in_features", 1)
        classes = self.num_classes = checks.integer(num_classes, "num_classes", 2)
        self.rank = min(classes - 1, d) if rank is None else checks.integer(rank, "rank", 1)
        if self.rank > d:
            raise ValueError(f"rank must be at most in_features = {d}, got {self.rank}.")
        require_room(
            d * d, f"With in_features = {d}, the covariance", "Project the features first."
        )
        self.criterion = criterion
        self.shrinkage = share_or_auto(shrinkage, "shrinkage")
        self.momentum = None if momentum is None else share_or_auto(momentum, "momentum")
        self.statistics = checks.choice(statistics, "statistics", ("running", "batch"))
        self.sync, self.process_group = checks.flag(sync, "sync"), process_group
        self.ignore_index = checks.integer(ignore_index, "ignore_index")
        self.detach_projection = checks.flag(detach_projection, "detach_projection")
        shapes = state_shapes(classes, d) | {"warm_start": (d, self.rank), "legacy": ()}
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, device=device, dtype=dtype))
        self._given_priors = None if priors is None else checked_priors(priors, classes)
        room = self.within.new_empty(classes, dtype=working_dtype(self.within.dtype))
        self.register_buffer("priors", None if priors is None else room)
        self.format_version = self.format_version.to(self.within.device)
        self._register_map()
        self.reset_parameters()

    @property
    def criterion(self) -> str:
        """The criterion in force."""
        return self._criterion_for(self._is_legacy)

    @criterion.setter
    def criterion(self, given: str | None) -> None:
        choices = ("trace_ratio", "fisher")
        self._criterion = None if given is None else checks.choice(given, "criterion", choices)

    @property
    def last_solution(self) -> Solution | None:
        """The latest solve for a projection. If the logits needed none, it is made now."""
        if self._last_solution is None and not self.within.is_meta and self.class_weights.any():
            with full_precision(), untracked():
                self._remember(self._current().discriminant.projection.solution)
        return self._last_solution

    def extra_repr(self) -> str:
        names = ("in_features", "num_classes", "rank", "criterion", "shrinkage", "momentum", "sync")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def forward(self, features: Any, labels: Any = None, weights: Any = None) -> Tensor:
        """From `features` `(..., d)` to logits `(..., K)`.

        Training takes `labels`, either classes `(...)` or probabilities `(..., K)`, and sample
        `weights` `(...)`. Evaluation uses neither.
        """
        if not self.training:
            return self._evaluate(features)
        return self._train(features, labels, weights)

    @eager
    def observe(self, labels: Any, weights: Any = None) -> None:
        """Add the features of the latest training pass without labels to the running statistics.

        In evaluation mode this does nothing.
        """
        if not self._learning():
            return
        if self._unlabelled is None:
            raise RuntimeError(
                "LDAHead.observe has no features for these labels. Call it once after each "
                "head(features) in training, and not after head(features, labels)."
            )
        with full_precision(), untracked():
            features, samples = self._samples(self._unlabelled, labels, weights)
            self._step(read_state(self._buffers, features.dtype), samples)

    @eager
    def transform(self, features: Any) -> Tensor:
        """From `features` `(..., d)` to their projection `(..., rank)` by the running state."""
        with full_precision():
            features = self._finite_features(features)
            with untracked():
                if not plain(self.class_weights).any():
                    raise RuntimeError(
                        "LDAHead has seen no data. Train it on a batch, or call fit, first."
                    )
                discriminant = self._current(features.dtype).discriminant
                self._remember(discriminant.projection.solution)
            return discriminant.transform(features).to(features.dtype)

    @eager
    def discriminant_ratio(self, features: Any, labels: Any, weights: Any = None) -> Tensor:
        """A batch's scatter between classes over that within them, in its best projection.

        The result is a differentiable scalar; its negative is a loss. The state does not change.
        """
        with full_precision():
            samples = required(self._samples(features, labels, weights))
            dtype = samples.features.dtype
            classifier = self._classifier(dtype, self._is_legacy)
            discriminant = classifier.of_batch(samples, plain(self.warm_start).to(dtype))
            self._remember(discriminant.projection.solution)
            return discriminant.ratio()

    @eager
    def fit(self, features: Any, labels: Any, weights: Any = None) -> LDAHead:
        """Set the running statistics from a whole data set: `(..., d)`, `(...)` and `(...)`."""
        with full_precision(), untracked():
            samples = required(self._samples(features, labels, weights))
            state = narrowed(RunningState.of(*_summary(samples)), self.within.dtype)
            dtype = torch.promote_types(samples.features.dtype, self.within.dtype)
            found = self._solve(state.to(dtype), legacy=False)
            write_state(self._buffers, state)
            self.legacy.zero_()
            self._keep(found)
        return self

    @eager
    def partial_fit(self, features: Any, labels: Any, weights: Any = None) -> LDAHead:
        """Add a batch to the running statistics, every sample counting the same."""
        with full_precision(), untracked():
            features, samples = self._samples(features, labels, weights)
            if samples is not None:
                state = read_state(self._buffers, features.dtype)
                write_state(self._buffers, state.joined(*_summary(samples), None))
        self._prepare()
        return self

    def reset_running_stats(self) -> None:
        """Forget all data."""
        with untracked():
            for name in (*STATE, "warm_start", "legacy"):
                getattr(self, name).zero_()
            self.format_version.fill_(self._FORMAT)
        self._forget_passes()
        self._last_solution, self._from_meta = None, self.within.is_meta
        self._prepare()

    def reset_parameters(self) -> None:
        """Return to the state after construction, as is needed after `to_empty`."""
        if self.priors is not None and self._given_priors is not None:
            with untracked():
                self.priors.copy_(
                    torch.tensor(self._given_priors, dtype=torch.float64, device="cpu")
                )
        self.reset_running_stats()

    def train(self, mode: bool = True) -> Self:
        if not mode:
            self._unlabelled = None
        return super().train(mode)

    def _samples(self, features: Any, labels: Any, weights: Any) -> tuple[Tensor, Samples | None]:
        self._leave_meta()
        return checked_samples(self, features, labels, weights)

    def _training_pass(self, features: Any, labels: Any, weights: Any) -> Tensor:
        if labels is None and weights is not None:
            raise ValueError("weights go with labels; pass both to head.observe.")
        repeatable = may_be_repeated()
        with full_precision():
            given = UNLABELLED if labels is None else labels
            features, samples = self._samples(features, given, weights)
            if labels is None or samples is None:
                logits = self._by_running_state(features, samples, repeatable)
            else:
                logits = self._with_labels(samples, repeatable)
        if labels is None and not in_backward():
            self._await_labels(features, learns=torch.is_grad_enabled() or repeatable)
        return logits.reshape(*features.shape[:-1], self.num_classes)

    _train = eager(_training_pass, "LDAHead in training mode")

    def _with_labels(self, samples: Samples, repeatable: bool) -> Tensor:
        dtype = samples.features.dtype

        def read() -> tuple[Classifier, RunningState, Tensor]:
            classifier = self._classifier(dtype, self._is_legacy)
            start = plain(self.warm_start).to(dtype, copy=True)
            return classifier, read_state(self._buffers, dtype), start

        classifier, state, start = self._as_first_seen(samples.features, repeatable, read)
        if self.statistics == "running":
            logits, solution = classifier.held_out(samples, state, start)
        else:
            discriminant = classifier.of_batch(samples, start)
            warn_of_leak(samples)
            logits = logits_of(samples.features, *discriminant.posteriors(classifier.priors), None)
            solution = discriminant.needed_solution
        self._remember(solution)
        if self._learning():
            with untracked():
                self._step(state, samples)
                if solution is not None:
                    self.warm_start.copy_(solution.x)
        return logits

    def _by_running_state(
        self, features: Tensor, samples: Samples | None, repeatable: bool
    ) -> Tensor:
        def read() -> tuple[Solved, Tensor]:
            return self._current(features.dtype), plain(self.drift)[1].to(features.dtype, copy=True)

        solved, drift = self._as_first_seen(features, repeatable, read)
        if samples is not None:
            past = solved.discriminant
            center, variance = past.center.to(drift.dtype), past.variance.to(drift.dtype)
            features = at_past_spread(samples, center, variance, drift).features
        return logits_of(features, solved.weight, solved.bias, solved.absent)

    def _await_labels(self, features: Tensor, learns: bool) -> None:
        with untracked():
            # Passes that only look, as those of `update_bn` do, need no labels.
            if learns or not plain(self.class_weights).any():
                self._unobserved += 1
            if self._unobserved == _MOST_UNOBSERVED_PASSES + 1:
                self._unobserved += 1
                warn_at_caller(
                    "LDAHead has had several training passes and no labels, so it learns nothing. "
                    "Call head.observe(labels) after each pass, or pass the labels as "
                    "head(features, labels). To freeze the head, call head.eval()."
                )
            self._unlabelled = plain(features).clone()

    def _as_first_seen(self, features: Tensor, repeatable: bool, read: Callable[[], T]) -> T:
        """`read()`, or what it gave in the pass that a checkpoint is now repeating."""
        with untracked():
            if not (repeatable or in_backward()):
                return read()
            fingerprint = fingerprint_of(plain(features).reshape(-1, self.in_features))
            if in_backward():
                return repeated_pass(self._passes, fingerprint, "LDAHead").before
            # The states are large, so each is kept only until its backward pass.
            waiting = (past for past in self._passes if past.repeated_at is None)
            self._passes = deque([*waiting, Pass(fingerprint, read())], REMEMBERED_PASSES)
            return self._passes[-1].before

    def _step(self, state: RunningState, samples: Samples | None) -> None:
        if samples is not None:
            adapts = "auto" in (self.shrinkage, self.momentum)
            write_state(self._buffers, state.stepped(samples, self.momentum, watch=adapts))
        self._unlabelled, self._unobserved = None, 0

    def _solve(self, state: RunningState, legacy: bool) -> Found:
        discriminant, weight, bias = self._classifier(state.within.dtype, legacy).of_state(state)
        absent = state.class_weights == 0
        self._remember(None if absent.all() else discriminant.needed_solution)
        return discriminant, weight, bias, absent if legacy and absent.any() else None

    def _settings(self) -> tuple[Any, ...]:
        return self._criterion, self.shrinkage

    def _criterion_for(self, legacy: bool) -> str:
        return self._criterion or (_FORMAT_1_CRITERION if legacy else "fisher")

    def _classifier(self, dtype: torch.dtype, legacy: bool) -> Classifier:
        fisher = self._criterion_for(legacy) == "fisher"
        return Classifier(
            Criterion(self.rank, fisher, self.detach_projection, self._options),
            _FORMAT_1_SHRINKAGE if legacy and self.shrinkage == "auto" else self.shrinkage,
            self.momentum,
            None if self.priors is None else plain(self.priors).to(dtype, copy=True),
        )

    def _forget_passes(self) -> None:
        self._passes = deque()
        self._unlabelled = None
        self._unobserved = 0

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state_dict.update(added_since_format_1(state_dict, prefix))
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._from_meta &= self.within.is_meta or prefix + "within" not in state_dict
        self._register_map()
        self._prepare()

    def __getstate__(self) -> dict[str, Any]:
        transient = ("_solved", "_passes", "_unlabelled", "_unobserved")
        return {key: value for key, value in super().__getstate__().items() if key not in transient}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_fitted" in state:
            state = {"_criterion": state["criterion"], "statistics": "running", **state}
            del state["_fitted"], state["criterion"]
            state |= {"_given_priors": None, "_from_meta": False}
            state["_buffers"].update(added_since_format_1(state["_buffers"]))
        super().__setstate__(state)
        self._forget_passes()
        self._register_map()
        self._prepare()


def _summary(samples: Samples) -> tuple[ClassStatistics, Marginals]:
    return ClassStatistics.of(samples), Marginals.of(samples)
