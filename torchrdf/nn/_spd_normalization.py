"""The mathematics of `SPDBatchNorm`, without state.

Centring is the Riemannian batch normalisation of Brooks and others (NeurIPS 2019). Scaling the
dispersion follows Kobler and others (2022).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import validation
from .._base.convert import rounding_of, to_tensor, working_dtype
from .._base.modes import detached, eager, full_precision, no_autograd
from .._base.solution import Solution
from .._graph.kernel import Kernel, Named
from .._graph.results import REPORT, blank_like, blank_report, report_of
from .._linalg.congruence import Congruence
from .._linalg.dense import eps_of, identity_like, sym
from .._linalg.exportable import exponential, inverse_root
from .._linalg.spectral import Spectrum, graded_inverse_root, matrix_function
from .._means.karcher_mean import find_mean
from .._means.spd_mean import require_definite, symmetric_points
from .._options import Options
from ..manifolds import SPD

# How far rounding the running mean may move an output. Data that is no wider than the state has
# that much rounding of its own, so there the mean need only stay well clear of singular.
_ROUNDING, _ROUNDING_LIKE_THE_DATA = 1e-3, 0.5
# The ratio of diagonal entries that an eigendecomposition bears in each dtype.
_FLOAT32_RANGE, _FLOAT64_RANGE = 300.0, 1e6


class Running(NamedTuple):
    """The layer's buffers."""

    running_mean: Tensor
    running_dispersion: Tensor
    num_batches_tracked: Tensor


class Batch(NamedTuple):
    """A normalised batch, with the solve for its mean, and its dispersion if that is scaled."""

    output: Tensor
    solution: Solution
    dispersion: Tensor | None


