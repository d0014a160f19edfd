"""Layers that solve in their forward pass."""

from ._implicit_layer import ImplicitLayer
from ._karcher_mean import KarcherMean
from ._lda.head import LDAHead
from ._principal_subspace import PrincipalSubspace
from ._spd_batch_norm import SPDBatchNorm

__all__ = ["ImplicitLayer", "KarcherMean", "LDAHead", "PrincipalSubspace", "SPDBatchNorm"]
