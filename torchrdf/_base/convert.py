"""The one place where users' arrays become tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .modes import unwrap

# The most entries of a dense array that the library forms unasked: 2 GiB in float64.
MAX_DENSE_ENTRIES = 2**28

_COMPLEX = (
    "Complex input is for principal_subspace, truncated_svd, matrix_function and karcher_mean, "
    "where an operator needs a complex .dtype; and for solve and minimize, from a complex x0."
)


def is_array(value: Any) -> bool:
    """Whether `value` holds its entries, as opposed to only multiplying with `@`."""
    if isinstance(value, (Tensor, list, tuple)) or scipy.sparse.issparse(value):
        return True
    return hasattr(value, "__array__") or not hasattr(value, "__matmul__")


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """The real dtype in which a solve computes."""
    if dtype in (torch.float32, torch.float64):
        return dtype
    is_narrow = dtype.is_floating_point or dtype in (torch.complex32, torch.complex64)
    return torch.float32 if is_narrow else torch.float64


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    is_single = working_dtype(dtype) == torch.float32
    return torch.complex64 if is_single else torch.complex128


def is_complex(value: Any) -> bool:
    """Of anything with a `dtype` or with entries. Whatever is invalid is left to its conversion."""
    if isinstance(dtype := getattr(value, "dtype", None), torch.dtype):
        return dtype.is_complex
    if isinstance(value, (list, tuple)):
        return not {*map(type, value)} <= {int, float} and any(map(is_complex, value))
    if dtype is None and hasattr(value, "dtypes"):
        return any(getattr(column, "kind", "") == "c" for column in value.dtypes)
    return isinstance(value, complex) or getattr(dtype, "kind", "") == "c"


def like_of(value: Any) -> tuple[torch.dtype, torch.device] | None:
    """The dtype and device that a tensor suggests for input that has neither."""
    return (working_dtype(value.dtype), value.device) if isinstance(value, Tensor) else None


def rounding_of(value: Any) -> float:
    """The machine epsilon of the type that `value` came in, at least that of float32.

    Data in float64 has often been through float32, and is off by that much.
    """
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
        return max(torch.finfo(dtype).eps, 2.0**-23)
    is_half = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize == 2
    return 2.0**-10 if is_half else 2.0**-23


def to_any_tensor(value: Any, name: str) -> Tensor:
    """Convert to a real tensor, keeping the layout and the kind of number."""
    tensor = to_number_tensor(value, name)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex, but only real values are supported here. {_COMPLEX}")
    return tensor


def to_number_tensor(value: Any, name: str) -> Tensor:
    """The same, but it may be complex."""
    if isinstance(value, Tensor):
        if unwrap(value).is_mps:
            raise NotImplementedError(
                f"{name} is on the MPS device, which lacks float64 and the factorisations that "
                f"torchrdf needs. Pass {name}.cpu(); gradients flow back through that."
            )
        tensor = value
    elif scipy.sparse.issparse(value):
        entries = scipy.sparse.csr_array(value, copy=True)
        entries.sum_duplicates()
        entries = entries.tocoo()
        tensor = sparse_tensor(
            torch.from_numpy(np.stack(entries.coords).astype(np.int64)),
            _from_numpy(entries.data, name),
            entries.shape,
            coalesced=True,
        )
    elif isinstance(value, (list, tuple)) and any(isinstance(item, Tensor) for item in value):
        items = [(to_number_tensor if is_complex(v) else to_tensor)(v, name) for v in value]
        if len({(item.shape, item.device) for item in items}) > 1:
            raise ValueError(f"The items of {name} differ in shape or device.")
        tensor = torch.stack(items)
    else:
        tensor = _from_numpy(value, name)
    return tensor


def to_complex_tensor(value: Any, name: str) -> Tensor:
    """Convert to a dense complex64 or complex128 tensor."""
    tensor = _dense(to_number_tensor(value, name), name)
    return tensor.to(complex_dtype(tensor.dtype))


def _dense(tensor: Tensor, name: str) -> Tensor:
    if tensor.layout == torch.strided:
        return tensor
    require_room(tensor.numel(), f"A dense copy of {name}")
    return tensor.to_dense()


def to_tensor(
    value: Any, name: str, like: tuple[torch.dtype, torch.device] | None = None
) -> Tensor:
    """Convert to a dense float32 or float64 tensor, of the dtype and device `like` if given."""
    tensor = _dense(to_any_tensor(value, name), name)
    if like is None:
        return tensor.to(working_dtype(tensor.dtype))
    dtype, device = like
    if isinstance(value, Tensor):
        require_device(value.device, device, name)
    return tensor.to(device, dtype)


def to_labels(value: Any, name: str, device: torch.device) -> Tensor:
    tensor = to_any_tensor(value, name)
    if tensor.is_floating_point() and tensor.numel():
        raise TypeError(f"{name} must hold integers, got {tensor.dtype}.")
    if isinstance(value, Tensor):
        require_device(value.device, device, name)
    return tensor.to(device, torch.int64)


def sparse_tensor(
    indices: Tensor, values: Tensor, shape: tuple[int, ...], *, coalesced: bool = False
) -> Tensor:
    with torch.sparse.check_sparse_tensor_invariants(False):
        return torch.sparse_coo_tensor(
            indices, values, shape, device=values.device, is_coalesced=coalesced
        )


def require_device(actual: torch.device, expected: torch.device, name: str) -> None:
    if actual != expected:
        raise ValueError(f"{name} is on device {actual}, but the other input is on {expected}.")


def require_room(entries: int, what: str, advice: str = "") -> None:
    if entries > MAX_DENSE_ENTRIES:
        raise ValueError(
            f"{what} would be too large: {entries:,} entries, "
            f"past the limit of {MAX_DENSE_ENTRIES:,}. {advice}".rstrip()
        )


def _from_numpy(value: Any, name: str) -> Tensor:
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them first.")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and value is not None:
            # Frames of mixed or nullable columns arrive as objects.
            array = np.array(array.tolist())
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold only numbers, with none missing; "
            f"got {type(value).__name__} of {array.dtype}."
        )
    dtype = array.dtype.newbyteorder("=")
    if dtype.kind in "fc" and dtype.itemsize > 8:
        dtype = np.dtype(np.float64 if dtype.kind == "f" else np.complex128)
    shareable = array.flags.writeable and array.flags.aligned
    if (
        dtype != array.dtype
        or not shareable
        or any(stride < 0 or stride % dtype.itemsize for stride in array.strides)
    ):
        array = np.array(array, dtype=dtype, order="C")
    return torch.from_numpy(array)
