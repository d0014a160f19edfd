"""The user's rough inverse of the Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._linalg.dense import Factor
from .._linalg.linear_map import LinearMap, Product
from ..manifolds._space import Space
from .black_box import DOMAIN_ERRORS, as_vector
from .evaluator import Point


class Preconditioner:
    """`function(x, v)` is near the inverse Jacobian at x times v.

    Attributes:
        is_widened: whether it was written for float32, and the solve has gone on in float64.
        sign: makes its product with the field positive, as the methods of descent need.
    """

    def __init__(self, function: Callable[[Tensor, Tensor], Any], is_widened: bool = False) -> None:
        self.function, self.is_widened = function, is_widened
        self.sign: Any = 1.0

    def widened(self) -> Preconditioner:
        return Preconditioner(self.function, is_widened=True)

    def apply(self, space: Space, v: Tensor) -> Tensor:
        # It need only be rough, so it keeps the dtype that it was written for.
        dtype = torch.float32 if self.is_widened else v.dtype
        # It may write to its input, and to the tensor that it has returned.
        given = space.x.to(dtype, copy=True), v.to(dtype).nan_to_num(0.0, 0.0, 0.0)
        return space.project(self.sign * as_vector(self.function(*given), v, "preconditioner"))

    def step(self, space: Space, value: Tensor, unit: Factor) -> Tensor:
        """For a `value` of the field in `unit`, at a point that may be outside its domain."""
        try:
            return self.apply(space, value * unit)
        except DOMAIN_ERRORS:
            return torch.full_like(value, torch.nan)

    def attached(self, jacobian: LinearMap, space: Space) -> LinearMap:
        return replace(jacobian, precondition=partial(self.apply, space), solve=None)

    def examine(self, point: Point, among: Tensor) -> None:
        """Refuse a value that is not finite, and find the sign."""
        self.sign, space = 1.0, point.space
        # The field's value may be 0, or so large that only it is to blame.
        v = torch.where(point.norm > 0, point.value / point.norm, space.random_direction())
        image = self.apply(space, v)
        validation.refuse(
            (among > space.is_finite(image)).reshape(space.batch),
            "The value of preconditioner contains NaN or infinity",
            "If it divides by gaps or by a diagonal, keep those away from 0.",
        )
        self.sign = 1 - 2 * (space.inner(v, image) < 0).to(v.dtype)

    def adjoint(self, space: Space) -> Product:
        """By autograd. A function that it cannot follow stands for its own adjoint."""
        try:
            with torch.enable_grad():
                v = space.random_direction().requires_grad_()
                image = self.apply(space, v)

            def product(u: Tensor) -> Tensor:
                return space.sharp(torch.autograd.grad(image, v, space.lower(u), True)[0])

            if bool(product(v.detach()).isfinite().all()):
                return product
        except (RuntimeError, TypeError):
            pass
        return partial(self.apply, space)
