"""LOBPCG (Knyazev, SIAM J. Sci. Comput. 23, 2001).

Each step is a Rayleigh-Ritz projection on three blocks: the current vectors X, their residuals, and
the last step P. The blocks are kept orthonormal, as Duersch, Shao, Yang and Gu (2018) advise, so
the small eigenproblem is a standard one and stays well conditioned up to convergence.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._evaluation.candidate import Declined
from .._linalg.dense import (
    column_norms,
    divide,
    eps_of,
    gram,
    inverse_cholesky_factor,
    orthonormalize_in,
    safe_norm,
    small_eigh,
    sym,
)
from .._linalg.linear_map import Product
from .._linalg.operators import Operator
from .lower_bound import lower_bound_needed, search_below
from .rayleigh_ritz import CHOLESKY_LIMIT, filled, orthonormal_unread
from .stall import Stall
from .task import GUARD_SHARE, Eigenpairs, EigenTask, TooSlow, never

# The steps after which the rate of convergence is estimated, and those without progress that show
# that rounding has been reached.
_TRIAL_STEPS, _IDLE_STEPS = 8, 15

# Orthonormal columns outside the basis, their product, and the matrix on them and the basis.
Extension = tuple[Tensor, Tensor, Tensor]

# A residual that has not fallen to this share has stopped. That is accepted up to so many
# roundings; or, if it is merely slow, up to this share of the rounding of the input.
_STOPPED, _STALLED_ROUNDINGS, _BELOW_INPUT = 0.8, 100, 0.2
# The slack on the goal for an earlier answer, and the share of the goal at which a column locks.
_WARM_SLACK, _LOCKING_SHARE = 1.5, 0.3
# Within this factor of its goal a run is nearly done. Its rate is measured over up to so many
# steps.
_NEARLY_DONE, _RECENT_STEPS = 10, 20


class Block:
    """The basis `[X, P]`, its product with the scaled operator, and their inner products."""

    def __init__(self, task: EigenTask, operator: Operator, start: Tensor) -> None:
        self.task, self.operator, self.width = task, operator, start.shape[-1]
        self.unit = task.operator.rounded_magnitude.to(operator.dtype)
        self.basis = start.to(operator.dtype)
        self.reads_once = not (start.is_cpu or task.batch or task.mass)
        self.refresh()

    def multiply(self, block: Tensor) -> Tensor:
        return self.operator.multiply(block) * (self.task.sign / self.unit)

    def refresh(self) -> None:
        """Recompute the product with the basis, whose updates gather rounding."""
        if (image := self.operator.known_product(basis := self.basis)) is None:
            image = self.multiply(basis := orthonormalize_in(self.task.metric, basis))
        else:
            image = image * (self.task.sign / self.unit)
        values, rotation = small_eigh(sym(gram(basis, image)))
        self.basis, self.image = basis @ rotation, image @ rotation
        self.projected = values.diag_embed()

    def renew_guards(self, suspect: Tensor | None) -> None:
        """Draw new random guards. The first leans toward `suspect`, which may have been missed."""
        p = self.task.p
        self.basis = filled(self.task, self.basis[..., :p], self.width, self.basis.dtype)
        if suspect is not None:
            suspect = divide(suspect, column_norms(suspect)).to(self.basis.dtype)
            self.basis[..., p : p + 1].lerp_(suspect, 0.99)
        self.refresh()

    @property
    def values(self) -> Tensor:
        return self.projected.diagonal(dim1=-2, dim2=-1)[..., None, : self.width]

    def residuals(self) -> Tensor:
        x, metric = self.basis[..., : self.width], self.task.metric
        x = x if metric is None else metric(x)
        return torch.addcmul(self.image[..., : self.width], x, self.values, value=-1)

    def step(self, extension: Extension, locked: int) -> None:
        """Minimise over the longer basis. The first `locked` columns keep no momentum."""
        search, image, projected = extension
        rotation = small_eigh(projected)[1]
        kept, rest = rotation[..., : self.width], rotation[..., self.width :]
        # The last step of the budget needs no momentum for a next one.
        moving = slice(locked if self.task.budget.remaining > 1 else self.width, self.width)
        momentum = rest @ torch.linalg.qr(rest[..., moving, :].mT).Q
        mix = torch.cat([kept, momentum], -1)
        parts = torch.cat([mix, sym(mix.mT @ projected @ mix)], -2).to(search.device)
        mix, self.projected = parts.split(mix.shape[-2:], -2)
        old, new = mix.split([self.basis.shape[-1], search.shape[-1]], -2)
        self.basis = _combine(self.basis, old, search, new)
        self.image = _combine(self.image, old, image, new)

    def extension(self, search: Tensor, also_read: Tensor) -> tuple[Extension, Tensor]:
        """Orthonormalise the `search` directions against the basis, and multiply them.

        Off the CPU, one transfer brings the projected matrix, the test of orthogonality and
        `also_read` to the host.
        """
        if self.reads_once:
            columns, is_sound = orthonormal_unread(search, self.basis)
            _, image, projected = self._extended_by(columns)
            parts = projected.flatten(), is_sound[None], also_read
            entries, is_sound, also_read = torch.cat(parts).cpu().split(list(map(len, parts)))
            if is_sound:
                return (columns, image, entries.view_as(projected)), also_read
        columns = _orthonormal_outside(self.basis, search, self.task.metric)
        return self._extended_by(columns), also_read

    def _extended_by(self, columns: Tensor) -> Extension:
        image = self.multiply(columns)
        across = gram(self.basis, image)
        rows = [self.projected, across], [across.mT, sym(gram(columns, image))]
        return columns, image, torch.cat([torch.cat(row, -1) for row in rows], -2)


def check_start(task: EigenTask, start: Tensor | None) -> Eigenpairs | Declined:
    """The start's Ritz pairs, if they need no step."""
    run = _Run(task, warm=True, too_slow=never)
    return run.iterate(task.operator, _first_block(task, start), may_step=False)


