"""From class statistics to the projection and the affine map that gives the logits."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.modes import no_autograd
from ..._base.solution import Solution
from ..._eigen.basis import Choice
from ..._eigen.principal_subspace import PrincipalProblem
from ..._eigen.trace_ratio import TraceRatioProblem
from ..._linalg.cholesky import solve_factored
from ..._linalg.dense import identity_like, sym, trace_product
from ..._linalg.operators import DenseOperator
from ..._options import Options
from ...fields._oja import OjaEvaluator
from ...fields._trace_ratio import TraceRatioEvaluator
from .shrinkage import Shrinkage, shrunk
from .statistics import ClassStatistics, inverse_spread

# How far the logit of a class without samples lies below the others.
ABSENT_MARGIN = 20.0


class Criterion(NamedTuple):
    """Which projection is wanted, and how it is to be found."""

    rank: int
    fisher: bool
    is_detached: bool
    options: Options

    def is_closed_form(self, classes: int, width: int) -> bool:
        """Fisher's projection of full rank loses nothing, so the logits can do without it."""
        return self.fisher and self.rank >= min(classes - 1, width)


class Projection(NamedTuple):
    """`matrix` acts on standardised features. `between` and `within` gave the ratio."""

    matrix: Tensor
    between: Tensor
    within: Tensor
    solution: Solution


class Discriminant:
    """Standardises and shrinks at once, and solves for the projection when it is needed.

    With a `warm_start`, which may be zero, the projection is for logits only and has any basis.
    """

    def __init__(
        self,
        statistics: ClassStatistics,
        shrinkage: Shrinkage,
        criterion: Criterion,
        warm_start: Tensor | None = None,
    ) -> None:
        self.criterion, self.shrinkage, self.warm_start = criterion, shrinkage, warm_start
        self.spread = statistics.spread()
        self.shares, self.center, offsets, variance = self.spread
        self.scale = inverse_spread(self.center, variance)
        self.offsets = offsets * self.scale
        within = statistics.within * self.scale * self.scale[:, None]
        self.within, self.root = shrunk(within, self.scale, shrinkage)

    @cached_property
    def projection(self) -> Projection:
        between, within = (self.offsets.mT * self.shares) @ self.offsets, self.within
        criterion = self.criterion
        if criterion.fisher:
            root = torch.linalg.cholesky_ex(within).L
            whitening = torch.linalg.solve_triangular(root, identity_like(root), upper=False)
            between, within = whitening @ between @ whitening.mT, identity_like(root)
        pair = (between.detach(), within.detach()) if criterion.is_detached else (between, within)
        solution = _solve(
            pair[: 2 - criterion.fisher], criterion.rank, self.warm_start, criterion.options
        )
        matrix = whitening.mT @ solution.x if criterion.fisher else solution.x
        return Projection(matrix, between, within, solution)

    @property
    def needed_solution(self) -> Solution | None:
        """The solve, if the logits rest on it or the user has given options for it."""
        closed = self.criterion.is_closed_form(*self.offsets.shape)
        return None if closed and self.criterion.options.are_default else self.projection.solution

    def transform(self, features: Tensor) -> Tensor:
        return (features - self.center) @ (self.scale[:, None] * self.projection.matrix)

    def ratio(self) -> Tensor:
        found = self.projection
        x = found.solution.x
        return (trace_product(x, found.between @ x) / trace_product(x, found.within @ x))[0, 0]

    @cached_property
    def likelihoods(self) -> tuple[Tensor, Tensor]:
        """The weight and bias of the log-likelihoods of Gaussians with one covariance.

        A class without samples is taken to lie at the centre.
        """
        if self.criterion.is_closed_form(*self.offsets.shape):
            within = self.within.detach() if self.criterion.is_detached else self.within
            directions = solve_factored(within, self.root, self.offsets)
        else:
            found = self.projection
            x = found.solution.x
            precision = torch.linalg.inv_ex(x.mT @ found.within @ x).inverse
            directions = self.offsets @ found.matrix @ precision @ found.matrix.mT
        weight = directions * self.scale
        return weight, -0.5 * (directions * self.offsets).sum(1) - weight @ self.center

    def distances(self, features: Tensor) -> Tensor:
        """The squared Mahalanobis distances `(n, K)`; infinite to a class without samples."""
        root, absent = self.root.to(features.dtype), self.shares == 0
        x, means = (
            torch.linalg.solve_triangular(root.mT, rows.to(root.dtype), upper=True, left=False)
            for rows in ((features - self.center) * self.scale, self.offsets)
        )
        partial = torch.addmm(means.square().sum(1), x, means.mT, alpha=-2)
        least, nearest = partial.masked_fill(absent, torch.inf).min(1, keepdim=True)
        # The expanded square loses the digits of a short distance, so that one is taken directly.
        shortest = (x - means[nearest[:, 0]]).square().sum(1, keepdim=True)
        return (partial - least + shortest).masked_fill(absent, torch.inf)

    def explained_variance(self) -> Tensor:
        """The variance between classes over that within them, along each of Fisher's directions."""
        rows = self.offsets * self.shares.sqrt()[:, None]
        whitened = torch.linalg.solve_triangular(self.root.mT, rows, upper=True, left=False)
        values: Tensor = torch.linalg.svdvals(whitened)
        return values.square()

    def posteriors(self, factor: Tensor | float, log_prior: Tensor) -> tuple[Tensor, Tensor]:
        """The weight and bias of the logits: `factor` times the likelihoods, and the prior."""
        (weight, bias), present = self.likelihoods, self.shares > 0
        weight, bias = factor * weight, factor * bias + log_prior
        # The mean of the other logits is affine, and never above their largest.
        below = self.shares @ bias - ABSENT_MARGIN * present.any()
        weight = torch.where(present[:, None], weight, self.shares @ weight)
        return weight, torch.where(present, bias, below)


def _solve(pair: tuple[Tensor, ...], rank: int, start: Tensor | None, options: Options) -> Solution:
    """The best trace ratio of two matrices. Over the identity, that is one's principal subspace."""
    operators = [DenseOperator(sym(matrix)) for matrix in pair]
    choice = Choice.NEAREST if start is None else Choice.ANY
    field = (TraceRatioEvaluator if pair[1:] else OjaEvaluator)(operators, -1.0)
    with no_autograd():
        start = start if start is not None and start.any() else None
    # Absent classes and dead features close the gap in directions that no logit uses.
    return (TraceRatioProblem if pair[1:] else PrincipalProblem)(
        field, rank, options, start, choice=choice, expect_ties=True, own_start=True
    ).solve()
