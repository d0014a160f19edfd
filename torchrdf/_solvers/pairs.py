"""The last few steps and changes of a field, and two inverse Jacobians that fit them.

Both have the form `H g = scale (g - Y p) + S a`, and differ only in the small vectors p and a.
"""

from __future__ import annotations

import torch
from torch import Tensor


class Pairs:
    """Rows `(problems, 1, n)`. Each pair is divided by the length of its step.

    Attributes:
        ss, sy, yy: the inner products of the steps S and the changes Y, oldest first.
    """

    def __init__(self, value: Tensor, capacity: int) -> None:
        problems, _, size = value.shape
        self.value, self.count = value, 0
        self._rows = value.new_empty(problems, 2 * capacity, size)
        self._products = value.new_zeros(problems, 2 * capacity, 2 * capacity)

    def add(self, step: Tensor, change: Tensor, value: Tensor) -> Tensor:
        """Also take the field's new `value`. Returns the length of the step."""
        capacity, length = self._rows.shape[1], torch.linalg.vector_norm(step, dim=2, keepdim=True)
        slot, self.count = 2 * self.count % capacity, self.count + 1
        used, new = min(2 * self.count, capacity), slice(slot, slot + 2)
        latest = torch.cat([value, step, change], 1)
        self._rows[:, new] = latest[:, 1:].div_(length).nan_to_num_(0.0, 0.0, 0.0)
        products, gram = latest @ self._rows[:, :used].mT, self._products[:, :used, :used]
        gram[:, new] = gram.mT[:, new] = products[:, 1:]
        shares = products[:, :1].mT
        self.value, self._shift = value, (slot + 2) % used
        if self._shift:
            gram, shares = gram.roll((-self._shift,) * 2, (1, 2)), shares.roll(-self._shift, 1)
        self.ss, self.sy, self.yy = gram[:, ::2, ::2], gram[:, ::2, 1::2], gram[:, 1::2, 1::2]
        self._along_steps, self._along_changes = shares[:, ::2], shares[:, 1::2]
        return length

    def bfgs(self, scale: Tensor, sign: Tensor) -> Tensor:
        """`(problems, k, 2)`, a and p in the compact form of Byrd, Nocedal and Schnabel.

        A pair whose curvature lacks the `sign` is left out, by a huge pivot.
        """
        curvatures = self.sy.diagonal(0, 1, 2)
        pivots = torch.where(curvatures * sign[:, 0] > 0, curvatures, torch.finfo(scale.dtype).max)
        triangle = self.sy.diagonal_scatter(pivots, 0, 1, 2)
        p = torch.linalg.solve_triangular(triangle, self._along_steps, upper=True)
        rest = torch.baddbmm(self._along_changes, self.yy, p, beta=-1).mul_(scale)
        rest.addcmul_(curvatures[..., None], p)
        return torch.cat([torch.linalg.solve_triangular(triangle.mT, rest, upper=False), p], 2)

    def anderson(self, ridge: Tensor, tilt: Tensor) -> Tensor:
        """The same for Anderson mixing, whose residual is made orthogonal to `Y + tilt S`.

        `ridge` is each pair's, relative to its own size.
        """
        squares = self.yy.diagonal(0, 1, 2)
        sizes = torch.addcmul(squares, squares.sqrt(), tilt[:, 0].abs())
        matrix = torch.addcmul(self.yy, self.sy, tilt)
        matrix.diagonal(0, 1, 2).add_(torch.where(sizes > 0, sizes * ridge, 1.0))
        shares = torch.addcmul(self._along_changes, self._along_steps, tilt)
        weights: Tensor = torch.linalg.solve_ex(matrix, shares).result
        return weights.expand(-1, -1, 2)

    def apply(self, coefficients: Tensor, scale: Tensor) -> Tensor:
        mix = torch.cat([coefficients[..., :1], coefficients[..., 1:] * -scale], 2).flatten(1)
        mix = mix.roll(self._shift, 1) if self._shift else mix
        return torch.baddbmm(scale * self.value, mix[:, None], self._rows[:, : mix.shape[1]])
