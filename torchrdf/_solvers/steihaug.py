"""Newton's model in a trust region, by truncated conjugate gradients (Steihaug, SIAM J. Numer.
Anal. 20, 1983)."""

from __future__ import annotations

import numpy as np
import torch

from .._checks.tolerances import MAX_ROUNDING_RADIUS
from .._evaluation.evaluator import Point
from .._evaluation.host import Row, Rows
from .._evaluation.iterate import Iterate
from .._linalg.dense import divide
from .._linalg.krylov import cg
from .._linalg.linear_map import Goal, LinearMap
from .._linalg.scaling import between
from .descent import TrustRegion
from .loop import Search


class Steihaug(TrustRegion):
    name, idle_steps = "steihaug", 4
    # The most of Newton's equation that is left unsolved.
    forcing = 0.1
    # The Krylov steps of one step: at first, and after doubling each time that they ran out.
    first_products, most_products = 64, 2048

    def __init__(self, search: Search, point: Point, norm: Row) -> None:
        super().__init__(search, point, norm)
        self.unit, self.products = point.space.scalar(1.0) * self.field.unit, self.first_products
        self.hessian: LinearMap | None = None
        self.count, self.marked = 0, self.fallen

    def prepare(self) -> None:
        if self.hessian is not None:
            return
        self.count += 1
        hessian, own = self.field.jacobian(self.point, self.unit), self.search.preconditioner
        # The units change ever less, so they are measured ever less often.
        if self.has_units and self.count.bit_count() == 1:
            self.balance(hessian)
        hessian = (
            hessian if own is None else own.attached(hessian, self.iterate.space)
        ).normalized()
        self.hessian = hessian if self.units is None else between(hessian, self.units)

    def propose(self, radius: Row) -> Rows:
        assert self.hessian is not None
        space, radius = self.iterate.space, self.host.scalar(radius)
        factors = 1.0 if self.units is None else self.units
        b = torch.where(radius > 0, -factors * self.point.value, 0.0)
        size, length = space.safe_norm(b), self.host.scalar(self.length_or_span)
        forcing = (size / length).sqrt().clamp(self.eps**0.5, self.forcing)
        goal = Goal(forcing, self.eps + 0 * size, min(self.products, 4 * space.size + 2))
        end = cg(self.hessian, divide(b, size), goal, radius / size)
        if bool(end.unfinished.any()):
            self.products = min(2 * self.products, self.most_products)
        inside, onward = end.x * size, divide(end.direction, space.norm(end.direction))
        along = space.inner(inside, onward)
        rest = (along**2 + (radius**2 - space.inner(inside, inside)).clamp(min=0)).sqrt() - along
        step = torch.where(end.blocked, torch.addcmul(inside, rest, onward), inside)
        return self.iterate.row(factors * space.project(step).nan_to_num(0.0, 0.0, 0.0))

    def measure(self, step: Rows, trial: Iterate) -> tuple[Rows, ...]:
        rows = self.host.joined(
            [step, trial.gradient - self.iterate.gradient, self.iterate.gradient]
        )
        return (self.host.products(step, rows),)

    def progress(self, fell: Row) -> Row:
        """A cost that only fades has nothing left to gain, and at an edge it falls by rounding."""
        space, fall, self.marked = self.iterate.space, self.fallen - self.marked, self.fallen
        fell = fell & (
            fall > self.eps**2 * self.fallen + torch.finfo(space.x.dtype).tiny / self.eps
        )
        return (
            fell & (self.host.read(space.rounding_radius)[0] < MAX_ROUNDING_RADIUS)
            if space.may_have_edge
            else fell
        )

    def learn(self, measures: Row, accepted: Row) -> Row:
        if self.host.any(accepted):
            self.hessian = None
        return np.False_
