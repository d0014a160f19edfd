"""Block Lanczos with thick restarts (Wu and Simon, SIAM J. Matrix Anal. Appl. 22, 2000).

Of our methods it needs the fewest products. A block of b vectors finds at most b copies of an
eigenvalue. So where it finds that many, its pairs are locked and another round begins from random
vectors, until one finds nothing new.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._base.convert import MAX_DENSE_ENTRIES
from .._evaluation.candidate import Declined
from .._linalg.dense import blank, divide, eps_of, orthonormalize
from .krylov_basis import KrylovBasis, RitzValues
from .rayleigh_ritz import rayleigh_ritz
from .stall import Stall
from .task import GUARD_SHARE, Eigenpairs, EigenTask, TooSlow, flag_like

# The recurrence's estimate of a residual means nothing below this share of a rounding.
_LEAST_RESIDUAL = 0.1


class Lanczos:
    """The rounds of one run on one matrix. A subclass may transform the matrix."""

    name = "lanczos"

    # The vectors that are kept if memory allows, beside four for each wanted one.
    spare_vectors = 60
    # The chance that a random start hides an eigenvector for as long as a round watches for it.
    chance = 1e-3

    def __init__(self, task: EigenTask, block: int) -> None:
        operator, self.task, self.block = task.operator, task, block
        self.unit = float(operator.rounded_magnitude)
        least = 2 * task.width + 4 * block
        count = max(min(4 * task.p + self.spare_vectors, MAX_DENSE_ENTRIES // operator.size), least)
        rows = blank(operator.magnitude, min(count, operator.size), operator.size)
        self.basis = KrylovBasis(task.metric, rows)
        self.values = torch.zeros(0, dtype=torch.float64, device="cpu")
        self.found = rows[:0].clone()
        self._goal, self._goal_expires = 0.0, 0
        self.stall = Stall(task, block)

    def apply(self, block: Tensor) -> Tensor:
        return self.task.operator.multiply(block) * (self.task.sign / self.unit)

    def goals(self, ritz: RitzValues) -> np.ndarray:
        """The residual at which each pair counts as converged."""
        task, products, wanted = self.task, self.basis.products, self.task.p - len(self.values)
        # The goal moves slowly, so a device is asked for it ever less often, and before the end.
        may_end = (ritz.residuals[: max(wanted, 1)] <= self._goal).all()
        if self.found.is_cpu or may_end or products >= self._goal_expires:
            values = (self._merged(task.p + 1).values[None] * self.unit).to(self.found)
            self._goal = float(task.goal(values)) / (self.unit * math.sqrt(task.p))
            self._goal_expires = 2 * products
        least = _LEAST_RESIDUAL * eps_of(self.found) * abs(ritz.values).max()
        return np.full_like(ritz.values, max(self._goal, least))

    def residual(self, ritz: RitzValues, count: int) -> float:
        return self.unit * float(np.linalg.norm(ritz.residuals[:count]))

    def dominant(self, ritz: RitzValues, wanted: int) -> int:
        """How many pairs must be locked before the others can be trusted."""
        return 0

    def gives_up(self, ritz: RitzValues) -> bool:
        return False

    def start_rows(self, count: int) -> Tensor:
        return self.basis.random(count)

    def best_rows(self, ritz: RitzValues, count: int) -> Tensor:
        return self.basis.ritz_rows(count)

    def pairs(self, values: Tensor, vectors: Tensor, converged: Tensor) -> Eigenpairs:
        return Eigenpairs(values * self.unit, vectors, converged, self.name)

    def run(self, start: Tensor | None, too_slow: TooSlow) -> Eigenpairs | Declined:
        rows, trusted = self.start_rows(self.block), start is None
        if start is not None:
            rows = rows[:, : start.shape[-1]] @ start.mT.to(rows.dtype)
        while True:
            ritz, count, complete = self._round(rows, trusted, too_slow)
            if count is None:
                return Declined(start=self._lowest(ritz, self.task.p)[1])
            if complete or self.task.budget.remaining <= 0:
                values, vectors = self._lowest(ritz, self._returned(ritz))
                pairs = self.pairs(values, vectors, flag_like(values, complete))
                return replace(pairs, stalled=self.stall.accepted > 0)
            self._lock(ritz, count)
            rows, trusted = self.start_rows(self.block), True

    def _round(
        self, rows: Tensor, trusted: bool, too_slow: TooSlow
    ) -> tuple[RitzValues, int | None, bool]:
        """The last Ritz values, how many are wanted, and whether none can be missing.

        The count is None if the run proves too slow.
        """
        task, p = self.task, self.task.p
        for ritz in self.basis.iterate(self.apply, rows, max(p - len(self.values), 0) + 1):
            locked = self.values.numpy()
            lowest = np.sort(np.concatenate([locked, ritz.values]))[: p + 1]
            goals = self.goals(ritz)
            # A new pair takes the place of a locked one only if it is clearly lower.
            ranks = np.argsort(np.concatenate([locked, ritz.values + 2 * goals]), kind="stable")
            wanted = int((ranks[:p] >= len(locked)).sum())
            if len(ranks) >= p:
                self._report(ritz, max(wanted, 1))
            if len(ranks) > p and self.stall.watches(self.basis.products / self.block):
                goals = goals.clip(min=self._accepted(ritz.residuals[: wanted + 1], lowest[-2:]))
            if dominant := self.dominant(ritz, wanted):
                return ritz, dominant, False
            if task.budget.remaining <= 0 and len(ranks) > p:
                return ritz, wanted, False
            if wanted < len(ritz.values) and (ritz.residuals <= goals)[:wanted].all():
                if not trusted or self._may_have_more_copies(ritz, goals, wanted):
                    return ritz, wanted, False
                if self._gap_is_known(ritz, goals, wanted, lowest[p - 1]):
                    return ritz, wanted, True
            if self.gives_up(ritz) or too_slow(self.basis.products, self._expected(ritz, goals)):
                break
        return ritz, None, False

    def _accepted(self, residuals: np.ndarray, around_edge: np.ndarray) -> float:
        """The residual that will do if the run has stalled in a cluster, and otherwise 0."""
        edge, guard = (around_edge * self.unit).tolist()
        residual, width = float(residuals.max()) * self.unit, self.stall.width(edge)
        self.stall.watch(self.basis.products / self.block, residual / width, (guard - edge) / width)
        return self.stall.accepted * width / self.unit

    def _expected(self, ritz: RitzValues, goals: np.ndarray) -> float:
        last = max(self.task.p - len(self.values), 1) - 1
        if last >= len(goals) or not goals[last] > 0:
            return 0.0
        return products_needed(ritz.values, last, self.block, ritz.residuals[last] / goals[last])

    def _may_have_more_copies(self, ritz: RitzValues, goals: np.ndarray, wanted: int) -> bool:
        values, block = ritz.values[:wanted], self.block
        spans = values[block - 1 :] - values[: max(wanted - block + 1, 0)]
        return bool((spans <= goals[: len(spans)] / self.chance).any())

    def _gap_is_known(self, ritz: RitzValues, goals: np.ndarray, wanted: int, edge: float) -> bool:
        gap, residual = ritz.values[wanted] - edge, ritz.residuals[wanted]
        # A guard that was iterated along with converged pairs can be trusted. In a round of its
        # own, it must first have run long enough for a lower eigenvalue to show.
        if residual <= max(goals[wanted], (GUARD_SHARE if wanted else self.chance) * gap):
            return True
        hidden = self.chance / math.sqrt(self.task.operator.size)
        return not wanted and ritz.start_share_at(edge + 0.5 * gap) <= hidden

    def _report(self, ritz: RitzValues, count: int) -> None:
        if self.task.budget.remaining > 0:
            residual = self.found.new_full((1, 1), self.residual(ritz, count))
            p = self.task.p
            self.task.budget.spend(lambda: self._basis_for(ritz, p), residual, self.name)

    def _basis_for(self, ritz: RitzValues, count: int) -> Tensor:
        vectors = self._lowest(ritz, count)[1]
        return orthonormalize(vectors) if self.task.mass is None else vectors

    def _returned(self, ritz: RitzValues) -> int:
        return self.task.width

    def _lock(self, ritz: RitzValues, count: int) -> None:
        # Pairs that are displaced leave the basis, to keep its room for the search.
        p, rows = self.task.p, torch.cat([self.found, self.best_rows(ritz, count)])
        values, order = self._merged(count)
        self.values, kept = values[:p], order[:p].to(rows.device)
        self.found = rows.index_select(0, kept)
        self.basis.lock(count, kept)

    def _lowest(self, ritz: RitzValues, count: int) -> tuple[Tensor, Tensor]:
        values, order = (part[:count] for part in self._merged(count))
        rows = torch.cat([self.found, self.best_rows(ritz, count)])
        rows = rows.index_select(0, order.to(rows.device))
        return values[None].to(rows), rows.mT.contiguous()

    def _merged(self, count: int) -> torch.return_types.sort:
        return torch.cat([self.values, self.basis.values[:count]]).sort(stable=True)


def products_needed(values: np.ndarray, last: int, block: int, excess: float) -> float:
    """To shrink the residual of the Ritz value at `last` by `excess`, from the gap past a block."""
    if last + block >= len(values) // 2:
        return 0.0
    gap, spread = values[[last + block, -1]] - values[last]
    if not (gap > 0 and excess > 1):
        return 0.0
    return block * math.log(excess) / (2 * math.asinh(math.sqrt(gap / max(spread - gap, gap))))


class _ThroughMass(Lanczos):
    """On `B⁻¹A`. Where B is a stiffness, its outer eigenvalues stand far apart."""

    def apply(self, block: Tensor) -> Tensor:
        assert self.task.mass is not None
        return self.task.mass.solve(super().apply(block))

    def pairs(self, values: Tensor, vectors: Tensor, converged: Tensor) -> Eigenpairs:
        assert self.task.mass is not None
        solve, top = self.task.mass.solve, self.unit * self.basis.values[-1].to(values)
        values, vectors, _ = rayleigh_ritz(self.task, vectors)
        top = top.maximum(values[0, -1])
        found = Eigenpairs(values, vectors, converged, self.name)
        return replace(found, precondition=lambda r, shifts: divide(solve(r), top - shifts))


def lanczos(task: EigenTask, start: Tensor | None, too_slow: TooSlow) -> Eigenpairs | Declined:
    method = (
        Lanczos(task, task.operator.cheap_columns) if task.mass is None else _ThroughMass(task, 2)
    )
    return method.run(start, too_slow)
