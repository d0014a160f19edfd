"""Subspaces and trace ratios."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrdf as rdf
from tests.cases import paper

from . import peers
from .harness import Method, Settings, against_limits, compare


def as_array(x: Any) -> np.ndarray:
    return x.numpy(force=True) if isinstance(x, Tensor) else x


def subspace_check(A: Any, best_trace: float, limit: float) -> Callable[[Any], str]:
    """The residual, and how far the trace falls short of that of the wanted subspace."""

    def check(result: Any) -> str:
        x = as_array(result)
        image = A @ x
        residual = np.linalg.norm(image - x @ (x.T @ image))
        return against_limits(
            residual=(residual, limit), shortfall=(abs(best_trace - np.vdot(x, image)), 10 * limit)
        )

    return check


def oja(settings: Settings, m: int = 3000, slow_peers: bool = True) -> None:
    m, p = settings.size(m), 30
    matrix, start = paper.oja_problem(m, p, settings.seed)
    tolerance = paper.paper_tolerance(paper.stiefel_dimension(m, p))
    limit = tolerance["atol"] + tolerance["rtol"] * float(paper.oja_field(matrix)(start).norm())
    A, array, x0 = matrix.to(settings.device), matrix.numpy(), start.numpy()
    methods = [
        Method("`principal_subspace`", lambda: rdf.principal_subspace(A, p, atol=limit).x),
        Method("SciPy subset `eigh`", lambda: peers.subset_eigh(array, p)),
        Method("SciPy `eigsh`", lambda: peers.eigsh(array, p, limit)),
    ]
    if slow_peers:

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            image = array @ x
            return np.vdot(x, image), image

        # torch's tolerance is on each column, relative to about twice the norm of A.
        each = limit / (2 * p**0.5)
        methods += [
            Method("`torch.linalg.eigh`", lambda: torch.linalg.eigh(A).eigenvectors[:, -p:]),
            Method("SciPy `lobpcg`", lambda: peers.lobpcg(array, x0, limit)),
            Method("`torch.lobpcg`", lambda: torch.lobpcg(A, X=start.to(A.device), tol=each)[1]),
            Method("Pymanopt", lambda: peers.conjugate_gradient(objective, x0, limit)),
        ]
    best = float(paper.oja_spectrum(m, settings.seed).topk(p).values.sum())
    title = f"The paper's Oja matrix, m = {m}, p = {p}, the paper's tolerance"
    compare(title, methods, subspace_check(array, best, limit), settings)


def oja_large(settings: Settings) -> None:
    oja(settings, 8000, slow_peers=False)


def trace_ratio(settings: Settings) -> None:
    m, p, limit = settings.size(2000), 30, 1e-7
    problem = paper.trace_ratio_problem(m, p, settings.seed)
    A, B, C, _ = (t.to(settings.device) for t in problem)
    a, b, c, x0 = (t.numpy() for t in problem)

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        image, (of_a, of_b) = peers.ratio_matrix(x, a, b, c)
        # The terms in A and B cancel in tr(xᵀEx), which leaves the one in C.
        return np.vdot(x, image) - of_b / of_a, image

    best = objective(peers.self_consistent(a, b, c, x0, limit))[0]

    def check(result: Any) -> str:
        x = as_array(result)
        value, image = objective(x)
        residual = np.linalg.norm(image - x @ (x.T @ image))
        return against_limits(residual=(residual, limit), shortfall=(abs(best - value), limit))

    methods = [
        Method("`trace_ratio`", lambda: rdf.trace_ratio(A, B, p, C=C, atol=limit).x),
        Method("SCF on SciPy subset `eigh`", lambda: peers.self_consistent(a, b, c, x0, limit)),
        Method("Pymanopt", lambda: peers.conjugate_gradient(objective, x0, limit)),
    ]
    compare(f"The paper's trace ratio, m = {m}, p = {p}, to 1e-7", methods, check, settings)


def _with_backward(
    title: str, matrix: Tensor, p: int, x0: Tensor | None, settings: Settings
) -> None:
    generator = torch.Generator().manual_seed(settings.seed)
    probe = torch.randn(*matrix.shape[:-1], p, generator=generator).to(settings.device)

    def gradient(basis: Callable[[Tensor], Tensor], A: Tensor) -> tuple[Tensor, Tensor]:
        x = basis(A)
        loss = (x.mT @ probe.to(A.dtype)).square().sum()
        return x.detach(), torch.autograd.grad(loss, A)[0]

    def by_eigh(A: Tensor) -> Tensor:
        return torch.linalg.eigh(A).eigenvectors[..., -p:]

    A = matrix.to(settings.device).requires_grad_()
    wide = A.detach().double().requires_grad_()
    truth = gradient(by_eigh, wide)[1]
    limits = (1e-4, 1e-2) if A.dtype == torch.float32 else (1e-10, 1e-8)

    def check(result: tuple[Tensor, Tensor]) -> str:
        x, found = (t.double() for t in result)
        image = wide.detach() @ x
        residual = float(torch.linalg.matrix_norm(image - x @ (x.mT @ image)).max())
        error = float((found + found.mT - truth - truth.mT).norm() / (truth + truth.mT).norm())
        return against_limits(residual=(residual, limits[0]), gradient=(error, limits[1]))

    methods = [
        Method(
            "`principal_subspace`",
            lambda: gradient(lambda A: rdf.principal_subspace(A, p, x0=x0).x, A),
        ),
        Method("`torch.linalg.eigh`", lambda: gradient(by_eigh, A)),
    ]
    compare(f"Forward and backward, {title}", methods, check, settings)


def _decaying(m: int, generator: torch.Generator) -> Tensor:
    return paper.with_spectrum(1 / torch.arange(1, m + 1, dtype=torch.float64), generator)


def backward(settings: Settings) -> None:
    m = settings.size(2048)
    A = _decaying(m, torch.Generator().manual_seed(settings.seed))
    _with_backward(f"spectrum 1/k, m = {m}, p = 16", A, 16, None, settings)


def warm(settings: Settings) -> None:
    m, generator = settings.size(2048), torch.Generator().manual_seed(settings.seed)
    A = _decaying(m, generator).float()
    x0 = rdf.principal_subspace(A.to(settings.device), 16).x
    change = torch.randn(m, m, generator=generator)
    change = change + change.T
    # 0.1% in the spectral norm, which is a larger change than 0.1% in the Frobenius norm.
    A = A + 1e-3 * change / torch.linalg.eigvalsh(change).abs().max()
    _with_backward(f"m = {m}, p = 16, warm after a 0.1% change, float32", A, 16, x0, settings)


def small(settings: Settings) -> None:
    generator = torch.Generator().manual_seed(settings.seed)
    for *batch, m in ((64,), (200,), (512,), (256, 32)):
        samples = torch.randn(*batch, m, 2 * m, generator=generator)
        title = f"{batch[0]} matrices of {m} × {m}" if batch else f"m = {m}"
        _with_backward(
            f"{title}, p = 4, float32", samples @ samples.mT / (2 * m), 4, None, settings
        )
