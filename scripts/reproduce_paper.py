"""Regenerate the five tables and five figures of the paper, beside the published values.

The values in published_tables.csv are from T.-T. Yao, Z. Zhao, Z.-J. Bai and X.-Q. Jin,
"A Riemannian Derivative-Free Polak-Ribière-Polyak Method for Tangent Vector Field",
arXiv:1901.04700. Each finished run is saved, so the same command resumes.
"""

from __future__ import annotations

import argparse
import csv
import json
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import checkout  # noqa: F401
from matplotlib.figure import Figure
from tqdm import tqdm

import torchrdf as rdf
from tests.cases import paper as problems

COLUMNS = {"CT": ".2f", "IT": ".1f", "NF": ".1f", "NCG": ".0f", "Res0": ".2e", "Res": ".1e"}
TITLES = {
    1: "Oja's field, PRP",
    2: "Trace ratio, PRP",
    3: "Log-determinant, PRP",
    4: "Oja's field, PRP-Newton",
    5: "Trace ratio, PRP-Newton",
}
# The sizes (m, p) that each of the paper's figures shows.
FIGURES = {
    1: [(6000, 30), (3000, 120)],
    2: [(3000, 30), (2000, 100)],
    3: [(600, 0), (1000, 0)],
    4: [(2000, 30), (3000, 60)],
    5: [(1000, 30), (2000, 60)],
}
Record = dict[str, Any]


class Row(NamedTuple):
    table: int
    example: str
    m: int
    p: int
    switch: str

    @property
    def dimension(self) -> int:
        if self.example == "log_det":
            return self.m * (self.m + 1) // 2
        return problems.stiefel_dimension(self.m, self.p)


def published() -> dict[Row, dict[str, Record]]:
    rows: dict[Row, dict[str, Record]] = {}
    with Path(__file__).with_name("published_tables.csv").open() as file:
        for line in csv.DictReader(file):
            row = Row(
                int(line["table"]), line["example"], int(line["m"]), int(line["p"]), line["switch"]
            )
            values = {name: float(line[name]) for name in COLUMNS if line[name]}
            rows.setdefault(row, {})[line["phase"]] = values
    return rows


def run(row: Row, seed: int) -> Record:
    field: Any
    manifold: Any = rdf.manifolds.Stiefel()
    if row.example == "oja":
        A, x0 = problems.oja_problem(row.m, row.p, seed)
        field = rdf.fields.Oja(A)
    elif row.example == "trace_ratio":
        A, B, C, x0 = problems.trace_ratio_problem(row.m, row.p, seed)
        field = rdf.fields.TraceRatio(A, B, C)
    else:
        field, manifold = rdf.fields.LogDet(), rdf.manifolds.SPD()
        x0 = problems.log_det_start(row.m, seed)
    options: dict[str, Any] = {"solver": rdf.PRP(), **problems.paper_tolerance(row.dimension)}
    if row.switch:
        options = {"solver": rdf.PRPNewton(float(row.switch)), "atol": 1e-7}
    clock = [time.perf_counter()]
    solution = rdf.solve(
        field,
        x0,
        manifold,
        on_failure="ignore",
        callback=lambda _: clock.append(time.perf_counter()),
        **options,
    )
    clock[-1] = time.perf_counter()
    return {
        "row": row,
        "seed": seed,
        "converged": bool(solution.converged),
        "residuals": solution.history.residual.tolist(),
        "phases": by_phase(solution.history, clock),
    }


def by_phase(history: rdf.History, clock: list[float]) -> dict[str, Record]:
    """The paper's columns. Like its NF, ours leaves out the probe of each PRP step."""
    phases: dict[str, Record] = {}
    for k in range(1, len(history)):
        name = history.phase[k]
        empty = {"CT": 0, "IT": 0, "NF": 1, "NCG": 0, "Res0": float(history.residual[k - 1])}
        sums = phases.setdefault(name, empty)
        sums["CT"] += clock[k] - clock[k - 1]
        sums["IT"] += 1
        sums["NF"] += history.evaluations[k] - history.evaluations[k - 1] - (name == "prp")
        sums["NCG"] += history.jacobian_products[k] - history.jacobian_products[k - 1]
        sums["Res"] = float(history.residual[k])
    return phases


