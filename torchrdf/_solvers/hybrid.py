"""The PRP-Newton hybrid: Algorithm 5.1 of Yao, Zhao, Bai and Jin.

PRP steps come first, then Newton steps. Unlike the paper's, it returns to PRP if Newton fails.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from dataclasses import field as dataclass_field

import numpy as np

from .._base import validation
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.host import Row
from ..manifolds._space import Space
from .defaults import default_stages
from .loop import BestPoint, Search
from .method import PROGRESS, Method, Solver, Stage, Step
from .newton import Newton
from .prp import PRP


@dataclass(frozen=True)
class PRPNewton(Solver):
    """The hybrid method, and the default of `solve`.

    Args:
        switch: ζ1. With a number this is Algorithm 5.1: PRP until `‖F‖ < switch`, then Newton.
            With None, a flat system starts with PRP, a batch of them with Anderson mixing, and
            a curved space with L-BFGS. What those leave unsolved passes to Levenberg-Marquardt
            (few unknowns) or to Newton.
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

    def __post_init__(self) -> None:
        if self.switch is not None:
            validation.number(self.switch, "switch", strict=True)
        for name, kind in (("prp", PRP), ("newton", Newton)):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name} must be a {kind.__name__}, got {getattr(self, name)!r}.")

    def _stages(self, field: Evaluator, space: Space) -> Iterable[Stage]:
        if self.switch is None:
            return default_stages(field, space, self.newton, self.prp)
        return super()._stages(field, space)

    def _init(self, search: Search, point: Point, norm: Row) -> Method:
        assert self.switch is not None
        return Hybrid(self, search, point, norm)


class Hybrid(Method):
    """A round is a stretch of derivative-free steps and the Newton steps that follow it.

    Attributes:
        resume, handed_over: where the derivative-free steps stopped, and the best residual then.
        waited, spent, earned: those steps in this round, in all, and until they last did well.
        fruitless: the rounds on end that have gained under 10%.
    """

    # After so many of those, neither method is getting anywhere.
    max_fruitless_rounds = 3
    # Newton hands back if a step leaves more than this share of the residual.
    of_no_use = 0.998
    # The derivative-free steps before Newton gets another turn, at the least and once earned.
    least_wait, most_wait = 10, 60

    def __init__(self, solver: PRPNewton, search: Search, point: Point, norm: Row) -> None:
        super().__init__(search, point, norm)
        self.switch = (solver.switch or 0) / search.unit
        self.best = BestPoint(self.host, point, norm)
        self.newton, self.in_newton = solver.newton._init(search, point, norm), norm < self.switch
        self.resume, self.handed_over, self.round_best = point.space, norm, norm
        self.waited = self.spent = self.earned = self.fruitless = self.rounds = 0 * search.steps
        self.entering = self.leaving = self.waited > 0
        self._begin_free(solver)

    def _begin_free(self, solver: PRPNewton) -> None:
        self.prp = solver.prp._init(self.search, self.point, self.norm)

    def _restart_free(self, items: Row) -> None:
        self.prp.begin_again(items, self.point, self.norm)

    def step(self, active: Row) -> Step:
        host, names = self.host, []
        if host.any(active & (self.entering | self.leaving)):
            self._change_method(active & self.entering, active & self.leaving)
        by_newton, by_free, before = active & self.in_newton, active > self.in_newton, self.norm
        if host.any(by_free):
            self.spent, self.waited = self.spent + by_free, self.waited + by_free
            name, switch = self._free_step(by_free)
            self.best.update(self.point, self.norm, by_free)
            self.entering = by_free & switch
            self.in_newton = self.in_newton | self.entering
            names.append(name)
        if host.any(by_newton):
            self._newton_step(by_newton)
            names.append(self.newton.name)
        self.name, self.has_moved = "+".join(names), self.has_moved | (self.norm != before)
        return Step(self.fruitless >= self.max_fruitless_rounds, np.inf)

    def _change_method(self, entering: Row, leaving: Row) -> None:
        """Newton starts from the best point. If it gained little, the old path is resumed."""
        host, space, least = self.host, self.point.space, self.best.norm
        self.resume = host.chosen(entering, space, self.resume)
        self.handed_over = host.where(entering, least, self.handed_over)
        resuming = leaving & (least > 0.5 * self.handed_over) & (self.fruitless < 2)
        if host.any(jumping := resuming | ((entering | leaving) & (self.norm != least))):
            to = host.chosen(resuming, self.resume, space.at(self.best.x))
            self.point = host.chosen(jumping, self.field.evaluate(to), self.point)
            (self.norm,) = host.read(self.point.norm)
        if host.any(leaving):
            self._restart_free(leaving)
        self.entering = self.leaving = leaving & False

    def _free_step(self, active: Row) -> tuple[str, Row]:
        """The name of the method, and where it is Newton's turn."""
        state = self.prp
        state.point, state.norm = self.point, self.norm
        stuck = state.step(active).stuck
        self.point, self.norm = state.point, state.norm
        self.earned = self.host.where(self.rounds == 0, self.spent, self.earned)
        rested = (self.rounds == 0) | self._has_waited
        return state.name, rested & (self.norm < self.switch) | stuck

    @property
    def _has_waited(self) -> Row:
        wait = np.clip(0.5 * self.earned, self.least_wait, self.most_wait)
        return self.waited >= wait * 2**self.fruitless

    def _newton_pays(self, before: Row, cost: int) -> Row:
        return self.norm <= self.of_no_use * before

    def _newton_step(self, active: Row) -> None:
        state, where, before, spent = self.newton, self.host.where, self.norm, self.field.work.total
        # Through an indefinite Jacobian, Newton heads for a saddle that the other steps would
        # pass. So that is allowed only once they have had another turn.
        turns = self.fruitless if self.field.has_potential else self.rounds
        state.point, state.norm, state.allow_indefinite = self.point, self.norm, turns >= 1
        state.step(active)
        self.point, self.norm = state.point, state.norm
        self.leaving = leaving = active > self._newton_pays(before, self.field.work.total - spent)
        self.best.update(self.point, self.norm, active)
        fruitless = where(self.best.norm <= PROGRESS * self.round_best, 0.0, self.fruitless + 1)
        self.fruitless = where(leaving, fruitless, self.fruitless)
        self.round_best = where(leaving, self.best.norm, self.round_best)
        self.waited, self.rounds = where(leaving, 0.0, self.waited), self.rounds + leaving
        self.in_newton = self.in_newton > leaving
