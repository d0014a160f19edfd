"""One attempt at an eigenproblem: run a method, choose the basis, and check the result."""

from __future__ import annotations

import abc
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._base.solution import Status
from .._checks.subspace_error import SubspaceCheck
from .._checks.tolerances import LEVELS, MARGIN, RESIDUAL_SLACK
from .._eigensolvers.deflation import Deflation, tie_width
from .._eigensolvers.selection import FEW_STEPS
from .._eigensolvers.task import Budget, Eigenpairs
from .._evaluation.candidate import Candidate, Declined, RetryReason
from .._evaluation.host import Host
from .._evaluation.subspace_field import SubspaceEvaluator
from .._linalg.dense import room_for
from .._linalg.real_form import complex_frame, real_form, twin_eigh
from .._options import Options
from .._retries import solve_with_retries
from .._solvers.driver import Tolerance
from .._solvers.monitor import Monitor
from .adapters import MonitoredBudget
from .answer import (
    Subspace,
    check_answer,
    field_of,
    rayleigh_at,
)
from .basis import signs_of, to_ritz
from .separation import GapTest
from .setting import SubspaceSetting

# A user's solver has found another subspace if it ends this far from the wanted one. That test gets
# at least so many steps, whatever the solver's budget.
_OTHER_SUBSPACE, _LEAST_CHECK_STEPS = 0.1, 1000


@dataclass(frozen=True)
class Found:
    """The subspace from a structured method. `pairs` are those of `E(x)`, if x is their span."""

    x: Tensor
    converged: Tensor
    method: str
    pairs: Eigenpairs | None
    is_ritz: bool = False


