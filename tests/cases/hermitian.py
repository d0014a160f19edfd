"""Complex problems, against LAPACK in complex128 and first-order perturbation theory."""

from __future__ import annotations

import random

import geoopt
import torch
from torch import Tensor

import torchrdf as rdf

from .case import Case, cotangent, normal, relative, units
from .singular import Products
from .sparse_matrices import magnetic_lattice


def _normal(*shape: int) -> Tensor:
    return torch.complex(normal(*shape), normal(*shape))


def _unitary(rows: int, columns: int) -> Tensor:
    return torch.linalg.qr(_normal(rows, columns)).Q


def _weights(draw: random.Random, *shape: int) -> Tensor:
    return cotangent(draw, *shape) * _normal(*shape).sgn()


def _hermitian(matrix: Tensor) -> Tensor:
    return (matrix + matrix.mH) / 2


def _matrix(family: str, size: int, draw: random.Random, decades: float) -> Tensor:
    if family == "covariance":
        data = _normal(3 * size, size) * units(size, decades / 2)
        return data.mH @ data
    if family == "lattice":
        side = max(round(size**0.5), 2)
        return torch.from_numpy(magnetic_lattice(side, draw.uniform(0, 3), size).toarray())
    values = units(size, decades)
    if family == "degenerate":
        values = (
            1
            + torch.arange(size) // draw.randint(2, 3)
            + 10 ** draw.uniform(-17, -2) * normal(size)
        )
    turn = _unitary(size, size)
    return turn * values @ turn.mH


def _stored(form: str, matrix: Tensor) -> Tensor:
    return (matrix.to_sparse() if form == "sparse" else matrix.clone()).requires_grad_()


def subspace(draw: random.Random, dtype: torch.dtype) -> Case:
    family = draw.choice(["covariance", "lattice", "spread", "degenerate"])
    size = draw.choices([draw.randint(3, 8), draw.randint(11, 60), 150, 400], [10, 10, 2, 1])[0]
    A = _matrix(family, size, draw, draw.uniform(0, 7)) * 10 ** draw.uniform(-5, 5)
    A, size, kind = _hermitian(A).to(dtype.to_complex()), len(A), dtype.to_complex()
    p, largest = draw.randint(1, min(size - 1, 6)), draw.random() < 0.5
    form, of_columns = draw.choice(["dense", "sparse", "matrix-free"]), draw.random() < 0.3
    has_mass = family != "degenerate" and draw.random() < 0.25
    mass = _hermitian(_matrix("spread", size, draw, 1) if has_mass else torch.eye(size)).to(kind)
    whiten = torch.linalg.cholesky(mass.cdouble()).inverse()
    values, vectors = torch.linalg.eigh(whiten @ A.cdouble() @ whiten.mH)
    vectors = whiten.mH @ vectors
    values, vectors = (values.flip(0), vectors.flip(1)) if largest else (values, vectors)
    # Unequal levels make the loss tell the columns apart, though not their phases.
    levels = torch.arange(p, dtype=torch.float64) * of_columns + 1
    basis, W = vectors[:, :p], _hermitian(_weights(draw, size, size))
    rises = torch.nn.functional.pad(levels, (0, size - p))
    rises = rises[:, None] - rises
    slopes = torch.where(rises == 0, 0, rises / (values[:, None] - values))
    gradient = vectors @ (slopes * (vectors.mH @ W @ vectors)) @ vectors.mH
    pattern = A != 0 if form == "sparse" else 1
    gap = float(values.diff().abs()[0 if of_columns else p - 1 : p].min())

    def errors() -> list[float]:
        leaf = _stored(form, A)
        matrix = Products(_hermitian(leaf)) if form == "matrix-free" else leaf
        found = rdf.principal_subspace(matrix, p, B=mass if has_mass else None, largest=largest)
        image = found.x * levels.to(dtype) @ found.x.mH
        (slope,) = torch.autograd.grad(image, leaf, W.to(kind))
        return [
            relative(image, basis * levels @ basis.mH),
            relative(slope.to_dense(), gradient * pattern, 1e-3 * float(W.norm()) / gap),
        ]

    closeness = float(values.abs().max()) / max(gap, 1e-300)
    remark = f"{family}, {form}, m = {size}, p = {p}, mass {has_mass}, closeness {closeness:.0e}"
    if closeness * torch.finfo(torch.float64).eps > 1e-5:
        # LAPACK has no truth for this one.
        return subspace(draw, dtype)
    return Case(errors, closeness * torch.finfo(dtype).eps < 1e-3, remark)


