"""`eigh` and `svd`, as accurate on a GPU as on the CPU.

There torch takes every SVD, and a float32 `eigh` of a middling order, by cuSOLVER's Jacobi method.
That loses about three roundings for each row.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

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
    wide = matrices
    if not matrices.is_cpu:
        wide = matrices.to(torch.promote_types(matrices.dtype, torch.float64))
    left, values, right = torch.linalg.svd(wide, full_matrices=False)
    return left.to(matrices.dtype), values.to(matrices.dtype.to_real()), right.to(matrices.dtype)
