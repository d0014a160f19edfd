"""A device besides the CPU, for a machine that has none. Importing this cannot be undone.

Its tensors live in the host's memory and run the CPU's kernels. But like a GPU it refuses an
operation on two devices, has no NumPy view, and gets its backward pass on a worker thread. It also
counts what a GPU would pay for, and has cuSOLVER's coarse factors. It knows nothing else of CUDA's
rounding, nor of streams or missing kernels.
"""

import atexit
import collections
import contextlib
import ctypes
import time

import torch
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.emulation import NO_KERNEL, WAITS

_setup_privateuseone_for_python_backend("emulated")
# The worker thread frees its last gradients late, and aborts the process if Python has ended.
atexit.register(time.sleep, 0.2)
DEVICE, HOST = torch.device("emulated", 0), torch.device("cpu")
# "launches", "waits", "uploads", and "largest", the most entries that have crossed at once.
COUNTS = collections.Counter()

LAYOUTS = {"CPU": "", "SparseCPU": "Sparse", "SparseCsrCPU": "SparseCsr"}
TRANSFERS = {"copy_", "_to_copy"}
# Indices may stay on the host.
INDEXING = {"index", "index_put_", "_index_put_impl_"}
# These read or set only a tensor's description, which is the same on any device.
STRIDES = {"view", "as_strided", "unfold", "_reshape_alias", "set_", "is_set_to"}
STRIDES |= {"view_as_real", "view_as_complex"}
PARTS = {f"{axis}_indices" for axis in ("crow", "col", "ccol", "row", "")} | {"indices"}
PARTS |= {"values", "_values", "_nnz", "sparse_dim", "dense_dim", "is_coalesced", "_coalesced_"}
PARTS |= {f"_sparse_coo_tensor_with_dims{more}" for more in ("", "_and_tensors")}


class Exchanged(ctypes.Structure):
    """The head of DLPack's record of a tensor."""

    _fields_ = (("data", ctypes.c_void_p), ("device_type", ctypes.c_int32))


