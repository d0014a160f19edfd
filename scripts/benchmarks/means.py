"""Karcher means of SPD matrices, the layer that rests on them, and many coupled points."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import Any

import geoopt
import numpy as np
import pymanopt
import torch
from pyriemann.geometry.mean import mean_riemann
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchrdf as rdf

from .harness import Method, Settings, print_table, race


def _apply(function: Callable[[Tensor], Tensor], matrix: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def _mean_log(factor: Tensor, points: Tensor) -> Tensor:
    inverse = factor.inverse()
    return _apply(torch.log, inverse @ points @ inverse.mT).mean(0)


def fixed_point(points: Tensor, limit: float = 1e-8) -> Tensor:
    """The usual iteration, in operations that autograd can follow. It stops at its floor."""
    mean, previous = points.mean(0), torch.inf
    for _ in range(50):
        factor = torch.linalg.cholesky(mean)
        step = _mean_log(factor, points)
        if not limit < (size := float(step.detach().norm())) < 0.9 * previous:
            break
        mean, previous = factor @ torch.matrix_exp(step) @ factor.mT, size
    return mean


def covariances(count: int, channels: int, condition: float, seed: int) -> Tensor:
    """As of EEG: mixed sources of uneven power, which changes from trial to trial."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    powers = condition ** -torch.linspace(0, 0.5, channels, dtype=torch.float64)
    sources = normal(count, channels, 500) * (0.3 * normal(count, channels, 1)).exp()
    signals = 1e-5 * torch.linalg.qr(normal(channels, channels)).Q * powers @ sources
    return signals @ signals.mT / 500


def karcher(settings: Settings) -> None:
    cases = [(16, torch.float32, 1e2), (16, torch.float64, 1e6), (32, torch.float64, 1e2)]
    cases += [(64, torch.float32, 1e3), (64, torch.float32, 1e6), (64, torch.float64, 1e9)]
    cases += [(128, torch.float32, 1e4), (128, torch.float64, 1e4)]
    rows, ratios = [], []
    for channels, dtype, condition in cases[: 2 if settings.quick else None]:
        points = covariances(64, channels, condition, settings.seed).to(settings.device, dtype)
        residuals, times = _race_means(points, settings)
        ratios.append((times[1] / times[0], times[3] / times[2]))
        cells = [f"{1e3 * times[0]:.0f}", *(f"{ratio:.2f}" for ratio in ratios[-1]), residuals]
        rows.append([str(channels), str(dtype)[6:], f"{condition:.0e}", *cells])
    means = (f"{statistics.geometric_mean(column):.2f}" for column in zip(*ratios))
    header = ["Channels", "Type", "Condition", "ms", "pyRiemann", "Autograd, with backward"]
    print_table(
        "The mean of 64 covariances, with default settings",
        [*header, "Residual, ours / pyRiemann"],
        [*rows, ["Geometric mean", "", "", "", *means, ""]],
    )


def _race_means(points: Tensor, settings: Settings) -> tuple[str, list[float]]:
    array = points.numpy(force=True)

    def with_gradient(mean: Callable[[Tensor], Tensor]) -> Tensor:
        leaf = points.clone().requires_grad_()
        x = mean(leaf)
        torch.autograd.grad(x.square().sum(), leaf)
        return x.detach()

    def residual(mean: Any) -> str:
        factor = torch.linalg.cholesky(torch.as_tensor(mean, device=points.device).double())
        return f"{_mean_log(factor, points.double()).norm():.0e}"

    # The fixed point goes to our residual, and in float64 if float32 stops well above that.
    limit = 2 * float(residual(rdf.karcher_mean(points).x))
    dtype = (
        points.dtype if float(residual(fixed_point(points, limit))) <= 3 * limit else torch.float64
    )
    methods = [
        Method("", lambda: rdf.karcher_mean(points).x),
        Method("", lambda: mean_riemann(array)),
        Method("", lambda: with_gradient(lambda leaf: rdf.karcher_mean(leaf).x)),
        Method("", lambda: with_gradient(lambda leaf: fixed_point(leaf.to(dtype), limit))),
    ]
    race(methods, residual, settings)
    return f"{methods[0].outcome} / {methods[1].outcome}", [min(m.times) for m in methods]


class _Network(nn.Module):
    """Covariances of learnt features of a digit, normalised, and read in the tangent space."""

    def __init__(self, norm: nn.Module) -> None:
        super().__init__()
        self.filters, self.norm, self.read = nn.Conv2d(1, 12, 3), norm, nn.Linear(144, 10)

    def covariances(self, images: Tensor) -> Tensor:
        features = self.filters(images).tanh().flatten(2)
        return features @ features.mT / 36 + 1e-3 * torch.eye(12, device=images.device)

    def forward(self, images: Tensor) -> Tensor:
        points, identity = self.norm(self.covariances(images)), torch.eye(12, device=images.device)
        return self.read(rdf.manifolds.SPD().logmap(identity, points).flatten(1))


