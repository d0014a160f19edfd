"""When a residual is small enough."""

from __future__ import annotations

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point

# Residuals relative to (size of the Jacobian) x (size of x): the one to aim for; the one to
# accept when progress ends; and the most to accept even if measured rounding explains it.
LEVELS = {torch.float64: (1e-13, 1e-9, 1e-6), torch.float32: (1e-6, 2.5e-5, 1e-3)}

# A residual that met its goal may be this much over it once the scale is measured again.
_MARGIN = 4.0


class Stopping:
    """The user's tolerance, or else one relative to the field's scale where the solve now is."""

    def __init__(
        self, field: Evaluator, point: Point, tolerance: Tensor | None, floored: bool
    ) -> None:
        self.field, self.tolerance, self.floored = field, tolerance, floored
        self.aim, self.loose, self.loosest = LEVELS[point.x.dtype]
        self.noise = torch.zeros_like(point.norm)
        self.measure(point)

    def measure(self, point: Point) -> None:
        self.scale = self.field.sensitivity(point)
        self.follow(point)
        self.share = self.field.rounding_share(point, self.size) if self.tolerance is None else 1.0

    def follow(self, point: Point) -> None:
        self.length = self.field.length(point.space)
        self.size = self.scale * self.length

    def listen(self, point: Point, mask: Tensor) -> None:
        """Measure the rounding in the field, for the problems in `mask`."""
        self.noise = torch.where(mask, self.field.rounding_noise(point), self.noise)

    @property
    def goal(self) -> Tensor:
        if self.tolerance is None:
            return self.aim * self.share * self.size
        return (
            self.tolerance.maximum(_MARGIN * self.aim * self.size)
            if self.floored
            else self.tolerance
        )

    @property
    def suspicious(self) -> Tensor:
        """Below this, rounding may be what holds a residual up."""
        return self.loosest * self.scale * self.length.clamp(min=1)

    @property
    def floor(self) -> Tensor:
        """Below this, a residual that has stopped falling is rounding."""
        measured = torch.minimum(_MARGIN * self.noise, self.suspicious)
        level = self.loose if self.tolerance is None else _MARGIN * self.aim
        return torch.maximum(level * self.size, measured)

    def levels(self, unit: Tensor | float) -> tuple[Tensor, Tensor, Tensor]:
        return self.goal / unit, self.floor / unit, self.suspicious / unit

    def accepts(self, residual: Tensor, stalled: Tensor) -> Tensor:
        if self.tolerance is not None:
            return residual <= self.goal
        return residual <= torch.where(stalled, self.floor, _MARGIN * self.goal)
