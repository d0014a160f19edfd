"""The choice of a basis for a subspace, and its derivative."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base import validation
from .._base.modes import detached, is_tracked, no_autograd
from .._linalg.batched_eigh import batched_eigh
from .._linalg.dense import eps_of, gram, polar, power_of_two
from .._linalg.real_form import complex_form, real_form


class BasisRule:
    """Ritz vectors, or the basis nearest to `reference`.

    Args:
        any_basis: no choice at all, for a caller that uses only the subspace.
        lenient: where `reference` has no nearest basis, use the Ritz vectors and do not refuse.
        copies: 2 for the real form of a complex problem, whose basis must be a real form too.
    """

    # A reference counts as lost where its overlap with some direction is this small.
    lost = 1e-3

    def __init__(
        self, reference: Tensor | None, any_basis: bool, lenient: bool, copies: int
    ) -> None:
        self.copies = copies
        self.reference, self.any_basis, self.lenient = reference, any_basis, lenient
        self._fallback: tuple[Tensor, Tensor] | None = None

    @property
    def wants_ritz_vectors(self) -> bool:
        return self.reference is None and not self.any_basis

    def choose(self, x: Tensor, rayleigh: Callable[[], Tensor] | None) -> Tensor:
        """For plain values. `rayleigh` is None if they are Ritz vectors already."""
        if self.any_basis:
            return x
        if self.copies == 1 and (self.reference is None or self.lenient):
            x = fix_signs(x) if rayleigh is None else to_ritz(x, rayleigh())
        if self.reference is None:
            return x
        if self.lenient:
            self._fallback = misses(x, self.reference.to(x.dtype), self.lost)[..., None, None], x
        return align(x, detached(self._usable_reference(x.dtype)))

    def tidied(self, rayleigh: Tensor) -> Tensor:
        """Twins must tie exactly, and rounding must not couple them."""
        return rayleigh if self.copies == 1 else real_form(complex_form(rayleigh))

    def follow(self, x: Tensor, chosen: Tensor, image: Tensor) -> Tensor:
        """The `image` of Ritz vectors `x`, turned as they were into the `chosen` basis."""
        if self.reference is None:
            return image * (x * chosen).sum(-2, keepdim=True).sign()
        return image @ gram(x, chosen)

    def follow_reference(self, x: Tensor) -> Tensor:
        if self.reference is None or not (is_tracked(x) or is_tracked(self.reference)):
            return x
        return follow_reference(x, self._usable_reference(x.dtype))

    def _usable_reference(self, dtype: torch.dtype) -> Tensor:
        assert self.reference is not None
        reference = self.reference.to(dtype)
        return reference if self._fallback is None else torch.where(*self._fallback, reference)


def fix_signs(x: Tensor) -> Tensor:
    return x * signs_of(x)


def signs_of(x: Tensor) -> Tensor:
    return x.gather(-2, leading_rows(x.detach().abs())).sign()


def leading_rows(sizes: Tensor) -> Tensor:
    """That of the first nearly largest entry of each column.

    "Nearly", because symmetric problems have several largest entries, of both signs.
    """
    return (sizes >= 0.97 * sizes.amax(-2, keepdim=True)).view(torch.uint8).argmax(-2, keepdim=True)


def to_ritz(x: Tensor, rayleigh: Tensor) -> Tensor:
    return fix_signs(x @ batched_eigh(rayleigh.nan_to_num(0.0, 0.0, 0.0))[1])


def _overlap(x: Tensor, reference: Tensor) -> Tensor:
    with no_autograd():
        unit = power_of_two(detached(reference).abs().amax((-2, -1), keepdim=True))
    return x.mT @ (reference / unit)


def misses(x: Tensor, reference: Tensor, share: float) -> Tensor:
    """Where some direction of the subspace is all but orthogonal to `reference`."""
    sizes: Tensor = torch.linalg.svdvals(_overlap(x, reference))
    return sizes[..., -1] <= share * sizes[..., 0].clamp(min=1)


def align(x: Tensor, reference: Tensor) -> Tensor:
    """The basis of the subspace that is nearest to `reference`."""
    validation.refuse(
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
    with no_autograd():
        sizes = torch.linalg.svdvals(detached(overlap))
    rotation = polar(overlap, sizes)
    return x + x @ (rotation - rotation.detach())
