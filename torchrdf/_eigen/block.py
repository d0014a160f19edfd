"""The block method: Rayleigh-Ritz on X, its residual and the last step (LOBPCG).

The three blocks are kept orthonormal, as Duersch, Shao, Yang and Gu advise, so the small
eigenproblem is a standard one and stays well conditioned up to convergence.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .._linalg.banded import Band
from .._linalg.dense import (
    divide,
    eps_of,
    gram,
    inverse_cholesky_factor,
    orthonormalize,
    power_of_two,
    sym,
)
from .._linalg.operators import Operator
from .task import Eigenpairs, EigenTask

_REFRESH_EVERY = 25
# A start may be the wrong invariant subspace. The guard columns have ruled that out once they
# have had some steps, and the first one's residual is this small a share of the gap.
_GUARD_STEPS, _GUARD_SHARE = 4, 0.1


class Block:
    """The basis `[X, P]`, its product with the scaled operator, and their inner products."""

    def __init__(self, task: EigenTask, operator: Operator, start: Tensor) -> None:
        self.task, self.operator, self.width = task, operator, start.shape[-1]
        self.unit = power_of_two(task.operator.magnitude).to(operator.dtype)
        self.basis = start.to(operator.dtype)
        self.refresh()

    def multiply(self, block: Tensor) -> Tensor:
        return self.operator.multiply(block) * (self.task.sign / self.unit)

    def refresh(self) -> None:
        """Recompute what the steps only update."""
        basis = orthonormalize(self.basis)
        image = self.multiply(basis)
        values, rotation = _small_eigh(sym(gram(basis, image)))
        self.basis, self.image = basis @ rotation, image @ rotation
        self.projected = values.diag_embed()

    @property
    def values(self) -> Tensor:
        return self.projected.diagonal(dim1=-2, dim2=-1)[..., None, : self.width]

    def residuals(self) -> Tensor:
        columns = slice(self.width)
        return torch.addcmul(
            self.image[..., columns], self.basis[..., columns], self.values, value=-1
        )

    def step(self, search: Tensor, locked: int) -> None:
        """Minimise over the basis and `search`. The first `locked` columns keep no momentum."""
        search = _orthonormal_outside(self.basis, search)
        image = self.multiply(search)
        across = gram(self.basis, image)
        top = torch.cat([self.projected, across], -1)
        projected = torch.cat([top, torch.cat([across.mT, sym(gram(search, image))], -1)], -2)
        rotation = _small_eigh(projected)[1]
        kept, rest = rotation[..., : self.width], rotation[..., self.width :]
        momentum = rest @ torch.linalg.qr(rest[..., locked : self.width, :].mT).Q
        mix = torch.cat([kept, momentum], -1)
        old, new = mix.split([self.basis.shape[-1], search.shape[-1]], -2)
        self.basis = _combine(self.basis, old, search, new)
        self.image = _combine(self.image, old, image, new)
        self.projected = sym(mix.mT @ projected @ mix)


class BlockSolve:
    """Runs the method on one task, in one precision after another."""

    def __init__(self, task: EigenTask, warm: bool) -> None:
        self.task, self.unchecked = task, warm
        self.precondition = task.precondition
        self.residual = torch.zeros(())

    def run(
        self,
        operator: Operator,
        start: Tensor,
        goal: Callable[[Tensor], Tensor],
        hopeless: Callable[[float, int], bool] | None = None,
    ) -> Eigenpairs | None:
        """Iterate until the residual meets `goal(values)` or rounding stops it.

        Returns None if `hopeless` is true of the decades that each step has lately gained, and
        of the steps so far.
        """
        task, p = self.task, self.task.p
        block = Block(task, operator, start)
        worst: list[float] = []
        while True:
            residuals, steps = block.residuals(), len(worst)
            sizes, values = _column_norms(residuals), block.values * block.unit
            residual = torch.linalg.vector_norm(sizes[..., :p], dim=-1, keepdim=True)
            self.residual = residual * block.unit
            rounding = task.level(operator.dtype, values) / block.unit
            target = goal(values) / block.unit
            # Near rounding, a residual that has stopped falling is the best there is. Below the
            # rounding of the input itself, a slow one is not worth waiting for either.
            if _is_flat(worst, 15, 0.8):
                target = torch.maximum(target, 100 * rounding)
            if _is_flat(worst, max(150, steps // 2), 0.5):
                given = task.level(task.given_in or task.operator.dtype, values)
                target = target.maximum(0.2 * given / block.unit)
            settled = residual <= target
            if self.unchecked:
                gap = block.values[..., p : p + 1] - block.values[..., p - 1 : p]
                guard_target = torch.maximum(_GUARD_SHARE * gap, target)
                settled &= (sizes[..., p : p + 1] <= guard_target) & (steps >= _GUARD_STEPS)
            small = (sizes[..., :p] <= 0.3 * target / math.sqrt(p)).reshape(-1, p).all(0)
            summary = [
                settled.all(),
                small.cumprod(0).sum(),
                (residual / rounding).nan_to_num(0).max(),
            ]
            done, locked, level = torch.stack([s.to(sizes.dtype) for s in summary]).tolist()
            if steps > 0:
                task.budget.spend(lambda: block.basis[..., :p], self.residual, "block")
            if done or task.budget.remaining <= 0:
                break
            worst.append(max(level, 1e-30))
            if hopeless is not None and steps >= 8 and hopeless(_gain(worst), steps):
                return None
            if steps % 20 == 19 and _gain(worst) < 0.04:
                self._speed_up(values, self.residual)
            search = residuals[..., int(locked) :]
            if self.precondition is not None:
                search = self.precondition(search)
                search = search / power_of_two(search.abs().amax(-2, keepdim=True))
                search = divide(search, _column_norms(search))
            else:
                search = search * divide(torch.ones_like(sizes), sizes)[..., int(locked) :]
            block.step(search, int(locked))
            if steps % _REFRESH_EVERY == _REFRESH_EVERY - 1:
                block.refresh()
        vectors = orthonormalize(block.basis[..., : block.width])
        return Eigenpairs(values, vectors, settled, "block", precondition=self.precondition)

    @cached_property
    def _band(self) -> Band | None:
        return Band.of(self.task.operator, self.task.sign)

    def _speed_up(self, values: Tensor, residual: Tensor) -> None:
        """A stiff sparse matrix gets a shifted inverse as its preconditioner, if that is cheap."""
        if self.task.precondition is None and self._band is not None:
            lowest, spread = float(values.min()), float(values.max() - values.min())
            margin = max(0.1 * spread, 0.01 * float(residual.max()))
            self.precondition = self._band.inverse_below(lowest, margin) or self.precondition


def _is_flat(levels: list[float], span: int, share: float) -> bool:
    """Whether the last `span` steps failed to bring the level below `share` of its best."""
    return len(levels) >= span + 15 and min(levels[-span:]) > share * min(levels[:-span])


def _gain(levels: list[float]) -> float:
    """The decades gained in each of the recent steps."""
    span = min(max(len(levels) // 2, 1), 20)
    return math.log10(min(levels[:-span]) / min(levels)) / span


def _column_norms(block: Tensor) -> Tensor:
    return block.square().sum(-2, keepdim=True).sqrt()


def _small_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    # Rounding in the rotations would pile up in the basis, so they are made in float64.
    wide = matrix if matrix.device.type == "mps" else matrix.double()
    values, vectors = torch.linalg.eigh(wide)
    return values.to(matrix.dtype), vectors.to(matrix.dtype)


def _combine(a: Tensor, mix_a: Tensor, b: Tensor, mix_b: Tensor) -> Tensor:
    return (a @ mix_a).addmm_(b, mix_b) if a.ndim == 2 else a @ mix_a + b @ mix_b


def _orthonormal_outside(basis: Tensor, block: Tensor) -> Tensor:
    """An orthonormal block, orthogonal to `basis`, that with it spans the unit columns `block`."""
    eps, result = eps_of(block), block
    for _ in range(3):
        overlap = gram(basis, result)
        if basis.ndim == 2:
            result = torch.addmm(result, basis, overlap, alpha=-1)
        else:
            result = result - basis @ overlap
        inverse, factored = inverse_cholesky_factor(result)
        growth = float(torch.where(factored, inverse.abs(), math.inf).max())
        if not growth < 0.1 / math.sqrt(eps):
            break
        result = result @ inverse
        # What is left of the overlap becomes a residual, so it must stay near the tolerance.
        if growth < (2 if eps > 1e-10 else 30):
            return result
    completed: Tensor = torch.linalg.qr(torch.cat([basis, block], -1)).Q
    return completed[..., basis.shape[-1] :].contiguous()
