"""Run each public function and layer as a program would: larger, looser, tighter and for long.

Prints time against size, the share of it outside the user's field, and memory against steps.
Exits with 1 if anything fails, grows faster than its size, or leaks.
"""

from __future__ import annotations

import argparse
import gc
import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import psutil
import torch
from cases.programs import PROGRAMS, Setting
from torch.utils._python_dispatch import TorchDispatchMode

import torchrdf as rdf

DTYPES = torch.float64, torch.float32
TOLERANCES: dict[str, Callable[[torch.dtype], dict[str, float]]] = {
    "default": lambda dtype: {},
    "loose": lambda dtype: {"rtol": 1e-3},
    "tight": lambda dtype: {"rtol": 1e-10 if dtype == torch.float64 else 1e-5},
}
# The most that ten times the size may cost, and backward through a field beside forward.
GROWTH, BACKWARD = 15, 3


class Entries(TorchDispatchMode):
    """A clock that is the same on every machine: the entries that torch has computed."""

    count = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not (func.is_view or "empty" in func.__name__):
            self.count += result.numel() if result.layout == torch.strided else result._nnz()
        return result


@dataclass(frozen=True)
class Cost:
    forward: float
    backward: float
    in_field: float


class Memory(NamedTuple):
    tensors: int
    megabytes: float


def _differentiate(output: torch.Tensor, leaf: torch.Tensor) -> None:
    weights = torch.linspace(-1, 2, output.numel(), dtype=output.dtype).cos().view(output.shape)
    (gradient,) = torch.autograd.grad(output, leaf, weights)
    if not gradient.isfinite().all():
        raise ArithmeticError("The gradient is not finite.")


def cost(name: str, size: int, dtype: torch.dtype, tolerance: str, counts: bool) -> Cost:
    """In seconds, the better of two runs; or with `counts` in entries."""
    entries, in_field = Entries(), 0.0
    clock = (lambda: entries.count) if counts else time.perf_counter
    counting: AbstractContextManager[Any] = entries if counts else nullcontext()

    def watch(field: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*arguments: Any) -> Any:
            nonlocal in_field
            start, value = clock(), field(*arguments)
            in_field += clock() - start
            return value

        return watched

    call, leaf = PROGRAMS[name](Setting(size, dtype, TOLERANCES[tolerance](dtype), watch))
    runs = []
    for _ in range(1 if counts else 2):
        with counting:
            in_field, start = 0.0, clock()
            output = call(leaf.requires_grad_())
            middle, spent = clock(), in_field
            _differentiate(output, leaf)
            runs.append((middle - start, clock() - middle, spent))
    return Cost(*map(min, zip(*runs)))


@contextmanager
def _without_collector() -> Iterator[None]:
    gc.collect(1)
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def memory(name: str, dtype: torch.dtype, marks: Sequence[int]) -> list[Memory]:
    """After so many steps on changing input, with no collector."""
    (call, data), found = PROGRAMS[name](Setting(1, dtype, {})), []
    with _without_collector():
        for step in range(1, marks[-1] + 1):
            leaf = (data * (1 + 1e-3 * torch.randn_like(data))).requires_grad_()
            _differentiate(call(leaf), leaf)
            if step in marks:
                found.append(Memory(_new_tensors(), psutil.Process().memory_info().rss / 2**20))
    return found


def in_cycles(name: str, dtype: torch.dtype) -> int:
    """The tensors that a step leaves for the collector."""
    call, leaf = PROGRAMS[name](Setting(1, dtype, {}))
    with _without_collector():
        _differentiate(call(leaf.requires_grad_()), leaf)
        before = _new_tensors()
        gc.collect(0)
        return before - _new_tensors(generation=1)


def _new_tensors(generation: int = 0) -> int:
    return sum(type(held) is torch.Tensor for held in gc.get_objects(generation))


def faults_of(costs: Sequence[Cost], default: Sequence[Cost] = ()) -> list[str]:
    """For sizes that are ten times apart, and the same with `default` options."""
    totals = [cost.forward + cost.backward for cost in costs]
    growths = (large / small for small, large in itertools.pairwise(totals))
    faults = [f"grows {growth:.0f} times" for growth in growths if growth > GROWTH]
    shares = (own.backward / max(own.forward, usual.forward) for own, usual in zip(costs, default))
    if costs[0].in_field and (share := max(shares, default=0)) > BACKWARD:
        faults.append(f"backward takes {share:.0f} forward passes")
    return faults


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
