"""A linear map as a dense matrix, with its rows and columns scaled to one size."""

from __future__ import annotations

import enum
import math
from functools import cached_property

import torch
from torch import Tensor

from .dense import divide, eps_of, identity_like
from .linear_map import Basis, LinearMap, Metric
from .scaling import entry_sizes

# A condition number that rounding in a singular matrix cannot give, even in float32.
_BAUER_STEPS, _CLEARLY_REGULAR = 3, 1e5
# With this power of the least float, a product of two sizes, or of their inverses, stays in range.
SAFE_POWER = 0.45


class DenseOrder(enum.IntEnum):
    """A dense Jacobian costs a product for each unknown. Each use pays that up to some order."""

    # No more than a Krylov method takes.
    ADJOINT = 16
    # For every answer, and in a batch of any size.
    CHECK = 32
    # At each step of a search.
    SEARCH = 128
    # At a few steps after it.
    REFINE = 256
    # Once, after a check has failed.
    RETRY = 512


def fits_dense(space: Metric, max_order: int) -> bool:
    """Whether the batch costs no more than one matrix of `max_order`, or its matrices are tiny."""
    order, entries = math.prod(space.point_shape), space.x.numel()
    affordable = order <= DenseOrder.CHECK or entries * order**2 <= max_order**3
    return order <= max_order and affordable and entries * order <= Basis.MAX_ENTRIES


class DenseModel:
    """A map as a `matrix`, in an orthonormal basis that follows the axes as far as it can.

    There is one vector for each entry of a point; those beyond the dimension are zero.
    """

    def __init__(self, op: LinearMap) -> None:
        self.op, space = op, op.metric
        self.shape, self.order = space.x.shape, math.prod(space.point_shape)
        axes = torch.eye(self.order, dtype=space.x.dtype, device=space.x.device)
        axes = axes.view(
            self.order, *[1] * (len(self.shape) - len(space.point_shape)), *space.point_shape
        )
        self.vectors = list(axes.expand(self.order, *self.shape))
        self.rows: Tensor | None = None
        if space.flat:
            return
        basis = Basis(space, space.x, op.scale, self.order)
        for index, axis in enumerate(self.vectors):
            v = space.isotropic(axis)
            for _ in range(2):
                v = basis.orthogonalize(op.project(divide(v, space.norm(v))))[0]
                v = v * (space.norm(v) > eps_of(v) ** (1 / 3))
            self.vectors[index] = divide(v, space.norm(v))
            basis.append(self.vectors[index])
        self.rows = basis.rows
        self.lowered = torch.stack([self._flat(space.lower(v)) for v in self.vectors], 1)

    @cached_property
    def matrix(self) -> Tensor:
        return self.matrix_of(self.op)

    @cached_property
    def sizes(self) -> Tensor:
        space = self.op.metric
        return self.encode(entry_sizes(space) if space.flat else torch.ones_like(space.x)).mT

    def equilibrated(self, sizes: Tensor | None = None) -> Equilibrated:
        """`sizes` are those of the terms in each entry, if they differ from its own."""
        return Equilibrated(self.matrix, self.sizes, sizes)

    def times(self, matrix: Tensor, v: Tensor) -> Tensor:
        return self.decode(matrix @ self.encode(v))

    def encode(self, v: Tensor) -> Tensor:
        """From a tangent vector to `(problems, order, 1)`, in float64."""
        return self._coordinates(self._flat(v)[..., None])

    def decode(self, column: Tensor) -> Tensor:
        column = column.to(self.vectors[0].dtype)
        return (column if self.rows is None else self.rows.mT @ column).reshape(self.shape)

    def matrix_of(self, op: LinearMap) -> Tensor:
        """`(problems, order, order)`. The zero vectors get the map's scale, to keep it regular."""
        product = op.adjoint or op.apply
        images = torch.stack([product(op.project(v)) for v in self.vectors], -1)
        matrix = self._coordinates(images.reshape(-1, self.order, self.order))
        matrix = (matrix.mT if op.adjoint else matrix).nan_to_num(0.0, 0.0, 0.0)
        if self.rows is None:
            return matrix
        return matrix + (~self.rows.any(-1) * op.scale.reshape(-1, 1)).diag_embed()

    def _coordinates(self, columns: Tensor) -> Tensor:
        return (columns if self.rows is None else self.lowered @ columns).double()

    def _flat(self, v: Tensor) -> Tensor:
        return v.reshape(-1, self.order)


