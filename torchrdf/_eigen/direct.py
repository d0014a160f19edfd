"""Eigenpairs from LAPACK."""

from __future__ import annotations

from dataclasses import replace

import torch

from .._linalg.dense import eps_of, power_of_two
from .._linalg.eigh import batched_eigh
from .task import Eigenpairs, EigenTask, flag_like
from .tridiagonal import Tridiagonal


def is_few(width: int, order: int) -> bool:
    """For a smaller matrix, or more pairs, the tridiagonal form's calls cost more than `eigh`."""
    return order >= 96 + 8 * width


def uses_subset(task: EigenTask) -> bool:
    operator = task.operator
    on_cpu = operator.device.type == "cpu" and operator.stored() is not None
    return on_cpu and not task.batch and is_few(task.width, operator.size)


def direct(task: EigenTask, dtype: torch.dtype) -> Eigenpairs:
    operator = task.operator
    task.require_room_for_all()
    matrix, unit = operator.to_dense(), None
    if dtype.itemsize < matrix.dtype.itemsize:
        unit = power_of_two(operator.magnitude)
        matrix = torch.mul(matrix, 1 / unit, out=torch.empty_like(matrix, dtype=dtype))
    matrix, inverse = matrix.to(dtype) if task.sign > 0 else -matrix.to(dtype), None
    form = Tridiagonal(matrix, task.width) if uses_subset(task) else None
    if form is not None and form.is_apart(task.p):
        values, vectors, norm = form.values[None, :-1], form.x, form.norm
        inverse = form.shifted_inverse
    else:
        values, vectors = batched_eigh(matrix)
        values = values[..., None, :].expand(*task.batch, -1, -1)
        vectors = vectors.expand(*task.batch, -1, -1)
        norm = torch.linalg.vector_norm(values, torch.inf, -1, keepdim=True)
    pairs = Eigenpairs(values, vectors, flag_like(values, True), "direct", is_direct=True)
    if unit is not None:
        return replace(pairs, values=values * unit, exact=False, error=eps_of(norm) * norm * unit)
    return replace(pairs, precondition=inverse, error=eps_of(norm) * norm, inverts=True, norm=norm)


def from_few_rows(task: EigenTask) -> Eigenpairs:
    """The leading pairs of `DᵀD`, from the SVD of its factor D."""
    factor = task.operator.factor()
    assert factor is not None
    factor = torch.nn.functional.pad(factor, (0, 0, 0, max(task.width - factor.shape[-2], 0)))
    vectors, singular, _ = torch.linalg.svd(factor.mT, full_matrices=False)
    values = -singular[..., None, :].square()
    return Eigenpairs(values, vectors, flag_like(values, True), "direct", is_direct=True)
