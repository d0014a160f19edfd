"""Sparse and matrix-free eigenproblems against ARPACK and PRIMME."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from sklearn.datasets import load_digits
from torch import Tensor

import torchrdf as rdf
from tests.cases import sparse_matrices as matrices
from torchrdf._linalg.factor import factor_maker

from . import peers
from .harness import Method, Settings, print_table, race

Sparse = scipy.sparse.csr_array
LIMIT = 1e-6


def _on_device(matrix: Sparse | None, settings: Settings, tracked: bool = False) -> Any:
    if matrix is None or (settings.device.type == "cpu" and not tracked):
        return matrix
    entries = matrix.tocoo()
    indices = torch.from_numpy(np.stack([entries.row, entries.col])).long()
    values = torch.from_numpy(entries.data)
    tensor = torch.sparse_coo_tensor(indices, values, matrix.shape, check_invariants=False)
    return tensor.coalesce().to(settings.device).requires_grad_(tracked)


def _residual(A: Any, B: Any, x: Any) -> float:
    x = x.numpy(force=True) if isinstance(x, Tensor) else x
    image = A @ x
    return float(np.linalg.norm(image - (x if B is None else B @ x) @ (x.T @ image)))


def _ours(
    A: Sparse, B: Sparse | None, p: int, settings: Settings, **options: Any
) -> tuple[Method, Method, list[str]]:
    """The forward pass; that with a backward pass; and the methods that ran."""
    plain = _on_device(A, settings), _on_device(B, settings)
    leaves = _on_device(A, settings, True), _on_device(B, settings, True)
    weights = torch.randn(A.shape[0], p, dtype=torch.float64, device=settings.device)
    ran = []

    def forward(pair: Any = plain) -> Tensor:
        solution = rdf.principal_subspace(pair[0], p, B=pair[1], **options)
        ran.append(solution.method)
        return solution.x

    def both() -> Tensor:
        x = forward(leaves)
        torch.autograd.grad((x.mT @ weights).square().sum(), [m for m in leaves if m is not None])
        return x.detach()

    return Method("forward", forward), Method("with backward", both), ran


def _cells(methods: list[Method], limit: float) -> list[str]:
    ours = min(methods[0].times)
    cells = [f"{min(method.times) / ours:.2f}" for method in methods[1:]]
    marks = ["" if float(method.outcome) <= limit else " (missed)" for method in methods]
    return [cell + mark for cell, mark in zip([f"{ours:.3g}", *cells], marks)]


def _mean_row(rows: list[list[str]], first: int) -> list[str]:
    columns = list(zip(*rows))[first:]
    means = [statistics.geometric_mean(float(c.split()[0]) for c in cells) for cells in columns]
    return ["Geometric mean", *[""] * (first - 1), *(f"{mean:.2f}" for mean in means)]


def _loosest_tolerance(A: Sparse, p: int) -> float:
    """ARPACK's is relative to each eigenvalue. Where those are large, find one that will do."""
    tolerance = LIMIT
    for _ in range(10 * (A.max() >= 1)):
        if _residual(A, None, peers.eigsh(A, p, tolerance)) <= LIMIT:
            break
        tolerance /= 6
    return tolerance


def _graphs(title: str, cases: list[tuple[str, Sparse, int]], settings: Settings) -> None:
    rows = []
    for name, A, p in cases:
        forward, both, _ = _ours(A, None, p, settings, atol=LIMIT)
        peer = functools.partial(peers.eigsh, A, p, _loosest_tolerance(A, p))
        methods = [forward, both, Method("`eigsh`", peer)]
        if peers.primme is not None:
            methods.append(Method("PRIMME", lambda A=A, p=p: peers.by_primme(A, p, LIMIT)))
        race(methods, lambda x, A=A: repr(_residual(A, None, x)), settings)
        memory = f"{forward.megabytes:.0f} / {methods[2].megabytes:.0f}"
        rows.append([name, f"{A.shape[0]:,}", str(p), memory, *_cells(methods, LIMIT)])
    header = ["Graph", "m", "p", "Peak MB, ours / `eigsh`", "Seconds", "With backward"]
    header += [method.name for method in methods[2:]]
    print_table(title, header, [*rows, _mean_row(rows, 5)])


def graphs(settings: Settings) -> None:
    sizes = [(3, 20_000, 8), (3, 20_000, 32), (2, 50_000, 16), (3, 100_000, 16), (6, 100_000, 8)]
    cases = [
        (f"Neighbours in {d}-D", matrices.neighbour_graph(settings.size(m), d, settings.seed), p)
        for d, m, p in sizes
    ]
    _graphs("Neighbour graphs, to 1e-6", cases, settings)


def graph_large(settings: Settings) -> None:
    A = matrices.neighbour_graph(settings.size(1_000_000), 4, settings.seed)
    _graphs("A large neighbour graph, to 1e-6", [("Neighbours in 4-D", A, 8)], settings)


def clusters(settings: Settings) -> None:
    sizes = settings.size(100_000), settings.size(1_000_000)
    cases = [("8 clusters", matrices.clustered_graph(m, 8, settings.seed), 8) for m in sizes]
    _graphs("Clustered graphs, to 1e-6", cases, settings)


