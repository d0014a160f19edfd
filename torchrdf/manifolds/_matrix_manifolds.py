"""Stiefel, Grassmann and SPD with geoopt's interface."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from .._base.interception import with_tensors
from .._base.modes import detached
from .._linalg.decompositions import batched_eigh, thin_svd
from .._linalg.dense import eps_of, identity_like, orthonormalize, polar, sym
from .._linalg.real_form import LENGTH, complex_form, real_form
from .._linalg.spectral import Spectrum, matrix_function
from ._geoopt import geoopt
from ._matrix_spaces import GrassmannSpace, SPDSpace, StiefelSpace
from ._space import Space

Method = TypeVar("Method", bound=Callable[..., Any])


def _also_complex(method: Method) -> Method:
    """Complex points and vectors go through their real forms."""

    @functools.wraps(method)
    def either(self: Any, *args: Any, **kwargs: Any) -> Any:
        given = [t for t in (*args, *kwargs.values()) if isinstance(t, Tensor)]
        if not any(tensor.is_complex() for tensor in given):
            return method(self, *args, **kwargs)
        args, kwargs = with_tensors(real_form, (args, kwargs))
        result = method(self, *args, **kwargs)
        if method.__name__ == "inner":
            return result / LENGTH**2
        return complex_form(result) if isinstance(result, Tensor) else result

    return cast(Method, either)


class _FromSpace:
    """geoopt's methods, in terms of a tangent space."""

    _space_type: type[Space]

    def _space(self, x: Tensor) -> Any:
        return self._space_type(self, x, 2)

    @_also_complex
    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        product: Tensor = self._space(x).inner(u, u if v is None else v)
        product = product.expand(torch.broadcast_shapes(product.shape, (*x.shape[:-2], 1, 1)))
        return product if keepdim else product[..., 0, 0]

    @_also_complex
    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        projected: Tensor = self._space(x).project(u)
        return projected

    @_also_complex
    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        gradient: Tensor = self._space(x).sharp(u)
        return gradient

    @_also_complex
    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    @_also_complex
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
    _check_point_on_manifold = _also_complex(geoopt.Stiefel._check_point_on_manifold)
    _check_vector_on_tangent = _also_complex(geoopt.Stiefel._check_vector_on_tangent)

    @_also_complex
    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return orthonormalize(x + u)

    @_also_complex
    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        # The geodesic of Edelman, Arias and Smith (1998), equation 2.8.
        x, u = torch.broadcast_tensors(x, u)
        turn, p = x.mT @ u, x.shape[-1]
        top = torch.cat([turn, -u.mT @ u], -1)
        bottom = torch.cat([identity_like(turn).expand_as(turn), turn], -1)
        flow = torch.matrix_exp(torch.cat([top, bottom], -2))[..., :p]
        return torch.cat([x, u], -1) @ flow @ torch.matrix_exp(-turn)

    @_also_complex
    def projx(self, x: Tensor) -> Tensor:
        q = orthonormalize(x)
        r = q.mT @ x
        sizes = torch.linalg.svdvals(detached(r))
        if bool((sizes[..., -1] > eps_of(x) * sizes[..., 0]).all()):
            return q @ polar(r, sizes)
        left, _, right = thin_svd(r)
        nearest: Tensor = q @ left @ right
        return nearest


class Stiefel(_Frames):
    """Real or complex matrices `(..., m, p)` with orthonormal columns.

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

    @_also_complex
    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        if bool(((x.mT @ u).abs() <= atol).all()):
            return True, None
        return False, f"`x^T u != 0` with atol={atol}"


class SPD(_FromSpace, geoopt.SymmetricPositiveDefinite):  # type: ignore[misc]
    """Positive definite matrices `(..., m, m)`, real or complex, with the metric `tr(u x⁻¹ v x⁻¹)`.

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
    _check_vector_on_tangent = _also_complex(
        geoopt.SymmetricPositiveDefinite._check_vector_on_tangent
    )

    def __init__(self) -> None:
        super().__init__()

    @_also_complex
    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        space = self._space(x)
        point: Tensor = space.color(torch.matrix_exp(sym(space.whiten(u))))
        return point

    @_also_complex
    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    @_also_complex
    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        space = self._space(x)
        white = space.whiten(y)
        root = matrix_function(white, Spectrum.of(white, torch.sqrt))
        moved: Tensor = space.color(root @ space.whiten(v) @ root)
        return moved

    @_also_complex
    def projx(self, x: Tensor) -> Tensor:
        x = sym(x)
        if self._check_point_on_manifold(x)[0]:
            return x
        values, vectors = batched_eigh(x)
        size = values.abs().amax(-1, keepdim=True)
        floor = math.sqrt(eps_of(x)) * torch.where(size > 0, size, 1.0)
        return sym((vectors * values.maximum(floor)[..., None, :]) @ vectors.mT)

    @_also_complex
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
