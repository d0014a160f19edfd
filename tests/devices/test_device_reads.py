"""How often a step waits for a device, and the ways of the eigenvalue methods that save waits."""

import sys

import numpy as np
import pytest
import torch

import torchrdf as rdf
from tests.cases.device_jobs import (
    graph,
    head,
    means,
    minimum,
    oja,
    stiefel,
    subspace,
    svd,
    trace_ratio,
)
from tests.helpers import Counting, decaying, frame
from torchrdf._solvers.monitor import Monitor


@pytest.fixture
def counts(device):
    if device.type != "emulated":
        pytest.skip("only the emulated device counts")
    return sys.modules["tests.second_device"].COUNTS


@pytest.fixture(autouse=True)
def iterating(monkeypatch):
    """At the usual crossover the matrices would be too large for a quick test."""
    monkeypatch.setattr("torchrdf._eigensolvers.selection.SMALL_ON_DEVICE", 256)


@pytest.fixture
def totals(counts, monkeypatch):
    """The waits and the uploads after each step. A callback would add those of forming x."""
    seen, step = [], Monitor.step

    def noted(*arguments):
        seen.append((counts["waits"], counts["uploads"]))
        step(*arguments)

    monkeypatch.setattr(Monitor, "step", noted)
    return seen


@pytest.mark.parametrize(
    "make", [subspace, stiefel, graph, svd, minimum], ids=lambda make: make.__name__
)
def test_a_step_reads_once_or_twice_and_no_block_crosses(make, counts, totals, device):
    job = make(1, device)
    counts.clear()
    answer = job.ours()
    waits, uploads = np.diff(totals, axis=0).T
    if make.__name__ == "minimum":
        # It looks at the units of the unknowns each time that the steps have doubled.
        steps = np.arange(1, len(waits) + 1)
        waits = waits - ((steps >= 8) & (steps & (steps - 1) == 0))
    assert len(waits) > 1 and waits.max() == (2 if make.__name__ == "stiefel" else 1)
    assert uploads.max() <= (make.__name__ not in ("stiefel", "minimum"))
    assert counts["largest"] < 300 < len(answer[0])
    assert job.error(answer) < job.limit


@pytest.mark.parametrize(("make", "most"), [(oja, 45), (trace_ratio, 80), (stiefel, 60)])
def test_a_step_of_prp_takes_few_launches_and_two_reads(make, most, counts, device, monkeypatch):
    job, seen, step = make(1, device), [], Monitor.step

    def noted(*arguments):
        seen.append([counts[name] for name in ("launches", "waits", "uploads")])
        step(*arguments)

    monkeypatch.setattr(Monitor, "step", noted)
    assert job.error(job.ours()) <= job.limit
    launches, waits, uploads = np.median(np.diff(seen, axis=0), axis=0)
    assert launches <= most and waits == 2 and uploads == 0


@pytest.mark.parametrize("make", [head, means])
def test_the_other_jobs_of_the_report_are_right(make, device):
    torch.set_default_dtype(torch.float32)
    job = make(1, device)
    assert job.error(job.ours()) <= job.limit and job.error(job.theirs()) <= job.limit


@pytest.mark.parametrize("make", [subspace, svd], ids=lambda make: make.__name__)
def test_a_job_with_backward_checks_both_parts(make, device):
    job = make(1, device)
    x, gradient = job.theirs()
    assert job.error((x, gradient)) < 1e-3
    for factor in (0, -1, 1.05, torch.nan):
        assert not job.error((x, factor * gradient)) <= job.limit
    assert job.error((x.flip(0), gradient)) > job.limit


def test_lanczos_reads_about_once_for_a_product(totals, device):
    found = rdf.principal_subspace(Counting(decaying(600).to(device)), 4)
    waits = np.diff(totals, axis=0)[:, 0]
    assert found.method == "lanczos" and np.median(waits) == 1 and waits.mean() < 1.3


def test_lobpcg_reads_once_after_its_first_steps(totals, device):
    found = rdf.principal_subspace(decaying(600).to(device), 4, preconditioner=lambda v: v)
    waits = np.diff(totals, axis=0)[:, 0]
    # The preconditioner's value is checked in its fourth call, its eighth, and so on.
    assert found.method == "block" and np.median(waits) == 1 and waits[2:].max() == 2
    assert (waits[2:] > 1).sum() <= np.log2(len(waits))


SPECTRA = {
    "tied": lambda: torch.cat([torch.tensor([3.0, 3, 3, 2]), torch.rand(396)]),
    "low rank": lambda: torch.cat([torch.arange(4.0, 0, -1), torch.zeros(396)]),
    "graded": lambda: torch.cat([torch.tensor([1e3, 1e2, 10, 5]), torch.rand(396)]),
    "crowded": lambda: torch.linspace(1, 0, 400),
    "tiny": lambda: 1e-20 / torch.arange(1, 401),
}
FORMS = {
    "filter": lambda A: rdf.principal_subspace(A, 4),
    "lanczos": lambda A: rdf.principal_subspace(Counting(A), 4),
    "block": lambda A: rdf.principal_subspace(A, 4, preconditioner=lambda v: v),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spectrum", SPECTRA)
def test_awkward_spectra(spectrum, form, dtype, device):
    values, vectors = SPECTRA[spectrum](), frame(400, 400)
    A = vectors * values @ vectors.T
    found = FORMS[form](((A + A.T) / 2).to(device, dtype))
    x, accuracy = found.x.cpu().double(), 1e-3 if dtype == torch.float32 else 1e-9
    assert (found.values.cpu() / values[:4] - 1).abs().max() < accuracy
    assert (vectors[:, 4:].T @ x).norm() < accuracy
