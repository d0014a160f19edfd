"""Sort random awkward problems into right, flagged and silently wrong, and print the table.

Each case comes from its seed alone, and its truth from a closed form, float64 or mpmath.
"""

from __future__ import annotations

import argparse
import collections
import multiprocessing
import re
import sys
from functools import partial

import checkout  # noqa: F401
import torch

from tests.cases import KINDS, classify


def _run(kinds: list[str], seed: int) -> tuple[int, str, bool, str, str]:
    torch.set_num_threads(1)
    return seed, *classify(seed, kinds[seed % len(kinds)] if kinds else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--verbose", action="store_true", help="list well-posed flagged cases too")
    parser.add_argument("--kinds", default="", help="only those whose names match this pattern")
    options = parser.parse_args()
    kinds = [kind for kind in KINDS if options.kinds and re.search(options.kinds, kind)]
    counts: collections.Counter[tuple[str, bool, str]] = collections.Counter()
    with multiprocessing.Pool(options.jobs) as pool:
        seeds = range(options.first, options.first + options.cases)
        for seed, kind, well_posed, outcome, detail in pool.imap_unordered(
            partial(_run, kinds), seeds, 10
        ):
            counts.update([(kind, well_posed, outcome), ("All", well_posed, outcome)])
            if outcome == "wrong" or (options.verbose and well_posed and outcome == "flagged"):
                print(f"seed {seed}, {kind}: {outcome}: {detail}", file=sys.stderr, flush=True)
    print("| Kind | Well-posed: right | flagged | Ill-posed: right | flagged | Silently wrong |")
    print("| --- " * 6 + "|")
    for kind in (*(kinds or KINDS), "All"):
        row = [counts[kind, posed, end] for posed in (True, False) for end in ("right", "flagged")]
        row.append(counts[kind, True, "wrong"] + counts[kind, False, "wrong"])
        print(f"| {kind} | " + " | ".join(f"{count:,}" for count in row) + " |")
    sys.exit(counts["All", True, "wrong"] + counts["All", False, "wrong"] > 0)


if __name__ == "__main__":
    main()
