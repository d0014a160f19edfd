"""The subspace of the largest or smallest trace ratio.

Without C, the self-consistent field iteration is Newton's method on the ratio; see Ngo, Bellalij
and Saad (SIAM Review 54, 2012).
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.agreement import agreeing
from .._base.convert import like_of
from .._base.modes import autocast_rounding, eager, full_precision, no_autograd
from .._base.solution import Solution, point_of
from .._checks.tolerances import LEVELS, MARGIN, ROUNDINGS
from .._eigensolvers.direct import direct
from .._eigensolvers.dispatch import lowest_pairs
from .._eigensolvers.selection import SMALL_ON_DEVICE, SMALL_ORDER
from .._eigensolvers.task import Budget, Eigenpairs, InnerBudget, Method
from .._evaluation.candidate import Declined
from .._evaluation.subspace_field import column_size
from .._linalg.composite import combine
from .._linalg.definite import is_definite, is_semidefinite
from .._linalg.dense import eps_of, gram, minus_times, orthonormalize, trace_product
from .._linalg.matrices import symmetric_operators
from .._linalg.operators import DenseOperator, Operator
from .._linalg.sharded import ranks_of
from .._options import AdjointLike, Callback, OnFailure, Options, named_options
from .._solvers.method import Solver
from ..fields._trace_ratio import NOT_DEFINITE, TraceRatioEvaluator
from .attempt import Found
from .basis import to_ritz
from .frame_kernels import frame_kernel, solve_for_frame
from .problem import SubspaceProblem

# A round's eigenproblem is solved to this share of the outer residual. The iteration may end only
# after a round that was solved to within this factor of the goal.
_INNER_SHARE, _NEAR_GOAL = 1e-3, 20


def trace_ratio(
    A: Any,
    B: Any,
    p: int,
    *,
    C: Any = None,
    largest: bool = True,
    x0: Any = None,
    reference: Any = None,
    preconditioner: Any = None,
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    adjoint: AdjointLike | None = None,
    on_failure: OnFailure = "raise",
    callback: Callback | None = None,
    progress: bool = False,
) -> Solution:
    """The orthonormal X that makes `tr(XᵀAX) / tr(XᵀBX) + tr(XᵀCX)` largest or smallest.

    Without C this is the global optimum. With C it is a stationary point, and may be only a
    local optimum. The columns are the Ritz vectors of `E(X)` (see `fields.TraceRatio`). The
    other arguments are those of `principal_subspace`, with E in the place of A.

    Args:
        A: `(..., m, m)`, symmetric.
        B: `(..., m, m)`, symmetric positive definite; or semidefinite, if the ratio is bounded.
        p: the number of columns, from 1 to m.
        C: `(..., m, m)`, symmetric, or None.

    Returns:
        A `Solution` whose `x` has shape `(..., m, p)`.

    Raises:
        ValueError: if a matrix is not square, symmetric and finite, B has a negative eigenvalue,
            the ratio is unbounded, or p is out of range.
        ConvergenceError: if the solve fails, or later its backward solve.

    Warns:
        ConvergenceWarning: at ties among the eigenvalues of E, as for `principal_subspace`.

    Example:
        For `A = aaᵀ`, the best direction is that of `B⁻¹a`:

        >>> rdf.trace_ratio(torch.ones(2, 2), torch.diag(torch.tensor([4.0, 3.0])), 1).x.T
        tensor([[0.6000, 0.8000]])
    """
    options = named_options(solver, atol, rtol, max_steps, adjoint, on_failure, callback, progress)
    options.update(largest=largest, preconditioner=preconditioner)
    found = solve_for_frame(_KERNEL, p, x0, reference, options, A=A, B=B, C=C)
    return found or _eagerly(A=A, B=B, C=C, p=p, x0=x0, reference=reference, **options)


@partial(eager, name="trace_ratio")
def _eagerly(
    A: Any,
    B: Any,
    C: Any,
    p: int,
    x0: Any,
    reference: Any,
    largest: bool,
    preconditioner: Any,
    **given: Any,
) -> Solution:
    options = Options.check(**given)
    sign = -1.0 if validation.flag(largest, "largest") else 1.0
    like, rounding = like_of(point_of(x0)), autocast_rounding()
    with full_precision(), agreeing(ranks_of(A, B, C, preconditioner)):
        field = TraceRatioEvaluator(symmetric_operators(like, rounding, A=A, B=B, C=C), sign)
        problem = TraceRatioProblem(field, p, options, x0, reference, preconditioner)
        return problem.with_denominator_checked().solve()


_KERNEL = frame_kernel("trace_ratio", _eagerly, "ABC", ("x",))


class TraceRatioProblem(SubspaceProblem):
    max_rounds, max_setbacks = 100, 6

    is_singular = False

    def with_denominator_checked(self) -> SubspaceProblem:
        with no_autograd():
            if bool(is_definite(B := self.field.operators[1]).all()):
                return self
            validation.refuse(~is_semidefinite(B), *NOT_DEFINITE)
        return self._with(is_singular=True)

    def find(
        self, start: Tensor | None, tolerance: Tensor | None, budget: Budget
    ) -> Found | Declined:
        """The self-consistent iteration: X becomes the lowest eigenspace of `E(X)`.

        Without C this is Newton's method on the ratio, which converges from any start. With C
        a round may set the objective back; then E is moved only part of the way.
        """
        if budget.remaining <= 0:
            return self.unsolved()
        field, has_c = self.field, len(self.field.operators) == 3
        if tolerance is None and (quick := self._by_decompositions(start, budget)):
            return quick
        best = state = _State(self, self.start() if start is None else start)
        if self.is_singular and bool(state.vanishes.any()):
            best = state = _State(self, self.random_start())
            validation.refuse(state.vanishes[..., 0, 0], "B is zero")
        weights, share, pairs = state.weights, torch.ones_like(state.cost), None
        resting = torch.zeros_like(share, dtype=torch.bool)
        for round_number in range(self.max_rounds):
            goal = state.level if tolerance is None else tolerance
            rough = (_INNER_SHARE * state.residual).maximum(0.5 * goal)
            final = tolerance is None and bool((rough <= goal).all())
            inner = InnerBudget(budget, reserve=min(1, budget.remaining - 1))
            task = self.task(
                combine(weights, field.operators), 1.0, None if final else rough, inner
            )
            # What one round has needed, the next will too.
            if pairs is not None and self.method is None and (pairs.is_direct or pairs.factored):
                task = replace(
                    task, method=Method.DIRECT if pairs.is_direct else Method.SHIFT_INVERT
                )
            task = replace(task, inherited=task.inherited and pairs is None)
            found = lowest_pairs(task, self.with_guards(start) if pairs is None else pairs.vectors)
            if isinstance(found, Declined):
                return found
            found_state = _State(self, found.vectors[..., : self.p])
            if self.is_singular and bool(found_state.vanishes.any()):
                found, found_state = self._without_vanishing(found, found_state, state)
            pairs = found
            graded = self.method is not None
            previous, state = state, found_state
            if budget.remaining > 0:
                budget.spend(lambda: state.x, state.residual, "scf")  # noqa: B023

            # Without C, a common factor of the weights leaves the eigenvectors alone.
            factor = 1.0 if has_c else state.weights[0] / weights[0]
            moves = zip(state.weights[:2], weights, field.operators)
            drift = torch.add(
                *(((new - factor * old) * op.magnitude).abs() for new, old, op in moves)
            )
            goal = state.level if tolerance is None else tolerance
            # X is still the lowest eigenspace if E has moved by less than half the gap.
            lowest = 4 * math.sqrt(self.m) * drift <= factor * pairs.gap(self.p)
            # Without C every round lowers the cost, until rounding has the last word.
            spent = (state.cost >= previous.cost) & (round_number > 1 and not has_c)
            is_close = rough <= _NEAR_GOAL * goal.maximum(state.level)
            at_rest = ((drift <= state.level) | spent) & is_close
            if pairs.stalled:
                at_rest |= drift <= state.residual
            resting = resting | ((at_rest | graded) & spent)
            done = resting | (lowest & (state.residual <= goal)) | at_rest
            if graded and not has_c:
                # No norm says how accurate the ratio of graded matrices must be.
                done = resting
            if has_c:
                setback = state.cost > best.cost + state.level
                share = torch.where(setback, 0.5 * share, share)
                best = best.replaced_by(state, ~setback)
                mixed = [old + share * (new - old) for old, new in zip(weights[:2], state.weights)]
                weights = (*mixed, weights[2])
            else:
                weights = state.weights
            finished = done | (share < 0.5**self.max_setbacks)
            if budget.remaining <= 0 or bool(finished.all()):
                break
        assert pairs is not None
        if has_c and not bool((done & (state.cost <= best.cost + state.level)).all()):
            # The driver goes downhill from the best point to a stationary one.
            return Found(best.x, pairs.converged, "scf", None)
        # The pairs invert the last round's E, which may not be the answer's.
        inverts = (
            pairs.inverts
            and pairs.precondition is None
            and bool((drift <= MARGIN * state.level).all())
        )
        pairs = replace(pairs, values=factor * pairs.values, error=factor * pairs.error, image=None)
        pairs = replace(pairs, inverts=inverts, norm=None)
        return Found(to_ritz(state.x, state.rayleigh), pairs.converged & done, "scf", pairs, True)

    def _by_decompositions(self, start: Tensor | None, budget: Budget) -> Found | None:
        """The iteration for small dense matrices, which stops on the ratio. None if that stalls."""
        operators, sign = self.field.operators, self.field.sign
        dense = [op.values for op in operators if isinstance(op, DenseOperator)]
        small = self.m <= (SMALL_ORDER if self.like[1].type == "cpu" else SMALL_ON_DEVICE)
        if (
            not (small and len(dense) == len(operators) == 2)
            or self.is_singular
            or self.method is Method.JACOBI
        ):
            return None
        (A, B), x = dense, self.start() if start is None else start
        A, level = sign * A, MARGIN * LEVELS[A.dtype].aim
        ratio = trace_product(x, A @ x) / trace_product(x, B @ x)
        for _ in range(min(self.max_rounds, budget.remaining - 1)):
            matrix = torch.addcmul(A, ratio, B, value=-1).nan_to_num(0.0, 0.0, 0.0)
            pairs = direct(self.task(DenseOperator(matrix), 1.0, None, budget), A.dtype)
            x = pairs.vectors[..., : self.p]
            of_a, of_b = A @ x, B @ x
            denominator = trace_product(x, of_b)
            ratio, previous = trace_product(x, of_a) / denominator, ratio
            # From any start the ratio falls, until rounding has the last word.
            if not bool((previous - ratio > level * ratio.abs()).any()):
                budget.spend(lambda: x, None, "scf")  # noqa: B023
                return Found(x, pairs.converged, "scf", _over(pairs, denominator, A, B), True)
            image = torch.addcmul(of_a, ratio, of_b, value=-1)
            residual = torch.linalg.matrix_norm(minus_times(image, x, gram(x, image)), keepdim=True)
            budget.spend(lambda: x, residual / denominator, "scf")  # noqa: B023
            if budget.remaining <= 0:
                return Found(x, ~pairs.converged, "scf", None)
        return None

    def _without_vanishing(
        self, pairs: Eigenpairs, new: _State, old: _State
    ) -> tuple[Eigenpairs, _State]:
        """Refuse a ratio that has no bound. One of 0 / 0 ties with the best, which stays."""
        validation.refuse(
            (new.vanishes & new.gains)[..., 0, 0],
            f"The ratio is unbounded: B vanishes on a subspace of p = {self.p} dimensions, and A "
            "does not",
            "Take p above the dimension of B's null space, or add shrinkage: B + alpha * I.",
        )
        x = torch.where(new.vanishes, old.x, new.x)
        vectors = orthonormalize(torch.cat([x, pairs.vectors], -1)[..., : self.m])
        vectors = torch.where(new.vanishes, vectors[..., : pairs.vectors.shape[-1]], pairs.vectors)
        return replace(pairs, vectors=vectors), _State(self, x)


def _over(pairs: Eigenpairs, denominator: Tensor, A: Tensor, B: Tensor) -> Eigenpairs:
    """From the pairs of `A - ratio B` to those of E."""
    assert pairs.norm is not None
    of_a, of_b = (matrix.abs().amax((-2, -1), keepdim=True) / denominator for matrix in (A, B))
    own = pairs.precondition
    return replace(
        pairs,
        values=pairs.values / denominator,
        error=pairs.error / denominator,
        # The ratio's derivative has B's rounding over a denominator that may be tiny.
        norm=(pairs.norm / denominator + of_a) * of_b.clamp(min=1),
        precondition=own and (lambda r, shifts: own(r, shifts * denominator) * denominator),
    )


class _State:
    """A subspace, and what the iteration needs to know of it."""

    def __init__(self, problem: TraceRatioProblem, x: Tensor) -> None:
        field = problem.field
        products = field.products(x)
        traces = [trace_product(x, product) for product in products]
        if problem.is_singular:
            noise = [
                _rounding_of_trace(operator, x, problem.given_in) for operator in field.operators
            ]
            self.vanishes, self.gains = traces[1] <= noise[1], field.sign * traces[0] < -noise[0]
        else:
            validation.refuse(~(traces[1][..., 0, 0] > 0), *NOT_DEFINITE)
        self.x, self.weights = x, field.coefficients(x, products)
        self.cost = field.sign * sum(traces[2:], traces[0] / traces[1])
        self.rayleigh = field.rayleigh(x, products)
        self.residual = column_size(field.value(x, products)) * math.sqrt(problem.p)
        self.level = 2 * LEVELS[x.dtype][0] * math.sqrt(problem.p) * field.size(x, products)

    def replaced_by(self, other: _State, mask: Tensor) -> _State:
        merged = copy.copy(self)
        merged.x = torch.where(mask, other.x, self.x)
        merged.cost = torch.where(mask, other.cost, self.cost)
        return merged


def _rounding_of_trace(operator: Operator, x: Tensor, given_in: torch.dtype) -> Tensor:
    """From rounding the entries, whose size in each row the probe shows, and from rounding x."""
    rows, eps = operator.probe.abs().amax(-1, keepdim=True), torch.finfo(given_in).eps
    diagonal = operator.diagonal()
    if diagonal is not None:
        rows = diagonal.abs()
    return ROUNDINGS * (eps * trace_product(x, rows * x) + eps_of(x) ** 1.5 * operator.magnitude)
