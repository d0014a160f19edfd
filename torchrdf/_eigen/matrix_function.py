"""A function of a symmetric matrix, with derivatives by the Daleckii-Krein formula.

`_linalg/spectral.py` has that formula. This file finds the eigenvalues as accurately as f needs
them, in eager mode and in a graph.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.convert import is_complex, rounding_of, to_complex_tensor, to_tensor, working_dtype
from .._base.modes import (
    autocast_rounding,
    detached,
    eager,
    full_precision,
    has_saved_tensor_hooks,
    in_forward_mode,
    is_exporting,
    is_recording,
    is_tracked,
    needs_gradient,
    no_autograd,
    under_transform,
    under_vmap,
)
from .._checks.tolerances import MARGIN, NEGLIGIBLE_ERROR, ROUNDINGS
from .._eigensolvers.jacobi import MAX_ORDER, jacobi_eigh
from .._graph.custom_op import needs_operator, through_operator
from .._graph.kernel import Kernel, Named
from .._graph.results import blank_like
from .._linalg import spectral
from .._linalg.decompositions import batched_eigh
from .._linalg.dense import eps_of, safe_norm, sym
from .._linalg.matrices import require_square, symmetric_tensor, symmetry_tolerance
from .._linalg.spectral import Spectrum, divided_differences, two_derivatives
from .hermitian import hermitian_errors

Function = Callable[[Tensor], Tensor]

_SINGLE = torch.finfo(torch.float32).eps


def matrix_function(A: Any, f: Callable[[Tensor], Tensor]) -> Tensor:
    """`X f(Λ) Xᵀ` for `A = X Λ Xᵀ`, with two derivatives that are right at and near ties.

    Gradients also reach the tensors that `f` closes over. Where `f` is sensitive to eigenvalues
    that are tiny beside the largest, they are found with more digits. One that is negative only by
    rounding counts as 0 if `f` is not finite there.

    Args:
        A: `(..., m, m)`, symmetric or complex Hermitian.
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
    validation.function(f, "f")

    def checked(values: Tensor) -> Tensor:
        return _entrywise(f(values), values)

    # A vmap may map over what f closes over.
    found = _in_graph(A, checked) if needs_operator(A) or under_vmap() else None
    return _eagerly(A, checked) if found is None else found


@partial(eager, name="matrix_function")
def _eagerly(A: Any, f: Function) -> Tensor:
    rounding = _rounding(A)
    with full_precision():
        matrix = _checked_matrix(A, rounding)
        with no_autograd():
            spectrum = _within_domain(_Guarded(*_resolved(detached(matrix), f), f, rounding))
        result = spectral.matrix_function(matrix, spectrum)
        if is_tracked(matrix) and matrix.numel():
            spectrum.differentiate()
        levels = f(spectrum.values.clone())
        if not is_tracked(levels):
            return result
        slopes = _slopes(f, spectrum.values) if is_tracked(matrix) else None
        return result + _through_f(levels, slopes, matrix, spectrum)


def _rounding(A: Any) -> float:
    return max(rounding_of(A), autocast_rounding())


def _checked_matrix(A: Any, rounding: float) -> Tensor:
    matrix = to_complex_tensor(A, "A") if is_complex(A) else to_tensor(A, "A")
    require_square(tuple(matrix.shape), "A")
    tolerance = symmetry_tolerance(working_dtype(matrix.dtype), rounding)
    with hermitian_errors() if matrix.is_complex() else contextlib.nullcontext():
        return symmetric_tensor(matrix, "A", tolerance)


