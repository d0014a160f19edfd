"""The search for any zero of a field, as a `Problem` for `solve_with_retries`."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import torch

from .._base.modes import no_autograd
from .._evaluation.candidate import Candidate, Declined, RetryReason
from .._evaluation.cost import Cost
from .._evaluation.evaluator import Evaluator
from .._evaluation.probes import is_coarse
from ..manifolds._space import Space
from .attempts import Attempt, next_attempt
from .driver import Driver, Tolerance
from .hybrid import PRPNewton
from .method import Strategy
from .monitor import Monitor
from .refinement import Refinement

_NO_FLOAT64 = (
    "The solve could not go on in float64 ({cause}). Pass the field's tensors in args, and let it "
    "follow the dtype of x."
)


@dataclass(frozen=True)
class ZeroProblem:
    """`solver` on `field`, from `start`.

    Attributes:
        bind: gives the field for a space in float64, if it may be asked for that.
        earlier: the answer in float32, of which only the items to retry move on.
    """

    field: Evaluator
    start: Space
    solver: Strategy
    tolerance: Tolerance | None
    max_steps: int
    monitor: Monitor
    bind: Callable[[Space], Evaluator] | None = None
    earlier: Candidate | None = None

    @property
    def is_checked(self) -> bool:
        return self.tolerance is None and not self.field.norm_is_conclusive

    def plan(
        self, retry_reasons: Collection[RetryReason], tried: Sequence[object]
    ) -> Attempt | str | None:
        chooses = isinstance(self.solver, PRPNewton) and self.solver.switch is None
        return next_attempt(retry_reasons if self.is_checked else (), tried, chooses)

    def run(self, attempt: Attempt, best: Candidate | None) -> Candidate:
        if best is None:
            driver = Driver(self.field, self.solver, self.max_steps, self.monitor)
            found = driver.run(self.start, self.tolerance, self.earlier)
            if not self.is_checked:
                return found
            return Refinement(found, self.start, self.max_steps, self.monitor).verify()
        among = best.retry == RetryReason.UNMET_EQUATIONS
        if attempt is not Attempt.REFINE:
            among |= best.retry == RetryReason.STALLED
        assert best.onward is not None
        return Refinement(best, self.start, self.max_steps, self.monitor).refine(best.onward, among)

    def widened(self, best: Candidate) -> Candidate | None:
        """Only a cost is known to be torch's throughout, and so to follow x to float64."""
        if not isinstance(best.field, Cost) or best.point.x.dtype == torch.float64:
            return None
        wide = self.in_float64(replace(best, retry=best.retry.clamp(min=RetryReason.LOW_PRECISION)))
        if isinstance(wide, Declined):
            return None
        with no_autograd():
            point = wide.field.begin(wide.start)
        return replace(best, field=wide.field, point=point, scale_is_rough=True)

    def in_float64(self, best: Candidate | None) -> ZeroProblem | Declined:
        if self.bind is None or best is None:
            return Declined()
        try:
            with no_autograd():
                start = best.point.space.at(best.point.x.to(torch.float64))
            field = self.bind(start).widening(self.field)
            with no_autograd():
                point = field.evaluate(start)
                field.jacobian(point, start.scalar(1.0)).apply(start.random_direction())
                if bool((is_coarse(field, point) & (best.retry != RetryReason.NONE)).any()):
                    return Declined(_NO_FLOAT64.format(cause="the field rounds to float32"))
        except Exception as error:
            # The user gave no float64, so no complaint about it may reach them.
            return Declined(_NO_FLOAT64.format(cause=f"{type(error).__name__}: {error}"))
        return replace(self, field=field, start=start, earlier=best)
