"""Run the selected eigensolvers in turn, and tell each when the next would be quicker.

The cost models here are fitted on a CPU. That for a GPU is in `selection.py`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._base.convert import require_room
from .._evaluation.candidate import Declined
from .._linalg.definite import SingularMass
from .._linalg.dense import column_norms, orthonormalize
from .._linalg.factor import Structure, factor_maker
from .._linalg.sparse import SparseOperator
from .chebyshev import Chebyshev
from .direct import direct, from_few_rows, is_reduced
from .generalized import Whitening, exchanged
from .item_by_item import item_by_item
from .jacobi import MAX_ORDER, jacobi
from .lanczos import lanczos
from .lobpcg import check_start, lobpcg
from .rayleigh_ritz import no_worse_than, rayleigh_ritz
from .selection import (
    LANCZOS_STEPS,
    SMALL_ORDER,
    Storage,
    Traits,
    direct_steps_on_device,
    is_small,
    methods,
)
from .shift_invert import shift_invert
from .spectral_density import SpectralDensity
from .task import Eigenpairs, EigenTask, Method, never
from .tridiagonal import is_few
from .unrestarted_lanczos import UnrestartedLanczos

SINGLE, DOUBLE = torch.float32, torch.float64
# Off the CPU, a factor on the host must save this many products with the block.
_WORTH_A_TRANSFER = 5000
# After a filter, backward takes it again, for longer. After a decomposition it is two products.
_WITH_BACKWARD = 2.5
_AMPLE_STEPS = 500
# The steps that LOBPCG usually takes: if float32 will do, and if not.
_USUAL_STEPS_SINGLE, _USUAL_STEPS_DOUBLE = 30, 60
# In products with the block: the length of a run on a factor, and the least that is worth one.
_FACTORED_RUN, _LONG_RUN = 30, 100
# An estimate of the lowest eigenvalue is off by at least these shares of the block's spread and of
# itself.
_ERROR_OF_SPREAD, _ERROR_OF_VALUE = 0.1, 1e-9
# Float32 can meet a tolerance that is this many times its level of rounding.
_ABOVE_SINGLE = 5


def lowest_pairs(task: EigenTask, start: Tensor | None) -> Eigenpairs | Declined:
    """The lowest eigenpairs. Declined if they need a factor, which is of use only in float64."""
    if task.mass is None:
        pairs = _follow_plan(task, start)
        return pairs if isinstance(pairs, Declined) else _in_own_dtype(task, pairs)
    if isinstance(task.mass, SingularMass):
        return exchanged(lowest_pairs, task, start)
    whole = task.method in (Method.DIRECT, Method.JACOBI)
    whitening = Whitening(
        task, whole or task.mass.is_dense or is_small(task.operator.size, task.width)
    )
    pairs = _follow_plan(whitening.whitened(), None if start is None else whitening.inward(start))
    if isinstance(pairs, Declined):
        if pairs.needs_digits:
            return pairs
        # The direct method needs the standard form, so whiten with the dense Cholesky factor.
        whitening = Whitening(task, dense=True)
        pairs = _direct(whitening.whitened())
    return whitening.restored(_in_own_dtype(task, pairs))


def _follow_plan(task: EigenTask, start: Tensor | None) -> Eigenpairs | Declined:
    traits = _traits(task, start)
    planned = methods(traits)
    if planned[0] not in (Method.DIRECT, Method.FEW_ROWS, Method.JACOBI):
        require_room(
            math.prod(task.batch) * traits.order * task.width,
            f"A block of {task.width} columns of order {traits.order}",
            "Ask for fewer columns.",
        )
    if task.batch and traits.storage is Storage.SPARSE and Method.CHEBYSHEV in planned:
        return item_by_item(_follow_plan, task, start)
    run, given = _Run(task, traits), start
    for method, rival in zip(planned, (*planned[1:], None)):
        pairs = run.method(method, rival, start)
        if not isinstance(pairs, Declined) or pairs.needs_digits:
            break
        start = start if pairs.start is None else pairs.start
    restarts = method in (Method.LANCZOS, Method.SHIFT_INVERT) and task.budget.remaining <= 0
    if restarts and given is not None and isinstance(pairs, Eigenpairs):
        return no_worse_than(given, task, pairs)
    return pairs


def _traits(task: EigenTask, start: Tensor | None) -> Traits:
    operator, factor, mass = task.operator, task.operator.factor(), task.mass
    storage = Storage.PRODUCTS if operator.stored() is None else Storage.DENSE
    if isinstance(operator, SparseOperator) and (
        mass is None or (isinstance(mass.balanced, SparseOperator) and not task.batch)
    ):
        storage = Storage.SPARSE
    steps = _direct_cost(task) if storage is Storage.DENSE else math.inf
    is_cheap = steps < (_USUAL_STEPS_SINGLE if _single_suffices(task) else _USUAL_STEPS_DOUBLE)
    if is_cheap and not task.budget.firm and task.budget.remaining < _AMPLE_STEPS:
        # An iteration might run out of steps, where one decomposition cannot.
        steps = 0.0
    return Traits(
        operator.size,
        task.width,
        storage,
        task.method,
        batched=bool(task.batch),
        has_mass=mass is not None,
        stiff_mass=mass is not None and mass.is_factored,
        preconditioned=task.precondition is not None,
        on_cpu=operator.device.type == "cpu",
        few_rows=factor is not None and task.sign < 0 and factor.shape[-2] <= 16 * task.width,
        direct_steps=steps,
        direct_is_cheap=is_cheap,
        is_expensive=operator.is_expensive,
        warm=start is not None,
        unmoved=task.lower_bound is not None,
        for_gradient=task.for_gradient,
        steps=task.budget.remaining if task.budget.firm else math.inf,
    )


class _Run:
    """The methods on one task, which share what they learn of its matrix."""

    # A filter needs at least about this degree for each step across a mesh, at its smooth end.
    degree_per_depth = 16
    # Beyond this, keeping the vectors of a short run orthogonal costs more than a filter.
    most_sparse_products = 250

    def __init__(self, task: EigenTask, traits: Traits) -> None:
        self.task, self.traits = task, traits

    def method(
        self, method: Method, rival: Method | None, start: Tensor | None
    ) -> Eigenpairs | Declined:
        """`method` gives up once its `rival` would be quicker."""
        task = self.task
        prices = {Method.DIRECT: self._direct_pays, Method.SHIFT_INVERT: self._factor_pays}
        too_slow = prices.get(rival, never) if rival else never
        match method:
            case Method.CHECK_START:
                return check_start(task, start)
            case Method.JACOBI:
                return jacobi(task)
            case Method.FEW_ROWS:
                return from_few_rows(task)
            case Method.DIRECT:
                return _direct(task) if task.mass is None else Declined()
            case Method.UNRESTARTED_LANCZOS:
                return self._by_unrestarted_lanczos(start)
            case Method.LANCZOS:
                return lanczos(task, start, too_slow)
            case Method.SHIFT_INVERT:
                return self._by_factor(start)
            case Method.CHEBYSHEV:
                sparse = self.traits.storage is Storage.SPARSE
                if sparse and self._density.begins_at_zero and too_slow(0, self._across_mesh):
                    return Declined()
                order = (lambda: self._structure.order) if sparse and self.traits.on_cpu else None
                return Chebyshev(task, self._density, order).run(start, too_slow)
        return lobpcg(task, start, too_slow)

    def _direct_pays(self, spent: float, expected: float) -> bool:
        task, traits = self.task, self.traits
        if traits.storage is not Storage.DENSE or traits.preconditioned:
            return traits.order <= min(MAX_ORDER, spent / 2) and task.tolerance is None
        if not (traits.on_cpu or traits.has_mass):
            steps = max(spent, expected) / task.width * (_WITH_BACKWARD if task.for_gradient else 1)
            return steps > direct_steps_on_device(traits.order, task.width)
        # LOBPCG speeds up as it goes, the more so if float32 will do.
        gain = 0.6 if not traits.has_mass and _single_suffices(task) else 1
        return gain * expected > _direct_cost(task) * task.width

    def _factor_pays(self, spent: float, expected: float) -> bool:
        if self.traits.stiff_mass:
            # Each product solves with the factor of the mass, as those of its rival would.
            return spent + expected > _FACTORED_RUN * self.task.width
        # A run that is nearly done is not worth the look at the structure.
        least = _LONG_RUN if self.traits.on_cpu else _WORTH_A_TRANSFER
        if spent + expected < least * self.task.width or not self._structure.fits:
            return False
        return max(spent, expected) > _factor_cost(self.task, self._structure)

    def _by_unrestarted_lanczos(self, start: Tensor | None) -> Eigenpairs | Declined:
        task = self.task
        if self.traits.storage is Storage.DENSE:
            most = task.width * min(self.traits.direct_steps + 1, LANCZOS_STEPS)
            return UnrestartedLanczos(task, int(most)).run(start)
        # Elsewhere a filter's block of float32 columns is quicker than one vector at a time.
        if not self._density.begins_with_outliers:
            return Declined()
        pairs = UnrestartedLanczos(task, self.most_sparse_products).run(start)
        if isinstance(pairs, Declined) or not task.for_gradient:
            return pairs
        inverse = Chebyshev(task, self._density, None).preconditioner(pairs.vectors, pairs.values)
        return replace(pairs, precondition=inverse)

    def _by_factor(self, start: Tensor | None) -> Eigenpairs | Declined:
        task = self.task
        if not self._structure.fits:
            return Declined()
        if task.operator.dtype == SINGLE:
            return Declined(needs_digits=True)
        estimate, error = self._density.lowest, self._density.error
        if start is not None:
            values, _, residuals = rayleigh_ritz(task, start.clone())
            if (lowest := float(values[0, 0])) < estimate:
                spread = float(values[0, -1]) - lowest
                estimate = lowest
                error = max(float(column_norms(residuals)[0, 0]), _ERROR_OF_SPREAD * spread)
        error = max(error, _ERROR_OF_VALUE * abs(estimate))
        return shift_invert(task, estimate, error) or Declined()

    @property
    def _across_mesh(self) -> float:
        return self.degree_per_depth * self._structure.depth * self.task.width

    @cached_property
    def _density(self) -> SpectralDensity:
        return SpectralDensity.of(self.task)

    @cached_property
    def _structure(self) -> Structure:
        operator, mass = self.task.operator, self.task.mass
        assert isinstance(operator, SparseOperator)
        pattern = operator.to_scipy()
        if mass is not None and isinstance(mass.balanced, SparseOperator):
            pattern = abs(pattern) + abs(mass.balanced.to_scipy())
        return Structure.of(pattern)


def _direct(task: EigenTask) -> Eigenpairs:
    return direct(task, SINGLE if _single_suffices(task) else DOUBLE)


def _single_suffices(task: EigenTask) -> bool:
    if task.operator.dtype == SINGLE:
        return True
    if task.tolerance is None or task.for_gradient or task.operator.size < SMALL_ORDER:
        return False
    return bool((task.tolerance >= _ABOVE_SINGLE * task.level(SINGLE)).all())


def _direct_cost(task: EigenTask) -> float:
    """The time of LAPACK in float32 steps of LOBPCG.

    With a backward pass LOBPCG runs twice, which about offsets LAPACK's extra work
    for all eigenvectors.
    """
    m = task.operator.size
    few = is_reduced(task) and is_few(task.width, m)
    weight = (0.5 if few else 0.9) * (1 if _single_suffices(task) else 1.8)
    step = m * m * max(task.width, 16) + 3e7 / max(math.prod(task.batch), 1)
    return weight * m * m * (m + 500) / step


def _factor_cost(task: EigenTask, structure: Structure) -> float:
    """The time of a factor and its solves, in a filter's products with one column."""
    operator = task.operator
    assert isinstance(operator, SparseOperator)
    # In the time that a filter takes for one entry and one column.
    maker = factor_maker()
    factor = 300 * structure.entries + maker.operation_cost * structure.operations
    solves = maker.solve_cost * structure.entries * (4 * task.p + 40)
    return (factor + solves) / (len(operator.values) + 4 * operator.size + 2e5 / task.width)


def _in_own_dtype(task: EigenTask, pairs: Eigenpairs) -> Eigenpairs:
    dtype = task.operator.dtype
    if pairs.vectors.dtype == dtype:
        return pairs
    vectors = orthonormalize(pairs.vectors[..., : task.width].to(dtype))
    values = pairs.values[..., : task.width].to(dtype)
    return replace(pairs, values=values, vectors=vectors, exact=False, image=None)
