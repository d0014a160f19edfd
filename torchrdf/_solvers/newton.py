"""The inexact, damped Riemannian Newton method, as in section 5 of Yao, Zhao, Bai and Jin.

A Krylov method solves Newton's equation, and backtracking on the residual damps the step.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._base import validation
from .._evaluation.evaluator import Point
from .._evaluation.host import Row
from .._evaluation.preconditioner import Preconditioner
from .._linalg.dense import eps_of
from .._linalg.linear_map import Goal, LinearMap
from .._linalg.linear_solve import newton_direction
from .line_search import backtrack
from .loop import Search
from .method import PROGRESS, Method, Solver, Step

# A failed step is tried again with this many times the patience. In a batch, where all problems
# would pay for one, that happens only once.
_FIRST_PATIENCE, _MORE_PATIENCE = 30, 4
# The constant of Armijo's condition.
_SUFFICIENT_DECREASE = 1e-4
# The factor on the forcing term where products are cheap, and the share of the goal to aim for.
_CLOSER, _BELOW_GOAL = 0.02, 0.3


@dataclass(frozen=True, kw_only=True)
class Newton(Solver):
    """Matrix-free Newton steps, by CG where the Jacobian is definite, else MINRES or GMRES.

    Jacobian products come from the field's `jvp(x, v, *args)`, else from autograd, else from
    finite differences. Zeros need not be isolated.

    Args:
        forcing: ς, the largest relative residual that a linear solve may leave. It tightens
            with the residual, which makes convergence quadratic.
        max_inner_steps: the most Krylov steps for one Newton step. They also end when they stop
            making progress.
        max_backtracks: the most step lengths that one line search tries.
        preconditioner: `preconditioner(x, v)`, an approximate solution u of `J(x) u = v`.

    Raises:
        ValueError: if `forcing` is not between 0 and 1, or a count is below 1.

    Example:
        >>> newton = rdf.Newton(preconditioner=lambda x, v: v / (2 * x))
        >>> rdf.solve(lambda x: x**2 - 2, torch.ones(1), geoopt.Euclidean(), solver=newton).x
        tensor([1.4142])
    """

    forcing: float = 0.1
    max_inner_steps: int = 2000
    max_backtracks: int = 30
    preconditioner: Callable[[Tensor, Tensor], Any] | None = None

    # The Krylov steps for each unknown. In exact arithmetic one would do.
    _steps_per_unknown = 3

    def __post_init__(self) -> None:
        validation.number(self.forcing, "forcing", 0, 1, strict=True)
        validation.integer(self.max_inner_steps, "max_inner_steps", 1)
        validation.integer(self.max_backtracks, "max_backtracks", 1)
        validation.function_or_none(self.preconditioner, "preconditioner")

    def _init(self, search: Search, point: Point, norm: Row) -> NewtonState:
        return NewtonState(self, search, point, norm)


class NewtonState(Method):
    """Newton's method in one search.

    Attributes:
        radius: the distance over which the linear model is trusted.
        patience: the Krylov steps in which the linear residual must halve.
    """

    name = "newton"

    def __init__(self, solver: Newton, search: Search, point: Point, norm: Row) -> None:
        super().__init__(search, point, norm)
        self.solver = solver
        self.patience = _FIRST_PATIENCE
        self.allow_indefinite = search.steps >= 0
        self.radius = math.inf if point.space.flat else search.target.length
        self.most_steps = min(
            solver.max_inner_steps, solver._steps_per_unknown * point.space.size + 2
        )
        self.preconditioner = search.preconditioner
        if solver.preconditioner is not None:
            self.preconditioner = Preconditioner(solver.preconditioner, self.field.is_widened)

    def step(self, active: Row) -> Step:
        field, host, point, norm, search = self.field, self.host, self.point, self.norm, self.search
        space, unit = point.space, point.space.scalar(1.0) * field.unit
        jacobian = field.jacobian(point, unit)
        if self.preconditioner is not None:
            jacobian = self.preconditioner.attached(jacobian, space)
        (length,) = search.read(field.probe_length(space))
        direction = self._direction(jacobian, active, length)
        (size,) = host.read(space.norm(direction))

        def lowers(trial: Point, step: Row) -> Row:
            (self.norm,) = host.read(trial.norm)
            return self.norm < (1 - _SUFFICIENT_DECREASE * step) * norm

        self.point, step, found = backtrack(
            host,
            field.ray(point, direction),
            point,
            host.lesser(1.0, search.longest / size),
            lowers,
            active & (size > 0) & (size < np.inf),
            shortest=4 * eps_of(direction) * length / size,
            shrink=0.5,
            max_trials=self.solver.max_backtracks,
        )
        self.norm, self.has_moved = host.where(found, self.norm, norm), self.has_moved | found
        predicted = point.value + host.factor(step) * jacobian.apply(direction) / unit
        (error,) = host.read(space.norm(space.project(self.point.value - predicted)))
        radius = host.greater(1.0, norm / error) * step * size
        radius = radius if space.flat else host.lesser(radius, search.target.length)
        self.radius, stuck = host.where(found, radius, self.radius), active > found
        most = self.most_steps if host.count == 1 else _FIRST_PATIENCE * _MORE_PATIENCE
        is_slow = active > (self.norm < PROGRESS * norm)
        if self.patience < min(most, space.size) and host.any(is_slow):
            self.patience, stuck = _MORE_PATIENCE * self.patience, stuck & False
        return Step(stuck, host.where(found, step * size, 0.0))

    def _direction(self, jacobian: LinearMap, active: Row, length: Row) -> Tensor:
        """Solve the Newton equation no better than the linear model holds.

        That bound keeps the solve out of the nearly null directions beside a zero that is not
        isolated, so the user need not name the symmetry.
        """
        host, norm, unit, eps = self.host, self.norm, self.search.unit, eps_of(self.point.x)
        # Where products are much cheaper than evaluations, a closer solve saves a whole step.
        care, most = _CLOSER if self.field.prefers_newton else 1.0, self.solver.forcing
        slack = care * norm / self.radius
        forcing = host.lesser(most, host.greater(eps**0.5, care * norm / length))
        tolerance = host.lesser(
            0.5 * norm, host.greater(forcing * norm, _BELOW_GOAL * self.search.goal)
        )
        tolerance, slack, moving, allowed = host.scalars(
            tolerance * unit, slack * unit, active, self.allow_indefinite
        )
        goal = Goal(tolerance, slack + eps * jacobian.scale, self.most_steps, self.patience)
        rhs = torch.where(moving > 0, -jacobian.scale * self.point.value, 0.0)
        direction = newton_direction(replace(jacobian, uncertainty=slack), rhs, goal, allowed > 0)
        return torch.where(moving > 0, direction.nan_to_num(0.0, 0.0, 0.0), 0.0)
