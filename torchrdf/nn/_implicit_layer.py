"""Any field as a layer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._base import validation
from .._base.modes import eager
from .._solve import find_zero
from .._solvers.format_1 import Format1Solver
from .._solvers.hybrid import PRPNewton
from ..manifolds._adapter import resolve_manifolds
from ._layer import SolvingLayer


class ImplicitLayer(SolvingLayer):
    """`layer(x0, *args)` is the zero of `field(x, *args)` that `solve` finds from `x0`.

    Args:
        field: any callable. The parameters of a module are registered and trained.
        manifold: any geoopt manifold, or a tuple of them. A learnable curvature is registered too.
        preconditioner: as for `solve`. A module moves and is saved with the layer.
        options: those of `solve`, from `solver` on; `on_failure` defaults to "warn".

    Raises:
        TypeError: if `field` is not callable, `manifold` is no manifold, or an option is unknown.

    Example:
        >>> layer = rdf.nn.ImplicitLayer(lambda x, b: x**2 - b, geoopt.Euclidean(1))
        >>> layer(torch.ones(2, 1), torch.tensor([[2.25], [6.25]])).T
        tensor([[1.5000, 2.5000]])
        >>> layer.last_solution.converged
        tensor([True, True])
    """

    _FORMAT = 2
    # Until it is trained again. Layers that were pickled with format 1 have no such attribute.
    _is_format_1 = True

    def __init__(
        self,
        field: Callable[..., Any],
        manifold: Any,
        *,
        preconditioner: Callable[[Any, Any], Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(options)
        self._is_format_1 = False
        validation.function(field, "field")
        validation.function_or_none(preconditioner, "preconditioner")
        self.field, self.manifold = field, resolve_manifolds(manifold)
        self.preconditioner = preconditioner

    @eager
    def forward(self, x0: Any, *args: Any) -> Tensor:
        """From `x0` of shape `(*batch, *point)` to the zero, of the same shape.

        Raises:
            ValueError: for a bad start or field, as in `solve`.

        Warns:
            ConvergenceWarning: if the solve fails, or later its backward solve.
        """
        # Layers that were pickled by earlier releases have no such attribute.
        options = self._options.preconditioned(getattr(self, "preconditioner", None))
        solver = options.solver or PRPNewton()
        if (
            self._is_format_1
            and not self.training
            and isinstance(solver, PRPNewton)
            and not solver.switch
        ):
            options = replace(options, solver=Format1Solver(newton=solver.newton))
        solution = find_zero(self.field, x0, self.manifold, args, options)
        self._remember(solution)
        self._is_format_1 = self._is_format_1 and not self._learning()
        return solution.x

    @property
    def _saved_format(self) -> int:
        return 1 if self._is_format_1 else self._FORMAT

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        stored = state_dict.get(prefix + "format_version")
        super()._load_from_state_dict(state_dict, prefix, *args)
        if stored is not None and not stored.is_meta:
            self._is_format_1 = round(float(stored)) == 1
