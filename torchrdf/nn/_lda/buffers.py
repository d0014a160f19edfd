"""The buffers of `LDAHead`, and the solve that is kept for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.modes import detached, mutation_counts, under_transform
from ..._base.private import copies, copy_each
from .discriminant import Discriminant
from .running import RunningState

STATE = RunningState._fields
# The buffers that the map depends on. Those after the first four change only along with them.
SOURCES = (
    *("within", "class_means", "class_weights", "priors"),
    *("sample_count", "shrinkage_level", "ridges", "slopes", "drift", "legacy"),
    *("shrinkage_share", "sharpness", "unreviewed", "held_out"),
)
_WATCHED = 4


def cast(state: RunningState, dtype: torch.dtype) -> RunningState:
    """`state` in `dtype`. The filter, which comes last, holds integers."""
    if dtype == state.within.dtype:
        return state
    if dtype.itemsize > state.within.dtype.itemsize:
        return RunningState._make([*(value.to(dtype) for value in state[:-1]), state.seen])
    # Only the ratios of the weights matter, so a narrow dtype need not overflow on them.
    room = torch.finfo(dtype).max / 2
    factor = (room / state.class_weights.sum()).clamp(max=1)
    state = state._replace(
        class_weights=state.class_weights * factor,
        recent_weights=state.recent_weights * factor,
        class_memory=state.class_memory * factor,
        within_memory=state.within_memory * factor,
        sample_count=state.sample_count.clamp(max=room),
        held_out=state.held_out.clamp(max=room),
        ridges=state.ridges.clamp(max=room),
    )
    values = [value.to(dtype) for value in state[:-1]]
    if not torch.stack([value.isfinite().all() for value in values]).all():
        raise ValueError(f"The statistics of features overflow the layer's {dtype}.")
    return RunningState._make([*values, state.seen])


def read_state(buffers: Mapping[str, Any], dtype: torch.dtype) -> RunningState:
    """A copy, since a graph may hold on to it while the buffers move on."""
    values = [buffers[name] for name in STATE]
    *values, seen = map(detached, values) if under_transform() else values
    return RunningState._make([*copies([value.to(dtype) for value in values]), seen])


def write_state(buffers: Mapping[str, Any], state: RunningState) -> None:
    *values, seen = cast(state, buffers["within"].dtype)
    copy_each([buffers[name] for name in STATE[:-1]], values)
    if seen is not buffers["seen"]:
        buffers["seen"].copy_(seen)


class Solved:
    """The discriminant of a head's buffers, and a way to tell that they have changed since.

    `absent` marks the classes without samples if the state is of format 1, else it is None.
    """

    def __init__(
        self,
        sources: Sequence[Tensor],
        settings: tuple[Any, ...],
        discriminant: Discriminant,
        weight: Tensor,
        bias: Tensor,
        absent: Tensor | None,
    ) -> None:
        self.settings, self.discriminant = settings, discriminant
        self.weight, self.bias, self.absent = weight.contiguous(), bias, absent
        self._values = [detached(source).clone() for source in sources]
        self._watch(sources)

    def is_untouched(self, sources: Sequence[Tensor]) -> bool:
        """A quick test. Writing through `.data` leaves no mark, so some values are compared."""
        return _marks(sources[:_WATCHED]) == self._marks and all(map(torch.equal, *self._glimpse))

    def holds_for(self, sources: Sequence[Tensor]) -> bool:
        """Compare the values. If they are the same, `sources` pass the quick test from now on."""
        same = len(sources) == len(self._values) and all(
            (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(detached(a), b)
            for a, b in zip(sources, self._values)
        )
        if same:
            self._watch(sources)
        return same

    def _watch(self, sources: Sequence[Tensor]) -> None:
        self.sources = [detached(source) for source in sources]
        self._marks = _marks(self.sources[:_WATCHED])
        # Statistics change all together, but given priors may change alone.
        within, *others = self.sources[:_WATCHED]
        views = [within.diagonal()[:: 1 + len(within) // 32], *(t for t in others[2:] if t.ndim)]
        self._glimpse = views, [view.clone() for view in views]


def _marks(sources: Sequence[Tensor]) -> list[int]:
    return [*map(Tensor.data_ptr, sources), *mutation_counts(sources)]
