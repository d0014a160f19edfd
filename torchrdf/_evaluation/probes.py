"""The scale of a field that is a black box, from its change over short steps."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._linalg.dense import Factor, eps_of
from .evaluator import Evaluator, Point
from .host import Host, Row

_MAX_PROBES = 8
# The factors by which a probe that showed nothing grows, and one that may span a bend shrinks.
_GROWTH, _SHRINKAGE = 100.0, 6.0
# Two slopes within this factor agree.
_AGREEMENT = 1.5
# In roundings: the least step that moves x, and the least change that has two digits.
_LEAST_STEP, _VISIBLE = 8, 100


def measure_slope(field: Evaluator, point: Point) -> tuple[Tensor, Factor]:
    """The rate of change along a random direction, in the evaluator's unit.

    Also the share of the probe's length over which the field is smooth.
    """
    with np.errstate(all="ignore"):
        probe = _Probe(field, point)
        slope, step = probe.first_slope()
        slope, shrink = probe.zoom(slope, step) if point.space.flat else (slope, np.float64(1))
    return probe.host.scalar(slope), 1.0 if np.all(shrink == 1) else probe.host.scalar(shrink)


def rough_slope(field: Evaluator, point: Point) -> Tensor:
    """In the field's own units, and mostly from one probe."""
    probe = _Probe(field, point)
    return probe.host.scalar(probe.first_slope()[0]) * field.unit


class _Probe:
    def __init__(self, field: Evaluator, point: Point) -> None:
        space, self.field, self.point, self.eps = point.space, field, point, eps_of(point.x)
        self.host, self.ray = Host.of(space), field.ray(point, space.random_direction())
        scalars = space.safe_norm(point.value), field.probe_length(space), space.length
        self.residual, self.span, self.length, self.longest = self.host.read_any(
            *scalars, space.max_step
        )

    def first_slope(self) -> tuple[Row, Row]:
        """The slope over the first step that shows one, and that step if it was a short one."""
        host, span, unresolved = self.host, self.span, self.residual < np.inf
        slope, used = host.where(unresolved, self.residual / span, 0.0), 0 * span
        for attempt in range(_MAX_PROBES):
            # A probe may leave the field's domain, or be too short to show through rounding.
            step = (-1) ** attempt * _GROWTH ** max(attempt - 1, 0) * self.eps ** (1 / 3) * span
            found, resolved = self._slope(step, unresolved & (abs(step) <= self.longest))
            slope, unresolved = host.where(resolved, found, slope), unresolved & ~resolved
            used = host.where(resolved, step, used) if attempt < 2 else used
            if not host.any(unresolved):
                break
            self.field.lengthen_probes(host.scalar(unresolved))
            (span,) = host.read(self.field.probe_length(self.point.space))
        return slope, used

    def zoom(self, slope: Row, step: Row) -> tuple[Row, Row]:
        """Shorten the probe until two lengths agree, as a large x says nothing of the features.

        If none do, as at a jump, the least slope is the safe one.
        """
        where, searching, previous, shrink = self.host.where, step != 0, slope, 1.0
        for level in range(1, _MAX_PROBES):
            share = _SHRINKAGE**-level
            searching = searching & (share * abs(step) >= _LEAST_STEP * self.eps * self.length)
            found, searching = self._slope(share * step, searching)
            agreed = searching & (found < _AGREEMENT * previous) & (previous < _AGREEMENT * found)
            slope = where(agreed | (searching & (found < slope)), found, slope)
            shrink = where(agreed & (level > 1), share, shrink)
            searching, previous = searching & ~agreed, found
            if not self.host.any(searching):
                break
        return slope, shrink

    def _slope(self, step: Row, among: Row) -> tuple[Row, Row]:
        host, point = self.host, self.point
        trial = self.ray(host.factor(host.where(among, step, 0.0)))
        change, norm = host.read(point.space.safe_norm(trial.value - point.value), trial.norm)
        is_visible = change > _VISIBLE * self.eps * self.residual
        return change / abs(step), among & (norm >= 0) & is_visible


def entrywise_change(field: Evaluator, point: Point) -> Tensor:
    """The change in the field when each entry of x moves by its own size, to first order."""
    space, share = point.space, _VISIBLE * eps_of(point.x)
    direction = point.x * space.random_signs(0)
    trial = field.ray(point, direction)(space.scalar(share))
    return space.safe_norm(trial.value - point.value) / share


def is_coarse(field: Evaluator, point: Point) -> Tensor:
    """Where a field in float64 misses a step that is too short for float32."""
    space, eps = point.space, torch.finfo(torch.float32).eps
    ray = field.ray(point, space.relative_direction(0))
    fine, coarse = (
        (ray(space.scalar(step)).value - point.value) / step for step in (eps**1.5, eps**0.75)
    )
    return space.safe_norm(fine - coarse) > 0.25 * space.safe_norm(coarse)
