"""`solve`: check the input, run a solver without a graph, attach the gradient."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ._autograd.adjoint import ImplicitEquation
from ._autograd.implicit import attach
from ._base import checks
from ._base.agreement import agreeing
from ._base.convert import require_device, rounding_of, to_tensor
from ._base.modes import (
    eager,
    full_precision,
    is_tracked,
    may_track,
    plain,
    under_vmap,
    untracked,
    unwrap,
)
from ._base.solution import History, Solution, Status, caution
from ._evaluation.black_box import bind, ranks_of_field
from ._evaluation.evaluator import Evaluator
from ._linalg.dense import power_of_two
from ._options import AdjointLike, Callback, OnFailure, Options
from ._parts import Parts, has_parts
from ._solvers.base import Solver
from ._solvers.driver import Outcome
from ._solvers.monitor import Monitor
from ._verdict.independence import require_independent_derivatives
from ._verdict.saddle import is_saddle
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
) -> Solution:
    """Find a zero of a tangent vector field, differentiably.

    Gradients reach `args`, the field's parameters and any tensor that it closes over, but not
    `x0`. The solve runs in the widest floating dtype among `x0`, `args` and the field's own
    tensors, and at least in float32. A small, ill-conditioned system goes on in float64 if the
    field accepts that.

    Args:
        field: `field(x, *args)` returns a tangent vector at `x`, in the shape of `x`.
        x0: `(*batch, *point)`, the start. Each batch item is a problem of its own.
        manifold: any geoopt manifold; may be left out if `x0` is a `ManifoldTensor`. With a
            tuple of manifolds, `x0`, `x`, the field's value and the zero are tuples too.
        args: further arguments of the field.
        solver: `PRP()`, `Newton()` or, by default, `PRPNewton()`.
        atol: stop at `‖F(x)‖ <= atol + rtol ‖F(x0)‖`. With neither, stop when each
            equation holds to near rounding, whatever its units and those of the unknowns.
        rtol: see `atol`.
        max_steps: the budget of each problem; 10,000 by default.
        adjoint: an `Adjoint`, or a dict of its arguments, for the backward solve.
        on_failure: "raise" a `ConvergenceError`, "warn" or "ignore", forward and backward.
        callback: called with a `Progress` after each step; a true result stops the solve.
        progress: show a progress bar.

    Returns:
        A `Solution` whose `x` has the shape of `x0`.
    """
    options = Options.check(solver, atol, rtol, max_steps, adjoint, on_failure, callback, progress)
    return find_zero(field, x0, manifold, args, options)


def find_zero(field: Any, x0: Any, manifold: Any, args: Any, options: Options) -> Solution:
    if has_parts(x0, manifold):
        parts = Parts(x0, manifold, "x0")
        options = replace(
            options,
            outward=parts.split,
            solver=parts.adapted(options.solver),
            adjoint=parts.adapted(options.adjoint),
        )
        joined = find_zero(parts.joined_field(field), parts.start, parts.manifold, args, options)
        return options.presented(joined)
    with full_precision(), agreeing(ranks_of_field(field, args)):
        space, args = prepare(field, x0, manifold, args, "x0")
        if space.x.numel() == 0:
            return empty_solution(space, *(arg for arg in args if isinstance(arg, Tensor)))
        evaluator = bind(field, args, space)
        with options.monitor(evaluator, space.batch, space.x.dtype) as monitor:
            with untracked():
                outcome = options.drive(evaluator, space, monitor)
            if outcome.needs_digits:
                evaluator, outcome = _in_float64(field, args, evaluator, outcome, options, monitor)
        if getattr(field, "_seeks_minimum", False) and options.on_failure != "ignore":
            with untracked():
                _warn_of_saddles(evaluator, outcome, options)
        solution = conclude(evaluator, outcome, monitor, options)
        return rounded_to(space.x.dtype, solution, evaluator, outcome.point.space)


def _in_float64(
    field: Any, args: Any, narrow: Evaluator, outcome: Outcome, options: Options, monitor: Monitor
) -> tuple[Evaluator, Outcome]:
    """Go on from `outcome` in float64, if the field takes that dtype and does no worse in it."""
    try:
        args = tuple(arg.double() if _is_floating(arg) else arg for arg in args)
        space = outcome.point.space.at(outcome.point.x.double())
        wide = bind(field, args, space)
        with untracked():
            narrow.count(evaluations=1)
            wide.evaluate(space)
    except (RuntimeError, TypeError):
        # The field holds float32 tensors of its own, or the device has no float64.
        return narrow, outcome
    with untracked():
        wide.count(narrow.evaluations - 1, narrow.jacobian_products)
        monitor.watch(wide)
        again = options.drive(wide, space, monitor)
        if bool(((again.status == Status.CONVERGED) | (again.status == outcome.status)).all()):
            return wide, again
    return narrow, outcome


def rounded_to(dtype: torch.dtype, solution: Solution, field: Evaluator, space: Space) -> Solution:
    """`solution` in the dtype of the input, with the residual that rounding to it leaves."""
    if solution.x.dtype == dtype:
        return solution
    x, history = solution.x.to(dtype), solution.history
    with untracked():
        point = field.evaluate(space.at(plain(x).double()))
        residual = field.residual(point).reshape(space.batch).to(dtype)
        residuals = torch.cat([history.residual[:-1].to(dtype), residual[None]])
    values = None if solution.values is None else solution.values.to(dtype)
    solution, history = replace(solution, values=values), replace(history, residual=residuals)
    return replace(solution, x=x, residual=residual, history=history, evaluations=field.evaluations)


def _warn_of_saddles(field: Evaluator, outcome: Outcome, options: Options) -> None:
    space, scale = outcome.point.space, power_of_two(outcome.scale)
    # Along a curve of minima, the curvature at x is off by about the residual over the length.
    uncertainty = 10 * outcome.residual / field.probe_length(space)
    hessian = replace(field.jacobian(outcome.point, scale), uncertainty=uncertainty)
    saddles = is_saddle(hessian) & (outcome.status == Status.CONVERGED)
    if bool(saddles.any()):
        where = checks.locate(saddles.reshape(space.batch))
        caution(
            options.on_failure,
            f"The zero is a saddle or a maximum of cost{where}, not a minimum. A symmetric start "
            "can cause that; perturb x0 and solve again.",
        )


def prepare(
    field: Any, x0: Any, manifold: Any, args: Any, name: str
) -> tuple[Space, tuple[Any, ...]]:
    """The space at the start, and the arguments, in one dtype."""
    checks.function(field, "field")
    if not isinstance(args, (tuple, list)):
        raise TypeError(f"args must be a tuple, such as (theta,); got {type(args).__name__}.")
    manifold = resolve_manifold(manifold, x0, name)
    x = to_tensor(x0, name)
    dtype = functools.reduce(torch.promote_types, getattr(field, "_fixed_dtypes", ()), x.dtype)
    held = [*field.parameters(), *field.buffers()] if isinstance(field, torch.nn.Module) else []
    for tensor in filter(_is_floating, itertools.chain(args, held)):
        unwrap(tensor)
        dtype = torch.promote_types(dtype, tensor.dtype) if tensor.ndim else dtype
    for index, arg in enumerate(args):
        if _is_floating(arg) and arg.ndim:
            require_device(arg.device, x.device, f"args[{index}]")
    args = tuple(arg.to(dtype) if _is_floating(arg) else arg for arg in args)
    if under_vmap():
        unwrap(to_tensor(field(x.to(dtype), *args), "The value of field"))
    with untracked():
        return checked_space(manifold, plain(x).to(dtype), name, rounding_of(x0)), args


def _is_floating(value: Any) -> bool:
    return isinstance(value, Tensor) and value.is_floating_point()


def conclude(
    field: Evaluator,
    outcome: Outcome,
    monitor: Monitor,
    options: Options,
    tracked: bool = True,
    values: Tensor | None = None,
) -> Solution:
    """Report failure, and attach the gradient unless the field is known not to be `tracked`."""
    batch = outcome.point.space.batch
    with untracked():
        status, residual = outcome.status.reshape(batch), outcome.residual.reshape(batch)
        converged = status == Status.CONVERGED
        history = monitor.history(residual, converged)
        steps = outcome.steps.reshape(batch)
        solution = Solution(
            outcome.point.x.contiguous(),
            converged,
            status,
            residual,
            steps,
            field.evaluations,
            history,
            values,
        )
        all_converged = bool(converged.all())
        if not all_converged and bool((~converged & (status != Status.STOPPED)).any()):
            options.report(solution.message, solution)
    if not (tracked and may_track()):
        return solution
    x = _differentiable(field, outcome, options, solution, all_converged)
    return replace(solution, x=x, evaluations=field.evaluations)


def _differentiable(
    field: Evaluator, outcome: Outcome, options: Options, solution: Solution, all_converged: bool
) -> Tensor:
    point, status = outcome.point, outcome.status
    space, healthy = point.space, None
    if not all_converged and bool((status == Status.NON_FINITE).any()):
        healthy = plain(status != Status.NON_FINITE)
    anchor = space.at(solution.x).anchor()
    value = field.call_at_zero(anchor, healthy)
    if not (is_tracked(value) or is_tracked(anchor)):
        return solution.x
    with untracked():
        scale = field.sensitivity(point) if outcome.scale_is_rough else outcome.scale
        jacobian = field.jacobian_at_zero(point, power_of_two(scale))
        if field.is_untrusted:
            # A coupling may have been too weak, or too sparse, to show at the start.
            require_independent_derivatives(field, point, jacobian)
        equation = ImplicitEquation(
            field,
            point,
            jacobian,
            options.adjoint,
            converged=status == Status.CONVERGED,
            usable=(status != Status.NON_FINITE) & (status != Status.NO_ZERO_FOUND),
            fail=lambda message: options.report(message, solution),
        )
    return attach(equation, anchor, value, healthy)


def empty_solution(space: Space, *inputs: Tensor) -> Solution:
    """The solution of no problems, joined to the graph of `inputs` so that backward runs."""
    x = space.x
    for tensor in inputs:
        if tensor.layout == torch.strided and is_tracked(tensor):
            x = x + tensor.flatten()[:0].sum().to(x.dtype)
    residual = space.x.new_zeros(space.batch)
    history = History(residual[None], ("start",), (0,), (0,))
    return Solution(x, residual.bool(), residual.long(), residual, residual.long(), 0, history)
