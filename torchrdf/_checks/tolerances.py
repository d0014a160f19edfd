"""Every tolerance on which a success rests."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Levels(NamedTuple):
    """Backward errors: how far x may have to move, relative to its size, to explain a residual.

    Attributes:
        aim: what a search aims for; some way above rounding, so that it can be reached.
        stalled: what is accepted once no method makes progress.
        noisy: the most that is accepted if the field's own measured rounding explains it.
        tie, tie_of_terms: eigenvalues are equal if they differ by this share of their size, or
            by that of the terms that sum to them. In float64 that is all that rounding keeps from
            being resolved. In float32 it is only the rounding of the matrix itself, since float64
            can resolve the rest.
        cluster: eigenvalues that differ by this share of their size are left mixed, with a
            warning, if no method can part them.
    """

    aim: float
    stalled: float
    noisy: float
    tie: float
    tie_of_terms: float
    cluster: float

    def tie_width(self, values: Tensor, terms: Tensor) -> Tensor:
        return (self.tie * values.abs()).maximum(self.tie_of_terms * terms)


LEVELS = {
    torch.float64: Levels(
        aim=1e-13, stalled=1e-9, noisy=1e-6, tie=1e-13, tie_of_terms=1e-13, cluster=1e-6
    ),
    torch.float32: Levels(
        aim=1e-6, stalled=2.5e-5, noisy=1e-3, tie=2e-6, tie_of_terms=2.4e-7, cluster=1e-4
    ),
}

# A cluster near zero is measured by the terms that sum to its values, as a stalled residual is.
CLUSTER_OF_TERMS = LEVELS[torch.float64].stalled

# The factor by which a size that is estimated from random probes may be off.
MARGIN = 4.0

# The largest estimated relative error of a subspace or a derivative that counts as right.
ACCURACY = 3e-3

# The error of a computed sum or product, in roundings of its terms. Less than this is noise.
ROUNDINGS = 16.0

# A small share of `ACCURACY`, for an error that is only one of several in an answer.
NEGLIGIBLE_ERROR = ACCURACY / 16

# How far a recomputed residual may lie above what a method aimed for. Its own estimate and the
# scale of the problem may each be off by `MARGIN`.
RESIDUAL_SLACK = 16.0

# Beyond this `rounding_radius`, x is too near its manifold's boundary for an error to be measured.
MAX_ROUNDING_RADIUS = ACCURACY / 64
