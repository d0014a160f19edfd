"""RDF-PRP: Algorithm 2.1 of Yao, Zhao, Bai and Jin."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base import checks
from .._base.solution import Status
from .._evaluation.evaluator import Evaluator, Point, Ray
from .._linalg.dense import divide, eps_of
from .base import RUNNING, Solver, Step
from .line_search import backtrack


@dataclass
class PRPState:
    k: Tensor
    direction: Tensor
    previous_value: Tensor
    previous_square: Tensor
    gamma: Tensor
    phi: Tensor
    allowance: Tensor
    reversals: Tensor
    bar: Tensor | None = None

    def restart(self, mask: Tensor, point: Point) -> None:
        """Begin again at `point`, for the problems in `mask`."""
        self.direction = torch.where(mask, 0.0, self.direction)
        self.gamma = torch.where(mask, 0.5 * point.norm**2, self.gamma)
        self.phi = torch.where(mask, 1.0, self.phi)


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
        checks.number(self.rho, "rho", 0, 1, strict=True)
        checks.number(self.lam, "lam", 0, 1)
        checks.number(self.restart, "restart", 0, 1)
        for name in ("t1", "t2", "delta"):
            checks.number(getattr(self, name), name)
        checks.number(self.alpha_min, "alpha_min", strict=True)
        checks.number(self.alpha_max, "alpha_max", self.alpha_min)
        if self.probe is not None:
            checks.number(self.probe, "probe", 0, 1, strict=True)
        checks.integer(self.max_backtracks, "max_backtracks", 1)

    def _init(self, field: Evaluator, point: Point, target: Tensor) -> PRPState:
        square, zero = point.norm**2, torch.zeros_like(point.value)
        k, phi = torch.zeros_like(square), torch.ones_like(square)
        return PRPState(k, zero, zero, square, 0.5 * square, phi, square, k)

    def _step(self, field: Evaluator, point: Point, state: PRPState, active: Tensor) -> Step:
        space, F, square = point.space, point.value, point.norm**2

        # Step 2: the direction.
        beta = divide(
            square - space.inner_projected(F, state.previous_value), state.previous_square
        )
        transported = space.project(state.direction)
        overlap = space.inner(transported, F)
        beta = torch.where(beta * overlap - square <= -self.restart * square, beta, 0.0)
        d, slope = (beta * transported).sub_(F), beta * overlap - square
        size, ray = space.norm(d), field.ray(point, d)

        # Step 3: the two-sided, non-monotone line search.
        delta = self.delta * state.allowance / ((2 + state.k) * torch.log(2 + state.k) ** 2)
        ceiling, penalty = state.gamma + delta, self.t1 * size**2 + self.t2 * 0.5 * square
        new, alpha, found, goes_on = backtrack(
            ray,
            point,
            self._first_trial(field, point, ray, d, size, slope, active),
            lambda trial, alpha: 0.5 * trial.norm**2 <= ceiling - alpha**2 * penalty,
            active,
            shortest=4 * eps_of(F) * field.probe_length(space) / size,
            shrink=self.rho,
            max_trials=self.max_backtracks,
            signs=(1.0, -1.0),
            bar=state.bar,
        )

        # Step 4: the reference value.
        weight = self.lam * state.phi
        state.gamma, state.phi = (weight * ceiling + 0.5 * new.norm**2) / (weight + 1), weight + 1
        state.k, state.reversals = state.k + active, state.reversals + (alpha < 0)
        # Beside a saddle, the allowance feeds a cycle of steps away and one step back.
        cycling = (alpha < 0) & (state.reversals > self._free_reversals)
        state.allowance = torch.where(
            cycling, 0.01 * state.allowance.minimum(square), state.allowance
        )
        state.direction, state.previous_value, state.previous_square = d, F, square
        status = torch.where(active & ~found, Status.LINE_SEARCH_FAILED, RUNNING)
        return Step(new, status, "prp", goes_on)

    def _watch(self, state: PRPState, bar: Callable[[], Tensor]) -> None:
        state.bar = None if state.k.is_cpu else bar()

    def _first_trial(
        self,
        field: Evaluator,
        point: Point,
        ray: Ray,
        d: Tensor,
        size: Tensor,
        slope: Tensor,
        active: Tensor,
    ) -> Tensor:
        """σ, where `slope` is `<F, d>`; no longer than the retraction can follow."""
        length = field.probe_length(point.space)
        reach = (self.probe or math.sqrt(eps_of(d))) * length
        epsilon = divide(reach.maximum(16 * eps_of(d) * point.space.length), size)
        near = ray(epsilon * active, short=True)
        change = point.space.inner_projected(d, near.value - point.value) / epsilon
        sigma = (slope / change).abs()
        # Where the field does not change along d, σ says nothing; go the size of x.
        sigma = torch.where(
            sigma.isfinite() & (sigma > 0), sigma, divide(field.probe_length(point.space, 1), size)
        )
        sigma = sigma.clamp(self.alpha_min, self.alpha_max)
        return torch.minimum(sigma, point.space.max_step / size)
