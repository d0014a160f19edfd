"""Apply the pseudoinverse of the Jacobian at a zero, and check the result.

A Krylov method goes first. If its answer fails the check, a dense or an equilibrated solve follows.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import torch
from torch import Tensor

from .._checks import adjoint_residual as derivative
from .._checks import rank
from .._checks.tolerances import ACCURACY, MARGIN, RESIDUAL_SLACK
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import divide, eps_of, identity_like
from .._linalg.dense_model import DenseModel, DenseOrder, Truncated, fits_dense
from .._linalg.linear_map import Goal, LinearMap, Product
from .._linalg.linear_solve import least_squares, newton_direction
from .._linalg.scaling import Scaled, scalings

# A loose `rtol` leaves an error some way above it, and the worst of many rows further still.
_ERROR_OVER_RTOL, _ROW_OVER_RTOL = 10, 100


class Fault(enum.IntEnum):
    NONE = 0
    UNSOLVED = 1
    ILL_CONDITIONED = 2
    SINGULAR = 3


@dataclass(frozen=True)
class Solved:
    """`accuracy` is the residual norm that was allowed."""

    x: Tensor
    fault: Tensor
    accuracy: Tensor


def _allowance(goal: Goal, spent: int) -> int:
    """The steps of a second try: a few times the work that has been `spent` on the first."""
    return min(goal.max_steps, int(MARGIN) * spent)


class Inverse:
    """The solves with one Jacobian, which share what they have learnt of it.

    Args:
        precondition: the user's, which takes the place of the Jacobian's own in Krylov methods.
        may_assemble: false if the user has set the terms of a Krylov method.
    """

    max_refinements = 3
    # The corrections that a search for more zeros may take: with a dense inverse, and without.
    dense_corrections, krylov_corrections = 30, 8

    def __init__(
        self,
        field: Evaluator,
        point: Point,
        jacobian: LinearMap,
        precondition: Product | None,
        rtol: float,
        may_assemble: bool,
    ) -> None:
        self.field, self.point, self.space, self.jacobian = field, point, point.space, jacobian
        self.precondition = precondition or jacobian.precondition
        self.rtol, self.may_assemble = rtol, may_assemble
        self.accuracy = max(ACCURACY, _ERROR_OVER_RTOL * rtol)
        self.row_rtol = max(rtol**0.5, _ROW_OVER_RTOL * rtol)

    def solve(self, b: Tensor, transposed: bool, goal: Goal) -> Solved:
        """`goal` has a tolerance above `rtol` times the size of `b` if `b` is mostly rounding."""
        if self.jacobian.regular:
            return self._refined(self._map(transposed), b, goal)
        if self.may_assemble and fits_dense(self.space, DenseOrder.ADJOINT):
            return self._dense(b, transposed, goal)
        op, work, norm = self._map(transposed), self.field.work, self.space.safe_norm
        if is_dense := self.may_assemble and fits_dense(self.space, DenseOrder.RETRY):
            # Beyond that, the dense way is the cheaper one.
            goal = replace(goal, max_steps=2 * self.space.size)
        # Wherever the zero has a derivative, all solutions of the adjoint equation give the same.
        # To tell them apart takes longer than a loose solve does.
        shortest = not transposed or self.rtol < ACCURACY / MARGIN
        begun, first = work.total, least_squares(op, b, goal, shortest)
        x, residual = first.x, op.project(b - op.apply(first.x))
        right = first.solved & (norm(residual) <= RESIDUAL_SLACK * goal.tolerance)
        # After a loose solve, the first try ends where the Jacobian becomes uncertain.
        # What is left there may be dropped, so it must be a small share of b (about 5%).
        uncertain = (RESIDUAL_SLACK * first.accuracy).minimum(ACCURACY**0.5 * norm(b))
        if bool((early := first.solved & ~right & (norm(residual) <= uncertain)).any()):
            rest = Goal(goal.tolerance, eps_of(b) * op.scale, _allowance(goal, work.total - begun))
            closer = x + newton_direction(op, residual * early, rest, early)
            left = op.project(b - op.apply(closer))
            finished = early & (norm(left) <= RESIDUAL_SLACK * goal.tolerance)
            if is_dense:
                # A long correction may run along a null direction, which the dense way leaves out.
                finished &= norm(closer - x) <= ACCURACY**0.5 * norm(x)
            x, residual = torch.where(finished, closer, x), torch.where(finished, left, residual)
            # The rest lies along directions that cannot be told from null ones. Where x has no
            # units, no scaling would tell more.
            right |= finished if self.space.flat or is_dense else early
        if self.space.flat:
            failing = derivative.failing_rows(op, x, b, residual, self.row_rtol)
            right &= self.space.total(failing) == 0
        right |= norm(b) <= goal.tolerance
        if bool(right.all()):
            return Solved(x, Fault.NONE * right, first.accuracy)
        if is_dense:
            second = self._dense(b, transposed, goal)
        else:
            second = self._scaled(b * ~right, x * ~right, first.solved, transposed, goal, begun)
        return Solved(torch.where(right, x, second.x), second.fault * ~right, first.accuracy)

    def _map(self, transposed: bool) -> LinearMap:
        op = self.jacobian.transposed() if transposed else self.jacobian
        if self.precondition is None and (given := self.field.preconditioner) is not None:
            if transposed:
                return replace(op, precondition=self._adjoint_preconditioner)
            # With it, conjugate gradients would not find the shortest solution by themselves.
            return replace(given.attached(op, self.space), symmetric=False)
        own = self.precondition is self.jacobian.precondition
        return replace(op, precondition=self.precondition, solve=op.solve if own else None)

    def _refined(self, op: LinearMap, b: Tensor, goal: Goal) -> Solved:
        """Iterative refinement, with the error estimated by the Jacobian's own rough inverse."""
        norm, estimate = self.space.safe_norm, self.jacobian.precondition
        first = last = least_squares(op, b, goal)
        x = first.x
        if op.solve is not None and bool(
            (norm(last.residual) <= self.accuracy * op.least * norm(x)).all()
        ):
            estimate = None
        if estimate is None:
            return Solved(x, Fault.UNSOLVED * ~first.solved, first.accuracy)
        negligible = norm(op.project(b)) <= goal.tolerance
        for attempt in range(self.max_refinements + 1):
            right = negligible | (norm(estimate(last.residual)) <= self.accuracy * norm(x))
            if attempt == self.max_refinements or bool((right | ~first.solved).all()):
                break
            residual = op.project(b - op.apply(x))
            last = least_squares(op, residual, replace(goal, tolerance=ACCURACY * norm(residual)))
            x = x + last.x
            last = replace(last, residual=op.project(b - op.apply(x)))
        fault = torch.where(first.solved, Fault.ILL_CONDITIONED * ~right, Fault.UNSOLVED)
        return Solved(x, fault, first.accuracy)

    def _scaled(
        self, b: Tensor, x: Tensor, finished: Tensor, transposed: bool, goal: Goal, begun: int
    ) -> Solved:
        """Solve again with rows and columns scaled, or show that `x` rightly leaves out a part.

        Only the first scaling has the whole budget. The work on `b` has `begun` at that count.
        """
        better, exact = x, torch.zeros_like(finished)
        for index, scaled in enumerate(self._scalings):
            again, mended = self._solve_scaled(scaled(), b * ~exact, x * ~exact, transposed, goal)
            better, exact = torch.where(exact, better, again), exact | mended
            if bool(exact.all()):
                break
            if index == 0:
                goal = replace(goal, max_steps=_allowance(goal, self.field.work.total - begun))
        fault = Fault.UNSOLVED * ~(exact | finished)
        if bool((dropping := finished & ~exact).any()) and self._field_is_unchanged:
            original = self._map(transposed)
            dropped = original.project(b - original.apply(x)) * dropping
            isolated = derivative.is_isolated(
                self.field,
                self.point,
                dropped if transposed else self._null_part(goal),
                lambda value: self._least_norm(value, goal),
                self.krylov_corrections,
            )
            # A loss that is the same on all zeros drops only as much as x is off.
            much = self.space.safe_norm(dropped) > ACCURACY**0.5 * self.space.safe_norm(b)
            crowded = self._lacks_gap(goal, much * self.jacobian.uncertainty)
            fault = torch.where(dropping & (isolated | crowded), Fault.ILL_CONDITIONED, fault)
        return Solved(torch.where(exact, better, x), fault, goal.tolerance)

    def _solve_scaled(
        self, scaled: Scaled, b: Tensor, x: Tensor, transposed: bool, goal: Goal
    ) -> tuple[Tensor, Tensor]:
        """`x` after iterative refinement in the scaled system, and where it is then right."""
        norm, op, rows, columns = self.space.safe_norm, scaled.op, scaled.rows, scaled.columns
        if transposed:
            op, rows, columns = op.transposed(), columns, rows
        rhs, y = rows * b, x / columns
        size, residual = norm(rhs), op.project(rhs - op.apply(y))
        # A start that misses by much would only bring its own errors along.
        useful = norm(residual) < size / MARGIN
        y, residual = y * useful, torch.where(useful, residual, rhs)
        for taken in range(self.max_refinements + 1):
            asked, tolerance = residual, self.rtol * norm(residual)
            if taken == 0:
                # What the start has gained need not be gained again.
                tolerance = tolerance.maximum((self.rtol * size).minimum(ACCURACY * norm(asked)))
            step = least_squares(op, asked, replace(goal, tolerance=tolerance)).x
            y = y + step
            residual = op.project(rhs - op.apply(y))
            holds = norm(residual) <= RESIDUAL_SLACK * (self.rtol * size + eps_of(y) * norm(y))
            # A small residual may hide a large error, which the last correction shows.
            exact = holds & (norm(step) <= self.accuracy * norm(y))
            # The rounding of the rows that hold must not drown those that do not.
            failing = derivative.failing_rows(op, y, rhs, residual, self.row_rtol) & self.space.flat
            residual = residual * (holds & (failing | ~exact))
            if not bool(residual.any()):
                break
        # Rows may go on failing in a tail that decays, but not because their correction does.
        corrected = norm(op.project(asked - op.apply(step))) <= self.accuracy * norm(asked)
        exact &= corrected | (self.space.total(failing) == 0)
        exact &= norm(op.project(rhs - op.apply(y))) <= MARGIN * self.accuracy * size
        return columns * y, exact & (eps_of(y) * norm(y) <= self.accuracy * size)

    def _least_norm(self, b: Tensor, goal: Goal) -> Tensor:
        tolerance = ACCURACY * self.space.safe_norm(b)
        return least_squares(self.jacobian, b, replace(goal, tolerance=tolerance)).x

    def _lacks_gap(self, goal: Goal, uncertainty: Tensor) -> Tensor:
        """Whether singular values run on down to those left out. A null space stands apart."""
        norm, v = self.space.safe_norm, self.space.random_direction()
        for _ in range(3):
            v = self._least_norm(divide(v, norm(v)), goal)
        return (eps_of(v) / ACCURACY * self.jacobian.scale + MARGIN * uncertainty) * norm(v) > 1

    def _null_part(self, goal: Goal) -> Tensor:
        v = self.jacobian.project(self.space.random_direction())
        return v - self._least_norm(self.jacobian.apply(v), goal)

    def _dense(self, b: Tensor, transposed: bool, goal: Goal) -> Solved:
        model, shape = self._model, goal.tolerance.shape
        column = model.encode(self.jacobian.project(b))
        if self._is_clearly_regular:
            x = model.decode(torch.linalg.lu_solve(*self._factors, column, adjoint=transposed))
            return Solved(x, self.space.scalar(Fault.NONE, torch.int64), goal.tolerance)
        matrix = self._truncated
        inverse = matrix.pseudoinverse
        x = model.decode((inverse.mT if transposed else inverse) @ column)
        size = self.space.safe_norm(b)
        wanted = size > goal.tolerance
        conditioned = rank.is_well_conditioned(matrix.scaled, matrix.kept, eps_of(b))
        fault = Fault.ILL_CONDITIONED * (wanted & ~conditioned.reshape(shape))
        dropping = wanted & (matrix.dropped_share(column, transposed).reshape(shape) > ACCURACY)
        if bool(dropping.any()):
            fault = torch.where(dropping & self._isolated, Fault.SINGULAR, fault)
        return Solved(x, fault, goal.tolerance)

    @cached_property
    def _adjoint_preconditioner(self) -> Product:
        given = self.field.preconditioner
        assert given is not None
        given.examine(self.point, self.space.is_finite(self.point.value) & self.field.active_mask)
        return (
            partial(given.apply, self.space)
            if self.jacobian.symmetric
            else given.adjoint(self.space)
        )

    @cached_property
    def _scalings(self) -> list[Callable[[], Scaled]]:
        return [cache(way) for way in scalings(self.jacobian)]

    @cached_property
    def _model(self) -> DenseModel:
        return DenseModel(self.jacobian)

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.lu_factor_ex(self._model.matrix)[:2]

    @cached_property
    def _singular_values(self) -> Tensor:
        values: Tensor = torch.linalg.svdvals(self._model.matrix)
        return values

    @cached_property
    def _is_clearly_regular(self) -> bool:
        jacobian, matrix, eps = self.jacobian, self._model.matrix, eps_of(self.point.x)
        retry = (jacobian.uncertainty + eps / ACCURACY * jacobian.scale).reshape(-1)
        residual = (self.field.residual(self.point) / self.field.probe_length(self.space)).flatten()

        def is_clear(least: Tensor, most: Tensor) -> bool:
            return bool((least > MARGIN * (retry + residual + eps / ACCURACY * most)).all())

        # Frobenius norms bound the singular values, at a tenth of their cost.
        norm = torch.linalg.matrix_norm
        inverse = torch.linalg.lu_solve(*self._factors, identity_like(matrix))
        if is_clear(1 / norm(inverse), norm(matrix)):
            return True
        return is_clear(self._singular_values[:, -1], self._singular_values[:, 0])

    @cached_property
    def _truncated(self) -> Truncated:
        """The dense Jacobian, without the directions that it cannot tell from null ones."""
        jacobian, model, eps = self.jacobian, self._model, eps_of(self.point.x)
        values = self._singular_values
        if not self._field_is_unchanged:
            return model.equilibrated().above(MARGIN * eps)
        scaled, changes = rank.within_error(
            self.field,
            self.point,
            model,
            lambda at: self.field.jacobian_at_zero(at, jacobian.scale),
        )
        kept = rank.significant_directions(scaled, changes, eps)
        # Scaling back would magnify the errors of null vectors, so do without it where possible.
        noise = torch.where(kept, eps * values[:, :1], values).amax(-1, keepdim=True)
        even = ((ACCURACY * values > noise) | ~kept).all(-1) & ~kept.all(-1)
        if bool(even.any()):
            scaled = model.equilibrated(scaled.terms.masked_fill(even[:, None, None], 1))
        return scaled.truncated(kept)

    @cached_property
    def _isolated(self) -> Tensor:
        if not self._field_is_unchanged:
            return self.space.scalar(False, torch.bool)
        model, matrix = self._model, self._truncated
        return derivative.is_isolated(
            self.field,
            self.point,
            model.times(matrix.null_projector, self.space.random_direction()),
            lambda value: model.times(matrix.pseudoinverse, value),
            self.dense_corrections,
        )

    @cached_property
    def _field_is_unchanged(self) -> bool:
        """A closure may have been rebound since the solve. Then only its old graph can be used."""
        change = self.field.evaluate(self.space).value - self.point.value
        return not bool((change.abs() > MARGIN * self.space.largest(self.point.value)).any())
