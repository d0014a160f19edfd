"""Subspaces. The truth is for the matrix as it is after rounding to its dtype."""

from __future__ import annotations

import random
from typing import Any

import mpmath
import torch
from torch import Tensor

import torchrdf as rdf

from .case import Case, cotangent, normal, relative, units

FAMILIES = ("covariance", "graded", "penalised", "clustered")
# Up to this order the truth comes from mpmath, and the matrix may be beyond LAPACK.
_EXACT_ORDER = 10


class MatrixFree:
    def __init__(self, matrix: Tensor) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    def __matmul__(self, x: Tensor) -> Tensor:
        return (self.matrix @ x + self.matrix.T @ x) / 2


def _matrix(family: str, draw: random.Random, size: int, most_decades: int) -> Tensor:
    decades = draw.uniform(0, most_decades)
    if family == "covariance":
        data = normal(3 * size, size) * units(size, decades / 2)
        return data.T @ data / len(data)
    if family == "penalised":
        springs = 1 + torch.rand(size - 1, dtype=torch.float64)
        chain = torch.diag(springs, 1) + torch.diag(springs, -1)
        fixed = torch.rand(size) < 0.1
        fixed[0] = True
        return torch.diag(chain.sum(1) + 10**decades * fixed * units(size, 1)) - chain
    values = units(size, decades)
    if family == "clustered":
        values = 1 + torch.randint(3, (size,)) + 10 ** draw.uniform(-9, -1) * normal(size)
    turn = torch.linalg.qr(normal(size, size)).Q
    return turn * values @ turn.T


def _eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if len(matrix) > _EXACT_ORDER:
        return torch.linalg.eigh(matrix)
    with mpmath.workdps(60):
        pairs = mpmath.eigsy(mpmath.matrix(matrix.tolist()))
    values, vectors = (
        torch.tensor([[float(v) for v in row] for row in part.tolist()], dtype=torch.float64)
        for part in pairs
    )
    return values[:, 0], vectors


def perturbation_gradient(
    values: Tensor, vectors: Tensor, p: int, to_columns: Tensor, inside: bool
) -> Tensor:
    """First-order perturbation theory. Without `inside`, the loss is of the subspace alone."""
    turns = (vectors.T @ to_columns / (values[:p] - values[:, None])).nan_to_num(0.0, 0.0, 0.0)
    turns[:p] *= inside
    half = vectors @ turns @ vectors[:, :p].T
    return (half + half.T) / 2


def _mass(draw: random.Random, size: int) -> Tensor:
    """That of a string with uneven pieces, lumped or consistent."""
    pieces = units(size + 1, 1)
    between = torch.diag(pieces[1:-1], 1) * draw.choice([0, 0.5])
    return torch.diag(pieces[1:] + pieces[:-1]) + between + between.T


def with_mass(draw: random.Random, dtype: torch.dtype) -> Case:
    return subspace(draw.choice(FAMILIES), draw, dtype, has_mass=True)


