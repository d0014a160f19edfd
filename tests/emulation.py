"""What a GPU would do differently, seen on the CPU."""

import collections
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_"}
WAITS = {"_local_scalar_dense", "equal", "nonzero", "_linalg_eigh", "_linalg_svd", "_coalesce"}
WAITS |= {"_linalg_check_errors", "linalg_matrix_exp", "masked_select"}
NO_KERNEL = ("empty", "new_empty", "_unsafe_view", "_local_scalar_dense", "promote_types")


def tf32_is_on():
    matmul = torch.backends.cuda.matmul
    setting = getattr(matmul, "fp32_precision", None) if torch.__version__ >= "2.9" else None
    return matmul.allow_tf32 if setting is None else setting == "tf32"


class TF32(TorchDispatchMode):
    """Cuts the factors of float32 products to 10 bits, whenever the setting allows that."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in PRODUCTS and tf32_is_on():
            factors = args[-2:]
            if all(t.dtype == torch.float32 and t.layout == torch.strided for t in factors):
                args = *args[:-2], *((t.view(torch.int32) & -8192).view(t.dtype) for t in factors)
        return func(*args, **(kwargs or {}))


class Costs(TorchDispatchMode):
    """Counts launches, waits for the device, uploads from the host, and sparse products."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        self.counts["uploads"] += name == "lift_fresh"
        self.counts["launches"] += not (func.is_view or name.startswith(NO_KERNEL))
        self.counts["waits"] += name in WAITS
        self.counts["products"] += name in PRODUCTS and args[-2].layout != torch.strided
        return func(*args, **(kwargs or {}))

    @classmethod
    def of(cls, step):
        """Of a step that has been taken before."""
        step(), step()
        costs = cls()
        costs.counts = collections.Counter()

        def counted(name):
            read = getattr(torch.Tensor, name)
            return mock.patch.object(
                torch.Tensor, name, lambda tensor: costs.counts.update(["waits"]) or read(tensor)
            )

        with costs, counted("tolist"), counted("cpu"):
            step()
        return costs.counts
