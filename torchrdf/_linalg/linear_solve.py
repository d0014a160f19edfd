"""The choice of Krylov method, for Newton's equation and for derivatives."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .dense import divide, eps_of
from .krylov import cg, gmres, lsqr, minres
from .linear_map import Goal, LinearMap

_TRIAL_PRODUCTS, _CHANCE = 60, 0.01
# A recomputed residual may be this many times its goal. A restart pays only below this share of b.
_DRIFT, _WORTH_A_RESTART = 10, 1e-2
# A map passes for symmetric to this share of the digits, and to its uncertainty up to this bound.
_SYMMETRIC_DIGITS, _MOST_ASYMMETRY = 0.7, 1e-3
# The relative error from the operator's own uncertainty that a solution may still carry.
_HARMLESS_ERROR = 0.01


@dataclass(frozen=True)
class LinearSolution:
    """`accuracy` is the residual norm that the goal allowed.

    `residual` is that of `x` if the map is regular.
    """

    x: Tensor
    solved: Tensor
    accuracy: Tensor
    residual: Tensor


def newton_direction(op: LinearMap, b: Tensor, goal: Goal, allow_indefinite: Tensor) -> Tensor:
    """An inexact solution, or zero where the map proves indefinite and that is not allowed."""
    op, b, goal, _, factor = _normalize(op, b, goal)
    symmetric = _is_symmetric(op)
    x, refused = _iterate(replace(op, uncertainty=0.0), b, goal, symmetric, allow_indefinite)
    return torch.where(refused, 0.0, x * factor)


def least_squares(op: LinearMap, b: Tensor, goal: Goal, shortest: bool = True) -> LinearSolution:
    """A least-squares solution, by default the `shortest`.

    CG, MINRES and GMRES are far quicker than LSQR, but give that solution only if the system
    is consistent. So they go first, and LSQR takes the problems that they leave unsolved.
    """
    op, b, goal, size, factor = _normalize(op, b, goal)
    norm, eps = op.metric.norm, eps_of(b)
    goal = replace(goal, slack=goal.slack + op.uncertainty + 2 * eps)
    symmetric = _is_symmetric(op)
    x, amplification, residual = _attempt(op, b, goal, symmetric)
    if op.regular:
        solved = amplification.isfinite()
    else:
        certain = goal.slack.rsqrt()
        solved = amplification <= certain
        unsure = shortest and not bool((symmetric | ~solved).all())
        if unsure and not _is_regular(op, solved & ~symmetric, goal):
            # The solution has least norm if it lies in the range of the adjoint.
            unit = divide(x, norm(x)) * (solved & ~symmetric)
            solved &= _attempt(op.transposed(), unit, goal, symmetric)[1] <= certain
        if not bool(solved.all()):
            careful, finished = lsqr(op, b * ~solved, goal)
            x = torch.where(~solved & finished, careful, x)
            solved |= finished | (amplification * goal.slack <= _HARMLESS_ERROR)
    return LinearSolution(x * factor, solved, goal.allows(norm(x)) * size, residual * size)


def _is_regular(op: LinearMap, among: Tensor, goal: Goal) -> bool:
    """Whether a random right-hand side can be met, which takes no product the other way round."""
    b = op.project(op.metric.random_direction(3)) * among
    # It has less than this along any one direction with about the probability `_CHANCE`.
    tolerance = torch.full_like(goal.tolerance, _CHANCE / math.sqrt(b.numel() / among.numel()))
    x = gmres(op, b, Goal(tolerance, 0 * tolerance, min(goal.max_steps, 2 * _TRIAL_PRODUCTS), 20))
    met = op.metric.norm(b - op.apply(x)) <= 2 * tolerance
    return bool((met & (op.metric.norm(x) <= goal.slack.rsqrt())).all())


def _normalize(
    op: LinearMap, b: Tensor, goal: Goal
) -> tuple[LinearMap, Tensor, Goal, Tensor, Tensor]:
    """The system scaled to size 1, the size of `b`, and the factor that scales a solution back."""
    b = op.project(b)
    size = op.metric.safe_norm(b)
    tolerance = divide(goal.tolerance, size)
    goal = replace(goal, tolerance=tolerance, slack=goal.slack / op.scale)
    # A second projection removes what the first left, if `b` was nearly all normal.
    return op.normalized(), op.project(divide(b, size)), goal, size, size / op.scale


def _attempt(op: LinearMap, b: Tensor, goal: Goal, symmetric: Tensor) -> tuple[Tensor, ...]:
    """Solve as if consistent. Returns x; its norm, or infinity if it fails; and its residual."""
    norm = op.metric.norm
    x, r = torch.zeros_like(b), b
    failed = torch.ones_like(symmetric)
    for _ in range(2):
        # The recurrences drift from the true residual; one restart mends that.
        x = x + _iterate(op, r * failed, goal, symmetric, failed)[0]
        r = op.project(b - op.apply(x))
        size = norm(x)
        failed = ~(norm(r) <= _DRIFT * goal.allows(size))
        if goal.max_steps < 10 or not bool((failed & (norm(r) < _WORTH_A_RESTART)).any()):
            break
    return x, torch.where(failed, math.inf, size), r


def _is_symmetric(op: LinearMap) -> Tensor:
    if op.symmetric is not None:
        return torch.full_like(op.scale, op.symmetric, dtype=torch.bool)
    metric = op.metric
    vectors: list[Tensor] = []
    images: list[Tensor] = []
    symmetric = torch.ones_like(op.scale, dtype=torch.bool)
    # Two random unit vectors see about 1/√n of a map. In a batch, some problem's pair sees none.
    uncertainty = (op.scale * op.uncertainty).clamp(max=_MOST_ASYMMETRY)
    allowed = uncertainty + eps_of(op.scale) ** _SYMMETRIC_DIGITS
    allowed = allowed / math.sqrt(math.prod(metric.point_shape))
    for seed in (1, 2, 3):
        if seed == 3 and not bool(symmetric.any()):
            break
        v = op.project(metric.random_direction(seed))
        image = op.apply(v)
        for u, of_u in zip(vectors, images):
            symmetric = symmetric & (
                (metric.inner(u, image) - metric.inner(v, of_u)).abs() <= allowed
            )
        vectors.append(v)
        images.append(image)
    return symmetric


def _iterate(
    op: LinearMap, b: Tensor, goal: Goal, symmetric: Tensor, allow_indefinite: Tensor
) -> tuple[Tensor, Tensor]:
    """Run the cheapest valid method on each problem. Also returns where none was allowed."""
    if op.solve is not None:
        return op.solve(b, goal), ~symmetric
    x, indefinite = cg(op, b * symmetric, goal)[:2]
    retry = indefinite & allow_indefinite
    # MINRES needs a definite preconditioner, which an indefinite map's need not be.
    by_minres = retry & (op.precondition is None)
    by_gmres = ~symmetric | (retry & ~by_minres)
    any_minres, any_gmres = torch.stack([by_minres.any(), by_gmres.any()]).tolist()
    if any_minres:
        x = torch.where(by_minres, minres(op, b * by_minres, goal), x)
    if any_gmres:
        x = torch.where(by_gmres, _general(op, b * by_gmres, goal), x)
    return x, indefinite & ~allow_indefinite


def _general(op: LinearMap, b: Tensor, goal: Goal) -> Tensor:
    """GMRES, unless LSQR does better in a short trial, as it does on permuted equations."""
    norm = op.metric.norm
    x = gmres(op, b, replace(goal, max_steps=min(goal.max_steps, _TRIAL_PRODUCTS)))
    residual = op.project(b - op.apply(x))
    left = norm(residual)
    unfinished = left > 2 * goal.allows(norm(x))
    unfinished |= left > 0.9 * norm(b)
    if goal.max_steps <= _TRIAL_PRODUCTS or not bool(unfinished.any()):
        return x
    slow = unfinished & (left > _CHANCE * norm(b))
    if op.adjoint is not None and bool(slow.any()):
        trial = lsqr(op, b * slow, replace(goal, max_steps=_TRIAL_PRODUCTS // 2))[0]
        by_lsqr = slow & (norm(b - op.apply(trial)) < left)
        if bool(by_lsqr.any()):
            x = torch.where(by_lsqr, lsqr(op, b * by_lsqr, goal)[0], x)
        unfinished &= ~by_lsqr
    if goal.patience is not None and goal.patience < _TRIAL_PRODUCTS:
        unfinished &= left < 0.25 * norm(b)
    # Where GMRES was slow, its x may have run far along a null direction.
    kept, rest = x * ~slow, torch.where(slow, b, residual) * unfinished
    more = gmres(op, rest, replace(goal, tolerance=goal.allows(norm(kept))))
    return torch.where(unfinished, kept + more, x)
