"""What real data and long runs do to the LDA head, and what its probabilities mean."""

import copy
import gc

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy

import torchrdf as rdf
from tests.helpers import check_slope, close
from tests.nn.lda.test_head import blobs
from tests.nn.lda.test_training import after

IMAGES, LABELS = map(torch.tensor, load_digits(return_X_y=True))
IMAGES = IMAGES.float() / 16
WAYS = ["fit", "partial_fit", "labels", "observe"]


@pytest.fixture(autouse=True)
def in_float32(seeded_float64):
    torch.set_default_dtype(torch.float32)


def split(count):
    return torch.randperm(len(LABELS)).tensor_split([count])


def fed(way, features, labels, classes=10, batch=50, **options):
    head = rdf.nn.LDAHead(features.shape[1], classes, **options)
    if way == "fit":
        return head.fit(features, labels)
    for rows, known in zip(features.split(batch), labels.split(batch)):
        if way == "observe":
            head(rows)
            head.observe(known)
        else:
            (head if way == "labels" else head.partial_fit)(rows, known)
    return head


def scores(model, features, labels):
    with torch.no_grad():
        logits = model.eval()(features)
    return float((logits.argmax(1) == labels).float().mean()), float(cross_entropy(logits, labels))


def assert_level(ours, clean, points=0.015, ratio=1.2):
    assert ours[0] > clean[0] - points and ours[1] < ratio * clean[1]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("cells", "factor"),
    [
        (0, 255),
        (1, 1e9),
        (120, 20),
        (120, -1e6),
        (slice(0, None, 33), 255),
        ((70, slice(19, 22)), 1e6),
    ],
    ids=str,
)
def test_outliers_do_no_harm(way, cells, factor):
    train, test = split(300)
    spoilt = IMAGES[train]
    spoilt[cells] *= factor
    heads = fed(way, spoilt, LABELS[train]), fed(way, IMAGES[train], LABELS[train])
    assert_level(*(scores(head, IMAGES[test], LABELS[test]) for head in heads))


def test_an_outlier_leaves_the_gradient_exact_and_the_others_logits_alone():
    torch.set_default_dtype(torch.float64)
    head, (features, labels) = after(25), blobs(24)
    features = features + 5
    expected = copy.deepcopy(head)(features[1:], labels[1:])
    features[0] *= 1e4
    close(copy.deepcopy(head)(features, labels)[1:].softmax(1), expected.softmax(1), 0.02)
    check_slope(lambda f: cross_entropy(copy.deepcopy(head)(f, labels)[1:], labels[1:]), features)


@pytest.mark.parametrize("way", WAYS)
def test_a_rare_class_far_away_is_no_outlier(way):
    labels = (torch.arange(600) % 50 == 7).long()
    features = torch.randn(600, 8) + 1000 * labels[:, None]
    head = fed(way, features, labels, classes=2)
    assert head.class_weights.tolist() == [588, 12] and scores(head, features, labels)[0] == 1


def test_features_that_jump_for_good_are_followed():
    features, labels = blobs(6000)
    moved = 1e4 * features.roll(1, 1)
    head = fed("labels", torch.cat([features[:600], moved]), labels.repeat(2)[:6600], classes=3)
    assert (
        scores(head, moved, labels)[0]
        > scores(fed("fit", moved, labels, 3), moved, labels)[0] - 0.01
    )


@pytest.mark.parametrize("way", ["fit", "labels"])
@pytest.mark.parametrize("noise", [1e-7, 1e-5, 1e-3])
def test_noise_on_blank_pixels_does_no_harm(way, noise):
    train, test = split(200)
    results = [
        scores(fed(way, images[train], LABELS[train]), images[test], LABELS[test])
        for images in (IMAGES + noise * torch.randn_like(IMAGES), IMAGES)
    ]
    assert_level(*results)


