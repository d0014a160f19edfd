"""RDF-PRP at one evaluation a step, for long vectors.

Algorithm 2.1 allows any first trial step. Here it is Barzilai and Borwein's shorter one, from the
last step instead of a probe. Its inner products follow from those that β needs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point, Ray
from .._linalg.dense import divide, eps_of
from .base import Step
from .prp import PRP, Heading, PRPState


@dataclass(frozen=True, kw_only=True)
class LeanPRP(PRP):
    """On a flat space.

    Attributes:
        growth: a field whose norm would grow this much along `-F`, and does, has the other sign.
    """

    growth: float = 100.0

    @classmethod
    def like(cls, prp: PRP) -> LeanPRP:
        # The steps are no exact minima, so β is kept only where it steepens the descent.
        return replace(cls(**vars(prp)), restart=1.0)

    def _step(self, field: Evaluator, point: Point, state: PRPState, active: Tensor) -> Step:
        step = super()._step(field, point, state, active)
        assert state.last is not None
        # Where the field is not monotone, these steps would head for a saddle as gladly.
        lost = active & ~(state.last[0] * state.sign > 0)
        return Step(step.point, step.status.masked_fill(lost, Status.NO_ZERO_FOUND), step.phase)

    def _first_trial(
        self, field: Evaluator, point: Point, ray: Ray, heading: Heading, state: PRPState
    ) -> Tensor:
        if state.last is None:
            # Spread over so many entries, the usual probe can drown in the rounding of F.
            curvature = self._curvature(field, point, ray, heading, eps_of(point.x) ** (1 / 3))
            step = self._step_for(curvature, field, point, heading)
            if not field.has_potential:
                self._orient(point, ray, step, heading.active & (curvature < 0), state)
            return step * (curvature * state.sign > 0)
        taken, slope = state.last
        change = point.norm**2 - 2 * heading.agreement + state.previous_square
        inverse = divide(state.sign * taken * (heading.overlap - slope), change)
        return (inverse * divide(-heading.slope, heading.size**2)).clamp(0, self.alpha_max)

    def _orient(
        self, point: Point, ray: Ray, step: Tensor, concave: Tensor, state: PRPState
    ) -> None:
        """A gradient beside a maximum also grows at first, but then turns."""
        if bool(concave.any()):
            far = ray(self.growth * step * concave)
            along = point.space.inner(far.value, point.value)
            turned = concave & (along > self.growth**0.5 * point.norm**2)
            state.sign = 1 - 2 * turned.to(step.dtype)
