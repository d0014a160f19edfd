"""A batch of linear maps, given by their products."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

Product = Callable[[Tensor], Tensor]


class Metric(Protocol):
    """An inner-product space. Its scalars broadcast against its vectors."""

    flat: bool
    x: Tensor

    @property
    def point_shape(self) -> tuple[int, ...]: ...

    def total(self, u: Tensor) -> Tensor: ...

    def largest(self, u: Tensor) -> Tensor: ...

    def isotropic(self, u: Tensor) -> Tensor: ...

    def inner(self, u: Tensor, v: Tensor) -> Tensor: ...

    def norm(self, u: Tensor) -> Tensor: ...

    def safe_norm(self, u: Tensor) -> Tensor: ...

    def lower(self, u: Tensor) -> Tensor: ...

    def sharp(self, gradient: Tensor) -> Tensor: ...

    def random_direction(self, seed: int = 0) -> Tensor: ...

    def random_signs(self, seed: int) -> Tensor: ...

    def uneven_signs(self, seed: int) -> Tensor: ...


@dataclass(frozen=True)
class LinearMap:
    """A map of the subspace onto which `project` projects.

    Attributes:
        scale: the rough size of the map, for each problem.
        adjoint: the product with the adjoint in `metric`, if there is one.
        symmetric: None if unknown.
        regular: whether `project` is known to remove the whole null space.
        uncertainty: singular values below this cannot be told from zero.
        solve: a method of the map's own, in the place of conjugate gradients.
        least: a lower bound on the singular values.
    """

    metric: Metric
    project: Product
    apply: Product
    scale: Tensor
    adjoint: Product | None = None
    symmetric: bool | None = None
    regular: bool = False
    precondition: Product | None = None
    uncertainty: Tensor | float = 0.0
    solve: Callable[[Tensor, Goal], Tensor] | None = None
    least: Tensor | float = 0.0

    def transposed(self) -> LinearMap:
        if self.symmetric:
            return self
        assert self.adjoint is not None
        return replace(self, apply=self.adjoint, adjoint=self.apply, precondition=None)

    def normalized(self) -> LinearMap:
        """The map over its scale, so that no square overflows in a Krylov method."""
        apply, adjoint, precondition = self.apply, self.adjoint, self.precondition
        scale, solve = self.scale, self.solve
        return replace(
            self,
            apply=lambda v: apply(v) / scale,
            adjoint=adjoint and (lambda v: adjoint(v) / scale),
            precondition=precondition and (lambda v: precondition(v) * scale),
            solve=solve and (lambda v, goal: solve(v, goal) * scale),
            least=self.least / scale,
            scale=torch.ones_like(scale),
            uncertainty=self.uncertainty / scale,
        )


@dataclass(frozen=True)
class Goal:
    """Stop at `‖b - Ax‖ <= tolerance + slack ‖x‖`; the slack is how well A itself is known.

    With `patience`, also stop once about that many steps have failed to halve the residual.
    """

    tolerance: Tensor
    slack: Tensor
    max_steps: int
    patience: int | None = None

    def allows(self, size: Tensor) -> Tensor:
        return torch.addcmul(self.tolerance, self.slack, size)


class StallTest:
    """Ends a Krylov method's problems that have stopped gaining, if its goal has a patience."""

    def __init__(self, goal: Goal, residual: Any) -> None:
        self.patience, self.mark, self.steps, self.due = goal.patience, residual, 0, goal.patience

    def of(self, residual: Any) -> Any:
        """After each step. The spans between two tests grow, so that steady progress passes."""
        self.steps += 1
        if self.steps != self.due:
            return True
        gaining, self.mark, self.due = residual <= 0.5 * self.mark, residual, 2 * self.steps
        return gaining


class Basis:
    """A growing orthonormal basis for each problem."""

    MAX_ENTRIES = 2**25

    def __init__(self, metric: Metric, vector: Tensor, scalar: Tensor, limit: int) -> None:
        self.metric, self.shape = metric, vector.shape
        self.problems = scalar.numel()
        self.dimension = math.prod(vector.shape) // self.problems
        affordable = max(self.MAX_ENTRIES // vector.numel(), 20)
        self.capacity = max(min(limit, self.dimension, affordable), 1)
        self.rows = vector.new_empty(self.problems, min(self.capacity, 16), self.dimension)
        self.size = 0

    def append(self, vector: Tensor) -> None:
        if self.size == self.rows.shape[1]:
            more = self.rows[:, : min(self.size, self.capacity - self.size)]
            self.rows = torch.cat([self.rows, more], 1)
        self.rows[:, self.size] = vector.reshape(self.problems, -1)
        self.size += 1

    def combine(self, coefficients: Tensor) -> Tensor:
        return (coefficients.mT @ self.rows[:, : coefficients.shape[1]]).reshape(self.shape)

    def orthogonalize(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The part of `vector` outside the basis, and its `(problems, size, 1)` coordinates."""
        rows, shape, passes = self.rows[:, : self.size], (self.problems, 1, -1), []
        columns, rest = rows.mT, vector.reshape(shape)
        for _ in range(2):
            dual = (
                rest
                if self.metric.flat
                else self.metric.lower(rest.reshape(self.shape)).reshape(shape)
            )
            passes.append(torch.bmm(dual, columns))
            rest = torch.baddbmm(rest, passes[-1], rows, alpha=-1)
        return rest.view(self.shape), (passes[0] + passes[1]).mT
