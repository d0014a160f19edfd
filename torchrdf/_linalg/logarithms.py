"""The mean logarithm of SPD matrices, and its derivatives."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from .dense import eps_of, sym


class Logarithms:
    """SPD points `(..., n, m, m)` by their eigenpairs, seen from the identity.

    In each point's eigenvectors, the Hessian of its squared distance is an entrywise product.
    """

    def __init__(self, values: Tensor, vectors: Tensor, weights: Tensor) -> None:
        self.values, self.rows, self.weights = values, vectors.mT.contiguous(), weights
        self.logs = values.log()
        self._parts: dict[torch.dtype, tuple[Tensor, Tensor]] = {}

    @cached_property
    def mean(self) -> Tensor:
        scaled = (self.weights * self.logs[..., None]) * self.rows
        return self.rows.flatten(-3, -2).mT @ scaled.flatten(-3, -2)

    @property
    def rounding(self) -> Tensor:
        """About the error of `mean`: that of each point's least eigenvalue."""
        conditions = self.values[..., -1] / self.values[..., 0]
        return eps_of(conditions) * (self.weights[..., 0, 0] * conditions).sum(-1)

    @cached_property
    def greatest_curvature(self) -> Tensor:
        """The Hessian's eigenvalues lie between 1 and this."""
        half = 0.5 * (self.logs[..., -1] - self.logs[..., 0])
        return (self.weights[..., 0, 0] * (half / half.tanh()).nan_to_num_(1.0)).sum(-1)

    def hessian(self, v: Tensor) -> Tensor:
        if v.dtype not in self._parts:
            half = self._half_gaps(v.dtype)
            factors = half.div_(half.tanh()).nan_to_num_(1.0) * self.weights.to(v.dtype)
            self._parts[v.dtype] = self.rows.to(v.dtype), factors
        rows, factors = self._parts[v.dtype]
        # The first and last products are each one large one, with all eigenvectors stacked.
        stacked = rows.flatten(-3, -2)
        rotated = (stacked @ v).view_as(rows) @ rows.mT
        return stacked.mT @ (rotated.mul_(factors) @ rows).view_as(stacked)

    def solve(self, b: Tensor, accuracy: float, curvature: float, dtype: torch.dtype) -> Tensor:
        """With the Hessian, by Chebyshev's iteration, whose length is known beforehand."""
        centre, radius = 0.5 * (curvature + 1), max(0.5 * (curvature - 1), 1e-12)
        degree = math.ceil(math.acosh(1 / accuracy) / math.acosh(centre / radius))
        residual = b.to(dtype)
        x = step = residual / centre
        weight = radius / centre
        for _ in range(degree - 1):
            residual = residual - self.hessian(step)
            weight, previous = 1 / (2 * centre / radius - weight), weight
            step = torch.add(step * (weight * previous), residual, alpha=2 * weight / radius)
            x = x + step
        return sym(x).to(b.dtype)

    def pull_back(self, adjoint: Tensor, inward: Tensor) -> tuple[Tensor, Tensor]:
        """The gradients of `<adjoint, mean>` in the weights and, before `inward`, in the points."""
        stacked, half = self.rows.flatten(-3, -2), self._half_gaps(adjoint.dtype)
        rotated = (stacked @ adjoint).view_as(self.rows) @ self.rows.mT
        to_weights = (rotated.diagonal(0, -2, -1) * self.logs).sum(-1)[..., None, None]
        rows = (stacked @ inward).view_as(self.rows) * self.values.rsqrt()[..., None]
        slopes = half.div_(half.sinh()).nan_to_num_(1.0) * self.weights
        return rows.mT @ (rotated.mul_(slopes) @ rows), to_weights

    def _half_gaps(self, dtype: torch.dtype) -> Tensor:
        halves = (0.5 * self.logs).to(dtype)
        return halves[..., :, None] - halves[..., None, :]
