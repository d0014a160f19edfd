"""The plain way to evaluate a field: by calling it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.agreement import Ranks
from .._base.convert import to_any_tensor
from .._base.modes import mutation_count, plain
from .._linalg.dense import eps_of, is_long_on_host
from .._linalg.linear_map import LinearMap, Product
from .._linalg.sharded import ranks_of
from ..manifolds._space import Space
from .evaluator import Evaluator, Point
from .jacobian import (
    Differences,
    Graph,
    assemble,
    blocks_autograd,
    check_graph,
    is_transpose,
    lazy_apply,
    refusal,
)
from .probes import entrywise_change, measure_slope


def bind(field: Callable[..., Any], args: tuple[Any, ...], space: Space) -> Evaluator:
    """The field's own evaluator if it offers one for this space, else the plain one."""
    offer = formula(field, "_evaluator")
    evaluator = None if offer is None or args else offer(space)
    return evaluator or BlackBox(field, args)


def ranks_of_field(field: Any, args: Any) -> Ranks | None:
    """Those of a sharded matrix that the field holds or is passed."""
    held = [
        *getattr(field, "__dict__", {}).values(),
        *(args if isinstance(args, (tuple, list)) else ()),
    ]
    if isinstance(field, torch.nn.Module):
        held += [*field.parameters(), *field.buffers()]
    return ranks_of(*held)


class BlackBox(Evaluator):
    """Jacobian products come from the field's `jvp`, else autograd, else finite differences.

    Autograd is checked against a difference first, because a field that detaches part of its
    work gives a wrong Jacobian without any error.
    """

    def __init__(
        self, field: Callable[..., Any], args: tuple[Any, ...] = (), extent: Tensor | float = 0.0
    ) -> None:
        super().__init__(extent)
        self.field, self.args, self.jvp = field, args, formula(field, "jvp")
        self.ranks = ranks_of_field(field, args)
        self.has_potential = getattr(field, "_has_potential", False)
        self.norm_is_conclusive = getattr(field, "_is_isotropic", False)
        self.is_untrusted = not self.norm_is_conclusive
        self._blocks_autograd = False
        self._twice_differentiable: bool | None = None

    def compute(self, x: Tensor) -> Tensor:
        before = mutation_count(x)
        value = self.field(x, *self.args)
        if mutation_count(x) != before:
            raise ValueError("field changed x in place. Let it work on a copy.")
        return as_vector(value, x, "field")

    def call_at_zero(self, x: Tensor, healthy: Tensor | None) -> Tensor:
        if healthy is None:
            return self.call(x)
        # Zero times NaN would reach the parameters that the items share, so the items that are
        # not finite borrow a healthy point, and NaN leaves the arguments.
        original, flags = self.args, healthy.flatten()
        donor = int(flags.int().argmax())
        borrowed = plain(x).reshape(len(flags), -1)[donor]
        x = torch.where(flags[:, None], x.reshape(len(flags), -1), borrowed).reshape(x.shape)
        self.args = tuple(map(_without_nan, original))
        try:
            return self.call(x)
        finally:
            self.args = original

    def sensitivity(self, point: Point) -> Tensor:
        """The slope, unless the value is all rounding of terms that are far larger than that.

        Then its part outside the tangent space is as large as the rest, and as rough.
        """
        self.shrink = 1.0
        slope, self.shrink = measure_slope(self, point)
        slope, space = slope * self.unit, point.space
        if space.flat:
            return slope
        normal = space.largest(point.value - space.project(point.value)) * self.unit
        rounding = eps_of(slope) * space.length
        suspect = (normal > 0.02 * space.largest(point.value) * self.unit) & (
            normal > 30 * rounding * slope
        )
        if not bool(suspect.any()):
            return slope
        noise = self.rounding_noise(point)
        repeatable = space.largest(self.evaluate(space).value - point.value) == 0
        explained = suspect & repeatable & (normal <= 10 * noise)
        return torch.where(explained, torch.maximum(slope, noise / rounding), slope)

    def rounding_share(self, point: Point, size: Tensor) -> Tensor | float:
        # One large entry of x that the field hardly feels must not loosen the rest.
        if not point.space.flat or isinstance(self.extent, Tensor):
            return 1.0
        at_origin = point.space.length < self.length(point.space)
        if is_long_on_host(point.x) and bool((at_origin | (point.space.length == 0)).all()):
            return 1.0
        share = 4 * entrywise_change(self, point) * self.unit / size
        return torch.where((share > 0) & ~at_origin, share.clamp(max=1), 1.0)

    def require_tangent(self, point: Point, scale: Tensor) -> None:
        space = point.space
        if space.flat:
            return
        checks.refuse(
            (normal_share(point, scale / self.unit) > 1).reshape(space.batch),
            f"The value of field is not tangent to the {space.manifold.name} manifold",
            "Return manifold.proju(x, value), or manifold.egrad2rgrad(x, value) for a gradient.",
        )

    def own_product(self, point: Point) -> Product:
        def product(v: Tensor) -> Tensor:
            self.count(products=1)
            return point.space.project(as_vector(self.jvp(point.x, v, *self.args), v, "field.jvp"))

        return product

    def jacobian(self, point: Point, scale: Tensor) -> LinearMap:
        space = point.space
        if self.jvp is not None:
            return LinearMap(space, space.project, self.own_product(point), scale)
        differences, graph = Differences(self, point), self.graph(point)
        if graph is not None and (self._twice_differentiable is None or not self.differentiable):
            self.differentiable = check_graph(graph, differences, scale)[0]
            self._twice_differentiable = is_transpose(graph.apply, graph, scale, 0.5)
        if graph is None or not self.differentiable:
            return LinearMap(space, space.project, differences, scale)
        apply = graph.apply if self._twice_differentiable else differences
        return LinearMap(space, space.project, apply, scale, graph.adjoint)

    def jacobian_at_zero(self, point: Point, scale: Tensor) -> LinearMap:
        space, differences, graph = point.space, Differences(self, point), self.graph(point)
        if graph is None:
            bend = space.safe_norm(differences.slope_and_bend(space.random_direction())[1])
        else:
            self.differentiable, bend = check_graph(graph, differences, scale)
        # The Jacobian here differs from the one at the true zero by about the residual, over
        # the distance in which the field bends.
        curvature = bend / scale if space.flat else (bend / scale).clamp(min=1)
        uncertainty = (10 * point.norm * self.unit * curvature).nan_to_num(0.0, 0.0)
        adjoint: Product
        if graph is not None and self.differentiable:
            apply, adjoint = lazy_apply(graph, differences, scale), graph.adjoint
        else:
            product: Product = differences.along_axis if space.flat else differences
            if self.jvp is not None:
                product = self.own_product(point)
            apply, adjoint = assemble(product, point)
            if self.jvp is None and not differences.are_steady(scale):
                apply = adjoint = refusal("finite differences of it do not settle")
            uncertainty = uncertainty + 10 * eps_of(point.x) ** (2 / 3) * scale
        uncertainty = torch.minimum(uncertainty, 1e-3 * scale)
        return LinearMap(space, space.project, apply, scale, adjoint, uncertainty=uncertainty)

    def graph(self, point: Point) -> Graph | None:
        if self._blocks_autograd:
            return None
        try:
            return Graph(self, point)
        except RuntimeError as error:
            if not blocks_autograd(error):
                raise
            self.differentiable, self._blocks_autograd = False, True
            return None


