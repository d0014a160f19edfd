"""What follows a doubt. Pure functions of a few facts."""

from __future__ import annotations

import enum
from collections.abc import Collection, Sequence

from .._evaluation.candidate import FLOAT64, Doubt


class Attempt(enum.Enum):
    """After the search, scaled Newton steps.

    `POLISH` takes what the search claimed, and `RESCUE` also what it gave up on.
    """

    SEARCH = enum.auto()
    POLISH = enum.auto()
    RESCUE = enum.auto()


def next_attempt(
    doubts: Collection[Doubt], tried: Sequence[object], chooses: bool
) -> Attempt | str | None:
    """Only a solver that `chooses` its methods is replaced where it has failed far from a zero."""
    offers: dict[Attempt | str, bool] = {
        Attempt.SEARCH: True,
        Attempt.POLISH: not chooses and Doubt.EQUATIONS in doubts,
        Attempt.RESCUE: chooses and (Doubt.EQUATIONS in doubts or Doubt.STALLED in doubts),
        FLOAT64: Doubt.DIGITS in doubts or Doubt.ERROR in doubts,
    }
    return _first_untried(offers, tried)


def next_descent(doubts: Collection[Doubt], tried: Sequence[object]) -> Attempt | str | None:
    """For a minimum. The cost guides the search in any units, so it is never restarted."""
    unsolved = Doubt.EQUATIONS in doubts or Doubt.STALLED in doubts
    return _first_untried(
        {Attempt.SEARCH: True, Attempt.RESCUE: unsolved, FLOAT64: bool(doubts)}, tried
    )


def _first_untried(
    offers: dict[Attempt | str, bool], tried: Sequence[object]
) -> Attempt | str | None:
    return next((offer for offer, fits in offers.items() if fits and offer not in tried), None)
