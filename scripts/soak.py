"""Run each public function and layer as a program would: larger, looser, tighter and for long.

Prints time against size, the share of it outside the user's field, and memory against steps.
Exits with 1 if anything fails, grows faster than its size, or leaks.
"""

from __future__ import annotations

import argparse
import itertools
import sys
import warnings
from collections.abc import Sequence

import checkout  # noqa: F401
import torch

import torchrdf as rdf
from tests.cases.growth import TOLERANCES, Cost, cost, faults_of, memory
from tests.cases.programs import PROGRAMS

DTYPES = torch.float64, torch.float32


def _row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def _sizes(names: Sequence[str], sizes: Sequence[int], counts: bool) -> bool:
    unit, factor = ("million entries", 1e-6) if counts else ("ms", 1e3)
    print(f"\nForward + backward in {unit}, at multiples of the usual size\n")
    _row("Program", "Type", "Tolerance", *sizes, "Outside the field", "Faults")
    _row(*["---"] * (len(sizes) + 5))
    sound = True
    for name, dtype in itertools.product(names, DTYPES):
        default: list[Cost] = []
        for tolerance in TOLERANCES:
            try:
                costs = [cost(name, size, dtype, tolerance, counts) for size in sizes]
                default = default or costs
                faults, last = faults_of(costs, default), costs[-1]
                cells = [f"{factor * c.forward:.3g} + {factor * c.backward:.3g}" for c in costs]
                cells.append(f"{1 - last.in_field / last.forward:.0%}" if last.in_field else "")
            except (rdf.ConvergenceError, rdf.ConvergenceWarning, ArithmeticError) as error:
                faults, cells = [str(error)], [""] * (len(sizes) + 1)
            _row(name, str(dtype).removeprefix("torch."), tolerance, *cells, "; ".join(faults))
            sound &= not faults
    return sound


def _loops(names: Sequence[str], steps: int) -> bool:
    marks = max(steps // 10, 1), steps // 2, steps
    print("\nNew tensors / resident MB after so many steps, with the cyclic collector off\n")
    _row("Program", "Type", *marks, "Faults")
    _row(*["---"] * (len(marks) + 3))
    sound = True
    for name, dtype in itertools.product(names, DTYPES):
        found = memory(name, dtype, marks)
        leaks = found[-1].tensors > found[-2].tensors
        cells = (f"{tensors} / {megabytes:.0f}" for tensors, megabytes in found)
        _row(name, str(dtype).removeprefix("torch."), *cells, "leaks" * leaks)
        sound &= not leaks
    return sound


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="the programs whose name has this")
    parser.add_argument("--decades", type=int, default=2, help="of size, above the usual one")
    parser.add_argument("--steps", type=int, default=1000, help="of the loop; 0 for none")
    parser.add_argument("--counts", action="store_true", help="count entries instead of time")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.manual_seed(options.seed)
    warnings.simplefilter("error", rdf.ConvergenceWarning)
    if not (names := [name for name in PROGRAMS if options.only in name]):
        parser.error(f"no program has {options.only!r} in its name: {', '.join(PROGRAMS)}")
    sound = _sizes(names, [10**k for k in range(options.decades + 1)], options.counts)
    if options.steps > 1:
        sound &= _loops(names, options.steps)
    sys.exit(not sound)


if __name__ == "__main__":
    main()