def triplets(draw: random.Random, dtype: torch.dtype) -> Case:
    m, n = (draw.choice([3, 8, 30, 120, 200]) for _ in range(2))
    k, form = draw.randint(1, min(m, n, 5)), draw.choice(["dense", "sparse", "matrix-free"])
    values = 10 ** (-draw.uniform(0.2, 3) * torch.arange(min(m, n)).double() / max(k, 2))
    if k > 1 and draw.random() < 0.5:
        values[0] = values[1] * (1 + 10 ** draw.uniform(-17, -2))
    A = _unitary(m, len(values)) * values @ _unitary(n, len(values)).mH * 10 ** draw.uniform(-6, 6)
    A, W = A.to(dtype.to_complex()), _hermitian(_weights(draw, m, m))
    U, S, _ = torch.linalg.svd(A.cdouble())
    squares, kept = (
        torch.nn.functional.pad(S, (0, m - len(S))).square(),
        (torch.arange(m) < k) * 1.0,
    )
    rises = kept[:, None] - kept
    slopes = torch.where(rises == 0, 0, rises / (squares[:, None] - squares))
    gradient = 2 * U @ (slopes * (U.mH @ W @ U)) @ (U.mH @ A.cdouble())
    gap = float(S[k - 1] - (S[k] if k < len(S) else 0))

    def errors() -> list[float]:
        leaf = _stored(form, A)
        found = rdf.truncated_svd(Products(leaf) if form == "matrix-free" else leaf, k)
        (slope,) = torch.autograd.grad(found.U @ found.U.mH, leaf, W.to(A.dtype))
        return [
            relative(found.S / S[:k], torch.ones(k)),
            relative(found.U * found.S @ found.Vh, U[:, :k] @ (U[:, :k].mH @ A.cdouble())),
            relative(slope.to_dense(), gradient, 1e-2 * float(W.norm()) / gap),
        ]

    return Case(
        errors, torch.finfo(dtype).eps * float(S[0]) < 1e-3 * gap, f"{form}, {m} by {n}, k = {k}"
    )


def function(draw: random.Random, dtype: torch.dtype) -> Case:
    """The root R of A has the derivative that solves `R dR + dR R = dA`."""
    family, size = draw.choice(["covariance", "spread", "degenerate"]), draw.randint(2, 40)
    A = _matrix(family, size, draw, draw.uniform(0, 5)) * 10 ** draw.uniform(-5, 5)
    A, W = _hermitian(A).to(dtype.to_complex()), _hermitian(_weights(draw, size, size))
    values, vectors = torch.linalg.eigh(A.cdouble())
    roots = values.sqrt()
    gradient = vectors @ (vectors.mH @ W @ vectors / (roots + roots[:, None])) @ vectors.mH

    def errors() -> list[float]:
        leaf = A.clone().requires_grad_()
        root = rdf.matrix_function(leaf, torch.sqrt)
        (slope,) = torch.autograd.grad(root, leaf, W.to(A.dtype))
        return [relative(root, vectors * roots @ vectors.mH), relative(slope, gradient)]

    return Case(errors, True, f"{family}, m = {size}")


def unknown(draw: random.Random, dtype: torch.dtype) -> Case:
    """Each answer is a closed form of M, through which autograd gives the true gradient."""
    size, scale = draw.randint(2, 8), 10 ** draw.uniform(-4, 4)
    name, kind = draw.choice(["frame", "root", "direction", "field"]), dtype.to_complex()
    M = _unitary(size, size) * (1 + torch.arange(size) / size) @ _unitary(size, size)
    M, W, frame = M.to(kind), _weights(draw, size, size), _unitary(size, size).to(kind)

    def distance(x: Tensor, y: Tensor) -> Tensor:
        return scale * torch.view_as_real(x - y).square().sum()

    def solved(M: Tensor) -> Tensor:
        if name == "frame":
            return rdf.minimize(lambda x: distance(x, M), frame, rdf.manifolds.Stiefel()).x
        if name == "root":
            start = torch.eye(size, dtype=kind)
            return rdf.minimize(lambda x: distance(x @ x, M @ M.mH), start, rdf.manifolds.SPD()).x
        if name == "direction":
            spheres = rdf.manifolds.Power(geoopt.Sphere())
            return rdf.minimize(lambda x: distance(x, M), frame, spheres).x
        field = lambda x: scale * (2 * x + x.conj() * 1j - M)  # noqa: E731
        return rdf.solve(field, frame, geoopt.Euclidean(1)).x

    def exact(M: Tensor) -> Tensor:
        U, S, Vh = torch.linalg.svd(M)
        return {
            "frame": U @ Vh,
            "root": U * S @ U.mH,
            "direction": M / M.norm(dim=1, keepdim=True),
            "field": (2 * M - 1j * M.conj()) / 3,
        }[name]

    def errors() -> list[float]:
        leaves = M.clone().requires_grad_(), M.cdouble().requires_grad_()
        answers = solved(leaves[0]), exact(leaves[1])
        slopes = [torch.autograd.grad(x, t, W.to(x.dtype))[0] for x, t in zip(answers, leaves)]
        return [
            relative(answers[0], answers[1].detach()),
            relative(*slopes, 0.01 * float(W.norm())),
        ]

    return Case(errors, True, f"{name}, n = {size}")
