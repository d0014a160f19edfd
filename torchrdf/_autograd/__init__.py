"""Derivatives of a zero, by the implicit function theorem. Nothing here knows a solver."""
