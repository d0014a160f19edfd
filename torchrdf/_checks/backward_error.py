"""Whether a point is a zero, equation by equation.

An equation holds if moving each unknown by a tiny share of its own size changes it by as much
as its residual. That is the componentwise backward error of Oettli and Prager, measured by
probes, and no unit of an equation or an unknown enters it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._evaluation.evaluator import Evaluator, Point, Ray
from .._linalg.dense import eps_of
from .._linalg.dense_model import DenseOrder
from .._linalg.scaling import EVEN, alike, typical
from ..manifolds._space import FlatSpace
from .tolerances import ACCURACY, LEVELS, MARGIN, RESIDUAL_SLACK

# One probe may happen to miss an equation's gradient. With this many, none of a million is
# underrated by more than the margin. Probing ends sooner once a miss is this unlikely.
_MAX_PROBES, _CHANCE = 10, 1e-3
# The factor between the lengths of successive probes for rounding.
_NOISE_STRIDE = 8.0
# The share of x over which an equation shows its whole range.
_LONG_STEP = 0.25
# Among many equations, the worst may lie this far above the aim by chance.
_WORST_OF_MANY = 256.0


@dataclass(frozen=True)
class ZeroCheck:
    """For each problem whether it is a zero, and for each equation the residual that is allowed."""

    holds: Tensor
    allowed: Tensor


def check_zero(field: Evaluator, point: Point, among: Tensor, stalled: bool) -> ZeroCheck:
    """Check the problems `among`. If the search has `stalled`, allow for measured rounding too."""
    space, levels, size = point.space, LEVELS[point.x.dtype], point.value.abs()
    level = levels.stalled if stalled else RESIDUAL_SLACK * levels.aim
    allowed = torch.zeros_like(size)
    undecided = among & (space.largest(size) > 0)
    if isinstance(space, FlatSpace) and space.size > DenseOrder.REFINE and bool(undecided.any()):
        allowed = _in_one_unit(field, point, space, undecided, level)
        undecided = undecided & _any(point, size > allowed)
    for seed in range(_MAX_PROBES):
        if not bool(undecided.any()):
            break
        ray = field.ray(point, space.relative_direction(seed))
        allowed = allowed.maximum(_steady_change(point, ray, undecided * space.scalar(level)))
        undecided = undecided & _any(point, size > allowed)
        undecided &= ~_any(point, _beyond_chance(point, allowed, seed + 1))
    steady = allowed
    if stalled and space.flat and bool((failing := among & _any(point, size > allowed)).any()):
        allowed = allowed.maximum(_negligible(field, point, failing, steady))
    # On a curved space, projecting a large vector leaves rounding in even the best answer.
    for rounding in (_rounding_noise, _quantization_noise)[: 2 if stalled else int(not space.flat)]:
        if bool((failing := among & _any(point, size > allowed)).any()):
            allowed = allowed.maximum(rounding(field, point, failing, size > allowed))
    holds = among & point.norm.isfinite() & ~_any(point, ~(size <= allowed))
    if field.is_untrusted and bool((holds & (space.largest(size) > 0)).any()):
        holds &= _repeats(field, point, steady)
    return ZeroCheck(holds, allowed)


def _in_one_unit(
    field: Evaluator, point: Point, space: FlatSpace, among: Tensor, level: float
) -> Tensor:
    """What is allowed if the unknowns have one unit, to each equation that has the others'.

    Among many unknowns some are tiny by chance, and they need be no more accurate than the rest.
    So each moves by a share of the typical size. The mean residual must be within `level`, and
    the worst of so many may lie some way above.
    """
    sizes, size, levels = space.x.abs(), point.value.abs(), LEVELS[space.x.dtype]
    usual, worst = typical(space, sizes), max(levels.stalled, _WORST_OF_MANY * levels.aim)
    among = among & (space.total(sizes > EVEN * usual) >= (1 - EVEN**0.5) * space.size)
    change = allowed = torch.zeros_like(size)
    for seed in range(_MAX_PROBES // 2):
        if not bool((among & _any(point, size > allowed)).any()):
            break
        ray = field.ray(point, space.uneven_signs(seed))
        change = change.maximum(_steady_change(point, ray, usual * worst * among))
        even = alike(space, change)
        allowed = change * even
        among = among & (worst * space.total(size * even) < level * space.total(allowed))
    return allowed * among


def _beyond_chance(point: Point, estimate: Tensor, probes: int) -> Tensor:
    """The equations whose residual exceeds `estimate` by more than unlucky probes explain."""
    luck = (math.prod(point.space.point_shape) / _CHANCE) ** (1 / probes)
    return (point.value.abs() > luck * estimate) & ((estimate > 0) | (probes > 1))


def _repeats(field: Evaluator, point: Point, allowed: Tensor) -> Tensor:
    """A random field changes by itself as much as under any probe, and is no function."""
    change = point.space.largest(field.evaluate(point.space).value - point.value)
    return change <= point.space.largest(allowed) / (2 * MARGIN)


def _any(point: Point, flags: Tensor) -> Tensor:
    return flags.any(point.space.dims, keepdim=True) if point.space.ndim else flags


def _steady_change(point: Point, ray: Ray, step: Tensor) -> Tensor:
    """Each equation's least change over three steps around x, if it rises or falls in all.

    So neither the bottom of a valley passes for a slope, nor a jump, even with x on its middle.
    """
    behind, ahead = (ray(side).value for side in (-step, step))
    change = _common_part(ahead - point.value, point.value - behind)
    if bool((change.abs() >= point.value.abs()).any()):
        change = _common_part(change, ray(2 * step).value - ahead)
    return change.abs_().nan_to_num_(0.0, 0.0, 0.0)


def _common_part(first: Tensor, second: Tensor) -> Tensor:
    """The one that is nearer to 0, or 0 if their signs differ."""
    return first.clamp(second.clamp(max=0), second.clamp(min=0))


def _negligible(field: Evaluator, point: Point, among: Tensor, steady: Tensor) -> Tensor:
    """What the error of the largest unknown would do to each equation, if all have one unit.

    A solution that decays toward underflow has no relative accuracy in its tail. One unit is
    taken as shown if all equations feel such an error alike, and the largest as they feel x.
    """
    space, change = point.space, torch.zeros_like(steady)
    step = among * space.largest(point.x) * (MARGIN * LEVELS[steady.dtype].aim)
    for seed in range(_MAX_PROBES // 2):
        ray = field.ray(point, space.random_signs(seed))
        change = change.maximum(_steady_change(point, ray, step))
        most = space.largest(change)
        among = among & (space.largest(point.value) <= MARGIN * most)
        unsure = _any(point, (change < EVEN * most) | (change < point.value.abs()))
        if not bool((among & unsure).any()):
            break
    even = ~_any(point, change < EVEN * most) & (space.largest(steady) >= most)
    return change * (among & even)


def _rounding_noise(field: Evaluator, point: Point, among: Tensor, failing: Tensor) -> Tensor:
    """Rounding that any change of x stirs up, from third differences beside x.

    A jump at x is not seen from there, and one nearby is not seen at both lengths.
    """
    space, asked = point.space, among
    normal = (point.value - space.project(point.value)).abs()
    # A user's field may be off the tangent space by more than rounding.
    most = math.inf if field.is_tangent else eps_of(normal) * space.bounded
    noise = MARGIN * normal.clamp(max=most)
    for seed in range(_MAX_PROBES):
        ray, thirds = field.ray(point, space.relative_direction(seed)), []
        for step in (_NOISE_STRIDE * eps_of(noise), _NOISE_STRIDE**2 * eps_of(noise)):
            a, b, c, d = (ray(among * space.scalar(k * step)).value for k in (1, 2, 3, 4))
            thirds.append((d - a + 3 * (b - c)).abs().nan_to_num(0.0, 0.0, 0.0))
        noise = noise.maximum(MARGIN * torch.minimum(*thirds))
        # The part off the tangent space is rounding for certain, and shows the size of the rest.
        noise = noise.maximum(space.mixed(noise).minimum(MARGIN * space.mixed(normal)))
        hopeless = space.largest(point.value * failing) > RESIDUAL_SLACK * space.largest(
            noise + normal
        )
        among = among & ~hopeless & _any(point, failing & (point.value.abs() > noise))
        if not bool(among.any()):
            break
    return noise.minimum(ACCURACY * _variation(field, point, asked)) if space.flat else noise


def _variation(field: Evaluator, point: Point, among: Tensor) -> Tensor:
    """How much each equation changes over a good share of x. Rounding is a sliver of that.

    Far enough out, the period of a sine is a few floats long, and all of it looks like noise.
    """
    most = torch.zeros_like(point.value)
    for seed in range(2):
        ray = field.ray(point, point.space.relative_direction(seed))
        for step in (_LONG_STEP, -_LONG_STEP):
            change = ray(among * point.space.scalar(step)).value - point.value
            most = most.maximum(change.abs().nan_to_num(math.inf))
    return most


def _quantization_noise(field: Evaluator, point: Point, among: Tensor, failing: Tensor) -> Tensor:
    """Rounding in terms that are far larger than x, from the shortest steps that an equation feels.

    The longest step takes each unknown to be of size 1 at least. The slope over it bounds what
    may pass for rounding.
    """
    space, longest = point.space, LEVELS[point.x.dtype].noisy
    reach = torch.zeros_like(point.value)
    for seed in range(2):
        ray = field.ray(point, space.relative_direction(seed, least=1.0))
        reach = reach.maximum(_steady_change(point, ray, among * space.scalar(longest)))
    among = among & ~_any(point, failing & (point.value.abs() > reach))
    noise, felt = torch.zeros_like(reach), torch.zeros_like(reach)
    step, seed = MARGIN * eps_of(reach), 0
    while step <= longest and bool((listening := among & failing & (felt < 3)).any()):
        ray = field.ray(point, space.relative_direction(seed, least=1.0))
        behind, ahead, far = (ray(among * space.scalar(k * step)).value for k in (-1, 1, 2))
        third = (far - behind + 3 * (point.value - ahead)).abs().nan_to_num(0.0, 0.0, 0.0)
        noise = torch.where(listening, noise.maximum(third), noise)
        # Three lengths are tried from the first that an equation feels, then it is left alone.
        felt = felt + ((ahead != point.value) | (felt > 0))
        step, seed = step * (2 if bool((felt > 0)[listening].all()) else _NOISE_STRIDE), seed + 1
    return noise.minimum(reach)
