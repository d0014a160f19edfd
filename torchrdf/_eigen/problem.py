"""The steps that all eigenproblems share, from their attempts to the returned `Solution`.

`solve` retries in float64 or by another method while a check fails. It then attaches the
derivatives. `setting.py` has the input, and `attempt.py` one attempt.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from .._autograd.adjoint import RTOL_DOUBLE, Adjoint
from .._base.modes import is_tracked, no_autograd
from .._base.solution import (
    Place,
    Resume,
    Solution,
    caller,
    warn_unless_ignored,
)
from .._checks.tolerances import LEVELS, MARGIN
from .._eigensolvers.jacobi import MAX_ORDER
from .._eigensolvers.lower_bound import resume_from
from .._eigensolvers.selection import SMALL_ORDER, is_small_on_device
from .._eigensolvers.task import Method, width_for
from .._eigensolvers.tridiagonal import is_few
from .._evaluation.candidate import Declined, RetryReason
from .._evaluation.subspace_field import SubspaceEvaluator
from .._linalg.augmented import Augmented
from .._linalg.matrix_free import MatrixFreeOperator
from .._linalg.operators import StoredOperator
from .._linalg.sparse import SparseOperator
from .._options import Options
from .._retries import (
    build_solution,
    final_status,
    open_retry_reasons,
    reporter,
)
from .._solve import empty_solution
from .answer import (
    Subspace,
    has_own_derivative,
    invariant_of,
    tracked_basis,
    warn_of_vanishing_gap,
)
from .attempt import SubspaceAttempt
from .cluster import with_clusters_as_ties
from .derivative import Basis, eigenpairs
from .ritz_derivative import Ties

# After a loose solve, a backward solve this tight adds no visible error of its own.
_LOOSEST_ADJOINT = 1e-7


class SubspaceProblem(SubspaceAttempt):
    """Finds the wanted subspace, checks it, and gives it its derivatives."""

    # Whether the Ritz values mean something to the user.
    has_values = False
    # Gaps shrink at least as the square of the count, and float32 resolves those above 2e-4.
    # A gradient needs gaps that are three times as wide.
    most_in_float32, most_for_gradient = 80, 48
    # What the warnings call things, and advise.
    words: ClassVar[dict[str, str]] = {
        "value": "eigenvalue",
        "values": "Eigenvalues",
        "ritz": "Ritz values",
        "count": "p",
        "form": "X f(Λ) Xᵀ has one: write it as x @ matrix_function(x.mT @ A @ x, f) @ x.mT",
        "basis": " Or pass reference= to fix the basis.",
    }

    def solve(self) -> Solution:
        if 0 in self.batch:
            return self._empty()
        with self.options.monitor(self.field, self.batch, self.given_in) as monitor:
            best = self._with(monitor=monitor)._with_retries()
        with no_autograd():
            if not (best.is_well_separated or self.options.tolerance):
                best = with_clusters_as_ties(best, self.rule.copies, self._warner())
            values = self.field.sign * best.ritz_values if self.has_values else None
            resume, options = self._resume_from(best), self.options
        own = self.tracked and has_own_derivative(best)
        if self.tracked and options.tolerance is not None:
            options = replace(options, adjoint=self._adjoint_for(best))
        finish = partial(self._finished, best, options if own else None, resume)
        return build_solution(best, monitor, options, self.tracked and not own, values, finish)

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
                found = replace(wide._with_retries(), given=self.field)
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
        most = (
            self.most_for_gradient if self.tracked and self.wants_digits else self.most_in_float32
        )
        many = self.p >= most * self.rule.copies
        on_device = self.like[1].type != "cpu" and self.precondition is None
        whole = on_device and is_small_on_device(order, self.options.max_steps)
        wide = many and (whole or not is_few(width_for(self.p, order), order))
        ordinary = self.options.tolerance is None and self.options.solver is None
        dense = all(operator.is_dense for operator in self.field.operators)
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

    def _adjoint_for(self, best: Subspace) -> Adjoint:
        """After a loose solve, backward need not find many more digits than x has."""
        adjoint = self.options.adjoint
        if adjoint.rtol or best.pairs is None or best.scale.dtype != torch.float64:
            return adjoint
        with no_autograd():
            error = float((best.residual / best.pairs.gap(self.p)).nan_to_num(0.0, 0.0, 0.0).min())
        return replace(adjoint, rtol=min(max(error / MARGIN, RTOL_DOUBLE), _LOOSEST_ADJOINT))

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

    def _empty(self) -> Solution:
        x = torch.zeros(*self.batch, self.m, self.p, dtype=self.like[0], device=self.like[1])
        stored = (op.weights for op in self.field.operators if isinstance(op, StoredOperator))
        solution = empty_solution(self.field.space(x), *stored)
        solution = replace(solution, values=solution.x[..., 0, :] if self.has_values else None)
        return self.options.presented(solution, self.given_in)

    def _finished(
        self, best: Subspace, own: Options | None, resume: Resume | None, solution: Solution
    ) -> Solution:
        """With the derivatives and the basis that were asked for.

        `own` are the options for a derivative that x does not have yet.
        """
        x, values = solution.x, solution.values
        basis: Basis | None = None
        if own is not None:
            with no_autograd():
                fail = reporter(own, solution, self.given_in)
                basis = invariant_of(best, x, self.rule, own.adjoint, fail)
        elif self.tracked:
            basis = tracked_basis(best, solution, self.rule)
        if basis is not None:
            x, ritz = eigenpairs(basis, self._ties(best, solution))
            values = None if values is None else self.field.sign * ritz
        return replace(solution, x=self.rule.aligned(x), values=values, _resume=resume)

    def _ties(self, best: Subspace, solution: Solution) -> Ties:
        """Also warns of one at the edge."""
        widths, pairs, rule, warn = best.ties, best.pairs, self.rule, self._warner()
        if pairs and widths and not self.expect_ties:
            warn_of_vanishing_gap(pairs, self.p, widths.edge, warn)
        with no_autograd():
            width = widths.columns if widths else LEVELS[self.given_in].tie * best.scale
            unknown = None if best.is_well_separated else torch.zeros_like(width)
        return Ties(
            width,
            widths.rounding if widths else unknown,
            self.given_in,
            warn,
            rule.wants_ritz_vectors and self.p > rule.copies,
            self.field.ranks is not None,
            self._breadth(solution),
            rule.copies,
            self.given if isinstance(self.given, Tensor) and is_tracked(self.given) else None,
            None if pairs is None else partial(pairs.gap, self.p),
        )

    def _warner(self) -> Callable[[str], None]:
        return partial(_warn, self.options.on_failure, self.words, caller())

    def _breadth(self, solution: Solution) -> Tensor | None:
        """A bound on the distance between any two eigenvalues, if the wanted ones give one."""
        return None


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
