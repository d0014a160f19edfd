"""Eigenpairs of a graded matrix to high relative accuracy, by LAPACK's one-sided Jacobi SVD.

`eigh` finds each eigenvalue only to the rounding of the largest. The method is Drmač and Veselić's.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg.lapack
import torch
from torch import Tensor

from .._checks.tolerances import ACCURACY
from .._linalg.real_form import real_form
from .task import Eigenpairs, EigenTask, flag_like

# At this order the method takes about a minute.
MAX_ORDER = 2048
# LAPACK's "F": any scaling of rows and columns. And "N": set no small value to zero.
_TWO_SIDED, _NO = 2, 0


def jacobi(task: EigenTask) -> Eigenpairs:
    values, vectors = jacobi_eigh(task.sign * task.operator.to_dense())
    values, vectors = (part.expand(*task.batch, -1, -1) for part in (values[..., None, :], vectors))
    return Eigenpairs(
        values, vectors, flag_like(values, True), "jacobi", is_direct=True, inverts=True
    )


def jacobi_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """By the preconditioned Jacobi SVD of Drmač and Veselić, on the CPU and in float64."""
    pairs, real = (
        (_twin_pairs, real_form(matrices)) if matrices.is_complex() else (_pairs, matrices)
    )
    each = real.reshape(-1, *real.shape[-2:]).cpu().double().numpy()
    values, vectors = (torch.from_numpy(np.stack(part)) for part in zip(*map(pairs, each)))
    return values.to(real).reshape(matrices.shape[:-1]), vectors.to(matrices).reshape(
        matrices.shape
    )


def _twin_pairs(form: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A real form has each complex eigenvector twice. Pivoting chooses an independent half."""
    values, real = _pairs(form)
    vectors = real[0::2] + 1j * real[1::2]
    chosen = np.sort(scipy.linalg.qr(vectors, mode="r", pivoting=True)[1][: len(vectors)])
    vectors = vectors[:, chosen]
    # Unlike reflections, this keeps the digits of tiny entries.
    factor = np.linalg.cholesky(vectors.conj().T @ vectors).conj()
    return values[chosen], scipy.linalg.solve_triangular(factor, vectors.T, lower=True).T


def _pairs(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    sizes, left, right, work, _, _ = scipy.linalg.lapack.dgejsv(
        matrix, joba=_TWO_SIDED, jobr=_NO, jobp=1
    )
    sizes = sizes * (work[0] / work[1])
    cosines = (left * right).sum(0)
    values = np.where(cosines < 0, -sizes, sizes)
    # Opposite eigenvalues of about one size, as a bipartite graph has, mix in the singular vectors.
    apart = sizes[1:] < (1 - ACCURACY) * sizes[:-1]
    for group in np.split(np.arange(len(sizes)), 1 + np.flatnonzero(apart)):
        if abs(cosines[group].sum()) < len(group) - 1:
            inner = right[:, group].T @ left[:, group] * sizes[group]
            values[group], turn = np.linalg.eigh(0.5 * (inner + inner.T))
            right[:, group] = right[:, group] @ turn
    order = np.argsort(values)
    return values[order], right[:, order]
