"""Whether the items of a batch are problems of their own."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.checks import refuse
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import eps_of, noise
from .tolerances import ACCURACY, MARGIN

# Long enough to drown the rounding of a batched kernel, or of a solve inside the field.
_STEP = 0.01

COUPLED = "The value of field depends on other items of the batch"
COUPLING_ADVICE = (
    "Each item must be a problem of its own. To make them one problem, use geoopt.Euclidean() "
    "for a flat space, or flatten x and use geoopt.ProductManifold((manifold, x.shape)). "
    "Batch norm in training mode couples items too."
)


def coupled_items(field: Evaluator, point: Point) -> Tensor:
    """Where an item's value changes when only other items move."""
    space = point.space
    coupled = space.scalar(False, torch.bool)
    if coupled.numel() < 2:
        return coupled
    # Half the items, at random, and never the first two together.
    half = noise((coupled.numel(),), point.x.dtype, point.x.device) > 0
    half = torch.cat([~half[1:2], half[1:]]).reshape(coupled.shape)
    ray, step = field.ray(point, space.random_direction()), _STEP * field.probe_length(space, 1)
    first, second = (
        space.largest(ray(step * moves).value - point.value) for moves in (half, ~half)
    )
    own, foreign = torch.where(half, first, second), torch.where(half, second, first)
    rounding = MARGIN * eps_of(own) * space.largest(point.value)
    coupled = foreign > 0.1 * ACCURACY * own + rounding
    if not bool(coupled.any()):
        return coupled
    # A field that is random, or mostly rounding, also changes when no item moves.
    return coupled & (foreign > MARGIN * space.largest(ray(0 * step).value - point.value))


def require_independent(field: Evaluator, point: Point) -> None:
    coupled = coupled_items(field, point).reshape(point.space.batch)
    refuse(coupled, COUPLED, COUPLING_ADVICE)