@dataclass(frozen=True)
class _Guarded(Spectrum):
    """Of a matrix whose entries have the relative error `input_rounding`."""

    input_rounding: float

    def require_finite(self, levels: Tensor, name: str) -> None:
        if not bool((bad := ~levels.isfinite()).any()):
            return
        # Clear of the rounding of A, of which an eigenvalue at 0 has been given the benefit.
        values, norm = self.values, float(safe_norm(self.values.double(), (-1,)).max()) or 1.0
        least = ROUNDINGS * _SINGLE * norm
        shift = 2 * (least + max(-float(values[bad].min()), 0))
        shift += (MARGIN + 1) * self.input_rounding * norm
        raise ValueError(
            f"{name} is not finite at the eigenvalue {float(values[bad][0]):.6g} of A"
            f"{validation.locate(bad.any(-1))}. If that should be positive, add {shift:.1e} "
            f"times the identity to A, or let f begin with .clamp(min={least:.1e})."
        )

    def derivative(self, order: int) -> Tensor:
        found = super().derivative(order)
        if order == 1:
            self.require_finite(found, "The derivative of f")
        return found

    def differentiate(self) -> None:
        """Now, since what f closes over may be rebound before backward."""
        with no_autograd():
            _ = self.rounding
            _require_entrywise(detached(_at_first_alone(self.function, self.values)), self.levels)

    def hidden_terms(self, own: Tensor) -> Tensor:
        """Measured in float64 if f takes that. On a wide spectrum the guess is far too large."""
        guess = super().hidden_terms(own)
        if own.dtype == torch.float32:
            # The user gave no float64, so no complaint about it may reach them.
            with contextlib.suppress(Exception), no_autograd():
                error = detached(self.function(self.values.double())) - self.levels
                # An f that reads the dtype's epsilon differs by more than rounding.
                return guess.fmin(error.abs().float() / eps_of(own))
        return guess

    def curvatures(self, k: int) -> Tensor:
        if k == 0:
            self.require_finite(self.derivative(2), "The second derivative of f")
        return super().curvatures(k)


def _resolved(matrix: Tensor, f: Function) -> tuple[Tensor, Tensor]:
    """By `eigh`; then in float64; then by Jacobi's method, if the rows have unlike units."""

    def is_inaccurate(values: Tensor, eps: float) -> bool:
        return bool(_are_small(values, eps).any()) and bool(_are_inaccurate(values, f, eps).any())

    pairs = batched_eigh(matrix)
    if is_inaccurate(pairs[0], eps_of(matrix)):
        pairs = _with_more_digits(matrix, pairs, is_inaccurate)
    return pairs


def _with_more_digits(
    matrix: Tensor, pairs: tuple[Tensor, Tensor], is_inaccurate: Callable[[Tensor, float], bool]
) -> tuple[Tensor, Tensor]:
    if pairs[0].dtype == torch.float32:
        values, vectors = batched_eigh(matrix.to(torch.promote_types(matrix.dtype, torch.float64)))
        pairs = values.float(), vectors.to(matrix.dtype)
    eps, sizes = torch.finfo(torch.float64).eps, matrix.diagonal(0, -2, -1).abs()
    graded = (sizes > 0) & (sizes < eps**0.5 * sizes.amax(-1, keepdim=True))
    if matrix.shape[-1] <= MAX_ORDER and bool(graded.any()) and is_inaccurate(pairs[0], eps):
        return jacobi_eigh(matrix)
    return pairs


def _are_small(values: Tensor, eps: float) -> Tensor:
    """The eigenvalues that the rounding of the largest leaves with too few digits."""
    sizes = values.abs()
    return NEGLIGIBLE_ERROR * sizes < eps * sizes.amax(-1, keepdim=True)


def _are_inaccurate(values: Tensor, f: Function, eps: float) -> Tensor:
    """Those at which that also shows in f."""
    error = eps * values.abs().amax(-1, keepdim=True)
    spread = (f(values + error) - f(values - error)).abs()
    return _are_small(values, eps) & ~(spread <= 2 * NEGLIGIBLE_ERROR * f(values.clone()).abs())


