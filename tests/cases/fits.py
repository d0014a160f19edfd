"""Fits as people have them: likelihoods, curves, stiff energies and costs on SPD."""

from __future__ import annotations

import math
import random
from collections.abc import Callable

import geoopt
import torch
from torch import Tensor, distributions

import torchrdf as rdf

from .case import Case, cotangent, normal, relative, units

FLAT = geoopt.Euclidean()
Cost = Callable[[Tensor, Tensor], Tensor]


def _nearest_minimum(cost: Cost, x: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
    """By Newton's method with a dense Hessian that is made definite. Also the true Hessian."""
    for _ in range(100):
        slope = torch.autograd.functional.jacobian(lambda x: cost(x, data), x)
        hessian = torch.autograd.functional.hessian(lambda x: cost(x, data), x)
        scale = hessian.diagonal().abs().clamp(min=1e-300).rsqrt()
        values, vectors = torch.linalg.eigh(scale[:, None] * hessian * scale)
        step = scale * (vectors @ (vectors.T @ (scale * slope) / values.abs().clamp(min=1e-15)))
        for _ in range(30):
            try:
                if cost(x - step, data) <= cost(x, data) + 1e-14 * cost(x, data).abs():
                    break
            except (ValueError, torch.linalg.LinAlgError):
                pass
            step = step / 2
        x = x - step
        if (step / scale).norm() <= 1e-9 * (x / scale).norm():
            break
    return x, hessian


def _flat(
    draw: random.Random, cost: Cost, start: Tensor, data: Tensor, near: Tensor, remark: str
) -> Case:
    """Any local minimum is right. It is well-posed if there is a clear one `near` the truth."""
    weights = cotangent(draw, len(start))

    def weakest(hessian: Tensor) -> float:
        scale = hessian.diagonal().abs().rsqrt().nan_to_num(posinf=0.0)
        return float(torch.linalg.eigvalsh(scale[:, None] * hessian * scale)[0])

    def errors() -> list[float]:
        leaf = data.clone().requires_grad_()
        found = rdf.minimize(cost, start, FLAT, args=(leaf,)).x
        x, hessian = _nearest_minimum(cost, found.detach().double(), wide := data.double())
        # In the units in which each unknown matters alike.
        sizes = hessian.diagonal().abs().sqrt()
        if weakest(hessian) < -1e-8:
            return [math.inf]
        (ours,) = torch.autograd.grad(found, leaf, (weights * sizes).to(found.dtype))
        (slope,) = torch.autograd.grad(
            cost(x.requires_grad_(), wide.requires_grad_()), x, create_graph=True
        )
        (truth,) = torch.autograd.grad(slope, wide, -torch.linalg.solve(hessian, weights * sizes))
        least = float(cost(x, wide).detach().abs().sqrt())
        return [relative(found * sizes, x.detach() * sizes, least), relative(ours, truth)]

    there, hessian = _nearest_minimum(cost, near, data.double())
    stayed = bool(((there - near).abs() < 2 * near.abs() + 2).all())
    return Case(errors, stayed and weakest(hessian) > 1e-7, remark)


def gaussian_process(draw: random.Random, dtype: torch.dtype) -> Case:
    """The marginal likelihood in log parameters, from zeros."""
    count, noise, height = draw.choice([20, 50]), draw.choice([0.03, 0.1, 0.3]), draw.choice([1, 3])
    times = 8 * torch.rand(count, dtype=torch.float64)
    squares, data = (times[:, None] - times).square(), height * times.sin() + noise * normal(count)

    def cost(x: Tensor, y: Tensor) -> Tensor:
        kernel = (x[0] - squares.to(x.dtype) / x[1].exp()).exp()
        root = torch.linalg.cholesky(kernel + x[2].exp() * torch.eye(count, dtype=x.dtype))
        white = torch.linalg.solve_triangular(root, y[:, None], upper=False)
        return white.square().sum() / 2 + root.diagonal().log().sum()

    near = torch.tensor([height**2, 8, noise**2], dtype=torch.float64).log()
    return _flat(
        draw, cost, 0 * near.to(dtype), data.to(dtype), near, f"{count} points, noise {noise}"
    )


def distribution(draw: random.Random, dtype: torch.dtype) -> Case:
    """In the natural parameters, so that a step outside their domain raises."""
    name = draw.choice(["Gamma", "Beta", "Weibull", "Normal", "Gumbel"])
    family, near = getattr(distributions, name), 1.5 + 4 * torch.rand(2, dtype=torch.float64)
    if name != "Beta":
        near[int(name == "Gamma")] *= 10 ** draw.uniform(-1, 1)
    data = family(*near).sample((draw.choice([30, 500]),)).to(dtype)
    start = torch.ones(2, dtype=dtype) * (data.max() if name == "Gumbel" else 1)
    return _flat(draw, lambda x, y: -family(*x).log_prob(y).sum(), start, data, near, name)


# Each model of `t` in (0, 1], and parameters that suit it.
CURVES: dict[str, tuple[Cost, list[float]]] = {
    "decay": (lambda b, t: b[0] * (-b[1] * t).exp() + b[2], [2, 4, 0.5]),
    "two decays": (lambda b, t: b[0] * (-b[1] * t).exp() + b[2] * (-b[3] * t).exp(), [1, 2, 2, 15]),
    "saturation": (lambda b, t: b[0] * (1 - (-b[1] * t).exp()), [1, 0.8]),
    "thermistor": (lambda b, t: b[0] * (b[1] / (t + b[2])).exp(), [0.05, 12, 2.5]),
    "logistic": (lambda b, t: b[0] / (1 + (b[1] - b[2] * t).exp()), [1, 3, 7]),
    "Michaelis-Menten": (lambda b, t: b[0] * t / (b[1] + t), [1, 0.2]),
    "rational": (lambda b, t: (b[0] + b[1] * t) / (1 + b[2] * t + b[3] * t**2), [0.5, 6, 1, 8]),
}


def curve(draw: random.Random, dtype: torch.dtype) -> Case:
    name, decades = draw.choice(list(CURVES)), draw.choice([0, 3, 6])
    model, usual = CURVES[name]
    times = torch.linspace(0.02, 1, draw.choice([16, 100]), dtype=torch.float64)
    truth = torch.tensor(usual, dtype=torch.float64) * (0.1 * normal(len(usual))).exp()
    columns = units(len(usual), decades)
    unit = 10 ** draw.uniform(-3, 3)
    clean = model(truth, times)
    data = unit * (clean + draw.choice([1e-4, 3e-3]) * clean.std() * normal(len(times)))

    def cost(x: Tensor, y: Tensor) -> Tensor:
        return (unit * model(x / columns.to(x.dtype), times.to(x.dtype)) - y).square().sum()

    start = truth * columns * (0.3 * normal(len(usual))).exp()
    return _flat(
        draw, cost, start.to(dtype), data.to(dtype), truth * columns, f"{name}, {decades} decades"
    )


def stiff_energy(draw: random.Random, dtype: torch.dtype) -> Case:
    """The lowest states in a potential on a fine grid, perhaps from excited ones."""
    m, p, helped = draw.choice([30, 100, 200]), draw.randint(1, 3), draw.random() < 0.5
    beside = torch.ones(m - 1, dtype=torch.float64)
    kinetic = (2 * torch.eye(m) - beside.diag(1) - beside.diag(-1)) * (m + 1) ** 2
    potential, weights = (30 * normal(m)).to(dtype), cotangent(draw, m)
    vectors = torch.linalg.eigh(
        kinetic + (wide := potential.double().requires_grad_().clone()).diag()
    )[1]
    density = vectors[:, :p].square().sum(1)
    (truth,) = torch.autograd.grad(density, wide, weights)
    way, inverse = draw.choice(["excited", "random"]), kinetic.inverse().to(dtype)
    start = vectors[:, 1 : p + 1].detach() if way == "excited" else torch.linalg.qr(normal(m, p)).Q

    def cost(x: Tensor, potential: Tensor) -> Tensor:
        slopes = torch.nn.functional.pad(x, (0, 0, 1, 1)).diff(dim=0) * (m + 1)
        return slopes.square().sum() + potential @ x.square().sum(1)

    def errors() -> list[float]:
        leaf, space = potential.detach().clone().requires_grad_(), rdf.manifolds.Grassmann()
        preconditioner = (lambda x, v: inverse @ v) if helped else None
        x = rdf.minimize(
            cost, start.to(dtype), space, args=(leaf,), preconditioner=preconditioner
        ).x
        (ours,) = torch.autograd.grad(x.square().sum(1), leaf, weights.to(dtype))
        return [relative(x.square().sum(1), density.detach()), relative(ours, truth)]

    return Case(errors, True, f"{p} of {m}, {way}, preconditioned {helped}")


def on_spd(draw: random.Random, dtype: torch.dtype) -> Case:
    """Each cost is least at the covariance C, so the gradient is the cotangent itself."""
    spd, size, decades = rdf.manifolds.SPD(), draw.choice([2, 4, 8]), draw.choice([0.5, 1.5, 2.5])
    costs: dict[str, Cost] = {
        "squares": lambda S, C: (S - C).square().sum(),
        "Gaussian": lambda S, C: S.logdet() + torch.linalg.solve(S, C).trace(),
        "Stein": lambda S, C: (S + C).logdet() - S.logdet() / 2,
        "distance": spd.dist2,
    }
    name, axes = draw.choice(list(costs)), torch.linalg.qr(normal(size, size)).Q
    C = axes * units(size, decades) * 10 ** draw.uniform(-2, 2) @ axes.T
    C, weights = ((C + C.T) / 2).to(dtype), cotangent(draw, size, size)

    def errors() -> list[float]:
        leaf = C.clone().requires_grad_()
        x = rdf.minimize(costs[name], torch.eye(size, dtype=dtype), spd, args=(leaf,)).x
        (ours,) = torch.autograd.grad(x, leaf, weights.to(dtype))
        return [relative(x, C.double()), relative(ours + ours.T, weights + weights.T)]

    return Case(errors, True, f"{name}, order {size}, {decades} decades")
