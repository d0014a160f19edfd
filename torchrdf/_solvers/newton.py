"""The inexact, damped Riemannian Newton method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._evaluation.black_box import with_preconditioner
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import divide, eps_of
from .._linalg.linear_map import Goal, LinearMap
from .._linalg.linear_solve import newton_direction
from .base import Solver, Step, give_up
from .line_search import backtrack

# A failed step is tried again with this many times the patience. In a batch, where all problems
# would pay for one, that happens only once.
_FIRST_PATIENCE, _MORE_PATIENCE = 30, 4


@dataclass
class NewtonState:
    target: Tensor
    # The distance over which the linear model is trusted.
    radius: Tensor
    allow_indefinite: Tensor
    moved: Tensor
    # The Krylov steps in which the linear residual must halve.
    patience: int = _FIRST_PATIENCE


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
        checks.number(self.forcing, "forcing", 0, 1, strict=True)
        checks.integer(self.max_inner_steps, "max_inner_steps", 1)
        checks.integer(self.max_backtracks, "max_backtracks", 1)
        checks.function(self.preconditioner, "preconditioner", optional=True)

    def _init(self, field: Evaluator, point: Point, target: Tensor) -> NewtonState:
        space = point.space
        radius = space.scalar(math.inf) if space.flat else space.length
        everywhere = space.scalar(True, torch.bool)
        return NewtonState(target, radius, everywhere, ~everywhere)

    def _step(self, field: Evaluator, point: Point, state: NewtonState, active: Tensor) -> Step:
        space, length = point.space, field.probe_length(point.space)
        unit = space.scalar(1.0) * field.unit
        jacobian = field.jacobian(point, unit)
        jacobian = with_preconditioner(jacobian, self.preconditioner, field, point.x)
        # Where products are much cheaper than evaluations, a closer solve saves a whole step.
        care = 0.02 if field.prefers_newton else 1.0
        direction = self._direction(jacobian, point, state, active, length, care)
        size = space.norm(direction)
        first = (space.max_step / size).clamp(max=1)
        new, step, found, _ = backtrack(
            field.ray(point, direction),
            point,
            first,
            lambda trial, step: trial.norm < (1 - 1e-4 * step) * point.norm,
            active & (size > 0),
            shortest=4 * eps_of(size) * length / size,
            shrink=0.5,
            max_trials=self.max_backtracks,
        )
        predicted = point.value + step * jacobian.apply(direction) / unit
        error = space.norm(space.project(new.value - predicted))
        radius = torch.maximum(point.norm / error, torch.ones_like(error)) * step * size
        radius = radius if space.flat else radius.minimum(space.length)
        state.radius = torch.where(found, radius, state.radius)
        state.moved = state.moved | found
        stuck, alone = active & ~found, found.numel() == 1
        most = self._most_steps(point) if alone else _FIRST_PATIENCE * _MORE_PATIENCE
        if state.patience < min(most, space.size) and bool(
            (active & ~(new.norm < 0.9 * point.norm)).any()
        ):
            state.patience, stuck = _MORE_PATIENCE * state.patience, torch.zeros_like(stuck)
        return Step(new, give_up(stuck, state.moved), "newton")

    def _most_steps(self, point: Point) -> int:
        return min(self.max_inner_steps, self._steps_per_unknown * point.space.size + 2)

    def _direction(
        self,
        jacobian: LinearMap,
        point: Point,
        state: NewtonState,
        active: Tensor,
        length: Tensor,
        care: float,
    ) -> Tensor:
        """Solve the Newton equation no better than the linear model holds.

        That bound keeps the solve out of the nearly null directions beside a zero that is not
        isolated, so the user need not name the symmetry.
        """
        unit, eps = jacobian.scale, eps_of(point.x)
        slack = care * point.norm / state.radius
        relative = care * divide(point.norm, length)
        forcing = relative.clamp(max=self.forcing).clamp(min=min(eps**0.5, self.forcing))
        tolerance = torch.maximum(forcing * point.norm, 0.3 * state.target)
        tolerance = tolerance.minimum(0.5 * point.norm) * unit
        goal = Goal(tolerance, (slack + eps) * unit, self._most_steps(point), state.patience)
        rhs = torch.where(active, -unit * point.value, 0.0)
        direction = newton_direction(
            replace(jacobian, uncertainty=slack * unit), rhs, goal, state.allow_indefinite
        )
        return torch.where(active, direction.nan_to_num(0.0, 0.0, 0.0), 0.0)
