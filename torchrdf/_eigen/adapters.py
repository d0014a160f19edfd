"""A solve's monitor and preconditioner, as the subspace problems take them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base import validation
from .._base.convert import require_device, to_any_tensor
from .._eigensolvers.task import Budget
from .._evaluation.black_box import as_vector
from .._linalg.linear_map import Product
from .._linalg.matrices import as_operator
from .._linalg.operators import Operator
from .._solvers.monitor import Monitor


class MonitoredBudget(Budget):
    def __init__(self, monitor: Monitor, dtype: torch.dtype, firm: bool) -> None:
        super().__init__(monitor.max_steps - monitor.steps, firm)
        self.monitor, self.dtype = monitor, dtype

    def spend(self, x: Callable[[], Tensor], residual: Tensor | None, phase: str) -> None:
        if residual is None:
            self.monitor.announce(phase)
        else:
            self.monitor.work.add(1, 0)
            self.monitor.step(lambda: x().to(self.dtype), residual.to(self.dtype), phase)
        self.remaining = 0 if self.monitor.stopped else self.remaining - 1


def as_product(preconditioner: Any, matrix: Operator) -> Product | None:
    if preconditioner is None:
        return None
    multiply: Callable[[Tensor], Any] = preconditioner
    dtype = matrix.dtype
    if hasattr(preconditioner, "shape") or not callable(preconditioner):
        operator = as_operator(preconditioner, "preconditioner", (dtype, matrix.device))
        require_device(operator.device, matrix.device, "preconditioner")
        if operator.size != matrix.size:
            raise ValueError(
                f"preconditioner has shape {operator.shape}, but A has {matrix.shape}."
            )
        multiply, dtype = operator.multiply, operator.dtype

    calls = 0

    def product(block: Tensor) -> Tensor:
        nonlocal calls
        value = multiply(block.to(dtype))
        shape = tuple(to_any_tensor(value, "The value of preconditioner").shape)
        if shape != block.shape:
            raise ValueError(
                f"preconditioner returned shape {shape} for a block of shape {tuple(block.shape)}. "
                "It must act on each column and keep the shape; the number of columns varies."
            )
        result = as_vector(value, block, "preconditioner")
        calls += 1
        # A device is asked ever less often. What slips through only spoils a direction of search.
        if result.is_cpu or calls.bit_count() == 1:
            validation.require_finite(result, "The value of preconditioner", 2)
        if calls == 1:
            # Later residuals may be small enough to underflow.
            lost = (result == 0).flatten(-2).all(-1) & (block != 0).flatten(-2).any(-1)
            validation.refuse(lost, "preconditioner returned only zeros", _DEFINITE)
        return result

    return product


_DEFINITE = "It must be positive definite, and near the inverse of the shifted matrix."
