"""The Karcher mean of SPD matrices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from pyriemann.geometry.mean import mean_riemann
from torch import Tensor

import torchrdf as rdf

from .harness import Method, Settings, compare, verdict

LIMIT = 1e-8


def _apply(function: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def _mean_log(factor: Tensor, points: Tensor) -> Tensor:
    inverse = factor.inverse()
    return _apply(torch.log, inverse @ points @ inverse.mT).mean(0)


def fixed_point(points: Tensor) -> Tensor:
    """The usual iteration, in operations that autograd can follow."""
    mean = points.mean(0)
    for _ in range(100):
        factor = torch.linalg.cholesky(mean)
        step = _mean_log(factor, points)
        if step.norm() <= LIMIT:
            break
        mean = factor @ torch.matrix_exp(step) @ factor.mT
    return mean


def karcher(settings: Settings) -> None:
    generator = torch.Generator().manual_seed(settings.seed)
    samples = torch.randn(128, 32, 64, generator=generator, dtype=torch.float64)
    points = (samples @ samples.mT / 64).to(settings.device)
    array = points.numpy(force=True)

    def residual(mean: Any) -> tuple[float, float]:
        factor = torch.linalg.cholesky(torch.as_tensor(mean, device=points.device))
        return float(_mean_log(factor, points).norm()), LIMIT

    title = "Karcher mean of 128 covariances of 32 × 32, to 1e-8"
    methods = [
        Method("`karcher_mean`", lambda: rdf.karcher_mean(points, atol=LIMIT).x),
        Method("pyRiemann", lambda: mean_riemann(array, tol=LIMIT)),
    ]
    compare(title, methods, lambda mean: verdict(residual=residual(mean)), settings)

    def with_gradient(mean: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        leaf = points.clone().requires_grad_()
        x = mean(leaf)
        gradient = torch.autograd.grad(x.square().sum(), leaf)[0]
        return x.detach(), gradient + gradient.mT

    truth = with_gradient(fixed_point)[1]

    def check(result: tuple[Tensor, Tensor]) -> str:
        error = float((result[1] - truth).norm() / truth.norm())
        return verdict(residual=residual(result[0]), gradient=(error, 1e-6))

    methods = [
        Method(
            "`karcher_mean`", lambda: with_gradient(lambda p: rdf.karcher_mean(p, atol=LIMIT).x)
        ),
        Method("Autograd through the fixed point", lambda: with_gradient(fixed_point)),
    ]
    compare(f"{title}, with backward", methods, check, settings)
