"""Subspaces that are large enough for the iterative methods, against LAPACK in float64."""

from __future__ import annotations

import random
from typing import Any

import torch
from torch import Tensor

import torchrdf as rdf

from . import sparse_matrices as made
from .case import Case, cotangent, normal, relative
from .matrices import MatrixFree, perturbation_gradient


def _matrices(family: str, size: int, draw: random.Random) -> tuple[Tensor, Tensor | None, bool]:
    """A, any B, and whether the largest values are wanted."""
    seed = draw.randrange(10**6)
    if family == "kernel":
        points = normal(size, draw.randint(1, 8))
        return torch.cdist(points, points).square().div(-draw.uniform(1, 20)).exp(), None, True
    if family == "mesh":
        A, B = (torch.from_numpy(M.toarray()) for M in made.surface_mesh(size, seed))
        return A, draw.choice([B, None]), False
    if family == "chain":
        springs = torch.diag(1 + torch.rand(size - 1, dtype=torch.float64), 1)
        return torch.diag((springs + springs.T).sum(1)) - springs - springs.T, None, False
    graph = {
        "neighbours": lambda: made.neighbour_graph(size, draw.randint(2, 8), seed),
        "clusters": lambda: made.clustered_graph(size, 10, seed),
        "hubs": lambda: made.graph_with_hubs(size, draw.randint(1, 5), seed),
    }[family]()
    return torch.from_numpy(graph.toarray()).double(), None, True


def large(draw: random.Random, dtype: torch.dtype) -> Case:
    family = draw.choice(["kernel", "mesh", "chain", "neighbours", "clusters", "hubs"])
    A, B, largest = _matrices(family, 10 * draw.randint(70, 130), draw)
    A, p = ((A + A.T) * 10 ** draw.uniform(-6, 6)).to(dtype), draw.choice([1, 2, 3, 6, 10, 20])
    B = None if B is None else (B + B.T).to(dtype)
    forms: dict[str, Any] = {
        "sparse": Tensor.to_sparse,
        "dense": Tensor.clone,
        "operator": MatrixFree,
    }
    # Without a factor, the smooth end of a stiff matrix takes thousands of products.
    form = draw.choice(list(forms)[family == "kernel" :]) if largest else "sparse"
    whiten = (
        torch.eye(len(A)).double() if B is None else torch.linalg.cholesky(B.double()).inverse()
    )
    values, vectors = torch.linalg.eigh(whiten @ A.double() @ whiten.T)
    values, vectors = (values.flip(0), vectors.flip(1)) if largest else (values, whiten.T @ vectors)
    basis, weights, gap = vectors[:, :p], cotangent(draw, *A.shape), abs(values[p] - values[p - 1])
    gradient = perturbation_gradient(values, vectors, p, (weights + weights.T) @ basis, False)
    pattern = A != 0 if form == "sparse" else torch.ones_like(A)

    def errors() -> list[float]:
        leaf, mass = A.clone().requires_grad_(), None if B is None else B.to_sparse()
        found = rdf.principal_subspace(forms[form](leaf), p, B=mass, largest=largest)
        (slope,) = torch.autograd.grad(found.x @ found.x.T, leaf, weights.to(dtype))
        least = 1e-3 * float((weights @ basis).norm() * basis.norm() / gap) / len(A) ** 0.5
        return [
            relative(found.x @ found.x.T, basis @ basis.T),
            relative(slope * pattern, gradient * pattern, least),
        ]

    closeness = float(values.abs().max() / gap)
    remark = f"{family}, {form}, m = {len(A)}, p = {p}, closeness {closeness:.0e}"
    return Case(errors, closeness * torch.finfo(dtype).eps < 1e-3, remark)
