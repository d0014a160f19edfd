"""The block Lanczos method with thick restarts, which needs the fewest products.

A block of b vectors finds at most b copies of an eigenvalue. So where it finds that many, its
pairs are locked and another round begins from random vectors, until one finds nothing new.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base.convert import MAX_DENSE_ENTRIES
from .._linalg.dense import eps_of, noise, orthonormalize, power_of_two, sym
from .._linalg.linear_map import Product
from .task import GUARD_SHARE, Eigenpairs, EigenTask, TooSlow, flag_like

# The vectors that are kept if memory allows, beside four for each wanted one.
_SPARE_VECTORS = 60
# For this many single products, the Ritz pairs are looked at after each.
_WATCHED = 64
# One pass of orthogonalisation is enough if it leaves this share of a block's squared length.
_ENOUGH = 0.1
# The chance that a random start hides an eigenvector for as long as a round watches for it.
_CHANCE = 1e-3


@dataclass(frozen=True)
class RitzValues:
    """Lowest first, with the norms of their residuals.

    Attributes:
        reach: each pair's residual times its share of the start, until the first restart.
    """

    values: np.ndarray
    residuals: np.ndarray
    reach: np.ndarray | None

    def start_share_at(self, value: float) -> float:
        """The most that the start can hold of an eigenvector at `value`, below all these."""
        if self.reach is None or value >= self.values[0]:
            return math.inf
        return float(np.linalg.norm(self.reach @ (1 / (self.values - value))))


class KrylovBasis:
    """Orthonormal rows: the locked vectors, those that `apply` has had, and the next block."""

    def __init__(self, apply: Product, metric: Product | None, rows: Tensor) -> None:
        self.apply, self.metric, self.rows = apply, metric, rows
        self.duals = rows if metric is None else torch.empty_like(rows)
        self.locked = self.products = 0
        self._seeds = itertools.count(10)

    def random(self, count: int) -> Tensor:
        rows = self.rows
        return noise((count, rows.shape[1]), rows.dtype, rows.device, next(self._seeds))

    def iterate(self, start: Tensor, wanted: int) -> Iterator[RitzValues]:
        """Grow from `start`, and show the Ritz values now and then."""
        first, block, room = self.locked, len(start), len(self.rows) - self.locked
        projected = start.new_zeros(room, room, dtype=torch.float64)
        self._append(start, first)
        size, coupled, due, restarted = 0, 0, 0, False
        while True:
            near, end = slice(first + coupled, first + size + block), size + block
            image = self.apply(self.rows[first + size : first + end].mT).mT
            self.products += block
            shares = image @ self.duals[near].mT
            image = torch.addmm(image, shares, self.rows[near], alpha=-1)
            coupling = self._append(image, first + end) @ image.mT
            projected[size:end, size:end] = sym(shares[:, -block:])
            projected[end : end + block, size:end] = coupling
            size, coupled, full = end, size, end + 2 * block > room
            early = size <= _WATCHED if block == 1 else size == 3 * block
            if not (full or early or (size >= 2 * (wanted + 3 * block) and self.products >= due)):
                continue
            values, self.mix = torch.linalg.eigh(projected[:size, :size])
            self.tails = projected[size : size + block, size - block : size] @ self.mix[-block:]
            self.values, self.size, due = values, size, self.products + size // 10
            read = torch.cat([values[None], self.tails, self.mix[:block]]).numpy(force=True)
            tails, heads = read[1 : 1 + block], read[1 + block :]
            reach = None if restarted else tails[:, None] * heads
            yield RitzValues(read[0], np.linalg.norm(tails, axis=0), reach)
            if full:
                size = min(wanted + (size - wanted) // 2, size - block)
                self._keep(size, block)
                projected.zero_().diagonal()[:size] = values[:size]
                projected[size : size + block, :size] = self.tails[:, :size]
                coupled, restarted = 0, True

    def ritz_rows(self, count: int) -> Tensor:
        return self._mixed(self.rows, count)

    def residual_rows(self, count: int) -> Tensor:
        following = self.rows[self.locked + self.size :][: len(self.tails)]
        return self.tails[:, :count].mT.to(following.dtype) @ following

    def lock(self, count: int, kept: Tensor) -> None:
        """Lock `count` Ritz vectors, and of all locked rows retain those at `kept`."""
        self._keep(count, 0)
        for rows in self._arrays:
            rows[: len(kept)] = rows.index_select(0, kept)
        self.locked = len(kept)

    @property
    def _arrays(self) -> tuple[Tensor, ...]:
        return (self.rows,) if self.metric is None else (self.rows, self.duals)

    def _mixed(self, rows: Tensor, count: int) -> Tensor:
        return self.mix[:, :count].mT.to(rows.dtype) @ rows[self.locked :][: self.size]

    def _keep(self, count: int, following: int) -> None:
        for rows in self._arrays:
            active = rows[self.locked :]
            active[:count] = self._mixed(rows, count)
            active[count : count + following] = active[self.size :][:following].clone()

    def _append(self, block: Tensor, at: int) -> Tensor:
        """Orthonormalise `block` against all rows before `at`, and return its duals."""
        eps = eps_of(block)
        for _ in range(6):
            shares = block @ self.duals[:at].mT
            block = torch.addmm(block, shares, self.rows[:at], alpha=-1)
            duals = block if self.metric is None else self.metric(block.mT).mT
            products = block @ duals.mT
            scale = (products.diagonal() + shares.square().sum(1)).rsqrt().nan_to_num(0, 0, 0)
            squares, turn = torch.linalg.eigh(scale[:, None] * products * scale)
            mix = (turn * squares.clamp(min=eps * squares[-1] + eps**4).rsqrt()).mT * scale
            least, block = float(squares[0]), mix @ block
            if least > _ENOUGH:
                break
            if least < eps**2:
                # The span is invariant, so any direction will do to go on with.
                dead = block.abs().amax(1, keepdim=True) < eps
                block = torch.where(dead, self.random(len(block)), block)
        self.rows[at : at + len(block)] = block
        if self.metric is not None:
            self.duals[at : at + len(block)] = mix @ duals
        return self.duals[at : at + len(block)]


class Lanczos:
    """The rounds of one run on one matrix. A subclass may transform the matrix."""

    name = "lanczos"

    def __init__(self, task: EigenTask, block: int) -> None:
        operator, self.task, self.block = task.operator, task, block
        self.unit = float(power_of_two(operator.magnitude))
        least = 2 * task.width + 4 * block
        count = max(min(4 * task.p + _SPARE_VECTORS, MAX_DENSE_ENTRIES // operator.size), least)
        rows = operator.magnitude.new_empty(min(count, operator.size), operator.size)
        self.basis = KrylovBasis(self.apply, task.metric, rows)
        self.values, self.found = np.zeros(0), rows[:0].clone()
        # The same values on the device, so that none need be sent there.
        self._locked = rows.new_zeros(0, dtype=torch.float64)

    def apply(self, block: Tensor) -> Tensor:
        return self.task.operator.multiply(block) * (self.task.sign / self.unit)

    def goals(self, ritz: RitzValues) -> np.ndarray:
        """The residual at which each pair counts as converged."""
        task = self.task
        values = (self._merged(task.p + 1).values[None] * self.unit).to(self.found)
        each = float(task.goal(values)) / (self.unit * math.sqrt(task.p))
        return np.full_like(ritz.values, max(each, 0.1 * eps_of(values) * abs(ritz.values).max()))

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

    def pairs(self, values: Tensor, vectors: Tensor, settled: bool) -> Eigenpairs:
        return Eigenpairs(values * self.unit, vectors, flag_like(values, settled), self.name)

    def run(self, start: Tensor | None, too_slow: TooSlow) -> Eigenpairs | None:
        """None if it proves too slow."""
        rows, trusted = self.start_rows(self.block), start is None
        if start is not None:
            rows = rows[:, : start.shape[-1]] @ start.mT.to(rows.dtype)
        while True:
            ended = self._round(rows, trusted, too_slow)
            if ended is None:
                return None
            ritz, count, complete = ended
            if complete or self.task.budget.remaining <= 0:
                return self.pairs(*self._lowest(ritz, self._returned(ritz)), complete)
            self._lock(ritz, count)
            rows, trusted = self.start_rows(self.block), True

    def _round(
        self, rows: Tensor, trusted: bool, too_slow: TooSlow
    ) -> tuple[RitzValues, int, bool] | None:
        """The last Ritz values, how many of them are wanted, and whether none can be missing."""
        task, p = self.task, self.task.p
        for ritz in self.basis.iterate(rows, max(p - len(self.values), 0) + 1):
            lowest = np.sort(np.concatenate([self.values, ritz.values]))[: p + 1]
            goals = self.goals(ritz)
            # A new pair takes the place of a locked one only if it is clearly lower.
            ranks = np.argsort(
                np.concatenate([self.values, ritz.values + 2 * goals]), kind="stable"
            )
            wanted = int((ranks[:p] >= len(self.values)).sum())
            if len(ranks) >= p:
                self._report(ritz, max(wanted, 1))
            if dominant := self.dominant(ritz, wanted):
                return ritz, dominant, False
            if task.budget.remaining <= 0 and len(ranks) > p:
                return ritz, wanted, False
            if wanted < len(ritz.values) and (ritz.residuals <= goals)[:wanted].all():
                if not trusted or self._may_have_more_copies(ritz, goals, wanted):
                    return ritz, wanted, False
                if self._gap_is_known(ritz, goals, wanted, lowest[p - 1]):
                    return ritz, wanted, True
            if self.gives_up(ritz) or too_slow(self.basis.products, 0.0):
                break
        return None

    def _may_have_more_copies(self, ritz: RitzValues, goals: np.ndarray, wanted: int) -> bool:
        values, block = ritz.values[:wanted], self.block
        spans = values[block - 1 :] - values[: max(wanted - block + 1, 0)]
        return bool((spans <= goals[: len(spans)] / _CHANCE).any())

    def _gap_is_known(self, ritz: RitzValues, goals: np.ndarray, wanted: int, edge: float) -> bool:
        gap, residual = ritz.values[wanted] - edge, ritz.residuals[wanted]
        # Beside converged pairs the guard has had its time. Alone, it must prove that it has.
        if residual <= max(goals[wanted], (GUARD_SHARE if wanted else _CHANCE) * gap):
            return True
        hidden = _CHANCE / math.sqrt(self.task.operator.size)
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
        self._locked, kept = (part[:p] for part in self._merged(count))
        self.values = np.sort(np.concatenate([self.values, ritz.values[:count]]))[:p]
        self.found = rows.index_select(0, kept)
        self.basis.lock(count, kept)

    def _lowest(self, ritz: RitzValues, count: int) -> tuple[Tensor, Tensor]:
        values, order = (part[:count] for part in self._merged(count))
        rows = torch.cat([self.found, self.best_rows(ritz, count)]).index_select(0, order)
        return values[None].to(rows), rows.mT.contiguous()

    def _merged(self, count: int) -> torch.return_types.sort:
        return torch.cat([self._locked, self.basis.values[:count]]).sort(stable=True)


def lanczos(task: EigenTask, start: Tensor | None, too_slow: TooSlow) -> Eigenpairs | None:
    return Lanczos(task, 1).run(start, too_slow)
