"""The Karcher mean of SPD matrices by Newton's method, with its first derivative in closed form.

Each step whitens the points by the current mean, where they are as well conditioned as their spread
allows. Options, a start, or a failure of the undamped steps send the problem to `solve`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.modes import (
    detached,
    full_precision,
    is_tracked,
    no_autograd,
    own_node,
    require_unbatched_gradient,
)
from .._base.solution import History, Solution
from .._checks.tolerances import LEVELS, MARGIN
from .._linalg.congruence import Congruence
from .._linalg.decompositions import batched_eigh
from .._linalg.definite import is_definite
from .._linalg.dense import eps_of, identity_like, sym
from .._linalg.logarithms import Logarithms
from .._linalg.matrices import symmetric_tensor, symmetry_tolerance
from .._linalg.operators import DenseOperator
from .._linalg.spectral import Spectrum

_MAX_STEPS = 12
# The most that the points may be spread, as a product of mean eigenvalues, for float32, and
# for their arithmetic mean to be a good frame.
_FLOAT32_SPREAD, _WIDE_SPREAD = 30.0, 1e4
# A Newton step leaves about this share of the squared residual; its equation need be no better.
_CURVATURE = 0.01
# The bounds on the forcing term of a Newton step, and the share of the goal that it aims for.
_MOST_FORCING, _LEAST_FORCING, _BELOW_GOAL = 0.1, 1e-6, 0.3
# The relative residuals of the backward solve.
_RTOL_SINGLE, _RTOL_DOUBLE = 1e-5, 1e-11


@dataclass(frozen=True)
class Centred:
    """`points` in a `frame` near their mean, and the mean of their inverses there."""

    frame: Congruence
    points: Tensor
    inverse_mean: Tensor

    def midpoint(self) -> Tensor:
        """That of the arithmetic and harmonic means, which is exact for two points."""
        midpoint = Spectrum.of(self.inverse_mean, torch.rsqrt).image
        sound = midpoint.isfinite().all(-1, keepdim=True).all(-2, keepdim=True)
        return torch.where(sound, midpoint, identity_like(midpoint))


def centred(points: Tensor, weights: Tensor) -> Centred:
    """For plain values; in float64 if float32 would lose their digits. Refuses indefinite ones."""
    frame, single = Congruence((weights * points).sum(-3)), points.dtype == torch.float32
    if single and not frame.loses_digits:
        found, spread = _in_frame(frame, points, weights)
        if bool((spread <= _FLOAT32_SPREAD).all()):
            return found
    wide, weights = points.double(), weights.double()
    frame = Congruence((weights * wide).sum(-3)) if single else frame
    found, spread = _in_frame(frame, wide, weights)
    # Rounding lets many singular matrices through Cholesky. Their inverse gives them away.
    lost = spread * frame.condition[..., None] * (MARGIN * points.shape[-1] * eps_of(wide))
    if bool(((spread <= _WIDE_SPREAD) & (lost < 1)).all()):
        return found
    # A point may be as ill-conditioned as its dtype can hold, if the others are so with it.
    require_definite(points, spread <= _WIDE_SPREAD)
    # Points far apart are far from their arithmetic mean, so the frame moves to the start.
    inverse_mean = (
        frame.factor.mT @ (weights * torch.linalg.inv_ex(wide).inverse).sum(-3) @ frame.factor
    )
    midpoint = Congruence(frame.outward(Spectrum.of(inverse_mean, torch.rsqrt).image))
    frame = midpoint if bool(midpoint.factor.isfinite().all()) else frame
    return Centred(frame, frame.inward_each(wide), identity_like(wide).expand_as(inverse_mean))


def symmetric_points(points: Tensor, rounding: float) -> Tensor:
    """The symmetric part of matrices that came in a type with this `rounding`."""
    return symmetric_tensor(points, "points", symmetry_tolerance(torch.float32, rounding))


def require_definite(points: Tensor, excused: Tensor | bool = False) -> None:
    """Plain values must be definite as stored and, unless `excused`, by more than rounding."""
    stored = is_definite(DenseOperator(points.double()))
    sound = stored & (is_definite(DenseOperator(points)) | excused)
    problem = "points has a matrix that is not positive definite"
    advice = "If it is a rank-deficient covariance, add shrinkage: C + alpha * I."
    validation.refuse(~stored, problem, advice)
    # Half of all singular matrices round to definite ones, whose logarithm is then noise.
    validation.refuse(
        ~sound,
        f"{problem} by more than the rounding of {points.dtype}",
        f"{advice} If it has full rank, compute it in float64; points.double() takes its least "
        "eigenvalue as it was rounded.",
    )


def _in_frame(frame: Congruence, points: Tensor, weights: Tensor) -> tuple[Centred, Tensor]:
    """Also each point's mean eigenvalue there, times that of its inverse."""
    white = frame.inward_each(points)
    factors, info = torch.linalg.cholesky_ex(white)
    roots = torch.linalg.solve_triangular(factors, identity_like(white), upper=False)
    inverses = roots.mT @ roots
    spread = white.diagonal(0, -2, -1).mean(-1) * inverses.diagonal(0, -2, -1).mean(-1)
    return Centred(frame, white, (weights * inverses).sum(-3)), spread.masked_fill(
        info != 0, math.inf
    )


