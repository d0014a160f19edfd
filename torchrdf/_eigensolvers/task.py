"""The input and output of every eigensolver: `EigenTask` and `Eigenpairs`.

A solver finds the p lowest eigenpairs and a few more, the *guard vectors*. Those speed up the last
wanted pairs, and estimate the gap between eigenvalues p and p + 1, the *edge* of the subspace.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.convert import require_room
from .._checks.tolerances import LEVELS, MARGIN, NEGLIGIBLE_ERROR
from .._linalg.definite import Mass
from .._linalg.dense import eps_of
from .._linalg.linear_map import Product
from .._linalg.operators import Operator, root_mean_square

# A rough inverse of `A - shift B` past the known eigenvalues, with a shift for each column.
ShiftedInverse = Callable[[Tensor, Tensor], Tensor]
# Hears the products with one column that a method has taken, and how many more it expects.
# A true answer makes it give up.
TooSlow = Callable[[float, float], bool]

# The gap counts as known once the first guard's residual is this small a share of it.
GUARD_SHARE = 0.1
# A method aims a little below a given tolerance, since the final residual is rounded anew.
_BELOW_TOLERANCE = 0.95


class Method(enum.Enum):
    """The eigensolvers. `CHECK_START` accepts a warm start only if it has already converged."""

    CHECK_START = enum.auto()
    DIRECT = enum.auto()
    FEW_ROWS = enum.auto()
    JACOBI = enum.auto()
    LOBPCG = enum.auto()
    CHEBYSHEV = enum.auto()
    UNRESTARTED_LANCZOS = enum.auto()
    LANCZOS = enum.auto()
    SHIFT_INVERT = enum.auto()


class Budget:
    """Counts a solver's steps down. `MonitoredBudget` also reports them.

    A `firm` budget also rules out a full decomposition that would cost more than its steps.
    Otherwise a decomposition counts as one step.
    """

    def __init__(self, remaining: int, firm: bool = False) -> None:
        self.remaining, self.firm = remaining, firm

    def spend(self, x: Callable[[], Tensor], residual: Tensor | None, phase: str) -> None:
        """Note a step. With no `residual`, the next evaluation of the field will give it."""
        self.remaining -= 1


class InnerBudget(Budget):
    """Passes on the steps of an inner solve, with x mapped by `outward`, and keeps `reserve`."""

    def __init__(self, outer: Budget, outward: Product = lambda x: x, reserve: int = 0) -> None:
        super().__init__(outer.remaining - reserve, outer.firm)
        self.outer, self.outward, self.reserve = outer, outward, reserve

    def spend(self, x: Callable[[], Tensor], residual: Tensor | None, phase: str) -> None:
        self.outer.spend(lambda: self.outward(x()), residual, phase)
        self.remaining = self.outer.remaining - self.reserve


@dataclass(frozen=True)
class EigenTask:
    """Find the `p` lowest eigenpairs of `sign * operator`, against `mass` if there is one.

    Attributes:
        tolerance: on the norm of all p residuals; None for the default of the dtype.
        for_gradient: whether a backward pass will follow, which more eigenpairs would speed up.
        method: one that is known to be needed, if any.
        given_in: the dtype of the user's matrix, if `operator` is a wider copy.
        mass: a method gets it with `operator` scaled as `mass.balanced` is.
        inherited: whether the start has guards from the solve of another matrix.
        lower_bound: what is known to bound all eigenvalues but the p that the start belongs to.
        copies: 2 if the matrices are real forms, so that each eigenvalue comes twice.
        may_stall: whether a residual that a cluster leaves will do; not for a user's tolerance.
    """

    operator: Operator
    sign: float
    p: int
    batch: tuple[int, ...]
    tolerance: Tensor | None
    budget: Budget
    for_gradient: bool
    precondition: Product | None = None
    method: Method | None = None
    given_in: torch.dtype | None = None
    mass: Mass | None = None
    inherited: bool = False
    lower_bound: Tensor | None = None
    copies: int = 1
    may_stall: bool = False

    @property
    def width(self) -> int:
        return width_for(self.p, self.operator.size)

    @property
    def metric(self) -> Product | None:
        return None if self.mass is None else self.mass.balanced.multiply

    @property
    def inaccuracy(self) -> float:
        """The relative noise in the products with either matrix."""
        return max(self.operator.inaccuracy, self.mass.operator.inaccuracy if self.mass else 0.0)

    def require_room_for_all(self) -> None:
        """Before the matrix is made dense."""
        if self.operator.stored() is None:
            require_room(
                math.prod(self.operator.shape),
                f"With p = {self.p} of {self.operator.size}, the dense matrix that is needed",
                "Ask for fewer columns.",
            )

    def level(self, dtype: torch.dtype, values: Tensor | None = None) -> Tensor:
        """The residual that is near rounding in `dtype`, given the wanted eigenvalues."""
        size = self.operator.magnitude
        if values is not None:
            size = size.maximum(root_mean_square(values[..., : self.p]))
        result: Tensor = 2 * LEVELS[dtype].aim * self.p**0.5 * size
        return result

    def leeway(self, edge: Tensor) -> Tensor:
        """How far below the last wanted value, `edge`, a given tolerance lets another lie."""
        assert self.tolerance is not None
        return self.tolerance

    def goal(self, values: Tensor) -> Tensor:
        """The residual to stop at, given the lowest Ritz values."""
        p, aim = self.p, LEVELS[self.operator.dtype].aim
        if self.tolerance is not None:
            goal = _BELOW_TOLERANCE * self.tolerance
        else:
            goal = self.level(self.operator.dtype, values)
            if values.shape[-1] > p:
                # A small gap needs a smaller residual, as far as the dtype has digits left.
                gap = (values[..., p : p + 1] - values[..., p - 1 : p]).to(goal.dtype)
                goal = (NEGLIGIBLE_ERROR * gap).clamp(goal * (MARGIN * eps_of(goal) / aim), goal)
        if not self.inaccuracy:
            return goal
        noise = self.level(self.operator.dtype, values) * (self.inaccuracy / (MARGIN * aim))
        return noise.maximum(goal)


@dataclass(frozen=True)
class Eigenpairs:
    """The lowest pairs, wanted ones first: `values` is `(..., 1, k)`, `vectors` is `(..., m, k)`.

    Attributes:
        converged: where the method finished, so that no lower pair has been missed.
        method: a label for the history, on which nothing depends.
        exact: whether the vectors are Ritz vectors to the precision of the operator.
        precondition: what the method can do for the backward solve.
        error: how far rounding may have moved any value, beyond what its residual shows.
        is_direct: whether they come from one decomposition of the whole matrix, in no steps.
        factored: whether `precondition` is a factor of the matrix itself.
        inverts: whether the guards and `precondition` together are the exact shifted inverse. The
            latter then ignores what lies along the wanted vectors.
        left_out: the gap up to which that `precondition` takes a direction for a tie, if it does.
        norm: about the matrix's, if all `values` are its own eigenvalues to rounding.
        lower_bound: a bound on the eigenvalues past the wanted ones, if the guards do not show it.
        image: the operator's product with the wanted vectors, if that is fresh.
        stalled: whether the method has settled for the residual that a cluster leaves.
    """

    values: Tensor
    vectors: Tensor
    converged: Tensor
    method: str
    exact: bool = True
    precondition: ShiftedInverse | None = None
    error: Tensor | float = 0.0
    is_direct: bool = False
    factored: bool = False
    inverts: bool = False
    left_out: Tensor | float = 0.0
    norm: Tensor | None = None
    lower_bound: Tensor | None = None
    image: Tensor | None = None
    stalled: bool = False

    def gap(self, p: int) -> Tensor:
        if self.values.shape[-1] == p:
            return torch.full_like(self.values[..., :1], torch.inf)
        return self.values[..., p : p + 1] - self.values[..., p - 1 : p]


def never(spent: float, expected: float) -> bool:
    """`TooSlow` for a method that has no rival."""
    return False


def width_for(p: int, order: int) -> int:
    """p and the guard columns, which speed up the last wanted ones and show the gap."""
    wanted = p + max(4, p // 5)
    return min(wanted + -wanted % (8 if wanted > 12 else 4), order)


def flag_like(values: Tensor, flag: bool) -> Tensor:
    return values.new_full((*values.shape[:-1], 1), flag, dtype=torch.bool)
