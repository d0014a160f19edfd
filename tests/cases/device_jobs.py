"""Jobs on any device, each with a peer and a known answer. A scale of 12 is the size for a GPU."""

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

from . import paper
from .sparse_matrices import neighbour_graph

P = 8
# A point, and its gradient if the job has a backward pass.
Answer = tuple[Tensor, ...]


@dataclass(frozen=True)
class Job:
    """`ours` takes the shared options. `checks` has one for each part of an answer.

    `products` repeats only the large products of `ours`, which no solver could save.
    """

    title: str
    ours: Callable[..., Answer]
    peer: str
    theirs: Callable[[], Answer]
    checks: tuple[Callable[[Tensor], Tensor], ...]
    limit: float = 1e-2
    products: Callable[[], Answer] | None = None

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


def of_order(order: int, flat: bool, dtype: torch.dtype, device: torch.device) -> Job:
    """`subspace` for a sweep of orders, and so built on the device. A `flat` spectrum is even."""
    vectors = torch.linalg.qr(torch.randn(order, order, dtype=torch.float64, device=device)).Q
    values = torch.linspace(1, 0, order, dtype=torch.float64) if flat else _decaying(order)
    exact = vectors * values.to(device) @ vectors.T
    A = ((exact + exact.T) / 2).to(dtype)
    ours, theirs = (
        _with_backward(lambda A: rdf.principal_subspace(A, P).x, A),
        _with_backward(lambda A: torch.linalg.eigh(A).eigenvectors[:, -P:], A),
    )
    check = _angle_to(vectors[:, :P].cpu())
    return Job(f"{order:,}", lambda: ours()[:1], "`eigh`", lambda: theirs()[:1], (check,))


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


def _by_prp(title: str, field: Any, as_printed: Any, start: Tensor, matrices: list[Tensor]) -> Job:
    """In float64 and to the paper's tolerance, at which our steps multiply in float32."""
    tolerance, steps = paper.paper_tolerance(paper.stiefel_dimension(*start.shape)), [1]
    narrow, block = [matrix.float() for matrix in matrices], start.float()

    def ours(**options: Any) -> Answer:
        found = rdf.solve(
            field, start, rdf.manifolds.Stiefel(), solver=rdf.PRP(), **tolerance | options
        )
        steps[0] = len(found.history)
        return (found.x,)

    def products() -> Answer:
        for matrix in narrow * steps[0]:
            image = matrix @ block
        return (image,)

    return Job(
        f"RDF-PRP on {title}, {len(start):,} by {start.shape[1]}, in float64",
        ours,
        "As printed",
        lambda: paper.printed_prp(as_printed, start, **tolerance, max_steps=1000)[:1],
        (lambda x: as_printed(x.to(start.device)).norm().cpu(),),
        tolerance["atol"] + tolerance["rtol"] * float(as_printed(start).norm()),
        products,
    )


def oja(scale: int, device: torch.device) -> Job:
    A, start = paper.oja_problem(max(10_000 * scale**2 // 144, 200), 30, 0, device)
    return _by_prp("Oja's field", rdf.fields.Oja(A), paper.oja_field(A), start, [A])


def trace_ratio(scale: int, device: torch.device) -> Job:
    *matrices, start = paper.trace_ratio_problem(max(5000 * scale**2 // 144, 200), 30, 0, device)
    fields = rdf.fields.TraceRatio(*matrices), paper.trace_ratio_field(*matrices)
    return _by_prp("the trace ratio", *fields, start, matrices)


def head(scale: int, device: torch.device) -> Job:
    """The classes lie far apart, so the error is the share of wrong labels."""
    width, classes = 64 * scale, 1000 * scale // 12
    means, labels = 3 * torch.randn(classes, width), torch.arange(8 * classes) % classes
    features, truth = (means[labels] + torch.randn(len(labels), width)).to(device), labels[:256]
    lda, linear = rdf.nn.LDAHead(width, classes).to(device), torch.nn.Linear(width, classes)
    linear.load_state_dict({"weight": means, "bias": -means.square().sum(1) / 2})
    linear, labels = linear.to(device), labels.to(device)
    lda(features, labels)

    def step(logits_of: Callable[[Tensor], Tensor]) -> Answer:
        # Features move while a body trains, and so never repeat.
        batch = (features[:256] + 0.01 * torch.randn_like(features[:256])).requires_grad_()
        logits = logits_of(batch)
        torch.nn.functional.cross_entropy(logits, labels[:256]).backward()
        return logits, batch.grad

    return Job(
        f"A training step of the LDA head, width {width}, {classes:,} classes",
        lambda: step(lambda batch: lda(batch, labels[:256])),
        "`nn.Linear`",
        lambda: step(linear),
        (
            lambda logits: (logits.argmax(1) != truth).double().mean(),
            lambda slope: 0 * slope.norm(),
        ),
    )


def _function_of(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * function(values)[..., None, :] @ vectors.mT


def means(scale: int, device: torch.device) -> Job:
    """The logarithms of each set sum to zero at its mean."""
    shape = 2 * scale**2, 16, 32, 32
    logs = torch.randn(shape, dtype=torch.float64) / 16
    logs = logs + logs.mT - (logs + logs.mT).mean(1, keepdim=True)
    roots = torch.eye(32) + torch.randn(shape[0], 1, 32, 32, dtype=torch.float64) / 16
    points = (roots @ _function_of(logs, torch.exp) @ roots.mT).float().to(device)

    def by_fixed_point() -> Answer:
        x = points.mean(1, keepdim=True)
        for _ in range(30):
            root = torch.linalg.cholesky(x)
            inverse = torch.linalg.inv(root)
            step = _function_of(inverse @ points @ inverse.mT, torch.log).mean(1, keepdim=True)
            x = root @ _function_of(step, torch.exp) @ root.mT
            if step.abs().max() < 1e-5:
                break
        return (x[:, 0],)

    return Job(
        f"{shape[0]} Karcher means of 16 matrices of 32 by 32",
        lambda **options: (rdf.karcher_mean(points, **options).x,),
        "Fixed point by `eigh`",
        by_fixed_point,
        (_relative_to((roots @ roots.mT)[:, 0]),),
        1e-4,
    )


# The paper's own come first, in case time runs out.
JOBS = oja, trace_ratio, head, means, subspace, stiefel, graph, svd, minimum