DLPACK_TYPES = {HOST: 1, DEVICE: 12}
opened = ctypes.PYFUNCTYPE(ctypes.POINTER(Exchanged), ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def relabelled(value, device):
    """A tensor on `device` that shares the memory of `value`."""
    if isinstance(value, torch.device):
        return device
    if not torch.is_tensor(value) or value.device == device:
        return value
    if value.layout != torch.strided:
        return relabelled_sparse(value, device)
    capsule = torch._C._to_dlpack(value.clone() if value._is_zerotensor() else value)
    opened(capsule, b"dltensor").contents.device_type = DLPACK_TYPES[device]
    twin = torch._C._from_dlpack(capsule)
    torch._C._set_neg(twin, value.is_neg())
    torch._C._set_conj(twin, value.is_conj())
    return twin


def relabelled_sparse(matrix, device):
    if matrix.is_sparse:
        make, names = torch.sparse_coo_tensor, ["_indices", "_values"]
        options = {"is_coalesced": matrix.is_coalesced()}
    else:
        axes = (
            ("crow", "col")
            if matrix.layout in (torch.sparse_csr, torch.sparse_bsr)
            else ("ccol", "row")
        )
        make, names = torch.sparse_compressed_tensor, [*(f"{a}_indices" for a in axes), "values"]
        options = {"layout": matrix.layout}
    parts = (relabelled(getattr(matrix, name)(), device) for name in names)
    return make(*parts, matrix.shape, device=device, check_invariants=False, **options)


class Kernel:
    def __init__(self, op):
        self.op, self.name, self.parameters = op, op.overloadpacket.__name__, op._schema.arguments

    def __call__(self, *args, **kwargs):
        target = HOST if kwargs.get("device") == HOST else DEVICE
        self.account(args, kwargs, target)
        names = [parameter.name for parameter in self.parameters]
        given = dict(zip(names, args)) | kwargs
        twins = tree_map(lambda value: relabelled(value, HOST), given)
        slots = [p for p in self.parameters if isinstance(p.type, torch.TensorType)]
        # A wrapped number has arrived as a plain one, for which torch has another overload.
        exact = all(torch.is_tensor(given[slot.name]) for slot in slots)
        outputs = [(given[slot.name], twins[slot.name]) for slot in slots if slot.is_write]
        for tensor, twin in outputs:
            if twin.layout == torch.strided and (self.name == "resize_" or tensor.numel() == 0):
                # It may have to grow, which shared memory cannot.
                twin.set_(twin.clone())
        result = (self.op if exact else self.op.overloadpacket)(
            *(twins[name] for name in names[: len(args)]), **{name: twins[name] for name in kwargs}
        )
        coarsen(self.name, result)
        for tensor, twin in outputs:
            if has_moved(tensor, twin):
                tensor.data = relabelled(twin, tensor.device)
        owners = {id(twin): tensor for tensor, twin in outputs}
        return tree_map(
            lambda t: owners[id(t)] if id(t) in owners else relabelled(t, target), result
        )

    def account(self, args, kwargs, target):
        if self.name in TRANSFERS:
            source, to = (args[1], args[0].device) if self.name == "copy_" else (args[0], target)
            if torch.is_tensor(source) and source.device != to:
                COUNTS["waits" if to == HOST else "uploads"] += 1
                COUNTS["largest"] = max(COUNTS["largest"], source.numel())
                return
        elif any(
            map(is_on_host, tree_leaves([args[:1], args[1 + (self.name in INDEXING) :], kwargs]))
        ):
            raise RuntimeError(f"{self.op} got tensors on both {DEVICE} and the CPU.")
        COUNTS["launches"] += not self.name.startswith(NO_KERNEL)
        COUNTS["waits"] += self.name in WAITS


def coarsen(name, result):
    """As measured for Jacobi's method, the vectors are off by some roundings for each row."""
    if name == "_linalg_svd":
        vectors = result[0]
    elif name == "_linalg_eigh" and result[1].dtype == torch.float32:
        vectors = result[1] if 32 < result[1].shape[-1] <= 512 else result[1][:0]
    else:
        return
    vectors.mul_(1 + 2 * vectors.shape[-1] * torch.finfo(vectors.dtype).eps)


def is_on_host(value):
    return torch.is_tensor(value) and value.is_cpu and value.ndim > 0


def has_moved(tensor, twin):
    if twin.layout != torch.strided:
        return True
    return tensor.shape != twin.shape or tensor.data_ptr() != twin.data_ptr()


def as_on_host(op, key):
    keys = torch._C.DispatchKeySet(getattr(torch.DispatchKey, key))
    return lambda *args, **kwargs: op.redispatch(keys, *args, **kwargs)


def register_kernels():
    library = torch.library.Library("aten", "IMPL")
    for qualified in torch._C._dispatch_get_all_op_names():
        namespace, _, rest = qualified.partition("::")
        name, _, overload = rest.partition(".")
        needed = name in TRANSFERS or name in ("convolution", "convolution_backward")
        for key, prefix in LAYOUTS.items() if namespace == "aten" else ():
            if needed or torch._C._dispatch_has_kernel_for_dispatch_key(qualified, key):
                op = getattr(getattr(torch.ops.aten, name), overload or "default")
                kernel = as_on_host(op, key) if name in STRIDES | PARTS else Kernel(op)
                library.impl(op, kernel, f"{prefix}PrivateUse1")
    no_autocast = torch.library.Library("_", "IMPL")
    no_autocast.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    return library, no_autocast


def borrow_from_host():
    """A backend in Python has no generator, and no allocator for `deepcopy`."""
    generator, clone = torch.Generator, torch.UntypedStorage.clone

    class HostGenerator(generator):
        def __new__(cls, device=None):
            return generator.__new__(cls)

    def cloned(storage):
        if storage.device != DEVICE:
            return clone(storage)
        view = torch.empty(0, dtype=torch.uint8, device=DEVICE).set_(storage)
        return view.clone().untyped_storage()

    torch.Generator, torch.UntypedStorage.clone = HostGenerator, cloned
    vars(torch.emulated).update(
        get_amp_supported_dtype=lambda: [torch.bfloat16, torch.float16],
        get_rng_state=lambda device=None: torch.get_rng_state(),
        set_rng_state=lambda state, device=None: torch.set_rng_state(state),
        device=lambda index: contextlib.nullcontext(),
    )


# The registrations last as long as these do.
LIBRARIES = register_kernels()
borrow_from_host()
