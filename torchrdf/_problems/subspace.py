"""What `principal_subspace` and `trace_ratio` share: from the start to the returned basis."""

from __future__ import annotations

import abc
import math
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._autograd.implicit import beyond_first_order
from .._base import checks
from .._base.convert import require_room, rounding_of, to_tensor
from .._base.modes import in_forward_mode, is_tracked, plain, under_transform, untracked
from .._base.solution import Solution, Status, caution
from .._eigen.choice import SMALL_ORDER, NeedsFloat64, last_resort
from .._eigen.deflation import Linearisation, deflate, tie_width
from .._eigen.task import Budget, Eigenpairs, EigenTask
from .._evaluation.evaluator import Point
from .._evaluation.subspace import GRASSMANN, SubspaceEvaluator
from .._linalg.dense import noise
from .._linalg.eigh import batched_eigh
from .._linalg.linear_map import LinearMap
from .._linalg.matrix_free import MatrixFreeOperator
from .._linalg.operators import DenseOperator, Operator, StoredOperator
from .._options import Options
from .._solve import conclude, empty_solution, rounded_to
from .._solvers.driver import Outcome
from .._solvers.monitor import Monitor
from .._verdict.subspace import RitzPairs, SubspaceVerdict, judge_subspace
from .._verdict.tolerances import LEVELS, MARGIN
from ..manifolds._adapter import checked_space
from .adapters import AdvisingOptions, MonitoredBudget, as_product
from .basis import BasisRule
from .lean import Optimum, lean_solution
from .ritz import Ties, follow_ritz, ritz_values


@dataclass(frozen=True)
class Found:
    """The subspace from a structured method. `pairs` are those of `E(x)`, if x is their span."""

    x: Tensor
    settled: Tensor
    method: str
    pairs: Eigenpairs | None
    is_ritz: bool = False


