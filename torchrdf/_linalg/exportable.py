"""Matrix functions in a fixed number of products, for graphs that can hold no factorisation."""

from __future__ import annotations

import torch
from torch import Tensor

from .dense import identity_like

# A step multiplies small eigenvalues by 9/4, so these reach a condition number of 1e14.
_ROOT_STEPS = 46
# These serve a norm up to 60 or so, to 1e-13.
_SQUARINGS, _TERMS = 8, 10


def inverse_root(matrix: Tensor) -> Tensor:
    """Of an SPD matrix, by the coupled Newton-Schulz iteration."""
    identity = identity_like(matrix)
    size = (matrix * identity).sum((-2, -1), keepdim=True)
    root, inverse = matrix / size, identity
    for _ in range(_ROOT_STEPS):
        step = 1.5 * identity - 0.5 * inverse @ root
        root, inverse = root @ step, step @ inverse
    return inverse / torch.sqrt(size)


def exponential(matrix: Tensor) -> Tensor:
    small, result = matrix / 2**_SQUARINGS, identity_like(matrix)
    for order in range(_TERMS, 0, -1):
        result = identity_like(matrix) + small @ result / order
    for _ in range(_SQUARINGS):
        result = result @ result
    return result
