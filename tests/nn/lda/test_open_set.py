"""A head whose set of classes grows, and inputs of no known class."""

import copy

import pytest
import torch
from scipy.spatial.distance import cdist
from torch.nn.functional import cross_entropy

import torchrdf as rdf
from tests.helpers import close
from tests.nn.lda.test_head import accuracy, blobs
from tests.nn.test_stored import STORED, unpickled


@pytest.mark.parametrize("options", [{}, {"rank": 2}, {"priors": [1, 2, 3]}], ids=str)
def test_a_grown_head_is_one_that_had_the_classes_from_the_start(options, device):
    features, labels = (t.to(device) for t in blobs(200, 6, 5))
    grown = rdf.nn.LDAHead(6, 3, device=device, **options).eval()
    options = {"priors": [1, 2, 3, 2, 2]} if "priors" in options else options
    whole, known = rdf.nn.LDAHead(6, 5, device=device, **options).eval(), labels < 3
    for head in (grown, whole):
        head.fit(features[known], labels[known])
    before = grown(features).softmax(1)
    close(grown.add_classes(2)(features).softmax(1)[:, :3], before, 1e-7)
    for head in (grown, whole):
        head.partial_fit(features[~known], labels[~known])
    close(grown(features), whole(features), 1e-2)
    assert grown.transform(features).shape == whole.transform(features).shape
    whole.load_state_dict(grown.state_dict())
    close(whole(features), grown(features))


def test_classes_are_added_between_a_pass_and_its_labels():
    labels, head = torch.arange(200) % 4, rdf.nn.LDAHead(6, 2)
    features = torch.randn(200, 6) + 5 * torch.eye(4, 6)[labels]
    head(features.requires_grad_(), labels.masked_fill(labels > 1, -100))
    logits = head(features)
    head.add_classes(2).observe(labels)
    logits.sum().backward()
    cross_entropy(head(features, labels), labels).backward()
    assert accuracy(head, features, labels) > 0.9 and features.grad.isfinite().all()
    with pytest.raises(ValueError, match="n must"):
        head.add_classes(-1)


def test_a_stored_head_grows():
    head, (features,) = unpickled("default", 3), STORED[3]["default"]["inputs"]
    close(head.add_classes(3)(features)[:, :4], STORED[3]["default"]["output"], 1e-4)
    assert head.rank == 6


@pytest.mark.parametrize("junk", [0, 77, torch.nan])
@pytest.mark.parametrize("version", [3, 4])
def test_a_loader_that_skips_tables_of_another_size_leaves_a_new_head(version, junk):
    stored = STORED[3]["default"]["state"] if version == 3 else unpickled("default", 3).state_dict()
    head, fresh = (rdf.nn.LDAHead(6, 5, device=d, dtype=torch.float32) for d in ("meta", "cpu"))
    for name, buffer in head.named_buffers():
        fits = name in stored and stored[name].shape == buffer.shape
        empty = torch.full(buffer.shape, junk).to(buffer.dtype)
        setattr(head, name, stored[name].clone() if fits else empty)
    head.eval()
    assert all(value.equal(head._buffers[name]) for name, value in fresh.state_dict().items())


def test_a_state_with_other_classes_changes_nothing():
    head, stored = rdf.nn.LDAHead(5, 4).fit(*blobs(classes=4)), rdf.nn.LDAHead(5, 3).fit(*blobs())
    before = copy.deepcopy(head.state_dict())
    with pytest.raises(RuntimeError, match="size mismatch for class_means"):
        head.load_state_dict(stored.state_dict())
    fitting = {k: v for k, v in stored.state_dict().items() if v.shape == before[k].shape}
    head.load_state_dict(fitting, strict=False)
    assert all(value.equal(before[name]) for name, value in head.state_dict().items())


@pytest.mark.parametrize("options", [{}, {"rank": 1, "criterion": "trace_ratio"}], ids=str)
def test_mahalanobis_is_scipys(options, device):
    (features, labels), others = blobs(), torch.randn(2, 7, 5)
    head = rdf.nn.LDAHead(5, 4, shrinkage=0, device=device, **options)
    with pytest.raises(RuntimeError, match="seen no data"):
        head.mahalanobis(others.to(device))
    found = head.fit(features.to(device), labels.to(device)).mahalanobis(others.to(device)).cpu()
    means = features.view(-1, 3, 5).mean(0)
    precision = (features - means[labels]).T.cov(correction=0).inverse()
    close(found[1, :, :3], cdist(others[1], means, "mahalanobis", VI=precision) ** 2, 1e-9)
    assert found.shape == (2, 7, 4) and found[..., 3].isposinf().all()


def test_mahalanobis_has_derivatives_and_keeps_short_distances_in_float32():
    features, labels = blobs()
    head = rdf.nn.LDAHead(5, 3).fit(features, labels)
    assert torch.autograd.gradcheck(head.mahalanobis, features[:3].requires_grad_())
    assert torch.autograd.gradgradcheck(head.mahalanobis, features[:3].requires_grad_())
    far = features + 100 * labels[:, None]
    wide, narrow = (
        rdf.nn.LDAHead(5, 3, shrinkage=0.001, dtype=t)
        .fit(far, labels)
        .mahalanobis(far.to(t))
        .amin(1)
        for t in (torch.float64, torch.float32)
    )
    close(narrow, wide, 1e-4)
