"""The Karcher mean as a layer."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .._base.modes import eager
from .._means.karcher_mean import find_mean, mean_in_graph
from ..manifolds._adapter import resolve_manifold
from ._layer import SolvingLayer

_eagerly = eager(find_mean, "KarcherMean")


class KarcherMean(SolvingLayer):
    """Pools points on a manifold into their mean; see `karcher_mean`.

    Args:
        manifold: any manifold with a logarithm. By default that of a `ManifoldTensor`, else SPD.
        options: those of `solve`, from `solver` on; `on_failure` defaults to "warn".

    Raises:
        TypeError: if `manifold` is no manifold, or an option is unknown.

    Example:
        >>> pool = rdf.nn.KarcherMean(geoopt.Sphere())
        >>> pool(torch.eye(2)), pool.last_solution.converged
        (tensor([0.7071, 0.7071]), tensor(True))
    """

    def __init__(self, manifold: Any = None, **options: Any) -> None:
        super().__init__(options)
        self.manifold = None if manifold is None else resolve_manifold(manifold)

    def forward(self, points: Any, weights: Any = None) -> Tensor:
        """From `points` `(..., n, *point)` and `weights` `(..., n)` to the mean `(..., *point)`.

        Raises:
            ValueError: for bad points or weights, as in `karcher_mean`.

        Warns:
            ConvergenceWarning: if the solve fails, or later its backward solve.
        """
        found = mean_in_graph(points, self.manifold, weights, None, self._options.named())
        solution = found or _eagerly(points, self.manifold, weights, None, self._options)
        self._remember(solution)
        return solution.x
