"""Functions of symmetric or Hermitian matrices, with derivatives that are exact at ties.

By the Daleckii-Krein formula, the derivative is an entrywise product, in the eigenvectors' basis,
with the divided differences of f. At a tie those become derivatives of f.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from .._base.modes import detached, is_tracked, may_track, no_autograd, with_signature
from .decompositions import batched_eigh
from .dense import eps_of, identity_like, sym

# Newton's scaled iteration needs nine steps at a condition number of 1e16.
_POLAR_STEPS = 11
# Slopes within this share of each other show no bend of f.
_STRAIGHT = 0.01


@dataclass(frozen=True)
class Spectrum:
    """The eigenpairs of a matrix, and a function that acts on each entry of a tensor."""

    values: Tensor
    vectors: Tensor
    function: Callable[[Tensor], Tensor]

    @classmethod
    def of(cls, matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Self:
        with no_autograd():
            matrix = sym(detached(matrix))
            # LAPACK raises for the whole batch if one item is not finite.
            poison = (matrix * 0).sum((-2, -1), keepdim=True)
            safe = torch.where(poison.isnan(), identity_like(matrix), matrix)
            values, vectors = batched_eigh(safe)
            return cls(values + poison[..., 0], vectors, function)

    @cached_property
    def levels(self) -> Tensor:
        with no_autograd():
            return detached(self.function(self.values.clone()))

    @cached_property
    def image(self) -> Tensor:
        with no_autograd():
            return (self.vectors * self.levels[..., None, :]) @ self.vectors.mH

    @cached_property
    def slopes(self) -> Tensor:
        """First divided differences, `(..., m, m)`."""
        with no_autograd():
            first, second = map(self.derivative, (1, 2))
            return divided_differences(self.values, self.levels, first, second, self.rounding)

    def curvatures(self, k: int) -> Tensor:
        """Second divided differences of each pair of eigenvalues with the k-th."""
        with no_autograd():
            index = torch.arange(self.values.shape[-1], device=self.values.device)
            # The eigenvalues are in order.
            triples = torch.broadcast_tensors(index[:, None], index, index[k])
            low, middle, high = ordered = torch.stack(triples).sort(0).values
            span = self.values[..., high] - self.values[..., low]
            quotient = (self.slopes[..., high, middle] - self.slopes[..., middle, low]) / span
            limit = self.derivative(2)[..., ordered].sum(-3) / 6
            noise = self.rounding[..., ordered].sum(-3)
            return torch.where((quotient - limit).abs() * span * span > noise, quotient, limit)

    @cached_property
    def rounding(self) -> Tensor:
        """Of each level."""
        own = self.levels.abs() + (self.values * self._derivatives[0]).abs().nan_to_num(0.0, 0.0)
        return 2 * eps_of(own) * own.maximum(self.hidden_terms(own))

    def hidden_terms(self, own: Tensor) -> Tensor:
        """An f that is small by cancellation, like `exp(x) - 1`, rounds as its larger values do."""
        (first, second), norm = self._derivatives, self.values.abs().amax(-1, keepdim=True)
        hidden = torch.fmin(norm * (first.abs() + norm * second.abs()), own.amax(-1, keepdim=True))
        # On a spectrum too narrow to bend it, that is the rounding of terms of size 1.
        low, high = first.aminmax(dim=-1, keepdim=True)
        return hidden.maximum(first.abs() * (high - low < _STRAIGHT * low.abs()) * (second != 0))

    def rotate_in(self, matrix: Tensor) -> Tensor:
        return self.vectors.mH @ sym(matrix) @ self.vectors

    def rotate_out(self, matrix: Tensor) -> Tensor:
        return self.vectors @ matrix @ self.vectors.mH

    def derivative(self, order: int) -> Tensor:
        return self._derivatives[order - 1]

    @cached_property
    def _derivatives(self) -> list[Tensor]:
        with no_autograd(), torch.enable_grad():
            return list(map(detached, two_derivatives(self.function, self.values)))


def two_derivatives(function: Callable[[Tensor], Tensor], values: Tensor) -> list[Tensor]:
    """Of a function that acts on each entry, by autograd."""
    at = values.clone().requires_grad_()
    found = [function(at.clone())]
    for _ in range(2):
        found += torch.autograd.grad(found[-1].sum() + 0 * at.sum(), at, create_graph=True)
    return found[1:]


def divided_differences(
    values: Tensor, levels: Tensor, first: Tensor, second: Tensor, rounding: Tensor
) -> Tensor:
    """Of a function with these derivatives, for each pair of `values`.

    The quotient loses digits at close values, and the corrected trapezoidal rule at distant ones.
    The rule serves wherever the two agree to within the quotient's rounding.
    """
    gaps = values[..., :, None] - values[..., None, :]
    half, twelfth = 0.5 * first, second.nan_to_num(0.0, 0.0, 0.0) / 12
    bends = twelfth[..., :, None] - twelfth[..., None, :]
    rule = torch.addcmul(half[..., :, None] + half[..., None, :], bends, gaps, value=-1)
    rises = levels[..., :, None] - levels[..., None, :]
    with no_autograd():
        quotient = detached(rises) / gaps
        # At a tie this is NaN, and so no larger than the rounding.
        error = (quotient - detached(rule)).mul_(gaps).abs_().sub_(rounding[..., None])
        apart = error > rounding[..., None, :]
    return torch.where(
        apart, rises / gaps.where(apart, 1.0) if is_tracked(rises) else quotient, rule
    )


def matrix_function(matrix: Tensor, spectrum: Spectrum) -> Tensor:
    """`spectrum.image` as a twice differentiable function of the `matrix` it decomposes."""
    if not may_track():
        return spectrum.image
    result: Tensor = _Derivative.apply(spectrum, matrix)
    return result


class _Derivative(torch.autograd.Function):
    """The derivative of a matrix function along zero, one or two directions.

    As a form in the directions and the cotangent it is fully symmetric, so each rule below
    is the same map with one argument added or replaced.
    """

    generate_vmap_rule = True

    @staticmethod
    @with_signature
    def forward(spectrum: Spectrum, matrix: Tensor, *directions: Tensor) -> Tensor:
        if not directions:
            return spectrum.image.clone()
        if len(directions) > 2:
            raise NotImplementedError("Third derivatives of a matrix function are not available.")
        u = spectrum.rotate_in(directions[0])
        if len(directions) == 1:
            return spectrum.rotate_out(spectrum.slopes * u)
        v = spectrum.rotate_in(directions[1])
        terms = (
            spectrum.curvatures(k) * u[..., :, k, None] * v[..., None, k, :]
            for k in range(u.shape[-1])
        )
        return spectrum.rotate_out(2 * sym(sum(terms, torch.zeros_like(u))))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.spectrum = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def _vary(ctx: Any, position: int, change: Tensor) -> Tensor:
        matrix, *directions = ctx.saved_tensors
        kept = [direction for i, direction in enumerate(directions, 1) if i != position]
        result: Tensor = _Derivative.apply(ctx.spectrum, matrix, *kept, change)
        return result

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, *(
            _Derivative._vary(ctx, i, grad) if needed and grad is not None else None
            for i, needed in enumerate(ctx.needs_input_grad[1:])
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        terms = [_Derivative._vary(ctx, i, t) for i, t in enumerate(tangents[1:]) if t is not None]
        return sum(terms[1:], terms[0])


def graded_inverse_root(matrix: Tensor) -> Tensor:
    """Of a definite matrix with rows in unlike units, whose small eigenvalues `eigh` loses.

    It is the polar factor of the Cholesky factor, times the inverse of that.
    """
    turn = factor = torch.linalg.cholesky_ex(sym(matrix)).L
    for _ in range(_POLAR_STEPS):
        inverse = torch.linalg.inv_ex(turn).inverse.mT
        sizes = [torch.linalg.matrix_norm(t.detach(), keepdim=True) for t in (inverse, turn)]
        balance = (sizes[0] / sizes[1]).sqrt()
        turn = 0.5 * (balance * turn + inverse / balance)
    root: Tensor = torch.linalg.solve_triangular(factor, turn, upper=False, left=False)
    return root
