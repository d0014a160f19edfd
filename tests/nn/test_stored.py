"""What users stored with a release loads whole, and gives the outputs that it gave then."""

import io
from pathlib import Path

import pytest
import torch

import torchrdf as rdf
from tests.helpers import close

CASES = torch.load(Path(__file__).parent.parent / "stored" / "format_1.pt", weights_only=True)
TRAINED = [name for name, case in CASES.items() if case["output"] is not None]


def unpickled(name):
    return torch.load(io.BytesIO(CASES[name]["whole"].numpy().tobytes()), weights_only=False)


def built(name):
    if name == "subspace":
        return rdf.nn.PrincipalSubspace(2)
    if name == "mean":
        return rdf.nn.KarcherMean()
    return rdf.nn.LDAHead(6, 4, dtype=torch.float32, **CASES[name]["options"])


@pytest.mark.parametrize("name", TRAINED)
def test_a_whole_layer_of_format_1(name):
    layer, case = unpickled(name), CASES[name]
    close(layer(*case["inputs"]), case["output"], 1e-4)
    assert layer.last_solution.converged.all()


@pytest.mark.parametrize("name", [n for n in TRAINED if CASES[n]["options"] is not None])
def test_a_state_of_format_1_also_when_saved_again(name):
    case, state = CASES[name], CASES[name]["state"]
    for _ in range(2):
        layer = built(name)
        layer.load_state_dict(state)
        close(layer.eval()(*case["inputs"]), case["output"], 1e-4)
        state = layer.state_dict()


@pytest.mark.parametrize("name", ["default", "chosen", "untrained"])
def test_a_head_of_format_1_trains_on(name):
    loaded, (features,) = built(name), CASES[name]["inputs"]
    loaded.load_state_dict(CASES[name]["state"])
    for head in (loaded, unpickled(name).train()):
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
