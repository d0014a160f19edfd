"""The Levenberg-Marquardt method in a trust region, with a dense Jacobian for each problem."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._evaluation.evaluator import Point
from .._evaluation.host import Row
from .._evaluation.jacobian import for_axes
from .._linalg.dense import divide, eps_of
from .._linalg.dense_model import SAFE_POWER, DenseModel
from .loop import Search
from .method import Method, Step

# A predicted gain must show in this share of the dtype's digits.
_VISIBLE_DIGITS = 0.75
# The first radius over the scaled length of x; MINPACK's default.
_FIRST_RADIUS = 100


class LevenbergMarquardt(Method):
    """Columns are scaled as by Moré (Lecture Notes in Math. 630, 1978).

    Attributes:
        balanced: whether the rows are scaled too, for another path.
        trust_radius: the last step, scaled to the length that the next one may have.
    """

    name = "levenberg-marquardt"

    # How often, and by which factor, one step may cut its radius.
    max_trials, shrink = 12, 0.2
    # The shares of the predicted decrease at which a step is taken, at which the radius stays,
    # and at which it grows.
    enough, poor, good = 1e-4, 0.1, 0.5
    # A step that leaves more than this share of the residual is slow, or counts as three slow ones.
    slow, stuck = 0.97, 0.999
    # So many in a row mean a minimum that is no zero.
    max_slow_steps = 12
    # How many are tried at once.
    dampings = 128

    def __init__(self, search: Search, point: Point, norm: Row, *, balanced: bool) -> None:
        super().__init__(search, point, norm)
        self.balanced, self.slow_steps, self.has_moved = balanced, 0.0, np.True_
        self.trust_radius: Tensor | None = None
        self.column_sizes: Tensor | None = None

    def step(self, active: Row) -> Step:
        host, point, model = self.host, self.point, _Model(self)
        radius, self.column_sizes = model.first_radius(self.trust_radius), model.column_sizes
        pending, left, distance, trust_radius = active, 1.0, 0.0, torch.zeros_like(model.residual)
        for _ in range(self.max_trials):
            scaled, predicted = model.step_within(radius)
            step, radius = scaled * model.columns.mT, self.shrink * _norm(scaled)
            direction = model.coordinates.decode(step).nan_to_num(0.0, 0.0, 0.0)
            size, predicted = self.search.read(point.space.norm(direction), predicted)
            share = host.lesser(1.0, self.search.longest / size) * pending
            trial = self.field.ray(point, direction)(host.factor(share))
            after = _norm(model.rows * model.coordinates.encode(trial.value)) / model.size
            norm, after = host.read(trial.norm, after)
            gain = (1 - after * after) / (predicted * share)
            accepted = pending & (norm < np.inf) & (gain > self.enough)
            growth = host.where(gain > self.good, 3.0, host.where(gain < self.poor, 0.5, 1.0))
            trust_radius += step.nan_to_num(0.0, 0.0, 0.0) * host.factors(growth * accepted)[0]
            self.point = host.chosen(accepted, trial, self.point)
            self.norm = host.where(accepted, norm, self.norm)
            left = host.where(accepted, after, left)
            distance = host.where(accepted, share * size, distance)
            pending = (pending > accepted) & (predicted > eps_of(point.x) ** _VISIBLE_DIGITS)
            if not host.any(pending):
                break
        self.trust_radius = trust_radius
        self.slow_steps = (self.slow_steps + 1 + 2 * (left > self.stuck)) * (left > self.slow)
        stuck = (left == 1) | (self.slow_steps >= self.max_slow_steps)
        return Step(stuck, distance)


class _Model:
    """The SVD of the scaled Jacobian. Vectors are `(problems, n, 1)`."""

    def __init__(self, method: LevenbergMarquardt) -> None:
        field, point, balanced = method.field, method.point, method.balanced
        self.coordinates = coordinates = DenseModel(for_axes(field, point))
        matrix = coordinates.matrix / coordinates.op.scale.reshape(-1, 1, 1)
        self.x = coordinates.encode(point.x) if point.space.flat else None
        self.rows = torch.ones_like(matrix[..., :1])
        if balanced:
            guess = 1.0 if method.column_sizes is None else 1 / method.column_sizes
            self.rows = _inverse(_norm((matrix * guess).mT).mT)
            self.rows = self.rows / _norm(self.rows * matrix * guess).amax(2, keepdim=True).clamp(
                min=1e-30
            )
        sizes = _norm(self.rows * matrix) if point.space.flat else torch.ones_like(self.rows.mT)
        if method.column_sizes is not None and not balanced:
            sizes = sizes.maximum(method.column_sizes)
        self.column_sizes = 1 / _inverse(sizes)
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

    def first_radius(self, trust_radius: Tensor | None) -> Tensor:
        if trust_radius is not None:
            return _norm(trust_radius / self.columns.mT)
        size = torch.zeros_like(self.size) if self.x is None else _norm(self.x / self.columns.mT)
        return _FIRST_RADIUS * torch.maximum(size, self.size)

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
    return torch.where(sizes > torch.finfo(sizes.dtype).tiny ** SAFE_POWER, 1 / sizes, 1.0)
