"""From a user's matrix to a checked operator."""

from __future__ import annotations

import functools
import math
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from .._base import validation
from .._base.convert import (
    is_array,
    require_device,
    rounding_of,
    to_any_tensor,
    working_dtype,
)
from .._base.modes import detached, no_autograd
from .dense import orthonormalize, sym
from .matrix_free import MatrixFreeOperator
from .operators import DenseOperator, Operator
from .sharded import RowSharded, from_dtensor, is_dtensor
from .sparse import SparseEntries, SparseOperator

Like = tuple[torch.dtype, torch.device]

# Up to this order, comparing every entry is cheaper than a probe.
_SMALL = 256
# Noise shows as an asymmetry of its own size, and probes measure both to within this factor.
_PROBE_SPREAD = 3
# With more noise than this, it could hide any asymmetry.
_MAX_NOISE = 0.1
# The relative asymmetry that passes for the rounding of whatever computed the matrix.
ASYMMETRY_SINGLE, _ASYMMETRY_DOUBLE = 1e-4, 1e-5
# An operator's asymmetry is estimated from probes, and so may be this much too large.
_PROBED_SLACK = 10


def as_operator(matrix: Any, name: str, like: Like | None = None) -> Operator:
    """Wrap a square matrix without reading its entries. `like` is a hint for matrix-free ones."""
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, SparseEntries):
        return SparseOperator(*matrix.on(like and like[1]))
    if is_dtensor(matrix):
        matrix = from_dtensor(matrix, name)
    if isinstance(matrix, RowSharded):
        return matrix._operator()
    if callable(matrix) and not hasattr(matrix, "__matmul__"):
        raise TypeError(
            f"{name} is a function, which has no size. Pass an object with .shape and @, such "
            "as scipy.sparse.linalg.LinearOperator((m, m), matvec=function, dtype=...)."
        )
    if scipy.sparse.issparse(matrix) and matrix.ndim == 2:
        require_square(matrix.shape, name)
        sparse = SparseOperator.of_scipy(matrix, name, like[1] if like else "cpu")
        return sparse.cast(working_dtype(sparse.dtype))
    if not is_array(matrix):
        if not hasattr(matrix, "shape"):
            raise TypeError(f"{name} has @ but no .shape; a matrix-free operator needs both.")
        require_square(tuple(matrix.shape), name)
        return MatrixFreeOperator(matrix, name, like)
    tensor = to_any_tensor(matrix, name)
    require_square(tuple(tensor.shape), name)
    if like is not None and not isinstance(matrix, Tensor):
        tensor = tensor.to(like[1])
    dtype = working_dtype(tensor.dtype)
    if tensor.layout != torch.strided and tensor.dense_dim():
        tensor = tensor.to_dense()
    if tensor.layout == torch.strided:
        return DenseOperator(tensor.to(dtype))
    return SparseOperator.of_tensor(tensor, dtype)


def symmetric_operators(
    like: Like | None = None, rounding: float = 0.0, first: Tensor | None = None, **matrices: Any
) -> list[Operator]:
    """Checked operators of one size, device and dtype, leaving out a C that is None.

    They may have been computed with more `rounding` than their dtype has. The check of a large
    dense A rides on its product with the span of `first`, if a method will begin with that.
    """
    given = {name: matrix for name, matrix in matrices.items() if name != "C" or matrix is not None}
    for matrix in given.values():
        if isinstance(matrix, Tensor):
            like = working_dtype(matrix.dtype), matrix.device
            break
    operators = {name: as_operator(matrix, name, like) for name, matrix in given.items()}
    first_name, leading = next(iter(operators.items()))
    for name, operator in operators.items():
        require_device(operator.device, leading.device, name)
        if operator.size != leading.size:
            raise ValueError(
                f"{name} has shape {operator.shape}, but {first_name} has shape {leading.shape}."
            )
    validation.common_batch(**{name: operator.batch for name, operator in operators.items()})
    dtype = functools.reduce(torch.promote_types, (op.dtype for op in operators.values()))
    if first is not None and isinstance(leading, DenseOperator) and leading.size > _SMALL:
        fits = (first.dtype, first.device, first.shape[:-1]) == (
            dtype,
            leading.device,
            leading.shape[:-1],
        )
        if fits:
            with no_autograd():
                leading.probe_beside(orthonormalize(first))
    return [
        cast_to(_symmetrized(operator, name, max(rounding, rounding_of(given[name]))), dtype, name)
        for name, operator in operators.items()
    ]


def cast_to(operator: Operator, dtype: torch.dtype, name: str) -> Operator:
    cast = operator.cast(dtype)
    if cast is None:
        raise TypeError(f"{name} computes in {operator.dtype}, but the other input is {dtype}.")
    return cast


def require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(f"{name} must be square, of shape (..., m, m) with m >= 1; got {shape}.")


