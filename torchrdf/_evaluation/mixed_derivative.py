"""How a cost's gradient in x changes with its other inputs, from first derivatives alone.

The two derivatives commute. So the product with a vector v is the change of the gradient in
those inputs, as x moves along v.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._base.modes import detached, full_precision
from .._linalg.dense import divide, eps_of
from ..manifolds._space import Space
from .jacobian import SAFETY
from .sources import partial_gradients, sources_of

_CHANGED = "cost has changed between the solve and its backward pass."
# A cost that is computed twice repeats at least this share of its digits.
_REPEATED_DIGITS = 0.75


class MixedDerivative:
    """`costs` at the point of `space`, by central differences of length `step`."""

    def __init__(self, costs: Callable[[Tensor], Tensor], space: Space, step: Tensor) -> None:
        self.costs, self.space, self.step = costs, space, step

    @cached_property
    def sources(self) -> list[Tensor]:
        return sources_of(lambda: self.costs(self.space.x))

    @cached_property
    def eps(self) -> float:
        """A float32 input rounds its gradients before they are differenced, whatever x is."""
        return max(map(eps_of, (self.space.x, *self.sources)))

    def autograd_agrees(self, field: Tensor) -> bool:
        """Whether the graph of the Riemannian gradient `field` is right in the other inputs."""
        if not self.sources:
            return True
        v, eps = self.space.random_direction(), self.eps
        try:
            claimed = partial_gradients(field, self.sources, self.space.lower(v))
        except RuntimeError:
            return False
        near = self.times(v, self.sources)
        excesses = [(a - b).norm() - SAFETY * eps**0.5 * b.norm() for a, b in zip(claimed, near)]
        if all(bool(excess <= 0) for excess in excesses):
            return True
        # Only a miss beyond the differences' own uncertainty counts.
        far = MixedDerivative(self.costs, self.space, 3 * self.step).times(v, self.sources)
        return all(bool(e <= 2 * (a - b).norm()) for e, a, b in zip(excesses, near, far))

    def attached(self, x: Tensor) -> Tensor:
        """The Euclidean gradient at `x`, with these derivatives."""
        point = self.space.x.detach().requires_grad_()
        self._costs = self.costs(point)
        (gradient,) = torch.autograd.grad(self._costs.sum(), point)
        self._costs = detached(self._costs)
        result: Tensor = _ByDifferences.apply(self, gradient, x, *self.sources)
        return result

    def times(self, v: Tensor, inputs: list[Tensor], x: Tensor | None = None) -> tuple[Tensor, ...]:
        space, x = self.space, self.space.x if x is None else x
        share = divide(self.step * (self.eps / eps_of(x)) ** 0.25, space.safe_norm(v))
        with torch.enable_grad():
            if self._is_summed:
                share = share.where(share > 0, torch.inf).min().nan_to_num(posinf=0.0)
            rise = self.costs(x + share * v) - self.costs(x - share * v)
        return partial_gradients(
            rise, inputs, (0.5 / share).nan_to_num(0.0, 0.0).reshape(rise.shape).to(rise.dtype)
        )

    @cached_property
    def _is_summed(self) -> bool:
        return self.costs(self.space.x).shape != self.space.batch

    def require_unchanged(self) -> None:
        """A closure may have been rebound since the solve."""
        now, then = self.costs(self.space.x), self._costs
        sources = sources_of(lambda: self.costs(self.space.x))
        same = list(map(id, sources)) == list(map(id, self.sources))
        rounding = eps_of(now) ** _REPEATED_DIGITS
        if not (same and torch.allclose(now, then, rounding, rounding, equal_nan=True)):
            raise RuntimeError(_CHANGED)


class _ByDifferences(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mixed: MixedDerivative, gradient: Tensor, *inputs: Tensor) -> Tensor:
        ctx.mixed = mixed
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor | None, ...]:
        mixed = ctx.mixed
        with full_precision(), torch.no_grad():
            mixed.require_unchanged()
            x = mixed.space.x.detach().requires_grad_()
            found = mixed.times(v.detach(), [x, *mixed.sources], x)
        # Through the solve's own derivative, a second one raises.
        return None, None, *(g + 0 * v.sum() if v.requires_grad else g for g in found)
