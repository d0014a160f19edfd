"""The density of the eigenvalues, by Lanczos quadrature on one random vector.

See Lin, Saad and Yang (SIAM Review 58, 2016). It places a filter or a shift.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._checks.tolerances import ACCURACY
from .._linalg.dense import eps_of, noise
from .task import EigenTask

_STEPS = 16


@dataclass(frozen=True)
class SpectralDensity:
    """A Gauss quadrature of the spectrum: `counts` eigenvalues lie around each of the `nodes`.

    Attributes:
        errors: the residual of each node.
        far: eigenvalues, as a row, and their vectors, that lie above the nodes and are left out.
    """

    nodes: np.ndarray
    counts: np.ndarray
    errors: np.ndarray
    far: tuple[Tensor, Tensor] | None = None

    # The share of the bulk's spread by which the spectrum may reach past the highest node.
    unseen = 0.1
    # The lowest node of a spectrum that begins at zero lies within this share of the spread.
    near_zero = 0.03
    # At either end, up to about this many eigenvalues may lie far from the bulk, as hubs' do.
    outlying = 16

    @classmethod
    def of(cls, task: EigenTask) -> SpectralDensity:
        """A mass is left out. Beside its diagonal, it seldom changes the outline."""
        return _by_lanczos(task, _STEPS, 2)[0]

    def without_far_outliers(self, task: EigenTask) -> SpectralDensity:
        """If a few eigenvalues more than double the interval that a filter must damp."""
        bulk = self._bulk
        if not bulk[-1] - bulk[0] < self.nodes[-1] - bulk[-1]:
            return self
        steps = _STEPS + self.outlying
        finer, mix, rows = _by_lanczos(task, steps, steps)
        bulk = finer._bulk
        accurate = (finer.errors < ACCURACY * (bulk[-1] - bulk[0])) & (finer.nodes > bulk[-1])
        if not (count := int(np.cumprod(accurate[::-1]).sum())):
            return finer
        values, turn = (torch.from_numpy(v[..., -count:]).to(rows) for v in (finer.nodes, mix))
        nodes, counts, errors = (v[:-count] for v in (finer.nodes, finer.counts, finer.errors))
        return SpectralDensity(nodes, counts, errors, (values[None], rows[: len(turn)].mT @ turn))

    @property
    def begins_with_outliers(self) -> bool:
        bulk = self._bulk
        return bool(bulk[0] - self.lowest > 0.5 * (bulk[-1] - bulk[0]))

    @property
    def _bulk(self) -> np.ndarray:
        inner = np.minimum(self.counts.cumsum(), self.counts[::-1].cumsum()[::-1]) > self.outlying
        return self.nodes[inner] if inner.sum() > 1 else self.nodes

    @property
    def lowest(self) -> float:
        return float(self.nodes[0])

    @property
    def error(self) -> float:
        return float(self.errors[0])

    @property
    def spread(self) -> float:
        return max(float(self.nodes[-1]) - self.lowest, self.error)

    @property
    def upper_spread(self) -> float:
        """Without the outliers at the low end, which say nothing of how far the top may reach."""
        return max(float(self.nodes[-1] - self._bulk[0]), float(self.errors[-1]))

    @property
    def top(self) -> float:
        return float(self.nodes[-1]) + self.unseen * self.upper_spread

    @property
    def begins_at_zero(self) -> bool:
        return abs(self.lowest) <= min(self.error, self.near_zero * self.spread)

    def lowest_missing(self, values: np.ndarray, residuals: np.ndarray) -> float:
        """The lowest node that none of these Ritz values accounts for."""
        apart = abs(self.nodes[:, None] - values) > self.errors[:, None] + residuals
        # Rounding makes copies of an outlier, which pass through the gap with no weight.
        return float(self.nodes[apart.all(1) & (self.counts > ACCURACY**2)].min(initial=math.inf))

    def beyond(self, count: int) -> float:
        """A point that has at least about `count` eigenvalues below it."""
        index = int(np.searchsorted(self.counts.cumsum(), 2 * count))
        return float(self.nodes[min(index, len(self.nodes) - 1)])


def _by_lanczos(
    task: EigenTask, steps: int, kept: int
) -> tuple[SpectralDensity, np.ndarray, Tensor]:
    """Also the Ritz vectors in the Lanczos basis, and the `kept` rows of that.

    Each new vector is made orthogonal to those rows. Two of them give the plain recurrence.
    """
    operator, unit = task.operator, task.sign * task.operator.rounded_magnitude[0]
    w = noise((operator.size,), operator.dtype, operator.device, seed=6)
    rows, entries, beta = w.new_empty(kept, operator.size), [unit[0]], w.norm()
    for step in range(steps):
        v, known = torch.div(w, beta, out=rows[step % kept]), rows[: step + 1]
        w = operator.multiply(v[:, None])[:, 0].div_(unit)
        w.addmv_(known.mT, shares := known.mv(w), alpha=-1)
        if kept == steps:
            # Beside far outliers, one pass leaves too much.
            w.addmv_(known.mT, known.mv(w), alpha=-1)
        entries += [shares[step % kept], beta := w.norm()]
    size, *read = torch.stack(entries).tolist()
    diagonal, off_diagonal = np.array(read).reshape(-1, 2).T
    # After a breakdown, the steps only follow rounding, or are NaN.
    least, before = math.sqrt(eps_of(v)), np.append(0, off_diagonal[:-1])
    off_diagonal[~(off_diagonal > least * np.hypot(diagonal, before).clip(min=1))] = 0
    count = min(np.cumprod(off_diagonal > 0).sum() + 1, steps)
    nodes, mix = scipy.linalg.eigh_tridiagonal(diagonal[:count], off_diagonal[: count - 1])
    errors = abs(off_diagonal[count - 1] * mix[-1]).clip(min=least)
    density = SpectralDensity(abs(size) * nodes, operator.size * mix[0] ** 2, abs(size) * errors)
    return density, mix, rows
