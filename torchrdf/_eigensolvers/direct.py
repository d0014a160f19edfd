"""Eigenpairs from LAPACK."""

from __future__ import annotations

from functools import partial

import torch

from .._checks.tolerances import LEVELS
from .._linalg.decompositions import batched_eigh, thin_svd
from .._linalg.dense import eps_of
from .._linalg.real_form import twin_eigh
from .task import Eigenpairs, EigenTask, flag_like
from .tridiagonal import Tridiagonal, is_few

# Below this order, the calls of the tridiagonal form cost more than `eigh` does.
_LEAST_REDUCED = 160
# For many pairs, it gains only once a row has so many bytes.
_LONG_ROW = 4096
# A shifted solve in backward costs about this many eigenvectors, with that of its own column.
_MANY_SOLVES = 4


def is_reduced(task: EigenTask) -> bool:
    """Whether the pairs come from the tridiagonal form."""
    operator = task.operator
    on_cpu = operator.device.type == "cpu" and operator.stored() is not None
    # For many pairs, reducing a real form takes longer than all of `eigh` in complex arithmetic.
    is_large = task.copies == 1 and operator.size * operator.dtype.itemsize >= _LONG_ROW
    pays = is_large or is_few(task.width, operator.size)
    return on_cpu and not task.batch and operator.size >= _LEAST_REDUCED and pays


def direct(task: EigenTask, dtype: torch.dtype) -> Eigenpairs:
    operator = task.operator
    task.require_room_for_all()
    matrix, unit = operator.to_dense(), None
    if dtype.itemsize < matrix.dtype.itemsize:
        unit = operator.rounded_magnitude
        matrix = torch.mul(matrix, 1 / unit, out=torch.empty_like(matrix, dtype=dtype))
    matrix, inverse = matrix.to(dtype) if task.sign > 0 else -matrix.to(dtype), None
    # With all vectors at hand, backward is two products. Many shifted solves would cost more.
    wants_all = task.for_gradient and _MANY_SOLVES * task.width > operator.size
    count = operator.size if wants_all else task.width
    if is_reduced(task):
        form = Tridiagonal(matrix, count)
        # A tie that runs past the guards needs all pairs. For backward, so does one of the input's.
        given = LEVELS[task.given_in or dtype].tie_of_terms if task.for_gradient else 0.0
        if not form.is_apart(task.p, given):
            form.find(count := operator.size)
        values, vectors, norm = form.values[None], form.x, form.norm
        inverse = form.shifted_inverse if count < operator.size else None
    else:
        values, vectors = (batched_eigh if task.copies == 1 else twin_eigh)(matrix)
        values = values[..., None, :]
        if operator.batch != task.batch:
            values, vectors = (part.expand(*task.batch, -1, -1) for part in (values, vectors))
        norm = torch.linalg.vector_norm(values, torch.inf, -1, keepdim=True)
    pairs = partial(Eigenpairs, converged=flag_like(norm, True), method="direct", is_direct=True)
    error = eps_of(norm) * norm
    if unit is not None:
        return pairs(values * unit, vectors, exact=False, error=error * unit)
    return pairs(values, vectors, precondition=inverse, error=error, inverts=True, norm=norm)


def from_few_rows(task: EigenTask) -> Eigenpairs:
    """The leading pairs of `DᵀD`, from the SVD of its factor D."""
    factor = task.operator.factor()
    assert factor is not None
    factor = torch.nn.functional.pad(factor, (0, 0, 0, max(task.width - factor.shape[-2], 0)))
    vectors, singular, _ = thin_svd(factor.mT)
    values = -singular[..., None, :].square()
    return Eigenpairs(values, vectors, flag_like(values, True), "direct", is_direct=True)
