"""From any geoopt manifold to a tangent space."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.convert import require_device
from .._linalg.dense import eps_of
from ._complex import ComplexMatrices, ComplexSpace
from ._geoopt import geoopt
from ._geoopt_spaces import (
    CustomSpace,
    LorentzSpace,
    ProductSpace,
    SphereSpace,
    StereographicSpace,
    split_product,
)
from ._matrix_manifolds import Grassmann
from ._matrix_spaces import CanonicalStiefelSpace, GrassmannSpace, SPDSpace, StiefelSpace
from ._power import Power, PowerSpace
from ._space import FlatSpace, Space

_SPACES: tuple[tuple[type, type[Space]], ...] = (
    (Grassmann, GrassmannSpace),
    (geoopt.CanonicalStiefel, CanonicalStiefelSpace),
    (geoopt.Stiefel, StiefelSpace),
    (geoopt.SymmetricPositiveDefinite, SPDSpace),
    (geoopt.Euclidean, FlatSpace),
    (geoopt.Sphere, SphereSpace),
    (geoopt.Stereographic, StereographicSpace),
    (geoopt.Lorentz, LorentzSpace),
)
_REFUSED = (
    (
        geoopt.BirkhoffPolytope,
        "its proju is no projection, and its retraction is accurate to 1e-6 only",
    ),
    (geoopt.manifolds.siegel.siegel.SiegelManifold, "the points of a Siegel manifold are complex"),
)
_GEOMETRY = ("inner", "proju", "projx", "retr", "egrad2rgrad", "logmap")
# A given point may be off its manifold by this share of its size, or by so many of its roundings.
_OFF_SHARE, _OFF_ROUNDINGS = 1e-4, 8


def resolve_manifold(manifold: Any, point: Any = None, name: str = "x0") -> Any:
    """The manifold that was passed, or else the one that `point` carries."""
    if manifold is None:
        manifold = getattr(point, "manifold", None)
        if manifold is None:
            raise TypeError(
                f"manifold is missing. Pass one, such as geoopt.Euclidean(), "
                f"or make {name} a geoopt.ManifoldTensor."
            )
    if not isinstance(manifold, geoopt.Manifold):
        raise TypeError(f"manifold must be an instance of geoopt.Manifold, got {manifold!r}.")
    for part in manifold.modules():
        for kind, reason in _REFUSED:
            if isinstance(part, kind):
                raise TypeError(f"manifold {type(part).__name__} is not supported: {reason}.")
        metric = getattr(part, "default_metric", None)
        if isinstance(part, geoopt.SymmetricPositiveDefinite) and metric.name != "AIM":  # type: ignore[union-attr]
            raise TypeError(
                f"manifold SymmetricPositiveDefinite({metric.name!r}) is not supported: "  # type: ignore[union-attr]
                "geoopt has only the distance of that metric."
            )
    return manifold


def resolve_manifolds(manifold: Any) -> Any:
    """One manifold, or a tuple of them as a module."""
    if isinstance(manifold, (tuple, list)):
        return torch.nn.ModuleList(map(resolve_manifold, manifold))
    return resolve_manifold(manifold)


def same_geometry(first: Any, second: Any) -> bool:
    """Whether a gradient on one manifold is that on the other, however their points are grouped."""
    if first is second:
        return True
    for one, other in ((first, second), (second, first)):
        if isinstance(one, (geoopt.Scaled, Power)):
            return same_geometry(one.base, other)
    if type(first) is not type(second) or not _has_stock_geometry(type(first)):
        return False
    parts, tensors = (
        [list(held(m)) for m in (first, second)]
        for held in (torch.nn.Module.children, lambda m: (m._parameters | m._buffers).values())
    )
    return (
        len(parts[0]) == len(parts[1])
        and all(map(same_geometry, *parts))
        and all(a is b or _are_equal_constants(a, b) for a, b in zip(*tensors))
    )


def _are_equal_constants(a: Tensor | None, b: Tensor | None) -> bool:
    if a is None or b is None or a.requires_grad or b.requires_grad:
        return False
    return a.dtype == b.dtype and a.device == b.device and a.equal(b)


def space_at(manifold: Any, x: Tensor, ndim: int | None = None) -> Space:
    """The tangent spaces at `x`. A manifold with `ndim = 0` takes the whole tensor as a point."""
    # Scaling changes neither the points nor `inner`.
    while isinstance(manifold, geoopt.Scaled):
        manifold = manifold.base
    if ndim is None:
        ndim = manifold.ndim or x.ndim
    if isinstance(manifold, ComplexMatrices):
        return ComplexSpace(manifold, x, ndim)
    if _has_stock_geometry(type(manifold)):
        if isinstance(manifold, Power):
            base = space_at(manifold.base, x, manifold.base.ndim)
            return (
                FlatSpace(manifold, x, ndim)
                if isinstance(base, FlatSpace)
                else PowerSpace(manifold, base, ndim)
            )
        if isinstance(manifold, geoopt.ProductManifold):
            pieces = zip(manifold.manifolds, split_product(manifold, x), manifold.shapes)
            # A factor's dimensions before its manifold's own stack several points.
            parts = [
                space_at(part, piece, part.ndim or len(shape)) for part, piece, shape in pieces
            ]
            return ProductSpace(manifold, x, parts)
        for kind, space in _SPACES:
            if isinstance(manifold, kind):
                return space(manifold, x, ndim)
    return CustomSpace(manifold, x, ndim)


def in_real_coordinates(manifold: Any) -> Any:
    """The manifold of the real and imaginary parts of the complex points of `manifold`."""
    if isinstance(manifold, geoopt.Scaled):
        return in_real_coordinates(manifold.base)
    if isinstance(manifold, Power):
        return Power(in_real_coordinates(manifold.base), manifold.ndim - manifold.base.ndim)
    space = next((space for kind, space in _SPACES if isinstance(manifold, kind)), CustomSpace)
    if _has_stock_geometry(type(manifold)):
        if issubclass(space, (StiefelSpace, SPDSpace)):
            return ComplexMatrices(manifold, space)
        if space is FlatSpace or (space is SphereSpace and manifold.projector is None):
            return manifold
    raise TypeError(
        f"The point is complex, but the {manifold.name} manifold is real. Complex points are for "
        "Euclidean, a whole Sphere, Stiefel, Grassmann and SPD."
    )


def checked_space(
    manifold: Any, x: Tensor, name: str, rounding: float, ndim: int | None = None
) -> Space:
    """The space at `x`, once it is moved onto the manifold from within `rounding` of it."""
    require_shape(manifold, x, name)
    _require_curvatures_fit(manifold, x, name)
    for tensor in itertools.chain(manifold.parameters(), manifold.buffers()):
        if tensor.ndim or not tensor.is_cpu:
            require_device(tensor.device, x.device, "manifold")
    space = space_at(manifold, x, ndim)
    if 0 in space.point_shape:
        raise ValueError(f"{name} has shape {tuple(x.shape)}, so its points have no entries.")
    validation.require_finite(x, name, space.ndim)
    if (snapped := space.snap()) is x:
        return space.at(x.clone(memory_format=torch.contiguous_format))
    distance, size = space.largest(snapped - x), space.largest(x)
    off = ~(distance <= max(_OFF_SHARE, _OFF_ROUNDINGS * rounding) * size)
    if isinstance(getattr(space, "real", space), SPDSpace):
        kind = "Hermitian" if isinstance(space, ComplexSpace) else "symmetric"
        problem = f"is not {kind} positive definite"
        advice = "If it is a rank-deficient covariance, add shrinkage: C + alpha * I."
    else:
        problem = f"is not on the {manifold.name} manifold"
        advice = f"Pass manifold.projx({name})."
    validation.refuse(off.reshape(space.batch), f"{name} {problem}", advice)
    return space.at(torch.where(distance <= 2 * eps_of(x) * size, x, snapped).contiguous())


def require_shape(manifold: Any, x: Tensor, name: str) -> None:
    if x.ndim < manifold.ndim:
        fits, reason = False, f"a point has {manifold.ndim} dimensions"
    elif isinstance(getattr(manifold, "base", manifold), geoopt.SymmetricPositiveDefinite):
        fits, reason = x.shape[-1] == x.shape[-2], "a point is a square matrix"
    else:
        fits, reason = manifold.check_point(x, explain=True)
    if not fits:
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, which does not fit the {manifold.name} "
            f"manifold: {reason}."
        )


def curvature_shape(manifold: Any) -> tuple[int, ...]:
    """`()` for one curvature or none. Otherwise it broadcasts against the points."""
    while isinstance(manifold, (geoopt.Scaled, Power)):
        manifold = manifold.base
    curved = isinstance(manifold, (geoopt.Stereographic, geoopt.Lorentz))
    return tuple(manifold.k.shape) if curved else ()


def _require_curvatures_fit(manifold: Any, x: Tensor, name: str) -> None:
    shape, room = curvature_shape(manifold), (*x.shape[:-1], 1)
    pairs = list(itertools.zip_longest(reversed(shape), reversed(room), fillvalue=1))
    if all(have in (1, want) for have, want in pairs):
        return
    advice = f"Pass one curvature, or a shape that broadcasts to {room}."
    if shape[-1] == 1 and all(1 in pair or pair[0] == pair[1] for pair in pairs):
        full = (*torch.broadcast_shapes(shape, room)[:-1], x.shape[-1])
        advice = f"To share it among the problems, pass {name}.expand{full}."
    raise ValueError(
        f"{name} has shape {tuple(x.shape)}, but the curvature of manifold has shape {shape}. "
        + advice
    )


def reshaped(manifold: Any, change: Callable[[str, Tensor], Tensor]) -> Any:
    """A view of `manifold` with each of its named tensors changed, and still differentiable."""
    view = copy.copy(manifold)
    held = manifold._parameters | manifold._buffers
    vars(view).update(
        _parameters={},
        _buffers={name: t if t is None else change(name, t) for name, t in held.items()},
        _modules={name: reshaped(part, change) for name, part in manifold._modules.items()},
    )
    return view


def _has_stock_geometry(kind: type) -> bool:
    """Whether a class leaves the geometry as geoopt or this package defines it."""
    others = (b for b in kind.__mro__ if not b.__module__.startswith(("geoopt.", "torchrdf.")))
    return not any(name in members for members in map(vars, others) for name in _GEOMETRY)
