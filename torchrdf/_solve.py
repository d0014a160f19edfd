"""`solve`: check the input, run a solver without a graph, attach the gradient."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ._base import validation
from ._base.agreement import agreeing
from ._base.convert import is_complex, require_device, rounding_of, to_tensor
from ._base.modes import (
    detached,
    eager,
    full_precision,
    is_tracked,
    no_autograd,
    under_vmap,
    unwrap,
)
from ._base.solution import History, Solution, Status, point_of, warn_unless_ignored
from ._checks.saddle import weakest_curvatures
from ._evaluation.black_box import bind, ranks_of_field
from ._evaluation.candidate import Candidate, RetryReason
from ._evaluation.cost import Cost
from ._evaluation.evaluator import Evaluator
from ._evaluation.preconditioner import Preconditioner
from ._options import AdjointLike, Callback, OnFailure, Options
from ._retries import build_solution, solve_with_retries
from ._solvers.hybrid import PRPNewton
from ._solvers.method import Solver
from ._solvers.zero_problem import ZeroProblem
from ._substitution import ComplexParts, Parts, has_parts
from .fields._gradient import CostByItem
from .manifolds._adapter import checked_space, resolve_manifold
from .manifolds._space import Space


@eager
def solve(
    field: Callable[..., Any],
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
    """Find a zero of a tangent vector field, differentiably.

    Gradients reach `args`, the field's parameters and any tensor that it closes over, but not
    `x0`. The solve runs in the widest floating dtype among `x0`, `args` and the field's own
    tensors, and at least in float32. A small, ill-conditioned system goes on in float64 if the
    field accepts that.

    Args:
        field: `field(x, *args)` returns a tangent vector at `x`, in the shape of `x`.
        x0: `(*batch, *point)`, the start, or an earlier `Solution`. Each batch item is a problem of
            its own. If it is complex, so is the unknown.
        manifold: any geoopt manifold; may be left out if `x0` is a `ManifoldTensor`. With a
            tuple of manifolds, `x0`, `x`, the field's value and the zero are tuples too.
        args: further arguments of the field.
        solver: `PRP()`, `Newton()` or, by default, `PRPNewton()`.
        atol: stop at `‖F(x)‖ <= atol + rtol ‖F(x0)‖`. If only one is given, the other is 0. With
            neither, stop when each equation holds to near rounding, whatever its units and those
            of the unknowns.
        rtol: see `atol`.
        max_steps: the budget of each problem; 10,000 by default.
        adjoint: an `Adjoint`, or a dict of its arguments, for the backward solve.
        on_failure: "raise" a `ConvergenceError`, "warn" or "ignore", forward and backward.
        callback: called with a `Progress` after each step; a true result stops the solve.
        progress: show a progress bar.
        preconditioner: `preconditioner(x, v)`, near the inverse Jacobian at `x` times `v`, and
            linear in `v`. Every method takes it, and so does the backward solve. A poor one only
            costs time.

    Returns:
        A `Solution` whose `x` has the shape of `x0`.

    Raises:
        ConvergenceError: if a problem fails, or later its backward solve. `Status` has the causes.
        ValueError: if `x0` is not on the manifold, or an option is out of range; or if the field's
            value has the wrong shape, is not tangent, or mixes the items of the batch; or if the
            preconditioner's has the wrong shape, or is not finite.
        TypeError: if an argument is of the wrong kind, or there is no manifold.
        NotImplementedError: under `vmap`, and for a third derivative.

    Warns:
        ConvergenceWarning: for a failure, with `on_failure="warn"`; and if autograd gets the
            field's derivative in its other inputs wrong. "ignore" silences both.

    Example:
        The root of b, and its derivative `1 / (2 √b)`:

        >>> b = torch.tensor([6.25], requires_grad=True)
        >>> root = rdf.solve(lambda x: x**2 - b, torch.ones(1), geoopt.Euclidean()).x
        >>> root.backward()
        >>> root.detach(), b.grad
        (tensor([2.5000]), tensor([0.2000]))
    """
    options = Options.check(solver, atol, rtol, max_steps, adjoint, on_failure, callback, progress)
    return find_zero(field, point_of(x0), manifold, args, options.preconditioned(preconditioner))


def find_zero(field: Any, x0: Any, manifold: Any, args: Any, options: Options) -> Solution:
    if is_complex(x0):
        real = ComplexParts(x0, manifold, "x0", tensors_of(field, args))
        options = real.options(options).for_complex(real.outward, 1.0)
        return find_zero(real.field(field), real.start, real.manifold, args, options)
    if has_parts(x0, manifold):
        parts = Parts(x0, manifold, "x0")
        options = replace(parts.options(options), outward=parts.outward)
        return find_zero(parts.field(field), parts.start, parts.manifold, args, options)
    with full_precision(), agreeing(ranks_of_field(field, args)):
        space, args = prepare(field, x0, manifold, args, "x0")
        if space.x.numel() == 0:
            inputs = (arg for arg in args if isinstance(arg, Tensor))
            empty = empty_solution(space, *inputs)
            if isinstance(field, CostByItem):
                empty = replace(empty, cost=space.total(empty.x).reshape(space.batch))
            return options.presented(empty, space.x.dtype)
        evaluator = bind(field, args, space)
        is_asked = isinstance(field, CostByItem)
        descends = is_asked or (isinstance(evaluator, Cost) and options.solver is None)
        # Newton's own preconditioner also serves the descents and the test that follow its steps.
        given = options.preconditioner or (options.newtons_preconditioner if descends else None)
        evaluator.take(given and Preconditioner(given))
        with options.monitor(evaluator, space.batch, space.x.dtype) as monitor:
            problem = (options.minima if descends else options.zeros)(evaluator, space, monitor)
            problem = replace(problem, bind=functools.partial(_in_float64, field, args))
            best, is_minimum = solve_with_retries(problem), descends
            if descends and not is_asked and (other := _any_zero(problem, best)) is not None:
                best, is_minimum = other, False
        if not is_minimum and getattr(field, "_seeks_minimum", False):
            with no_autograd():
                _warn_of_saddles(best, options)
        cost = Cost.of(best.point) if is_asked else None
        return build_solution(best, monitor, options, cost=cost, widened=problem.widened)


def _any_zero(descent: ZeroProblem, best: Candidate) -> Candidate | None:
    """Where a cost has no minimum, its gradient may still have a zero, as a concave one does."""
    field, start, tolerance = descent.field, descent.start, descent.tolerance
    failed = (best.status == Status.UNBOUNDED) | (best.retry == RetryReason.STALLED)
    if descent.monitor.stopped or not bool(failed.any()):
        return None
    assert isinstance(field, Cost) and best.first is not None
    with no_autograd():
        start = start.at(torch.where(failed, start.x, best.point.x.to(start.x.dtype)))
    tolerance = tolerance and replace(tolerance, start=best.first.norm)
    limits = tolerance, descent.max_steps, descent.monitor, descent.bind
    problem = ZeroProblem(field.without_potential(), start, PRPNewton(), *limits)
    found = solve_with_retries(problem)
    is_zero = found.status == Status.CONVERGED
    if not bool((failed & is_zero).any()):
        return None
    return replace(found, status=found.status.where(is_zero | ~failed, best.status))


def _in_float64(field: Any, args: tuple[Any, ...], space: Space) -> Evaluator:
    return bind(field, tuple(arg.double() if _is_floating(arg) else arg for arg in args), space)


def _warn_of_saddles(best: Candidate, options: Options) -> None:
    if options.on_failure == "ignore":
        return
    space, found = best.point.space, best.status == Status.CONVERGED
    first, *others = weakest_curvatures(best, found, None)
    saddles = functools.reduce(torch.logical_or, (c.is_negative for c in others), first.is_negative)
    if bool(saddles.any()):
        where = validation.locate(saddles.reshape(space.batch))
        warn_unless_ignored(
            options.on_failure,
            f"The zero is a saddle or a maximum of cost{where}, not a minimum. A symmetric start "
            "can cause that; perturb x0 and solve again.",
        )


def prepare(
    field: Any, x0: Any, manifold: Any, args: Any, name: str
) -> tuple[Space, tuple[Any, ...]]:
    """The space at the start, and the arguments, in one dtype."""
    validation.function(field, "field")
    if not isinstance(args, (tuple, list)):
        raise TypeError(f"args must be a tuple, such as (theta,); got {type(args).__name__}.")
    manifold = resolve_manifold(manifold, x0, name)
    x = to_tensor(x0, name)
    dtype = functools.reduce(torch.promote_types, getattr(field, "_fixed_dtypes", ()), x.dtype)
    for tensor in filter(_is_floating, tensors_of(field, args)):
        unwrap(tensor)
        dtype = torch.promote_types(dtype, tensor.dtype) if tensor.ndim else dtype
    for index, arg in enumerate(args):
        if _is_floating(arg) and arg.ndim:
            require_device(arg.device, x.device, f"args[{index}]")
    args = tuple(arg.to(dtype) if _is_floating(arg) else arg for arg in args)
    if under_vmap():
        unwrap(to_tensor(field(x.to(dtype), *args), "The value of field"))
    with no_autograd():
        return checked_space(manifold, detached(x).to(dtype), name, rounding_of(x0)), args


def tensors_of(field: Any, args: Any) -> list[Any]:
    """The arguments, and what a module holds."""
    held = [*field.parameters(), *field.buffers()] if isinstance(field, torch.nn.Module) else []
    return [*args, *held] if isinstance(args, (tuple, list)) else held


def _is_floating(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def empty_solution(space: Space, *inputs: Tensor) -> Solution:
    """The solution of no problems, joined to the graph of `inputs` so that backward runs."""
    x = space.x
    for tensor in inputs:
        if tensor.layout == torch.strided and is_tracked(tensor):
            x = x + tensor.flatten()[:0].sum().to(x.dtype)
    residual = space.x.new_zeros(space.batch)
    history = History(residual[None], ("start",), (0,), (0,))
    return Solution(x, residual.bool(), residual.long(), residual, residual.long(), 0, history)
