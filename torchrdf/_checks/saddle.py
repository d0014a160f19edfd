"""Whether a zero of a gradient is a minimum.

Conjugate gradients on a random right-hand side cannot shrink its part along an eigenvector of
negative curvature until they have met such curvature. So if they converge there is none, as
Royer, O'Neill and Wright show.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._evaluation.candidate import Candidate
from .._evaluation.host import Rows
from .._evaluation.iterate import Iterate, quickest_iterate
from .._evaluation.jacobian import SAFETY
from .._linalg.dense import divide, eps_of, power_of_two
from .._linalg.linear_map import Product
from .._linalg.scaling import balancing, between, spread
from .tolerances import ACCURACY, MARGIN

RowProduct = Callable[[Rows], Rows]

# The probability that the right-hand side has too little of one eigenvector to show it.
_CHANCE = 0.01
# Enough to find an eigenvalue that lies 1% of the spectrum's width below the others.
_LEAST_STEPS = 30
# For each unknown. One would do in exact arithmetic, so what is left after these is rounding.
_AMPLE_STEPS = 10
# The share of the dtype's digits in a Hessian's product: by autograd, and by differences.
_EXACT_DIGITS, _DIFFERENCED_DIGITS = 0.9, 0.6


@dataclass(frozen=True)
class Curvature:
    """A unit vector along which the cost curves downward, or else little.

    Attributes:
        along: the second derivative, where it `is_negative` by more than its uncertainty.
        least, most: estimates of the Hessian's extreme eigenvalues.
        is_definite: where that was shown.
        is_unfinished: where the steps ran out before either was.
        is_scaled: whether it was found in the units that balance the Hessian.
    """

    direction: Tensor
    is_negative: Tensor
    is_definite: Tensor
    is_unfinished: Tensor
    along: Tensor
    least: Tensor
    most: Tensor
    is_scaled: bool = False


def weakest_curvatures(found: Candidate, among: Tensor, budget: int | None) -> Iterator[Curvature]:
    """Without a `budget` of products, one short test by differences.

    With one, each test may cost as much as the search, and those that stay undecided go on to the
    budget. One is blind to units. That cannot be the only one, since it magnifies the rounding
    along a curve of minima.
    """
    field, point, space, thorough = found.field, found.point, found.point.space, budget is not None
    work, eps, length = field.work.total, eps_of(point.x), field.probe_length(space)
    iterate = quickest_iterate(field, point)

    def on_rows(product: Product) -> RowProduct:
        return lambda row: iterate.row(product(iterate.vector(row)))

    if thorough:
        hessian = field.jacobian(point, scale := power_of_two(found.scale)).normalized()
        product = on_rows(hessian.apply)
        noise = eps ** (_EXACT_DIGITS if field.differentiable else _DIFFERENCED_DIGITS)
    else:
        scale, noise = space.scalar(1.0) * field.unit, eps**0.5
        product = partial(iterate.difference, step=noise * length)
    steps = max(work, MARGIN * _LEAST_STEPS) if thorough else max(work / MARGIN, _LEAST_STEPS)
    steps = min(int(steps), 3 * space.size + 2)
    # Along a curve of minima, the curvature at x is off by about the residual over the length.
    uncertainty = SAFETY * found.residual / (length * scale)

    def curvature(test: _Test, among: Tensor, steps: int) -> Curvature:
        with np.errstate(all="ignore"):
            end = _conjugate(iterate, test, among, uncertainty, noise, steps)
        size = space.safe_norm(direction := test.factors * end.direction)
        return replace(
            end,
            direction=divide(direction, size),
            along=end.along * scale / size / size,
            least=end.least * scale,
            most=end.most * scale,
            is_scaled=isinstance(test.factors, Tensor),
        )

    tests, undecided = [_Test(product)], among
    if (own := field.preconditioner) is not None:
        own.examine(point, among)
        tests.insert(0, _Test(product, precondition=partial(iterate.preconditioned, own)))
    # Weak curvature may be all that an unknown of a large unit has.
    weak = among
    for test in tests:
        yield (last := curvature(test, undecided, steps))
        weak = weak > (last.is_definite & (last.least > ACCURACY * last.most))
        if not bool((undecided := undecided & last.is_unfinished).any()):
            break
    if budget is None:
        return
    if space.flat and bool(weak.any()):
        factors = balancing(hessian)
        if bool((spread(space, factors) > MARGIN).any()):
            tests[-1] = _Test(on_rows(between(hessian, factors).apply), factors)
            yield (last := curvature(tests[-1], weak, steps))
            undecided = undecided & last.is_unfinished
    # In float32, a Hessian that takes so long sends the solve to float64 anyway.
    for test in tests[::-1] * (point.x.dtype == torch.float64):
        if not bool(undecided.any()):
            break
        ample = _AMPLE_STEPS * space.size + _LEAST_STEPS
        last = curvature(test, undecided, max(min(ample, budget // len(tests)), steps))
        if ample <= budget // len(tests) and test.precondition is None:
            last = replace(last, is_unfinished=torch.zeros_like(among))
        yield last
        undecided = undecided & last.is_unfinished


class _Test(NamedTuple):
    """The Hessian's product, between the `factors`."""

    product: RowProduct
    factors: Tensor | float = 1.0
    precondition: RowProduct | None = None