@dataclass(frozen=True)
class _Mean:
    """`x` is the identity in the coordinates `inward @ x @ inwardᵀ`, in which `logs` are taken."""

    x: Tensor
    inward: Tensor
    outward: Tensor
    logs: Logarithms
    general: Callable[[Tensor, Tensor], Solution]


def newton_mean(
    points: Tensor, weights: Tensor, start: Centred, general: Callable[[Tensor, Tensor], Solution]
) -> Solution | None:
    """None if Newton's method does not converge from the start without a safeguard."""
    with no_autograd():
        found = _iterate(start, detached(weights).to(start.points.dtype), points.dtype)
        if found is None:
            return None
        logs, turn, residuals = found
        inward = turn @ start.frame.inverse
        outward = start.frame.factor @ torch.linalg.inv_ex(turn).inverse
        x = sym(outward @ outward.mT).to(points.dtype)
        # Rounding x moves it by its condition number's worth of digits, and the residual says so.
        moved = inward @ x.to(inward.dtype) @ inward.mT - identity_like(inward)
        residuals[-1] = torch.linalg.matrix_norm(logs.mean - logs.hessian(moved))
        residual = torch.stack(residuals).to(points.dtype)
    if is_tracked(points) or is_tracked(weights):
        x = _Attach.apply(_Mean(x, inward, outward, logs, general), points, weights)
    steps, status = len(residuals) - 1, torch.zeros_like(residual[-1], dtype=torch.int64)
    counts, products = tuple(range(1, steps + 2)), (0,) * (steps + 1)
    history = History(residual, ("start", *["newton"] * steps), counts, products)
    return Solution(x, status == 0, status, residual[-1], status + steps, steps + 1, history)


def _iterate(
    start: Centred, weights: Tensor, given_in: torch.dtype
) -> tuple[Logarithms, Tensor, list[Tensor]] | None:
    # This takes `start.midpoint()` to the identity.
    values, vectors = batched_eigh(start.inverse_mean.nan_to_num(0.0, 0.0, 0.0))
    turn, identity = values[..., None] ** 0.25 * vectors.mT, identity_like(vectors)
    goal = MARGIN * LEVELS[given_in].aim * math.sqrt(len(identity))
    residuals, previous = [], math.inf
    for _ in range(_MAX_STEPS):
        each = turn[..., None, :, :]
        white = (each @ (start.points @ each.mT)).nan_to_num_(0.0, 0.0, 0.0)
        logs = Logarithms(*batched_eigh(white), weights)
        residuals.append(torch.linalg.matrix_norm(logs.mean))
        bounds = residuals[-1].max(), logs.rounding.max(), logs.greatest_curvature.max()
        residual, rounding, curvature = torch.stack(bounds).tolist()
        if residual <= max(goal, min(rounding, LEVELS[given_in].noisy)):
            return logs, turn, residuals
        if not residual < 0.5 * previous:
            break
        accuracy = max(
            min(_CURVATURE * residual, _MOST_FORCING), _BELOW_GOAL * goal / residual, _LEAST_FORCING
        )
        # A Newton step loses nothing by a Hessian with seven digits.
        step = logs.solve(logs.mean, accuracy, curvature, torch.float32)
        # The Padé form of exp(-step / 2), which unlike `matrix_exp` reads nothing on the host.
        even = torch.add(identity, step @ step, alpha=1 / 48)
        half = torch.linalg.solve_ex(even.add(step, alpha=0.25), even.sub(step, alpha=0.25)).result
        turn, previous = half @ turn, residual
    return None


class _Attach(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, mean: _Mean, points: Tensor, weights: Tensor) -> Tensor:
        ctx.mean = mean
        ctx.save_for_backward(points, weights)
        return mean.x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        mean, (points, weights) = ctx.mean, ctx.saved_tensors
        require_unbatched_gradient(grad)
        with full_precision():
            if torch.is_grad_enabled():
                pair = [own_node(points), own_node(weights)]
                return None, *torch.autograd.grad(
                    mean.general(*pair).x, pair, grad, create_graph=True
                )
            logs, outward = mean.logs, mean.outward
            # Gradients cancel in the frame's weak directions, so float64 is used to its end.
            accuracy = _RTOL_SINGLE if outward.dtype == torch.float32 else _RTOL_DOUBLE
            white = outward.mT @ sym(grad.to(outward.dtype)) @ outward
            adjoint = logs.solve(white, accuracy, float(logs.greatest_curvature.max()), white.dtype)
            to_points, to_weights = logs.pull_back(adjoint, mean.inward)
            pairs = (to_points, points), (to_weights, weights)
            return None, *(g.sum_to_size(t.shape).to(t.dtype) for g, t in pairs)
