"""The search for any zero of a field: the steps that `solve_with_retries` takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

from .._base.modes import no_autograd
from .._evaluation.candidate import Candidate, Declined, RetryReason
from .._evaluation.cost import Cost
from .._evaluation.evaluator import Evaluator
from .._evaluation.probes import is_coarse
from ..manifolds._space import Space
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

    @property
    def reasons_to_refine(self) -> set[RetryReason]:
        """Only a solver that chooses its methods is replaced where it has failed far off."""
        chooses = isinstance(self.solver, PRPNewton) and self.solver.switch is None
        return {RetryReason.UNMET_EQUATIONS, *[RetryReason.STALLED] * chooses}

    @property
    def reasons_to_widen(self) -> set[RetryReason]:
        return {RetryReason.LOW_PRECISION, RetryReason.LARGE_ERROR}

    def search(self) -> Candidate:
        driver = Driver(self.field, self.solver, self.max_steps, self.monitor)
        found = driver.run(self.start, self.tolerance, self.earlier)
        if not self.is_checked:
            return found
        return Refinement(found, self.start, self.max_steps, self.monitor).verify()

    def refined(self, best: Candidate) -> Candidate:
        """Equilibrated Newton steps."""
        among = best.retry == RetryReason.UNMET_EQUATIONS
        if RetryReason.STALLED in self.reasons_to_refine:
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

    def in_float64(self, best: Candidate) -> ZeroProblem | Declined:
        if self.bind is None:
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
