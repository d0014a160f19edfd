"""Five jobs in float32 on any device, each with torch's own routine and a known answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import geoopt
import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

import torchrdf as rdf

from .matrices import neighbour_graph

P = 8


@dataclass(frozen=True)
class Job:
    """`ours` takes the shared options. `error` takes an answer on the CPU, in float64."""

    title: str
    ours: Callable[..., Tensor]
    peer: str
    theirs: Callable[[], Tensor]
    error: Callable[[Tensor], float]
    limit: float = 1e-2


def _frame(rows: int, columns: int) -> Tensor:
    return torch.linalg.qr(torch.randn(rows, columns, dtype=torch.float64)).Q


def _angle_to(truth: Tensor) -> Callable[[Tensor], float]:
    return lambda x: float(torch.linalg.matrix_norm(x - truth @ (truth.T @ x), 2))


def _with_backward(find: Callable[..., Tensor], A: Tensor) -> Callable[..., Tensor]:
    def step(**options: Any) -> Tensor:
        x = find(leaf := A.detach().requires_grad_(), **options)
        (gradient,) = torch.autograd.grad(x[:P].square().sum(), leaf)
        return x + 0 * gradient[:, :1]

    return step


def _decaying(order: int, device: torch.device) -> tuple[Tensor, Tensor]:
    vectors = _frame(order, order)
    A = vectors / torch.arange(1, order + 1) @ vectors.T
    return ((A + A.T) / 2).float().to(device), vectors[:, :P]


def subspace(scale: int, device: torch.device) -> Job:
    A, truth = _decaying(340 * scale, device)
    return Job(
        f"{P} eigenvectors of order {len(A)}, with backward",
        _with_backward(lambda A, **options: rdf.principal_subspace(A, P, **options).x, A),
        "`eigh`",
        _with_backward(lambda A: torch.linalg.eigh(A).eigenvectors[:, -P:], A),
        _angle_to(truth),
    )


def stiefel(scale: int, device: torch.device) -> Job:
    rows, manifold = 1000 * scale**2, rdf.manifolds.Stiefel()
    truth, turn = _frame(rows, P), _frame(P, P)
    pull = (truth @ (turn * torch.arange(1, P + 1) @ turn.T)).float().to(device)
    start = manifold.projx(truth + 0.5 * _frame(rows, P)).float().to(device)

    def field(x: Tensor) -> Any:
        return manifold.proju(x, -pull)

    def by_svd() -> Any:
        U, _, Vh = torch.linalg.svd(pull, full_matrices=False)
        return U @ Vh

    chosen: dict[str, Any] = {"solver": rdf.PRP(), "rtol": 1e-4}
    return Job(
        f"RDF-PRP for the nearest Stiefel point, {rows:,} by {P}",
        lambda **options: rdf.solve(field, start, manifold, **chosen | options).x,
        "`svd`",
        by_svd,
        lambda x: float((x - truth).norm()),
    )


def graph(scale: int, device: torch.device) -> Job:
    matrix = neighbour_graph(700 * scale**2, 6, 0).tocoo()
    truth = scipy.sparse.linalg.eigsh(matrix, P, which="LA", v0=np.ones(matrix.shape[0]))[1]
    indices, values = torch.from_numpy(np.stack(matrix.coords)), torch.from_numpy(matrix.data)
    A = torch.sparse_coo_tensor(indices, values.float(), matrix.shape, check_invariants=True)
    A = A.coalesce().to(device)
    return Job(
        f"{P} eigenvectors of a graph of {len(A):,} nodes",
        lambda **options: rdf.principal_subspace(A, P, **options).x,
        "`lobpcg`",
        lambda: torch.lobpcg(A, P, tol=1e-6, niter=300)[1],
        _angle_to(torch.from_numpy(truth)),
    )


def svd(scale: int, device: torch.device) -> Job:
    order = 340 * scale
    left = _frame(2 * order, order)
    A = (left / torch.arange(1, order + 1) ** 0.5 @ _frame(order, order).T).float().to(device)
    return Job(
        f"{P} singular triplets of {len(A)} by {order}, with backward",
        _with_backward(lambda A, **options: rdf.truncated_svd(A, P, **options).U, A),
        "`svd`",
        _with_backward(lambda A: torch.linalg.svd(A, full_matrices=False).U[:, :P], A),
        _angle_to(left[:, :P]),
    )


def minimum(scale: int, device: torch.device) -> Job:
    truth = torch.randn(1000 * scale**3, dtype=torch.float64)
    target = truth.float().to(device)

    def cost(x: Tensor) -> Tensor:
        error = x - target
        return (error.square() + 20 * (error - error.roll(1)).square().add(1).sqrt()).sum()

    def by_lbfgs() -> Tensor:
        x = torch.zeros_like(target, requires_grad=True)
        optimizer = torch.optim.LBFGS([x], 1, 200, history_size=10, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            optimizer.zero_grad()
            (value := cost(x)).backward()
            return value.detach()

        optimizer.step(closure)
        return x

    return Job(
        f"A minimum in {len(truth):,} unknowns",
        lambda **options: (
            rdf.minimize(cost, 0 * target, geoopt.Euclidean(), rtol=1e-4, **options).x
        ),
        "`optim.LBFGS`",
        by_lbfgs,
        lambda x: float((x - truth).norm() / truth.norm()),
    )


JOBS = subspace, stiefel, graph, svd, minimum
