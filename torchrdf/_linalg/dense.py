"""Small dense building blocks."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._base.modes import detached, is_tracked

# A copy of more entries is fresh pages from the system, which cost several passes.
_HUGE = 2**20

# A scalar for each problem, or one number for all.
Factor = Tensor | float

# Cholesky QR stands if its columns are orthonormal to so many roundings.
_ORTHONORMAL = 32


def eps_of(tensor: Tensor) -> float:
    return torch.finfo(tensor.dtype).eps


def sym(matrix: Tensor) -> Tensor:
    # The older ONNX exporter lacks `mT` and `mH`.
    return 0.5 * (matrix + (matrix.mH if matrix.is_complex() else matrix.transpose(-2, -1)))


def trace_product(u: Tensor, v: Tensor) -> Tensor:
    """`tr(uᵀv)`, with shape `(..., 1, 1)`."""
    return (u * v).sum((-2, -1), keepdim=True)


def column_dot(u: Tensor, v: Tensor) -> Tensor:
    if u.shape[-2] > 4096 and u.shape[-1] <= 32 and u.ndim == 2:
        # More operations, but in one pass and with no third block.
        return gram(u, v).diagonal()[None]
    return (u * v).sum(-2, keepdim=True)


def column_norms(block: Tensor) -> Tensor:
    return column_dot(block, block).sqrt()


def safe_norm(values: Tensor, dims: tuple[int, ...] = (-2, -1), over: float = 1.0) -> Tensor:
    """The 2-norm `over` a number, also where its square would leave the range. It keeps `dims`."""
    limits = torch.finfo(values.dtype)

    def norm(entries: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        whole: Tensor = torch.linalg.vector_norm(entries, 2, dims, True, dtype=dtype)
        return whole if over == 1 else whole / over

    if is_long_on_host(values):
        plain = norm(values)
        if plain.equal(plain.clamp(limits.tiny ** (1 / 3), limits.max)):
            return plain
    if values.dtype == torch.float32:
        # No such square leaves the range of float64.
        return norm(values, torch.float64).float()
    unit = values.abs().amax(dims, keepdim=True).clamp(limits.tiny, limits.max)
    return norm(values / unit) * unit


def small_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """For rotating a basis again and again, in which float32's rounding would pile up."""
    values, vectors = torch.linalg.eigh(matrix.double())
    return values.to(matrix.dtype), vectors.to(matrix.dtype)


def in_fast_layout(block: Tensor) -> Tensor:
    """A tall block in the order in memory on which the BLAS is fastest."""
    if block.is_cpu and block.dtype == torch.float64 and block.ndim == 2 and len(block) >= 256:
        return block.mT.contiguous().mT
    return block


def gram(x: Tensor, y: Tensor) -> Tensor:
    """`xᵀy`. Long columns are summed in pieces: one running sum loses digits with its length."""
    length = x.shape[-2]
    piece = 256 if x.dtype == torch.float32 else 4096
    if length < 4 * piece:
        return x.mT @ y
    whole = length - length % piece
    xs, ys = (t[..., :whole, :].unflatten(-2, (-1, piece)) for t in (x, y))
    total = (xs.mT @ ys).sum(-3)
    if whole == length:
        return total
    return minus_times(total, x[..., whole:, :].mT, y[..., whole:, :], -1.0)


def times(block: Tensor, small: Tensor) -> Tensor:
    """`block @ small`, in the layout of `block`."""
    return (small.mT @ block.mT).mT if block.stride(-1) > 1 else block @ small


def minus_times(first: Tensor, block: Tensor, small: Tensor, share: float = 1.0) -> Tensor:
    """`first - share * block @ small`, in one pass where they are plain matrices."""
    if not first.ndim == block.ndim == small.ndim == 2:
        return torch.sub(first, times(block, small), alpha=share)
    if block.stride(-1) > 1:
        return torch.addmm(first.mT, small.mT, block.mT, alpha=-share).mT
    return torch.addmm(first, block, small, alpha=-share)


def subtract_times(first: Tensor, block: Tensor, small: Tensor) -> Tensor:
    """`minus_times` that may overwrite `first`. Fresh memory costs more than a thin product."""
    if first.ndim == block.ndim == small.ndim == 2:
        return first.addmm_(block, small, alpha=-1)
    return first - times(block, small)


def scaled(tensor: Tensor, factor: Factor) -> Tensor:
    """The tensor itself for a plain 1, which saves a launch."""
    return tensor * factor if isinstance(factor, Tensor) or factor != 1 else tensor


def plus_scaled(first: Tensor, factor: Factor, second: Tensor) -> Tensor:
    if isinstance(factor, Tensor):
        return torch.addcmul(first, factor, second)
    return torch.add(first, second, alpha=factor)


def weighted_sum(weights: Sequence[Tensor | float], terms: Sequence[Tensor]) -> Tensor:
    total = scaled(terms[0], weights[0])
    for weight, term in zip(weights[1:], terms[1:]):
        total = plus_scaled(total, weight, term)
    return total


