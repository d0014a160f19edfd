"""The budget of a solve, and all that watches it: history, callback and progress bar."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from .._base.agreement import any_rank, on_its_own
from .._base.solution import History, Progress, Status
from .._evaluation.evaluator import Evaluator
from .._linalg.dense import Factor, scaled


class Monitor:
    """`dtype` is the caller's. The solve may go on in a wider one."""

    def __init__(
        self,
        field: Evaluator,
        batch: tuple[int, ...],
        dtype: torch.dtype,
        max_steps: int,
        callback: Callable[[Progress], Any] | None,
        progress: bool,
    ) -> None:
        self.work, self.ranks, self.batch, self.dtype = field.work, field.ranks, batch, dtype
        self.max_steps, self.callback = max_steps, callback
        self.steps, self.stopped = 0, False
        self._entries: list[tuple[Factor, Factor, str, int, int]] = []
        self._announced: str | None = None
        self._bar = tqdm(desc="solve", unit="step") if progress else None
        self._shown, self._users_errors = "", np.geterr()

    def __enter__(self) -> Monitor:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def pending(self) -> bool:
        return self._announced is not None

    @property
    def cut_short(self) -> Status:
        """The status of an item that is not allowed to go on."""
        return Status.STOPPED if self.stopped else Status.MAX_STEPS

    def allows(self, steps: Tensor) -> Tensor:
        """Which items may take another step."""
        return steps < (0 if self.stopped else self.max_steps)

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Count the Jacobian products of a check as evaluations, so that they show."""
        self._describe("checking", refresh=True)
        with self.work.as_evaluations():
            yield
        self._describe("checked")

    def announce(self, phase: str) -> None:
        """Note a step whose residual the driver is about to evaluate."""
        self._announced = phase

    def begin(self, x: Tensor, residual: Tensor) -> None:
        phase, self._announced = self._announced, None
        if phase is not None:
            self.step(lambda: x, residual, phase)
        elif not self._entries:
            self.record(residual, "start")

    def record(self, residual: Factor, phase: str, unit: Factor = 1.0) -> None:
        self._entries.append((residual, unit, phase, self.work.evaluations, self.work.products))

    def step(
        self, x: Callable[[], Tensor], residual: Factor, phase: str, unit: Factor = 1.0
    ) -> None:
        """Note a step, whose residual is in `unit`. `x` is called only if a callback wants it."""
        self.steps += 1
        self.record(residual, phase, unit)
        ranks, stop, fault = self.ranks, False, None
        if ranks is None and self.callback is None and self._bar is None:
            return
        residual = residual * unit
        assert isinstance(residual, Tensor)
        # Whatever the callback does on one rank, the others must hear of it or they would wait.
        try:
            with on_its_own(), np.errstate(**self._users_errors):
                stop = self._show(x, residual, phase)
        except Exception as error:
            if ranks is None:
                raise
            fault = error
        if any_rank(stop or fault is not None, ranks):
            if any_rank(fault is not None, ranks):
                raise fault or RuntimeError("The callback raised an error on another rank.")
            self.stopped = True

    def _show(self, x: Callable[[], Tensor], residual: Tensor, phase: str) -> bool:
        """Whether the callback asks to stop."""
        if self._bar is not None:
            self._shown = f"residual {float(residual.nan_to_num(0.0).max()):.2e}, "
            self._describe(phase)
            self._bar.update()
        if self.callback is None:
            return False
        point, residual = (t.to(self.dtype, copy=True) for t in (x(), residual.reshape(self.batch)))
        return bool(self.callback(Progress(self.steps, point, residual, phase)))

    def _describe(self, text: str, refresh: bool = False) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(
                f"{self._shown}{text}, {self.work.evaluations} evaluations", refresh=refresh
            )

    def history(self, final: Tensor, converged: Tensor | None) -> History:
        """It ends with the `final` residual where the solve has `converged`; None is everywhere."""
        _, _, phases, evaluations, products = zip(*self._entries)
        runs, kept = [], self._entries[:-1] if converged is None else self._entries
        for _, entries in itertools.groupby(kept, lambda at: (type(at[0]), id(at[1]))):
            residuals: Any
            residuals, (unit, *_), *_ = zip(*entries)
            if isinstance(residuals[0], Tensor):
                run = torch.stack(residuals)
            else:
                run = final.new_tensor(residuals, dtype=torch.float64)
            runs.append(scaled(run, unit).reshape(-1, *self.batch))
        if converged is not None:
            runs[-1], final = runs[-1][:-1], torch.where(converged, final, runs[-1][-1])
        stacked = torch.cat([*runs, final[None]]).to(self.dtype)
        return History(stacked, phases, evaluations, products)
