"""Unknowns that are tuples or complex, as the one real tensor that the solvers take."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ._base import validation
from ._base.convert import (
    complex_dtype,
    is_complex,
    require_device,
    rounding_of,
    to_complex_tensor,
    to_tensor,
)
from ._base.modes import detached, no_autograd
from ._evaluation.black_box import as_vector, formula
from ._options import Options
from .fields._gradient import CostByItem, Gradient
from .manifolds._adapter import (
    checked_space,
    in_real_coordinates,
    require_shape,
    resolve_manifold,
    same_geometry,
)
from .manifolds._complex import to_complex, to_real
from .manifolds._geoopt import geoopt
from .manifolds._geoopt_spaces import split_product


def has_parts(x: Any, manifold: Any) -> bool:
    if manifold is None:
        return isinstance(x, tuple) and any(hasattr(part, "manifold") for part in x)
    return isinstance(manifold, (tuple, list, nn.ModuleList))


class Substitution(abc.ABC):
    """The solver's unknown, from `start` on `manifold`, for the user's on the `given` one."""

    given: Any
    manifold: Any
    start: Any

    @abc.abstractmethod
    def outward(self, x: Any) -> Any:
        """The user's point or vector."""

    @abc.abstractmethod
    def inward(self, value: Any, like: Any, source: str) -> Any:
        """The solver's vector for what `source` has returned at the user's point `like`."""

    def arguments(self, x: Any, args: Sequence[Any]) -> Sequence[Any]:
        return args

    def field(self, field: Any) -> nn.Module:
        validation.function(field, "field")
        if formula(field, "_evaluator_with") and same_geometry(field.manifold, self.given):
            kind = CostByItem if isinstance(field, CostByItem) else Gradient
            return kind(_Cost(field.cost, self), self.manifold)
        return _Field(field, self)

    def function(
        self, function: Callable[..., Any], source: str, vectors: int
    ) -> Callable[..., Any]:
        """The user's `function`, whose first few arguments and whose value are `vectors`."""

        def call(*arguments: Any) -> Any:
            given = [self.outward(vector) for vector in arguments[:vectors]]
            value = function(*given, *self.arguments(arguments[0], arguments[vectors:]))
            return self.inward(value, given[0], source)

        return call

    def options(self, options: Options) -> Options:
        solver, adjoint = self._adapted(options.solver), self._adapted(options.adjoint)
        adapted: Options = replace(self._adapted(options), solver=solver, adjoint=adjoint)
        return adapted

    def _adapted(self, settings: Any) -> Any:
        """Options, a solver or an `Adjoint`, with its preconditioner changed to fit."""
        if getattr(settings, "newton", None) is not None:
            return replace(settings, newton=self._adapted(settings.newton))
        if (own := getattr(settings, "preconditioner", None)) is None:
            return settings
        return replace(settings, preconditioner=self.function(own, "preconditioner", 2))


class Parts(Substitution):
    """A tuple as one point of a product manifold.

    The parts share one batch. A `Euclidean()` part takes whatever dimensions follow that.
    """

    def __init__(self, x: Any, manifolds: Any, name: str) -> None:
        manifolds, names = _named_manifolds(x, manifolds, name)
        parts = list(map(to_tensor, x, names))
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
        for index, (given, manifold, label) in enumerate(zip(x, manifolds, names)):
            require_device(parts[index].device, parts[0].device, label)
            with no_autograd():
                values = detached(parts[index]).to(dtype)
                parts[index] = checked_space(manifold, values, label, rounding_of(given)).x
        batches = [p.shape[: p.ndim - m.ndim] for p, m in zip(parts, manifolds) if m.ndim]
        self.batch = batch = batches[0] if batches else ()
        if len(set(batches)) > 1 or any(part.shape[: len(batch)] != batch for part in parts):
            raise ValueError(
                f"The parts of {name} have shapes {[tuple(part.shape) for part in parts]}, so they "
                "share no batch. If a part is many points of one problem, wrap its manifold in "
                "torchrdf.manifolds.Power."
            )
        self.shapes = [part.shape[len(batch) :] for part in parts]
        self.given = nn.ModuleList(manifolds)
        self.manifold = geoopt.ProductManifold(*zip(manifolds, map(tuple, self.shapes)))
        with no_autograd():
            self.start = self._join(parts)

    def outward(self, x: Tensor) -> tuple[Tensor, ...]:
        return tuple(split_product(self.manifold, x))

    def inward(self, value: Any, like: Any, source: str) -> Tensor:
        _require_parts(value, len(like), source)
        return self._join([as_vector(v, x, source) for v, x in zip(value, like)])

    def _join(self, parts: list[Tensor]) -> Tensor:
        sizes = (shape.numel() for shape in self.shapes)
        return torch.cat([part.reshape(*self.batch, size) for part, size in zip(parts, sizes)], -1)


