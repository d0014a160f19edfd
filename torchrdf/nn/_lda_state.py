"""The buffers of `LDAHead`, their earlier format, and the solve that is kept for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from .._base.convert import working_dtype
from .._base.modes import mutation_counts, plain
from .._base.private import copies, copy_each
from .._problems.lda.discriminant import Discriminant
from .._problems.lda.running import RunningState
from .._problems.lda.statistics import ClassStatistics, Marginals

STATE = tuple(field.name for field in fields(RunningState))
FORMAT_1 = ("class_weights", "class_means", "within")
_WEIGHTS = ("class_weights", "class_memory", "within_memory")
# The buffers that the map depends on. The last four change only along with the others.
SOURCES = (
    *("within", "class_means", "class_weights", "priors"),
    *("sample_count", "moments", "drift", "legacy"),
)
_WATCHED = 4


def state_shapes(classes: int, width: int) -> dict[str, tuple[int, ...]]:
    table = (classes, width)
    shapes = (classes,), table, (width, width), (), (4, width), (classes,), (), table, (2,)
    return dict(zip(STATE, shapes, strict=True))


def read_state(buffers: Mapping[str, Any], dtype: torch.dtype) -> RunningState:
    """A copy, since a graph may hold on to it while the buffers move on."""
    return RunningState(*copies([plain(buffers[name]).to(dtype) for name in STATE]))


def narrowed(state: RunningState, dtype: torch.dtype) -> RunningState:
    """`state` in the dtype of the buffers."""
    if dtype.itemsize >= state.within.dtype.itemsize:
        return state.to(dtype)
    # Only the ratios of the weights matter, so a narrow dtype need not overflow on them.
    room = torch.finfo(dtype).max / 2
    factor = (room / state.class_weights.sum()).clamp(max=1)
    weights = {name: getattr(state, name) * factor for name in _WEIGHTS}
    state = replace(state, sample_count=state.sample_count.clamp(max=room), **weights).to(dtype)
    if not torch.stack([value.isfinite().all() for value in state.entries().values()]).all():
        raise ValueError(f"The statistics of features overflow the layer's {dtype}.")
    return state


def write_state(buffers: Mapping[str, Any], state: RunningState) -> None:
    entries = narrowed(state, buffers["within"].dtype).entries()
    copy_each([buffers[name] for name in entries], list(entries.values()))


def added_since_format_1(stored: Mapping[str, Any], prefix: str = "") -> dict[str, Tensor]:
    """The entries that `stored` lacks if it is of format 1; none otherwise."""
    if prefix + "legacy" in stored or not all(prefix + name in stored for name in FORMAT_1):
        return {}
    old = [stored[prefix + name].detach() for name in FORMAT_1]
    statistics = ClassStatistics(*(value.to(working_dtype(old[2].dtype)) for value in old))
    _, center, _, variance = statistics.spread
    moments = torch.stack([center, variance, 0 * center, torch.full_like(center, 3.0)])
    state = RunningState.of(statistics, Marginals(statistics.weights.sum(), moments))
    added = state.entries() | {"legacy": statistics.weights.any()}
    return {
        prefix + name: value.to(old[2].dtype, copy=True)
        for name, value in added.items()
        if name not in FORMAT_1
    }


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
        self._values = [plain(source).clone() for source in sources]
        self._watch(sources)

    def is_untouched(self, sources: Sequence[Tensor]) -> bool:
        """A quick test. Writing through `.data` leaves no mark, but moves some variances."""
        return _marks(sources[:_WATCHED]) == self._marks and torch.equal(*self._variances)

    def holds_for(self, sources: Sequence[Tensor]) -> bool:
        """Compare the values. If they are the same, `sources` pass the quick test from now on."""
        same = len(sources) == len(self._values) and all(
            (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(plain(a), b)
            for a, b in zip(sources, self._values)
        )
        if same:
            self._watch(sources)
        return same

    def _watch(self, sources: Sequence[Tensor]) -> None:
        self.sources = [plain(source) for source in sources]
        self._marks = _marks(self.sources[:_WATCHED])
        now, then = (t[0].diagonal()[:: 1 + len(t[0]) // 32] for t in (self.sources, self._values))
        self._variances = now, then.clone()


def _marks(sources: Sequence[Tensor]) -> list[int]:
    return [*map(Tensor.data_ptr, sources), *mutation_counts(sources)]