def _first_block(task: EigenTask, start: Tensor | None) -> Tensor:
    if start is not None and task.operator.known_product(start) is not None:
        return start
    return filled(task, start, task.width, task.operator.dtype)


def lobpcg(task: EigenTask, start: Tensor | None, too_slow: TooSlow) -> Eigenpairs | Declined:
    """A float64 matrix begins in float32, if the budget has enough steps to pay for the copy."""
    operator, run = task.operator, _Run(task, start is not None, too_slow)
    vectors = _first_block(task, start)
    plain = operator.dtype == torch.float64 and task.precondition is None and task.mass is None
    narrows = plain and task.budget.remaining > run.guard_steps
    if start is not None and narrows:
        pairs = run.iterate(operator, vectors, may_step=False)
        if isinstance(pairs, Eigenpairs):
            return pairs
        vectors = vectors if pairs.start is None else pairs.start
    if narrows and (single := operator.narrowed()) is not None:
        pairs = run.iterate(single, vectors)
        if isinstance(pairs, Declined):
            return pairs
        reached = run.residual + task.level(single.dtype, pairs.values) <= task.goal(pairs.values)
        if task.budget.remaining <= 0 or bool(reached.all()):
            return pairs
        vectors = pairs.vectors
    return run.iterate(operator, vectors)


