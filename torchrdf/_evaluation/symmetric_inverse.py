"""Products with the inverse of a symmetric matrix."""

from __future__ import annotations

import scipy.sparse.linalg
import torch
from torch import Tensor

from .._base import validation
from .._base.agreement import agreeing
from .._base.modes import no_autograd
from .._linalg.dense import eps_of
from .._linalg.linear_map import Goal, LinearMap
from .._linalg.linear_solve import least_squares
from .._linalg.operators import Operator, tracked_product
from .._linalg.sparse import SparseOperator
from ..manifolds._space import Space


class Inverse(Operator):
    """Factorises a dense matrix, or on the host a sparse one, once; iterates on any other."""

    def __init__(self, matrix: Operator, name: str) -> None:
        self.matrix, self.shape, self.name = matrix, matrix.shape, name
        self.dtype, self.device, self.ranks = matrix.dtype, matrix.device, matrix.ranks
        self._dense = self._sparse = None
        problem, advice = f"{name} is singular", "Add a multiple of the identity."
        with no_autograd():
            if (stored := matrix.stored()) is not None:
                self._dense = torch.linalg.lu_factor_ex(stored)[:2]
                pivots = self._dense[0].diagonal(dim1=-2, dim2=-1).abs()
            elif isinstance(matrix, SparseOperator):
                try:
                    self._sparse = scipy.sparse.linalg.splu(matrix.to_scipy().tocsc())
                except RuntimeError:
                    raise ValueError(f"{problem}. {advice}") from None
                pivots = torch.from_numpy(abs(self._sparse.U.diagonal()))
            else:
                return
            validation.refuse(
                ~(pivots.amin(-1) > eps_of(pivots) * pivots.amax(-1)), problem, advice
            )

    def multiply(self, x: Tensor) -> Tensor:
        if self._dense is not None:
            solution: Tensor = torch.linalg.lu_solve(*self._dense, x)
            return solution
        if (factors := self._sparse) is not None:
            assert isinstance(self.matrix, SparseOperator)
            return self.matrix.on_columns(
                lambda b: torch.from_numpy(factors.solve(b.numpy(force=True))).to(b.device), x
            )
        space, product = Space(None, x, 2), self.matrix.multiply
        scale = self.matrix.rounded_magnitude * space.scalar(1.0)
        op = LinearMap(space, space.project, product, scale, product, symmetric=True, regular=True)
        goal = Goal(eps_of(x) * space.safe_norm(x), space.scalar(0.0), 20 * self.size + 100)
        # Autograd may ask for this product too, outside any solve.
        with agreeing(self.ranks):
            result = least_squares(op, x, goal)
        validation.refuse(
            (space.is_finite(x) > result.solved).reshape(space.batch),
            f"{self.name} is singular, or too ill-conditioned to iterate on",
            "Add a multiple of the identity, or pass it as a dense or sparse matrix.",
        )
        return torch.where(result.solved, result.x, torch.nan)

    def __matmul__(self, x: Tensor) -> Tensor:
        solution = tracked_product(self, None, x)
        if self.matrix.may_need_gradient():
            # The factors are constants; each refinement gets one more derivative in L right.
            for _ in range(3):
                solution = solution + tracked_product(self, None, x - self.matrix @ solution)
        return solution
