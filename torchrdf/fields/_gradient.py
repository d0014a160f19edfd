"""The Riemannian gradient of a cost, as a field."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._base import checks
from .._base.modes import in_forward_mode, under_transform, untracked
from ..manifolds._adapter import resolve_manifolds, space_at


class Gradient(nn.Module):
    """The gradient of `cost` on `manifold`. For a geodesically convex cost, a zero is a minimum.

    `solve` warns if the zero that it finds is a saddle.

    Args:
        cost: `cost(x, *args)`, written in torch, returning one value for each problem of the
            batch or their sum. A module's parameters are registered.
        manifold: any geoopt manifold, or a tuple of them for a tuple x.
    """

    _has_potential = _seeks_minimum = True

    def __init__(self, cost: Callable[..., Tensor], manifold: Any) -> None:
        super().__init__()
        checks.function(cost, "cost")
        self.cost, self.manifold = cost, resolve_manifolds(manifold)

    def forward(self, x: Any, *args: Any) -> Any:
        """The gradient at `x` of shape `(*batch, *point)`, in the same shape."""

        def total(point: Any) -> Tensor:
            cost = self.cost(point, *args)
            if not isinstance(cost, Tensor):
                raise TypeError(f"cost must return a tensor, got {type(cost).__name__}.")
            return cost.sum()

        if not isinstance(self.manifold, nn.ModuleList):
            return space_at(self.manifold, x).sharp(_gradient(total, x))

        def parts(joined: Tensor) -> tuple[Tensor, ...]:
            pieces = joined.split([part.numel() for part in x])
            return tuple(piece.view(part.shape) for piece, part in zip(pieces, x))

        slopes = _gradient(lambda j: total(parts(j)), torch.cat([part.flatten() for part in x]))
        return tuple(space_at(m, p).sharp(s) for m, p, s in zip(self.manifold, x, parts(slopes)))


def _gradient(total: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    # Plain autograd is quicker and accepts any Function, but only torch.func nests in the
    # other modes and takes tensors that were made in inference mode.
    if not (under_transform() or in_forward_mode() or torch.is_inference_mode_enabled()):
        try:
            return _by_autograd(total, x)
        except RuntimeError as error:
            if "inference" not in str(error).lower():
                raise
    if torch.is_inference_mode_enabled() and not under_transform():
        # Within that mode, torch 2.6 would return zeros.
        with untracked():
            return _gradient(total, x.clone())
    gradient: Tensor = torch.func.grad(total)(x)
    return gradient


def _by_autograd(total: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    tracked = torch.is_grad_enabled() and (x.requires_grad or total(x).requires_grad)
    with torch.enable_grad():
        # A fresh node, so that only this use of x is differentiated.
        point = x.view_as(x) if tracked and x.requires_grad else x.detach().requires_grad_()
        cost = total(point)
        if not cost.requires_grad:
            raise ValueError("cost does not depend on x through torch, so it has no gradient.")
        return torch.autograd.grad(cost, point, create_graph=tracked, materialize_grads=True)[0]
