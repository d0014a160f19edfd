"""The search for a local minimum of a cost: the steps that `solve_with_retries` takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from .._base.solution import Status
from .._checks.saddle import Curvature, weakest_curvatures
from .._checks.tolerances import ACCURACY, LEVELS, MARGIN, ROUNDINGS
from .._evaluation.candidate import Candidate, Declined, RetryReason
from .._linalg.dense import eps_of
from ..manifolds._space import Space
from .defaults import Descent
from .driver import Driver, Tolerance
from .escape import has_run_off, is_higher, leave_saddles
from .method import Strategy
from .refinement import Refinement
from .zero_problem import ZeroProblem

# A Hessian is singular if its condition number takes this share of the dtype's digits.
_SINGULAR_DIGITS = 0.75


class Minimum(Candidate):
    def is_worse_than(self, earlier: Candidate) -> Tensor:
        """A clearly lower cost stands, with whatever status it has earned."""
        worse, old = super().is_worse_than(earlier), earlier.point
        if not bool(worse.any()):
            return worse
        assert earlier.first is not None
        # Float32's own cost would be off by as much as a small fall.
        (before,) = self.field.evaluate(self.point.space.at(old.x.to(self.point.x.dtype))).carry
        rounding, fall = ROUNDINGS * eps_of(old.x), (earlier.first.carry[0] - before).abs()
        return worse & ~(before - self.point.carry[0] > rounding * (before.abs() + rounding * fall))


@dataclass(frozen=True)
class MinimumProblem(ZeroProblem):
    """A zero of the gradient stands if it is no higher than what led to it, and no saddle."""

    @property
    def reasons_to_refine(self) -> set[RetryReason]:
        return {RetryReason.UNMET_EQUATIONS, RetryReason.STALLED}

    @property
    def reasons_to_widen(self) -> set[RetryReason]:
        return set(RetryReason)

    def search(self) -> Candidate:
        found = self._search(self.solver, self.start, self.tolerance, self.earlier)
        assert found.first is not None
        if not isinstance(self.solver, Descent):
            higher = is_higher(found.point, found.first)
            start = found.first.space.where(higher, found.point.space)
            found = self._go_on(found, start, higher | (found.retry == RetryReason.STALLED))
        return self._without_saddles(self._verified(found), found.status == Status.CONVERGED)

    def refined(self, best: Candidate) -> Candidate:
        refined = self._refined(best)
        # Beside a saddle, the cost's rounding can hide every step of a descent.
        stalled = (refined.status == Status.NO_ZERO_FOUND) & (best.retry != 0)
        solved = (best.retry > refined.retry) & (refined.status == Status.CONVERGED)
        return self._without_saddles(refined, solved | stalled)

    def in_float64(self, best: Candidate) -> ZeroProblem | Declined:
        # Where float32 cannot resolve the Hessian, a descent stalls far from the minimum.
        stalled = (best.retry == RetryReason.UNMET_EQUATIONS) | (best.retry == RetryReason.STALLED)
        best = replace(best, retry=best.retry.masked_fill(stalled, RetryReason.LARGE_ERROR))
        return ZeroProblem.in_float64(replace(self, solver=Descent()), best)

    def _search(
        self, solver: Strategy, start: Space, tolerance: Tolerance | None, earlier: Candidate | None
    ) -> Candidate:
        driver = Driver(self.field, solver, self.max_steps, self.monitor)
        found = Minimum(**vars(driver.run(start, tolerance, earlier)))
        return found if earlier is None else replace(found, first=earlier.first)

    def _go_on(self, found: Candidate, start: Space, items: Tensor) -> Candidate:
        """Descend from `start` with some `items`."""
        if not bool(items.any()):
            return found
        assert found.first is not None
        tolerance = self.tolerance
        if tolerance is not None and tolerance.rtol:
            # The gradient on a saddle is no measure for the one at the minimum.
            tolerance = replace(tolerance, start=found.first.norm, floored=True)
        new = self._search(
            Descent(), start, tolerance, replace(found, retry=RetryReason.LARGE_ERROR * items)
        )
        return _merged(new, items, found)

    def _verified(self, found: Candidate) -> Candidate:
        if not self.is_checked:
            return found
        refined = Refinement(found, self.start, self.max_steps, self.monitor).verify()
        unproven = replace(
            found,
            status=torch.full_like(found.status, Status.NO_ZERO_FOUND),
            retry=torch.full_like(found.retry, RetryReason.UNMET_EQUATIONS),
        )
        return self._no_higher(refined, unproven)

    def _refined(self, best: Candidate) -> Candidate:
        """Steps that no unit affects: in a trust region while they gain, and then Newton's."""
        uneven = best.retry == RetryReason.UNMET_EQUATIONS
        earlier = replace(best, retry=RetryReason.LARGE_ERROR * uneven)
        among = best.retry == RetryReason.STALLED
        deep = self._search(Descent(from_stage=1), best.point.space, Tolerance(0, 0), earlier)
        point = self.field.rescale(deep.point, deep.scale)
        best = replace(
            best, point=point, residual=deep.residual, steps=deep.steps, scale=deep.scale
        )
        refinement = Refinement(best, self.start, self.max_steps, self.monitor)
        return self._no_higher(refinement.refine(point.space, among | uneven), best)

    def _no_higher(self, new: Candidate, old: Candidate) -> Candidate:
        if new.point is old.point:
            return new
        # The terms of a cost may be far larger than it is, and hide a last correction's gain.
        assert old.first is not None
        (after,), (before,), (first,) = (at.carry for at in (new.point, old.point, old.first))
        slight = after - before <= eps_of(after) ** 0.5 * (first - before)
        higher = is_higher(new.point, old.point, old.first) & ~slight
        return new.except_for(higher, old) if bool(higher.any()) else new

    def _without_saddles(self, found: Candidate, among: Tensor) -> Candidate:
        """Each escape takes a step and lowers the cost, so the budget ends the loop."""
        monitor, budget = self.monitor, self.max_steps if self.is_checked else None
        while bool(among.any()):
            lower, saddles, curvatures = None, among, []
            with monitor.checking():
                for curvature in weakest_curvatures(found, among, budget):
                    curvatures.append(curvature)
                    lower, saddles = leave_saddles(found, curvature, among)
                    if lower is not None:
                        break
                if lower is None and self.is_checked:
                    found = _with_retry_reasons(
                        found, among & (found.status == Status.CONVERGED), curvatures
                    )
            if lower is None:
                return self._along_valleys(found, among, curvatures)
            # Those that the test has not finished with are tested again.
            unfinished = (among > saddles) & self.is_checked
            among = saddles & monitor.allows(found.steps)
            found = replace(
                found,
                status=found.status.masked_fill(saddles, monitor.cut_short),
                retry=found.retry.masked_fill(saddles, RetryReason.UNRECOVERABLE),
                steps=found.steps + among,
            )
            if bool(among.any()):
                monitor.announce("escape")
                new = self._go_on(found, lower.where(among, found.point.space), among)
                checked = self._verified(
                    replace(new, status=new.status.masked_fill(~among, Status.STOPPED))
                )
                found = _merged(checked, among, new)
            among = (among | unfinished) & (found.status == Status.CONVERGED)
        return has_run_off(found, self.is_checked)

    def _along_valleys(
        self, found: Candidate, among: Tensor, curvatures: list[Curvature]
    ) -> Candidate:
        """Search on where even the equilibrated Hessian is singular.

        There a small gradient says little. The valley may still slope, which only a trust region's
        long steps show.
        """
        x, (cost,) = found.point.x, found.point.carry
        balanced = [test for test in curvatures if test.is_scaled and x.dtype == torch.float64]
        if balanced:
            singular = balanced[-1].least < eps_of(x) ** _SINGULAR_DIGITS * balanced[-1].most
            among = among & singular & (found.status == Status.CONVERGED)
        if not (balanced and bool(among.any())):
            return has_run_off(found, self.is_checked)
        earlier = replace(found, retry=RetryReason.LARGE_ERROR * among)
        new = self._search(Descent(from_stage=1), found.point.space, Tolerance(0, 0), earlier)
        fell = among & is_higher(found.point, new.point, found.first)
        fell &= cost - new.point.carry[0] > eps_of(x) ** 0.5 * cost.abs()
        ended = fell & (new.status != Status.MAX_STEPS)
        ended &= not self.monitor.stopped
        new = self._go_on(new, new.point.space, ended)
        if bool(ended.any()):
            checked = replace(new, status=new.status.masked_fill(~ended, Status.STOPPED))
            new = _merged(self._verified(checked), ended, new)
        # The search may have changed the field's unit, so the other items are evaluated anew.
        found = replace(new, limit=None).except_for(~fell, found)
        return self._without_saddles(found, fell & (found.status == Status.CONVERGED))


