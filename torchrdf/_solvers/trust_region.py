"""The Levenberg-Marquardt method in a trust region, with a dense Jacobian for each problem."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.jacobian import for_axes
from .._linalg.dense import divide, eps_of
from .._linalg.dense_model import Coordinates
from .base import RUNNING, Solver, Step

_MAX_TRIALS, _SHRINK = 12, 0.2
# The shares of the predicted decrease at which a step is taken, and the radius stays, and grows.
_ENOUGH, _POOR, _GOOD = 1e-4, 0.1, 0.5
# A step is slow if it leaves more than this share of the residual, and counts threefold if it
# gains next to nothing. So many slow steps in a row mean a minimum that is no zero.
_SLOW, _STUCK, _MAX_SLOW_STEPS = 0.97, 0.999, 12
_DAMPINGS = 128


@dataclass
class TrustState:
    """`reach` is the last step, scaled to the length that the next one may have."""

    slow: Tensor
    reach: Tensor | None = None
    column_sizes: Tensor | None = None


@dataclass(frozen=True)
class TrustRegion(Solver):
    """Columns are scaled as in MINPACK. With `balanced` the rows are too, for another path."""

    balanced: bool

    def _init(self, field: Evaluator, point: Point, target: Tensor) -> TrustState:
        return TrustState(torch.zeros_like(point.norm))

    def _step(self, field: Evaluator, point: Point, state: TrustState, active: Tensor) -> Step:
        model, shape = _Model(field, point, state, self.balanced), point.norm.shape
        radius = model.first_radius(state.reach)
        new, pending, left = point, active, torch.ones_like(point.norm)
        reach = torch.zeros_like(model.residual)
        for _ in range(_MAX_TRIALS):
            scaled, predicted = model.step_within(radius)
            step, length = scaled * model.columns.mT, _norm(scaled)
            direction = model.coordinates.decode(step).nan_to_num(0.0, 0.0, 0.0) * pending
            share = (point.space.max_step / point.space.norm(direction)).clamp(max=1)
            trial = field.ray(point, direction)(share.nan_to_num(1.0))
            after = divide(_norm(model.rows * model.coordinates.encode(trial.value)), model.size)
            gain = (1 - after.square()) / (predicted * share.reshape(-1, 1, 1))
            accepted = (
                pending
                & trial.norm.isfinite()
                & ((gain > _ENOUGH) & (model.size > 0)).reshape(shape)
            )
            growth = (
                torch.ones_like(gain).masked_fill(gain > _GOOD, 3).masked_fill(gain < _POOR, 0.5)
            )
            reach = torch.where(accepted.reshape(-1, 1, 1), growth * step, reach)
            new, left = (
                trial.where(accepted, new),
                torch.where(accepted, after.reshape(shape), left),
            )
            pending = pending & ~accepted & (predicted > eps_of(point.x) ** 0.75).reshape(shape)
            radius = _SHRINK * length
            if not bool(pending.any()):
                break
        state.reach = reach
        state.slow = (state.slow + 1 + 2 * (left > _STUCK)) * (left > _SLOW)
        stuck = (left == 1) | (state.slow >= _MAX_SLOW_STEPS)
        return Step(new, torch.where(stuck, Status.NO_ZERO_FOUND, RUNNING), "newton")


class _Model:
    """The SVD of the scaled Jacobian. Vectors are `(problems, n, 1)`."""

    def __init__(self, field: Evaluator, point: Point, state: TrustState, balanced: bool) -> None:
        unit = point.space.scalar(1.0) * field.unit
        jacobian = field.jacobian(point, unit)
        self.coordinates = coordinates = Coordinates(jacobian)
        matrix = coordinates.matrix_of(for_axes(jacobian)) / unit.reshape(-1, 1, 1)
        self.x = coordinates.encode(point.x) if point.space.flat else None
        self.rows = torch.ones_like(matrix[..., :1])
        if balanced:
            guess = 1.0 if state.column_sizes is None else 1 / state.column_sizes
            self.rows = _inverse(_norm((matrix * guess).mT).mT)
            self.rows = self.rows / _norm(self.rows * matrix * guess).amax(2, keepdim=True).clamp(
                min=1e-30
            )
        sizes = _norm(self.rows * matrix) if point.space.flat else torch.ones_like(self.rows.mT)
        if state.column_sizes is not None and not balanced:
            sizes = sizes.maximum(state.column_sizes)
        state.column_sizes = 1 / _inverse(sizes)
        self.columns = _inverse(sizes)
        scaled = (self.rows * matrix * self.columns).nan_to_num(0.0, 0.0, 0.0)
        left, values, right = torch.linalg.svd(scaled)
        self.residual = self.rows * coordinates.encode(point.value)
        self.size, self.right, self.values = _norm(self.residual), right.mT, values[..., None]
        self.shares = left.mT @ self.residual
        # From none that matters, to so much that the step is the steepest descent.
        exponents = torch.linspace(2, -0.25, _DAMPINGS, dtype=values.dtype, device=values.device)
        self.dampings = self.values[:, :1].square() * eps_of(point.x) ** exponents

    def first_radius(self, reach: Tensor | None) -> Tensor:
        if reach is not None:
            return _norm(reach / self.columns.mT)
        size = torch.zeros_like(self.size) if self.x is None else _norm(self.x / self.columns.mT)
        return 100 * torch.maximum(size, self.size)

    def step_within(self, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The least damped step that fits, and the share of the squared residual that it gains."""
        steps = divide(self.values * self.shares, self.values.square() + self.dampings)
        too_long = (_norm(steps) > radius).sum(2, keepdim=True).clamp(max=_DAMPINGS - 1)
        step = steps.take_along_dim(too_long, 2)
        step = step * divide(radius, _norm(step)).clamp(max=1)
        removed, shares = divide(self.values * step, self.size), divide(self.shares, self.size)
        return -self.right @ step, (removed * (2 * shares - removed)).sum(1, keepdim=True)


def _norm(columns: Tensor) -> Tensor:
    norm: Tensor = torch.linalg.vector_norm(columns, dim=1, keepdim=True)
    return norm


def _inverse(sizes: Tensor) -> Tensor:
    return torch.where(sizes > torch.finfo(sizes.dtype).tiny ** 0.45, 1 / sizes, 1.0)
