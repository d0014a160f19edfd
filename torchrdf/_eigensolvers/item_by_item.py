"""A batch of sparse problems, for methods that take one matrix at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from .._evaluation.candidate import Declined
from .._linalg.sparse import SparseOperator
from .task import Budget, Eigenpairs, EigenTask

OneMatrix = Callable[[EigenTask, Tensor | None], Eigenpairs | Declined]


def item_by_item(method: OneMatrix, task: EigenTask, start: Tensor | None) -> Eigenpairs | Declined:
    """A batch counts as one step, though each item has the whole budget."""
    operator, batch = task.operator, task.batch
    assert isinstance(operator, SparseOperator)

    def items(tensor: Tensor) -> Tensor:
        return tensor.expand(*batch, -1, -1).reshape(-1, *tensor.shape[-2:])

    def stacked(parts: list[Tensor]) -> Tensor:
        return torch.stack(parts).reshape(*batch, *parts[0].shape)

    owners = torch.arange(math.prod(operator.batch), device="cpu").reshape(operator.batch)
    found = []
    for index, owner in enumerate(owners.expand(batch).flatten().tolist()):
        tolerance = None if task.tolerance is None else items(task.tolerance)[index]
        budget = Budget(task.budget.remaining, task.budget.firm)
        one = replace(
            task,
            operator=operator.item(owner),
            batch=(),
            tolerance=tolerance,
            budget=budget,
            lower_bound=None,
        )
        pairs = method(one, None if start is None else items(start)[index])
        if isinstance(pairs, Declined):
            return pairs
        found.append(pairs)

    def precondition(block: Tensor, shifts: Tensor) -> Tensor:
        each = zip((pairs.precondition for pairs in found), items(block), items(shifts))
        return stacked([v if inverse is None else inverse(v, s) for inverse, v, s in each])

    width = min(pairs.values.shape[-1] for pairs in found)
    vectors = stacked([pairs.vectors[:, :width] for pairs in found])
    task.budget.spend(lambda: vectors[..., : task.p], None, found[0].method)
    values = stacked([pairs.values[:, :width] for pairs in found])
    converged = stacked([pairs.converged for pairs in found])
    whole = Eigenpairs(values, vectors, converged, found[0].method, precondition=precondition)
    factored, stalled = zip(*((pairs.factored, pairs.stalled) for pairs in found))
    return replace(whole, factored=all(factored), stalled=any(stalled))
