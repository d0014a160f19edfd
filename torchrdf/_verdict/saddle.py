"""Whether a zero of a gradient is a minimum.

Conjugate gradients on a random right-hand side cannot shrink its part along an eigenvector of
negative curvature until they have met such curvature. So if they converge there is none, as
Royer, O'Neill and Wright show.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._evaluation.attempt import Candidate
from .._evaluation.evaluator import Evaluator, Point
from .._evaluation.host import Host
from .._linalg.dense import divide, eps_of, power_of_two
from .._linalg.linear_map import Product
from .._linalg.scaling import balancing, between, spread
from ..manifolds._space import Space
from .tolerances import ACCURACY, MARGIN

# The probability that the right-hand side has too little of one eigenvector to show it.
_CHANCE = 0.01
# Enough to find an eigenvalue that lies 1% of the spectrum's width below the others.
_LEAST_STEPS = 30


@dataclass(frozen=True)
class Curvature:
    """A unit vector along which the cost curves downward, or else little.

    Attributes:
        along: the second derivative, where it `is_negative` by more than its uncertainty.
        least, most: estimates of the Hessian's extreme eigenvalues.
        is_definite: where that was shown.
        is_scaled: whether it was found in the units that balance the Hessian.
    """

    direction: Tensor
    is_negative: Tensor
    is_definite: Tensor
    along: Tensor
    least: Tensor
    most: Tensor
    is_scaled: bool = False


def weakest_curvatures(found: Candidate, among: Tensor, thorough: bool) -> Iterator[Curvature]:
    """If `thorough`, it may cost as much as the search, and a second one is blind to units.

    That cannot be the only one: it magnifies the rounding along a curve of minima.
    """
    field, point, space = found.field, found.point, found.point.space
    work, eps, length = field.work.total, eps_of(point.x), field.probe_length(space)
    if thorough:
        hessian = field.jacobian(point, scale := power_of_two(found.scale)).normalized()
        product, noise = hessian.apply, eps ** (0.9 if field.differentiable else 0.6)
    else:
        scale, noise = space.scalar(1.0) * field.unit, eps**0.5
        product = partial(_difference, field, point, noise * length)
    steps = max(work, MARGIN * _LEAST_STEPS) if thorough else max(work / MARGIN, _LEAST_STEPS)
    steps = min(int(steps), 3 * space.size + 2)
    # Along a curve of minima, the curvature at x is off by about the residual over the length.
    uncertainty = 10 * found.residual / (length * scale)

    def curvature(product: Product, among: Tensor, factors: Tensor | float) -> Curvature:
        end = _conjugate(space, product, among, uncertainty, noise, steps)
        size = space.safe_norm(direction := factors * end.direction)
        return replace(
            end,
            direction=divide(direction, size),
            along=end.along * scale / size / size,
            least=end.least * scale,
            most=end.most * scale,
        )

    yield (plain := curvature(product, among, 1.0))
    # Weak curvature may be all that an unknown of a large unit has.
    weak = among > (plain.is_definite & (plain.least > ACCURACY * plain.most))
    if thorough and space.flat and bool(weak.any()):
        factors = balancing(hessian)
        if bool((spread(space, factors) > MARGIN).any()):
            yield replace(curvature(between(hessian, factors).apply, weak, factors), is_scaled=True)


def _difference(field: Evaluator, point: Point, step: Tensor, v: Tensor) -> Tensor:
    """Along a unit vector. So short a step leaves the manifold only by rounding."""
    space = point.space
    moved = field.call(torch.addcmul(space.x, step, v)) / field.unit
    return space.project(moved.sub_(point.value).div_(step))


def _conjugate(
    space: Space, product: Product, among: Tensor, uncertainty: Tensor, noise: float, steps: int
) -> Curvature:
    """On the map plus its `uncertainty`, and plus `noise` times its size.

    The search direction is kept at length 1, and the scalars on the host.
    """
    host, shape = Host.of(space), space.x.shape
    where, rows = host.where, (host.count, 1, -1)
    direction = (space.random_direction() * among).reshape(rows)
    residual, x = direction, torch.zeros_like(direction)
    shift, wanted = host.read(uncertainty, among)
    running, negative = wanted > 0, wanted < 0
    most = along = overlap = 0 * wanted
    for _ in range(steps):
        image = product(direction.view(shape)).reshape(rows)
        vectors = torch.cat([direction, image, residual], 1)
        duals = vectors if space.embedded else _lowered(space, vectors)
        pp, ph, pr, _, hh, hr, _, _, rr = host.read(torch.bmm(vectors, duals.mT))
        with np.errstate(all="ignore"):
            most = host.greater(most, (hh / pp) ** 0.5)
            lift = shift + MARGIN * noise * most
            turned = running & (ph + lift * pp < 0)
            negative, along = negative | turned, where(turned, ph, along)
            running = running & (ph + lift * pp > 0)
            alpha = where(running, pr / (ph + lift * pp), 0.0)
            fall = 2 * (hr + lift * pr) - alpha * (hh + lift * (2 * ph + lift * pp))
            energy, overlap = rr - alpha * fall, overlap + where(running, alpha * pr, 0.0)
            running = running & (energy * space.size > _CHANCE**2)
            # The new direction is the residual plus this many of the old, to which it is normal.
            beta = energy / pr
            shrink = (energy + beta**2 * pp) ** -0.5
            taken, lifted, fresh, kept = host.factors(
                alpha, alpha * lift, where(running, shrink, 0.0), where(running, beta * shrink, 1.0)
            )
        x = x + taken * direction
        residual = (residual - taken * image - lifted * direction).nan_to_num_(0.0, 0.0, 0.0)
        direction = fresh * residual + kept * direction
        if not host.any(running):
            break
    x, negatives = x.view(shape), host.scalar(negative)
    least = divide(host.scalar(overlap), space.inner(x, x)) - host.scalar(lift)
    found = torch.where(negatives | (space.largest(x) == 0), direction.view(shape), x)
    definite = host.scalar(energy * space.size <= _CHANCE**2)
    return Curvature(found, negatives, definite, host.scalar(along), least, host.scalar(most))


def _lowered(space: Space, vectors: Tensor) -> Tensor:
    duals = [space.lower(vector.reshape(space.x.shape)) for vector in vectors.unbind(1)]
    return torch.stack([dual.reshape(len(vectors), -1) for dual in duals], 1)
