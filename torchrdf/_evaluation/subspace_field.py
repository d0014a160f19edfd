"""Fields of the form `F(X) = E(X)X - X(XᵀE(X)X)`, and their shortcuts."""

from __future__ import annotations

import abc
import copy
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._base import validation
from .._linalg.definite import Mass
from .._linalg.dense import (
    Factor,
    gram,
    in_fast_layout,
    minus_times,
    noise,
    orthonormalize,
    plus_scaled,
    safe_norm,
    sym,
    times,
    weighted_sum,
)
from .._linalg.linear_map import LinearMap
from .._linalg.operators import Operator
from ..manifolds import Grassmann
from ..manifolds._matrix_spaces import GrassmannSpace, StiefelSpace
from ..manifolds._space import Space
from .evaluator import Evaluator, Point, Ray

GRASSMANN = Grassmann()

# Maps v and its products with the matrices to the derivative of E(X)X along v.
Derivative = Callable[[Tensor, Sequence[Tensor]], Tensor]

# From this order, and down to this accuracy, the products of a step are taken in float32.
_LARGE_ORDER, _SINGLE_ACCURACY = 1024, 1e-5
# Drawing random signs costs more than a product with them, so they repeat after so many columns.
_SIGN_COLUMNS = 32


class Spectrum(Protocol):
    def refine(self, jacobian: LinearMap, field: SubspaceEvaluator, point: Point) -> LinearMap:
        """`jacobian`, with a preconditioner and without the directions across a tie."""


def column_size(block: Tensor) -> Tensor:
    return safe_norm(block, over=math.sqrt(block.shape[-1]))


def _multiply_in(operator: Operator, block: Tensor) -> Tensor:
    """The product in the operator's dtype, returned in the dtype and layout of `block`."""
    if operator.dtype == block.dtype:
        return operator.multiply(block)
    return torch.empty_like(block).copy_(operator.multiply(block.to(operator.dtype)))


def _terms_by_row(operator: Operator, x: Tensor, mixed: Tensor) -> Tensor:
    """`mixed` is x with random signs. In a row of few terms, those may cancel by chance."""
    terms, diagonal = (x * operator.multiply(mixed)).abs_(), operator.diagonal()
    return terms if diagonal is None else terms.maximum(diagonal.abs() * x.square())


