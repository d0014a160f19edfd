"""All eigenpairs of small matrices, in which the adjoint equation is a division by the gaps."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._linalg.dense import eps_of
from .._linalg.eigh import batched_eigh
from .tridiagonal import Tridiagonal


def decompose(matrix: Tensor, p: int) -> Decomposition | Tridiagonal:
    """For a smaller matrix, or more pairs, the many calls would cost more than `eigh` does."""
    few = matrix.is_cpu and matrix.ndim == 2 and len(matrix) >= 128 + 8 * p
    return Tridiagonal(matrix, p) if few else Decomposition(matrix, p)


class Decomposition:
    """`values` is `(..., m)`, lowest first, and `x` has the first `p` of the `vectors`."""

    def __init__(self, matrix: Tensor, p: int) -> None:
        self.values, self.vectors = batched_eigh(matrix)
        self.p, self.x, self.norm = p, self.vectors[..., :p], self.values.abs().amax(-1)

    def residual(self, matrix: Tensor) -> Tensor:
        lowest = self.values[..., None, : self.p]
        norm: Tensor = torch.linalg.matrix_norm(
            (matrix @ self.x).addcmul_(self.x, lowest, value=-1)
        )
        return norm

    def pull_back(
        self, to_x: Sequence[Tensor], to_values: Tensor | None, turns: bool, factor: float
    ) -> Tensor:
        """The matrix's gradient times `factor`. A basis that `turns` follows the eigenvectors.

        The gradient in x comes as terms, which may cancel.
        """
        x, p = self.x, self.p
        if not to_x:
            left = torch.zeros_like(x)
        else:
            shares = self.vectors.mT @ sum(to_x[1:], to_x[0])
            inside = shares[..., :p, :]
            # The symmetric part would cancel only after a small gap had magnified its rounding.
            skew, size = inside - inside.mT, x.abs().mT @ sum(map(abs, to_x[1:]), to_x[0].abs())
            # So would a skew part that is itself only rounding, as for a loss of the subspace.
            real = skew.abs().sub_(size + size.mT, alpha=32 * eps_of(x)).gt_(0)
            torch.mul(skew, real.mul_(0.5 * turns), out=inside)
            shares.div_(self.values[..., None, :p] - self.values[..., None])
            inside.nan_to_num_(0.0, torch.inf, -torch.inf)
            left = self.vectors @ shares
        if to_values is not None:
            left.addcmul_(x, to_values[..., None, :])
        left = left.mul_(0.5 * factor)
        return torch.cat([left, x], -1) @ torch.cat([x, left], -1).mT
