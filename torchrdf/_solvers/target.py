"""The residual norm at which a search stops. Under the default tolerance this is only a guess."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .._verdict.tolerances import LEVELS, MARGIN


class Norms(NamedTuple):
    goal: Tensor
    floor: Tensor
    noisy: Tensor


class Target:
    """The user's tolerance, or else one relative to the field's scale where the search now is."""

    def __init__(
        self, field: Evaluator, point: Point, tolerance: Tensor | None, floored: bool
    ) -> None:
        self.field, self.tolerance, self.floored = field, tolerance, floored
        self.levels, self.noise = LEVELS[point.x.dtype], torch.zeros_like(point.norm)
        self.measure(point)

    def measure(self, point: Point) -> None:
        self.scale = self.field.sensitivity(point)
        self.follow(point)
        self.share = self.field.rounding_share(point, self.size) if self.tolerance is None else 1.0
        self.field.require_tangent(point, self.scale)

    def follow(self, point: Point) -> None:
        self.length = self.field.length(point.space)
        self.size = self.scale * self.length

    def estimate_noise(self, point: Point, mask: Tensor) -> None:
        self.noise = torch.where(mask, self.field.rounding_noise(point), self.noise)

    @property
    def goal(self) -> Tensor:
        rounding = self.levels.aim * self.size
        if self.tolerance is None:
            return self.share * rounding
        return self.tolerance.maximum(MARGIN * rounding) if self.floored else self.tolerance

    @property
    def noisy(self) -> Tensor:
        """Below this, rounding may be what holds a residual up."""
        return self.levels.noisy * self.scale * self.length.clamp(min=1)

    @property
    def floor(self) -> Tensor:
        """Below this, a residual that has stopped falling is taken for rounding."""
        measured = torch.minimum(MARGIN * self.noise, self.noisy)
        level = self.levels.stalled if self.tolerance is None else MARGIN * self.levels.aim
        return torch.maximum(level * self.size, measured)

    def in_unit(self) -> Norms:
        unit = self.field.unit
        return Norms(self.goal / unit, self.floor / unit, self.noisy / unit)

    def is_met(self, residual: Tensor, stalled: Tensor) -> Tensor:
        if self.tolerance is not None:
            return residual <= self.goal
        return residual <= torch.where(stalled, self.floor, MARGIN * self.goal)
