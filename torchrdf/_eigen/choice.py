"""The choice of eigenvalue method and of precision."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._base.convert import require_room
from .._linalg.dense import eps_of, noise, orthonormalize
from .._linalg.operators import Operator
from .._verdict.tolerances import ACCURACY, LEVELS, MARGIN
from .block import BlockSolve
from .direct import direct, uses_subset
from .jacobi import MAX_ORDER, jacobi
from .task import Eigenpairs, EigenTask

SINGLE, DOUBLE = torch.float32, torch.float64
# A sparse or matrix-free operator up to this order is quickest as a dense matrix.
_SMALL_ORDER = 256


def lowest_pairs(task: EigenTask, start: Tensor | None, force_direct: bool = False) -> Eigenpairs:
    """The lowest eigenpairs, by whichever method is expected to be quickest."""
    operator = task.operator
    pairs = jacobi(task) if task.graded else _thin(task)
    if pairs is None and not (force_direct or _direct_is_better(task)):
        pairs = _by_blocks(task, start)
    if pairs is None:
        pairs = direct(task, SINGLE if _single_suffices(task) else DOUBLE)
    if pairs.vectors.dtype == operator.dtype:
        return pairs
    vectors = orthonormalize(pairs.vectors[..., : task.width].to(operator.dtype))
    values = pairs.values[..., : task.width].to(operator.dtype)
    return replace(pairs, values=values, vectors=vectors, exact=False)


def _thin(task: EigenTask) -> Eigenpairs | None:
    """The leading pairs of `DᵀD` for a D with few rows."""
    factor = task.operator.factor()
    if factor is None or task.sign > 0 or factor.shape[-2] > 16 * task.width:
        return None
    factor = torch.nn.functional.pad(factor, (0, 0, 0, max(task.width - factor.shape[-2], 0)))
    vectors, singular, _ = torch.linalg.svd(factor.mT, full_matrices=False)
    values = -singular[..., None, :].square()
    return Eigenpairs(values, vectors, torch.ones_like(values[..., :1], dtype=torch.bool), "direct")


def _single_suffices(task: EigenTask) -> bool:
    if task.operator.dtype == SINGLE:
        return True
    if task.tolerance is None or task.for_gradient or task.operator.size < _SMALL_ORDER:
        return False
    return bool((task.tolerance >= 5 * task.level(SINGLE)).all())


def _direct_cost(task: EigenTask) -> float:
    """The time of LAPACK in float32 steps of the block method, fitted on a CPU.

    With a backward pass the block method runs twice, which about offsets LAPACK's extra work
    for all eigenvectors.
    """
    m = task.operator.size
    weight = (0.5 if uses_subset(task) else 0.9) * (1 if _single_suffices(task) else 1.8)
    step = m * m * max(task.width, 16) + 3e7 / max(math.prod(task.batch), 1)
    return weight * m * m * (m + 500) / step


def _direct_is_better(task: EigenTask) -> bool:
    m = task.operator.size
    if m < 4 * task.width or m <= _SMALL_ORDER:
        return True
    if task.operator.stored() is None or task.precondition is not None:
        return False
    return _direct_cost(task) < (30 if _single_suffices(task) else 60)


def _by_blocks(task: EigenTask, start: Tensor | None) -> Eigenpairs | None:
    """For a float64 matrix too, float32 as far as it goes. None if LAPACK would be quicker."""
    operator, p = task.operator, task.p
    require_room(
        math.prod(task.batch) * operator.size * task.width,
        f"A block of {task.width} columns of order {operator.size}",
        "Ask for fewer columns.",
    )
    vectors = _fill(task, start)
    solve = BlockSolve(task, warm=start is not None)

    def wanted(values: Tensor) -> Tensor:
        if task.tolerance is not None:
            return 0.95 * task.tolerance
        # A small gap needs a smaller residual, as far as the dtype has digits left.
        level, gap = (
            task.level(operator.dtype, values),
            values[..., p : p + 1] - values[..., p - 1 : p],
        )
        least = level * (eps_of(level) / LEVELS[operator.dtype].aim) * MARGIN
        return (ACCURACY / MARGIN**2 * gap).clamp(least, level)

    def hopeless(gain: float, steps: int) -> bool:
        if operator.stored() is None:
            # By now the dense matrix would have cost fewer products.
            return (
                operator.size <= min(MAX_ORDER, steps * task.width // 2) and task.tolerance is None
            )
        final = task.level(operator.dtype) if task.tolerance is None else task.tolerance
        decades = math.log10(float((solve.residual / final).nan_to_num(1.0).max().clamp(1, 1e16)))
        # The method speeds up as it goes, so the rate so far is taken with a grain of salt.
        share = 0.6 if _single_suffices(task) else 1
        return decades > 1 and share * decades > gain * _direct_cost(task)

    single: Operator | None = operator
    if operator.dtype == DOUBLE:
        single = operator.narrowed() if task.precondition is None else None
    if single is not None:
        floor = 0 if single is operator else 3
        pairs = solve.run(
            single, vectors, lambda v: wanted(v).maximum(floor * task.level(SINGLE, v)), hopeless
        )
        if pairs is None or task.budget.remaining <= 0 or single is operator:
            return pairs
        if bool((solve.residual + task.level(SINGLE, pairs.values) <= wanted(pairs.values)).all()):
            return pairs
        vectors = pairs.vectors
    return solve.run(operator, vectors, wanted, hopeless)


def _fill(task: EigenTask, start: Tensor | None) -> Tensor:
    """The start, with random guard columns after it."""
    operator = task.operator
    have = 0 if start is None else min(start.shape[-1], task.width)
    fresh = noise((operator.size, task.width - have), operator.dtype, operator.device, seed=3)
    fresh = fresh.expand(*task.batch, -1, -1) / math.sqrt(operator.size)
    return fresh if start is None else torch.cat([start[..., :have], fresh], -1)
