import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits, load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import RFE
from sklearn.metrics import log_loss
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.helpers import close
from torchrdf.sklearn import LDAClassifier


@parametrize_with_checks([LDAClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_importing_the_package_does_not_import_scikit_learn():
    program = "import sys, torchrdf; assert 'sklearn' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_without_shrinkage_it_is_scikit_learns_lda_for_any_labels():
    X, y = load_wine(return_X_y=True, as_frame=True)
    names = pd.Series(np.array(["c", "a", "b"])[y])
    ours = LDAClassifier(shrinkage=0).fit(X, names)
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(X, names)
    close(ours.predict_proba(X), peer.predict_proba(X), 1e-7)
    assert ours.predict(X).tolist() == peer.predict(X).tolist()
    assert list(ours.set_output(transform="pandas").transform(X)) == [
        "ldaclassifier0",
        "ldaclassifier1",
    ]


@pytest.mark.parametrize("order", ["shuffled", "by class"])
def test_partial_fit_predicts_as_fit_does(order):
    X, y = load_digits(return_X_y=True)
    train, test = np.split(np.random.default_rng(0).permutation(len(y)), [800])
    train = train[y[train].argsort()] if order == "by class" else train
    whole, pieces = LDAClassifier().fit(X[train], y[train]), LDAClassifier()
    for rows in np.split(train, 8):
        pieces.partial_fit(X[rows], y[rows], classes=range(10))
    assert (whole.predict(X[test]) == pieces.predict(X[test])).mean() > 0.99
    losses = [log_loss(y[test], model.predict_proba(X[test])) for model in (pieces, whole)]
    assert losses[0] < 1.2 * losses[1]


def test_bad_input_leaves_the_estimator_as_it_was():
    X, y = load_wine(return_X_y=True)
    model = LDAClassifier().fit(X, y)
    before = model.predict_proba(X)
    for call, message in [
        (lambda: model.fit(X[:, :4], y, -np.ones(len(y))), "negative"),
        (lambda: model.partial_fit(X, y + 1), "not in classes"),
        (lambda: model.partial_fit(X, y, classes=[0, 1]), "differs"),
        (lambda: LDAClassifier().partial_fit(X, y), "first call"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert (model.predict_proba(X) == before).all()


@pytest.mark.parametrize("classes", [2, 3])
def test_its_attributes_are_scikit_learns(classes):
    X, y = load_wine(return_X_y=True)
    X, y = X[y < classes], y[y < classes]
    ours, theirs = LDAClassifier(shrinkage=0), LinearDiscriminantAnalysis(solver="eigen").fit(X, y)
    assert not hasattr(ours, "coef_")
    ours.fit(X, y)
    for name in ("means_", "priors_", "explained_variance_ratio_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8)
    assert (ours.coef_.shape, ours.intercept_.shape) == (
        theirs.coef_.shape,
        theirs.intercept_.shape,
    )
    # A shift that all classes share changes no probability.
    shift = (theirs.coef_ - ours.coef_)[0] * (classes > 2)
    np.testing.assert_allclose(ours.coef_ + shift, theirs.coef_, rtol=1e-7)
    np.testing.assert_allclose(
        (X @ ours.coef_.T + ours.intercept_).squeeze(), ours.decision_function(X)
    )


def test_recursive_elimination_keeps_the_features_with_a_signal():
    rng = np.random.default_rng(0)
    y = np.arange(300) % 3
    X = rng.normal(size=(300, 8)) + 2 * np.eye(3, 8)[y]
    assert (
        RFE(LDAClassifier(), n_features_to_select=3).fit(X, y).support_.tolist()
        == [1] * 3 + [0] * 5
    )
