"""Whichever methods are chosen for a storage, a budget and a start, the values are LAPACK's."""

import functools

import pytest
import scipy.linalg
import torch

import torchrdf as rdf
from tests.cases.sparse_matrices import neighbour_graph
from tests.helpers import Counting, close

FORMS = {"dense": torch.clone, "sparse": torch.Tensor.to_sparse, "operator": Counting}


@functools.cache
def problem():
    A = torch.from_numpy(neighbour_graph(330, 4, 0).toarray())
    beside = torch.diag(torch.full((329,), 0.3), 1)
    B = torch.linspace(1, 2, 330).diag() + beside + beside.T
    return A, B, torch.linalg.eigvalsh(A), torch.from_numpy(scipy.linalg.eigvalsh(A, B))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("p", [3, 30])
@pytest.mark.parametrize("extra", ["nothing", "mass", "preconditioner", "batch", "gradient"])
def test_cold_warm_and_cut_short(form, p, extra):
    A, B, values, with_mass = problem()
    options = {
        "mass": {"B": FORMS[form](B)},
        "preconditioner": {"preconditioner": lambda block: block},
    }.get(extra, {})
    A = A[None] if extra == "batch" else A.clone().requires_grad_(extra == "gradient")
    expected = (with_mass if extra == "mass" else values).flip(0)[:p].expand(*A.shape[:-2], p)
    solve = functools.partial(rdf.principal_subspace, FORMS[form](A), p, **options)
    short = solve(max_steps=2, on_failure="ignore")
    # By the minimax principle, no Ritz value passes its eigenvalue.
    assert (short.values <= expected + 1e-12).all() and short.steps.max() <= 2
    found = solve(x0=short)
    for solution in (found, solve(), solve(x0=found)):
        close(solution.values, expected)
