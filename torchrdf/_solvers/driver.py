"""The one loop: budget, stalls, the best point, and the verdict on a fresh residual."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from ..manifolds._space import Space
from .base import RUNNING, Solver
from .monitor import Monitor
from .stopping import Stopping

_REFRESH_EVERY = 50
# Steps without progress that end a solve: at the rounding floor, and anywhere.
_IDLE_AT_FLOOR, _IDLE_ANYWHERE = 12, 300
_MAX_STRIKES = 3


@dataclass(frozen=True)
class Tolerance:
    """`atol + rtol * start`. With no `start`, the driver's first residual is used.

    A start that the library chose may already be exact; then the tolerance is `floored` at
    the default one.
    """

    atol: float
    rtol: float
    start: Tensor | None = None
    floored: bool = False

    def resolve(self, first: Tensor) -> Tensor:
        return self.atol + self.rtol * (first if self.start is None else self.start)


@dataclass(frozen=True)
class Outcome:
    """`point` is freshly evaluated, and `scale` is the size of the Jacobian there."""

    point: Point
    status: Tensor
    residual: Tensor
    steps: Tensor
    scale: Tensor


def drive(
    field: Evaluator,
    space: Space,
    solver: Solver,
    tolerance: Tolerance | None,
    max_steps: int,
    monitor: Monitor,
) -> Outcome:
    """Step until every problem has met its goal or given up, then judge them all afresh.

    A problem that fails the fresh test starts the method again from where it is.
    """
    point = field.begin(space)
    residual = space.safe_norm(point.value)
    limit = None if tolerance is None else tolerance.resolve(residual)
    stopping = Stopping(field, point, limit, tolerance is not None and tolerance.floored)
    field.require_tangent(point, stopping.scale)
    monitor.begin(point.x, residual)
    steps = space.scalar(monitor.steps, torch.int64)
    verdict = torch.where(residual.isfinite(), RUNNING, Status.NON_FINITE)
    status = _judge(stopping, residual, verdict, steps >= max_steps, monitor.stopped)
    strikes = torch.zeros_like(steps)
    while bool((running := status == RUNNING).any()):
        point = field.rescale(point, stopping.scale)
        field.aim_for(stopping.goal / stopping.size)
        relative, length = residual / stopping.size, stopping.length
        point, verdict, steps = _iterate(
            field, point, solver, stopping, running, steps, max_steps, monitor
        )
        residual = point.space.safe_norm(point.value) * field.unit
        stopping.measure(point)
        field.require_tangent(point, stopping.scale)
        # Meeting the goal again and again to no effect means drift, or a field that only fades.
        strikes += ~(residual / stopping.size < 0.5 * relative) & (stopping.length > 0.99 * length)
        out = (verdict == RUNNING) & (strikes >= _MAX_STRIKES)
        verdict = torch.where(out, Status.NO_ZERO_FOUND, verdict)
        unexplained = running & (verdict != RUNNING) & (residual <= stopping.suspicious)
        if bool((unexplained & (residual > stopping.floor)).any()):
            stopping.listen(point, unexplained)
        judged = _judge(stopping, residual, verdict, steps >= max_steps, monitor.stopped)
        status = torch.where(running, judged, status)
    return Outcome(point, status, residual, steps, stopping.scale)


def _judge(
    stopping: Stopping, residual: Tensor, verdict: Tensor, spent: Tensor, stopped: bool
) -> Tensor:
    stalled = verdict != RUNNING
    status = torch.where(stalled & (residual <= stopping.floor), Status.PRECISION_LIMIT, verdict)
    status = torch.where(~stalled & spent, Status.MAX_STEPS, status)
    if stopped:
        status = torch.where(stalled, status, Status.STOPPED)
    return torch.where(stopping.accepts(residual, stalled), Status.CONVERGED, status)


def _iterate(
    field: Evaluator,
    point: Point,
    solver: Solver,
    stopping: Stopping,
    active: Tensor,
    steps: Tensor,
    max_steps: int,
    monitor: Monitor,
) -> tuple[Point, Tensor, Tensor]:
    """Returns the best point, freshly evaluated; each problem's verdict; and the step counts."""
    unit = field.unit
    goal, floor, suspicious = stopping.levels(unit)
    state = solver._init(field, point, goal)
    verdict = torch.full_like(steps, RUNNING)
    best_x, best, mark, marked_at = point.x, point.norm, point.norm, steps
    listen = torch.zeros_like(active)
    for iteration in range(1, max_steps + 1):
        flags = [active.any(), listen.any(), *solver._plan(state, active)]
        any_active, any_listening, *plan = torch.stack(flags).tolist()
        if not any_active or monitor.stopped:
            break
        if any_listening:
            stopping.listen(point, listen)
            goal, floor, suspicious = stopping.levels(unit)
        if iteration % _REFRESH_EVERY == 0 and not point.fresh:
            point = field.evaluate(point.space)
        solver._receive(state, plan)
        step = solver._step(field, point, state, active)
        point, steps = step.point, steps + active
        monitor.step(lambda: step.point.x, point.norm * unit, step.phase)  # noqa: B023
        if point.space.flat:
            stopping.follow(point)
            goal, floor, suspicious = stopping.levels(unit)

        better = active & (point.norm < best)
        best_x, best = torch.where(better, point.x, best_x), torch.where(better, point.norm, best)
        progressed = best < 0.9 * mark
        mark, marked_at = (
            torch.where(progressed, best, mark),
            torch.where(progressed, steps, marked_at),
        )
        idle = steps - marked_at
        patience = torch.where(
            best <= floor, _IDLE_AT_FLOOR + steps // 10, _IDLE_ANYWHERE + marked_at
        )
        ended = torch.where(idle >= patience, Status.NO_ZERO_FOUND, step.verdict)
        verdict = torch.where(active, ended, verdict)
        active = active & (verdict == RUNNING) & (point.norm > goal) & (steps < max_steps)
        listen = active & (idle == _IDLE_AT_FLOOR - 1) & (best > floor) & (point.norm <= suspicious)
    if not (point.fresh and torch.equal(best_x, point.x)):
        point = field.evaluate(point.space.at(best_x))
    return point, verdict, steps
