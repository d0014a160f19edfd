"""The principal subspace of samples."""

from __future__ import annotations

import math

from torch import Tensor

from .._base.solution import Resume, Solution
from .._linalg.composite import Gram
from .._linalg.dense import sym
from .._linalg.operators import DenseOperator, Operator
from .._options import Options
from ..fields._oja import OjaEvaluator
from .basis import Choice
from .principal_subspace import PrincipalProblem

# Up to this many features, the covariance and LAPACK beat LOBPCG on the samples.
_FEW_FEATURES = 512
# So they do up to this many features for each wanted column.
_FEATURES_A_COLUMN = 100


def sample_subspace(
    samples: Tensor,
    rank: int,
    center: bool,
    previous: Tensor | None,
    options: Options,
    resume: Resume | None = None,
) -> Solution:
    """The leading subspace of `samples`, in the basis nearest to `previous` if there is one.

    `resume` is what the solve that gave `previous` has left.
    """
    count, features = samples.shape[-2:]
    rows = samples - samples.mean(-2, keepdim=True) if center else samples
    rows = rows / math.sqrt(count)
    # Forming the covariance costs as much as features / (2 rank) products with the samples.
    formed = count >= features and features <= max(_FEW_FEATURES, _FEATURES_A_COLUMN * rank)
    covariance: Operator = DenseOperator(sym(rows.mT @ rows)) if formed else Gram(rows)
    start = previous if features > _FEW_FEATURES or not options.are_default else None
    field = OjaEvaluator([covariance], -1.0)
    earlier = None if start is None else resume
    return PrincipalProblem(
        field,
        rank,
        options,
        start,
        previous,
        choice=Choice.NEAREST_OR_RITZ,
        own_start=True,
        earlier=earlier,
    ).solve()
