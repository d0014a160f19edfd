"""From a user's matrix to a checked operator."""

from __future__ import annotations

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.convert import (
    is_array,
    require_device,
    rounding_of,
    sparse_tensor,
    to_any_tensor,
    working_dtype,
)
from .._base.modes import plain, untracked
from .dense import eps_of, gram, power_of_two, sym
from .matrix_free import MatrixFreeOperator
from .operators import DenseOperator, Operator
from .sharded import RowSharded
from .sparse import SparseOperator

Like = tuple[torch.dtype, torch.device]

# Up to this order, comparing every entry is cheaper than a probe.
_SMALL = 128


def as_operator(matrix: Any, name: str, like: Like | None = None) -> Operator:
    """Wrap a square matrix without reading its entries. `like` is a hint for matrix-free ones."""
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, RowSharded):
        return matrix._operator()
    if not is_array(matrix):
        if not hasattr(matrix, "shape"):
            raise TypeError(f"{name} has @ but no .shape; a matrix-free operator needs both.")
        _require_square(tuple(matrix.shape), name)
        return MatrixFreeOperator(matrix, name, like)
    tensor = to_any_tensor(matrix, name)
    _require_square(tuple(tensor.shape), name)
    if like is not None and not isinstance(matrix, Tensor):
        tensor = tensor.to(like[1])
    dtype = working_dtype(tensor.dtype)
    if tensor.layout != torch.strided and tensor.dense_dim():
        tensor = tensor.to_dense()
    if tensor.layout == torch.strided:
        return DenseOperator(tensor.to(dtype))
    entries = tensor.to_sparse_coo().coalesce()
    return SparseOperator(entries.indices(), entries.values().to(dtype), tensor.shape)


def symmetric_operators(like: Like | None = None, **matrices: Any) -> list[Operator]:
    """Checked operators of one size, device and dtype, leaving out a C that is None."""
    given = {name: matrix for name, matrix in matrices.items() if name != "C" or matrix is not None}
    for matrix in given.values():
        if isinstance(matrix, Tensor):
            like = working_dtype(matrix.dtype), matrix.device
            break
    operators = {name: as_operator(matrix, name, like) for name, matrix in given.items()}
    first_name, first = next(iter(operators.items()))
    for name, operator in operators.items():
        require_device(operator.device, first.device, name)
        if operator.size != first.size:
            raise ValueError(
                f"{name} has shape {operator.shape}, but {first_name} has shape {first.shape}."
            )
    checks.common_batch(**{name: operator.batch for name, operator in operators.items()})
    dtype = functools.reduce(torch.promote_types, (op.dtype for op in operators.values()))
    return [
        cast_to(_symmetrized(operator, name, rounding_of(given[name])), dtype, name)
        for name, operator in operators.items()
    ]


def cast_to(operator: Operator, dtype: torch.dtype, name: str) -> Operator:
    cast = operator.cast(dtype)
    if cast is None:
        raise TypeError(f"{name} computes in {operator.dtype}, but the other input is {dtype}.")
    return cast


def _require_square(shape: tuple[int, ...], name: str) -> None:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] == 0:
        raise ValueError(f"{name} must be square, of shape (..., m, m) with m >= 1; got {shape}.")


def _symmetrized(operator: Operator, name: str, rounding: float) -> Operator:
    """Refuse NaN and asymmetry, and average away an asymmetry that is only rounding."""
    tolerance = max(1e-4, 4 * rounding) if operator.dtype == torch.float32 else 1e-5
    problem = f"{name} is not symmetric"
    advice = f"If its symmetric part is meant, pass ({name} + {name}.mT) / 2."
    if not (isinstance(operator, DenseOperator) and operator.size <= _SMALL):
        with untracked():
            checks.require_finite(operator.probe, name, 2)
            asymmetry = _probed_asymmetry(operator)
        if not bool(
            (asymmetry > (16 + min(operator.size, 10_000) ** 0.5) * eps_of(asymmetry)).any()
        ):
            return operator
        if not isinstance(operator, (DenseOperator, SparseOperator)):
            checks.refuse(asymmetry > 10 * tolerance, problem, advice)
            return operator
    if isinstance(operator, DenseOperator):
        matrix = symmetric_tensor(operator.weights, name, tolerance)
        return operator if matrix is operator.weights else DenseOperator(matrix)
    assert isinstance(operator, SparseOperator)
    with untracked():
        skew = _plus_transpose(operator, operator.values, -1.0)
        excess = _largest_entries(skew) > 0.5 * tolerance * _largest_entries(operator)
        checks.refuse(excess, problem, advice)
    return _plus_transpose(operator, operator.weights, 1.0)


def symmetric_tensor(matrix: Tensor, name: str, tolerance: float) -> Tensor:
    """The symmetric part of a finite matrix that is symmetric to within `tolerance`."""
    with untracked():
        values = plain(matrix)
        if torch.equal(values, values.mT) and math.isfinite(float(values.sum())):
            return matrix
        checks.require_finite(values, name, 2)
        skew = (values - values.mT).abs().amax((-2, -1))
        checks.refuse(
            skew > tolerance * values.abs().amax((-2, -1)),
            f"{name} is not symmetric",
            f"If its symmetric part is meant, pass ({name} + {name}.mT) / 2.",
        )
    return sym(matrix)


def _probed_asymmetry(operator: Operator) -> Tensor:
    """About `‖A - Aᵀ‖ / ‖A‖` in the Frobenius norm."""
    pairs = gram(operator.probe_vectors(), operator.probe / power_of_two(operator.magnitude))
    return (pairs - pairs.mT).square().mean((-2, -1)).sqrt() / math.sqrt(operator.size)


def _plus_transpose(operator: SparseOperator, values: Tensor, sign: float) -> SparseOperator:
    indices = operator.indices
    mirrored = torch.cat([indices[:-2], indices[-2:].flip(0)])
    both = 0.5 * torch.cat([values, sign * values])
    merged = sparse_tensor(torch.cat([indices, mirrored], 1), both, operator.shape).coalesce()
    return SparseOperator(merged.indices(), merged.values(), operator.shape)


def _largest_entries(operator: SparseOperator) -> Tensor:
    largest = operator.values.new_zeros(math.prod(operator.batch))
    largest.scatter_reduce_(0, operator.rows // operator.size, operator.values.abs(), "amax")
    return largest.reshape(operator.batch)
