"""Large, well-conditioned systems: time against size, against SciPy, and backward."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

import torchrdf as rdf
from tests.cases import programs

from .harness import Method, Settings, print_table, race

Field = Callable[[Any, Any, Any], Any]
# For NumPy or torch, whichever is passed as `xp`.
FIELDS: dict[str, Field] = {
    "Chain": lambda x, b, xp: 3 * x + xp.tanh(xp.roll(x, 1)) - b,
    "Screened ring": lambda x, b, xp: (4 + 0.1 * x * x) * x - xp.roll(x, 1) - xp.roll(x, -1) - b,
}


def _backward(output: Tensor, leaf: Tensor) -> Method:
    weights = torch.randn_like(output)
    return Method("", lambda: torch.autograd.grad(output, leaf, weights, retain_graph=True))


def _race(field: Field, size: int, dtype: torch.dtype, settings: Settings) -> list[float]:
    """The times of our solve, of `df-sane` at its quicker, and of our slowest backward pass."""
    b = torch.randn(size, dtype=dtype, device=settings.device, requires_grad=True)
    level, on_host = b.detach(), b.detach().cpu()

    def ours(level: Tensor, **options: float) -> rdf.Solution:
        start = torch.zeros_like(level)
        return rdf.solve(field, start, programs.VECTORS, args=(level, torch), **options)

    limit = float(field(ours(level).x, level, torch).norm())

    def peer(function: Callable[[np.ndarray], np.ndarray]) -> None:
        options = {"ftol": 0, "fatol": limit}
        found = scipy.optimize.root(
            function, 0 * on_host.numpy(), method="df-sane", options=options
        )
        assert found.success

    functions = (
        lambda x: field(x, on_host.numpy(), np),
        lambda x: field(torch.from_numpy(x), on_host, torch).numpy(),
    )
    methods = [
        Method("", lambda: ours(level)),
        *(Method("", functools.partial(peer, function)) for function in functions),
        *(_backward(ours(b, **options).x, b) for options in ({}, {"rtol": 1e-5}, {"rtol": 1e-2})),
    ]
    # The threads of NumPy's BLAS would spin against torch's, and slow the peer severalfold.
    with threadpool_limits({"libscipy_openblas": 1, "libopenblas": 1}):
        race(methods, lambda _: "", settings)
    times = [min(method.times) for method in methods]
    return [times[0], min(times[1:3]), max(times[3:])]


def _growth(sizes: list[int], times: list[float]) -> list[str]:
    """For ten times the size, from each size to the next."""
    pairs = itertools.pairwise(zip(sizes, times))
    return ["", *(f"{(t / s) ** (1 / math.log10(n / m)):.1f}" for (m, s), (n, t) in pairs)]


def scaling(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    sizes, rows = [settings.size(n) for n in (50_000, 500_000, 2_000_000)], []
    for (name, field), dtype in itertools.product(FIELDS.items(), (torch.float64, torch.float32)):
        times = [_race(field, size, dtype, settings) for size in sizes]
        growths = _growth(sizes, [own for own, _, _ in times])
        for size, (own, peer, backward), growth in zip(sizes, times, growths):
            figures = f"{own:.3g}", growth, f"{own / peer:.1f}", f"{backward / own:.1f}"
            rows.append([name, str(dtype).removeprefix("torch."), f"{size:,}", *figures])
    header = ["Seconds", "For ten times the size", "Over `df-sane`'s", "Backward over forward"]
    print_table("Default options", ["Field", "Type", "Unknowns", *header], rows)


def scaling_stiefel(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    sizes, rows = [settings.size(n) for n in (5000, 50_000, 500_000)], []
    for dtype in (torch.float64, torch.float32):
        times = []
        for size in sizes:
            methods = []
            for options in ({}, {"rtol": 1e-5}, {"rtol": 1e-2}):
                call, leaf = programs.stiefel(programs.Setting(size // 500, dtype, options))
                methods += [Method("", functools.partial(call, leaf.detach()))] * (not options)
                methods.append(_backward(call(leaf.requires_grad_()), leaf))
            race(methods, lambda _: "", settings)
            times.append([min(method.times) for method in methods])
        growths = _growth(sizes, [own for own, *_ in times])
        for size, (own, *backward), growth in zip(sizes, times, growths):
            figures = f"{own:.3g}", growth, f"{max(backward) / own:.1f}"
            rows.append([str(dtype).removeprefix("torch."), f"{size:,}", *figures])
    header = ["Type", "Rows", "Seconds", "For ten times the size", "Backward over forward"]
    print_table("Oja's field as a black box, on the Stiefel manifold with 3 columns", header, rows)
