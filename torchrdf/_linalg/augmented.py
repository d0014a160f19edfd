"""A rectangular matrix as the symmetric one `√2 [[0, A], [Aᵀ, 0]]`, and as its Gram matrix.

A singular triplet is the eigenpair `√2 σ`, `[u; v] / √2` of the first. With that factor, the norm
of a residual is that of `A v - σ u` and `Aᵀ u - σ v` together.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from .._base import validation
from .._base.convert import is_array, to_any_tensor, working_dtype
from .._base.modes import detached, may_track, no_autograd, under_transform
from .dense import blank, sums_by
from .matrices import ASYMMETRY_SINGLE, is_noise
from .matrix_free import MatrixFreeOperator
from .operators import TRULY_WIDE, DenseOperator, Operator, StoredOperator, tracked_product
from .sparse import Pattern, SparseEntries

ROOT_2 = math.sqrt(2)


class Augmented(Operator):
    """A has `rows` rows and `columns` columns."""

    rows: int
    columns: int

    @abc.abstractmethod
    def matmat(self, x: Tensor) -> Tensor:
        """`A x`."""

    @abc.abstractmethod
    def rmatmat(self, x: Tensor) -> Tensor:
        """`Aᵀ x`."""

    def multiply(self, x: Tensor) -> Tensor:
        u, v = self.split(x)
        return torch.cat([self.matmat(v), self.rmatmat(u)], -2).mul_(ROOT_2)

    def squared(self, x: Tensor, unit: Tensor) -> Tensor:
        """The Gram matrix of the shorter side, over `unit²`, times x."""
        if self.rows < self.columns:
            return self.matmat(self.rmatmat(x / unit)) / unit
        return self.rmatmat(self.matmat(x / unit)) / unit

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split_with_sizes([self.rows, self.columns], -2)

    def entries(self) -> Tensor | None:
        """A, if it is dense."""
        return None

    def _take_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        self.rows, self.columns = shape[-2:]
        return (*shape[:-2], *[self.rows + self.columns] * 2)


class _Stored(Augmented, StoredOperator):
    @abc.abstractmethod
    def sampled(self, u: Tensor, v: Tensor) -> Tensor:
        """The entries of `u vᵀ` that A has."""

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        (u_top, u_low), (v_top, v_low) = map(self.split, torch.broadcast_tensors(u, v))
        return self.sampled(torch.cat([u_top, v_top], -1), ROOT_2 * torch.cat([v_low, u_low], -1))


class DenseAugmented(_Stored):
    is_dense = True

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix, self._take_shape(matrix.shape))

    def matmat(self, x: Tensor) -> Tensor:
        # The BLAS is faster with the thin factor on the left; or in float32 on the right, where a
        # very thin one must be stored by columns.
        if x.is_cpu and x.dtype == torch.float64:
            return (x.mT.contiguous() @ self.values.mT).mT
        return self.values @ (x.mT.contiguous().mT if x.is_cpu and 1 < x.shape[-1] < 12 else x)

    def rmatmat(self, x: Tensor) -> Tensor:
        return (x.mT @ self.values).mT

    def sampled(self, u: Tensor, v: Tensor) -> Tensor:
        return (u @ v.mT).sum_to_size(self.weights.shape)

    def multiply_change(self, change: Tensor, x: Tensor) -> Tensor:
        u, v = self.split(x)
        return ROOT_2 * torch.cat([change @ v, change.mT @ u], -2)

    def cast(self, dtype: torch.dtype) -> Operator:
        return self if dtype == self.dtype else DenseAugmented(self.weights.to(dtype))

    def entries(self) -> Tensor:
        return self.values


@dataclass(frozen=True)
class Band:
    """Some rows of a pattern. A product with their transpose finds its input in the cache."""

    rows: slice
    matrix: Tensor
    turned: Tensor

    least_rows = 2**16

    @classmethod
    def all_of(cls, whole: Pattern, values: Tensor) -> list[Band]:
        height = max(cls.least_rows, whole.width if whole.starts.is_cpu else whole.order)
        bands = []
        for first in range(0, max(whole.order, 1), height):
            starts = whole.starts[first : first + height + 1]
            entries = slice(int(starts[0]), int(starts[-1]))
            own = Pattern(starts - starts[0], whole.columns[entries], whole.width)
            turned, moved = own.transposed(values[entries])
            rows = slice(first, first + height)
            bands.append(cls(rows, own.matrix(values[entries]), turned.matrix(moved)))
        return bands


class SparseAugmented(_Stored):
    """A batch is one block-diagonal matrix. It is held in bands of rows, each also transposed."""

    chunk_entries = 2**22
    is_expensive, cheap_columns = True, 4

    def __init__(self, pattern: Pattern, values: Tensor, shape: tuple[int, ...]) -> None:
        super().__init__(values, self._take_shape(shape))
        with no_autograd():
            self.pattern, self.bands = pattern, Band.all_of(pattern, self.values)

    @classmethod
    def of(cls, matrix: Any, name: str, device: torch.device | str) -> SparseAugmented:
        if not isinstance(matrix, Tensor):
            pattern, values = Pattern.of_scipy(matrix, name, device)
        elif matrix.layout == torch.sparse_csr and matrix.ndim == 2 and not matrix.requires_grad:
            pattern = Pattern(matrix.crow_indices(), matrix.col_indices(), matrix.shape[1])
            values = matrix.values()
        else:
            pattern, values = Pattern.of_tensor(matrix)
        return cls(pattern, values.to(working_dtype(values.dtype)), tuple(matrix.shape))

    def matmat(self, x: Tensor) -> Tensor:
        return self._product(self._add_matmat, x, self.rows)

    def rmatmat(self, x: Tensor) -> Tensor:
        return self._product(self._add_rmatmat, x, self.columns)

    def _product(self, add: Callable[[Tensor, Tensor], None], x: Tensor, height: int) -> Tensor:
        flat = x.expand(*self.batch, -1, -1).flatten(0, -2)
        image = blank(flat, math.prod(self.batch) * height, flat.shape[1]).zero_()
        add(image, flat.contiguous())
        return image.view(*self.batch, height, flat.shape[1])

    def multiply(self, x: Tensor) -> Tensor:
        if self.batch or x.ndim > 2:
            return super().multiply(x)
        image = blank(x, *x.shape).zero_()
        (top, low), (u, v) = self.split(image), self.split(x)
        self._add_matmat(top, v.contiguous())
        self._add_rmatmat(low, u.contiguous())
        return image.mul_(ROOT_2)

    def squared(self, x: Tensor, unit: Tensor) -> Tensor:
        if self.batch or self.rows < self.columns:
            return super().squared(x, unit)
        # Each band's product goes back while it is in the cache.
        x, image = (x / unit).contiguous(), x.new_zeros(x.shape)
        room = x.new_empty(len(self.bands[0].matrix), x.shape[1])
        for band in self.bands:
            part = _add_product(room[: len(band.matrix)].zero_(), band.matrix, x)
            _add_product(image, band.turned, part)
        return image.div_(unit)

    def _add_matmat(self, image: Tensor, x: Tensor) -> None:
        for band in self.bands:
            _add_product(image[band.rows], band.matrix, x)

    def _add_rmatmat(self, image: Tensor, x: Tensor) -> None:
        for band in self.bands:
            _add_product(image, band.turned, x[band.rows])

    def sampled(self, u: Tensor, v: Tensor) -> Tensor:
        u, v, pattern = u.flatten(0, -2), v.flatten(0, -2), self.pattern
        if not (may_track() or under_transform()):
            return torch.sparse.sampled_addmm(pattern.matrix(self.values), u, v.mT, beta=0).values()
        chunk = max(self.chunk_entries // u.shape[-1], 1)
        pieces = zip(pattern.rows.split(chunk), pattern.columns.split(chunk))
        return torch.cat([(u[rows] * v[columns]).sum(-1) for rows, columns in pieces])

    def multiply_change(self, change: Tensor, x: Tensor) -> Tensor:
        rows, columns = self.pattern.rows.long(), self.pattern.columns.long()
        u, v = (part.flatten(0, -2) for part in self.split(x))
        top = sums_by(rows, change[:, None] * v[columns], len(u))
        low = sums_by(columns, change[:, None] * u[rows], len(v))
        return ROOT_2 * torch.cat([t.view(*self.batch, -1, x.shape[-1]) for t in (top, low)], -2)

    def cast(self, dtype: torch.dtype) -> Operator:
        if dtype == self.dtype:
            return self
        shape = *self.batch, self.rows, self.columns
        return SparseAugmented(self.pattern, self.weights.to(dtype), shape)


def _add_product(total: Tensor, matrix: Tensor, x: Tensor) -> Tensor:
    if x.shape[1] == 1:
        return total.add_(torch.mv(matrix, x[:, 0])[:, None])
    return total.addmm_(matrix, x)


class MatrixFreeAugmented(Augmented):
    is_expensive = True

    def __init__(self, sides: list[MatrixFreeOperator]) -> None:
        self.sides, self.shape = sides, self._take_shape(sides[0].shape)
        self.dtype, self.device = sides[0].dtype, sides[0].device
        with no_autograd():
            validation.require_finite(self.probe, "A", 2)
            if not self.is_symmetric_to_rounding():
                self.inaccuracy = float(self.asymmetry.max())

    @classmethod
    def of(cls, source: Any, name: str, like: Any) -> MatrixFreeAugmented:
        is_batch = len(source.shape) > 2
        turned = getattr(source, "mT", None) if is_batch else None
        turned = getattr(source, "T", None) if turned is None else turned
        if turned is None:
            raise TypeError(f"{name} has no .T; the SVD needs products with the transpose too.")
        forward = MatrixFreeOperator(source, name, like, symmetric=False)
        shape = (*forward.batch, *forward.shape[:-3:-1])
        like = forward.dtype, forward.device
        both = cls([forward, MatrixFreeOperator(turned, f"{name}.T", like, False, shape)])
        if both.inaccuracy > ASYMMETRY_SINGLE and not is_noise(both, name).all():
            raise ValueError(f"{name}.T is not the transpose of {name}.")
        return both

    def matmat(self, x: Tensor) -> Tensor:
        return self.sides[0].multiply(x)

    def rmatmat(self, x: Tensor) -> Tensor:
        return self.sides[1].multiply(x)

    def __matmul__(self, x: Tensor) -> Tensor:
        if any(side.in_numpy for side in self.sides):
            return tracked_product(self, None, x)
        return self.multiply(x)

    def cast(self, dtype: torch.dtype) -> Operator | None:
        sides = [
            cast for side in self.sides if isinstance(cast := side.cast(dtype), MatrixFreeOperator)
        ]
        return self if dtype == self.dtype else MatrixFreeAugmented(sides) if sides[1:] else None

    def widened(self) -> Operator | None:
        wide, side = self.cast(torch.float64), self.sides[self.rows < self.columns]
        if wide is not None and wide.inaccuracy < TRULY_WIDE * torch.finfo(self.dtype).eps:
            return wide
        if self.size > (
            side.max_tracked_order if self.may_need_gradient() else side.max_copied_order
        ):
            return None
        identity = torch.eye(side.size, dtype=self.dtype, device=self.device)
        matrix = side.multiply(identity.expand(*self.batch, -1, -1)).double()
        return DenseAugmented(matrix.mT if self.rows < self.columns else matrix)

    def may_need_gradient(self) -> bool:
        return any(side.may_need_gradient() for side in self.sides)

    def require_unchanged(self) -> None:
        self.sides[0].require_unchanged()


def augmented(matrix: Any, name: str, like: tuple[torch.dtype, torch.device] | None) -> Augmented:
    """Checked to be finite. `like` is a hint for input that has no dtype or device."""
    if isinstance(matrix, SparseEntries):
        return _checked(SparseAugmented(*matrix.on(like and like[1])), name)
    if not is_array(matrix) or (callable(matrix) and not hasattr(matrix, "shape")):
        if not (hasattr(matrix, "shape") and hasattr(matrix, "__matmul__")):
            raise TypeError(f"{name} must be a matrix, or an object with .shape, @ and .T.")
        require_matrix(tuple(matrix.shape), name)
        return MatrixFreeAugmented.of(matrix, name, like)
    device = like[1] if like and not isinstance(matrix, Tensor) else None
    if not scipy.sparse.issparse(matrix):
        matrix = to_any_tensor(matrix, name)
        matrix = (
            matrix.to_dense() if matrix.layout != torch.strided and matrix.dense_dim() else matrix
        )
    require_matrix(tuple(matrix.shape), name)
    operator: Augmented
    if isinstance(matrix, Tensor) and matrix.layout == torch.strided:
        operator = DenseAugmented(matrix.to(device, working_dtype(matrix.dtype)))
    else:
        operator = SparseAugmented.of(matrix, name, device or "cpu")
    return _checked(operator, name)


def _checked(operator: Augmented, name: str) -> Augmented:
    with no_autograd():
        validation.require_finite(operator.probe, name, 2)
    return operator


def require_matrix(shape: tuple[int, ...], name: str) -> None:
    if len(shape) < 2 or 0 in shape[-2:]:
        raise ValueError(f"{name} must have shape (..., m, n) with m, n >= 1; got {shape}.")


class Squared(Operator):
    """The Gram matrix of the shorter side of A, over `unit²`, as a constant."""

    # The most entries of a product with the longer side.
    chunk_entries = 2**24
    # A formed Gram matrix is symmetric, so only panels of this height up to the diagonal are made.
    panel = 256

    def __init__(self, whole: Augmented, unit: Tensor) -> None:
        self.whole, self.unit, self.is_wide = whole, unit, whole.rows < whole.columns
        self.shape = (*whole.batch, *[min(whole.rows, whole.columns)] * 2)
        self.dtype, self.device, self.inaccuracy = whole.dtype, whole.device, whole.inaccuracy
        self.is_expensive, self.cheap_columns = whole.is_expensive, whole.cheap_columns

    @classmethod
    def of(cls, whole: Augmented) -> Squared:
        return cls(whole, whole.rounded_magnitude)

    def probe_vectors(self) -> Tensor:
        return self.whole.split(self.whole.probe_vectors())[not self.is_wide]

    @cached_property
    def probe(self) -> Tensor:
        """That of the whole has made the first of its two products."""
        with no_autograd():
            long = self.whole.split(self.whole.probe)[self.is_wide]
            return self.inward(long / (ROOT_2 * self.unit))

    def outward(self, x: Tensor) -> Tensor:
        """From the shorter side to the longer, over `unit`."""
        return (self.whole.rmatmat if self.is_wide else self.whole.matmat)(x / self.unit)

    def inward(self, y: Tensor) -> Tensor:
        return (self.whole.matmat if self.is_wide else self.whole.rmatmat)(y) / self.unit

    def multiply(self, x: Tensor) -> Tensor:
        width = max(self.chunk_entries // (self.whole.size * math.prod(self.batch)), 16)
        blocks = x.split(width, -1) if x.shape[-1] > width else [x]
        parts = [self.whole.squared(block, self.unit) for block in blocks]
        return torch.cat(parts, -1) if parts[1:] else parts[0]

    def __matmul__(self, x: Tensor) -> Tensor:
        return tracked_product(self, None, x)

    def cast(self, dtype: torch.dtype) -> Operator | None:
        whole = self.whole.cast(dtype)
        return Squared(whole, self.unit.to(dtype)) if isinstance(whole, Augmented) else None

    def narrowed(self) -> Operator | None:
        return None if self.whole.narrowed() is None else self.cast(torch.float32)

    def formed(self) -> DenseOperator:
        entries = self.whole.entries()
        assert entries is not None
        rows = (entries if self.is_wide else entries.mT) / self.unit
        if not rows.is_cpu or self.size <= self.panel:
            return DenseOperator(rows @ rows.mT)
        gram = rows.new_empty(self.shape)
        for first in range(0, self.size, self.panel):
            last = first + self.panel
            part = rows[..., first:last, :] @ rows[..., :last, :].mT
            gram[..., :last, first:last], gram[..., first:last, :last] = part.mT, part
        return DenseOperator(detached(gram))
