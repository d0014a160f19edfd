"""Oja's vector field."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.modes import may_track
from .._evaluation.evaluator import Point
from .._evaluation.subspace_field import Derivative, SubspaceEvaluator, column_size
from .._linalg.dense import gram, minus_times, safe_norm
from .._linalg.operators import Operator
from ..manifolds._space import Space
from ._matrix_field import SubspaceField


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
    _last: tuple[Tensor, Tensor] | None = None

    def coefficients(self, x: Tensor, products: Sequence[Tensor]) -> Sequence[Tensor | float]:
        return (self.sign,)

    def at_pairs(self, space: Space, values: Tensor | None, product: Tensor | None) -> Point:
        """A wider copy takes no product, since the residual that counts is that of the rounded x.

        Its value has only the length of each column of `E X - X Λ`, as the probe shows that.
        """
        if values is None or not self.is_widened:
            return super().at_pairs(space, values, product)
        (operator,), x = self.operators, space.x
        signed, vectors = self.sign * values, operator.probe_vectors()
        errors = torch.addcmul(gram(operator.probe, x), gram(vectors, x), signed, value=-1)
        lengths = safe_norm(errors, (-2,), over=math.sqrt(vectors.shape[-1]))
        return self.point(space, x * lengths, (x * signed,))

    # These apply the sign last, which saves a copy of the product.

    def value(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        value = minus_times(products[0], x, self._projected(x, products[0]))
        return value if self.sign > 0 else value.neg_()

    def rayleigh(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        projected = self._projected(x, products[0])
        return 0.5 * self.sign * (projected + projected.mT)

    def _projected(self, x: Tensor, image: Tensor) -> Tensor:
        """`XᵀAX`. The last is kept, since for many columns it costs as much as `AX`."""
        if may_track():
            return gram(x, image)
        if self._last is None or self._last[0] is not image:
            self._last = image, gram(x, image)
        return self._last[1]

    def size(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        return self.operators[0].magnitude.maximum(column_size(products[0]))

    def derivative(self, x: Tensor, products: Sequence[Tensor]) -> Derivative:
        return self.combine
