"""The choice of a basis for a subspace, and its derivative."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base import validation
from .._base.modes import detached, is_tracked, no_autograd
from .._linalg.batched_eigh import batched_eigh
from .._linalg.dense import eps_of, polar, power_of_two
from .._linalg.real_form import complex_form, real_form

# A reference counts as lost where its overlap with some direction is this small.
_LOST = 1e-3


class BasisRule:
    """Ritz vectors, or the basis nearest to `reference`.

    Args:
        any_basis: no choice at all, for a caller that uses only the subspace.
        lenient: where `reference` has no nearest basis, use the Ritz vectors and do not refuse.
        copies: 2 for the real form of a complex problem, whose basis must be a real form too.
    """

    def __init__(
        self, reference: Tensor | None, any_basis: bool, lenient: bool, copies: int
    ) -> None:
        self.copies = copies
        self.reference, self.any_basis, self.lenient = reference, any_basis, lenient

    @property
    def wants_ritz_vectors(self) -> bool:
        return self.reference is None and not self.any_basis

    def tidied(self, rayleigh: Tensor) -> Tensor:
        """Twins must tie exactly, and rounding must not couple them."""
        return rayleigh if self.copies == 1 else real_form(complex_form(rayleigh))

    def aligned(self, x: Tensor) -> Tensor:
        if self.reference is None:
            return x
        reference = self.reference.to(x.dtype)
        return nearest_basis(x, usable_reference(x, reference) if self.lenient else reference)


def nearest_basis(x: Tensor, reference: Tensor) -> Tensor:
    """The basis of the span of x that is nearest to `reference`: orthogonal Procrustes."""
    overlap = _overlap(x, reference)
    with no_autograd():
        left, sizes, right = torch.linalg.svd(detached(overlap))
        validation.refuse(
            _misses(sizes, 10 * eps_of(x)),
            "reference has no nearest basis, as it is rank-deficient or orthogonal to a direction "
            "of the subspace",
        )
        rotation: Tensor = left @ right
    if is_tracked(overlap):
        smooth = polar(overlap, sizes)
        rotation = rotation + (smooth - smooth.detach())
    return x @ rotation


def usable_reference(x: Tensor, reference: Tensor) -> Tensor:
    """x itself stands in where `reference` has lost a direction of its span."""
    with no_autograd():
        lost = _misses(torch.linalg.svdvals(_overlap(detached(x), detached(reference))), _LOST)
    return torch.where(lost[..., None, None], detached(x), reference)


def signs_of(x: Tensor) -> Tensor:
    return x.gather(-2, leading_rows(x.abs())).sign()


def leading_rows(sizes: Tensor) -> Tensor:
    """That of the first nearly largest entry of each column.

    "Nearly", because symmetric problems have several largest entries, of both signs.
    """
    return (sizes >= 0.97 * sizes.amax(-2, keepdim=True)).view(torch.uint8).argmax(-2, keepdim=True)


def to_ritz(x: Tensor, rayleigh: Tensor) -> Tensor:
    return x @ batched_eigh(rayleigh.nan_to_num(0.0, 0.0, 0.0))[1]


def _overlap(x: Tensor, reference: Tensor) -> Tensor:
    with no_autograd():
        unit = power_of_two(detached(reference).abs().amax((-2, -1), keepdim=True))
    return x.mT @ (reference / unit)


def _misses(sizes: Tensor, share: float) -> Tensor:
    """Where some direction of the subspace is all but orthogonal to the reference."""
    return sizes[..., -1] <= share * sizes[..., 0].clamp(min=1)
