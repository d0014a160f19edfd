"""A pickle names the module of each class and function in it. These have moved since a release."""

from __future__ import annotations

import importlib
import sys

import torch

from ._eigen.truncated_svd import TruncatedSVD

_MOVED = {
    "_problems": "_eigen",
    "_problems.karcher_mean": "_means.karcher_mean",
    "_problems.lda": "nn._lda.discriminant",
    "_problems.lda.discriminant": "nn._lda.discriminant",
    "_problems.matrix_function": "_eigen.matrix_function",
    "_problems.minimize": "_minimize",
    "_problems.principal_subspace": "_eigen.principal_subspace",
    "_problems.trace_ratio": "_eigen.trace_ratio",
    "_problems.truncated_svd": "_eigen.truncated_svd",
    "nn._lda_head": "nn._lda.head",
}


def keep_importable() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"torchrdf.{old}"] = importlib.import_module(f"torchrdf.{new}")
    old_name = "torchrdf._problems.truncated_svd.TruncatedSVD"
    torch.serialization.add_safe_globals([(TruncatedSVD, old_name)])
