"""A function of a symmetric matrix."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base import checks
from .._base.convert import rounding_of, to_tensor
from .._base.modes import eager, full_precision, is_tracked, plain, untracked
from .._linalg import spectral
from .._linalg.dense import eps_of
from .._linalg.eigh import batched_eigh
from .._linalg.matrices import require_square, symmetric_tensor, symmetry_tolerance
from .._linalg.spectral import Spectrum, divided_differences


@eager
def matrix_function(A: Any, f: Callable[[Tensor], Tensor]) -> Tensor:
    """`X f(Λ) Xᵀ` for `A = X Λ Xᵀ`, with two derivatives that are right at and near ties.

    Gradients also reach the tensors that `f` closes over.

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
    with full_precision():
        matrix = to_tensor(A, "A")
        require_square(tuple(matrix.shape), "A")
        matrix = symmetric_tensor(matrix, "A", symmetry_tolerance(matrix.dtype, rounding_of(A)))

        def checked(values: Tensor) -> Tensor:
            return _entrywise(f(values), values)

        with untracked():
            spectrum = _Guarded(*batched_eigh(plain(matrix)), checked)
            _require_finite(spectrum.levels, spectrum.values, "f")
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


def _entrywise(levels: Any, values: Tensor) -> Tensor:
    if not (isinstance(levels, Tensor) and levels.shape == values.shape) or levels.is_complex():
        raise ValueError(
            f"f must return a real tensor with an entry for each eigenvalue, {tuple(values.shape)}."
        )
    return levels.to(values.dtype)


def _require_finite(levels: Tensor, values: Tensor, name: str) -> None:
    if bool((bad := ~levels.isfinite()).any()):
        raise ValueError(
            f"{name} is not finite at the eigenvalue {float(values[bad][0]):.6g} of A"
            f"{checks.locate(bad.any(-1))}. If that should be positive, add a multiple of the "
            "identity to A, or let f clamp it."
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
