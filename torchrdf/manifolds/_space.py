"""A tangent space: all the geometry that solvers and gradients use."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._linalg.dense import (
    Factor,
    divide,
    eps_of,
    noise,
    plus_scaled,
    power_of_two,
    safe_norm,
    scaled,
    select,
)

AnySpace = TypeVar("AnySpace", bound="Space")


class Space:
    """The tangent spaces at a batch of points `x`, each of `ndim` dimensions.

    Scalars have shape `(*batch, 1, ..., 1)`, so that they broadcast against vectors. A vector
    is transported here by `project`. The defaults are those of flat space.
    """

    # Whether x has units, and so no natural length.
    flat = False
    # Whether the entries of x are at most 1, and the metric is about that of the entries.
    bounded = False
    # Whether the metric is exactly that of the entries, so that `whiten` and `bent` do nothing.
    embedded = True
    # Whether `whiten` makes the metric Euclidean, so that it is also `dual`.
    can_whiten = True

    def __init__(self, manifold: Any, x: Tensor, ndim: int) -> None:
        self.manifold, self.x, self.ndim = manifold, x, ndim
        self.dims = tuple(range(-ndim, 0))

    def at(self: AnySpace, x: Tensor) -> AnySpace:
        return type(self)(self.manifold, x, self.ndim)

    def where(self: AnySpace, mask: Tensor, other: AnySpace) -> AnySpace:
        """This space where `mask` holds, and `other` elsewhere."""
        return self.at(select(mask, self.x, other.x))

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(self.x.shape[: self.x.ndim - self.ndim])

    @property
    def point_shape(self) -> tuple[int, ...]:
        return tuple(self.x.shape[self.x.ndim - self.ndim :])

    @property
    def size(self) -> int:
        """The entries of one point."""
        return math.prod(self.point_shape)

    def scalar(self, value: float, dtype: torch.dtype | None = None) -> Tensor:
        return self.x.new_full(self.batch + (1,) * self.ndim, value, dtype=dtype)

    def total(self, u: Tensor) -> Tensor:
        return u.sum(self.dims, keepdim=True) if self.ndim else u

    def largest(self, u: Tensor) -> Tensor:
        return u.abs().amax(self.dims, keepdim=True) if self.ndim else u.abs()

    def is_finite(self, u: Tensor) -> Tensor:
        return self.total(u * 0) == 0

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.total(u * v)

    def norm(self, u: Tensor) -> Tensor:
        if self.embedded and self.ndim:
            return torch.linalg.vector_norm(u, dim=self.dims, keepdim=True)
        return self.inner(u, u).abs().sqrt()

    def safe_norm(self, u: Tensor) -> Tensor:
        """The norm, also where its square would overflow or underflow."""
        if self.embedded and self.ndim:
            return safe_norm(u, self.dims)
        unit = power_of_two(self.largest(u))
        return self.norm(u / unit) * unit

    def project(self, u: Tensor) -> Tensor:
        """A projection onto the tangent space, by a formula that is smooth off the manifold."""
        return u

    def inner_projected(self, tangent: Tensor, u: Tensor) -> Tensor:
        """`inner(tangent, project(u))`."""
        return self.inner(tangent, self.project(u))

    def lower(self, u: Tensor) -> Tensor:
        """The array whose plain dot product with a tangent `v` is `inner(u, v)`."""
        return u

    def sharp(self, gradient: Tensor) -> Tensor:
        """The Riemannian gradient for a Euclidean one; the inverse of `lower`."""
        return self.project(gradient)

    def whiten(self, u: Tensor) -> Tensor:
        """Coordinates in which the metric is Euclidean, so that vectors at two points compare."""
        return u

    def dual(self, u: Tensor) -> Tensor:
        """The array whose plain dot product with `whiten(v)` is `inner(u, v)`."""
        return self.whiten(u)

    def color(self, u: Tensor) -> Tensor:
        """The inverse of `whiten`, up to a projection."""
        return u

    def from_dual(self, u: Tensor) -> Tensor:
        """The inverse of `dual`, up to a projection."""
        return self.color(u)

    def retract(self: AnySpace, u: Tensor) -> tuple[AnySpace, Tensor]:
        """The space after the step `u`, and where the step was valid. Elsewhere x stays."""
        return self._accept(self.x + u)

    def bent(self, u: Tensor) -> Tensor:
        """The step that `retract` must take to follow the geodesic along `u` well."""
        return u

    def along(self: AnySpace, direction: Tensor, step: Factor) -> tuple[AnySpace, Tensor | None]:
        """`retract`, with None if the step needs no test."""
        return self.retract(scaled(direction, step))

    def _accept(self: AnySpace, y: Tensor, valid: Tensor | None = None) -> tuple[AnySpace, Tensor]:
        valid = self.is_finite(y) if valid is None else valid
        return self.at(select(valid, y, self.x)), valid

    def log(self, y: Tensor) -> Tensor:
        """The logarithm of `y`, smooth also at `y = x`."""
        return y - self.x

    def snap(self) -> Tensor:
        """A point of the manifold near `x`, or NaN where there is none."""
        return self.x

    def anchor(self) -> Tensor:
        """`x`, with the derivative that it has if the manifold's own parameters move it."""
        return self.x

    @property
    def length(self) -> Tensor:
        """The size of `x`, against which steps and errors count as large or small."""
        return self.scalar(1.0)

    @property
    def max_step(self) -> Tensor | float:
        """The longest step that the retraction follows well."""
        return math.inf

    @property
    def may_have_edge(self) -> bool:
        """Whether the metric can grow or fade without bound, as on a cone or in a ball."""
        return not (self.embedded or self.bounded)

    @cached_property
    def rounding_radius(self) -> Tensor:
        """The length in the metric of the rounding of x, over that of x. It grows near an edge."""
        return self.safe_norm(self.project(eps_of(self.x) * self.x * self._noise(0))) / self.length

    def random_direction(self, seed: int = 0) -> Tensor:
        """A unit tangent vector that does not depend on the rest of the batch."""
        direction = self.isotropic(self._noise(seed))
        return divide(direction, self.norm(direction))

    def random_signs(self, seed: int) -> Tensor:
        return self.random_direction(seed).sign()

    def uneven_signs(self, seed: int) -> Tensor:
        """Away from 0, so that no equation is missed; uneven, so that equal terms never cancel."""
        return self._noise(seed, lambda gaussian: 0.5 * (gaussian.sign() + gaussian.tanh()))

    def relative_direction(self, seed: int, least: float = 0.0) -> Tensor:
        """A random tangent vector of the size of x: entry by entry where x has units.

        There, no entry counts as smaller than `least`.
        """
        direction = self.length * self.random_direction(seed)
        # A few large entries of a long x have far more rounding than an even step stirs up.
        return direction + self.project(self.x * direction.sign()) if self.bounded else direction

    def isotropic(self, u: Tensor) -> Tensor:
        """A tangent vector for any array, by a linear map that favours no direction."""
        return self.project(u)

    def mixed(self, u: Tensor) -> Tensor:
        """For each entry, the largest of those that the projection mixes it with."""
        return u.abs() if self.flat else self.largest(u).expand_as(u)

    @property
    def free_entries(self) -> Tensor:
        """The entries of x that may take any value."""
        return torch.full_like(self.x, self.flat, dtype=torch.bool)

    def _noise(self, seed: int, shaped: Callable[[Tensor], Tensor] = lambda g: g) -> Tensor:
        return shaped(noise(self.point_shape, self.x.dtype, self.x.device, seed)).expand_as(self.x)


