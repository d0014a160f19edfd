"""Row and column scaling, from products alone."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .dense import noise
from .linear_map import LinearMap, Metric, Product
from .operators import Operator

# The later sweeps correct less, which averages out the probes' noise.
_POWERS = (1.0, 1.0, 0.7, 0.5, 0.3, 0.2)
_PROBES = 3
# A sweep mends columns that the start has wrong by only a factor of about 2.
_PATIENT_POWERS = (1.0,) * 40 + _POWERS
# Each halves the decades by which the rows of a definite matrix differ.
_SYMMETRIC_SWEEPS = 8


@dataclass(frozen=True)
class Scaled:
    """`op` is `rows * original * columns`."""

    op: LinearMap
    rows: Tensor
    columns: Tensor


def entry_sizes(space: Metric) -> Tensor:
    """The size of each entry of x. One that is 0 is taken to be like the least of the others."""
    sizes = space.x.abs()
    least = 1 / space.largest(torch.where(sizes > 0, 1 / sizes, 0.0))
    return torch.where(sizes > 0, sizes, least).nan_to_num(1.0, 1.0)


def equilibrate(op: LinearMap, from_even: bool = False) -> Scaled:
    """Sinkhorn's iteration with norms from random probes, as Bradley and Murray do.

    It starts from the sizes of x, so that its result does not depend on the units. Those mislead
    where neighbouring entries are tiny by chance, so there is a slower way `from_even` columns.
    """
    space, apply, adjoint = op.metric, op.apply, op.adjoint
    columns = entry_sizes(space) if space.flat and not from_even else torch.ones_like(space.x)
    rows = torch.ones_like(columns) / op.scale
    powers = _PATIENT_POWERS if from_even else _POWERS
    for sweep, power in enumerate(powers if space.flat else ()):
        signs = [space.random_direction(_PROBES * sweep + k).sign() for k in range(_PROBES)]
        rows = rows * _sizes(apply, rows, columns, signs) ** -power
        if adjoint is not None:
            columns = columns * _sizes(adjoint, columns, rows, signs) ** -power
    scaled = LinearMap(
        space,
        op.project,
        lambda v: rows * apply(columns * v),
        torch.ones_like(op.scale),
        adjoint and (lambda u: columns * adjoint(rows * u)),
    )
    return Scaled(scaled, rows, columns)


def estimated_diagonal(operator: Operator) -> Tensor:
    """Within a small factor, for a definite matrix: the symmetric form of the same iteration."""
    shape = (*operator.shape[:-1], _PROBES)
    scale = operator.magnitude.rsqrt().expand(*shape[:-1], 1)
    for sweep, power in enumerate((1.0,) * _SYMMETRIC_SWEEPS + _POWERS):
        signs = noise(shape[-2:], scale.dtype, scale.device, sweep).sign()
        sizes = (scale * operator.multiply(scale * signs)).abs().mean(-1, keepdim=True)
        scale = scale * _usable(sizes) ** (-power / 2)
    return scale**-2


def _sizes(product: Product, outer: Tensor, inner: Tensor, signs: list[Tensor]) -> Tensor:
    return _usable(torch.stack([(outer * product(inner * sign)).abs() for sign in signs]).mean(0))


def _usable(sizes: Tensor) -> Tensor:
    return torch.where((sizes > 0) & sizes.isfinite(), sizes, 1.0)
