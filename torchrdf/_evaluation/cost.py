"""The gradient of a cost, evaluated together with the cost."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base.convert import is_complex
from .._base.interception import Promoting
from .._base.modes import (
    detached,
    in_forward_mode,
    is_tracked,
    mutation_count,
    no_autograd,
    under_transform,
)
from .._base.private import PRIVATE
from .._base.switches import compiling_off
from .._linalg.dense import eps_of
from .._linalg.linear_map import LinearMap, Product
from ..manifolds._space import Space
from .black_box import DOMAIN_ERRORS, BlackBox
from .evaluator import Evaluator, Point
from .jacobian import Differences, Graph, agrees_entrywise, refusal
from .mixed_derivative import MixedDerivative
from .sources import fails_at_ties, is_compiled, is_custom, nodes_since

# The share of the dtype's digits that a solve with differences of a gradient can reach.
_DIFFERENCED_DIGITS = 0.45


class Cost(BlackBox):
    """The field is the gradient of `cost`. A point carries the cost, as a scalar of its space.

    Attributes:
        by_item: whether the cost must give one value for each problem.
        is_summed: whether it gives only their sum, which each of them then carries.
    """

    # The relative error of differences from which a derivative is refused.
    most_error = 0.01

    def __init__(
        self, cost: Callable[..., Any], args: tuple[Any, ...], space: Space, by_item: bool
    ) -> None:
        super().__init__(cost, args)
        self.cost, self.space, self.by_item, self.is_summed = cost, space, by_item, False
        self.has_potential = self.is_tangent = self._may_be_wrong = True
        self.stretch: Tensor | float = 1.0
        self._is_compiled: bool | None = None

    def widening(self, narrow: Evaluator) -> Cost:
        """A cost is torch's throughout, so its own float32 tensors can follow x to float64."""
        cost = self.cost

        def promoted(*arguments: Any) -> Any:
            with Promoting():
                return cost(*arguments)

        self.cost, self._is_compiled = promoted, isinstance(narrow, Cost) and narrow._is_compiled
        return super().widening(narrow)

    def without_potential(self) -> Cost:
        """A fresh evaluator whose zeros are all of interest, and that goes on with this work."""
        merged = Cost(self.cost, self.args, self.space, self.by_item)
        merged.has_potential = False
        merged.work = self.work
        merged.preconditioner = self.preconditioner
        return merged

    def costs(self, space: Space, x: Tensor, for_search: bool = False) -> Tensor:
        """`(*batch,)`, or else the sum over the batch."""
        before, batch = mutation_count(x), space.batch
        # Compiled, it would have no double backward, and be compiled again for float64.
        if self._is_compiled and (self.is_widened or not for_search):
            with compiling_off:
                value = self.call_user(self.cost, x)
        else:
            value = self.call_user(self.cost, x)
        if mutation_count(x) != before:
            raise ValueError("cost changed x in place. Let it work on a copy.")
        require_tensor(value)
        if value.shape == batch:
            return value
        if value.shape[: len(batch)] == batch and not self.by_item:
            return value.reshape(*batch, -1).sum(-1)
        if value.squeeze().shape == tuple(size for size in batch if size != 1):
            return value.reshape(batch)
        if self.by_item:
            raise ValueError(
                f"cost returned shape {tuple(value.shape)}, but x of shape {tuple(x.shape)} is a "
                f"batch of shape {batch} on the {space.manifold.name} manifold. It must return one "
                "value for each problem. To make all of x one problem, use geoopt.Euclidean() "
                "for a flat space, or torchrdf.manifolds.Power(manifold) for any."
            )
        self.is_summed = True
        return value.sum()

    def begin(self, space: Space) -> Point:
        first = super().begin(space)
        undefined = ~first.carry[0].isfinite()
        if self.is_summed:
            undefined = undefined & first.norm.isfinite().all()
        return self.point(space, first.value.masked_fill(undefined, torch.nan), first.carry)

    def evaluate(self, space: Space) -> Point:
        return self.assembled(space, *self.with_slope(space, space.x))

    def with_slope(self, like: Space, x: Tensor) -> tuple[Tensor, Tensor]:
        """The costs at x, and their Euclidean gradient."""
        self.count(evaluations=1)
        first = PRIVATE.next_node_number() if self._is_compiled is None else None
        try:
            found = self.around_cudnn(with_gradient, partial(self.costs, like, for_search=True), x)
        except DOMAIN_ERRORS as error:
            return x.new_full(like.batch, torch.nan), self.outside_domain(error, x)
        if first is not None:
            self._is_compiled = any(map(is_compiled, nodes_since(first, found[0])))
        return found

    def assembled(self, space: Space, costs: Tensor, gradient: Tensor) -> Point:
        costs = costs.detach().expand(space.batch) if self.is_summed else costs.detach()
        carry = costs.reshape(space.batch + (1,) * space.ndim)
        return self.point(space, space.sharp(gradient), (carry,))

    def compute(self, x: Tensor) -> Tensor:
        space = self.space.at(x)
        return space.sharp(with_gradient(lambda x: self.costs(space, x), x)[1])

    def at_minimum(self, point: Point, x: Tensor, healthy: Tensor | None) -> Tensor:
        """The costs at the differentiable `x`."""
        found = self._masked_costs(point.space, healthy, x)
        return found if healthy is None else found.where(healthy.view_as(found), self.of(point))

    def _masked_costs(self, space: Space, healthy: Tensor | None, x: Tensor) -> Tensor:
        self.count(evaluations=1)
        return self.masked(partial(self.costs, space), x, healthy)

    @staticmethod
    def of(point: Point) -> Tensor:
        return point.carry[0].reshape(point.space.batch)

    def jacobian(self, point: Point, scale: Tensor) -> LinearMap:
        """The Hessian is its own adjoint, which autograd gives with one pass."""
        graph = self.checked_graph(point, scale)
        apply = Differences(self, point) if graph is None else graph.adjoint
        return LinearMap(point.space, point.space.project, apply, scale, apply, symmetric=True)

    def jacobian_at_zero(self, point: Point, scale: Tensor | None) -> LinearMap:
        hessian = super().jacobian_at_zero(point, scale)
        assert hessian.adjoint is not None
        return replace(hessian, apply=hessian.adjoint, symmetric=True)

    def graph(self, point: Point) -> Graph | None:
        """Away from ties, torch's double backward is right or raises. A `Function`'s may not be."""
        graph = super().graph(point)
        if graph is not None and self._may_be_wrong:
            with torch.enable_grad():
                nodes = nodes_since(PRIVATE.next_node_number(), self.costs(point.space, graph.x))
            self._may_be_wrong = any(is_custom(node) or fails_at_ties(node) for node in nodes)
            if self._may_be_wrong and not agrees_entrywise(graph, Differences(self, point)):
                self.differentiable, self._blocks_autograd, graph = False, True, None
        return graph

    def without_autograd(self, point: Point, scale: Tensor) -> tuple[Product, Product]:
        # The size of x says nothing of the cost's features if the data are not centred.
        stretch, error = Differences(self, point).steadiest()
        worst = float((error * self.active_mask).nan_to_num(0.0).max())
        if worst > self.most_error:
            refuse = refusal("finite differences of its gradient do not settle")
            return refuse, refuse
        self.stretch, self.least_rtol = stretch, max(eps_of(point.x) ** _DIFFERENCED_DIGITS, worst)
        differences = Differences(self, point, stretch)
        return differences, differences

    def checked_value(
        self, point: Point, x: Tensor, value: Tensor, healthy: Tensor | None, on_failure: str
    ) -> Tensor:
        if under_transform() or in_forward_mode():
            if self.differentiable:
                return value
            raise NotImplementedError(
                "cost has an operation with no double backward, so its minimum has a derivative "
                "only by backward() or torch.autograd.grad."
            )
        with no_autograd():
            step = Differences(self, point, self.stretch).step
        mixed = MixedDerivative(
            partial(self._masked_costs, point.space, healthy), point.space, step
        )
        if self.differentiable and (not self._may_be_wrong or mixed.autograd_agrees(value)):
            return value
        self.differentiable = False
        return point.space.at(x).sharp(mixed.attached(x))


