"""Batch normalisation of symmetric positive definite matrices."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._base import checks
from .._base.convert import require_device, rounding_of, to_tensor, working_dtype
from .._base.modes import (
    eager,
    full_precision,
    is_recording,
    plain,
    under_vmap,
    untracked,
)
from .._base.solution import Solution
from .._linalg.congruence import Congruence
from .._linalg.dense import eps_of, identity_like, sym
from .._linalg.exportable import exponential, inverse_root
from .._linalg.sharded import joined_over_ranks, raising_together
from .._linalg.spectral import Spectrum, graded_inverse_root, matrix_function
from .._problems.karcher_mean import find_mean
from .._problems.spd_mean import require_definite, symmetric_points
from ..manifolds import SPD
from ._layer import SolvingLayer

Apply = Callable[[Tensor, Callable[[Tensor], Tensor]], Tensor]

# How far rounding the running mean may move an output. Data that is no wider than the state has
# that much rounding of its own, so there the mean need only stay well clear of singular.
_ROUNDING, _ROUNDING_LIKE_THE_DATA = 1e-3, 0.5
# The ratio of diagonal entries that an eigendecomposition bears in each dtype.
_FLOAT32_RANGE, _FLOAT64_RANGE = 300.0, 1e6


class SPDBatchNorm(SolvingLayer):
    """Moves the Karcher mean of a batch `(n, ..., size, size)` to a learnt bias, at first I.

    Each channel, the dimensions `...`, has its own mean. In evaluation the running mean is used.
    The parameters are logarithms, so any optimiser keeps the bias definite.

    Args:
        size: the order of the matrices.
        channels: the shape of the channels, to give each its own bias and scale. Without it they
            share those, and the running statistics take their shape from the first batch.
        momentum: the share of the geodesic to each batch's mean that the running mean moves;
            None for a running average. The first batch sets it.
        affine: whether there are parameters.
        scale: also scale all distances from the mean, to a learnt root mean square, at first 1.
        eps: added to the dispersion, the mean squared distance.
        sync: use the batch that is joined over the ranks of `process_group`.
        process_group: the group for `sync`; None for the default one.
        device: that of the parameters and buffers.
        dtype: theirs too. Ill-conditioned data needs float64.
        options: those of `solve`, from `solver` on; `on_failure` defaults to "warn".

    Attributes:
        log_bias: `(*channels, size, size)`, a parameter; None without `affine`.
        log_scale: `(*channels,)`, a parameter; None without both `affine` and `scale`.
        running_mean: `(..., size, size)`, a buffer.
        running_dispersion: `(...)`, a buffer, which only changes with `scale`.
        num_batches_tracked: `()`, a buffer.

    Raises:
        ValueError: if a number is out of range.
        TypeError: if an option is unknown.

    Warns:
        RuntimeWarning: on loading a state whose running mean needs a wider dtype.

    Example:
        The mean of I and 4I is 2I, so both are halved:

        >>> norm = rdf.nn.SPDBatchNorm(2)
        >>> norm(torch.stack([torch.eye(2), 4 * torch.eye(2)])).detach()[:, 0, 0]
        tensor([0.5000, 2.0000])
        >>> norm.last_solution.converged
        tensor(True)
    """

    running_mean: Tensor
    running_dispersion: Tensor
    num_batches_tracked: Tensor
    log_bias: Tensor | None
    log_scale: Tensor | None

    def __init__(
        self,
        size: int,
        *,
        channels: int | Sequence[int] = (),
        momentum: float | None = 0.1,
        affine: bool = True,
        scale: bool = False,
        eps: float = 1e-5,
        sync: bool = False,
        process_group: Any = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__(options)
        self.size, self.eps = (
            checks.integer(size, "size", 1),
            checks.number(eps, "eps", strict=True),
        )
        listed = channels if isinstance(channels, Sequence) else (channels,)
        self.channels = tuple(checks.integer(count, "channels", 1) for count in listed)
        self.momentum = None if momentum is None else checks.number(momentum, "momentum", 0, 1)
        self.affine, self.scale = checks.flag(affine, "affine"), checks.flag(scale, "scale")
        self.sync, self.process_group = checks.flag(sync, "sync"), process_group
        matrices = torch.empty(*self.channels, size, size, device=device, dtype=dtype)
        numbers = matrices.new_empty(self.channels)
        self.register_parameter("log_bias", nn.Parameter(matrices.clone()) if affine else None)
        self.register_parameter(
            "log_scale", nn.Parameter(numbers.clone()) if affine and scale else None
        )
        self.register_buffer("running_mean", matrices)
        self.register_buffer("running_dispersion", numbers)
        self.register_buffer("num_batches_tracked", matrices.new_zeros((), dtype=torch.int64))
        self.format_version = self.format_version.to(matrices.device)
        self.reset_parameters()

    @property
    def bias(self) -> Tensor | None:
        """The mean of the output, `exp(log_bias)`, in that shape; None without `affine`.

        Example:
            >>> torch.allclose(rdf.nn.SPDBatchNorm(2).bias, torch.eye(2))
            True
        """
        return None if self.log_bias is None else torch.matrix_exp(sym(self.log_bias))

    def extra_repr(self) -> str:
        names = "size", "channels", "momentum", "affine", "scale", "sync"
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def reset_running_stats(self) -> None:
        """Forget all data, and keep the parameters.

        Example:
            >>> norm = rdf.nn.SPDBatchNorm(1)
            >>> output = norm(torch.tensor([[[1.0]], [[4.0]]]))
            >>> norm.reset_running_stats()
            >>> norm.running_mean, norm.num_batches_tracked
            (tensor([[1.]]), tensor(0))
        """
        with untracked():
            self._shape_statistics(self.channels)
            self.running_mean.zero_().diagonal(0, -2, -1).fill_(1)
            self.running_dispersion.fill_(1)
            self.num_batches_tracked.zero_()
            self.format_version.fill_(self._FORMAT)

    def reset_parameters(self) -> None:
        """Return to the state after construction, as is needed after `to_empty`.

        Example:
            >>> norm = rdf.nn.SPDBatchNorm(1, device="meta").to_empty(device="cpu")
            >>> norm.reset_parameters()
            >>> norm.running_mean, norm.log_bias.detach()
            (tensor([[1.]]), tensor([[0.]]))
        """
        self.reset_running_stats()
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def forward(self, points: Any) -> Tensor:
        """From `points` `(n, ..., size, size)` to the same shape.

        Raises:
            ValueError: if `points` has the wrong shape, or a matrix is not symmetric positive
                definite. In training, also if the mean needs a wider dtype than the layer's, or
                with `scale` if n is 1.

        Warns:
            ConvergenceWarning: if the solve for the mean fails.
        """
        if self.training:
            return self._train(points)
        if (
            torch.compiler.is_dynamo_compiling()
            or is_recording()
            or under_vmap()
            or self.running_mean.is_meta
        ):
            return self._in_graph(points)
        return self._evaluate(points)

    def _training_pass(self, given: Any) -> Tensor:
        pooled = self.sync and dist.is_available() and dist.is_initialized()
        with full_precision():
            with (
                raising_together(self.running_mean.device, self.process_group)
                if pooled
                else nullcontext()
            ):
                points = self._checked(given)
                if (rounding := rounding_of(given)) > torch.finfo(torch.float32).eps:
                    # From here on nothing shows that they came in half precision.
                    points = symmetric_points(points, rounding)
            mine = slice(None)
            if pooled:
                points, mine = joined_over_ranks(points, self.process_group)
            if points.numel() == 0:
                return points
            if self.scale and len(points) == 1:
                raise ValueError(
                    "With scale=True, training needs more than one matrix for each channel, got "
                    f"shape {tuple(points.shape)}. Drop a last batch of one, or call .eval()."
                )
            dtype, points = points.dtype, _wide_enough(points, plain(points).mean(0))
            solution = self._mean(points)
            output, dispersion = self._normalized(points, solution.x, None, _smoothly)
            if self._learning():
                with untracked():
                    if dispersion is not None:
                        # Copies of one matrix say nothing about the spread of the data.
                        values = plain(points)
                        copies = (values == values[0]).all(0).flatten(-2).all(-1)
                        dispersion = torch.where(copies, self.running_dispersion, plain(dispersion))
                    self._update(plain(solution.x), dispersion, dtype)
            self._remember(solution)
            return output[mine].to(dtype)

    _train = eager(_training_pass, "SPDBatchNorm in training mode")

    def _mean(self, points: Tensor) -> Solution:
        try:
            return find_mean(points.movedim(0, -3), SPD(), None, None, self._options)
        except ValueError as error:
            fault = error
        # The mean has the batch last, so a bad matrix is looked for again in the caller's order.
        with untracked():
            require_definite(symmetric_points(plain(points), 0.0))
        raise fault

    @eager
    def _evaluate(self, given: Any) -> Tensor:
        with full_precision():
            points = self._checked(given)
            points = symmetric_points(points, rounding_of(given))
            wide = _wide_enough(points, plain(self.running_mean).to(points.dtype))
            statistics = (t.to(wide.dtype) for t in (self.running_mean, self.running_dispersion))
            output = self._normalized(wide, next(statistics), next(statistics), _smoothly)[0]
            output = output.to(points.dtype)
            with untracked():
                lost = suspect = checks.not_finite(plain(output), 2)
                # With `scale`, the logarithm has tested each matrix.
                if not self.scale:
                    suspect = lost | (torch.linalg.cholesky_ex(plain(wide)).info != 0)
                if bool(suspect.any()):
                    self._explain(plain(wide), lost)
            return output

    def _explain(self, points: Tensor, lost: Tensor) -> None:
        """Raise for the cause: the input, the running mean, or else the size of the output."""
        require_definite(points)
        mean = Congruence(plain(self.running_mean).double())
        if not bool(mean.factor.isfinite().all()):
            raise ValueError(
                f"running_mean is not positive definite in {self.running_mean.dtype}. If it was "
                "rounded to that, call .double() on the layer and load or train it again."
            )
        checks.refuse(
            lost,
            "The output is not finite",
            "The matrix is too far from running_mean, for this dtype and running_dispersion, "
            "or a parameter is not finite.",
        )

    def _in_graph(self, points: Tensor) -> Tensor:
        """With no read of a value. Without `scale` it is all products, as ONNX needs."""
        if not torch.jit.is_tracing():  # type: ignore[attr-defined]
            # vmap may have taken the dimension of the batch.
            mapped = not torch.compiler.is_dynamo_compiling() and under_vmap()
            one = mapped and points.ndim == self.running_mean.ndim
            self._require_shape((1, *points.shape) if one else tuple(points.shape))
        mean, dtype = self.running_mean.double(), working_dtype(points.dtype)
        if self.scale:
            return self._normalized(
                points.double(), mean, self.running_dispersion.double(), _plainly
            )[0].to(dtype)
        by_products = not torch.compiler.is_dynamo_compiling()
        transform = inverse_root(mean) if by_products else _plainly(mean, torch.rsqrt)
        if self.log_bias is not None:
            half = 0.5 * sym(self.log_bias.double())
            transform = (exponential(half) if by_products else torch.matrix_exp(half)) @ transform
        return sym(transform @ points.double() @ transform.transpose(-2, -1)).to(dtype)

    def _normalized(
        self, points: Tensor, mean: Tensor, dispersion: Tensor | None, apply: Apply
    ) -> tuple[Tensor, Tensor | None]:
        """The output, and the dispersion that scaled it: the given one, or else the batch's."""
        # The slope of the inverse root leaves the range of the dtype long before the mean does.
        unit = mean.detach().diagonal(0, -2, -1).amax(-1)[..., None, None]
        graded = (
            apply is _smoothly
            and mean.dtype == torch.float64
            and _spans_more_than(_FLOAT64_RANGE, plain(mean))
        )
        root = graded_inverse_root(mean / unit) if graded else apply(mean / unit, torch.rsqrt)
        root = root * unit.rsqrt()
        output = root @ points @ root.transpose(-2, -1)
        if self.scale:
            logs = apply(output, torch.log)
            dispersion = logs.square().sum((-2, -1)).mean(0) if dispersion is None else dispersion
            factor = (dispersion + self.eps).rsqrt()
            factor = (
                factor if self.log_scale is None else factor * self.log_scale.to(factor.dtype).exp()
            )
            logs = factor[..., None, None] * logs
            # Older torch has no rule for `matrix_exp` under vmap.
            output = _plainly(logs, torch.exp) if apply is _plainly else torch.matrix_exp(logs)
        if self.log_bias is not None:
            root = torch.matrix_exp(0.5 * sym(self.log_bias.to(output.dtype)))
            output = root @ output @ root
        return sym(output), dispersion

    def _checked(self, given: Any) -> Tensor:
        points = to_tensor(given, "points")
        if isinstance(given, Tensor):
            require_device(given.device, self.running_mean.device, "points")
        self._require_shape(tuple(points.shape))
        return points.to(self.running_mean.device)

    def _require_shape(self, shape: tuple[int, ...]) -> None:
        channels = tuple(self.running_dispersion.shape)
        is_open = not channels and (
            not self.training or len(shape) == 3 or not self.num_batches_tracked
        )
        if (
            shape[-2:] != (self.size,) * 2
            or len(shape) < 3
            or not (is_open or shape[1:-2] == channels)
        ):
            expected = ", ".join(
                map(str, ("n", *(["..."] if is_open else channels), self.size, self.size))
            )
            raise ValueError(f"points must have shape ({expected}), got {shape}.")

    def _update(self, mean: Tensor, dispersion: Tensor | None, given_in: torch.dtype) -> None:
        count = int(self.num_batches_tracked) + 1
        share = 1 / count if count == 1 or self.momentum is None else self.momentum
        if count > 1:
            # Seen from the batch's mean, the geodesic is a power of the running one.
            frame = Congruence(mean)
            moved = Spectrum.of(
                frame.inward(self.running_mean), lambda values: values.clamp(min=0) ** (1 - share)
            )
            mean = frame.outward(moved.image)
        if not self._can_hold(mean, given_in):
            raise ValueError(self._too_narrow("the mean of points"))
        self._shape_statistics(mean.shape[:-2])
        self.running_mean.copy_(mean)
        if dispersion is not None:
            self.running_dispersion.lerp_(dispersion.to(self.running_dispersion.dtype), share)
        self.num_batches_tracked += 1

    def _can_hold(self, mean: Tensor, given_in: torch.dtype) -> bool:
        """Whether `mean`, rounded to the dtype of the state, still centres the data."""
        state = self.running_mean
        if state.dtype.itemsize >= mean.dtype.itemsize:
            return True
        moved = Congruence(mean).inward(mean.to(state.dtype)) - identity_like(mean)
        narrower = state.dtype.itemsize < given_in.itemsize
        limit = _ROUNDING if narrower else _ROUNDING_LIKE_THE_DATA
        # Half precision rounds even a well-conditioned mean by more than that.
        limit = max(limit, 4 * self.size * eps_of(state))
        return bool((torch.linalg.matrix_norm(moved) <= limit).all())

    def _too_narrow(self, what: str) -> str:
        return (
            f"SPDBatchNorm keeps its running mean in {self.running_mean.dtype}, and {what} is too "
            "ill-conditioned, small or large for that. Call .double() on the layer first."
        )

    def _shape_statistics(self, channels: Sequence[int]) -> None:
        if self.running_dispersion.shape != tuple(channels):
            self.running_mean = self.running_mean.new_zeros(*channels, self.size, self.size)
            self.running_dispersion = self.running_dispersion.new_ones(tuple(channels))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        stored = state_dict.get(prefix + "running_mean")
        if stored is not None and not self.channels and stored.shape[-2:] == (self.size,) * 2:
            self._shape_statistics(stored.shape[:-2])
        super()._load_from_state_dict(state_dict, prefix, *args)
        if stored is None or stored.shape != self.running_mean.shape or stored.is_meta:
            return
        if not self._can_hold(stored.detach(), stored.dtype):
            warnings.warn(self._too_narrow("the stored one"), RuntimeWarning, stacklevel=2)


def _wide_enough(points: Tensor, center: Tensor) -> Tensor:
    """A mean in float32 would have no digits left in the weak directions of stiff matrices."""
    if points.dtype != torch.float32:
        return points
    with untracked():
        # A Cholesky factor does not mind rows in unlike units, but the inverse root does.
        widen = Congruence(center).loses_digits or _spans_more_than(_FLOAT32_RANGE, center)
    return points.double() if widen else points


def _spans_more_than(ratio: float, matrix: Tensor) -> bool:
    least, most = matrix.diagonal(0, -2, -1).aminmax(dim=-1)
    return bool((most > ratio * least).any())


def _smoothly(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    return matrix_function(matrix, Spectrum.of(matrix, function))


def _plainly(matrix: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    values, vectors = torch.linalg.eigh(sym(matrix))
    image: Tensor = (vectors * function(values)[..., None, :]) @ vectors.mT
    return image