def with_preconditioner(
    jacobian: LinearMap,
    preconditioner: Callable[[Tensor, Tensor], Any] | None,
    field: Evaluator,
    x: Tensor,
) -> LinearMap:
    if preconditioner is None:
        return jacobian

    def precondition(v: Tensor) -> Tensor:
        # It need only be rough, so it keeps the dtype that it was written for.
        given = (x.float(), v.float()) if field.is_widened else (x, v)
        return as_vector(preconditioner(*given), v, "preconditioner")

    return replace(jacobian, precondition=precondition, solve=None)


def normal_share(point: Point, scale: Tensor) -> Tensor:
    """The value's part outside the tangent space, over the most that rounding explains."""
    space, value = point.space, point.value
    # Largest entries, as the metric means nothing off the tangent space.
    typical = scale * space.length * space.largest(space.random_direction())
    allowed = 1e-3 * space.largest(value) + 30 * eps_of(value) ** 0.5 * typical
    return torch.where(typical > 0, space.largest(value - space.project(value)) / allowed, 0.0)


def as_vector(value: object, x: Tensor, source: str) -> Tensor:
    """What `source` returned for `x`, as a tensor of the same shape, dtype and device."""
    vector = to_any_tensor(value, f"The value of {source}")
    if vector.shape != x.shape:
        raise ValueError(
            f"{source} returned shape {tuple(vector.shape)} for x of shape {tuple(x.shape)}. "
            "It must return one tangent vector for each point; for a batch of problems, "
            "expand x0 to the batch's shape."
        )
    if isinstance(value, Tensor) and value.device != x.device:
        raise ValueError(f"{source} returned a value on device {value.device} for x on {x.device}.")
    return vector.to(x.device, x.dtype)


def _without_nan(arg: Any) -> Any:
    is_dense_float = (
        isinstance(arg, Tensor) and arg.is_floating_point() and arg.layout == torch.strided
    )
    return torch.where(arg.isnan(), 1.0, arg) if is_dense_float else arg


def formula(field: Any, name: str) -> Any:
    """The method `name`, unless a subclass or a hook has since changed the field's value."""
    if getattr(field, "_forward_hooks", None) or getattr(field, "_forward_pre_hooks", None):
        return None
    for owner in (field, *type(field).__mro__):
        members = getattr(owner, "__dict__", {})
        if name in members:
            return getattr(field, name)
        if "forward" in members or "__call__" in members:
            break
    return None
