"""The autograd Function around a solve.

The zero is returned as the end of two Newton steps of length zero with a frozen Jacobian:

    u1 = -J⁺ F(x, θ),    u2 = u1 - J⁺ F(x + u1, θ).

`x + u1` has the first derivative of the true zero, and `x + u2` also the second. F is evaluated
under autograd, so every tensor that it touches gets its gradient, however it was reached. A
backward pass that builds no graph takes the first stage alone: one adjoint solve.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._base.modes import (
    in_forward_mode,
    map_as_stack,
    require_one_forward_mode,
    require_unbatched_gradient,
    uncompiled,
    under_transform,
    with_signature,
)
from ..manifolds._space import Space
from .adjoint import ImplicitEquation


def attach(
    equation: ImplicitEquation, anchor: Tensor, value: Tensor, healthy: Tensor | None
) -> Tensor:
    """The zero, differentiable. `value` is the field at `anchor`, with its graph."""
    require_one_forward_mode()
    space, field = equation.space, equation.field
    highest_order = 2 if field.differentiable else 1
    first = _Implicit.apply(value, None, _Use(equation, 1, highest_order))
    once = _move(space, anchor, first)
    if highest_order == 1:
        return once
    second = _Implicit.apply(field.call_at_zero(once, healthy), None, _Use(equation, 2, 2))
    zero: Tensor = _Route.apply(once, _move(space, anchor, first + second))
    return zero


def beyond_first_order(x: Tensor) -> Tensor:
    """`x` for a function that is stationary in it, whose first derivative then needs no solve."""
    if under_transform() or in_forward_mode():
        return x
    routed: Tensor = _Stationary.apply(x)
    return routed


def _move(space: Space, x: Tensor, step: Tensor) -> Tensor:
    # The midpoint rule stays on the manifold to second order and, unlike most retractions,
    # is smooth at a zero step.
    return x + (step if space.flat else space.at(x + 0.5 * step).project(step))


class _Use:
    """One application of `-J⁺`: in which stage, as which derivative, and which way round."""

    def __init__(
        self,
        equation: ImplicitEquation,
        stage: int,
        highest_order: int,
        order: int = 0,
        transposed: bool = False,
    ) -> None:
        self.equation, self.stage, self.highest_order = equation, stage, highest_order
        self.order, self.transposed = order, transposed

    def derivative(self, reverse: bool) -> _Use:
        if self.order == self.highest_order:
            raise NotImplementedError(
                "Third derivatives of a solve are not available."
                if self.order == 2
                else "Second derivatives of a solve need a field that autograd can follow in x."
            )
        return _Use(
            self.equation,
            self.stage,
            self.highest_order,
            self.order + 1,
            self.transposed != reverse,
        )


class _Implicit(torch.autograd.Function):
    """`-J⁺ vector`, taken to be zero for the field's own value.

    `witness` is that value. It keeps each derivative in the graph even if `vector` is a
    constant, so that an order too high raises instead of being wrong.
    """

    @staticmethod
    @with_signature
    @uncompiled("The steps of torchrdf's backward solve depend on its input.")
    def forward(vector: Tensor, witness: Tensor | None, use: _Use) -> Tensor:
        if use.order == 0:
            return torch.zeros_like(vector)
        return use.equation.solve(vector, use.transposed, use.order, use.stage)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        (vector, witness, ctx.use), ctx.guards_itself = inputs, True
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(vector if witness is None else witness)
        ctx.save_for_forward(vector if witness is None else witness)

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, None, None]:
        if grad is None:
            return None, None, None
        require_unbatched_gradient(grad)
        use = ctx.use.derivative(reverse=True)
        if not ctx.needs_input_grad[0]:
            return None, None, None
        return _Implicit.apply(grad, ctx.saved_tensors[0], use), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        use, (witness,) = ctx.use.derivative(reverse=False), ctx.saved_tensors
        if tangents[0] is None:
            return torch.zeros_like(witness)
        result: Tensor = _Implicit.apply(tangents[0], witness, use)
        return result

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        return map_as_stack(_Implicit.apply, in_dims, *args)


class _Stationary(torch.autograd.Function):
    """Holds a cotangent back, until a derivative has been taken that may be differentiated."""

    @staticmethod
    @with_signature
    def forward(x: Tensor) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.is_open = False

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> Tensor | None:
        ctx.is_open = ctx.is_open or torch.is_grad_enabled()
        return grad if ctx.is_open else None


class _Route(torch.autograd.Function):
    """Sends a cotangent through the second stage only if it may be differentiated again."""

    generate_vmap_rule = True

    @staticmethod
    @with_signature
    def forward(once: Tensor, twice: Tensor) -> Tensor:
        return once.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.set_materialize_grads(False)
        ctx.guards_itself = True

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, Tensor | None]:
        return (None, grad) if torch.is_grad_enabled() or in_forward_mode() else (grad, None)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[1].clone()
