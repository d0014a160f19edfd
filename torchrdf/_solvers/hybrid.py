"""Derivative-free steps first, Newton steps when they pay: Algorithm 5.1, and a rule for when."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field

import torch
from torch import Tensor

from .._base import checks
from .._evaluation.evaluator import Evaluator, Point
from .base import RUNNING, Solver, Step, give_up
from .newton import Newton, NewtonState
from .prp import PRP, PRPState
from .secant import Secant

_PATIENCE = 10
_LONGEST_PATIENCE = 60
_MAX_FRUITLESS_ROUNDS = 3


@dataclass
class HybridState:
    """A round is a stretch of derivative-free steps and the Newton steps that follow it."""

    free: PRPState | Secant
    newton: NewtonState
    in_newton: Tensor
    entering: Tensor
    leaving: Tensor
    best_x: Tensor
    best: Tensor
    # Where the derivative-free steps stopped, and the best residual at that time.
    resume_x: Tensor
    handed_over: Tensor
    round_best: Tensor
    halved_at: Tensor
    waited: Tensor
    spent: Tensor
    earned: Tensor
    fruitless: Tensor
    rounds: Tensor
    moved: Tensor
    flags: list[bool] = dataclass_field(default_factory=list)


@dataclass(frozen=True)
class PRPNewton(Solver):
    """The hybrid method, and the default of `solve`.

    Args:
        switch: ζ1. With a number this is Algorithm 5.1: PRP until `‖F‖ < switch`, then Newton.
            With None the derivative-free steps are secant steps, which need no probe, and
            Newton takes over when they fail to halve the residual in time. Either way Newton
            hands back when a step does not pay for its products.
        prp: the PRP steps, for a numeric `switch`.
        newton: the Newton steps. With a preconditioner and no `switch`, they come first.
    """

    switch: float | None = None
    prp: PRP = dataclass_field(default=PRP(), kw_only=True)
    newton: Newton = dataclass_field(default=Newton(), kw_only=True)

    def __post_init__(self) -> None:
        if self.switch is not None:
            checks.number(self.switch, "switch", strict=True)
        for name, kind in (("prp", PRP), ("newton", Newton)):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name} must be a {kind.__name__}, got {getattr(self, name)!r}.")

    def _init(self, field: Evaluator, point: Point, target: Tensor) -> HybridState:
        no, zero, norm = point.space.scalar(False, torch.bool), point.space.scalar(0), point.norm
        if self.switch is None:
            in_newton = no | (field.prefers_newton or self.newton.preconditioner is not None)
        else:
            in_newton = norm * field.unit < self.switch
        return HybridState(
            free=Secant(point) if self.switch is None else self.prp._init(field, point, target),
            newton=self.newton._init(field, point, target),
            in_newton=in_newton,
            entering=no,
            leaving=no,
            best_x=point.x,
            best=norm,
            resume_x=point.x,
            handed_over=norm,
            round_best=norm,
            halved_at=norm,
            waited=zero,
            spent=zero,
            earned=zero,
            fruitless=zero,
            rounds=zero,
            moved=no,
        )

    def _plan(self, state: HybridState, active: Tensor) -> list[Tensor]:
        masks = state.entering, state.leaving, state.in_newton, ~state.in_newton
        return [(mask & active).any() for mask in masks]

    def _receive(self, state: HybridState, flags: list[bool]) -> None:
        state.flags = flags

    def _step(self, field: Evaluator, point: Point, state: HybridState, active: Tensor) -> Step:
        any_entering, any_leaving, any_newton, any_free = state.flags
        if any_entering or any_leaving:
            point = self._change_method(field, point, state, active)
        by_newton, by_free = active & state.in_newton, active & ~state.in_newton
        before, phases = point, []
        if any_free:
            point = self._free_step(field, point, state, by_free)
            phases.append("secant" if self.switch is None else "prp")
        if any_newton:
            point = self._newton_step(field, point, state, by_newton)
            phases.append("newton")
        state.moved = state.moved | (point.space.largest(point.x - before.x) > 0)
        verdict = give_up(state.fruitless >= _MAX_FRUITLESS_ROUNDS, state.moved)
        return Step(point, verdict, "+".join(phases))

    def _change_method(
        self, field: Evaluator, point: Point, state: HybridState, active: Tensor
    ) -> Point:
        """Newton starts from the best point. If it gained little, the old path is resumed."""
        entering, leaving = state.entering & active, state.leaving & active
        state.resume_x = torch.where(entering, point.x, state.resume_x)
        state.handed_over = torch.where(entering, state.best, state.handed_over)
        resuming = leaving & (state.best > 0.5 * state.handed_over) & (state.fruitless < 2)
        x = torch.where(resuming, state.resume_x, state.best_x)
        jumping = entering | leaving
        if not torch.equal(torch.where(jumping, x, point.x), point.x):
            point = field.evaluate(point.space.at(x)).where(jumping, point)
        state.free.restart(leaving, point)
        state.entering = state.leaving = torch.zeros_like(active)
        return point

    def _free_step(
        self, field: Evaluator, point: Point, state: HybridState, active: Tensor
    ) -> Point:
        state.spent, state.waited = state.spent + active, state.waited + active
        if isinstance(state.free, Secant):
            point = state.free.step(field, point, active)
            halved = active & (point.norm <= 0.5 * state.halved_at)
            state.halved_at = torch.where(halved, point.norm, state.halved_at)
            state.waited = torch.where(halved, 0.0, state.waited)
            state.earned = torch.where(halved, state.spent, state.earned)
            switch = state.waited >= _patience(state)
        else:
            assert self.switch is not None
            step = self.prp._step(field, point, state.free, active)
            point, state.earned = (
                step.point,
                torch.where(state.rounds == 0, state.spent, state.earned),
            )
            rested = (state.rounds == 0) | (state.waited >= _patience(state))
            switch = rested & (point.norm * field.unit < self.switch) | (step.verdict != RUNNING)
        _note_best(state, point)
        state.entering = active & switch
        state.in_newton = state.in_newton | state.entering
        return point

    def _newton_step(
        self, field: Evaluator, point: Point, state: HybridState, active: Tensor
    ) -> Point:
        # Through an indefinite Jacobian, Newton heads for a saddle that the other steps would
        # pass. So that is allowed only once they have had another turn.
        turns = state.fruitless if field.has_potential else state.rounds
        state.newton = replace(state.newton, allow_indefinite=turns >= 1)
        cost = -(field.evaluations + field.jacobian_products)
        new = self.newton._step(field, point, state.newton, active).point
        cost += field.evaluations + field.jacobian_products
        # The rate that the derivative-free steps showed since they last halved the residual.
        rate = (state.halved_at / state.handed_over).log().clamp(min=0) / state.waited.clamp(min=1)
        demanded = (rate * cost if self.switch is None else 0 * rate).clamp(0.002, math.log(2))
        leaving = active & ~((point.norm / new.norm).log() >= demanded)
        _note_best(state, new)
        fruitless = torch.where(state.best <= 0.9 * state.round_best, 0.0, state.fruitless + 1)
        state.fruitless = torch.where(leaving, fruitless, state.fruitless)
        state.round_best = torch.where(leaving, state.best, state.round_best)
        state.halved_at = torch.where(leaving, state.best, state.halved_at)
        state.waited = torch.where(leaving, 0.0, state.waited)
        state.rounds = state.rounds + leaving
        state.leaving, state.in_newton = leaving, state.in_newton & ~leaving
        return new


def _patience(state: HybridState) -> Tensor:
    """The steps allowed for halving the residual: more once the method has earned them."""
    return (0.5 * state.earned).clamp(_PATIENCE, _LONGEST_PATIENCE) * state.fruitless.exp2()


def _note_best(state: HybridState, point: Point) -> None:
    better = point.norm < state.best
    state.best_x = torch.where(better, point.x, state.best_x)
    state.best = torch.where(better, point.norm, state.best)