class Equilibrated:
    """The SVD of `rows * matrix * columns`, which gives `sizes` rows and columns of norm 1."""

    # Each sweep costs two products with the matrix. A triangular one needs this many.
    sweeps = 40

    def __init__(self, matrix: Tensor, guess: Tensor, sizes: Tensor | None = None) -> None:
        """The columns start from the row `guess`; the sweeps alone can be slow to find them."""
        self.terms = sizes = matrix.abs() if sizes is None else sizes
        guess = _sensitivities(matrix, sizes, guess)
        self.rows = _inverse((sizes * guess).amax(-1, keepdim=True))
        self.columns = _inverse((self.rows * sizes).amax(-2, keepdim=True))
        squares = (self.rows * sizes * self.columns).square()
        down = torch.ones_like(self.rows)
        for _ in range(self.sweeps):
            across = _inverse(down.mT @ squares)
            down = _inverse(squares @ across.mT)
        self.rows, self.columns = self.rows * down.sqrt(), self.columns * across.sqrt()
        self.left, self.values, right = torch.linalg.svd(
            self.scaled(matrix).nan_to_num(0.0, 0.0, 0.0)
        )
        self.right = right.mT
        self.size = self.values[..., :1].clamp(min=1)

    def scaled(self, matrix: Tensor) -> Tensor:
        return self.rows * matrix * self.columns

    def effect_on_values(self, change: Tensor) -> Tensor:
        """The change of each singular value for a `change` of the matrix, to first order."""
        return (self.left * (self.scaled(change) @ self.right)).sum(-2)

    def truncated(self, kept: Tensor) -> Truncated:
        return Truncated(self, kept)

    def above(self, share: float) -> Truncated:
        return Truncated(self, self.values > share * self.size)


class Truncated:
    """The matrix with only the singular values that are `kept`."""

    def __init__(self, scaled: Equilibrated, kept: Tensor) -> None:
        self.scaled, self.kept = scaled, kept
        inverses = torch.where(kept, 1 / scaled.values, 0.0)[..., None, :]
        self.inverse = (
            scaled.columns.mT * (scaled.right * inverses @ scaled.left.mT) * scaled.rows.mT
        )

    @cached_property
    def null_projector(self) -> Tensor:
        return self._projector(self.scaled.columns.mT * self.scaled.right)

    @cached_property
    def pseudoinverse(self) -> Tensor:
        """Gives the least-squares solution of least norm, in the unscaled coordinates."""
        if bool(self.kept.all()):
            return self.inverse
        identity, outside = identity_like(self.inverse), self.scaled.rows * self.scaled.left
        return (
            (identity - self.null_projector) @ self.inverse @ (identity - self._projector(outside))
        )

    def dropped_share(self, b: Tensor, transposed: bool) -> Tensor:
        """The share of a right-hand side that lies outside the range."""
        scaled = self.scaled
        shares = scaled.right.mT * scaled.columns if transposed else (scaled.left * scaled.rows).mT
        shares = (shares @ b)[..., 0]
        return divide((shares * ~self.kept).norm(dim=-1), shares.norm(dim=-1))

    def _projector(self, vectors: Tensor) -> Tensor:
        basis = torch.linalg.qr(vectors.flip(-1)).Q * ~self.kept.flip(-1)[..., None, :]
        return basis @ basis.mT


def _sensitivities(matrix: Tensor, sizes: Tensor, guess: Tensor) -> Tensor:
    """How far relative errors in the entries move each unknown, if the matrix is clearly regular.

    That is the unit of an unknown even if it happens to be tiny. Repeated, it gives Bauer's
    scaling of least condition number.
    """
    rows = _inverse((sizes * guess).amax(-1, keepdim=True))
    inverse = torch.linalg.inv_ex(rows * matrix * guess).inverse.abs()
    sizes, moved = rows * sizes * guess, torch.ones_like(rows)
    for _ in range(_BAUER_STEPS):
        before, moved = moved, inverse @ (sizes @ moved)
    condition = (moved / before).amax(-2, keepdim=True)
    return torch.where(condition < _CLEARLY_REGULAR, guess * (moved / condition).mT, guess)


def _inverse(sizes: Tensor) -> Tensor:
    least = torch.finfo(sizes.dtype).tiny ** SAFE_POWER
    return torch.where(sizes > 0, 1 / sizes.clamp(min=least), 1.0)
