"""Other libraries' ways to a subspace, each set up to do its best."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pymanopt
import scipy.linalg
import scipy.sparse.linalg

from torchrdf._base.switches import serial_scipy
from torchrdf._linalg.factor import Factor

try:
    import primme
except ImportError:
    primme = None

Array = np.ndarray


def subset_eigh(A: Array, p: int) -> Array:
    m = len(A)
    return scipy.linalg.eigh(A.T, subset_by_index=(m - p, m - 1), check_finite=False)[1]


def eigsh(A: Any, p: int, residual: float) -> Array:
    """For a dense matrix, with the symmetric product that reads only half of it."""
    if isinstance(A, np.ndarray):
        dense = A.T
        A = scipy.sparse.linalg.LinearOperator(
            A.shape, lambda v: scipy.linalg.blas.dsymv(1.0, dense, v), dtype=A.dtype
        )
    start = np.random.default_rng(1).standard_normal(A.shape[0])
    # ARPACK's tolerance is on each column, and nearly all of them end far below it.
    return scipy.sparse.linalg.eigsh(A, p, which="LA", tol=residual, v0=start)[1]


def shift_invert(A: Any, B: Any, p: int, shift: float, tuned: bool) -> Callable[[], Array]:
    """`eigsh` as it comes, or `tuned` with the symmetric factor that torchrdf uses."""
    start = np.random.default_rng(1).standard_normal(A.shape[0])

    def run() -> Array:
        inverse = None
        if tuned:
            shifted = A - shift * (scipy.sparse.eye_array(A.shape[0]) if B is None else B)
            factor = Factor.if_definite(scipy.sparse.csr_array(shifted))
            inverse = scipy.sparse.linalg.LinearOperator(
                A.shape, lambda v: factor._solve(v[:, None]), dtype=A.dtype
            )
        # The threads of the factor's BLAS would spin against ARPACK's.
        with serial_scipy if tuned else contextlib.nullcontext():
            return scipy.sparse.linalg.eigsh(A, p, B, shift, v0=start, tol=1e-7, OPinv=inverse)[1]

    return run


def by_primme(A: Any, p: int, residual: float) -> Array:
    """With its own choice of method. Its tolerance is on each column, in units of `aNorm`."""
    return primme.eigsh(A, p, which="LA", tol=residual / p**0.5, aNorm=1.0)[1]


def lobpcg(A: Any, start: Array, residual: float) -> Array:
    tolerance = residual / start.shape[1] ** 0.5
    return scipy.sparse.linalg.lobpcg(A, start.copy(), tol=tolerance, maxiter=2000)[1]


def ratio_matrix(x: Array, A: Array, B: Array, C: Array) -> tuple[Array, tuple[float, float]]:
    """`E(x)x`, and the weights of A and B in E."""
    Ax, Bx = A @ x, B @ x
    phi_a, phi_b = np.vdot(x, Ax), np.vdot(x, Bx)
    weights = 1 / phi_b, -phi_a / phi_b**2
    return weights[0] * Ax + weights[1] * Bx + C @ x, weights


def self_consistent(A: Array, B: Array, C: Array, x: Array, residual: float) -> Array:
    for _ in range(50):
        image, (of_a, of_b) = ratio_matrix(x, A, B, C)
        if np.linalg.norm(image - x @ (x.T @ image)) <= residual:
            break
        x = subset_eigh(of_a * A + of_b * B + C, x.shape[1])
    return x


def conjugate_gradient(
    objective: Callable[[Array], tuple[float, Array]], start: Array, residual: float
) -> Array:
    """Maximise with Pymanopt. `objective` gives the value and half its gradient in one go."""
    manifold = pymanopt.manifolds.Grassmann(*start.shape)
    last: list[Any] = [None, None]

    def evaluate(x: Array) -> tuple[float, Array]:
        if last[0] is None or not np.array_equal(last[0], x):
            last[:] = x, objective(x)
        return last[1]

    problem = pymanopt.Problem(
        manifold,
        pymanopt.function.numpy(manifold)(lambda x: -evaluate(x)[0] / 2),
        euclidean_gradient=pymanopt.function.numpy(manifold)(lambda x: -evaluate(x)[1]),
    )
    optimizer = pymanopt.optimizers.ConjugateGradient(
        min_gradient_norm=residual, max_iterations=3000, max_time=60, verbosity=0
    )
    return optimizer.run(problem, initial_point=start).point
