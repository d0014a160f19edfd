"""Labelled samples, which may be spread over ranks."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor

from ..._linalg.dense import gram, sums_by
from ..._linalg.sharded import sum_over_ranks


def nonzero(weights: Tensor) -> Tensor:
    """`weights` as a divisor of sums that are zero wherever it is."""
    return weights + weights.logical_not()


class Rows(NamedTuple):
    """This rank's input. If `pooled`, every sum takes in that of all ranks of `group`.

    Attributes:
        features: `(n, d)`.
        labels: `(n,)` classes, or `(n, K)` rows that sum to 1.
        weights: `(n, 1)`; 0 for a sample that is left out.
    """

    features: Tensor
    labels: Tensor
    weights: Tensor
    classes: int
    pooled: bool = False
    group: Any = None

    def pool(self, local: Tensor) -> Tensor:
        return sum_over_ranks(local, self.group) if self.pooled else local


class Samples:
    """`rows`, each of whose weights counts times `trust` in everything but the priors."""

    # Up to this many entries, one product with a table of memberships is the quickest sum by class.
    small_table = 2**16

    def __init__(self, rows: Rows, trust: Tensor | None = None) -> None:
        self.rows, self.features, self.soft = rows, rows.features, rows.labels.ndim == 2
        self.trust = trust
        self.weights = rows.weights if trust is None else rows.weights * trust
        small = self.soft or rows.labels.shape[0] * rows.classes <= self.small_table
        self._table = self._labels_as_table() if small else None
        self.class_weights = self._by_class(self.weights)[:, 0]
        # Every rank must pool the same sums, whether or not it has an outlier.
        same = trust is None and not rows.pooled
        self.priors = self.class_weights if same else self._by_class(rows.weights)[:, 0]
        self.total = self.class_weights.sum()
        self.divisor = nonzero(self.total)
        self.shares = self.weights / self.divisor

    @property
    def memberships(self) -> Tensor:
        """The weight `(n, K)` that each sample gives to each class."""
        return (self._labels_as_table() if self._table is None else self._table) * self.weights

    def pool(self, local: Tensor) -> Tensor:
        return self.rows.pool(local)

    def mean(self, values: Tensor) -> Tensor:
        """From `(n, c)` to the weighted mean `(c,)`."""
        return self.pool(gram(self.shares, values).squeeze(0))

    def class_sums(self, values: Tensor) -> Tensor:
        """From `(n, c)` to each class's weighted sum, `(K, c)`."""
        return self._by_class(self.weights * values)

    def own_rows(self, table: Tensor) -> Tensor:
        """From a row for each class, `(K, c)`, to the row for each sample's label."""
        return table[self.rows.labels] if self._table is None else self._table @ table

    def positions(self) -> Tensor:
        """Each sample's place in the ranks' joined batch."""
        here = torch.arange(len(self.features), device=self.features.device)
        if not self.rows.pooled:
            return here
        ranks = torch.arange(dist.get_world_size(self.rows.group), device=here.device)
        rank = dist.get_rank(self.rows.group)
        return here + self.pool((ranks > rank) * len(here))[rank]

    def _labels_as_table(self) -> Tensor:
        labels = self.rows.labels
        if self.soft:
            return labels
        every = torch.arange(self.rows.classes, device=labels.device)
        return (labels[:, None] == every).to(self.weights.dtype)

    def _by_class(self, values: Tensor) -> Tensor:
        if self._table is not None:
            return self.pool(gram(self._table, values))
        return self.pool(sums_by(self.rows.labels, values, self.rows.classes))
