"""The top of a singular value decomposition, as the top eigenpairs of the augmented matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._base import validation
from .._base.convert import like_of, require_room, to_complex_tensor, to_tensor
from .._base.modes import detached, eager, full_precision, no_autograd
from .._base.private import PRIVATE
from .._base.solution import Solution, point_of
from .._eigensolvers.singular_triplets import Sides, top_triplets
from .._eigensolvers.task import Eigenpairs, EigenTask
from .._evaluation.evaluator import Point
from .._graph.custom_op import needs_operator, through_operator
from .._graph.kernel import Kernel, Named
from .._graph.results import (
    REPORT,
    blank_factors,
    blank_like,
    guard_count,
    guards_in,
    guards_of,
    report_of,
    resumed,
    solution_from,
)
from .._linalg.augmented import ROOT_2, Augmented, augmented, require_matrix
from .._linalg.complex_operators import as_matrix, is_complex_matrix, real_form_of
from .._linalg.dense import orthonormalize, room_for
from .._linalg.real_form import LENGTH, complex_form, complex_frame, real_form, twin_svd
from .._options import AdjointLike, Callback, OnFailure, Options, named_options
from .._solvers.method import Solver
from ..fields._oja import OjaEvaluator
from .hermitian import frame_form, from_twins, singular_vectors, with_point
from .principal_subspace import PrincipalProblem


class _Factors(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor


class TruncatedSVD(_Factors):
    """`U`, `S` and `Vh`, as a tuple; see `truncated_svd`.

    Attributes:
        solution: how the solve went. Its `x` is `(U, V)`, and its `values` are S. It is
            lost if an optimiser's `load_state_dict` moves the factors to another device or dtype.
    """

    solution: Solution

    def __new__(cls, U: Any, S: Any = None, Vh: Any = None) -> Self:
        # An optimiser that loads its state rebuilds each tuple from an iterator over its items.
        left, values, right = U if S is None else (U, S, Vh)
        # The compiler of torch 2.6 fails inside a named tuple's own constructor.
        self = tuple.__new__(cls, (left, values, right))
        if S is None and self.S in _ITERATED:
            self.solution = replace(_ITERATED[self.S], x=(self.U, self.Vh.mH), values=self.S)
        return self

    def __iter__(self) -> Iterator[Tensor]:
        if not torch.compiler.is_dynamo_compiling() and hasattr(self, "solution"):
            _ITERATED[self.S] = replace(self.solution, x=None, values=None)  # type: ignore[arg-type]
        return super().__iter__()

    def to(self, *args: Any, **kwargs: Any) -> TruncatedSVD:
        """A copy on another device or in another floating dtype, with its `solution`.

        Example:
            >>> rdf.truncated_svd(torch.ones(3, 2), 1).to(torch.float64).Vh.dtype
            torch.float64
        """
        if not hasattr(self, "solution"):
            return TruncatedSVD(*(factor.to(*args, **kwargs) for factor in self))
        return _with_factors(self.solution.to(*args, **kwargs))


# The rest of each solution, for as long as its values live.
_ITERATED: Any = WeakIdKeyDictionary()
torch.serialization.add_safe_globals([TruncatedSVD])
PRIVATE.name_tuple(TruncatedSVD, serialized_type_name="torchrdf.TruncatedSVD")


def _with_factors(solution: Solution) -> TruncatedSVD:
    U, V = solution.x
    merged = TruncatedSVD(U, solution.values, V.mH.resolve_conj())
    merged.solution = solution
    return merged


def truncated_svd(
    A: Any,
    k: int,
    *,
    x0: Any = None,
    solver: Solver | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    max_steps: int | None = None,
    adjoint: AdjointLike | None = None,
    on_failure: OnFailure = "raise",
    callback: Callback | None = None,
    progress: bool = False,
) -> TruncatedSVD:
    """The k largest singular values of A and their vectors, differentiably.

    The first nearly largest entry of each column of U is positive. The residual is the norm of
    `A V - U S` and `Aᵀ U - V S` together. The options from `solver` on are those of `solve`.

    Args:
        A: `(..., m, n)`, real or complex: dense, sparse, a SciPy `LinearOperator`, or any
            object with `.shape`, `@` and `.T`.
        k: from 1 to `min(m, n)`.
        x0: an earlier result, which is the best start; or `(U, S, Vh)`, or `(U, V)`. It affects
            only the time taken.

    Returns:
        A named tuple of three, with one more attribute.

        - `U`, `(..., m, k)`, has orthonormal columns.
        - `S`, `(..., k)`, has the largest value first.
        - `Vh`, `(..., k, n)`, has orthonormal rows.
        - `solution` is the `Solution`, whose `x` is `(U, V)` and whose `values` are S.

    Raises:
        ValueError: if A is not a finite matrix, k is out of range, or `x0` has the wrong shapes.
        TypeError: if A is an operator without a transpose, or `x0` is none of the above.
        ConvergenceError: if the solve fails, or later its backward solve.

    Warns:
        ConvergenceWarning: if a gradient is wanted and values k and k + 1 tie, as they do if the
            rank is below k; and in backward, if the loss tells tied columns or values apart.
            Also if k cuts a cluster that the solve did not part.

    Example:
        The rows are orthogonal, and the first is the longest:

        >>> A = torch.tensor([[1.5, 2.0], [0.4, -0.3], [0.0, 0.0]])
        >>> U, S, Vh = found = rdf.truncated_svd(A, 1)
        >>> S, Vh, found.solution.converged
        (tensor([2.5000]), tensor([[0.6000, 0.8000]]), tensor(True))
    """
    options = named_options(solver, atol, rtol, max_steps, adjoint, on_failure, callback, progress)
    x0, k = getattr(x0, "solution", x0), validation.integer(k, "k")
    factors = point_of(x0)
    if not (factors is None or (isinstance(factors, (tuple, list)) and len(factors) in (2, 3))):
        raise TypeError("x0 must be an earlier result of truncated_svd, (U, S, Vh) or (U, V).")
    U, V = (None, None) if factors is None else (factors[0], factors[-1])
    if needs_operator(A, U, V):
        V = V.mH if isinstance(V, Tensor) and len(factors or ()) == 3 else V
        found = through_operator(_KERNEL, A=A, U0=U, V0=V, guards=guards_in(x0), k=k, **options)
        if found is not None:
            return _with_factors(solution_from(found, (found["U"], found["V"])))
    return _with_factors(_eagerly(A, k, x0, **options))


@partial(eager, name="truncated_svd")
def _eagerly(A: Any, k: int, x0: Any, **given: Any) -> Solution:
    options, factors = Options.check(**given), point_of(x0)
    if not is_complex_matrix(A):
        return _solved(A, k, x0, options, given=A)
    matrix = as_matrix(A, "A")
    require_matrix(shape := tuple(matrix.shape), "A")
    _require_rank(k, *shape[-2:])
    if factors is not None:
        U, V = (to_complex_tensor(factor, "x0") for factor in (factors[0], factors[-1]))
        V = V.mH if len(factors) == 3 and V.ndim > 1 else V
        forms = frame_form(U, "U of x0", shape[-2], k), frame_form(V, "V of x0", shape[-1], k)
        x0 = with_point(x0, forms, 2 * sum(shape[-2:])) if isinstance(x0, Solution) else forms
    options = options.for_complex(singular_vectors, LENGTH, from_twins(singular_vectors))
    return _solved(real_form_of(matrix, "A"), 2 * k, x0, options, given=A, copies=2)


def _solved(A: Any, k: int, x0: Any, options: Options, **more: Any) -> Solution:
    factors = point_of(x0)
    with full_precision():
        whole = augmented(A, "A", like_of(factors and factors[0]))
        _require_rank(k, whole.rows, whole.columns)
        if whole.entries() is None:
            require_room(whole.size * k * torch.Size(whole.batch).numel(), f"With k = {k}, U and V")
        start: Any = None if factors is None else _stacked(factors, whole, k)
        start = replace(x0, x=start) if isinstance(x0, Solution) else start
        options = _Presenting(**vars(replace(options, outward=partial(_factors, whole.rows))))
        field = _ByNorm([whole], -1.0)
        return SingularProblem(field, k, options, start, own_start=True, **more).solve()


def _require_rank(k: int, rows: int, columns: int) -> None:
    if not 1 <= k <= min(rows, columns):
        raise ValueError(f"k must be between 1 and min(m, n) = {min(rows, columns)}, got {k}.")


def _kernel(
    A: Tensor, U0: Tensor | None, V0: Tensor | None, guards: Tensor | None, k: int, **options: Any
) -> Named:
    solution = _eagerly(A, k, resumed(None if U0 is None else (U0, V0), guards), **options)
    assert solution.values is not None
    (U, V), count = solution.x, _guard_count(A, k)
    guards = guards_of(solution, torch.cat([U.detach(), V.detach()], -2), count)
    return {"U": U, "V": V, "values": solution.values, "guards": guards, **report_of(solution)}


def _blank(A: Tensor, k: int, **_: Any) -> Named:
    (*batch, m, n), like, k = A.shape, blank_like(A), max(k, 0)
    shapes = {"U": (m, k), "V": (n, k), "values": (k,), "guards": (m + n, _guard_count(A, k))}
    return blank_factors(like, batch, shapes)


def _guard_count(A: Tensor, k: int) -> int:
    return guard_count(A, k, min(A.shape[-2:]))


_KERNEL = Kernel(
    "truncated_svd",
    _kernel,
    _blank,
    dict.fromkeys(["A", "U0", "V0", "guards"], 2),
    ("U", "V", "values", "guards", *REPORT),
    smooth=("A", "U", "V", "values"),
)


def _stacked(factors: Sequence[Any], whole: Augmented, k: int) -> Tensor:
    like = whole.dtype, whole.device
    U, V = (detached(to_tensor(factor, "x0", like)) for factor in (factors[0], factors[-1]))
    V = V.mT if len(factors) == 3 and V.ndim > 1 else V
    shapes = [(*whole.batch, size, k) for size in (whole.rows, whole.columns)]
    if any(t.shape not in (shape, shape[-2:]) for t, shape in zip((U, V), shapes)):
        raise ValueError(
            f"x0 must have U and V of shapes {shapes[0]} and {shapes[1]}, "
            f"got {tuple(U.shape)} and {tuple(V.shape)}."
        )
    with no_autograd():
        return torch.cat([U.expand(shapes[0]), V.expand(shapes[1])], -2) / ROOT_2


def _factors(rows: int, x: Tensor) -> tuple[Tensor, ...]:
    parts = x[..., :rows, :], x[..., rows:, :]
    return tuple(torch.mul(part, ROOT_2, out=room_for(part)) for part in parts)


@dataclass(frozen=True)
class _Presenting(Options):
    def presented(self, solution: Solution, dtype: torch.dtype) -> Solution:
        assert solution.values is not None
        values = solution.values / ROOT_2
        # Rounding must not put tied values out of order, nor a zero below 0.
        with no_autograd():
            tidy = detached(values).clamp(min=0).cummin(-1).values
        return super().presented(replace(solution, values=values - values.detach() + tidy), dtype)


class _ByNorm(OjaEvaluator):
    """Singular values are known to the rounding of the largest, so those of a low rank tie at 0."""

    def term_sizes(self, point: Point, x: Tensor) -> Tensor:
        largest = self.lengths(point.carry[0]).amax(-1, keepdim=True)
        return largest.expand_as(x[..., :1, :])


class SingularProblem(PrincipalProblem):
    # Among dozens of values some two are always close, and float64 would triple the time.
    wants_digits = False
    words: ClassVar[dict[str, str]] = {
        "value": "singular value",
        "values": "Singular values",
        "ritz": "Singular values",
        "count": "k",
        "form": "U diag(S) Vh has one: write it as U @ (U.mT @ A)",
        "basis": "",
    }

    @property
    def whole(self) -> Augmented:
        (whole,) = self.field.operators
        assert isinstance(whole, Augmented)
        return whole

    @property
    def _decomposed_order(self) -> int:
        return min(self.whole.rows, self.whole.columns)

    def pairs_for(self, task: EigenTask, start: Tensor | None) -> Eigenpairs:
        return top_triplets(task, start)

    @property
    def _signed_rows(self) -> int:
        return self.whole.rows

    def _ritz_vectors(self, x: Tensor) -> Tensor:
        """The SVD of A on the span of the shorter side."""
        sides = Sides(self.whole)
        short = orthonormalize(ROOT_2 * sides.split(x)[1])
        if self.rule.copies == 1:
            return sides.stacked(short)
        short = real_form(complex_frame(short, None)[0])
        long, _, turn = twin_svd(sides.squared.outward(short).nan_to_num(0.0, 0.0, 0.0))
        return sides.join(long, short @ turn.mT) / ROOT_2

    def _as_twins(self, ritz: Tensor) -> Tensor:
        if self.rule.copies == 1 or ritz.equal(real_form(complex_form(ritz))):
            return ritz
        return self._ritz_vectors(ritz)

    def _breadth(self, solution: Solution) -> Tensor | None:
        # The spectrum is symmetric about 0.
        return None if solution.values is None else 2 * detached(solution.values)[..., None, :1]
