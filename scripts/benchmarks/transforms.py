"""What `torch.compile` and `vmap(grad)` cost around each function, against eager mode."""

from __future__ import annotations

import functools
from collections.abc import Callable

import torch
from torch import Tensor

import torchrdf as rdf

from .harness import Method, Settings, print_table, race

# Each maps covariances `(..., 4, m, m)` to a tensor.
CALLS: dict[str, Callable[[Tensor], Tensor]] = {
    "principal_subspace": lambda C: rdf.principal_subspace(C.mean(-3), 4).x,
    "truncated_svd": lambda C: rdf.truncated_svd(C[..., 0, :, :], 4).U,
    "trace_ratio": lambda C: rdf.trace_ratio(C[..., 0, :, :], C.mean(-3), 4).x,
    "matrix_function": lambda C: rdf.matrix_function(C.mean(-3), torch.log),
    "karcher_mean": lambda C: rdf.karcher_mean(C).x,
}


def _loss(call: Callable[[Tensor], Tensor], weight: Tensor, samples: Tensor) -> Tensor:
    features = torch.tanh(samples @ weight)
    return call(features.mT @ features / features.shape[-2]).sin().sum()


def _step(loss: Callable[..., Tensor], weight: Tensor, samples: Tensor) -> Tensor:
    return torch.autograd.grad(loss(weight, samples), weight)[0]


def transforms(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    rows = []
    for name, call in CALLS.items():
        cells = []
        for m in (16, 32):
            torch.compiler.reset()
            samples = torch.randn(64, 4, 2 * m, 2 * m, device=settings.device)
            weight = (torch.randn(2 * m, m, device=settings.device) / m**0.5).requires_grad_()
            loss = functools.partial(_loss, call)
            each = torch.vmap(torch.func.grad(loss), (None, 0))
            runs = [
                functools.partial(_step, loss, weight, samples),
                functools.partial(_step, torch.compile(loss, fullgraph=True), weight, samples),
                functools.partial(each, weight.detach(), samples),
            ]
            eager, compiled, per_sample = (run() for run in runs)
            for found in (compiled, per_sample.sum(0)):
                assert (found - eager).norm() < 1e-2 * eager.norm()
            methods = [Method("", run) for run in runs]
            race(methods, lambda _: "", settings)
            eager, *others = (min(method.times) for method in methods)
            cells += [f"{1e3 * eager:.1f}", *(f"{other / eager:.2f}" for other in others)]
        rows.append([f"`{name}`", *cells])
    header = [
        "Function",
        "m = 16: ms",
        "Compiled",
        "Per sample",
        "m = 32: ms",
        "Compiled",
        "Per sample",
    ]
    print_table("A training step on 64 samples, and its time over eager mode's", header, rows)
