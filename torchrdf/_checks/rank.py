"""The numerical rank of a dense Jacobian at a zero, allowing for the error of that zero."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense import eps_of
from .._linalg.dense_model import DenseModel, Equilibrated
from .._linalg.linear_map import LinearMap
from .tolerances import ACCURACY, LEVELS, MARGIN


def within_error(
    field: Evaluator, point: Point, model: DenseModel, jacobian: Callable[[Point], LinearMap]
) -> tuple[Equilibrated, list[Tensor]]:
    """The scaled matrix, and its changes when x moves within its error."""
    space, step = point.space, LEVELS[point.x.dtype].aim

    def change_after(move: Tensor) -> Tensor:
        moved = field.evaluate(space.retract(move.nan_to_num(0.0, 0.0, 0.0))[0])
        return model.matrix_of(jacobian(moved)) - model.matrix

    change = change_after(step * space.relative_direction(0))
    # An entry that is small because its terms cancel is scaled as its terms would be.
    scaled = model.equilibrated(model.matrix.abs() + change.abs() / step)
    # The last digits of the residual would carry the correction far along a null direction.
    firm, value = scaled.above(step**0.5), model.op.project(point.value * field.unit)
    return scaled, [change, change_after(-model.times(firm.inverse, value))]


def significant_directions(
    jacobian: Equilibrated, changes: list[Tensor], eps: Tensor | float
) -> Tensor:
    """Which singular values are more than rounding, and than what the `changes` do to them.

    The singular value along a curve of zeros is proportional to the distance from that curve,
    and so does not survive a move of x within its error.
    """
    uncertainty = MARGIN * eps * jacobian.size
    for change in changes:
        uncertainty = uncertainty + MARGIN * jacobian.effect_on_values(change).abs()
    return (jacobian.values > uncertainty).cumprod(-1) > 0


def is_well_conditioned(jacobian: Equilibrated, kept: Tensor, eps: float) -> Tensor:
    """Whether rounding in the Jacobian leaves its inverse accurate."""
    least = torch.where(kept, jacobian.values, torch.inf).amin(-1)
    return eps * jacobian.values[..., 0] <= MARGIN * ACCURACY * least


def is_beyond_float32(
    field: Evaluator,
    point: Point,
    model: DenseModel,
    jacobian: Callable[[Point], LinearMap],
) -> Tensor:
    """Where a singular value is real, yet so small that rounding the field moves the zero."""
    eps, (scaled, changes) = eps_of(point.x), within_error(field, point, model, jacobian)
    # A constant Jacobian was rounded once, as it was stored, and needs no margin.
    varies = torch.stack(changes).flatten(2).any(2).any(0)[:, None]
    kept = significant_directions(scaled, changes, torch.where(varies, eps, eps / MARGIN))
    return ~is_well_conditioned(scaled, kept, eps).reshape(point.norm.shape)