class ComplexParts(Substitution):
    """Complex unknowns as their real and imaginary parts. In a tuple, some may be real."""

    def __init__(self, x: Any, manifolds: Any, name: str, others: Sequence[Any]) -> None:
        """The precision is the widest of x and the complex tensors among the `others`."""
        self.is_tuple = has_parts(x, manifolds)
        if self.is_tuple:
            parts, (manifolds, names) = x, _named_manifolds(x, manifolds, name)
            self.given = nn.ModuleList(manifolds)
        else:
            self.given = resolve_manifold(manifolds, x, name)
            parts, manifolds, names = [x], [self.given], [name]
        wide = any(isinstance(t, Tensor) and t.ndim and t.dtype == torch.complex128 for t in others)
        # Of each complex part; None for a real one.
        self.ndims: list[int | None] = []
        starts, spaces = [], []
        for part, manifold, label in zip(parts, manifolds, names):
            point = to_complex_tensor(part, label) if is_complex(part) else None
            self.ndims.append(None if point is None else point.ndim)
            if point is not None:
                require_shape(manifold, point, label)
                part = to_real(point.to(torch.complex128) if wide else point)
                manifold = in_real_coordinates(manifold)
            starts.append(part)
            spaces.append(manifold)
        self.start, self.manifold = self._packed(starts), self._packed(spaces)

    def outward(self, x: Any) -> Any:
        pairs = zip(x if self.is_tuple else [x], self.ndims)
        return self._packed([t if ndim is None else to_complex(t, ndim) for t, ndim in pairs])

    def inward(self, value: Any, like: Any, source: str) -> Any:
        if self.is_tuple:
            _require_parts(value, len(like), source)
        pairs = zip(value, like) if self.is_tuple else [(value, like)]
        return self._packed(
            [to_real(as_vector(v, x, source)) if x.is_complex() else v for v, x in pairs]
        )

    def arguments(self, x: Any, args: Sequence[Any]) -> Sequence[Any]:
        dtype = complex_dtype((x[0] if self.is_tuple else x).dtype)
        return [
            arg.to(dtype) if isinstance(arg, Tensor) and arg.is_complex() else arg for arg in args
        ]

    def _packed(self, parts: list[Any]) -> Any:
        return tuple(parts) if self.is_tuple else parts[0]


def _named_manifolds(x: Any, manifolds: Any, name: str) -> tuple[list[Any], list[str]]:
    manifolds = [None] * len(x) if manifolds is None else list(manifolds)
    if not (isinstance(x, (tuple, list)) and len(x) == len(manifolds) > 0):
        raise ValueError(f"{name} must be a tuple with one part for each of the manifolds.")
    names = [f"{name}[{index}]" for index in range(len(x))]
    return list(map(resolve_manifold, manifolds, x, names)), names


def _require_parts(value: Any, count: int, source: str) -> None:
    if not (isinstance(value, (tuple, list)) and len(value) == count):
        raise ValueError(f"{source} must return a tuple of {count} tangent vectors.")


class _Cost(nn.Module):
    def __init__(self, cost: Callable[..., Any], change: Substitution) -> None:
        super().__init__()
        self.cost, self.change = cost, change

    def forward(self, x: Any, *args: Any) -> Any:
        return self.cost(self.change.outward(x), *self.change.arguments(x, args))


class _Field(nn.Module):
    def __init__(self, field: Any, change: Substitution) -> None:
        super().__init__()
        self.field, self.changed = field, change.function(field, "field", 1)
        self._has_potential = getattr(field, "_has_potential", False)
        self._seeks_minimum = getattr(field, "_seeks_minimum", False)
        if (jvp := formula(field, "jvp")) is not None:
            self.jvp = change.function(jvp, "field.jvp", 2)

    def forward(self, x: Any, *args: Any) -> Any:
        return self.changed(x, *args)
