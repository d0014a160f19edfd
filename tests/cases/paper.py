"""The random problems of Yao, Zhao, Bai and Jin, and their method exactly as printed."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

F64 = torch.float64
Device = torch.device | str


def _orthonormal(m: int, p: int, generator: torch.Generator, device: Device = "cpu") -> Tensor:
    q: Tensor = torch.linalg.qr(torch.randn(m, p, generator=generator, dtype=F64).to(device)).Q
    return q


def _sym(matrix: Tensor) -> Tensor:
    return (matrix + matrix.T) / 2


def with_spectrum(values: Tensor, generator: torch.Generator) -> Tensor:
    q = _orthonormal(len(values), len(values), generator, values.device)
    return _sym((q * values) @ q.T)


def oja_problem(m: int, p: int, seed: int, device: Device = "cpu") -> tuple[Tensor, Tensor]:
    """A and X0 of Example 4.1."""
    generator = torch.Generator().manual_seed(seed)
    A = with_spectrum(torch.rand(m, generator=generator, dtype=F64).to(device), generator)
    return A, _orthonormal(m, p, generator, device)


def oja_spectrum(m: int, seed: int) -> Tensor:
    """The eigenvalues of the A of `oja_problem`."""
    return torch.rand(m, generator=torch.Generator().manual_seed(seed), dtype=F64)


def trace_ratio_problem(
    m: int, p: int, seed: int, device: Device = "cpu"
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """A, B, C and X0 of Example 4.2."""
    generator = torch.Generator().manual_seed(seed)
    A = _sym(torch.rand(m, m, generator=generator, dtype=F64))
    B = with_spectrum(40 + 20 * torch.rand(m, generator=generator, dtype=F64).to(device), generator)
    C = _sym(torch.randn(m, m, generator=generator, dtype=F64))
    return A.to(device), B, C.to(device), _orthonormal(m, p, generator, device)


def log_det_start(m: int, seed: int) -> Tensor:
    """X0 of Example 4.3."""
    generator = torch.Generator().manual_seed(seed)
    return with_spectrum(0.1 + torch.rand(m, generator=generator, dtype=F64), generator)


def stiefel_dimension(m: int, p: int) -> int:
    return m * p - p * (p + 1) // 2


def paper_tolerance(dimension: int) -> dict[str, float]:
    return {"atol": 1e-6 * math.sqrt(dimension), "rtol": 1e-5}


def oja_field(A: Tensor) -> Callable[[Tensor], Tensor]:
    """Oja's field as a black box."""

    def field(x: Tensor) -> Tensor:
        product = A @ x
        return product - x @ (x.T @ product)

    return field


def trace_ratio_field(A: Tensor, B: Tensor, C: Tensor) -> Callable[[Tensor], Tensor]:
    """The trace ratio's field as a black box."""

    def field(x: Tensor) -> Tensor:
        of_a, of_b = A @ x, B @ x
        phi_a, phi_b = (x * of_a).sum(), (x * of_b).sum()
        product = of_a / phi_b - of_b * (phi_a / phi_b**2) + C @ x
        return product - x @ (x.T @ product)

    return field


def printed_prp(
    field: Callable[[Tensor], Tensor], x: Tensor, atol: float, rtol: float, max_steps: int = 5000
) -> tuple[Tensor, int]:
    """Algorithm 2.1 on the Stiefel manifold, with no safeguard. Returns x and the field calls."""

    def retract(x: Tensor, u: Tensor) -> Tensor:
        q, r = torch.linalg.qr(x + u)
        signed: Tensor = q * r.diagonal().sign()
        return signed

    def transport(y: Tensor, u: Tensor) -> Tensor:
        return u - y @ _sym(y.T @ u)

    def dot(u: Tensor, v: Tensor) -> float:
        return float((u * v).sum())

    F, calls = field(x), 1
    first = math.sqrt(dot(F, F))
    gamma, phi, d = first**2 / 2, 1.0, -F
    for k in range(max_steps):
        square = dot(F, F)
        if math.sqrt(square) <= atol + rtol * first:
            break
        near = retract(x, 1e-8 * d)
        z = (field(near) - transport(near, F)) / 1e-8
        calls += 1
        alpha = min(max(abs(dot(F, d) / dot(z, transport(near, d))), 1e-10), 1e10)
        delta = first / ((2 + k) * math.log(2 + k) ** 2)
        for trial in range(200):
            step = (-1) ** trial * alpha * 0.5 ** (trial // 2)
            y = retract(x, step * d)
            G, calls = field(y), calls + 1
            if dot(G, G) / 2 <= gamma + delta - 1e-10 * step**2 * (dot(d, d) + square / 2):
                break
        gamma = (0.6 * phi * (gamma + delta) + dot(G, G) / 2) / (0.6 * phi + 1)
        phi = 0.6 * phi + 1
        d = -G + dot(G, G - transport(y, F)) / square * transport(y, d)
        x, F = y, G
    return x, calls
