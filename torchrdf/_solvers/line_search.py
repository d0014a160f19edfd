"""Backtracking, with a step length for each problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._evaluation.evaluator import Point, Ray


def backtrack(
    ray: Ray,
    start: Point,
    step: Tensor,
    acceptable: Callable[[Point, Tensor], Tensor],
    active: Tensor,
    *,
    shortest: Tensor,
    shrink: float,
    max_trials: int,
    signs: Sequence[float] = (1.0,),
) -> tuple[Point, Tensor, Tensor]:
    """Try `±step`, `±shrink * step`, ... and take the first acceptable point.

    Returns the point, the signed step and where one was found. A trial that is not finite
    fails every comparison, and so is rejected.
    """
    point, pending, found = start, active, torch.zeros_like(active)
    taken = torch.zeros_like(step)
    for attempt in range(max_trials * len(signs)):
        if attempt and attempt % len(signs) == 0:
            step = torch.where(pending, shrink * step, step)
            pending = pending & (step >= shortest)
        signed = torch.where(pending, signs[attempt % len(signs)] * step, 0.0)
        trial = ray(signed)
        accepted = pending & acceptable(trial, step)
        found, pending = found | accepted, pending & ~accepted
        taken = torch.where(accepted, signed, taken)
        everywhere, unfinished = torch.stack([accepted.all(), pending.any()]).tolist()
        point = trial if everywhere else trial.where(accepted, point)
        if not unfinished:
            break
    return point, taken, found
