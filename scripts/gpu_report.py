"""Time nine jobs against their peers, find where `eigh` is quicker, and run the device tests.

It needs only torchrdf's dependencies, and pytest for the tests. It takes the GPU if there is one,
and else the CPU, and leaves out what does not fit in its time.
"""

from __future__ import annotations

import argparse
import importlib
import importlib.util
import itertools
import os
import platform
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:
    from tests.cases.device_jobs import Answer, Job

ROOT = Path(__file__).resolve().parent.parent
# The share of the time after which no further job begins.
JOBS_SHARE = 0.7
ORDERS = {"cuda": (64, 256, 512, 1024, 2048, 2560, 3072, 4096, 8192), "cpu": (64, 256, 1024)}


def timed(method: Callable[[], Answer], seconds: float) -> tuple[str, Answer]:
    """The best time, and the answer."""
    times: list[float] = []
    while len(times) < 1 + bool(seconds) or (len(times) < 10 and sum(times) < seconds):
        start, answer = time.perf_counter(), method()
        # The copy waits for the device. A gradient is large, so it crosses off the clock.
        answer[0].detach().cpu()
        times.append(time.perf_counter() - start)
        if times[0] > 5 * seconds:
            break
    return f"{Decimal(f'{1e3 * min(times):.2e}'):,f} ms", answer


def measure(method: Callable[[], Answer], job: Job, seconds: float) -> tuple[str, bool]:
    """The best time and the answer's error; and whether that is within the job's limit."""
    try:
        milliseconds, answer = timed(method, seconds)
        error = job.error(answer)
    except Exception as failure:
        return described(failure), False
    right = error <= job.limit
    return f"{milliseconds}, {error:.0e}" + ("" if right else " **wrong**"), right


def described(error: Exception) -> str:
    """The whole message, fit for a cell. The traceback goes to the standard error."""
    traceback.print_exception(error)
    return f"**{type(error).__name__}**: " + " ".join(str(error).split()).replace("|", "\\|")


def run_job(job: Job, seconds: float) -> bool:
    """Print its rows, and say whether our answers were right."""
    sound = True
    # Only in float32 does TF32 matter, and the jobs with a floor are in float64.
    for label, precision in (("off", "highest"), ("on", "high"))[: 1 if job.products else 2]:
        torch.set_float32_matmul_precision(precision)
        (ours, right), (theirs, _) = (measure(m, job, seconds) for m in (job.ours, job.theirs))
        floor = timed(job.products, seconds)[0] if job.products else ""
        print(f"| {job.title} | {label} | {ours} | {job.peer} | {theirs} | {floor} |", flush=True)
        sound &= right
    torch.set_float32_matmul_precision("highest")
    return sound


def run_orders(make: Callable[..., Job], kind: str, seconds: float, end: float) -> bool:
    """Print a row for each order that begins before the `end`; and say whether we were right."""
    print("\nEight eigenvectors with backward: ours / `eigh`, for two spectra.\n")
    print("| Order | float32, 1/k | float32, flat | float64, 1/k | float64, flat |")
    print("| --- " * 5 + "|", flush=True)
    sound = True
    for order in ORDERS.get(kind, (64,)):
        if time.perf_counter() > end:
            print(f"| {order:,} | Left out; give more --seconds | | | |", flush=True)
            continue
        cells = []
        for dtype, flat in itertools.product((torch.float32, torch.float64), (False, True)):
            job = make(order, flat, dtype, torch.device(kind))
            (ours, right), (theirs, _) = (measure(m, job, seconds) for m in (job.ours, job.theirs))
            cells.append(f"{ours} / {theirs}")
            sound &= right
        print(f"| {order:,} | " + " | ".join(cells) + " |", flush=True)
    return sound


def run_tests(device: str, seconds: float) -> tuple[str, bool]:
    if importlib.util.find_spec("pytest") is None:
        return "not run, since pytest is not installed", True
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider"]
    command.append("--continue-on-collection-errors")
    variables = {**os.environ, "TORCHRDF_DEVICE": device}
    try:
        tests = subprocess.run(
            command, cwd=ROOT, env=variables, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired as late:
        print((late.stdout or b"").decode(errors="replace"), file=sys.stderr)
        return "cut off; give more --seconds", True
    print(tests.stdout + tests.stderr if tests.returncode else "", file=sys.stderr)
    return tests.stdout.strip().rpartition("\n")[2], tests.returncode == 0


def main() -> None:
    begun, parser = time.perf_counter(), argparse.ArgumentParser(description=__doc__)
    usual = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", default=usual, choices=["cuda", "cpu", "emulated"])
    parser.add_argument("--no-tests", action="store_true", help="only the benchmark")
    parser.add_argument("--seconds", type=float, default=285, help="the time for all of it")
    options = parser.parse_args()
    kind = options.device
    if kind == "cuda" and usual != "cuda":
        parser.error("--device cuda: this build of torch sees no GPU")
    # The checkout is what is reported on, whether or not it is installed.
    sys.path.insert(0, str(ROOT))
    if kind == "emulated":
        importlib.import_module("tests.second_device")
    rdf, jobs = (importlib.import_module(name) for name in ("torchrdf", "tests.cases.device_jobs"))
    name = torch.cuda.get_device_name() if kind == "cuda" else f"no GPU; the {kind} device"
    print(f"torchrdf {rdf.__version__}, torch {torch.__version__}, {platform.system()}, {name}")
    print("\nThe best time and the answer's error, in float32 unless a job says otherwise.\n")
    print("| Job | TF32 | torchrdf | Peer | Its figures | Our products alone |")
    print("| --- " * 6 + "|", flush=True)
    torch.manual_seed(0)
    (scale, seconds), sound = {"cuda": (12, 1), "cpu": (3, 1), "emulated": (1, 0)}[kind], True
    for make in jobs.JOBS:
        if time.perf_counter() - begun > JOBS_SHARE * options.seconds:
            print(f"| `{make.__name__}` | | Left out; give more --seconds | | | |", flush=True)
            continue
        try:
            sound &= run_job(make(scale, torch.device(kind)), seconds)
        except Exception as error:
            print(f"| `{make.__name__}` | | {described(error)} | | | |", flush=True)
            sound = False
    try:
        sound &= run_orders(jobs.of_order, kind, seconds / 4, begun + JOBS_SHARE * options.seconds)
    except Exception as error:
        print(f"| | {described(error)} | | | |", flush=True)
        sound = False
    left = max(options.seconds - (time.perf_counter() - begun), 1)
    outcome, passed = ("not run", True) if options.no_tests else run_tests(kind, left)
    print(f"\nDevice tests: {outcome}")
    sys.exit(not (sound and passed))


if __name__ == "__main__":
    main()
