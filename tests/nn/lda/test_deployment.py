"""In evaluation the LDA head is one affine map, and always that of its present state."""

import copy
import io

import onnxruntime
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.optim.swa_utils import AveragedModel

import torchrdf as rdf
from tests.helpers import close
from tests.nn.lda.test_head import blobs
from tests.nn.test_stored import CASES, STORED, unpickled

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*torch.jit.trace", "ignore::DeprecationWarning", "ignore::FutureWarning"
)


def through_onnx(head, example, **options):
    file = io.BytesIO()
    if options:
        torch.onnx.export(head, (example,), file, **options)
    else:
        file.write(
            torch.onnx.export(
                head, (example,), verbose=False, dynamo=True
            ).model_proto.SerializeToString()
        )
    session = onnxruntime.InferenceSession(file.getvalue())
    return lambda x: session.run(None, {session.get_inputs()[0].name: x.numpy()})[0]


TOOLS = {
    "jit": lambda head, x: torch.jit.trace(head, x),
    "vmap": lambda head, x: torch.vmap(head),
    "export": lambda head, x: torch.export.export(head, (x,)).module(),
    "strict": lambda head, x: torch.export.export(head, (x,), strict=True).module(),
    "fullgraph": lambda head, x: torch.compile(head, fullgraph=True, backend="aot_eager"),
    "make_fx": lambda head, x: make_fx(head)(x),
    "onnx": through_onnx,
    "old_onnx": lambda head, x: through_onnx(head, x, dynamo=False),
    "to_linear": lambda head, x: head.to_linear(),
}


@pytest.fixture(autouse=True)
def in_float32(seeded_float64):
    torch.set_default_dtype(torch.float32)
    torch.compiler.reset()


def trained(**options):
    """Its fourth class has no samples."""
    head = rdf.nn.LDAHead(5, 4, **options)
    head(*blobs())
    return head.eval()


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("criterion", ["fisher", "trace_ratio"])
def test_exports(tool, criterion):
    head, example, other = trained(criterion=criterion), blobs()[0], blobs()[0]
    close(TOOLS[tool](copy.deepcopy(head), example)(other), head(other), 1e-5)


@pytest.mark.parametrize("tool", ["jit", "export", "fullgraph"])
def test_a_head_of_format_1_exports_its_old_logits(tool):
    (features,) = CASES["absent"]["inputs"]
    close(TOOLS[tool](unpickled("absent"), 0 * features)(features), CASES["absent"]["output"], 1e-4)


@pytest.mark.parametrize("tool", ["export", "strict", "fullgraph", "make_fx"])
def test_a_graph_never_holds_an_outdated_map(tool):
    head, features = trained(), blobs()[0]
    head.within.data.mul_(2)
    with pytest.raises(RuntimeError, match=r"head.eval\(\) again"):
        TOOLS[tool](head, features)(features)
    # In torch 2.11, an export that fails leaves a hook on every module.
    torch.nn.modules.module._global_buffer_registration_hooks.clear()
    close(TOOLS[tool](head.eval(), features)(features), head(features), 1e-5)


def by_data(head, other):
    for ours, theirs in zip(head.state_dict().values(), other.state_dict().values()):
        ours.data.copy_(theirs)


CHANGES = {
    "load": lambda head, other: head.load_state_dict(other.state_dict()),
    "assign": lambda head, other: head.load_state_dict(other.state_dict(), assign=True),
    "fit": lambda head, other: head.fit(*blobs()),
    "partial_fit": lambda head, other: head.partial_fit(*blobs()),
    "train": lambda head, other: (head.train()(*blobs()), head.eval()),
    "reset": lambda head, other: head.reset_parameters(),
    "setting": lambda head, other: setattr(head, "shrinkage", 0.5),
    "temperature": lambda head, other: setattr(head, "temperature", 9.0),
    "in_place": lambda head, other: head.class_means.add_(1),
    "data": by_data,
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_map_follows_every_change(change):
    head, features = trained(), blobs()[0]
    compiled = torch.compile(head, backend="eager")
    callers = [head] if change in ("in_place", "data") else [compiled, head]
    before = [call(features) for call in callers][-1]
    CHANGES[change](head, trained())
    fresh = rdf.nn.LDAHead(5, 4, shrinkage=head.shrinkage, temperature=head.temperature)
    fresh.load_state_dict(head.state_dict())
    for call in callers:
        close(call(features), fresh.eval()(features), 1e-5)
    assert not torch.allclose(head(features), before)


def test_priors_that_are_written_through_data_are_followed():
    (features, labels), priors = blobs(), torch.tensor([0.9, 0.05, 0.05])
    head, right = (rdf.nn.LDAHead(5, 3, priors=p).fit(features, labels) for p in ([1] * 3, priors))
    head.eval()(features)
    head.priors.data.copy_(priors)
    close(head(features), right.eval()(features), 1e-5)


def test_an_average_of_buffers_is_solved_for():
    head, features = trained(), blobs()[0]
    averaged = AveragedModel(head, use_buffers=True).eval()
    for model in (head, trained()):
        averaged.update_parameters(model)
    fresh = rdf.nn.LDAHead(5, 4)
    fresh.load_state_dict(averaged.module.state_dict())
    close(averaged(features), fresh.eval()(features), 1e-5)


def test_an_untrained_head_is_uniform_and_an_absent_class_is_never_chosen():
    features = 100 * torch.randn(50, 5)
    assert not rdf.nn.LDAHead(5, 3, priors=[1, 2, 3]).eval()(features).any()
    assert trained()(features).softmax(1)[:, 3].max() < 1e-8
    with pytest.raises(ValueError, match="NaN or infinity at batch index 0"):
        trained()(features * torch.nan)


@pytest.mark.parametrize("version", [None, 1, 2, 3, 4])
def test_a_loader_that_sets_buffers_itself_and_leaves_the_rest_empty(version):
    case = STORED[version]["drifted"] if version in (2, 3) else CASES["default"]
    stored = {None: {}, 4: unpickled("default").state_dict()}.get(version, case["state"])
    head = rdf.nn.LDAHead(6, 4, device="meta")
    for name, buffer in head.named_buffers():
        setattr(head, name, stored.get(name, torch.full_like(buffer, 77, device="cpu")).clone())
    close(head.eval()(*case["inputs"]), case["output"] * bool(stored), 1e-4)


def test_initialisation_on_the_meta_device():
    priors, data = torch.tensor([1, 2, 3]), blobs()
    with torch.device("meta"):
        head = rdf.nn.LDAHead(5, 3, priors=[1, 2, 3]).eval()
        assert head(torch.empty(7, 5)).shape == (7, 3)
    for buffer in head.to_empty(device="cpu").buffers():
        buffer.fill_(77)
    head.reset_parameters()
    expected = rdf.nn.LDAHead(5, 3, priors=priors).state_dict()
    assert all(value.equal(expected[name]) for name, value in head.state_dict().items())
    assert head.fit(*data)(data[0]).isfinite().all()
