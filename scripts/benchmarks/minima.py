"""`minimize` against Pymanopt. Both get the cost in torch, and its derivatives from autograd."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from typing import Any

import geoopt
import numpy as np
import pymanopt
import torch
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from torch import Tensor

import torchrdf as rdf
from tests.cases.costs import GALLERY, Task

from .harness import Method, Settings, print_table, race

RTOL = 1e-6


def _counterpart(manifold: Any, x: Tensor) -> Any:
    base = getattr(manifold, "base", manifold)
    count, spaces = 1 if base is manifold else len(x), pymanopt.manifolds
    if isinstance(base, geoopt.Sphere):
        return spaces.Sphere(len(x)) if count == 1 else spaces.Oblique(*x.T.shape)
    if isinstance(base, rdf.manifolds.Grassmann):
        return spaces.Grassmann(*x.shape)
    if isinstance(base, rdf.manifolds.Stiefel):
        # Its QR retraction loops over a stack in Python.
        return spaces.Stiefel(*x.shape[-2:], k=count, retraction="qr" if count == 1 else "polar")
    if isinstance(base, rdf.manifolds.SPD):
        return spaces.SymmetricPositiveDefinite(x.shape[-1], k=count)
    return spaces.Euclidean(*x.shape)


class Peer:
    """A task as Pymanopt takes it. Its points on many spheres are columns."""

    def __init__(self, task: Task) -> None:
        self.in_parts = isinstance(task.start, tuple)
        pairs = zip(task.manifold, task.start) if self.in_parts else [(task.manifold, task.start)]
        parts = [_counterpart(*pair) for pair in pairs]
        self.space = pymanopt.manifolds.Product(parts) if self.in_parts else parts[0]
        self.turned = isinstance(self.space, pymanopt.manifolds.Oblique)

        def cost(*x: Tensor) -> Tensor:
            return task.cost(x if self.in_parts else x[0].T if self.turned else x[0])

        self.problem = pymanopt.Problem(self.space, pymanopt.function.pytorch(self.space)(cost))
        self.start = self.point(task.start)
        self.tolerance = RTOL * self.residual(self.start)

    def point(self, x: Any) -> Any:
        return (
            [part.numpy() for part in x] if self.in_parts else np.array(x.T if self.turned else x)
        )

    def residual(self, point: Any) -> float:
        return float(self.space.norm(point, self.problem.riemannian_gradient(point)))

    def run(self, optimizer: Any, start: Any = None) -> Any:
        limits = {"max_iterations": 10_000, "max_time": 5, "verbosity": 0}
        chosen = optimizer(min_gradient_norm=self.tolerance, **limits)
        return chosen.run(self.problem, initial_point=self.start if start is None else start).point

    def is_minimum(self, point: Any) -> bool:
        """Whether trust regions find nothing lower from nearby."""
        nearby = self.space.retraction(point, 1e-2 * self.space.random_tangent_vector(point))
        lower, here, first = map(
            self.problem.cost, (self.run(TrustRegions, nearby), point, self.start)
        )
        return bool(here - lower <= 1e-6 * (first - here))


def _race(task: Task, settings: Settings) -> tuple[float, float, str, bool]:
    peer = Peer(task)

    def by(optimizer: Any) -> Callable[[], Any]:
        return lambda: peer.run(optimizer)

    ours = Method("", lambda: peer.point(rdf.minimize(*task, rtol=RTOL, on_failure="ignore").x))
    others = [Method("CG", by(ConjugateGradient)), Method("TR", by(TrustRegions))]
    met = lambda point: peer.residual(point) <= 1.001 * peer.tolerance  # noqa: E731
    race([ours, *others], lambda point: "" if met(point) else "missed", settings)
    best = min(others, key=lambda method: (method.outcome, min(method.times)))
    seconds, right = min(ours.times), not ours.outcome and peer.is_minimum(ours.run())
    return seconds, min(best.times) / seconds, best.name, right


def gallery(settings: Settings) -> None:
    rows, ratios = [], []
    for name, draw in GALLERY.items():
        results = []
        for seed in range(settings.seed, settings.seed + (1 if settings.quick else 3)):
            torch.manual_seed(seed)
            np.random.seed(seed)
            results.append(_race(draw(), settings))
        seconds, own, names, right = zip(*results)
        ratios += own
        cells = f"{min(own):.1f} to {max(own):.1f}", ", ".join(sorted(set(names)))
        rows.append([name, f"{1e3 * statistics.median(seconds):.0f}", *cells, str(sum(right))])
    rows.append(["Geometric mean", "", f"{statistics.geometric_mean(ratios):.1f}", "", ""])
    header = ["Problem", "ms", "Pymanopt's quicker solver", "Which", "Minima of 3"]
    print_table(f"To {RTOL:g} of the first gradient, three seeds", header, rows)


def batch(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    count, stiefel = 16 if settings.quick else 256, rdf.manifolds.Stiefel()
    A, B, start = (torch.randn(count, *shape).double() for shape in ((12, 6), (12, 3), (6, 3)))
    start = torch.linalg.qr(start).Q

    def cost(x: Tensor, A: Tensor, B: Tensor) -> Tensor:
        return (A @ x - B).square().sum((-2, -1))

    tasks = (Task(lambda x, a=a, b=b: cost(x, a, b), x, stiefel) for a, b, x in zip(A, B, start))
    peers = list(map(Peer, tasks))

    def missed(points: Any) -> str:
        return str(sum(p.residual(x) > 1.001 * p.tolerance for p, x in zip(peers, points)))

    methods = [
        Method(
            "`minimize`",
            lambda: rdf.minimize(cost, start, stiefel, args=(A, B), rtol=RTOL).x.numpy(),
        ),
        Method("Conjugate gradient", lambda: [peer.run(ConjugateGradient) for peer in peers]),
        Method("Trust regions", lambda: [peer.run(TrustRegions) for peer in peers]),
    ]
    race(methods, missed, settings)
    ours = min(methods[0].times)
    rows = [
        [m.name, f"{min(m.times):.3g}", f"{min(m.times) / ours:.0f}", m.outcome] for m in methods
    ]
    header = ["Method", "Seconds", "Ratio", "Items that missed"]
    print_table(f"{count} Procrustes problems of 6 by 3", header, rows)
