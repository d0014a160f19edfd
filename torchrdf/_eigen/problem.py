"""The steps that all eigenproblems share, from the start to the returned basis.

`solve` calls `_with_retries`, which makes attempts. An attempt runs an eigensolver, chooses the
basis, measures the residual, and checks it against the gaps. `_follow_basis` then attaches the
derivatives.
"""

from __future__ import annotations

import abc
import copy
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._autograd.adjoint import Adjoint
from .._base import validation
from .._base.convert import require_room, rounding_of, to_tensor
from .._base.modes import detached, is_tracked, no_autograd
from .._base.solution import (
    Place,
    Resume,
    Solution,
    Status,
    caller,
    point_of,
    resume_of,
    warn_unless_ignored,
)
from .._checks.subspace_error import SubspaceCheck, has_wide_gaps
from .._checks.tolerances import LEVELS, MARGIN, RESIDUAL_SLACK
from .._eigensolvers.deflation import Deflation, tie_width
from .._eigensolvers.jacobi import MAX_ORDER
from .._eigensolvers.lower_bound import resume_from
from .._eigensolvers.selection import FEW_STEPS, SMALL_ORDER
from .._eigensolvers.task import Budget, Eigenpairs, EigenTask, Method, width_for
from .._eigensolvers.tridiagonal import is_few
from .._evaluation.candidate import Candidate, Declined, RetryReason
from .._evaluation.host import Host
from .._evaluation.subspace_field import GRASSMANN, SubspaceEvaluator
from .._linalg.augmented import Augmented, DenseAugmented
from .._linalg.batched_eigh import batched_eigh
from .._linalg.dense import noise
from .._linalg.matrix_free import MatrixFreeOperator
from .._linalg.operators import DenseOperator, Operator, StoredOperator
from .._linalg.real_form import complex_frame, real_form, twin_eigh
from .._linalg.sparse import SparseOperator
from .._options import Options
from .._retries import (
    build_solution,
    final_status,
    open_retry_reasons,
    reporter,
    solve_with_retries,
)
from .._solve import empty_solution
from .._solvers.driver import Tolerance
from .._solvers.monitor import Monitor
from ..manifolds._adapter import checked_space
from .adapters import MonitoredBudget, as_product
from .answer import (
    Subspace,
    check_answer,
    field_of,
    has_own_derivative,
    invariant_of,
    rayleigh_at,
    warn_of_vanishing_gap,
    with_derivatives,
)
from .basis import BasisRule
from .ritz_derivative import Ties


@dataclass(frozen=True)
class Found:
    """The subspace from a structured method. `pairs` are those of `E(x)`, if x is their span."""

    x: Tensor
    converged: Tensor
    method: str
    pairs: Eigenpairs | None
    is_ritz: bool = False


