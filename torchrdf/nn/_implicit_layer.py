"""Any field as a layer."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._base import checks
from .._base.modes import eager
from .._solve import find_zero
from ..manifolds._adapter import resolve_manifolds
from ._layer import SolvingLayer


class ImplicitLayer(SolvingLayer):
    """`layer(x0, *args)` is the zero of `field(x, *args)` that `solve` finds from `x0`.

    Args:
        field: any callable. The parameters of a module are registered and trained.
        manifold: any geoopt manifold, or a tuple of them. A learnable curvature is registered too.
        options: those of `solve`, from `solver` on; `on_failure` defaults to "warn".
    """

    def __init__(self, field: Callable[..., Any], manifold: Any, **options: Any) -> None:
        super().__init__(options)
        checks.function(field, "field")
        self.field, self.manifold = field, resolve_manifolds(manifold)

    @eager
    def forward(self, x0: Any, *args: Any) -> Tensor:
        """From `x0` of shape `(*batch, *point)` to the zero, of the same shape."""
        solution = find_zero(self.field, x0, self.manifold, args, self._options)
        self._remember(solution)
        return solution.x