def require_tensor(cost: Any) -> Tensor:
    if not (isinstance(cost, Tensor) and cost.is_floating_point()):
        kind = cost.dtype if isinstance(cost, Tensor) else type(cost).__name__
        advice = " A complex cost has no minimum: return its .real or .abs()." * is_complex(cost)
        raise TypeError(f"cost must return a tensor of real numbers, got {kind}.{advice}")
    return cost


def with_gradient(costs: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The costs, and the Euclidean gradient of their sum."""
    # Plain autograd is quicker and accepts any Function, but only torch.func nests in the
    # other modes and takes tensors that were made in inference mode.
    if not (under_transform() or in_forward_mode() or torch.is_inference_mode_enabled()):
        try:
            return _by_autograd(costs, x)
        except RuntimeError as error:
            if "call numpy()" in str(error):
                raise TypeError(
                    "cost calls NumPy on x. Write it in torch, which supplies its gradient."
                ) from error
            if "inference" not in str(error).lower():
                raise
    if torch.is_inference_mode_enabled() and not under_transform():
        # Within that mode, torch 2.6 would return zeros.
        with no_autograd():
            return with_gradient(costs, x.clone())
    gradient, values = torch.func.grad(lambda x: ((c := costs(x)).sum(), c), has_aux=True)(x)
    return values, gradient


def _by_autograd(costs: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    tracked = torch.is_grad_enabled() and (x.requires_grad or is_tracked(costs(x)))
    with torch.enable_grad():
        # A fresh node, so that only this use of x is differentiated.
        point = x.view_as(x) if tracked and x.requires_grad else x.detach().requires_grad_()
        values = costs(point)
        if not values.requires_grad:
            if bool(detached(values).isfinite().all()):
                raise ValueError("cost does not depend on x through torch, so it has no gradient.")
            return values, torch.full_like(x, torch.nan)
        total = values.sum() if values.ndim else values
        (gradient,) = torch.autograd.grad(total, point, create_graph=tracked, allow_unused=True)
    if gradient is None or gradient.is_sparse:
        gradient = torch.zeros_like(x) if gradient is None else gradient.to_dense()
    # Without a double backward the gradient passes for a constant, and nobody would check it.
    return values, gradient + 0 * point if tracked and not gradient.requires_grad else gradient
