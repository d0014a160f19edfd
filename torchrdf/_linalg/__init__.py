"""Operators and Krylov solvers. Nothing here knows a manifold."""
