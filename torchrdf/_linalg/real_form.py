"""A complex matrix as a real one of twice the size: each `a + ib` becomes `[[a, -b], [b, a]]`.

This *real form* keeps sums, products and inverses, and turns the conjugate transpose into the
transpose. So a Hermitian matrix becomes a symmetric one that
has each eigenvalue twice: an eigenvector z gives the *twins* z and iz.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .decompositions import batched_eigh, thin_svd
from .dense import eps_of, identity_like

# How much longer a real form is, in the Frobenius norm.
LENGTH = math.sqrt(2)


def real_form(matrix: Tensor) -> Tensor:
    """Differentiably. A real `matrix` counts as a complex one."""
    upper = matrix.conj() if matrix.is_complex() else matrix + 0j
    pairs = torch.view_as_real(torch.stack([upper, 1j * upper], -2))
    return pairs.reshape(*matrix.shape[:-2], 2 * matrix.shape[-2], 2 * matrix.shape[-1])


def complex_form(matrix: Tensor) -> Tensor:
    """The complex matrix whose real form is nearest. Its gradient is then a real form too."""
    *batch, rows, columns = matrix.shape
    pairs = (0.5 * matrix).reshape(*batch, rows // 2, 2, columns // 2, 2).contiguous()
    upper, lower = torch.view_as_complex(pairs).unbind(-2)
    return torch.add(upper, lower, alpha=-1j).conj().resolve_conj()


def complex_columns(block: Tensor) -> Tensor:
    """Each real column of length 2m as a complex one of length m."""
    return torch.complex(block[..., 0::2, :], block[..., 1::2, :])


def real_columns(block: Tensor) -> Tensor:
    return torch.stack([block.real, block.imag], -2).flatten(-3, -2)


def twin_eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`eigh` of a real form, in complex arithmetic, which takes half as long."""
    values, vectors = batched_eigh(complex_columns(matrix[..., 0::2]))
    return values.repeat_interleave(2, -1), real_form(vectors)


def twin_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    left, values, right = thin_svd(complex_columns(matrix[..., 0::2]))
    return real_form(left), values.repeat_interleave(2, -1), real_form(right)


def complex_frame(frame: Tensor, metric: Callable[[Tensor], Tensor] | None) -> tuple[Tensor, bool]:
    """p orthonormal complex columns from 2p real ones, and whether they are every other of those.

    They are if each column stands beside its twin, as Ritz vectors do except at a tie.
    """
    columns = complex_columns(frame)
    products = columns.mH @ (columns if metric is None else complex_columns(metric(frame)))
    error = products[..., 0::2, 0::2] - identity_like(products[..., 0::2, 0::2])
    if not bool((error.abs() > eps_of(frame) ** 0.5 / frame.shape[-1]).any()):
        # One step of Gram-Schmidt, so that each column is changed only by those before it.
        chosen = columns[..., 0::2]
        return chosen - chosen @ error.triu(1), True
    # The projector on the complex span has the eigenvalue 2 where the frame holds both twins.
    weights, mix = (t[..., frame.shape[-1] // 2 :] for t in batched_eigh(products.nan_to_num(0.0)))
    return columns @ (mix * weights[..., None, :].rsqrt()), False


def same_vector(matrix: Tensor, copies: int) -> Tensor:
    """The entries of `XᵀAX` that belong to one vector: the diagonal, or with twins its blocks."""
    groups = torch.arange(matrix.shape[-1], device=matrix.device)
    groups = groups if copies == 1 else groups // copies
    return groups[:, None] == groups
