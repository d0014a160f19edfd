"""Batched Krylov methods for a map and a right-hand side of size about 1.

Each problem stops by its own test. Vectors are projected at every step, because rounding
along a null space would otherwise grow unseen by the residual.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .dense import divide, eps_of, select
from .linear_map import Basis, Goal, Headway, LinearMap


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


def lanczos(
    op: LinearMap, v: Tensor, steps: int, basis: Basis | None = None
) -> tuple[Tensor, Tensor]:
    """The diagonal and the entries below it, `(problems, steps)`, from the unit vector `v`.

    Past an invariant subspace they are 0. With a `basis`, which it fills, each step takes a read.
    """
    metric, least = op.metric, eps_of(v) ** 0.5
    previous, beta, entries = v, torch.zeros_like(op.scale), []
    for _ in range(steps if basis is None else basis.capacity):
        image = op.apply(v)
        if basis is None:
            w = torch.addcmul(image, previous, beta, value=-1)
            alpha = metric.inner(v, w)
            w.addcmul_(v, alpha, value=-1)
        else:
            basis.append(v)
            w, shares = basis.orthogonalize(image)
            w, alpha = op.project(w), shares[:, -1].reshape(beta.shape)
        size, beta = torch.hypot(alpha, beta), metric.norm(w)
        beta = beta * (beta > least * size)
        v, previous = divide(w, beta), v
        entries += [alpha, beta]
        if basis is not None and not bool(beta.any()):
            break
    table = torch.stack(entries, -1).reshape(beta.numel(), -1)
    return table[:, ::2], table[:, 1::2]


def minres(op: LinearMap, b: Tensor, goal: Goal) -> Tensor:
    """Paige and Saunders' MINRES. Gives up where the residual falls in the null space."""
    inner, norm = op.metric.inner, op.metric.norm
    remainder = norm(b)
    x, v = torch.zeros_like(b), divide(b, remainder)
    v_old = w = w_old = x
    beta = sine = sine_old = torch.zeros_like(remainder)
    cosine = cosine_old = torch.ones_like(remainder)
    running, headway = remainder > goal.tolerance, Headway(goal, remainder)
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
        running &= torch.hypot(diagonal, cosine * beta_next) > eps_of(b) ** 0.6
        pivot = torch.hypot(diagonal, beta_next)
        cosine_old, sine_old = cosine, sine
        cosine, sine = divide(diagonal, pivot), divide(beta_next, pivot)
        w, w_old = divide(v - above * w - far_above * w_old, pivot) * running, w
        x = torch.addcmul(x, cosine * remainder, w)
        remainder = -sine * remainder
        v, v_old, beta = divide(u, beta_next) * running, v, beta_next
        running &= (remainder.abs() > goal.allows(norm(x))) & headway.of(remainder.abs())
    return x


def gmres(op: LinearMap, b: Tensor, goal: Goal) -> Tensor:
    """Right-preconditioned GMRES, restarted when memory runs out. Gives up on a stall."""
    norm = op.metric.norm
    x, r, size = torch.zeros_like(b), b, norm(b)
    running, remaining = size > goal.tolerance, goal.max_steps
    while remaining > 0 and bool(running.any()):
        cycle = Goal(goal.allows(norm(x)), goal.slack, min(remaining, 2000), goal.patience)
        correction, steps, unfinished = _gmres_cycle(op, r * running, cycle)
        x, remaining = x + correction, remaining - steps
        if not bool(unfinished.any()):
            break
        r = op.project(b - op.apply(x))
        size, previous = norm(r), size
        running &= unfinished & (size > goal.allows(norm(x))) & (size < 0.95 * previous)
    return x


def _gmres_cycle(op: LinearMap, b: Tensor, goal: Goal) -> tuple[Tensor, int, Tensor]:
    size = op.metric.norm(b)
    basis = Basis(op.metric, b, size, goal.max_steps)
    problems, capacity = basis.problems, basis.capacity

    def lift(v: Tensor) -> Tensor:
        return v if op.precondition is None else op.project(op.precondition(v))

    # The Givens rotations are kept multiplied out, so a step costs a fixed number of kernels.
    rotations = torch.eye(capacity + 1, dtype=b.dtype, device=b.device).repeat(problems, 1, 1)
    triangle = rotations[:, :-1, :-1].clone()
    used = torch.zeros(problems, 1, 1, dtype=torch.int64, device=b.device)

    def coordinates(k: int) -> Tensor:
        wanted = torch.arange(k, device=b.device)[:, None] < used
        rhs = rotations[:, :k, :1] * size.reshape(problems, 1, 1) * wanted
        solved: Tensor = torch.linalg.solve_triangular(triangle[:, :k, :k], rhs, upper=True)
        return solved

    v, running, length = divide(b, size), size > goal.tolerance, torch.zeros_like(size)
    headway = Headway(goal, size)
    for k in range(capacity):
        basis.append(v)
        w, column = basis.orthogonalize(op.apply(lift(v)))
        w = op.project(w)
        below = op.metric.norm(w)
        column = rotations[:, : k + 1, : k + 1] @ column
        diagonal, under = column[:, k], below.reshape(problems, 1)
        pivot = torch.hypot(diagonal, under)
        running &= pivot.reshape(size.shape) > eps_of(b)
        live = running.reshape(problems, 1)
        cosine, sine = torch.where(live, diagonal / pivot, 1), torch.where(live, under / pivot, 0)
        top, bottom = rotations[:, k], rotations[:, k + 1]
        rotations[:, k], rotations[:, k + 1] = (
            cosine * top + sine * bottom,
            cosine * bottom - sine * top,
        )
        triangle[:, :k, k] = torch.where(live, column[:, :k, 0], 0)
        triangle[:, k, k] = torch.where(live, pivot, 1)[:, 0]
        used += live[..., None]
        if k < 32 or k % 16 == 0:
            length = torch.linalg.vector_norm(coordinates(k + 1), dim=1).reshape(size.shape)
        left = rotations[:, k + 1, 0].abs().reshape(size.shape) * size
        running &= (left > goal.allows(length)) & headway.of(left)
        if not bool(running.any()):
            break
        v = divide(w, below) * running
    return lift(basis.combine(coordinates(basis.size))), basis.size, running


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
    headway = Headway(goal, remainder)
    running = (remainder > goal.tolerance) & (alpha > op.uncertainty + 8 * eps_of(b))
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
        running &= diagonal.abs() > op.uncertainty + 8 * eps_of(b) * largest
        running &= (remainder > goal.allows(norm(x))) & headway.of(remainder)
    return x, ~running & remainder.isfinite()