def test_units_do_not_matter_even_for_a_tiny_feature_that_only_cancels_noise():
    labels, shared = torch.arange(2000) % 2, 5 * torch.randn(2000)
    features = torch.stack(
        [shared + 3 * labels + 0.3 * torch.randn(2000), shared, labels + torch.randn(2000)], 1
    )
    units = torch.tensor([1, 1e-5, 1])
    close(*(fed("fit", x, labels, 2).eval()(x) for x in (features, features * units)), 1e-2)
    train, test = split(300)
    scaled = IMAGES * 10 ** (6 * torch.rand(64) - 3)
    guesses = [
        fed("fit", x[train], LABELS[train]).eval()(x[test]).argmax(1) for x in (IMAGES, scaled)
    ]
    assert (guesses[0] == guesses[1]).float().mean() > 0.995


@pytest.mark.parametrize("way", WAYS)
def test_repeats_of_the_data_change_nothing(way):
    features = nn.Linear(64, 160)(4 * IMAGES - 1).tanh().detach()
    train, test = split(150)
    again = torch.cat([train, *(train[torch.randperm(150)] for _ in range(19))])
    once, often = (fed(way, features[rows], LABELS[rows], batch=30) for rows in (train, again))
    assert abs(often.sample_count - 150) < 1
    close(often.eval()(features[test]), once.eval()(features[test]), 0.02)


def test_a_long_stream_of_new_rows_is_counted_after_the_filter_is_full():
    labels = torch.arange(400_000) % 2
    head = fed("partial_fit", torch.randn(400_000, 2) + labels[:, None], labels, 2, batch=10_000)
    assert 0.8 < head.sample_count / 400_000 <= 1.001


@pytest.mark.parametrize("options", [{}, {"rank": 6}, {"criterion": "trace_ratio"}], ids=str)
@pytest.mark.parametrize("way", WAYS)
def test_the_temperature_is_nearly_the_best_one(way, options):
    features = nn.Linear(64, 48)(4 * IMAGES - 1).tanh().detach()
    train, test = split(600)
    logits = fed(way, features[train], LABELS[train], **options).eval()(features[test])
    losses = [cross_entropy(logits * 2 ** (step / 4), LABELS[test]) for step in range(-8, 9)]
    assert losses[8] < 1.1 * min(losses)


def test_true_gaussians_keep_their_posteriors():
    labels = torch.arange(9000) % 3
    features = torch.randn(9000, 4) + torch.eye(3, 4)[labels]
    truth = features[:, :3].softmax(1)
    assert (
        fed("fit", features, labels, 3).eval()(features).softmax(1) - truth
    ).abs().mean() < 0.015


def test_a_few_distinct_rows_keep_their_information():
    labels = torch.arange(4000) % 2
    features = torch.where(torch.rand(4000, 2) < 0.9, labels[:, None], 1 - labels[:, None]).float()
    accuracy, loss = scores(fed("fit", features, labels, 2), features, labels)
    assert accuracy > 0.88 and loss < 0.4


def test_a_number_divides_the_logits_and_numbers_throughout_leave_them_plain():
    features, labels = blobs()
    plain = {"shrinkage": 0.2, "momentum": None}
    heads = [rdf.nn.LDAHead(5, 3, **plain, temperature=t) for t in ("auto", 1, 4)]
    for training in (True, True, False):
        auto, one, four = (h.train(training)(features.requires_grad_(), labels) for h in heads)
        close(auto, one, 1e-6)
        close(4 * four, one, 1e-6)
    for bad in (0, -1.0, "fitted", torch.inf):
        with pytest.raises(ValueError, match="temperature"):
            rdf.nn.LDAHead(5, 3, temperature=bad)


@pytest.mark.parametrize("options", [{"callback": lambda _: None}, {"max_steps": 999}], ids=list)
def test_an_idle_option_changes_nothing(options):
    heads = rdf.nn.LDAHead(5, 3), rdf.nn.LDAHead(5, 3, **options)
    for training in (True, True, False):
        batch = blobs()
        assert torch.equal(*(head.train(training)(*batch) for head in heads))


