"""The paper's manifolds, as geoopt manifolds."""

from ._matrix_manifolds import SPD, Grassmann, Stiefel

__all__ = ["SPD", "Grassmann", "Stiefel"]
