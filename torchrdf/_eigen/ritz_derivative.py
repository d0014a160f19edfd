"""The derivatives of Ritz vectors and Ritz values within their subspace.

`perturbation.py` differentiates a basis X and `R = XᵀAX`. The Ritz vectors are `XQ` for the
eigenvectors Q of R, and Q moves by `dR[i, j] / (θ[j] - θ[i])`. This is the only place that divides
by a gap between wanted eigenvalues. At a tie the term is dropped, which is exact for a loss of the
subspace. For any other loss, backward warns.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.modes import (
    any_flagged,
    in_forward_mode,
    under_transform,
)
from .._checks.rotation_gradient import RotationGradient
from .._checks.tolerances import MARGIN, ROUNDINGS
from .._linalg.dense import divide, gram, identity_like, sym
from .._linalg.real_form import same_vector

_AMBIGUOUS = (
    "{ritz} tie, or nearly, and the loss depends on the basis within the tie, so these "
    "factors cannot give that part of its derivative. A function such as {form}.{basis}"
)
_UNEVEN = (
    "{values} tie, and the loss treats them differently, so these factors cannot give its "
    "derivative; the gradient is that for one choice of vectors. A loss of the values alone has no "
    "derivative unless it is symmetric in them. A function such as {form}."
)
_UNEVEN_CURVATURE = (
    "{values} tie, and the loss treats them differently, so it has no second derivative. "
    "Make the loss symmetric in values that may tie."
)
_SECOND_ORDER = (
    "{values} tie, and under torch.func their second derivative lacks the part within the "
    "tie. Use torch.autograd.grad with create_graph=True."
)
# A gap within this many widths of a tie can magnify the loss's rounding into the gradient.
_NEARLY_TIED = 256.0
# The noise in a second derivative, in roundings of its terms. It has passed two backward passes.
_SECOND_ORDER_ROUNDINGS = 256.0


@dataclass(frozen=True, eq=False)
class Ties:
    """Which Ritz values count as tied, and how to warn if a loss depends on a tie.

    Attributes:
        width: values within this of each other tie.
        rounding: tied values within this of each other come out equal. Otherwise a symmetric loss
            whose slope vanishes at the tie would have slopes as uneven as those of any other loss.
            None if all gaps are known to be wide.
        dtype: that of the loss.
        turns: whether the basis stays that of the Ritz vectors, and does not only span them.
        together: whether several ranks must all take the same products.
        breadth: a bound on the distance between any two eigenvalues.
        copies: 2 if the columns are the twins of a real form.
        given: the user's matrix.
        edge_gap: returns the gap to the first unwanted value.
    """

    width: Tensor
    rounding: Tensor | None
    dtype: torch.dtype
    warn: Callable[[str], None]
    turns: bool
    together: bool
    breadth: Tensor | None
    copies: int
    given: Tensor | None
    edge_gap: Callable[[], Tensor] | None

    @property
    def eps(self) -> float:
        return torch.finfo(self.dtype).eps

    @property
    def are_absent(self) -> bool:
        return self.rounding is None

    def evened(self, values: Tensor) -> Tensor:
        if self.rounding is None:
            return values.clone()
        equal = _differences(values).abs_() <= self.rounding.minimum(self.width)
        return torch.where(equal, values[..., None, :], 0.0).sum(-1) / equal.sum(-1)

    def are_near(self, gaps: Tensor) -> Tensor:
        """Where a second derivative would lose most of its digits in a division by the gap."""
        return gaps.abs() <= self.width * self.eps**-0.5

    def warn_of_rotation(self, turn: Tensor, values: Tensor, to_x: Tensor, inner: Tensor) -> None:
        """Unless the loss's slope along the `turn` proves to be only its rounding.

        Where the subspace is optimal for the loss, as it is for `‖A - U UᵀA‖`, its whole slope is
        rounding. Only the gradient that reaches the matrix by other ways shows the scale of that.
        What comes through the vectors does not: `to_x` over the gap at the edge, and `inner`.
        """
        matrix, norm = self.given, torch.linalg.matrix_norm
        if not self.edge_gap or matrix is None or matrix.layout != torch.strided:
            return self.warn(_AMBIGUOUS)
        if under_transform():
            return self.warn(_AMBIGUOUS)
        least = turn.abs().amax((-2, -1)) / values.abs().amax(-1)
        through_x = norm(to_x) / self.edge_gap().flatten(-2).squeeze(-1).abs() + norm(inner)

        def compare(gradient: Tensor | None) -> None:
            hook.remove()
            size = 0.0 if gradient is None else norm(gradient.detach())
            by_other_ways = (size - MARGIN * through_x).nan_to_num(0.0).clamp_min(0)
            if any_flagged(least > self.eps**0.5 * by_other_ways):
                self.warn(_AMBIGUOUS)

        hook = matrix.register_hook(compare)


class ValueRule:
    """The eigenvalues θ of a matrix that is already diagonal, to second order.

    That order needs `(fᵢ - fⱼ) / (θᵢ - θⱼ)` for the slopes of the loss f, or near a tie its limit.
    """

    def __init__(self, ties: Ties) -> None:
        self.ties, self.first_order = ties, True

    def pull_back(
        self, rayleigh: Tensor, values: Tensor, grad: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The gradient in the diagonal; and zeros that carry the rest of its derivative."""
        ties, again = self.ties, torch.is_grad_enabled() or in_forward_mode()
        if ties.are_absent and not again:
            return grad, None
        gaps, apart = _differences(values.detach()), ~same_vector(rayleigh, ties.copies)
        tied = (gaps.abs() <= ties.width) & apart
        even = self.first_order
        if under_transform():
            grad = _Alarm.apply(grad, ties) if any_flagged(tied) else grad
        elif even and _differ(tied, grad, grad, _allowed_unevenness(gaps, ties.eps)):
            ties.warn(_UNEVEN)
            even = False
        if not again:
            return grad, None
        self.first_order = self.first_order and not torch.is_grad_enabled()
        rises = _differences(grad.detach())
        quotients = _over(rises, gaps, tied | ~apart)
        near = ties.are_near(gaps) & apart
        if grad.requires_grad and not under_transform() and any_flagged(near):
            limits = _limits(grad, values, tied & even, ties)
            size = grad.detach().abs()[..., None] + limits.abs() * values.detach().abs()[..., None]
            agree = (rises - limits * gaps).abs() <= ROUNDINGS * ties.eps * size
            quotients = torch.where(tied | (near & agree), limits, quotients)
        return grad, quotients * (rayleigh - rayleigh.detach())

    def push_forward(self, rayleigh: Tensor, values: Tensor, change: Tensor) -> Tensor:
        change, gaps = sym(change), _differences(values.detach())
        bend = _over(change * (rayleigh - rayleigh.detach()), gaps, gaps.abs() <= self.ties.width)
        return change.diagonal(dim1=-2, dim2=-1) + 2 * bend.sum(-1)


