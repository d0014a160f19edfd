"""Whether a zero of a gradient is a minimum."""

from __future__ import annotations

import torch
from torch import Tensor

from .._linalg.dense import divide, eps_of, sym
from .._linalg.linear_map import Basis, LinearMap

# Enough to find an eigenvalue that lies 1% of the spectrum's width below the others.
_LANCZOS_STEPS = 30


def is_saddle(hessian: LinearMap) -> Tensor:
    """Where the cost curves downward in some direction, by more than the Hessian's uncertainty."""
    hessian, metric = hessian.normalized(), hessian.metric
    v = metric.random_direction()
    basis, least = Basis(metric, v, hessian.scale, _LANCZOS_STEPS), eps_of(v) ** 0.5
    projected = v.new_zeros(basis.problems, basis.capacity, basis.capacity)
    for k in range(basis.capacity):
        basis.append(v)
        image = hessian.apply(v)
        w, column = basis.orthogonalize(image)
        projected[:, k, : k + 1] = projected[:, : k + 1, k] = column[..., 0]
        w = hessian.project(w)
        growing = metric.norm(w) > least * metric.norm(image)
        if not bool(growing.any()):
            break
        v = divide(w, metric.norm(w)) * growing
    values = torch.linalg.eigvalsh(sym(projected).nan_to_num(0.0, 0.0, 0.0))
    lowest, size = (t.reshape(hessian.scale.shape) for t in (values[:, 0], values.abs().amax(1)))
    return lowest < -(least * size.clamp(min=1) + hessian.uncertainty)
