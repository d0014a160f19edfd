"""The head's shrinkage and temperature on collinear, scarce and uneven data, and many classes."""

import math

import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils._python_dispatch import TorchDispatchMode

import torchrdf as rdf
from tests.helpers import close
from tests.nn.lda.test_robustness import IMAGES, LABELS, WAYS, fed, scores, split, trained


@pytest.fixture(autouse=True)
def in_float32(seeded_float64):
    torch.set_default_dtype(torch.float32)


def first_of_each(counts):
    order = torch.randperm(len(LABELS))
    parts = [order[LABELS[order] == c].tensor_split([n]) for c, n in enumerate(counts)]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1][:40] for part in parts])


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("width", [12, 60])
def test_quiet_directions_that_carry_the_class_are_not_shrunk_away(way, width, dtype):
    labels, train = torch.arange(3000) % 3, 10 * width
    loud = torch.randn(3000, 4) @ torch.randn(4, width)
    features = (loud + 0.02 * (torch.randn(3000, width) + 2 * torch.eye(3, width)[labels])).to(
        dtype
    )
    peer = LinearDiscriminantAnalysis().fit(features[:train], labels[:train])
    head = fed(way, features[:train], labels[:train], 3, dtype=dtype)
    plain = peer.score(features[train:], labels[train:])
    assert scores(head, features[train:], labels[train:])[0] > plain - 0.02 > 0.7


@pytest.mark.parametrize("shots", [1, 2, 5])
@pytest.mark.parametrize(
    "activation", [torch.tanh, lambda x: (x - 2).relu()], ids=["dense", "rare"]
)
def test_a_few_samples_a_class_beat_a_uniform_guess(shots, activation):
    features = activation(IMAGES @ torch.randn(64, 300))
    for _ in range(3):
        train, test = first_of_each([shots] * 10)
        head = fed("fit", features[train], LABELS[train])
        assert scores(head, features[test], LABELS[test])[1] < 0.9 * math.log(10)


@pytest.mark.parametrize(("classes", "apart"), [(3, 1), (3, 8), (40, 2), (600, 1)])
def test_the_temperature_is_one_for_gaussian_classes(classes, apart):
    labels = torch.arange(20_000) % classes
    features = apart * torch.randn(classes, 8)[labels] + torch.randn(20_000, 8)
    heads = (fed("fit", features, labels, classes, temperature=t) for t in ("auto", 1))
    fitted, plain = (head.to_linear().weight.detach().norm() for head in heads)
    assert 0.88 < fitted / plain < 1.1


def test_pieces_give_nearly_the_probabilities_of_one_fit():
    features, (train, test) = nn.Linear(64, 48)(4 * IMAGES - 1).tanh().detach(), split(1200)
    whole, pieces = (
        fed(way, features[train], LABELS[train], batch=120).eval()(features[test]).softmax(1)
        for way in ("fit", "partial_fit")
    )
    assert (whole - pieces).abs().max() < 0.025


@pytest.mark.parametrize("unit", [1e-25, 1e20])
def test_the_temperature_is_the_same_in_any_unit_of_the_weights(unit):
    plain, scaled = (
        rdf.nn.LDAHead(64, 10).fit(IMAGES, LABELS, torch.full(LABELS.shape, weight)).eval()(IMAGES)
        for weight in (1.0, unit)
    )
    close(scaled, plain, 1e-3)


def test_many_classes_make_no_array_larger_than_some_rows_of_logits():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    labels = torch.arange(9000) % 3000
    features, head = torch.randn(3000, 8)[labels] + torch.randn(9000, 8), rdf.nn.LDAHead(8, 3000)
    with Largest() as fitting:
        head.fit(features, labels)
    with Largest() as training:
        head(features[:64].requires_grad_(), labels[:64])
    assert fitting.size <= 256 * 3000 and training.size <= 64 * 3000


@pytest.mark.parametrize("way", ["labels", "observe"])
def test_a_body_on_a_long_tail_keeps_up_with_a_linear_head(way):
    train, test = first_of_each([round(130 * 0.01 ** (c / 9)) for c in range(10)])
    body = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 48), nn.ReLU())
    ours, linear = (
        scores(trained(kind, body, torch.optim.Adam, train, 400), IMAGES[test], LABELS[test])[0]
        for kind in (way, "linear")
    )
    assert ours > linear - 0.01


def test_the_training_prior_is_whole_and_follows_a_new_mix_of_classes():
    head = rdf.nn.LDAHead(4, 4)
    for labels in torch.tensor([[0] * 90 + [1] * 10] * 20 + [[2] * 75 + [3] * 25] * 10).split(
        [20, 10]
    ):
        for batch in labels:
            # Features without a signal leave only the prior.
            found = head(torch.randn(100, 4, requires_grad=True), batch).softmax(1).mean(0)
        close(found, labels[0].bincount(minlength=4) / 100, 0.05)
    assert head.class_weights.tolist() == [1800, 200, 750, 250]
    assert cross_entropy(head.eval()(torch.randn(100, 4)), labels[0]) > 1
