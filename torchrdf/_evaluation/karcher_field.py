"""The field whose zero is a weighted Karcher mean: `F(x) = -Σ wᵢ log_x(pᵢ)`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.modes import detached
from .._linalg.dense import Factor, eps_of, identity_like, sym
from .._linalg.linear_map import LinearMap
from .._linalg.logarithms import Logarithms
from .._linalg.spectral import Spectrum, matrix_function
from ..manifolds._adapter import space_at
from ..manifolds._matrix_spaces import SPDSpace
from ..manifolds._space import Space
from .evaluator import Evaluator, Point, Ray

# A search allows for so many roundings by itself. More may cost up to this share of the digits.
_USUAL_ROUNDINGS, _MOST_LOST_DIGITS = 1000, 0.4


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


class SPDKarcher(Evaluator):
    """Whitening loses digits with the condition number, so it is done in float64."""

    has_potential = prefers_newton = norm_is_conclusive = takes_stacks = True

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
        if self._last is None or not torch.equal(self._last[0], detached(x)):
            self._last = detached(x), Spectrum.of(white, torch.log)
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

        def trial(step: Factor, short: bool = False) -> Point:
            move = start.color(torch.matrix_exp(step * white) - identity_like(white))
            space, valid = start.retract(move)
            return self.evaluate(space).valid_at(valid)

        return trial

    def sensitivity(self, point: Point) -> Tensor:
        # The Hessian is at least the identity, and not much more.
        return point.space.scalar(1.0)

    def rounding_share(self, point: Point, size: Tensor) -> Tensor | float:
        # Widely spread points leave more rounding than a search allows for by itself.
        rounding = self._logarithms(point).rounding[..., None, None].to(size.dtype)
        return (
            (rounding / (_USUAL_ROUNDINGS * eps_of(size) * size))
            .nan_to_num(1.0)
            .clamp(1, eps_of(size) ** -_MOST_LOST_DIGITS)
        )

    def _logarithms(self, point: Point) -> Logarithms:
        values, stacked = point.carry
        return Logarithms(
            values, stacked.unflatten(-2, values.shape[-2:]).mT, detached(self.weights)
        )

    def jacobian(self, point: Point, scale: Tensor) -> LinearMap:
        # A Newton step loses nothing by a Hessian with seven digits.
        return self._hessian(point, scale, torch.float32)

    def jacobian_at_zero(self, point: Point, scale: Tensor | None) -> LinearMap:
        scale = self.measured_scale(point) if scale is None else scale
        return self._hessian(point, scale, point.x.dtype)

    def _hessian(self, point: Point, scale: Tensor, dtype: torch.dtype) -> LinearMap:
        wide, logs = SPDSpace(None, point.x.to(self.wide), 2), self._logarithms(point)

        def apply(v: Tensor) -> Tensor:
            self.count(products=1)
            white = wide.whiten(v.to(self.wide)).to(dtype)
            return wide.color(logs.hessian(white).to(self.wide)).to(v.dtype)

        space = point.space
        return LinearMap(space, space.project, apply, scale, apply, symmetric=True, regular=True)
