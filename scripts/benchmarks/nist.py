"""`minimize` on the nonlinear regressions of NIST's Statistical Reference Datasets.

The 27 files `<name>.dat` are not shipped. The variable TORCHRDF_NIST names a folder with them.
"""

from __future__ import annotations

import math
import os
import re
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geoopt
import numpy as np
import scipy.optimize
import torch
from torch import Tensor, exp

import torchrdf as rdf

from .harness import Settings, print_table

Model = Callable[[Tensor, Tensor], Tensor]


def _peaks(b: Tensor, x: Tensor) -> Tensor:
    first, second = (b[k] * exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * exp(-b[1] * x) + first + second


def _rational(b: Tensor, x: Tensor) -> Tensor:
    powers = torch.linalg.vander(x, N=len(b) // 2 + 1)
    return powers @ b[: powers.shape[1]] / (1 + powers[:, 1:] @ b[powers.shape[1] :])


def _seasons(b: Tensor, x: Tensor) -> Tensor:
    angles = (math.tau * x / period for period in (12, b[3], b[6]))
    return b[0] + sum(b[k] * a.cos() + b[k + 1] * a.sin() for k, a in zip((1, 4, 7), angles))


MODELS: dict[str, Model] = {
    "Misra1a BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Chwirut1 Chwirut2": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "Lanczos1 Lanczos2 Lanczos3": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "Gauss1 Gauss2 Gauss3": _peaks,
    "Kirby2 Hahn1 Thurber": _rational,
    "ENSO": _seasons,
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "Nelson": lambda b, x: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
    "MGH09": lambda b, x: b[0] * x * (x + b[1]) / (x * (x + b[2]) + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - (b[2] / (x - b[3])).atan() / math.pi,
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
}


class Regression:
    """`table` has a row for each parameter: its two starts, and its certified value."""

    def __init__(self, path: Path, model: Model, dtype: torch.dtype) -> None:
        text = path.read_text(encoding="utf-8")
        self.table = np.loadtxt(re.findall(r"^\s*b\d+\s*=(.*)", text, re.MULTILINE))
        y, *x = torch.from_numpy(np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T).to(
            dtype
        )
        # The one model with two predictors is of the logarithm.
        self.data, self.model = (torch.stack(x), y.log()) if x[1:] else (x[0], y), model
        self.wide = tuple(part.double() for part in self.data)
        certified = float(re.findall(r"Residual Sum of Squares:\s*(\S+)", text)[0])
        # Data that are rounded to float32 have a minimum of their own, and x is rounded too.
        least = certified if dtype == torch.float64 else self.by_lm(self.table[:, 2])
        eps = torch.finfo(dtype).eps
        self.enough = (1 + 100 * eps**0.5) * least + 100 * eps**2 * float(
            self.wide[1].square().sum()
        )
        self.enough += 1e-23

    def cost(self, b: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return (self.model(b, x) - y).square().sum()

    def by_lm(self, start: Any) -> float:
        def misfit(b: Any) -> Any:
            return (self.model(torch.from_numpy(b), self.wide[0]) - self.wide[1]).numpy()

        limits = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 20_000}
        return (
            2
            * scipy.optimize.least_squares(misfit, start, method="lm", x_scale="jac", **limits).cost
        )

    def by_bfgs(self, start: Any) -> float:
        """With no tolerance of its own, it too goes on for as long as the cost falls."""

        def both(b: Any) -> tuple[float, Any]:
            cost = self.cost(leaf := torch.tensor(b, requires_grad=True), *self.wide)
            return cost.item(), torch.autograd.grad(cost, leaf)[0].numpy()

        return scipy.optimize.minimize(
            both, start, jac=True, method="BFGS", options={"gtol": 1e-12}
        ).fun

    def outcome(self, start: Any) -> tuple[bool, bool, bool, bool, float]:
        """Whether ours, LM and BFGS reach the least cost; whether ours is false; and its time."""
        times = [time.perf_counter()]
        x0 = torch.from_numpy(start).to(self.data[0].dtype)
        found = rdf.minimize(self.cost, x0, geoopt.Euclidean(), args=self.data, on_failure="ignore")
        times.append(time.perf_counter())
        peer = self.by_bfgs(start)
        ratio = (times[1] - times[0]) / (time.perf_counter() - times[1])
        cost = float(self.cost(found.x.double(), *self.wide))
        ours, lm, bfgs = (value <= self.enough for value in (cost, self.by_lm(start), peer))
        # Another local minimum is no false success.
        false = (
            bool(found.converged)
            and not ours
            and self.by_lm(found.x.double().numpy()) < 0.9999 * cost
        )
        return ours and bool(found.converged), lm, bfgs, false, ratio


def regressions(settings: Settings) -> None:
    folder, rows = os.environ.get("TORCHRDF_NIST"), []
    if not folder:
        print("\nSet TORCHRDF_NIST to the folder of NIST's regressions, for the job `nist`.")
        return
    models = {name: model for names, model in MODELS.items() for name in names.split()}
    for dtype, spread in [
        (dtype, spread) for dtype in (torch.float64, torch.float32) for spread in (0, 0.05)
    ]:
        rng, outcomes = np.random.default_rng(settings.seed), []
        for name, model in list(models.items())[: 3 if settings.quick else None]:
            problem = Regression(Path(folder) / f"{name}.dat", model, dtype)
            for start in problem.table[:, :2].T:
                with warnings.catch_warnings(action="ignore"):
                    outcomes.append(
                        problem.outcome(start * (1 + spread * rng.normal(size=len(start))))
                    )
        *counts, ratios = zip(*outcomes)
        starts = f"{spread:.0%} away" if spread else "NIST's"
        figures = *(str(sum(count)) for count in counts), f"{statistics.median(ratios):.1f}"
        rows.append([str(dtype).removeprefix("torch."), starts, *figures])
    header = ["Type", "Starts", "`minimize`", "LM", "BFGS", "False successes", "Time over BFGS's"]
    print_table(f"Certified costs in {len(outcomes)} runs", header, rows)