class SubspaceEvaluator(Evaluator):
    """Carries the products of X with the matrices, so that a step costs one product with each."""

    has_potential = True
    # Whether the Jacobian at a zero is `E` less the Ritz value for each column, and no more.
    decouples = False
    # The B of `E x = λ B x`.
    mass: Mass | None = None
    # The steps after which the carried products are computed afresh.
    refresh_every = 50

    def __init__(self, operators: Sequence[Operator], sign: float = 1.0) -> None:
        super().__init__()
        self.operators, self.sign = operators, sign
        # The matrices for a step's product, and for one that only estimates a size.
        self._stepping = self.rough = operators
        self.ranks = next((op.ranks for op in operators if op.ranks), None)
        self.takes_stacks = all(operator.is_dense for operator in operators)
        self.spectrum: Spectrum | None = None

    def space(self, x: Tensor) -> StiefelSpace:
        return GrassmannSpace(GRASSMANN, x, 2)

    def frame(self, block: Tensor) -> Tensor:
        """A point with the span of the plain values `block`."""
        return orthonormalize(block)

    def normalized(self, x: Tensor) -> Tensor:
        """The point `x`, with the derivative that keeps it a point."""
        return x

    def lengths(self, residuals: Tensor) -> Tensor:
        """The norm of each column that bounds the error of its eigenvalue."""
        return safe_norm(residuals, (-2,))

    def shifted(self, point: Point, v: Tensor, shifts: Tensor) -> Tensor:
        """`(E - shift B) v`, with a shift for each column."""
        self.count(products=1)
        weights = self.coefficients(point.x, point.carry)
        return torch.addcmul(weighted_sum(weights, self.products(v)), v, shifts, value=-1)

    def knowing(self, spectrum: Spectrum) -> SubspaceEvaluator:
        """A copy whose Jacobian uses what an eigenvalue method has learnt."""
        merged = copy.copy(self)
        merged.spectrum, merged.prefers_newton, merged.norm_is_conclusive = spectrum, True, True
        return merged

    def widened(self) -> SubspaceEvaluator | None:
        """The same field in float64, if every matrix can compute in that."""
        wide = [cast for op in self.operators if (cast := op.widened()) is not None]
        if len(wide) < len(self.operators):
            return None
        field = type(self)(wide, self.sign).widening(self)
        field.rough = self.operators
        return field

    def term_sizes(self, point: Point, x: Tensor) -> Tensor:
        """About `|x|ᵀ|E||x|` for each column of `x`, to which its eigenvalue's rounding is due."""
        weights = [
            w.abs() if isinstance(w, Tensor) else abs(w) for w in self.term_weights(point, x)
        ]
        x = x.to(self.rough[0].dtype)
        (rows, p), count = x.shape[-2:], min(x.shape[-1], _SIGN_COLUMNS)
        signs = noise((rows, count), x.dtype, x.device, seed=5).sign()
        mixed = x * signs.repeat(1, -(-p // count))[:, :p]
        terms = [
            weight * _terms_by_row(operator, x, mixed).sum(-2, keepdim=True)
            for weight, operator in zip(weights, self.rough)
        ]
        # An empty row has no size, so it takes that of the least other one.
        sizes = weighted_sum(
            weights,
            [operator.probe.abs().amax(-1, keepdim=True) for operator in self.rough],
        )
        least = sizes.masked_fill(sizes == 0, torch.inf).amin(-2, keepdim=True).nan_to_num(0.0, 0.0)
        empty = (x * (sizes == 0)).square_().sum(-2, keepdim=True)
        return sum(terms, least * empty).to(point.x.dtype)

    def term_weights(self, point: Point, x: Tensor) -> Sequence[Tensor | float]:
        return self.coefficients(point.x, point.carry)

    @property
    def batch(self) -> tuple[int, ...]:
        return validation.common_batch(**dict(zip("ABC", (op.batch for op in self.operators))))

    def combine(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        """`E(X)X`, from the products of X with the matrices."""
        return weighted_sum(self.coefficients(x, products), products)

    @abc.abstractmethod
    def derivative(self, x: Tensor, products: Sequence[Tensor]) -> Derivative: ...

    @abc.abstractmethod
    def coefficients(self, x: Tensor, products: Sequence[Tensor]) -> Sequence[Tensor | float]:
        """The weight of each matrix in `E(X)`."""

    def products(self, x: Tensor) -> tuple[Tensor, ...]:
        return tuple(operator @ x for operator in self.operators)

    def value(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        image = self.combine(x, products)
        return minus_times(image, x, gram(x, image))

    def rayleigh(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        return sym(gram(x, self.combine(x, products)))

    def compute(self, x: Tensor) -> Tensor:
        return self.value(x, self.products(x))

    def evaluate(self, space: Space) -> Point:
        return self.at_pairs(space, None, None)

    def at_pairs(self, space: Space, values: Tensor | None, product: Tensor | None) -> Point:
        """The field, from what an eigensolver knows: x's `product` with the matrix, or `values`.

        With those, the value is `E X - X Λ`. That bounds the field, and takes no projection.
        """
        self.count(evaluations=1)
        if product is None and all(operator.stored() is not None for operator in self.operators):
            space = space.at(in_fast_layout(space.x))
        x = space.x
        products = self.products(x) if product is None else (product,)
        for operator, image in zip(self.operators, products):
            operator.remember(x, image)
        if values is None:
            return self.point(space, self.value(x, products), products)
        return self.point(space, self.combine(x, products).addcmul(x, values, value=-1), products)

    def aim_for(self, accuracy: float) -> None:
        # Rounding in a step's product is a share of that step, and each refresh clears it.
        large = all(op.stored() is not None and op.size >= _LARGE_ORDER for op in self.operators)
        if large and self._stepping is self.operators and accuracy >= _SINGLE_ACCURACY:
            self._stepping = [operator.narrowed() or operator for operator in self.operators]

    def ray(self, point: Point, direction: Tensor) -> Ray:
        start = point.space
        images = [_multiply_in(operator, direction) for operator in self._stepping]
        assert isinstance(start, StiefelSpace)

        def trial(step: Factor, short: bool = False) -> Point:
            space, valid = start.at(plus_scaled(start.x, step, direction)), None
            products = tuple(plus_scaled(a, step, b) for a, b in zip(point.carry, images))
            if not short:
                space, valid, mix = start.orthonormalized(space.x)
                if point.age + 1 >= self.refresh_every:
                    return self.evaluate(space).valid_at(valid)
                products = tuple(times(product, mix) for product in products)
            self.count(evaluations=1)
            value = self.value(space.x, products)
            return self.point(space, value, products, point.age + 1).valid_at(valid)

        return trial

    def sensitivity(self, point: Point) -> Tensor:
        return self.size(point.x, point.carry)

    def size(self, x: Tensor, products: Sequence[Tensor]) -> Tensor:
        """The scale of rounding in the field: each term of E, and its action on X."""
        sizes = [
            (weight * torch.maximum(op.magnitude, column_size(product))).abs()
            for weight, op, product in zip(self.coefficients(x, products), self.operators, products)
        ]
        return torch.maximum(sum(sizes[1:], sizes[0]), column_size(self.combine(x, products)))

    def jacobian(self, point: Point, scale: Tensor) -> LinearMap:
        jacobian = self.plain_jacobian(point, scale)
        return jacobian if self.spectrum is None else self.spectrum.refine(jacobian, self, point)

    def plain_jacobian(self, point: Point, scale: Tensor) -> LinearMap:
        """The Jacobian on the Grassmann manifold, which leaves out the null directions `XΩ`."""
        space, x = point.space, point.x
        assert isinstance(space, StiefelSpace)
        derivative = self.derivative(x, point.carry)
        rayleigh = self.rayleigh(x, point.carry)

        def apply(v: Tensor) -> Tensor:
            self.count(products=1)
            return space.horizontal(derivative(v, self.products(v)) - times(v, rayleigh))

        return LinearMap(space, space.horizontal, apply, scale, apply, symmetric=True)

    def require_unchanged(self) -> None:
        for operator in self.operators:
            operator.require_unchanged()
