"""The LDA head's training pass, and the statistics that it leaves."""

import copy
import math

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, one_hot
from torch.utils.checkpoint import checkpoint

import torchrdf as rdf
from tests.helpers import check_slope, close
from tests.nn.lda.test_head import accuracy, blobs

OPTIONS = [{}, {"criterion": "trace_ratio"}, {"rank": 1}, {"momentum": 0.4, "shrinkage": 0.2}]


def after(steps, width=5, **options):
    """A head that has seen features which are being trained."""
    head, (features, labels) = rdf.nn.LDAHead(width, 3, **options), blobs(12, width)
    for step in range(steps):
        head((features + step / 5 + 0.1 * torch.randn_like(features)).requires_grad_(), labels)
    return head


@pytest.mark.parametrize("options", [*OPTIONS, {"momentum": 1, "shrinkage": 0}], ids=str)
@pytest.mark.parametrize("steps", [0, 25])
@pytest.mark.parametrize("soft", [False, True])
def test_no_label_reaches_its_own_logits(options, steps, soft):
    head, (features, labels) = after(steps, 20, **options), blobs(10, 20)
    labels = torch.randn(10, 3).softmax(1) if soft else labels
    logits, weights = copy.deepcopy(head), torch.rand(10)
    logits = logits(features, labels, weights)
    for row in (0, 7):
        changed = labels.clone()
        changed[row] = labels[row + 1]
        other = copy.deepcopy(head)(features, changed, weights)
        close(other[row], logits[row], 1e-6)
        assert not torch.allclose(other, logits)


@pytest.mark.parametrize(
    ("width", "classes", "batch"), [(128, 2, 32), (256, 10, 16), (32, 100, 64)]
)
def test_noise_cannot_be_learnt(width, classes, batch, dtype):
    head, losses = rdf.nn.LDAHead(width, classes, dtype=dtype), []
    for _ in range(20):
        labels = torch.randint(classes, (batch,))
        losses.append(cross_entropy(head(torch.randn(batch, width, dtype=dtype), labels), labels))
    assert torch.stack(losses).mean() > math.log(classes) - 0.01


def test_the_update_formula_equals_a_solve_without_the_sample():
    (old, known), (new, labels) = blobs(30), blobs(7)
    head = rdf.nn.LDAHead(5, 3, shrinkage=0.2, momentum=None).fit(old, known)
    means, within = head.class_means.clone(), head.within.clone()
    variance = (torch.cat([old, new]) - old.mean(0)).square().mean(0)
    posteriors = head(new, labels).softmax(1)
    for row in range(7):
        rest = torch.arange(7) != row
        deviations, member = (new - means[labels])[rest], one_hot(labels[rest], 3).double()
        covariance = 0.8 * (30 * within + deviations.T @ deviations) / 37 + 0.2 * variance.diag()
        apart = new[row] - (10 * means + member.T @ new[rest]) / (10 + member.sum(0))[:, None]
        close(posteriors[row], (-0.5 * (apart @ covariance.inverse() * apart).sum(1)).softmax(0))


@pytest.mark.parametrize("options", [*OPTIONS, {"statistics": "batch"}], ids=str)
@pytest.mark.parametrize("steps", [0, 25])
def test_the_gradient_passes_through_everything(options, steps):
    head, (features, labels) = after(steps, **options), blobs(24)
    check_slope(
        lambda f, w: cross_entropy(copy.deepcopy(head)(f, labels, w), labels.roll(1)),
        features,
        0.5 + torch.rand(24),
    )
    gradients = []
    for detached in (False, True):
        twin = copy.deepcopy(head)
        twin.detach_projection = detached
        logits = twin(features.requires_grad_(), labels)
        gradients += torch.autograd.grad(logits[0].softmax(0)[0].logit(), features)
    assert gradients[0][1:].any() and not torch.allclose(*gradients)


def test_second_derivatives_and_forward_mode():
    head, (features, labels) = after(25), blobs(8)
    call, features = lambda f: copy.deepcopy(head)(f, labels), features.requires_grad_()
    assert torch.autograd.gradcheck(call, features, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, features, fast_mode=True)


def test_one_hot_labels_are_hard_ones():
    head, (features, labels) = after(3), blobs()
    twin = copy.deepcopy(head)
    close(head(features, labels), twin(features, one_hot(labels).float()))
    close(head.eval()(features), twin.eval()(features))


