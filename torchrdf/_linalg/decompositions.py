"""`eigh` of a large batch, in chunks."""

from __future__ import annotations

import math

import torch
from torch import Tensor

# cuSOLVER's batched routine is reported to fail above about 32,000 matrices.
_MAX_BATCH = 2**14


def batched_eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if math.prod(matrices.shape[:-2]) <= _MAX_BATCH:
        whole: tuple[Tensor, Tensor] = torch.linalg.eigh(matrices)
        return whole
    chunks = matrices.flatten(0, -3).split(_MAX_BATCH)
    values, vectors = map(torch.cat, zip(*map(torch.linalg.eigh, chunks)))
    return values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)
