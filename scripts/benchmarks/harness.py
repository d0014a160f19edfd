"""Timing, peak memory and the table."""

from __future__ import annotations

import contextlib
import ctypes
import gc
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import psutil
import torch

# NumPy's and torch's idle threads spin for a while, and would slow the next method.
PAUSE = 0.15
SECONDS_FOR_EACH = 2.0


@dataclass(frozen=True)
class Settings:
    device: torch.device
    seed: int
    quick: bool

    def size(self, full: int) -> int:
        return max(full // 10, min(full, 300)) if self.quick else full

    def clock(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()


@dataclass
class Method:
    name: str
    run: Callable[[], Any]
    times: list[float] = field(default_factory=list)
    megabytes: float = 0.0
    outcome: str = ""


def race(methods: Sequence[Method], check: Callable[[Any], str], settings: Settings) -> None:
    """Fill in the methods' figures. They take turns; the best time counts, since noise only adds.

    The first run warms up and gives the memory and the answer. It is timed only for a method
    too slow to repeat.
    """
    repeated = []
    for method in methods:
        result, seconds, method.megabytes = _first_run(method, settings)
        method.outcome = check(result)
        if seconds > 2 * SECONDS_FOR_EACH or settings.quick:
            method.times.append(seconds)
        else:
            repeated.append(method)
    for turn in range(5):
        for method in repeated:
            if turn < 2 or sum(method.times) < SECONDS_FOR_EACH:
                time.sleep(PAUSE)
                method.times.append(_time(method, settings))


def compare(
    title: str, methods: Sequence[Method], check: Callable[[Any], str], settings: Settings
) -> None:
    """Race the methods, of which the first is ours, and print their table."""
    race(methods, check, settings)
    ours = min(methods[0].times)
    rows = [
        [
            m.name,
            f"{(t := min(m.times)):.3g}",
            f"{m.megabytes:.0f}",
            f"{t / ours:.2f}",
            m.outcome,
        ]
        for m in methods
    ]
    print_table(title, ["Method", "Seconds", "Peak MB", "Ratio", "Check"], rows)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    lines = ["| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows)]
    print(f"\n### {title}\n\n" + "\n".join(lines), flush=True)


def against_limits(**measures: tuple[float, float]) -> str:
    """Each measure's value, marked if it is over its limit."""
    return ", ".join(
        f"{name} {value:.0e}" + ("" if value <= limit else " **missed**")
        for name, (value, limit) in measures.items()
    )


def _time(method: Method, settings: Settings) -> float:
    """A quick method is run several times on end, as in a training loop."""
    start, runs = settings.clock(), 0
    while runs == 0 or settings.clock() - start < 0.2:
        _quietly(method)
        runs += 1
    return (settings.clock() - start) / runs


def _quietly(method: Method) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return method.run()


def _first_run(method: Method, settings: Settings) -> tuple[Any, float, float]:
    gc.collect()
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    time.sleep(PAUSE)
    on_gpu = settings.device.type == "cuda"
    if on_gpu:
        torch.cuda.reset_peak_memory_stats(settings.device)
    gpu_before = torch.cuda.memory_allocated(settings.device) if on_gpu else 0
    process, finished = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch() -> None:
        while not finished.wait(0.005):
            readings.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start = settings.clock()
    result = _quietly(method)
    seconds = settings.clock() - start
    finished.set()
    watcher.join()
    growth = max(*readings, process.memory_info().rss) - readings[0]
    if on_gpu:
        growth += torch.cuda.max_memory_allocated(settings.device) - gpu_before
    return result, seconds, growth / 1e6
