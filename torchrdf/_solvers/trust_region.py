"""The Levenberg-Marquardt method in a trust region, with a dense Jacobian for each problem."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.jacobian import for_axes
from .._linalg.dense import divide, eps_of
from .._linalg.dense_model import DenseModel
from .base import RUNNING, Solver, Step


@dataclass
class TrustState:
    """`reach` is the last step, scaled to the length that the next one may have."""

    slow: Tensor
    reach: Tensor | None = None
    column_sizes: Tensor | None = None


@dataclass(frozen=True)
class TrustRegion(Solver):
    """Columns are scaled as in MINPACK.

    Attributes:
        balanced: whether the rows are scaled too, for another path.
        max_trials, shrink: how often, and by which factor, one step may cut its radius.
        enough, poor, good: the shares of the predicted decrease at which a step is taken, at
            which the radius stays, and at which it grows.
        slow, stuck: a step that leaves more than this share of the residual is slow, or counts
            as three slow ones.
        max_slow_steps: so many in a row mean a minimum that is no zero.
        dampings: how many are tried at once.
    """

    balanced: bool
    max_trials: int = 12
    shrink: float = 0.2
    enough: float = 1e-4
    poor: float = 0.1
    good: float = 0.5
    slow: float = 0.97
    stuck: float = 0.999
    max_slow_steps: int = 12
    dampings: int = 128

    def _init(self, field: Evaluator, point: Point, target: Tensor) -> TrustState:
        return TrustState(torch.zeros_like(point.norm))

    def _step(self, field: Evaluator, point: Point, state: TrustState, active: Tensor) -> Step:
        model, shape = _Model(field, point, state, self), point.norm.shape
        radius = model.first_radius(state.reach)
        new, pending, left = point, active, torch.ones_like(point.norm)
        reach = torch.zeros_like(model.residual)
        for _ in range(self.max_trials):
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
                & ((gain > self.enough) & (model.size > 0)).reshape(shape)
            )
            growth = (
                torch.ones_like(gain)
                .masked_fill(gain > self.good, 3)
                .masked_fill(gain < self.poor, 0.5)
            )
            reach = torch.where(accepted.reshape(-1, 1, 1), growth * step, reach)
            new, left = (
                trial.where(accepted, new),
                torch.where(accepted, after.reshape(shape), left),
            )
            pending = pending & ~accepted & (predicted > eps_of(point.x) ** 0.75).reshape(shape)
            radius = self.shrink * length
            if not bool(pending.any()):
                break
        state.reach = reach
        state.slow = (state.slow + 1 + 2 * (left > self.stuck)) * (left > self.slow)
        stuck = (left == 1) | (state.slow >= self.max_slow_steps)
        return Step(new, torch.where(stuck, Status.NO_ZERO_FOUND, RUNNING), "newton")


class _Model:
    """The SVD of the scaled Jacobian. Vectors are `(problems, n, 1)`."""

    def __init__(
        self, field: Evaluator, point: Point, state: TrustState, method: TrustRegion
    ) -> None:
        balanced = method.balanced
        self.coordinates = coordinates = DenseModel(for_axes(field, point))
        matrix = coordinates.matrix / coordinates.op.scale.reshape(-1, 1, 1)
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
        exponents = torch.linspace(
            2, -0.25, method.dampings, dtype=values.dtype, device=values.device
        )
        self.dampings = self.values[:, :1].square() * eps_of(point.x) ** exponents

    def first_radius(self, reach: Tensor | None) -> Tensor:
        if reach is not None:
            return _norm(reach / self.columns.mT)
        size = torch.zeros_like(self.size) if self.x is None else _norm(self.x / self.columns.mT)
        return 100 * torch.maximum(size, self.size)

    def step_within(self, radius: Tensor) -> tuple[Tensor, Tensor]:
        """The least damped step that fits, and the share of the squared residual that it gains."""
        steps = divide(self.values * self.shares, self.values.square() + self.dampings)
        too_long = (_norm(steps) > radius).sum(2, keepdim=True).clamp(max=steps.shape[2] - 1)
        step = steps.take_along_dim(too_long, 2)
        step = step * divide(radius, _norm(step)).clamp(max=1)
        removed, shares = divide(self.values * step, self.size), divide(self.shares, self.size)
        return -self.right @ step, (removed * (2 * shares - removed)).sum(1, keepdim=True)


def _norm(columns: Tensor) -> Tensor:
    norm: Tensor = torch.linalg.vector_norm(columns, dim=1, keepdim=True)
    return norm


def _inverse(sizes: Tensor) -> Tensor:
    return torch.where(sizes > torch.finfo(sizes.dtype).tiny ** 0.45, 1 / sizes, 1.0)
