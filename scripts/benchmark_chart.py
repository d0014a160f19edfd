"""Draw docs/images/ratios.png from the first table of docs/benchmarks.md."""

from __future__ import annotations

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parent.parent / "docs"
ROW = re.compile(r"^\| (.+?) \| (.+?) \| ([\d.]+)(?: to ([\d.]+))? \| `.+ \|$", re.MULTILINE)


def main() -> None:
    table = (DOCS / "benchmarks.md").read_text(encoding="utf-8").split("\n## ")[1]
    rows = ROW.findall(table)
    figure = Figure((10, 0.27 * len(rows) + 0.8), layout="constrained")
    axis = figure.subplots()
    for place, (_, _, low, high) in enumerate(rows):
        ends = float(low), float(high or low)
        colour = "#1b7837" if ends[0] >= 1 else "#b2182b" if ends[1] < 1 else "#777777"
        axis.plot(ends, [place, place], "o-", color=colour, linewidth=3, markersize=4)
    labels = [f"{job} / {peer}".replace("`", "") for job, peer, _, _ in rows]
    axis.set_yticks(range(len(rows)), labels, fontsize=8)
    axis.set(xscale="log", ylim=(len(rows) - 0.5, -0.5), xlabel="Times as fast as the peer")
    axis.set_xticks(ticks := [0.1, 0.3, 1, 3, 10, 30], map(str, ticks))
    axis.axvline(1, color="black", linewidth=0.8)
    axis.grid(alpha=0.25)
    figure.savefig(DOCS / "images" / "ratios.png", dpi=100)


if __name__ == "__main__":
    main()