def trained(way, body, optimizer, train, steps, **options):
    width = body(IMAGES[:2]).shape[1]
    head = nn.Linear(width, 10) if way == "linear" else rdf.nn.LDAHead(width, 10, **options)
    model = nn.Sequential(copy.deepcopy(body), head)
    optimizer = optimizer(model.parameters())
    for rows in train[torch.randint(len(train), (steps, 32))]:
        arguments = (LABELS[rows],) * (way == "labels")
        loss = cross_entropy(head(model[0](IMAGES[rows]), *arguments), LABELS[rows])
        if way == "observe":
            head.observe(LABELS[rows])
        optimizer.zero_grad()
        loss.backward()
        assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
        optimizer.step()
    return model


@pytest.mark.parametrize("seed", range(1, 5))
def test_a_fast_start_without_labels_kills_few_units(seed):
    torch.manual_seed(seed)
    train, test = split(1200)
    body = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 32), nn.ReLU())
    model = trained("observe", body, lambda p: torch.optim.SGD(p, 0.1, 0.9), train, 150)
    assert scores(model, IMAGES[test], LABELS[test])[0] > 0.93
    assert model[0](IMAGES).any(0).sum() >= 20


@pytest.mark.parametrize("way", ["labels", "observe"])
@pytest.mark.parametrize("dropout", [0, 0.5])
def test_sgd_from_a_cold_start_keeps_up_with_a_linear_head(way, dropout):
    train, test = split(1200)
    body = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Dropout(dropout))
    ours, linear = (
        trained(kind, body, lambda p: torch.optim.SGD(p, 0.05, 0.9), train, 300)
        for kind in (way, "linear")
    )
    before = scores(ours, IMAGES[test], LABELS[test])
    # The statistics hold the noise of dropout, which costs a few points early in a run.
    allowed = (0.035, 2) if dropout else (0.015, 1.5)
    assert_level(before, scores(linear, IMAGES[test], LABELS[test]), *allowed)
    ours[1].fit(ours[0](IMAGES[train]), LABELS[train])
    assert_level(scores(ours, IMAGES[test], LABELS[test]), before, ratio=1.3)


@pytest.mark.parametrize(
    "options", [{"momentum": 0.5}, {"momentum": 0.5, "shrinkage": 0.1}], ids=str
)
def test_a_unit_that_dies_and_comes_back(options):
    head, centres = rdf.nn.LDAHead(6, 3, **options), 2 * torch.eye(3, 6)
    for step in range(200):
        labels = torch.arange(24) % 3
        features = centres[labels] + torch.randn(24, 6)
        features[:, 5] *= step < 5 or step > 190
        cross_entropy(head(features.requires_grad_(), labels), labels).backward()
        assert features.grad[:, :5].abs().max() < 10 and features.grad.isfinite().all()
    assert all(value.isfinite().all() for value in head.state_dict().values())


@pytest.mark.parametrize("way", ["labels", "observe"])
def test_an_overflow_under_autocast_is_left_to_the_gradient_scaler(way):
    head, (features, labels) = after(3), blobs()
    before, features[4, 2] = copy.deepcopy(head.state_dict()), torch.inf
    with torch.autocast("cpu", torch.float16):
        logits = head(features.requires_grad_(), labels if way == "labels" else None)
        assert not copy.deepcopy(head).eval()(features)[4].isfinite().any()
        with pytest.raises(ValueError, match="outside 0 to 2"):
            head(features.nan_to_num(0, 0), labels + 1)
    if way == "observe":
        head.observe(labels)
    cross_entropy(logits, labels).backward()
    assert logits.shape == (60, 3) and logits.isnan().all() and features.grad.isnan().all()
    assert all(value.equal(before[name]) for name, value in head.state_dict().items())


def test_offloading_saved_tensors_keeps_no_old_states():
    def covariances():
        tensors = (t for t in gc.get_objects() if type(t) is torch.Tensor)
        return sum(t.shape == (23, 23) for t in tensors)

    head, (features, labels) = rdf.nn.LDAHead(23, 3), blobs(d=23)
    for _ in range(20):
        with torch.autograd.graph.save_on_cpu():
            logits = head(features.requires_grad_(), labels)
        logits.sum().backward()
    assert covariances() <= 4
