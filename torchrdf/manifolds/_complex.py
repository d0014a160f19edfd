"""Manifolds of complex points, in real coordinates.

A point `(..., n)` becomes `(..., 2n)`, with each imaginary part after its real part. A frame or a
definite matrix takes its geometry from its real form, which lies on the real manifold of twice the
size as a totally geodesic part.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._linalg.real_form import LENGTH, complex_form, real_form
from ._geoopt import geoopt
from ._space import Space


def to_real(point: Tensor) -> Tensor:
    parts = torch.stack([point.real, point.imag], -1)
    return parts.flatten(-2) if point.ndim else parts


def to_complex(coordinates: Tensor, ndim: int = 1) -> Tensor:
    """With no dimensions, a point is one number."""
    point = torch.complex(coordinates[..., 0::2], coordinates[..., 1::2])
    return point if ndim else point[0]


class ComplexMatrices(geoopt.Manifold):  # type: ignore[misc]
    """The complex points of `base`, whose real ones have a `space`. Only solves see it."""

    ndim = 2
    # geoopt demands these. The solvers ask the space.
    inner = proju = projx = retr = expmap = transp = egrad2rgrad = None
    _check_point_on_manifold = _check_vector_on_tangent = None

    def __init__(self, base: Any, space: type[Space]) -> None:
        super().__init__()
        self.real, self.space, self.name = base, space, f"complex {base.name}"

    def check_point(self, x: Tensor, *, explain: bool = False) -> Any:
        return (True, None) if explain else True


def _through_real_form(name: str) -> Any:
    def method(self: ComplexSpace, u: Tensor) -> Tensor:
        return _coordinates(getattr(self.real, name)(_form(u)))

    return method


class ComplexSpace(Space):
    """Each operation is that of the `real` space, with the metric halved."""

    def __init__(self, manifold: Any, x: Tensor, ndim: int, real: Space | None = None) -> None:
        super().__init__(manifold, x, ndim)
        self.real = real or manifold.space(manifold.real, _form(x), 2)
        self.bounded, self.embedded = self.real.bounded, self.real.embedded

    project, lower, sharp, whiten, color, bent, log, isotropic = map(
        _through_real_form,
        ["project", "lower", "sharp", "whiten", "color", "bent", "log", "isotropic"],
    )

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.total(u * v) if self.embedded else 0.5 * self.real.inner(_form(u), _form(v))

    def safe_norm(self, u: Tensor) -> Tensor:
        return super().safe_norm(u) if self.embedded else self.real.safe_norm(_form(u)) / LENGTH

    def retract(self, u: Tensor) -> tuple[ComplexSpace, Tensor]:
        moved, valid = self.real.retract(_form(u))
        return self.at(_coordinates(moved.x)), valid

    def snap(self) -> Tensor:
        return _coordinates(self.real.snap())

    @cached_property
    def length(self) -> Tensor:
        return self.real.length / LENGTH

    @property
    def max_step(self) -> Tensor | float:
        return self.real.max_step / LENGTH


def _form(coordinates: Tensor) -> Tensor:
    return real_form(to_complex(coordinates))


def _coordinates(form: Tensor) -> Tensor:
    return to_real(complex_form(form))
