"""PRP steps first, then Newton steps: Algorithm 5.1, with a way back if Newton fails."""

from __future__ import annotations

from dataclasses import dataclass, replace
from dataclasses import field as dataclass_field

import torch
from torch import Tensor

from .._base import checks
from .._evaluation.evaluator import Evaluator, Point
from .base import RUNNING, Solver, Stage, Step, give_up
from .newton import Newton, NewtonState
from .plan import Traits, default_stages
from .prp import PRP, PRPState

_PATIENCE = 10
_LONGEST_PATIENCE = 60


@dataclass
class HybridState:
    """A round is a stretch of derivative-free steps and the Newton steps that follow it."""

    free: PRPState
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
            With None, secant steps go first, and what they leave unsolved passes to a dense
            trust region (few unknowns) or to Newton, and at last to PRP. On a long flat vector
            PRP also goes first.
        prp: the PRP steps.
        newton: the Newton steps. With a preconditioner and no `switch`, they come first.

    Raises:
        ValueError: if `switch` is not positive.
        TypeError: if `prp` is no `PRP`, or `newton` no `Newton`.

    Example:
        >>> hybrid = rdf.PRPNewton(switch=0.1)
        >>> rdf.solve(lambda x: x.exp() - 3, torch.zeros(1), geoopt.Euclidean(), solver=hybrid).x
        tensor([1.0986])
    """

    switch: float | None = None
    prp: PRP = dataclass_field(default=PRP(), kw_only=True)
    newton: Newton = dataclass_field(default=Newton(), kw_only=True)

    # After so many rounds on end that gain under 10%, neither method is getting anywhere.
    _max_fruitless_rounds = 3
    # Newton hands back if a step leaves more than this share of the residual.
    _of_no_use = 0.998

    def __post_init__(self) -> None:
        if self.switch is not None:
            checks.number(self.switch, "switch", strict=True)
        for name, kind in (("prp", PRP), ("newton", Newton)):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name} must be a {kind.__name__}, got {getattr(self, name)!r}.")

    def _stages(self, field: Evaluator, point: Point) -> list[Stage]:
        if self.switch is None:
            return default_stages(Traits.of(field, point, self.newton), self.newton, self.prp)
        return [Stage(self)]

    def _init(self, field: Evaluator, point: Point, target: Tensor) -> HybridState:
        no, zero, norm = point.space.scalar(False, torch.bool), point.space.scalar(0), point.norm
        assert self.switch is not None
        return HybridState(
            free=self.prp._init(field, point, target),
            newton=self.newton._init(field, point, target),
            in_newton=norm * field.unit < self.switch,
            entering=no,
            leaving=no,
            best_x=point.x,
            best=norm,
            resume_x=point.x,
            handed_over=norm,
            round_best=norm,
            waited=zero,
            spent=zero,
            earned=zero,
            fruitless=zero,
            rounds=zero,
            moved=no,
        )

    def _plan(self, state: HybridState, active: Tensor) -> list[Tensor]:
        masks = state.entering, state.leaving, state.in_newton, ~state.in_newton
        return [mask & active for mask in masks]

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
            phases.append("prp" if self.switch else "secant")
        if any_newton:
            point = self._newton_step(field, point, state, by_newton)
            phases.append("newton")
        state.moved = state.moved | (point.space.largest(point.x - before.x) > 0)
        status = give_up(state.fruitless >= self._max_fruitless_rounds, state.moved)
        return Step(point, status, "+".join(phases))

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
        point, switch = self._free_move(field, point, state, active)
        _note_best(state, point)
        state.entering = active & switch
        state.in_newton = state.in_newton | state.entering
        return point

    def _free_move(
        self, field: Evaluator, point: Point, state: HybridState, active: Tensor
    ) -> tuple[Point, Tensor]:
        """The new point, and where it is Newton's turn."""
        assert self.switch is not None
        step = self.prp._step(field, point, state.free, active)
        state.earned = torch.where(state.rounds == 0, state.spent, state.earned)
        rested = (state.rounds == 0) | (state.waited >= patience_of(state))
        return step.point, rested & (step.point.norm * field.unit < self.switch) | (
            step.status != RUNNING
        )

    def _newton_pays(self, before: Point, after: Point, state: HybridState, cost: int) -> Tensor:
        return after.norm <= self._of_no_use * before.norm

    def _newton_step(
        self, field: Evaluator, point: Point, state: HybridState, active: Tensor
    ) -> Point:
        # Through an indefinite Jacobian, Newton heads for a saddle that the other steps would
        # pass. So that is allowed only once they have had another turn.
        turns = state.fruitless if field.has_potential else state.rounds
        state.newton = replace(state.newton, allow_indefinite=turns >= 1)
        spent = field.work.total
        new = self.newton._step(field, point, state.newton, active).point
        cost = field.work.total - spent
        leaving = active & ~self._newton_pays(point, new, state, cost)
        _note_best(state, new)
        fruitless = torch.where(state.best <= 0.9 * state.round_best, 0.0, state.fruitless + 1)
        state.fruitless = torch.where(leaving, fruitless, state.fruitless)
        state.round_best = torch.where(leaving, state.best, state.round_best)
        state.waited = torch.where(leaving, 0.0, state.waited)
        state.rounds = state.rounds + leaving
        state.leaving, state.in_newton = leaving, state.in_newton & ~leaving
        return new


def patience_of(state: HybridState) -> Tensor:
    """The PRP steps before Newton gets another turn: more once the method has earned them."""
    return (0.5 * state.earned).clamp(_PATIENCE, _LONGEST_PATIENCE) * state.fruitless.exp2()


def _note_best(state: HybridState, point: Point) -> None:
    better = point.norm < state.best
    state.best_x = torch.where(better, point.x, state.best_x)
    state.best = torch.where(better, point.norm, state.best)
