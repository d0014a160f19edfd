"""RDF-PRP: Algorithm 2.1 of Yao, Zhao, Bai and Jin."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._base import validation
from .._checks.tolerances import ROUNDINGS
from .._evaluation.evaluator import Point, Ray
from .._evaluation.host import Row
from .._linalg.dense import eps_of
from .line_search import backtrack
from .loop import Search
from .method import LINE_SEARCH_FAILED, Method, Solver, Step

# What is left of the allowance for a rise, once the steps have begun to cycle.
_CYCLING_SHARE = 0.01
# A probe is measured against at least this share of the start's length.
_LEAST_SPAN = 0.01


@dataclass(frozen=True, kw_only=True)
class PRP(Solver):
    """The Riemannian derivative-free Polak-Ribière-Polyak method. It only evaluates the field.

    The defaults are the paper's. They apply to the field divided by the size of its Jacobian,
    so that its scale does not matter.

    Args:
        rho: the factor by which the line search shortens a step.
        lam: λ, the weight of the past in the line search's reference value; 0 forgets it.
        t1: the sufficient-decrease weight of the step's length.
        t2: the sufficient-decrease weight of the residual.
        alpha_min: the least first trial step.
        alpha_max: the greatest first trial step.
        delta: the factor of the allowance `δ_k = delta ‖F(x0)‖² / ((2 + k) ln²(2 + k))`.
        probe: ε, the length of the probe for σ relative to the size of x. None is the square
            root of the machine epsilon.
        restart: use `-F` when `<d, F> > -restart ‖F‖²`.
        max_backtracks: the most step lengths that one line search tries.

    Raises:
        ValueError: if a number is out of range, such as a `rho` that is not between 0 and 1.

    Example:
        The fixed point of the cosine:

        >>> rdf.solve(lambda x: x - x.cos(), torch.ones(1), geoopt.Euclidean(), solver=rdf.PRP()).x
        tensor([0.7391])
    """

    rho: float = 0.5
    lam: float = 0.6
    t1: float = 1e-10
    t2: float = 1e-10
    alpha_min: float = 1e-10
    alpha_max: float = 1e10
    delta: float = 1.0
    probe: float | None = None
    restart: float = 0.1
    max_backtracks: int = 50

    _free_reversals = 3

    def __post_init__(self) -> None:
        validation.number(self.rho, "rho", 0, 1, strict=True)
        validation.number(self.lam, "lam", 0, 1)
        validation.number(self.restart, "restart", 0, 1)
        for name in ("t1", "t2", "delta"):
            validation.number(getattr(self, name), name)
        validation.number(self.alpha_min, "alpha_min", strict=True)
        validation.number(self.alpha_max, "alpha_max", self.alpha_min)
        if self.probe is not None:
            validation.number(self.probe, "probe", 0, 1, strict=True)
        validation.integer(self.max_backtracks, "max_backtracks", 1)

    def _init(self, search: Search, point: Point, norm: Row) -> PRPState:
        return PRPState(self, search, point, norm)

    def _step(self, state: PRPState, active: Row) -> Step:
        """With a preconditioner, z is its image of F. Without one, z is F."""
        host, point, energy = state.host, state.point, state.energy

        # Step 2: the direction, d = -z + β T d.
        beta = (energy - state.agreement) / state.previous_energy
        descends = active & (beta * state.overlap / energy <= 1 - state.restart)
        if state.search.preconditioner is not None:
            # Powell's restart, since β means nothing if the preconditioner is not symmetric.
            descends &= abs(state.agreement) < abs(energy)
        d, slope = state.turn(host.where(descends, beta, 0.0))
        ray = state.field.ray(point, d)

        # Step 3: the two-sided, non-monotone line search.
        sigma = state.first_trial(ray, slope, active)
        k, size, f = state.k, state.size, state.merit
        ceiling = state.gamma + self.delta * state.allowance / ((2 + k) * np.log(2 + k) ** 2)
        # A preconditioner that is too small makes α large, which must not count against the step.
        gain = host.lesser(state.z_norm / state.norm, 1.0)
        penalty = gain * (self.t1 * size * size + self.t2 * f * gain)
        new, alpha, found = backtrack(
            host,
            ray,
            point,
            host.lesser(sigma, state.search.longest / size),
            lambda trial, alpha: state.merit_at(trial) <= ceiling - alpha * alpha * penalty,
            active & (sigma > 0) & (sigma * size < state.huge),
            shortest=4 * state.eps * state.probe_length / size,
            shrink=self.rho,
            max_trials=state.max_trials,
            signs=state.signs,
        )
        state.move(new, alpha, found)

        # Step 4: the reference value.
        weight = self.lam * state.phi
        state.gamma, state.phi = (weight * ceiling + state.merit) / (weight + 1), weight + 1
        state.k = k + active
        if host.any(backward := alpha * state.signs[0] < 0):
            # Beside a saddle, the allowance feeds a cycle of steps away and one step back.
            state.reversals = state.reversals + backward
            cycling = backward & (state.reversals > self._free_reversals)
            cut = _CYCLING_SHARE * host.lesser(state.allowance, 2 * f)
            state.allowance = host.where(cycling, cut, state.allowance)
        return Step(~found, abs(alpha) * size)


class PRPState(Method):
    """The vectors of `PRP`, and their inner products.

    The projection that transports a vector leaves its product with a tangent one unchanged, so the
    read that tests a trial also gives all that the next direction needs.

    Attributes:
        merit: `‖F‖ ‖z‖ / 2`, which is the paper's f without a preconditioner.
        energy, agreement, overlap: `<z, F>`, `<z, F_old>` and `<d, F>`.
        size: the length of d, or a bound on it.
    """

    name = "prp"

    def __init__(self, solver: PRP, search: Search, point: Point, norm: Row) -> None:
        super().__init__(search, point, norm)
        self.solver, self.eps = solver, eps_of(point.x)
        self.restart, self.max_trials = solver.restart, solver.max_backtracks
        self.signs: tuple[Row, ...] = (1.0, -1.0)
        if search.preconditioner is not None and point.space.flat:
            # A system need not be monotone, so the preconditioner's own direction goes first.
            (sign,) = self.host.read(search.preconditioner.sign)
            self.signs = sign, -sign
        # The square of a longer step would overflow.
        self.huge = self.host.largest**0.5
        self.direction: Tensor | None = None
        self.k = self.reversals = self.size = self.gamma = self.phi = 0 * search.steps
        self.overlap = self.agreement = self.previous_energy = self.k
        self.begin_again(search.steps >= 0, point, norm)
        self.allowance = 2 * self.merit

    def begin_again(self, items: Row, point: Point, norm: Row) -> None:
        """At `point`, where the other problems have not moved."""
        where, space = self.host.where, point.space
        self.point, self.norm, self.z = point, norm, self._preconditioned(point)
        self.z_norm, self.energy = norm, norm * norm
        if self.z is not point.value:
            scalars = space.norm(self.z), space.inner(self.z, point.value)
            self.z_norm, self.energy = self.search.read(*scalars)
        self.merit = 0.5 * norm * self.z_norm
        self.previous_energy = where(items, np.inf, self.previous_energy)
        self.gamma, self.phi = where(items, self.merit, self.gamma), where(items, 1.0, self.phi)

    def step(self, active: Row) -> Step:
        return self.solver._step(self, active)

    @property
    def failure(self) -> Row:
        return LINE_SEARCH_FAILED

    @property
    def probe_length(self) -> Row:
        search = self.search
        return self.host.greater(search.shrink * search.target.length, _LEAST_SPAN * search.span)

    def turn(self, beta: Row) -> tuple[Tensor, Row]:
        """The new direction, and its product with F."""
        host, old = self.host, self.direction
        if old is None or not host.any(beta != 0):
            self.direction = torch.neg(self.z, out=old)
            self.beta, self.size = beta, self.z_norm
            return self.direction, -self.energy
        self.direction = self.point.space.project(old).mul_(host.factor(beta)).sub_(self.z)
        self.beta, self.size = beta, abs(beta) * self.size + self.z_norm
        return self.direction, host.where(beta != 0, beta * self.overlap, 0.0) - self.energy

    def first_trial(self, ray: Ray, slope: Row, active: Row) -> Row:
        """σ, where `slope` is `<F, d>`."""
        host, solver = self.host, self.solver
        sigma = abs(slope / self._curvature(ray, active))
        # Where the field does not change along d, σ says nothing; go the size of x.
        far = host.greater(self.search.span, self.search.target.length) / self.size
        sigma = host.where((sigma > 0) & (sigma < np.inf), sigma, far)
        unit = self.norm / self.z_norm
        return host.lesser(host.greater(solver.alpha_min * unit, sigma), solver.alpha_max * unit)

    def _curvature(self, ray: Ray, active: Row, least: float = 0.0) -> Row:
        """`<Z, d>` from a probe, whose ε is the `least` at least. It also measures d."""
        host, space, d = self.host, self.point.space, self.direction
        assert d is not None
        reach = (self.solver.probe or math.sqrt(self.eps)) * self.probe_length
        epsilon = host.greater(reach, ROUNDINGS * self.eps * self.search.target.length) / self.size
        epsilon = host.where(active & (epsilon < np.inf), host.greater(epsilon, least), 0.0)
        change = ray(host.factor(epsilon), short=True).value - self.point.value
        change, self.size = self.search.read(space.inner_projected(d, change), space.norm(d))
        return change / epsilon

    def merit_at(self, trial: Point) -> Row:
        assert self.direction is not None
        F, inner, z = trial.value, trial.space.inner_projected, self._preconditioned(trial)
        scalars = [trial.norm, inner(z, self.point.value), inner(F, self.direction)]
        if z is F:
            norm, *products = self.search.read(*scalars)
            self._trial = z, norm, *products, norm, norm * norm
        else:
            self._trial = z, *self.search.read(*scalars, trial.space.norm(z), inner(z, F))
        return 0.5 * self._trial[1] * self._trial[4]

    def move(self, point: Point, alpha: Row, found: Row) -> None:
        """To the last trial, where one was `found`."""
        if point is not self.point:
            self.point, self.previous_energy = point, self.energy
            self.has_moved |= found
            z, norm, self.agreement, self.overlap, self.z_norm, self.energy = self._trial
            self.z = point.value if self.search.preconditioner is None else z
            self.norm = self.host.where(found, norm, self.norm)
            self.merit = 0.5 * norm * self.z_norm

    def _preconditioned(self, point: Point) -> Tensor:
        own = self.search.preconditioner
        return point.value if own is None else own.step(point.space, point.value, self.field.unit)


class SpectralPRP(PRPState):
    """RDF-PRP on a flat space, at one evaluation and one read a step.

    Algorithm 2.1 allows any first trial step. Here it is the shorter one of Barzilai and Borwein
    (IMA J. Numer. Anal. 8, 1988), from the last step instead of a probe. The method gives up where
    the field is not monotone, since it would head for a saddle as gladly.
    """

    def __init__(self, solver: PRP, search: Search, point: Point, norm: Row) -> None:
        super().__init__(solver, search, point, norm)
        # The steps are no exact minima, so β is kept only where it steepens the descent.
        self.restart, self.max_trials = 1.0, 8
        self.alpha: Row | None = None
        self.slope: Row = 0.0

    def first_trial(self, ray: Ray, slope: Row, active: Row) -> Row:
        host, energy, beta, before = self.host, self.energy, self.beta, self.previous_energy
        if self.alpha is None:
            # Spread over many entries, the usual probe can drown in the rounding of F.
            sigma = -slope / self._curvature(ray, active, self.eps ** (1 / 3))
            self.signs = (self.search.orient(self.point, ray, sigma, active),)
            self.square = energy
        else:
            # Lengths are in the norm that the preconditioner gives, if there is one.
            inverse = (
                self.alpha * (self.overlap - self.slope) / (energy - 2 * self.agreement + before)
            )
            self.square = host.where(beta != 0, beta * (beta * self.square - 2 * self.overlap), 0.0)
            self.square += energy
            sigma = -inverse * slope / self.square
        self.slope = slope
        return self.signs[0] * sigma

    def move(self, point: Point, alpha: Row, found: Row) -> None:
        super().move(point, alpha, found)
        self.alpha = alpha
