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
# A point, and its gradient if the job has a backward pass.
Answer = tuple[Tensor, ...]


@dataclass(frozen=True)
class Job:
    """`ours` takes the shared options. `checks` has one for each part of an answer."""

    title: str
    ours: Callable[..., Answer]
    peer: str
    theirs: Callable[[], Answer]
    checks: tuple[Callable[[Tensor], Tensor], ...]
    limit: float = 1e-2

    def error(self, answer: Answer) -> float:
        """That of the worst part, taken on the CPU in float64."""
        parts = (part.detach().cpu().double() for part in answer)
        errors = [check(part) for check, part in zip(self.checks, parts, strict=True)]
        # Unlike Python's max, this one keeps a NaN.
        return float(torch.stack(errors).max())


def _frame(rows: int, columns: int) -> Tensor:
    return torch.linalg.qr(torch.randn(rows, columns, dtype=torch.float64)).Q


def _angle_to(truth: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda x: torch.linalg.matrix_norm(x - truth @ (truth.T @ x), 2)


def _relative_to(truth: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda x: (x - truth).norm() / truth.norm()


def _with_backward(find: Callable[..., Tensor], A: Tensor) -> Callable[..., Answer]:
    def step(**options: Any) -> Answer:
        x = find(leaf := A.detach().requires_grad_(), **options)
        (gradient,) = torch.autograd.grad(x[:P].square().sum(), leaf)
        return x, gradient

    return step


def _exact_gradient(vectors: Tensor, values: Tensor) -> Tensor:
    """That of `_with_backward`'s loss in `vectors * values @ vectors.T`, by perturbation theory."""
    top, rest = vectors[:, :P], vectors[:, P:]
    pull = torch.cat([top[:P], torch.zeros_like(top[P:])])
    in_range = rest @ (rest.T @ pull / (values[:P] - values[P:, None]))
    in_kernel = (pull - vectors @ (vectors.T @ pull)) / values[:P]
    half = (in_range + in_kernel) @ top.T
    return half + half.T


def _decaying(order: int) -> Tensor:
    return 1 / torch.arange(1, order + 1, dtype=torch.float64)


def subspace(scale: int, device: torch.device) -> Job:
    order = 340 * scale
    vectors, values = _frame(order, order), _decaying(order)
    exact = vectors * values @ vectors.T
    A = ((exact + exact.T) / 2).float().to(device)
    return Job(
        f"{P} eigenvectors of order {len(A)}, with backward",
        _with_backward(lambda A, **options: rdf.principal_subspace(A, P, **options).x, A),
        "`eigh`",
        _with_backward(lambda A: torch.linalg.eigh(A).eigenvectors[:, -P:], A),
        (_angle_to(vectors[:, :P]), _relative_to(_exact_gradient(vectors, values))),
    )


def stiefel(scale: int, device: torch.device) -> Job:
    rows, manifold = 1000 * scale**2, rdf.manifolds.Stiefel()
    truth, turn = _frame(rows, P), _frame(P, P)
    pull = (truth @ (turn * torch.arange(1, P + 1) @ turn.T)).float().to(device)
    start = manifold.projx(truth + 0.5 * _frame(rows, P)).float().to(device)

    def field(x: Tensor) -> Any:
        return manifold.proju(x, -pull)

    def by_svd() -> Answer:
        U, _, Vh = torch.linalg.svd(pull, full_matrices=False)
        return (U @ Vh,)

    chosen: dict[str, Any] = {"solver": rdf.PRP(), "rtol": 1e-4}
    return Job(
        f"RDF-PRP for the nearest Stiefel point, {rows:,} by {P}",
        lambda **options: (rdf.solve(field, start, manifold, **chosen | options).x,),
        "`svd`",
        by_svd,
        (lambda x: (x - truth).norm(),),
    )


def graph(scale: int, device: torch.device) -> Job:
    matrix = neighbour_graph(700 * scale**2, 6, 0).tocoo()
    truth = scipy.sparse.linalg.eigsh(matrix, P, which="LA", v0=np.ones(matrix.shape[0]))[1]
    indices, values = torch.from_numpy(np.stack(matrix.coords)), torch.from_numpy(matrix.data)
    A = torch.sparse_coo_tensor(indices, values.float(), matrix.shape, check_invariants=True)
    A = A.coalesce().to(device)
    return Job(
        f"{P} eigenvectors of a graph of {len(A):,} nodes",
        lambda **options: (rdf.principal_subspace(A, P, **options).x,),
        "`lobpcg`",
        lambda: (torch.lobpcg(A, P, tol=1e-6, niter=300)[1],),
        (_angle_to(torch.from_numpy(truth)),),
    )


def svd(scale: int, device: torch.device) -> Job:
    order = 340 * scale
    left, squares = _frame(2 * order, order), _decaying(order)
    exact = left * squares.sqrt() @ _frame(order, order).T
    A = exact.float().to(device)
    # The left vectors are the eigenvectors of A Aᵀ.
    gradient = 2 * _exact_gradient(left, squares) @ exact
    return Job(
        f"{P} singular triplets of {len(A)} by {order}, with backward",
        _with_backward(lambda A, **options: rdf.truncated_svd(A, P, **options).U, A),
        "`svd`",
        _with_backward(lambda A: torch.linalg.svd(A, full_matrices=False).U[:, :P], A),
        (_angle_to(left[:, :P]), _relative_to(gradient)),
    )


def minimum(scale: int, device: torch.device) -> Job:
    truth = torch.randn(1000 * scale**3, dtype=torch.float64)
    target = truth.float().to(device)

    def cost(x: Tensor) -> Tensor:
        error = x - target
        return (error.square() + 20 * (error - error.roll(1)).square().add(1).sqrt()).sum()

    def by_lbfgs() -> Answer:
        x = torch.zeros_like(target, requires_grad=True)
        optimizer = torch.optim.LBFGS([x], 1, 200, history_size=10, line_search_fn="strong_wolfe")

        def closure() -> Tensor:
            optimizer.zero_grad()
            (value := cost(x)).backward()
            return value.detach()

        optimizer.step(closure)
        return (x,)

    return Job(
        f"A minimum in {len(truth):,} unknowns",
        lambda **options: (
            rdf.minimize(cost, 0 * target, geoopt.Euclidean(), rtol=1e-4, **options).x,
        ),
        "`optim.LBFGS`",
        by_lbfgs,
        (_relative_to(truth),),
    )


JOBS = subspace, stiefel, graph, svd, minimum