def _within_domain(spectrum: _Guarded) -> _Guarded:
    if not bool(spectrum.levels.isfinite().all()):
        values, vectors, rounding = spectrum.values, spectrum.vectors, spectrum.input_rounding
        near_zero = ~spectrum.levels.isfinite() & _are_barely_negative(values, vectors, rounding)
        spectrum = replace(spectrum, values=values.masked_fill(near_zero, 0))
        spectrum.require_finite(spectrum.levels, "f")
    return spectrum


def _are_barely_negative(values: Tensor, vectors: Tensor, rounding: float) -> Tensor:
    """Each entry is off by a few roundings, and so an eigenvalue by that share of the norm.

    Half precision is too coarse for that bound. It gets the share of the terms in each `xᵀAx`,
    for which the diagonal of a semidefinite matrix bounds the entries.
    """
    sizes, norm = vectors.abs(), safe_norm(values, (-1,))
    roots = (sizes.square() @ values[..., None]).abs().sqrt()
    terms = (roots.mT @ sizes)[..., 0, :].square().minimum(norm)
    return (values < 0) & (values >= -MARGIN * (rounding * terms).maximum(_SINGLE * norm))


def _at_first_alone(f: Function, values: Tensor) -> Tensor:
    """f with the first eigenvalue in the place of all."""
    return f(values[(slice(1),) * values.ndim].expand(values.shape).clone())


def _require_entrywise(alone: Tensor, levels: Tensor) -> None:
    if not torch.allclose(alone.flatten()[:1], levels.flatten()[:1], eps_of(levels) ** 0.5, 0):
        raise ValueError("f must act on each entry by itself to have a derivative here.")


def _entrywise(levels: Any, values: Tensor) -> Tensor:
    if not (isinstance(levels, Tensor) and levels.shape == values.shape) or levels.is_complex():
        raise ValueError(
            f"f must return a real tensor with an entry for each eigenvalue, "
            f"{tuple(values.shape)}. For a complex f, take its two parts one at a time."
        )
    return levels.to(values.dtype)


def _slopes(f: Function, values: Tensor) -> tuple[Tensor, Tensor]:
    """The first two derivatives of f, with their own in what f closes over."""
    first = _slope(lambda at: f(at.clone()))
    return first(values), _slope(first)(values)


def _slope(f: Function) -> Function:
    if has_saved_tensor_hooks():
        # Reverse mode knows more functions, but torch refuses it inside a checkpoint.
        return lambda at: torch.func.jvp(f, (at,), (torch.ones_like(at),))[1]
    return torch.func.grad(lambda at: f(at).sum())


def _through_f(
    levels: Tensor, slopes: tuple[Tensor, Tensor] | None, matrix: Tensor, spectrum: Spectrum
) -> Tensor:
    """Zero, with the derivatives in what f closes over; with `slopes`, also the mixed ones."""
    inner = (levels - levels.detach()).diag_embed().to(matrix.dtype)
    if slopes is not None:
        table = divided_differences(spectrum.values, levels, *slopes, spectrum.rounding)
        inner = inner + (table - table.detach()) * spectrum.rotate_in(matrix - matrix.detach())
    return spectrum.rotate_out(inner)


def _in_graph(A: Any, f: Function) -> Tensor | None:
    """The same steps. The graph holds f, and the operator gets tables of its values."""
    if (pairs := through_operator(_DECOMPOSE, A=A)) is None:
        return None
    values = pairs["values"]
    inaccurate = _are_inaccurate(values, f, eps_of(values))
    pairs = through_operator(
        _REFINE, A=A, values=values, vectors=pairs["vectors"], inaccurate=inaccurate
    )
    assert pairs is not None
    values = pairs["values"]
    values = values.masked_fill(pairs["barely_negative"] & ~f(values.clone()).isfinite(), 0)
    tables: dict[str, Tensor | None] = {"levels": f(values.clone())}
    tables.update(first=None, second=None, alone=None)
    if (slopes := _slopes_in_graph(f, values, A)) is not None:
        tables["first"], tables["second"] = slopes
        tables["alone"] = _at_first_alone(f, values)
    found = through_operator(_COMPOSE, A=A, values=values, vectors=pairs["vectors"], **tables)
    return None if found is None else found["image"]


