"""Symmetric matrices behind one interface, however they are stored."""

from __future__ import annotations

import abc
import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from .._base.agreement import Ranks
from .._base.modes import detached, is_tracked, map_by_loop, may_track, no_autograd
from .dense import eps_of, gram, noise, orthonormalize, power_of_two, safe_norm, sym

# A cast operator truly computes in float64 if its noise is below this share of float32's rounding.
TRULY_WIDE = 0.01
# Between these sizes, the squares of a matrix stay well within float32.
_LEAST_SINGLE, _MOST_SINGLE = 1e-15, 1e15
# From so many terms on, a product outlasts the setting up of oneDNN.
_WORTH_ONEDNN = 2**22


class Operator(abc.ABC):
    """A batch of symmetric m x m matrices. `@` is differentiable and `multiply` is not."""

    shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    # The latest x and A x, kept so that building the graph for backward takes no second product.
    known: tuple[Tensor, Tensor] | None = None
    # Whether its entries are one dense tensor, whose products broadcast.
    is_dense = False
    # Whether a product costs by its columns, and perhaps far more than all else that a method does.
    is_expensive = False
    # The columns of an expensive product that together cost not much more than one.
    cheap_columns = 1
    # The relative error of a product, if that is more than the dtype explains.
    inaccuracy = 0.0
    # The distributed ranks that share the matrix, and so must take each product together.
    ranks: Ranks | None = None

    @abc.abstractmethod
    def multiply(self, x: Tensor) -> Tensor:
        """The product with plain values `x` of shape `(*batch, m, k)`."""

    @abc.abstractmethod
    def __matmul__(self, x: Tensor) -> Tensor: ...

    def add_product(self, total: Tensor, x: Tensor, alpha: float, beta: float) -> Tensor:
        """Overwrite `total` with `alpha A x + beta total`. For one matrix only."""
        return total.mul_(beta).add_(self.multiply(x), alpha=alpha)

    def cast(self, dtype: torch.dtype) -> Operator | None:
        """The same matrix in `dtype`, if it can compute in that."""
        return self if dtype == self.dtype else None

    def widened(self) -> Operator | None:
        """The same matrix in float64, if that gives its products more digits."""
        return self.cast(torch.float64)

    def narrowed(self) -> Operator | None:
        """The same matrix in float32, if it can compute in that and is well within its range."""
        in_range = bool(((self.magnitude > _LEAST_SINGLE) & (self.magnitude < _MOST_SINGLE)).all())
        return self.cast(torch.float32) if in_range else None

    def stored(self) -> Tensor | None:
        """The entries, if they are held as a dense tensor."""
        return None

    def factor(self) -> Tensor | None:
        """D, if the matrix is held as `DᵀD`."""
        return None

    def diagonal(self) -> Tensor | None:
        """`(..., m, 1)`, if it can be read off."""
        stored = self.stored()
        return None if stored is None else stored.diagonal(dim1=-2, dim2=-1)[..., None]

    def scaled(self, scale: Tensor) -> Operator:
        """With rows and columns multiplied by `scale` of shape `(..., m, 1)`, as a constant."""
        stored = self.stored()
        return _Scaled(self, scale) if stored is None else DenseOperator(scale * scale.mT * stored)

    def to_dense(self) -> Tensor:
        stored = self.stored()
        if stored is not None:
            return stored
        identity = torch.eye(self.size, dtype=self.dtype, device=self.device)
        return self.multiply(identity.expand(self.shape))

    def may_need_gradient(self) -> bool:
        """A user's operator hides its tensors, so by default it may wherever autograd is on."""
        return may_track()

    def remember(self, x: Tensor, product: Tensor) -> None:
        self.known = x, product

    def assume_magnitude(self, magnitude: Tensor) -> None:
        self.magnitude = magnitude

    def require_unchanged(self) -> None:
        """Raise if the matrix is no longer the one that was first probed."""
        return

    @property
    def size(self) -> int:
        return self.shape[-1]

    @property
    def batch(self) -> tuple[int, ...]:
        return self.shape[:-2]

    def probe_vectors(self) -> Tensor:
        return noise((self.size, 4), self.dtype, self.device).expand(*self.batch, -1, -1)

    @cached_property
    def probe(self) -> Tensor:
        """The product with `probe_vectors`, which shows size, asymmetry and NaN in one pass."""
        with no_autograd():
            return self.multiply(self.probe_vectors())

    def probe_beside(self, x: Tensor) -> None:
        """Take the probe in one pass with the product with `x`, which is then `known`."""
        with no_autograd():
            both = self.multiply(torch.cat([x, self.probe_vectors()], -1))
            self.known, self.probe = (x, both[..., : x.shape[-1]]), both[..., x.shape[-1] :].clone()

    def known_product(self, x: Tensor) -> Tensor | None:
        return self.known[1] if self.known is not None and self.known[0] is x else None

    @cached_property
    def magnitude(self) -> Tensor:
        """About the root mean square of the eigenvalues, as `(*batch, 1, 1)`."""
        with no_autograd():
            return root_mean_square(self.probe)

    @cached_property
    def rounded_magnitude(self) -> Tensor:
        """A power of two, by which products can be divided without rounding."""
        with no_autograd():
            return power_of_two(self.magnitude)

    @cached_property
    def asymmetry(self) -> Tensor:
        """About `‖A - Aᵀ‖ / ‖A‖` in the Frobenius norm, which noise in the products adds to."""
        with no_autograd():
            pairs = gram(self.probe_vectors(), self.probe / self.rounded_magnitude)
            skew: Tensor = torch.linalg.matrix_norm(pairs - pairs.mT)
            return skew / (pairs.shape[-1] * math.sqrt(self.size))

    def nonlinearity(self) -> Tensor:
        """The relative error of products that no matrix explains, at the cost of four more."""
        with no_autograd():
            mix = orthonormalize(noise((4, 4), self.dtype, self.device, seed=1))
            error = self.multiply(self.probe_vectors() @ mix) - self.probe @ mix
            return (root_mean_square(error) / self.magnitude).nan_to_num(0.0)[..., 0, 0]

    def is_symmetric_to_rounding(self) -> bool:
        """Not if an entry is NaN or infinite."""
        rounding = (16 + min(self.size, 10_000) ** 0.5) * eps_of(self.asymmetry)
        return bool((self.asymmetry <= rounding).all())