def subspace(family: str, draw: random.Random, dtype: torch.dtype, has_mass: bool = False) -> Case:
    sizes = [draw.randint(3, 8), draw.randint(11, 60), 260, 600]
    size = draw.choices(sizes, [12, 20, 0.9, 0.1])[0]
    reach = 24 if size <= _EXACT_ORDER and family != "graded" and not has_mass else 8
    matrix = _matrix(family, draw, size, reach) * 10 ** draw.uniform(-3, 3)
    matrix = ((matrix + matrix.T) / 2).to(dtype)
    p, largest = draw.randint(1, min(size - 1, 6)), draw.random() < 0.5
    form, inside = draw.choice(["dense", "sparse", "matrix-free"]), draw.random() < 0.4
    mass = _mass(draw, size).to(dtype) if has_mass else torch.eye(size, dtype=dtype)
    # With a mass the unknowns have units. Powers of two add no rounding.
    scales = torch.ones(size, 1, dtype=dtype)
    if has_mass:
        scales = units(size, draw.choice([0, 3, 8])).log2().round().exp2()[:, None].to(dtype)
    whiten = torch.linalg.inv(torch.linalg.cholesky(mass.double()))
    values, vectors = _eigenpairs(whiten @ matrix.double() @ whiten.T)
    vectors = whiten.T @ vectors
    if largest:
        values, vectors = values.flip(0), vectors.flip(1)
    basis, weights = vectors[:, :p], cotangent(draw, size, p if inside else size)
    to_columns = weights if inside else (weights + weights.T) @ basis
    gradient = perturbation_gradient(values, vectors, p, to_columns, inside)
    pattern = matrix != 0 if form == "sparse" else torch.ones_like(matrix)

    # Well-posed: rounding each entry moves the eigenvalues by a tiny share of the gaps.
    terms = (vectors.abs() * (matrix.double().abs() @ vectors.abs())).sum(0)
    gaps, pairs = values.diff().abs(), slice(0 if inside else p - 1, p)
    closeness = float((torch.maximum(terms[1:], terms[:-1]) / gaps)[pairs].max())
    # A gradient that is zero but for rounding is measured against an ordinary one.
    least = 1e-3 * float(weights.norm() / gaps[pairs].min())

    forms = form, draw.choice([form, "dense", "sparse", "matrix-free"])

    def errors() -> list[float]:
        leaf = matrix.clone().requires_grad_()
        given: Any = {"dense": lambda a: a, "sparse": Tensor.to_sparse, "matrix-free": MatrixFree}
        A, B = (given[f](scales * M * scales.T) for f, M in zip(forms, (leaf, mass)))
        x = scales * rdf.principal_subspace(A, p, B=B if has_mass else None, largest=largest).x
        output = x * (x.detach().double() * basis).sum(0).sign().to(dtype) if inside else x @ x.T
        (found,) = torch.autograd.grad(output, leaf, weights.to(dtype))
        return [
            relative(output, basis if inside else basis @ basis.T),
            relative(found * pattern, gradient * pattern, least),
        ]

    remark = f"{family}, {forms}, m = {size}, p = {p}, largest {largest}, columns {inside}"
    remark += f", closeness {closeness:.0e}"
    return Case(errors, closeness * torch.finfo(dtype).eps < 1e-3, remark)


def near_tie(draw: random.Random, dtype: torch.dtype) -> Case:
    """Two wanted values at any gap from 0 up, and two derivatives of a loss that is blind to it."""
    size = draw.choices([draw.randint(5, 40), 300], [30, 1])[0]
    p, gap = draw.randint(3, 4), draw.choice([0, *[10 ** draw.uniform(-16, -1)] * 9])
    values, tie = torch.arange(size, dtype=torch.float64).sqrt(), draw.randrange(p - 1)
    values[tie + 1] = values[tie] + gap
    turn = torch.linalg.qr(normal(size, size)).Q
    matrix = turn * (values + draw.choice([-2, 0, 3])) @ turn.T * 10 ** draw.uniform(-3, 3)
    matrix, beside = (matrix + matrix.T).to(dtype), [k for k in range(p) if k - tie not in (0, 1)]
    columns = draw.choice([beside, [tie, tie + 1], list(range(p))])
    weights, direction = (M + M.T for M in normal(2, size, size))
    # Terms that vanish on the subspace, so that the loss has lost digits.
    weights += draw.choice([0, 30]) * turn[:, p:] @ turn[:, p:].T
    power, direction = draw.choice([0, 3]), direction * matrix.abs().max()
    unit, sparse = float(matrix.norm()), draw.random() < 0.3

    def slope(at: Tensor) -> Tensor:
        spectrum, vectors = torch.linalg.eigh(at)
        others = [k for k in range(size) if k not in columns]
        x, rest, lowest = vectors[:, columns], vectors[:, others], vectors[:, :p]
        y = rest @ (rest.T @ weights @ x / (spectrum[columns] - spectrum[others, None]))
        of_values = power / unit * (spectrum[:p] / unit) ** max(power - 1, 0)
        return y @ x.T + x @ y.T + lowest * of_values @ lowest.T

    def errors() -> list[float]:
        leaf, wide = matrix.clone().requires_grad_(), matrix.double()
        found = rdf.principal_subspace(leaf.to_sparse() if sparse else leaf, p, largest=False)
        x = found.x[:, columns]
        loss = (x * (weights.to(dtype) @ x)).sum() + ((found.values / unit) ** power).sum()
        (alone,) = torch.autograd.grad(loss, leaf, retain_graph=True)
        (first,) = torch.autograd.grad(loss, leaf, create_graph=True)
        (second,) = torch.autograd.grad(first, leaf, direction.to(dtype))
        bend = (slope(wide + 1e-6 * direction) - slope(wide - 1e-6 * direction)) / 2e-6
        return [relative(alone, slope(wide)), relative(first, slope(wide)), relative(second, bend)]

    return Case(errors, True, f"m = {size}, p = {p}, gap {gap:.0e} after {tie}, columns {columns}")


