"""Which methods search for a zero, and what follows a doubt. Pure functions of a few facts."""

from __future__ import annotations

import enum
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from .._base.solution import Status
from .._evaluation.attempt import FLOAT64, Doubt
from .._evaluation.evaluator import Evaluator, Point
from .._linalg.dense_model import DenseOrder, fits_dense
from .base import RUNNING, Method, Patience, Solver, Stage, Step
from .descent import Descent
from .lean_prp import LeanPRP
from .models import WhileSymmetric
from .newton import Newton
from .prp import PRP
from .relaxation import Relaxation
from .secant import Secant
from .trust_region import TrustRegion


class Attempt(enum.Enum):
    """After the search, scaled Newton steps.

    `POLISH` takes what the search claimed, and `RESCUE` also what it gave up on. `RESTART` takes
    both from their start, since the units may have led the search astray.
    """

    SEARCH = enum.auto()
    POLISH = enum.auto()
    RESCUE = enum.auto()
    RESTART = enum.auto()


def next_attempt(
    doubts: Collection[Doubt], tried: Sequence[object], chooses: bool
) -> Attempt | str | None:
    """Only a solver that `chooses` its methods is replaced where it has failed far from a zero."""
    unsolved = chooses and (Doubt.EQUATIONS in doubts or Doubt.STALLED in doubts)
    offers: dict[Attempt | str, bool] = {
        Attempt.SEARCH: True,
        Attempt.POLISH: not chooses and Doubt.EQUATIONS in doubts,
        Attempt.RESCUE: unsolved,
        Attempt.RESTART: unsolved,
        FLOAT64: Doubt.DIGITS in doubts or Doubt.ERROR in doubts,
    }
    return _first_untried(offers, tried)


def next_descent(doubts: Collection[Doubt], tried: Sequence[object]) -> Attempt | str | None:
    """For a minimum. The cost guides the search in any units, so it is never restarted."""
    unsolved = Doubt.EQUATIONS in doubts or Doubt.STALLED in doubts
    return _first_untried(
        {Attempt.SEARCH: True, Attempt.RESCUE: unsolved, FLOAT64: bool(doubts)}, tried
    )


def _first_untried(
    offers: dict[Attempt | str, bool], tried: Sequence[object]
) -> Attempt | str | None:
    return next((offer for offer, fits in offers.items() if fits and offer not in tried), None)


@dataclass(frozen=True)
class Traits:
    """What the default's stages depend on.

    Attributes:
        size: the entries of one point.
        fits_dense: whether a dense Jacobian is affordable at each step.
        cheap_products: whether Newton's equation is cheap to solve, beside a call of the field.
        iterates: whether a batch of flat fields has the size of `x - g(x)` for a contraction g.
        black_box: whether each point takes a call of the user's field.
        may_have_edge: see `Space`.
    """

    size: int
    flat: bool = True
    batched: bool = False
    fits_dense: bool = False
    cheap_products: bool = False
    iterates: bool = False
    black_box: bool = False
    may_have_edge: bool = False

    @classmethod
    def of(cls, field: Evaluator, point: Point, newton: Newton) -> Traits:
        flat, batched = point.space.flat, point.norm.numel() > 1
        may_iterate = flat and batched and field.is_untrusted and not field.has_potential
        return cls(
            point.space.size,
            flat,
            batched,
            fits_dense(point.space, DenseOrder.SEARCH),
            field.prefers_newton or newton.preconditioner is not None,
            may_iterate and bool(((point.space.scalar(1.0) * field.unit).log2().abs() <= 1).all()),
            field.is_untrusted,
            point.space.may_have_edge,
        )


def default_stages(problem: Traits, newton: Newton, prp: PRP) -> list[Stage]:
    """Each stage takes the problems that the earlier ones gave up on."""
    secant = Stage(Secant(), lingers=problem.batched and problem.black_box)
    krylov = Stage(Impatient(newton, 6))
    afresh = Stage(Impatient(prp, min(8 * problem.size, 60)), from_start=True)
    if problem.cheap_products:
        return [krylov, secant, krylov]
    first = [*(Stage(method, tentative=True) for method in _lean_methods(problem, prp)), secant]
    if problem.fits_dense:
        dense = Stage(TrustRegion(balanced=True), scales=True)
        others = [Stage(TrustRegion(balanced), True, True) for balanced in (False, True)]
        return [*first, dense, *(others if problem.size > 1 else ()), afresh, dense]
    if problem.batched:
        # Every further stage would be paid for by the whole batch.
        return [*first, Stage(Impatient(newton, 4)), Stage(Impatient(prp, 20))]
    return [*first, krylov, Stage(krylov.method, from_start=True), afresh, krylov]


def _lean_methods(problem: Traits, prp: PRP) -> list[Method]:
    """A secant step costs more than a simple field. Each of these serves one kind for less."""
    if not problem.flat:
        # With no cost to look at, it would follow any field whose norm fades with the metric.
        return [Descent((WhileSymmetric,))] * (problem.black_box and not problem.may_have_edge)
    if problem.iterates:
        return [Relaxation()]
    # From this size, the secant pairs cost more than a simple field. PRP keeps few vectors.
    return [LeanPRP(prp)] * (problem.size >= 2**15 and not problem.batched)


@dataclass(frozen=True)
class Impatient(Solver):
    """`method`, which gives up once it takes more than `steps` to halve the residual."""

    method: Solver
    steps: int

    def _init(self, field: Evaluator, point: Point, target: Tensor) -> tuple[Any, Patience]:
        return self.method._init(field, point, target), Patience(point)

    def _step(self, field: Evaluator, point: Point, state: Any, active: Tensor) -> Step:
        step = self.method._step(field, point, state[0], active)
        ended = state[1].ends(step.point.norm, self.steps) & (step.status == RUNNING)
        return Step(step.point, step.status.masked_fill(ended, Status.NO_ZERO_FOUND), step.phase)
