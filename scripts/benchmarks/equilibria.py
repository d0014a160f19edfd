"""Equilibrium layers against plain iteration and TorchDEQ."""

from __future__ import annotations

import itertools
import math
import statistics
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor, nn

import torchrdf as rdf
from tests.cases.equilibria import Layer, own_calls, peer_calls, plain

from .harness import Method, Settings, against_limits, compare, print_table, race

KINDS = "tanh", "ReLU", "convolution"


def _peers() -> dict[str, Any]:
    from torchdeq.solver.anderson import anderson_solver
    from torchdeq.solver.broyden import broyden_solver

    def tuned(*arguments: Any, **options: Any) -> Any:
        return anderson_solver(*arguments, m=20, lam=1e-10, **options)

    return {
        "Plain": plain,
        "Anderson": anderson_solver,
        "Anderson, 20 pairs": tuned,
        "Broyden": broyden_solver,
    }


def equilibria(settings: Settings) -> None:
    rows, peers = [], _peers()
    for kind in KINDS:
        # A random layer may have no equilibrium that plain iteration finds.
        drawn = (Layer(kind, seed).to(settings.device) for seed in itertools.count(settings.seed))
        stable = (
            layer for layer in drawn if peer_calls(layer, plain, 1e-4 * layer.size()) < math.inf
        )
        layers = list(itertools.islice(stable, 1 if settings.quick else 3))
        for level in (1e-3, 1e-5):
            counts = []
            for layer in layers:
                atol = level * layer.size()
                counts.append(
                    [own_calls(layer, atol), *(peer_calls(layer, s, atol) for s in peers.values())]
                )
            ratios = [ours / min(others) for ours, *others in counts if min(others) < math.inf]
            medians = [f"{statistics.median(column):.0f}" for column in zip(*counts)]
            rows.append([kind, f"{level:.0e}", *medians, f"{min(ratios):.2f} to {max(ratios):.2f}"])
    header = ["Layer", "To", "Ours", *peers, "Ours over the best"]
    print_table("Calls of an equilibrium layer: the median of three seeds", header, rows)
    rows = [_training_step(layer, settings) for layer in layers]
    header = ["Seed", "Seconds", "Default adjoint", "Plain", "Anderson", "Broyden"]
    print_table(
        "The convolution, forward and backward to 1e-3 (error of the gradient)", header, rows
    )


def _training_step(layer: Layer, settings: Settings) -> list[str]:
    from torchdeq import get_deq

    atol, weights = 1e-3 * layer.size(), torch.randn_like(layer.injected)
    start = torch.zeros_like(weights)

    def with_gradient(z: Tensor) -> tuple[Tensor, Tensor]:
        layer.zero_grad()
        z.backward(weights)
        return z.detach(), layer.up.weight.grad.clone()

    def by_torchdeq(solver: str) -> Callable[[], tuple[Tensor, Tensor]]:
        forward = {"f_solver": solver, "f_max_iter": 300, "f_tol": atol, "f_stop_mode": "abs"}
        backward = {"b_solver": solver, "b_max_iter": 300, "b_tol": 1e-3, "b_stop_mode": "rel"}
        deq = get_deq(ift=True, **forward, **backward)
        return lambda: with_gradient(deq(layer, start)[0][-1])

    truth = with_gradient(layer.solve(0.01 * atol).x)[1]

    def check(result: tuple[Tensor, Tensor]) -> str:
        residual = (layer(result[0]) - result[0]).detach().flatten(1).norm(dim=1).max()
        error = (result[1] - truth).norm() / truth.norm()
        return f" ({error:.0%}{'' if residual <= atol else ', missed'})"

    loose = rdf.Adjoint(rtol=1e-3)
    ways = [
        lambda: with_gradient(layer.solve(atol, adjoint=loose).x),
        lambda: with_gradient(layer.solve(atol).x),
        *map(by_torchdeq, ("fixed_point_iter", "anderson", "broyden")),
    ]
    ours, *others = methods = [Method("", way) for way in ways]
    race(methods, check, settings)
    seconds = min(ours.times)
    ratios = [f"{min(other.times) / seconds:.2f}{other.outcome}" for other in others]
    return [str(layer.seed), f"{seconds:.2f}{ours.outcome}", *ratios]


def small_layer(settings: Settings) -> None:
    for shape in (32, 16), (1, 16), (16,), (32, 128):
        _small_layer(shape, settings)


def _small_layer(shape: tuple[int, ...], settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    W = 0.9 * nn.init.orthogonal_(torch.empty(shape[-1], shape[-1], dtype=torch.float32))
    W, (drive, weights) = W.to(settings.device).requires_grad_(), torch.randn(2, *shape).to(W)
    drive, weights, start = drive.to(W), weights.to(W), W.new_zeros(shape)

    def cell(z: Tensor) -> Tensor:
        return torch.tanh(z @ W + drive)

    def settled(step: Callable[[Tensor], Tensor], z: Tensor, tolerance: Any) -> Tensor:
        while ((new := step(z)) - z).norm(dim=-1).gt(tolerance).any():
            z = new
        return new

    def by_iteration(tolerance: float = 1e-4) -> Tensor:
        with torch.no_grad():
            z = settled(cell, start, tolerance)
        image = cell(z.requires_grad_())
        adjoint = settled(
            lambda g: weights + torch.autograd.grad(image, z, g, retain_graph=True)[0],
            weights,
            tolerance * weights.norm(dim=-1),
        )
        return torch.autograd.grad(image, W, adjoint)[0]

    options: dict[str, Any] = {"atol": 1e-4, "adjoint": {"rtol": 1e-4}}
    layer = rdf.nn.ImplicitLayer(lambda z: z - cell(z), geoopt.Euclidean(1), **options)
    methods = [
        Method("`ImplicitLayer`", lambda: torch.autograd.grad(layer(start), W, weights)[0]),
        Method("Plain iteration", by_iteration),
    ]
    truth = by_iteration(2e-6)
    compare(
        f"A layer on input of shape {shape}, forward and backward to 1e-4",
        methods,
        lambda found: against_limits(gradient=(float((found - truth).norm() / truth.norm()), 1e-3)),
        settings,
    )
