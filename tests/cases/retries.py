"""Systems on which a failed check could get lost between two dtypes, items or attempts."""

from __future__ import annotations

import math
import random

import geoopt
import torch
from torch import Tensor

import torchrdf as rdf

from .case import Case, cotangent, normal, relative

VECTORS = geoopt.Euclidean(1)


def conditioned(size: int, decades: float) -> Tensor:
    """A matrix whose singular values are spread evenly over `decades`."""
    left, right = (torch.linalg.qr(normal(size, size)).Q for _ in range(2))
    return left * torch.logspace(0, -decades, size, dtype=torch.float64) @ right.T


def linear(x: Tensor, A: Tensor, b: Tensor) -> Tensor:
    return (A @ x[..., None])[..., 0] - b


class _System:
    """`A x = b`, whose truth is that of the matrix as it is stored."""

    def __init__(self, draw: random.Random, dtype: torch.dtype) -> None:
        self.size = draw.choices([draw.randint(2, 12), 24, 48], [30, 2, 1])[0]
        self.decades = draw.uniform(0, 6.5)
        self.A = conditioned(self.size, self.decades).to(dtype)
        self.b = (self.A @ normal(self.size).to(dtype)).requires_grad_()
        self.start, self.weights = torch.zeros(self.size, dtype=dtype), cotangent(draw, self.size)
        self.remark = f"{self.size} unknowns, {self.decades:.1f} decades"

    def errors(self, x: Tensor) -> list[float]:
        (found,) = torch.autograd.grad(x, self.b, self.weights.to(x.dtype))
        A, b = self.A.double(), self.b.detach().double()
        truths = torch.linalg.solve(A, b), torch.linalg.solve(A.T, self.weights)
        return [relative(x, truths[0]), relative(found, truths[1])]


def closure(draw: random.Random, dtype: torch.dtype) -> Case:
    """The field fails in any other dtype, refuses it, or quietly computes in its own."""
    system, way = _System(draw, dtype), draw.choice(["fails", "refuses", "casts"])

    def field(x: Tensor) -> Tensor:
        if way == "refuses" and x.dtype != dtype:
            raise ValueError(f"x must be {dtype}")
        return linear(x.to(dtype) if way == "casts" else x, system.A, system.b)

    return Case(
        lambda: system.errors(rdf.solve(field, system.start, VECTORS).x),
        10**system.decades * torch.finfo(dtype).eps < 1e-3,
        f"{way}, {system.remark}",
    )


def unlike_items(draw: random.Random, dtype: torch.dtype) -> Case:
    """A neighbour that is easy, redundant, without a zero, or not finite must change nothing."""
    system, way = _System(draw, dtype), draw.choice(["easy", "redundant", "rootless", "nan"])
    A = (torch.eye(system.size) + normal(system.size, system.size) / (3 * system.size**0.5)).to(
        dtype
    )
    if way in ("redundant", "rootless"):
        A[0] = A[1]
    b = A.sum(1)
    b[0] += {"redundant": 8 * torch.finfo(dtype).eps, "rootless": 1, "nan": math.nan}.get(way, 0)

    def errors() -> list[float]:
        args = torch.stack([system.A, A]), torch.stack([system.b, b])
        start = system.start.expand(2, -1)
        found = rdf.solve(linear, start, VECTORS, args=args, on_failure="ignore")
        if not found.converged[0]:
            raise rdf.ConvergenceError(found.message, found)
        return system.errors(found.x[0])

    return Case(errors, True, f"{way} neighbour, {system.remark}")


def short_budget(draw: random.Random, dtype: torch.dtype) -> Case:
    system, steps = _System(draw, dtype), draw.randint(0, 50)

    def errors() -> list[float]:
        args = system.A, system.b
        return system.errors(rdf.solve(linear, system.start, VECTORS, args=args, max_steps=steps).x)

    return Case(errors, False, f"{steps} steps, {system.remark}")


def jump(draw: random.Random, dtype: torch.dtype) -> Case:
    """The first equation jumps at `place`: across zero, or beside it."""
    size, height = draw.choice([1, 1, 2, 5]), 10 ** draw.uniform(-1.5, 1)
    place, across = draw.choice([0, 0, 1, -0.375]), draw.random() < 0.6
    step = draw.choice([torch.sign, lambda y: 2 * (y > 0).to(y.dtype) - 1])
    excess = draw.choice([-1, 1]) * height * draw.uniform(*(0.1, 0.9) if across else (1.2, 3))
    offsets = torch.cat([torch.tensor([excess], dtype=torch.float64), normal(size - 1)])
    heights = torch.eye(size, dtype=torch.float64)[0] * height
    start = (place + normal(size) * draw.choice([0, 1])).to(dtype)

    def errors() -> list[float]:
        b, high = offsets.to(dtype, copy=True).requires_grad_(), heights.to(dtype)
        x = rdf.solve(lambda x: x - place + high * step(x - place) - b, start, VECTORS).x
        if across:
            return [math.inf]
        (found,) = torch.autograd.grad(x.sum(), b)
        zero = place + offsets - heights * offsets.sign()
        return [relative(x, zero), relative(found, torch.ones_like(zero))]

    return Case(errors, not across, f"{size} unknowns, height {height:.2g} at {place}")
