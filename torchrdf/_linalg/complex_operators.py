"""From a user's complex matrix, however it is stored, to its real form."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .._base.convert import (
    MAX_DENSE_ENTRIES,
    complex_dtype,
    is_array,
    is_complex,
    to_number_tensor,
)
from .._base.modes import detached, is_tracked, no_autograd
from .matrix_free import held_tensor, takes_blocks
from .real_form import complex_columns, real_columns, real_form
from .sparse import Pattern, SparseEntries


def is_complex_matrix(matrix: Any) -> bool:
    """An operator shows it by its `dtype`, or else by a tensor that it holds."""
    if matrix is None or is_array(matrix) or hasattr(matrix, "dtype"):
        return is_complex(matrix)
    return is_complex(held_tensor(matrix))


def as_matrix(matrix: Any, name: str) -> Any:
    """With a `.shape`: an operator or a SciPy matrix as it is, and all else as a tensor."""
    keeps = scipy.sparse.issparse(matrix) or not is_array(matrix) or callable(matrix)
    return matrix if keeps else to_number_tensor(matrix, name)


def real_form_of(matrix: Any, name: str) -> Any:
    """For the result of `as_matrix`. It keeps the kind of storage, and gradients pass through."""
    if scipy.sparse.issparse(matrix):
        return _sparse(*Pattern.of_scipy(matrix, name, "cpu", to_number_tensor), matrix.shape)
    if not isinstance(matrix, Tensor):
        return _RealFormOperator(matrix, name) if hasattr(matrix, "shape") else matrix
    if matrix.layout != torch.strided and not matrix.dense_dim():
        return _sparse(*Pattern.of_tensor(matrix), matrix.shape)
    matrix = matrix.to_dense() if matrix.layout != torch.strided else matrix
    if matrix.numel() <= MAX_DENSE_ENTRIES < 4 * matrix.numel():
        return _RealFormOperator(matrix, name)
    return real_form(matrix.to(complex_dtype(matrix.dtype)))


def _sparse(pattern: Pattern, values: Tensor, shape: tuple[int, ...]) -> SparseEntries:
    blocks = real_form(values.to(complex_dtype(values.dtype))[:, None, None]).flatten()
    with no_autograd():
        pair, rows = torch.arange(2, device=values.device), pattern.rows.long()[:, None, None]
        rows, columns = torch.broadcast_tensors(
            2 * rows + pair[:, None], 2 * pattern.columns.long()[:, None, None] + pair
        )
        rows, order = rows.flatten().sort(stable=True)
        stored = detached(blocks)[order] != 0
    if not is_tracked(blocks):
        # Many entries are real. A zero is needed only for its gradient.
        rows, order = rows[stored], order[stored]
    with no_autograd():
        size = 2 * pattern.order, 2 * pattern.width
        doubled = Pattern.of_entries(rows, columns.flatten()[order], *size)
    return SparseEntries(doubled, blocks[order], (*shape[:-2], 2 * shape[-2], 2 * shape[-1]))


class _RealFormOperator:
    """Takes real vectors or blocks, as tensors or as NumPy arrays, and answers in kind.

    Args:
        conjugates: whether this is the conjugate of `source`.
    """

    def __init__(self, source: Any, name: str, conjugates: bool = False) -> None:
        self.source, self.name, self.conjugates = source, name, conjugates
        self.shape = (*source.shape[:-2], *(2 * size for size in source.shape[-2:]))
        self.is_complex, self.takes_blocks = is_complex_matrix(source), takes_blocks(source)
        like = source if getattr(source, "dtype", None) is not None else held_tensor(source)
        if like is not None:
            kind = like.dtype
            self.dtype = (
                kind.to_real() if isinstance(kind, torch.dtype) else np.zeros(0, kind).real.dtype
            )
        if (device := getattr(like, "device", None)) is not None:
            self.device = device

    @property
    def T(self) -> _RealFormOperator | None:
        turned = getattr(self.source, "mT", None) if len(self.shape) > 2 else None
        turned = getattr(self.source, "T", None) if turned is None else turned
        return None if turned is None else _RealFormOperator(turned, self.name, not self.conjugates)

    def __matmul__(self, x: Any) -> Any:
        in_numpy, is_vector = not isinstance(x, Tensor), x.ndim == 1
        block = torch.as_tensor(x)[:, None] if is_vector else torch.as_tensor(x)

        def times(z: Tensor) -> Tensor:
            z = (z[:, 0] if is_vector else z).resolve_conj().contiguous()
            image = self.source @ (z.numpy() if in_numpy else z)
            image = to_number_tensor(image, f"{self.name} @ x")
            return image.reshape(-1, 1) if is_vector else image

        if not self.is_complex:
            image = torch.complex(times(block[..., 0::2, :]), times(block[..., 1::2, :]))
        elif self.conjugates:
            image = times(complex_columns(block).conj()).conj()
        else:
            image = times(complex_columns(block))
        image = real_columns(image)[:, 0] if is_vector else real_columns(image)
        return image.numpy() if in_numpy else image
