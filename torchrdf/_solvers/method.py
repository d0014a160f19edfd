"""The interface between the loop in `loop.py` and a method, which only takes steps."""

from __future__ import annotations

import abc
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.host import Row
from ..manifolds._space import Space

if TYPE_CHECKING:
    from .loop import Search

# The status of a problem that has not stopped.
RUNNING = -1
# That of one which a method has found not to be of its kind. It never reaches the user.
UNSUITED = -2
# As plain numbers, since NumPy takes longer over an enum than over a step's arithmetic.
CONVERGED, NO_ZERO_FOUND, LINE_SEARCH_FAILED, UNBOUNDED = (
    Status[name].value for name in ("CONVERGED", "NO_ZERO_FOUND", "LINE_SEARCH_FAILED", "UNBOUNDED")
)

# A step has made progress if it lowers a norm to this share.
PROGRESS = 0.9


class Step(NamedTuple):
    """What a step has shown, for each problem.

    Attributes:
        stuck: where the method gives up.
        distance: about how far x has moved.
        progress: where it has gained, even if the residual has not fallen.
        may_stop: where a small residual is reason to stop.
        steps: how many steps it stands for.
    """

    stuck: Row
    distance: Row
    progress: Row = np.False_
    may_stop: Row = np.True_
    steps: int = 1


class Patience(NamedTuple):
    """The rule for a stall. The residual must `fall` to this share within so many `steps`, plus
    `earned` times the steps that had been taken when it last did.
    """

    steps: float
    fall: float = 0.5
    earned: float = 0.5


# For a method that the user has chosen, since none comes after it.
PATIENT = Patience(300, fall=0.9, earned=1.0)


class Method(abc.ABC):
    """The state of a method in one search. Its scalars are on the host.

    Attributes:
        name: the published one, which the history reports.
        point: where it is. A problem that is not active keeps its point.
        norm: that of the field there, in the field's unit.
        descends: whether it lowers a cost. Then its last point is its best, and the residual says
            nothing of rounding.
    """

    name: str
    point: Point
    descends = False

    def __init__(self, search: Search, point: Point, norm: Row) -> None:
        self.search, self.field, self.host = search, search.field, search.host
        self.point, self.norm = point, norm
        self.has_moved: Row = np.False_

    @abc.abstractmethod
    def step(self, active: Row) -> Step: ...

    @property
    def recorded_norm(self) -> Tensor | float:
        """`norm` for the history, from where it is at hand."""
        return self.point.norm

    @property
    def failure(self) -> Row:
        """The status of a problem that is stuck."""
        return self.stalled

    @property
    def stalled(self) -> Row:
        """The status of a problem that gets no further, after some steps or from the outset."""
        return self.host.where(self.has_moved, NO_ZERO_FOUND, LINE_SEARCH_FAILED)


@dataclass(frozen=True)
class Stage:
    """A method for the problems that are still unsolved, from their best point or their start.

    Attributes:
        scales: whether the method is blind to the units of equations and unknowns.
        tentative: whether it gives up so readily that this says nothing of the problem.
        only_unsuited: whether it takes only the problems that the last method was not meant for.
        preconditioned: whether it gets the user's preconditioner.
    """

    method: Callable[[Search, Point, Row], Method]
    patience: Patience = PATIENT
    from_start: bool = False
    scales: bool = False
    tentative: bool = False
    only_unsuited: bool = False
    preconditioned: bool = False


class Strategy(Protocol):
    @property
    def _needs_scale(self) -> bool: ...

    def _stages(self, field: Evaluator, space: Space) -> Iterable[Stage]: ...


class Solver(abc.ABC):
    """A frozen configuration. All that changes during a solve is in the state from `_init`."""

    # Whether the field's scale must be measured with care, even under a given tolerance.
    _needs_scale = False

    @abc.abstractmethod
    def _init(self, search: Search, point: Point, norm: Row) -> Method: ...

    def _stages(self, field: Evaluator, space: Space) -> Iterable[Stage]:
        return preconditioned_first(field, [Stage(self._init)], [Stage(self._init)])


def preconditioned_first(
    field: Evaluator, helped: list[Stage], plain: Iterable[Stage]
) -> Iterable[Stage]:
    """A poor preconditioner must not cost the answer, so the `plain` stages follow without it."""
    if field.preconditioner is None:
        return plain
    return [*(replace(stage, preconditioned=True) for stage in helped), *plain]
