"""Whether a zero of a gradient is a minimum.

Conjugate gradients on a random right-hand side cannot shrink its part along an eigenvector of
negative curvature until they have met such curvature. So if they converge there is none, as
Royer, O'Neill and Wright show.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._evaluation.attempt import Candidate
from .._evaluation.host import Rows
from .._evaluation.site import Site, quickest_site
from .._linalg.dense import divide, eps_of, power_of_two
from .._linalg.linear_map import Product
from .._linalg.scaling import balancing, between, spread
from .tolerances import ACCURACY, MARGIN

RowProduct = Callable[[Rows], Rows]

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
    site = quickest_site(field, point)

    def on_rows(product: Product) -> RowProduct:
        return lambda row: site.row(product(site.vector(row)))

    if thorough:
        hessian = field.jacobian(point, scale := power_of_two(found.scale)).normalized()
        product, noise = on_rows(hessian.apply), eps ** (0.9 if field.differentiable else 0.6)
    else:
        scale, noise = space.scalar(1.0) * field.unit, eps**0.5
        product = partial(site.difference, step=noise * length)
    steps = max(work, MARGIN * _LEAST_STEPS) if thorough else max(work / MARGIN, _LEAST_STEPS)
    steps = min(int(steps), 3 * space.size + 2)
    # Along a curve of minima, the curvature at x is off by about the residual over the length.
    uncertainty = 10 * found.residual / (length * scale)

    def curvature(product: RowProduct, among: Tensor, factors: Tensor | float) -> Curvature:
        with np.errstate(all="ignore"):
            end = _conjugate(site, product, among, uncertainty, noise, steps)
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
            balanced = on_rows(between(hessian, factors).apply)
            yield replace(curvature(balanced, weak, factors), is_scaled=True)


def _conjugate(
    site: Site, product: RowProduct, among: Tensor, uncertainty: Tensor, noise: float, steps: int
) -> Curvature:
    """On the map plus its `uncertainty`, and plus `noise` times its size.

    The search direction is kept at length 1, and the scalars on the host.
    """
    host, space, where = site.host, site.space, site.host.where
    direction = site.row(space.random_direction() * among)
    residual, x, size = direction, 0 * direction, space.size
    shift, wanted = host.read(uncertainty, among)
    running, negative = wanted > 0, wanted < 0
    most = along = overlap = 0 * wanted
    for _ in range(steps):
        image = product(direction)
        rows = host.joined([direction, image, residual])
        pp, ph, pr, _, hh, hr, _, _, rr = host.read(host.products(rows, site.lowered(rows)))
        most = host.greater(most, (hh / pp) ** 0.5)
        lift = shift + MARGIN * noise * most
        turned = running & (ph + lift * pp < 0)
        negative, along = negative | turned, where(turned, ph, along)
        running = running & (ph + lift * pp > 0)
        alpha = where(running, pr / (ph + lift * pp), 0.0)
        fall = 2 * (hr + lift * pr) - alpha * (hh + lift * (2 * ph + lift * pp))
        energy, overlap = rr - alpha * fall, overlap + where(running, alpha * pr, 0.0)
        running = running & (energy * size > _CHANCE**2)
        # The new direction is the residual plus this many of the old, to which it is normal.
        beta = energy / pr
        shrink = (energy + beta**2 * pp) ** -0.5
        taken, lifted, fresh, kept = host.factors(
            alpha, alpha * lift, where(running, shrink, 0.0), where(running, beta * shrink, 1.0)
        )
        x = x + taken * direction
        residual = host.finite(residual - taken * image - lifted * direction)
        direction = fresh * residual + kept * direction
        if not host.any(running):
            break
    x, negatives = site.vector(x), host.scalar(negative)
    least = divide(host.scalar(overlap), space.inner(x, x)) - host.scalar(lift)
    found = torch.where(negatives | (space.largest(x) == 0), site.vector(direction), x)
    definite = host.scalar(energy * size <= _CHANCE**2)
    return Curvature(found, negatives, definite, host.scalar(along), least, host.scalar(most))
