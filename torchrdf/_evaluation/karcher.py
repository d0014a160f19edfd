"""The field whose zero is a weighted Karcher mean: `F(x) = -Σ wᵢ log_x(pᵢ)`."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base.modes import plain
from .._linalg.dense import eps_of, identity_like, sym
from .._linalg.linear_map import LinearMap
from .._linalg.spectral import Spectrum, matrix_function
from ..manifolds._adapter import space_at
from ..manifolds._matrix_spaces import SPDSpace
from ..manifolds._space import Space
from .evaluator import Evaluator, Point, Ray, invalidate


class Karcher:
    """On any manifold with a logarithm. `weights` sum to 1 and broadcast against `points`."""

    _has_potential = _is_isotropic = True

    def __init__(self, manifold: Any, ndim: int, points: Tensor, weights: Tensor) -> None:
        self.manifold, self.ndim, self.points, self.weights = manifold, ndim, points, weights

    def _space(self, x: Tensor) -> Space:
        return space_at(self.manifold, x.unsqueeze(-self.ndim - 1), self.ndim)

    def __call__(self, x: Tensor) -> Tensor:
        return -(self.weights * self._space(x).log(self.points)).sum(-self.ndim - 1)

    def cost(self, x: Tensor) -> Tensor:
        space = self._space(x)
        logs = space.log(self.points)
        return (self.weights * space.inner(logs, logs)).sum(-self.ndim - 1)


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


class SPDKarcher(Evaluator):
    """Whitening loses digits with the condition number, so it is done in float64."""

    has_potential = prefers_newton = norm_is_conclusive = True

    def __init__(self, points: Tensor, weights: Tensor) -> None:
        super().__init__()
        self.wide = torch.float64
        self.points, self.weights = points.to(self.wide), weights.to(self.wide)
        self._last: tuple[Tensor, Spectrum] | None = None

    def _space(self, x: Tensor) -> SPDSpace:
        return SPDSpace(None, x.to(self.wide)[..., None, :, :], 2)

    def compute(self, x: Tensor) -> Tensor:
        space = self._space(x)
        white = space.whiten(self.points)
        if self._last is None or not torch.equal(self._last[0], plain(x)):
            self._last = plain(x), Spectrum.of(white, torch.log)
        mean_log = (self.weights * matrix_function(white, self._last[1])).sum(-3, keepdim=True)
        return -space.color(mean_log)[..., 0, :, :].to(x.dtype)

    def evaluate(self, space: Space) -> Point:
        value = self.call(space.x)
        assert self._last is not None
        spectrum = self._last[1]
        return self.point(space, value, (spectrum.values, spectrum.vectors.mT.flatten(-3, -2)))

    def ray(self, point: Point, direction: Tensor) -> Ray:
        """Along geodesics, on which this field is nearly linear."""
        start = point.space
        assert isinstance(start, SPDSpace)
        white = sym(start.whiten(direction)).nan_to_num(0.0, 0.0, 0.0)

        def trial(step: Tensor, short: bool = False) -> Point:
            move = start.color(torch.matrix_exp(step * white) - identity_like(white))
            space, valid = start.retract(move)
            return invalidate(self.evaluate(space), valid)

        return trial

    def sensitivity(self, point: Point) -> Tensor:
        # The Hessian is at least the identity, and not much more.
        return point.space.scalar(1.0)

    def rounding_share(self, point: Point, size: Tensor) -> Tensor | float:
        # Widely spread points leave more rounding than a search allows for by itself.
        rounding = self._logarithms(point).rounding[..., None, None].to(size.dtype)
        return (
            (rounding / (1000 * eps_of(size) * size)).nan_to_num(1.0).clamp(1, eps_of(size) ** -0.4)
        )

    def _logarithms(self, point: Point) -> Logarithms:
        values, stacked = point.carry
        return Logarithms(values, stacked.unflatten(-2, values.shape[-2:]).mT, plain(self.weights))

    def jacobian(self, point: Point, scale: Tensor) -> LinearMap:
        # A Newton step loses nothing by a Hessian with seven digits.
        return self._hessian(point, scale, torch.float32)

    def jacobian_at_zero(self, point: Point, scale: Tensor) -> LinearMap:
        return self._hessian(point, scale, point.x.dtype)

    def _hessian(self, point: Point, scale: Tensor, dtype: torch.dtype) -> LinearMap:
        wide, logs = SPDSpace(None, point.x.to(self.wide), 2), self._logarithms(point)

        def apply(v: Tensor) -> Tensor:
            self.jacobian_products += 1
            white = wide.whiten(v.to(self.wide)).to(dtype)
            return wide.color(logs.hessian(white).to(self.wide)).to(v.dtype)

        space = point.space
        return LinearMap(space, space.project, apply, scale, apply, symmetric=True, regular=True)
