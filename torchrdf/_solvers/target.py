"""The residual norm at which a search stops. Under the default tolerance this is only a guess."""

from __future__ import annotations

from typing import TYPE_CHECKING

from torch import Tensor

from .._checks.tolerances import LEVELS, MARGIN
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.host import Host, Row
from .._evaluation.probes import rough_slope
from .._linalg.dense import Factor

if TYPE_CHECKING:
    from .driver import Tolerance


class Target:
    """The user's tolerance, or else one relative to the field's scale where the search now is.

    On a flat space one probe, or a `slope` that is at hand, does for the scale, until a given
    tolerance proves hard to meet. All but `scale` is on the host, in the field's own units.

    Attributes:
        scale: the size of the Jacobian.
        size: that times the `length` of x; the residual of a start that is far off.
        share: how much of `size` the rounding of x can reach.
        asked: the residual that the user allows, if any.
        limit: that, or rounding if `rtol` asks for less only because the start is good.
    """

    def __init__(
        self,
        field: Evaluator,
        host: Host,
        first: Point,
        residual: Row,
        tolerance: Tolerance | None,
        slope: Tensor | None,
    ) -> None:
        self.field, self.host, self.tolerance = field, host, tolerance
        self.levels, self.noise, self.share = LEVELS[first.x.dtype], 0 * residual, 1.0
        self.limit: Row | None = None
        self._from_afar: Row = 0.0
        if tolerance is None:
            self.measure(first)
            return
        start = residual if tolerance.start is None else host.read(tolerance.start)[0]
        self.limit = self.asked = tolerance.atol + tolerance.rtol * start
        if field.is_untrusted and (first.space.flat or field.is_tangent):
            self.scale, self.is_rough = rough_slope(field, first) if slope is None else slope, True
            self._slope, length = host.read(self.scale, field.length(first.space))
            self.follow(length)
        else:
            self.measure(first)
        if tolerance.rtol:
            self._spare_a_good_start(first, tolerance.rtol)

    def _spare_a_good_start(self, first: Point, rtol: float) -> None:
        """`rtol` asks for less than rounding only if it would from afar too."""
        host, least = self.host, min(rtol, self.levels.aim)
        if self.is_rough and host.any(self.limit < least * self.size):
            self.measure(first)
        self.limit = host.greater(self.limit, least * self.share * self.size)
        self._from_afar = rtol * self.size
        self.follow(self.length)

    def insist(self, items: Row) -> None:
        """Allow no more than was asked."""
        self._from_afar = self._from_afar * ~items
        self.limit = self.host.where(items, self.asked, self.limit)
        self.follow(self.length)

    def measure(self, point: Point) -> None:
        field = self.field
        self.scale, self.is_rough = field.sensitivity(point), False
        length = field.length(point.space)
        share: Factor = 1.0
        if self.tolerance is None or self.tolerance.rtol:
            share = field.rounding_share(point, self.scale * length)
        self._slope, length, self.share = self.host.read_any(self.scale, length, share)
        self.follow(length)
        field.require_tangent(point, self.scale)

    def stays(self, point: Point, missed: Row) -> bool:
        """After a search: whether no item has `missed` a goal that needs no new measurement."""
        # On a compact manifold no field fades, and a user's field is checked afterwards anyway.
        may_stay = self.is_rough or (point.space.bounded and self.field.is_untrusted)
        if stays := may_stay and not self.host.any(missed):
            self.is_rough = True
        return stays

    def follow(self, length: Row) -> None:
        self.length, self.size, self.goal = length, self._slope * length, self.goal_at(length)

    def goal_at(self, length: Row) -> Row:
        rounding = self.levels.aim * self._slope * length
        if self.tolerance is None:
            return self.share * rounding
        if self.tolerance.floored:
            return self.host.greater(self.limit, MARGIN * rounding)
        return self.limit

    def estimate_noise(self, point: Point, items: Row) -> None:
        (noise,) = self.host.read(self.field.rounding_noise(point))
        self.noise = self.host.where(items, noise, self.noise)

    @property
    def noisy(self) -> Row:
        """Below this, rounding may be what holds a residual up."""
        return self.levels.noisy * self._slope * self.host.greater(1.0, self.length)

    @property
    def noise_level(self) -> Row:
        """Below this, a residual that has stopped falling is taken for rounding."""
        level = self.levels.stalled if self.tolerance is None else MARGIN * self.levels.aim
        return self.host.greater(level * self.size, self._measured_noise_level)

    @property
    def _measured_noise_level(self) -> Row:
        return self.host.lesser(self.noisy, MARGIN * self.noise)

    def allowed(self, stalled: Row) -> Row:
        """The residual that counts as met, which is more where no method gets any further."""
        host = self.host
        if self.tolerance is None:
            return host.where(stalled, self.noise_level, MARGIN * self.goal)
        if not (self.tolerance.rtol and host.any(stalled)):
            return self.goal
        noise_level = MARGIN * self.levels.aim * self.share * self.size
        noise_level = host.lesser(
            host.greater(noise_level, self._measured_noise_level), self.share * self._from_afar
        )
        return host.greater(self.goal, stalled * noise_level)
