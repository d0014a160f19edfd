"""The LDA head as a scikit-learn estimator. This module needs scikit-learn; no other does."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, Self

import numpy as np
import scipy.special
import torch
from numpy.typing import NDArray
from torch.nn.functional import pad

from .nn import LDAHead
from .nn._lda.samples import nonzero

try:
    from sklearn.base import (
        BaseEstimator,
        ClassifierMixin,
        ClassNamePrefixFeaturesOutMixin,
        TransformerMixin,
    )
    from sklearn.utils.multiclass import check_classification_targets, unique_labels
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("torchrdf.sklearn needs scikit-learn 1.6 or later; install it.") from error

__all__ = ["LDAClassifier"]


class LDAClassifier(
    ClassNamePrefixFeaturesOutMixin,  # type: ignore[misc]
    ClassifierMixin,  # type: ignore[misc]
    TransformerMixin,  # type: ignore[misc]
    BaseEstimator,  # type: ignore[misc]
):
    """Shrunk linear discriminant analysis with calibrated probabilities, in float64.

    The arguments are those of `torchrdf.nn.LDAHead`, and `priors` follows the order of `classes_`.
    `X` is `(n, d)`, and `y` and `sample_weight` are `(n,)`. Labels may be of any type.

    Attributes:
        classes_: the K labels, sorted.
        head_: the fitted `LDAHead`, whose class i is `classes_[i]`.

    Raises:
        NotFittedError: scikit-learn's, for a prediction or `transform` before a fit.
        ValueError: from any method, if `X` is not finite, or d differs from that of the fit.

    Example:
        >>> from torchrdf.sklearn import LDAClassifier
        >>> model = LDAClassifier().fit([[0], [2], [3], [5]], ["low", "low", "high", "high"])
        >>> model.predict([[1], [4]]).tolist(), model.predict_proba([[2.5]]).round(3)
        (['low', 'high'], array([[0.5, 0.5]]))
    """

    classes_: NDArray[Any]
    head_: LDAHead

    def __init__(
        self,
        *,
        rank: int | None = None,
        criterion: Literal["trace_ratio", "fisher"] = "fisher",
        shrinkage: float | Literal["auto"] = "auto",
        temperature: float | Literal["auto"] = "auto",
        priors: Any = None,
        device: Any = None,
    ) -> None:
        self.rank, self.criterion, self.shrinkage = rank, criterion, shrinkage
        self.temperature, self.priors, self.device = temperature, priors, device

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to the rows of `X`, forget any earlier ones, and return the estimator.

        Raises:
            ValueError: if `y` has only one class, or an argument of the estimator is out of range.
        """
        with self._unchanged_on_error():
            X, y = self._begin(X, y, None)
            return self._learn(self.head_.fit, X, y, sample_weight)

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Add a batch, and return the estimator. The first call must name all `classes`.

        Raises:
            ValueError: if `classes` is missing at first or differs later, or lacks a label of `y`.
        """
        with self._unchanged_on_error():
            if not self.__sklearn_is_fitted__():
                if classes is None:
                    raise ValueError("classes must be passed on the first call to partial_fit.")
                X, y = self._begin(X, y, classes)
                return self._learn(self.head_.fit, X, y, sample_weight)
            if not (classes is None or np.array_equal(unique_labels(classes), self.classes_)):
                raise ValueError(f"classes={classes!r} differs from the earlier {self.classes_!r}.")
            X, y = validate_data(self, X, y, dtype=np.float64, reset=False)
            check_classification_targets(y)
            return self._learn(self.head_.partial_fit, X, y, sample_weight)

    def predict(self, X: Any) -> NDArray[Any]:
        """The most likely label of each row, `(n,)`."""
        best = self._logits(X).argmax(1)
        return np.asarray(self.classes_[best])

    def predict_proba(self, X: Any) -> NDArray[Any]:
        """The probabilities, `(n, K)`, in the order of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> NDArray[Any]:
        """The logarithms of the probabilities, `(n, K)`."""
        return np.asarray(scipy.special.log_softmax(self._logits(X), axis=1))

    def decision_function(self, X: Any) -> NDArray[Any]:
        """The logits, `(n, K)`; for two classes, the second less the first, `(n,)`."""
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def transform(self, X: Any) -> NDArray[Any]:
        """The discriminant projection, `(n, rank)`."""
        features = self._features(X)
        return self.head_.transform(features).numpy(force=True)

    @property
    def coef_(self) -> NDArray[Any]:
        """The weights of `decision_function`, `(K, d)`; for two classes, `(1, d)`."""
        return self._decisive(self._fitted_head().to_linear().weight)

    @property
    def intercept_(self) -> NDArray[Any]:
        """The offsets of `decision_function`, `(K,)`; for two classes, `(1,)`."""
        return self._decisive(self._fitted_head().to_linear().bias)

    @property
    def means_(self) -> NDArray[Any]:
        """Each class's mean, `(K, d)`."""
        return self._fitted_head().class_means.numpy(force=True).copy()

    @property
    def priors_(self) -> NDArray[Any]:
        """The given priors, or else the classes' shares of the data, `(K,)`."""
        head = self._fitted_head()
        weights = head.class_weights if head.priors is None else head.priors
        return (weights / weights.sum()).numpy(force=True)

    @property
    def explained_variance_ratio_(self) -> NDArray[Any]:
        """Each of Fisher's directions' share of the variance between classes, `(rank,)`."""
        head = self._fitted_head()
        variances = head._discriminant_of_data(torch.float64).explained_variance()
        return pad(variances / nonzero(variances.sum()), (0, head.rank))[: head.rank].numpy(
            force=True
        )

    def _fitted_head(self) -> LDAHead:
        check_is_fitted(self)
        return self.head_

    def _decisive(self, rows: torch.Tensor) -> NDArray[Any]:
        return (rows.diff(dim=0) if len(rows) == 2 else rows).numpy(force=True)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "head_")

    @property
    def _n_features_out(self) -> int:
        return self.head_.rank

    @contextmanager
    def _unchanged_on_error(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _begin(self, X: Any, y: Any, classes: Any) -> tuple[Any, Any]:
        """Make a new head for these data, and return them checked."""
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_ = unique_labels(y if classes is None else classes)
        if len(self.classes_) < 2:
            raise ValueError("LDAClassifier needs two or more classes, got one class.")
        options = self.get_params() | {"dtype": torch.float64}
        self.head_ = LDAHead(X.shape[1], len(self.classes_), **options).eval()
        return X, y

    def _learn(self, update: Callable[..., Any], X: Any, y: Any, weights: Any) -> Self:
        if len(unknown := np.setdiff1d(y, self.classes_)):
            raise ValueError(f"y has the label {unknown[0]!r}, which is not in classes.")
        # In evaluation mode the head would solve after each batch, not before a prediction.
        torch.nn.Module.train(self.head_, True)
        try:
            update(X, np.searchsorted(self.classes_, y), weights)
        finally:
            torch.nn.Module.train(self.head_, False)
        return self

    def _features(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False)

    def _logits(self, X: Any) -> NDArray[Any]:
        features = self._features(X)
        logits: NDArray[Any] = self.head_(features).numpy(force=True)
        return logits
