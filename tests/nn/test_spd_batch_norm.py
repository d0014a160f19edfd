import io

import mpmath
import onnxruntime
import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchrdf as rdf
from tests.helpers import SPD, check_slope, close, frame, function_of, spd, sym


def trained(*channels, **options):
    layer = rdf.nn.SPDBatchNorm(3, **options)
    for parameter in layer.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    for _ in range(2):
        layer(spd(6, *channels, 3))
    return layer


def test_each_channels_mean_goes_to_the_bias_and_its_spread_to_the_scale(device, dtype):
    points = (1e-10 * spd(7, 2, 3)).to(device, dtype)
    output = rdf.nn.SPDBatchNorm(3).to(device)(points)
    assert output.dtype == dtype
    close(function_of(output, torch.log).mean(0) + 1, torch.ones(2, 3, 3), 1e-5)
    layer = trained(2, channels=2, scale=True, eps=1e-12).to(device)
    output = layer(points).double()
    close(rdf.karcher_mean(output.movedim(0, 1)).x, layer.bias, 1e-5)
    close(SPD.dist2(layer.bias, output).mean(0).sqrt(), layer.log_scale.exp(), 1e-4)


@pytest.mark.parametrize("scale", [False, True])
def test_the_gradient_is_exact_also_at_repeated_eigenvalues(scale):
    layer, weights = trained(scale=scale), torch.randn(4, 3, 3)
    for points in (spd(4, 3), torch.eye(3) * torch.arange(1.0, 5)[:, None, None]):
        check_slope(lambda points: (layer(sym(points)) * weights).sum(), points)


def test_the_running_mean_moves_along_geodesics():
    layer, batches = rdf.nn.SPDBatchNorm(3, momentum=0.25), spd(2, 5, 3)
    first, second = rdf.karcher_mean(batches).x
    for batch in batches:
        layer(batch)
    close(layer.running_mean, SPD.expmap(first, 0.25 * SPD.logmap(first, second)))
    close(layer.eval()(layer.running_mean[None])[0], torch.eye(3))


def test_bad_input_and_checkpoints_leave_the_state_alone():
    layer = trained(2)
    before = {name: value.clone() for name, value in layer.state_dict().items()}
    for points, cause in [
        (-spd(4, 2, 3), "definite"),
        (spd(4, 2, 3) / 0, "NaN"),
        (spd(4, 3), "shape"),
    ]:
        with pytest.raises(ValueError, match=cause):
            layer(points)
    assert all(map(torch.equal, before.values(), layer.state_dict().values()))
    checkpoint(layer, spd(4, 2, 3).requires_grad_(), use_reentrant=False).sum().backward()
    assert layer.num_batches_tracked == 3


def test_a_state_loads_into_a_layer_from_the_meta_device():
    layer, points = trained(2, scale=True).eval(), spd(4, 2, 3)
    fresh = rdf.nn.SPDBatchNorm(3, scale=True, device="meta").to_empty(device="cpu")
    fresh.load_state_dict(layer.state_dict())
    close(fresh.eval()(points), layer(points))
    fresh.reset_parameters()
    close(fresh(points), points, 1e-4)


@pytest.mark.parametrize("scale", [False, True])
def test_it_exports_in_evaluation(scale):
    layer, (first, other) = trained(2, scale=scale), spd(2, 4, 2, 3)
    expected = layer.eval()(other)
    close(torch.export.export(layer, (first,)).module()(other), expected)
    close(torch.compile(layer, fullgraph=True, backend="eager")(other), expected)
    close(torch.vmap(layer)(other[None])[0], expected)


@pytest.mark.filterwarnings("ignore")
def test_onnx():
    layer, (first, other), file = trained().float().eval(), spd(2, 4, 3).float(), io.BytesIO()
    torch.onnx.export(layer, (first,), file, input_names=["points"], dynamo=False)
    (output,) = onnxruntime.InferenceSession(file.getvalue()).run(None, {"points": other.numpy()})
    close(output, layer(other), 1e-5)


@pytest.mark.parametrize(("decades", "unit"), [(3.5, 1), (5, 1), (0, 1e-60)])
def test_a_mean_that_the_state_cannot_hold_is_refused(decades, unit):
    mixing = frame(8, 8) * torch.logspace(0, -decades, 8)
    points = unit * sym(mixing @ spd(10, 2, 8) @ mixing.T)
    narrow, wide = rdf.nn.SPDBatchNorm(8).float(), rdf.nn.SPDBatchNorm(8)
    with pytest.raises(ValueError, match=r"float32.*\.double\(\)"):
        narrow(points)
    assert narrow.num_batches_tracked == 0 and narrow.running_mean.equal(torch.eye(8).float())
    close(wide(points), wide.eval()(points), 1e-5)
    with pytest.warns(RuntimeWarning, match="stored"):
        narrow.load_state_dict(wide.state_dict())


@pytest.mark.parametrize(("state", "error"), [(torch.float32, 1e-6), (torch.bfloat16, 2e-2)])
def test_a_narrow_state_serves_well_conditioned_data(state, error):
    layer, points = rdf.nn.SPDBatchNorm(8).to(state), spd(10, 8)
    close(layer(points), layer.eval()(points), error)


