"""Small dense problems in as few operations as possible, as a training loop needs them.

At this size the general solve is nearly all overhead. Whatever is not the ordinary case, a
close gap or a second derivative for one, is still left to it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.modes import full_precision, is_tracked, own_node, require_unbatched_gradient
from .._base.precision import exactly
from .._base.solution import History, Solution
from .._eigen.small import Decomposition
from .._linalg.dense import trace_product
from .._verdict.subspace import is_plainly_resolved
from .._verdict.tolerances import LEVELS, MARGIN
from .basis import BasisRule

# The general solve for these matrices, in the basis nearest to a reference if there is one.
General = Callable[[Sequence[Tensor], Tensor | None], Solution]

_MAX_ROUNDS = 30


@dataclass(frozen=True)
class Optimum:
    """The eigenpairs of `sign * (A - ratio B)`, or of `sign * A`.

    Attributes:
        residuals: of each round, over `denominator`; the last is that of `x`.
        norm: of the terms of that matrix.
    """

    pairs: Decomposition
    residuals: list[Tensor]
    norm: Tensor
    ratio: Tensor | None = None
    denominator: Tensor | None = None


def eigenspace(A: Tensor, sign: float, p: int) -> Optimum:
    matrix = A if sign > 0 else -A
    pairs = Decomposition(matrix, p)
    return Optimum(pairs, [pairs.residual(matrix)], pairs.norm)


def best_ratio(A: Tensor, B: Tensor, sign: float, p: int, start: Tensor) -> Optimum | None:
    """Newton's method on the ratio. None if it does not settle."""
    A, level, residuals = sign * A, MARGIN * LEVELS[A.dtype].aim, []
    ratio = trace_product(start, A @ start) / trace_product(start, B @ start)
    for _ in range(_MAX_ROUNDS):
        matrix = torch.addcmul(A, ratio, B, value=-1)
        pairs = Decomposition(matrix.nan_to_num(0.0, 0.0, 0.0), p)
        x = pairs.x
        of_a, of_b = A @ x, B @ x
        denominator = trace_product(x, of_b)
        ratio, previous = trace_product(x, of_a) / denominator, ratio
        image = torch.addcmul(of_a, ratio, of_b, value=-1)
        residuals.append(
            torch.linalg.matrix_norm(image - x @ (x.mT @ image)) / denominator[..., 0, 0]
        )
        if not bool((previous - ratio > level * ratio.abs()).any()):
            # The ratio's derivative has B's rounding over a denominator that may be tiny.
            reach = (B.abs().amax((-2, -1)) / denominator[..., 0, 0]).clamp(min=1)
            norm = (pairs.norm + A.abs().amax((-2, -1))) * reach
            return Optimum(pairs, residuals, norm, sign * ratio, denominator)
    return None


def lean_solution(
    optimum: Optimum, matrices: Sequence[Tensor], sign: float, rule: BasisRule, general: General
) -> Solution | None:
    """None unless the answer is plainly resolved."""
    pairs, residual, rounds = optimum.pairs, optimum.residuals[-1], len(optimum.residuals)
    with torch.no_grad():
        denominator = optimum.denominator
        unscaled = residual if denominator is None else residual * denominator[..., 0, 0]
        gaps = slice(pairs.p - 1 if rule.any_basis else 0, pairs.p)
        converged = is_plainly_resolved(pairs.values, unscaled, optimum.norm, gaps)
        if not bool(converged.all()):
            return None
        x, values = rule.choose(pairs.x, None).contiguous(), sign * pairs.values[..., : pairs.p]
    if any(map(is_tracked, matrices)):
        x, values = _Attach.apply(_Answer(optimum, x, values, sign, rule, general), *matrices)
    method = "direct" if optimum.ratio is None else "scf"
    counts = tuple(range(1, rounds + 1))
    history = History(torch.stack(optimum.residuals), (method,) * rounds, counts, (0,) * rounds)
    status = torch.zeros_like(converged, dtype=torch.int64)
    x, eigenvalues = rule.follow_reference(x), values if optimum.ratio is None else None
    return Solution(x, converged, status, residual, status + rounds, rounds, history, eigenvalues)


@dataclass(frozen=True)
class _Answer:
    optimum: Optimum
    x: Tensor
    values: Tensor
    sign: float
    rule: BasisRule
    general: General


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, answer: _Answer, *matrices: Tensor) -> tuple[Tensor, Tensor]:
        ctx.answer, ctx.guards_itself = answer, True
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*matrices)
        return answer.x.clone(), answer.values.clone()

    @staticmethod
    def backward(ctx: Any, to_x: Tensor | None, to_values: Tensor | None) -> tuple[Any, ...]:
        answer, matrices = ctx.answer, ctx.saved_tensors
        given = [grad for grad in (to_x, to_values) if grad is not None]
        if not given:
            return (None,) * (1 + len(matrices))
        for grad in given:
            require_unbatched_gradient(grad)
        with full_precision():
            if torch.is_grad_enabled():
                return None, *exactly(_through_general_solve, answer, matrices, to_x, to_values)
            optimum, sign, vectors = answer.optimum, answer.sign, answer.optimum.pairs.x
            # The returned basis is the eigenvectors', with other signs or turned.
            to_vectors = None if to_x is None else to_x @ (answer.x.mT @ vectors)
            to_values = None if to_values is None else sign * to_values
            turns = answer.rule.wants_ritz_vectors
            to_a = optimum.pairs.pull_back(to_vectors, to_values, turns, sign)
            if optimum.ratio is None:
                return None, to_a
            to_ratio = trace_product(to_a, matrices[1]) / optimum.denominator
            to_a = to_a - to_ratio * vectors @ vectors.mT
            return None, to_a, -optimum.ratio * to_a


def _through_general_solve(
    answer: _Answer, matrices: Sequence[Tensor], to_x: Tensor | None, to_values: Tensor | None
) -> tuple[Tensor, ...]:
    inputs = [own_node(m) for m in matrices]
    ritz = answer.rule.wants_ritz_vectors
    solution = answer.general(inputs, None if ritz else answer.x)
    # An entry at the very bound of the rule for signs may fall to its other side.
    x = solution.x * (solution.x.detach() * answer.x).sum(-2, keepdim=True).sign()
    wanted = [pair for pair in ((x, to_x), (solution.values, to_values)) if pair[1] is not None]
    outputs, grads = zip(*wanted)
    return torch.autograd.grad(outputs, inputs, grads, create_graph=True)
