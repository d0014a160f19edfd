"""Equations on flat spaces. Errors are measured in the units in which all is of size 1."""

from __future__ import annotations

import math
import random

import geoopt
import torch
from torch import Tensor

import torchrdf as rdf

from .case import Case, cotangent, normal, relative, units

FLAT = geoopt.Euclidean()
# Each rises everywhere, so that the zero is unique; and its derivative.
CURVES = {
    "linear": (lambda y: y, torch.ones_like),
    "cubic": (lambda y: y**3, lambda y: 3 * y**2),
    "tanh": (torch.tanh, lambda y: 1 - y.tanh() ** 2),
    "sinh": (torch.sinh, torch.cosh),
}


def _decades(draw: random.Random, dtype: torch.dtype) -> float:
    return draw.choice([0, 3, 6, 10] if dtype == torch.float32 else [0, 4, 10, 20])


def _monotone(draw: random.Random, dtype: torch.dtype, size: int, banded: bool) -> Case:
    name = draw.choice(list(CURVES))
    (curve, slope), mixing = CURVES[name], normal(size, size) / math.sqrt(size)
    if banded:
        mixing = mixing.tril(1).triu(-1) * math.sqrt(size) / 2
    matrix = torch.eye(size) + mixing @ mixing.T + draw.choice([0, 1]) * (mixing - mixing.T)
    zero = normal(size) * (torch.rand(size) > draw.choice([0, 0, 0.3]))
    level, weights = matrix @ zero + curve(zero), cotangent(draw, size)
    decades = _decades(draw, dtype), _decades(draw, dtype)
    rows, columns = units(size, decades[0]).to(dtype), units(size, decades[1]).to(dtype)
    start = normal(size).to(dtype) * columns * draw.choice([0, 1])
    gradient = torch.linalg.solve((matrix + slope(zero).diag()).T, weights)

    def errors() -> list[float]:
        A, b = matrix.to(dtype), level.to(dtype).requires_grad_()
        x = rdf.solve(lambda x: rows * (A @ (x / columns) + curve(x / columns) - b), start, FLAT).x
        (found,) = torch.autograd.grad(x / columns, b, weights.to(dtype))
        return [relative(x / columns, zero, 1.0), relative(found, gradient)]

    return Case(errors, True, f"{name}, {size} unknowns, decades {decades}")


def small(draw: random.Random, dtype: torch.dtype) -> Case:
    return _monotone(draw, dtype, draw.randint(1, 12), draw.random() < 0.3)


def large(draw: random.Random, dtype: torch.dtype) -> Case:
    size = draw.choices([20, 60, 300, 1500], [10, 10, 3, 1])[0]
    return _monotone(draw, dtype, size, draw.random() < 0.5)


def rootless(draw: random.Random, dtype: torch.dtype) -> Case:
    size, margin = draw.randint(1, 6), 10 ** draw.uniform(-2, 0)
    positive = draw.choice([torch.square, torch.abs, torch.exp, lambda y: 1 + y.sin()])
    rows, columns = (units(size, _decades(draw, dtype)).to(dtype) for _ in range(2))
    mixing, start = normal(size, size).to(dtype), normal(size).to(dtype) * columns

    def field(x: Tensor) -> Tensor:
        y = mixing @ (x / columns) - 1
        return rows * torch.cat([positive(y[:1]) + margin, y[1:]])

    def errors() -> list[float]:
        rdf.solve(field, start, FLAT, max_steps=300)
        return [math.inf]

    return Case(errors, False, f"{positive.__name__}, {size} unknowns")


def logistic(draw: random.Random, dtype: torch.dtype) -> Case:
    """The gradient of the weights in the weight decay."""
    size = draw.randint(2, 20)
    scales = units(size, draw.choice([2, 4, 6]))
    raw = ((normal(200, size) + draw.choice([0, 3]) * normal(size)) * scales).to(dtype)
    labels, weights = torch.rand(200) < 0.5, cotangent(draw, size)

    def field(w: Tensor, decay: Tensor | float) -> Tensor:
        data = raw.to(w.dtype)
        return data.T @ ((data @ w).sigmoid() - labels.to(w.dtype)) / 200 + decay * w

    data, zero = raw.double(), torch.zeros(size, dtype=torch.float64)
    for _ in range(20):
        chance = (data @ zero).sigmoid()
        hessian = data.T * (chance * (1 - chance)) @ data / 200 + 0.01 * torch.eye(size).double()
        zero = zero - torch.linalg.solve(hessian, field(zero, 0.01))
    sizes = hessian.diagonal().sqrt()
    terms = torch.linalg.solve(hessian, weights * sizes) * zero

    def errors() -> list[float]:
        decay = torch.full((size,), 0.01, dtype=dtype, requires_grad=True)
        w = rdf.solve(field, torch.zeros(size, dtype=dtype), FLAT, args=(decay,)).x
        (found,) = torch.autograd.grad(w, decay, (weights * sizes).to(dtype))
        return [relative(w * sizes, zero * sizes), relative(found * sizes**2, -terms * sizes**2)]

    return Case(errors, True, f"{size} features")
