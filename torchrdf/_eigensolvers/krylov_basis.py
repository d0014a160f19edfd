"""The block Lanczos recurrence behind `lanczos.py`, with full reorthogonalisation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._linalg.dense import eps_of, noise, sym
from .._linalg.linear_map import Product


@dataclass(frozen=True)
class RitzValues:
    """Lowest first, with the norms of their residuals.

    Attributes:
        start_weights: each pair's residual times its share of the start, until the first restart.
    """

    values: np.ndarray
    residuals: np.ndarray
    start_weights: np.ndarray | None

    def start_share_at(self, value: float) -> float:
        """The most that the start can hold of an eigenvector at `value`, below all these."""
        if self.start_weights is None or value >= self.values[0]:
            return math.inf
        return float(np.linalg.norm(self.start_weights @ (1 / (self.values - value))))


class KrylovBasis:
    """Orthonormal rows: the locked vectors, those that have been multiplied, and the next block.

    All small matrices are on the host, where a product sends its share of them in one table.
    """

    # For this many single products, the Ritz pairs are looked at after each.
    watched = 64
    # One pass of orthogonalisation is enough if it leaves this share of a block's squared length.
    enough = 0.1

    def __init__(self, metric: Product | None, rows: Tensor) -> None:
        self.metric, self.rows = metric, rows
        self.duals = rows if metric is None else torch.empty_like(rows)
        self.locked = self.products = 0
        self._seeds = itertools.count(10)

    def random(self, count: int) -> Tensor:
        rows = self.rows
        return noise((count, rows.shape[1]), rows.dtype, rows.device, next(self._seeds))

    def iterate(self, apply: Product, start: Tensor, wanted: int) -> Iterator[RitzValues]:
        """Grow from `start`, and show the Ritz values now and then."""
        first, block, room = self.locked, len(start), len(self.rows) - self.locked
        projected = torch.zeros(room, room, dtype=torch.float64, device="cpu")
        self._append(start, first, start[:, :0])
        size, coupled, due, restarted = 0, 0, 0, False
        while True:
            near, end = slice(first + coupled, first + size + block), size + block
            image = apply(self.rows[first + size : first + end].mT).mT
            self.products += block
            shares = image @ self.duals[near].mT
            image = torch.addmm(image, shares, self.rows[near], alpha=-1)
            coupling, diagonal = self._append(image, first + end, shares[:, -block:])
            projected[size:end, size:end] = sym(diagonal)
            projected[end : end + block, size:end] = coupling
            size, coupled, full = end, size, end + 2 * block > room
            early = size <= self.watched if block == 1 else size == 3 * block
            if not (full or early or (size >= 2 * (wanted + 3 * block) and self.products >= due)):
                continue
            values, self.mix = torch.linalg.eigh(projected[:size, :size])
            self.tails = projected[size : size + block, size - block : size] @ self.mix[-block:]
            self.values, self.size, due = values, size, self.products + size // 10
            tails, heads = self.tails.numpy(), self.mix[:block].numpy()
            start_weights = None if restarted else tails[:, None] * heads
            yield RitzValues(values.numpy(), np.linalg.norm(tails, axis=0), start_weights)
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
        return self.tails[:, :count].mT.to(following) @ following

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
        return self.mix[:, :count].mT.to(rows) @ rows[self.locked :][: self.size]

    def _keep(self, count: int, following: int) -> None:
        for rows in self._arrays:
            active = rows[self.locked :]
            active[:count] = self._mixed(rows, count)
            active[count : count + following] = active[self.size :][:following].clone()

    def _append(self, given: Tensor, at: int, also_read: Tensor) -> tuple[Tensor, Tensor]:
        """Orthonormalise rows against all before `at`.

        Returns, on the host, their coordinates in the new rows, and the small `also_read`.
        """
        eps, block, count = eps_of(given), given, len(given)
        for attempt in range(6):
            shares = block @ self.duals[:at].mT
            block = torch.addmm(block, shares, self.rows[:at], alpha=-1)
            duals = block if self.metric is None else self.metric(block.mT).mT
            parts = block @ duals.mT, duals @ given.mT, shares.square().sum(1, True), also_read
            table = torch.cat(parts, 1).cpu().split([part.shape[1] for part in parts], 1)
            products, coordinates, lost, arrived = table
            scale = (products.diagonal() + lost[:, 0]).rsqrt().nan_to_num(0, 0, 0)
            squares, turn = torch.linalg.eigh(scale[:, None] * products * scale)
            mix = (turn * squares.clamp(min=eps * squares[-1] + eps**4).rsqrt()).mT * scale
            least, block = float(squares[0]), mix.to(block) @ block
            if least > self.enough:
                break
            if least < eps**2 or attempt >= 2:
                # The span is invariant, so any direction will do to go on with. Even rounding may
                # stay within it, and then vanishes again at each attempt.
                dead = block.abs().amax(1) < eps if attempt < 2 else squares <= self.enough
                block = torch.where(dead[:, None].to(block.device), self.random(count), block)
        self.rows[at : at + count] = block
        if self.metric is not None:
            self.duals[at : at + count] = mix.to(block) @ duals
        return mix @ coordinates, arrived
