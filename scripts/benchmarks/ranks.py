"""From a few pairs to all of them, against the full decomposition."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import torch
from torch import Tensor

import torchrdf as rdf

from .harness import Method, Settings, print_table, race

# From a matrix and a count to that many vectors and values, the largest first.
Top = Callable[[Tensor, int], tuple[Tensor, Tensor]]


def _subspace(A: Tensor, p: int) -> tuple[Tensor, Tensor]:
    found = rdf.principal_subspace(A, p, on_failure="ignore")
    return found.x, found.values


def _eigh(A: Tensor, p: int) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(A)
    return vectors[:, -p:].flip(1), values[-p:].flip(0)


def _triplets(A: Tensor, k: int) -> tuple[Tensor, Tensor]:
    return rdf.truncated_svd(A, k, on_failure="ignore")[:2]


def _svd(A: Tensor, k: int) -> tuple[Tensor, Tensor]:
    U, S, _ = torch.linalg.svd(A, full_matrices=False)
    return U[:, :k], S[:k]


PAIRS = {"`eigh`": (_subspace, _eigh), "`svd`": (_triplets, _svd)}


def _step(top: Top, A: Tensor, count: int) -> Tensor:
    vectors, values = top(A, count)
    if A.requires_grad:
        torch.autograd.grad(vectors[:5].abs().square().sum() + values.sum(), A)
    return values.detach()


def time_ratio(tops: tuple[Top, Top], A: Tensor, count: int, settings: Settings) -> str:
    methods = [Method("", functools.partial(_step, top, A, count)) for top in tops]
    torch.testing.assert_close(*(_step(top, A.detach(), count) for top in tops), rtol=0, atol=1e-4)
    race(methods, lambda _: "", settings)
    return f"{min(methods[0].times) / min(methods[1].times):.1f}"


def ranks(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    rows = []
    cases = itertools.product(
        PAIRS, map(settings.size, (256, 1024)), (torch.float32, torch.float64)
    )
    for peer, m, dtype in cases:
        left, right = torch.linalg.qr(torch.randn(2, m, m, dtype=torch.float64)).Q
        A = left / torch.arange(1, m + 1).sqrt() @ right
        A = (A if peer == "`svd`" else A @ A.T).to(settings.device, dtype)
        cells = [
            " / ".join(
                time_ratio(
                    PAIRS[peer], A.clone().requires_grad_(tracked), max(m // part, 1), settings
                )
                for tracked in (False, True)
            )
            for part in (32, 8, 3, 1)
        ]
        rows.append([peer, str(m), str(dtype).removeprefix("torch."), *cells])
    header = ["Peer", "m", "Type", "p = m / 32", "m / 8", "m / 3", "m"]
    print_table("Our time over the peer's, forward / with backward", header, rows)