def sums_by(groups: Tensor, values: Tensor, count: int) -> Tensor:
    sums = values.new_zeros(count, values.shape[1])
    if values.is_cpu:
        return sums.index_add(0, groups, values)
    # On a GPU only this way of adding has a fixed order.
    return sums.index_put((groups,), values, accumulate=True)


def identity_like(matrix: Tensor) -> Tensor:
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def is_long_on_host(vector: Tensor) -> bool:
    """Whether to branch on a value costs less than one more pass over `vector`."""
    return vector.numel() > 2**14 and vector.is_cpu


def blank(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty`. NumPy asks the system for large pages, which come several times as fast.

    Only for use within a solve: it knows no bfloat16, autocast or tracing.
    """
    if math.prod(shape) <= _HUGE or not like.is_cpu:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, f"f{like.itemsize}"))


def room_for(block: Tensor) -> Tensor | None:
    """The `out` for scaling `block` by a constant, if that is worth having."""
    if block.numel() <= _HUGE or not block.is_cpu or block.stride(-1) > 1 or is_tracked(block):
        return None
    return blank(block, *block.shape)


def select(items: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` by item, which may return an argument itself."""
    if is_long_on_host(chosen) and items.numel() == 1:
        return chosen if bool(items) else other
    return torch.where(items, chosen, other)


def any_of(*masks: Tensor) -> list[bool]:
    """For each of several masks of one shape, whether any entry is set. It takes one host read."""
    return torch.stack(masks).reshape(len(masks), -1).any(1).tolist()


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where it is not finite."""
    return (numerator / denominator).nan_to_num(0.0, 0.0, 0.0)


def power_of_two(size: Tensor) -> Tensor:
    """A scale near `size` that divides without rounding; 1 where `size` is zero or not finite."""
    limit = math.log2(torch.finfo(size.dtype).max) - 4
    return size.log2().nan_to_num(0.0, 0.0, 0.0).round().clamp(-limit, limit).exp2()


def noise(shape: Sequence[int], dtype: torch.dtype, device: torch.device, seed: int = 0) -> Tensor:
    """Gaussian values that are the same on every call and process. They are made on the device."""
    # The offset keeps these apart from data that users draw with small seeds.
    values = torch.empty(tuple(shape), dtype=torch.float32, device=device)
    if not values.is_meta:
        values.normal_(generator=torch.Generator(device).manual_seed(0x5DEECE66 + seed))
    return values.to(dtype)


def inverse_cholesky_factor(y: Tensor, image: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """`R⁻¹` of `y = QR` and, as `(..., 1, 1)`, whether the factorisation went through.

    With the `image` of y under a matrix B, Q is B-orthonormal.
    """
    lower, info = torch.linalg.cholesky_ex(gram(y, y if image is None else image))
    inverse = torch.linalg.solve_triangular(lower.mT, identity_like(lower), upper=True)
    return inverse, info.view(*info.shape, 1, 1) == 0


def orthonormalize(y: Tensor) -> Tensor:
    """The Q of `y = QR` with a positive diagonal in R, by Cholesky QR where that is accurate."""
    inverse, factored = inverse_cholesky_factor(y)
    q = y @ inverse
    error = (gram(q, q) - identity_like(q)).abs()
    if bool(detached(factored).all() & (detached(error) <= _ORTHONORMAL * eps_of(y)).all()):
        return q
    q, r = torch.linalg.qr(y)
    return torch.where(r.diagonal(dim1=-2, dim2=-1)[..., None, :] < 0, -q, q)


def orthonormalize_in(metric: Callable[[Tensor], Tensor] | None, y: Tensor) -> Tensor:
    """A B-orthonormal basis with the nested spans of `y`. `metric` multiplies by B."""
    if metric is None:
        return orthonormalize(y)
    for _ in range(2):
        inverse, factored = inverse_cholesky_factor(y, metric(y))
        if not bool(factored.all()):
            y = orthonormalize(y)
            inverse = inverse_cholesky_factor(y, metric(y))[0]
        y = y @ inverse
    return y


def polar(square: Tensor, singular_values: Tensor) -> Tensor:
    """The orthogonal polar factor of an invertible matrix, smooth also at ties.

    Newton's iteration with the scaling of Byers and Xu, which autograd can follow to any order.
    """
    if square.numel() == 0:
        return square
    high, low = singular_values[..., :1, None], singular_values[..., -1:, None]
    worst = float((high / low).max())
    scale = (high * low).rsqrt()
    top = 0.5 * (high * scale + 1 / (high * scale))
    # Derivatives settle two steps after the value.
    steps = 2
    while worst - 1 > eps_of(square) and steps < 12:
        worst = 0.5 * (worst**0.5 + worst**-0.5)
        steps += 1
    for _ in range(steps):
        square = square * scale
        square = 0.5 * (square + torch.linalg.inv_ex(square).inverse.mT)
        scale = top.rsqrt()
        top = 0.5 * (scale + 1 / scale)
    return square
