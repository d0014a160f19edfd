"""A function of a symmetric matrix."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.convert import rounding_of, to_tensor
from .._base.modes import autocast_rounding, eager, full_precision, is_tracked, plain, untracked
from .._eigen.jacobi import MAX_ORDER, jacobi_eigh
from .._linalg import spectral
from .._linalg.dense import eps_of
from .._linalg.eigh import batched_eigh
from .._linalg.matrices import require_square, symmetric_tensor, symmetry_tolerance
from .._linalg.spectral import Spectrum, divided_differences
from .._verdict.tolerances import ACCURACY, MARGIN

# An eigenvalue, or f at one, is accurate enough with this relative error.
_ENOUGH = ACCURACY / MARGIN**2


@eager
def matrix_function(A: Any, f: Callable[[Tensor], Tensor]) -> Tensor:
    """`X f(Λ) Xᵀ` for `A = X Λ Xᵀ`, with two derivatives that are right at and near ties.

    Gradients also reach the tensors that `f` closes over. Where `f` is sensitive to eigenvalues
    that are tiny beside the largest, they are found with more digits. One that is negative only by
    rounding counts as 0 if `f` is not finite there.

    Args:
        A: `(..., m, m)`, symmetric.
        f: acts on each entry of a tensor by itself, and is written in torch, as `torch.sqrt` is.

    Returns:
        `(..., m, m)`.

    Raises:
        ValueError: if A is not square, symmetric and finite, or `f` changes the shape; or if `f`
            is not finite at an eigenvalue, or in backward its derivative.

    Example:
        >>> rdf.matrix_function(torch.tensor([[2.5, 1.5], [1.5, 2.5]]), torch.sqrt)
        tensor([[1.5000, 0.5000],
                [0.5000, 1.5000]])
    """
    checks.function(f, "f")
    rounding = max(rounding_of(A), autocast_rounding())
    with full_precision():
        matrix = to_tensor(A, "A")
        require_square(tuple(matrix.shape), "A")
        matrix = symmetric_tensor(matrix, "A", symmetry_tolerance(matrix.dtype, rounding))

        def checked(values: Tensor) -> Tensor:
            return _entrywise(f(values), values)

        with untracked():
            spectrum = _within_domain(_resolved(plain(matrix), checked), rounding)
        result = spectral.matrix_function(matrix, spectrum)
        if is_tracked(matrix) and matrix.numel():
            spectrum.differentiate()
        levels = checked(spectrum.values.clone())
        return result + _through_f(levels, matrix, spectrum) if is_tracked(levels) else result


class _Guarded(Spectrum):
    def derivative(self, order: int) -> Tensor:
        found = super().derivative(order)
        if order == 1:
            _require_finite(found, self.values, "The derivative of f")
        return found

    def differentiate(self) -> None:
        """Now, since what f closes over may be rebound before backward."""
        with untracked():
            _ = self.rounding
            values = self.values.flatten()
            alone = plain(self.function(values[:1].expand(self.values.shape).clone())).flatten()
            if not torch.allclose(alone[:1], self.levels.flatten()[:1], eps_of(values) ** 0.5, 0):
                raise ValueError("f must act on each entry by itself to have a derivative here.")

    def hidden_terms(self, own: Tensor) -> Tensor:
        """Measured in float64 if f takes that. On a wide spectrum the guess is far too large."""
        guess = super().hidden_terms(own)
        if own.dtype == torch.float32:
            # The user gave no float64, so no complaint about it may reach them.
            with contextlib.suppress(Exception), untracked():
                error = plain(self.function(self.values.double())) - self.levels
                # An f that reads the dtype's epsilon differs by more than rounding.
                return guess.fmin(error.abs().float() / eps_of(own))
        return guess

    def curvatures(self, k: int) -> Tensor:
        if k == 0:
            _require_finite(self.derivative(2), self.values, "The second derivative of f")
        return super().curvatures(k)


def _resolved(matrix: Tensor, f: Callable[[Tensor], Tensor]) -> _Guarded:
    """By `eigh`; then in float64; then by Jacobi's method, if the rows have unlike units."""
    spectrum = _Guarded(*batched_eigh(matrix), f)
    if not _is_blurred(spectrum, eps_of(matrix)):
        return spectrum
    if matrix.dtype == torch.float32:
        values, vectors = batched_eigh(matrix.double())
        spectrum = _Guarded(values.float(), vectors.float(), f)
    eps, sizes = torch.finfo(torch.float64).eps, matrix.diagonal(0, -2, -1).abs()
    graded = (sizes > 0) & (sizes < eps**0.5 * sizes.amax(-1, keepdim=True))
    if matrix.shape[-1] <= MAX_ORDER and bool(graded.any()) and _is_blurred(spectrum, eps):
        return _Guarded(*jacobi_eigh(matrix), f)
    return spectrum