def warm_start(draw: random.Random, dtype: torch.dtype) -> Case:
    """From the solution of a matrix with two separate parts, of which one may since have risen."""
    size, p, largest = draw.randint(260, 560), draw.choice([1, 2, 3, 8, 20]), draw.random() < 0.5
    values = torch.arange(1, size + 1, dtype=torch.float64) ** -draw.uniform(0.3, 2)
    if draw.random() < 0.3:
        values[: draw.randint(1, 3)] *= 10 ** draw.uniform(0, 3)
    turn = torch.block_diag(*(torch.linalg.qr(normal(n, n)).Q for n in (size - 20, 20)))
    before = turn * values @ turn.T
    change = torch.block_diag(normal(size - 20, size - 20), normal(20, 20))
    values[-1] = values[p - 1] * draw.choice([0, 0, 0.9, 1.1, 3])
    after = turn * values @ turn.T + draw.choice([0, 1e-8, 1e-3]) * values[p] * change / size**0.5
    before, after = (((M + M.T) * (1 if largest else -1)).to(dtype) for M in (before, after))
    form = draw.choice([lambda a: a, lambda a: a, Tensor.to_sparse, MatrixFree])
    spectrum, vectors = torch.linalg.eigh(after.double() * (-1 if largest else 1))
    basis, weights, is_bare = vectors[:, :p], cotangent(draw, size, size), draw.random() < 0.3
    gradient = perturbation_gradient(spectrum, vectors, p, (weights + weights.T) @ basis, False)
    gap, pattern = float(spectrum[p] - spectrum[p - 1]), after != 0

    def errors() -> list[float]:
        start = rdf.principal_subspace(form(before), p, largest=largest)
        leaf, x0 = after.clone().requires_grad_(), start.x if is_bare else start
        plain, x = (
            rdf.principal_subspace(form(A), p, x0=x0, largest=largest).x for A in (after, leaf)
        )
        (found,) = torch.autograd.grad(x @ x.T, leaf, weights.to(dtype))
        found, least = found * pattern * (-1 if largest else 1), 1e-3 * float(weights.norm()) / gap
        answers = [relative(y @ y.T, basis @ basis.T) for y in (plain, x)]
        return [*answers, relative(found, gradient * pattern, least)]

    is_resolved = float(spectrum.abs().max()) * torch.finfo(dtype).eps < 1e-3 * gap
    return Case(errors, is_resolved, f"m = {size}, p = {p}, {form.__name__}, bare {is_bare}")


def ratio(draw: random.Random, dtype: torch.dtype) -> Case:
    size = draw.randint(3, 20)
    p, scales = draw.randint(1, min(size - 1, 3)), units(size, draw.uniform(0, 4))
    means, data = normal(p + 2, size) * scales, normal(4 * size, size) * scales
    A, B = ((((rows.T @ rows) + (rows.T @ rows).T) / len(rows)).to(dtype) for rows in (means, data))
    level, weights = 0.0, cotangent(draw, size, size)
    for _ in range(60):
        values, vectors = torch.linalg.eigh(level * B.double() - A.double())
        basis = vectors[:, :p]
        numerator, denominator = ((basis * (M.double() @ basis)).sum() for M in (A, B))
        level = numerator / denominator
    # The subspace is that of A - level B, and the level changes with both matrices.
    direct = perturbation_gradient(-values, vectors, p, (weights + weights.T) @ basis, False)
    gradient = direct - (direct * B).sum() * basis @ basis.T / denominator
    gap = float(values[p] - values[p - 1])

    def errors() -> list[float]:
        leaf = A.clone().requires_grad_()
        x = rdf.trace_ratio(leaf, B, p).x
        (found,) = torch.autograd.grad(x @ x.T, leaf, weights.to(dtype))
        least = 1e-3 * float(weights.norm()) / gap
        return [relative(x @ x.T, basis @ basis.T), relative(found, gradient, least)]

    return Case(errors, True, f"m = {size}, p = {p}")
