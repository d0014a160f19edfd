"""Whether a zero of a gradient is a minimum."""

from __future__ import annotations

import torch
from torch import Tensor

from .._linalg.dense import eps_of
from .._linalg.krylov import lanczos
from .._linalg.linear_map import Basis, LinearMap

# Enough to find an eigenvalue that lies 1% of the spectrum's width below the others.
_LANCZOS_STEPS = 30


def is_saddle(hessian: LinearMap) -> Tensor:
    """Where the cost curves downward in some direction, by more than the Hessian's uncertainty."""
    hessian, v = hessian.normalized(), hessian.metric.random_direction()
    basis = Basis(hessian.metric, v, hessian.scale, _LANCZOS_STEPS)
    diagonal, below = lanczos(hessian, v, _LANCZOS_STEPS, basis)
    projected, least = diagonal.diag_embed() + below[:, :-1].diag_embed(-1), eps_of(v) ** 0.5
    values = torch.linalg.eigvalsh(projected.nan_to_num(0.0, 0.0, 0.0))
    lowest, size = (t.reshape(hessian.scale.shape) for t in (values[:, 0], values.abs().amax(1)))
    return lowest < -(least * size.clamp(min=1) + hessian.uncertainty)
