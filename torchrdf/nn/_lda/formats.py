"""From the earlier formats of `LDAHead`'s state to the present one, with the same logits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..._base.convert import working_dtype
from .running import LARGEST_RESIDUAL, WARM_UP, RunningState, empty_state
from .shrinkage import oracle_level, squared_correlations
from .statistics import inverse_spread

_FORMAT_1 = "class_weights", "class_means", "within"
_FORMAT_2 = (
    *(*_FORMAT_1, "class_memory", "within_memory", "class_trends"),
    *("sample_count", "moments", "drift", "legacy"),
)
_FORMAT_3 = (*_FORMAT_2, "motion", "shrinkage_level", "ridges", "slopes", "seen")
ENTRIES = {1: _FORMAT_1, 2: _FORMAT_2, 3: _FORMAT_3}
# What a state of format 1 was made for, unless its head was told otherwise.
FORMAT_1_CRITERION, FORMAT_1_SHRINKAGE = "trace_ratio", 0.1
_FORMAT_2_LEVEL_AT_DRIFT = 0.15
_LEAST_WEIGHT = 1e-20


def added_entries(stored: Mapping[str, Any], prefix: str = "") -> dict[str, Tensor]:
    """Those that `stored` lacks if it is of an earlier format; none otherwise."""
    version = 3 if prefix + "slopes" in stored else 2 if prefix + "legacy" in stored else 1
    names = ENTRIES[version]
    if prefix + "sharpness" in stored or not all(prefix + name in stored for name in names):
        return {}
    dtype = stored[prefix + "within"].dtype
    old = {name: stored[prefix + name].detach().to(working_dtype(dtype)) for name in names}
    legacy = old.pop("legacy", old["class_weights"].any())
    classes, width = old["class_means"].shape
    state = empty_state(classes, width, old["within"])._replace(**old)
    if version < 3:
        state = _with_shrinkage_of_format_2(_from_format_1(state) if version < 2 else state)
    state = state._replace(held_out=state.sample_count, recent_weights=state.class_weights)
    added = {name: value.to(dtype, copy=True) for name, value in state._asdict().items()}
    added |= {"seen": state.seen, "legacy": legacy.to(dtype)}
    added["class_count"] = torch.tensor(classes, device=legacy.device)
    return {prefix + name: value for name, value in added.items() if name not in names}


def has_plausible_classes(stored: Mapping[str, Tensor]) -> bool:
    """Whether the tables of classes could have been stored with the rest, and are not bare memory.

    The earlier formats do not say how many classes they had.
    """
    weights, means = stored["class_weights"].double(), stored["class_means"].double()
    memory, is_empty = stored.get("class_memory", weights), not stored["within"].any()
    signs = (weights >= 0) & (memory >= 0) & (memory <= 2 * weights)
    finite = (weights.sum() + means.sum()).isfinite()
    if "slopes" in stored:
        finite &= stored["class_trends"].abs().max() <= 2 * LARGEST_RESIDUAL
    # A weight that was read from random bits is often tiny, and no sum of true ones is.
    return bool(signs.all() and finite and (is_empty or weights.sum() > _LEAST_WEIGHT))


def _from_format_1(state: RunningState) -> RunningState:
    (_, center, _, variance), weights = state.statistics().spread(), state.class_weights
    return state._replace(
        class_memory=weights,
        within_memory=weights.sum(),
        sample_count=weights.sum(),
        moments=torch.stack([center, variance, 0 * center, torch.full_like(center, 3.0)]),
    )


def _with_shrinkage_of_format_2(state: RunningState) -> RunningState:
    """It was worked out when needed, and is now stored. The next samples estimate it anew."""
    shares, center, offsets, variance = state.statistics().spread()
    freedom = (state.sample_count - shares.count_nonzero()).clamp(min=0) + 1
    scale, correlations = squared_correlations(state.within, variance)
    level = oracle_level(correlations.sum(), scale.count_nonzero().clamp(min=1), freedom)
    level = level.maximum(_FORMAT_2_LEVEL_AT_DRIFT * state.drift[1])
    level = level.masked_fill(state.sample_count <= 0, 0.5)
    squares = (offsets * inverse_spread(center, variance)).square()
    tails = (state.moments[3] - shares @ squares.square()) / 3 + (shares @ squares).square()
    of_within = level * tails.clamp(min=1).square()
    ridges = torch.stack([of_within, of_within / freedom.square()])
    return state._replace(
        shrinkage_level=level, ridges=ridges, motion=WARM_UP * state.drift[1].sign()
    )
