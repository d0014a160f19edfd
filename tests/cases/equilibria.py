"""Equilibrium layers on the digits, and the calls that a solver needs for one."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchrdf as rdf

MAX_CALLS = 1000


class Layer(nn.Module):
    """`z -> cell(z)` on a batch of 64 digits, in float32."""

    def __init__(self, kind: str, seed: int) -> None:
        super().__init__()
        torch.manual_seed(seed)
        images = torch.tensor(load_digits().data / 16, dtype=torch.float32)
        self.kind, self.seed, images = kind, seed, images[torch.randperm(len(images))[:64]]
        if kind == "convolution":
            self.up, self.down = (
                nn.Conv2d(*c, 3, padding=1, bias=False) for c in ((8, 16), (16, 8))
            )
            for weight in (self.up.weight, self.down.weight):
                nn.init.normal_(weight, std=0.01)
            self.norms = nn.ModuleList(nn.GroupNorm(4, channels) for channels in (16, 8, 8))
            injected = nn.Conv2d(1, 8, 3, padding=1).float()(images.view(-1, 1, 8, 8))
        else:
            self.weight = nn.Parameter(
                torch.randn(256, 256) * (1.0 if kind == "tanh" else 1.1) / 16
            )
            injected = nn.Linear(64, 256).float()(images)
        self.register_buffer("injected", injected.detach())
        self.float()

    def forward(self, z: Tensor) -> Tensor:
        if self.kind != "convolution":
            return (torch.tanh if self.kind == "tanh" else torch.relu)(
                z @ self.weight + self.injected
            )
        inner = self.down(self.norms[0](self.up(z).relu()))
        return self.norms[2]((z + self.norms[1](self.injected + inner)).relu())

    def solve(self, atol: float, **options: Any) -> rdf.Solution:
        start, space = torch.zeros_like(self.injected), geoopt.Euclidean(self.injected.ndim - 1)
        return rdf.solve(lambda z: z - self(z), start, space, atol=atol, **options)

    @torch.no_grad()
    def size(self) -> float:
        """The typical norm of an equilibrium, to which the tolerances are relative."""
        z = torch.zeros_like(self.injected)
        for _ in range(30):
            z = self(z)
        return float(z.flatten(1).norm(dim=1).median())


def plain(cell: Callable[[Tensor], Tensor], z: Tensor, **_: Any) -> None:
    for _ in range(MAX_CALLS):
        z = cell(z)


@torch.no_grad()
def peer_calls(layer: Layer, solver: Any, atol: float, most: int = 300) -> float:
    """Until each item has once been within the tolerance."""
    calls, done = 0, torch.zeros(64, dtype=torch.bool, device=layer.injected.device)

    def cell(z: Tensor) -> Tensor:
        nonlocal calls, done
        image = layer(z)
        calls, done = calls + 1, done | ((image - z).flatten(1).norm(dim=1) <= atol)
        if done.all() or calls >= most:
            raise StopIteration
        return image

    with contextlib.suppress(StopIteration, torch.linalg.LinAlgError):
        solver(cell, torch.zeros_like(layer.injected), max_iter=most + 1, tol=0.0)
    return calls if done.all() else float("inf")


@torch.no_grad()
def own_calls(layer: Layer, atol: float) -> float:
    solution = layer.solve(atol, on_failure="ignore", max_steps=MAX_CALLS)
    calls = solution.evaluations + solution.history.jacobian_products[-1]
    return calls if solution.converged.all() else float("inf")
