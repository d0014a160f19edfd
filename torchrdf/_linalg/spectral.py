"""Functions of symmetric matrices, with derivatives that are exact at repeated eigenvalues."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base.modes import may_track, plain, untracked
from .dense import eps_of, identity_like, sym
from .eigh import batched_eigh

# Newton's scaled iteration needs nine steps at a condition number of 1e16.
_POLAR_STEPS = 11


@dataclass(frozen=True)
class Spectrum:
    """The eigenpairs of a matrix, and a function that is smooth above `singularity`."""

    values: Tensor
    vectors: Tensor
    function: Callable[[Tensor], Tensor]
    singularity: float = 0.0

    @classmethod
    def of(
        cls, matrix: Tensor, function: Callable[[Tensor], Tensor], singularity: float = 0.0
    ) -> Spectrum:
        with untracked():
            matrix = sym(plain(matrix))
            # LAPACK raises for the whole batch if one item is not finite.
            poison = (matrix * 0).sum((-2, -1), keepdim=True)
            safe = torch.where(poison.isnan(), identity_like(matrix), matrix)
            values, vectors = batched_eigh(safe)
            return cls(values + poison[..., 0], vectors, function, singularity)

    @cached_property
    def image(self) -> Tensor:
        with untracked():
            return (self.vectors * self.function(self.values)[..., None, :]) @ self.vectors.mT

    @cached_property
    def slopes(self) -> Tensor:
        """First divided differences, `(..., m, m)`."""
        with untracked():
            return self._slope(self.values[..., :, None], self.values[..., None, :])

    def curvatures(self, k: int) -> Tensor:
        """Second divided differences of each pair of eigenvalues with the k-th."""
        with untracked():
            triples = torch.broadcast_tensors(
                self.values[..., :, None],
                self.values[..., None, :],
                self.values[..., k, None, None],
            )
            low, middle, high = torch.stack(triples).sort(0).values
            quotient = (self._slope(high, middle) - self._slope(middle, low)) / (high - low)
            limit = 0.5 * self._derivative((low + middle + high) / 3, 2)
            return torch.where(self._close(low, high, 1 / 4), limit, quotient)

    def rotate_in(self, matrix: Tensor) -> Tensor:
        return self.vectors.mT @ sym(matrix) @ self.vectors

    def rotate_out(self, matrix: Tensor) -> Tensor:
        return self.vectors @ matrix @ self.vectors.mT

    def _slope(self, a: Tensor, b: Tensor) -> Tensor:
        quotient = (self.function(a) - self.function(b)) / (a - b)
        return torch.where(self._close(a, b, 1 / 3), self._derivative(0.5 * (a + b), 1), quotient)

    def _close(self, a: Tensor, b: Tensor, exponent: float) -> Tensor:
        return (a - b).abs() <= eps_of(a) ** exponent * (a - self.singularity)

    def _derivative(self, at: Tensor, order: int) -> Tensor:
        with torch.enable_grad():
            at = at.clone().requires_grad_()
            result = self.function(at)
            for remaining in reversed(range(order)):
                (result,) = torch.autograd.grad(result.sum(), at, create_graph=remaining > 0)
        return result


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
