"""Linear discriminant analysis as a classification head."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import Any, Literal, Self, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._base import validation
from ..._base.convert import require_room, working_dtype
from ..._base.modes import (
    detached,
    eager,
    full_precision,
    in_autocast,
    in_backward,
    may_be_repeated,
    no_autograd,
)
from ..._base.solution import Solution, warn_at_caller
from .._passes import REMEMBERED_PASSES, Pass, fingerprint_of, repeated_pass
from .affine_layer import AffineLayer, logits_of
from .buffers import cast, read_state, write_state
from .classifier import AffineMap, Classifier, Step
from .compiled_step import can_train_in_graph, train_in_graph
from .discriminant import Criterion, Discriminant
from .formats import FORMAT_1_CRITERION, FORMAT_1_SHRINKAGE, added_entries
from .inputs import (
    UNLABELLED,
    Checked,
    checked_priors,
    checked_rows,
    required,
    share_or_auto,
    warn_of_leak,
)
from .running import CLASS_TABLES, RunningState, empty_state
from .samples import Rows

T = TypeVar("T")

# A step may pass several views of its batch before the labels come.
_MOST_UNOBSERVED_PASSES = 4


class LDAHead(AffineLayer):
    """Class logits from a linear discriminant that is solved for, not learnt.

    In training, `head(features, labels)` classifies each sample by the running statistics and
    the rest of its batch, passes the gradient through both, and updates the statistics. Where no
    labels can be passed, call `head(features)` and then `head.observe(labels)`. In evaluation
    the head is one affine map. Features are standardised first, so their scale does not matter.

    All that the head learns is in buffers. To average weights, pass `use_buffers=True` to
    `torch.optim.swa_utils.AveragedModel`, or `fit` the head to the averaged body.

    Args:
        in_features: the width d of the features.
        num_classes: K, at least 2.
        rank: the dimension of the projection; `min(K - 1, d)` by default.
        criterion: "fisher" or "trace_ratio". None is "fisher", except for a state of format 1.
        shrinkage: the share of the identity in the standardised covariance within classes, or
            "auto" for the share that is estimated to classify best, which is 0.9 while the
            features are being trained.
        momentum: the share of each batch in the running statistics; None for a plain average;
            "auto" to forget only while the features move.
        temperature: a number that divides the logits, or "auto" to fit it to held-out logits.
            If neither `shrinkage` nor `momentum` is "auto", then "auto" is 1.
        statistics: "running", or "batch" to classify a training batch by its own statistics
            alone, as episodic training does.
        sync: pool the statistics over the ranks of `process_group`, in training and in `fit`.
        priors: `(K,)`, the classes' prior probabilities; by default their shares of the data.
        ignore_index: a label whose samples are left out of the statistics.
        detach_projection: treat the projection as a constant in the backward pass.
        process_group: the group for `sync`; None for the default one.
        device: that of the buffers.
        dtype: theirs too. Keep it float32 or wider.
        options: those of `solve`, from `solver` on; `on_failure` defaults to "warn".

    Attributes:
        class_weights: `(K,)`, a buffer: the weight of each class's samples, less what is forgotten.
        class_means: `(K, d)`, a buffer.
        within: `(d, d)`, a buffer: the covariance within classes, before shrinkage.
        priors: `(K,)`, a buffer: the given priors over their sum; else None.

    Raises:
        ValueError: if a number or a choice is out of range, such as a `rank` above d.
        TypeError: if an option is unknown.

    Example:
        >>> features = torch.tensor([[0.0], [1.0], [4.0], [5.0]], requires_grad=True)
        >>> head, labels = rdf.nn.LDAHead(1, 2), torch.tensor([0, 0, 1, 1])
        >>> torch.nn.functional.cross_entropy(head(features, labels), labels).backward()
        >>> head.eval()(torch.tensor([[1.5], [3.5]])).argmax(1)
        tensor([0, 1])
    """

    _FORMAT = 4
    class_weights: Tensor
    class_means: Tensor
    warm_start: Tensor
    motion: Tensor
    priors: Tensor | None
    _passes: deque[Pass]
    _unlabelled: tuple[Tensor, Step, Discriminant | None] | None

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        *,
        rank: int | None = None,
        criterion: Literal["trace_ratio", "fisher"] | None = None,
        shrinkage: float | Literal["auto"] = "auto",
        momentum: float | Literal["auto"] | None = "auto",
        temperature: float | Literal["auto"] = "auto",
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
        d = self.in_features = validation.integer(in_features, "in_features", 1)
        classes = self.num_classes = validation.integer(num_classes, "num_classes", 2)
        self._rank_is_given = rank is not None
        self.rank = min(classes - 1, d) if rank is None else validation.integer(rank, "rank", 1)
        if self.rank > d:
            raise ValueError(f"rank must be at most in_features = {d}, got {self.rank}.")
        require_room(
            d * d, f"With in_features = {d}, the covariance", "Project the features first."
        )
        self.criterion = criterion
        self.shrinkage = share_or_auto(shrinkage, "shrinkage")
        self.momentum = None if momentum is None else share_or_auto(momentum, "momentum")
        self.temperature = (
            validation.choice(temperature, "temperature", ("auto",))
            if isinstance(temperature, str)
            else validation.number(temperature, "temperature", strict=True)
        )
        self.statistics = validation.choice(statistics, "statistics", ("running", "batch"))
        self.sync, self.process_group = validation.flag(sync, "sync"), process_group
        self.ignore_index = validation.integer(ignore_index, "ignore_index")
        self.detach_projection = validation.flag(detach_projection, "detach_projection")
        legacy = torch.zeros((), device=device, dtype=dtype)
        others = {"warm_start": legacy.new_zeros(d, self.rank), "legacy": legacy}
        others["class_count"] = torch.tensor(classes, device=legacy.device)
        for name, value in (empty_state(classes, d, legacy)._asdict() | others).items():
            self.register_buffer(name, value)
        self._given_priors = None if priors is None else checked_priors(priors, classes)
        room = self.within.new_empty(classes, dtype=working_dtype(self.within.dtype))
        self.register_buffer("priors", None if priors is None else room)
        self.format_version = self.format_version.to(self.within.device)
        self._register_map()
        self.reset_parameters()

    @property
    def criterion(self) -> str:
        """The criterion in force, "fisher" or "trace_ratio". It may be set.

        Example:
            >>> rdf.nn.LDAHead(4, 3).criterion
            'fisher'
        """
        return self._criterion or (FORMAT_1_CRITERION if self._is_legacy() else "fisher")

    @criterion.setter
    def criterion(self, given: str | None) -> None:
        choices = ("trace_ratio", "fisher")
        self._criterion = None if given is None else validation.choice(given, "criterion", choices)

    @property
    def last_solution(self) -> Solution | None:
        """The latest `Solution` for a projection. If the logits needed none, it is made now.

        Example:
            >>> head = rdf.nn.LDAHead(1, 2).fit(torch.tensor([[0.0], [1], [4], [5]]), [0, 0, 1, 1])
            >>> head.last_solution.converged
            tensor(True)
        """
        if self._last_solution is None and not self.within.is_meta and self.class_weights.any():
            with full_precision(), no_autograd():
                self._remember(self._current().discriminant.projection.solution)
        return self._last_solution

    def extra_repr(self) -> str:
        names = ["in_features", "num_classes", "rank", "criterion", "shrinkage", "momentum"]
        names += ["temperature", "sync"]
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def forward(self, features: Any, labels: Any = None, weights: Any = None) -> Tensor:
        """From `features` `(..., d)` to logits `(..., K)`.

        Training takes `labels`, either classes `(...)` or probabilities `(..., K)`, and sample
        `weights` `(...)`. Evaluation uses neither.

        Raises:
            ValueError: if an input has the wrong shape, a label is out of range, a weight is
                negative, or the features are not finite. Under autocast such features give logits
                that are not finite instead, as does any bad value in a compiled graph.

        Warns:
            UserWarning: after several training passes with no labels; and with
                `statistics="batch"`, if the batch is so small that it fits any labels.
            ConvergenceWarning: if a solve for the projection fails.
        """
        if not self.training:
            return self._evaluate(features)
        if torch.compiler.is_dynamo_compiling() and can_train_in_graph(
            self, features, labels, weights
        ):
            self._last_solution, self._unlabelled, self._unobserved = None, None, 0
            return train_in_graph(self, features, labels, weights)
        return self._train(features, labels, weights)

    @eager
    def observe(self, labels: Any, weights: Any = None) -> None:
        """Add the features of the latest training pass without labels to the running statistics.

        `labels` and `weights` are as for `forward`. In evaluation mode this does nothing.

        Raises:
            RuntimeError: if no such pass is waiting for its labels.
            ValueError: for bad labels or weights.

        Example:
            >>> head = rdf.nn.LDAHead(1, 2)
            >>> logits = head(torch.tensor([[0.0], [1], [4], [5]]))
            >>> head.observe([0, 0, 1, 1])
            >>> head.class_means.T
            tensor([[0.5000, 4.5000]])
        """
        if not self._learning():
            return
        if self._unlabelled is None:
            raise RuntimeError(
                "LDAHead.observe has no features for these labels. Call it once after each "
                "head(features) in training, and not after head(features, labels)."
            )
        features, step, fitted = self._unlabelled
        with full_precision(), no_autograd():
            # Features that are not finite come from autocast, and their pass has shown it.
            features, rows, _ = self._rows(features, labels, weights, may_overflow=True)
            if rows is not None and fitted is not None:
                state = read_state(self._buffers, features.dtype)
                classifier = self._new_classifier(features.dtype)
                classifier = self._for_format_1(classifier) if self._was_legacy else classifier
                likelihoods = logits_of(rows.features, *fitted.likelihoods, None)
                batch = classifier.admitted(rows, state)
                write_state(self._buffers, step(classifier, batch, likelihoods))
        self._unlabelled, self._unobserved = None, 0

    @eager
    def transform(self, features: Any) -> Tensor:
        """From `features` `(..., d)` to their projection `(..., rank)` by the running state.

        Raises:
            RuntimeError: if the head has seen no data.
            ValueError: if the features have the wrong shape, or are not finite.

        Example:
            Only the first feature tells the classes apart, so the second is dropped:

            >>> corners = torch.tensor([[0.0, 0], [0, 1], [1, 0], [1, 1]])
            >>> features = torch.cat([corners, corners + torch.tensor([4, 0])])
            >>> z = rdf.nn.LDAHead(2, 2).fit(features, [0] * 4 + [1] * 4).transform(corners)
            >>> z.shape, torch.allclose(z[0], z[1], atol=1e-4)
            (torch.Size([4, 1]), True)
        """
        with full_precision():
            features = self._finite_features(features)
            discriminant = self._discriminant_of_data(features.dtype)
            with no_autograd():
                self._remember(discriminant.projection.solution)
            return discriminant.transform(features).to(features.dtype)

    @eager
    def mahalanobis(self, features: Any) -> Tensor:
        """From `features` `(..., d)` to the squared distance `(..., K)` to each class's mean.

        The metric is that of the shrunk covariance within classes, whatever the `rank`. An input
        whose least distance is unusually large is of no known class (Lee, Lee, Lee and Shin,
        2018). The distance to a class without samples is infinite. The gradient goes to `features`.

        Raises:
            RuntimeError: if the head has seen no data.
            ValueError: if the features have the wrong shape, or are not finite.

        Example:
            The means are 1 and 4, and the variance within each class is 1:

            >>> head = rdf.nn.LDAHead(1, 2, shrinkage=0)
            >>> head = head.fit(torch.tensor([[0.0], [2], [3], [5]]), [0, 0, 1, 1])
            >>> head.mahalanobis(torch.tensor([7.0])).round()
            tensor([36.,  9.])
        """
        with full_precision():
            features = self._finite_features(features)
            discriminant = self._discriminant_of_data(features.dtype)
            distances = discriminant.distances(features.reshape(-1, self.in_features))
            return distances.reshape(*features.shape[:-1], self.num_classes)

    @eager
    def add_classes(self, n: int) -> LDAHead:
        """Append `n` classes that have no samples yet, and return the head.

        The others keep their labels and statistics. A `rank` that was not given grows with the
        classes. If `priors` were given, each new class gets their mean. To load the state later,
        build the head with the new number of classes.

        Example:
            >>> head = rdf.nn.LDAHead(1, 2).fit(torch.tensor([[0.0], [1], [4], [5]]), [0, 0, 1, 1])
            >>> head = head.add_classes(1).partial_fit(torch.tensor([[8.0], [9]]), [2, 2])
            >>> head.eval()(torch.tensor([[0.0], [4], [9]])).argmax(1)
            tensor([0, 1, 2])
        """
        n = validation.integer(n, "n", 0)
        self._leave_meta()
        with full_precision(), no_autograd():
            for name in CLASS_TABLES:
                table = detached(getattr(self, name))
                setattr(self, name, torch.cat([table, table.new_zeros(n, *table.shape[1:])]))
            known, self.num_classes = self.num_classes, self.num_classes + n
            self.class_count = torch.full_like(self.class_count, self.num_classes)
            if not self._rank_is_given and self.rank < min(self.num_classes - 1, self.in_features):
                self.rank = min(self.num_classes - 1, self.in_features)
                self.warm_start = self.warm_start.new_zeros(self.in_features, self.rank)
            kept = known / self.num_classes
            if self.priors is not None:
                self.priors = pad(self.priors, (0, n), value=1 / known) * kept
            if self._given_priors is not None:
                self._given_priors = [p * kept for p in self._given_priors + [1 / known] * n]
            self._last_solution = None
            self._register_map()
            if self._unlabelled is not None and self._unlabelled[2] is not None:
                state = read_state(self._buffers, self._unlabelled[0].dtype)
                found = self._noted(self._classifier(state.within.dtype).training_map(state))
                self._unlabelled = *self._unlabelled[:2], found.discriminant
        self._prepare()
        return self

    @eager
    def discriminant_ratio(self, features: Any, labels: Any, weights: Any = None) -> Tensor:
        """A batch's scatter between classes over that within them, in its best projection.

        The arguments are as for `forward`. The result is a differentiable scalar; its negative is
        a loss. The state does not change.

        Raises:
            ValueError: for bad input, or if no sample has both a label and a weight.

        Example:
            The variance is 2.25 between the classes, and 1 within them:

            >>> head = rdf.nn.LDAHead(1, 2, shrinkage=0)
            >>> ratio = head.discriminant_ratio(torch.tensor([[0.0], [2], [3], [5]]), [0, 0, 1, 1])
            >>> round(ratio.item(), 2)
            2.25
        """
        with full_precision():
            rows = required(self._rows(features, labels, weights))
            dtype = rows.features.dtype
            classifier = self._classifier(dtype)._replace(temperature=1.0)
            start = detached(self.warm_start).to(dtype)
            discriminant = classifier.discriminant(classifier.fitted(rows), start)
            self._remember(discriminant.projection.solution)
            return discriminant.ratio()

    @eager
    def fit(self, features: Any, labels: Any, weights: Any = None) -> LDAHead:
        """Set the running statistics from a whole data set, and return the head.

        The arguments are as for `forward`: `(..., d)`, `(...)` and `(...)`.

        Raises:
            ValueError: for bad input, or if no sample has both a label and a weight.

        Example:
            >>> head = rdf.nn.LDAHead(1, 2).fit(torch.tensor([[0.0], [1], [4], [5]]), [0, 0, 1, 1])
            >>> head.class_means.T, head.within
            (tensor([[0.5000, 4.5000]]), tensor([[0.2500]]))
        """
        with full_precision(), no_autograd():
            rows = required(self._rows(features, labels, weights))
            dtype = rows.features.dtype
            state = cast(self._new_classifier(dtype).fitted(rows), self.within.dtype)
            dtype = torch.promote_types(dtype, self.within.dtype)
            found = self._noted(self._new_classifier(dtype).evaluation_map(cast(state, dtype)))
            # A body that goes on training needs no second warm-up.
            write_state(self._buffers, state._replace(motion=self.motion.clone()))
            self.legacy.zero_()
            self._was_legacy = False
            self._keep(found)
        return self

    @eager
    def partial_fit(self, features: Any, labels: Any, weights: Any = None) -> LDAHead:
        """Add a batch to the running statistics, with no forgetting, and return the head.

        Pieces give the statistics and the shrinkage that `fit` gives on the whole, with two
        exceptions. An outlier is measured by the samples before it, and so can get another weight.
        The automatic temperature rests on each piece's logits at its time, and so differs by a few
        percent, or by more below some hundred samples. For a long stream of small pieces leave
        the head in training mode, since in evaluation mode it solves after each.

        Raises:
            ValueError: for bad input, as in `forward`.

        Example:
            >>> head = rdf.nn.LDAHead(1, 2).partial_fit(torch.tensor([[0.0], [4]]), [0, 1])
            >>> head.partial_fit(torch.tensor([[1.0], [5]]), [0, 1]).class_means.T
            tensor([[0.5000, 4.5000]])
        """
        with full_precision(), no_autograd():
            features, rows, _ = self._rows(features, labels, weights)
            if rows is not None:
                classifier = self._classifier(features.dtype)
                state = read_state(self._buffers, features.dtype)
                write_state(self._buffers, classifier.fitted(rows, state))
        self._prepare()
        return self

    def reset_running_stats(self) -> None:
        """Forget all data.

        Example:
            >>> head = rdf.nn.LDAHead(1, 2).fit(torch.tensor([[0.0], [1], [4], [5]]), [0, 0, 1, 1])
            >>> head.reset_running_stats()
            >>> head.eval()(torch.ones(1)).softmax(-1)
            tensor([0.5000, 0.5000])
        """
        with no_autograd():
            write_state(self._buffers, empty_state(self.num_classes, self.in_features, self.within))
            self.warm_start.zero_()
            self.legacy.zero_()
            self.format_version.fill_(self._FORMAT)
            self.class_count.fill_(self.num_classes)
        self._was_legacy = False
        self._forget_passes()
        self._last_solution, self._from_meta = None, self.within.is_meta
        self._prepare()

    def reset_parameters(self) -> None:
        """Return to the state after construction, as is needed after `to_empty`.

        Example:
            >>> head = rdf.nn.LDAHead(1, 2, priors=[1, 3], device="meta").to_empty(device="cpu")
            >>> head.reset_parameters()
            >>> head.priors
            tensor([0.2500, 0.7500])
        """
        if self.priors is not None and self._given_priors is not None:
            with no_autograd():
                self.priors.copy_(
                    torch.tensor(self._given_priors, dtype=torch.float64, device="cpu")
                )
        self.reset_running_stats()

    def train(self, mode: bool = True) -> Self:
        if not mode:
            self._unlabelled = None
        return super().train(mode)

    def _rows(
        self, features: Any, labels: Any, weights: Any, may_overflow: bool = False
    ) -> Checked:
        self._leave_meta()
        return checked_rows(self, features, labels, weights, may_overflow)

    def _discriminant_of_data(self, dtype: torch.dtype) -> Discriminant:
        self._leave_meta()
        with no_autograd():
            if not detached(self.class_weights).any():
                raise RuntimeError(
                    "LDAHead has seen no data. Train it on a batch, or call fit, first."
                )
            return self._current(dtype).discriminant

    def _training_pass(self, features: Any, labels: Any, weights: Any) -> Tensor:
        if labels is None and weights is not None:
            raise ValueError("weights go with labels; pass both to head.observe.")
        repeatable, may_overflow = may_be_repeated(), in_autocast()
        # A reentrant checkpoint runs its first pass without gradients.
        reentrant = repeatable and not torch.is_grad_enabled()
        moving = reentrant or getattr(features, "requires_grad", False)
        step = Classifier.step_in_motion if moving else Classifier.step_at_rest
        fitted = None
        with full_precision():
            given = UNLABELLED if labels is None else labels
            features, rows, overflowed = self._rows(features, given, weights, may_overflow)
            if overflowed:
                # The gradient is NaN too, which is what makes a GradScaler skip the step.
                logits = features.sum(-1, keepdim=True) * self.class_weights.add(torch.nan)
            elif labels is None or rows is None:
                logits, fitted = self._by_running_state(features, rows, repeatable)
            else:
                logits = self._with_labels(rows, repeatable, step)
        if not in_backward():
            if labels is None:
                self._await_labels(learns=torch.is_grad_enabled() or reentrant)
                with no_autograd():
                    self._unlabelled = detached(features).clone(), step, fitted
            if repeatable and logits.requires_grad and not overflowed:
                logits.register_hook(self._passes[-1].expire)
        return logits.reshape(*features.shape[:-1], logits.shape[-1])

    _train = eager(_training_pass, "LDAHead in training mode")

    def _with_labels(self, rows: Rows, repeatable: bool, step: Step) -> Tensor:
        dtype = rows.features.dtype

        def read() -> tuple[Classifier, RunningState, Tensor]:
            classifier = self._classifier(dtype)
            start = detached(self.warm_start).to(dtype, copy=True)
            return classifier, read_state(self._buffers, dtype), start

        classifier, state, start = self._as_first_seen(rows.features, repeatable, read)
        batch = classifier.admitted(rows, state)
        if self.statistics == "running":
            logits, likelihoods, solution = classifier.held_out(batch, state, start)
        else:
            alone = classifier.fitted(rows)
            found = classifier.affine_map(alone, start)
            warn_of_leak(rows, alone.class_weights)
            logits = logits_of(rows.features, found.weight, found.bias, None)
            likelihoods, solution = None, found.discriminant.needed_solution
        if self._learning():
            with no_autograd():
                state = step(classifier, batch, likelihoods)
                if solution is None and not self._options.are_default:
                    solution = classifier.discriminant(state, start).projection.solution
                write_state(self._buffers, state)
                if solution is not None:
                    self.warm_start.copy_(solution.x)
            self._unlabelled, self._unobserved = None, 0
        self._remember(solution)
        return logits

    def _by_running_state(
        self, features: Tensor, rows: Rows | None, repeatable: bool
    ) -> tuple[Tensor, Discriminant]:
        def read() -> tuple[Classifier, RunningState, AffineMap]:
            state = read_state(self._buffers, features.dtype)
            classifier = self._classifier(features.dtype)
            return classifier, state, self._noted(classifier.training_map(state))

        classifier, state, found = self._as_first_seen(features, repeatable, read)
        fitted = found.discriminant
        if rows is not None:
            flat = classifier.without_labels(rows, state, fitted.spread)
            features = flat.reshape(features.shape)
        return logits_of(features, *found[1:]), fitted

    def _await_labels(self, learns: bool) -> None:
        with no_autograd():
            # Passes that only look, as those of `update_bn` do, need no labels.
            if learns or not detached(self.class_weights).any():
                self._unobserved += 1
            if self._unobserved == _MOST_UNOBSERVED_PASSES + 1:
                self._unobserved += 1
                warn_at_caller(
                    "LDAHead has had several training passes and no labels, so it learns nothing. "
                    "Call head.observe(labels) after each pass, or pass the labels as "
                    "head(features, labels). To freeze the head, call head.eval()."
                )

    def _as_first_seen(self, features: Tensor, repeatable: bool, read: Callable[[], T]) -> T:
        """`read()`, or what it gave in the pass that a checkpoint is now repeating."""
        with no_autograd():
            if not (repeatable or in_backward()):
                return read()
            fingerprint = fingerprint_of(detached(features).reshape(-1, self.in_features))
            if in_backward():
                return repeated_pass(self._passes, fingerprint, "LDAHead").before
            # The states are large, so each is kept only until its backward pass.
            waiting = (p for p in self._passes if not (p.repeated_at or p.backward_has_run))
            self._passes = deque([*waiting, Pass(fingerprint, read())], REMEMBERED_PASSES)
            return self._passes[-1].before

    def _solve(self, state: RunningState) -> AffineMap:
        return self._noted(self._classifier(state.within.dtype).evaluation_map(state))

    def _noted(self, found: AffineMap) -> AffineMap:
        """Keep its solve as `last_solution`."""
        fitted = found.discriminant
        self._remember(fitted.needed_solution if fitted.shares.any() else None)
        return found

    def _settings(self) -> tuple[Any, ...]:
        return self._criterion, self.shrinkage, self.momentum, self.temperature

    def _classifier(self, dtype: torch.dtype) -> Classifier:
        """For the state as it is."""
        classifier = self._new_classifier(dtype)
        return self._for_format_1(classifier) if self._is_legacy() else classifier

    def _new_classifier(self, dtype: torch.dtype) -> Classifier:
        fisher = self._criterion != "trace_ratio"
        criterion = Criterion(self.rank, fisher, self.detach_projection, self._options)
        priors = None if self.priors is None else detached(self.priors).to(dtype, copy=True)
        return Classifier(criterion, self.shrinkage, self.momentum, self.temperature, priors)

    def _for_format_1(self, classifier: Classifier) -> Classifier:
        """With that format's defaults, for the arguments that the user left open."""
        fisher = (self._criterion or FORMAT_1_CRITERION) == "fisher"
        return classifier._replace(
            criterion=classifier.criterion._replace(fisher=fisher),
            shrinkage=FORMAT_1_SHRINKAGE if self.shrinkage == "auto" else self.shrinkage,
            masks_absent=True,
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = self.within.device
        super()._apply(fn, recurse)
        if self.within.device != device:
            self._forget_passes()
        return self

    def _forget_passes(self) -> None:
        self._passes = deque()
        self._unlabelled = None
        self._unobserved = 0

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state_dict.update(added_entries(state_dict, prefix))
        count = state_dict.get(prefix + "class_count")
        if count is not None and not count.is_meta and round(float(count)) != self.num_classes:
            # Torch refuses the tables of classes, if they are there. The rest is of no use alone.
            for name in self._buffers.keys() - {*CLASS_TABLES, "priors"}:
                if prefix + name in state_dict:
                    state_dict[prefix + name] = self._buffers[name]
        elif prefix + "class_means" in state_dict:
            self._from_meta = False
        super()._load_from_state_dict(state_dict, prefix, *args)
        self._from_meta |= self.within.is_meta
        self._is_legacy()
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
        state["_buffers"].update(added_entries(state["_buffers"]))
        full_rank = min(state["num_classes"] - 1, state["in_features"])
        super().__setstate__(
            {"temperature": "auto", "_rank_is_given": state["rank"] != full_rank, **state}
        )
        self._is_legacy()
        self._forget_passes()
        self._register_map()
        self._prepare()
