"""Secant steps of one evaluation each: BFGS while the field looks like a gradient, or Anderson."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point
from .base import Patience, Solver, Step, give_up
from .pairs import Pairs


@dataclass(frozen=True)
class Secant(Solver):
    def _init(self, field: Evaluator, point: Point, target: Tensor) -> SecantState:
        return SecantState(field, point)

    def _plan(self, state: SecantState, active: Tensor) -> list[Tensor]:
        if not state.may_be_skew:
            return []
        skew = state.is_skew.reshape(active.shape)
        return [skew & active, skew < active]

    def _receive(self, state: SecantState, flags: list[bool]) -> None:
        state.any_skew, state.any_symmetric = flags or (False, True)

    def _step(self, field: Evaluator, point: Point, state: SecantState, active: Tensor) -> Step:
        return state.step(field, point, active)


class SecantState:
    """Its scalars are `(problems, 1, 1)`, and its vectors whitened rows."""

    # The pairs that are kept: more while all problems together have few entries.
    memory, long_memory, few_entries = 10, 20, 2**17
    # How far the residual may rise over its recent level. Leaving a saddle takes some.
    rise = 10.0
    # The skew part of the Jacobian, relative to its size, from which BFGS is no longer safe.
    most_skew = 0.05
    # The most of it that is put down to a flat field's curvature.
    nonlinear = 0.5
    # Anderson's ridge for the newest pair, and its growth with each step of age.
    ridge, ageing = 1e-3, 1.5
    # Least squares alone would settle on any minimum of the residual. This share of the Galerkin
    # condition, Anderson's other type, carries the steps on through one.
    tilt = 0.1
    # The pairs from which the mixing factor is estimated.
    recent_pairs = 5
    # A mixing factor within this ratio of 1 is taken for that of a field `x - g(x)`.
    natural_ratio = 4.0
    # The steps that are allowed for halving the residual. A gradient has plateaus at small gaps.
    most_patience, patience_of_gradient = 80, 150
    # From this many unknowns, and for this many steps, the field's sign is in question.
    many, turning_steps = 16, 20

    def __init__(self, field: Evaluator, point: Point) -> None:
        space, self.shape = point.space, point.norm.shape
        capacity = self.long_memory if point.x.numel() <= self.few_entries else self.memory
        self.pairs = Pairs(self._row(space.whiten(point.value)), min(capacity, space.size + 1))
        self.may_be_skew = not field.has_potential and space.size > 1
        self.any_skew, self.any_symmetric = False, True
        one = torch.ones_like(point.norm).reshape(-1, 1, 1)
        self.sign, self.skew, self.is_skew, self.length = one, 0 * one, one < 0, one
        self.natural = one * (field.unit * torch.ones_like(point.norm)).reshape(-1, 1, 1)
        self.scale = self._snapped(one) if space.flat else one
        self.ceiling = one * torch.inf
        self.damping, self.level = torch.ones_like(point.norm), point.norm
        # A dense Jacobian is cheap for few unknowns, so there is less reason to wait.
        few = 4 + space.size if space.flat else 10 + 3 * space.size
        self.waits = [min(steps, few) for steps in (self.most_patience, self.patience_of_gradient)]
        self.patience, self.moved = Patience(point), torch.zeros_like(point.norm, dtype=torch.bool)
        self.may_turn = self.may_be_skew and space.flat and space.size >= self.many
        self.concave, self.too_high = one > 0, self.rise**2 * point.norm

    def step(self, field: Evaluator, point: Point, active: Tensor) -> Step:
        """Try one point. A rejected trial shortens the next, so no host read is needed."""
        space = point.space
        direction = space.project(space.color(self._direction().reshape(point.x.shape)))
        direction = (direction * active).nan_to_num_(0.0, 0.0, 0.0)
        reach = 10 * field.probe_length(space, 1).clamp(min=1) if space.flat else space.max_step
        step = -self.damping * (reach / space.norm(direction)).clamp_(max=1)
        trial = field.ray(point, direction)(step)
        accepted = active & (trial.norm <= self.rise * self.level)
        new = trial.where(accepted, point)

        change = self._row(trial.space.whiten(trial.value)) - self.pairs.value
        moved = self._row(space.whiten(step * direction * accepted))
        length = self.pairs.add(moved, change, self._row(new.space.whiten(new.value)))
        self._fit_scale(trial.norm, accepted.reshape(-1, 1, 1))
        if self.may_be_skew and self.pairs.count > 1:
            self._watch_symmetry(point, length)
        self.length = length
        self.damping = torch.where(accepted, 4 * self.damping, 0.25 * self.damping).clamp_(max=1)
        self.level = torch.lerp(new.norm, self.level, 0.6)
        wait: Tensor | int = self.waits[1]
        if self.any_skew:
            wait = torch.where(self.is_skew.reshape(self.shape), self.waits[0], wait)
        self.moved |= accepted
        return Step(new, give_up(self.patience.ends(new.norm, wait), self.moved), "secant")

    def _direction(self) -> Tensor:
        pairs, scale = self.pairs, self.scale
        if pairs.count == 0:
            return scale * pairs.value
        if not self.any_skew:
            return pairs.apply(pairs.bfgs(scale, self.sign), scale)
        ages = torch.arange(pairs.yy.shape[1] - 1, -1, -1, dtype=scale.dtype, device=scale.device)
        mixing = self._mixing()
        coefficients = pairs.anderson(self.ridge * self.ageing**ages, self.tilt / mixing)
        if self.any_symmetric:
            coefficients = torch.where(self.is_skew, coefficients, pairs.bfgs(scale, self.sign))
        return pairs.apply(coefficients, torch.where(self.is_skew, mixing, scale))

    def _mixing(self) -> Tensor:
        """The inverse of the Jacobian's median size, with the sign of its symmetric part."""
        recent = slice(-self.recent_pairs, None)
        sizes = self.pairs.yy.diagonal(0, 1, 2)[:, None, recent].sqrt()
        cosines = (self.pairs.sy.diagonal(0, 1, 2)[:, None, recent] / sizes).nan_to_num_(0.0)
        size = self._snapped(
            1 / sizes.sort(2).values[..., (sizes.shape[2] - 1) // 2, None]
        ).nan_to_num_(1.0, 1.0)
        if self.pairs.count <= 2 * self.recent_pairs:
            # Once the field has shown itself as `x - g(x)`, a slow stretch does not change that.
            self.ceiling = torch.where(size == self.natural, size, self.ceiling)
        return size.minimum(self.ceiling).copysign(cosines.sum(2, keepdim=True))

    def _snapped(self, scale: Tensor) -> Tensor:
        ratio = scale / self.natural
        return torch.where(
            (ratio < self.natural_ratio) & (ratio > 1 / self.natural_ratio), self.natural, scale
        )

    def _fit_scale(self, norm: Tensor, accepted: Tensor) -> None:
        curvature, square = self.pairs.sy[:, -1:, -1:], self.pairs.yy[:, -1:, -1:]
        if self.may_turn:
            # A field that only grows along its descent, in many dimensions, has the other sign.
            self.concave &= curvature * self.sign <= 0
            turning = self.concave & (norm > self.too_high).reshape(-1, 1, 1)
            self.sign, self.concave = (
                torch.where(turning, -self.sign, self.sign),
                self.concave & ~turning,
            )
            self.may_turn = self.pairs.count < self.turning_steps
        # Where the field curves the other way, the way out is a longer step.
        longer = torch.addcmul(self.scale, self.scale, accepted)
        self.scale = torch.where(curvature * self.sign > 0, curvature / square, longer)

    def _watch_symmetry(self, point: Point, length: Tensor) -> None:
        """Two steps show the skew part of the Jacobian, as far as they differ in direction."""
        ss, sy, yy = self.pairs.ss, self.pairs.sy, self.pairs.yy
        size = (yy[:, -1:, -1:] * yy[:, -2:-1, -2:-1]).pow_(0.25)
        skew = (sy[:, -1:, -2:-1] - sy[:, -2:-1, -1:]).abs_().div_(size)
        # Over steps that are long beside x, any field that is not linear looks skew.
        reach = ((length + self.length) / point.space.length.reshape(-1, 1, 1)).nan_to_num_(1.0)
        skew = skew.sub_(reach.clamp_(max=self.nonlinear) if point.space.flat else reach)
        weight = torch.addcmul(
            torch.full_like(size, 0.5), ss[:, -1:, -2:-1], ss[:, -1:, -2:-1], value=-0.5
        )
        self.skew = torch.where(
            size > 0, torch.lerp(self.skew, skew.clamp_(0, 1), weight), self.skew
        )
        self.is_skew = self.skew > self.most_skew

    def _row(self, u: Tensor) -> Tensor:
        return u.reshape(self.shape.numel(), 1, -1)
