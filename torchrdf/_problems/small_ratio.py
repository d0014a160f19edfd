"""One small dense trace ratio in as few operations as possible, for a layer's training step.

At this size the general solve is nearly all overhead. Whatever is not the ordinary case, a
close gap or a second derivative for one, is still left to it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.modes import full_precision, in_forward_mode, under_transform
from .._base.solution import History, Solution
from .._linalg.dense import eps_of
from .._verdict.tolerances import ACCURACY, LEVELS, MARGIN

# The general solve of (A, B), in the basis nearest to a third argument.
General = Callable[[Tensor, Tensor, Tensor], Tensor]

_MAX_ORDER, _MAX_ROUNDS = 256, 30


@dataclass(frozen=True)
class _Optimum:
    """The eigenpairs of `A - ratio B`, whose last p vectors are `x`."""

    x: Tensor
    values: Tensor
    vectors: Tensor
    ratio: float
    denominator: float
    general: General


def quick_trace_ratio(
    A: Tensor, B: Tensor, p: int, start: Tensor, general: General
) -> Solution | None:
    """The largest ratio in some basis, or None. `start` is an earlier basis, or zero."""
    if len(A) > _MAX_ORDER or p == len(A) or under_transform() or in_forward_mode():
        return None
    with torch.no_grad():
        found = _iterate(torch.stack([A, B]), p, start, general)
    if found is None:
        return None
    optimum, residuals = found
    rounds = len(residuals) - 1
    history = History(
        A.new_tensor(residuals),
        ("start", *["scf"] * rounds),
        tuple(range(1, rounds + 2)),
        (0,) * (rounds + 1),
    )
    status, steps = torch.tensor([0, rounds], device=A.device)
    x = _Basis.apply(A, B, optimum)
    return Solution(x, status == 0, status, history.residual[-1], steps, rounds + 1, history)


def _iterate(
    pair: Tensor, p: int, x: Tensor, general: General
) -> tuple[_Optimum, list[float]] | None:
    aim, loose, *_ = LEVELS[pair.dtype]
    A, B = pair
    residuals, values, vectors, ratio = [], A, A, math.inf
    for _ in range(_MAX_ROUNDS):
        images = pair @ x
        projected = x.mT @ images
        numerator, denominator = projected.diagonal(dim1=1, dim2=2).sum(1).tolist()
        previous, ratio = ratio, numerator / denominator if denominator > 0 else 0.0
        of_a, of_b = torch.baddbmm(images, x.expand(2, -1, -1), projected, alpha=-1)
        residuals.append(float(torch.dist(of_a, ratio * of_b)) / (denominator or 1.0))
        if not math.isfinite(ratio):
            return None
        if abs(ratio - previous) <= 4 * aim * ratio:
            lowest, below, edge, highest = (values.tolist()[i] for i in (0, -p - 1, -p, -1))
            size = max(-lowest, highest)
            accurate = residuals[-1] * denominator <= loose * size * math.sqrt(p)
            if not (accurate and (edge - below) * ACCURACY > MARGIN * eps_of(x) * size):
                return None
            return _Optimum(x, values, vectors, ratio, denominator, general), residuals
        values, vectors = torch.linalg.eigh(torch.add(A, B, alpha=-ratio))
        x = vectors[:, -p:]
    return None


class _Basis(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, A: Tensor, B: Tensor, optimum: _Optimum) -> Tensor:
        ctx.optimum = optimum
        ctx.save_for_backward(A, B)
        return optimum.x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (A, B), optimum = ctx.saved_tensors, ctx.optimum
        x, p = optimum.x, optimum.x.shape[1]
        with full_precision():
            if torch.is_grad_enabled():
                pair = [
                    m.view_as(m) if m.requires_grad else m.detach().requires_grad_() for m in (A, B)
                ]
                basis = optimum.general(*pair, x)
                return *torch.autograd.grad(basis, pair, grad, create_graph=True), None
            # In the eigenbasis, the adjoint equation is a division by the gaps.
            rest, gaps = optimum.vectors[:, :-p], optimum.values[-p:] - optimum.values[:-p, None]
            adjoint = rest @ (rest.mT @ grad / gaps)
            through_ratio = (adjoint * (B @ x)).sum() / optimum.denominator
            half = torch.addcmul(adjoint, through_ratio, x, value=-1) @ x.mT
            to_a = torch.lerp(half, half.mT, 0.5)
            return to_a, -optimum.ratio * to_a, None
