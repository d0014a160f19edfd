"""The options that every entry point shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor

from ._autograd.adjoint import Adjoint
from ._base import validation
from ._base.solution import Progress, Solution
from ._evaluation.evaluator import Evaluator
from ._solvers.defaults import Descent
from ._solvers.driver import Tolerance
from ._solvers.hybrid import PRPNewton
from ._solvers.method import Solver
from ._solvers.minimum_problem import MinimumProblem
from ._solvers.monitor import Monitor
from ._solvers.zero_problem import ZeroProblem
from .manifolds._space import Space

OnFailure = Literal["raise", "warn", "ignore"]
Callback = Callable[[Progress], Any]
AdjointLike = Adjoint | Mapping[str, Any]

DEFAULT_MAX_STEPS = 10_000
DEFAULT_SOLVER, DEFAULT_ADJOINT = PRPNewton(), Adjoint()


@dataclass(frozen=True)
class Options:
    """The checked options that every entry point shares."""

    solver: Solver | None
    tolerance: Tolerance | None
    max_steps: int
    adjoint: Adjoint
    on_failure: str
    callback: Callback | None
    progress: bool
    # From the point that is solved for to the one that the user asked about.
    outward: Callable[[Tensor], Any] | None = None
    preconditioner: Callable[[Any, Any], Any] | None = None
    # The last change to a solution, from real numbers to the user's complex ones.
    present: Callable[[Solution], Solution] | None = None

    @classmethod
    def check(
        cls,
        solver: Any = None,
        atol: Any = None,
        rtol: Any = None,
        max_steps: Any = None,
        adjoint: Any = None,
        on_failure: Any = "raise",
        callback: Any = None,
        progress: Any = False,
    ) -> Options:
        if solver is not None and not isinstance(solver, Solver):
            raise TypeError(f"solver must be PRP(), Newton(), PRPNewton() or None, got {solver!r}.")
        if isinstance(adjoint, Mapping):
            adjoint = Adjoint(**adjoint)
        if adjoint is not None and not isinstance(adjoint, Adjoint):
            raise TypeError(f"adjoint must be Adjoint(...), a dict or None, got {adjoint!r}.")
        validation.function_or_none(callback, "callback")
        tolerance = None
        if atol is not None or rtol is not None:
            tolerance = Tolerance(
                0.0 if atol is None else validation.number(atol, "atol"),
                0.0 if rtol is None else validation.number(rtol, "rtol"),
            )
        return cls(
            solver,
            tolerance,
            DEFAULT_MAX_STEPS
            if max_steps is None
            else validation.integer(max_steps, "max_steps", 0),
            adjoint or DEFAULT_ADJOINT,
            validation.choice(on_failure, "on_failure", ("raise", "warn", "ignore")),
            callback,
            validation.flag(progress, "progress"),
        )

    def named(self) -> dict[str, Any]:
        """What `check` was given."""
        given = self.tolerance
        atol, rtol = (None, None) if given is None else (given.atol, given.rtol)
        watchers = self.on_failure, self.callback, self.progress
        return named_options(self.solver, atol, rtol, self.max_steps, self.adjoint, *watchers)

    def preconditioned(self, preconditioner: Any) -> Options:
        validation.function_or_none(preconditioner, "preconditioner")
        return self if preconditioner is None else replace(self, preconditioner=preconditioner)

    @property
    def newtons_preconditioner(self) -> Callable[[Any, Any], Any] | None:
        return getattr(getattr(self.solver, "newton", self.solver), "preconditioner", None)

    @property
    def are_default(self) -> bool:
        """Whether nothing but `on_failure` was chosen."""
        chosen = self.solver or self.tolerance or self.callback or self.progress
        return not chosen and (self.max_steps, self.adjoint) == (DEFAULT_MAX_STEPS, DEFAULT_ADJOINT)

    def measured_from(self, start: Tensor | None, given: bool) -> Options:
        """With `rtol` relative to the residual `start`, at an x0 that was `given` or chosen."""
        assert self.tolerance is not None
        floored = self.tolerance.rtol > 0 and not given
        return replace(self, tolerance=replace(self.tolerance, start=start, floored=floored))

    def monitor(self, field: Evaluator, batch: tuple[int, ...], dtype: torch.dtype) -> Monitor:
        callback = self.callback
        if callback is not None and self.outward is not None:
            callback = partial(_call_outside, callback, self.outward)
        return Monitor(field, batch, dtype, self.max_steps, callback, self.progress)

    def zeros(self, field: Evaluator, start: Space, monitor: Monitor) -> ZeroProblem:
        solver = self.solver or DEFAULT_SOLVER
        return ZeroProblem(field, start, solver, self.tolerance, self.max_steps, monitor)

    def minima(self, field: Evaluator, start: Space, monitor: Monitor) -> MinimumProblem:
        solver = self.solver or Descent()
        return MinimumProblem(field, start, solver, self.tolerance, self.max_steps, monitor)

    def presented(self, solution: Solution, dtype: torch.dtype) -> Solution:
        """As the user gets it."""
        x: Any = solution.x if self.outward is None else self.outward(solution.x)
        x = tuple(part.to(dtype) for part in x) if isinstance(x, tuple) else x.to(dtype)
        values, cost = (t if t is None else t.to(dtype) for t in (solution.values, solution.cost))
        solution = replace(solution, x=x, values=values, cost=cost)
        return solution if self.present is None else self.present(solution)

    def for_complex(
        self,
        point: Callable[[Any], Any],
        length: float,
        present: Callable[[Solution], Solution] | None = None,
    ) -> Options:
        """For a real problem that stands for a complex one, and whose norms are `length` as large.

        `point` gives the user's x. `present` stands in for it if the values change too.
        """
        given, callback = self.tolerance, self.callback

        def watch(at: Progress) -> Any:
            assert callback is not None
            return callback(replace(at, x=point(at.x), residual=at.residual / length))

        def finish(real: Solution) -> Solution:
            history = replace(real.history, residual=real.history.residual / length)
            real = replace(real, residual=real.residual / length, history=history)
            return replace(real, x=point(real.x)) if present is None else present(real)

        tolerance = given and replace(given, atol=given.atol * length)
        return replace(self, tolerance=tolerance, callback=callback and watch, present=finish)


def named_options(
    solver: Any,
    atol: Any,
    rtol: Any,
    max_steps: Any,
    adjoint: Any,
    on_failure: Any,
    callback: Any,
    progress: Any,
) -> dict[str, Any]:
    """The unchecked arguments of `Options.check`, in a form that a graph can hold if any can."""
    if isinstance(adjoint, Adjoint):
        own = adjoint.preconditioner
        adjoint = {"rtol": adjoint.rtol, "max_steps": adjoint.max_steps, "preconditioner": own}
    limits = {"atol": atol, "rtol": rtol, "max_steps": max_steps, "adjoint": adjoint}
    watchers = {"on_failure": on_failure, "callback": callback, "progress": progress}
    return {"solver": solver, **limits, **watchers}


def _call_outside(callback: Callback, outward: Callable[[Tensor], Any], at: Progress) -> Any:
    return callback(replace(at, x=outward(at.x)))
