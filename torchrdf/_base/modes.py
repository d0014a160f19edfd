"""The ambient modes of torch, and ways out of them. All use of torch's private API is here."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch._C import _autograd, _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad
from torch.utils._python_dispatch import _disable_current_modes

Function = TypeVar("Function", bound=Callable[..., Any])

VMAP_ADVICE = (
    "vmap cannot run a solve, because each problem takes its own number of steps. "
    "Put the problems in leading batch dimensions instead."
)


def eager(function: Function, name: str = "") -> Function:
    """Keep `function`, whose loops depend on data, out of graphs.

    `torch.compile` breaks its graph around it. A tool that cannot do that is refused, since it
    would record the steps for one input and give their result for every input.
    """
    name = name or function.__qualname__.removesuffix(".forward")
    refusal = (
        f"torchrdf's {name} cannot be traced or exported, because the steps of a solve depend "
        "on its input. Call it outside the traced part. An LDAHead exports after head.eval()."
    )

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        if is_recording():
            raise NotImplementedError(refusal)
        return function(*args, **kwargs)

    return cast(Function, torch.compiler.disable(guarded, reason=refusal))


def is_recording() -> bool:
    """Whether `jit.trace`, `torch.export` or `make_fx` is recording operations, not values."""
    if torch._C._get_tracing_state() is not None:
        return True
    return torch._C._len_torch_dispatch_stack() > 0 and any(
        torch._C._get_dispatch_mode(key) is not None
        for key in (torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY)
    )


@contextmanager
def unrecorded() -> Iterator[None]:
    """Compute on real tensors while a tracer runs, and leave no trace of it."""
    tracing = torch._C._get_tracing_state()
    torch._C._set_tracing_state(None)  # type: ignore[attr-defined]
    try:
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            yield
    finally:
        torch._C._set_tracing_state(tracing)  # type: ignore[attr-defined]


def is_ordinary(value: Any, like: Tensor) -> bool:
    """Whether `value` is a dense tensor of the dtype and device of `like`, in no special mode."""
    return (
        type(value) is Tensor
        and value.dtype is like.dtype
        and value.layout is torch.strided
        and ((value.is_cpu and like.is_cpu) or value.device == like.device)
        and not (torch._C._is_any_autocast_enabled() or under_transform() or value.is_mps)
    )


def full_precision() -> AbstractContextManager[Any]:
    """Leave autocast, and keep saved tensors away from activation checkpointing.

    A checkpoint would otherwise repeat the whole solve for each product with the Jacobian.
    """
    ordinary = not _in_autocast() and _autograd._top_saved_tensors_default_hooks(True) is None
    return nullcontext() if ordinary else _leave_autocast_and_hooks()


def untracked() -> AbstractContextManager[Any]:
    """Compute on plain values, whichever kind of differentiation the caller has switched on."""
    return _leave_all_modes() if _in_special_mode() else torch.no_grad()


def _in_autocast() -> bool:
    return torch._C._is_any_autocast_enabled() or torch.is_autocast_enabled("mps")


def _in_special_mode() -> bool:
    return under_transform() or torch.is_inference_mode_enabled() or forward_ad._current_level >= 0


@contextmanager
def _leave_autocast_and_hooks() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(torch._C._DisableAutocast())
        while (hooks := _autograd._top_saved_tensors_default_hooks(True)) is not None:
            _autograd._pop_saved_tensors_default_hooks()
            stack.callback(_autograd._push_saved_tensors_default_hooks, *hooks)
        yield


@contextmanager
def _leave_all_modes() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(temporarily_clear_interpreter_stack())
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(forward_ad._set_fwd_grad_enabled(False))
        stack.enter_context(torch.no_grad())
        yield


def under_transform() -> bool:
    """Whether a `torch.func` transform is running."""
    return _functorch.peek_interpreter_stack() is not None


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled()


def forward_mode_depth() -> int:
    return _depth(_functorch.TransformType.Jvp)


def under_vmap() -> bool:
    return _depth(_functorch.TransformType.Vmap) > 0


def _depth(transform: Any) -> int:
    return sum(level.key() == transform for level in _functorch.get_interpreter_stack() or ())


def may_track() -> bool:
    """Whether a result computed now could carry a derivative."""
    return torch.is_grad_enabled() or in_forward_mode()


def is_tracked(tensor: Tensor) -> bool:
    """Whether `tensor` carries a derivative of any kind."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    if under_transform():
        return bool(_functorch.is_functorch_wrapped_tensor(tensor))
    return in_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None


def in_backward() -> bool:
    """Whether autograd is running, as it is when a checkpoint repeats a forward pass."""
    return bool(torch._C._current_graph_task_id() != -1)


def may_be_repeated() -> bool:
    """Whether an activation checkpoint, of either kind, may be running this forward pass."""
    # Forward mode is off inside any autograd Function, and `no_grad` leaves it on.
    in_function = not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())
    return in_function or _autograd._top_saved_tensors_default_hooks(True) is not None


def backward_position() -> tuple[int, int]:
    """The backward pass and the node that are running, which tell one checkpoint from another."""
    node = torch._C._current_autograd_node()
    return torch._C._current_graph_task_id(), -1 if node is None else node._sequence_nr()


def unwrap(tensor: Tensor) -> Tensor:
    """The values under the wrappers of `torch.func`. One that vmap maps over is refused."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise NotImplementedError(VMAP_ADVICE)
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def plain(tensor: Tensor) -> Tensor:
    """`tensor` with no derivative of any kind attached."""
    if not _in_special_mode():
        return unwrap(tensor).detach()
    with untracked():
        return unwrap(tensor).detach()


def require_unbatched_gradient(gradient: Tensor) -> None:
    if _functorch.is_legacy_batchedtensor(gradient):
        raise NotImplementedError(
            "is_grads_batched=True and vectorize=True cannot pass through a solve. "
            "Use torch.func.jacrev, or leave the option out."
        )


def map_by_loop(
    apply: Callable[..., Tensor], size: int, in_dims: tuple[Any, ...], *args: Any
) -> tuple[Tensor, int]:
    """The vmap rule of a Function whose control flow depends on data."""
    results = [
        apply(*(arg if dim is None else arg.select(dim, i) for arg, dim in zip(args, in_dims)))
        for i in range(size)
    ]
    return torch.stack(results), 0


def mutation_count(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else int(tensor._version)


def mutation_counts(tensors: Sequence[Tensor]) -> list[int]:
    try:
        return [tensor._version for tensor in tensors]
    except RuntimeError:
        return [mutation_count(tensor) for tensor in tensors]


def any_flagged(flags: Tensor) -> bool:
    """Whether any flag is set, in any of the items that a vmap maps over."""
    while _functorch.is_functorch_wrapped_tensor(flags):
        flags = _functorch.get_unwrapped(flags)
    with untracked():
        return bool(flags.any())
