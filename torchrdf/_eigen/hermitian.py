"""The edge of a complex eigenproblem or SVD: real forms go in, and complex factors come out."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._base.convert import complex_dtype, to_number_tensor
from .._base.modes import detached, no_autograd
from .._base.solution import Solution, point_of, resume_of
from .._linalg.complex_operators import as_matrix, real_form_of
from .._linalg.real_form import complex_columns, complex_form, real_columns, real_form
from .basis import leading_rows


def frame_form(frame: Any, name: str, rows: int, columns: int) -> Any:
    """The real form of a start or a reference. An earlier `Solution` keeps its guards."""
    if frame is None:
        return None
    given = to_number_tensor(point_of(frame), name)
    if given.shape[-2:] != (rows, columns):
        raise ValueError(
            f"{name} must have shape (..., {rows}, {columns}), got {tuple(given.shape)}."
        )
    form = real_form(given.to(complex_dtype(given.dtype)))
    return with_point(frame, form, 2 * rows) if isinstance(frame, Solution) else form


def with_point(start: Solution, point: Any, order: int) -> Solution:
    """Only the guards of a real form of this `order` are of use."""
    resume = resume_of(start)
    fits = resume is not None and resume.guards.shape[-2] == order
    return replace(start, x=point, _resume=resume if fits else None)


def preconditioner_form(preconditioner: Any) -> Any:
    if preconditioner is None:
        return None
    if hasattr(preconditioner, "shape") or not callable(preconditioner):
        return real_form_of(as_matrix(preconditioner, "preconditioner"), "preconditioner")

    def product(block: Tensor) -> Tensor:
        value = to_number_tensor(preconditioner(complex_columns(block)), "Its value")
        return real_columns(value.to(block.device, complex_dtype(block.dtype)))

    return product


def phases_of(vectors: Tensor) -> Tensor:
    """Dividing by these makes the first nearly largest entry of each column positive."""
    with no_autograd():
        rows = leading_rows(detached(vectors).abs())
    return vectors.gather(-2, rows).sgn()


def eigenvectors(frame: Tensor) -> Tensor:
    vectors = complex_form(frame)
    return vectors * phases_of(vectors).conj()


def singular_vectors(frames: Any) -> tuple[Tensor, Tensor]:
    U, V = map(complex_form, frames)
    turn = phases_of(U).conj()
    return U * turn, V * turn


def from_twins(vectors: Callable[[Any], Any]) -> Callable[[Solution], Solution]:
    def present(solution: Solution) -> Solution:
        assert solution.values is not None
        values = solution.values.unflatten(-1, (-1, 2)).mean(-1)
        return replace(solution, x=vectors(solution.x), values=values)

    return present


@contextmanager
def hermitian_errors() -> Iterator[None]:
    """Reword the refusal of a real form that is not symmetric."""
    try:
        yield
    except ValueError as error:
        if (found := re.match(r"(\w+) is not symmetric([^.]*)\.", str(error))) is None:
            raise
        name, where = found.groups()
        raise ValueError(
            f"{name} is not Hermitian{where}: it must equal its conjugate transpose. A complex "
            "symmetric matrix does not, and has no orthonormal eigenvectors. If the Hermitian "
            f"part is meant, pass ({name} + {name}.mH) / 2."
        ) from None
