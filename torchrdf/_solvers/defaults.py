"""The order of the methods. Each stage takes the problems that the earlier ones gave up on.

The choice rests on the geometry, on whether there is a batch, and on what a Jacobian costs. The
size of a batch, the scale of a field and who wrote it play no part.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from .._evaluation.evaluator import Evaluator
from .._linalg.dense_model import DenseOrder, fits_dense
from ..manifolds._space import Space
from .anderson import Anderson
from .lbfgs import LBFGS, WhileSymmetric
from .levenberg_marquardt import LevenbergMarquardt
from .method import Patience, Stage, preconditioned_first
from .newton import Newton
from .prp import PRP, SpectralPRP
from .steihaug import Steihaug


def default_stages(field: Evaluator, space: Space, newton: Newton, prp: PRP) -> Iterable[Stage]:
    """For a zero."""
    # A dense Jacobian is cheap for few unknowns, so there is less reason to wait.
    few = 4 + space.size if space.flat else 10 + 3 * space.size
    secant = [
        Stage(WhileSymmetric, Patience(min(few, 150) if space.flat else _plateau(space))),
        Stage(Anderson, Patience(min(few, 80)), only_unsuited=True),
    ]
    krylov = Stage(newton._init, Patience(4 if space.batch else 6))
    if field.prefers_newton or newton.preconditioner is not None:
        return preconditioned_first(field, [krylov], [krylov, *secant, krylov])
    if space.flat:
        # A batch waits for its slowest line search, and periodic mixing has none.
        first = partial(Anderson, period=10) if space.batch else partial(SpectralPRP, prp)
        secant.insert(0, Stage(first, Patience(14 if space.batch else 8), tentative=True))
    later = _after_secant_steps(space, secant[-1], krylov, prp)
    return preconditioned_first(field, [*secant, krylov], chain(secant, later))


def _after_secant_steps(space: Space, anderson: Stage, krylov: Stage, prp: PRP) -> Iterator[Stage]:
    afresh = Stage(prp._init, Patience(min(8 * space.size, 60)), from_start=True)
    if fits_dense(space, DenseOrder.SEARCH):
        plain, balanced = (
            Stage(partial(LevenbergMarquardt, balanced=rows), scales=True) for rows in (False, True)
        )
        restarts = [replace(stage, from_start=True) for stage in (plain, balanced)]
        yield from [balanced, *restarts * (space.size > 1), afresh, balanced]
        if space.size > 1:
            yield from [replace(anderson, from_start=True, only_unsuited=False), balanced]
    elif space.x.numel() > space.size:
        # Every further stage would be paid for by the whole batch.
        yield from [krylov, Stage(prp._init, Patience(20))]
    else:
        yield from [krylov, replace(krylov, from_start=True), afresh, krylov]


@dataclass(frozen=True)
class Descent:
    """For a minimum: L-BFGS, and then a trust region."""

    from_stage: int = 0

    _needs_scale = False

    def _stages(self, field: Evaluator, space: Space) -> Iterable[Stage]:
        stages = [
            Stage(LBFGS, Patience(_plateau(space))),
            Stage(Steihaug, Patience(100), scales=True),
        ]
        return preconditioned_first(field, stages[self.from_stage :], stages[self.from_stage :])


def _plateau(space: Space) -> int:
    """The steps for which a gradient may keep its size, as it does at a small gap."""
    return 50 + min(2 * space.size, 150)
