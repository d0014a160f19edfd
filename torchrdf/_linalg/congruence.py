"""The congruence `x = L y Lᵀ` that takes a centre of some SPD matrices to the identity.

It removes their units and the ill condition that they share, and commutes with their mean.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .dense import identity_like, sym


class Congruence:
    """`x = L y Lᵀ`, for the Cholesky factor L of plain values `center`. NaN if there is none."""

    # The mean eigenvalue of an inverse, with the diagonal scaled to 1, that float32 bears.
    float32_condition = 30.0

    def __init__(self, center: Tensor) -> None:
        factor, info = torch.linalg.cholesky_ex(center)
        self.factor = factor.masked_fill((info != 0)[..., None, None], torch.nan)
        self.inverse = torch.linalg.solve_triangular(
            self.factor, identity_like(center), upper=False
        )
        self.condition = (self.inverse.square() @ center.diagonal(0, -2, -1)[..., None]).mean(
            (-2, -1)
        )

    @property
    def loses_digits(self) -> bool:
        return not bool((self.condition <= self.float32_condition).all())

    def inward(self, x: Tensor) -> Tensor:
        return sym(self.inverse @ x.to(self.inverse.dtype) @ self.inverse.mT)

    def inward_each(self, points: Tensor) -> Tensor:
        """For `(..., n, m, m)`."""
        inverse = self.inverse[..., None, :, :]
        return inverse @ (points.to(inverse.dtype) @ inverse.mT)

    def outward(self, y: Tensor) -> Tensor:
        return sym(self.factor @ y.to(self.factor.dtype) @ self.factor.mT)
