"""A local minimum of a cost."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ._base.modes import eager
from ._base.solution import Solution, point_of
from ._options import AdjointLike, Callback, OnFailure, Options
from ._solve import find_zero
from ._solvers.method import Solver
from ._substitution import has_parts
from .fields._gradient import CostByItem
from .manifolds._adapter import resolve_manifold


@eager
def minimize(
    cost: Callable[..., Tensor],
    x0: Any,
    manifold: Any = None,
    *,
    args: Sequence[Any] = (),
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    adjoint: AdjointLike | None = None,
    on_failure: OnFailure = "raise",
    callback: Callback | None = None,
    progress: bool = False,
    preconditioner: Callable[[Any, Any], Any] | None = None,
) -> Solution:
    """Find a local minimum of a cost on a manifold, differentiably.

    The cost falls from the start to the end, and a saddle is left along its downward curvature.
    Gradients of `x` and `cost` reach `args`, the cost's parameters and any tensor that it closes
    over, but not `x0`. The options from `atol` on are those of `solve`, as are the other errors
    and warnings. The residual is the norm of the Riemannian gradient.

    Args:
        cost: `cost(x, *args)`, written in torch, returns `(*batch,)`.
        x0: `(*batch, *point)`, the start, or an earlier `Solution`.
        manifold: any geoopt manifold; may be left out if `x0` is a `ManifoldTensor`. With a
            tuple of manifolds, `x0` and `x` are tuples too.
        args: further arguments of the cost.
        solver: a zero finder to try first. Its answer stands only if it is a minimum, and no
            higher than the start.
        preconditioner: `preconditioner(x, v)`, near the inverse Hessian at `x` times `v`, for the
            search, the test for a saddle and the backward solve.

    Returns:
        A `Solution` whose `x` has the shape of `x0`, with the `cost` there.

    Raises:
        ConvergenceError: if no minimum is found, as when the cost is unbounded below.
        ValueError: if the cost has the wrong shape, or mixes the items of the batch.

    Example:
        On the circle, `-aᵀx` is least at `a / ‖a‖`:

        >>> a = torch.tensor([1.5, 2.0])
        >>> found = rdf.minimize(lambda x: -a @ x, torch.tensor([1.0, 0.0]), geoopt.Sphere())
        >>> found.x, found.cost
        (tensor([0.6000, 0.8000]), tensor(-2.5000))
    """
    options = Options.check(solver, atol, rtol, max_steps, adjoint, on_failure, callback, progress)
    options, x0 = options.preconditioned(preconditioner), point_of(x0)
    if not has_parts(x0, manifold):
        manifold = resolve_manifold(manifold, x0)
    elif manifold is None:
        manifold = [resolve_manifold(None, part, f"x0[{i}]") for i, part in enumerate(x0)]
    return find_zero(CostByItem(cost, manifold), x0, manifold, args, options)
