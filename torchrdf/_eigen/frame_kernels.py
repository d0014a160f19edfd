"""`principal_subspace` and `trace_ratio` in a graph: from square matrices to a frame `(m, p)`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._base import validation
from .._base.solution import Solution, point_of
from .._graph.custom_op import needs_operator, through_operator
from .._graph.kernel import Kernel, Named
from .._graph.results import (
    REPORT,
    blank_factors,
    blank_like,
    guard_count,
    guards_in,
    guards_of,
    report_of,
    resumed,
    solution_from,
)


def frame_kernel(
    name: str, solve: Callable[..., Solution], matrices: str, answers: tuple[str, ...]
) -> Kernel:
    """For an eager function of the `matrices`, each named by a letter."""

    def function(x0: Tensor | None, guards: Tensor | None, **others: Any) -> Named:
        return frame_outputs(solve(x0=resumed(x0, guards), **others))

    def blank(p: int, **others: Any) -> Named:
        return blank_frame(blank_like(*(others[name] for name in matrices)), others["A"].shape, p)

    ranks = dict.fromkeys([*matrices, "x0", "guards", "reference"], 2)
    outputs, smooth = (*answers, "guards", *REPORT), (*matrices, "reference", *answers)
    return Kernel(name, function, blank, ranks, outputs, smooth)


def solve_for_frame(
    kernel: Kernel, p: int, x0: Any, reference: Any, settings: dict[str, Any], **matrices: Any
) -> Solution | None:
    """None in eager mode, and for input that a graph cannot hold."""
    start = point_of(x0)
    if not needs_operator(*matrices.values(), start, reference):
        return None
    frames = {"x0": start, "guards": guards_in(x0), "reference": reference}
    found = through_operator(kernel, **matrices, **frames, p=validation.integer(p, "p"), **settings)
    return None if found is None else solution_from(found, found["x"])


def frame_outputs(solution: Solution) -> Named:
    (m, p), values = solution.x.shape[-2:], solution.values
    guards = guards_of(solution, solution.x, guard_count(solution.x, p, m))
    found = {"x": solution.x, "guards": guards, **report_of(solution)}
    return found if values is None else {**found, "values": values}


def blank_frame(like: Tensor, shape: tuple[int, ...], p: int) -> Named:
    """For input of a `shape` `(..., n, m)`."""
    (*batch, _, m), p = shape, max(p, 0)
    shapes = {"x": (m, p), "values": (p,), "guards": (m, guard_count(like, p, m))}
    return blank_factors(like, batch, shapes)