def _is_blurred(spectrum: Spectrum, eps: float) -> bool:
    """Whether the rounding of the largest eigenvalue shows in f at a small one."""
    values, levels = spectrum.values, spectrum.levels
    sizes = values.abs()
    error = eps * sizes.amax(-1, keepdim=True)
    if not bool((small := _ENOUGH * sizes < error).any()):
        return False
    below, above = (plain(spectrum.function(values + sign * error)) for sign in (-1, 1))
    return bool((small & ~((above - below).abs() <= 2 * _ENOUGH * levels.abs())).any())


def _within_domain(spectrum: _Guarded, rounding: float) -> _Guarded:
    values, lost = spectrum.values, ~spectrum.levels.isfinite()
    if bool(lost.any()):
        # Each entry is off by a few roundings, and so an eigenvalue by that share of the norm.
        allowed = MARGIN * rounding * torch.linalg.vector_norm(values, dim=-1, keepdim=True)
        values = values.masked_fill(lost & (values < 0) & (values >= -allowed), 0)
        spectrum = _Guarded(values, spectrum.vectors, spectrum.function)
        _require_finite(spectrum.levels, values, "f")
    return spectrum


def _entrywise(levels: Any, values: Tensor) -> Tensor:
    if not (isinstance(levels, Tensor) and levels.shape == values.shape) or levels.is_complex():
        raise ValueError(
            f"f must return a real tensor with an entry for each eigenvalue, {tuple(values.shape)}."
        )
    return levels.to(values.dtype)


def _require_finite(levels: Tensor, values: Tensor, name: str) -> None:
    if bool((bad := ~levels.isfinite()).any()):
        # Clear of the rounding of A, of which an eigenvalue at 0 has been given the benefit.
        norm = float(torch.linalg.vector_norm(values, dim=-1).max()) or 1.0
        least = MARGIN**2 * torch.finfo(torch.float32).eps * norm
        shift = 2 * (least + max(-float(values[bad].min()), 0))
        raise ValueError(
            f"{name} is not finite at the eigenvalue {float(values[bad][0]):.6g} of A"
            f"{checks.locate(bad.any(-1))}. If that should be positive, add {shift:.1e} times the "
            f"identity to A, or let f begin with .clamp(min={least:.1e})."
        )


def _through_f(levels: Tensor, matrix: Tensor, spectrum: Spectrum) -> Tensor:
    """Zero, with the derivatives in what f closes over, also mixed with one in the matrix."""
    inner = (levels - levels.detach()).diag_embed()
    if is_tracked(matrix):
        first = torch.func.grad(lambda at: spectrum.function(at).sum())
        second = torch.func.grad(lambda at: first(at).sum())
        values = spectrum.values
        slopes = divided_differences(
            values, levels, first(values), second(values), spectrum.rounding
        )
        inner = inner + (slopes - slopes.detach()) * spectrum.rotate_in(matrix - matrix.detach())
    return spectrum.rotate_out(inner)
