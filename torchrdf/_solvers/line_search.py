"""Backtracking, with a step length for each problem."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .._evaluation.evaluator import Point, Ray
from .._evaluation.host import Host, Row


def backtrack(
    host: Host,
    ray: Ray,
    start: Point,
    step: Row,
    acceptable: Callable[[Point, Row], Row],
    active: Row,
    *,
    shortest: Row,
    shrink: float,
    max_trials: int,
    signs: Sequence[Row] = (1.0,),
) -> tuple[Point, Row, Row]:
    """Try `±step`, `±shrink * step`, ... and take the first acceptable point.

    Returns the point, the signed step, and where one was found. A problem repeats its step while
    others still search, so the last trial that `acceptable` saw holds for all. A trial that is not
    finite fails every comparison, and so is rejected.
    """
    pending, found, taken, trial = active, active & ~active, 0.0 * active, start
    for attempt in range(max_trials * len(signs)):
        if attempt and attempt % len(signs) == 0:
            step = shrink * step
            pending = pending & (step >= shortest)
        if not host.any(pending):
            break
        signed = host.where(pending, signs[attempt % len(signs)] * step, taken)
        trial = ray(host.factor(signed))
        accepted = pending & acceptable(trial, step)
        found, pending = found | accepted, pending & ~accepted
        taken = host.where(accepted, signed, taken)
    return host.chosen(found, trial, start), taken, found
