"""What `principal_subspace` and `trace_ratio` share: from the start to the returned basis."""

from __future__ import annotations

import abc
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.convert import require_device, require_room, rounding_of, to_tensor
from .._base.modes import is_tracked, plain, untracked
from .._base.solution import Solution, Status, caution
from .._eigen import jacobi
from .._eigen.deflation import deflate, tie_width
from .._eigen.task import Budget, Eigenpairs, EigenTask
from .._evaluation.black_box import as_vector
from .._evaluation.evaluator import Point
from .._evaluation.subspace import SubspaceEvaluator
from .._linalg.dense import noise, orthonormalize
from .._linalg.linear_map import LinearMap, Product
from .._linalg.matrices import as_operator
from .._linalg.operators import Operator, StoredOperator
from .._solve import Options, conclude, empty_solution, rounded_to
from .._solvers.driver import Outcome
from .._solvers.monitor import Monitor
from .._verdict.subspace import RitzPairs, SubspaceVerdict, judge_subspace
from .._verdict.tolerances import LEVELS
from ..manifolds import Grassmann
from ..manifolds._adapter import checked_space
from ..manifolds._matrix_spaces import GrassmannSpace
from . import basis

GRASSMANN = Grassmann()


class MonitoredBudget(Budget):
    def __init__(self, monitor: Monitor, max_steps: int, dtype: torch.dtype) -> None:
        super().__init__(max_steps - monitor.steps)
        self.monitor, self.dtype = monitor, dtype

    def spend(self, x: Callable[[], Tensor], residual: Tensor | None, phase: str) -> None:
        if residual is None:
            self.monitor.announce(phase)
        else:
            self.monitor.field.count(evaluations=1)
            self.monitor.step(lambda: x().to(self.dtype), residual.to(self.dtype), phase)
        self.remaining = 0 if self.monitor.stopped else self.remaining - 1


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
        any_basis: skip the choice of basis, for a caller that uses only the subspace.
        lenient: where `reference` has no nearest basis, use the Ritz vectors and do not refuse.
        expect_ties: do not warn of a vanishing gap.
    """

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
        self.field, self.options, self.any_basis, self.lenient = field, options, any_basis, lenient
        first, self.expect_ties = field.operators[0], expect_ties
        self.m, self.p = first.size, checks.integer(p, "p")
        if not 1 <= self.p <= self.m:
            raise ValueError(f"p must be between 1 and m = {self.m}, got {self.p}.")
        self.like, self.given_in, self.graded = (first.dtype, first.device), first.dtype, False
        self.x0, self.reference = self._frame(x0, "x0"), self._frame(reference, "reference")
        frames = {"x0": self.x0, "reference": self.reference}
        self.batch = checks.common_batch(
            A=field.batch, **{name: x.shape[:-2] for name, x in frames.items() if x is not None}
        )
        if first.stored() is None:
            require_room(math.prod(self.batch) * self.m * self.p, f"With p = {self.p}, the basis")
        if self.reference is not None:
            checks.require_finite(self.reference, "reference", 2)
        if self.x0 is not None:
            with untracked():
                start = checked_space(GRASSMANN, plain(self.x0), "x0", rounding_of(x0)).x
                self.x0 = start.expand(*self.batch, -1, -1)
        self._fallback: tuple[Tensor, Tensor] | None = None
        self.precondition = _as_product(preconditioner, first)
        self.tracked = any(operator.may_need_gradient() for operator in field.operators)

    @abc.abstractmethod
    def find(self, start: Tensor | None, tolerance: Tensor | None, budget: Budget) -> Found: ...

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
            self.graded,
            self.given_in,
        )

    def start(self) -> Tensor:
        if self.x0 is not None:
            return self.x0
        return orthonormalize(noise((self.m, self.p), *self.like, seed=4)).expand(
            *self.batch, -1, -1
        )

    def unsolved(self) -> Found:
        x = self.start()
        return Found(x, _space(x).scalar(False, torch.bool), "", None)

    def solve(self) -> Solution:
        field = self.field
        if 0 in self.batch:
            x = torch.zeros(*self.batch, self.m, self.p, dtype=self.like[0], device=self.like[1])
            stored = (op.weights for op in field.operators if isinstance(op, StoredOperator))
            return empty_solution(_space(x), *stored)
        with self.options.monitor(field, self.batch, self.given_in) as monitor:
            while True:
                with untracked():
                    outcome, found = self._run(monitor)
                    verdict = self._judge(outcome, found)
                    wrong, tied = self._doubts(outcome, verdict, monitor)
                if not ((wrong or tied) and self._try_harder(outcome.point.x, not wrong)):
                    break
        with untracked():
            outcome = self._with_verdict(outcome, found, verdict)
        solution = conclude(field, outcome, monitor, self.options, self.tracked)
        solution = self._follow_basis(solution, outcome, found, verdict)
        return rounded_to(self.given_in, solution, field, outcome.point.space)

    def _judge(self, outcome: Outcome, found: Found) -> SubspaceVerdict | None:
        pairs, point, field = found.pairs, outcome.point, self.field
        if pairs is None:
            return None
        x, residual = point.x, point.space.project(point.value) * field.unit
        rayleigh = field.rayleigh(x, point.carry)
        if not self._returns_ritz_vectors:
            values, rotation = torch.linalg.eigh(rayleigh.nan_to_num(0.0, 0.0, 0.0))
            x, residual, rayleigh = x @ rotation, residual @ rotation, values.diag_embed()
        norm = outcome.scale.maximum(pairs.values.abs().amax(-1, keepdim=True))
        guards = pairs.vectors[..., self.p :], pairs.values[..., self.p :]
        answer = RitzPairs(
            rayleigh,
            residual,
            guards[0],
            guards[1],
            pairs.error,
            norm,
            lambda: field.term_sizes(point, x),
        )
        return judge_subspace(answer, self.given_in, splits_ties=pairs.method != "block")

    @property
    def _returns_ritz_vectors(self) -> bool:
        return self.reference is None and not self.any_basis

    def _doubts(
        self, outcome: Outcome, verdict: SubspaceVerdict | None, monitor: Monitor
    ) -> tuple[bool, bool]:
        """Whether the answer may be wrong, and whether it rests on a tie in float32."""
        spent = monitor.stopped or monitor.steps >= self.options.max_steps
        if verdict is None or spent or self.options.tolerance is not None:
            return False, False
        right, exact = verdict.resolved & (outcome.status == Status.CONVERGED), verdict.exact
        if self._returns_ritz_vectors:
            right, exact = right & verdict.columns_resolved, exact & verdict.columns_exact
        all_right, all_exact = torch.stack([right.all(), exact.all()]).tolist()
        return not all_right, not (all_exact or self.expect_ties or self.like[0] == torch.float64)

    def _try_harder(self, x: Tensor, merely_tied: bool) -> bool:
        """Go on in float64, backward too, or else by Jacobi's method. False if neither is left."""
        if self.field.widen():
            self.like = torch.float64, self.like[1]
            self.reference = None if self.reference is None else self.reference.double()
        elif not (self.graded or merely_tied) and self.m <= jacobi.MAX_ORDER:
            self.graded = True
        else:
            return False
        with untracked():
            self.x0 = orthonormalize(x.to(self.like[0]))
        # The chosen solver has had its turn.
        self.options = replace(self.options, solver=None)
        return True

    def _with_verdict(
        self, outcome: Outcome, found: Found, verdict: SubspaceVerdict | None
    ) -> Outcome:
        if verdict is None or found.pairs is None:
            return outcome
        width = self._edge_width(outcome, verdict)
        self._use_spectrum(found.pairs, self._returns_ritz_vectors, width)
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
        field, options, tolerance = self.field, self.options, None
        if options.tolerance is not None:
            first = torch.zeros((*self.batch, 1, 1), dtype=self.like[0], device=self.like[1])
            if options.tolerance.rtol > 0:
                space = _space(self.start())
                first = space.safe_norm(field.evaluate(space).value)
            tolerance = options.tolerance.resolve(first)
            options = options.measured_from(first, given=self.x0 is not None)
        if options.solver is None:
            found = self.find(
                self.x0, tolerance, MonitoredBudget(monitor, options.max_steps, self.like[0])
            )
        else:
            found = self._by_solver(options, tolerance, monitor)
        if found.pairs is not None:
            self._use_spectrum(found.pairs, is_ritz=False)

        x, before = self._choose_basis(found.x, found.is_ritz), monitor.steps + monitor.pending
        outcome = options.drive(field, _space(x), monitor)
        if monitor.steps > before:
            # Polishing has turned the basis, and success is judged at the x that is returned.
            x = self._choose_basis(outcome.point.x, is_ritz=False)
            if bool((outcome.status == Status.CONVERGED).all()):
                again = options.drive(field, _space(x), monitor)
                outcome = replace(again, steps=outcome.steps + (again.steps - again.steps.min()))
            else:
                point = field.evaluate(_space(x))
                outcome = replace(outcome, point=point, residual=point.norm * field.unit)
        spent = Status.MAX_STEPS if monitor.steps >= options.max_steps else Status.UNRESOLVED
        cut_short = Status.STOPPED if monitor.stopped else spent
        unsure = ~found.settled & (outcome.status == Status.CONVERGED)
        return replace(outcome, status=torch.where(unsure, cut_short, outcome.status)), found

    def _by_solver(self, options: Options, tolerance: Tensor | None, monitor: Monitor) -> Found:
        """Run the user's solver, and replace its zero if that is not the wanted one."""
        outcome = options.drive(self.field, _space(self.start()), monitor)
        x, status = outcome.point.x, outcome.status
        cut_short = (status == Status.MAX_STEPS) | (status == Status.STOPPED)
        if bool(cut_short.all()):
            return Found(x, ~cut_short, "", None)
        wanted = self.find(x, tolerance, Budget(max(options.max_steps, 1000)))
        distance = _space(x).norm(_space(wanted.x).horizontal(x))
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
            return deflate(jacobian, field.rayleigh(point.x, point.carry), pairs, width, is_ritz)

        self.field.use_spectrum(refine)

    def _choose_basis(self, x: Tensor, is_ritz: bool) -> Tensor:
        if self.any_basis:
            return x
        if self.reference is None or self.lenient:
            if is_ritz:
                x = basis.fix_signs(x)
            else:
                x = basis.to_ritz(x, self.field.rayleigh(x, self.field.products(x)))
        if self.reference is None:
            return x
        if self.lenient:
            lost = basis.misses(x, self.reference, 1e-3)[..., None, None]
            self._fallback = lost, x
        return basis.align(x, plain(self._usable_reference()))

    def _usable_reference(self) -> Tensor:
        assert self.reference is not None
        return (
            self.reference
            if self._fallback is None
            else torch.where(*self._fallback, self.reference)
        )

    def _follow_basis(
        self, solution: Solution, outcome: Outcome, found: Found, verdict: SubspaceVerdict | None
    ) -> Solution:
        x, on_failure = solution.x, self.options.on_failure
        if self.any_basis:
            return solution
        if (
            self.tracked
            and not self.expect_ties
            and found.pairs is not None
            and verdict is not None
        ):
            with untracked():
                values = found.pairs.values[..., : self.p]
                gaps = found.pairs.gap(self.p) + (values[..., -1:] - values)
                vanishing = (gaps <= self._edge_width(outcome, verdict)).any(-1)
                if bool(vanishing.any()):
                    where = checks.locate(vanishing.reshape(self.batch))
                    caution(on_failure, _VANISHING_GAP.format(where=where))
        if self.reference is not None:
            if self.tracked or is_tracked(self.reference):
                x = basis.follow_reference(x, self._usable_reference())
        elif self.tracked and self.p > 1:
            width = (
                LEVELS[self.given_in].tie * outcome.scale
                if verdict is None
                else verdict.column_width
            )
            eps = torch.finfo(self.given_in).eps
            ties = basis.Ties(width, eps, lambda message: caution(on_failure, message))
            x = basis.follow_ritz(x, self.field.rayleigh(x, self.field.products(x)), ties)
        return replace(solution, x=x)

    def _frame(self, value: Any, name: str) -> Tensor | None:
        if value is None:
            return None
        frame = to_tensor(value, name, self.like)
        if frame.shape[-2:] != (self.m, self.p):
            raise ValueError(
                f"{name} must have shape (..., {self.m}, {self.p}), got {tuple(frame.shape)}."
            )
        return frame


_VANISHING_GAP = (
    "The eigenvalue gap at the edge of the subspace vanishes at this accuracy{where}, so the "
    "subspace is not unique. The gradient leaves out the directions across it. "
    "Choose another p, or use float64 if the gap is real but small beside the largest eigenvalue."
)


def _space(x: Tensor) -> GrassmannSpace:
    return GrassmannSpace(GRASSMANN, x, 2)


def _as_product(preconditioner: Any, matrix: Operator) -> Product | None:
    if preconditioner is None:
        return None
    multiply: Callable[[Tensor], Any] = preconditioner
    dtype = matrix.dtype
    if hasattr(preconditioner, "shape") or not callable(preconditioner):
        operator = as_operator(preconditioner, "preconditioner", (dtype, matrix.device))
        require_device(operator.device, matrix.device, "preconditioner")
        if operator.size != matrix.size:
            raise ValueError(
                f"preconditioner has shape {operator.shape}, but A has {matrix.shape}."
            )
        multiply, dtype = operator.multiply, operator.dtype

    def product(block: Tensor) -> Tensor:
        result = as_vector(multiply(block.to(dtype)), block, "preconditioner")
        checks.require_finite(result, "The value of preconditioner", 2)
        return result

    return product
