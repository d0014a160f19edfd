"""Zeros of tangent vector fields on Riemannian manifolds, with implicit gradients."""

from . import _old_modules, fields, manifolds, nn
from ._autograd.adjoint import Adjoint
from ._base.solution import (
    ConvergenceError,
    ConvergenceWarning,
    History,
    Progress,
    Solution,
    Status,
)
from ._check_field import FieldReport, check_field
from ._eigen.matrix_function import matrix_function
from ._eigen.principal_subspace import principal_subspace
from ._eigen.trace_ratio import trace_ratio
from ._eigen.truncated_svd import truncated_svd
from ._linalg.sharded import RowSharded
from ._means.karcher_mean import karcher_mean
from ._minimize import minimize
from ._solve import solve
from ._solvers.hybrid import PRPNewton
from ._solvers.newton import Newton
from ._solvers.prp import PRP

_old_modules.keep_importable()

__version__ = "0.1.0"

__all__ = [
    "PRP",
    "Adjoint",
    "ConvergenceError",
    "ConvergenceWarning",
    "FieldReport",
    "History",
    "Newton",
    "PRPNewton",
    "Progress",
    "RowSharded",
    "Solution",
    "Status",
    "check_field",
    "fields",
    "karcher_mean",
    "manifolds",
    "matrix_function",
    "minimize",
    "nn",
    "principal_subspace",
    "solve",
    "trace_ratio",
    "truncated_svd",
]
