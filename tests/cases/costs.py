"""Standard costs on manifolds, in float64. Each is drawn from torch's generator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

import torchrdf as rdf

from .case import normal

STIEFEL, SPD = rdf.manifolds.Stiefel(), rdf.manifolds.SPD()
SPHERES, FLAT = rdf.manifolds.Power(geoopt.Sphere()), geoopt.Euclidean()


class Task(NamedTuple):
    cost: Callable[[Any], Tensor]
    start: Any
    manifold: Any


def _frame(*shape: int) -> Tensor:
    return torch.linalg.qr(normal(*shape)).Q.contiguous()


def _symmetric(*shape: int) -> Tensor:
    matrix = normal(*shape, shape[-1])
    return (matrix + matrix.mT) / 2


def _rotations(count: int, spread: float) -> Tensor:
    twists = normal(count, 3, 3)
    return torch.matrix_exp(spread * (twists - twists.mT))


def _pairs(count: int, each: int) -> tuple[Tensor, Tensor]:
    first = torch.arange(count).repeat(each)
    return first, (first + torch.randint(1, count, first.shape)) % count


def brockett() -> Task:
    A, weights = _symmetric(60), torch.arange(1.0, 5).double()
    return Task(lambda x: (x * (A @ x) * weights).sum(), _frame(60, 4), STIEFEL)


def subspace() -> Task:
    A = _symmetric(200)
    return Task(lambda x: -(x * (A @ x)).sum(), _frame(200, 5), rdf.manifolds.Grassmann())


def procrustes() -> Task:
    A, B = normal(80, 40), normal(80, 8)
    return Task(lambda x: (A @ x - B).square().sum(), _frame(40, 8), STIEFEL)


def joint_diagonalisation() -> Task:
    axes = _frame(12, 12)
    matrices = axes * normal(10, 1, 12) @ axes.T + 0.1 * _symmetric(10, 12)
    return Task(lambda x: -(x * (matrices @ x)).sum(1).square().sum(), _frame(12, 12), STIEFEL)


def ica() -> Task:
    mixed = (normal(2000, 8) * normal(2000, 8)) @ normal(8, 8)
    white = torch.linalg.qr(mixed - mixed.mean(0)).Q * 2000**0.5
    return Task(lambda x: (white @ x).cosh().log().mean(0).sum(), _frame(8, 8), STIEFEL)


def packing() -> Task:
    apart = 3 * torch.eye(24).double()
    return Task(
        lambda x: 0.05 * ((x @ x.T - apart) / 0.05).logsumexp((0, 1)),
        SPHERES.projx(normal(24, 3)),
        SPHERES,
    )


def completion() -> Task:
    matrix, seen = normal(60, 3) @ normal(3, 50) / 7, torch.rand(60, 50) < 0.4
    return Task(
        lambda x: ((x[0] @ x[1] - matrix) * seen).square().sum(),
        (_frame(60, 3), normal(3, 50)),
        (STIEFEL, FLAT),
    )


def tyler() -> Task:
    samples = normal(10, 10) @ (normal(10, 200) / normal(200))

    def cost(x: Tensor) -> Tensor:
        distances = (samples * torch.linalg.solve(x, samples)).sum(0)
        return 10 * distances.log().mean() + x.logdet()

    return Task(cost, torch.eye(10).double(), SPD)


def max_cut() -> Task:
    edges = (torch.rand(200, 200) < 0.05).double().triu(1)
    return Task(lambda x: (x * (edges @ x)).sum(), SPHERES.projx(normal(200, 12)), SPHERES)


def synchronisation() -> Task:
    (first, second), truth = _pairs(50, 4), _rotations(50, 1.0)
    measured = truth[first].mT @ truth[second] @ _rotations(200, 0.1)
    return Task(
        lambda x: -(x[first] @ measured * x[second]).sum(),
        _rotations(50, 1.0),
        rdf.manifolds.Power(STIEFEL),
    )


def mixture() -> Task:
    """Each Gaussian is one SPD matrix, on the data with a 1 appended. A prior keeps it definite."""
    data = normal(3, 100, 2) @ (torch.eye(2) + 0.3 * normal(3, 2, 2)) + 3 * normal(3, 1, 2)
    lifted = torch.cat([data.flatten(0, 1), torch.ones(300, 1)], 1).T
    prior = 1e-3 * torch.eye(3).double()

    def cost(x: tuple[Tensor, Tensor]) -> Tensor:
        inverses, shares = x[0].inverse(), x[1].log_softmax(0)
        exponents = (lifted * (inverses @ lifted)).sum(1) + x[0].logdet()[:, None]
        penalty = (inverses * prior).sum() + 1e-3 * (x[0].logdet().sum() + x[1].square().sum())
        return penalty - (shares[:, None] - exponents / 2).logsumexp(0).mean()

    roots = normal(3, 3, 3)
    start = roots @ roots.mT + torch.eye(3), torch.zeros(3).double()
    return Task(cost, start, (rdf.manifolds.Power(SPD), FLAT))


def rosenbrock() -> Task:
    return Task(
        lambda x: (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum(), normal(20), FLAT
    )


GALLERY: dict[str, Callable[[], Task]] = {
    "Brockett": brockett,
    "Dominant subspace": subspace,
    "Procrustes": procrustes,
    "Joint diagonalisation": joint_diagonalisation,
    "ICA": ica,
    "Packing on the sphere": packing,
    "Matrix completion": completion,
    "Tyler's estimator": tyler,
    "Max-cut": max_cut,
    "Synchronisation": synchronisation,
    "Mixture on SPD": mixture,
    "Rosenbrock": rosenbrock,
}
