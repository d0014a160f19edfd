"""The vector field of a discretised Kohn-Sham energy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.convert import to_tensor
from .._evaluation.subspace_field import Derivative, SubspaceEvaluator
from .._evaluation.symmetric_inverse import Inverse
from .._linalg.operators import Operator
from ._matrix_field import SubspaceField


class KohnSham(SubspaceField):
    """`F(X) = HX - X(XᵀHX)`, with `H = L + coupling diag(L⁻¹ρ)` and ρ the row sums of `X²`.

    This is the gradient of `energy` on Stiefel or Grassmann.

    Args:
        L: `(..., m, m)`, symmetric and invertible.
        coupling: a number, or a tensor of shape `(...)`.

    Raises:
        ValueError: if L is not square, symmetric and finite, or `coupling` is not finite; and
            when it is called, if L is singular.

    Example:
        With `L = 2I`, the density spreads evenly, and the energy is `1 + coupling / 16`:

        >>> field = rdf.fields.KohnSham(2 * torch.eye(2), 4.0)
        >>> x = rdf.solve(field, torch.tensor([[0.6], [0.8]]), rdf.manifolds.Stiefel()).x
        >>> x.T, field.energy(x)
        (tensor([[0.7071, 0.7071]]), tensor(1.2500))
    """

    coupling: Tensor | float

    def __init__(self, L: Any, coupling: Any) -> None:
        super().__init__(L=L)
        validation.require_finite(to_tensor(coupling, "coupling"), "coupling", 0)
        if isinstance(coupling, (int, float)):
            self.coupling = float(coupling)
        else:
            self._hold("coupling", coupling)

    def energy(self, x: Tensor) -> Tensor:
        """`tr(XᵀLX)/2 + coupling ρᵀL⁻¹ρ/4`, of shape `(...)`, for `x` of shape `(..., m, p)`."""
        x = to_tensor(x, "x")
        formula = self._bound(x, check=False)
        products = formula.products(x)
        return 0.25 * (x * (products[0] + formula.combine(x, products))).sum((-2, -1))

    def _formula(self, operators: Sequence[Operator]) -> SubspaceEvaluator:
        (laplacian,) = operators
        coupling = to_tensor(self.coupling, "coupling").to(laplacian.device, laplacian.dtype)
        validation.common_batch(L=laplacian.batch, coupling=coupling.shape)
        return KohnShamEvaluator(laplacian, coupling[..., None, None])


class KohnShamEvaluator(SubspaceEvaluator):
    def __init__(self, laplacian: Operator, coupling: Tensor) -> None:
        super().__init__([laplacian])
        self.inverse, self.coupling = Inverse(laplacian, "L"), coupling

    @property
    def batch(self) -> tuple[int, ...]:
        return validation.common_batch(L=super().batch, coupling=self.coupling.shape[:-2])

    def _potential(self, density: Tensor) -> Tensor:
        return self.coupling * (self.inverse @ density.sum(-1, keepdim=True))

    def coefficients(self, x: Tensor, products: Sequence[Tensor]) -> Sequence[Tensor | float]:
        return (1.0,)

    def combine(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        return torch.addcmul(products[0], self._potential(x * x), x)

    def derivative(self, x: Tensor, products: Sequence[Tensor]) -> Derivative:
        potential = self._potential(x * x)
        return lambda v, images: images[0] + potential * v + self._potential(2 * x * v) * x
