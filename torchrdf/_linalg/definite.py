"""The test that a symmetric matrix is positive definite."""

from __future__ import annotations

import torch
from torch import Tensor

from .dense import divide, eps_of, identity_like
from .operators import Operator

_LANCZOS_STEPS = 60


def is_definite(operator: Operator) -> Tensor:
    """One flag for each matrix.

    Reliable for dense and small matrices. A large sparse or matrix-free one is only tried on a
    Krylov space, which may miss an eigenvalue just below zero.
    """
    if operator.stored() is None and operator.size > 512:
        return _lowest_ritz_value(operator) > 0
    matrix = operator.to_dense()
    if matrix.dtype == torch.float64 and operator.size > 512:
        # float32 is twice as quick, and what passes there is definite with room to spare.
        definite = _has_sound_cholesky(matrix.float(), operator)
        if bool(definite.all()):
            return definite
    return _has_sound_cholesky(matrix, operator)


def _has_sound_cholesky(matrix: Tensor, operator: Operator) -> Tensor:
    factor, info = torch.linalg.cholesky_ex(matrix)
    # Rounding lets many singular matrices through Cholesky. Their inverse gives them away.
    probes = identity_like(matrix) if operator.size <= 64 else operator.probe_vectors() / 2
    probes = matrix.diagonal(dim1=-2, dim2=-1)[..., None].sqrt() * probes.to(matrix.dtype)
    inverse_trace = (
        torch.linalg.solve_triangular(factor, probes, upper=False).square().sum((-2, -1))
    )
    definite: Tensor = (info == 0) & (4 * eps_of(matrix) * inverse_trace < 1)
    return definite


def _lowest_ritz_value(operator: Operator) -> Tensor:
    def size(v: Tensor) -> Tensor:
        norm: Tensor = torch.linalg.vector_norm(v, dim=-2, keepdim=True)
        return norm

    v = operator.probe_vectors()[..., :1]
    v, previous, beta = v / size(v), torch.zeros_like(v), 0 * size(v)
    alive = torch.ones_like(beta, dtype=torch.bool)
    diagonal, beside = [], []
    for _ in range(_LANCZOS_STEPS):
        w = divide(operator.multiply(v), operator.magnitude) - beta * previous
        alpha = (v * w).sum(-2, keepdim=True)
        w = w - alpha * v
        diagonal.append(torch.where(alive, alpha, 1.0))
        alive = alive & (size(w) > eps_of(w) ** 0.5)
        beta = size(w) * alive
        beside.append(beta)
        v, previous = divide(w, beta), v
    matrix = torch.cat(diagonal, -1)[..., 0, :].diag_embed()
    matrix = matrix + torch.cat(beside[:-1], -1)[..., 0, :].diag_embed(-1)
    lowest: Tensor = torch.linalg.eigvalsh(matrix)[..., 0] - 8 * eps_of(matrix)
    return lowest
