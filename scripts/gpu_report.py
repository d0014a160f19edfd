"""Run the device tests and a quick benchmark, with TF32 off and on, and print a table to share.

Run it with the Python of `scripts/setup`. It takes the GPU if there is one, and else the CPU.
"""

from __future__ import annotations

import argparse
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

import torchrdf as rdf

ROOT, P = Path(__file__).resolve().parent.parent, 8
METHODS: dict[str, Callable[[Tensor], Tensor]] = {
    "torchrdf": lambda A: rdf.principal_subspace(A, P).x,
    "`eigh`": lambda A: torch.linalg.eigh(A).eigenvectors[..., -P:],
    "`lobpcg`": lambda A: torch.lobpcg(A, P, tol=1e-6, niter=200)[1],
}


def measure(method: Callable[[Tensor], Tensor], A: Tensor, truth: Tensor) -> str:
    """The best time of forward and backward, and the sine of the angle to the true subspace."""
    times, weights = [], torch.randn_like(A[..., :P])
    while len(times) < 2 or (len(times) < 10 and sum(times) < 1):
        start = time.perf_counter()
        try:
            x = method(A)
            torch.autograd.grad((x.mT @ weights).square().sum(), A)[0].sum().item()
        except RuntimeError as error:
            return type(error).__name__
        times.append(time.perf_counter() - start)
    x = x.detach().double()
    error = torch.linalg.matrix_norm(x - truth @ (truth.mT @ x)).max()
    return f"{1e3 * min(times):.3g} ms, {error:.0e}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-tests", action="store_true", help="only the benchmark")
    options, on_gpu = parser.parse_args(), torch.cuda.is_available()
    device, outcome, status = "cuda" if on_gpu else "cpu", "not run", 0
    if not options.no_tests:
        command = [sys.executable, "-m", "pytest", "-q", "-k", device, "--tb=short"]
        tests = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        outcome, status = tests.stdout.strip().rpartition("\n")[2], tests.returncode
        print(tests.stdout + tests.stderr if status else "", file=sys.stderr)
    name = torch.cuda.get_device_name() if on_gpu else f"no GPU; {os.cpu_count()} CPU cores"
    print(f"torchrdf {rdf.__version__}, torch {torch.__version__}, {platform.system()}, {name}")
    print(f"Device tests: {outcome}\n\nTop {P} in float32, with backward: time and error.\n")
    print("| Shape | TF32 | " + " | ".join(METHODS) + " |\n" + "| --- " * 5 + "|")
    torch.manual_seed(0)
    for *batch, m in ((64,), (16, 32), (1024,), (4096,))[: None if on_gpu else 3]:
        vectors = torch.linalg.qr(torch.randn(*batch, m, m, device=device).double()).Q
        A = vectors / torch.arange(1, m + 1, device=device) @ vectors.mT
        A = ((A + A.mT) / 2).float().requires_grad_()
        for label, precision in (("off", "highest"), ("on", "high")):
            torch.set_float32_matmul_precision(precision)
            cells = [measure(method, A, vectors[..., :P]) for method in METHODS.values()]
            print(f"| {tuple(A.shape)} | {label} | " + " | ".join(cells) + " |", flush=True)
    sys.exit(status)


if __name__ == "__main__":
    main()
