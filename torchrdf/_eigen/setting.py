"""The checked input of an eigenproblem, and what an eigensolver is given of it."""

from __future__ import annotations

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from .._base import validation
from .._base.convert import require_room, rounding_of, to_tensor
from .._base.modes import detached, no_autograd
from .._base.solution import (
    Resume,
    Solution,
    point_of,
    resume_of,
)
from .._eigensolvers.task import Budget, EigenTask, Method, width_for
from .._evaluation.subspace_field import GRASSMANN, SubspaceEvaluator
from .._linalg.augmented import Augmented
from .._linalg.dense import noise
from .._linalg.operators import Operator
from .._options import Options
from ..manifolds._adapter import checked_space
from .adapters import as_product
from .basis import BasisRule, Choice


class SubspaceSetting:
    """The field, the number of columns, the start and the rule for the basis.

    Args:
        choice, copies: see `BasisRule`.
        expect_ties: do not warn of a vanishing gap.
        own_start: whether a layer chose `x0`, which may be too good for `rtol` to improve on.
        earlier: what belongs to an `x0` that is not a `Solution`.
        given: the user's own A, which the loss may use too.
    """

    def __init__(
        self,
        field: SubspaceEvaluator,
        p: Any,
        options: Options,
        x0: Any = None,
        reference: Any = None,
        preconditioner: Any = None,
        *,
        choice: Choice = Choice.NEAREST,
        expect_ties: bool = False,
        own_start: bool = False,
        earlier: Resume | None = None,
        copies: int = 1,
        given: Any = None,
    ) -> None:
        self.given = given
        self.field, self.options, self.expect_ties = field, options, expect_ties
        first = field.operators[0]
        self.m, self.p = first.size, validation.integer(p, "p")
        if not 1 <= self.p <= self.m:
            raise ValueError(f"p must be between 1 and m = {self.m}, got {self.p}.")
        self.like, self.given_in = (first.dtype, first.device), first.dtype
        self.is_given = x0 is not None and not (own_start or isinstance(x0, Solution))
        self.earlier, x0 = resume_of(x0) or earlier, point_of(x0)
        self.x0, reference = self._frame(x0, "x0"), self._frame(reference, "reference")
        self.rule = BasisRule(reference, choice, copies)
        frames = {"x0": self.x0, "reference": reference}
        self.batch = validation.common_batch(
            A=field.batch, **{name: x.shape[:-2] for name, x in frames.items() if x is not None}
        )
        if first.stored() is None and not isinstance(first, Augmented):
            require_room(math.prod(self.batch) * self.m * self.p, f"With p = {self.p}, the basis")
        if reference is not None:
            validation.require_finite(reference, "reference", 2)
        if self.x0 is not None:
            with no_autograd():
                self.x0 = self._checked_start(detached(self.x0), rounding_of(x0))
        self.precondition = as_product(preconditioner, first)
        self.tracked = any(operator.may_need_gradient() for operator in field.operators)
        self.method: Method | None = None

    def task(
        self, operator: Operator, sign: float, tolerance: Tensor | None, budget: Budget
    ) -> EigenTask:
        return EigenTask(
            operator,
            sign,
            self.p,
            self.batch,
            tolerance,
            budget,
            self.tracked,
            self.precondition,
            self.method,
            self.given_in,
            self.field.mass,
            self.earlier is not None,
            copies=self.rule.copies,
            may_stall=self.options.tolerance is None,
        )

    def with_guards(self, start: Tensor | None) -> Tensor | None:
        """The block that a method begins with."""
        if start is None or self.earlier is None or start is not self.x0:
            return start
        if self._first_block is not None:
            return self._first_block
        guards = self.earlier.guards.to(start).expand(*self.batch, -1, -1)
        return torch.cat([start, guards], -1)

    @property
    def _first_block(self) -> Tensor | None:
        """The start and its guards, orthonormal, if the check of the input has multiplied them."""
        known, shape = self.field.operators[0].known, (self.m, width_for(self.p, self.m))
        return known[0] if known is not None and known[0].shape == (*self.batch, *shape) else None

    def start(self) -> Tensor:
        return self.random_start() if self.x0 is None else self.x0

    def random_start(self) -> Tensor:
        block = noise((self.m, self.p), *self.like, seed=4)
        return self.field.frame(block).expand(*self.batch, -1, -1)

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _checked_start(self, x0: Tensor, rounding: float) -> Tensor:
        if self.field.mass is None and self.is_given:
            x0 = checked_space(GRASSMANN, x0, "x0", rounding).x
        else:
            # The last answer is a good start for the next B, in which it is not orthonormal.
            validation.require_finite(x0, "x0", 2)
            block = None if self.earlier is None else self._first_block
            x0 = self.field.frame(x0) if block is None else block[..., : self.p]
        return x0.expand(*self.batch, -1, -1)

    def _frame(self, value: Any, name: str) -> Tensor | None:
        if value is None:
            return None
        frame = to_tensor(value, name, self.like)
        if frame.shape[-2:] != (self.m, self.p):
            raise ValueError(
                f"{name} must have shape (..., {self.m}, {self.p}), got {tuple(frame.shape)}."
            )
        return frame
