"""The choice of eigenvalue method. The costs here are fitted on a CPU, and used only there."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from .._base.convert import require_room
from .._linalg.dense import column_norms, orthonormalize
from .._linalg.factor import Structure
from .._linalg.operators import Operator
from .._linalg.sparse import SparseOperator
from .block import block_method
from .chebyshev import Chebyshev
from .direct import direct, from_few_rows, uses_subset
from .items import item_by_item
from .jacobi import MAX_ORDER, jacobi
from .lanczos import lanczos
from .pencil import Whitening
from .ritz import rayleigh_ritz
from .shift_invert import shift_invert
from .sketch import Sketch
from .task import Eigenpairs, EigenTask

SINGLE, DOUBLE = torch.float32, torch.float64
# Up to this order, any operator is quickest as a dense matrix.
SMALL_ORDER = 256
# Off the CPU, a factor on the host must save this many products with the block.
_WORTH_A_TRANSFER = 5000
# A filter needs at least about this degree for each step across a mesh, at its smooth end.
_DEGREE_PER_DEPTH = 16


class NeedsFloat64(Exception):
    """A float32 matrix is so stiff that it needs a factor, which is of use only in float64."""


def lowest_pairs(task: EigenTask, start: Tensor | None) -> Eigenpairs:
    """The lowest eigenpairs, by whichever method is expected to be quickest."""
    if task.mass is None:
        return _in_own_dtype(task, _choose(task, start))
    needs_matrix = task.mass.is_dense or _is_small(task) or task.method == "jacobi"
    whitening = Whitening(task, needs_matrix)
    pairs = _choose(whitening.task, None if start is None else whitening.inward(start))
    if pairs.abandoned:
        whitening = Whitening(task, dense=True)
        pairs = _direct(whitening.task)
    return whitening.restored(_in_own_dtype(task, pairs))


def last_resort(operators: list[Operator], tried: set[str]) -> str | None:
    """A method that also resolves eigenvalues which are tiny beside the norm."""
    sparse = all(isinstance(operator, SparseOperator) for operator in operators)
    if sparse and "shift-invert" not in tried and operators[0].size > SMALL_ORDER:
        return "shift-invert"
    return "jacobi" if "jacobi" not in tried and operators[0].size <= MAX_ORDER else None


def _choose(task: EigenTask, start: Tensor | None) -> Eigenpairs:
    operator, factor = task.operator, task.operator.factor()
    if task.method == "jacobi":
        return jacobi(task)
    if factor is not None and task.sign < 0 and factor.shape[-2] <= 16 * task.width:
        return from_few_rows(task, factor)
    if _is_small(task):
        return _direct(task)
    require_room(
        math.prod(task.batch) * operator.size * task.width,
        f"A block of {task.width} columns of order {operator.size}",
        "Ask for fewer columns.",
    )
    if task.precondition is None and operator.stored() is not None:
        return _dense(task, start)
    if _is_sparse(task) and (task.precondition is None or task.method == "shift-invert"):
        return item_by_item(_sparse, task, start)
    return _matrix_free(task, start)


def _dense(task: EigenTask, start: Tensor | None) -> Eigenpairs:
    """A few products, unless their rate shows that LAPACK would be quicker."""
    operator = task.operator
    if task.mass is not None:
        # LAPACK and the filter know no mass. If this gives up, the caller whitens it away.
        return block_method(task, start, lambda _, more: more > _direct_cost(task) * task.width)
    if operator.device.type == "cpu":
        # The block method speeds up as it goes, the more so if float32 will do.
        steps = _direct_cost(task) / (0.6 if _single_suffices(task) else 1)
        if _direct_cost(task) < (30 if _single_suffices(task) else 60):
            return _direct(task)
        pairs = block_method(task, start, lambda _, more: more > steps * task.width)
    elif task.batch:
        return _direct(task)
    else:
        # All eigenpairs take about as many operations as products with 4 m columns.
        run = Chebyshev(task, Sketch.of(task), None)
        pairs = run.run(start, lambda spent, more: spent + more > 4 * operator.size)
    return _direct(task) if pairs.abandoned else pairs


def _sparse(task: EigenTask, start: Tensor | None) -> Eigenpairs:
    """A filter, unless a factor fits in memory and is cheaper than the products it saves."""
    operator, sketch = task.operator, Sketch.of(task)
    assert isinstance(operator, SparseOperator)

    @cache
    def structure() -> Structure:
        pattern = operator.to_scipy()
        if task.mass is not None and isinstance(task.mass.balanced, SparseOperator):
            pattern = abs(pattern) + abs(task.mass.balanced.to_scipy())
        return Structure.of(pattern)

    def factor_pays(spent: float, expected: float) -> bool:
        # A run that is nearly done is not worth the look at the structure.
        if spent + expected < 100 * task.width or not structure().fits:
            return False
        return max(spent, expected) > _factor_cost(task, structure())

    at_once = task.method == "shift-invert" or task.mass is not None
    if not at_once and sketch.begins_at_zero:
        at_once = factor_pays(0, _DEGREE_PER_DEPTH * structure().depth * task.width)
    if not (at_once and structure().fits):
        if task.mass is not None:
            return block_method(task, start, lambda *_: False)
        order = (lambda: structure().order) if operator.device.type == "cpu" else None
        pairs = Chebyshev(task, sketch, order).run(start, factor_pays)
        if not pairs.abandoned:
            return pairs
        start = pairs.vectors
    found = _by_factor(task, start, sketch) if structure().fits else None
    return found or block_method(task, start, lambda *_: False)


def _by_factor(task: EigenTask, start: Tensor | None, sketch: Sketch) -> Eigenpairs | None:
    if task.operator.dtype == SINGLE:
        raise NeedsFloat64
    estimate, error = sketch.lowest, sketch.error
    if start is not None:
        values, _, residuals = rayleigh_ritz(task, start.clone())
        if (lowest := float(values[0, 0])) < estimate:
            spread = float(values[0, -1]) - lowest
            estimate, error = lowest, max(float(column_norms(residuals)[0, 0]), 0.1 * spread)
    return shift_invert(task, estimate, max(error, 1e-9 * abs(estimate)))


def _matrix_free(task: EigenTask, start: Tensor | None) -> Eigenpairs:
    """Lanczos if each column costs; blocks for the rest, and for a preconditioner or a mass."""
    size = task.operator.size

    def matrix_is_cheaper(spent: float, _: float) -> bool:
        return size <= min(MAX_ORDER, spent / 2) and task.tolerance is None

    plain = task.precondition is None and task.mass is None and not task.batch
    method = lanczos if plain and task.operator.is_dear else block_method
    pairs = method(task, start, matrix_is_cheaper)
    return _direct(task) if pairs is None or (pairs.abandoned and task.mass is None) else pairs


def _direct(task: EigenTask) -> Eigenpairs:
    return direct(task, SINGLE if _single_suffices(task) else DOUBLE)


def _is_small(task: EigenTask) -> bool:
    return task.operator.size <= max(SMALL_ORDER, 4 * task.width - 1) or task.method == "direct"


def _is_sparse(task: EigenTask) -> bool:
    matrices = [task.operator] + ([] if task.mass is None else [task.mass.balanced])
    plain_batch = task.mass is None or not task.batch
    return plain_batch and all(isinstance(matrix, SparseOperator) for matrix in matrices)


def _single_suffices(task: EigenTask) -> bool:
    if task.operator.dtype == SINGLE:
        return True
    if task.tolerance is None or task.for_gradient or task.operator.size < SMALL_ORDER:
        return False
    return bool((task.tolerance >= 5 * task.level(SINGLE)).all())


def _direct_cost(task: EigenTask) -> float:
    """The time of LAPACK in float32 steps of the block method.

    With a backward pass the block method runs twice, which about offsets LAPACK's extra work
    for all eigenvectors.
    """
    m = task.operator.size
    weight = (0.5 if uses_subset(task) else 0.9) * (1 if _single_suffices(task) else 1.8)
    step = m * m * max(task.width, 16) + 3e7 / max(math.prod(task.batch), 1)
    return weight * m * m * (m + 500) / step


def _factor_cost(task: EigenTask, structure: Structure) -> float:
    """The time of a factor and its solves, in a filter's products with one column."""
    operator = task.operator
    assert isinstance(operator, SparseOperator)
    # In the time that a filter takes for one entry and one column.
    factor = 300 * structure.entries + 2 * structure.operations
    solves = 8 * structure.entries * (4 * task.p + 40)
    cost = (factor + solves) / (len(operator.values) + 4 * operator.size + 2e5 / task.width)
    return cost if operator.device.type == "cpu" else max(cost, _WORTH_A_TRANSFER * task.width)


def _in_own_dtype(task: EigenTask, pairs: Eigenpairs) -> Eigenpairs:
    dtype = task.operator.dtype
    if pairs.vectors.dtype == dtype:
        return pairs
    vectors = orthonormalize(pairs.vectors[..., : task.width].to(dtype))
    values = pairs.values[..., : task.width].to(dtype)
    return replace(pairs, values=values, vectors=vectors, exact=False)
