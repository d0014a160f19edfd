"""Linear discriminant analysis as a classification head."""

from __future__ import annotations

import math
from contextlib import nullcontext
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor

from .._base import checks
from .._base.convert import require_device, require_room, to_labels, to_tensor, working_dtype
from .._base.modes import eager, full_precision, plain, untracked
from .._linalg.sharded import raising_together
from .._problems.lda import ClassStatistics, Discriminant, discriminant
from ._layer import SolvingLayer


class LDAHead(SolvingLayer):
    """Class logits from a discriminant projection that is solved for, not learnt.

    In training, `head(features, labels)` uses the batch's own statistics and passes the gradient
    through all of them. In evaluation, `head(features)` uses running statistics, as batch norm
    does. Features are standardised first, so their scale does not matter.

    Args:
        in_features: d.
        num_classes: K, at least 2.
        rank: the dimension of the projection; `min(K - 1, d)` by default.
        criterion: "trace_ratio", or "fisher" for the same solve after whitening.
        shrinkage: the share of the identity in the standardised covariance within classes.
        momentum: the share of each batch in the running statistics; None for a plain average.
        sync: pool the statistics over the ranks of `process_group`, in training and in `fit`.
        priors: `(K,)`, the classes' prior probabilities; by default their shares of the data.
        ignore_index: a label whose samples are left out of the statistics.
        detach_projection: treat the projection's basis as a constant in the backward pass.
        process_group: the group for `sync`; None for the default one.
        options: those of `solve`, from `solver` on; `on_failure` defaults to "warn".
    """

    class_weights: Tensor
    class_means: Tensor
    within: Tensor
    warm_start: Tensor
    priors: Tensor | None

    def __init__(
        self,
        in_features: int,
        num_classes: int,
        *,
        rank: int | None = None,
        criterion: Literal["trace_ratio", "fisher"] = "trace_ratio",
        shrinkage: float = 0.1,
        momentum: float | None = 0.3,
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
        self.criterion = checks.choice(criterion, "criterion", ("trace_ratio", "fisher"))
        self.shrinkage = checks.number(shrinkage, "shrinkage", 0, 1)
        self.momentum = None if momentum is None else checks.number(momentum, "momentum", 0, 1)
        self.sync, self.process_group = checks.flag(sync, "sync"), process_group
        self.ignore_index = checks.integer(ignore_index, "ignore_index")
        self.detach_projection = checks.flag(detach_projection, "detach_projection")
        shapes = {
            "class_weights": (classes,),
            "class_means": (classes, d),
            "within": (d, d),
            "warm_start": (d, self.rank),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, torch.zeros(shape, device=device, dtype=dtype))
        self.register_buffer("priors", None if priors is None else self._checked_priors(priors))
        self.format_version = self.format_version.to(self.within.device)
        self._fitted: tuple[Any, list[Tensor], Discriminant] | None = None

    def extra_repr(self) -> str:
        names = ("in_features", "num_classes", "rank", "criterion", "shrinkage", "momentum", "sync")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    @eager
    def forward(self, features: Any, labels: Any = None, weights: Any = None) -> Tensor:
        """From `features` `(..., d)` to logits `(..., K)`.

        Training needs integer `labels` `(...)`, and takes sample `weights` `(...)`.
        """
        with full_precision():
            if not self.training:
                features = self._finite_features(features)
                return self._running(features.dtype).logits(features)
            if labels is None:
                raise ValueError(
                    "labels are needed in training. To predict, call head.eval() first."
                )
            features, statistics = self._statistics(features, labels, weights)
            if statistics is None:
                if features.numel() == 0:
                    return features[..., :1].expand(*features.shape[:-1], self.num_classes)
                return self._running(features.dtype).logits(features)
            fitted = self._solve(statistics, for_batch=True)
            logits = fitted.logits(features)
            if self._learning():
                with untracked():
                    self._absorb(statistics, self.momentum)
                    self.warm_start.copy_(fitted.solution.x)
            return logits

    @eager
    def transform(self, features: Any) -> Tensor:
        """From `features` `(..., d)` to their projection `(..., rank)` by the running state."""
        with full_precision():
            features = self._finite_features(features)
            return self._running(features.dtype).transform(features)

    @eager
    def discriminant_ratio(self, features: Any, labels: Any, weights: Any = None) -> Tensor:
        """A batch's scatter between classes over that within them, in its best projection.

        The result is a differentiable scalar; its negative is a loss. The state does not change.
        """
        with full_precision():
            statistics = _require_samples(self._statistics(features, labels, weights)[1])
            return self._solve(statistics, for_batch=True).ratio()

    @eager
    def fit(self, features: Any, labels: Any, weights: Any = None) -> LDAHead:
        """Set the running statistics from a whole data set: `(..., d)`, `(...)` and `(...)`."""
        with full_precision(), untracked():
            statistics = _require_samples(self._statistics(features, labels, weights)[1])
            self._solve(statistics, for_batch=False)
            self._store(statistics)
        return self

    @eager
    def partial_fit(self, features: Any, labels: Any, weights: Any = None) -> LDAHead:
        """Add a batch to the running statistics, every sample counting the same."""
        with full_precision(), untracked():
            statistics = self._statistics(features, labels, weights)[1]
            if statistics is not None:
                self._absorb(statistics, None)
        return self

    def reset_running_stats(self) -> None:
        """Forget all data."""
        for buffer in (*self._stored(), self.warm_start):
            buffer.zero_()

    def _solve(self, statistics: ClassStatistics, for_batch: bool) -> Discriminant:
        dtype = statistics.means.dtype
        fitted = discriminant(
            statistics,
            self.rank,
            fisher=self.criterion == "fisher",
            shrinkage=self.shrinkage,
            priors=None if self.priors is None else self.priors.to(dtype, copy=True),
            warm_start=plain(self.warm_start).to(dtype) if for_batch else None,
            detached=self.detach_projection,
            options=self._options,
        )
        self._remember(fitted.solution)
        return fitted

    def _running(self, dtype: torch.dtype) -> Discriminant:
        """The solve for the running statistics, kept for as long as they hold the same values."""
        with untracked():
            state = [plain(t) for t in self._stored()]
            state += [] if self.priors is None else [plain(self.priors)]
            key = (
                dtype,
                self.within.dtype,
                self.within.device,
                self.criterion,
                self.shrinkage,
                len(state),
            )
            kept = self._fitted
            if kept is None or kept[0] != key or not all(map(torch.equal, kept[1], state)):
                if not bool(state[0].any()):
                    raise RuntimeError(
                        "LDAHead has seen no data. Train it on a batch, or call fit, first."
                    )
                statistics = ClassStatistics(*(t.to(dtype, copy=True) for t in state[:3]))
                kept = key, [t.clone() for t in state], self._solve(statistics, for_batch=False)
                self._fitted = kept
            return kept[2]

    def _absorb(self, batch: ClassStatistics, momentum: float | None) -> None:
        stored = (t.to(batch.means.dtype) for t in self._stored())
        self._store(ClassStatistics(*stored).merged(batch, momentum))

    def _stored(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.class_weights, self.class_means, self.within

    def _store(self, statistics: ClassStatistics) -> None:
        values, dtype = (statistics.weights, statistics.means, statistics.within), self.within.dtype
        if dtype != values[0].dtype and not all(v.to(dtype).isfinite().all() for v in values):
            raise ValueError(f"The statistics of features overflow the layer's {dtype}.")
        for buffer, value in zip(self._stored(), values):
            buffer.copy_(value)

    def _features(self, given: Any) -> Tensor:
        features = to_tensor(given, "features")
        if isinstance(given, Tensor):
            require_device(given.device, self.within.device, "features")
        if features.shape[-1:] != (self.in_features,):
            raise ValueError(
                f"features must have shape (..., {self.in_features}), got {tuple(features.shape)}."
            )
        return features.to(self.within.device)

    def _finite_features(self, given: Any) -> Tensor:
        features = self._features(given)
        checks.require_finite(features, "features", 1)
        return features

    def _statistics(
        self, features: Any, labels: Any, weights: Any
    ) -> tuple[Tensor, ClassStatistics | None]:
        """The features as a tensor, and their statistics if any sample counts."""
        pooled = self.sync and dist.is_available() and dist.is_initialized()
        with raising_together(self.within.device, self.process_group) if pooled else nullcontext():
            # Alone, the statistics show NaN at no extra cost. Pooled, they would not show where.
            features = self._finite_features(features) if pooled else self._features(features)
            membership, weights = self._membership(features, labels, weights)
        flat = features.reshape(-1, self.in_features)
        statistics = ClassStatistics.of(flat, membership, weights, pooled, self.process_group)
        total, _, check = statistics.summary
        if math.isfinite(check):
            return features, statistics
        checks.require_finite(features, "features", 1)
        if total > 0:
            raise ValueError(f"The squares of features overflow {features.dtype}; scale them down.")
        return features, None

    def _membership(
        self, features: Tensor, labels: Any, weights: Any
    ) -> tuple[Tensor, Tensor | None]:
        """One-hot rows `(n, K)`, and weights `(n, 1)` unless all are 1."""
        labels = to_labels(labels, "labels", features.device)
        _require_one_for_each(labels, features, "labels")
        if weights is not None:
            weights = to_tensor(weights, "weights", (features.dtype, features.device))
            _require_one_for_each(weights, features, "weights")
            checks.require_finite(weights, "weights", 0)
            checks.refuse(weights < 0, "weights has a negative entry")
            weights = weights.reshape(-1, 1)
        classes = torch.arange(self.num_classes, device=features.device)
        membership = labels.reshape(-1, 1) == classes
        if 0 <= self.ignore_index < self.num_classes or int(membership.sum()) < len(membership):
            kept = labels != self.ignore_index
            checks.refuse(
                kept & ((labels < 0) | (labels >= self.num_classes)),
                f"labels has a value outside 0 to {self.num_classes - 1}",
            )
            weights = kept.reshape(-1, 1).to(features.dtype) * (1 if weights is None else weights)
        return membership.to(features.dtype), weights

    def _checked_priors(self, given: Any) -> Tensor:
        priors = to_tensor(given, "priors").detach()
        if priors.shape != (self.num_classes,) or not bool(
            (priors.isfinite() & (priors > 0)).all()
        ):
            raise ValueError(f"priors must be {self.num_classes} positive numbers, got {given!r}.")
        return (priors / priors.sum()).to(self.within.device, working_dtype(self.within.dtype))


def _require_samples(statistics: ClassStatistics | None) -> ClassStatistics:
    if statistics is None:
        raise ValueError("features has no sample with a label and a weight above zero.")
    return statistics


def _require_one_for_each(values: Tensor, features: Tensor, name: str) -> None:
    if values.shape != features.shape[:-1]:
        raise ValueError(
            f"{name} must have shape {tuple(features.shape[:-1])}, one for each row of features; "
            f"got {tuple(values.shape)}."
        )
