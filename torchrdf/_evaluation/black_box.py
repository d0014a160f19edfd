"""The plain way to evaluate a field: by calling it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base import validation
from .._base.agreement import Ranks
from .._base.convert import to_any_tensor, to_number_tensor
from .._base.cudnn import EXACT_CUDNN, is_refused_by_cudnn, without_cudnn
from .._base.modes import in_forward_mode, mutation_count, under_transform
from .._base.private import PRIVATE
from .._base.solution import warn_unless_ignored
from .._linalg.dense import eps_of, is_long_on_host, power_of_two
from .._linalg.linear_map import LinearMap, Product
from .._linalg.sharded import ranks_of
from ..manifolds._space import Space
from .evaluator import Evaluator, Point
from .jacobian import (
    SAFETY,
    SLIGHT_SLOPE,
    Comparison,
    Differences,
    Graph,
    assemble,
    blocks_autograd,
    is_transpose,
    lazy_apply,
    refusal,
)
from .masking import without_failed_items
from .probes import entrywise_change, measure_slope
from .sources import fails_at_ties, is_right_in_sources, nodes_since

Result = TypeVar("Result")

# What a factorisation or a distribution raises for input that it cannot take.
DOMAIN_ERRORS = torch.linalg.LinAlgError, ValueError  # type: ignore[attr-defined]

_WRONG_AUTOGRAD = (
    "At the zero, autograd's derivatives of field disagree with finite differences, so the "
    "gradient is wrong. That happens through eigh or svd at repeated values, through a detached "
    "tensor, and through a Function with a wrong or once differentiable backward."
)

# A value is tangent if its normal part is below this share of it, or within so many roundings.
_NORMAL_SHARE, _NORMAL_ROUNDINGS = 1e-3, 30
# With a larger normal part than this share, the whole value may be rounding.
_NOISY_SHARE = 0.02


def bind(field: Callable[..., Any], args: tuple[Any, ...], space: Space) -> Evaluator:
    """The field's own evaluator if it offers one for this space, else the plain one."""
    offer, with_args = formula(field, "_evaluator"), formula(field, "_evaluator_with")
    evaluator = None if offer is None or args else offer(space)
    evaluator = evaluator if with_args is None else with_args(args, space)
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
        self, field: Callable[..., Any], args: tuple[Any, ...] = (), extent: Tensor | None = None
    ) -> None:
        super().__init__(extent)
        self.field, self.args, self.jvp = field, args, formula(field, "jvp")
        self.ranks = ranks_of_field(field, args)
        self.has_potential = getattr(field, "_has_potential", False)
        self.norm_is_conclusive = getattr(field, "_is_isotropic", False)
        self.is_untrusted = not self.norm_is_conclusive
        self._blocks_autograd = self._is_checked = self._avoids_cudnn = self._has_begun = False
        self._twice_differentiable: bool | None = None

    def compute(self, x: Tensor) -> Tensor:
        before = mutation_count(x)
        value = self.call_user(self.field, x)
        if mutation_count(x) != before:
            raise ValueError("field changed x in place. Let it work on a copy.")
        return as_vector(value, x, "field")

    def begin(self, space: Space) -> Point:
        first, self._has_begun = super().begin(space), True
        return first

    def evaluate(self, space: Space) -> Point:
        try:
            return super().evaluate(space)
        except DOMAIN_ERRORS as error:
            return Point(space, self.outside_domain(error, space.x))

    def outside_domain(self, error: Exception, x: Tensor) -> Tensor:
        """NaN for a trial point at which the field has raised. At the start, that is an error."""
        if not self._has_begun:
            raise error
        self.work.note(error)
        return torch.full_like(x, torch.nan)

    def call_user(self, function: Callable[..., Any], x: Tensor) -> Any:
        with np.errstate(**self.numpy_errors):
            if not (self._avoids_cudnn and torch.is_grad_enabled()):
                return EXACT_CUDNN.call(function, x, *self.args)
            with without_cudnn:
                return EXACT_CUDNN.call(function, x, *self.args)

    def around_cudnn(self, work: Callable[..., Result], *args: Any) -> Result:
        """Only a field whose backward pass cuDNN has refused is recorded without it."""
        try:
            return work(*args)
        except RuntimeError as error:
            if self._avoids_cudnn or not is_refused_by_cudnn(error):
                raise
        self._avoids_cudnn = True
        return work(*args)

    def call_at_zero(self, x: Tensor, healthy: Tensor | None) -> Tensor:
        self._first_node = PRIVATE.next_node_number()
        return self.masked(self.call, x, healthy)

    def masked(self, function: Product, x: Tensor, healthy: Tensor | None) -> Tensor:
        """`function(x)`, with the NaN of the other items kept out of shared gradients."""
        if healthy is None:
            return function(x)
        original, self.args = self.args, tuple(map(_without_nan, self.args))
        try:
            return without_failed_items(function, x, healthy)
        finally:
            self.args = original

    def checked_value(
        self, point: Point, x: Tensor, value: Tensor, healthy: Tensor | None, on_failure: str
    ) -> Tensor:
        value = self.call_at_zero(x, healthy) if self._avoids_cudnn else value
        if on_failure == "ignore" or (self.differentiable and not self._decomposes(value)):
            return value
        # Differences can stand in for the derivative in x. None can for the other inputs.
        if not is_right_in_sources(lambda: self.call_at_zero(point.x, healthy), self.active_mask):
            warn_unless_ignored(on_failure, _WRONG_AUTOGRAD)
        return value

    def _decomposes(self, value: Tensor) -> bool:
        """In a mode in which that can be followed up."""
        is_plain = not (under_transform() or in_forward_mode())
        return is_plain and any(map(fails_at_ties, nodes_since(self._first_node, value)))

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
        suspect = normal > _NOISY_SHARE * space.largest(point.value) * self.unit
        suspect &= normal > _NORMAL_ROUNDINGS * rounding * slope
        if not bool(suspect.any()):
            return slope
        noise = self.rounding_noise(point)
        repeatable = space.largest(self.evaluate(space).value - point.value) == 0
        explained = suspect & repeatable & (normal <= SAFETY * noise)
        return torch.where(explained, torch.maximum(slope, noise / rounding), slope)

    def rounding_share(self, point: Point, size: Tensor) -> Tensor | float:
        # One large entry of x that the field hardly feels must not loosen the rest.
        if not point.space.flat or self.extent is not None:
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
        validation.refuse(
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
        differences, graph = Differences(self, point), self.checked_graph(point, scale)
        if graph is None:
            return LinearMap(space, space.project, differences, scale)
        if self._twice_differentiable is None:
            self._twice_differentiable = is_transpose(graph.apply, graph, scale, 0.5)
        apply = graph.apply if self._twice_differentiable else differences
        return LinearMap(space, space.project, apply, scale, graph.adjoint)

    def checked_graph(self, point: Point, scale: Tensor) -> Graph | None:
        """None unless autograd has agreed with a difference, here or at an earlier point."""
        return self.around_cudnn(self._checked_graph, point, scale)

    def _checked_graph(self, point: Point, scale: Tensor) -> Graph | None:
        graph = self.graph(point)
        if graph is not None and not (self._is_checked and self.differentiable):
            self.differentiable = Comparison(graph, Differences(self, point)).clears_autograd(scale)
            self._is_checked = True
        return graph if self.differentiable else None

    def jacobian_at_zero(self, point: Point, scale: Tensor | None) -> LinearMap:
        return self.around_cudnn(self._jacobian_at_zero, point, scale)

    def _jacobian_at_zero(self, point: Point, scale: Tensor | None) -> LinearMap:
        space, differences, graph = point.space, Differences(self, point), self.graph(point)
        check = None if graph is None else Comparison(graph, differences)
        if scale is None:
            if not (check and check.confirms_slope()):
                return self._jacobian_at_zero(point, self.measured_scale(point))
            scale = power_of_two(check.slope)
        if check is None:
            bend = space.safe_norm(differences.slope_and_bend(space.random_direction())[1])
        else:
            self.differentiable, bend = check.clears_autograd(scale), check.bend
            self.adjoint_sample = check.sample if self.is_untrusted else None
        # The Jacobian here differs from the one at the true zero by about the residual, over
        # the distance in which the field bends.
        curvature = bend / scale if space.flat else (bend / scale).clamp(min=1)
        uncertainty = (SAFETY * point.norm * self.unit * curvature).nan_to_num(0.0, 0.0)
        adjoint: Product
        if graph is not None and self.differentiable:
            apply, adjoint = lazy_apply(graph, differences, scale), graph.adjoint
        else:
            apply, adjoint = self.without_autograd(point, scale)
            uncertainty = uncertainty + SAFETY * eps_of(point.x) ** (2 / 3) * scale
        uncertainty = torch.minimum(uncertainty, SLIGHT_SLOPE * scale)
        return LinearMap(space, space.project, apply, scale, adjoint, uncertainty=uncertainty)

    def without_autograd(self, point: Point, scale: Tensor) -> tuple[Product, Product]:
        """The products with the Jacobian and with its adjoint."""
        if self.jvp is not None:
            return assemble(self.own_product(point), point)
        differences = Differences(self, point)
        if not differences.are_steady(scale):
            refuse = refusal("finite differences of it do not settle")
            return refuse, refuse
        return assemble(differences.along_axis if point.space.flat else differences, point)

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


def normal_share(point: Point, scale: Tensor) -> Tensor:
    """The value's part outside the tangent space, over the most that rounding explains."""
    space, value = point.space, point.value
    # Largest entries, as the metric means nothing off the tangent space.
    typical = scale * space.length * space.largest(space.random_direction())
    allowed = (
        _NORMAL_SHARE * space.largest(value) + _NORMAL_ROUNDINGS * eps_of(value) ** 0.5 * typical
    )
    return torch.where(typical > 0, space.largest(value - space.project(value)) / allowed, 0.0)


def as_vector(value: object, x: Tensor, source: str) -> Tensor:
    """What `source` returned for `x`, as a tensor of the same shape, dtype and device."""
    like_x = x.shape, x.dtype, x.device
    if type(value) is Tensor and (value.shape, value.dtype, value.device) == like_x:
        return value
    vector = (to_number_tensor if x.is_complex() else to_any_tensor)(
        value, f"The value of {source}"
    )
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
