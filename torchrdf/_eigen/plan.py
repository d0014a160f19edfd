"""Which eigenvalue methods run, and in which order. Pure functions of a few facts."""

from __future__ import annotations

import enum
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from .._evaluation.attempt import FLOAT64, Doubt
from .jacobi import MAX_ORDER
from .task import Method

# Up to this order, any operator is quickest as a dense matrix.
SMALL_ORDER = 256


class Storage(enum.Enum):
    DENSE = enum.auto()
    SPARSE = enum.auto()
    PRODUCTS = enum.auto()


@dataclass(frozen=True)
class Traits:
    """What the choice depends on.

    Attributes:
        width: the wanted columns and their guards.
        few_rows: whether the matrix is `DᵀD` for a D that is cheap to decompose.
        stiff_mass: whether B has a sparse factor, through which Lanczos finds the outer end.
        direct_is_cheap: whether LAPACK takes no longer than a usual run of the block method.
        dear: whether each column of a product costs as much as the first.
    """

    order: int
    width: int
    storage: Storage
    required: Method | None = None
    batched: bool = False
    has_mass: bool = False
    stiff_mass: bool = False
    preconditioned: bool = False
    on_cpu: bool = True
    few_rows: bool = False
    direct_is_cheap: bool = False
    dear: bool = False


def is_small(order: int, width: int) -> bool:
    return order <= SMALL_ORDER or order < 4 * width


def methods(task: Traits) -> tuple[Method, ...]:
    """Each method gives way to the next once it expects that one to be quicker."""
    if task.required is Method.JACOBI:
        return (Method.JACOBI,)
    if task.few_rows:
        return (Method.FEW_ROWS,)
    if task.required is Method.DIRECT or is_small(task.order, task.width):
        return (Method.DIRECT,)
    if task.storage is Storage.SPARSE and (task.required or not task.preconditioned):
        return _sparse(task)
    if task.storage is Storage.DENSE and not (task.preconditioned or task.has_mass):
        if task.direct_is_cheap if task.on_cpu else task.batched:
            return (Method.DIRECT,)
        return Method.BLOCK if task.on_cpu else Method.FILTER, Method.DIRECT
    plain = not (task.preconditioned or task.has_mass or task.batched)
    return Method.LANCZOS if plain and task.dear else Method.BLOCK, Method.DIRECT


def _sparse(task: Traits) -> tuple[Method, ...]:
    # The filter knows no mass.
    if task.has_mass:
        return (
            *[Method.LANCZOS] * (task.stiff_mass and not task.required),
            Method.FACTOR,
            Method.BLOCK,
        )
    if task.required:
        return Method.FACTOR, Method.FILTER, Method.BLOCK
    return Method.FILTER, Method.FACTOR, Method.BLOCK


def next_attempt(
    doubts: Collection[Doubt], tried: Sequence[object], order: int, sparse: bool
) -> Method | str | None:
    """After the first, float64; then methods that resolve values which are tiny beside the norm."""
    wrong = any(doubt is not Doubt.DIGITS for doubt in doubts)
    offers: dict[Method | str, bool] = {
        Method.QUICKEST: True,
        FLOAT64: bool(doubts),
        Method.FACTOR: wrong and sparse and order > SMALL_ORDER,
        Method.JACOBI: wrong and order <= MAX_ORDER,
    }
    return next((offer for offer, fits in offers.items() if fits and offer not in tried), None)