class _Run:
    refresh_every = 25
    # The steps in which the guard columns rule out that a start is the wrong invariant subspace.
    guard_steps = 4
    # The products with one vector that may rule it out sooner.
    check_steps = 40
    # float32 hands over to float64 at this many times its level of rounding.
    handover = 3

    def __init__(self, task: EigenTask, warm: bool, too_slow: TooSlow) -> None:
        self.task, self.warm, self.too_slow = task, warm, too_slow
        self.precondition = task.precondition or (task.mass.solve if task.mass else None)
        self.lower_bound, self.may_check = task.lower_bound, task.mass is None
        self.suspect: Tensor | None = None
        # Only guards that began as random vectors would have come upon a lower pair.
        self.taken, self.random_since = 0, math.inf if task.inherited else 0
        self.stall = Stall(task, task.width)
        self.accepted: Tensor | None = None

    def iterate(
        self, operator: Operator, start: Tensor, may_step: bool = True
    ) -> Eigenpairs | Declined:
        """Until the residual meets the goal, or rounding in the dtype of `operator` stops it."""
        task, block = self.task, Block(self.task, operator, start)
        levels: list[float] = []
        reported = locked = 0
        while True:
            residuals, steps = block.residuals(), len(levels)
            sizes = column_norms(residuals)
            converged, summary = self._test(block, sizes, levels)
            extension = None
            # Once a wasted product would be a small share, a device need not be waited for first.
            if block.reads_once and steps >= 2 and task.budget.remaining > 1:
                extension, summary = block.extension(
                    self._search(residuals, sizes, locked), summary
                )
            done, leading, level, excess = summary.tolist()
            locked = int(leading)
            if steps > reported:
                reported, self.taken = steps, self.taken + 1
                task.budget.spend(lambda: block.basis[..., : task.p], self.residual, "block")
            if self.warm:
                converged = self._is_lowest(block, sizes) if done else converged & False
            if (done and bool(converged.all())) or task.budget.remaining <= 0:
                break
            if done and self.random_since > self.taken:
                block.renew_guards(self.suspect)
                self.random_since = self.taken
                continue
            levels.append(max(level, 1e-30))
            if not may_step or self._gives_up(levels, excess):
                return Declined(start=block.basis[..., : block.width].to(task.operator.dtype))
            if extension is None:
                extension, _ = block.extension(self._search(residuals, sizes, locked), summary)
            block.step(extension, locked)
            if steps % self.refresh_every == self.refresh_every - 1:
                block.refresh()
                if self.stall.watches(self.taken):
                    self._watch(block.values * block.unit, sizes * block.unit, converged)
        return replace(self._pairs(block, converged, steps), stalled=self.stall.accepted > 0)

    def _watch(self, values: Tensor, sizes: Tensor, converged: Tensor) -> None:
        """A batch has stalled once all of it that is left has."""
        p = self.task.p
        edge = values[..., p - 1 : p]
        widths = [self.stall.width(value) for value in edge.flatten().tolist()]
        width = edge.new_tensor(widths).view_as(edge)
        parts = sizes[..., : p + 1].amax(-1, keepdim=True), values[..., p : p + 1] - edge
        shares = (torch.stack(parts) / width).masked_fill(converged, 0.0)
        self.stall.watch(self.taken, *shares.flatten(1).amax(1).tolist())
        if self.stall.accepted:
            self.accepted = self.stall.accepted * math.sqrt(p) * width

    def _gives_up(self, levels: list[float], excess: float) -> bool:
        steps, width = len(levels) - 1, self.task.width
        # A start has skipped the first steps, in which the residual says little.
        if steps < (self.guard_steps if self.warm else _TRIAL_STEPS):
            return False
        if excess <= _NEARLY_DONE:
            return self.warm and self.too_slow(0, 0.5 * steps * width)
        expected = math.log10(min(excess, 1e16)) / max(_gain(levels), 1e-6)
        return self.too_slow(steps * width, expected * width)

    def _pairs(self, block: Block, converged: Tensor, steps: int) -> Eigenpairs:
        task = self.task
        own = self.precondition
        vectors = block.basis[..., : block.width]
        image = None
        if steps <= 1 and block.operator is task.operator:
            image = block.image[..., : task.p] * (task.sign * block.unit)
        else:
            vectors = orthonormalize_in(task.metric, vectors)
        values = block.values * block.unit
        pairs = Eigenpairs(
            values, vectors, converged, "block", lower_bound=self.lower_bound, image=image
        )
        return pairs if own is None else replace(pairs, precondition=lambda v, _: own(v))

    def _is_lowest(self, block: Block, sizes: Tensor) -> Tensor:
        """Where a converged warm start is shown to span the lowest eigenvectors, not just any."""
        task, p, unit = self.task, self.task.p, block.unit
        values, sizes = block.values * unit, sizes * unit
        edge = values[..., p - 1 : p]
        needed = lower_bound_needed(task, edge, self.residual).to(values.dtype)
        if self.lower_bound is not None and bool((clear := self.lower_bound >= needed).all()):
            return clear
        self.lower_bound, gap = None, values[..., p : p + 1] - edge
        guarded = sizes[..., p : p + 1] <= torch.maximum(GUARD_SHARE * gap, self.target)
        guarded &= self.taken >= self.random_since + self.guard_steps
        if self.may_check and not bool(guarded.all()):
            # Deflate each guard whose Ritz value is clear of the bound by twice its residual.
            far = (sizes < 0.5 * (values - needed)) & (values > edge)
            weights = torch.where(far, (values - needed) / unit, torch.inf).rsqrt()
            known = block.basis[..., : block.width] * (far | (values <= edge))
            coupling, self.may_check = (block.residuals() * weights)[..., p:], False
            clear, self.suspect = search_below(
                block.multiply, known, coupling, needed / unit, self.check_steps
            )
            if bool((clear := clear & (edge + gap >= needed)).all()):
                self.lower_bound = needed
                return clear
        return guarded

    def _test(self, block: Block, sizes: Tensor, levels: list[float]) -> tuple[Tensor, Tensor]:
        """Where the run has converged, and a summary for the host.

        The summary holds: whether all items have; the number of converged leading columns; and the
        worst residual, over the level of rounding and over the goal.
        """
        task, p, values = self.task, self.task.p, block.values * block.unit
        sizes = sizes * block.unit
        self.residual = torch.linalg.vector_norm(sizes[..., :p] / block.unit, dim=-1, keepdim=True)
        self.residual = residual = self.residual * block.unit
        rounding, target = task.level(sizes.dtype, values), task.goal(values)
        excess = (residual / target).nan_to_num(1.0).max()
        if sizes.dtype != task.operator.dtype:
            target = target.maximum(self.handover * rounding)
        # Near rounding, a residual that has stopped falling is the best there is. Below the
        # rounding of the input itself, a slow one is not worth waiting for either.
        if _is_flat(levels, _IDLE_STEPS, _STOPPED):
            noise = task.inaccuracy * task.operator.magnitude
            target = torch.maximum(target, _STALLED_ROUNDINGS * rounding.maximum(noise))
        if _is_flat(levels, max(10 * _IDLE_STEPS, len(levels) // 2), 0.5):
            target = target.maximum(
                _BELOW_INPUT * task.level(task.given_in or task.operator.dtype, values)
            )
        if self.accepted is not None:
            target = target.maximum(self.accepted)
        if self.warm and not levels and task.tolerance is None:
            # An earlier answer must not miss the goal only because its residual is rounded anew.
            target = _WARM_SLACK * target
        converged, self.target = residual <= target, target
        small = (sizes[..., :p] <= _LOCKING_SHARE * target / math.sqrt(p)).reshape(-1, p).all(0)
        level = (residual / rounding).nan_to_num(0).max()
        summary = converged.all(), small.cumprod(0).sum(), level, excess
        return converged, torch.stack([part.to(sizes.dtype) for part in summary])

    def _search(self, residuals: Tensor, sizes: Tensor, locked: int) -> Tensor:
        search = residuals[..., locked:]
        if self.precondition is None:
            return search * divide(torch.ones_like(sizes), sizes)[..., locked:]
        search = self.precondition(search)
        return divide(search, safe_norm(search, (-2,)))


def _is_flat(levels: list[float], span: int, share: float) -> bool:
    """Whether the last `span` steps failed to bring the level below `share` of its best."""
    return len(levels) >= span + _IDLE_STEPS and min(levels[-span:]) > share * min(levels[:-span])


def _gain(levels: list[float]) -> float:
    """The decades gained in each of the recent steps."""
    span = min(max(len(levels) // 2, 1), _RECENT_STEPS)
    return math.log10(min(levels[:-span]) / min(levels)) / span


def _combine(a: Tensor, mix_a: Tensor, b: Tensor, mix_b: Tensor) -> Tensor:
    return (a @ mix_a).addmm_(b, mix_b) if a.ndim == 2 else a @ mix_a + b @ mix_b


def _orthonormal_outside(basis: Tensor, block: Tensor, metric: Product | None) -> Tensor:
    """An orthonormal block, orthogonal to `basis`, that with it spans the unit columns `block`."""
    eps, result = eps_of(block), block
    for _ in range(3):
        overlap = gram(basis, result if metric is None else metric(result))
        if basis.ndim == 2:
            result = torch.addmm(result, basis, overlap, alpha=-1)
        else:
            result = result - basis @ overlap
        inverse, factored = inverse_cholesky_factor(
            result, None if metric is None else metric(result)
        )
        growth = float(torch.where(factored, inverse.abs(), math.inf).max())
        if not growth < CHOLESKY_LIMIT / math.sqrt(eps):
            break
        result = result @ inverse
        # What is left of the overlap becomes a residual, so it must stay near the tolerance.
        if growth < (2 if eps > 1e-10 else 30):
            return result
    completed: Tensor = torch.linalg.qr(torch.cat([basis, block], -1)).Q
    if metric is not None:
        completed = orthonormalize_in(metric, completed)
    return completed[..., basis.shape[-1] :].contiguous()
