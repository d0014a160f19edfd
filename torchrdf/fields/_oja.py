"""Oja's vector field."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._evaluation.subspace import Derivative, SubspaceEvaluator, column_size
from .._linalg.dense import gram, minus_times, sym
from .._linalg.operators import Operator
from ._subspace import SubspaceField


class Oja(SubspaceField):
    """`F(X) = AX - X(XᵀAX)` on Stiefel or Grassmann. Its zeros are the invariant subspaces of A.

    The solvers follow `-F`, which leads to the smallest eigenvalues. `principal_subspace`
    makes sure of the smallest or the largest.

    Args:
        A: `(..., m, m)`, symmetric.

    Raises:
        ValueError: if A is not square, symmetric and finite; and when it is called, if x does not
            have m rows.

    Example:
        >>> field = rdf.fields.Oja(torch.tensor([[2.0, -1.0], [-1.0, 2.0]]))
        >>> rdf.solve(field, torch.tensor([[0.6], [0.8]]), rdf.manifolds.Stiefel()).x.T
        tensor([[0.7071, 0.7071]])
    """

    def __init__(self, A: Any) -> None:
        super().__init__(A=A)

    def _formula(self, operators: Sequence[Operator]) -> SubspaceEvaluator:
        return OjaEvaluator(operators)


class OjaEvaluator(SubspaceEvaluator):
    decouples = True

    def coefficients(self, x: Tensor, products: Sequence[Tensor]) -> Sequence[Tensor | float]:
        return (self.sign,)

    # These apply the sign last, which saves a copy of the product.

    def value(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        value = minus_times(products[0], x, gram(x, products[0]))
        return value if self.sign > 0 else value.neg_()

    def rayleigh(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        return self.sign * sym(gram(x, products[0]))

    def size(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        return self.operators[0].magnitude.maximum(column_size(products[0]))

    def derivative(self, x: Tensor, products: Sequence[Tensor]) -> Derivative:
        return self.combine
