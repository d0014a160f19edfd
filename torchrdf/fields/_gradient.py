"""The Riemannian gradient of a cost, as a field."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._base import validation
from .._evaluation.cost import Cost, require_tensor, with_gradient
from ..manifolds._adapter import resolve_manifolds, same_geometry, space_at
from ..manifolds._space import Space


class Gradient(nn.Module):
    """The gradient of `cost` on `manifold`.

    With the default solver, `solve` and `ImplicitLayer` find a local minimum as `minimize` does.
    If there is none, as for a concave cost, or with any other solver, they find a zero, and warn if
    that is a saddle or a maximum.

    Args:
        cost: `cost(x, *args)`, written in torch, returning one value for each problem of the
            batch or their sum. A module's parameters are registered.
        manifold: any geoopt manifold, or a tuple of them for a tuple x.

    Raises:
        TypeError: if `cost` is not callable, or `manifold` is no manifold.

    Warns:
        ConvergenceWarning: in a solve, if the zero that it returns is a saddle or a maximum.

    Example:
        On the circle, the gradient of a sum is the tangent part of `(1, 1)`:

        >>> rdf.fields.Gradient(torch.sum, geoopt.Sphere())(torch.tensor([0.6, 0.8]))
        tensor([ 0.1600, -0.1200])
    """

    _has_potential = _seeks_minimum = True
    _by_item = False

    def __init__(self, cost: Callable[..., Tensor], manifold: Any) -> None:
        super().__init__()
        validation.function(cost, "cost")
        self.cost, self.manifold = cost, resolve_manifolds(manifold)

    def forward(self, x: Any, *args: Any) -> Any:
        """The gradient at `x` of shape `(*batch, *point)`, in the same shape."""

        def costs(point: Any) -> Tensor:
            return require_tensor(self.cost(point, *args))

        if not isinstance(self.manifold, nn.ModuleList):
            return space_at(self.manifold, x).sharp(with_gradient(costs, x)[1])

        def parts(joined: Tensor) -> tuple[Tensor, ...]:
            pieces = joined.split([part.numel() for part in x])
            return tuple(piece.view(part.shape) for piece, part in zip(pieces, x))

        joined = torch.cat([part.flatten() for part in x])
        slopes = with_gradient(lambda joined: costs(parts(joined)), joined)[1]
        return tuple(space_at(m, p).sharp(s) for m, p, s in zip(self.manifold, x, parts(slopes)))

    def _evaluator_with(self, args: tuple[Any, ...], space: Space) -> Cost | None:
        if not same_geometry(self.manifold, space.manifold):
            return None
        return Cost(self.cost, args, space, self._by_item)


class CostByItem(Gradient):
    """The field of `minimize`, whose cost must give one value for each problem."""

    _by_item = True
