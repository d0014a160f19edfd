"""Operators made of others, or of a factor."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.modes import detached, is_tracked, may_track
from .dense import weighted_sum
from .operators import DenseOperator, Operator, tracked_product
from .sparse import SparseOperator


class Combination(Operator):
    """A weighted sum of operators, as a constant."""

    def __init__(self, weights: Sequence[Tensor | float], terms: Sequence[Operator]) -> None:
        self.weights, self.terms = weights, terms
        self.dtype, self.device = terms[0].dtype, terms[0].device
        shapes = [term.shape for term in terms] + [getattr(w, "shape", ()) for w in weights]
        self.shape = tuple(torch.broadcast_shapes(*shapes))
        self.is_expensive = any(term.is_expensive for term in terms)
        self.inaccuracy = max(term.inaccuracy for term in terms)

    def multiply(self, x: Tensor) -> Tensor:
        return weighted_sum(self.weights, [term.multiply(x) for term in self.terms])

    def __matmul__(self, x: Tensor) -> Tensor:
        return tracked_product(self, None, x)

    def cast(self, dtype: torch.dtype) -> Operator | None:
        terms = [cast for term in self.terms if (cast := term.cast(dtype)) is not None]
        weights = [w.to(dtype) if isinstance(w, Tensor) else w for w in self.weights]
        return Combination(weights, terms) if len(terms) == len(self.terms) else None


def combine(weights: Sequence[Tensor | float], terms: Sequence[Operator]) -> Operator:
    stored = [matrix for term in terms if (matrix := term.stored()) is not None]
    sparse = [term for term in terms if isinstance(term, SparseOperator)]
    total: Operator = Combination(weights, terms)
    if len(stored) == len(terms):
        total = DenseOperator(weighted_sum(weights, stored))
    elif len(sparse) == len(terms) and not total.batch:
        parts = [
            (term.pattern.rows, term.pattern.columns, (weight * term.values).flatten())
            for weight, term in zip(weights, sparse)
        ]
        total = SparseOperator.of_sum(parts, total)
    # Rounding in the sum goes by its terms, however much they cancel.
    sizes = [(weight * term.magnitude).abs() for weight, term in zip(weights, terms)]
    total.assume_magnitude(sum(sizes[1:], sizes[0]))
    return total


class Gram(Operator):
    """`DᵀD` for `rows` D of shape `(..., n, m)`, without forming it."""

    def __init__(self, rows: Tensor) -> None:
        self.rows, self.values = rows, detached(rows)
        self.dtype, self.device = rows.dtype, rows.device
        self.shape = (*rows.shape[:-2], rows.shape[-1], rows.shape[-1])

    def multiply(self, x: Tensor) -> Tensor:
        return self.values.mT @ (self.values @ x)

    def __matmul__(self, x: Tensor) -> Tensor:
        return self.rows.mT @ (self.rows @ x) if may_track() else self.multiply(x)

    def cast(self, dtype: torch.dtype) -> Operator:
        return self if dtype == self.dtype else Gram(self.rows.to(dtype))

    def factor(self) -> Tensor:
        return self.values

    def may_need_gradient(self) -> bool:
        return is_tracked(self.rows)