def symmetry_tolerance(dtype: torch.dtype, rounding: float) -> float:
    return max(ASYMMETRY_SINGLE, 4 * rounding) if dtype == torch.float32 else _ASYMMETRY_DOUBLE


def _symmetrized(operator: Operator, name: str, rounding: float) -> Operator:
    """Refuse NaN and asymmetry, and average away an asymmetry that is only rounding."""
    tolerance = symmetry_tolerance(operator.dtype, rounding)
    if not (isinstance(operator, DenseOperator) and operator.size <= _SMALL):
        if operator.is_symmetric_to_rounding():
            return operator
        with no_autograd():
            validation.require_finite(operator.probe, name, 2)
    if isinstance(operator, DenseOperator):
        matrix = symmetric_tensor(operator.weights, name, tolerance)
        return operator if matrix is operator.weights else DenseOperator(matrix)
    if not isinstance(operator, SparseOperator):
        excess = operator.asymmetry > _PROBED_SLACK * tolerance
        if isinstance(operator, MatrixFreeOperator) and bool(excess.any()):
            excess &= ~is_noise(operator, name)
        _refuse_asymmetry(excess, operator, name)
        return operator
    with no_autograd():
        skew = _plus_transpose(operator, operator.values, -1.0)
        excess = _largest_entries(skew) > 0.5 * tolerance * _largest_entries(operator)
    _refuse_asymmetry(excess, operator, name)
    return _plus_transpose(operator, operator.weights, 1.0)


def symmetric_tensor(matrix: Tensor, name: str, tolerance: float) -> Tensor:
    """The symmetric or Hermitian part of a finite matrix that is so to within `tolerance`."""
    if matrix.numel() == 0:
        return matrix
    with no_autograd():
        values = detached(matrix)
        # The difference is skew, so its largest entry is also the largest in size.
        skew = values - values.mH
        skew = (skew.abs() if skew.is_complex() else skew).amax((-2, -1))
        if not skew.any():
            return matrix
        # The diagonal is quicker to read than all entries, and mostly as large.
        size = values.diagonal(0, -2, -1).abs().amax(-1)
        worst = float((skew / size.clamp(min=torch.finfo(size.dtype).tiny)).max())
        if not worst <= tolerance:
            validation.require_finite(values, name, 2)
            excess = skew > tolerance * values.abs().amax((-2, -1))
            _refuse_asymmetry(excess, DenseOperator(values.real), name)
    return sym(matrix)


def is_noise(operator: Operator, name: str) -> Tensor:
    """Whether noise explains the asymmetry. An asymmetric matrix is still linear; noise is not."""
    noise = operator.nonlinearity()
    validation.refuse(
        noise > _MAX_NOISE,
        f"{name} @ x is not linear in x, or is mostly noise",
        "Every product must be with the same matrix: fix the data, and turn off dropout.",
    )
    return operator.asymmetry <= _PROBE_SPREAD * noise


def _refuse_asymmetry(flagged: Tensor, operator: Operator, name: str) -> None:
    if not bool(flagged.any()):
        return
    advice = f"If its symmetric part is meant, pass ({name} + {name}.mT) / 2."
    if isinstance(operator, MatrixFreeOperator):
        advice = (
            "Noise in its products does not explain the difference. If its symmetric part is "
            "meant, let @ return the mean of the products with the matrix and with its transpose."
        )
    if _is_random_walk(operator):
        advice = (
            "It looks like a random walk on a graph. For the eigenvectors of inverse(D) @ W, pass "
            "the symmetric weights W, or their Laplacian, and B=D, the diagonal matrix of degrees."
        )
    validation.refuse(flagged, f"{name} is not symmetric", advice)


def _is_random_walk(operator: Operator) -> bool:
    """Whether all rows, or all columns, sum to 1, or to 0 as in the walk's Laplacian."""
    with no_autograd():
        ones = torch.ones_like(operator.probe_vectors()[..., :1])
        sums = [operator.multiply(ones)]
        if isinstance(operator, SparseOperator):
            totals = ones.new_zeros(ones.numel())
            sums.append(totals.index_add(0, operator.pattern.columns, operator.values))
        elif (stored := operator.stored()) is not None:
            sums.append(stored.sum(-2))
        close = 1e-4 * float(operator.magnitude.max())
        return any(bool(((s - level).abs() <= close).all()) for s in sums for level in (0, 1))


def _plus_transpose(operator: SparseOperator, values: Tensor, sign: float) -> SparseOperator:
    rows, columns, half = operator.pattern.rows, operator.pattern.columns, 0.5 * values
    return SparseOperator.of_sum([(rows, columns, half), (columns, rows, sign * half)], operator)


def _largest_entries(operator: SparseOperator) -> Tensor:
    largest = operator.values.new_zeros(math.prod(operator.batch))
    items = operator.pattern.rows.long() // operator.size
    return largest.scatter_reduce_(0, items, operator.values.abs(), "amax").reshape(operator.batch)