def test_a_batch_without_spread_does_not_set_the_dispersion():
    layer, points = rdf.nn.SPDBatchNorm(3, scale=True), spd(5, 2, 3)
    with pytest.raises(ValueError, match="more than one matrix"):
        layer(points[:1])
    assert layer.num_batches_tracked == 0
    points[:, 0] = points[0, 0].clone()
    layer(points)
    spread = SPD.dist2(rdf.karcher_mean(points[:, 1]).x, points[:, 1]).mean()
    close(layer.running_dispersion, [1, spread])
    assert layer.eval()(spd(1, 2, 3))[0, 0].max() < 10


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("unit", [1e-30, 1e-26, 1e26, 1e30])
def test_the_gradient_does_not_depend_on_the_unit(unit, scale):
    points, weights = spd(6, 3).requires_grad_(), torch.randn(6, 3, 3)
    scaled = (unit * points.detach()).float().requires_grad_()
    wide, narrow = (rdf.nn.SPDBatchNorm(3, scale=scale) for _ in range(2))
    narrow.float()
    for training in (True, True, False):
        truth, output = wide.train(training)(points), narrow.train(training)(scaled)
        close(output, truth, 1e-4)
        (gradient,) = torch.autograd.grad(output, scaled, weights.float())
        close(unit * gradient.double(), torch.autograd.grad(truth, points, weights)[0], 1e-4)


def test_rows_in_unlike_units_are_centred_in_float32():
    units = torch.tensor([1e-2, 1e-4, 1, 1e-3, 1e-4, 1e-1, 1, 1e-2])
    points, layer = (spd(9, 8) * units * units[:, None]).float(), rdf.nn.SPDBatchNorm(8).float()
    for output in (layer(points), layer.eval()(points)):
        close(function_of(output.double(), torch.log).mean(0), torch.zeros(8, 8), 1e-5)


@pytest.mark.parametrize("decades", [4, 8, 12])
def test_sensors_of_different_kinds_are_centred_by_the_symmetric_root(decades):
    units = torch.logspace(0, -decades, 6)[torch.randperm(6)]
    raw, layer = spd(9, 6), rdf.nn.SPDBatchNorm(6)
    points = raw * units * units[:, None]
    outputs = layer(points), layer.eval()(points)
    with mpmath.workdps(60):
        values, vectors = mpmath.eigsy(mpmath.matrix(layer.running_mean.tolist()))
        root = vectors * mpmath.diag([value**-0.5 for value in values]) * vectors.T
    root = torch.tensor([[float(entry) for entry in row] for row in root.tolist()])
    for output in outputs:
        close(output, root @ points @ root, 1e-7)
        close(function_of(output, torch.log).mean(0), torch.zeros(6, 6), 1e-9)
    layer, weights = layer.train(), torch.randn_like(raw)
    check_slope(lambda raw: (layer(sym(raw) * units * units[:, None]) * weights).sum(), raw)


def spoilt(cause):
    points = spd(5, 2, 3)
    factors = {"NaN": torch.nan, "definite": -1, "symmetric": torch.ones(3, 3).triu()}
    points[3, 1] *= factors[cause]
    return points


@pytest.mark.parametrize("cause", ["NaN", "definite", "symmetric"])
def test_training_names_the_bad_matrix(cause):
    with pytest.raises(ValueError, match=rf"{cause}.* index \(3, 1\)"):
        rdf.nn.SPDBatchNorm(3)(spoilt(cause))


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("cause", ["NaN", "definite", "symmetric"])
def test_evaluation_names_the_bad_matrix(cause, scale):
    with pytest.raises(ValueError, match=rf"{cause}.* index \(3, 1\)"):
        trained(2, scale=scale).eval()(spoilt(cause))


def test_evaluation_does_not_blame_the_points_for_the_state():
    layer, points = trained(scale=True).eval(), 1e3 * spd(4, 3)
    layer.running_dispersion.zero_()
    with pytest.raises(ValueError, match="running_dispersion"):
        layer(points)
    layer.running_mean.neg_()
    with pytest.raises(ValueError, match="running_mean is not positive definite"):
        layer(points)


def test_a_graph_refuses_input_without_its_channels():
    layer, points = trained(2).eval(), spd(2, 2, 3)
    with pytest.raises(ValueError, match=r"shape \(n, 2, 3, 3\)"):
        torch.compile(layer, backend="eager")(points[0])
    with pytest.raises(ValueError, match=r"shape \(n, 2, 3, 3\)"):
        torch.export.export(layer, (points[0],), strict=False)
    close(torch.vmap(layer)(points), layer(points))


def test_training_allows_for_the_asymmetry_that_autocast_leaves():
    layer, weight = rdf.nn.SPDBatchNorm(4).float(), torch.randn(4, 9).float()
    with torch.autocast("cpu", torch.bfloat16):
        points = weight @ spd(12, 9).float() @ weight.T
        output = layer(points)
        with pytest.raises(ValueError, match="not symmetric"):
            layer(points + 3 * torch.ones_like(points).triu(1))
    assert not points.equal(points.mT)
    close(output, rdf.nn.SPDBatchNorm(4)((points.double() + points.double().mT) / 2), 1e-4)
