"""The invariant subspace of the largest or smallest eigenvalues."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.agreement import agreeing
from .._base.convert import like_of
from .._base.modes import autocast_rounding, detached, eager, full_precision, no_autograd
from .._base.solution import Solution, point_of, resume_of
from .._eigensolvers.dispatch import lowest_pairs
from .._eigensolvers.lower_bound import lower_bound_after
from .._eigensolvers.task import Budget, Eigenpairs, EigenTask
from .._evaluation.candidate import Declined
from .._evaluation.pencil_field import PencilEvaluator
from .._evaluation.subspace_field import SubspaceEvaluator
from .._linalg.complex_operators import as_matrix, is_complex_matrix, real_form_of
from .._linalg.matrices import require_square, symmetric_operators
from .._linalg.real_form import LENGTH, complex_form
from .._linalg.sharded import ranks_of
from .._options import AdjointLike, Callback, OnFailure, Options, named_options
from .._solvers.method import Solver
from ..fields._oja import OjaEvaluator
from .attempt import Found
from .frame_kernels import frame_kernel, solve_for_frame
from .hermitian import eigenvectors, frame_form, from_twins, hermitian_errors, preconditioner_form
from .problem import SubspaceProblem


def principal_subspace(
    A: Any,
    p: int,
    *,
    B: Any = None,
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
    """An orthonormal basis for the p largest or smallest eigenvalues of A, differentiably.

    The columns are eigenvectors, the most extreme first, each with its first nearly largest
    entry positive. With B they solve `A x = λ B x`, and are B-orthonormal.
    The options from `solver` on are those of `solve`.

    Args:
        A: `(..., m, m)`, symmetric or complex Hermitian: dense, sparse, any object with `.shape`
            and `@`, or if real `RowSharded`.
        p: the number of columns, from 1 to m.
        B: `(..., m, m)`, positive definite, in any form that A may have. For the
            smallest eigenvalues of a definite A, it may be semidefinite.
        largest: whether to take the algebraically largest eigenvalues.
        x0: `(..., m, p)`, a start, orthonormal unless there is a B; or an earlier `Solution`,
            which is the better one. It affects only the time taken.
        reference: `(..., m, p)`; return the basis nearest to this instead of eigenvectors.
        preconditioner: a matrix, or a function of a block `(..., m, k)`. It should be positive
            definite and near the inverse of `±(A - shift B)`, for a shift just past the wanted end.

    Returns:
        A `Solution` whose `x` has shape `(..., m, p)`, and whose `values` has `(..., p)`.

    Raises:
        ValueError: if a matrix is not square, symmetric and finite, B is not definite, p is out
            of range, or `x0` or `reference` has the wrong shape.
        ConvergenceError: if the solve fails, or later its backward solve.

    Warns:
        ConvergenceWarning: if a gradient is wanted and eigenvalues p and p + 1 tie, so that the
            subspace is not unique; and in backward, if the loss tells tied columns or values apart.
            Also if p cuts a cluster that the solve did not part.

    Example:
        >>> top = rdf.principal_subspace(torch.tensor([[2.0, 0.5], [0.5, 2.0]]), 1)
        >>> top.values, top.x.T
        (tensor([2.5000]), tensor([[0.7071, 0.7071]]))
    """
    options = named_options(solver, atol, rtol, max_steps, adjoint, on_failure, callback, progress)
    options.update(largest=largest, preconditioner=preconditioner)
    found = solve_for_frame(_KERNEL, p, x0, reference, options, A=A, B=B)
    return found or _eagerly(A=A, B=B, p=p, x0=x0, reference=reference, **options)


@partial(eager, name="principal_subspace")
def _eagerly(
    A: Any,
    B: Any,
    p: int,
    x0: Any,
    reference: Any,
    largest: bool,
    preconditioner: Any,
    **given: Any,
) -> Solution:
    options = Options.check(**given)
    sign = -1.0 if validation.flag(largest, "largest") else 1.0
    if not (is_complex_matrix(A) or is_complex_matrix(B)):
        return _solved(A, B, sign, p, options, x0, reference, preconditioner, given=A)
    matrices = {name: as_matrix(M, name) for name, M in (("A", A), ("B", B)) if M is not None}
    m, p = _order_of(matrices), validation.integer(p, "p")
    if not 1 <= p <= m:
        raise ValueError(f"p must be between 1 and m = {m}, got {p}.")
    vectors = eigenvectors if reference is None else complex_form
    options = options.for_complex(vectors, LENGTH, from_twins(vectors))
    forms = {name: real_form_of(matrix, name) for name, matrix in matrices.items()}
    frames = frame_form(x0, "x0", m, p), frame_form(reference, "reference", m, p)
    with hermitian_errors():
        return _solved(
            forms["A"],
            forms.get("B"),
            sign,
            2 * p,
            options,
            *frames,
            preconditioner_form(preconditioner),
            given=A,
            copies=2,
        )


def _solved(
    A: Any,
    B: Any,
    sign: float,
    p: int,
    options: Options,
    x0: Any,
    reference: Any,
    preconditioner: Any,
    **more: Any,
) -> Solution:
    checked = partial(symmetric_operators, like_of(point_of(x0)), autocast_rounding())
    with full_precision(), agreeing(ranks_of(A, B, preconditioner)):
        if B is None:
            field: SubspaceEvaluator = OjaEvaluator(checked(_block_of(x0), A=A), sign)
        else:
            field = pencil = PencilEvaluator(checked(A=A, B=B), sign)
            pencil.require_definite()
        return PrincipalProblem(field, p, options, x0, reference, preconditioner, **more).solve()


def _order_of(matrices: dict[str, Any]) -> int:
    """Checked here, since errors about the real forms would name twice the sizes."""
    shapes = {name: tuple(getattr(matrix, "shape", ())) for name, matrix in matrices.items()}
    for name, shape in shapes.items():
        require_square(shape, name)
        if shape[-1] != shapes["A"][-1]:
            raise ValueError(f"{name} has shape {shape}, but A has shape {shapes['A']}.")
    return int(shapes["A"][-1])


_KERNEL = frame_kernel("principal_subspace", _eagerly, "AB", ("x", "values"))


def _block_of(x0: Any) -> Tensor | None:
    """An earlier answer with its guards."""
    if (resume := resume_of(x0)) is None or not isinstance(x0.x, Tensor):
        return None
    with no_autograd():
        x, guards = detached(x0.x), resume.guards
        return torch.cat([x, guards.to(x)], -1) if guards.shape[:-1] == x.shape[:-1] else None


class PrincipalProblem(SubspaceProblem):
    has_values = True

    def pairs_for(self, task: EigenTask, start: Tensor | None) -> Eigenpairs | Declined:
        return lowest_pairs(task, start)

    def find(
        self, start: Tensor | None, tolerance: Tensor | None, budget: Budget
    ) -> Found | Declined:
        field = self.field
        task = self.task(field.operators[0], field.sign, tolerance, budget)
        if budget.remaining <= 0:
            return self.unsolved()
        if self.earlier is not None and start is self.x0:
            task = replace(
                task, lower_bound=lower_bound_after(self.earlier, field.operators, field.sign)
            )
        pairs = self.pairs_for(task, self.with_guards(start))
        if isinstance(pairs, Declined):
            return pairs
        x = pairs.vectors[..., : self.p]
        if pairs.is_direct:
            budget.spend(lambda: x, None, pairs.method)
        return Found(x, pairs.converged, pairs.method, pairs, is_ritz=pairs.exact)
