"""A program written against a release keeps working. `nn/test_stored.py` has what it stored."""

import inspect
import json
import operator
from pathlib import Path

import geoopt
import pytest
import torch

import torchrdf as rdf
from tests.helpers import decaying

# For each released callable, its parameters: name, kind, and whether it has a default.
RELEASED = json.loads((Path(__file__).parent.parent / "stored" / "signatures.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_signature_still_binds(name):
    now = inspect.signature(operator.attrgetter(name)(rdf)).parameters
    for position, (parameter, kind, optional) in enumerate(map(str.split, RELEASED[name])):
        assert now[parameter].kind.name == kind
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == parameter
        assert optional == "required" or now[parameter].default is not inspect.Parameter.empty
    added = now.keys() - {entry.split()[0] for entry in RELEASED[name]}
    assert all(now[parameter].default is not inspect.Parameter.empty for parameter in added)


def test_statuses_keep_their_numbers():
    released = (
        "CONVERGED MAX_STEPS NO_ZERO_FOUND LINE_SEARCH_FAILED PRECISION_LIMIT NON_FINITE STOPPED"
    )
    assert [rdf.Status(number).name for number in range(7)] == released.split()


def test_jacobian_products_do_without_the_private_engine(monkeypatch):
    monkeypatch.delattr(torch.autograd.graph, "_engine_run_backward")
    b = torch.tensor([6.25, 4.0], requires_grad=True)
    rdf.solve(lambda x: x**2 - b, torch.ones(2), geoopt.Euclidean()).x.sum().backward()
    assert torch.allclose(b.grad, 0.5 / b.detach().sqrt())


def test_a_missing_private_call_fails_only_its_feature(monkeypatch):
    monkeypatch.delattr(torch._C._autograd, "_top_saved_tensors_default_hooks", raising=False)
    monkeypatch.delattr(torch._C._functorch, "get_unwrapped")
    A = decaying(6).requires_grad_()

    def loss(A):
        return rdf.principal_subspace(A, 2, atol=1e-12).values.sum()

    with torch.autograd.graph.save_on_cpu():
        loss(A).backward()
    assert abs(A.grad.trace() - 2) < 1e-9
    with pytest.raises(NotImplementedError, match="cannot support torch\\.func"):
        torch.func.grad(loss)(A)
