"""What users stored with a release loads whole, and gives the outputs that it gave then."""

import io
import pickle
from pathlib import Path

import pytest
import torch

import torchrdf as rdf
from tests.helpers import close, projector

STORED = {
    version: torch.load(Path(__file__).parent.parent / "stored" / f"format_{version}.pt")
    for version in (1, 2, 3)
}
CASES = STORED[1]
TRAINED = [(n, v) for v in STORED for n, case in STORED[v].items() if case["output"] is not None]
OTHER_LAYERS = {
    "subspace": lambda: rdf.nn.PrincipalSubspace(2),
    "mean": rdf.nn.KarcherMean,
    "norm": lambda: rdf.nn.SPDBatchNorm(6).float(),
    "norm_scaled": lambda: rdf.nn.SPDBatchNorm(6, scale=True).float(),
}


def unpickled(name, version=1):
    whole = STORED[version][name]["whole"]
    return torch.load(io.BytesIO(whole.numpy().tobytes()), weights_only=False)


def built(name, version):
    if name in OTHER_LAYERS:
        return OTHER_LAYERS[name]()
    return rdf.nn.LDAHead(6, 4, dtype=torch.float32, **STORED[version][name]["options"])


@pytest.mark.parametrize(("name", "version"), TRAINED)
def test_a_whole_layer(name, version):
    layer, case = unpickled(name, version), STORED[version][name]
    # A point of the Grassmannian is a subspace, in any basis.
    point = projector if name.startswith("implicit") and version > 1 else lambda x: x
    close(point(layer(*case["inputs"])), point(case["output"]), 1e-4)
    assert name in ("untrained", "norm", "norm_scaled") or layer.last_solution.converged.all()


@pytest.mark.parametrize(
    ("name", "version"), [(n, v) for n, v in TRAINED if STORED[v][n]["options"] is not None]
)
def test_a_state_also_when_saved_again(name, version):
    case = STORED[version][name]
    state = case["state"]
    for _ in range(2):
        layer = built(name, version)
        layer.load_state_dict(state)
        close(layer.eval()(*case["inputs"]), case["output"], 1e-4)
        state = layer.state_dict()


@pytest.mark.parametrize(
    ("name", "version"),
    [
        *((name, 1) for name in ("default", "chosen", "untrained")),
        *(("drifted", 2), ("untrained", 2), ("drifted", 3)),
    ],
)
def test_a_stored_head_trains_on(name, version):
    case, loaded = STORED[version][name], built(name, version)
    (features,) = case["inputs"]
    loaded.load_state_dict(case["state"])
    for head in (loaded, unpickled(name, version).train()):
        before = head.class_means.clone()
        assert head(features, torch.arange(9) % 4).isfinite().all()
        assert not head.class_means.equal(before)


def test_an_implicit_layer_of_format_1_keeps_its_steps_until_it_is_trained():
    case, state = CASES["implicit"], CASES["implicit"]["state"]
    for _ in range(2):
        field = rdf.fields.Oja(torch.zeros_like(state["field.A"]))
        layer = rdf.nn.ImplicitLayer(field, rdf.manifolds.Grassmann())
        layer.load_state_dict(state)
        close(layer.eval()(*case["inputs"]), case["output"], 1e-4)
        state = layer.state_dict()
    layer.train()(*case["inputs"])
    assert layer.state_dict()["format_version"] == 2


@pytest.mark.parametrize("name", ["solution", "eigenpairs", "triplets"])
def test_a_whole_result(name):
    result = unpickled(name, 3)
    x, solution = (result.U, result.solution) if name == "triplets" else (result.x, result)
    assert x.equal(STORED[3][name]["x"]) and solution.converged.all()
    assert solution.method and solution.message == rdf.Status.CONVERGED.message


@pytest.mark.parametrize(
    "name", ["principal_subspace", "trace_ratio", "truncated_svd", "karcher_mean", "minimize"]
)
def test_a_function_that_a_stored_model_holds_is_found_in_its_old_module(name):
    assert pickle.loads(f"ctorchrdf._problems.{name}\n{name}\n.".encode()) is getattr(rdf, name)
