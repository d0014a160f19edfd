"""Batched CG, MINRES, GMRES and LSQR, for a map and a right-hand side of size about 1.

Each problem stops by its own test. Vectors are projected at every step, because rounding along a
null space would otherwise grow unseen by the residual.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .dense import divide, eps_of, select
from .linear_map import Basis, Goal, LinearMap, StallTest

# MINRES has reached a least-squares solution once `‖Ar‖ / ‖r‖` has lost this share of the digits.
_NULL_DIGITS = 0.6
# The same for LSQR, in roundings.
_NULL_ROUNDINGS = 8
# The longest cycle of GMRES, and the share to which each must lower the residual.
_LONGEST_CYCLE, _CYCLE_GAIN = 2000, 0.95


class Conjugate(NamedTuple):
    """Where conjugate gradients have stopped.

    Attributes:
        indefinite: where the map proved not to be safely definite.
        blocked: where the last `direction` was not taken, for its curvature or for the radius.
    """

    x: Tensor
    indefinite: Tensor
    blocked: Tensor
    unfinished: Tensor
    direction: Tensor


def cg(op: LinearMap, b: Tensor, goal: Goal, radius: Tensor | None = None) -> Conjugate:
    """Conjugate gradients. With a `radius`, Steihaug's: x stays within it."""
    inner, norm = op.metric.inner, op.metric.norm
    x, r, direction = torch.zeros_like(b), b, torch.zeros_like(b)
    running = norm(r) > goal.tolerance
    indefinite, blocked = torch.zeros_like(running), torch.zeros_like(running)
    previous = torch.ones_like(goal.tolerance)
    for _ in range(goal.max_steps):
        if not bool(running.any()):
            break
        z = r if op.precondition is None else op.project(op.precondition(r))
        energy = inner(r, z)
        direction = select(running, torch.addcmul(z, energy / previous, direction), direction)
        image = op.apply(direction)
        curvature, previous = inner(direction, image), energy
        indefinite |= running & ~(curvature.minimum(energy) > 0)
        step = torch.where(running > indefinite, energy / curvature, 0.0)
        moved = torch.addcmul(x, step, direction)
        if radius is not None:
            blocked |= running & ~(norm(moved) <= radius)
            moved = torch.where(blocked, x, moved)
        x, r = moved, op.project(torch.addcmul(r, step, image, value=-1))
        running &= (norm(r) > goal.allows(norm(x))) > (indefinite | blocked)
    blocked |= indefinite
    return Conjugate(x, indefinite | (norm(r) > norm(b)), blocked, running, direction)


def minres(op: LinearMap, b: Tensor, goal: Goal) -> Tensor:
    """Paige and Saunders' MINRES. Gives up where the residual falls in the null space."""
    inner, norm = op.metric.inner, op.metric.norm
    remainder = norm(b)
    x, v = torch.zeros_like(b), divide(b, remainder)
    v_old = w = w_old = x
    beta = sine = sine_old = torch.zeros_like(remainder)
    cosine = cosine_old = torch.ones_like(remainder)
    running, stall_test = remainder > goal.tolerance, StallTest(goal, remainder)
    for _ in range(goal.max_steps):
        if not bool(running.any()):
            break
        u = op.apply(v) - beta * v_old
        alpha = inner(v, u)
        u = op.project(u - alpha * v)
        beta_next = norm(u)
        above, far_above = cosine * cosine_old * beta + sine * alpha, sine_old * beta
        diagonal = cosine * alpha - sine * cosine_old * beta
        # This is ‖Ar‖ / ‖r‖ for the current residual.
        running &= torch.hypot(diagonal, cosine * beta_next) > eps_of(b) ** _NULL_DIGITS
        pivot = torch.hypot(diagonal, beta_next)
        cosine_old, sine_old = cosine, sine
        cosine, sine = divide(diagonal, pivot), divide(beta_next, pivot)
        w, w_old = divide(v - above * w - far_above * w_old, pivot) * running, w
        x = torch.addcmul(x, cosine * remainder, w)
        remainder = -sine * remainder
        v, v_old, beta = divide(u, beta_next) * running, v, beta_next
        running &= (remainder.abs() > goal.allows(norm(x))) & stall_test.of(remainder.abs())
    return x


def gmres(op: LinearMap, b: Tensor, goal: Goal) -> Tensor:
    """Right-preconditioned GMRES, restarted when memory runs out. Gives up on a stall."""
    norm = op.metric.norm
    x, r, size = torch.zeros_like(b), b, norm(b)
    running, remaining = size > goal.tolerance, goal.max_steps
    while remaining > 0 and bool(running.any()):
        cycle = Goal(
            goal.allows(norm(x)), goal.slack, min(remaining, _LONGEST_CYCLE), goal.patience
        )
        correction, steps, unfinished = _gmres_cycle(op, r * running, cycle)
        x, remaining = x + correction, remaining - steps
        if not bool(unfinished.any()):
            break
        r = op.project(b - op.apply(x))
        size, previous = norm(r), size
        running &= unfinished & (size > goal.allows(norm(x))) & (size < _CYCLE_GAIN * previous)
    return x


