"""Jacobian products by autograd and by finite differences, and checks of one by the other."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._base.private import vjp
from .._linalg.dense import divide, eps_of, scaled
from .._linalg.linear_map import LinearMap, Product
from .._linalg.scaling import entry_sizes
from .evaluator import Evaluator, Point

# The most entries of a point for which a Jacobian is assembled by finite differences.
MAX_ASSEMBLED = 2048
# The most for which autograd is compared with differences unknown by unknown.
_MAX_SEARCHED = 64
# The factor between the steps that are tried for one unknown.
_STRIDE = 30.0
# The relative error of a slope that serves as a scale.
_ROUGHLY = 0.25

_NO_AUTOGRAD = re.compile(
    r"requires? grad|inference|in-?place|derivative|differentia|not implemented|double backward",
    re.IGNORECASE,
)

# A central difference has two thirds of the dtype's digits at best. A derivative must agree with it
# to this share of them; along one axis, where the step is only roughly right, to fewer.
AGREED_DIGITS, _AXIS_DIGITS = 0.4, 0.3
# An error that is estimated from one sample, or from two lengths of step, may be this much larger.
SAFETY = 10
# A difference that changes by this share with its step says nothing of the slope.
_UNSTEADY = 0.1
# A slope below this share of the Jacobian's size counts as none.
SLIGHT_SLOPE = 1e-3


def blocks_autograd(error: RuntimeError) -> bool:
    """Whether torch raised `error` because it cannot differentiate the field."""
    return _NO_AUTOGRAD.search(str(error)) is not None


class Differences:
    """Central differences along the retraction."""

    def __init__(self, evaluator: Evaluator, point: Point, stretch: Tensor | float = 1.0) -> None:
        self.evaluator, self.point, self.space = evaluator, point, point.space
        self.length = evaluator.probe_length(point.space)
        self.step = eps_of(point.x) ** (1 / 3) * stretch * self.length

    def slope_and_bend(
        self, direction: Tensor, stretch: Tensor | float = 1.0
    ) -> tuple[Tensor, Tensor]:
        """The first and second derivative along a unit vector."""
        ray, step = self.evaluator.ray(self.point, direction), scaled(self.step, stretch)
        (up, has_up), (down, has_down) = (
            (trial.value - self.point.value, trial.norm < math.inf)
            for trial in (ray(step), ray(-step))
        )
        # At the edge of the field's domain, one side stands in for both.
        rise = up.where(has_up, -down.where(has_down, 0.0)).nan_to_num(0.0)
        fall = down.where(has_down, -rise).nan_to_num(0.0)
        unit, project = self.evaluator.unit, self.space.project
        return project(rise - fall) * (unit / (2 * step)), project(rise + fall) * (unit / step**2)

    def along_axis(self, axis: Tensor) -> Tensor:
        """The slope along one unknown, by the shortest step that rounding does not spoil.

        A step that suits the whole of x would leap over all features of a small unknown.
        """
        space = self.space
        stretch = (space.total(axis * entry_sizes(space)) / self.length).clamp(max=1)
        # At the origin nothing tells an unknown's size, so the steps start far below any.
        stretch = torch.where(space.length > 0, stretch, eps_of(axis))
        slope, found = torch.zeros_like(axis), space.scalar(False, torch.bool)
        while not bool(found.all()):
            stretch = torch.where(stretch > 1 / _STRIDE, 1.0, stretch)
            near = self.slope_and_bend(axis, stretch)[0]
            converged = ~(stretch < 1)
            if not bool(converged.all()):
                error = space.safe_norm(self.slope_and_bend(axis, 3 * stretch)[0] - near)
                converged |= error < eps_of(axis) ** 0.5 * space.safe_norm(near)
            slope, found = torch.where(found, slope, near), found | converged
            stretch = stretch * _STRIDE
        return slope

    def are_steady(self, scale: Tensor) -> bool:
        """Whether a longer step gives about the same slope."""
        v = self.space.random_direction()
        near, far = (self.slope_and_bend(v, stretch)[0] for stretch in (1.0, 3.0))
        size = self.space.safe_norm(near).maximum(SLIGHT_SLOPE * scale)
        unsteady = self.space.safe_norm(far - near) > _UNSTEADY * size
        return not bool((unsteady & self.evaluator.active_mask).any())

    def steadiest(self) -> tuple[Tensor, Tensor]:
        """The share of the step whose slope a shorter one confirms best, and its relative error."""
        space, v, eps = self.space, self.space.random_direction(), eps_of(self.step)
        best, least, stretch = space.scalar(1.0), space.scalar(math.inf), 1.0
        slope = self.slope_and_bend(v)[0]
        # Rounding x bends a short step, and two such slopes may agree by chance.
        rounding = eps * space.length.maximum(self.length) / self.step
        while bool((least.clamp(max=1) > (rounding / stretch).clamp(min=eps**0.5)).any()):
            shorter = self.slope_and_bend(v, stretch / 3)[0]
            error = divide(space.safe_norm(slope - shorter), space.safe_norm(shorter))
            error = error.maximum(rounding / stretch)
            best, least = best.masked_fill(error < least, stretch), least.minimum(error)
            slope, stretch = shorter, stretch / 3
        return best, least

    def __call__(self, v: Tensor) -> Tensor:
        size = self.space.safe_norm(v)
        return self.slope_and_bend(divide(v, size))[0] * size


def for_axes(field: Evaluator, point: Point) -> LinearMap:
    """The Jacobian for a dense model: any finite differences take steps that fit each unknown."""
    jacobian = field.jacobian(point, point.space.scalar(1.0) * field.unit)
    if isinstance(jacobian.apply, Differences) and jacobian.metric.flat:
        return replace(jacobian, apply=jacobian.apply.along_axis)
    return jacobian


class Graph:
    """The autograd graph of one evaluation."""

    def __init__(self, evaluator: Evaluator, point: Point) -> None:
        self.evaluator, self.space = evaluator, point.space
        with torch.enable_grad():
            self.x = point.x.clone().requires_grad_().view_as(point.x)
            self.value = self.space.project(evaluator.call(self.x))

    def adjoint(self, u: Tensor) -> Tensor:
        self.evaluator.count(products=1)
        return self.space.sharp(_pull(self.value, self.x, self.space.lower(u)))

    def apply(self, v: Tensor) -> Tensor:
        self.evaluator.count(products=1)
        return _pull(*self._transposed, v)

    @cached_property
    def _transposed(self) -> tuple[Tensor, Tensor]:
        # The backward pass is linear in its cotangent, so its own backward pass is the Jacobian.
        with torch.enable_grad():
            cotangent = torch.zeros_like(self.x, requires_grad=True)
            return _pull(self.value, self.x, cotangent, create_graph=True), cotangent


def _pull(output: Tensor, source: Tensor, cotangent: Tensor, create_graph: bool = False) -> Tensor:
    gradient = vjp(output, source, cotangent, create_graph) if output.requires_grad else None
    return torch.zeros_like(cotangent) if gradient is None else gradient


class Comparison:
    """Autograd beside a central difference along the unit vector `v`.

    Attributes:
        slope, bend: the sizes of the first and second derivative by that difference.
        error: how far autograd is from the first; NaN if it has refused.
        sample: the random test vector and its image under the adjoint, unless it has refused.
    """

    def __init__(self, graph: Graph, differences: Differences, v: Tensor | None = None) -> None:
        space = graph.space
        self.graph, self.differences = graph, differences
        self.v = v = space.random_direction() if v is None else v
        self.image, bend = differences.slope_and_bend(v)
        self.slope, self.bend = space.safe_norm(self.image), space.safe_norm(bend)
        # A random test vector would miss an error that is small beside the slope; the slope's own
        # direction would miss a skew one.
        tests = [divide(self.image, self.slope), space.random_direction(1)]
        self.sample: tuple[Tensor, Tensor] | None = None
        try:
            pairs = [(u, graph.adjoint(u)) for u in tests]
            misses = [space.inner(u, self.image) - space.inner(image, v) for u, image in pairs]
            self.error, self.sample = torch.maximum(*(miss.abs() for miss in misses)), pairs[1]
        except RuntimeError as error:
            if not blocks_autograd(error):
                raise
            self.error = space.scalar(math.nan)

    def confirms_slope(self) -> bool:
        """Then the step was neither lost in rounding nor longer than the field's features."""
        return bool((self.error < _ROUGHLY * self.slope).all())

    def _is_near(self, scale: Tensor) -> Tensor:
        return self.error <= eps_of(self.error) ** AGREED_DIGITS * torch.maximum(self.slope, scale)

    def disagrees(self, scale: Tensor) -> Tensor:
        space, differences, error = self.graph.space, self.differences, self.error
        if self.sample is None:
            return space.scalar(True, torch.bool)
        suspect = ~self._is_near(scale) & space.is_finite(self.graph.value)
        suspect &= self.graph.evaluator.active_mask
        if bool(suspect.any()):
            # A kink or rounding spoils the difference itself; then a longer one disagrees with it.
            uncertainty = space.safe_norm(differences.slope_and_bend(self.v, 3.0)[0] - self.image)
            suspect &= ~(error <= SAFETY * uncertainty + self.bend * differences.step)
            suspect &= ~(uncertainty > _UNSTEADY * self.slope)
        return suspect

    def clears_autograd(self, scale: Tensor) -> bool:
        """Whether they agree, or the difference is shown to be at fault."""
        graph, differences, space = self.graph, self.differences, self.graph.space
        if bool(self._is_near(scale).all()) or not bool((suspect := self.disagrees(scale)).any()):
            return True
        if space.flat:
            # In uneven units the difference is at fault, unless each entry moves by its own size.
            v = entry_sizes(space) * space.random_signs(0)
            size = space.safe_norm(v)
            again = Comparison(graph, differences, v / size).disagrees(0 * scale)
            suspect &= again | (size < 0.5 * differences.length)
            if bool(suspect.any()) and space.size <= _MAX_SEARCHED:
                suspect &= ~_agrees_along_axes(graph, differences)
        return not bool(suspect.any())


