"""The tangent spaces of the Stiefel, Grassmann and SPD manifolds."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._linalg.dense import (
    gram,
    identity_like,
    inverse_cholesky_factor,
    is_long_on_host,
    minus_times,
    sym,
    times,
)
from .._linalg.spectral import Spectrum, matrix_function
from ._series import arctan_ratio
from ._space import Space

# A frame that is less orthonormal than this after four Newton-Schulz steps was nowhere near one.
_ORTHONORMAL = 1e-4


class StiefelSpace(Space):
    """Orthonormal frames, with the Euclidean metric and the qf retraction."""

    bounded = True

    def project(self, u: Tensor) -> Tensor:
        inside = gram(self.x, u)
        return minus_times(u, self.x, inside + inside.mT, 0.5)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        if u.ndim == v.ndim == 2 and u.stride() == v.stride():
            # In either layout, the entries then pair up as they lie in memory.
            u, v = (u, v) if u.is_contiguous() else (u.mT, v.mT)
            return torch.dot(u.flatten(), v.flatten()).view(1, 1)
        return super().inner(u, v)

    def norm(self, u: Tensor) -> Tensor:
        return self.inner(u, u).abs().sqrt() if is_long_on_host(u) else super().norm(u)

    def inner_projected(self, tangent: Tensor, u: Tensor) -> Tensor:
        # The projection is orthogonal, so it can be left out.
        return self.inner(tangent, u)

    def horizontal(self, u: Tensor) -> Tensor:
        """The part of `u` that changes the subspace."""
        return minus_times(u, self.x, gram(self.x, u))

    def retract(self, u: Tensor) -> tuple[StiefelSpace, Tensor]:
        moved = self.x + u
        if is_long_on_host(moved):
            return self.orthonormalized(moved)[:2]
        factor, info = torch.linalg.cholesky_ex(gram(moved, moved), upper=True)
        # Solved as its transpose, the result keeps the layout of x.
        frame = torch.linalg.solve_triangular(factor.mT, moved.mT, upper=False).mT
        return self._accept(frame, info.view(*info.shape, 1, 1) == 0)

    def orthonormalized(self, moved: Tensor) -> tuple[StiefelSpace, Tensor, Tensor]:
        """As `retract` to `moved = x + u`, and the M for which the new point is `moved M`.

        The Gram matrix is `I + uᵀu`, so `max_step` keeps Cholesky QR well conditioned.
        """
        inverse, factored = inverse_cholesky_factor(moved)
        return *self._accept(times(moved, inverse), factored), inverse

    def log(self, y: Tensor) -> Tensor:
        if y.shape[-1] != y.shape[-2]:
            raise NotImplementedError("Stiefel has a logarithm only for square points.")
        # The Cayley transform of a rotation is skew, and holds the tangents of its half angles.
        turn = self.x.mT @ y
        tangents = -torch.linalg.inv_ex(turn + identity_like(turn)).inverse
        tangents = tangents - tangents.mT
        squares = tangents.mT @ tangents
        ratio = matrix_function(squares, Spectrum.of(squares, arctan_ratio))
        return self.x @ (tangents @ ratio + ratio @ tangents)

    def snap(self) -> Tensor:
        x = self.x
        for _ in range(4):
            x = x - 0.5 * x @ (gram(x, x) - identity_like(x))
        error = self.largest(gram(x, x) - identity_like(x))
        return torch.where(error < _ORTHONORMAL, x, math.nan)

    @property
    def length(self) -> Tensor:
        return self.scalar(math.sqrt(self.x.shape[-1]))

    @property
    def max_step(self) -> float:
        return 0.5 * math.sqrt(self.x.shape[-1])


class CanonicalStiefelSpace(StiefelSpace):
    embedded = False

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.total(u * self.lower(v))

    def lower(self, u: Tensor) -> Tensor:
        return u - 0.5 * self.x @ (self.x.mT @ u)

    def sharp(self, gradient: Tensor) -> Tensor:
        return gradient - self.x @ (gradient.mT @ self.x)

    def whiten(self, u: Tensor) -> Tensor:
        return u + (0.5**0.5 - 1) * self.x @ (self.x.mT @ u)

    def color(self, u: Tensor) -> Tensor:
        return u + (2**0.5 - 1) * self.x @ (self.x.mT @ u)


class GrassmannSpace(StiefelSpace):
    def project(self, u: Tensor) -> Tensor:
        return self.horizontal(u)

    def log(self, y: Tensor) -> Tensor:
        # The singular values of this matrix are the tangents of the principal angles.
        tangents = self.horizontal(y) @ torch.linalg.inv_ex(self.x.mT @ y).inverse
        squares = tangents.mT @ tangents
        return tangents @ matrix_function(squares, Spectrum.of(squares, arctan_ratio))


class SPDSpace(Space):
    """The affine-invariant metric, with the retraction `x + u`. Each point is factorised once."""

    embedded = False

    def __init__(self, manifold: Any, x: Tensor, ndim: int, cholesky: Tensor | None = None) -> None:
        super().__init__(manifold, x, ndim)
        if cholesky is not None:
            self.cholesky = cholesky

    @cached_property
    def cholesky(self) -> Tensor:
        factor, info = torch.linalg.cholesky_ex(sym(self.x))
        return torch.where((info == 0)[..., None, None], factor, math.nan)

    @cached_property
    def inverse_cholesky(self) -> Tensor:
        factor = self.cholesky
        inverse: Tensor = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        return inverse

    def whiten(self, u: Tensor) -> Tensor:
        """`u` carried to the identity, where the metric is Euclidean."""
        return self.inverse_cholesky @ u @ self.inverse_cholesky.mT

    def color(self, u: Tensor) -> Tensor:
        return sym(self.cholesky @ u @ self.cholesky.mT)

    def where(self, mask: Tensor, other: SPDSpace) -> SPDSpace:
        x = torch.where(mask, self.x, other.x)
        return SPDSpace(self.manifold, x, 2, torch.where(mask, self.cholesky, other.cholesky))

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        white = self.whiten(u)
        return self.total(white * (white if v is u else self.whiten(v)))

    def safe_norm(self, u: Tensor) -> Tensor:
        return Space(None, self.x, 2).safe_norm(self.whiten(u))

    def project(self, u: Tensor) -> Tensor:
        return sym(u)

    def lower(self, u: Tensor) -> Tensor:
        return self.inverse_cholesky.mT @ self.whiten(u) @ self.inverse_cholesky

    def sharp(self, gradient: Tensor) -> Tensor:
        return sym(self.x @ gradient @ self.x)

    def bent(self, u: Tensor) -> Tensor:
        # The square of the exponential's series at half the step, which stays definite.
        white = self.whiten(u)
        half = torch.add(white, white @ white, alpha=0.25)
        return self.color(torch.add(half, half @ half, alpha=0.25))

    def retract(self, u: Tensor) -> tuple[SPDSpace, Tensor]:
        moved = self.at(self.x + sym(u))
        valid = self.is_finite(moved.cholesky)
        return moved.where(valid, self), valid

    def log(self, y: Tensor) -> Tensor:
        white = self.whiten(y)
        return self.color(matrix_function(white, Spectrum.of(white, torch.log)))

    def snap(self) -> Tensor:
        return torch.where(self.is_finite(self.cholesky), sym(self.x), math.nan)

    @property
    def length(self) -> Tensor:
        return self.scalar(math.sqrt(self.x.shape[-1]))

    def isotropic(self, u: Tensor) -> Tensor:
        return self.color(u)
