"""A matrix that should be positive definite: the test, and a rough inverse that comes of it."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .column_cg import ColumnSolution, solve_columns
from .composite import combine
from .dense import column_dot, column_norms, eps_of, identity_like
from .factor import Factor, Structure
from .operators import DenseOperator, Operator
from .scaling import estimated_diagonal
from .sparse import Pattern, SparseOperator

# Up to this order a dense Cholesky factor takes milliseconds, so no other way is worth a try.
_MAX_DENSE_ORDER = 512


def is_definite(operator: Operator) -> Tensor:
    """One flag for each matrix."""
    matrix = operator.stored()
    if matrix is None:
        return Mass(operator).definite
    if matrix.dtype == torch.float64 and operator.size > _MAX_DENSE_ORDER:
        # float32 is twice as quick, and what passes there is definite with room to spare.
        definite = _cholesky(DenseOperator(matrix.float()))[1]
        if bool(definite.all()):
            return definite
    return _cholesky(operator)[1]


def is_semidefinite(operator: Operator) -> Tensor:
    """One flag for each matrix: whether raising its diagonal by its rounding makes it definite."""
    size, wide, diagonal = operator.size, operator.widened() or operator, operator.diagonal()
    if diagonal is None:
        diagonal = estimated_diagonal(operator)
    # A row with nothing on its diagonal must be empty, in the unit of the least other row.
    least = diagonal.where(diagonal > 0, torch.inf).amin(-2, keepdim=True).nan_to_num(1.0, 1.0)
    wide = wide.scaled(diagonal.maximum(least).to(wide.dtype).rsqrt())
    lift = 16 * max(
        eps_of(diagonal) * min(size, 1000) ** 0.5, torch.finfo(torch.float64).eps * size
    )
    if (stored := wide.stored()) is not None:
        return is_definite(DenseOperator(stored + lift * identity_like(stored)))
    index = torch.arange(size, device=wide.device)
    ones = torch.ones_like(index, dtype=wide.dtype)
    identity = SparseOperator(Pattern.of_entries(index, index, size), ones, (size, size))
    return is_definite(combine([1.0, lift], [wide, identity]))


class Mass:
    """The B of `A x = λ B x`.

    Attributes:
        weights: `(..., m, 1)`, the diagonal. If that cannot be read off, an estimate of it, or
            B's size where that balances it well enough.
        balanced: B with rows and columns divided by the roots of the weights.
        definite: one flag for each matrix. A large and ill-conditioned one without a factor
            passes if conjugate gradients find no fault.
    """

    # Conjugate gradients cannot reduce a random vector's part along an eigenvalue that is not
    # positive. That part is smaller than this with about this probability.
    chance = 1e-5
    # The steps that they get before a factor is tried, and if there is none.
    steps_before_factor, max_steps = 60, 2000
    # A matrix whose inverse stretches a random vector by less is as good as its diagonal.
    well_conditioned = 10.0
    rough = 0.01

    def __init__(self, operator: Operator) -> None:
        self.is_diagonal = isinstance(operator, SparseOperator) and operator.is_diagonal()
        small = operator.size <= _MAX_DENSE_ORDER
        self.is_dense = not self.is_diagonal and (small or operator.stored() is not None)
        self.operator = operator = DenseOperator(operator.to_dense()) if self.is_dense else operator
        self._factor: Factor | None = None
        self._is_nearly_diagonal = self.is_diagonal
        diagonal = operator.diagonal()
        if diagonal is not None:
            self._balance_and_test(diagonal)
            return
        self._balance(operator.magnitude.expand(*operator.shape[:-1], 1))
        self.definite = self._test_briefly()[1].solved[..., 0, 0]
        if not self._is_nearly_diagonal:
            self._balance_and_test(estimated_diagonal(operator))

    def _balance(self, diagonal: Tensor) -> None:
        self.weights = torch.where(diagonal > 0, diagonal, 1.0)
        self.balanced = self.operator.scaled(self.weights.rsqrt())

    def _balance_and_test(self, diagonal: Tensor) -> None:
        self._balance(diagonal)
        self.definite = (diagonal > 0).all(-2)[..., 0]
        if self.is_dense:
            self.root, sound = _cholesky(self.balanced)
            self.definite &= sound
        elif not self.is_diagonal and bool(self.definite.all()):
            self.definite = self._test_by_solving()

    @cached_property
    def root(self) -> Tensor:
        """The dense Cholesky factor of `balanced`."""
        return _cholesky(self.balanced)[0]

    @property
    def is_factored(self) -> bool:
        """Whether it is so ill-conditioned that it has been given a sparse factor."""
        return self._factor is not None

    def solve(self, block: Tensor) -> Tensor:
        """Roughly `inverse(balanced) @ block`."""
        if self.is_dense:
            return torch.cholesky_solve(block, self.root)
        if self._factor is not None:
            return self._factor.solve(block)
        if self._is_nearly_diagonal:
            return block
        return self._iterate(block, self.rough * column_norms(block), self.max_steps).x

    def _iterate(self, block: Tensor, tolerance: Tensor, steps: int) -> ColumnSolution:
        product = self.balanced.multiply
        return solve_columns(lambda v, _: product(v), lambda v, _: v, block, tolerance, steps)

    def _test_solve(self, steps: int) -> tuple[Tensor, ColumnSolution]:
        b = self.balanced.probe_vectors()[..., :1]
        return b, self._iterate(b, torch.full_like(b[..., :1, :], self.chance), steps)

    def _test_briefly(self) -> tuple[Tensor, ColumnSolution]:
        b, found = self._test_solve(self.steps_before_factor)
        near = column_norms(found.x) < self.well_conditioned * column_norms(b)
        self._is_nearly_diagonal = bool((found.solved & near & ~found.indefinite).all())
        return b, found

    def _test_by_solving(self) -> Tensor:
        matrix, (b, (x, solved, indefinite)) = self.balanced, self._test_briefly()
        if self._is_nearly_diagonal or bool(indefinite.any()):
            return ~indefinite[..., 0, 0]
        entries = matrix.to_scipy() if isinstance(matrix, SparseOperator) else None
        if entries is not None and not matrix.batch and Structure.of(entries).fits:
            self._factor = Factor.if_definite(entries)
            x = b * torch.nan if self._factor is None else self._factor.solve(b)
        elif not bool(solved.all()):
            x, _, indefinite = self._test_solve(self.max_steps)[1]
        # x is mostly the lowest eigenvector, if that is near zero.
        return (~indefinite & (column_dot(x, b) > 4 * eps_of(x) * column_dot(x, x)))[..., 0, 0]


class SingularMass(Mass):
    """A semidefinite B. The diagonal of a definite A, the `stiffness`, stands in for its own."""

    def __init__(self, operator: Operator, stiffness: Mass) -> None:
        self.operator, self.stiffness = operator, stiffness
        self.is_dense, self._factor, self._is_nearly_diagonal = False, None, True
        self._balance(stiffness.weights * operator.scaled(stiffness.weights.rsqrt()).magnitude)


def _cholesky(operator: Operator) -> tuple[Tensor, Tensor]:
    """The factor, and whether the matrix is definite by more than rounding."""
    matrix = operator.to_dense()
    factor, info = torch.linalg.cholesky_ex(matrix)
    # Rounding lets many singular matrices through Cholesky. Their inverse gives them away.
    probes = identity_like(matrix) if operator.size <= 64 else operator.probe_vectors() / 2
    probes = matrix.diagonal(dim1=-2, dim2=-1)[..., None].sqrt() * probes
    inverse_trace = (
        torch.linalg.solve_triangular(factor, probes, upper=False).square().sum((-2, -1))
    )
    return factor, (info == 0) & (4 * eps_of(matrix) * inverse_trace < 1)
