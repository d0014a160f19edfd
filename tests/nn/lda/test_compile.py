"""The LDA head's training step as one graph."""

import copy

import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint

import torchrdf as rdf
from tests.helpers import close
from tests.nn.lda.test_head import blobs
from tests.nn.test_stored import unpickled


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


def compiled(head, **options):
    return torch.compile(head, **{"fullgraph": True, "backend": "aot_eager", **options})


def assert_same_step(graph, head, twin, features, labels, *weights):
    results = []
    for call in (graph, twin):
        leaf = features.detach().requires_grad_(features.requires_grad)
        logits = call(leaf, labels, *weights)
        if leaf.requires_grad:
            cross_entropy(logits, labels).backward()
        results.append([logits, *[leaf.grad] * leaf.requires_grad])
    for ours, theirs in zip(*results):
        close(ours, theirs, 1e-7)
    for name, value in twin.state_dict().items():
        close(head.state_dict()[name], value, 1e-7)


@pytest.mark.parametrize("moving", [True, False])
def test_it_gives_eager_modes_logits_gradients_and_state(moving):
    head, centres = rdf.nn.LDAHead(5, 3), torch.randn(3, 5)
    graph, twin = compiled(head, dynamic=True), copy.deepcopy(head)
    for step in range(12):
        labels = torch.randint(3, (20 + step,))
        features = centres[labels] + torch.randn(len(labels), 5)
        features[0] *= 1000 if step in (0, 5) else 1
        labels[1] = -100
        assert_same_step(graph, head, twin, features.requires_grad_(moving), labels)
    close(head.eval()(centres), twin.eval()(centres), 1e-7)


def test_options_soft_labels_weights_and_bad_batches():
    head = rdf.nn.LDAHead(5, 3, momentum=0.3, priors=[1, 2, 3], callback=None)
    graph, twin = compiled(head), copy.deepcopy(head)
    for _ in range(3):
        features, labels = torch.randn(20, 5).requires_grad_(), torch.randn(20, 3).softmax(1)
        assert_same_step(graph, head, twin, features, labels, torch.rand(20))
    before, weights = copy.deepcopy(head.state_dict()), torch.rand(20)
    for batch in [(features / 0, labels, weights), (features + 0, -labels, weights)]:
        assert graph(batch[0].detach().requires_grad_(), *batch[1:]).isnan().all()
    assert graph(features, labels, 0 * weights).isfinite().all()
    assert all(value.equal(before[name]) for name, value in head.state_dict().items())


def test_a_checkpoint_that_would_repeat_the_graph_is_refused():
    (features, labels), graph = blobs(), compiled(rdf.nn.LDAHead(5, 3))
    logits = checkpoint(graph, features.requires_grad_(), labels, use_reentrant=False)
    with pytest.raises(RuntimeError, match="outside the checkpoint"):
        logits.sum().backward()


def test_a_head_that_needs_a_solve_breaks_the_graph():
    head = unpickled("default").double().train()
    graph, twin = compiled(head, fullgraph=False), copy.deepcopy(head)
    features, labels = blobs(40, 6, 4)
    assert_same_step(graph, head, twin, features.requires_grad_(), labels)
