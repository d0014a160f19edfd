"""Run the device tests, time five jobs against torch's own routines, and print a table to share.

Run it with the Python of `scripts/setup`. It takes the GPU if there is one, and else the CPU.
"""

from __future__ import annotations

import argparse
import importlib
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

import torch
from benchmarks.devices import JOBS, Answer, Job

import torchrdf as rdf

ROOT = Path(__file__).resolve().parent.parent


def measure(method: Callable[[], Answer], job: Job, seconds: float) -> tuple[str, bool]:
    """The best time and the answer's error; and whether that is within the job's limit."""
    times: list[float] = []
    while len(times) < 1 + bool(seconds) or (len(times) < 10 and sum(times) < seconds):
        start = time.perf_counter()
        try:
            answer = method()
            # The copy waits for the device. A gradient is large, so it crosses off the clock.
            answer[0].detach().cpu()
        except RuntimeError as error:
            return type(error).__name__, False
        times.append(time.perf_counter() - start)
    error = job.error(answer)
    right = error <= job.limit
    milliseconds = Decimal(f"{1e3 * min(times):.2e}")
    return f"{milliseconds:,f} ms, {error:.0e}" + ("" if right else " **wrong**"), right


def run_tests(device: str) -> tuple[str, bool]:
    print("Running the device tests. This takes a few minutes.", file=sys.stderr, flush=True)
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short"]
    variables = {**os.environ, "TORCHRDF_DEVICE": device}
    tests = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    print(tests.stdout + tests.stderr if tests.returncode else "", file=sys.stderr)
    return tests.stdout.strip().rpartition("\n")[2], tests.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", default=usual, choices=["cuda", "cpu", "emulated"])
    parser.add_argument("--no-tests", action="store_true", help="only the benchmark")
    options = parser.parse_args()
    kind = options.device
    if kind == "cuda" and usual != "cuda":
        parser.error("--device cuda: this build of torch sees no GPU")
    if kind == "emulated":
        sys.path.insert(0, str(ROOT))
        importlib.import_module("tests.second_device")
    outcome, sound = ("not run", True) if options.no_tests else run_tests(kind)
    name = torch.cuda.get_device_name() if kind == "cuda" else f"no GPU; the {kind} device"
    print(f"torchrdf {rdf.__version__}, torch {torch.__version__}, {platform.system()}, {name}")
    print(f"Device tests: {outcome}\n\nIn float32: the best time, and the answer's error.\n")
    print("| Job | TF32 | torchrdf | Torch's routine | Its figures |\n" + "| --- " * 5 + "|")
    torch.manual_seed(0)
    scale, seconds = {"cuda": (12, 1), "cpu": (3, 1), "emulated": (1, 0)}[kind]
    for make in JOBS:
        job = make(scale, torch.device(kind))
        for label, precision in (("off", "highest"), ("on", "high")):
            torch.set_float32_matmul_precision(precision)
            (ours, right), (theirs, _) = (measure(m, job, seconds) for m in (job.ours, job.theirs))
            print(f"| {job.title} | {label} | {ours} | {job.peer} | {theirs} |", flush=True)
            sound &= right
    sys.exit(not sound)


if __name__ == "__main__":
    main()
