"""The tangent spaces of geoopt's other manifolds.

geoopt clamps norms and distances near zero, which is just where a solver and its derivatives
work, so the formulas that need them are written out here.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from .._base.interception import Promoting
from .._base.modes import is_tracked
from .._linalg.dense import divide, eps_of
from ._series import arctan_ratio, arsinh_ratio
from ._space import Space

# The tolerance for geoopt's test of a trial point. It is to catch a failed retraction, not
# rounding.
_LOOSELY = 1e-3


class SphereSpace(Space):
    bounded = True

    def _in_subspace(self, u: Tensor) -> Tensor:
        projector = self.manifold.projector
        if projector is None:
            return u
        if self.x.ndim < projector.ndim:
            return (u[..., None, :] @ projector.to(u.dtype))[..., 0, :]
        # As in geoopt, a projector of a batch serves a whole matrix of points.
        projected: Tensor = u @ projector.to(u.dtype).mT
        return projected

    def project(self, u: Tensor) -> Tensor:
        u = self._in_subspace(u)
        return torch.addcmul(u, self.total(self.x * u), self.x, value=-1)

    def retract(self, u: Tensor) -> tuple[SphereSpace, Tensor]:
        moved = self._in_subspace(self.x + u)
        size = self.norm(moved)
        return self._accept(moved / size, size < math.inf)

    def log(self, y: Tensor) -> Tensor:
        # The squared tangent of half the angle is free of cancellation at both ends.
        apart, together = self.total((y - self.x) ** 2), self.total((y + self.x) ** 2)
        return self.project(y - self.x) * (4 / together) * arctan_ratio(apart / together)

    def snap(self) -> Tensor:
        x = self._in_subspace(self.x)
        return x / self.norm(x)

    @property
    def max_step(self) -> float:
        return 0.5


class CurvedSpace(Space):
    """A model with a parameter `k`, which may be learnable."""

    embedded = False

    @cached_property
    def k(self) -> Tensor:
        k: Tensor = self.manifold.k
        return k.to(self.x.dtype)

    @property
    def max_step(self) -> Tensor:
        return self.length


class StereographicSpace(CurvedSpace):
    """Curvature `k`; the Poincaré ball where that is negative."""

    @cached_property
    def stretch(self) -> Tensor:
        return 2 / (1 + self.k * self.total(self.x**2))

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.stretch**2 * self.total(u * v)

    def lower(self, u: Tensor) -> Tensor:
        return self.stretch**2 * u

    def sharp(self, gradient: Tensor) -> Tensor:
        return gradient / self.stretch**2

    def whiten(self, u: Tensor) -> Tensor:
        return self.stretch * u

    def color(self, u: Tensor) -> Tensor:
        return u / self.stretch

    def retract(self, u: Tensor) -> tuple[StereographicSpace, Tensor]:
        y = self.x + u
        return self._accept(y, self.is_finite(self.at(y).snap()))

    def log(self, y: Tensor) -> Tensor:
        # The Möbius difference, arranged around y - x so that close points lose no digits.
        step = y - self.x
        square, near = self.total(step**2), 2 / self.stretch
        far = 1 + self.k * self.total(y**2)
        difference = (near * step + self.k * square * self.x) / (near * far - self.k * square)
        return near * arctan_ratio(self.k * self.total(difference**2)) * difference

    def snap(self) -> Tensor:
        return torch.where(2 / self.stretch > eps_of(self.x), self.x, math.nan)

    @property
    def length(self) -> Tensor:
        # The radius of curvature, unless the space is so flat that the point's size says more.
        size = (2 * self.total(self.x**2).sqrt()).clamp(min=1)
        return torch.minimum(self.k.abs().rsqrt(), size)


class LorentzSpace(CurvedSpace):
    """The hyperboloid `<x, x> = -k`."""

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        # On tangent vectors this equals the Minkowski form, without its cancellation.
        position = self.x[..., 1:]
        radial = divide(position, self.total(position**2).sqrt())
        u, v = u[..., 1:], v[..., 1:]
        u_radial, v_radial = self.total(u * radial), self.total(v * radial)
        across = self.total((u - u_radial * radial) * (v - v_radial * radial))
        return across + u_radial * v_radial * self.k / self.x[..., :1] ** 2

    def lower(self, u: Tensor) -> Tensor:
        return torch.cat([-u[..., :1], u[..., 1:]], -1)

    def project(self, u: Tensor) -> Tensor:
        # Resetting the time coordinate loses fewer digits than the orthogonal projection.
        time = self.total(self.x[..., 1:] * u[..., 1:]) / self.x[..., :1]
        return torch.cat([time, u[..., 1:].expand(*time.shape[:-1], -1)], -1)

    def sharp(self, gradient: Tensor) -> Tensor:
        return self.project(self.lower(gradient) + self.total(self.x * gradient) / self.k * self.x)

    def whiten(self, u: Tensor) -> Tensor:
        # Parallel transport to the apex.
        position = self.x[..., 1:]
        moved = u[..., 1:] - u[..., :1] * position / (self.x[..., :1] + self.k.sqrt())
        return torch.nn.functional.pad(moved, (1, 0))

    def color(self, u: Tensor) -> Tensor:
        radius = self.k.sqrt()
        along = self.total(self.x[..., 1:] * u[..., 1:]) / (radius * (self.x[..., :1] + radius))
        return u + along * self.x

    def retract(self, u: Tensor) -> tuple[LorentzSpace, Tensor]:
        return self._accept(self.at(self.x + u).snap())

    def log(self, y: Tensor) -> Tensor:
        step = y - self.x
        half_chord = self.total(step * self.lower(step)) / (4 * self.k)
        toward = step - 2 * half_chord * self.x
        return self.project(toward * arsinh_ratio(half_chord) / (1 + half_chord).sqrt())

    def snap(self) -> Tensor:
        position = self.x[..., 1:]
        return torch.cat([(self.k + self.total(position**2)).sqrt(), position], -1)

    def anchor(self) -> Tensor:
        if not is_tracked(self.k):
            return self.x
        on_surface = self.snap()
        return self.x + (on_surface - on_surface.detach())

    @property
    def length(self) -> Tensor:
        return self.scalar(1.0) * self.k.sqrt()


class ProductSpace(Space):
    """Points of several manifolds, flattened and joined along the last dimension."""

    def __init__(self, manifold: Any, x: Tensor, parts: Sequence[Space]) -> None:
        super().__init__(manifold, x, 1)
        self.parts = parts
        self.flat = all(part.flat for part in parts)
        self.embedded = all(part.embedded for part in parts)
        self.can_whiten = all(part.can_whiten for part in parts)

    def _split(self, u: Tensor) -> list[Tensor]:
        return split_product(self.manifold, u)

    def _join(self, pieces: Sequence[Tensor]) -> Tensor:
        lead = max(piece.ndim - len(shape) for piece, shape in zip(pieces, self.manifold.shapes))
        return torch.cat([p.flatten(lead) if p.ndim > lead else p[..., None] for p in pieces], -1)

    def _unless_embedded(self, method: str, u: Tensor) -> Tensor:
        return u if self.embedded else self._join(self._each(method, u))

    def _each(self, method: str, *vectors: Tensor) -> list[Any]:
        pieces = [self._split(vector) for vector in vectors]
        return [getattr(part, method)(*args) for part, *args in zip(self.parts, *pieces)]

    def at(self, x: Tensor) -> ProductSpace:
        parts = [part.at(piece) for part, piece in zip(self.parts, self._split(x))]
        return ProductSpace(self.manifold, x, parts)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.total(u * v if self.embedded else self._join(self._each("inner", u, v)))

    def project(self, u: Tensor) -> Tensor:
        return self._join(self._each("project", u))

    def lower(self, u: Tensor) -> Tensor:
        return self._unless_embedded("lower", u)

    def sharp(self, gradient: Tensor) -> Tensor:
        return self._join(self._each("sharp", gradient))

    def whiten(self, u: Tensor) -> Tensor:
        return self._unless_embedded("whiten", u)

    def dual(self, u: Tensor) -> Tensor:
        return self._unless_embedded("dual", u)

    def color(self, u: Tensor) -> Tensor:
        return self._unless_embedded("color", u)

    def from_dual(self, u: Tensor) -> Tensor:
        return self._unless_embedded("from_dual", u)

    def bent(self, u: Tensor) -> Tensor:
        return self._unless_embedded("bent", u)

    def retract(self, u: Tensor) -> tuple[ProductSpace, Tensor]:
        parts, flags = zip(*self._each("retract", u))
        moved, valid = self._join([part.x for part in parts]), self._join(flags).all(-1, True)
        if moved.is_cpu and bool(valid.all()):
            # The parts keep their factors.
            return ProductSpace(self.manifold, moved, parts), valid
        return self._accept(moved, valid)

    def log(self, y: Tensor) -> Tensor:
        return self._join(self._each("log", y))

    def snap(self) -> Tensor:
        return self._join(self._each("snap"))

    def anchor(self) -> Tensor:
        return self._join(self._each("anchor"))

    def isotropic(self, u: Tensor) -> Tensor:
        return self._join(self._each("isotropic", u))

    def relative_direction(self, seed: int, least: float = 0.0) -> Tensor:
        seeds = itertools.count(seed * len(self.parts))
        return self._join([part.relative_direction(next(seeds), least) for part in self.parts])

    def mixed(self, u: Tensor) -> Tensor:
        return self._join(self._each("mixed", u))

    @property
    def free_entries(self) -> Tensor:
        return self._join([part.free_entries for part in self.parts])

    @cached_property
    def length(self) -> Tensor:
        return self.total(self._join([part.length for part in self.parts]) ** 2).sqrt()

    @property
    def max_step(self) -> Tensor:
        # A flat factor may have far to go, so the bound grows with the point.
        return self.scalar(math.inf) if self.flat else 0.5 * self.length


def split_product(manifold: Any, u: Tensor) -> list[Tensor]:
    pieces = u.split_with_sizes([where.stop - where.start for where in manifold.slices], -1)
    return [piece.reshape((*u.shape[:-1], *shape)) for piece, shape in zip(pieces, manifold.shapes)]


class CustomSpace(Space):
    """Any other `geoopt.Manifold`, through its own methods."""

    embedded = can_whiten = False

    def _call(self, method: str, *args: Any, **options: Any) -> Any:
        """A manifold of float32 tensors follows a solve that has gone on in float64."""
        try:
            return getattr(self.manifold, method)(*args, **options)
        except RuntimeError:
            if self.x.dtype != torch.float64:
                raise
        with Promoting():
            return getattr(self.manifold, method)(*args, **options)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        product: Tensor = self._call("inner", self.x, u, v, keepdim=True)
        return self.total(product)

    def project(self, u: Tensor) -> Tensor:
        projected: Tensor = self._call("proju", self.x, u)
        return projected

    def lower(self, u: Tensor) -> Tensor:
        with torch.enable_grad():
            v = torch.zeros_like(u, requires_grad=True)
            return torch.autograd.grad(self.inner(v, u).sum(), v)[0]

    def dual(self, u: Tensor) -> Tensor:
        return self.lower(u)

    def from_dual(self, u: Tensor) -> Tensor:
        return self.sharp(u)

    def sharp(self, gradient: Tensor) -> Tensor:
        # Some of these methods write to their argument.
        raised: Tensor = self._call("egrad2rgrad", self.x, gradient.clone())
        return raised

    def retract(self, u: Tensor) -> tuple[CustomSpace, Tensor]:
        y = self._call("retr", self.x, u)
        return self._accept(y, self._contains(y))

    def log(self, y: Tensor) -> Tensor:
        logarithm: Tensor = self._call("logmap", *torch.broadcast_tensors(self.x, y))
        return logarithm

    def snap(self) -> Tensor:
        return torch.where(self._contains(self.x), self._call("projx", self.x), math.nan)

    def anchor(self) -> Tensor:
        # Its methods may reach a tensor in any way, so only their result shows whether one moves.
        on_surface: Tensor = self._call("projx", self.x.clone())
        return self.x + (on_surface - on_surface.detach()) if is_tracked(on_surface) else self.x

    def _contains(self, y: Tensor) -> Tensor:
        check = partial(self._call, "check_point_on_manifold")
        valid = self.is_finite(y)
        y = torch.where(valid, y, self.x)
        if not check(y, atol=_LOOSELY, rtol=_LOOSELY):
            for index in itertools.product(*map(range, self.batch)):
                valid[index] &= bool(check(y[index], atol=_LOOSELY, rtol=_LOOSELY))
        return valid

    @cached_property
    def length(self) -> Tensor:
        return self.norm(self.project(self.x)).clamp(min=1)

    @property
    def max_step(self) -> Tensor:
        return 0.5 * self.length
