"""What an attempt gives back: a checked answer, or why there is none."""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from .._linalg.dense import power_of_two
from .._linalg.linear_map import LinearMap
from ..manifolds._space import Space
from .evaluator import Evaluator, Point
from .host import Row


class RetryReason(enum.IntEnum):
    """Why an item's answer is not final, the mildest first."""

    NONE = 0
    # The error is small, and float64 would make it smaller.
    LOW_PRECISION = 1
    # The subspace is right, but two of its columns may be mixed.
    MIXED_COLUMNS = 2
    # The residual is small, but the error may be large.
    LARGE_ERROR = 3
    # The residual's norm is small, but some equation does not hold.
    UNMET_EQUATIONS = 4
    # The search gave up.
    STALLED = 5
    # A failure that no attempt would mend.
    UNRECOVERABLE = 6


@dataclass(frozen=True)
class Declined:
    """An attempt that gave no answer.

    Attributes:
        reason: what to add to a failure, if the user could remove it.
        start: what the next attempt can begin with.
        needs_digits: whether the attempt would go through in float64.
    """

    reason: str = ""
    start: Tensor | None = None
    needs_digits: bool = False


@dataclass(frozen=True)
class Candidate:
    """A checked answer. The tensors are scalars of the space, one for each item.

    Attributes:
        point: freshly evaluated by `field`.
        status: what the item gets if nothing more is tried.
        scale: the size of the Jacobian.
        limit: the residual that the user has allowed, if any, on the host.
        onward: where steps have led that did not reach a zero, and can go on.
        advice: why an attempt that might have helped was not made.
        first: where the search began, in the field's own units.
    """

    field: Evaluator
    point: Point
    status: Tensor
    retry: Tensor
    residual: Tensor
    steps: Tensor
    scale: Tensor
    limit: Row | None = None
    scale_is_rough: bool = False
    onward: Space | None = None
    advice: str = ""
    first: Point | None = None

    def backward(self) -> LinearMap:
        """The Jacobian that derivatives pass through."""
        scale = None if self.scale_is_rough else power_of_two(self.scale)
        return self.field.jacobian_at_zero(self.point, scale)

    def residual_at(self, x: Tensor) -> Tensor:
        """For this answer as it is rounded to be returned."""
        point = self.field.evaluate(self.point.space.at(x.to(self.point.x.dtype)))
        return self.field.residual(point)

    def is_worse_than(self, earlier: Candidate) -> Tensor:
        return self.retry > earlier.retry

    def except_for(self, items: Tensor, earlier: Candidate) -> Self:
        """With some `items` as they were in an `earlier` answer, which may be in float32."""
        x = torch.where(items, earlier.point.x, self.point.x)
        point = self.field.evaluate(self.point.space.at(x))
        return replace(
            self,
            point=point,
            status=torch.where(items, earlier.status, self.status),
            retry=torch.where(items, earlier.retry, self.retry),
            residual=self.field.residual(point),
        )
