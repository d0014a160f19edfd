"""Published test systems, written from their formulas.

The small ones are those of Moré, Garbow and Hillstrom (1981) in MINPACK's 55 cases. The large
ones are from the report of La Cruz, Martínez and Raydan (2004), with Bratu's problem.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import geoopt
import torch
from torch import Tensor

import torchrdf as rdf

Field = Callable[[Tensor], Tensor]
Case = tuple[str, Field, Tensor]


def _count(n: int) -> Tensor:
    return torch.arange(1, n + 1, dtype=torch.float64)


def _shifted(x: Tensor, by: int) -> Tensor:
    """Entry i is `x[i + by]`, or 0 past the ends."""
    return torch.nn.functional.pad(x, (abs(by), abs(by)))[abs(by) + by :][: len(x)]


def _powell(x: Tensor) -> Tensor:
    rows = x[0] + 10 * x[1], math.sqrt(5) * (x[2] - x[3]), (x[1] - 2 * x[2]).square()
    return torch.stack([*rows, math.sqrt(10) * (x[0] - x[3]).square()])


def _wood(x: Tensor) -> Tensor:
    odd, even, weight = x[::2], x[1::2], x.new_tensor([200, 180])
    valley = weight * (even - odd.square())
    second = valley + 20.2 * (even - 1) + 19.8 * (even.flip(0) - 1)
    return torch.stack([odd - 1 - odd * valley, second], 1).flatten()


def _helix(x: Tensor) -> Tensor:
    angle = (x[1] / x[0]).atan() / math.tau + 0.5 * (x[0] < 0)
    return torch.stack([10 * x[2] - 100 * angle, 10 * x[0].hypot(x[1]) - 10, x[2]])


def _watson(x: Tensor) -> Tensor:
    """The normal equations of the 31 residuals."""
    powers = torch.linalg.vander(_count(29) / 29, N=len(x))
    slopes = powers.roll(1, 1) * (_count(len(x)) - 1)
    axes, polynomial = torch.eye(len(x), dtype=x.dtype), powers @ x
    residuals = [slopes @ x - polynomial.square() - 1, x[:1], x[1:2] - x[:1].square() - 1]
    rows = [slopes - 2 * polynomial[:, None] * powers, axes[:1], axes[1:2] - 2 * x[0] * axes[:1]]
    return torch.cat(residuals) @ torch.cat(rows)


def _chebyquad(x: Tensor) -> Tensor:
    polynomials = [torch.ones_like(x), 2 * x - 1]
    while len(polynomials) <= len(x):
        polynomials.append(2 * polynomials[1] * polynomials[-1] - polynomials[-2])
    degrees = _count(len(x))
    integrals = torch.where(degrees % 2 == 0, 1 / (1 - degrees.square()), 0.0)
    return torch.stack(polynomials[1:]).mean(1) - integrals


def _brown(x: Tensor) -> Tensor:
    return torch.where(_count(len(x)) < len(x), x + x.sum() - (len(x) + 1), x.prod() - 1)


def _mesh(n: int) -> Tensor:
    return _count(n) / (n + 1)


def _boundary(x: Tensor) -> Tensor:
    source = (x + _mesh(len(x)) + 1) ** 3 / (2 * (len(x) + 1) ** 2)
    return 2 * x - _shifted(x, 1) - _shifted(x, -1) + source


def _integral(x: Tensor) -> Tensor:
    t = _mesh(len(x))
    cubes = (x + t + 1) ** 3
    below, above = (t * cubes).cumsum(0), ((1 - t) * cubes).cumsum(0)
    return x + ((1 - t) * below + t * (above[-1] - above)) / (2 * len(x) + 2)


def _trigonometric(x: Tensor) -> Tensor:
    dips = 1 - x.cos()
    return dips.sum() + _count(len(x)) * dips - x.sin()


def _variable(x: Tensor) -> Tensor:
    total = (_count(len(x)) * (x - 1)).sum()
    return x - 1 + _count(len(x)) * (total + 2 * total**3)


def _tridiagonal(x: Tensor, weight: float = 2.0) -> Tensor:
    return 1 + x * (3 - weight * x) - _shifted(x, -1) - 2 * _shifted(x, 1)


def _banded(x: Tensor) -> Tensor:
    neighbours = sum(_shifted(x + x.square(), by) for by in (-5, -4, -3, -2, -1, 1))
    return 1 + 2 * x + 5 * x**3 - neighbours


def minpack() -> Iterator[Case]:
    """Each system from its standard start, and from up to 10 and 100 times that."""
    table: list[tuple[str, Field, list[tuple[object, int]]]] = [
        (
            "Rosenbrock",
            lambda x: torch.stack([1 - x[0], 10 * (x[1] - x[0] ** 2)]),
            [([-1.2, 1], 3)],
        ),
        ("Powell singular", _powell, [([3, -1, 0, 1], 3)]),
        (
            "Powell badly scaled",
            lambda x: torch.stack([1e4 * x.prod() - 1, x.neg().exp().sum() - 1.0001]),
            [([0, 1], 2)],
        ),
        ("Wood", _wood, [([-3, -1, -3, -1], 3)]),
        ("Helical valley", _helix, [([-1, 0, 0], 3)]),
        ("Watson", _watson, [([0] * n, 2) for n in (6, 9)]),
        ("Chebyquad", _chebyquad, [(_mesh(n), 3 if n < 8 else 1) for n in range(5, 10)]),
        ("Brown", _brown, [([0.5] * n, 3 if n == 10 else 1) for n in (10, 30, 40)]),
        ("Boundary value", _boundary, [(_mesh(10).square() - _mesh(10), 3)]),
        ("Integral", _integral, [(_mesh(n).square() - _mesh(n), 3) for n in (1, 10)]),
        ("Trigonometric", _trigonometric, [([0.1] * 10, 3)]),
        ("Variably dimensioned", _variable, [(1 - _count(10) / 10, 3)]),
        ("Broyden tridiagonal", _tridiagonal, [([-1] * 10, 3)]),
        ("Broyden banded", _banded, [([-1] * 10, 3)]),
    ]
    for name, field, starts in table:
        for entries, tries in starts:
            start = torch.as_tensor(entries, dtype=torch.float64)
            for factor in (10**k for k in range(tries)):
                far = factor * start if start.any() or factor == 1 else start + factor
                yield f"{name} {len(start)} × {factor}", field, far


def disturbed(case: Case, seed: int) -> Case:
    """From a start that is off by about 10%, with the equations shuffled and half negated."""
    (name, field, start), generator = case, torch.Generator().manual_seed(seed)
    moves, signs = torch.randn(2, len(start), generator=generator, dtype=start.dtype)
    order = torch.randperm(len(start), generator=generator)
    start = start + 0.1 * moves * start.abs().clamp(min=0.1)
    return name, lambda x: (signs.sign() * field(x))[order], start


def _interleaved(*rows: Tensor) -> Tensor:
    return torch.stack(rows, 1).flatten()


def _exponential_1(x: Tensor) -> Tensor:
    return _count(len(x)) * ((x - 1).exp() - torch.where(_count(len(x)) > 1, x, 1.0))


def _exponential_2(x: Tensor) -> Tensor:
    return torch.where(_count(len(x)) > 1, _count(len(x)) / 10, 1.0) * (x.expm1() + _shifted(x, -1))


def _freudenstein(x: Tensor) -> Tensor:
    a, b = x[::2], x[1::2]
    return _interleaved(a + ((5 - b) * b - 2) * b - 13, a + ((b + 1) * b - 14) * b - 29)


def _trigexp(x: Tensor) -> Tensor:
    a, b = x[:-1], x[1:]
    ahead = 3 * a**3 + 2 * b - 5 + (a - b).sin() * (a + b).sin()
    behind = 4 * b - a * (a - b).exp() - 3
    return torch.nn.functional.pad(ahead, (0, 1)) + torch.nn.functional.pad(behind, (1, 0))


def _troesch(x: Tensor) -> Tensor:
    source = 10 * (10 * x).sinh() / (len(x) + 1) ** 2
    return 2 * x + source - _shifted(x, -1) - _shifted(x - 1, 1) - 1


def _bratu(x: Tensor) -> Tensor:
    side = math.isqrt(len(x))
    u = torch.nn.functional.pad(x.view(side, side), (1, 1, 1, 1))
    around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
    return 4 * x - around.flatten() - 6 * x.exp() / (side + 1) ** 2


def large(n: int) -> Iterator[Case]:
    """For an even n. The dense Chandrasekhar equation and Troesch's stiff one stay smaller."""
    ones, index, nodes = torch.ones(n, dtype=torch.float64), _count(n), (_count(500) - 0.5) / 500
    kernel = 0.9 / 1000 * nodes[:, None] / (nodes[:, None] + nodes)
    yield "Exponential 1", _exponential_1, ones * n / (n - 1)
    yield "Exponential 2", _exponential_2, ones / n**2
    yield (
        "Extended Rosenbrock",
        lambda x: _interleaved(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]),
        _interleaved(5 * ones[::2], ones[::2]),
    )
    yield "Chandrasekhar", lambda x: x - 1 / (1 - kernel @ x), torch.ones_like(nodes)
    yield (
        "Singular",
        lambda x: index * x**3 / 3 + (_shifted(x, 1) ** 2 - x**2 * (index > 1)) / 2,
        ones,
    )
    yield "Logarithmic", lambda x: x.log1p() - x / n, ones
    yield "Broyden tridiagonal", lambda x: _tridiagonal(x, 0.5), -ones
    yield "Trigexp", _trigexp, 0 * ones
    yield "Strictly convex 1", torch.expm1, index / n
    yield "Strictly convex 2", lambda x: index / 10 * x.expm1(), ones
    yield "Linear, full rank", lambda x: x - 2 * x.mean() + 1, 100 * ones
    yield "Freudenstein and Roth", _freudenstein, _interleaved(6 * ones[::2], 3 * ones[::2])
    yield "Troesch", _troesch, torch.zeros_like(nodes)
    yield "Bratu", _bratu, torch.zeros(math.isqrt(n) ** 2, dtype=torch.float64)


def calls_of(solution: rdf.Solution) -> int:
    return solution.evaluations + solution.history.jacobian_products[-1]


def by_default(case: Case, limit: float) -> float:
    _, field, start = case
    solution = rdf.solve(field, start, geoopt.Euclidean(), atol=limit, on_failure="ignore")
    assert bool(solution.converged) == bool(field(solution.x).norm() <= limit), "a false status"
    return calls_of(solution) if solution.converged else math.inf
