"""The solvers against the method as printed, and against SciPy's."""

from __future__ import annotations

import math
import statistics
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torchrdf as rdf
from tests.cases import paper
from tests.cases import published_systems as systems

from .harness import Method, Settings, against_limits, compare, print_table, race

STIEFEL = rdf.manifolds.Stiefel()


def prp(settings: Settings) -> None:
    m, p = settings.size(2000), 30
    A, x0 = (t.to(settings.device) for t in paper.oja_problem(m, p, settings.seed))
    field, tolerance = paper.oja_field(A), paper.paper_tolerance(paper.stiefel_dimension(m, p))
    limit = tolerance["atol"] + tolerance["rtol"] * float(field(x0).norm())

    def ours(solver: rdf.PRP | None) -> Tensor:
        return rdf.solve(rdf.fields.Oja(A), x0, STIEFEL, solver=solver, **tolerance).x

    methods = [
        Method("`solve(solver=PRP())`", lambda: ours(rdf.PRP())),
        Method("PRP as printed", lambda: paper.printed_prp(field, x0, **tolerance)[0]),
        Method("`solve()`", lambda: ours(None)),
    ]
    title = f"PRP on Oja's field, m = {m}, p = {p}, the paper's tolerance"
    compare(
        title, methods, lambda x: against_limits(residual=(float(field(x).norm()), limit)), settings
    )


def prp_step(settings: Settings) -> None:
    rows = []
    for m, p in (200, 10), (settings.size(1000), 30), (settings.size(3000), 30):
        A, x0 = paper.oja_problem(m, p, settings.seed, settings.device)
        *matrices, y0 = paper.trace_ratio_problem(m, p, settings.seed, settings.device)
        tolerance, cells = paper.paper_tolerance(paper.stiefel_dimension(m, p)), []
        fields = rdf.fields.Oja(A), rdf.fields.TraceRatio(*matrices), paper.oja_field(A)
        for field, start in zip(fields, (x0, y0, x0)):
            method = Method(
                "", partial(rdf.solve, field, start, STIEFEL, solver=rdf.PRP(), **tolerance)
            )
            race([method], lambda found: str(int(found.steps)), settings)
            cells.append(f"{1e3 * min(method.times) / int(method.outcome):.2f} ({method.outcome})")
        rows.append([str(m), str(p), *cells])
    header = ["m", "p", "Oja", "Trace ratio", "Oja as a black box"]
    print_table("Milliseconds a step of `PRP()`, and the steps", header, rows)


def products(settings: Settings) -> None:
    shares = []
    for seed in range(settings.seed, settings.seed + (1 if settings.quick else 40)):
        A, x0 = (t.to(settings.device) for t in paper.oja_problem(500, 15, seed))
        ours = systems.calls_of(rdf.solve(paper.oja_field(A), x0, STIEFEL, atol=1e-7))
        shares.append((ours, paper.printed_prp(paper.oja_field(A), x0, 1e-7, 0)[1]))
    ratios = sorted(ours / printed for ours, printed in shares)
    means = [statistics.fmean(column) for column in zip(*shares)]
    print_table(
        f"Products with A on a black-box Oja field, m = 500, p = 15, to 1e-7, {len(shares)} seeds",
        ["Default", "PRP as printed", "Mean share", "Least", "Greatest"],
        [
            [
                *(f"{m:.0f}" for m in means),
                *(f"{r:.2f}" for r in (statistics.fmean(ratios), ratios[0], ratios[-1])),
            ]
        ],
    )


def _by_scipy(case: systems.Case, method: str, limit: float, **options: Any) -> float:
    """The calls until the residual first meets `limit`; infinite if it never does."""
    (_, field, start), calls = case, 0

    def function(x: np.ndarray) -> np.ndarray:
        nonlocal calls
        value, calls = field(torch.from_numpy(x)), calls + 1
        if value.norm() <= limit:
            raise _Solved
        return value.numpy()

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            scipy.optimize.root(function, start.numpy().copy(), method=method, options=options)
    except _Solved:
        return calls
    except (ValueError, OverflowError):
        pass
    return math.inf


class _Solved(Exception):
    pass


def minpack(settings: Settings) -> None:
    rows = []
    for seed in (None, *range(settings.seed, settings.seed + (0 if settings.quick else 3))):
        cases = [c if seed is None else systems.disturbed(c, seed) for c in systems.minpack()]
        cells = []
        for way in (
            lambda case: systems.by_default(case, 1e-8),
            lambda case: _by_scipy(case, "hybr", 1e-8, xtol=1e-15, maxfev=10_000),
            lambda case: _by_scipy(case, "lm", 1e-8, xtol=1e-15, ftol=1e-15, maxiter=10_000),
        ):
            start = time.perf_counter()
            solved = sum(way(case) < math.inf for case in cases)
            cells.append(f"{solved} in {time.perf_counter() - start:.1f} s")
        rows.append(["Standard" if seed is None else f"Disturbed, seed {seed}", *cells])
    print_table("MINPACK's 55 cases solved to 1e-8", ["Starts", "Default", "`hybr`", "`lm`"], rows)


def large_systems(settings: Settings) -> None:
    counts = {}
    for case in systems.large(settings.size(5000)):
        limit = 1e-6 * math.sqrt(len(case[2]))
        counts[case[0]] = [
            systems.by_default(case, limit),
            _by_scipy(case, "df-sane", limit, ftol=0, fatol=0, maxfev=10_000),
            _by_scipy(case, "krylov", limit, fatol=1e-300, maxiter=200),
        ]
    rows = [
        [name, *("fails" if c == math.inf else str(c) for c in row)] for name, row in counts.items()
    ]
    shares = [
        statistics.geometric_mean(row[0] / row[k] for row in counts.values() if row[k] < math.inf)
        for k in (1, 2)
    ]
    rows.append(["Our share, geometric mean", "", *(f"{share:.2f}" for share in shares)])
    title = "Calls on large systems, to a root mean square of 1e-6"
    print_table(title, ["System", "Default", "`df-sane`", "`krylov`"], rows)
