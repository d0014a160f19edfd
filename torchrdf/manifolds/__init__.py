"""The paper's manifolds, and powers of any, as geoopt manifolds."""

from ._matrix_manifolds import SPD, Grassmann, Stiefel
from ._power import Power

__all__ = ["SPD", "Grassmann", "Power", "Stiefel"]
