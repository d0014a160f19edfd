"""The choice of a basis for a subspace, and its derivative."""

from __future__ import annotations

import enum
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import validation
from .._base.modes import detached, is_tracked, no_autograd
from .._linalg.decompositions import batched_eigh, thin_svd
from .._linalg.dense import eps_of, polar, power_of_two
from .._linalg.real_form import complex_form, real_form

# A reference counts as lost where its overlap with some direction is this small.
_LOST = 1e-3
# An overlap within this many roundings of 0 gives no direction at all.
_NO_OVERLAP = 10
# An entry is nearly the largest from this share of it.
_NEARLY_LARGEST = 0.97


class Choice(enum.Enum):
    """Which basis a caller wants. Without a reference, the first two are the Ritz vectors."""

    # The nearest to the reference; an error if that has none.
    NEAREST = enum.auto()
    # The same, but the Ritz vectors stand in, as for a layer whose subspace has jumped.
    NEAREST_OR_RITZ = enum.auto()
    # For a caller that uses only the subspace.
    ANY = enum.auto()


class BasisRule(NamedTuple):
    """`copies` is 2 for the real form of a complex problem, whose basis must be a real form too."""

    reference: Tensor | None
    choice: Choice
    copies: int

    @property
    def any_basis(self) -> bool:
        return self.choice is Choice.ANY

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
        if self.choice is Choice.NEAREST_OR_RITZ:
            reference = usable_reference(x, reference)
        return nearest_basis(x, reference)


def nearest_basis(x: Tensor, reference: Tensor) -> Tensor:
    """The basis of the span of x that is nearest to `reference`: orthogonal Procrustes."""
    overlap = _overlap(x, reference)
    with no_autograd():
        left, sizes, right = thin_svd(detached(overlap))
        validation.refuse(
            _misses(sizes, _NO_OVERLAP * eps_of(x)),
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
    is_near = sizes >= _NEARLY_LARGEST * sizes.amax(-2, keepdim=True)
    return is_near.view(torch.uint8).argmax(-2, keepdim=True)


def to_ritz(x: Tensor, rayleigh: Tensor) -> Tensor:
    return x @ batched_eigh(rayleigh.nan_to_num(0.0, 0.0, 0.0))[1]


def _overlap(x: Tensor, reference: Tensor) -> Tensor:
    with no_autograd():
        unit = power_of_two(detached(reference).abs().amax((-2, -1), keepdim=True))
    return x.mT @ (reference / unit)


def _misses(sizes: Tensor, share: float) -> Tensor:
    """Where some direction of the subspace is all but orthogonal to the reference."""
    return sizes[..., -1] <= share * sizes[..., 0].clamp(min=1)
