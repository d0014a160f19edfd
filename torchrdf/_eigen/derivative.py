"""The autograd Function of every eigenproblem: from the matrices' entries to vectors and values.

It chains two sets of rules. `perturbation.py` moves a basis X of the subspace and `R = XᵀEX`.
`ritz_derivative.py` then follows the eigenvalues of R, and its eigenvectors Q. X, R and Q are
outputs too, so that the rules, which are written in terms of them, can be differentiated again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from .._base.modes import (
    full_precision,
    require_one_forward_mode,
    require_unbatched_gradient,
    with_signature,
)
from .._base.precision import exactly
from .ritz_derivative import Ties, ValueRule, VectorRule

Maybe = Sequence[Tensor | None]


class Basis(Protocol):
    """X and a diagonal R, as a function of `inputs`. `at` is X, R and then those inputs.

    The `grads` are in X, in R, and apart from that in R's diagonal.
    """

    @property
    def inputs(self) -> Sequence[Tensor]: ...

    def outputs(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]: ...

    def pull_back(self, at: Sequence[Tensor], grads: Maybe, needed: Sequence[bool]) -> Maybe: ...

    def push_forward(self, at: Sequence[Tensor], changes: Maybe) -> Sequence[Tensor]: ...


@dataclass(frozen=True, eq=False)
class TrackedBasis:
    """X and R that have their derivatives already, as those of any zero."""

    inputs: tuple[Tensor, Tensor]

    def outputs(self, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        return inputs[0].clone(), inputs[1].clone()

    def pull_back(self, at: Sequence[Tensor], grads: Maybe, needed: Sequence[bool]) -> Maybe:
        to_x, to_rayleigh, slopes = grads
        return to_x, _sum(to_rayleigh, None if slopes is None else slopes.diag_embed())

    def push_forward(self, at: Sequence[Tensor], changes: Maybe) -> Sequence[Tensor]:
        return [torch.zeros_like(t) if d is None else d.clone() for t, d in zip(at, changes)]


def eigenpairs(basis: Basis, ties: Ties) -> tuple[Tensor, Tensor]:
    """X and the diagonal of R, with two derivatives."""
    require_one_forward_mode()
    vectors, values, *_ = _Eigenpairs.apply(basis, ties, *basis.inputs)
    return vectors, values


class _Eigenpairs(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    @with_signature
    def forward(basis: Basis, ties: Ties, *inputs: Tensor) -> tuple[Tensor, ...]:
        x, rayleigh = basis.outputs(inputs)
        values = ties.evened(rayleigh.diagonal(0, -2, -1))
        return x.clone(), values, torch.ones_like(values).diag_embed(), x, rayleigh

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        (ctx.basis, ties, *tensors), ctx.guards_itself = inputs, True
        ctx.rules = ValueRule(ties), VectorRule(ties)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:], *tensors)
        ctx.save_for_forward(*output[1:], *tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(grad is None for grad in grads):
            return (None,) * len(ctx.needs_input_grad)
        with full_precision():
            return None, None, *exactly(_pull_back, ctx, *grads)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, ...]:
        (values, rotation, *at), (of_values, of_vectors) = ctx.saved_tensors, ctx.rules
        changes = ctx.basis.push_forward(at, tangents[2:])
        vectors, turn = of_vectors.push_forward(*at[:2], rotation, *changes)
        return vectors, of_values.push_forward(at[1], values, changes[1]), turn, *changes


def _pull_back(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
    (values, rotation, *at), (of_values, of_vectors) = ctx.saved_tensors, ctx.rules
    to_vectors, slopes, to_rotation, to_x, to_rayleigh = grads
    if to_vectors is not None:
        require_unbatched_gradient(to_vectors)
    to_basis, inner = of_vectors.pull_back(*at[:2], rotation, to_vectors, to_rotation, slopes)
    if slopes is not None:
        slopes, bend = of_values.pull_back(at[1], values, slopes)
        inner = _sum(inner, bend)
    grads = _sum(to_x, to_basis), _sum(to_rayleigh, inner), slopes
    return tuple(ctx.basis.pull_back(at, grads, ctx.needs_input_grad[2:]))


def _sum(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    return second if first is None else first if second is None else first + second
