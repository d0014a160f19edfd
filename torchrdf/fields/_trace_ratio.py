"""The vector field of the trace ratio."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.modes import no_autograd
from .._evaluation.subspace_field import Derivative, SubspaceEvaluator
from .._linalg.definite import is_definite
from .._linalg.dense import trace_product, weighted_sum
from .._linalg.matrices import as_operator
from .._linalg.operators import Operator
from ._matrix_field import SubspaceField

NOT_DEFINITE = "B is not positive definite", "Add shrinkage: B + alpha * I."


class TraceRatio(SubspaceField):
    """`F(X) = E(X)X - X(XᵀE(X)X)`, with `E = A/φ_B - B φ_A/φ_B² + C` and `φ_S = tr(XᵀSX)`.

    This is half the gradient of `φ_A/φ_B + φ_C` on Stiefel or Grassmann. E is never formed.

    Args:
        A: `(..., m, m)`, symmetric.
        B: `(..., m, m)`, symmetric positive definite.
        C: `(..., m, m)`, symmetric, or None.

    Raises:
        ValueError: if a matrix is not square, symmetric and finite, or B is not definite.

    Example:
        The solvers go downhill, here to the direction in which `xᵀAx` is 0:

        >>> field = rdf.fields.TraceRatio(torch.ones(2, 2), torch.diag(torch.tensor([4.0, 3.0])))
        >>> rdf.solve(field, torch.tensor([[0.6], [-0.8]]), rdf.manifolds.Stiefel()).x.T
        tensor([[ 0.7071, -0.7071]])
    """

    def __init__(self, A: Any, B: Any, C: Any = None) -> None:
        super().__init__(A=A, B=B, C=C)
        require_definite(as_operator(B, "B"))

    def _formula(self, operators: Sequence[Operator]) -> SubspaceEvaluator:
        return TraceRatioEvaluator(operators)


def require_definite(denominator: Operator) -> None:
    with no_autograd():
        validation.refuse(~is_definite(denominator), *NOT_DEFINITE)


class TraceRatioEvaluator(SubspaceEvaluator):
    def __init__(self, operators: Sequence[Operator], sign: float = 1.0) -> None:
        super().__init__(operators, sign)
        # Without C, the ratio is stationary at a zero, and so E is.
        self.decouples = len(operators) == 2

    def coefficients(self, x: Tensor, products: Sequence[Tensor]) -> Sequence[Tensor | float]:
        phi_a, phi_b = trace_product(x, products[0]), trace_product(x, products[1])
        weight = self.sign / phi_b
        return (weight, -weight * (phi_a / phi_b), self.sign)[: len(products)]

    def derivative(self, x: Tensor, products: Sequence[Tensor]) -> Derivative:
        weights = self.coefficients(x, products)
        phi_b = trace_product(x, products[1])
        of_b = products[1] / phi_b
        of_ratio = weighted_sum(weights[:2], products)

        def derivative(v: Tensor, images: Sequence[Tensor]) -> Tensor:
            # The paper's G(X, v)X, arranged as a symmetric term of rank two.
            coupling = torch.addcmul(
                of_ratio * trace_product(of_b, v), of_b, trace_product(of_ratio, v)
            )
            return torch.add(weighted_sum(weights, images), coupling, alpha=-2)

        return derivative
