"""What a solve returns, and how it fails."""

from __future__ import annotations

import enum
import os
import sys
import warnings
from dataclasses import dataclass, field, replace
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .modes import detached, is_mapped
from .validation import locate

# A line of the user's: its file, number and module, and the warnings that it has had.
Place = tuple[str, int, str, dict[Any, Any]]
_LIBRARIES = tuple(sys.modules[name].__path__[0] + os.sep for name in ("torch", "torchrdf"))


class Status(enum.IntEnum):
    """Why one problem stopped. Compare with `Solution.status`, which holds these values.

    Attributes:
        CONVERGED: a fresh evaluation at `x` meets the tolerance.
        MAX_STEPS: the budget ran out.
        NO_ZERO_FOUND: the residual stopped falling far from zero, or only fades with distance.
        LINE_SEARCH_FAILED: no acceptable step was found.
        PRECISION_LIMIT: the tolerance is below the dtype's rounding, or an operator's noise.
        NON_FINITE: the field or the cost is NaN or infinite at the start.
        STOPPED: the callback returned true. The forward pass neither raises nor warns.
        UNRESOLVED: the residual is small, but rounding may hide a large error.
        UNBOUNDED: the cost went on falling as x ran off or neared a pole.

    Example:
        >>> starts = torch.tensor([[2.0], [-2.0]])
        >>> found = rdf.solve(torch.log, starts, geoopt.Euclidean(1), on_failure="ignore")
        >>> [rdf.Status(value).name for value in found.status.tolist()]
        ['CONVERGED', 'NON_FINITE']
        >>> rdf.Status.CONVERGED.message
        'The residual meets the tolerance.'
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NO_ZERO_FOUND = 2
    LINE_SEARCH_FAILED = 3
    PRECISION_LIMIT = 4
    NON_FINITE = 5
    STOPPED = 6
    UNRESOLVED = 7
    UNBOUNDED = 8

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The residual meets the tolerance.",
    Status.MAX_STEPS: (
        "The step budget ran out. Raise max_steps, restart from solution.x, "
        "or give a preconditioner."
    ),
    Status.NO_ZERO_FOUND: (
        "The residual stopped falling far from zero, so the field may have no zero near here. "
        "Try another start or another solver, and run check_field."
    ),
    Status.LINE_SEARCH_FAILED: (
        "The line search found no acceptable step. Check that the field is finite and "
        "continuous around solution.x, or try another start."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding keeps the residual above the tolerance. Use float64, or loosen atol and rtol. "
        "If an operator computes in less precision than its dtype says, give it the true dtype."
    ),
    Status.NON_FINITE: (
        "The field is NaN or infinite at the start, or the cost is. Check x0 and the other inputs."
    ),
    Status.UNBOUNDED: (
        "The cost went on falling as x ran off or neared a pole, so it is unbounded below or has "
        "no minimum. Check its sign, or add a penalty."
    ),
    Status.UNRESOLVED: (
        "The residual is small, but rounding may hide a large error: the system is "
        "ill-conditioned, x is at the manifold's edge, or the eigenvalue gap is small. Give the "
        "input in float64, remove a huge penalty or rescale the features. For a subspace, also try "
        "a preconditioner or another p; at an edge, another start."
    ),
    Status.STOPPED: "The callback stopped the solve. Restart from solution.x to go on.",
}


@dataclass(frozen=True)
class History:
    """The course of a solve. Entry 0 is the first point that was evaluated; `len` counts them.

    Attributes:
        residual: `(entries, *batch)`. A problem that has finished repeats its last value.
        phase: the method that made each entry, joined by "+" where problems differed.
        evaluations: calls of the field up to each entry.
        jacobian_products: products with the Jacobian up to each entry.

    Example:
        >>> history = rdf.solve(lambda x: x - 2.5, torch.zeros(1), geoopt.Euclidean()).history
        >>> history.phase[0], history.residual[0], history.residual[-1] < 1e-4
        ('start', tensor(2.5000), tensor(True))
    """

    residual: Tensor
    phase: tuple[str, ...]
    evaluations: tuple[int, ...]
    jacobian_products: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.phase)


@dataclass(frozen=True)
class Progress:
    """What a callback is given after each step.

    Attributes:
        step: steps taken so far.
        x: `(*batch, *point)`, a copy of the current point, valid as an `x0`.
        residual: `(*batch,)`, the solver's running value.
        phase: the method that took the step.

    Example:
        >>> def stop(progress):
        ...     print(progress.step, progress.x.shape)
        ...     return True
        >>> found = rdf.solve(torch.sinh, torch.ones(3), geoopt.Euclidean(), callback=stop)
        1 torch.Size([3])
        >>> found.status == rdf.Status.STOPPED
        tensor(True)
    """

    step: int
    x: Tensor
    residual: Tensor
    phase: str


class Resume(NamedTuple):
    """What a subspace's solve leaves for one that starts from it. Pickled layers name this class.

    Attributes:
        guards: the Ritz vectors past the answer.
        probes: the products of the matrices with fixed vectors, which show how far they have moved.
        clearance: `(..., 1, 2)`, the last wanted eigenvalue of `sign * A`, and a bound on the next.
    """

    guards: Tensor
    probes: tuple[Tensor, ...] = ()
    clearance: Tensor | None = None
    sign: float = 0.0


@dataclass(frozen=True)
class Solution:
    """The result of a solve.

    Attributes:
        x: `(*batch, *point)`, the zero or else the best point. It carries a gradient. For a
            tuple of starts it is a tuple.
        converged: `(*batch,)`, bool.
        status: `(*batch,)`, the values of `Status`.
        residual: `(*batch,)`, the norm of the field, freshly evaluated at `x`.
        steps: `(*batch,)`, steps taken.
        evaluations: calls of the field, each for the whole batch, probes included. None in a
            graph, that is under `torch.compile`, `vmap` or export.
        history (History): residual and phase by step. None in a graph.
        values: `(*batch, p)`, the eigenvalues from `principal_subspace`, the most extreme first,
            with a gradient. Otherwise None.
        cost: `(*batch,)`, the cost at `x` from `minimize`, with a gradient. Otherwise None.

    Example:
        Of `x² = 2.25` and `x² = -1`, only the first has a solution:

        >>> b, start = torch.tensor([[2.25], [-1.0]]), torch.ones(2, 1)
        >>> found = rdf.solve(lambda x: x**2 - b, start, geoopt.Euclidean(1), on_failure="ignore")
        >>> found.converged, found.detach().x[0]
        (tensor([ True, False]), tensor([1.5000]))
        >>> print(found.message)
        The solve did not converge at batch index 1: ...
    """

    x: Tensor
    converged: Tensor
    status: Tensor
    residual: Tensor
    steps: Tensor
    evaluations: int
    history: History = field(repr=False)
    values: Tensor | None = None
    cost: Tensor | None = None
    # In a graph it is only the guards.
    _resume: Resume | Tensor | None = field(default=None, repr=False, compare=False)

    @property
    def method(self) -> str:
        """The methods that ran, in order, such as "prp+newton"; in a graph, "unknown"."""
        if self.history is None:
            return "unknown"
        names = [name for phase in self.history.phase for name in phase.split("+")]
        return "+".join(name for name in dict.fromkeys(names) if name != "start") or "start"

    @property
    def message(self) -> str:
        """The status of the first problem that failed, in words, with what to try next."""
        failed = ~self.converged
        if not bool(failed.any()):
            return Status.CONVERGED.message
        status = Status(int(self.status[failed][0]))
        return (
            f"The solve did not converge{locate(failed)}: {status.name}, with residual "
            f"{float(self.residual[failed][0]):.3g} after {int(self.steps[failed][0])} steps. "
            f"{status.message}"
        )

    def detach(self) -> Solution:
        """A copy that holds no graph."""
        report = self.converged, self.status, self.residual, self.steps, self.evaluations
        x, values, cost = _detached(self.x), _detached(self.values), _detached(self.cost)
        return Solution(x, *report, self.history, values, cost, self._resume)

    def to(self, *args: Any, **kwargs: Any) -> Solution:
        """A copy on another device or in another floating dtype, as `nn.Module.to` would move it.

        Example:
            >>> found = rdf.principal_subspace(torch.eye(2) + 1, 1).to("cpu", torch.float64)
            >>> found.x.dtype, found.status.dtype
            (torch.float64, torch.int64)
        """
        moved: Solution = _moved(self, args, kwargs)
        return moved


def _detached(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_detached(part) for part in value)
    if value is None:
        return None
    return (value.detach() if is_mapped(value) else detached(value)).clone()


def _moved(value: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if isinstance(value, Tensor):
        # The dtype sets the precision. Complex stays complex, real stays real, and so do integers.
        like = value.new_empty(0, dtype=value.real.dtype if value.is_complex() else None)
        like = like.to(*args, **kwargs)
        if value.is_complex():
            return value.to(like.device, like.dtype.to_complex())
        return value.to(like.device, like.dtype.to_real() if value.is_floating_point() else None)
    if isinstance(value, (Solution, History)):
        return replace(value, **{k: _moved(v, args, kwargs) for k, v in vars(value).items()})
    if not isinstance(value, tuple):
        return value
    parts = [_moved(part, args, kwargs) for part in value]
    return Resume(*parts) if isinstance(value, Resume) else tuple(parts)


# They hold only tensors, numbers and strings, so `torch.load` can build them with no risk.
torch.serialization.add_safe_globals([Solution, History, Resume])


def resume_of(start: Any) -> Resume | None:
    left = start._resume if isinstance(start, Solution) else None
    return Resume(left) if isinstance(left, Tensor) else left


def point_of(start: Any) -> Any:
    """An `x0` may be an earlier solution."""
    return start.x if isinstance(start, Solution) else start


class ConvergenceError(RuntimeError):
    """A solve or its backward pass failed, under `on_failure="raise"`. It is a `RuntimeError`.

    Attributes:
        solution: the result of the forward pass, with the best point of each problem.

    Example:
        >>> try:
        ...     rdf.solve(torch.log, torch.tensor([-1.0]), geoopt.Euclidean())
        ... except rdf.ConvergenceError as error:
        ...     print(rdf.Status(int(error.solution.status)).name)
        NON_FINITE
    """

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.args[0], self.solution)


class ConvergenceWarning(RuntimeWarning):
    """A solve or its backward pass failed, or a gradient is not unique. It is a `RuntimeWarning`.

    A failure warns under `on_failure="warn"`, and a gradient also under "raise".

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     found = rdf.solve(torch.log, [-1.0], geoopt.Euclidean(), on_failure="warn")
        >>> caught[0].category.__name__, found.converged
        ('ConvergenceWarning', tensor(False))
    """


def report(on_failure: str, place: Place | None, message: str, solution: Solution) -> None:
    if on_failure == "raise":
        raise ConvergenceError(message, solution)
    warn_unless_ignored(on_failure, message, place)


def warn_unless_ignored(on_failure: str, message: str, place: Place | None = None) -> None:
    """Warn at the user's line, unless told to ignore failures."""
    if on_failure != "ignore":
        warn_at_caller(message, ConvergenceWarning, place)


def warn_at_caller(
    message: str, category: type[Warning] = UserWarning, place: Place | None = None
) -> None:
    """A device's backward pass has a thread with no caller. It warns at the forward's `place`."""
    filename, line, module, registry = caller() or place or ("torchrdf", 0, "torchrdf", {})
    warnings.warn_explicit(message, category, filename, line, module, registry)


def caller() -> Place | None:
    """The innermost line outside torch and this package."""
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
    if frame is None:
        return None
    registry = frame.f_globals.setdefault("__warningregistry__", {})
    # Python drops a warning whose module is None.
    module = frame.f_globals.get("__name__") or "<string>"
    return frame.f_code.co_filename, frame.f_lineno, module, registry
