"""The common manifolds in NumPy, whose operations on a small array cost a fifth of torch's."""

from __future__ import annotations

from collections.abc import Sequence
from operator import methodcaller
from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack

from .._linalg.dense import identity_like
from ._geoopt_spaces import ProductSpace, SphereSpace
from ._matrix_spaces import GrassmannSpace, SPDSpace, StiefelSpace
from ._power import PowerSpace
from ._space import FlatSpace, Space

Array = Any


class Chart:
    """A point, with vectors as `Space.whiten` gives them. The defaults are those of flat space."""

    def __init__(self, x: Array) -> None:
        self.x = x

    def project(self, u: Array) -> Array:
        return u

    def sharp(self, gradient: Array) -> Array:
        return self.project(gradient)

    def after(self, u: Array) -> Chart:
        """The step of `Space.retract` and `bent`. It may raise `LinAlgError`, or not be finite."""
        return self.beside(u)

    def beside(self, u: Array) -> Chart:
        """After a step so short that it leaves the manifold only by rounding."""
        return type(self)(self.x + u)


class _Sphere(Chart):
    def project(self, u: Array) -> Array:
        return u - _dot(self.x, u) * self.x

    def after(self, u: Array) -> Chart:
        moved = self.x + u
        size = np.sqrt(_dot(moved, moved))
        return _Sphere(moved / size) if size.max() < np.inf else self


class _Stiefel(Chart):
    def project(self, u: Array) -> Array:
        return u - _times(self.x, _sym(_times(_t(self.x), u)))

    def after(self, u: Array) -> Chart:
        moved = self.x + u
        factor = _cholesky(_times(_t(moved), moved))
        return type(self)(_times(moved, _t(_inverse(factor))))


class _Grassmann(_Stiefel):
    def project(self, u: Array) -> Array:
        return u - _times(self.x, _times(_t(self.x), u))


class _SPD(Chart):
    def __init__(self, x: Array) -> None:
        self.x, self.factor = x, _cholesky(x)

    def project(self, u: Array) -> Array:
        return _sym(u)

    def sharp(self, gradient: Array) -> Array:
        white = _sym(_times(_times(_t(self.factor), gradient), self.factor))
        # NaN where the vector itself would overflow, as `Space.sharp` does.
        return white + 0 * (abs(white).max() * self.x.max() * (4 * self.x.shape[-1]))

    def after(self, u: Array) -> Chart:
        half = u + 0.25 * _times(u, u)
        return self.beside(half + 0.25 * _times(half, half))

    def beside(self, u: Array) -> Chart:
        return _SPD(self.x + _sym(_times(_times(self.factor, u), _t(self.factor))))


class _Product(Chart):
    def __init__(self, parts: Sequence[Chart], slices: Sequence[slice]) -> None:
        self.x, self.parts, self.slices = _join([part.x for part in parts]), parts, slices

    def _each(self, u: Array) -> list[tuple[Chart, Array]]:
        pairs = zip(self.parts, self.slices)
        return [(part, u.reshape(-1)[where].reshape(part.x.shape)) for part, where in pairs]

    def project(self, u: Array) -> Array:
        return _join([part.project(piece) for part, piece in self._each(u)])

    def sharp(self, gradient: Array) -> Array:
        return _join([part.sharp(piece) for part, piece in self._each(gradient)])

    def after(self, u: Array) -> Chart:
        return _Product([part.after(piece) for part, piece in self._each(u)], self.slices)

    def beside(self, u: Array) -> Chart:
        return _Product([part.beside(piece) for part, piece in self._each(u)], self.slices)


_CHARTS = {FlatSpace: Chart, StiefelSpace: _Stiefel, GrassmannSpace: _Grassmann, SPDSpace: _SPD}


def chart_of(space: Space) -> Chart | None:
    """For a single problem on the CPU, if its manifold has one."""
    if isinstance(space, PowerSpace):
        return chart_of(space.base)
    if isinstance(space, ProductSpace):
        parts = [part for part in map(chart_of, space.parts) if part is not None]
        is_whole = len(parts) == len(space.parts) and space.x.numel() == space.size
        return _Product(parts, space.manifold.slices) if is_whole else None
    is_sphere = isinstance(space, SphereSpace) and space.manifold.projector is None
    kind = _Sphere if is_sphere else _CHARTS.get(type(space))
    try:
        return None if kind is None else kind(np.atleast_1d(space.x.clone().numpy()))
    except np.linalg.LinAlgError:
        # At the cone's edge, two factorisations may disagree.
        return None


_t = methodcaller("swapaxes", -2, -1)


# For one matrix, each of these has a way that is far quicker than that for a stack.


def _times(first: Array, second: Array) -> Array:
    return first.dot(second) if first.ndim == 2 else first @ second


def _cholesky(matrix: Array) -> Array:
    if matrix.ndim > 2:
        return np.linalg.cholesky(matrix)
    factor, info = (lapack.dpotrf if matrix.itemsize == 8 else lapack.spotrf)(matrix, True)
    if info:
        raise np.linalg.LinAlgError
    return factor


def _inverse(lower: Array) -> Array:
    if lower.ndim > 2:
        # NumPy has no triangular inverse, and some of its versions start threads for each item.
        stack = torch.from_numpy(lower)
        return torch.linalg.solve_triangular(stack, identity_like(stack), upper=False).numpy()
    return (lapack.dtrtri if lower.itemsize == 8 else lapack.strtri)(lower, True)[0]


def _sym(matrix: Array) -> Array:
    return 0.5 * (matrix + _t(matrix))


def _dot(u: Array, v: Array) -> Array:
    return (u * v).dot(np.ones((u.shape[-1], 1), u.dtype))


def _join(pieces: Sequence[Array]) -> Array:
    return np.concatenate(pieces, None)