class SubspaceProblem(abc.ABC):
    """A structured method finds the wanted subspace; it is then checked, and gets its derivative.

    Args:
        any_basis, lenient, copies: see `BasisRule`.
        expect_ties: do not warn of a vanishing gap.
        own_start: whether a layer chose `x0`, which may be too good for `rtol` to improve on.
        earlier: what belongs to an `x0` that is not a `Solution`.
        given: the user's own A, which the loss may use too.
    """

    # Whether the Ritz values mean something to the user.
    has_values = False
    # Whether float32 goes on in float64 although its error is within bounds.
    wants_digits = True
    # Gaps shrink at least as the square of the count, and float32 resolves those above 2e-4.
    most_in_float32 = 80
    # What the warnings call things, and advise.
    words: ClassVar[dict[str, str]] = {
        "value": "eigenvalue",
        "values": "Eigenvalues",
        "ritz": "Ritz values",
        "count": "p",
        "form": "X f(Λ) Xᵀ has one: write it as x @ matrix_function(x.mT @ A @ x, f) @ x.mT",
        "basis": " Or pass reference= to fix the basis.",
    }
    monitor: Monitor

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
        own_start: bool = False,
        earlier: Resume | None = None,
        copies: int = 1,
        given: Any = None,
    ) -> None:
        self.given = given
        self.field, self.options, self.expect_ties = field, options, expect_ties
        first = field.operators[0]
        self.m, self.p = first.size, validation.integer(p, "p")
        if not 1 <= self.p <= self.m:
            raise ValueError(f"p must be between 1 and m = {self.m}, got {self.p}.")
        self.like, self.given_in = (first.dtype, first.device), first.dtype
        self.is_given = x0 is not None and not (own_start or isinstance(x0, Solution))
        self.earlier, x0 = resume_of(x0) or earlier, point_of(x0)
        self.x0, reference = self._frame(x0, "x0"), self._frame(reference, "reference")
        self.rule = BasisRule(reference, any_basis, lenient, copies)
        frames = {"x0": self.x0, "reference": reference}
        self.batch = validation.common_batch(
            A=field.batch, **{name: x.shape[:-2] for name, x in frames.items() if x is not None}
        )
        if first.stored() is None and not isinstance(first, Augmented):
            require_room(math.prod(self.batch) * self.m * self.p, f"With p = {self.p}, the basis")
        if reference is not None:
            validation.require_finite(reference, "reference", 2)
        if self.x0 is not None:
            with no_autograd():
                self.x0 = self._checked_start(detached(self.x0), rounding_of(x0))
        self.precondition = as_product(preconditioner, first)
        self.tracked = any(operator.may_need_gradient() for operator in field.operators)
        self.method: Method | None = None

    @abc.abstractmethod
    def find(
        self, start: Tensor | None, tolerance: Tensor | None, budget: Budget
    ) -> Found | Declined: ...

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
            self.earlier is not None,
            copies=self.rule.copies,
        )

    def with_guards(self, start: Tensor | None) -> Tensor | None:
        """The block that a method begins with."""
        if start is None or self.earlier is None or start is not self.x0:
            return start
        # The check of the input may have taken this block's product already.
        known = self.field.operators[0].known
        if known is not None and known[0].shape == (*self.batch, self.m, width_for(self.p, self.m)):
            return known[0]
        guards = self.earlier.guards.to(start).expand(*self.batch, -1, -1)
        return torch.cat([start, guards], -1)

    def start(self) -> Tensor:
        return self.random_start() if self.x0 is None else self.x0

    def random_start(self) -> Tensor:
        block = noise((self.m, self.p), *self.like, seed=4)
        return self.field.frame(block).expand(*self.batch, -1, -1)

    def unsolved(self) -> Found:
        x = self.start()
        return Found(x, self.field.space(x).scalar(False, torch.bool), "", None)

    def solve(self) -> Solution:
        if 0 in self.batch:
            return self._empty()
        with self.options.monitor(self.field, self.batch, self.given_in) as monitor:
            best = self._with(monitor=monitor)._with_retries()
        field, values = field_of(best), None
        if self.has_values:
            with no_autograd():
                values = field.sign * self._values_of(best)
        options = replace(self.options, adjoint=self._adjoint_for(best))
        own = self.tracked and has_own_derivative(best)
        finish = partial(self._follow_basis, best, options if own else None)
        solution = build_solution(best, monitor, options, self.tracked and not own, values, finish)
        with no_autograd():
            return replace(solution, _resume=self._resume_from(best))

    def _with_retries(self) -> Subspace:
        """Try the quickest method; then float64; then a sparse factor, and Jacobi's method."""
        best, advice = None, ""
        if not self._needs_digits():
            with no_autograd():
                first = self._attempt()
            best = None if isinstance(first, Declined) else first
        if best is not None and best.is_well_separated:
            return best
        if self.like[0] != torch.float64 and (best is None or self._retry_reasons(best)):
            # In the caller's modes, since gradients must pass through the wider copies.
            wide = self._in_float64(best)
            if not isinstance(wide, Declined):
                found = wide._with_retries()
                return self._with_final_status(found if best is None else _better(found, best))
            advice = wide.reason
        assert best is not None
        sparse = all(isinstance(operator, SparseOperator) for operator in self.field.operators)
        offers = {
            Method.SHIFT_INVERT: sparse and self.m > SMALL_ORDER,
            Method.JACOBI: self.m <= MAX_ORDER,
        }
        untried = [method for method, fits in offers.items() if fits and method is not self.method]
        for method in untried:
            if best.pairs is None or not self._retry_reasons(best) - {RetryReason.LOW_PRECISION}:
                break
            if method is Method.JACOBI or not best.pairs.factored:
                with no_autograd():
                    best = _better(self._after(best.point.x, self.field, method)._attempt(), best)
        return self._with_final_status(replace(best, advice=best.advice or advice))

    def _needs_digits(self) -> bool:
        """Whether to begin in float64: among many eigenvalues, two are nearly always too close."""
        order = self._decomposed_order
        many = self.p >= self.most_in_float32 * self.rule.copies
        wide = many and not is_few(width_for(self.p, order), order)
        ordinary = self.options.tolerance is None and self.options.solver is None
        dense = all(isinstance(op, (DenseOperator, DenseAugmented)) for op in self.field.operators)
        single = self.like[0] == torch.float32 and not self.expect_ties
        return wide and ordinary and dense and single and self.rule.wants_ritz_vectors

    @property
    def _decomposed_order(self) -> int:
        return self.m

    def _retry_reasons(self, best: Subspace) -> set[RetryReason]:
        # With a tolerance, the user has said what is good enough.
        with no_autograd():
            return set() if self.options.tolerance else open_retry_reasons(best, self.monitor)

    def _with_final_status(self, best: Subspace) -> Subspace:
        if best.is_well_separated:
            return best
        with no_autograd():
            return replace(best, status=final_status(best, self.monitor))

    def _values_of(self, best: Subspace) -> Tensor:
        if best.is_well_separated and best.pairs is not None:
            return best.pairs.values[..., 0, : self.p]
        rayleigh = field_of(best).rayleigh(best.point.x, best.point.carry).nan_to_num(0.0, 0.0, 0.0)
        ritz = self.rule.wants_ritz_vectors
        return rayleigh.diagonal(0, -2, -1) if ritz else batched_eigh(rayleigh)[0]

    def _adjoint_for(self, best: Subspace) -> Adjoint:
        """After a loose solve, backward need not find many more digits than x has."""
        adjoint, loose = self.options.adjoint, self.tracked and self.options.tolerance is not None
        if not loose or adjoint.rtol or best.pairs is None or best.scale.dtype != torch.float64:
            return adjoint
        with no_autograd():
            error = float((best.residual / best.pairs.gap(self.p)).nan_to_num(0.0, 0.0, 0.0).min())
        # No tighter than the default, and still tight enough to add no visible error of its own.
        return replace(adjoint, rtol=min(max(error / MARGIN, 1e-10), 1e-7))

    def _resume_from(self, best: Subspace) -> Resume | None:
        if best.pairs is None:
            return None
        pairs, width = best.pairs, width_for(self.p, self.m)
        if self.m <= SMALL_ORDER or not self.has_values:
            return Resume(pairs.vectors[..., self.p : width].clone())
        return resume_from(pairs, self.p, width, self.field.operators, self.field.sign)

    def _in_float64(self, best: Subspace | None) -> SubspaceProblem | Declined:
        """With no answer yet, it is a wide subspace or a sparse factor that has asked for it."""
        field = self.field.widened()
        if field is None:
            names = (op.name for op in self.field.operators if isinstance(op, MatrixFreeOperator))
            listed = " and ".join(names) or "A" * isinstance(self.field.operators[0], Augmented)
            return Declined(listed and _NO_FLOAT64.format(names=listed))
        with no_autograd():
            x = self.x0 if best is None else best.point.x
            x = None if x is None else field.frame(x.double())
        if best is None:
            method = Method.DIRECT if self._needs_digits() else Method.SHIFT_INVERT
            return self._after(x, field, method)._with(options=self.options)
        return self._after(x, field, Method.DIRECT if best.pairs and best.pairs.inverts else None)

    def _after(
        self, x: Tensor | None, field: SubspaceEvaluator, method: Method | None
    ) -> SubspaceProblem:
        """The problem for a retry from x, with a required `method` and no user's solver."""
        like, options = (field.operators[0].dtype, self.like[1]), replace(self.options, solver=None)
        return self._with(
            x0=x, earlier=None, field=field, method=method, like=like, options=options
        )

    def _with(self, **changes: Any) -> SubspaceProblem:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _empty(self) -> Solution:
        x = torch.zeros(*self.batch, self.m, self.p, dtype=self.like[0], device=self.like[1])
        stored = (op.weights for op in self.field.operators if isinstance(op, StoredOperator))
        solution = empty_solution(self.field.space(x), *stored)
        solution = replace(solution, values=solution.x[..., 0, :] if self.has_values else None)
        return self.options.presented(solution, self.given_in)

    def _checked(self, found: Subspace, pairs: Eigenpairs | None) -> Subspace:
        status, converged = found.status, found.status == Status.CONVERGED
        retry = torch.where(
            status == Status.UNRESOLVED,
            RetryReason.LARGE_ERROR,
            RetryReason.UNRECOVERABLE * ~converged,
        )
        answer = replace(found, retry=retry)
        if pairs is None:
            return answer
        may_go_on = self.monitor.steps < self.monitor.max_steps
        if not self.tracked and (self.options.tolerance or not (may_go_on or converged.any())):
            # The check could change nothing, as when a subspace is tracked at one step a call.
            return replace(answer, pairs=pairs)
        check = check_answer(found, pairs, self.rule, self.given_in, self.tracked)
        width, ritz = check.edge_width, self.rule.wants_ritz_vectors
        if self.options.tolerance is None:
            status = status.masked_fill(converged & ~check.resolved, Status.UNRESOLVED)
            answer = replace(answer, status=status, retry=self._retry_reason(status, check))
        else:
            width = width.maximum(found.residual)
        field = field_of(found).knowing(Deflation(pairs, ritz, width))
        return replace(answer, field=field, pairs=pairs, check=check, edge_width=width)

    def _retry_reason(self, status: Tensor, check: SubspaceCheck) -> Tensor:
        ritz, retry = self.rule.wants_ritz_vectors, torch.zeros_like(status)
        if self.wants_digits and not (self.expect_ties or self.like[0] == torch.float64):
            retry = RetryReason.LOW_PRECISION * ~(check.exact & (check.columns_exact | (not ritz)))
        if ritz:
            retry = retry.masked_fill(~check.columns_resolved, RetryReason.MIXED_COLUMNS)
        retry = retry.masked_fill(status != Status.CONVERGED, RetryReason.LARGE_ERROR)
        # No method gets below the noise of the products.
        noisy = (status == Status.PRECISION_LIMIT) & (self._inaccuracy > 0)
        return retry.masked_fill(noisy, RetryReason.UNRECOVERABLE)

    def _attempt(self) -> Subspace | Declined:
        field, options, monitor, tolerance = self.field, self.options, self.monitor, None
        if options.tolerance is not None:
            first = torch.zeros((*self.batch, 1, 1), dtype=self.like[0], device=self.like[1])
            if options.tolerance.rtol > 0:
                space = field.space(self.start())
                first = field.residual(field.evaluate(space))
            tolerance = options.tolerance.resolve(first)
            options = options.measured_from(first, given=self.is_given)
        if options.solver is None:
            # A call that can only raise if it runs out of steps may as well decompose its matrix.
            tracks = self.x0 is not None and options.max_steps < FEW_STEPS
            firm = tracks or options.on_failure != "raise"
            found = self.find(self.x0, tolerance, MonitoredBudget(monitor, self.like[0], firm))
        else:
            found = self._by_solver(options, tolerance)
        if isinstance(found, Declined):
            return found
        x = self._choose_basis(found.x, found.is_ritz)
        if found.pairs is not None:
            field = field.knowing(Deflation(found.pairs))
            if found.pairs.image is not None and self.rule.copies == 1:
                field = field.given(x, self.rule.follow(found.x, x, found.pairs.image))
        best, pairs = None, found.pairs
        if options.solver is None and pairs is not None:
            best = self._measured(field, x, pairs, options.tolerance)
        if best is not None and best.is_well_separated:
            return best
        if best is None or self._needs_newton(best):
            best = Subspace(**vars(self._refine(field, x, options)))
            pairs = pairs and replace(pairs, inverts=False)
        unsure = ~found.converged & (best.status == Status.CONVERGED)
        best = replace(best, status=best.status.masked_fill(unsure, Status.UNRESOLVED))
        return self._checked(best, pairs)

    def _measured(
        self, field: SubspaceEvaluator, x: Tensor, pairs: Eigenpairs, tolerance: Tolerance | None
    ) -> Subspace:
        """Evaluate the residual at x, and give the status that it earns."""
        point = field.evaluate(field.space(x))
        residual, none = field.residual(point), torch.zeros_like(pairs.converged, dtype=torch.long)
        self.monitor.begin(point.x, residual)
        found = partial(
            Subspace, field, point, retry=none, residual=residual, steps=none + self.monitor.steps
        )
        if pairs.norm is not None and tolerance is None and not self._inaccuracy:
            copies = self.rule.copies
            gaps = slice(self.p - 1 if self.rule.any_basis else copies - 1, self.p, copies)
            eps = torch.finfo(self.given_in if self.tracked else x.dtype).eps
            if has_wide_gaps(pairs.values, residual, pairs.norm, gaps, eps):
                return found(status=none, scale=pairs.norm, pairs=pairs, is_well_separated=True)
        scale, levels = field.sensitivity(point), LEVELS[x.dtype]
        size, limit = scale * point.space.length, None
        # No step gets below the noise of the products.
        at_noise = residual <= RESIDUAL_SLACK * self._inaccuracy * size
        allowed = torch.where(at_noise, levels.stalled * size, MARGIN * levels.aim * size)
        if tolerance is not None:
            asked = tolerance.resolve(residual).maximum(min(tolerance.rtol, levels.aim) * size)
            allowed = asked.maximum(MARGIN * levels.aim * size) if tolerance.floored else asked
            limit = None if tolerance.floored else Host.of(point.space).read(allowed)[0]
        status = torch.where(at_noise, Status.PRECISION_LIMIT, self.monitor.cut_short)
        return found(
            status=status.masked_fill(residual <= allowed, Status.CONVERGED),
            scale=scale,
            limit=limit,
        )

    def _needs_newton(self, best: Subspace) -> bool:
        """Whether a method has ended short of its goal, as with an ill-conditioned B."""
        missed = (best.status == Status.MAX_STEPS) & self.monitor.allows(best.steps)
        return bool(missed.any())

    def _refine(self, field: SubspaceEvaluator, x: Tensor, options: Options) -> Candidate:
        monitor, before = self.monitor, self.monitor.steps + self.monitor.pending
        problem = options.zeros(field, field.space(x), monitor)
        best = solve_with_retries(problem, monitor)
        if monitor.steps == before:
            return best
        # The steps have rotated the basis, and the status must hold for the returned x.
        space = field.space(self._choose_basis(best.point.x, is_ritz=False))
        if bool((best.status == Status.CONVERGED).all()):
            again = solve_with_retries(replace(problem, start=space), monitor)
            return replace(again, steps=best.steps + (again.steps - again.steps.min()))
        point = field.evaluate(space)
        return replace(best, point=point, residual=point.norm * field.unit)

    @property
    def _inaccuracy(self) -> float:
        return max(operator.inaccuracy for operator in self.field.operators)

    def _by_solver(self, options: Options, tolerance: Tensor | None) -> Found | Declined:
        """Run the user's solver, and replace its zero if that is not the wanted one."""
        field, monitor = self.field, self.monitor
        best = solve_with_retries(options.zeros(field, field.space(self.start()), monitor), monitor)
        x, status = best.point.x, best.status
        cut_short = (status == Status.MAX_STEPS) | (status == Status.STOPPED)
        if bool(cut_short.all()):
            return Found(x, ~cut_short, "", None)
        wanted = self.find(x, tolerance, Budget(max(options.max_steps, 1000)))
        if isinstance(wanted, Declined):
            return wanted
        distance = best.point.space.norm(field.space(wanted.x).horizontal(x))
        wrong = (distance > 0.1) | (status != Status.CONVERGED)
        if wanted.pairs is not None:
            wrong |= wanted.pairs.gap(self.p) <= tie_width(wanted.pairs, best.scale)
        wrong &= ~cut_short
        x = torch.where(wrong, wanted.x, x)
        if bool(wrong.any()):
            monitor.announce(wanted.method)
        pairs = None if bool(cut_short.any()) else wanted.pairs
        return Found(x, wanted.converged & ~cut_short, wanted.method, pairs)

    def _choose_basis(self, x: Tensor, is_ritz: bool) -> Tensor:
        if self.rule.copies == 2:
            return self.rule.choose(self._in_twins(x, is_ritz), None)
        return self.rule.choose(x, None if is_ritz else lambda: rayleigh_at(self.field, x))

    def _in_twins(self, x: Tensor, is_ritz: bool) -> Tensor:
        """The real form of the complex Ritz vectors on the span of x."""
        mass = self.field.mass
        vectors, are_own = complex_frame(x, None if mass is None else mass.operator.multiply)
        x = real_form(vectors)
        if is_ritz and are_own:
            return x
        return x @ twin_eigh(rayleigh_at(self.field, x).nan_to_num(0.0, 0.0, 0.0))[1]

    def _follow_basis(self, best: Subspace, own: Options | None, solution: Solution) -> Solution:
        """`own` are the options for a derivative that x does not have yet."""
        field, check, invariant = field_of(best), best.check, None
        with no_autograd():
            width = check.column_width if check else LEVELS[self.given_in].tie * best.scale
            if own is not None:
                fail = reporter(own, solution, self.given_in)
                invariant = invariant_of(best, self.rule, own.adjoint, fail)
        if self.rule.any_basis:
            return replace(solution, x=invariant.tracked()[0]) if invariant else solution
        ties = Ties(
            width,
            torch.finfo(self.given_in).eps,
            partial(_warn, self.options.on_failure, self.words, caller()),
            field.ranks is not None,
            self._breadth(solution),
            best.is_well_separated,
            self.rule.copies,
            self.given if isinstance(self.given, Tensor) and is_tracked(self.given) else None,
        )
        if self.tracked and not self.expect_ties and best.pairs and best.edge_width is not None:
            warn_of_vanishing_gap(best.pairs, self.p, best.edge_width, ties.warn)
        return with_derivatives(best, solution, self.rule, ties, invariant)

    def _breadth(self, solution: Solution) -> Tensor | None:
        """A bound on the distance between any two eigenvalues, if the wanted ones give one."""
        return None

    def _checked_start(self, x0: Tensor, rounding: float) -> Tensor:
        if self.field.mass is None and self.is_given:
            x0 = checked_space(GRASSMANN, x0, "x0", rounding).x
        else:
            # The last answer is a good start for the next B, in which it is not orthonormal.
            validation.require_finite(x0, "x0", 2)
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


def _better(new: Subspace | Declined, old: Subspace) -> Subspace:
    """One method has found the pairs of the whole batch, so an answer is taken whole."""
    if isinstance(new, Declined):
        return old
    with no_autograd():
        loses = (new.retry > old.retry).any() & (new.retry >= old.retry).all()
        return replace(old, steps=new.steps) if bool(loses) else new


def _warn(on_failure: str, words: dict[str, str], place: Place | None, message: str) -> None:
    warn_unless_ignored(on_failure, message.format(**words), place)


_NO_FLOAT64 = (
    "Matrix-free input in float32 kept this solve from going on in float64: pass {names} as a "
    "dense or sparse matrix, or as an operator that computes in float64."
)
