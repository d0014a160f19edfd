"""Dense eigenpairs as loops ask for them: tracked at one step a call, or only a few."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.spatial
import torch
from torch import Tensor

import torchrdf as rdf
from tests.cases import paper

from . import peers
from .harness import Method, Settings, print_table, race


def _track(step: Callable[[Tensor, Any], Any], start: Any, matrices: list[Tensor]) -> Any:
    for matrix in matrices:
        start = step(matrix, start)
    return start


def _power_step(A: Tensor, x: Tensor) -> Tensor:
    assert scipy.linalg.issymmetric(A.numpy()) if A.is_cpu else A.equal(A.mT)
    return torch.linalg.qr(A @ x).Q


def tracking(settings: Settings) -> None:
    m, generator, rows = settings.size(2048), torch.Generator().manual_seed(settings.seed), []
    spectrum = 1 / torch.arange(1, m + 1, dtype=torch.float64)
    path = [paper.with_spectrum(spectrum, generator).float().to(settings.device)]
    for _ in range(50):
        change = torch.randn(m, m, generator=generator).to(settings.device)
        change = change + change.T
        path.append(path[-1] + 1e-3 * path[-1].norm() / change.norm() * change)
    truth = torch.linalg.eigh(path[-1].double()).eigenvectors
    for p in (16, 32, 64, 128)[: 2 if settings.quick else 4]:

        def ours(A: Tensor, x0: rdf.Solution, p: int = p) -> rdf.Solution:
            return rdf.principal_subspace(A, p, x0=x0, max_steps=1, on_failure="ignore")

        first = rdf.principal_subspace(path[0], p)
        methods = [
            Method("", lambda ours=ours, first=first: ours(path[1], first)),
            Method("", lambda first=first: _power_step(path[1], first.x)),
            Method("", lambda first=first: torch.linalg.qr(path[1] @ first.x)),
        ]
        race(methods, lambda _: "", settings)
        own, *others = (min(method.times) for method in methods)
        ends = _track(ours, first, path[1:]).x, _track(_power_step, first.x, path[1:])
        errors = (f"{float((truth[:, :-p].T @ x.double()).norm()):.0e}" for x in ends)
        rows.append([str(p), f"{1e3 * own:.0f}", *(f"{own / t:.1f}" for t in others), *errors])
    header = ["p", "ms", "Over a checked power step", "Over a bare one", "Our error", "Its error"]
    print_table(f"One step a call, m = {m}, float32; errors after 50 steps", header, rows)


def kernels(settings: Settings) -> None:
    rng, rows = np.random.default_rng(settings.seed), []
    for m, p in itertools.product(map(settings.size, (1000, 2000, 4000)), (1, 3)):
        points = rng.normal(size=(m, 4)) * rng.uniform(0.3, 1, 4)
        A = np.exp(-scipy.spatial.distance.cdist(points, points, "sqeuclidean"))
        tensor = torch.from_numpy(A).to(settings.device)

        def checked(A: np.ndarray = A, p: int = p) -> np.ndarray:
            assert scipy.linalg.issymmetric(A)
            return peers.eigsh(A, p, 1e-12)

        def residual(x: Any, A: np.ndarray = A) -> str:
            x = x.numpy(force=True) if isinstance(x, Tensor) else x
            rayleigh = x.T @ (image := A @ x)
            return f"{np.linalg.norm(image - x @ rayleigh) / rayleigh.max():.0e}"

        methods = [
            Method("", lambda A=tensor, p=p: rdf.principal_subspace(A, p).x),
            Method("", checked),
        ]
        race(methods, residual, settings)
        own, peer = (min(method.times) for method in methods)
        residuals = " / ".join(method.outcome for method in methods)
        rows.append([f"{m:,}", str(p), f"{1e3 * own:.0f}", f"{peer / own:.2f}", residuals])
    header = ["m", "p", "ms", "`eigsh` and a check", "Relative residual, ours / its"]
    print_table("A few pairs of a Gaussian kernel matrix", header, rows)