class _Scaled(Operator):
    def __init__(self, inner: Operator, scale: Tensor) -> None:
        self.inner, self.scale = inner, scale
        self.shape = tuple(torch.broadcast_shapes(inner.shape, scale.shape))
        self.dtype, self.device = inner.dtype, inner.device
        self.is_expensive, self.inaccuracy = inner.is_expensive, inner.inaccuracy

    def multiply(self, x: Tensor) -> Tensor:
        return self.scale * self.inner.multiply(self.scale * x)

    def __matmul__(self, x: Tensor) -> Tensor:
        return tracked_product(self, None, x)


def root_mean_square(values: Tensor) -> Tensor:
    """Of each matrix."""
    return safe_norm(values, over=math.sqrt(values.shape[-2] * values.shape[-1]))


class StoredOperator(Operator):
    """A matrix that is linear in one tensor, `weights`, whose gradient it keeps symmetric."""

    def __init__(self, weights: Tensor, shape: tuple[int, ...]) -> None:
        self.weights, self.shape = weights, tuple(shape)
        self.dtype, self.device = weights.dtype, weights.device
        self.values = detached(weights)

    @abc.abstractmethod
    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        """The gradient of `tr(uᵀ sym(A) v)` in the weights."""

    @abc.abstractmethod
    def multiply_change(self, change: Tensor, x: Tensor) -> Tensor:
        """`sym(A) x` for the matrix whose weights are `change`."""

    def __matmul__(self, x: Tensor) -> Tensor:
        return tracked_product(self, self.weights, x)

    def may_need_gradient(self) -> bool:
        return is_tracked(self.weights)


