"""The part of `LDAHead` that evaluation needs: its buffers, and the affine map that they give."""

from __future__ import annotations

import contextlib
import math
import operator
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from ..._base import validation
from ..._base.convert import working_dtype
from ..._base.modes import (
    any_flagged,
    detached,
    full_precision,
    in_autocast,
    is_exporting,
    is_ordinary,
    is_recording,
    no_autograd,
    uncompiled,
    under_transform,
    unrecorded,
)
from ..._base.precision import exactly
from .._layer import SolvingLayer
from .buffers import SOURCES, Solved, read_state
from .classifier import AffineMap
from .discriminant import ABSENT_MARGIN
from .formats import ENTRIES, added_entries, has_plausible_classes
from .inputs import checked_features, require_width
from .running import RunningState

_pick_sources = operator.itemgetter(*SOURCES)
_OUT_OF_DATE = (
    "LDAHead's statistics or settings have changed since it last solved, and a traced or "
    "compiled graph cannot solve. Call head.eval() again first."
)


@torch.library.custom_op(
    "torchrdf::if_current", mutates_args=(), schema="(Tensor bias, Tensor current) -> Tensor"
)
def _if_current(bias: Tensor, current: Tensor) -> Tensor:
    """An ordinary error from within a compiled graph."""
    if not bool(current):
        raise RuntimeError(_OUT_OF_DATE)
    return bias.clone()


_if_current.register_fake(lambda bias, current: torch.empty_like(bias))


