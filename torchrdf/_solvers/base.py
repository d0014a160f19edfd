"""What the driver asks of a method."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point

if TYPE_CHECKING:
    from .search import Reached, Search

# The status of a problem that has not stopped.
RUNNING = -1


@dataclass(frozen=True)
class Step:
    """The new point, and for each problem RUNNING or the `Status` with which the method gives up.

    Problems that were not active keep their point. If it is known that each of the others
    `goes_on`, the loop need not ask the device.
    """

    point: Point
    status: Tensor
    phase: str
    goes_on: bool = False


def give_up(stuck: Tensor, moved: Tensor) -> Tensor:
    """The status of a method that is stuck, after some progress or from the outset."""
    failure = torch.where(moved, Status.NO_ZERO_FOUND, Status.LINE_SEARCH_FAILED)
    return torch.where(stuck, failure, RUNNING)


class Patience:
    """Counts the steps since the residual last halved. The steps before that earn half as many."""

    earned = 1.5

    def __init__(self, point: Point) -> None:
        self.steps, self._goal = 0, 0.5 * point.norm
        self._deadline = torch.zeros_like(point.norm)

    def ends(self, norm: Tensor, allowed: Tensor | int, steps: int = 1) -> Tensor:
        """After more `steps`, of which `allowed` may go by without a halving at the least."""
        self.steps += steps
        halved = norm <= self._goal
        self._goal = torch.where(halved, 0.5 * norm, self._goal)
        self._deadline = self._deadline.masked_fill(halved, self.earned * self.steps)
        return self._deadline <= self.steps - allowed


class Method(Protocol):
    def _search(self, search: Search, start: Reached, active: Tensor) -> Reached:
        """Move the `active` problems until they meet the target, or it gives up on them."""


@dataclass(frozen=True)
class Stage:
    """A method for the problems that are still unsolved, from their best point or their start.

    Attributes:
        scales: whether the method is blind to the units of equations and unknowns.
        tentative: whether it gives up so readily that this says nothing of the problem.
        lingers: see `Search`.
    """

    method: Method
    from_start: bool = False
    scales: bool = False
    tentative: bool = False
    lingers: bool = False


class Strategy(Protocol):
    @property
    def _needs_scale(self) -> bool: ...

    def _stages(self, field: Evaluator, point: Point) -> list[Stage]: ...


class Solver(abc.ABC):
    """A frozen configuration. All that changes during a solve is in the state from `_init`."""

    # Whether the field's scale must be measured with care, even under a given tolerance.
    _needs_scale = False

    @abc.abstractmethod
    def _init(self, field: Evaluator, point: Point, target: Tensor) -> Any:
        """`target` is the norm at which the driver stops, in the field's `unit`."""

    @abc.abstractmethod
    def _step(self, field: Evaluator, point: Point, state: Any, active: Tensor) -> Step: ...

    def _search(self, search: Search, start: Reached, active: Tensor) -> Reached:
        return search.by_steps(self, start, active)

    def _stages(self, field: Evaluator, point: Point) -> list[Stage]:
        return [Stage(self)]

    def _plan(self, state: Any, active: Tensor) -> list[Tensor]:
        """Masks of which the next step must know on the host whether any is set."""
        return []

    def _watch(self, state: Any, bar: Callable[[], Tensor]) -> None:
        """For a step that reads from the device anyway: above this norm, a problem `goes_on`."""
        return

    def _receive(self, state: Any, flags: list[bool]) -> None:
        return
