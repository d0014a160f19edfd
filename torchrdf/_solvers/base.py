"""What the driver asks of a method."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point

# The status of a problem that has not stopped.
RUNNING = -1


@dataclass(frozen=True)
class Step:
    """The new point, and for each problem RUNNING or the `Status` with which the method gives up.

    Problems that were not active keep their point.
    """

    point: Point
    verdict: Tensor
    phase: str


def give_up(stuck: Tensor, moved: Tensor) -> Tensor:
    """The verdict of a method that is stuck, after some progress or from the outset."""
    failure = torch.where(moved, Status.NO_ZERO_FOUND, Status.LINE_SEARCH_FAILED)
    return torch.where(stuck, failure, RUNNING)


class Solver(abc.ABC):
    """A frozen configuration. All that changes during a solve is in the state from `_init`."""

    @abc.abstractmethod
    def _init(self, field: Evaluator, point: Point, target: Tensor) -> Any:
        """`target` is the norm at which the driver stops, in the field's `unit`."""

    @abc.abstractmethod
    def _step(self, field: Evaluator, point: Point, state: Any, active: Tensor) -> Step: ...

    def _plan(self, state: Any, active: Tensor) -> list[Tensor]:
        """Scalar flags that the next step needs on the host. They share the driver's one read."""
        return []

    def _receive(self, state: Any, flags: list[bool]) -> None:
        return