class AffineLayer(SolvingLayer):
    """Keeps the map of the running state, and solves again when that state has changed.

    A graph cannot solve, so it reads the map from unsaved buffers. Those are brought up to date
    whenever the layer enters evaluation mode, or is changed by a method while in it.
    """

    in_features: int
    num_classes: int
    within: Tensor
    legacy: Tensor
    class_count: Tensor
    _weight: Tensor
    _bias: Tensor
    _variances: Tensor
    _solved: Solved | None
    _from_meta: bool
    # The latest answer of `_is_legacy`, for a graph, which cannot ask.
    _was_legacy = False

    def reset_parameters(self) -> None:
        raise NotImplementedError

    def _settings(self) -> tuple[Any, ...]:
        raise NotImplementedError

    def _solve(self, state: RunningState) -> AffineMap:
        raise NotImplementedError

    def _is_legacy(self) -> bool:
        """Whether the statistics come from format 1. Averaging can leave a fraction here."""
        with no_autograd():
            self._was_legacy = not self.legacy.is_meta and float(detached(self.legacy)) > 0.5
        return self._was_legacy

    def _register_map(self) -> None:
        self._solved = None
        table = (self.num_classes, self.in_features)
        for name, shape in ("_weight", table), ("_bias", table[:1]), ("_variances", table[1:]):
            zeros = self.within.new_zeros(shape, dtype=working_dtype(self.within.dtype))
            self.register_buffer(name, zeros, persistent=False)

    def to_linear(self) -> nn.Linear:
        """An `nn.Linear` with the logits of evaluation mode, which shares nothing with the head.

        Example:
            Halfway between two classes of one size, both are as likely:

            >>> head = rdf.nn.LDAHead(1, 2).fit(torch.tensor([[0.0], [2], [3], [5]]), [0, 0, 1, 1])
            >>> head.to_linear()(torch.tensor([2.5])).detach().softmax(-1)
            tensor([0.5000, 0.5000])
        """
        solved, like = self._current(), self.within
        with no_autograd():
            # On the meta device, the initial values draw no random numbers.
            layer = nn.Linear(self.in_features, self.num_classes, device="meta")
            layer.weight, layer.bias = (
                nn.Parameter(value.to(like.dtype, copy=True, memory_format=torch.contiguous_format))
                for value in (solved.weight, solved.bias)
            )
        return layer.train(self.training)

    def train(self, mode: bool = True) -> Self:
        super().train(mode)
        self._prepare()
        return self

    def _evaluate(self, features: Any) -> Tensor:
        if torch.compiler.is_dynamo_compiling() or is_recording():
            return self._in_graph(features)
        solved = self._solved
        if (
            solved is not None
            and is_ordinary(features, solved.weight)
            and features.shape[-1:] == (self.in_features,)
            and solved.settings == self._settings()
            and solved.is_untouched(self._sources())
        ):
            logits: Tensor = exactly(logits_of, features, solved.weight, solved.bias, solved.absent)
            if math.isfinite(_total(logits)):
                return logits
        if self.within.is_meta:
            return self._in_graph(features)
        # Under autocast an overflow must reach the loss, where a gradient scaler sees it.
        checked = self._features if in_autocast() else self._finite_features
        with full_precision():
            features = checked(features)
            solved = self._current(features.dtype)
            logits = exactly(logits_of, features, solved.weight, solved.bias, solved.absent)
        return logits

    def _features(self, given: Any) -> Tensor:
        if not (under_transform() and isinstance(given, Tensor)):
            return checked_features(given, self.in_features, self.within.device)
        require_width(given, self.in_features)
        return given.to(working_dtype(given.dtype))

    def _finite_features(self, given: Any) -> Tensor:
        features = self._features(given)
        if not (under_transform() and isinstance(given, Tensor)):
            validation.require_finite(features, "features", 1)
        elif any_flagged(~features.isfinite()):
            raise ValueError("features contains NaN or infinity.")
        return features

    def _in_graph(self, features: Tensor) -> Tensor:
        solved, bias = self._solved, self._bias
        if torch.compiler.is_dynamo_compiling():
            if solved is None or solved.settings != self._settings():
                return self._outside_graph(features)
            # The graph outlives this call, so the test has to be in it.
            same = self.within.diagonal().to(self._variances.dtype) == self._variances
            if is_exporting():
                # An assertion that fails on a GPU would end its context.
                torch._assert_async(same.all().cpu(), _OUT_OF_DATE)
            else:
                bias = _if_current(bias, same.all())
        elif not self.within.is_meta:
            self._require_current()
        absent = None if solved is None or solved.absent is None else self._buffers["class_weights"]
        features = features.to(working_dtype(features.dtype))
        arguments = features, self._weight, bias, None if absent is None else absent == 0
        if not torch.is_autocast_enabled(features.device.type if not features.is_meta else "cpu"):
            return logits_of(*arguments)
        with torch.autocast(features.device.type, enabled=False):
            return logits_of(*arguments)

    @uncompiled(_OUT_OF_DATE)
    def _outside_graph(self, features: Tensor) -> Tensor:
        return self._evaluate(features)

    def _require_current(self) -> None:
        solved, sources = self._solved, self._sources()
        with unrecorded():
            if type(self.within) is not Tensor and type(self._weight) is type(self.within):
                # An exporter has put stand-ins without values in the place of all buffers.
                sources = [] if solved is None else solved.sources
            current = solved is not None and solved.settings == self._settings()
            if not (
                solved and current and type(sources[0]) is Tensor and solved.holds_for(sources)
            ):
                raise RuntimeError(_OUT_OF_DATE)

    def _sources(self) -> list[Tensor]:
        return [source for source in _pick_sources(self._buffers) if source is not None]

    def _current(self, dtype: torch.dtype = torch.float32) -> Solved:
        """The solve for the buffers as they are, in at least `dtype`."""
        self._leave_meta()
        solved, dtype = self._solved, torch.promote_types(dtype, working_dtype(self.within.dtype))
        with full_precision(), no_autograd():
            sources = [detached(source) for source in self._sources()]
            if (
                solved is not None
                and solved.weight.dtype.itemsize >= dtype.itemsize
                and solved.settings == self._settings()
            ):
                if solved.is_untouched(sources):
                    return solved
                if solved.holds_for(sources):
                    return self._publish(solved)
            return self._keep(self._solve(read_state(self._buffers, dtype)))

    def _keep(self, found: AffineMap) -> Solved:
        return self._publish(Solved(self._sources(), self._settings(), *found))

    def _publish(self, solved: Solved) -> Solved:
        # New tensors, because a graph may hold the old ones, and copies, because whatever
        # averages buffers writes to these too.
        self._weight, self._bias, self._variances = (
            value.to(working_dtype(self.within.dtype), copy=True).contiguous()
            for value in (solved.weight, solved.bias, detached(self.within).diagonal())
        )
        self._solved = solved
        return solved

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _prepare(self) -> None:
        if self.training or is_recording() or under_transform():
            return
        if all(type(source) is Tensor and not source.is_meta for source in self._sources()):
            # Memory from `to_empty` holds anything. If it is still there, a forward pass says so.
            with contextlib.suppress(ValueError):
                self._current()

    def _leave_meta(self) -> None:
        """Initialise a head from the meta device, as far as no loader has written its buffers.

        Some loaders set them directly, and leave as empty memory those that a checkpoint lacks, or
        has in another size. The covariance is of no use without its classes, so then all goes.
        """
        if not self._from_meta or any(buffer.is_meta for buffer in self.buffers()):
            return
        self._from_meta, version = False, int(self.format_version)
        old = {name: getattr(self, name) for name in ENTRIES.get(version, ())}
        with no_autograd():
            if old and has_plausible_classes(old):
                for name, value in added_entries(old).items():
                    setattr(self, name, value)
            elif version != self._FORMAT or int(self.class_count) != self.num_classes:
                self.reset_parameters()

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._leave_meta()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            # An average of buffers may have rounded it down.
            destination[prefix + "class_count"] = torch.full_like(
                self.class_count, self.num_classes
            )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.within
        super()._apply(fn, recurse)
        if self.within is not before:
            self._register_map()
            if not before.is_meta:
                self._prepare()
        return self


def _total(logits: Tensor) -> float:
    # For one prediction, a kernel costs more than adding in Python.
    few = logits.ndim == 2 and logits.numel() <= 128
    return sum(map(sum, logits.tolist())) if few else logits.sum().item()


def logits_of(features: Tensor, weight: Tensor, bias: Tensor, absent: Tensor | None) -> Tensor:
    if weight.dtype != features.dtype:
        weight, bias = weight.to(features.dtype), bias.to(features.dtype)
    logits = linear(features, weight, bias)
    if absent is None:
        return logits
    lowest = torch.where(absent, torch.inf, logits).amin(-1, keepdim=True)
    return torch.where(absent, lowest - ABSENT_MARGIN, logits)
