"""From a start to a status: search, check, refine, float64. Then the `Solution`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ._autograd.adjoint import ImplicitEquation
from ._autograd.implicit import attach, beyond_first_order
from ._base.modes import is_tracked, may_track, no_autograd
from ._base.solution import Place, Solution, Status, caller, report
from ._checks.independence import require_independent_derivatives
from ._evaluation.candidate import Candidate, Declined, RetryReason
from ._evaluation.cost import Cost
from ._evaluation.host import Host
from ._linalg.dense import any_of
from ._linalg.linear_map import Product
from ._options import Options
from ._solvers.monitor import Monitor
from ._solvers.zero_problem import ZeroProblem

Widened = Callable[[Candidate], Candidate | None]


def solve_with_retries(problem: ZeroProblem) -> Candidate:
    """A reason for a retry belongs to one item, and only a later check of that item removes it."""
    monitor, advice = problem.monitor, ""
    with no_autograd():
        best = problem.search()
        if not bool(best.retry.any()):
            return best
        reasons = open_retry_reasons(best, monitor) if problem.is_checked else set()
        if reasons & problem.reasons_to_refine:
            best = _better_of(problem.refined(best), best)
            reasons = open_retry_reasons(best, monitor)
    if reasons & problem.reasons_to_widen and best.point.x.dtype != torch.float64:
        # In the caller's modes, since gradients must pass through the wider copies.
        wide = problem.in_float64(best)
        if isinstance(wide, Declined):
            advice = wide.reason
        else:
            best = _better_of(solve_with_retries(wide), best)
    with no_autograd():
        return replace(best, status=final_status(best, monitor), advice=best.advice or advice)


def final_status(best: Candidate, monitor: Monitor) -> Tensor:
    """An item that still needs a retry when its budget ends has been cut short."""
    # A search that gave up has failed by itself, even if the callback then asked to stop.
    last = RetryReason.UNMET_EQUATIONS if monitor.stopped else RetryReason.STALLED
    unproven = (best.retry >= RetryReason.LARGE_ERROR) & (best.retry <= last)
    return best.status.masked_fill(unproven & ~monitor.allows(best.steps), monitor.cut_short)


def _better_of(new: Candidate, old: Candidate) -> Candidate:
    with no_autograd():
        worse = new.is_worse_than(old)
        any_worse, any_better = any_of(worse, ~worse & (new.retry != old.retry))
        if not any_worse:
            return new
        return new.except_for(worse, old) if any_better else replace(old, steps=new.steps)


def open_retry_reasons(best: Candidate, monitor: Monitor) -> set[RetryReason]:
    retry = (best.retry * monitor.allows(best.steps)).reshape(-1, 1)
    found = (retry == torch.arange(len(RetryReason), device=retry.device)).any(0).tolist()
    return {kind for kind in RetryReason if found[kind]} - {
        RetryReason.NONE,
        RetryReason.UNRECOVERABLE,
    }


def build_solution(
    best: Candidate,
    monitor: Monitor,
    options: Options,
    tracked: bool = True,
    values: Tensor | None = None,
    finish: Callable[[Solution], Solution] = lambda solution: solution,
    rounded: Product | None = None,
    cost: Tensor | None = None,
    widened: Widened = lambda best: None,
) -> Solution:
    """Report failure, attach the gradient, and return to the dtype of the input.

    Args:
        tracked: false if the field is known to need no gradient.
        finish: what the problem adds to the solution, in the dtype of the solve.
        rounded: from x to what is left of it when it is returned, if that is more than a cast.
        widened: the same answer in float64, for derivatives by differences, if it can be had.
    """
    batch, dtype, work = best.point.space.batch, monitor.dtype, best.field.work
    with no_autograd():
        if rounded is not None or best.point.x.dtype != dtype:
            x = best.point.x
            best = _as_returned(best, x.to(dtype) if rounded is None else rounded(x))
        status, residual = best.status.reshape(batch), best.residual.reshape(batch).to(dtype)
        converged = status == Status.CONVERGED
        all_converged = bool(converged.all())
        solution = Solution(
            best.point.x.contiguous(),
            converged,
            status,
            residual,
            best.steps.reshape(batch),
            work.evaluations,
            monitor.history(residual, None if all_converged else converged),
            values,
            cost,
        )
        fail = reporter(options, solution, dtype)
        is_heard = not all_converged and options.on_failure != "ignore"
        if is_heard and bool((~converged & (status != Status.STOPPED)).any()):
            raised = work.error and f"At a trial point, the function raised {work.error}"
            fail(" ".join(filter(None, (solution.message, best.advice, raised))))
    if tracked and may_track():
        solution = _differentiable(best, solution, options, fail, all_converged, widened)
        solution = replace(solution, evaluations=work.evaluations)
    return options.presented(finish(solution), dtype)


def reporter(options: Options, solution: Solution, dtype: torch.dtype) -> Callable[[str], None]:
    """Raises or warns as the options say, now or in backward, at the line that called the solve."""
    return partial(_report, options, caller(), solution, dtype)


def _report(
    options: Options, place: Place | None, solution: Solution, dtype: torch.dtype, message: str
) -> None:
    with no_autograd():
        report(options.on_failure, place, message, options.presented(solution, dtype))


def _as_returned(best: Candidate, x: Tensor) -> Candidate:
    """The residual is that of the rounded `x`, and a given tolerance must hold for it."""
    status, residual = best.status, best.residual_at(x)
    holds = residual.isfinite()
    if best.limit is not None:
        holds = residual <= Host.of(best.point.space).scalar(best.limit)
    status = status.masked_fill((status == Status.CONVERGED) & ~holds, Status.PRECISION_LIMIT)
    return replace(best, residual=residual, status=status)


def _differentiable(
    best: Candidate,
    solution: Solution,
    options: Options,
    fail: Callable[[str], None],
    all_converged: bool,
    widened: Widened,
) -> Solution:
    field, point, status, converged, healthy = best.field, best.point, best.status, None, None
    if not all_converged:
        with no_autograd():
            converged, usable = status == Status.CONVERGED, status != Status.NON_FINITE
            usable &= (status != Status.NO_ZERO_FOUND) & (status != Status.UNBOUNDED)
            field.set_active_mask(converged if bool(converged.any()) else usable)
            healthy = None if bool(usable.all()) else usable
    anchor = point.space.at(solution.x).anchor()
    value = field.call_at_zero(anchor, healthy)
    if not (is_tracked(value) or is_tracked(anchor)):
        return solution
    with no_autograd():
        jacobian = best.backward()
    check = partial(field.checked_value, point, anchor, value, healthy, options.on_failure)
    checked = check() if field.differentiable else None
    # Differences in float32 are too noisy to overrule autograd, or to stand in for it.
    if not field.differentiable and (wide := widened(best)) is not None:
        solution = replace(solution, x=wide.point.x)
        return _differentiable(wide, solution, options, fail, all_converged, widened)
    with no_autograd():
        if field.is_untrusted:
            # A coupling may have been too weak, or too sparse, to show at the start.
            require_independent_derivatives(field, point, jacobian)
        adjoint = options.adjoint
        equation = ImplicitEquation(field, point, jacobian, adjoint, converged, healthy, fail)
    x = attach(equation, anchor, check() if checked is None else checked, healthy)
    if solution.cost is None or not isinstance(field, Cost):
        return replace(solution, x=x)
    stationary = anchor + beyond_first_order(x - anchor)
    return replace(solution, x=x, cost=field.at_minimum(point, stationary, healthy))