class SubspaceProblem(abc.ABC):
    """A structured method finds the wanted subspace; the driver verifies and polishes it.

    Args:
        any_basis, lenient: see `BasisRule`.
        expect_ties: do not warn of a vanishing gap.
    """

    # Whether the Ritz values mean something to the user.
    has_values = False

    def __init__(
        self,
        field: SubspaceEvaluator,
        p: Any,
        options: Options,
        x0: Any = None,
        reference: Any = None,
        preconditioner: Any = None,
        *,
        any_basis: bool = False,
        lenient: bool = False,
        expect_ties: bool = False,
    ) -> None:
        self.field, self.options, self.expect_ties = field, options, expect_ties
        first = field.operators[0]
        self.m, self.p = first.size, checks.integer(p, "p")
        if not 1 <= self.p <= self.m:
            raise ValueError(f"p must be between 1 and m = {self.m}, got {self.p}.")
        self.like, self.given_in = (first.dtype, first.device), first.dtype
        self.x0, reference = self._frame(x0, "x0"), self._frame(reference, "reference")
        self.rule, frames = (
            BasisRule(reference, any_basis, lenient),
            {"x0": self.x0, "reference": reference},
        )
        self.batch = checks.common_batch(
            A=field.batch, **{name: x.shape[:-2] for name, x in frames.items() if x is not None}
        )
        if first.stored() is None:
            require_room(math.prod(self.batch) * self.m * self.p, f"With p = {self.p}, the basis")
        if reference is not None:
            checks.require_finite(reference, "reference", 2)
        if self.x0 is not None:
            with untracked():
                self.x0 = self._checked_start(plain(self.x0), rounding_of(x0))
        self.precondition = as_product(preconditioner, first)
        self.tracked = any(operator.may_need_gradient() for operator in field.operators)
        self.method: str | None = None
        self._tried: set[str] = set()

    @abc.abstractmethod
    def find(self, start: Tensor | None, tolerance: Tensor | None, budget: Budget) -> Found: ...

    @abc.abstractmethod
    def find_small(self, matrices: Sequence[Tensor]) -> Optimum | None:
        """The lean way, if it applies."""

    def task(
        self, operator: Operator, sign: float, tolerance: Tensor | None, budget: Budget
    ) -> EigenTask:
        return EigenTask(
            operator,
            sign,
            self.p,
            self.batch,
            tolerance,
            budget,
            self.tracked,
            self.precondition,
            self.method,
            self.given_in,
            self.field.mass,
        )

    def start(self) -> Tensor:
        if self.x0 is not None:
            return self.x0
        return self.field.frame(noise((self.m, self.p), *self.like, seed=4)).expand(
            *self.batch, -1, -1
        )

    def unsolved(self) -> Found:
        x = self.start()
        return Found(x, self.field.space(x).scalar(False, torch.bool), "", None)

    def solve(self) -> Solution:
        if 0 in self.batch:
            return self._empty()
        return self._solve_lean() or self._solve_in_full()

    def _solve_lean(self) -> Solution | None:
        field, operators = self.field, self.field.operators
        dense = [op for op in operators if isinstance(op, DenseOperator) and op.batch == self.batch]
        ordinary = self.options.are_default and self.precondition is None and field.mass is None
        small = self.m <= SMALL_ORDER and len(dense) == len(operators)
        if not (ordinary and small) or under_transform() or in_forward_mode():
            return None
        with untracked():
            optimum = self.find_small([op.values for op in dense])
        if optimum is None:
            return None
        kinds, sign, p, options = (type(self), type(field)), field.sign, self.p, self.options
        expect_ties = self.expect_ties

        def general(matrices: Sequence[Tensor], reference: Tensor | None) -> Solution:
            again = kinds[1]([DenseOperator(matrix) for matrix in matrices], sign)
            return kinds[0](
                again, p, options, None, reference, expect_ties=expect_ties
            )._solve_in_full()

        return lean_solution(optimum, [op.weights for op in dense], sign, self.rule, general)

    def _solve_in_full(self) -> Solution:
        field = self.field
        with self.options.monitor(field, self.batch, self.given_in) as monitor:
            while True:
                try:
                    with untracked():
                        outcome, found = self._run(monitor)
                except NeedsFloat64:
                    self._widen(self.x0)
                    self.method = "shift-invert"
                    continue
                with untracked():
                    verdict = self._judge(outcome, found)
                    wrong, coarse = self._doubts(outcome, verdict, monitor)
                if not ((wrong or coarse) and self._try_harder(outcome.point.x, found, not wrong)):
                    break
        with untracked():
            outcome = self._with_verdict(outcome, found, verdict)
            point, values = outcome.point, None
            if self.has_values:
                rayleigh = field.rayleigh(point.x, point.carry).nan_to_num(0.0, 0.0, 0.0)
                ritz = self.rule.wants_ritz_vectors
                values = rayleigh.diagonal(0, -2, -1) if ritz else batched_eigh(rayleigh)[0]
                values = field.sign * values
        options = self._with_advice_on_dtype() if wrong else self.options
        solution = conclude(field, outcome, monitor, options, self.tracked, values)
        solution = self._follow_basis(solution, outcome, found, verdict)
        return rounded_to(self.given_in, solution, field, outcome.point.space)

    def _empty(self) -> Solution:
        x = torch.zeros(*self.batch, self.m, self.p, dtype=self.like[0], device=self.like[1])
        stored = (op.weights for op in self.field.operators if isinstance(op, StoredOperator))
        solution = empty_solution(self.field.space(x), *stored)
        return replace(solution, values=solution.x[..., 0, :] if self.has_values else None)

    def _judge(self, outcome: Outcome, found: Found) -> SubspaceVerdict | None:
        pairs, point, field = found.pairs, outcome.point, self.field
        if pairs is None:
            return None
        x, space, rayleigh = point.x, point.space, field.rayleigh(point.x, point.carry)
        residual = space.lower(space.project(point.value)).mul_(field.unit)
        if not self.rule.wants_ritz_vectors:
            values, rotation = batched_eigh(rayleigh.nan_to_num(0.0, 0.0, 0.0))
            x, residual, rayleigh = x @ rotation, residual @ rotation, values.diag_embed()
        # Against an ill-conditioned B, x is long and so are the terms of its eigenvalue.
        scale = outcome.scale if field.mass is None else outcome.scale * space.length.square()
        answer = RitzPairs(
            rayleigh,
            residual,
            field.lengths(residual),
            pairs.vectors[..., self.p :],
            pairs.values[..., self.p :],
            pairs.error,
            scale.maximum(pairs.values.abs().amax(-1, keepdim=True)),
            lambda: field.term_sizes(point, x),
        )
        return judge_subspace(answer, self.given_in, pairs.is_direct, self.tracked)

    def _doubts(
        self, outcome: Outcome, verdict: SubspaceVerdict | None, monitor: Monitor
    ) -> tuple[bool, bool]:
        """Whether the answer may be wrong, and whether float64 would make it better."""
        spent = monitor.stopped or monitor.steps >= self.options.max_steps
        if verdict is None or spent or self.options.tolerance is not None:
            return False, False
        if self._inaccuracy and bool((outcome.status == Status.PRECISION_LIMIT).any()):
            return False, False
        right, exact = verdict.resolved & (outcome.status == Status.CONVERGED), verdict.exact
        if self.rule.wants_ritz_vectors:
            right, exact = right & verdict.columns_resolved, exact & verdict.columns_exact
        all_right, all_exact = torch.stack([right.all(), exact.all()]).tolist()
        return not all_right, not (all_exact or self.expect_ties or self.like[0] == torch.float64)

    def _try_harder(self, x: Tensor, found: Found, merely_coarse: bool) -> bool:
        """Go on in float64, backward too, or else by a surer method. False if neither is left."""
        if not self._widen(x):
            assert found.pairs is not None
            self._tried |= {found.pairs.method, self.method or ""}
            self.method = last_resort(list(self.field.operators), self._tried)
            if merely_coarse or self.method is None:
                return False
            self.x0 = x
        # The chosen solver has had its turn.
        self.options = replace(self.options, solver=None)
        return True

    def _with_advice_on_dtype(self) -> Options:
        """Options whose failures name the operators that have kept the solve in float32."""
        names = [op.name for op in self.field.operators if isinstance(op, MatrixFreeOperator)]
        if self.like[0] == torch.float64 or not names:
            return self.options
        advice = _NO_FLOAT64.format(names=" and ".join(names))
        return AdvisingOptions(**vars(self.options), advice=advice)

    def _widen(self, x: Tensor | None) -> bool:
        if not self.field.widen():
            return False
        self.like = torch.float64, self.like[1]
        with untracked():
            self.x0 = None if x is None else self.field.frame(x.double())
        return True

    def _with_verdict(
        self, outcome: Outcome, found: Found, verdict: SubspaceVerdict | None
    ) -> Outcome:
        if verdict is None or found.pairs is None:
            return outcome
        width = self._edge_width(outcome, verdict)
        self._use_spectrum(found.pairs, self.rule.wants_ritz_vectors, width)
        if self.options.tolerance is not None:
            return outcome
        unresolved = ~verdict.resolved & (outcome.status == Status.CONVERGED)
        return replace(outcome, status=torch.where(unresolved, Status.UNRESOLVED, outcome.status))

    def _edge_width(self, outcome: Outcome, verdict: SubspaceVerdict) -> Tensor:
        """The gap across which the subspace has no derivative."""
        if self.options.tolerance is None:
            return verdict.edge_width
        return verdict.edge_width.maximum(outcome.residual)

    def _run(self, monitor: Monitor) -> tuple[Outcome, Found]:
        field, options, tolerance, floored = self.field, self.options, None, False
        if options.tolerance is not None:
            first = torch.zeros((*self.batch, 1, 1), dtype=self.like[0], device=self.like[1])
            if options.tolerance.rtol > 0:
                space = field.space(self.start())
                first = space.safe_norm(field.evaluate(space).value)
            tolerance = options.tolerance.resolve(first)
            floored = options.tolerance.rtol > 0 and self.x0 is None
            options = options.measured_from(first, given=self.x0 is not None)
        if options.solver is None:
            found = self.find(
                self.x0, tolerance, MonitoredBudget(monitor, options.max_steps, self.like[0])
            )
        else:
            found = self._by_solver(options, tolerance, monitor)
        if found.pairs is not None:
            self._use_spectrum(found.pairs, is_ritz=False)

        outcome = self._polish(self._choose_basis(found.x, found.is_ritz), options, monitor)
        if tolerance is not None and self.like[0] != self.given_in and not floored:
            outcome = self._after_rounding(outcome, tolerance)
        spent = Status.MAX_STEPS if monitor.steps >= options.max_steps else Status.UNRESOLVED
        cut_short = Status.STOPPED if monitor.stopped else spent
        unsure = ~found.settled & (outcome.status == Status.CONVERGED)
        return replace(outcome, status=torch.where(unsure, cut_short, outcome.status)), found

    def _after_rounding(self, outcome: Outcome, tolerance: Tensor) -> Outcome:
        """A given tolerance must still hold once x is back in the dtype of the input."""
        rounded = self.field.space(outcome.point.x.to(self.given_in).double())
        lost = self.field.residual(self.field.evaluate(rounded)) > tolerance
        lost &= outcome.status == Status.CONVERGED
        return replace(outcome, status=outcome.status.masked_fill(lost, Status.PRECISION_LIMIT))

    def _polish(self, x: Tensor, options: Options, monitor: Monitor) -> Outcome:
        field, before = self.field, monitor.steps + monitor.pending
        if self._inaccuracy:
            # No step gets below the noise of the products, and each may be dear.
            outcome = replace(options, max_steps=before).drive(field, field.space(x), monitor)
            size = outcome.scale * outcome.point.space.length
            at_floor = outcome.residual <= MARGIN**2 * self._inaccuracy * size
            if bool(at_floor.all()):
                allowed = LEVELS[x.dtype].stalled if options.tolerance is None else 0.0
                met = (outcome.status == Status.CONVERGED) | (outcome.residual <= allowed * size)
                return replace(outcome, status=Status.PRECISION_LIMIT * ~met)
        outcome = options.drive(field, field.space(x), monitor)
        if monitor.steps == before:
            return outcome
        # Polishing has turned the basis, and success is judged at the x that is returned.
        space = field.space(self._choose_basis(outcome.point.x, is_ritz=False))
        if bool((outcome.status == Status.CONVERGED).all()):
            again = options.drive(field, space, monitor)
            return replace(again, steps=outcome.steps + (again.steps - again.steps.min()))
        point = field.evaluate(space)
        return replace(outcome, point=point, residual=point.norm * field.unit)

    @property
    def _inaccuracy(self) -> float:
        return max(operator.inaccuracy for operator in self.field.operators)

    def _by_solver(self, options: Options, tolerance: Tensor | None, monitor: Monitor) -> Found:
        """Run the user's solver, and replace its zero if that is not the wanted one."""
        outcome = options.drive(self.field, self.field.space(self.start()), monitor)
        x, status = outcome.point.x, outcome.status
        cut_short = (status == Status.MAX_STEPS) | (status == Status.STOPPED)
        if bool(cut_short.all()):
            return Found(x, ~cut_short, "", None)
        wanted = self.find(x, tolerance, Budget(max(options.max_steps, 1000)))
        distance = outcome.point.space.norm(self.field.space(wanted.x).horizontal(x))
        wrong = (distance > 0.1) | (status != Status.CONVERGED)
        if wanted.pairs is not None:
            wrong |= wanted.pairs.gap(self.p) <= tie_width(wanted.pairs, outcome.scale)
        wrong &= ~cut_short
        x = torch.where(wrong, wanted.x, x)
        if bool(wrong.any()):
            monitor.announce(wanted.method)
        pairs = None if bool(cut_short.any()) else wanted.pairs
        return Found(x, wanted.settled & ~cut_short, wanted.method, pairs)

    def _use_spectrum(self, pairs: Eigenpairs, is_ritz: bool, ties: Tensor | None = None) -> None:
        field = weakref.proxy(self.field)

        def refine(jacobian: LinearMap, point: Point) -> LinearMap:
            width = ties
            if width is None:
                width = tie_width(pairs, jacobian.scale).maximum(field.residual(point))
            shifted = (lambda v, s: field.shifted(point, v, s)) if field.decouples else None
            metric = field.mass and field.mass.operator.multiply
            rayleigh = field.rayleigh(point.x, point.carry)
            at = Linearisation(
                point.x, rayleigh, shifted, metric, lambda x: field.term_sizes(point, x)
            )
            return deflate(jacobian, at, pairs, width, is_ritz)

        self.field.use_spectrum(refine)

    def _choose_basis(self, x: Tensor, is_ritz: bool) -> Tensor:
        return self.rule.choose(x, None if is_ritz else lambda: self._rayleigh(x))

    def _rayleigh(self, x: Tensor) -> Tensor:
        return self.field.rayleigh(x, self.field.products(x))

    def _follow_basis(
        self, solution: Solution, outcome: Outcome, found: Found, verdict: SubspaceVerdict | None
    ) -> Solution:
        """Give x the derivative of the rule for its basis, and add the values."""
        field, rule, x = self.field, self.rule, solution.x
        if rule.any_basis:
            return solution
        if self.tracked and not self.expect_ties and found.pairs and verdict:
            self._warn_of_vanishing_gap(found.pairs, self._edge_width(outcome, verdict))
        width = verdict.column_width if verdict else LEVELS[self.given_in].tie * outcome.scale
        ties = Ties(
            width,
            torch.finfo(self.given_in).eps,
            partial(caution, self.options.on_failure),
            field.ranks is not None,
        )
        if self.has_values and is_tracked(x):
            rayleigh = self._rayleigh(field.normalized(beyond_first_order(x)))
            rounding = verdict.rounding_width if verdict else torch.zeros_like(width)
            values = field.sign * ritz_values(rayleigh, ties, rounding, rule.wants_ritz_vectors)
            solution = replace(solution, values=values)
        if self.tracked:
            x = field.normalized(x)
            if rule.wants_ritz_vectors and self.p > 1:
                x = follow_ritz(x, self._rayleigh(x), ties)
        return replace(solution, x=rule.follow_reference(x))

    def _warn_of_vanishing_gap(self, pairs: Eigenpairs, width: Tensor) -> None:
        with untracked():
            values = pairs.values[..., : self.p]
            vanishing = (pairs.gap(self.p) + (values[..., -1:] - values) <= width).any(-1)
            if bool(vanishing.any()):
                where = checks.locate(vanishing.reshape(self.batch))
                caution(self.options.on_failure, _VANISHING_GAP.format(where=where))

    def _checked_start(self, x0: Tensor, rounding: float) -> Tensor:
        if self.field.mass is None:
            x0 = checked_space(GRASSMANN, x0, "x0", rounding).x
        else:
            # The last answer is a good start for the next B, in which it is not orthonormal.
            checks.require_finite(x0, "x0", 2)
            x0 = self.field.frame(x0)
        return x0.expand(*self.batch, -1, -1)

    def _frame(self, value: Any, name: str) -> Tensor | None:
        if value is None:
            return None
        frame = to_tensor(value, name, self.like)
        if frame.shape[-2:] != (self.m, self.p):
            raise ValueError(
                f"{name} must have shape (..., {self.m}, {self.p}), got {tuple(frame.shape)}."
            )
        return frame


_NO_FLOAT64 = (
    "Matrix-free input in float32 kept this solve from going on in float64: pass {names} as a "
    "dense or sparse matrix, or as an operator that computes in float64."
)
_VANISHING_GAP = (
    "The eigenvalue gap at the edge of the subspace vanishes at this accuracy{where}, so the "
    "subspace is not unique. The gradient leaves out the directions across it. "
    "Choose another p, or use float64 if the gap is real but small beside the largest eigenvalue."
)
