"""From `A x = λ B x` to a problem with no B, or else with one whose diagonal is 1."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._linalg.dense import sym
from .._linalg.operators import DenseOperator
from .task import Eigenpairs, EigenTask, Relay


class Whitening:
    """The change of variable `y = Lᵀ √W x`, with the weights W and, if `dense`, the root L."""

    def __init__(self, task: EigenTask, dense: bool) -> None:
        assert task.mass is not None
        self._given, self._dense, mass = task, dense, task.mass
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
            budget=Relay(task.budget, self.outward),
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
            precondition=inverse
            and (lambda r, shifts: self.outward(inverse(self._below(self.scale * r), shifts))),
        )

    def _dual_outward(self, r: Tensor) -> Tensor:
        return (r if self.root is None else self.root @ r) / self.scale

    def _below(self, r: Tensor) -> Tensor:
        return r if self.root is None else torch.linalg.solve_triangular(self.root, r, upper=False)