@dataclass(frozen=True)
class Normalization:
    """The layer's parameters and settings. Points are `(n, ..., size, size)`."""

    log_bias: Tensor | None
    log_scale: Tensor | None
    scale: bool
    eps: float

    def of_batch(self, points: Tensor, options: Options) -> Batch:
        if self.scale and len(points) == 1:
            raise ValueError(
                "With scale=True, training needs more than one matrix for each channel, got "
                f"shape {tuple(points.shape)}. Drop a last batch of one, or call .eval()."
            )
        wide = _wide_enough(points, detached(points).mean(0))
        solution = _mean(wide, options)
        output, dispersion = self._normalized(wide, solution.x, None)
        return Batch(output.to(points.dtype), solution, dispersion)

    def by_running_mean(self, points: Tensor, mean: Tensor, dispersion: Tensor) -> Tensor:
        wide = _wide_enough(points, detached(mean).to(points.dtype))
        output = self._normalized(wide, mean.to(wide.dtype), dispersion.to(wide.dtype))[0]
        output = output.to(points.dtype)
        with no_autograd():
            lost = suspect = validation.not_finite(detached(output), 2)
            # With `scale`, the logarithm has tested each matrix.
            if not self.scale:
                suspect = lost | (torch.linalg.cholesky_ex(detached(wide)).info != 0)
            if bool(suspect.any()):
                _explain(detached(wide), detached(mean), lost)
        return output

    def by_products(self, points: Tensor, mean: Tensor) -> Tensor:
        """The same without `scale` and with no check, in the operations that ONNX has."""
        transform = inverse_root(mean.double())
        if self.log_bias is not None:
            transform = exponential(0.5 * sym(self.log_bias.double())) @ transform
        output = sym(transform @ points.double() @ transform.transpose(-2, -1))
        return output.to(working_dtype(points.dtype))

    def _normalized(
        self, points: Tensor, mean: Tensor, dispersion: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The output, and the dispersion that scaled it: the given one, or else the batch's."""
        # The slope of the inverse root leaves the range of the dtype long before the mean does.
        unit = mean.detach().diagonal(0, -2, -1).amax(-1)[..., None, None]
        graded = mean.dtype == torch.float64 and _spans_more_than(_FLOAT64_RANGE, detached(mean))
        root = graded_inverse_root(mean / unit) if graded else _apply(mean / unit, torch.rsqrt)
        root = root * unit.rsqrt()
        output = root @ points @ root.mT
        if self.scale:
            logs = _apply(output, torch.log)
            dispersion = logs.square().sum((-2, -1)).mean(0) if dispersion is None else dispersion
            factor = (dispersion + self.eps).rsqrt()
            if self.log_scale is not None:
                factor = factor * self.log_scale.to(factor.dtype).exp()
            output = torch.matrix_exp(factor[..., None, None] * logs)
        if self.log_bias is not None:
            root = torch.matrix_exp(0.5 * sym(self.log_bias.to(output.dtype)))
            output = root @ output @ root
        return sym(output), dispersion


def training_points(points: Tensor, given: Any) -> Tensor:
    """From here on nothing shows that they were `given` in half precision."""
    rounding = rounding_of(given)
    is_half = rounding > torch.finfo(torch.float32).eps
    return symmetric_points(points, rounding) if is_half else points


def updated(state: Running, points: Tensor, batch: Batch, momentum: float | None) -> Running:
    """For plain values. The running mean moves along the geodesic to the batch's."""
    count, mean = int(state.num_batches_tracked.flatten()[0]) + 1, detached(batch.solution.x)
    share = 1 / count if count == 1 or momentum is None else momentum
    if count > 1:
        # Seen from the batch's mean, the geodesic is a power of the running one.
        frame = Congruence(mean)
        moved = Spectrum.of(
            frame.inward(state.running_mean), lambda values: values.clamp(min=0) ** (1 - share)
        )
        mean = frame.outward(moved.image)
    if not can_hold(state.running_mean.dtype, mean, points.dtype):
        raise ValueError(too_narrow(state.running_mean.dtype, "the mean of points"))
    dispersion = state.running_dispersion.expand(mean.shape[:-2]).clone()
    if batch.dispersion is not None:
        # Copies of one matrix say nothing about the spread of the data.
        copies = (points == points[0]).all(0).flatten(-2).all(-1)
        found = torch.where(copies, dispersion, detached(batch.dispersion))
        dispersion = dispersion.lerp(found.to(dispersion.dtype), share)
    return Running(mean.to(state.running_mean.dtype), dispersion, state.num_batches_tracked + 1)


def can_hold(dtype: torch.dtype, mean: Tensor, given_in: torch.dtype) -> bool:
    """Whether `mean`, rounded to the `dtype` of the state, still centres the data."""
    if dtype.itemsize >= mean.dtype.itemsize:
        return True
    rounded = mean.to(dtype)
    moved = Congruence(mean).inward(rounded) - identity_like(mean)
    limit = _ROUNDING if dtype.itemsize < given_in.itemsize else _ROUNDING_LIKE_THE_DATA
    # Half precision rounds even a well-conditioned mean by more than that.
    limit = max(limit, 4 * mean.shape[-1] * eps_of(rounded))
    return bool((torch.linalg.matrix_norm(moved) <= limit).all())


def too_narrow(dtype: torch.dtype, what: str) -> str:
    return (
        f"SPDBatchNorm keeps its running mean in {dtype}, and {what} is too "
        "ill-conditioned, small or large for that. Call .double() on the layer first."
    )


def _mean(points: Tensor, options: Options) -> Solution:
    try:
        return find_mean(points.movedim(0, -3), SPD(), None, None, options)
    except ValueError as error:
        fault = error
    # The mean has the batch last, so a bad matrix is looked for again in the caller's order.
    with no_autograd():
        require_definite(symmetric_points(detached(points), 0.0))
    raise fault


def _explain(points: Tensor, mean: Tensor, lost: Tensor) -> None:
    """Raise for the cause: the input, the running mean, or else the size of the output."""
    require_definite(points)
    if not bool(Congruence(mean.double()).factor.isfinite().all()):
        raise ValueError(
            f"running_mean is not positive definite in {mean.dtype}. If it was "
            "rounded to that, call .double() on the layer and load or train it again."
        )
    validation.refuse(
        lost,
        "The output is not finite",
        "The matrix is too far from running_mean, for this dtype and running_dispersion, "
        "or a parameter is not finite.",
    )


def _wide_enough(points: Tensor, center: Tensor) -> Tensor:
    """A mean in float32 would have no digits left in the weak directions of stiff matrices."""
    if points.dtype != torch.float32:
        return points
    with no_autograd():
        # A Cholesky factor does not mind rows in unlike units, but the inverse root does.
        widen = Congruence(center).loses_digits or _spans_more_than(_FLOAT32_RANGE, center)
    return points.double() if widen else points


def _spans_more_than(ratio: float, matrix: Tensor) -> bool:
    least, most = matrix.diagonal(0, -2, -1).aminmax(dim=-1)
    return bool((most > ratio * least).any())


def _apply(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    return matrix_function(matrix, Spectrum.of(matrix, function))


# The kernels take points as `(..., n, size, size)`, since the batch of an operator comes first.


@partial(eager, name="SPDBatchNorm")
def _evaluate(
    points: Tensor, running_mean: Tensor, running_dispersion: Tensor, **settings: Any
) -> Tensor:
    with full_precision():
        given = points.movedim(-3, 0)
        points = symmetric_points(to_tensor(given, "points"), rounding_of(given))
        output = Normalization(**settings).by_running_mean(points, running_mean, running_dispersion)
        return output.movedim(0, -3)


@partial(eager, name="SPDBatchNorm")
def _train(
    points: Tensor, momentum: float | None, adds_channels: bool, options: Any, **others: Any
) -> Named:
    """Only a layer's first batch `adds_channels`."""
    state = Running(*(others.pop(name) for name in Running._fields))
    if adds_channels and bool(state.num_batches_tracked.any()):
        size = points.shape[-1]
        raise ValueError(f"points must have shape (n, {size}, {size}), got one with channels.")
    with full_precision():
        points = training_points(to_tensor(points, "points").movedim(-3, 0), points)
        batch = Normalization(**others).of_batch(points, Options.check(**options))
        with no_autograd():
            state = updated(state, detached(points), batch, momentum)
        answer = {"output": batch.output.movedim(0, -3), "x": batch.solution.x.to(points.dtype)}
    report = {**report_of(batch.solution), "residual": batch.solution.residual.to(points.dtype)}
    return {**answer, **state._asdict(), **report}


def _blank(points: Tensor, **others: Any) -> Named:
    like, (*channels, _, rows, columns) = blank_like(points), points.shape
    answer = {"output": like.new_empty(points.shape), "x": like.new_empty(*channels, rows, columns)}
    return {**others, **answer, **blank_report(like, channels)}


_RANKS = {"points": 3, "log_bias": 2, "log_scale": 0, **dict(zip(Running._fields, (2, 0, 0)))}
_SMOOTH = "points", "log_bias", "log_scale", "output"
EVALUATION = Kernel(
    "spd_batch_norm_evaluation",
    lambda **arguments: {"output": _evaluate(**arguments)},
    _blank,
    _RANKS,
    ("output",),
    (*_SMOOTH, "running_mean", "running_dispersion"),
)
TRAINING = Kernel(
    "spd_batch_norm", _train, _blank, _RANKS, ("output", "x", *Running._fields, *REPORT), _SMOOTH
)
