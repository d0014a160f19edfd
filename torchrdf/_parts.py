"""An unknown of several parts, as one point of a product manifold."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ._base import checks
from ._base.convert import require_device, rounding_of, to_tensor
from ._base.modes import plain, untracked
from ._evaluation.black_box import as_vector, formula
from .fields._gradient import CostByItem, Gradient
from .manifolds._adapter import checked_space, resolve_manifold, same_geometry
from .manifolds._geoopt import geoopt
from .manifolds._geoopt_spaces import split_product


def has_parts(x: Any, manifold: Any) -> bool:
    if manifold is None:
        return isinstance(x, tuple) and any(hasattr(part, "manifold") for part in x)
    return isinstance(manifold, (tuple, list, nn.ModuleList))


class Parts:
    """The parts share one batch. A `Euclidean()` part takes whatever dimensions follow that."""

    def __init__(self, x: Any, manifolds: Any, name: str) -> None:
        manifolds = [None] * len(x) if manifolds is None else list(manifolds)
        if not (isinstance(x, (tuple, list)) and len(x) == len(manifolds) > 0):
            raise ValueError(f"{name} must be a tuple with one part for each of the manifolds.")
        names = [f"{name}[{index}]" for index in range(len(x))]
        manifolds = list(map(resolve_manifold, manifolds, x, names))
        parts = list(map(to_tensor, x, names))
        dtype = functools.reduce(torch.promote_types, (part.dtype for part in parts))
        for index, (given, manifold, label) in enumerate(zip(x, manifolds, names)):
            require_device(parts[index].device, parts[0].device, label)
            with untracked():
                values = plain(parts[index]).to(dtype)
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
        self._manifolds = nn.ModuleList(manifolds)
        self.manifold = geoopt.ProductManifold(*zip(manifolds, map(tuple, self.shapes)))
        with untracked():
            self.start = self._join(parts)

    def split(self, x: Tensor) -> tuple[Tensor, ...]:
        return tuple(split_product(self.manifold, x))

    def joined_field(self, field: Any) -> nn.Module:
        checks.function(field, "field")
        if formula(field, "_evaluator_with") and same_geometry(field.manifold, self._manifolds):
            kind = CostByItem if isinstance(field, CostByItem) else Gradient
            return kind(_JoinedCost(field.cost, self), self.manifold)
        return _Joined(field, self)

    def joined(
        self, function: Callable[..., Any], source: str, vectors: int
    ) -> Callable[..., Tensor]:
        """`function`, whose first few arguments and whose value are tuples, on joined points."""

        def call(*arguments: Any) -> Tensor:
            tuples = [self.split(vector) for vector in arguments[:vectors]]
            value = function(*tuples, *arguments[vectors:])
            if not (isinstance(value, (tuple, list)) and len(value) == len(self.shapes)):
                raise ValueError(
                    f"{source} must return a tuple of {len(self.shapes)} tangent vectors."
                )
            return self._join([as_vector(v, x, source) for v, x in zip(value, tuples[0])])

        return call

    def adapted(self, settings: Any) -> Any:
        """Options, a solver or an `Adjoint`, with its preconditioner made to take joined points."""
        if getattr(settings, "newton", None) is not None:
            return replace(settings, newton=self.adapted(settings.newton))
        own = getattr(settings, "preconditioner", None)
        return (
            settings
            if own is None
            else replace(settings, preconditioner=self.joined(own, "preconditioner", 2))
        )

    def _join(self, parts: list[Tensor]) -> Tensor:
        sizes = (shape.numel() for shape in self.shapes)
        return torch.cat([part.reshape(*self.batch, size) for part, size in zip(parts, sizes)], -1)


class _JoinedCost(nn.Module):
    def __init__(self, cost: Callable[..., Any], parts: Parts) -> None:
        super().__init__()
        self.cost, self.split = cost, parts.split

    def forward(self, x: Tensor, *args: Any) -> Any:
        return self.cost(self.split(x), *args)


class _Joined(nn.Module):
    def __init__(self, field: Any, parts: Parts) -> None:
        super().__init__()
        self.field, self.joined = field, parts.joined(field, "field", 1)
        self._has_potential = getattr(field, "_has_potential", False)
        self._seeks_minimum = getattr(field, "_seeks_minimum", False)
        if (jvp := formula(field, "jvp")) is not None:
            self.jvp = parts.joined(jvp, "field.jvp", 2)

    def forward(self, x: Tensor, *args: Any) -> Tensor:
        return self.joined(x, *args)