def agrees_entrywise(graph: Graph, differences: Differences) -> bool:
    """For a symmetric Jacobian. In a norm, its stiff rows would excuse the others."""
    space, stretch = graph.space, differences.steadiest()[0]
    error = allowed = torch.zeros_like(graph.value)
    for seed in range(3):
        v = space.random_direction(seed)
        near, far = (differences.slope_and_bend(v, k * stretch)[0] for k in (1, 3))
        try:
            error = error.maximum((graph.adjoint(v) - near).abs())
        except RuntimeError as refused:
            if not blocks_autograd(refused):
                raise
            return False
        allowed = allowed.maximum(
            eps_of(v) ** AGREED_DIGITS * space.mixed(near) + SAFETY * (far - near).abs()
        )
    wrong = (space.total(~(error <= allowed)) > 0) & space.is_finite(graph.value)
    return not bool((wrong & graph.evaluator.active_mask).any())


def _agrees_along_axes(graph: Graph, differences: Differences) -> Tensor:
    """An entry of 0 shows no unit, so each unknown is tried with steps of every length."""
    space, eps = graph.space, eps_of(graph.x)
    identity = torch.eye(space.size, dtype=graph.x.dtype, device=graph.x.device)
    axes = [axis.reshape(space.point_shape).expand_as(space.x) for axis in identity]
    try:
        rows = torch.stack([graph.adjoint(axis) for axis in axes], -1)
    except RuntimeError as error:
        if not blocks_autograd(error):
            raise
        return space.scalar(False, torch.bool)
    agrees = space.scalar(True, torch.bool)
    for axis, column in zip(axes, rows.reshape(-1, space.size, space.size).unbind(1)):
        column, found, stretch = column.reshape(axis.shape), ~agrees, 1.0
        while stretch > eps**2 and not bool(found.all()):
            error_size = space.safe_norm(differences.slope_and_bend(axis, stretch)[0] - column)
            # A step that is lost in rounding would agree with a column that autograd lacks.
            telling = (space.largest(column) > 0) | (stretch == 1)
            found |= telling & (error_size <= eps**_AXIS_DIGITS * space.safe_norm(column))
            stretch /= _STRIDE**0.5
        agrees &= found
    return agrees


