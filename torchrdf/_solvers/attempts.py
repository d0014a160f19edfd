"""Which attempt comes next, from the reasons for a retry and the attempts so far."""

from __future__ import annotations

import enum
from collections.abc import Collection, Sequence

from .._evaluation.candidate import FLOAT64, RetryReason


class Attempt(enum.Enum):
    """After the search, scaled Newton steps.

    `REFINE` takes what the search claimed, and `REFINE_STALLED` also what it gave up on.
    """

    SEARCH = enum.auto()
    REFINE = enum.auto()
    REFINE_STALLED = enum.auto()


def next_attempt(
    retry_reasons: Collection[RetryReason], tried: Sequence[object], chooses: bool
) -> Attempt | str | None:
    """Only a solver that `chooses` its methods is replaced where it has failed far from a zero."""
    offers: dict[Attempt | str, bool] = {
        Attempt.SEARCH: True,
        Attempt.REFINE: not chooses and RetryReason.UNMET_EQUATIONS in retry_reasons,
        Attempt.REFINE_STALLED: chooses
        and (RetryReason.UNMET_EQUATIONS in retry_reasons or RetryReason.STALLED in retry_reasons),
        FLOAT64: RetryReason.LOW_PRECISION in retry_reasons
        or RetryReason.LARGE_ERROR in retry_reasons,
    }
    return _first_untried(offers, tried)


def next_descent(
    retry_reasons: Collection[RetryReason], tried: Sequence[object]
) -> Attempt | str | None:
    """For a minimum. The cost guides the search in any units, so it is never restarted."""
    unsolved = RetryReason.UNMET_EQUATIONS in retry_reasons or RetryReason.STALLED in retry_reasons
    return _first_untried(
        {Attempt.SEARCH: True, Attempt.REFINE_STALLED: unsolved, FLOAT64: bool(retry_reasons)},
        tried,
    )


def _first_untried(
    offers: dict[Attempt | str, bool], tried: Sequence[object]
) -> Attempt | str | None:
    return next((offer for offer, fits in offers.items() if fits and offer not in tried), None)
