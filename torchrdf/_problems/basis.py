"""The choice of a basis for a subspace, and its derivative."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.modes import any_flagged, plain, require_unbatched_gradient, untracked
from .._linalg.dense import eps_of, gram, identity_like, polar, power_of_two, sym

_AMBIGUOUS = (
    "Ritz values tie, and the loss depends on the basis within the tie, so it has no derivative; "
    "that part was left out. Pass reference= to fix the basis."
)


def fix_signs(x: Tensor) -> Tensor:
    """Make the first nearly largest entry of each column positive.

    "Nearly", because symmetric problems have largest entries of both signs.
    """
    sizes = x.abs()
    first = (sizes >= 0.97 * sizes.amax(-2, keepdim=True)).byte().argmax(-2, keepdim=True)
    return x * x.gather(-2, first).sign()


def to_ritz(x: Tensor, rayleigh: Tensor) -> Tensor:
    return fix_signs(x @ torch.linalg.eigh(rayleigh.nan_to_num(0.0, 0.0, 0.0)).eigenvectors)


def _overlap(x: Tensor, reference: Tensor) -> Tensor:
    with untracked():
        unit = power_of_two(plain(reference).abs().amax((-2, -1), keepdim=True))
    return x.mT @ (reference / unit)


def misses(x: Tensor, reference: Tensor, share: float) -> Tensor:
    """Where some direction of the subspace is all but orthogonal to `reference`."""
    sizes: Tensor = torch.linalg.svdvals(_overlap(x, reference))
    return sizes[..., -1] <= share * sizes[..., 0].clamp(min=1)


def align(x: Tensor, reference: Tensor) -> Tensor:
    """The basis of the subspace that is nearest to `reference`."""
    checks.refuse(
        misses(x, reference, 10 * eps_of(x)),
        "reference has no nearest basis, as it is rank-deficient or orthogonal to a direction "
        "of the subspace",
    )
    left, _, right = torch.linalg.svd(_overlap(x, reference))
    aligned: Tensor = x @ (left @ right)
    return aligned


def follow_reference(x: Tensor, reference: Tensor) -> Tensor:
    """An aligned `x`, unchanged in value, with the derivative that keeps it aligned."""
    overlap = _overlap(x, reference)
    with untracked():
        sizes = torch.linalg.svdvals(plain(overlap))
    rotation = polar(overlap, sizes)
    return x + x @ (rotation - rotation.detach())


class Ties:
    """How close Ritz values may be, and whom to tell if a loss depends on a tie.

    `eps` is that of the dtype in which the loss is computed.
    """

    def __init__(self, width: Tensor, eps: float, warn: Callable[[str], None]) -> None:
        self.width, self.eps, self.warn = width, eps, warn


def follow_ritz(x: Tensor, rayleigh: Tensor, ties: Ties) -> Tensor:
    """Ritz vectors `x`, unchanged in value, with the derivative that keeps `rayleigh` diagonal."""
    result: Tensor = _RitzRotation.apply(x, rayleigh, ties)[0]
    return result


class _RitzRotation(torch.autograd.Function):
    """`(xQ, Q, θ)` for the eigenpairs of a matrix that is already diagonal, so that Q = I."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, rayleigh: Tensor, ties: Ties) -> tuple[Tensor, Tensor, Tensor]:
        rotation = identity_like(rayleigh).expand_as(rayleigh).clone()
        return x.clone(), rotation, rayleigh.diagonal(dim1=-2, dim2=-1).clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.ties, ctx.first_order = inputs[2], True
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(inputs[0], *output[1:])
        ctx.save_for_forward(inputs[0], *output[1:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        x, rotation, values = ctx.saved_tensors
        to_basis, to_rotation, to_values = grads
        if to_basis is not None:
            require_unbatched_gradient(to_basis)
        gaps = values[..., None, :] - values[..., :, None]
        dropped = gaps.abs() <= ctx.ties.width
        turn = torch.zeros_like(rotation) if to_rotation is None else to_rotation
        if to_basis is not None:
            turn = turn + gram(x, to_basis)
        turn = rotation.mT @ turn
        turn = 0.5 * (turn - turn.mT)
        if to_basis is not None and to_rotation is None:
            # A loss of the subspace alone turns the basis only by rounding, which a small gap
            # would blow up.
            eps = ctx.ties.eps
            size = gram(x.detach().abs(), to_basis.detach().abs())
            size = size + size.mT
            if ctx.first_order and any_flagged(
                dropped & (turn.abs() > eps**0.5 * size.amax((-2, -1), keepdim=True))
            ):
                ctx.ties.warn(_AMBIGUOUS)
            rounding = turn.abs() <= 4 * eps * size
            if to_values is None and not torch.is_grad_enabled() and not any_flagged(~rounding):
                return to_basis, None, None
            near = gaps.abs() <= ctx.ties.width * eps**-0.5
            dropped = dropped | (near & rounding & (size > 0))
        ctx.first_order = ctx.first_order and not torch.is_grad_enabled()
        inner = torch.where(dropped, 0.0, turn / torch.where(dropped, 1.0, gaps))
        if to_values is not None:
            inner = inner + to_values.diag_embed()
        to_x = None if to_basis is None else to_basis @ rotation.mT
        return to_x, rotation @ inner @ rotation.mT, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        x, rotation, values = ctx.saved_tensors
        x_change = torch.zeros_like(x) if tangents[0] is None else tangents[0]
        change = torch.zeros_like(rotation) if tangents[1] is None else sym(tangents[1])
        change = rotation.mT @ change @ rotation
        gaps = values[..., None, :] - values[..., :, None]
        tied = gaps.abs() <= ctx.ties.width
        turn = rotation @ torch.where(tied, 0.0, change / torch.where(tied, 1.0, gaps))
        return x_change @ rotation + x @ turn, turn, change.diagonal(dim1=-2, dim2=-1).clone()