def _with_retry_reasons(found: Candidate, among: Tensor, curvatures: list[Curvature]) -> Candidate:
    """For zeros from which the tests have found no way down."""
    field, point, space, first = found.field, found.point, found.point.space, found.first
    if point.x.dtype == torch.float64:
        # A test that has run out of its budget has not passed.
        among = reduce(torch.logical_and, (test.is_unfinished for test in curvatures), among)
        status = found.status.masked_fill(among, Status.MAX_STEPS)
        return replace(
            found, status=status, retry=found.retry.masked_fill(among, RetryReason.UNRECOVERABLE)
        )
    assert first is not None
    length = field.probe_length(space)
    noise = found.residual.maximum(field.rounding_noise(point)) / length
    # In the user's coordinates, an error in the metric is larger by the condition of that.
    stretch = (space.rounding_radius / eps_of(point.x)).clamp(min=1) if space.may_have_edge else 1.0
    drowned = among & (noise > ACCURACY * curvatures[0].most.maximum(first.norm / length))
    for test in curvatures:
        # The error is the backward error times the condition number. The derivatives of a noisy
        # cost lose about a digit more than its minimum does.
        rounding = MARGIN * (ROUNDINGS * noise).maximum(LEVELS[torch.float32].aim * test.most)
        among = among > (test.is_definite & (ACCURACY * test.least > stretch * rounding))
    status = found.status.masked_fill(among & drowned, Status.UNRESOLVED)
    return replace(found, status=status, retry=found.retry.maximum(RetryReason.LARGE_ERROR * among))


def _merged(new: Candidate, items: Tensor, old: Candidate) -> Candidate:
    """`new` has left the other items where they were."""
    status, retry = (
        a.where(items, b) for a, b in ((new.status, old.status), (new.retry, old.retry))
    )
    return replace(new, status=status, retry=retry)