def tables(rows: dict[Row, dict[str, Record]], runs: dict[Row, list[Record]]) -> str:
    lines = []
    for table, title in TITLES.items():
        hybrid = table > 3
        columns = [name for name in COLUMNS if hybrid or name != "NCG"]
        header = ["m", "p", "DIM", *(["ζ1", "phase"] if hybrid else []), "solved", *columns]
        lines += [f"## Table {table}: {title}", "", _line(header), _line(["---"] * len(header))]
        for row in (row for row in rows if row.table == table and runs.get(row)):
            solved = f"{sum(run['converged'] for run in runs[row])}/{len(runs[row])}"
            for phase, theirs in rows[row].items():
                ours = [run["phases"][phase] for run in runs[row] if phase in run["phases"]]
                cells = [
                    row.m,
                    row.p or "",
                    row.dimension,
                    *([row.switch, phase] if hybrid else []),
                ]
                lines.append(_line([*cells, solved, *(_cell(c, ours, theirs) for c in columns)]))
        lines.append("")
    return "\n".join(lines)


def _cell(column: str, ours: list[Record], theirs: Record) -> str:
    if column not in theirs or not ours:
        return ""
    mean = statistics.fmean(run[column] for run in ours)
    return f"{mean:{COLUMNS[column]}} ({theirs[column]:{COLUMNS[column]}})"


def _line(cells: list[Any]) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def draw(table: int, runs: dict[Row, list[Record]], path: Path) -> None:
    """The paper's sizes if they have been run, else the largest that has."""
    done = [row for row in runs if row.table == table]
    sizes = [size for size in FIGURES[table] if any((row.m, row.p) == size for row in done)]
    sizes = sizes or sorted((row.m, row.p) for row in done)[-1:]
    if not sizes:
        return
    figure = Figure(figsize=(4.5 * len(sizes), 3.4), layout="constrained")
    for axes, (m, p) in zip(figure.subplots(1, len(sizes), squeeze=False)[0], sizes):
        for row in (row for row in done if (row.m, row.p) == (m, p)):
            label = f"ζ1 = {row.switch}" if row.switch else "PRP"
            axes.semilogy(runs[row][0]["residuals"], label=label)
        axes.set(title=f"m = {m}" + (f", p = {p}" if p else ""), xlabel="step", ylabel="‖F‖")
        axes.legend()
    figure.suptitle(TITLES[table])
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="each table's first size (the default)")
    mode.add_argument("--full", action="store_true", help="every row; ten seeds up to m = 1000")
    parser.add_argument("--tables", type=int, nargs="+", choices=TITLES, default=list(TITLES))
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    options = parser.parse_args()

    rows, log = published(), options.out / "runs.jsonl"
    options.out.mkdir(parents=True, exist_ok=True)
    runs: dict[Row, list[Record]] = {}
    for line in log.read_text().splitlines() if log.exists() else []:
        # An interrupted write leaves half a line, and that run is repeated.
        if line.endswith("}}}"):
            record = json.loads(line)
            runs.setdefault(Row(*record["row"]), []).append(record)
    smallest = {table: min(row.m for row in rows if row.table == table) for table in TITLES}
    wanted = [
        (row, seed)
        for row in rows
        if row.table in options.tables and (options.full or row.m == smallest[row.table])
        for seed in range(10 if options.full and row.m <= 1000 else 1)
        if all(run["seed"] != seed for run in runs.get(row, []))
    ]
    for row, seed in tqdm(sorted(wanted, key=lambda job: job[0].m), unit="run"):
        runs.setdefault(row, []).append(run(row, seed))
        with log.open("a") as file:
            file.write("\n" + json.dumps(runs[row][-1]))

    text = tables(rows, runs)
    (options.out / "tables.md").write_text(text, encoding="utf-8")
    for table in TITLES:
        draw(table, runs, options.out / f"figure{table}.png")
    print(f"Published values are in brackets.\n\n{text}\nTables and figures: {options.out}")


if __name__ == "__main__":
    main()
