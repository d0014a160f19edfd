"""Eigenpairs from LAPACK."""

from __future__ import annotations

import scipy.linalg
import torch
from torch import Tensor

from .._linalg.dense import eps_of, power_of_two
from .._linalg.eigh import batched_eigh
from .task import Eigenpairs, EigenTask, flag_like


def uses_subset(task: EigenTask) -> bool:
    """Whether to compute only the lowest pairs, which SciPy can and torch cannot."""
    operator = task.operator
    worthwhile = operator.size >= max(192, 6 * task.width) and not task.for_gradient
    on_cpu = operator.device.type == "cpu" and operator.stored() is not None
    return worthwhile and on_cpu and not operator.batch


def direct(task: EigenTask, dtype: torch.dtype) -> Eigenpairs:
    operator = task.operator
    task.require_room_for_all()
    matrix, unit = operator.to_dense(), None
    if dtype.itemsize < matrix.dtype.itemsize:
        unit = power_of_two(operator.magnitude)
        matrix = torch.mul(matrix, 1 / unit, out=torch.empty_like(matrix, dtype=dtype))
    if uses_subset(task):
        values, vectors = _subset(matrix.to(dtype), task)
    else:
        values, vectors = batched_eigh(matrix.to(dtype))
    values = values[..., None, :] if unit is None else values[..., None, :] * unit
    if task.sign < 0:
        values, vectors = -values.flip(-1), vectors.flip(-1)
    values, vectors = values.expand(*task.batch, -1, -1), vectors.expand(*task.batch, -1, -1)
    settled = flag_like(values, True)
    error = eps_of(vectors) * values.abs().amax(-1, keepdim=True).maximum(operator.magnitude)
    return Eigenpairs(values, vectors, settled, "direct", unit is None, error=error, is_direct=True)


def from_few_rows(task: EigenTask) -> Eigenpairs:
    """The leading pairs of `DᵀD`, from the SVD of its factor D."""
    factor = task.operator.factor()
    assert factor is not None
    factor = torch.nn.functional.pad(factor, (0, 0, 0, max(task.width - factor.shape[-2], 0)))
    vectors, singular, _ = torch.linalg.svd(factor.mT, full_matrices=False)
    values = -singular[..., None, :].square()
    return Eigenpairs(values, vectors, flag_like(values, True), "direct", is_direct=True)


def _subset(matrix: Tensor, task: EigenTask) -> tuple[Tensor, Tensor]:
    size, count = len(matrix), task.width
    wanted = (0, count - 1) if task.sign > 0 else (size - count, size - 1)
    try:
        values, vectors = scipy.linalg.eigh(
            matrix.numpy().T, subset_by_index=wanted, check_finite=False
        )
    except scipy.linalg.LinAlgError:
        values = ()
    if len(values) == count:
        return torch.from_numpy(values), torch.from_numpy(vectors)
    # The subset driver can fail on a tight cluster.
    pairs: tuple[Tensor, Tensor] = torch.linalg.eigh(matrix)
    return pairs
