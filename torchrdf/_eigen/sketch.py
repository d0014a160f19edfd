"""The outline of a spectrum, from a few Lanczos steps on one random vector."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch

from .._linalg.dense import eps_of, noise, power_of_two
from .._linalg.krylov import lanczos
from .._linalg.linear_map import LinearMap
from ..manifolds._space import FlatSpace
from .task import EigenTask

_STEPS = 16


@dataclass(frozen=True)
class Sketch:
    """A Gauss quadrature of the spectrum: `counts` eigenvalues lie around each of the `nodes`.

    Attributes:
        error: the residual of the lowest node.
    """

    nodes: np.ndarray
    counts: np.ndarray
    error: float

    # The share of the spread by which the spectrum may reach past the highest node.
    unseen = 0.1
    # The lowest node of a spectrum that begins at zero lies within this share of the spread.
    near_zero = 0.03

    @classmethod
    def of(cls, task: EigenTask) -> Sketch:
        """A mass is left out. Beside its diagonal, it seldom changes the outline."""
        operator, unit = task.operator, task.sign * power_of_two(task.operator.magnitude)
        v = noise((operator.size, 1), operator.dtype, operator.device, seed=6)
        space = FlatSpace(None, v, 2)
        op = LinearMap(space, space.project, lambda u: operator.multiply(u) / unit, space.scalar(1))
        entries = lanczos(op, v / v.norm(), _STEPS, reorthogonalize=False)
        size, *read = torch.cat([unit.abs(), *entries], 1).flatten().tolist()
        diagonal, beside = np.array(read).reshape(2, -1)
        # After a breakdown, the steps only follow rounding.
        broken = np.flatnonzero(beside < eps_of(v) ** 0.5)
        count = broken[0] + 1 if len(broken) else _STEPS
        nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal[:count], beside[: count - 1])
        error = max(abs(beside[count - 1] * vectors[-1, 0]), math.sqrt(eps_of(v)))
        return cls(size * nodes, operator.size * vectors[0] ** 2, size * error)

    @property
    def lowest(self) -> float:
        return float(self.nodes[0])

    @property
    def spread(self) -> float:
        return max(float(self.nodes[-1]) - self.lowest, self.error)

    @property
    def top(self) -> float:
        return self.lowest + (1 + self.unseen) * self.spread

    @property
    def begins_at_zero(self) -> bool:
        return abs(self.lowest) <= min(self.error, self.near_zero * self.spread)

    def beyond(self, count: int) -> float:
        """A point that has at least about `count` eigenvalues below it."""
        index = int(np.searchsorted(self.counts.cumsum(), 2 * count))
        return float(self.nodes[min(index, len(self.nodes) - 1)])
