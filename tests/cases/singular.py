"""Truncated SVDs of graded, tied and unevenly scaled matrices, against LAPACK in float64."""

from __future__ import annotations

import random
from typing import Any

import torch
from torch import Tensor

import torchrdf as rdf

from .case import Case, cotangent, normal, relative, units


class Products:
    """A matrix that only multiplies."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    def __matmul__(self, x: Tensor) -> Tensor:
        return self.matrix @ x

    @property
    def T(self) -> Products:
        return Products(self.matrix.mT)


FORMS = {"dense": lambda A: A, "sparse": Tensor.to_sparse, "matrix-free": Products}


def _matrix(family: str, m: int, n: int, k: int, decades: float, gap: float) -> Tensor:
    if family == "uneven columns":
        return normal(m, n) * units(n, decades)
    if family == "uncentred":
        return normal(m, n) + 10 ** (decades / 2)
    values = 10 ** (-decades * torch.arange(min(m, n)).double() / max(k, 2))
    if family == "tied":
        values = 1 / torch.arange(1, min(m, n) + 1).double()
        values[0] = values[min(k - 1, 1)] * (1 + gap)
    left, right = (torch.linalg.qr(normal(size, min(m, n))).Q for size in (m, n))
    return left * values @ right.T


def triplets(draw: random.Random, dtype: torch.dtype) -> Case:
    """The loss is of the best approximation of rank k, and of the logarithms of its values."""
    m, n = (draw.choice([3, 8, 30, 120, 300]) for _ in range(2))
    k, form = draw.randint(1, min(m, n, 6)), draw.choice(list(FORMS))
    family = draw.choice(["graded", "tied", "uneven columns", "uncentred"])
    decades, gap = draw.uniform(0, 5 if dtype == torch.float32 else 12), 10 ** draw.uniform(-17, -2)
    matrix = (10 ** draw.uniform(-8, 8) * _matrix(family, m, n, k, decades, gap)).to(dtype)
    weights = cotangent(draw, m, n)

    U, S, Vh = torch.linalg.svd(matrix.double())
    # Only the gaps between a kept value and a dropped one enter.
    rows, columns = (torch.nn.functional.pad(S, (0, size - len(S))) for size in (m, n))
    inner, kept = U.T @ weights @ Vh.T, (torch.arange(m)[:, None] < k, torch.arange(n) < k)
    mirrored = torch.zeros_like(inner)
    mirrored[: len(S), : len(S)] = inner[: len(S), : len(S)].T
    high, low = rows[:, None].maximum(columns), rows[:, None].minimum(columns)
    across = high * (high * inner + low * mirrored) / (high**2 - low**2)
    truths = (
        U @ torch.where(kept[0] ^ kept[1], across, inner * kept[0]) @ Vh,
        U[:, :k] / S[:k] @ Vh[:k],
    )
    least = S[k - 1] - (S[k] if k < len(S) else 0)

    def errors() -> list[float]:
        A = matrix.clone().requires_grad_()
        found: Any = rdf.truncated_svd(FORMS[form](A), k)
        losses = (found.U @ (found.U.T @ A) * weights.to(dtype)).sum(), found.S.log().sum()
        gradients = (torch.autograd.grad(loss, A, retain_graph=True)[0] for loss in losses)
        return [
            relative(found.S / S[:k], torch.ones(k)),
            relative(found.Vh.T @ found.Vh, Vh[:k].T @ Vh[:k]),
            relative(next(gradients), truths[0], 0.01 * float(weights.norm())),
            relative(next(gradients), truths[1]),
        ]

    well_posed = bool(torch.finfo(dtype).eps * S[0] < 1e-3 * least)
    return Case(errors, well_posed, f"{family}, {form}, {m} by {n}, k = {k}, {decades:.1f} decades")
