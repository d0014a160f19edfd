"""Linear discriminant analysis: statistics, their shrinkage, and the logits."""

# Layers that were pickled with format 1 look for it here.
from .discriminant import Discriminant

__all__ = ["Discriminant"]
