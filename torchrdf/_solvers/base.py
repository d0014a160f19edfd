"""What the driver asks of a method."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..fields._evaluator import Evaluator, Point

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
