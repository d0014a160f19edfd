"""How the time and memory of each program grow with its size and with its steps."""

from __future__ import annotations

import gc
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import psutil
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from .programs import PROGRAMS, Setting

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
