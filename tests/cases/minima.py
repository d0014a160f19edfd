"""Costs in uneven units, with offsets, and from saddles."""

from __future__ import annotations

import math
import random

import geoopt
import torch
from torch import Tensor

import torchrdf as rdf

from .case import Case, cotangent, normal, relative, units

FLAT = geoopt.Euclidean()
# Each is convex; and its first two derivatives.
BOWLS = {
    "quartic": (lambda y: y**4 / 4, lambda y: y**3, lambda y: 3 * y**2),
    "cosh": (torch.cosh, torch.sinh, torch.cosh),
    "hyperbola": (
        lambda y: (1 + y**2).sqrt(),
        lambda y: y / (1 + y**2).sqrt(),
        lambda y: (1 + y**2) ** -1.5,
    ),
}


def convex(draw: random.Random, dtype: torch.dtype) -> Case:
    name, size = draw.choice(list(BOWLS)), draw.choice([1, 2, 3, 5, 8, 12, 40, 300])
    (bowl, slope, bend), mixing = BOWLS[name], normal(size, size) / math.sqrt(size)
    matrix, zero = torch.eye(size) + mixing @ mixing.T, normal(size)
    level, weights = matrix @ zero + slope(zero), cotangent(draw, size)
    decades = draw.choice([0, 3, 6] if dtype == torch.float32 else [0, 4, 10, 20])
    columns, unit = units(size, decades).to(dtype), 10 ** draw.uniform(-6, 6)
    start = normal(size).to(dtype) * columns * draw.choice([0, 1, 5])
    offset = draw.choice([0, 0, 1e6])
    gradient = torch.linalg.solve(matrix + bend(zero).diag(), weights)

    def errors() -> list[float]:
        A, b = matrix.to(dtype), level.to(dtype).requires_grad_()

        def cost(x: Tensor) -> Tensor:
            y = x / columns
            return unit * (y @ (A @ y / 2 - b) + bowl(y).sum() + offset)

        y = rdf.minimize(cost, start, FLAT).x / columns
        (found,) = torch.autograd.grad(y, b, weights.to(dtype))
        return [relative(y, zero, 1.0), relative(found, gradient)]

    return Case(errors, True, f"{name}, {size} unknowns, {decades} decades, offset {offset}")


def from_saddle(draw: random.Random, dtype: torch.dtype) -> Case:
    """The best approximation of low rank, as a subspace or as a factor."""
    size, is_factor = draw.choice([4, 10, 30, 100]), draw.random() < 0.5
    rank, decay = draw.randint(1, 3), draw.choice([0.9, 0.5, 0.1])
    values = 10 ** draw.uniform(-3, 3) * decay ** torch.arange(size).double()
    axes = draw.choice([torch.eye(size).double(), torch.linalg.qr(normal(size, size)).Q])
    matrix, weights = (axes * values @ axes.T).to(dtype), cotangent(draw, size, size)
    chosen, way = draw.sample(range(size), rank), draw.choice(["saddle", "random", "origin"])
    start = torch.linalg.qr(normal(size, rank)).Q if way == "random" else axes[:, chosen]
    if is_factor:
        start = start * values[chosen].sqrt() * (way != "origin")

    # Divided differences of the function that keeps the top eigenvalues, or sets them to 1.
    top = (torch.arange(size) < rank).double()
    image = top * values if is_factor else top
    slopes = (image[:, None] - image) / (values[:, None] - values)
    slopes = torch.where(top[:, None] == top, top * is_factor, slopes)
    gradient = axes @ (slopes * (axes.T @ (weights + weights.T) @ axes)) @ axes.T

    def errors() -> list[float]:
        A = matrix.clone().requires_grad_()
        if is_factor:
            x = rdf.minimize(lambda x: (x @ x.T - A).square().sum(), start.to(dtype), FLAT).x
        else:
            manifold = draw.choice([rdf.manifolds.Stiefel, rdf.manifolds.Grassmann])()
            x = rdf.minimize(lambda x: -(x * (A @ x)).sum(), start.to(dtype), manifold).x
        (found,) = torch.autograd.grad(x @ x.T, A, weights.to(dtype))
        least = 0.01 * float(weights.norm() * slopes.max())
        return [
            relative(x @ x.T, axes * image @ axes.T),
            relative(found + found.T, gradient, least),
        ]

    kind = "factor" if is_factor else "subspace"
    return Case(errors, True, f"{kind} of rank {rank} in {size}, decay {decay}, {way}")
