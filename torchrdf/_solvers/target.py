"""The residual norm at which a search stops. Under the default tolerance this is only a guess."""

from __future__ import annotations

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.probes import rough_slope
from .._verdict.tolerances import LEVELS, MARGIN
from ..manifolds._space import Space


class Target:
    """The user's tolerance, or else one relative to the field's scale where the search now is.

    On a flat space one probe, or a `slope` that is at hand, does for the scale, until a given
    tolerance proves hard to meet.
    """

    def __init__(
        self,
        field: Evaluator,
        point: Point,
        tolerance: Tensor | None,
        floored: bool,
        slope: Tensor | None,
    ) -> None:
        self.field, self.tolerance, self.floored = field, tolerance, floored
        self.levels, self.noise = LEVELS[point.x.dtype], torch.zeros_like(point.norm)
        self.share: Tensor | float = 1.0
        if tolerance is None or not (field.is_untrusted and (point.space.flat or field.is_tangent)):
            self.measure(point)
        else:
            self.scale, self.is_rough = rough_slope(field, point) if slope is None else slope, True
            self.follow(point.space)

    def measure(self, point: Point) -> None:
        self.scale, self.is_rough = self.field.sensitivity(point), False
        self.follow(point.space)
        if self.tolerance is None:
            self.share = self.field.rounding_share(point, self.size)
        self.field.require_tangent(point, self.scale)

    def stays(self, point: Point, missed: Tensor) -> bool:
        """After a search: whether no item has `missed` a goal that needs no new measurement."""
        # On a compact manifold no field fades, and a verdict on the user's follows anyway.
        may_stay = self.is_rough or (point.space.bounded and self.field.is_untrusted)
        if stays := may_stay and not bool(missed.any()):
            self.is_rough = True
        return stays

    def follow(self, space: Space) -> None:
        self.length = self.field.length(space)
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

    def is_met(self, residual: Tensor, stalled: Tensor) -> Tensor:
        if self.tolerance is not None:
            return residual <= self.goal
        return residual <= torch.where(stalled, self.floor, MARGIN * self.goal)
