"""Check that a small backward error does not hide a large forward error.

The terms of a stencil cancel on a smooth x, and those of any singular system on an x that has
drifted along a null direction. So the residual is also compared with what is left of them: the
change in the field when all of x is scaled.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import divide, eps_of
from .._linalg.linear_map import Product
from .tolerances import ACCURACY, LEVELS, MARGIN, NEGLIGIBLE_ERROR, RESIDUAL_SLACK, ROUNDINGS


@dataclass(frozen=True)
class EquationTerms:
    """Sums over the equations of a flat problem, each in units of its own terms.

    Attributes:
        unconfirmed: where the residual is not small beside the terms after they have cancelled.
    """

    point: Point
    weights: Tensor
    unconfirmed: Tensor

    @classmethod
    def of(cls, field: Evaluator, point: Point, among: Tensor) -> EquationTerms:
        space, step = point.space, among * point.space.scalar(ACCURACY)
        scaled, *others = (
            (field.ray(point, direction)(step).value - point.value).abs().nan_to_num(0.0, 0.0, 0.0)
            for direction in (point.x, space.relative_direction(0), space.relative_direction(1))
        )
        terms = scaled.maximum(torch.maximum(*others)) / ACCURACY
        # An equation with a larger residual has passed as rounding in terms that x is no part of.
        counted = point.value.abs() <= RESIDUAL_SLACK * LEVELS[terms.dtype].stalled * terms
        weights = (counted / terms).nan_to_num(0.0, 0.0, 0.0)
        residual, net = (space.total(weights * t) for t in (point.value.abs(), scaled / ACCURACY))
        return cls(point, weights, among & (residual > _share(terms) * net))

    def unexplained(self, at: Point, jacobian: Product, correction: Tensor) -> Tensor:
        """What Newton's `correction` would leave of the residual."""
        return self.sum(at.value - jacobian(correction))

    def negligible(self, at: Point, jacobian: Product, rounding: Tensor) -> Tensor:
        """The most that may stay unexplained."""
        return rounding.maximum(_share(rounding) * self.sum(jacobian(at.x)))

    def is_small(self, at: Point, jacobian: Product, correction: Tensor) -> Tensor:
        """Beside x. Random signs keep the terms of either from cancelling."""
        signs = at.space.random_signs(0)
        error, size = (self.sum(jacobian(v.abs() * signs)) for v in (correction, at.x))
        return MARGIN * error <= ACCURACY * size

    def cancel_mostly(self, at: Point, jacobian: Product, rounding: Tensor) -> Tensor:
        """Whether little is left of the terms, yet more than of a field that ignores x's scale."""
        net = self.sum(jacobian(at.x))
        mostly = divide(net, at.space.total(self.weights > 0)) < ACCURACY
        return mostly & (net > MARGIN * rounding.maximum(self.sum(at.value)))

    def rounding(self, field: Evaluator) -> Tensor:
        """From a third difference, which multiplies the rounding by about 4.5."""
        space = self.point.space
        ray = field.ray(self.point, space.relative_direction(0))
        step = self.unconfirmed * space.scalar(ROUNDINGS * eps_of(self.weights))
        a, b, c, d = (ray(k * step).value for k in (1, 2, 3, 4))
        return self.sum((d - a + 3 * (b - c)).nan_to_num(0.0, 0.0, 0.0)) / MARGIN

    def sum(self, value: Tensor) -> Tensor:
        return self.point.space.total(self.weights * value.abs())


def _share(like: Tensor) -> float:
    return min(LEVELS[like.dtype].noisy, NEGLIGIBLE_ERROR)