class FlatSpace(Space):
    """On a long vector these take as few passes, and as little fresh memory, as they can."""

    flat = True

    periods = 4099, 4111, 4127

    def along(self, direction: Tensor, step: Factor) -> tuple[FlatSpace, Tensor | None]:
        moved = plus_scaled(self.x, step, direction)
        if not isinstance(step, Tensor):
            # A plain number comes from the host, which has seen that the step is finite.
            return self.at(moved), None
        return self._accept(moved, self.total(moved) * 0 == 0)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        if u.shape == v.shape and u.ndim == self.ndim and u.dtype == v.dtype:
            return torch.dot(u.flatten(), v.flatten()).view((1,) * self.ndim)
        return self.total(u * v)

    def norm(self, u: Tensor) -> Tensor:
        return torch.linalg.vector_norm(u, dim=self.dims, keepdim=True) if self.ndim else u.abs()

    def relative_direction(self, seed: int, least: float = 0.0) -> Tensor:
        sizes = self.x.abs().clamp_(min=least) if least else self.x.abs()
        return sizes.mul_(self.uneven_signs(seed))

    def random_signs(self, seed: int) -> Tensor:
        return self._noise(seed, torch.sign)

    def _noise(self, seed: int, shaped: Callable[[Tensor], Tensor] = lambda g: g) -> Tensor:
        # Drawing costs more than a simple field, so a long vector repeats one stretch. Its length
        # is a prime that differs from probe to probe, and so fits no grid.
        period = self.periods[seed % len(self.periods)]
        stretch = shaped(noise((min(self.size, period),), self.x.dtype, self.x.device, seed))
        if self.size > period:
            stretch = stretch.repeat(-(-self.size // period))[: self.size]
        return stretch.reshape(self.point_shape).expand_as(self.x)

    @cached_property
    def length(self) -> Tensor:
        return self.safe_norm(self.x)
