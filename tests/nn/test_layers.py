"""PyTorch's habits, for every layer."""

import copy
import io
import pickle

import geoopt
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchrdf as rdf
from tests.helpers import VECTORS, check_slope, close, eigenspace, projector


class Contraction(nn.Module):
    def __init__(self):
        super().__init__()
        self.linear = nn.Linear(4, 4)

    def forward(self, x, drive):
        return x - torch.tanh(0.5 * self.linear(x) + drive)


class Model(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.kind, self.linear = kind, nn.Linear(6, 4)
        self.layer = {
            "lda": lambda: rdf.nn.LDAHead(4, 3),
            "subspace": lambda: rdf.nn.PrincipalSubspace(2),
            "mean": rdf.nn.KarcherMean,
            "implicit": lambda: rdf.nn.ImplicitLayer(Contraction(), VECTORS),
        }[kind]()

    def forward(self, data):
        features = self.linear(data)
        if self.kind == "lda":
            output = self.layer(features, torch.arange(len(data), device=data.device) % 3)
        elif self.kind == "mean":
            output = self.layer(projector(features.reshape(3, 4, -1)))
        elif self.kind == "implicit":
            output = self.layer(torch.zeros_like(features), features)
        else:
            output = self.layer(features)
        return (output + 0.3).sin()


@pytest.fixture(params=["lda", "subspace", "mean", "implicit"])
def model(request):
    return Model(request.param)


def batch():
    return torch.randn(30, 6)


def gradients(model, *outputs):
    model.zero_grad()
    sum(output.square().sum() for output in outputs).backward()
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def test_gradient_matches_finite_differences(model):
    model(batch())
    check_slope(lambda data: copy.deepcopy(model)(data).square().sum(), batch())


def test_moves_to_a_device_and_dtype(model, device, dtype):
    model(batch())
    data = batch()
    expected = model.eval()(data)
    output = model.to(device, dtype)(data.to(device, dtype))
    assert (output.device.type, output.dtype) == (device.type, dtype)
    close(output, expected, 1e-3)


def test_evaluation_changes_no_state(model):
    model(batch())
    before = copy.deepcopy(model.state_dict())
    model.eval()(batch())
    assert all(torch.equal(before[name], value) for name, value in model.state_dict().items())


@pytest.mark.parametrize("steps", [0, 2])
def test_copied_and_reloaded_models_behave_the_same(model, steps):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
    for _ in range(steps):
        gradients(model, model(batch()))
        optimizer.step()
        model.eval()(batch())
        model.train()
    file, loaded = io.BytesIO(), Model(model.kind)
    torch.save(model.state_dict(), file)
    loaded(batch())
    loaded.eval()(batch())
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    copies, data = [copy.deepcopy(model), pickle.loads(pickle.dumps(model)), loaded], batch()
    for training in (False, True, False) if steps else (True, False):
        expected = model.train(training)(data)
        for other in copies:
            close(other.train(training)(data), expected)


def test_a_state_from_a_later_format_is_refused(model):
    state = model.state_dict()
    later = state["layer.format_version"] + 1
    with pytest.raises(RuntimeError, match=f"format_version is {later}"):
        model.load_state_dict({**state, "layer.format_version": later})


def test_averaging_and_empty_memory_leave_the_format_version(model):
    model(batch())
    state, data = model.state_dict(), batch()
    other = Model(model.kind)
    other.load_state_dict({name: sum([value / 12] * 12) for name, value in state.items()})
    close(other.eval()(data), model.eval()(data), 1e-7)
    other.layer.format_version.fill_(123456)
    assert other.state_dict()["layer.format_version"] == state["layer.format_version"]


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast(model, half, device):
    model, data = model.to(device, torch.float32), batch().to(device, torch.float32)
    model(data)
    expected = copy.deepcopy(model)(data)
    with torch.autocast(device.type, half):
        output = model(data)
    assert output.dtype == torch.float32
    close(output, expected, 0.2)
    assert gradients(model, output).isfinite().all()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd_and_then_with_it(model, mode):
    twin, data = copy.deepcopy(model), batch()
    with mode():
        outputs = model(data), model.eval()(data)
    # To the LDA head, features without a gradient are at rest.
    close(outputs[0], twin.requires_grad_(False)(data))
    close(outputs[1], twin.requires_grad_().eval()(data))
    for training in (False, True):
        close(*(gradients(m, m.train(training)(data)) for m in (model, twin)))


def test_a_compiled_model_gives_eager_outputs_and_gradients(model):
    torch.compiler.reset()
    twin = copy.deepcopy(model)
    compiled = torch.compile(model, backend="aot_eager")
    for data in (batch(), batch()):
        outputs = compiled(data), twin(data)
        close(*outputs)
        close(gradients(model, outputs[0]), gradients(twin, outputs[1]))


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing_with_several_forward_passes(model, reentrant):
    twin, batches = copy.deepcopy(model), [batch().requires_grad_() for _ in range(3)]
    outputs = [checkpoint(model, data, use_reentrant=reentrant) for data in batches]
    close(gradients(model, *outputs), gradients(twin, *map(twin, batches)), 1e-7)
    for name, value in twin.state_dict().items():
        close(model.state_dict()[name], value)


def test_accumulation_equals_one_backward(model):
    twin, batches = copy.deepcopy(model), [batch(), batch()]
    close(
        sum(gradients(model, model(data)) for data in batches), gradients(twin, *map(twin, batches))
    )


def test_torch_func_grad(model):
    model(batch())
    data, parameters = batch(), dict(model.named_parameters())
    by_func = torch.func.grad(lambda p: torch.func.functional_call(model, p, data).square().sum())(
        parameters
    )
    close(torch.cat([g.flatten() for g in by_func.values()]), gradients(model, model(data)), 1e-7)


def test_diagnostics_hold_no_graph(model):
    assert model.layer.last_solution is None
    model(batch())
    solution = model.layer.last_solution
    assert solution.converged.all() and not solution.x.requires_grad


def test_nan_leaves_the_state_as_it_was(model):
    model(batch())
    before = copy.deepcopy(model.state_dict())
    with (
        pytest.warns(rdf.ConvergenceWarning)
        if model.kind == "implicit"
        else pytest.raises(ValueError, match="NaN")
    ):
        model(batch() * torch.nan)
    assert all(torch.equal(before[name], value) for name, value in model.state_dict().items())


def test_an_interrupt_leaves_the_state_as_it_was():
    def interrupt(_):
        raise KeyboardInterrupt

    head = rdf.nn.LDAHead(6, 2, callback=interrupt)
    subspace = rdf.nn.PrincipalSubspace(2, callback=interrupt)
    for call in (lambda: head(batch(), torch.arange(30) % 2), lambda: subspace(batch())):
        with pytest.raises(KeyboardInterrupt):
            call()
    assert not head.class_weights.any() and not subspace.reference.numel()


def test_geoopt_optimizers_train_points_through_a_layer():
    ball = geoopt.PoincareBall(learnable=True)
    points = geoopt.ManifoldParameter(0.1 * torch.randn(5, 2), manifold=ball)
    layer, target = rdf.nn.KarcherMean(ball), torch.tensor([0.3, -0.2])
    optimizer = geoopt.optim.RiemannianAdam([points, *layer.parameters()], lr=0.03)
    for _ in range(70):
        optimizer.zero_grad()
        (layer(points) - target).square().sum().backward()
        optimizer.step()
    close(layer(points), target, 0.1)


@pytest.mark.parametrize("shape", [(50, 8), (3, 50, 8), (10, 40), (2, 10, 700), (400, 600)])
def test_principal_subspace_matches_the_covariance(shape):
    samples = (torch.randn(shape) / torch.arange(1, shape[-1] + 1)).requires_grad_()
    centered = samples - samples.mean(-2, keepdim=True)
    layer, weights = rdf.nn.PrincipalSubspace(3), torch.randn(shape[-1], shape[-1])
    _, _, right = torch.linalg.svd(centered, full_matrices=False)
    results = projector(layer(samples)), projector(right.mT[..., :3])
    close(results[0], projector(eigenspace(centered.mT @ centered, 3)))
    close(*(torch.autograd.grad((result * weights).sum(), samples)[0] for result in results), 1e-7)


def test_principal_subspace_never_forms_a_huge_covariance():
    samples = torch.randn(6, 200_000)
    x = rdf.nn.PrincipalSubspace(2, center=False)(samples)
    close((samples @ x).square().sum(), torch.linalg.svdvals(samples)[:2].square().sum())


def test_the_basis_moves_smoothly_through_a_crossing_and_a_half_turn():
    layer, bases = rdf.nn.PrincipalSubspace(2, center=False), []
    for t in torch.linspace(0, 1, 60):
        turn = torch.matrix_exp(torch.tensor([[0, 0, 1], [0, 0, 0], [-1, 0, 0]]) * t * torch.pi)
        bases.append(layer(torch.diag(torch.stack([2 + t, 3 - t, t / 9])) @ turn))
    assert torch.stack(bases).diff(dim=0).abs().max() < 0.06


@pytest.mark.parametrize("shape", [(20, 6), (3, 20, 6)])
def test_the_first_pass_of_principal_subspace_has_its_true_gradient(shape):
    weights = torch.randn(6, 2)
    check_slope(lambda s: (rdf.nn.PrincipalSubspace(2)(s) * weights).sum(), torch.randn(shape))


@pytest.mark.parametrize("second", [lambda s: s, lambda s: s.flip(1)])
def test_principal_subspace_twice_in_one_checkpoint(second):
    layer, samples = rdf.nn.PrincipalSubspace(2), torch.randn(20, 6)
    layer(torch.randn(20, 6))
    results = []
    for run in (lambda f, s: f(s), lambda f, s: checkpoint(f, s, use_reentrant=True)):
        twin, leaf = copy.deepcopy(layer), samples.clone().requires_grad_()
        run(lambda s, f=twin: (f(s) + 2 * f(second(s)))[0].sum(), leaf).backward()
        results.append(leaf.grad)
    close(*results)


def test_passes_that_a_checkpoint_cannot_tell_apart_are_an_error():
    layer, samples, other = rdf.nn.PrincipalSubspace(2), torch.randn(20, 6), torch.randn(20, 6)
    layer(torch.randn(20, 6))
    total = checkpoint(
        lambda s: (layer(s) + layer(other) + layer(s)).sum(),
        samples.requires_grad_(),
        use_reentrant=True,
    )
    with pytest.raises(RuntimeError, match="cannot tell the passes apart"):
        total.backward()


@pytest.mark.parametrize("reentrant", [False, True])
def test_input_may_recur_in_separate_checkpoints(model, reentrant):
    twin, first, second = copy.deepcopy(model), batch().requires_grad_(), batch().requires_grad_()
    batches = first, second, first
    outputs = [checkpoint(model, data, use_reentrant=reentrant) for data in batches]
    close(gradients(model, *outputs), gradients(twin, *map(twin, batches)), 1e-7)


def _oja_layer():
    field = rdf.fields.Oja(torch.diag(torch.arange(1.0, 5)))
    return rdf.nn.ImplicitLayer(field, rdf.manifolds.Grassmann())


@pytest.mark.parametrize("remade", [lambda x: x, copy.deepcopy, lambda x: x.float().double()])
@pytest.mark.parametrize("kind", ["head", "subspace", "mean", "norm", "implicit"])
def test_a_layer_is_built_copied_and_trained_in_inference_mode(kind, remade):
    samples = torch.randn(12, 9, 4)
    build, *inputs = {
        "head": (
            lambda: rdf.nn.LDAHead(4, 3, priors=[1, 1, 2]),
            samples[:, 0],
            torch.arange(12) % 3,
        ),
        "subspace": (lambda: rdf.nn.PrincipalSubspace(2), samples[0]),
        "mean": (rdf.nn.KarcherMean, samples.mT @ samples),
        "norm": (lambda: rdf.nn.SPDBatchNorm(4, scale=True), samples.mT @ samples),
        "implicit": (_oja_layer, torch.linalg.qr(torch.eye(4, 2) + 0.1).Q),
    }[kind]
    results = []
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            layer = remade(build())
            given = [value.clone() for value in inputs]
            layer(*given)
            layer.load_state_dict(copy.deepcopy(layer.state_dict()))
            outputs = [remade(layer)(*given), layer.eval()(*given)]
        results.append([*outputs, layer.train()(*inputs)])
    for expected, found in zip(*results):
        close(found, expected)
