"""Stiefel, Grassmann and SPD with geoopt's interface."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from .._base.modes import plain
from .._linalg.dense import eps_of, identity_like, orthonormalize, polar, sym
from .._linalg.spectral import Spectrum, matrix_function
from ._geoopt import geoopt
from ._matrix_spaces import GrassmannSpace, SPDSpace, StiefelSpace
from ._space import Space


class _FromSpace:
    """geoopt's methods, in terms of a tangent space."""

    _space_type: type[Space]

    def _space(self, x: Tensor) -> Any:
        return self._space_type(self, x, 2)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        product: Tensor = self._space(x).inner(u, u if v is None else v)
        product = product.expand(torch.broadcast_shapes(product.shape, (*x.shape[:-2], 1, 1)))
        return product if keepdim else product[..., 0, 0]

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        projected: Tensor = self._space(x).project(u)
        return projected

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        gradient: Tensor = self._space(x).sharp(u)
        return gradient

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        logarithm: Tensor = self._space(x).log(y)
        return logarithm

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.inner(x, self.logmap(x, y), keepdim=keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self.dist2(x, y, keepdim=keepdim).sqrt()


class _Frames(_FromSpace, geoopt.Stiefel):  # type: ignore[misc]
    reversible = False
    __scaling__ = geoopt.Manifold.__scaling__.copy()

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return orthonormalize(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        # The geodesic of Edelman, Arias and Smith (1998), equation 2.8.
        x, u = torch.broadcast_tensors(x, u)
        turn, p = x.mT @ u, x.shape[-1]
        top = torch.cat([turn, -u.mT @ u], -1)
        bottom = torch.cat([identity_like(turn).expand_as(turn), turn], -1)
        flow = torch.matrix_exp(torch.cat([top, bottom], -2))[..., :p]
        return torch.cat([x, u], -1) @ flow @ torch.matrix_exp(-turn)

    def projx(self, x: Tensor) -> Tensor:
        q = orthonormalize(x)
        r = q.mT @ x
        sizes = torch.linalg.svdvals(plain(r))
        if bool((sizes[..., -1] > eps_of(x) * sizes[..., 0]).all()):
            return q @ polar(r, sizes)
        left, _, right = torch.linalg.svd(r)
        nearest: Tensor = q @ left @ right
        return nearest


class Stiefel(_Frames):
    """Matrices `(..., m, p)` with orthonormal columns.

    The metric is `tr(uᵀv)`, the retraction is the Q factor of `x + u`, and vectors are
    transported by projection. No m x m matrix is formed.

    Raises:
        NotImplementedError: from `logmap` and `dist`, unless the points are square.

    Example:
        >>> x, u = torch.tensor([[1.0], [0.0]]), torch.tensor([[0.0], [0.75]])
        >>> rdf.manifolds.Stiefel().retr(x, u).T
        tensor([[0.8000, 0.6000]])
    """

    name = "Stiefel"
    _space_type = StiefelSpace


class Grassmann(_Frames):
    """Subspaces, each given by an orthonormal basis `(..., m, p)`.

    Tangent vectors satisfy `xᵀu = 0`, and a field must satisfy `F(xQ) = F(x)Q`.

    As in geoopt, the methods do not check their points: a basis that is not orthonormal gives a
    wrong value or NaN. `logmap` and `dist` also give NaN if the subspaces meet at a right angle.

    Example:
        The distance between two lines is their angle, here π/4, whichever way each points:

        >>> x, y = torch.tensor([[1.0], [0.0]]), -torch.ones(2, 1) / 2**0.5
        >>> rdf.manifolds.Grassmann().dist(x, y)
        tensor(0.7854)
    """

    name = "Grassmann"
    _space_type = GrassmannSpace

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if bool(((x.mT @ u).abs() <= atol).all()):
            return True, None
        return False, f"`x^T u != 0` with atol={atol}"


class SPD(_FromSpace, geoopt.SymmetricPositiveDefinite):  # type: ignore[misc]
    """Symmetric positive definite matrices `(..., m, m)` with the metric `tr(u x⁻¹ v x⁻¹)`.

    `retr` is the exponential map, so an optimiser cannot leave the cone, and `transp` is parallel
    transport. The solvers use the cheaper `x + u`, and reject a trial outside the cone.

    As in geoopt, the methods do not check their points: `dist(I, -I)` is NaN, not an error.

    Example:
        From I, the distance is the norm of the eigenvalues' logarithms:

        >>> rdf.manifolds.SPD().dist(torch.eye(2), torch.diag(torch.tensor([0.3, 0.4]).exp()))
        tensor(0.5000)
    """

    name = "SPD"
    _space_type = SPDSpace

    def __init__(self) -> None:
        super().__init__()

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        space = self._space(x)
        point: Tensor = space.color(torch.matrix_exp(sym(space.whiten(u))))
        return point

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        space = self._space(x)
        white = space.whiten(y)
        root = matrix_function(white, Spectrum.of(white, torch.sqrt))
        moved: Tensor = space.color(root @ space.whiten(v) @ root)
        return moved

    def projx(self, x: Tensor) -> Tensor:
        x = sym(x)
        if self._check_point_on_manifold(x)[0]:
            return x
        values, vectors = torch.linalg.eigh(x)
        size = values.abs().amax(-1, keepdim=True)
        floor = math.sqrt(eps_of(x)) * torch.where(size > 0, size, 1.0)
        return sym((vectors * values.maximum(floor)[..., None, :]) @ vectors.mT)

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if x.shape[-1] != x.shape[-2] or not torch.allclose(x, x.mT, atol=atol, rtol=rtol):
            return False, f"`x != x^T` with atol={atol}, rtol={rtol}"
        if not bool(self._space(x).cholesky.isfinite().all()):
            return False, "`x` is not positive definite"
        return True, None

    def extra_repr(self) -> str:
        return ""