def _conjugate(
    iterate: Iterate, test: _Test, among: Tensor, uncertainty: Tensor, noise: float, steps: int
) -> Curvature:
    """On the map plus its `uncertainty`, and plus `noise` times its size.

    The search direction is kept at length 1, and the scalars on the host.
    """
    host, space, where = iterate.host, iterate.space, iterate.host.where
    product, _, precondition = test
    direction = iterate.row(space.random_direction() * among)
    residual, x, size = direction, 0 * direction, space.size
    shift, wanted = host.read(uncertainty, among)
    running, negative = wanted > 0, wanted < 0
    most = along = overlap = 0 * wanted
    if precondition is not None:
        z = precondition(residual)
        (zz,) = host.read(host.products(z, iterate.lowered(z)))
        direction = host.finite(host.factors(zz**-0.5)[0] * z)
    for _ in range(steps):
        image = product(direction)
        rows = host.joined([direction, image, residual])
        pp, ph, pr, _, hh, hr, _, _, rr = host.read(host.products(rows, iterate.lowered(rows)))
        most = host.greater(most, (hh / pp) ** 0.5)
        lift = shift + MARGIN * noise * most
        curvature = ph + lift * pp
        turned = running & (curvature < 0)
        negative, along = negative | turned, where(turned, ph, along)
        running = running & (curvature > 0)
        alpha = where(running, pr / curvature, 0.0)
        fall = 2 * (hr + lift * pr) - alpha * (hh + lift * (2 * ph + lift * pp))
        energy, overlap = rr - alpha * fall, overlap + where(running, alpha * pr, 0.0)
        running = running & (energy * size > _CHANCE**2)
        taken, lifted = host.factors(alpha, alpha * lift)
        x = x + taken * direction
        residual = host.finite(residual - taken * image - lifted * direction)
        if not host.any(running):
            break
        # The new direction is z plus this many of the old. The residual is normal to that.
        z, zz, zp, beta = residual, energy, 0.0, energy / pr
        if precondition is not None:
            rows = host.joined([z := precondition(residual), direction, image])
            zz, zp, zh = host.read(host.products(z, iterate.lowered(rows)))
            beta = -(zh + lift * zp) / curvature
        shrink = (zz + beta * (2 * zp + beta * pp)) ** -0.5
        running = running & (shrink < np.inf)
        fresh, kept = host.factors(where(running, shrink, 0.0), where(running, beta * shrink, 1.0))
        direction = fresh * host.finite(z) + kept * direction
    x, negatives = iterate.vector(x), host.scalar(negative)
    least = divide(host.scalar(overlap), space.inner(x, x)) - host.scalar(lift)
    found = torch.where(negatives | (space.largest(x) == 0), iterate.vector(direction), x)
    definite = energy * size <= _CHANCE**2
    # A poor preconditioner can end the steps early, and so decide nothing.
    unfinished = running if precondition is None else (wanted > 0) & ~(definite | negative)
    definite, unfinished, along, most = map(host.scalar, (definite, unfinished, along, most))
    return Curvature(found, negatives, definite, unfinished, along, least, most)
