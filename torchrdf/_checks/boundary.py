"""Check that a field has a true zero, and does not just fade toward a cone's or ball's boundary.

`x (x - N) x` vanishes with any eigenvalue of x. Near such a boundary each equation holds to
rounding, though the zero is not on the manifold. A true zero is crossed on the way there.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import divide, eps_of
from ..manifolds._space import Space
from .tolerances import MARGIN

# Steps in the metric: too short for a field to turn, and too many for rounding to rise in all.
_STEPS = -0.09, -0.06, -0.03, 0.03, 0.06, 0.09
# A zero has run toward the boundary if its rounding radius is this many times the start's.
_MUCH_NEARER = 16.0


def fades_at_edge(field: Evaluator, point: Point, start: Space, among: Tensor) -> Tensor:
    """Of the zeros `among`, those far nearer to an edge than `start`, with no change of sign."""
    space = point.space
    # A part of x that the field leaves free may lie near an edge from the start.
    inside = space.rounding_radius <= _MUCH_NEARER * start.rounding_radius.clamp(
        min=eps_of(point.x)
    )
    among = among & ~inside & (space.largest(point.value) > 0)
    if not bool(among.any()):
        return among
    ray = field.ray(point, _across_edge(space))
    values = [ray(among * space.scalar(step)).value for step in _STEPS]
    change = values[-1] - values[0]
    change = divide(change, space.safe_norm(change))
    levels = torch.stack([space.inner(value, change) for value in values])
    return among & ~((levels[0] < 0) & (levels[-1] > 0) & (levels.diff(dim=0) > 0).all(0))


def _across_edge(space: Space) -> Tensor:
    """The unit vector with the smallest entries, by the power method on the metric."""
    # From x itself, all of its small eigenvalues move the same way.
    direction = space.project(space.x) + space.random_direction() / MARGIN
    for _ in range(3):
        direction = space.project(space.lower(direction))
        direction = divide(direction, space.safe_norm(direction))
    return direction
