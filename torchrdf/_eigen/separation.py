"""Accept an answer whose gaps are all wide beside its residuals.

By the sin θ theorem of Davis and Kahan it is then right, and the least gap is all that needs
reading. `_checks/subspace_error.py` weighs any other answer pair by pair.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._base.solution import Status
from .._checks.subspace_error import RESOLVED_GAP, close_gap, least_gap, tie_widths, wide_gap
from .._checks.tolerances import LEVELS, MARGIN
from .._eigensolvers.deflation import Deflation
from .._eigensolvers.task import Eigenpairs
from .._linalg.dense import column_dot, safe_norm
from .answer import Subspace, field_of
from .basis import BasisRule


@dataclass(frozen=True)
class GapTest:
    """For p columns of a matrix that was `given_in` some dtype, and may be `tracked`."""

    p: int
    rule: BasisRule
    given_in: torch.dtype
    tracked: bool

    def passed(self, found: Subspace, pairs: Eigenpairs, errors: Tensor) -> Subspace | None:
        """`found`, with nothing left to check. `errors` are the columns' norms in `E X - X Λ`."""
        assert pairs.norm is not None
        p, copies, norm = self.p, self.rule.copies, pairs.norm
        among = slice(p - 1 if self.rule.any_basis else copies - 1, p, copies)
        steps = pairs.values[..., : p + 1].diff()[..., among]
        if (gap := least_gap(steps, errors, norm)) > wide_gap(self.given_in):
            return replace(found, pairs=pairs, values=pairs.values[..., :p])
        field, point, sizes = field_of(found), found.point, norm
        if not (field.is_widened or (norm.dtype == torch.float64 and gap > RESOLVED_GAP)):
            return None
        # A small value has more digits in its Rayleigh quotient.
        values = column_dot(point.x, field.combine(point.x, point.carry))
        if gap <= MARGIN * close_gap(norm.dtype, self.given_in) and (
            self.tracked or gap <= RESOLVED_GAP
        ):
            sizes = field.term_sizes(point, point.x).maximum(values.abs())
        if gap <= RESOLVED_GAP:
            # Nothing rests on a gap that is a tie in float32, as among the zeros of a low rank.
            widths = LEVELS[self.given_in].tie_width(values, sizes)[..., among]
            if not least_gap(steps + widths[..., : steps.shape[-1]], errors, norm) > RESOLVED_GAP:
                return None
        proven = replace(found, pairs=pairs, values=values)
        if not self.tracked:
            return proven
        # What is told apart here may still tie for the input as it was given, and for its loss.
        ties = tie_widths(values, sizes, self.given_in)
        return replace(proven, field=field.knowing(Deflation(pairs, True, ties.edge)), ties=ties)

    def passed_after_iteration(self, found: Subspace, pairs: Eigenpairs) -> Subspace | None:
        """The same for an iteration, whose values are those of the Rayleigh quotient."""
        values = found.rayleigh.diagonal(0, -2, -1)
        mixing = safe_norm(found.rayleigh - values.diag_embed(), (-2,))
        error = field_of(found).lengths(found.point.value) + mixing + pairs.error
        # Unlike a decomposition's, this error may be far above rounding, and gradients add it up.
        error = (MARGIN * error).masked_fill(found.status != Status.CONVERGED, torch.inf)
        values = torch.cat([values[..., None, :], pairs.values[..., self.p :]], -1)
        norm = found.scale.maximum(values.abs().amax(-1, keepdim=True))
        return self.passed(found, replace(pairs, values=values, norm=norm), error)
