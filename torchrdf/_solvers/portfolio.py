"""The default: which methods run, and in which order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.assembled import fits_dense
from .base import RUNNING, Patience, Solver, Stage, Step
from .newton import Newton
from .prp import PRP
from .secant import Secant
from .trust_region import TrustRegion

# A dense Jacobian costs a product for each unknown, at each step.
_MAX_DENSE_ORDER = 128


def default_stages(field: Evaluator, point: Point, newton: Newton, prp: PRP) -> list[Stage]:
    """Each stage takes the problems that the earlier ones gave up on."""
    size, krylov = point.space.size, Stage(_Impatient(newton, 6))
    stages = [Stage(Secant())]
    if field.prefers_newton or newton.preconditioner is not None:
        return [krylov, *stages, krylov]
    if fits_dense(point.space, _MAX_DENSE_ORDER):
        stages += [Stage(TrustRegion(balanced=True))]
        if size > 1:
            stages += [Stage(TrustRegion(balanced), from_start=True) for balanced in (False, True)]
    elif point.norm.numel() > 1:
        # Every further stage would be paid for by the whole batch.
        return [*stages, Stage(_Impatient(newton, 4)), Stage(_Impatient(prp, 20))]
    else:
        stages += [krylov, Stage(Secant()), Stage(krylov.method, from_start=True)]
    return [*stages, Stage(_Impatient(prp, min(8 * size, 60)), from_start=True), stages[1]]


@dataclass(frozen=True)
class _Impatient(Solver):
    """`method`, which gives up once it takes more than `steps` to halve the residual."""

    method: Solver
    steps: int

    def _init(self, field: Evaluator, point: Point, target: Tensor) -> tuple[Any, Patience]:
        return self.method._init(field, point, target), Patience(point)

    def _step(self, field: Evaluator, point: Point, state: Any, active: Tensor) -> Step:
        step = self.method._step(field, point, state[0], active)
        ended = state[1].ends(step.point.norm, self.steps) & (step.status == RUNNING)
        return Step(step.point, step.status.masked_fill(ended, Status.NO_ZERO_FOUND), step.phase)
