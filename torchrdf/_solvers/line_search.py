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
    bar: Tensor | None = None,
) -> tuple[Point, Tensor, Tensor, bool]:
    """Try `±step`, `±shrink * step`, ... and take the first acceptable point.

    Returns the point, the signed step, where one was found, and whether that is so for all the
    `active` with a norm above the `bar`. A trial that is not finite fails every comparison, and
    so is rejected.
    """
    point, pending, found = start, active, torch.zeros_like(active)
    taken, low = torch.zeros_like(step), active
    for attempt in range(max_trials * len(signs)):
        if attempt and attempt % len(signs) == 0:
            step = torch.where(pending, shrink * step, step)
            pending = pending & (step >= shortest)
        signed = torch.where(pending, signs[attempt % len(signs)] * step, 0.0)
        trial = ray(signed)
        accepted = pending & acceptable(trial, step)
        found, pending = found | accepted, pending & ~accepted
        taken = torch.where(accepted, signed, taken)
        flags = [accepted.all(), pending.any()]
        if bar is not None:
            low = low ^ (accepted & (trial.norm > bar))
            flags.append(low.any())
        everywhere, unfinished, *any_low = torch.stack(flags).tolist()
        point = trial if everywhere else trial.where(accepted, point)
        if not unfinished:
            break
    return point, taken, found, any_low == [False]
