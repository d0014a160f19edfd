"""Many points of one manifold as one point."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from ._geoopt import geoopt
from ._space import Space


class Power(geoopt.Manifold):  # type: ignore[misc]
    """The last `ndim` batch dimensions of `base` belong to one point.

    `Power(geoopt.Sphere())` has points `(n, 3)`: n unit vectors that one field may couple. Each
    operation is one batched call of `base`.

    Args:
        base: any geoopt manifold.
        ndim: how many dimensions count the points.

    Raises:
        TypeError: if `base` is no instance of a geoopt manifold.
        ValueError: if `ndim` is below 1.

    Example:
        Four unit vectors each turn by π/2, which is one distance of π:

        >>> x = torch.eye(4)
        >>> rdf.manifolds.Power(geoopt.Sphere()).dist(x, x.roll(1, 0))
        tensor(3.1416)
    """

    def __init__(self, base: Any, ndim: int = 1) -> None:
        super().__init__()
        if not isinstance(base, geoopt.Manifold):
            raise TypeError(f"base must be an instance of geoopt.Manifold, got {base!r}.")
        self.base, self.ndim = base, base.ndim + validation.integer(ndim, "ndim", 1)
        self.name, self.reversible = f"Power({base.name})", base.reversible

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return self._total(self.base.inner(x, u, v, keepdim=True), keepdim)

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Any:
        return self.base.component_inner(x, u, v)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._total(self.base.dist2(x, y, keepdim=True), keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.dist2(x, y, keepdim=keepdim).sqrt()

    def proju(self, x: Tensor, u: Tensor) -> Any:
        return self.base.proju(x, u)

    def projx(self, x: Tensor) -> Any:
        return self.base.projx(x)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Any:
        return self.base.egrad2rgrad(x, u)

    def retr(self, x: Tensor, u: Tensor) -> Any:
        return self.base.retr(x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Any:
        return self.base.expmap(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Any:
        return self.base.logmap(x, y)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Any:
        return self.base.transp(x, y, v)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> Any:
        return self.base.retr_transp(x, u, v)

    def random(self, *size: Any, **options: Any) -> Any:
        return geoopt.ManifoldTensor(self.base.random(*size, **options).data, manifold=self)

    def origin(self, *size: Any, **options: Any) -> Any:
        return geoopt.ManifoldTensor(self.base.origin(*size, **options).data, manifold=self)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> Any:
        fits, reason = super()._check_shape(shape, name)
        return self.base._check_shape(shape, name) if fits else (fits, reason)

    def _check_point_on_manifold(self, x: Tensor, **tolerances: float) -> Any:
        return self.base._check_point_on_manifold(x, **tolerances)

    def _check_vector_on_tangent(self, x: Tensor, u: Tensor, **tolerances: float) -> Any:
        return self.base._check_vector_on_tangent(x, u, **tolerances)

    def _total(self, values: Tensor, keepdim: bool) -> Tensor:
        return values.sum(tuple(range(-self.ndim, 0)), keepdim=keepdim)


class PowerSpace(Space):
    """Vectors are those of `base`, and scalars are summed over its points."""

    def __init__(self, manifold: Any, base: Space, ndim: int) -> None:
        super().__init__(manifold, base.x, ndim)
        self.base, self.flat = base, base.flat
        self.embedded, self.can_whiten = base.embedded, base.can_whiten

    def at(self, x: Tensor) -> PowerSpace:
        return PowerSpace(self.manifold, self.base.at(x), self.ndim)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        if self.embedded:
            return self.total(u * v)
        return self.total(self.base.inner(u, v))

    def safe_norm(self, u: Tensor) -> Tensor:
        return Space(None, self.x, self.ndim).safe_norm(self.base.safe_norm(u))

    def project(self, u: Tensor) -> Tensor:
        return self.base.project(u)

    def lower(self, u: Tensor) -> Tensor:
        return self.base.lower(u)

    def sharp(self, gradient: Tensor) -> Tensor:
        return self.base.sharp(gradient)

    def whiten(self, u: Tensor) -> Tensor:
        return self.base.whiten(u)

    def dual(self, u: Tensor) -> Tensor:
        return self.base.dual(u)

    def color(self, u: Tensor) -> Tensor:
        return self.base.color(u)

    def from_dual(self, u: Tensor) -> Tensor:
        return self.base.from_dual(u)

    def bent(self, u: Tensor) -> Tensor:
        return self.base.bent(u)

    def retract(self, u: Tensor) -> tuple[PowerSpace, Tensor]:
        moved, valid = self.base.retract(u)
        valid = valid.all(self.dims, keepdim=True)
        if valid.is_cpu and bool(valid.all()):
            return PowerSpace(self.manifold, moved, self.ndim), valid
        return self._accept(moved.x, valid)

    def log(self, y: Tensor) -> Tensor:
        return self.base.log(y)

    def snap(self) -> Tensor:
        return self.base.snap()

    def anchor(self) -> Tensor:
        return self.base.anchor()

    def isotropic(self, u: Tensor) -> Tensor:
        return self.base.isotropic(u)

    def mixed(self, u: Tensor) -> Tensor:
        return self.base.mixed(u)

    @property
    def free_entries(self) -> Tensor:
        return self.base.free_entries

    @cached_property
    def length(self) -> Tensor:
        return self._joint(self.base.length)

    @property
    def max_step(self) -> Tensor:
        return self._joint(self.base.scalar(1.0) * self.base.max_step)

    def _joint(self, lengths: Tensor) -> Tensor:
        joint: Tensor = torch.linalg.vector_norm(lengths, dim=self.dims, keepdim=True)
        return joint