def _slopes_in_graph(f: Function, values: Tensor, A: Tensor) -> tuple[Tensor, Tensor] | None:
    """None where no derivative can be asked for, or the tracer could not record one."""
    if torch.compiler.is_dynamo_compiling():
        is_wanted = torch.is_grad_enabled() and (A.requires_grad or under_transform())
        return _slopes(f, values) if is_wanted and not is_exporting() else None
    if under_transform() or not is_recording():
        return _slopes(f, values) if needs_gradient(A) or in_forward_mode() else None
    if torch.jit.is_tracing() or torch.is_inference_mode_enabled():  # type: ignore[attr-defined]
        return None
    # An exported program can hold the operations of a backward pass, but none of `torch.func`.
    with torch.enable_grad():
        first, second = two_derivatives(f, values)
    return first, second


def _decompose(A: Tensor) -> Named:
    matrix = _checked_matrix(A, _rounding(A))
    return dict(zip(("values", "vectors"), batched_eigh(matrix)))


def _refine(A: Tensor, values: Tensor, vectors: Tensor, inaccurate: Tensor) -> Named:
    rounding = _rounding(A)
    if bool(inaccurate.any()):
        values, vectors = _with_more_digits(
            sym(A.to(vectors.dtype)), (values, vectors), lambda *at: bool(_are_small(*at).any())
        )
    return {
        "values": values,
        "vectors": vectors,
        "barely_negative": _are_barely_negative(values, vectors, rounding),
    }


def _blank_pairs(A: Tensor, **_: Tensor) -> Named:
    like = blank_like(A)
    values, vectors = like.real.new_empty(A.shape[:-1]), like.new_empty(A.shape)
    return {"values": values, "vectors": vectors, "barely_negative": values.bool()}


@partial(eager, name="matrix_function")
def _compose(
    A: Tensor, values: Tensor, vectors: Tensor, levels: Tensor, alone: Tensor | None, **slopes: Any
) -> Tensor:
    first, second, rounding = slopes["first"], slopes["second"], _rounding(A)
    with full_precision():
        matrix, known = A.to(vectors.dtype), [t.detach() for t in (first, second) if t is not None]
        spectrum = _Tabulated(values, vectors, lambda _: levels.detach(), rounding, known)
        spectrum.require_finite(spectrum.levels, "f")
        if alone is not None and is_tracked(matrix):
            _require_entrywise(alone, spectrum.levels)
        result = spectral.matrix_function(matrix, spectrum)
        if not is_tracked(levels):
            return result
        mixed = (first, second) if known and is_tracked(matrix) else None
        return result + _through_f(levels, mixed, matrix, spectrum)


@dataclass(frozen=True)
class _Tabulated(_Guarded):
    """With f known only at the eigenvalues."""

    known: list[Tensor]

    hidden_terms = Spectrum.hidden_terms

    @property
    def _derivatives(self) -> list[Tensor]:
        if not self.known:
            raise NotImplementedError(
                "This graph lacks the derivative of matrix_function. Make it with "
                "torch.export.export(strict=False), outside inference mode."
            )
        return self.known


_PAIRS = {"A": 2, "values": 1, "vectors": 2}
_DECOMPOSE = Kernel("eigh", _decompose, _blank_pairs, {"A": 2}, ("values", "vectors"), smooth=())
_REFINE = Kernel(
    "refine_eigh",
    _refine,
    _blank_pairs,
    {**_PAIRS, "inaccurate": 1},
    ("values", "vectors", "barely_negative"),
    smooth=(),
)
_COMPOSE = Kernel(
    "matrix_function",
    lambda **tables: {"image": _compose(**tables)},
    lambda vectors, **_: {"image": vectors},
    {**_PAIRS, **dict.fromkeys(["levels", "first", "second", "alone"], 1)},
    ("image",),
    smooth=("A", "levels", "first", "second", "image"),
)
