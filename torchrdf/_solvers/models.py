"""Two quadratic models of a cost. Each proposes a step, and learns from its outcome."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .._evaluation.evaluator import Point
from .._evaluation.host import Row, Rows
from .._evaluation.site import Site
from .._linalg.dense import divide, eps_of
from .._linalg.krylov import cg
from .._linalg.linear_map import Goal, LinearMap
from .._linalg.scaling import balancing, between, spread
from .._verdict.tolerances import MARGIN
from .secant import SecantState


class Model(Protocol):
    """Gradients are in the field's unit.

    Attributes:
        has_cost: false if the changes of the cost are only inferred from the field.
        idle_steps: the most on end that may lower neither the cost nor the gradient.
        patience: the most in which the gradient must halve.
    """

    phase: str
    has_cost: bool
    idle_steps: int
    patience: int

    def __init__(self, site: Site) -> None: ...

    def propose(self, site: Site, reach: Row, is_ample: bool) -> Rows:
        """A step no longer than `reach` in the model's own norm.

        If that `is_ample`, it need not be looked at: a step beyond it is rejected.
        """

    def measure(self, site: Site, step: Rows, trial: Site) -> tuple[Rows, ...]:
        """For each problem the step's square, and its products with the gradient's change and with
        the gradient before it. Then whatever `learn` needs."""

    def learn(self, measures: Row, accepted: Row) -> Row:
        """Returns where the model is of no use."""


class QuasiNewton:
    """Limited-memory BFGS, on whitened rows.

    The inverse Hessian is `(I - TᵀY) scale (I - YᵀT) + TᵀT`, where Y holds the changes of the
    gradient, and T the steps made conjugate to the later ones. Unlike the two-loop recursion, that
    takes four products whatever the memory.
    """

    phase, has_cost, idle_steps = "quasi-newton", True, 12
    # The pairs that are kept: as many as have so many entries, within these bounds.
    entries, fewest, most = 2**15, 10, 40
    # Where the cost does not curve upward, the next step is this much longer.
    growth = 4.0
    # After so many steps on a flat space, it asks whether uneven units are what holds it up.
    slow = 80

    earlier: tuple[Rows, ...] = ()

    def __init__(self, site: Site) -> None:
        self.host, size, self.count = site.host, site.space.size, 0
        self.patience = 50 + min(2 * size, 150)
        self.scale, self.uneven, self.is_flat = np.float64(1), np.False_, site.space.flat
        self._scale: Tensor | float = -1.0
        capacity = min(max(self.entries // size, self.fewest), self.most, 2 * size + 2)
        self.memory = self.host.rows(site.space.x.new_zeros(self.host.count, 2, capacity, size))
        self._use(0)

    def propose(self, site: Site, reach: Row, is_ample: bool) -> Rows:
        host, step = self.host, site.gradient
        if self.count == self.slow and self.is_flat:
            field, space = site.field, site.space
            factors = balancing(field.jacobian(site.point, space.scalar(1.0) * field.unit))
            self.uneven = host.read(spread(space, factors))[0] > MARGIN**2
        if self.count:
            shares = host.products(step, self.steps)
            rest = host.scaled_rest(self._scale, step, shares, self.changes)
            shares = host.plus_product(shares, rest, self.changes_t)
            step = host.plus_product(rest, shares, self.steps, -1)
        else:
            step = -step
        return step if is_ample else host.shortened(step, reach)

    def measure(self, site: Site, step: Rows, trial: Site) -> tuple[Rows, ...]:
        rows = step, trial.gradient - site.gradient, site.gradient
        self.rows = self.host.joined(rows + self.earlier)
        return (self.host.products(self.rows, self.rows),)

    def learn(self, measures: Row, accepted: Row) -> Row:
        host, width = self.host, self.rows.shape[-2]
        (curvature, slope), square = measures[1:3], measures[width + 1]
        pair = self.rows[..., :2, :]
        step, change = pair[..., :1, :], pair[..., 1:, :]
        if host.any(straight := accepted & ~(curvature * square > 0)):
            change[:] = host.choose(straight, self.rows[..., 2:3, :] / -self.growth, change)
            curvature = host.where(straight, slope / -self.growth, curvature)
            square = host.where(straight, measures[2 * width + 2] / self.growth**2, square)
        self.scale = host.where(accepted, curvature / square, self.scale)
        self._scale, weight = host.factors(-self.scale, host.where(accepted, curvature**-0.5, 0))
        pair *= weight
        if not host.all(accepted):
            # A rejected step only ages the memory.
            pair[:] = host.finite(pair)
        if self.count:
            host.subtract_outer(self.steps, host.products(self.steps, change), step)
        capacity = self.memory.shape[-2]
        self.memory[..., self.count % capacity, :] = pair
        self.count += 1
        if self.count > self.steps.shape[-2] < capacity:
            self._use(min(2 * self.count + 2, capacity))
        return self.uneven

    def _use(self, pairs: int) -> None:
        self.steps, self.changes = (self.memory[..., part, :pairs, :] for part in (0, 1))
        self.changes_t = self.changes.swapaxes(-2, -1)


class WhileSymmetric(QuasiNewton):
    """For a field that is a gradient as far as each two steps can tell, with no cost to look at."""

    phase, has_cost, idle_steps = "secant", False, 24

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.may_be_skew, self.skew = not site.field.has_potential, np.float64(0)
        self.length = site.space.length

    def measure(self, site: Site, step: Rows, trial: Site) -> tuple[Rows, ...]:
        return *super().measure(site, step, trial), self.length

    def learn(self, measures: Row, accepted: Row) -> Row:
        host, size = self.host, measures[0] ** 0.5
        if self.earlier:
            # The step and the change come first, and the earlier pair last.
            s, y, _, old_s, old_y = (measures[row : row + 5] for row in range(0, 25, 5))
            skew = abs(s[4] - y[3]) / (s[0] * y[1] * old_s[3] * old_y[4]) ** 0.25
            # Over steps that are long beside x, any field that is not linear looks skew.
            skew = host.lesser(1, host.greater(0, skew - (size + self.last_size) / measures[-1]))
            weight = host.greater(0, 0.5 - 0.5 * s[3] ** 2 / (s[0] * old_s[3]))
            self.skew = self.skew + weight * (skew - self.skew)
        super().learn(measures, accepted)
        self.last_size: Row = size
        self.earlier = (self.rows[:, :2],) * self.may_be_skew
        return self.skew > SecantState.most_skew


class Steihaug:
    """Newton's model in a trust region, by truncated conjugate gradients.

    On a flat space the region is measured in the units that balance the Hessian.
    """

    phase, has_cost, idle_steps, patience = "trust-region", True, 4, 100
    # The most of Newton's equation that is left unsolved.
    forcing = 0.1
    # The Krylov steps of one step: at first, and after doubling each time that they ran out.
    first_products, most_products = 64, 2048

    def __init__(self, site: Site) -> None:
        self.field, self.host, self.count = site.field, site.host, 0
        self.unit, self.products = site.space.scalar(1.0) * site.field.unit, self.first_products
        self.factors = torch.ones_like(self.unit)
        self.hessian: LinearMap | None = None

    def propose(self, site: Site, reach: Row, is_ample: bool) -> Rows:
        point, space, radius = site.point, site.space, self.host.scalar(reach)
        hessian, eps = self._hessian(point), eps_of(radius)
        b = torch.where(radius > 0, -self.factors * point.value, 0.0)
        size = space.safe_norm(b)
        forcing = (size / self.field.probe_length(space)).sqrt().clamp(eps**0.5, self.forcing)
        goal = Goal(forcing, eps + 0 * size, min(self.products, 4 * space.size + 2))
        end = cg(hessian, divide(b, size), goal, radius / size)
        if bool(end.unfinished.any()):
            self.products = min(2 * self.products, self.most_products)
        inside, onward = end.x * size, divide(end.direction, space.norm(end.direction))
        along = space.inner(inside, onward)
        rest = (along**2 + (radius**2 - space.inner(inside, inside)).clamp(min=0)).sqrt() - along
        step = torch.where(end.blocked, torch.addcmul(inside, rest, onward), inside)
        step = space.project(step).nan_to_num(0.0, 0.0, 0.0)
        self.square = space.inner(step, step)
        return site.row(self.factors * step)

    def _hessian(self, point: Point) -> LinearMap:
        if self.hessian is None:
            self.count += 1
            hessian = self.field.jacobian(point, self.unit).normalized()
            # The units change ever less, so they are measured ever less often.
            if point.space.flat and self.count.bit_count() == 1:
                self.factors = balancing(hessian)
            self.hessian = between(hessian, self.factors) if point.space.flat else hessian
        return self.hessian

    def measure(self, site: Site, step: Rows, trial: Site) -> tuple[Rows, ...]:
        rows = self.host.joined([trial.gradient - site.gradient, site.gradient])
        return self.square, self.host.products(step, rows)

    def learn(self, measures: Row, accepted: Row) -> Row:
        if self.host.any(accepted):
            self.hessian = None
        return False