def hubs(settings: Settings) -> None:
    cases = []
    for m in map(settings.size, (20_000, 100_000)):
        one, five = (matrices.graph_with_hubs(m, count, settings.seed) for count in (1, 5))
        scale_free = matrices.scale_free_graph(m, settings.seed)
        cases += [
            ("One hub, Laplacian", matrices.laplacian_of(one), 4),
            ("Five hubs, Laplacian", matrices.laplacian_of(five), 16),
            ("Scale-free, Laplacian", matrices.laplacian_of(scale_free), 16),
        ]
    small = matrices.graph_with_hubs(settings.size(20_000), 5, settings.seed)
    cases.append(("Five hubs, adjacency", small, 8))
    _graphs("Graphs with hubs, to 1e-6", cases, settings)


def meshes(settings: Settings) -> None:
    def surface(m: int) -> tuple[Sparse, Sparse]:
        return matrices.surface_mesh(settings.size(m), settings.seed)

    def block(*cells: int) -> tuple[Sparse, Sparse]:
        shrunk = tuple(max(n // 3, 4) if settings.quick else n for n in cells)
        return matrices.elastic_block(shrunk, settings.seed)

    cases = [
        ("Surface", surface(3000), "none", 10),
        ("Surface", surface(3000), "lumped", 128),
        ("Surface", surface(10_000), "none", 10),
        ("Surface", surface(20_000), "lumped", 20),
        ("Surface", surface(35_000), "consistent", 64),
        ("Surface", surface(100_000), "lumped", 10),
        ("Plate", block(200, 50), "none", 32),
        ("Plate", block(400, 125), "consistent", 16),
        ("Solid", block(42, 8, 8), "consistent", 10),
        ("Solid", block(50, 14, 14), "lumped", 16),
    ]
    rows = []
    for name, (A, mass), kind, p in cases:
        lumped = Sparse(scipy.sparse.diags_array(mass.sum(1)))
        B = {"none": None, "lumped": lumped, "consistent": mass}[kind]
        size = float(np.mean(A.diagonal() / (1 if B is None else B.diagonal())))
        forward, both, _ = _ours(A, B, p, settings, largest=False, atol=1e-10 * size)
        methods = [forward, both]
        for tuned in (False, True):
            peer = peers.shift_invert(A, B, p, -1e-8 * size, tuned)
            methods.append(Method("", peer))
        root = 1.0 if B is None else float(B.diagonal().mean()) ** 0.5
        race(methods, lambda x, A=A, B=B: repr(_residual(A, B, x)), settings)
        rows.append([name, f"{A.shape[0]:,}", kind, str(p), *_cells(methods, 2e-10 * size * root)])
    header = ["Matrix", "m", "B", "p", "Seconds", "With backward", "`eigsh`", "With our factor"]
    maker = factor_maker().__name__
    title = f"The low end of meshes and stiffness matrices, to 1e-10 of their size, with {maker}"
    print_table(title, header, [*rows, _mean_row(rows, 5)])


def _hessian(width: int, steps: int, seed: int) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """Of a network with one hidden layer, after some training on the digits."""
    inputs, labels = map(torch.tensor, load_digits(return_X_y=True))
    generator = torch.Generator().manual_seed(seed)
    weights = (0.1 * torch.randn(74 * width, generator=generator).double()).requires_grad_()

    def gradient() -> Tensor:
        first, second = weights.split([64 * width, 10 * width])
        logits = (inputs / 16 @ first.view(64, -1)).tanh() @ second.view(-1, 10)
        loss = torch.nn.functional.cross_entropy(logits, labels)
        return torch.autograd.grad(loss, weights, create_graph=True)[0]

    for _ in range(steps):
        weights.data -= 0.5 * gradient().detach()
    slope = gradient()

    def product(v: np.ndarray) -> np.ndarray:
        direction = torch.tensor(v).flatten()
        return torch.autograd.grad(slope, weights, direction, retain_graph=True)[0].numpy()

    return product, len(weights)


def hessian(settings: Settings) -> None:
    rows = []
    for width, steps in ((32, 0), (32, 200), (256, 200))[: 1 if settings.quick else 3]:
        product, m = _hessian(width, steps, settings.seed)
        count = [0]

        def counted(v: np.ndarray, product: Any = product, count: Any = count) -> np.ndarray:
            count[0] += 1
            return product(v)

        H = scipy.sparse.linalg.LinearOperator((m, m), counted, dtype=np.float64)
        for limit in (1e-4, 1e-10):
            ways = [
                lambda H=H, limit=limit: rdf.principal_subspace(H, 3, atol=limit).x,
                lambda H=H, limit=limit: peers.eigsh(H, 3, limit),
            ]
            if peers.primme is not None:
                ways.append(lambda H=H, limit=limit: peers.by_primme(H, 3, limit))
            cells = []
            for way in ways:
                count[0] = 0
                x = way()
                cells.append(
                    f"{count[0]}" + ("" if _residual(H, None, x) <= limit else " (missed)")
                )
            rows.append([f"{m:,}", str(steps), f"{limit:.0e}", *cells])
    header = ["Parameters", "Training steps", "Residual", "Ours", "`eigsh`", "PRIMME"]
    print_table("Products for the top 3 of a network's Hessian", header[: len(rows[0])], rows)