class SubspaceAttempt(SubspaceSetting, abc.ABC):
    """A subclass gives the method, as `find`."""

    # Whether float32 goes on in float64 although its error is within bounds.
    wants_digits = True
    monitor: Monitor

    @abc.abstractmethod
    def find(
        self, start: Tensor | None, tolerance: Tensor | None, budget: Budget
    ) -> Found | Declined: ...

    def unsolved(self) -> Found:
        x = self.start()
        return Found(x, self.field.space(x).scalar(False, torch.bool), "", None)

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
        x = self._as_twins(found.x) if found.is_ritz else self._ritz_vectors(found.x)
        image = None if found.pairs is None or x is not found.x else found.pairs.image
        x, image = self._with_signs(x, image)
        best, pairs = None, found.pairs
        if options.solver is None and pairs is not None:
            best = self._measured(x, image, pairs, options.tolerance)
        if best is not None and best.is_well_separated:
            return best
        if best is None or self._needs_newton(best, pairs):
            field = field if pairs is None else field.knowing(Deflation(pairs))
            best = Subspace(**vars(self._refine(field, x, options)))
            pairs = pairs and replace(pairs, inverts=False)
        unsure = ~found.converged & (best.status == Status.CONVERGED)
        best = replace(best, status=best.status.masked_fill(unsure, Status.UNRESOLVED))
        return self._checked(best, pairs)

    def _ritz_vectors(self, x: Tensor) -> Tensor:
        if self.rule.copies == 2:
            return self._twin_ritz_vectors(self._twin_frame(x)[0])
        return to_ritz(x, rayleigh_at(self.field, x))

    def _as_twins(self, ritz: Tensor) -> Tensor:
        """From any Ritz vectors of a real form to the real form of complex ones."""
        if self.rule.copies == 1:
            return ritz
        x, are_own = self._twin_frame(ritz)
        return x if are_own else self._twin_ritz_vectors(x)

    def _twin_frame(self, x: Tensor) -> tuple[Tensor, bool]:
        mass = self.field.mass
        vectors, are_own = complex_frame(x, None if mass is None else mass.operator.multiply)
        return real_form(vectors), are_own

    def _twin_ritz_vectors(self, frame: Tensor) -> Tensor:
        return frame @ twin_eigh(rayleigh_at(self.field, frame).nan_to_num(0.0, 0.0, 0.0))[1]

    def _with_signs(self, x: Tensor, image: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """With the first nearly largest entry of each column positive. Phases are fixed later."""
        if self.rule.copies == 2 or self.rule.any_basis:
            return x, image
        signs = signs_of(x[..., : self._signed_rows, :])
        return torch.mul(x, signs, out=room_for(x)), None if image is None else image * signs

    @property
    def _signed_rows(self) -> int:
        return self.m

    def _measured(
        self, x: Tensor, image: Tensor | None, pairs: Eigenpairs, tolerance: Tolerance | None
    ) -> Subspace:
        """Evaluate the residual at x, and give the status that it earns."""
        field, values = self.field.knowing(Deflation(pairs, is_ritz=True)), None
        if pairs.norm is not None and self._gaps_suffice:
            values = pairs.values[..., : self.p]
        point = field.at_pairs(field.space(x), values, image)
        residual, none = field.residual(point), torch.zeros_like(pairs.converged, dtype=torch.long)
        self.monitor.begin(point.x, residual)
        found = partial(Subspace, retry=none, steps=none + self.monitor.steps)
        if values is not None and pairs.norm is not None:
            decomposed = found(field, point, none, residual=residual, scale=pairs.norm)
            if proven := self._gap_test.passed(decomposed, pairs, field.lengths(point.value)):
                return proven
            if field.is_widened:
                point = field.evaluate(point.space)
            else:
                point = field.point(point.space, field.value(point.x, point.carry), point.carry)
            residual = field.residual(point)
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
        status = status.masked_fill(residual <= allowed, Status.CONVERGED)
        return found(field, point, status, residual=residual, scale=scale, limit=limit)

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
        untried = self._gaps_suffice and pairs.norm is None
        if untried and (proven := self._gap_test.passed_after_iteration(answer, pairs)):
            return proven
        check = check_answer(found, pairs, self.rule, self.given_in, self.tracked)
        ties = check.ties
        if self.options.tolerance is None:
            status = status.masked_fill(converged & ~check.resolved, Status.UNRESOLVED)
            answer = replace(answer, status=status, retry=self._retry_reason(status, check))
        else:
            ties = ties._replace(edge=ties.edge.maximum(found.residual))
        field = field_of(found).knowing(Deflation(pairs, True, ties.edge))
        return replace(answer, field=field, pairs=pairs, ties=ties)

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

    @property
    def _gap_test(self) -> GapTest:
        return GapTest(self.p, self.rule, self.given_in, self.tracked)

    @property
    def _gaps_suffice(self) -> bool:
        """Whether the residual is held to rounding, and its plain norm bounds the values' error."""
        return self.options.tolerance is None and not self._inaccuracy and self.field.mass is None

    @property
    def _inaccuracy(self) -> float:
        return max(operator.inaccuracy for operator in self.field.operators)

    def _needs_newton(self, best: Subspace, pairs: Eigenpairs | None) -> bool:
        """Whether a method has ended short of its goal, as with an ill-conditioned B."""
        missed = (best.status == Status.MAX_STEPS) & self.monitor.allows(best.steps)
        return bool(missed.any()) and not (pairs and pairs.stalled)

    def _refine(self, field: SubspaceEvaluator, x: Tensor, options: Options) -> Candidate:
        monitor, before = self.monitor, self.monitor.steps + self.monitor.pending
        problem = options.zeros(field, field.space(x), monitor)
        best = solve_with_retries(problem)
        if monitor.steps == before:
            return best
        # The steps have rotated the basis, and the status must hold for the returned x.
        space = field.space(self._with_signs(self._ritz_vectors(best.point.x))[0])
        if bool((best.status == Status.CONVERGED).all()):
            again = solve_with_retries(replace(problem, start=space))
            return replace(again, steps=best.steps + (again.steps - again.steps.min()))
        point = field.evaluate(space)
        return replace(best, point=point, residual=point.norm * field.unit)

    def _by_solver(self, options: Options, tolerance: Tensor | None) -> Found | Declined:
        """Run the user's solver, and replace its zero if that is not the wanted one."""
        field, monitor = self.field, self.monitor
        best = solve_with_retries(options.zeros(field, field.space(self.start()), monitor))
        x, status = best.point.x, best.status
        cut_short = (status == Status.MAX_STEPS) | (status == Status.STOPPED)
        if bool(cut_short.all()):
            return Found(x, ~cut_short, "", None)
        wanted = self.find(x, tolerance, Budget(max(options.max_steps, _LEAST_CHECK_STEPS)))
        if isinstance(wanted, Declined):
            return wanted
        distance = best.point.space.norm(field.space(wanted.x).horizontal(x))
        wrong = (distance > _OTHER_SUBSPACE) | (status != Status.CONVERGED)
        if wanted.pairs is not None:
            wrong |= wanted.pairs.gap(self.p) <= tie_width(wanted.pairs, best.scale)
        wrong &= ~cut_short
        x = torch.where(wrong, wanted.x, x)
        if bool(wrong.any()):
            monitor.announce(wanted.method)
        pairs = None if bool(cut_short.any()) else wanted.pairs
        return Found(x, wanted.converged & ~cut_short, wanted.method, pairs)
