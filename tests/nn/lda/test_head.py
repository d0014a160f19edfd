import copy

import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.nn.functional import cross_entropy

import torchrdf as rdf
from tests.helpers import check_slope, close

CRITERIA = ["trace_ratio", "fisher"]


def blobs(n=60, d=5, classes=3):
    labels = torch.arange(n) % classes
    return torch.randn(n, d) + 2 * torch.randn(classes, d)[labels], labels


def accuracy(head, features, labels):
    return float((head.eval()(features).argmax(1) == labels).double().mean())


def test_fisher_without_shrinkage_is_scikit_learns_lda():
    features, labels = blobs(61)
    head = rdf.nn.LDAHead(5, 3, criterion="fisher", shrinkage=0).fit(features, labels).eval()
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(features.numpy(), labels.numpy())
    close(head(features).softmax(1), peer.predict_proba(features.numpy()), 1e-8)
    assert head.transform(features).shape == (61, 2)


def test_fisher_on_raw_digits_is_near_scikit_learn():
    features, labels = load_digits(return_X_y=True)
    head = rdf.nn.LDAHead(64, 10, criterion="fisher").fit(features[::2], labels[::2]).eval()
    ours = (head(features[1::2]).argmax(1).numpy() == labels[1::2]).mean()
    peer = LinearDiscriminantAnalysis().fit(features[::2], labels[::2])
    assert ours >= peer.score(features[1::2], labels[1::2]) - 0.015


@pytest.mark.parametrize("count", [100, 1000])
@pytest.mark.parametrize("kind", ["pixels", "relu"])
def test_the_default_is_near_scikit_learns_shrunk_lda(kind, count):
    features, labels = map(torch.tensor, load_digits(return_X_y=True))
    features = features if kind == "pixels" else (features @ torch.randn(64, 200)).relu()
    train = features[:count], labels[:count]
    peer = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(*train)
    head = rdf.nn.LDAHead(features.shape[1], 10).fit(*train)
    ours = accuracy(head, features[count:], labels[count:])
    assert ours >= peer.score(features[count:], labels[count:]) - 0.015


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_gradient_of_the_ratio(criterion):
    features, labels = blobs()
    head = rdf.nn.LDAHead(5, 3, criterion=criterion)
    check_slope(lambda f, w: head.discriminant_ratio(f, labels, w), features, 0.5 + torch.rand(60))


def test_the_ratio_of_one_feature_is_between_over_within():
    head = rdf.nn.LDAHead(1, 2, shrinkage=0)
    close(head.discriminant_ratio([[-4.0], [-2], [2], [4]], [0, 0, 1, 1]), 9.0)
    assert not head.class_weights.any()


@pytest.mark.parametrize("criterion", CRITERIA)
def test_scale_offset_and_constant_features_do_not_matter(criterion, device):
    features, labels = (t.to(device) for t in blobs())
    expected = rdf.nn.LDAHead(5, 3, criterion=criterion, device=device)(features, labels)
    scaled = features * torch.logspace(-6, 6, 5, device=device) + 0.3
    padded = torch.cat(
        [scaled, torch.zeros_like(scaled[:, :1]), torch.full_like(scaled[:, :1], 0.1)], 1
    )
    close(rdf.nn.LDAHead(7, 3, criterion=criterion, device=device)(padded, labels), expected, 1e-7)


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize("shrinkage", [0, 0.1])
def test_three_samples_without_scatter_are_classified(criterion, shrinkage):
    head = (
        rdf.nn.LDAHead(1, 2, criterion=criterion, shrinkage=shrinkage)
        .fit([[0], [1], [1]], [0, 1, 1])
        .eval()
    )
    logits = head([[0], [1]])
    assert logits.isfinite().all() and logits.argmax(1).tolist() == [0, 1]


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(
    "kind", ["wide", "absent", "collapsed", "dead", "one_class", "one_sample", "duplicated"]
)
def test_degenerate_batches_give_finite_logits_and_gradients(criterion, kind, dtype):
    features, labels = torch.randn(16, 64, dtype=dtype), torch.arange(16) % 10
    features, labels = {
        "wide": (features, labels),
        "absent": (features, labels % 3),
        "collapsed": (torch.ones_like(features), labels),
        "dead": (features * (torch.arange(64) < 4), labels),
        "one_class": (features, 0 * labels),
        "one_sample": (features[:1], labels[:1]),
        "duplicated": (features[:, :1].repeat(1, 64), labels),
    }[kind]
    head = rdf.nn.LDAHead(64, 10, criterion=criterion, dtype=dtype)
    logits = head(features.requires_grad_(), labels)
    cross_entropy(logits, labels).backward()
    assert logits.isfinite().all() and features.grad.abs().max() < 1e3
    assert set(head.eval()(features).argmax(1).tolist()) <= set(labels.tolist())


def test_accumulating_batches_equals_one_fit():
    features, labels = blobs()
    order = labels.argsort()
    whole, pieces = (rdf.nn.LDAHead(5, 3, temperature=1) for _ in range(2))
    whole, averaged = (
        whole.fit(features, labels),
        rdf.nn.LDAHead(5, 3, momentum=None, temperature=1),
    )
    for rows in order.split(13):
        pieces.partial_fit(features[rows], labels[rows])
        averaged(features[rows], labels[rows])
    for head in (pieces, averaged):
        close(head.eval()(features), whole.eval()(features))


