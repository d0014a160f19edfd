"""How solvers and gradients see a field."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._base.agreement import Ranks
from .._linalg.dense import Factor, eps_of, power_of_two, room_for, scaled, select
from .._linalg.linear_map import LinearMap
from ..manifolds._space import Space

if TYPE_CHECKING:
    from .preconditioner import Preconditioner

AnyEvaluator = TypeVar("AnyEvaluator", bound="Evaluator")

# The most of the start's length that stands in for that of a zero at the origin.
_SLIVER = 1e-6
# A probe for rounding moves x by so many roundings, and by at least this share of its size. On a
# curved space it is a share of a central difference's step.
_NOISE_ROUNDINGS, _LEAST_NOISE_STEP, _CURVED_NOISE_STEP = 200, 1e-7, 0.2


@dataclass(eq=False)
class Point:
    """A field at one point, with `value` and `norm` in the evaluator's `unit`.

    Attributes:
        carry: what the evaluator keeps for reuse.
        age: the steps over which that has been updated, and so has gathered rounding.
        valid: where the step to this point was one, if that may not be everywhere.
    """

    space: Space
    value: Tensor
    carry: tuple[Tensor, ...] = ()
    age: int = 0
    valid: Tensor | None = None

    @property
    def x(self) -> Tensor:
        return self.space.x

    @cached_property
    def norm(self) -> Tensor:
        """NaN where the point is not valid. A probe never asks for it."""
        norm = self.space.norm(self.value)
        return norm if self.valid is None else torch.where(self.valid, norm, torch.nan)

    def with_norm(self, norm: Tensor) -> Point:
        point = Point(self.space, self.value, self.carry, self.age)
        vars(point)["norm"] = norm
        return point

    def valid_at(self, valid: Tensor | None) -> Point:
        return self if valid is None else Point(self.space, self.value, self.carry, self.age, valid)

    def where(self, mask: Tensor, other: Point) -> Point:
        """This point where `mask` holds, and `other` elsewhere."""
        return Point(
            self.space.where(mask, other.space),
            select(mask, self.value, other.value),
            tuple(torch.where(mask, a, b) for a, b in zip(self.carry, other.carry)),
            max(self.age, other.age),
        ).with_norm(torch.where(mask, self.norm, other.norm))


@dataclass
class Work:
    """What a solve has spent, in whichever dtype."""

    evaluations: int = 0
    products: int = 0
    _merged: bool = False
    # The last error that the field raised at a trial point.
    error: str = ""

    @property
    def total(self) -> int:
        return self.evaluations + self.products

    def add(self, evaluations: int, products: int) -> None:
        self.evaluations += evaluations + products * self._merged
        self.products += products * (not self._merged)

    def note(self, error: Exception) -> None:
        self.error = f"{type(error).__name__}: {error}"

    @contextmanager
    def as_evaluations(self) -> Iterator[None]:
        """Meanwhile a product counts as an evaluation."""
        self._merged = True
        try:
            yield
        finally:
            self._merged = False


class Ray(Protocol):
    def __call__(self, step: Factor, short: bool = False) -> Point:
        """The field after `step`. A `short` one is a probe, which need hold only to first order."""


class Evaluator(abc.ABC):
    """Evaluates and counts one field for one solve.

    Values are divided by `unit`, a power of two near the size of the Jacobian, so that the
    solvers see the same numbers whatever the field's scale.
    """

    # Whether the field is the gradient of a cost whose minima are the zeros of interest.
    has_potential = False
    # Whether Jacobian products are so much cheaper than evaluations that Newton should start.
    prefers_newton = False
    # Whether autograd can follow `compute` in x. `jacobian_at_zero` finds that out.
    differentiable = True
    # Whether a small norm of the residual is enough: if the Jacobian has one size in all
    # directions, or if the problem has a check of its own.
    norm_is_conclusive = False
    # Whether the field is a user's, and so might be random, or mix the items of a batch.
    is_untrusted = False
    # Whether its value is tangent by construction, even if it is a user's.
    is_tangent = False
    # Whether the Jacobian takes a point with more leading dimensions than the problem has.
    takes_stacks = False
    # Whether the user gave float32, and this computes in float64.
    is_widened = False
    # Those that must evaluate the field together.
    ranks: Ranks | None = None
    # The user's, for every method, the test for a saddle and the backward solve.
    preconditioner: Preconditioner | None = None
    # The least relative residual that the products of `jacobian_at_zero` allow.
    least_rtol = 0.0
    # The items whose derivatives must be right.
    active_mask: Tensor | bool = True
    # A random vector and its image, if `jacobian_at_zero` has applied its adjoint to one.
    adjoint_sample: tuple[Tensor, Tensor] | None = None

    def __init__(self, extent: Tensor | None = None) -> None:
        self.work = Work()
        # The loop silences NumPy for its own scalars. The user's code must not notice.
        self.numpy_errors = np.geterr()
        self.unit: Tensor | float = 1.0
        # In a flat space: a length that the field is known to have beside that of x, and the
        # share of x's length over which the field is still smooth.
        self.extent = extent
        self.shrink: Tensor | float = 1.0
        self._scale: Tensor | None = None
        self._starts: list[Tensor] = []

    @abc.abstractmethod
    def compute(self, x: Tensor) -> Tensor:
        """The field's own value, differentiable if the caller's mode allows."""

    @abc.abstractmethod
    def jacobian(self, point: Point, scale: Tensor) -> LinearMap:
        """The Jacobian for a Newton step, in the field's own units."""

    def jacobian_at_zero(self, point: Point, scale: Tensor | None) -> LinearMap:
        """The Jacobian for derivatives. It must stay right after the caller has moved on.

        Without a `scale`, it measures one.
        """
        return self.jacobian(point, self.measured_scale(point) if scale is None else scale)

    def measured_scale(self, point: Point) -> Tensor:
        return power_of_two(self.sensitivity(point))

    def aim_for(self, accuracy: float) -> None:
        """Hear the tolerance, relative to the field's scale, in case it allows a cheaper way."""
        return

    def require_unchanged(self) -> None:
        """Raise if `jacobian_at_zero` no longer belongs to the field that was solved."""
        return

    def require_tangent(self, point: Point, scale: Tensor) -> None:
        """Raise if the value is not tangent. A built-in formula needs no check."""
        return

    def call_at_zero(self, x: Tensor, healthy: Tensor | None) -> Tensor:
        """The evaluation that gradients flow through. Other items' NaN must stay out of it."""
        return self.call(x)

    def take(self, preconditioner: Preconditioner | None) -> None:
        self.preconditioner = preconditioner

    def set_active_mask(self, items: Tensor) -> None:
        self.active_mask = items

    def checked_value(
        self, point: Point, x: Tensor, value: Tensor, healthy: Tensor | None, on_failure: str
    ) -> Tensor:
        """The `value` from `call_at_zero`, once `jacobian_at_zero` has put autograd to the test."""
        return value

    def count(self, evaluations: int = 0, products: int = 0) -> None:
        """Note work that was done on the field's behalf."""
        self.work.add(evaluations, products)

    def widening(self: AnyEvaluator, narrow: Evaluator) -> AnyEvaluator:
        """This evaluator, which goes on in float64 with the work of a `narrow` one."""
        self.work, self.is_widened = narrow.work, True
        self.preconditioner = narrow.preconditioner and narrow.preconditioner.widened()
        return self

    def begin(self, space: Space) -> Point:
        """The first point of a search, in the field's own units."""
        self.unit, self._scale = 1.0, None
        return self.evaluate(space)

    def rescale(self, point: Point, scale: Tensor) -> Point:
        """Take a unit near `scale` from now on, and give `point` in it."""
        # A problem that is not finite shows that in its norm, and keeps NaN out of the steps.
        if scale is self._scale:
            return replace(point, value=point.value.nan_to_num(0.0, 0.0, 0.0)).with_norm(point.norm)
        unit, self._scale = power_of_two(scale), scale
        value = torch.mul(point.value, self.unit / unit, out=room_for(point.value))
        self.unit = unit
        norm = point.space.norm(value)
        return replace(point, value=value.nan_to_num_(0.0, 0.0, 0.0)).with_norm(norm)

    def residual(self, point: Point) -> Tensor:
        """The norm of the field in its own units."""
        return scaled(point.space.safe_norm(point.value), self.unit)

    def call(self, x: Tensor) -> Tensor:
        self.count(evaluations=1)
        return self.compute(x)

    def evaluate(self, space: Space) -> Point:
        return self.point(space, self.call(space.x))

    def point(
        self, space: Space, value: Tensor, carry: tuple[Tensor, ...] = (), age: int = 0
    ) -> Point:
        # A user's field may write to the tensor that it returned, so that is always copied.
        if self.is_untrusted or isinstance(self.unit, Tensor):
            value = value / self.unit
        return Point(space, value, carry, age)

    def ray(self, point: Point, direction: Tensor) -> Ray:
        """The field along `step * direction`. Its norm is NaN where the step is not valid."""

        def trial(step: Factor, short: bool = False) -> Point:
            space, valid = point.space.along(direction, step)
            return self.evaluate(space).valid_at(valid)

        return trial

    def length(self, space: Space) -> Tensor:
        """The size of x. A zero at the origin has none, so a sliver of the start's stands in."""
        if not space.flat:
            return space.length
        share = min(eps_of(space.x) ** 0.5, _SLIVER)
        return self._at_least(space, self._start_lengths(space)[0], share)

    def probe_length(self, space: Space, share_of_start: float = 0.01) -> Tensor:
        """The length against which a probe is short. It is never zero."""
        if not space.flat:
            return space.length
        length = self._at_least(space, self._start_lengths(space)[1], share_of_start)
        return scaled(length, self.shrink)

    def _at_least(self, space: Space, start: Tensor, share: float) -> Tensor:
        length = torch.maximum(space.length, scaled(start, share))
        return length if self.extent is None else length + self.extent

    def _start_lengths(self, space: Space) -> list[Tensor]:
        if not self._starts:
            self._starts = [space.length, torch.where(space.length > 0, space.length, 1.0)]
        return self._starts

    def lengthen_probes(self, mask: Tensor) -> None:
        """A start near the origin says nothing of the problem's size; assume at least 1."""
        if self._starts:
            self._starts[1] = torch.where(mask, self._starts[1].clamp(min=1), self._starts[1])

    @abc.abstractmethod
    def sensitivity(self, point: Point) -> Tensor:
        """How fast the field changes around `point`, in its own units."""

    def rounding_share(self, point: Point, size: Tensor) -> Tensor | float:
        """The share of `size`, the sensitivity times the length, that rounding x can reach."""
        return 1.0

    def rounding_noise(self, point: Point) -> Tensor:
        """The size of a second difference so short that it shows only rounding."""
        space, eps = point.space, eps_of(point.x)
        # Far from its origin, a flat space can bend within any fixed share of the size of x.
        share = (
            max(_NOISE_ROUNDINGS * eps, _LEAST_NOISE_STEP)
            if space.flat
            else _CURVED_NOISE_STEP * eps ** (1 / 3)
        )
        step = share * space.length.clamp(min=1)
        ray = self.ray(point, space.random_direction())
        bend = space.safe_norm(ray(step).value + ray(-step).value - 2 * point.value)
        return bend.nan_to_num(0.0, 0.0) * self.unit