def _limits(slopes: Tensor, values: Tensor, symmetric: Tensor, ties: Ties) -> Tensor:
    """The limits of the quotients, which hold for the pairs in which the loss is `symmetric`."""
    spread = torch.arange(slopes.shape[-1], device=slopes.device) // ties.copies
    spread = spread.to(slopes.dtype).expand_as(slopes)
    (bend,) = torch.autograd.grad(slopes, values, spread, retain_graph=True, allow_unused=True)
    if bend is None:
        return torch.zeros_like(_differences(spread))
    # Moving all values together must keep the slopes of a symmetric loss equal.
    (drift,) = torch.autograd.grad(slopes, values, torch.ones_like(slopes), retain_graph=True)
    if _differ(symmetric, drift, drift.abs() + bend.abs() / slopes.shape[-1], ties.eps ** (1 / 3)):
        ties.warn(_UNEVEN_CURVATURE)
    return divide(_differences(bend), _differences(spread))


def _allowed_unevenness(gaps: Tensor, eps: float) -> Tensor:
    """A symmetric loss has equal slopes at equal values. Across a gap, its curvature parts them."""
    return torch.where(gaps == 0, eps**0.5, eps ** (1 / 3))


def _differ(pairs: Tensor, rates: Tensor, size: Tensor, share: Tensor | float) -> bool:
    """Whether `rates` differ within some of the `pairs`, beside the largest entry of `size`."""
    allowed = share * size.abs().amax(-1)[..., None, None]
    return any_flagged(pairs & (_differences(rates).abs() > allowed))


def _differences(values: Tensor) -> Tensor:
    return values[..., :, None] - values[..., None, :]


def _over(entries: Tensor, gaps: Tensor, dropped: Tensor) -> Tensor:
    return torch.where(dropped, 0.0, entries / torch.where(dropped, 1.0, gaps))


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


