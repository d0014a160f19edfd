"""Whether the items of a batch are problems of their own."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.validation import refuse
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import eps_of, noise, scaled
from .._linalg.linear_map import LinearMap
from .tolerances import ACCURACY, MARGIN, ROUNDINGS

# Long enough to drown the rounding of a batched kernel, or of a solve inside the field.
_STEP = 0.01
# A weaker coupling leaves the gradient accurate.
_FOREIGN_SHARE = 0.1 * ACCURACY

COUPLED = "The value of field depends on other items of the batch"
COUPLING_ADVICE = (
    "Each item must be a problem of its own. To make them one problem, use geoopt.Euclidean() "
    "for a flat space, or torchrdf.manifolds.Power(manifold) for any. "
    "Batch norm in training mode couples items too."
)


class Coupling(NamedTuple):
    """Where an item's value changes when only other items move.

    Attributes:
        items: None for none.
        slope: the rate of each item's change with its own move, if that showed for all.
    """

    items: Tensor | None
    slope: Tensor | None


def coupling(field: Evaluator, point: Point) -> Coupling:
    """By one random split of the batch, which a coupling of only a few items may escape."""
    # Half the items, at random, and never the first two together.
    half = noise((point.norm.numel(),), point.x.dtype, point.x.device) > 0
    torch.logical_not(half[1], out=half[0])
    return _across(field, point, half.view(point.norm.shape))


def coupled_items(field: Evaluator, point: Point) -> Tensor:
    """By a split for each bit of the index, so that any two items are parted once."""
    coupled = point.space.scalar(False, torch.bool)
    index = torch.arange(coupled.numel(), device=coupled.device).reshape(coupled.shape)
    for bit in range(max(coupled.numel() - 1, 0).bit_length()):
        items = _across(field, point, index // 2**bit % 2 == 1).items
        coupled = coupled if items is None else coupled | items
    return coupled


def _across(field: Evaluator, point: Point, half: Tensor) -> Coupling:
    space = point.space
    ray, step = field.ray(point, space.random_direction()), _STEP * field.probe_length(space, 1)
    first, second = (ray(step * moves).value - point.value for moves in (half, ~half))
    change, foreign = torch.where(half, first, second), torch.where(half, second, first)
    own, foreign = space.largest(change), space.largest(foreign)
    rounding = MARGIN * eps_of(own) * space.largest(point.value)
    coupled = foreign > _FOREIGN_SHARE * own + rounding
    showed = (own > ROUNDINGS * rounding) & (own < torch.inf)
    any_coupled, all_showed = torch.stack([coupled.any(), showed.all()]).tolist()
    if any_coupled:
        # A field that is random, or mostly rounding, also changes when no item moves.
        coupled &= foreign > MARGIN * space.largest(ray(0 * step).value - point.value)
    slope = scaled(space.safe_norm(change) / step, field.unit) if all_showed else None
    return Coupling(coupled if any_coupled else None, slope)


def require_independent(field: Evaluator, point: Point) -> Tensor | None:
    """Returns the slope that the test has measured, if any."""
    if point.norm.numel() < 2:
        return None
    items, slope = coupling(field, point)
    if items is not None:
        refuse(items.reshape(point.space.batch), COUPLED, COUPLING_ADVICE)
    return slope


def require_independent_derivatives(field: Evaluator, point: Point, jacobian: LinearMap) -> None:
    """Only a Jacobian that mixes no items commutes with a factor of its own for each."""
    space, count = point.space, point.norm.numel()
    # The backward pass keeps the field, and should not keep these two vectors with it.
    sample, field.adjoint_sample = field.adjoint_sample, None
    if count < 2:
        return
    suspect = True
    if field.differentiable and jacobian.adjoint is not None and sample is not None:
        ranks = noise((count,), point.x.dtype, point.x.device).argsort()
        factors = 1 + ranks.reshape(point.norm.shape).to(point.x.dtype) / count
        v, image = sample[0], factors * sample[1]
        foreign = space.largest(jacobian.adjoint(factors * v) - image)
        suspect = bool((foreign > _FOREIGN_SHARE * space.largest(image)).any())
    if suspect:
        refuse(coupled_items(field, point).reshape(space.batch), COUPLED, COUPLING_ADVICE)
