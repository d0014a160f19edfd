"""The derivative of an invariant subspace, by first-order perturbation theory.

For `E X = B X R` and `XᵀBX = I`, a change of the matrices leaves the residual
`r = dE X - dB X R`. Then `dR = sym(Xᵀ r)`, and the part of `-dX` across the subspace solves
`E U - B U R = r`: one shifted system for each Ritz vector (Stewart and Sun, 1990, chapter V).
No gap within the subspace enters, so ties there do no harm; `ritz_derivative.py` has those.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.modes import (
    full_precision,
    in_forward_mode,
    map_as_stack,
    no_autograd,
    require_unbatched_gradient,
    uncompiled,
    under_transform,
)
from .._linalg.dense import gram, minus_times, sym, trace_product
from .._linalg.operators import StoredOperator, tracked_product
from .derivative import Maybe


@dataclass(frozen=True, eq=False)
class Invariant:
    """An invariant subspace `x` of `E = weight * A`, with a diagonal `rayleigh = xᵀEx`.

    A second operator is the mass, unless the subspace is that of a trace ratio. Then
    `E = weight * (A - ratio * B)`, and the ratio is stationary.

    Attributes:
        given: the operators in the dtype of the input, which may be narrower than that of x.
        shifted_solve: from b to the U across the subspace with `E U - B U R = b` there.
            It takes several b in leading dimensions.
    """

    operators: Sequence[StoredOperator]
    given: Sequence[StoredOperator]
    is_ratio: bool
    weight: Tensor | float
    x: Tensor
    rayleigh: Tensor
    shifted_solve: Callable[[Tensor], Tensor]

    @property
    def inputs(self) -> list[Tensor]:
        return [operator.weights for operator in self.given]

    def outputs(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return self.x.detach(), self.rayleigh.detach()

    def pull_back(self, at: Sequence[Tensor], grads: Maybe, needed: Sequence[bool]) -> Maybe:
        again = torch.is_grad_enabled() or in_forward_mode() or under_transform()
        # A gradient gets the dtype of its matrix in the end, and this product cancels nothing.
        operators = self.operators if again else self.given
        each = zip(operators, _Perturbed(self, at, again).pull_back(*grads), needed)
        x = at[0].to(operators[0].dtype)
        return [
            operator.outer(left.to(x.dtype), x) if need else None for operator, left, need in each
        ]

    def push_forward(self, at: Sequence[Tensor], changes: Maybe) -> Sequence[Tensor]:
        x = at[0]
        images = [
            torch.zeros_like(x)
            if change is None
            else operator.multiply_change(change.to(x.dtype), x)
            for operator, change in zip(self.operators, changes)
        ]
        return _Perturbed(self, at, again=True).push_forward(images)


class _Perturbed:
    """The rules at `x`, `rayleigh` and `entries`. With `again`, they can be differentiated."""

    def __init__(self, at: Invariant, saved: Sequence[Tensor], again: bool) -> None:
        self.at, self.again, (self.x, self.rayleigh, *entries) = at, again, saved
        self.entries = [part.to(self.x.dtype) for part in entries] if again else entries
        self.has_mass = len(self.entries) > 1 and not at.is_ratio
        self.dual = self._times(1, self.x) if self.has_mass else self.x
        if at.is_ratio:
            self.of_b = self._times(1, self.x)
            self.denominator = trace_product(self.x, self.of_b)
            self.ratio = trace_product(self.x, self._times(0, self.x)) / self.denominator

    def pull_back(
        self, to_x: Tensor | None, to_rayleigh: Tensor | None, slopes: Tensor | None
    ) -> list[Tensor]:
        """For each operator, the L for which its gradient is the symmetric part of `L xᵀ`."""
        x = self.x
        if to_x is None and not self.again:
            left = torch.zeros_like(x)
        else:
            left = self._across(torch.zeros_like(x) if to_x is None else -to_x)
        if to_rayleigh is not None:
            left = minus_times(left, x, to_rayleigh + to_rayleigh.mT, -0.5)
        if slopes is not None:
            left = torch.addcmul(left, x, slopes[..., None, :])
        if self.at.is_ratio:
            left = self.at.weight * (left - trace_product(left, self.of_b) / self.denominator * x)
            return [left, -self.ratio * left]
        if not self.has_mass:
            return [self.at.weight * left]
        to_mass = left @ self.rayleigh
        if to_x is not None:
            to_mass = to_mass + 0.5 * x @ sym(gram(x, to_x))
        return [self.at.weight * left, -to_mass]

    def push_forward(self, changes: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """From each operator's change, times x, to the changes of x and of `rayleigh`."""
        x, residual = self.x, changes[0]
        if self.at.is_ratio:
            residual = residual - self.ratio * changes[1]
            residual = residual - trace_product(x, residual) / self.denominator * self.of_b
        residual, stretch = self.at.weight * residual, torch.zeros_like(x)
        if self.has_mass:
            residual = residual - changes[1] @ self.rayleigh
            stretch = 0.5 * x @ sym(gram(x, changes[1]))
        return self._across(-residual) - stretch, sym(gram(x, residual))

    def _across(self, b: Tensor) -> Tensor:
        """The shifted solve. One Newton step of length zero gives it its derivative."""
        if not self.again:
            return self.at.shifted_solve(b)
        x, dual = self.x, self.dual
        u = _ShiftedSolve.apply(b.detach(), x.detach(), self.at, 1)
        u = minus_times(u, x, gram(dual, u))
        images = [self._times(index, u) for index in range(len(self.entries))]
        image = images[0] - self.ratio * images[1] if self.at.is_ratio else images[0]
        defect = b - self.at.weight * image + (images[1] if self.has_mass else u) @ self.rayleigh
        defect = minus_times(defect, dual, gram(x, defect))
        step: Tensor = _ShiftedSolve.apply(defect - defect.detach(), x, self.at, 1)
        return u + step

    def _times(self, index: int, block: Tensor) -> Tensor:
        return tracked_product(self.at.operators[index], self.entries[index], block)


class _ShiftedSolve(torch.autograd.Function):
    """A symmetric linear map, as part of a derivative of some `order`.

    `witness` keeps it in the graph even if b is a constant, so that an order too high raises.
    """

    @staticmethod
    @uncompiled("The steps of torchrdf's backward solve depend on its input.")
    def forward(b: Tensor, witness: Tensor, at: Invariant, order: int) -> Tensor:
        if order > 2:
            raise NotImplementedError("Third derivatives of a solve are not available.")
        with full_precision(), no_autograd():
            return at.shifted_solve(b.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        (_, witness, ctx.at, ctx.order), ctx.guards_itself = inputs, True
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(witness)
        ctx.save_for_forward(witness)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, None, None, None]:
        if grad is None:
            return None, None, None, None
        require_unbatched_gradient(grad)
        return (
            _ShiftedSolve.apply(grad, *ctx.saved_tensors, ctx.at, ctx.order + 1),
            None,
            None,
            None,
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        (witness,) = ctx.saved_tensors
        change = torch.zeros_like(witness) if tangents[0] is None else tangents[0]
        solved: Tensor = _ShiftedSolve.apply(change, witness, ctx.at, ctx.order + 1)
        return solved

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        return map_as_stack(_ShiftedSolve.apply, in_dims, *args)
