"""Reduce `A x = λ B x` to standard form, or else scale B to a unit diagonal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._base import validation
from .._evaluation.candidate import Declined
from .._linalg.definite import SingularMass
from .._linalg.dense import eps_of, orthonormalize_in, sym
from .._linalg.operators import DenseOperator
from .task import Eigenpairs, EigenTask, InnerBudget

# An eigenvalue counts as infinite if its inverse is within this many roundings of the largest.
_INFINITE = 64.0


class Whitening:
    """The change of variable `y = Lᵀ √W x`, with the weights W and, if `dense`, the root L."""

    def __init__(self, task: EigenTask, dense: bool) -> None:
        assert task.mass is not None
        self._given, self._dense, mass = task, dense, task.mass
        if dense:
            task.require_room_for_all()
        self.scale = mass.weights.rsqrt()
        self.root = mass.root if dense and not mass.is_diagonal else None

    def whitened(self) -> EigenTask:
        """Not kept here: it refers to this object, and a cycle would hold the matrices."""
        task, mass, own = self._given, self._given.mass, self._given.precondition
        operator = task.operator.scaled(self.scale)
        if self.root is not None:
            operator = DenseOperator(sym(self._below(self._below(operator.to_dense()).mT)))
        return replace(
            task,
            operator=operator,
            mass=None if self._dense or mass is None or mass.is_diagonal else mass,
            budget=InnerBudget(task.budget, self.outward),
            precondition=own and (lambda r: self.inward(own(self._dual_outward(r)))),
        )

    def inward(self, x: Tensor) -> Tensor:
        x = x / self.scale
        return x if self.root is None else self.root.mT @ x

    def outward(self, y: Tensor) -> Tensor:
        if self.root is not None:
            y = torch.linalg.solve_triangular(self.root.mT, y.to(self.root.dtype), upper=True)
        return self.scale * y

    def restored(self, pairs: Eigenpairs) -> Eigenpairs:
        inverse = pairs.precondition
        return replace(
            pairs,
            vectors=self.outward(pairs.vectors),
            image=None,
            inverts=False,
            norm=None,
            precondition=inverse
            and (lambda r, shifts: self.outward(inverse(self._below(self.scale * r), shifts))),
        )

    def _dual_outward(self, r: Tensor) -> Tensor:
        return (r if self.root is None else self.root @ r) / self.scale

    def _below(self, r: Tensor) -> Tensor:
        return r if self.root is None else torch.linalg.solve_triangular(self.root, r, upper=False)


def exchanged(
    method: Callable[[EigenTask, Tensor | None], Eigenpairs | Declined],
    task: EigenTask,
    start: Tensor | None,
) -> Eigenpairs | Declined:
    """For a singular B, the lowest λ are the inverses of the largest μ in `B x = μ A x`."""
    mass = task.mass
    assert isinstance(mass, SingularMass)
    stiffness = mass.stiffness
    metric = mass.operator.multiply
    scale = mass.stiffness.weights.rsqrt()
    budget = InnerBudget(task.budget, lambda y: orthonormalize_in(metric, y))
    swapped = replace(task, operator=mass.operator, sign=-1.0, mass=stiffness, budget=budget)
    pairs = method(replace(swapped, tolerance=None, lower_bound=None), start)
    if isinstance(pairs, Declined):
        return pairs
    inverses = -pairs.values[..., : task.width]
    finite = inverses > _INFINITE * eps_of(inverses) * inverses[..., :1]
    count = int(finite.sum(-1).min())
    operators = task.operator, mass.operator
    if count < task.p and inverses.dtype == torch.float32 and all(o.widened() for o in operators):
        return Declined(needs_digits=True)
    validation.refuse(
        ~finite[..., 0, task.p - 1],
        f"B is not positive definite, and leaves only {count} of the eigenvalues finite",
        f"Ask for fewer than p = {task.p}.",
    )
    values, own = 1 / inverses[..., :count], pairs.precondition if pairs.factored else None

    def precondition(r: Tensor, shifts: Tensor) -> Tensor:
        return scale * stiffness.solve(scale * r) if own is None else own(r, shifts) / shifts.abs()

    return replace(
        pairs,
        values=values,
        vectors=orthonormalize_in(metric, pairs.vectors[..., :count] * values.sqrt()),
        exact=False,
        lower_bound=None,
        precondition=precondition,
        error=pairs.error * values[..., task.p - 1 : task.p].square(),
    )
