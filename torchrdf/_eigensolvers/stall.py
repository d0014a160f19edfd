"""When an iteration gives up on parting a cluster of eigenvalues.

Its residual falls quickly to the cluster's width, and then hardly at all. The values are by then
right to about that width.
"""

from __future__ import annotations

import math
from functools import cached_property

from .._checks.tolerances import CLUSTER_OF_TERMS, LEVELS
from .jacobi import MAX_ORDER
from .task import EigenTask


class Stall:
    """Watches one run, which multiplies a `block` of so many columns at a time.

    Attributes:
        accepted: 0 until the run has stalled. Then the residual that will do for each column, as a
            share of `width`.
    """

    # A run goes on while its residual falls by this factor in so many times its way to the cluster.
    progress, patience = 100, 4
    # The least products to wait for. By then a decomposition has taken over, if one can.
    least_products = 2 * MAX_ORDER
    # A wider block does not shorten that wait any further.
    widest = 8
    # Within a cluster the residual has spikes, up to this many times its width.
    spikes = 1000
    # So what is accepted begins at the least residual, and rises by this factor over a wait.
    rise = 1e8

    def __init__(self, task: EigenTask, block: int) -> None:
        self.task, self.wait = task, self.least_products / min(block, self.widest)
        # The search for missed copies needs some steps afterwards.
        self.reserve = task.budget.remaining // 4
        self.accepted = self.degree = self.marked = 0.0
        self.entered, self.least, self.mark = self.wait / self.patience, math.inf, math.inf

    def watches(self, degree: float) -> bool:
        """Whether a run is long enough for that, after a polynomial of this `degree`."""
        return self.task.may_stall and degree >= self.entered

    def width(self, edge: float) -> float:
        """That of the widest cluster at the last wanted value, `edge`."""
        return max(LEVELS[self.task.operator.dtype].cluster * abs(edge), self._width_at_zero)

    @cached_property
    def _width_at_zero(self) -> float:
        # A penalty in a few rows does not move the median.
        probe = self.task.operator.probe.abs().flatten(-2)
        return max(CLUSTER_OF_TERMS * float(probe.median(-1).values.min()), math.ulp(0))

    def watch(self, degree: float, residual: float, gap: float) -> None:
        """The largest `residual`, and the `gap` past the last wanted value, are over `width`."""
        gained, self.degree = degree - self.degree, degree
        if self.accepted:
            self.accepted = min(self.accepted * self.rise ** min(gained / self.wait, 1), 1.0)
        elif gap < 1 and residual < (self.spikes if self.least < 1 else 1):
            self.least = min(self.least, max(float(residual), 1 / self.rise))
            if self.least * self.progress < self.mark:
                self.mark, self.marked = self.least, degree
            is_idle = degree - self.marked > self.patience * self.entered
            is_late = (
                degree - self.entered > self.wait and self.task.budget.remaining < self.reserve
            )
            self.accepted = self.least if is_idle or is_late else 0.0
        else:
            self.entered, self.least, self.mark = degree, math.inf, math.inf
