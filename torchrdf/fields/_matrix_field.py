"""What the fields of the form `F(X) = E(X)X - X(XᵀE(X)X)` share."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from .._base import validation
from .._base.convert import is_array, require_device, to_any_tensor, to_tensor, working_dtype
from .._evaluation.evaluator import Evaluator
from .._evaluation.subspace_field import SubspaceEvaluator
from .._linalg.matrices import as_operator, cast_to, symmetric_operators
from .._linalg.operators import Operator
from ..manifolds._matrix_spaces import StiefelSpace
from ..manifolds._space import Space


class SubspaceField(nn.Module, abc.ABC):
    """Holds its matrices as a module does, so that they move, save and train with it."""

    def __init__(self, **matrices: Any) -> None:
        super().__init__()
        operators = zip(symmetric_operators(**matrices), matrices.values())
        # A matrix-free operator cannot be cast, so its dtype is a demand on the solve.
        self._fixed_dtypes = [op.dtype for op, matrix in operators if not is_array(matrix)]
        self._names = tuple(matrices)
        for name, matrix in matrices.items():
            self._hold(name, matrix)

    def _hold(self, name: str, value: Any) -> None:
        if value is None or isinstance(value, nn.Parameter) or not is_array(value):
            setattr(self, name, value)
        else:
            self.register_buffer(name, to_any_tensor(value, name))

    @abc.abstractmethod
    def _formula(self, operators: Sequence[Operator]) -> SubspaceEvaluator: ...

    def forward(self, x: Tensor) -> Tensor:
        """The field at `x` of shape `(..., m, p)`."""
        x = to_tensor(x, "x")
        return self._bound(x, check=False).compute(x)

    def jvp(self, x: Tensor, v: Tensor) -> Tensor:
        """The derivative of the field at `x` along `v`, both of shape `(..., m, p)`."""
        formula = self._bound(x, check=False)
        products = formula.products(x)
        image = formula.combine(x, products)
        change = formula.derivative(x, products)(v, formula.products(v))
        return change - v @ (x.mT @ image) - x @ (v.mT @ image + x.mT @ change)

    def _evaluator(self, space: Space) -> Evaluator | None:
        if not isinstance(space, StiefelSpace):
            return None
        evaluator = self._bound(space.x, check=True)
        if validation.common_batch(field=evaluator.batch, x0=space.batch) != space.batch:
            raise ValueError(
                f"field has batch shape {evaluator.batch}, but x0 has {space.batch}. "
                "Expand x0 to the batch's shape."
            )
        return evaluator

    def _bound(self, x: Tensor, check: bool) -> SubspaceEvaluator:
        like = working_dtype(x.dtype), x.device
        held = {name: getattr(self, name) for name in self._names}
        held = {name: matrix for name, matrix in held.items() if matrix is not None}
        if check:
            operators = symmetric_operators(like, **held)
        else:
            operators = [as_operator(matrix, name, like) for name, matrix in held.items()]
        for name, operator in zip(held, operators):
            require_device(operator.device, x.device, name)
            if x.ndim < 2 or x.shape[-2] != operator.size:
                raise ValueError(
                    f"{name} has shape {operator.shape}, so x0 and x must have shape "
                    f"(..., {operator.size}, p); got {tuple(x.shape)}."
                )
        return self._formula([cast_to(op, x.dtype, name) for name, op in zip(held, operators)])