def batch_norm(settings: Settings) -> None:
    from spd_learn.modules import SPDBatchNormMean

    images, labels = (torch.tensor(a, device=settings.device) for a in load_digits(return_X_y=True))
    images, rows = images.float().view(-1, 1, 8, 8) / 16, []
    layers: dict[str, Callable[[], nn.Module]] = {
        "`SPDBatchNorm`": lambda: rdf.nn.SPDBatchNorm(12),
        "spd-learn, 1 iteration (its default)": lambda: SPDBatchNormMean(12),
        "spd-learn, 10 iterations": lambda: SPDBatchNormMean(12, n_iter=10),
    }
    for name, make in layers.items():
        accuracies = []
        for seed in range(settings.seed, settings.seed + (1 if settings.quick else 3)):
            torch.manual_seed(seed)
            model, order = _Network(make()).to(settings.device), torch.randperm(len(labels))
            optimizer = torch.optim.Adam(
                [*model.filters.parameters(), *model.read.parameters()], 0.01
            )
            for batch in order[torch.randint(1400, (20 if settings.quick else 120, 64))]:
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
                optimizer.step()
            right = model.eval()(images[order[1400:]]).argmax(1) == labels[order[1400:]]
            accuracies.append(100 * float(right.float().mean()))
        points = model.covariances(images[:64]).detach()
        spread = f"{statistics.fmean(accuracies):.1f} ± {statistics.pstdev(accuracies):.1f}"
        rows.append([name, *_layer_figures(make().to(settings.device), points), spread])
    title = "Batch normalisation of 64 covariances of 12 × 12, float32, in a network on the digits"
    print_table(title, ["Layer", "ms, with backward", "Gradient error", "Accuracy, %"], rows)


def _layer_figures(layer: nn.Module, points: Tensor) -> list[str]:
    weights, times = torch.randn_like(points), []
    leaf, wide = points.clone().requires_grad_(), points.double().requires_grad_()
    root = _apply(torch.rsqrt, fixed_point(wide, 1e-11))
    (truth,) = torch.autograd.grad(root @ wide @ root, wide, weights.double())
    for _ in range(10):
        start = time.perf_counter()
        found = torch.autograd.grad(layer(leaf), leaf, weights)[0].cpu()
        times.append(time.perf_counter() - start)
    truth = (truth + truth.mT).cpu()
    return [f"{1e3 * min(times):.1f}", f"{(found + found.mT - truth).norm() / truth.norm():.0e}"]


def coupled_points(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    n, spheres = settings.size(1000), rdf.manifolds.Power(geoopt.Sphere())
    first = torch.arange(n).repeat(4)
    second = (first + torch.randint(1, n, (4 * n,))) % n
    fields, twists = (torch.randn(shape, dtype=torch.float64) for shape in ((n, 3), (5 * n, 3, 3)))
    truth, noise = torch.matrix_exp((twists - twists.mT) * 0.2).split([n, 4 * n])
    measured = truth[first].mT @ truth[second] @ noise

    def chain(x: Tensor) -> Tensor:
        return -(x[1:] * x[:-1]).sum() - (x * (0.5 + 0.3 * fields)).sum()

    def cut(x: Tensor) -> Tensor:
        return (x[first] * x[second]).sum()

    def rotations(x: Tensor) -> Tensor:
        return -(x[first] @ measured * x[second]).sum()

    cases = [
        ("Spin chain", chain, spheres, spheres.projx(torch.randn_like(fields))),
        ("Max-cut, rank 16", cut, spheres, spheres.projx(torch.randn(n, 16).double())),
        (
            "Rotation averaging",
            rotations,
            rdf.manifolds.Power(rdf.manifolds.Stiefel()),
            torch.eye(3).double().repeat(n, 1, 1),
        ),
    ]
    rows = [[name, *_race_pymanopt(*case, settings)] for name, *case in cases]
    header = ["Problem", "Seconds", "Pymanopt, conjugate gradient", "Pymanopt, trust regions"]
    print_table(f"{n:,} coupled points, to a gradient of 1e-5", header, rows)


def _race_pymanopt(cost: Any, manifold: Any, start: Tensor, settings: Settings) -> list[str]:
    field, on_spheres = rdf.fields.Gradient(cost, manifold), start.ndim == 2
    if on_spheres:
        space = pymanopt.manifolds.Oblique(*start.T.shape)
    else:
        space = pymanopt.manifolds.SpecialOrthogonalGroup(3, k=len(start))

    def ours(x: Tensor) -> Tensor:
        return x.T if on_spheres else x

    problem = pymanopt.Problem(space, pymanopt.function.pytorch(space)(lambda x: cost(ours(x))))

    def by(optimizer: Any) -> Callable[[], Tensor]:
        chosen = optimizer(min_gradient_norm=1e-5, max_iterations=5000, max_time=20, verbosity=0)
        x0 = np.array(ours(start))
        return lambda: ours(torch.from_numpy(chosen.run(problem, initial_point=x0).point))

    methods = [Method("", lambda: rdf.solve(field, start, manifold, atol=1e-5).x)]
    methods += [
        Method("", by(pymanopt.optimizers.ConjugateGradient)),
        Method("", by(pymanopt.optimizers.TrustRegions)),
    ]
    race(methods, lambda x: "" if field(x).norm() <= 1e-5 else " (missed)", settings)
    seconds = min(methods[0].times)
    return [f"{seconds:.2f}", *(f"{min(m.times) / seconds:.2f}{m.outcome}" for m in methods[1:])]
