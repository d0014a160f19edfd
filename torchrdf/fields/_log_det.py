"""The paper's monotone field on the SPD manifold."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .._base.convert import to_tensor
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import trace_product
from .._linalg.linear_map import LinearMap
from ..manifolds._matrix_spaces import SPDSpace
from ..manifolds._space import Space


class LogDet(nn.Module):
    """`F(X) = 2 ln(det X) X` on SPD. Its zeros are all the matrices of determinant 1.

    A solve checks its start, but a direct call does not: `LogDet()(-I)` is NaN, not an error.

    Example:
        >>> start = torch.diag(torch.tensor([1.0, 4.0]))
        >>> rdf.solve(rdf.fields.LogDet(), start, rdf.manifolds.SPD()).x.diagonal()
        tensor([0.5000, 2.0000])
    """

    def forward(self, x: Tensor) -> Tensor:
        """The field at `x` of shape `(..., m, m)`; NaN outside the cone."""
        return _value(SPDSpace(None, to_tensor(x, "x"), 2))

    def jvp(self, x: Tensor, v: Tensor) -> Tensor:
        """The derivative of the field at `x` along `v`, both of shape `(..., m, m)`."""
        space = SPDSpace(None, x, 2)
        return 2 * (
            trace_product(torch.cholesky_inverse(space.cholesky), v) * x + _log_det(space) * v
        )

    def _evaluator(self, space: Space) -> Evaluator | None:
        return _LogDetEvaluator() if isinstance(space, SPDSpace) else None


def _log_det(space: SPDSpace) -> Tensor:
    return 2 * space.cholesky.diagonal(dim1=-2, dim2=-1).log().sum(-1)[..., None, None]


def _value(space: SPDSpace) -> Tensor:
    return 2 * _log_det(space) * space.x


class _LogDetEvaluator(Evaluator):
    """Uses the factor that the space already has."""

    has_potential = norm_is_conclusive = True

    def compute(self, x: Tensor) -> Tensor:
        return _value(SPDSpace(None, x, 2))

    def evaluate(self, space: Space) -> Point:
        assert isinstance(space, SPDSpace)
        self.count(evaluations=1)
        factor = 2 * _log_det(space) / self.unit
        return Point(space, factor * space.x).with_norm(factor.abs() * space.length)

    def sensitivity(self, point: Point) -> Tensor:
        return point.space.scalar(2.0 * point.x.shape[-1])

    def jacobian(self, point: Point, scale: Tensor) -> LinearMap:
        space = point.space

        def apply(v: Tensor) -> Tensor:
            self.count(products=1)
            return 2 * space.inner(point.x, v) * point.x

        return LinearMap(space, space.project, apply, scale, apply, symmetric=True)
