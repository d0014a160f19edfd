"""The solvers against the method as printed."""

from __future__ import annotations

import statistics

import paper_problems as paper
from torch import Tensor

import torchrdf as rdf

from .harness import Method, Settings, compare, print_table, verdict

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
    compare(title, methods, lambda x: verdict(residual=(float(field(x).norm()), limit)), settings)


def products(settings: Settings) -> None:
    solvers = {
        "`PRPNewton()`": rdf.PRPNewton(),
        "`PRPNewton(1e-1)`": rdf.PRPNewton(1e-1),
        "`PRPNewton(1e-3)`": rdf.PRPNewton(1e-3),
    }
    counts: dict[str, list[int]] = {name: [] for name in (*solvers, "PRP as printed")}
    for seed in range(settings.seed, settings.seed + (1 if settings.quick else 10)):
        A, x0 = (t.to(settings.device) for t in paper.oja_problem(500, 15, seed))
        for name, solver in solvers.items():
            solution = rdf.solve(paper.oja_field(A), x0, STIEFEL, solver=solver, atol=1e-7)
            counts[name].append(solution.evaluations + solution.history.jacobian_products[-1])
        counts["PRP as printed"].append(paper.printed_prp(paper.oja_field(A), x0, 1e-7, 0)[1])
    means = {name: statistics.fmean(values) for name, values in counts.items()}
    print_table(
        "Products with A on a black-box Oja field, m = 500, p = 15, to 1e-7, mean of ten seeds",
        ["Method", "Products", "Share of the printed method's"],
        [
            [name, f"{mean:.0f}", f"{mean / means['PRP as printed']:.2f}"]
            for name, mean in means.items()
        ],
    )
