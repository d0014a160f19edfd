"""Pairs of nearly the same problems, of which the easier must not take much longer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import geoopt
import torch

import torchrdf as rdf
from tests.cases import paper

from .harness import Method, Settings, print_table, race

Solve = Callable[[], rdf.Solution]
WHOLE, ROWS = geoopt.Euclidean(), geoopt.Euclidean(1)


def _pairs(settings: Settings) -> Iterator[tuple[str, Solve, Solve]]:
    """A name, the easier problem and the harder."""
    torch.manual_seed(settings.seed)

    def chain(size: int) -> Solve:
        b = torch.randn(size, dtype=torch.float64, device=settings.device)
        return partial(rdf.solve, lambda x: 4 * x - x.roll(1) - x.roll(-1).tanh() - b, 0 * b, WHOLE)

    for size in 100, 2**11, 2**15:
        yield f"A system of {size - 2:,} unknowns, and of {size:,}", chain(size - 2), chain(size)

    W = 0.9 * torch.nn.init.orthogonal_(torch.empty(128, 128)).to(settings.device)
    drive = torch.randn(8, 128).to(W)

    def layer(u: torch.Tensor, scale: float = 1.0, space: Any = ROWS) -> Solve:
        atol = 1e-4 * scale * (len(u) ** 0.5 if space is WHOLE else 1)
        return partial(
            rdf.solve, lambda z: scale * (z - (z @ W + u).tanh()), 0 * u, space, atol=atol
        )

    yield "An equilibrium of one sample, and of two", layer(drive[:1]), layer(drive[:2])
    alike = {
        "A sample without a batch, and a batch of one": (layer(drive[0]), layer(drive[:1])),
        "That field times 10, and itself": (layer(drive, 10), layer(drive)),
        "That field times 1e-3, and itself": (layer(drive, 1e-3), layer(drive)),
        "A batch as one point, and as a batch": (layer(drive, space=WHOLE), layer(drive)),
    }
    A, start = paper.oja_problem(100, 5, settings.seed, settings.device)
    alike["Oja's field built in, and as a lambda"] = tuple(
        partial(rdf.solve, field, start, rdf.manifolds.Stiefel())
        for field in (rdf.fields.Oja(A), paper.oja_field(A))
    )
    yield from ((name, *pair) for name, pair in alike.items())


def near_problems(settings: Settings) -> None:
    rows = []
    for name, *pair in _pairs(settings):
        first, second = methods = [Method("", solve) for solve in pair]
        race(methods, lambda found: found.method, settings)
        times = [min(method.times) for method in methods]
        figures = *(f"{1e3 * time:.1f}" for time in times), f"{times[0] / times[1]:.2f}"
        rows.append([name, *figures, " / ".join(dict.fromkeys([first.outcome, second.outcome]))])
    print_table(
        "Nearly the same problems", ["Pair", "ms", "ms", "First over second", "Method"], rows
    )
