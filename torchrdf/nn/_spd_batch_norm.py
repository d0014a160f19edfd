"""Batch normalisation of symmetric positive definite matrices."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from .._base import validation
from .._base.convert import require_device, rounding_of, to_tensor, working_dtype
from .._base.modes import detached, eager, full_precision, is_recording, no_autograd, under_vmap
from .._graph.custom_op import needs_operator, through_operator
from .._graph.results import solution_from
from .._linalg.dense import sym
from .._linalg.sharded import joined_over_ranks, raising_together
from .._means.spd_mean import symmetric_points
from ._layer import SolvingLayer
from ._passes import first_read
from ._spd_normalization import (
    EVALUATION,
    TRAINING,
    Normalization,
    Running,
    can_hold,
    too_narrow,
    training_points,
    updated,
)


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
            validation.integer(size, "size", 1),
            validation.number(eps, "eps", strict=True),
        )
        listed = channels if isinstance(channels, Sequence) else (channels,)
        self.channels = tuple(validation.integer(count, "channels", 1) for count in listed)
        self.momentum = None if momentum is None else validation.number(momentum, "momentum", 0, 1)
        self.affine, self.scale = validation.flag(affine, "affine"), validation.flag(scale, "scale")
        self.sync, self.process_group = validation.flag(sync, "sync"), process_group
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
        with no_autograd():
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
        held = self.running_mean, self.log_bias, self.log_scale
        if isinstance(points, Tensor) and needs_operator(points, *held):
            found = self._train_in_graph(points) if self.training else self._in_graph(points)
            if found is not None:
                return found
        return self._train(points) if self.training else self._evaluate(points)

    @property
    def _settings(self) -> dict[str, Any]:
        parameters = {"log_bias": self.log_bias, "log_scale": self.log_scale}
        return {**parameters, "scale": self.scale, "eps": self.eps}

    @property
    def _running(self) -> Running:
        return Running(self.running_mean, self.running_dispersion, self.num_batches_tracked)

    @property
    def _is_pooled(self) -> bool:
        return self.sync and dist.is_available() and dist.is_initialized()

    @partial(eager, name="SPDBatchNorm")
    def _train(self, given: Any) -> Tensor:
        together = raising_together(self.running_mean.device, self.process_group)
        with full_precision():
            with together if self._is_pooled else nullcontext():
                points = training_points(self._checked(to_tensor(given, "points"), given), given)
            mine = slice(None)
            if self._is_pooled:
                points, mine = joined_over_ranks(points, self.process_group)
            if points.numel() == 0:
                return points
            batch = Normalization(**self._settings).of_batch(points, self._options)
            if self._learning():
                with no_autograd():
                    state = updated(self._running, detached(points), batch, self.momentum)
                    for name, value in zip(Running._fields, state):
                        self._store(name, value)
            self._remember(batch.solution)
            return batch.output[mine]

    @partial(eager, name="SPDBatchNorm")
    def _evaluate(self, given: Any) -> Tensor:
        with full_precision():
            points = self._checked(to_tensor(given, "points"), given)
            points = symmetric_points(points, rounding_of(given))
            return Normalization(**self._settings).by_running_mean(points, *list(self._running)[:2])

    def _train_in_graph(self, points: Tensor) -> Tensor | None:
        shape, channels = tuple(points.shape), tuple(self.running_dispersion.shape)
        self._require_shape(shape, is_open=not channels)
        if self._is_pooled or self._needs_replay():
            return None
        if points.numel() == 0:
            return points.to(working_dtype(points.dtype))
        state = list(self._running)
        state = first_read(state, "SPDBatchNorm") if self._learning() else state
        found = through_operator(
            TRAINING,
            points=points.movedim(0, -3),
            **dict(zip(Running._fields, state)),
            **self._settings,
            momentum=self.momentum,
            adds_channels=bool(shape[1:-2] != channels),
            options=self._options.named(),
        )
        if found is None:
            return None
        if self._learning():
            self._store("running_mean", found["running_mean"])
            self._store("running_dispersion", found["running_dispersion"])
            self._store("num_batches_tracked", found["num_batches_tracked"].flatten()[0])
        self._remember(solution_from(found, found["x"]))
        return found["output"].movedim(-3, 0)

    def _in_graph(self, points: Tensor) -> Tensor | None:
        # vmap may have taken the dimension of the batch.
        alone = under_vmap() and points.ndim == self.running_mean.ndim
        points = points[None] if alone else points
        if not torch.jit.is_tracing():  # type: ignore[attr-defined]
            self._require_shape(tuple(points.shape), is_open=self.running_dispersion.ndim == 0)
        if not (self.scale or torch.compiler.is_dynamo_compiling()) and is_recording():
            output = Normalization(**self._settings).by_products(points, self.running_mean)
        else:
            statistics = dict(zip(Running._fields, list(self._running)[:2]))
            moved = points.movedim(0, -3)
            found = through_operator(EVALUATION, points=moved, **statistics, **self._settings)
            if found is None:
                return None
            output = found["output"].movedim(-3, 0)
        return output[0] if alone else output

    def _checked(self, points: Tensor, given: Any) -> Tensor:
        if isinstance(given, Tensor):
            require_device(given.device, self.running_mean.device, "points")
        is_open = self.running_dispersion.ndim == 0 and (
            not self.training or points.ndim == 3 or not self.num_batches_tracked
        )
        self._require_shape(tuple(points.shape), is_open)
        return points.to(self.running_mean.device)

    def _require_shape(self, shape: tuple[int, ...], is_open: bool) -> None:
        """An open layer takes any channels."""
        fits = is_open or shape[1:-2] == tuple(self.running_dispersion.shape)
        if shape[-2:] != (self.size,) * 2 or len(shape) < 3 or not fits:
            channels = ["..."] if is_open else self.running_dispersion.shape
            expected = ", ".join(map(str, ["n", *channels, self.size, self.size]))
            raise ValueError(f"points must have shape ({expected}), got {shape}.")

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
        if not can_hold(dtype := self.running_mean.dtype, stored.detach(), stored.dtype):
            warnings.warn(too_narrow(dtype, "the stored one"), RuntimeWarning, stacklevel=2)
