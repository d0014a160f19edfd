"""The share of a large job's time that goes to deciding whether its answer is right."""

from __future__ import annotations

import cProfile
import pstats
from collections.abc import Callable

import torch

import torchrdf as rdf

from .harness import Settings, print_table


def _share(run: Callable[[], object]) -> list[str]:
    run()
    with cProfile.Profile() as profile:
        run()
    stats = pstats.Stats(profile)
    # Each call into the checks from outside, with the products that it asks for.
    checking = sum(
        timing[3]
        for (file, _, _), (*_, callers) in stats.stats.items()
        if "_checks" in file
        for (caller, _, _), timing in callers.items()
        if "_checks" not in caller and "torchrdf" in caller
    )
    return [f"{stats.total_tt:.2f}", f"{checking / stats.total_tt:.1%}"]


def checks(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    m, like = settings.size(2048), {"dtype": torch.float64, "device": settings.device}
    turn = torch.linalg.qr(torch.randn(m, m, **like)).Q
    decaying = turn / torch.arange(1, m + 1, **like) @ turn.T
    flat = turn * torch.rand(m, **like) @ turn.T
    start, weights = torch.linalg.qr(torch.randn(m, 30, **like)).Q, torch.randn(m, 16, **like)

    def with_backward(matrix: torch.Tensor) -> None:
        x = rdf.principal_subspace(matrix.clone().requires_grad_(), 16).x
        (x.T @ weights.to(x.dtype)).square().sum().backward()

    jobs = {
        "Spectrum 1/k, p = 16, with backward": lambda: with_backward(decaying),
        "The same in float32": lambda: with_backward(decaying.float()),
        "Flat spectrum, p = 30": lambda: rdf.principal_subspace(flat, 30),
        "`solve` on Oja's field, p = 30": lambda: rdf.solve(
            rdf.fields.Oja(-decaying), start, rdf.manifolds.Stiefel()
        ),
    }
    print_table(
        f"The checks' share of the time, m = {m}, default tolerance",
        ["Job", "Seconds", "In the checks"],
        [[title, *_share(run)] for title, run in jobs.items()],
    )
