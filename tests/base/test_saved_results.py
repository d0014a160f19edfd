"""A result can be saved, kept by an optimiser and moved, and is then as good a start."""

import copy
import io

import geoopt
import pytest
import torch

import torchrdf as rdf
from tests.helpers import close, decaying
from tests.nn.test_stored import STORED

SOLVES = {
    "subspace": lambda A, x0=None: rdf.principal_subspace(A, 3, x0=x0),
    "svd": lambda A, x0=None: rdf.truncated_svd(A[1:], 3, x0=x0),
    "pair": lambda A, x0=None: rdf.minimize(
        lambda x: (torch.stack(x) - A[:2]).square().sum(),
        x0 or (A[2], A[3]),
        (geoopt.Euclidean(1),) * 2,
    ),
}


def solution_of(result):
    return getattr(result, "solution", result)


def reloaded(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("name", SOLVES)
def test_an_optimiser_keeps_a_result_through_a_checkpoint(name):
    A, weight = decaying(30), torch.zeros(2, requires_grad=True)
    optimizer, found = torch.optim.SGD([weight]), SOLVES[name](A)
    optimizer.state[weight]["last"] = found
    optimizer.load_state_dict(reloaded(copy.deepcopy(optimizer.state_dict())))
    kept = optimizer.state[weight]["last"]
    assert type(kept) is type(found) and solution_of(kept).method == solution_of(found).method
    for result in (kept, SOLVES[name](A, kept)):
        close(solution_of(result).x[0], solution_of(found).x[0])


@pytest.mark.parametrize("name", ["solution", "eigenpairs", "triplets"])
def test_the_default_load_takes_the_last_releases_results(name):
    result = torch.load(io.BytesIO(STORED[3][name]["whole"].numpy().tobytes()))
    assert solution_of(result.to("cpu")).converged.all()


@pytest.mark.parametrize("name", SOLVES)
def test_a_result_moves_whole(name, device):
    A = decaying(30)
    moved = SOLVES[name](A).to(device, torch.float32)
    solution = solution_of(moved)
    for value in (solution.x[0], solution.residual, solution.history.residual):
        assert (value.device.type, value.dtype) == (torch.device(device).type, torch.float32)
    assert (solution.status.device, solution.converged.dtype) == (value.device, torch.bool)
    assert solution_of(SOLVES[name](A.to(device, torch.float32), moved)).converged
