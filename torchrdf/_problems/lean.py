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
from .._eigen.small import Decomposition, decompose
from .._eigen.tridiagonal import Tridiagonal
from .._linalg.dense import eps_of, sym, trace_product
from .._verdict.subspace import is_plainly_resolved
from .._verdict.tolerances import LEVELS, MARGIN
from .._verdict.turns import judge_turns
from .basis import BasisRule
from .ritz import are_near, following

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

    pairs: Decomposition | Tridiagonal
    residuals: list[Tensor]
    norm: Tensor
    ratio: Tensor | None = None
    denominator: Tensor | None = None


def eigenspace(A: Tensor, sign: float, p: int) -> Optimum:
    matrix = A if sign > 0 else -A
    pairs = decompose(matrix, p)
    return Optimum(pairs, [pairs.residual(matrix)], pairs.norm)


def best_ratio(A: Tensor, B: Tensor, sign: float, p: int, start: Tensor) -> Optimum | None:
    """Newton's method on the ratio. None if it does not settle."""
    A, level, residuals = sign * A, MARGIN * LEVELS[A.dtype].aim, []
    ratio = trace_product(start, A @ start) / trace_product(start, B @ start)
    for _ in range(_MAX_ROUNDS):
        matrix = torch.addcmul(A, ratio, B, value=-1)
        pairs = decompose(matrix.nan_to_num(0.0, 0.0, 0.0), p)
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
        x, values, _ = _Attach.apply(_Answer(optimum, x, values, sign, rule, general), *matrices)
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
    """x, the values, and x again for the gradient's own use."""

    @staticmethod
    def forward(ctx: Any, answer: _Answer, *matrices: Tensor) -> tuple[Tensor, ...]:
        ctx.answer, ctx.guards_itself = answer, True
        ctx.set_materialize_grads(False)
        values, own = answer.values.clone(), answer.x.detach()
        ctx.save_for_backward(own, *matrices)
        return answer.x.clone(), values, own

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Any, ...]:
        answer, (own, *matrices), (to_x, to_values, to_own) = ctx.answer, ctx.saved_tensors, grads
        if all(grad is None for grad in grads):
            return (None,) * (1 + len(matrices))
        for grad in grads:
            if grad is not None:
                require_unbatched_gradient(grad)
        parts = [part for part in (to_x, to_own) if part is not None]
        with full_precision():
            if torch.is_grad_enabled():
                to_x = sum(parts[1:], parts[0]) if parts else None
                return None, *exactly(_differentiably, answer, own, matrices, to_x, to_values)
            optimum, sign, vectors = answer.optimum, answer.sign, answer.optimum.pairs.x
            # The returned basis is the eigenvectors', with other signs or turned.
            parts = [part @ (answer.x.mT @ vectors) for part in parts]
            to_values = None if to_values is None else sign * to_values
            to_a = optimum.pairs.pull_back(parts, to_values, answer.rule.wants_ritz_vectors, sign)
            if optimum.ratio is None:
                return None, to_a
            return None, *_with_ratio(
                to_a, vectors, matrices[1], optimum.ratio, optimum.denominator
            )


def _with_ratio(
    to_matrix: Tensor, x: Tensor, B: Tensor, ratio: Tensor, denominator: Tensor
) -> tuple[Tensor, Tensor]:
    """From the gradient in `A - ratio B` to those in A and B."""
    to_a = to_matrix - trace_product(to_matrix, B) / denominator * x @ x.mT
    return to_a, -ratio * to_a


def _differentiably(
    answer: _Answer,
    x: Tensor,
    matrices: Sequence[Tensor],
    to_x: Tensor | None,
    to_values: Tensor | None,
) -> Sequence[Tensor]:
    """The subspace and the values move as in the general solve, and the columns turn here.

    For a loss of the subspace, the second derivative has terms over the gaps that cancel. They
    must meet in one node before they are divided.
    """
    inputs, turns = [own_node(m) for m in matrices], answer.rule.wants_ritz_vectors
    solution, to_basis = answer.general(inputs, answer.x), to_x
    if to_x is not None and turns:
        to_basis = to_x @ (x.mT @ solution.x) + x @ (to_x.mT @ solution.x)
        to_basis = to_basis - solution.x @ (solution.x.mT @ to_basis)
    pairs = (solution.x, to_basis), (solution.values, to_values)
    outputs, grads = zip(*(pair for pair in pairs if pair[1] is not None))
    found = torch.autograd.grad(outputs, inputs, grads, create_graph=True)
    if to_x is None or not turns:
        return found
    slopes = None if to_values is None else to_values.detach()
    inside = _of_turns(x, matrices, to_x, slopes, answer.optimum.pairs.norm)
    return tuple(a + b for a, b in zip(found, inside))


def _of_turns(
    x: Tensor, matrices: Sequence[Tensor], to_x: Tensor, slopes: Tensor | None, norm: Tensor
) -> Sequence[Tensor]:
    """The gradients that come of rotating the Ritz vectors `x` into each other."""
    image = matrices[0] @ x
    if len(matrices) > 1:
        denominator = trace_product(x, of_b := matrices[1] @ x)
        ratio = trace_product(x, image) / denominator
        image = image - ratio * of_b
    rayleigh, turn = sym(x.mT @ image), x.mT @ to_x
    turn, values = turn - turn.mT, rayleigh.detach().diagonal(dim1=-2, dim2=-1)
    gaps, eps = values[..., None, :] - values[..., None], eps_of(x)
    found = judge_turns(turn.detach(), x.detach(), to_x.detach(), gaps, slopes, eps)
    width = LEVELS[x.dtype].tie * norm[..., None, None]
    dropped = (gaps == 0) | (found.rounding & found.felt & are_near(gaps, width, eps))
    turn = 0.5 * (turn - turn.detach() * found.rounding) / gaps.masked_fill(dropped, torch.inf)
    inside = x @ following(turn, rayleigh, gaps, dropped) @ x.mT
    if len(matrices) == 1:
        return (inside,)
    return _with_ratio(inside, x, matrices[1], ratio, denominator)