def test_running_statistics_follow_the_momentum():
    features, labels = blobs()
    head = rdf.nn.LDAHead(5, 3, momentum=0.25)
    head(features, labels)
    first = head.class_means.clone()
    head(features + 4, labels)
    close(head.class_means, first + 1)


def test_weights_ignored_labels_and_priors():
    features, labels = blobs()
    counts = torch.arange(60) % 4
    repeated = rdf.nn.LDAHead(5, 3).fit(
        features.repeat_interleave(counts, 0), labels.repeat_interleave(counts)
    )
    expected = repeated.eval()(features)
    close(rdf.nn.LDAHead(5, 3).fit(features, labels, counts).eval()(features), expected)
    ignored, head = torch.where(counts > 0, labels, -100), rdf.nn.LDAHead(5, 3, temperature=1)
    head(features, ignored, counts.clamp(min=1))
    repeated.temperature = 1
    close(head.eval()(features), repeated(features))
    priors = torch.tensor([0.7, 0.2, 0.1])
    heads = rdf.nn.LDAHead(5, 3, priors=priors), rdf.nn.LDAHead(5, 3)
    for training in (True, False):
        shift = torch.sub(*(head.train(training)(features, labels) for head in heads))
        close(shift, (3 * priors).log().expand(60, 3))


def test_the_unit_of_fractional_weights_does_not_matter():
    (features, labels), weights = blobs(), torch.rand(60)
    small, large = (rdf.nn.LDAHead(5, 3).fit(features, labels, weights * c) for c in (1e-6, 1e3))
    close(small.eval()(features), large.eval()(features))


def test_a_soft_label_is_a_weighted_sample_in_each_class():
    features, _ = blobs()
    soft = torch.randn(60, 3).mul(3).softmax(1)
    copies = features.repeat_interleave(3, 0), torch.arange(180) % 3, soft.flatten()
    heads = [rdf.nn.LDAHead(5, 3, shrinkage=0.1).fit(*data) for data in [(features, soft), copies]]
    close(*(head.eval()(features) for head in heads))


def test_fit_in_float32_keeps_its_digits_on_many_samples_far_from_zero():
    labels = torch.arange(400_000) % 2
    features = (torch.randn(400_000, 2) + 1000 + labels[:, None]).float()
    head = rdf.nn.LDAHead(2, 2, dtype=torch.float32).fit(features, labels)
    close(head.class_means, features.double().reshape(-1, 2, 2).mean(0), 2e-7)


def test_the_first_prediction_after_fit_does_not_solve():
    (features, labels), steps = blobs(), []
    head = rdf.nn.LDAHead(5, 3, solver=rdf.PRP(), callback=steps.append).fit(features, labels)
    assert "prp" in head.last_solution.method and steps
    steps.clear()
    head.eval()(features.float())
    assert not steps


def test_a_warm_start_saves_steps():
    features, labels = blobs(200, 12, 5)
    head, steps = rdf.nn.LDAHead(12, 5, criterion="trace_ratio"), []
    for _ in range(4):
        head(features + 0.01 * torch.randn_like(features), labels)
        steps.append(head.last_solution.steps)
    assert steps[-1] < steps[0]


def test_bad_batches_are_refused_and_change_nothing():
    features, labels = blobs()
    head = rdf.nn.LDAHead(5, 3)
    with pytest.raises(RuntimeError, match="seen no data"):
        head.transform(features)
    head(features, labels)
    before = {name: value.clone() for name, value in head.state_dict().items()}
    poisoned = features.clone()
    poisoned[7, 2] = torch.nan
    for batch, message in [
        ((poisoned, labels), "features contains NaN or infinity at batch index 7"),
        ((features, labels + 1), "labels has a value outside 0 to 2 at batch index 2"),
        ((features, labels[1:]), "labels must have shape"),
        ((features, labels.double()), "labels must hold integers"),
        ((features, torch.ones(60, 3)), "not probabilities with a sum of 1 at batch index 0"),
        ((features[:, 1:], labels), "features must have shape"),
        ((features, labels, -torch.ones(60)), "weights has a negative entry"),
        ((features * 1e200, labels), "overflow"),
    ]:
        for call in (head, head.fit, head.partial_fit):
            with pytest.raises((ValueError, TypeError), match=message):
                call(*batch)
    with pytest.raises(ValueError, match="NaN or infinity at batch index 7"):
        head(poisoned)
    assert all(torch.equal(before[name], value) for name, value in head.state_dict().items())


@pytest.mark.parametrize("criterion", CRITERIA)
def test_the_quick_solve_agrees_with_the_general_one(criterion):
    features, labels = blobs(24, 4)
    quick, general = (
        rdf.nn.LDAHead(4, 3, criterion=criterion, statistics="batch", max_steps=n)
        for n in (None, 999)
    )
    results = []
    for head in (quick, general):
        logits = head(features.requires_grad_(), labels)
        results.append([logits, *torch.autograd.grad(logits.sin().sum(), features)])
    for ours, theirs in zip(*results):
        close(ours, theirs)
    assert torch.autograd.gradgradcheck(
        lambda f: copy.deepcopy(quick)(f, labels), features, fast_mode=True
    )


def test_a_batch_of_ignored_labels_uses_the_running_statistics():
    features, labels = blobs()
    head = rdf.nn.LDAHead(5, 3).fit(features, labels)
    close(head(features, torch.full((60,), -100)), head.eval()(features))
