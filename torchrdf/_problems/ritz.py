"""The derivatives of Ritz vectors and Ritz values within their subspace."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.modes import any_flagged, plain, require_unbatched_gradient, under_transform, untracked
from .._linalg.dense import gram, identity_like, sym
from .._linalg.eigh import batched_eigh

_AMBIGUOUS = (
    "Ritz values tie, and the loss depends on the basis within the tie, so it has no derivative; "
    "that part was left out. Pass reference= to fix the basis."
)
_UNEVEN = (
    "Eigenvalues tie, and the loss treats them differently, so it has no derivative; the gradient "
    "is that for one choice of eigenvectors. Make the loss symmetric in values that may tie."
)
_UNEVEN_CURVATURE = (
    "Eigenvalues tie, and the loss treats them differently, so it has no second derivative. "
    "Make the loss symmetric in values that may tie."
)
_SECOND_ORDER = (
    "Eigenvalues tie, and under torch.func their second derivative lacks the part within the tie. "
    "Use torch.autograd.grad with create_graph=True."
)


class Ties:
    """How close Ritz values may be, and whom to tell if a loss depends on a tie.

    `eps` is that of the dtype in which the loss is computed. Ranks that work `together` take no
    shortcut past a product.
    """

    def __init__(
        self, width: Tensor, eps: float, warn: Callable[[str], None], together: bool
    ) -> None:
        self.width, self.eps, self.warn, self.together = width, eps, warn, together


def follow_ritz(x: Tensor, rayleigh: Tensor, ties: Ties) -> Tensor:
    """Ritz vectors `x`, unchanged in value, with the derivative that keeps `rayleigh` diagonal."""
    result: Tensor = _RitzRotation.apply(x, rayleigh, ties)[0]
    return result


def ritz_values(rayleigh: Tensor, ties: Ties, rounding: Tensor, is_diagonal: bool) -> Tensor:
    """The eigenvalues of `rayleigh`, lowest first, with derivatives that hold at ties.

    Tied values within `rounding` of each other come out equal. Otherwise a symmetric loss whose
    slope vanishes at the tie would have slopes as uneven as those of any other loss.
    """
    if not is_diagonal:
        with untracked():
            rotation = batched_eigh(plain(rayleigh).nan_to_num(0.0, 0.0, 0.0))[1]
        rayleigh = rotation.mT @ rayleigh @ rotation
    values = _RitzRotation.apply(rayleigh.detach(), rayleigh, ties)[2]
    with untracked():
        apart = (plain(values)[..., None] - plain(values)[..., None, :]).abs()
        tied = (apart <= ties.width) & (identity_like(apart) == 0)
        if not bool(tied.any()):
            return values
        equal = (tied & (apart <= rounding)) | (identity_like(apart) > 0)
    result: Tensor = _TiedValues.apply(values, rayleigh, _Tied(tied, equal, ties))
    return result


class _Tied:
    def __init__(self, pairs: Tensor, equal: Tensor, ties: Ties) -> None:
        self.pairs, self.equal, self.ties = pairs, equal, ties

    def differ(self, rates: Tensor, size: Tensor) -> bool:
        """Whether `rates` differ within a tie, beside the largest entry of `size`."""
        allowed = self.ties.eps ** (1 / 3) * size.abs().amax(-1)[..., None, None]
        return any_flagged(self.pairs & (_differences(rates).abs() > allowed))


class _TiedValues(torch.autograd.Function):
    """Passes tied values on, and supplies the limit of `(fᵢ - fⱼ) / (θᵢ - θⱼ)` for a loss f."""

    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, rayleigh: Tensor, tied: _Tied) -> Tensor:
        return torch.where(tied.equal, values[..., None, :], 0.0).sum(-1) / tied.equal.sum(-1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.tied, ctx.first_order = inputs[2], True
        ctx.save_for_backward(inputs[1], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None]:
        (rayleigh, values), pairs, ties = ctx.saved_tensors, ctx.tied.pairs, ctx.tied.ties
        if under_transform():
            return _Alarm.apply(grad, ties), None, None
        even = ctx.first_order and not ctx.tied.differ(grad, grad)
        if ctx.first_order and not even:
            ties.warn(_UNEVEN)
        ctx.first_order = ctx.first_order and not torch.is_grad_enabled()
        if not (torch.is_grad_enabled() and grad.requires_grad):
            return grad, None, None
        spread = torch.arange(grad.shape[-1], dtype=grad.dtype, device=grad.device).expand_as(grad)
        (bend,) = torch.autograd.grad(grad, values, spread, retain_graph=True, allow_unused=True)
        if bend is None:
            return grad, None, None
        # Moving all values together must keep the slopes of a symmetric loss equal.
        (drift,) = torch.autograd.grad(grad, values, torch.ones_like(grad), retain_graph=True)
        if even and ctx.tied.differ(drift, drift.abs() + bend.abs() / grad.shape[-1]):
            ties.warn(_UNEVEN_CURVATURE)
        limits = torch.where(pairs, _differences(bend) / _differences(spread), 0.0)
        return grad, limits * (rayleigh - rayleigh.detach()), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return tangents[0].clone()


def _differences(values: Tensor) -> Tensor:
    return values[..., :, None] - values[..., None, :]


class _Alarm(torch.autograd.Function):
    """Warns if the slope of a loss is itself differentiated."""

    generate_vmap_rule = True

    @staticmethod
    def forward(slope: Tensor, ties: Ties) -> Tensor:
        return slope.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.ties = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        ctx.ties.warn(_SECOND_ORDER)
        return grad, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        if any_flagged(tangents[0] != 0):
            ctx.ties.warn(_SECOND_ORDER)
        return tangents[0].clone()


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
            rounding = turn.abs() <= 16 * eps * size
            may_skip = to_values is None and not (torch.is_grad_enabled() or ctx.ties.together)
            if may_skip and not any_flagged(~rounding):
                return to_basis, None, None
            # A second derivative needs the turns that are zero, unless their gap is tiny.
            near = (gaps.abs() <= ctx.ties.width * eps**-0.5) | (
                ctx.first_order and not torch.is_grad_enabled()
            )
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