class DenseOperator(StoredOperator):
    # With more columns, a product takes longer than adding a matrix to its transpose.
    wide = 64
    is_dense = True

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix, matrix.shape)
        # A symmetric matrix is its own transpose, so either order in memory needs no copy.
        if not self.values.is_contiguous():
            with no_autograd():
                by_columns = self.values.mT.is_contiguous()
                self.values = self.values.mT if by_columns else self.values.contiguous()

    def multiply(self, x: Tensor) -> Tensor:
        if x.ndim > self.values.ndim:
            # This puts the blocks side by side, where `@` would copy the matrix for each.
            return torch.einsum("...ij,...jk->...ik", self.values, x)
        if not (x.is_cpu and x.ndim == self.values.ndim == 2 and self.size >= 256 and x.numel()):
            return self.values @ x
        # The BLAS is much faster on whole vector registers and with the thin factor on the left.
        width = x.shape[-1]
        spare = -width % (32 // x.element_size()) if width > 2 else 0
        rows = pad(x.mT, (0, 0, 0, spare)) if spare else x.mT
        is_long = width > 1 and self.size**2 * rows.shape[0] >= _WORTH_ONEDNN
        if x.dtype == torch.float32 and is_long and torch.get_num_threads() > 1:
            # With threads, a 1 x 1 convolution goes to oneDNN, which is up to twice as fast again.
            pixels = self.values[None, :, None].permute(0, 3, 1, 2)
            image = conv2d(pixels, rows.contiguous()[:, :, None, None])
            return image[0, :width, :, 0].mT.contiguous()
        product = (rows.contiguous() @ self.values.mT)[:width].mT
        return product if x.stride(-1) > 1 else product.contiguous()

    def add_product(self, total: Tensor, x: Tensor, alpha: float, beta: float) -> Tensor:
        return total.addmm_(self.values, x, alpha=alpha, beta=beta)

    def outer(self, u: Tensor, v: Tensor) -> Tensor:
        u, v = (0.5 * u, v) if u.shape == v.shape else torch.broadcast_tensors(0.5 * u, v)
        if u.shape[-1] > self.wide:
            half = u @ v.mT
            return (half + half.mT).sum_to_size(self.shape)
        return (torch.cat([u, v], -1) @ torch.cat([v, u], -1).mT).sum_to_size(self.shape)

    def multiply_change(self, change: Tensor, x: Tensor) -> Tensor:
        return 0.5 * (change @ x + change.mT @ x)

    def cast(self, dtype: torch.dtype) -> Operator:
        if dtype == self.dtype:
            return self
        # An asymmetry that was only rounding would not be in a wider dtype.
        matrix = self.weights.to(dtype)
        return DenseOperator(sym(matrix) if dtype.itemsize > self.dtype.itemsize else matrix)

    def stored(self) -> Tensor:
        return self.values


def tracked_product(operator: Operator, weights: Tensor | None, x: Tensor) -> Tensor:
    if not may_track():
        return operator.multiply(x)
    product: Tensor = _Product.apply(operator, weights, x)
    return product


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(operator: Operator, weights: Tensor | None, x: Tensor) -> Tensor:
        with no_autograd():
            if operator.known is not None and torch.equal(operator.known[0], x):
                return operator.known[1].clone()
            return operator.multiply(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.operator = inputs[0]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad is None:
            return None, None, None
        weights, x = ctx.saved_tensors
        _, to_weights, to_x = ctx.needs_input_grad
        return (
            None,
            ctx.operator.outer(grad, x) if to_weights else None,
            _Product.apply(ctx.operator, weights, grad).sum_to_size(x.shape) if to_x else None,
        )

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
        weights, x = ctx.saved_tensors
        _, weights_change, x_change = tangents
        terms = [] if x_change is None else [_Product.apply(ctx.operator, weights, x_change)]
        if weights_change is not None:
            terms.append(ctx.operator.multiply_change(weights_change, x))
        total: Tensor = sum(terms[1:], terms[0])
        return total

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *args: Any) -> tuple[Tensor, int]:
        return map_by_loop(_Product.apply, info.batch_size, in_dims, *args)
