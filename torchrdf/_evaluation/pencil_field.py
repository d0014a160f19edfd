"""The field whose zeros span eigenvectors of `A x = λ B x`: `F(X) = W⁻¹(AX - BX XᵀAX)`.

W is the diagonal of B. As the metric, it takes the units of the unknowns out of every norm, and
needs no solve with B.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._base import validation
from .._base.modes import no_autograd
from .._linalg.definite import Mass, SingularMass, is_semidefinite
from .._linalg.dense import (
    column_dot,
    column_norms,
    gram,
    inverse_cholesky_factor,
    minus_times,
    orthonormalize_in,
    power_of_two,
    sym,
)
from .._linalg.linear_map import LinearMap
from .._linalg.operators import Operator
from ..manifolds._matrix_spaces import StiefelSpace
from .evaluator import Point
from .subspace_field import Derivative, SubspaceEvaluator


class PencilSpace(StiefelSpace):
    """Subspaces, each given by a B-orthonormal basis. `manifold` is the `Mass`."""

    def lower(self, u: Tensor) -> Tensor:
        lowered: Tensor = self.manifold.weights * u
        return lowered

    def sharp(self, gradient: Tensor) -> Tensor:
        return self.project(gradient / self.manifold.weights)

    def whiten(self, u: Tensor) -> Tensor:
        white: Tensor = u * self.manifold.weights.sqrt()
        return white

    def color(self, u: Tensor) -> Tensor:
        colored: Tensor = u * self.manifold.weights.rsqrt()
        return colored

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.total(self.lower(u) * v)

    def project(self, u: Tensor) -> Tensor:
        return self.horizontal(u)

    def horizontal(self, u: Tensor) -> Tensor:
        dual, inverse = self._dual
        return minus_times(u, self.x, inverse @ (inverse.mT @ gram(dual, u)))

    def isotropic(self, u: Tensor) -> Tensor:
        return self.project(self.color(u))

    def orthonormalized(self, moved: Tensor) -> tuple[StiefelSpace, Tensor, Tensor]:
        inverse, factored = inverse_cholesky_factor(moved, self.manifold.operator.multiply(moved))
        return *self._accept(moved @ inverse, factored), inverse

    @property
    def length(self) -> Tensor:
        return self.norm(self.x)

    @cached_property
    def _dual(self) -> tuple[Tensor, Tensor]:
        dual = self.lower(self.x)
        return dual, inverse_cholesky_factor(self.x, dual)[0]


class PencilEvaluator(SubspaceEvaluator):
    decouples = True
    mass: Mass

    def __init__(self, operators: Sequence[Operator], sign: float) -> None:
        super().__init__(operators, sign)
        with no_autograd():
            self.mass = Mass(operators[1])
            if sign > 0 and not bool(self.mass.definite.all()):
                self.mass = SingularMass(operators[1], Mass(operators[0]))
            self._magnitude = operators[0].scaled(self.mass.weights.rsqrt()).magnitude

    def require_definite(self) -> None:
        if not isinstance(self.mass, SingularMass):
            validation.refuse(~self.mass.definite, _NOT_DEFINITE, _ONLY_LOWEST)
            return
        with no_autograd():
            validation.refuse(~is_semidefinite(self.operators[1]), _NOT_DEFINITE, _INDEFINITE)
        validation.refuse(~self.mass.stiffness.definite, f"{_NOT_DEFINITE}, and nor is A", _SHIFT)

    def space(self, x: Tensor) -> StiefelSpace:
        return PencilSpace(self.mass, x, 2)

    def frame(self, block: Tensor) -> Tensor:
        root = self.mass.weights.sqrt()
        block = block * root
        block = block / power_of_two(block.abs().amax(-2, keepdim=True))
        return orthonormalize_in(self.mass.balanced.multiply, block) / root

    def normalized(self, x: Tensor) -> Tensor:
        # The series of the inverse square root, as far as derivatives go.
        products = sym(gram(x, self.operators[1] @ x))
        change = products - products.detach()
        return x + x @ (0.375 * change @ change - 0.5 * change)

    def lengths(self, residuals: Tensor) -> Tensor:
        residuals = residuals * self.mass.weights.rsqrt()
        unit = power_of_two(residuals.abs().amax(-2, keepdim=True))
        residuals = residuals / unit
        return column_dot(residuals, self.mass.solve(residuals)).abs().sqrt() * unit

    def shifted(self, point: Point, v: Tensor, shifts: Tensor) -> Tensor:
        self.count(products=1)
        of_a, of_b = self.products(v)
        return torch.addcmul(self.sign * of_a, of_b, shifts, value=-1)

    def term_weights(self, point: Point, x: Tensor) -> Sequence[Tensor | float]:
        return 1.0, column_dot(x, self.operators[0].multiply(x))

    def coefficients(self, x: Tensor, products: Sequence[Tensor]) -> Sequence[Tensor | float]:
        return (self.sign,)

    def derivative(self, x: Tensor, products: Sequence[Tensor]) -> Derivative:
        return self.combine

    def value(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        # x is B-orthonormal in value only, so its derivatives need the inverse.
        image = self.combine(x, products)
        values = torch.linalg.inv_ex(gram(x, products[1])).inverse @ gram(x, image)
        return (image - products[1] @ values) / self.mass.weights

    def size(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        root = self.mass.weights.sqrt()
        unit = power_of_two(self._magnitude)
        action = column_norms(products[0] / (root * unit)) * unit / column_norms(x * root)
        values = column_dot(x, products[0]).abs()
        return (action.maximum(self._magnitude) + values).amax(-1, keepdim=True)

    def plain_jacobian(self, point: Point, scale: Tensor) -> LinearMap:
        space, x, dual = point.space, point.x, point.carry[1]
        rayleigh = self.rayleigh(x, point.carry)

        def apply(v: Tensor) -> Tensor:
            self.count(products=1)
            of_a, of_b = self.products(v - x @ gram(dual, v))
            image = self.sign * of_a - of_b @ rayleigh
            return (image - dual @ gram(x, image)) / self.mass.weights

        return LinearMap(space, space.project, apply, scale, apply, symmetric=True)


_NOT_DEFINITE = "B is not positive definite"
_ONLY_LOWEST = (
    "A semidefinite B makes the largest eigenvalues infinite, and is taken only with "
    "largest=False and a definite A. Otherwise add a multiple of the identity."
)
_INDEFINITE = "It has a negative eigenvalue. If A is definite, exchange the two."
_SHIFT = (
    "With a semidefinite B, pass A + shift * B for a shift that makes it definite, and subtract "
    "that from the values."
)