def _gmres_cycle(op: LinearMap, b: Tensor, goal: Goal) -> tuple[Tensor, int, Tensor]:
    """A step reads one column of the Hessenberg matrix. All else that is small is on the host."""
    size = op.metric.norm(b)
    basis = Basis(op.metric, b, size, goal.max_steps)

    def read(*tensors: Tensor) -> np.ndarray:
        table = torch.cat([tensor.reshape(basis.problems, -1) for tensor in tensors], 1)
        return table.cpu().numpy().astype(np.float64)

    def lift(v: Tensor) -> Tensor:
        return v if op.precondition is None else op.project(op.precondition(v))

    first, tolerance, slack = read(*torch.broadcast_tensors(size, goal.tolerance, goal.slack)).T
    small, stall_test = _Hessenberg(first, basis.capacity, eps_of(b)), StallTest(goal, first)
    v, running = divide(b, size), first > tolerance
    for _ in range(basis.capacity):
        basis.append(v)
        w, column = basis.orthogonalize(op.apply(lift(v)))
        below = op.metric.norm(w := op.project(w))
        with np.errstate(all="ignore"):
            running = small.append(read(column, below), running)
            running &= (small.left > tolerance + slack * small.length) & stall_test.of(small.left)
        if not running.any():
            break
        v = divide(w, below)
    sent = torch.from_numpy(np.concatenate([running[:, None], small.solution()], 1)).to(b)
    return lift(basis.combine(sent[:, 1:, None])), basis.size, sent[:, 0].reshape(size.shape) > 0


class _Hessenberg:
    """The least-squares problems of GMRES, by Givens rotations that are kept multiplied out.

    Attributes:
        left, length: the norms of the residual and of the solution.
    """

    def __init__(self, size: np.ndarray, capacity: int, eps: float) -> None:
        self.size, self.eps, self.count = size, eps, 0
        self.rotations, self.triangle, self.inverse = np.zeros(
            (3, len(size), capacity + 1, capacity + 1)
        )
        self.rotations[:, 0, 0] = 1
        self.rhs, self.estimate = np.zeros((2, len(size), capacity))

    def append(self, column: np.ndarray, running: np.ndarray) -> np.ndarray:
        """Returns the `running` problems for which the column was new. The others ignore it."""
        k, rotations = self.count, self.rotations
        self.count, under = k + 1, column[:, -1]
        column = (rotations[:, : k + 1, : k + 1] @ column[:, :-1, None])[..., 0]
        pivot = np.hypot(column[:, k], under)
        running = running & (pivot > self.eps) & (pivot < np.inf)
        if not running.all():
            column[~running] = 0
            under = np.where(running, under, 0)
            pivot = np.where(running, pivot, 1)
        cosine, sine, top = column[:, k] / pivot, under / pivot, rotations[:, k, : k + 1]
        rotations[:, k + 1, : k + 1], rotations[:, k + 1, k + 1] = -sine[:, None] * top, cosine
        top *= cosine[:, None]
        rotations[:, k, k + 1], self.rhs[:, k], column[:, k] = sine, top[:, 0] * self.size, pivot
        self.triangle[:, : k + 1, k] = column
        # The triangle's inverse is too rough for the solution, but does for its length.
        inverse = self.inverse[:, : k + 1, : k + 1]
        inverse[:, :k, k], inverse[:, k, k] = -(inverse[:, :k, :k] @ column[:, :k, None])[..., 0], 1
        inverse[..., k] /= pivot[:, None]
        self.estimate[:, : k + 1] += self.rhs[:, k, None] * inverse[..., k]
        self.length = np.sqrt(np.einsum("bk,bk->b", self.estimate, self.estimate))
        self.left = abs(rotations[:, k + 1, 0]) * self.size
        return running

    def solution(self) -> np.ndarray:
        triangle = self.triangle[:, : self.count, : self.count]
        rhs = self.rhs[:, : self.count, None]
        solved = torch.linalg.solve_triangular(*map(torch.from_numpy, (triangle, rhs)), upper=True)
        return solved.numpy()[..., 0]


def lsqr(op: LinearMap, b: Tensor, goal: Goal) -> tuple[Tensor, Tensor]:
    """Paige and Saunders' LSQR: the least-squares solution of least norm, and where it is done."""
    assert op.adjoint is not None
    norm = op.metric.norm
    remainder = norm(b)
    u = divide(b, remainder)
    v = op.project(op.adjoint(u))
    alpha = norm(v)
    v = w = divide(v, alpha)
    x, diagonal, largest = torch.zeros_like(b), alpha, alpha.clamp(min=1)
    basis = Basis(op.metric, b, remainder, goal.max_steps)
    stall_test = StallTest(goal, remainder)
    running = (remainder > goal.tolerance) & (alpha > op.uncertainty + _NULL_ROUNDINGS * eps_of(b))
    for _ in range(goal.max_steps):
        if not bool(running.any()):
            break
        if basis.size < basis.capacity:
            basis.append(v)
        u = op.project(op.apply(v) - alpha * u)
        beta = norm(u)
        u = divide(u, beta)
        v = op.project(basis.orthogonalize(op.adjoint(u) - beta * v)[0])
        alpha = norm(v)
        v = divide(v, alpha) * running
        pivot = torch.hypot(diagonal, beta)
        cosine, sine = divide(diagonal, pivot), divide(beta, pivot)
        x = torch.addcmul(x, divide(cosine * remainder, pivot) * running, w)
        w = v - divide(sine * alpha, pivot) * running * w
        diagonal, remainder = -cosine * alpha, sine * remainder
        largest = torch.maximum(largest, pivot)
        # |diagonal| is ‖A*r‖ / ‖r‖: once it is noise, the rest of b lies in the null space.
        running &= diagonal.abs() > op.uncertainty + _NULL_ROUNDINGS * eps_of(b) * largest
        running &= (remainder > goal.allows(norm(x))) & stall_test.of(remainder)
    return x, ~running & remainder.isfinite()
