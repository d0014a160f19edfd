"""Which eigensolvers to try, in order, from the size and storage of the matrix and the budget.

`dispatch.py` runs them. Each declines once it expects the next to be quicker.
"""

from __future__ import annotations

import enum
import math
from dataclasses import dataclass

from .task import Method

# Up to this order, any operator is quickest as a dense matrix.
SMALL_ORDER = 256
# On a GPU, a matrix of this order is decomposed in the time of so many of a filter's steps, which
# wait for their launches until a product has so many terms. All three are fitted to an H200.
SMALL_ON_DEVICE, _STEPS_AT_THAT_ORDER, _TERMS_IN_A_STEP = 2048, 600, 1e9
# The most work of a short Lanczos run, in steps of LOBPCG.
LANCZOS_STEPS = 12
# In fewer steps no rate shows, no factor pays, and a Krylov space does not catch up with its start.
FEW_STEPS = 4
# The most columns for which a Krylov space takes fewer passes over a dense matrix than a block.
_FEW_COLUMNS = 12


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
        direct_is_cheap: whether LAPACK takes no longer than a usual run of LOBPCG.
        direct_steps: the time of LAPACK, in steps of LOBPCG.
        is_expensive: whether each column of a product costs as much as the first.
        warm, unmoved: whether there is a start, and its matrix is known to have been much the same.
        steps: the most work that is allowed, in steps.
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
    direct_steps: float = math.inf
    direct_is_cheap: bool = False
    is_expensive: bool = False
    warm: bool = False
    unmoved: bool = False
    for_gradient: bool = False
    steps: float = math.inf


def is_small(order: int, width: int) -> bool:
    """Whether to decompose directly. Also if LOBPCG's three blocks would nearly fill the space."""
    return order <= SMALL_ORDER or order < 4 * width


def is_small_on_device(order: int, steps: float) -> bool:
    """Whether a GPU decomposes directly, with a budget of so many `steps`."""
    return order <= SMALL_ON_DEVICE and steps >= FEW_STEPS


def direct_steps_on_device(order: int, width: int) -> float:
    """The time of `eigh`, in a filter's steps. Reading the matrix costs as much as 32 columns."""
    step = 1 + order**2 * max(width, 32) / _TERMS_IN_A_STEP
    return _STEPS_AT_THAT_ORDER * (order / SMALL_ON_DEVICE) ** 2 / step


def methods(task: Traits) -> tuple[Method, ...]:
    """Each method gives way to the next once it expects that one to be quicker."""
    if task.required is Method.JACOBI:
        return (Method.JACOBI,)
    if task.few_rows:
        return (Method.FEW_ROWS,)
    if task.required is Method.DIRECT or is_small(task.order, task.width):
        return (Method.DIRECT,)
    fits = task.storage is Storage.DENSE or (task.storage is Storage.SPARSE and not task.batched)
    unasked = not (task.preconditioned or task.required)
    if fits and unasked and not task.on_cpu and is_small_on_device(task.order, task.steps):
        return (Method.DIRECT,)
    planned = _within_budget(task, _from_cold(task))
    if not task.warm or planned[0] is Method.LOBPCG:
        return planned
    if planned[0] is Method.UNRESTARTED_LANCZOS and task.storage is Storage.DENSE:
        return Method.CHECK_START, *planned
    if task.storage is Storage.DENSE and task.direct_steps > 2 * FEW_STEPS and task.on_cpu:
        return Method.LOBPCG, *(method for method in planned if method is Method.DIRECT)
    # Accepting the start at once would leave backward without a filter or a factor to precondition
    # with. Lanczos tests a start more cheaply by itself.
    looks = task.unmoved if task.is_expensive else not (task.for_gradient or task.required)
    return (Method.CHECK_START, *planned) if looks else planned


def _from_cold(task: Traits) -> list[Method]:
    if task.storage is Storage.SPARSE and (task.required or not task.preconditioned):
        # The Chebyshev filter does not handle a mass matrix.
        if task.has_mass:
            outer = [Method.LANCZOS] * (task.stiff_mass and not task.required)
            return [*outer, Method.SHIFT_INVERT, Method.LOBPCG]
        if task.required:
            return [Method.SHIFT_INVERT, Method.CHEBYSHEV, Method.LOBPCG]
        return [
            *[Method.UNRESTARTED_LANCZOS] * task.on_cpu,
            Method.CHEBYSHEV,
            Method.SHIFT_INVERT,
            Method.LOBPCG,
        ]
    plain = not (task.preconditioned or task.has_mass)
    if task.storage is not Storage.DENSE or not plain:
        is_single = plain and not task.batched
        return [Method.LANCZOS if is_single and task.is_expensive else Method.LOBPCG, Method.DIRECT]
    if not task.on_cpu:
        return [Method.CHEBYSHEV] * (not task.batched) + [Method.DIRECT]
    few = task.width <= _FEW_COLUMNS and not task.batched and task.direct_steps > FEW_STEPS
    return (
        [Method.UNRESTARTED_LANCZOS] * few
        + [Method.LOBPCG] * (not task.direct_is_cheap)
        + [Method.DIRECT]
    )


def _within_budget(task: Traits, planned: list[Method]) -> tuple[Method, ...]:
    dropped = set()
    if task.storage is Storage.DENSE and task.direct_steps > task.steps:
        dropped.add(Method.DIRECT)
    if task.steps < FEW_STEPS:
        dropped |= {Method.SHIFT_INVERT, Method.LANCZOS}
    if task.steps < LANCZOS_STEPS:
        dropped.add(Method.UNRESTARTED_LANCZOS)
    kept = [method for method in planned if method not in dropped]
    # LOBPCG stands in for those that are dropped.
    if task.storage is not Storage.DENSE and kept == [Method.DIRECT]:
        return Method.LOBPCG, Method.DIRECT
    return tuple(kept if {Method.LOBPCG, Method.DIRECT} & set(kept) else [*kept, Method.LOBPCG])
