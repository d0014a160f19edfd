"""`eigh` and `svd`, as accurate on a GPU as on the CPU.

There torch takes every SVD, and a float32 `eigh` of a middling order, by cuSOLVER's Jacobi method.
That loses about three roundings for each row, and takes many sweeps.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .dense import power_of_two

# cuSOLVER's batched routine is reported to fail above about 32,000 matrices.
_MAX_BATCH = 2**14
# Up to the first order, Jacobi's method is one quick kernel. Past the second, `eigh` has another.
_ONE_KERNEL, _LAST_BY_JACOBI = 32, 512


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    is_coarse = matrices.dtype == torch.float32 and not matrices.is_cpu
    if is_coarse and _ONE_KERNEL < matrices.shape[-1] <= _LAST_BY_JACOBI:
        values, vectors = batched_eigh(matrices.double())
        return values.float(), vectors.float()
    if math.prod(matrices.shape[:-2]) <= _MAX_BATCH:
        whole: tuple[Tensor, Tensor] = torch.linalg.eigh(matrices)
        return whole
    chunks = matrices.flatten(0, -3).split(_MAX_BATCH)
    values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, chunks)))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)


def thin_svd(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if matrices.is_cpu:
        return tuple(torch.linalg.svd(matrices, full_matrices=False))
    if matrices.shape[-2] < matrices.shape[-1]:
        left, values, right = thin_svd(matrices.mH)
        return right.mH, values, left.mH
    wide, turn = matrices.to(torch.promote_types(matrices.dtype, torch.float64)), None
    if matrices.shape[-1] > _ONE_KERNEL:
        # Columns that are nearly orthogonal take a sweep or two. A rotation costs no digits.
        unit = wide.detach() / power_of_two(wide.detach().abs().amax((-2, -1), keepdim=True))
        turn = batched_eigh(-(unit.mH @ unit))[1]
        wide = wide @ turn
    left, values, right = torch.linalg.svd(wide, full_matrices=False)
    right = right if turn is None else right @ turn.mH
    return left.to(matrices.dtype), values.to(matrices.dtype.to_real()), right.to(matrices.dtype)