class VectorRule:
    """`xQ` and Q, for the eigenvectors of a matrix that is already diagonal, so that Q = I."""

    def __init__(self, ties: Ties) -> None:
        self.ties, self.first_order = ties, True

    def pull_back(
        self,
        x: Tensor,
        rayleigh: Tensor,
        rotation: Tensor,
        to_basis: Tensor | None,
        to_rotation: Tensor | None,
        slopes: Tensor | None,
    ) -> tuple[Tensor | None, Tensor | None]:
        """The gradients in x and in `rayleigh`. `slopes` are the loss's in the eigenvalues."""
        ties = self.ties
        if not ties.turns or (to_basis is None and to_rotation is None):
            return to_basis, None
        to_basis = torch.zeros_like(x) if to_basis is None else to_basis
        again = torch.is_grad_enabled() or in_forward_mode()
        first_order = self.first_order and to_rotation is None
        self.first_order = self.first_order and not torch.is_grad_enabled()
        if ties.are_absent and to_rotation is None and not again:
            return to_basis, _rotation_over_gaps(x, to_basis, rayleigh, ties)
        values, shares = rayleigh.detach().diagonal(0, -2, -1), None
        if again or to_rotation is not None:
            shares = gram(x, to_basis) if to_rotation is None else gram(x, to_basis) + to_rotation
            # The rotation is the identity, and counts only for its derivative.
            shares = rotation.mT @ shares if again else shares
        gaps, given = _differences(-values), None if shares is None else shares.detach()
        own = slopes.detach() if first_order and slopes is not None else None
        found = RotationGradient(x.detach(), to_basis.detach(), given, gaps, own, ties.dtype)
        dropped = gaps.abs() <= ties.width
        if first_order:
            self._warn_if_ambiguous(found, values, gaps, dropped, to_basis.detach())
        if first_order and not (again or ties.together) and not any_flagged(~found.rounding):
            return to_basis, None
        if shares is None:
            return to_basis, _over(found.turn * (0.5 * found.unit), gaps, dropped | found.rounding)
        # A second derivative needs the turns that are zero, unless their gap is tiny.
        turn, near = shares - shares.mT, ties.are_near(gaps)
        dropped = dropped | (found.rounding & near & found.felt)
        if to_rotation is not None:
            terms = to_rotation.detach().abs().amax((-2, -1), keepdim=True)
            dropped = dropped | (
                near & (turn.detach().abs() <= _SECOND_ORDER_ROUNDINGS * ties.eps * terms)
            )
        inner = _over(0.5 * (turn - turn.detach() * found.rounding), gaps, dropped)
        if not again:
            return to_basis, inner
        blocks = rotation.mT @ sym(rayleigh) @ rotation * (near | found.rounding)
        inner = following(inner, blocks, gaps, dropped)
        return to_basis @ rotation.mT, rotation @ inner @ rotation.mT

    def _warn_if_ambiguous(
        self, found: RotationGradient, values: Tensor, gaps: Tensor, dropped: Tensor, to_x: Tensor
    ) -> None:
        """Where the loss depends on a turn that is `dropped`, or that rounding hides."""
        ties, apart = self.ties, ~same_vector(gaps, self.ties.copies)
        close, tied = (gaps.abs() <= _NEARLY_TIED * ties.width) & ~dropped & apart, dropped & apart
        flagged = found.unsure(close, ties.breadth)
        if any_flagged(tied):
            unlucky = found.slopes is not None and _is_unlucky(sym(found.shares), ties.eps)
            flagged = flagged | (tied & (found.clear | unlucky))
        if not any_flagged(flagged):
            return
        if found.slopes is not None:
            return ties.warn(_AMBIGUOUS)
        turn = found.turn * found.unit
        inner = _over(turn / 2, gaps, dropped | found.rounding)
        ties.warn_of_rotation(turn * flagged, values, to_x, inner)

    def push_forward(
        self, x: Tensor, rayleigh: Tensor, rotation: Tensor, x_change: Tensor, change: Tensor
    ) -> tuple[Tensor, Tensor]:
        if not self.ties.turns:
            return x_change.clone(), torch.zeros_like(rotation)
        gaps = -_differences(rayleigh.detach().diagonal(dim1=-2, dim2=-1))
        tied = gaps.abs() <= self.ties.width
        turn = _over(rotation.mT @ sym(change) @ rotation, gaps, tied)
        blocks = rotation.mT @ sym(rayleigh) @ rotation * self.ties.are_near(gaps)
        turn = rotation @ following(turn, blocks, gaps, tied)
        return x_change @ rotation + x @ turn, turn


def _rotation_over_gaps(x: Tensor, to_x: Tensor, rayleigh: Tensor, ties: Ties) -> Tensor | None:
    turn, size = gram(x, to_x), x.abs().mT @ to_x.abs()
    turn = turn - turn.mT
    # For a loss of the subspace it is only rounding, which a small gap would magnify.
    rounding = turn.abs() <= (size + size.mT).mul_(2 * ROUNDINGS * ties.eps)
    if not (ties.together or any_flagged(~rounding)):
        return None
    gaps = _differences(-2 * rayleigh.diagonal(dim1=-2, dim2=-1))
    return (turn / gaps).masked_fill(rounding | (gaps == 0), 0)


def _is_unlucky(pull: Tensor, eps: float) -> Tensor:
    """The pairs whose slopes are equal only because they lie along axes that the loss singles out.

    After a small rotation `X f(Λ) Xᵀ` would show uneven slopes there.
    """
    rounding = eps**0.5 * pull.abs().amax((-2, -1), keepdim=True)
    level = _differences(pull.diagonal(0, -2, -1)).abs() <= eps**0.5 * rounding
    return level & (pull.abs() > rounding) & (identity_like(pull) == 0)


def following(solved: Tensor, diagonal: Tensor, gaps: Tensor, dropped: Tensor) -> Tensor:
    """The solution S of `SΛ - ΛS = T`, with its derivative in a Λ that need not stay `diagonal`.

    Then the terms between a tied pair and a third column do not depend on the basis within the
    pair, and their derivative does not divide by its gap.
    """
    change = diagonal - diagonal.detach()
    return solved + _over(change @ solved - solved @ change, gaps, dropped)
