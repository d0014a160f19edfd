"""Newton's model in a trust region, by truncated conjugate gradients (Steihaug, SIAM J. Numer.
Anal. 20, 1983)."""

from __future__ import annotations

import numpy as np
import torch

from .._evaluation.evaluator import Point
from .._evaluation.host import Row, Rows
from .._evaluation.site import Site
from .._linalg.dense import divide
from .._linalg.krylov import cg
from .._linalg.linear_map import Goal, LinearMap
from .._linalg.scaling import balancing, between
from .descent import TrustRegion
from .loop import Search


class Steihaug(TrustRegion):
    """On a flat space the region is measured in the units that balance the Hessian."""

    name, idle_steps = "steihaug", 4
    # The most of Newton's equation that is left unsolved.
    forcing = 0.1
    # The Krylov steps of one step: at first, and after doubling each time that they ran out.
    first_products, most_products = 64, 2048

    def __init__(self, search: Search, point: Point, norm: Row) -> None:
        super().__init__(search, point, norm)
        self.unit, self.products = point.space.scalar(1.0) * self.field.unit, self.first_products
        self.factors, self.count = torch.ones_like(self.unit), 0
        self.hessian: LinearMap | None = None

    def propose(self, radius: Row) -> Rows:
        point, space, radius = self.point, self.site.space, self.host.scalar(radius)
        hessian = self._hessian(point)
        b = torch.where(radius > 0, -self.factors * point.value, 0.0)
        size = space.safe_norm(b)
        forcing = (size / self.field.probe_length(space)).sqrt().clamp(self.eps**0.5, self.forcing)
        goal = Goal(forcing, self.eps + 0 * size, min(self.products, 4 * space.size + 2))
        end = cg(hessian, divide(b, size), goal, radius / size)
        if bool(end.unfinished.any()):
            self.products = min(2 * self.products, self.most_products)
        inside, onward = end.x * size, divide(end.direction, space.norm(end.direction))
        along = space.inner(inside, onward)
        rest = (along**2 + (radius**2 - space.inner(inside, inside)).clamp(min=0)).sqrt() - along
        step = torch.where(end.blocked, torch.addcmul(inside, rest, onward), inside)
        step = space.project(step).nan_to_num(0.0, 0.0, 0.0)
        self.square = space.inner(step, step)
        return self.site.row(self.factors * step)

    def _hessian(self, point: Point) -> LinearMap:
        if self.hessian is not None:
            return self.hessian
        self.count += 1
        hessian, own = self.field.jacobian(point, self.unit), self.search.preconditioner
        self.hessian = (hessian if own is None else own.attached(hessian, point.space)).normalized()
        if point.space.flat and own is None:
            # The units change ever less, so they are measured ever less often.
            if self.count.bit_count() == 1:
                self.factors = balancing(self.hessian)
            self.hessian = between(self.hessian, self.factors)
        return self.hessian

    def measure(self, step: Rows, trial: Site) -> tuple[Rows, ...]:
        rows = self.host.joined([trial.gradient - self.site.gradient, self.site.gradient])
        return self.square, self.host.products(step, rows)

    def learn(self, measures: Row, accepted: Row) -> Row:
        if self.host.any(accepted):
            self.hessian = None
        return np.False_
