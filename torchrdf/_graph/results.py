"""A `Solution`, as the tensors that a graph can hold."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.convert import complex_dtype, working_dtype
from .._base.solution import Solution, resume_of
from .._eigensolvers.task import width_for
from .._linalg.dense import noise
from .kernel import Named

# What every solve reports beside its answer.
REPORT = "converged", "status", "residual", "steps"

# Torch 2.6 warns of a call that it makes itself.
with warnings.catch_warnings(action="ignore", category=FutureWarning):
    torch.export.register_dataclass(Solution, serialized_type_name="torchrdf.Solution")


def report_of(solution: Solution) -> Named:
    return {name: getattr(solution, name) for name in REPORT}


def blank_report(like: Tensor, batch: Sequence[int]) -> Named:
    kinds = torch.bool, torch.int64, working_dtype(like.dtype), torch.int64
    return {name: like.new_empty(batch, dtype=kind) for name, kind in zip(REPORT, kinds)}


def blank_factors(like: Tensor, batch: Sequence[int], shapes: Mapping[str, Sequence[int]]) -> Named:
    """With the report. The "values" are real."""
    kinds = {name: like.real if name == "values" else like for name in shapes}
    factors = {name: kinds[name].new_empty((*batch, *shape)) for name, shape in shapes.items()}
    return {**factors, **blank_report(like, batch)}


def guard_count(like: Tensor, columns: int, order: int) -> int:
    """Those of a complex problem are of another size and dtype, so a graph leaves them out."""
    return 0 if like.is_complex() else max(width_for(columns, order) - columns, 0)


def blank_like(*inputs: Tensor | None) -> Tensor:
    """A scalar of the dtype and device in which a solve returns its answer for these inputs."""
    given = [tensor for tensor in inputs if tensor is not None]
    dtype = functools.reduce(torch.promote_types, (working_dtype(t.dtype) for t in given))
    is_complex = any(tensor.is_complex() for tensor in given)
    return given[0].new_empty((), dtype=complex_dtype(dtype) if is_complex else dtype)


def solution_from(found: Named, x: Any) -> Solution:
    """It has no `history` and no `evaluations`. For the next solve it keeps only the guards."""
    lacking: Any = None
    report = found["converged"], found["status"], found["residual"], found["steps"]
    return Solution(x, *report, lacking, lacking, found.get("values"), None, found.get("guards"))


def guards_of(solution: Solution, like: Tensor, count: int) -> Tensor:
    """Exactly `count` guard vectors beside the basis `like`. Random ones fill up."""
    resume = resume_of(solution)
    guards = (
        resume.guards[..., :count].to(like.dtype) if resume and count else like[..., :0].detach()
    )
    if guards.shape[-1] == count:
        return guards
    fresh = noise((like.shape[-2], count - guards.shape[-1]), like.dtype, like.device, seed=9)
    return torch.cat([guards, fresh.expand(*like.shape[:-1], -1)], -1)


def guards_in(start: Any) -> Tensor | None:
    """None unless `start` is a `Solution`."""
    if not isinstance(start, Solution):
        return None
    if (resume := resume_of(start)) is not None:
        return resume.guards
    return start.residual.new_empty(*start.residual.shape, 0, 0)


def resumed(point: Any, guards: Tensor | None) -> Any:
    """The start that `guards_in` took apart."""
    if guards is None:
        return point
    lacking: Any = None
    report = dict.fromkeys([*REPORT, "evaluations", "history"], lacking)
    return Solution(point, **report, _resume=guards if guards.shape[-2] else None)