@pytest.mark.parametrize("slot", [False, True])
def test_a_batch_of_16_trains_a_width_of_128(slot):
    torch.set_default_dtype(torch.float32)
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float() / 16
    body = nn.Sequential(nn.Linear(64, 8), nn.ReLU(), nn.Linear(8, 128))
    head, optimizer = rdf.nn.LDAHead(128, 10), torch.optim.Adam(body.parameters(), lr=3e-3)
    with torch.no_grad():
        before = accuracy(copy.deepcopy(head).fit(body(images), labels), body(images), labels)
    for rows in torch.randint(len(labels), (250, 16)):
        logits = head(body(images[rows]), None if slot else labels[rows])
        if slot:
            head.observe(labels[rows])
        optimizer.zero_grad()
        cross_entropy(logits, labels[rows]).backward()
        optimizer.step()
    assert accuracy(head, body(images), labels) > before + 0.15


def test_features_at_rest_are_never_forgotten():
    centres = torch.randn(300, 8)
    labels = (300 * torch.rand(60, 32) ** 3).long().flatten().sort().values.reshape(60, 32)
    features = centres[labels] + torch.randn(60, 32, 8)
    head, whole = (rdf.nn.LDAHead(8, 300, temperature=1) for _ in range(2))
    for batch in zip(features, labels):
        head(*batch)
    close(head.eval()(centres), whole.fit(features, labels).eval()(centres))


def test_features_that_move_are_followed():
    features, labels = blobs(6000)
    head, moved = rdf.nn.LDAHead(5, 3).fit(features, labels), features.roll(2, 1) + 3
    for rows in torch.arange(6000).split(60):
        head(moved[rows], labels[rows])
    fitted = rdf.nn.LDAHead(5, 3).fit(moved, labels)
    assert accuracy(head, moved, labels) > accuracy(fitted, moved, labels) - 0.01


def test_observe_updates_as_labels_do():
    features, labels = blobs()
    head, twin = (rdf.nn.LDAHead(5, 3, temperature=2) for _ in range(2))
    for rows in torch.arange(60).split(20):
        expected = copy.deepcopy(head).eval()(features[rows])
        close(nn.Sequential(head)(features[rows]), expected)
        with pytest.raises(ValueError, match="labels must have shape"):
            head.observe(labels)
        head.observe(labels[rows])
        twin(features[rows], labels[rows])
    close(head.eval()(features), twin.eval()(features))
    with pytest.raises(RuntimeError, match="no features for these labels"):
        head.train().observe(labels)
    moving = after(25)
    check_slope(lambda f: cross_entropy(copy.deepcopy(moving)(f), labels), features)


def test_labels_that_never_come_are_warned_of_once():
    head, (features, _) = after(1), blobs()
    torch.optim.swa_utils.update_bn([features] * 20, nn.Sequential(nn.BatchNorm1d(5), head))
    with pytest.warns(UserWarning, match=r"head.observe\(labels\)") as caught:
        for _ in range(20):
            head(features)
    assert len(caught) == 1


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_repeats_a_pass_from_before_observe(reentrant):
    head, (features, labels), gradients = after(25), blobs(), []
    for run in (lambda f, x: f(x), lambda f, x: checkpoint(f, x, use_reentrant=reentrant)):
        twin, leaf = copy.deepcopy(head), features.clone().requires_grad_()
        output = run(lambda x, twin=twin: twin(x).sin(), leaf)
        twin.observe(labels)
        output.sum().backward()
        gradients.append(leaf.grad)
    close(*gradients)


def test_batch_statistics_ignore_the_past_and_warn_of_a_leak():
    head, (features, labels) = after(2, statistics="batch"), blobs()
    close(head(features, labels), rdf.nn.LDAHead(5, 3).fit(features, labels).eval()(features))
    with pytest.warns(UserWarning, match="leaks"):
        head(features[:6], labels[:6])
    episode = torch.where(torch.arange(60) < 6, labels, -100)
    support = rdf.nn.LDAHead(5, 3).fit(features[:6], labels[:6])
    close(head(features, episode), support.eval()(features))


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_a_head_in_half_precision_trains_on(half):
    features, labels = blobs(30_000, 12)
    head = rdf.nn.LDAHead(12, 3).to(half)
    for _ in range(8):
        head(features.to(half), labels)
    assert accuracy(head, features.to(half), labels) > 0.95
