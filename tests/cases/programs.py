"""Each public function and layer, as a user's program calls it, at a size that can be multiplied.

A program gives a function from its input to its output, and that input. Its problem is no harder
at a larger size, so the work should grow in proportion.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import geoopt
import torch
from torch import Tensor

import torchrdf as rdf
from torchrdf.sklearn import LDAClassifier

Call = tuple[Callable[[Tensor], Tensor], Tensor]
VECTORS = geoopt.Euclidean(1)


@dataclass(frozen=True)
class Setting:
    """`watch` wraps the user's field, to measure it."""

    size: int
    dtype: torch.dtype
    options: dict[str, Any]
    watch: Callable[[Any], Any] = lambda field: field

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(*shape, dtype=self.dtype)

    def covariances(self, count: int, order: int) -> Tensor:
        samples = self.normal(count, order, 4 * order)
        return samples @ samples.mT / (4 * order)


def chain(x: Tensor, b: Tensor) -> Tensor:
    """Its Jacobian has condition 2."""
    return 3 * x + x.roll(1, -1).tanh() - b


def _system(at: Setting, rows: Tensor | float = 1.0) -> Call:
    field = at.watch(lambda x, b: rows * chain(x, b))
    return (
        lambda b: rdf.solve(field, torch.zeros_like(b), VECTORS, args=(b,), **at.options).x,
        at.normal(5000 * at.size),
    )


def _uneven_system(at: Setting) -> Call:
    return _system(at, 10 ** (2 * torch.rand(5000 * at.size, dtype=at.dtype)))


def _sparse_source(at: Setting) -> Call:
    call, b = _system(at)
    return call, b * (torch.rand(len(b)) < 0.01)


def _planted(at: Setting, rows: int) -> Tensor:
    """A diagonal whose three least entries stand apart."""
    diagonal = 2 + torch.rand(rows, dtype=at.dtype)
    diagonal[:3] = torch.tensor([0.2, 0.6, 1.0])
    return diagonal


def _near_axes(at: Setting, rows: int) -> Tensor:
    return torch.linalg.qr(torch.eye(rows, 3, dtype=at.dtype) + at.normal(rows, 3) / rows**0.5).Q


def _band(diagonal: Tensor, beside: float = 0.1) -> Tensor:
    index, size = torch.arange(len(diagonal)), (len(diagonal),) * 2
    pairs = torch.stack([index[1:], index[:-1]])
    values = torch.cat([diagonal, diagonal.new_full((2 * len(index) - 2,), beside)])
    indices = torch.cat([index.expand(2, -1), pairs, pairs.flip(0)], 1)
    return torch.sparse_coo_tensor(indices, values, size, check_invariants=False).coalesce()


def oja(x: Tensor, diagonal: Tensor) -> Tensor:
    """Its zeros are not isolated on the Stiefel manifold."""
    image = diagonal[:, None] * x + 0.1 * (x.roll(1, 0) + x.roll(-1, 0))
    return image - x @ (x.mT @ image)


def stiefel(at: Setting) -> Call:
    rows, field, manifold = 500 * at.size, at.watch(oja), rdf.manifolds.Stiefel()
    start = _near_axes(at, rows)
    return (
        lambda d: rdf.solve(field, start, manifold, args=(d,), **at.options).x.square().sum(1),
        _planted(at, rows),
    )


def _gradient(at: Setting) -> Call:
    cost = at.watch(lambda x, pull: 0.1 * (x * x.roll(1)).sum() - x @ pull / pull.norm())
    field, start = rdf.fields.Gradient(cost, geoopt.Sphere()), at.normal(500 * at.size)
    return (
        lambda pull: (
            rdf.solve(field, start / start.norm(), geoopt.Sphere(), args=(pull,), **at.options).x
        ),
        at.normal(len(start)),
    )


def _minimum(at: Setting) -> Call:
    cost = at.watch(lambda x, b: (x**2 + (x - x.roll(1)).cosh().log() - b * x).sum(-1))
    return (
        lambda b: rdf.minimize(cost, torch.zeros_like(b), VECTORS, args=(b,), **at.options).x,
        at.normal(2000 * at.size),
    )


def _rotations(at: Setting) -> Call:
    cost, start = at.watch(lambda x, A: -(x * A).sum((1, 2))), torch.eye(3, dtype=at.dtype)
    manifold, start = rdf.manifolds.Stiefel(), start.repeat(16 * at.size, 1, 1)
    return (
        lambda A: rdf.minimize(cost, start, manifold, args=(A,), **at.options).x,
        start + start.roll(1, -1) / 2 + 0.1 * at.normal(*start.shape),
    )


