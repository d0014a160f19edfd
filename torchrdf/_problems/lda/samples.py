"""Labelled samples, which may be spread over ranks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..._linalg.dense import gram
from ..._linalg.sharded import sum_over_ranks

# Up to this many entries, one product with a table of memberships is the quickest sum by class.
_SMALL_TABLE = 2**16


@dataclass(frozen=True)
class Samples:
    """This rank's samples. If `pooled`, every sum takes in those of all ranks of `group`.

    Attributes:
        features: `(n, d)`.
        labels: `(n,)` classes, or `(n, K)` rows that sum to 1.
        weights: `(n, 1)`; 0 for a sample that is left out.
        counted: whether each weight is known to be 0 or 1.
    """

    features: Tensor
    labels: Tensor
    weights: Tensor
    classes: int
    pooled: bool = False
    group: Any = None
    counted: bool = False

    @property
    def soft(self) -> bool:
        return self.labels.ndim == 2

    @cached_property
    def total(self) -> Tensor:
        return self.pool(self.weights.sum())

    @cached_property
    def class_weights(self) -> Tensor:
        if self._has_table:
            return self.pool(self.memberships.sum(0))
        return self.class_sums(torch.ones_like(self.weights))[:, 0]

    @cached_property
    def shares(self) -> Tensor:
        return self.weights / self.total

    @cached_property
    def typical_weight(self) -> Tensor | float:
        return 1.0 if self.counted else self.total / self.pool(self.weights.count_nonzero())

    @property
    def _has_table(self) -> bool:
        return self.soft or len(self.labels) * self.classes <= _SMALL_TABLE

    def with_features(self, features: Tensor) -> Samples:
        """The copy keeps the sums that are known, none of which depends on the features."""
        changed, sums = replace(self, features=features), {"class_weights": self.class_weights}
        vars(changed).update(vars(self) | sums, features=features)
        return changed

    def pool(self, local: Tensor) -> Tensor:
        return sum_over_ranks(local, self.group) if self.pooled else local

    def mean(self, values: Tensor) -> Tensor:
        """From `(n, c)` to the weighted mean `(c,)`."""
        return self.pool(gram(self.shares, values).squeeze(0))

    def class_sums(self, values: Tensor) -> Tensor:
        """From `(n, c)` to each class's weighted sum, `(K, c)`."""
        if self._has_table:
            return self.pool(gram(self.memberships, values))
        weighted = self.weights * values
        sums = weighted.new_zeros(self.classes, weighted.shape[1])
        if weighted.is_cpu:
            return self.pool(sums.index_add(0, self.labels, weighted))
        # On a GPU only this way of adding has a fixed order.
        return self.pool(sums.index_put((self.labels,), weighted, accumulate=True))

    def own_rows(self, table: Tensor) -> Tensor:
        """From a row for each class, `(K, c)`, to the row for each sample's label."""
        return self.labels @ table if self.soft else table.index_select(0, self.labels)

    @cached_property
    def memberships(self) -> Tensor:
        """The weight `(n, K)` that each sample gives to each class."""
        if self.soft:
            return self.labels * self.weights
        return (
            self.labels[:, None] == torch.arange(self.classes, device=self.device)
        ) * self.weights

    def positions(self) -> Tensor:
        """Each sample's place in the ranks' joined batch."""
        here = torch.arange(len(self.labels), device=self.device)
        if not self.pooled:
            return here
        ranks = torch.arange(dist.get_world_size(self.group), device=self.device)
        rank = dist.get_rank(self.group)
        return here + self.pool((ranks > rank) * len(here))[rank]

    @property
    def device(self) -> torch.device:
        return self.features.device