def is_transpose(apply: Product, graph: Graph, scale: Tensor, digits: float) -> bool:
    """Whether `apply` is the map whose adjoint `graph` gives."""
    space = graph.space
    v = space.random_direction()
    try:
        image = apply(v)
    except RuntimeError as error:
        if not blocks_autograd(error):
            raise
        return False
    u = space.random_direction(1) + divide(image, space.safe_norm(image))
    error_size = (space.inner(u, image) - space.inner(graph.adjoint(u), v)).abs()
    wrong = error_size > eps_of(v) ** digits * torch.maximum(space.safe_norm(image), scale) * SAFETY
    wrong |= ~space.is_finite(image) & space.is_finite(graph.value)
    return not bool((wrong & graph.evaluator.active_mask).any())


def lazy_apply(graph: Graph, differences: Differences, scale: Tensor) -> Product:
    """The forward product, chosen at its first use."""
    chosen: list[Product] = []

    def apply(v: Tensor) -> Tensor:
        if not chosen:
            if is_transpose(graph.apply, graph, scale, 0.5):
                chosen.append(graph.apply)
            elif is_transpose(differences, graph, scale, AGREED_DIGITS):
                chosen.append(differences)
            else:
                raise RuntimeError("field has changed between the solve and its backward pass.")
        return chosen[0](v)

    return apply


def refusal(reason: str) -> Product:
    """A product that raises, since a gradient that nobody asks for is no error."""

    def refuse(_: Tensor) -> Tensor:
        raise ValueError(
            f"Autograd cannot follow field in x, and {reason}. Write the field in torch or as a "
            "torch.autograd.Function, or use float64."
        )

    return refuse


def assemble(product: Callable[[Tensor], Tensor], point: Point) -> tuple[Product, Product]:
    """The Jacobian and its adjoint from a matrix, as only autograd gives the adjoint otherwise."""
    space = point.space
    size = math.prod(space.point_shape)
    if size > MAX_ASSEMBLED:
        refuse = refusal(
            f"a point's {size:,} entries are past the limit of {MAX_ASSEMBLED:,} for finite "
            "differences"
        )
        return refuse, refuse
    axes = torch.eye(size, dtype=point.x.dtype, device=point.x.device)
    columns = [
        product(space.project(axis.reshape(space.point_shape).expand_as(point.x))) for axis in axes
    ]
    matrix = torch.stack(columns, -1).reshape(*space.batch, size, size)

    def times(factor: Tensor, v: Tensor) -> Tensor:
        return (factor @ v.reshape(*space.batch, size, 1)).reshape(v.shape)

    return lambda v: times(matrix, v), lambda u: space.sharp(times(matrix.mT, space.lower(u)))