def _check(at: Setting) -> Call:
    def call(b: Tensor) -> Tensor:
        return b * bool(rdf.check_field(at.watch(chain), b.detach(), VECTORS, args=(b,)))

    return call, at.normal(4, 500 * at.size)


def _dense_subspaces(at: Setting) -> Call:
    return (
        lambda A: rdf.principal_subspace((A + A.mT) / 2, 3, **at.options).x,
        at.covariances(4 * at.size, 16),
    )


def _sparse_subspace(at: Setting, with_mass: bool = False) -> Call:
    rows = 1000 * at.size
    B = _band(torch.ones(rows, dtype=at.dtype)) if with_mass else None
    return (
        lambda d: rdf.principal_subspace(_band(d), 3, B=B, largest=False, **at.options).x,
        _planted(at, rows),
    )


def _dense_svd(at: Setting) -> Call:
    return (
        lambda A: rdf.truncated_svd(A, 3, **at.options).U,
        at.normal(200 * at.size, 40) / torch.arange(1, 41),
    )


def _sparse_svd(at: Setting) -> Call:
    return (
        lambda d: rdf.truncated_svd(_band(d), 3, **at.options).Vh,
        1 / _planted(at, 1000 * at.size),
    )


def _function(at: Setting) -> Call:
    return (
        lambda A: rdf.matrix_function((A + A.mT) / 2, torch.log),
        at.covariances(16 * at.size, 8),
    )


def _ratio(at: Setting) -> Call:
    B = at.covariances(4 * at.size, 16)
    return (
        lambda A: rdf.trace_ratio((A + A.mT) / 2, B, 3, **at.options).x,
        at.covariances(4 * at.size, 16),
    )


def _mean(at: Setting) -> Call:
    return (
        lambda points: rdf.karcher_mean((points + points.mT) / 2, **at.options).x,
        at.covariances(32 * at.size, 8),
    )


def _mean_layer(at: Setting) -> Call:
    sphere = geoopt.Sphere()
    layer = rdf.nn.KarcherMean(sphere, **at.options)
    return lambda points: layer(sphere.projx(points)), 1 + at.normal(32 * at.size, 8)


def _batch_norm(at: Setting) -> Call:
    layer = rdf.nn.SPDBatchNorm(8, dtype=at.dtype, **at.options)
    return lambda points: layer((points + points.mT) / 2), at.covariances(32 * at.size, 8)


def _subspace_layer(at: Setting) -> Call:
    samples = at.normal(128 * at.size, 32) / torch.arange(1, 33)
    return rdf.nn.PrincipalSubspace(3, **at.options).to(at.dtype), samples


def _implicit_layer(at: Setting) -> Call:
    W = at.normal(40, 40) / 12
    field = at.watch(lambda z, injected: z - (z @ W + injected).tanh())
    layer = rdf.nn.ImplicitLayer(field, VECTORS, **at.options)
    return lambda x: layer(torch.zeros_like(x), x), at.normal(8 * at.size, 40)


def _head(at: Setting) -> Call:
    labels = torch.arange(64 * at.size) % 5
    head = rdf.nn.LDAHead(32, 5, dtype=at.dtype, **at.options)
    return lambda x: head(x, labels), at.normal(len(labels), 32) + at.normal(5, 32)[labels]


def _classifier(at: Setting) -> Call:
    labels, model = torch.arange(256 * at.size) % 5, LDAClassifier()

    def call(x: Tensor) -> Tensor:
        rows = x.detach().numpy()
        return x * model.partial_fit(rows, labels.numpy(), range(5)).score(rows, labels.numpy())

    return call, at.normal(len(labels), 32) + at.normal(5, 32)[labels]


PROGRAMS: dict[str, Callable[[Setting], Call]] = {
    "`solve`, flat": _system,
    "`solve`, uneven rows": _uneven_system,
    "`solve`, sparse source": _sparse_source,
    "`solve`, Stiefel": stiefel,
    "`fields.Gradient`": _gradient,
    "`minimize`, flat": _minimum,
    "`minimize`, batch": _rotations,
    "`check_field`": _check,
    "`principal_subspace`, batch": _dense_subspaces,
    "`principal_subspace`, sparse": _sparse_subspace,
    "`principal_subspace`, with B": lambda at: _sparse_subspace(at, with_mass=True),
    "`truncated_svd`, dense": _dense_svd,
    "`truncated_svd`, sparse": _sparse_svd,
    "`matrix_function`": _function,
    "`trace_ratio`": _ratio,
    "`karcher_mean`": _mean,
    "`KarcherMean`": _mean_layer,
    "`SPDBatchNorm`": _batch_norm,
    "`PrincipalSubspace`": _subspace_layer,
    "`ImplicitLayer`": _implicit_layer,
    "`LDAHead`": _head,
    "`LDAClassifier`": _classifier,
}
