"""Row and column scaling of a map on a flat space, from its products alone."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .linear_map import LinearMap, Metric, Product

# The later sweeps correct less, which averages out the probes' noise.
_POWERS = (1.0, 1.0, 0.7, 0.5, 0.3, 0.2)
_PROBES = 3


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


def equilibrate(op: LinearMap) -> Scaled:
    """Sinkhorn's iteration with norms from random probes, as Bradley and Murray do.

    It starts from the sizes of x, so that its result does not depend on the units.
    """
    space, apply, adjoint = op.metric, op.apply, op.adjoint
    columns = entry_sizes(space) if space.flat else torch.ones_like(space.x)
    rows = torch.ones_like(columns) / op.scale
    for sweep, power in enumerate(_POWERS if space.flat else ()):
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


def _sizes(product: Product, outer: Tensor, inner: Tensor, signs: list[Tensor]) -> Tensor:
    sizes = torch.stack([(outer * product(inner * sign)).abs() for sign in signs]).mean(0)
    return torch.where((sizes > 0) & sizes.isfinite(), sizes, 1.0)
