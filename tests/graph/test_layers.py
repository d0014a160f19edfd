"""The layers train in one graph, and end in the state that eager mode gives them."""

import copy

import pytest
import torch
from torch.func import functional_call, grad, vmap
from torch.utils.checkpoint import checkpoint

import torchrdf as rdf
from tests.graph.test_functions import compiled
from tests.helpers import close, spd

LAYERS = {
    "subspace": (lambda: rdf.nn.PrincipalSubspace(2), lambda n: torch.randn(n + 6, 5)),
    "subspaces": (lambda: rdf.nn.PrincipalSubspace(2), lambda n: torch.randn(n, 11, 5)),
    "mean": (lambda: rdf.nn.KarcherMean(rdf.manifolds.SPD(), atol=1e-11), lambda n: spd(n, 2, 3)),
    "norm": (lambda: rdf.nn.SPDBatchNorm(3), lambda n: spd(n, 3)),
    "scaled norm": (lambda: rdf.nn.SPDBatchNorm(3, scale=True), lambda n: spd(n, 2, 3)),
}


def step(layer, call, data):
    data = data.clone().requires_grad_()
    output = call(data)
    return output, *torch.autograd.grad(output.sin().sum(), [data, *layer.parameters()])


@pytest.mark.parametrize("name", LAYERS)
def test_training_in_one_graph(name):
    layer, data = LAYERS[name][0](), LAYERS[name][1]
    twin, graph = copy.deepcopy(layer), compiled(layer, dynamic=True)
    for index, size in enumerate([7, 8, 9, 10, 8, 12]):
        layer.train(index < 5), twin.train(index < 5)
        batch = data(size)
        with torch.compiler.set_stance("fail_on_recompile" if index in (3, 4) else "default"):
            found = step(layer, graph, batch)
        for actual, expected in zip(found, step(twin, twin, batch)):
            close(actual, expected, 1e-8)
        for actual, expected in zip(layer.buffers(), twin.buffers()):
            close(actual, expected)
        close(layer.last_solution.x, twin.last_solution.x)
    close(copy.deepcopy(layer).train()(batch), twin.train()(batch))


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("training", [False, True])
def test_per_sample_gradients_leave_the_state(name, training):
    layer, data = LAYERS[name][0](), LAYERS[name][1]
    layer(data(7))
    layer.train(training)
    before, batches = copy.deepcopy(layer), torch.stack([data(7), data(7)])

    def loss(parameters, batch):
        return functional_call(layer, parameters, batch).sin().sum()

    parameters = {key: value.detach() for key, value in layer.named_parameters()}
    found, to_data = vmap(grad(loss, (0, 1)), (None, 0))(parameters, batches)
    for actual, expected in zip(layer.buffers(), before.buffers()):
        assert actual.equal(expected)
    for actual, expected in zip([to_data, *found.values()], step(before, before, batches[1])[1:]):
        close(actual[1], expected, 1e-8)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.filterwarnings("ignore:.*get_attr")  # Torch 2.6, of its own graph.
def test_export(name, training):
    layer, data = LAYERS[name][0](), LAYERS[name][1]
    layer(data(7))
    twin = copy.deepcopy(layer.train(training))
    program = torch.export.export(layer, (data(7),), strict=False).module()
    for batch in (data(7), data(7)):
        close(program(batch), twin(batch), 1e-8)
    for key, expected in twin.named_buffers():
        close(getattr(program, key, expected), expected)


def test_bad_input_leaves_the_state():
    layer = rdf.nn.SPDBatchNorm(3)
    graph = compiled(layer)
    graph(spd(4, 3))
    before = copy.deepcopy(layer.state_dict())
    for points, cause in ((-spd(4, 3), "not positive definite"), (spd(4, 2, 3), r"\(n, 3, 3\)")):
        with pytest.raises(ValueError, match=cause):
            graph(points)
    assert all(value.equal(before[key]) for key, value in layer.state_dict().items())


@pytest.mark.parametrize("name", ["subspace", "norm"])
@pytest.mark.parametrize("way", ["around", "reentrant", "inside"])
def test_a_checkpoint_breaks_the_graph_and_updates_the_state_once(name, way):
    layer, data = LAYERS[name][0](), LAYERS[name][1]
    twin, inner = copy.deepcopy(layer), torch.compile(layer, backend="aot_eager")
    torch.compiler.reset()

    def call(batch):
        block = layer if way == "inside" else inner
        return checkpoint(block, batch, use_reentrant=way == "reentrant")

    for batch in (data(7), data(7), data(7)):
        leaves = [batch.clone().requires_grad_() for _ in range(2)]
        ours = torch.compile(call, backend="aot_eager") if way == "inside" else call
        (ours(leaves[0]).sin().sum() + twin(leaves[1]).sin().sum()).backward()
        close(leaves[0].grad, leaves[1].grad)
        for actual, expected in zip(layer.buffers(), twin.buffers()):
            close(actual, expected)


def test_a_graph_that_was_made_outside_a_checkpoint_cannot_be_repeated():
    layer = rdf.nn.SPDBatchNorm(3)
    graph = compiled(layer)
    graph(spd(4, 3).requires_grad_())
    output = checkpoint(graph, spd(4, 3).requires_grad_(), use_reentrant=False)
    with pytest.raises(RuntimeError, match="repeating a compiled training pass of SPDBatchNorm"):
        output.sum().backward()
    assert layer.num_batches_tracked == 2


@pytest.mark.parametrize("name", LAYERS)
def test_a_compiled_layer_in_inference_mode(name):
    layer, data = LAYERS[name][0](), LAYERS[name][1]
    layer(data(7))
    batch = data(7)
    with torch.inference_mode():
        close(compiled(layer.eval())(batch * 1), layer(batch))
