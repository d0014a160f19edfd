"""What known eigenpairs do for the Jacobian: a preconditioner, and a way round ties."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._linalg.dense import eps_of
from .._linalg.linear_map import LinearMap
from .task import Eigenpairs

# The shift, relative to the matrix, for a column that ties with eigenvectors we do not have.
_TIE_SHIFT = 1e-3


def tie_width(pairs: Eigenpairs, scale: Tensor) -> Tensor:
    """Eigenvalues closer than this cannot be told apart."""
    return 32 * eps_of(scale) * torch.maximum(scale, pairs.values.abs().amax(-1, keepdim=True))


def deflate(
    jacobian: LinearMap, rayleigh: Tensor, pairs: Eigenpairs, width: Tensor, is_ritz: bool
) -> LinearMap:
    """Among Ritz vectors the Jacobian splits into one shifted system for each column.

    The guard eigenvectors solve those on their own span; with all of them, exactly. Directions
    across a gap below `width` have no derivative, and are left out.
    """
    p = rayleigh.shape[-1]
    rotation = None
    if is_ritz:
        ritz = rayleigh.diagonal(dim1=-2, dim2=-1)
    else:
        ritz, rotation = torch.linalg.eigh(rayleigh)
    guards = pairs.vectors[..., p:]
    complete = pairs.vectors.shape[-1] == pairs.vectors.shape[-2]
    gaps = pairs.values[..., p:].mT - ritz[..., None, :]
    tied = gaps <= width
    inverse_gaps = torch.where(tied, 0.0, 1 / gaps)
    shift = 0.0 if complete else _TIE_SHIFT * jacobian.scale * tied.any(-2, keepdim=True)
    # The rest of the spectrum is taken to lie as far past the guards as they reach.
    inverse_rest = 1 / (gaps[..., -1:, :] + gaps[..., -1:, -1:] + shift).clamp(min=width)

    def to_ritz(v: Tensor) -> Tensor:
        return v if rotation is None else v @ rotation

    def from_ritz(v: Tensor) -> Tensor:
        return v if rotation is None else v @ rotation.mT

    def precondition(v: Tensor) -> Tensor:
        v = to_ritz(v)
        shares = guards.mT @ v
        if complete:
            return from_ritz(guards @ (shares * inverse_gaps))
        if pairs.precondition is None:
            return from_ritz(v * inverse_rest + guards @ (shares * (inverse_gaps - inverse_rest)))
        rest = jacobian.project(pairs.precondition(v - guards @ shares))
        return from_ritz(rest + guards @ (shares * inverse_gaps - guards.mT @ rest))

    refined = replace(jacobian, precondition=precondition, regular=True)
    if not bool(tied.any()):
        return refined

    def project(v: Tensor) -> Tensor:
        return jacobian.project(v) - from_ritz(guards @ (tied * (guards.mT @ to_ritz(v))))

    def apply(v: Tensor) -> Tensor:
        return project(jacobian.apply(v) + from_ritz(shift * to_ritz(v)))

    return replace(refined, project=project, apply=apply, adjoint=apply)
