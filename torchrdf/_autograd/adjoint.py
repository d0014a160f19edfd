"""The linear equation behind each derivative of a zero."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.agreement import agreeing
from .._base.modes import full_precision, no_autograd
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.preconditioner import Preconditioner
from .._linalg.linear_map import Goal, LinearMap
from .pseudoinverse import Fault, Inverse

# The default `rtol`: well above rounding, so that a Krylov method can reach it.
RTOL_DOUBLE, RTOL_SINGLE = 1e-10, 1e-5
# The later stage need come no nearer than this many times the earlier one's error.
_LATER_STAGE_SLACK = 10


@dataclass(frozen=True, kw_only=True)
class Adjoint:
    """The tolerance and budget of the backward solve.

    Args:
        rtol: the relative residual to reach. None is 1e-10 in float64 and 1e-5 in float32, or
            more where the Jacobian itself is less accurate, as after a loose solve of a subspace.
        max_steps: the most steps of each Krylov method that is tried.
        preconditioner: `preconditioner(x, v)`, an approximate solution u of `J(x)ᵀ u = v`. By
            default it is the adjoint of the solve's own.

    Raises:
        ValueError: if `rtol` is not between 0 and 1, or `max_steps` is below 1.

    Example:
        >>> b, limits = torch.ones(2, requires_grad=True), rdf.Adjoint(rtol=1e-4, max_steps=50)
        >>> found = rdf.solve(lambda x: 4 * x - b, b / 2, geoopt.Euclidean(), adjoint=limits)
        >>> torch.autograd.grad(found.x.sum(), b)
        (tensor([0.2500, 0.2500]),)
    """

    rtol: float | None = None
    max_steps: int = 10_000
    preconditioner: Callable[[Tensor, Tensor], Any] | None = None

    def __post_init__(self) -> None:
        if self.rtol is not None:
            validation.number(self.rtol, "rtol", 0, 1, strict=True)
        validation.integer(self.max_steps, "max_steps", 1)
        validation.function_or_none(self.preconditioner, "preconditioner")


class ImplicitEquation:
    """Applies `-J⁺` and its transpose, where J is the Jacobian at the zero.

    Args:
        converged: where the point is a zero; None for everywhere.
        usable: likewise, where it is at least on the way to one. Elsewhere derivatives are zero.
        fail: reports a failure.
    """

    def __init__(
        self,
        field: Evaluator,
        point: Point,
        jacobian: LinearMap,
        options: Adjoint,
        converged: Tensor | None,
        usable: Tensor | None,
        fail: Callable[[str], None],
    ) -> None:
        self.field, self.space, self.jacobian, self.options = field, point.space, jacobian, options
        self.point, self.converged, self.usable, self.fail = point, converged, usable, fail
        self._repeats: dict[int, ImplicitEquation] = {}
        usual = RTOL_DOUBLE if point.x.dtype == torch.float64 else RTOL_SINGLE
        self.rtol = options.rtol or max(usual, field.least_rtol)
        given = options.preconditioner
        own = given and partial(Preconditioner(given, field.is_widened).apply, self.space)
        may_assemble = given is None and options.max_steps == Adjoint.max_steps
        self._inverse = Inverse(field, point, jacobian, own, self.rtol, may_assemble)
        self._accuracies: defaultdict[Any, deque[Tensor]] = defaultdict(deque)

    def solve(self, vector: Tensor, transposed: bool, order: int, stage: int) -> Tensor:
        """Map a change of the field to the change of the zero, or a cotangent the other way.

        Several vectors may be stacked in leading dimensions, as the rows of a Jacobian are.
        """
        space = self.space
        if vector.ndim > space.x.ndim:
            rows, how = vector.reshape(-1, *space.x.shape), (transposed, order, stage)
            if (
                self.field.takes_stacks
                and self.jacobian.regular
                and not self.options.preconditioner
            ):
                return self._repeated(len(rows)).solve(rows, *how).reshape(vector.shape)
            return torch.stack([self.solve(row, *how) for row in rows]).reshape(vector.shape)
        with full_precision(), no_autograd(), agreeing(self.field.ranks):
            self.field.require_unchanged()
            vector = vector.detach()
            rhs = space.sharp(vector) if transposed else vector
            finite = space.is_finite(vector)
            rhs = self._where_usable(torch.where(finite, rhs, 0.0))
            tolerance = self.rtol * space.safe_norm(self.jacobian.project(rhs))
            # The later of the two stages mostly meets the earlier one's rounding, and need not
            # resolve that.
            earlier = self._accuracies[order, transposed]
            is_later = (stage == 1) == transposed
            if is_later and earlier:
                tolerance = torch.maximum(tolerance, _LATER_STAGE_SLACK * earlier.popleft())
            goal = Goal(tolerance, torch.zeros_like(tolerance), self.options.max_steps)
            before = self.field.work.products
            result = self._inverse.solve(rhs, transposed, goal)
            products = self.field.work.products - before
            if not is_later:
                earlier.append(result.accuracy)
            self._report(vector, self._where_usable(result.fault), products)
            solution = self._where_usable(result.x)
            solution = space.lower(solution) if transposed else solution
            if self.field.ranks is not None:
                solution = self.field.ranks.align(solution)
            # A cotangent that overflowed must stay visible, to a gradient scaler for one.
            return self._where_usable(torch.where(finite, -solution, torch.nan))

    def _where_usable(self, tensor: Tensor) -> Tensor:
        return tensor if self.usable is None else torch.where(self.usable, tensor, 0)

    def _repeated(self, count: int) -> ImplicitEquation:
        """A batch of so many copies of this equation."""

        def copies(tensor: Tensor) -> Tensor:
            return tensor.expand(count, *tensor.shape)

        if count not in self._repeats:
            field, at = self.field, self.point
            with full_precision(), no_autograd():
                carry = tuple(map(copies, at.carry))
                point = Point(at.space.at(copies(at.x)), copies(at.value), carry)
                jacobian = field.jacobian_at_zero(point, copies(self.jacobian.scale))
                converged, usable = (
                    None if items is None else copies(items)
                    for items in (self.converged, self.usable)
                )
            self._repeats[count] = ImplicitEquation(
                field, point, jacobian, self.options, converged, usable, self.fail
            )
        return self._repeats[count]

    def _report(self, vector: Tensor, faults: Tensor, products: int) -> None:
        if self.converged is not None and bool(
            (from_failure := ~self.converged & (self.space.largest(vector) > 0)).any()
        ):
            where = validation.locate(from_failure.reshape(self.space.batch))
            self.fail(
                f"A gradient passes through a solve that did not converge{where}, so it is not "
                "that of a zero. Mask such items out of the loss with solution.converged."
            )
        if fault := Fault(int(faults.max())):
            where = validation.locate((faults == fault).reshape(self.space.batch))
            steps = self.options.max_steps
            # Each step takes a product, so fewer of those mean that more steps would not help.
            cause = (_STALLED if products < steps else _SPENT).format(steps=steps)
            limits = {"rtol": self.rtol, "cause": cause}
            self.fail(_FAULTS[fault].format(where=where, dtype=self.space.x.dtype, **limits))


_STALLED = (
    "It stalled short of max_steps={steps}, on rounding or on noise in the products. Compute in "
    "more precision, rescale the problem, or pass adjoint=Adjoint(...) with a looser rtol or a "
    "preconditioner."
)
_SPENT = (
    "It used up max_steps={steps}. Pass adjoint=Adjoint(...) with more steps, a looser rtol or a "
    "preconditioner."
)
_FAULTS = {
    Fault.UNSOLVED: (
        "The backward solve did not reach rtol={rtol:g}{where}, so the gradient is inaccurate. "
        "{cause}"
    ),
    Fault.ILL_CONDITIONED: (
        "The backward solve is too ill-conditioned for {dtype}{where}, even with its rows and "
        "columns scaled, so the gradient is inaccurate. Use float64 and the default tolerance, or "
        "regularise the problem."
    ),
    Fault.SINGULAR: (
        "The Jacobian is singular as far as {dtype} and the tolerance can tell{where}, but the "
        "zero is isolated, so it has no accurate derivative. The gradient leaves those "
        "directions out. Use float64 and the default tolerance, or regularise the problem."
    ),
}
