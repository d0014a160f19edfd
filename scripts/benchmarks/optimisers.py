"""A step of geoopt's optimisers on its Stiefel manifolds and on ours."""

from __future__ import annotations

from typing import Any

import geoopt
import torch
from torch import Tensor

import torchrdf as rdf

from .harness import Method, Settings, against_limits, compare


def _stepping(name: str, manifold: Any, kind: Any, start: Tensor, gradient: Tensor) -> Method:
    x = geoopt.ManifoldParameter(start.clone(), manifold)
    optimiser = kind([x], lr=1e-3)

    def step() -> Tensor:
        x.grad = gradient.clone()
        optimiser.step()
        return x.detach()

    return Method(name, step)


def optimisers(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    start, gradient = torch.randn(2, settings.size(2048), 64).float().to(settings.device)
    start, identity = torch.linalg.qr(start).Q.contiguous(), torch.eye(64).to(start)
    manifolds = {
        "`rdf.manifolds.Stiefel()`": rdf.manifolds.Stiefel(),
        "`geoopt.Stiefel()`": geoopt.Stiefel(),
        "`geoopt.EuclideanStiefel()`": geoopt.EuclideanStiefel(),
    }
    for kind in (geoopt.optim.RiemannianAdam, geoopt.optim.RiemannianSGD):
        compare(
            f"A step of {kind.__name__} at {len(start)} by 64, float32",
            [_stepping(name, space, kind, start, gradient) for name, space in manifolds.items()],
            lambda x: against_limits(orthogonality=(float((x.T @ x - identity).abs().max()), 1e-4)),
            settings,
        )
