"""An iterate of a descent. Its tangent vectors are *whitened*: flat rows, in coordinates where the
metric is Euclidean.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..manifolds._charts import Chart, chart_of
from ..manifolds._space import Space
from .cost import Cost
from .evaluator import Evaluator, Point
from .host import Host, OnArrays, Rows
from .preconditioner import Preconditioner

# Beyond this, NumPy's BLAS starts threads, which would compete with torch's.
_MOST_ENTRIES = 4096


class Iterate:
    """The caller silences NumPy's floating-point warnings.

    Attributes:
        gradient, norm: in the field's unit.
        cost: the norm stands in if the field has none.
    """

    def __init__(self, field: Evaluator, point: Point, host: Host) -> None:
        self.field, self.point, self.space, self.host = field, point, point.space, host
        self.gradient, self.norm = self._flat(point.space.dual(point.value)), point.norm
        self.cost = point.carry[0] if isinstance(field, Cost) else point.norm

    def row(self, vector: Tensor) -> Rows:
        return self._flat(self.space.whiten(vector))

    def vector(self, row: Rows) -> Tensor:
        return self.space.color(self.host.tensor(row).reshape(self.space.x.shape))

    def lowered(self, rows: Rows) -> Rows:
        """Those whose plain dot products with rows are the metric's."""
        if self.space.can_whiten:
            return rows
        duals = [self.space.dual(self.vector(row)) for row in rows.unbind(1)]
        return self.host.joined([self._flat(dual) for dual in duals])

    def raised(self, row: Rows) -> Rows:
        """The inverse of `lowered`."""
        space = self.space
        return row if space.can_whiten else self.row(space.from_dual(row.reshape(space.x.shape)))

    def preconditioned(self, preconditioner: Preconditioner, row: Rows) -> Rows:
        space = self.space
        return self.row(
            preconditioner.step(space, space.project(self.vector(row)), self.field.unit)
        )

    def after(self, row: Rows) -> tuple[Iterate, Rows]:
        """The iterate that a step leads to, and the tangent part of that step."""
        tangent = self.space.project(self.vector(row))
        # With no cost to look at, a geodesic would leap to where the field fades with the metric.
        step = self.space.bent(tangent) if isinstance(self.field, Cost) else tangent
        trial = self.field.ray(self.point, step)(1.0)
        return Iterate(self.field, trial, self.host), self.row(tangent)

    def difference(self, row: Rows, step: Tensor) -> Rows:
        """The gradient's slope along a unit row, by a step too short to need a retraction."""
        x = torch.addcmul(self.space.x, step, self.vector(row))
        change = self.field.evaluate(self.space.at(x)).value - self.point.value
        return self.row(self.space.project(change.div_(step)))

    def where(self, mask: Tensor, other: Iterate) -> Iterate:
        return Iterate(self.field, self.point.where(mask, other.point), self.host)

    def _flat(self, vector: Tensor) -> Rows:
        return self.host.rows(vector.reshape(self.host.count, 1, -1))


class _ChartIterate(Iterate):
    """Only the cost runs in torch. Its `Space` and `Point` are made if they are asked for."""

    field: Cost
    norm: Any

    def __init__(
        self, field: Cost, host: Host, like: Space, chart: Chart, unit: float, known: Point | None
    ) -> None:
        self.field, self.host, self.like, self.chart, self.unit = field, host, like, chart, unit
        if known is not None:
            super().__init__(field, known, host)
            return
        self._x = torch.from_numpy(chart.x.reshape(like.x.shape))
        self.cost, slope = field.with_slope(like, self._x)
        # A Function may return the same memory each time.
        self._slope = slope.numpy(force=True).copy()
        self.gradient = chart.sharp(self._slope.reshape(chart.x.shape)).reshape(1, -1) / unit
        self.norm = np.float64(np.vdot(self.gradient, self.gradient)) ** 0.5

    @cached_property
    def space(self) -> Space:  # type: ignore[override]
        return self.like.at(self._x.clone())

    @cached_property
    def point(self) -> Point:  # type: ignore[override]
        return self.field.assembled(self.space, self.cost, torch.from_numpy(self._slope))

    def lowered(self, rows: Rows) -> Rows:
        return rows

    def raised(self, row: Rows) -> Rows:
        return row

    def after(self, row: Rows) -> tuple[Iterate, Rows]:
        step = self.chart.project(row.reshape(self.chart.x.shape))
        return self._moved(self.chart.after, step), step.reshape(1, -1)

    def difference(self, row: Rows, step: Tensor) -> Rows:
        chart, length = self.chart, step.item()
        moved = self._moved(chart.beside, length * row.reshape(chart.x.shape))
        change = (moved.gradient - self.gradient).reshape(chart.x.shape)
        return chart.project(change).reshape(1, -1) / length

    def _moved(self, move: Callable[[Rows], Chart], step: Rows) -> _ChartIterate:
        """Where a step is not valid, x stays."""
        try:
            chart = move(step)
        except np.linalg.LinAlgError:
            chart = self.chart
        if not (math.isfinite(np.vdot(chart.x, chart.x)) or np.isfinite(chart.x).all()):
            chart = self.chart
        return _ChartIterate(self.field, self.host, self.like, chart, self.unit, None)


def quickest_iterate(field: Evaluator, point: Point) -> Iterate:
    """In NumPy for one small cost on the CPU, where torch's overhead would outweigh the cost."""
    space = point.space
    is_small = space.x.is_cpu and space.x.numel() == space.size <= _MOST_ENTRIES
    if not (is_small and isinstance(field, Cost) and (chart := chart_of(space))):
        return Iterate(field, point, Host.of(space))
    return _ChartIterate(field, OnArrays(space), space, chart, float(field.unit), point)
