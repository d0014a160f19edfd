"""Equilibration of a linear map's rows and columns, from its products alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .dense import noise
from .linear_map import LinearMap, Metric, Product
from .operators import Operator

# Sizes within this ratio of each other may have one unit.
EVEN = 0.01
# The later sweeps correct less, which averages out the probes' noise.
_POWERS = (1.0, 1.0, 0.7, 0.5, 0.3, 0.2)
_PROBES = 3
# A sweep mends columns that the start has wrong by only a factor of about 2.
_PATIENT_POWERS = (1.0,) * 40 + _POWERS
# Each halves the decades by which the rows of a definite matrix differ.
_SYMMETRIC_SWEEPS = 8
# Rows within this ratio of the median are not worth scaling.
_LEVEL = 12.0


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


def typical(space: Metric, sizes: Tensor) -> Tensor:
    """Each problem's median, from a sample of its entries."""
    count = math.prod(space.point_shape)
    sample = sizes.reshape(-1, count)[:, :: math.isqrt(count) // 8 * 2 + 1].sort(1).values
    batch = sizes.shape[: sizes.ndim - len(space.point_shape)]
    return sample[:, sample.shape[1] // 2].reshape((*batch, *[1] * len(space.point_shape)))


def has_one_size(space: Metric) -> Tensor:
    """Where the entries of x seem to have one unit."""
    return typical(space, space.x.abs()) >= EVEN * space.largest(space.x)


def alike(space: Metric, sizes: Tensor) -> Tensor:
    """The entries that seem to have the unit of the others. None do unless nearly all do."""
    usual = typical(space, sizes)
    # A sum of random terms is often far below its usual size, and seldom far above.
    within = (sizes > EVEN * usual) & (sizes < usual / EVEN**0.5)
    return within & (space.total(within) >= (1 - EVEN**0.5) * math.prod(space.point_shape))


def scalings(op: LinearMap) -> list[Callable[[], Scaled]]:
    """Ways to scale `op`, each made when it is called. The likeliest to suit it comes first.

    Scaling by the sizes of x is blind to units. But among many entries of one unit some are tiny
    by chance, and then it turns a good condition number into a bad one.
    """
    space = op.metric
    bare = replace(op.normalized(), uncertainty=0.0)
    plain = partial(Scaled, bare, 1 / op.scale, torch.ones_like(op.scale))
    if not space.flat:
        return [plain]
    signs = space.random_signs(0)
    even = [alike(space, product(signs).abs()) for product in (op.apply, op.adjoint) if product]
    flags = torch.stack([space.total(entries) > 0 for entries in even]).all()
    is_even, one_size = torch.stack([flags, has_one_size(space).all()]).tolist()
    ones = torch.ones_like(space.x)
    return [
        *[plain] * is_even,
        *[partial(_equilibrate, op, ones, _POWERS)] * one_size,
        lambda: _equilibrate(op, entry_sizes(space), _POWERS),
        *[partial(_equilibrate, op, ones, _PATIENT_POWERS)] * (not one_size),
    ]


def is_level(space: Metric, sizes: Tensor) -> Tensor:
    """Where the `sizes`, each a mean of two random sums, differ no more than chance explains."""
    count, ratios = math.prod(space.point_shape), sizes / typical(space, sizes)
    # An entry of 0 shows no unit.
    ratios = torch.where(sizes > 0, ratios, 1.0)
    strays = (ratios > _LEVEL) | (ratios < 1 / (_LEVEL * count**0.5))
    return (space.total(strays) == 0) & (space.total(ratios < 1 / _LEVEL) <= count / _LEVEL)


def balancing(op: LinearMap, factors: Tensor | None = None) -> Tensor:
    """The factors `between` which a symmetric map has rows of size about 1, from earlier ones.

    Ruiz's iteration (RAL-TR-2001-034, 2001), with norms from random probes. Each sweep at least
    halves the decades by which the rows differ. Rows that are level already keep one factor.
    """
    space = op.metric
    factors = torch.ones_like(space.x) if factors is None else factors
    for sweep in range(_SYMMETRIC_SWEEPS):
        first, second = (op.apply(factors * space.uneven_signs(2 * sweep + k)) for k in range(2))
        sizes = (0.5 * factors * (first.abs() + second.abs())).nan_to_num(0.0, 0.0, 0.0)
        level, usual = is_level(space, sizes), _usable(typical(space, sizes))
        factors = factors * torch.where(level | (sizes == 0), usual, sizes).rsqrt()
        if bool(level.all()):
            break
    return factors


def spread(space: Metric, factors: Tensor) -> Tensor:
    """The largest of each problem's factors over the least."""
    return space.largest(factors) * space.largest(1 / factors)


def between(op: LinearMap, factors: Tensor) -> LinearMap:
    def product(v: Tensor) -> Tensor:
        return factors * op.apply(factors * v)

    return replace(op, apply=product, adjoint=product)


def _equilibrate(op: LinearMap, columns: Tensor, powers: tuple[float, ...]) -> Scaled:
    """Sinkhorn's iteration with norms from random probes, as Bradley and Murray do."""
    space, apply, adjoint = op.metric, op.apply, op.adjoint
    rows = torch.ones_like(columns) / op.scale
    for sweep, power in enumerate(powers):
        signs = [space.random_signs(_PROBES * sweep + k) for k in range(_PROBES)]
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
        # Of uneven size, or the equal entries of a singular block would cancel to rounding.
        gaussian = noise(shape[-2:], scale.dtype, scale.device, sweep)
        signs = 0.5 * gaussian.sign() + 0.9 * gaussian.tanh()
        sizes = (scale * operator.multiply(scale * signs)).abs().mean(-1, keepdim=True)
        scale = scale * _usable(sizes) ** (-power / 2)
    return scale**-2


def _sizes(product: Product, outer: Tensor, inner: Tensor, signs: list[Tensor]) -> Tensor:
    return _usable(torch.stack([(outer * product(inner * sign)).abs() for sign in signs]).mean(0))


def _usable(sizes: Tensor) -> Tensor:
    return torch.where((sizes > 0) & sizes.isfinite(), sizes, 1.0)
