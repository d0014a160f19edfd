"""The question that the eigenvalue methods answer, and their answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._linalg.linear_map import Product
from .._linalg.operators import Operator
from .._verdict.tolerances import LEVELS


class Budget:
    """Where a method reports its steps. This one only counts, and stands in for a monitor."""

    def __init__(self, remaining: int) -> None:
        self.remaining = remaining

    def spend(self, x: Callable[[], Tensor], residual: Tensor | None, phase: str) -> None:
        """Note a step. With no `residual`, the next evaluation of the field will give it."""
        self.remaining -= 1


@dataclass(frozen=True)
class EigenTask:
    """Find the `p` lowest eigenpairs of `sign * operator`.

    Attributes:
        tolerance: on the norm of all p residuals; None for the default of the dtype.
        for_gradient: whether a backward pass will follow, which all eigenpairs would speed up.
        graded: whether to use the slow method that also resolves the small eigenvalues of a
            matrix whose entries differ by many orders.
        given_in: the dtype of the user's matrix, if `operator` is a wider copy.
    """

    operator: Operator
    sign: float
    p: int
    batch: tuple[int, ...]
    tolerance: Tensor | None
    budget: Budget
    for_gradient: bool
    precondition: Product | None = None
    graded: bool = False
    given_in: torch.dtype | None = None

    @property
    def width(self) -> int:
        """p and the guard columns, which speed up the last wanted ones and show the gap."""
        wanted = self.p + max(4, self.p // 5)
        return min(wanted + -wanted % (8 if wanted > 12 else 4), self.operator.size)

    def level(self, dtype: torch.dtype, values: Tensor | None = None) -> Tensor:
        """The residual that is near rounding in `dtype`, given the wanted eigenvalues."""
        size = self.operator.magnitude
        if values is not None:
            top = values[..., : self.p].abs().amax(-1, keepdim=True).to(size.dtype)
            spread = (values[..., : self.p] / top).square().mean(-1, keepdim=True).sqrt()
            size = torch.maximum(size, top * spread.nan_to_num(0.0).to(size.dtype))
        result: Tensor = 2 * LEVELS[dtype][0] * self.p**0.5 * size
        return result


@dataclass(frozen=True)
class Eigenpairs:
    """The lowest pairs, wanted ones first: `values` is `(..., 1, k)`, `vectors` is `(..., m, k)`.

    Attributes:
        settled: where the method finished, so that no lower pair has been missed.
        exact: whether the vectors are Ritz vectors to the precision of the operator.
        precondition: an approximate inverse that the method used.
        error: how far rounding may have moved any value, beyond what its residual shows.
    """

    values: Tensor
    vectors: Tensor
    settled: Tensor
    method: str
    exact: bool = True
    precondition: Product | None = None
    error: Tensor | float = 0.0

    def gap(self, p: int) -> Tensor:
        if self.values.shape[-1] == p:
            return torch.full_like(self.values[..., :1], torch.inf)
        return self.values[..., p : p + 1] - self.values[..., p - 1 : p]
