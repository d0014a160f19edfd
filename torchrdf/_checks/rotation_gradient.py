"""Check whether a loss depends on the rotation of two eigenvectors into each other.

Backward divides the gradient along that rotation, here `turn`, by the gap of their eigenvalues. For
a loss of the subspace alone it is only the loss's rounding, which a small gap would magnify into
the whole gradient.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.modes import any_flagged
from .._linalg.dense import divide, gram, minus_times, power_of_two
from .tolerances import ACCURACY, MARGIN, ROUNDINGS


class RotationGradient:
    """Flags for each pair of columns. `slopes` are the loss's in the eigenvalues.

    The loss may have lost up to half its digits, as an energy does on smooth modes. Products have
    no use for more digits than its `dtype`, and are taken over a `unit` that keeps them in range.

    Attributes:
        shares: `xᵀ to_x` over the unit, unless it is `given`. The turn is twice its skew part.
        rounding: the turn is taken to be zero.
    """

    def __init__(
        self,
        x: Tensor,
        to_x: Tensor,
        given: Tensor | None,
        gaps: Tensor,
        slopes: Tensor | None,
        dtype: torch.dtype,
    ) -> None:
        self.eps, self.slopes = torch.finfo(dtype).eps, slopes
        self.unit = unit = power_of_two(to_x.abs().amax((-2, -1), keepdim=True))
        self.x, self.to_x = x, to_x = x.to(dtype), (to_x / unit).to(dtype)
        self.shares = gram(x, to_x) if given is None else (given / unit).to(dtype)
        self.turn = self.shares - self.shares.mT
        # The terms of the turn, as they add up at worst and by chance.
        worst, size = x.abs().mT @ to_x.abs(), self.turn.abs()
        self.worst = worst + worst.mT
        self.small = size <= 2 * ROUNDINGS * self.eps * self.worst
        if any_flagged(~self.small):
            usual = (x.square().mT @ to_x.square()).sqrt()
            self.small = self.small | (size <= self.eps**0.5 * (usual + usual.mT))
        self.rounding = self.small
        if slopes is not None:
            # A smooth function of the matrix, such as X f(Λ) Xᵀ, has a turn of about this size.
            uneven = (slopes[..., None] - slopes[..., None, :]).abs()
            self.is_uneven = uneven > ACCURACY * slopes.abs().amax(-1)[..., None, None]
            self.gaps, self.hidden = gaps.abs() / unit, MARGIN * self.eps * self.worst
            counts = self.is_uneven & (ACCURACY * size < uneven * self.gaps) & (size > self.hidden)
            self.rounding = self.small & ~counts

    @property
    def felt(self) -> Tensor:
        """The loss has a slope in one of the two."""
        return self.worst > 0

    @property
    def clear(self) -> Tensor:
        """The turn is far from zero, even beside the other pairs' terms."""
        return self.turn.abs() > 2 * self.eps**0.5 * self.worst.amax((-2, -1), keepdim=True)

    def unsure(self, among: Tensor, breadth: Tensor | None) -> Tensor:
        """The turn may be as small as the gap and yet count, and rounding hides it.

        The `breadth` of the whole spectrum gives a least size of the gradient that moves the
        subspace.
        """
        if self.slopes is None:
            return torch.zeros_like(self.small)
        whole = torch.linalg.vector_norm(self.slopes, dim=-1)[..., None, None]
        unsure = among & self.small & self.is_uneven & (self.hidden > ACCURACY * whole * self.gaps)
        if breadth is None or not any_flagged(unsure):
            return unsure
        outward = minus_times(self.to_x, self.x, self.shares)
        whole = divide(torch.linalg.matrix_norm(outward, keepdim=True) * self.unit, breadth)
        return unsure & (self.hidden > ACCURACY * whole * self.gaps)
