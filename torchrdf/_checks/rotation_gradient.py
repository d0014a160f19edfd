"""Check whether a loss depends on the rotation of two eigenvectors into each other.

Backward divides the gradient along that rotation, here `turn`, by the gap of their eigenvalues. For
a loss of the subspace alone it is only the loss's rounding, which a small gap would magnify into
the whole gradient.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.dense import divide, gram, minus_times, power_of_two
from .tolerances import ACCURACY, MARGIN, ROUNDINGS


class RotationGradient(NamedTuple):
    """For each pair of columns.

    Attributes:
        rounding: the turn is taken to be zero.
        clear: it is far from zero, even beside the other pairs' terms.
        unsure: it may be as small as the gap and yet count, and rounding hides it.
        felt: the loss has a slope in one of the two.
    """

    rounding: Tensor
    clear: Tensor
    unsure: Tensor
    felt: Tensor


def check_rotation_gradient(
    turn: Tensor,
    x: Tensor,
    to_x: Tensor,
    gaps: Tensor,
    slopes: Tensor | None,
    eps: float,
    breadth: Tensor | None = None,
) -> RotationGradient:
    """`turn` is twice the skew part of `xᵀ to_x`, and `slopes` are the loss's in the eigenvalues.

    The loss may have lost up to half its digits, as an energy does on smooth modes. The
    `breadth` of the whole spectrum gives a least size of the gradient that moves the subspace.
    """
    unit = power_of_two(to_x.abs().amax((-2, -1), keepdim=True))
    to_x, turn = to_x / unit, (turn / unit).abs()
    # The terms of the turn, as they add up at worst and by chance.
    worst, usual = gram(x.abs(), to_x.abs()), gram(x.square(), to_x.square()).sqrt()
    worst, usual = worst + worst.mT, usual + usual.mT
    rounding = small = turn <= (2 * ROUNDINGS * eps * worst).maximum(eps**0.5 * usual)
    unsure = torch.zeros_like(small)
    if slopes is not None:
        # A smooth function of the matrix, such as X f(Λ) Xᵀ, has a turn of about this size.
        uneven = (slopes[..., None] - slopes[..., None, :]).abs()
        steepest = slopes.abs().amax(-1)[..., None, None]
        uneven = uneven * (uneven > ACCURACY * steepest)
        expected, hidden = uneven * gaps.abs() / unit, MARGIN * eps * worst
        rounding = small & ((ACCURACY * turn >= expected) | (turn <= hidden))
        whole = torch.linalg.vector_norm(slopes, dim=-1)[..., None, None]
        if breadth is not None:
            outward = torch.linalg.matrix_norm(minus_times(to_x, x, gram(x, to_x)), keepdim=True)
            whole = whole.maximum(divide(outward * unit, breadth))
        unsure = small & (uneven > 0) & (hidden > ACCURACY * whole * gaps.abs() / unit)
    clear = turn > 2 * eps**0.5 * worst.amax((-2, -1), keepdim=True)
    return RotationGradient(rounding, clear, unsure, worst > 0)
