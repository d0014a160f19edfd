"""The private calls of torch, looked up when they are used.

Where a release lacks one, a question about a mode gets the answer "not in it", and an action
raises an error that names its feature.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch._functorch.pyfunctorch
import torch.autograd.forward_ad
import torch.utils._python_dispatch
import torch.utils._pytree
from torch import Tensor

_REQUIRED = object()


def _call(path: str, feature: str, default: Any = _REQUIRED) -> Any:
    find = operator.attrgetter(path)

    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            function: Callable[..., Any] = find(torch)
        except AttributeError:
            if default is not _REQUIRED:
                return default
            raise NotImplementedError(
                f"torchrdf cannot support {feature} with torch {torch.__version__}, "
                f"which lacks torch.{path}."
            ) from None
        return function(*args, **kwargs)

    return staticmethod(call)


def has(path: str) -> bool:
    try:
        operator.attrgetter(path)(torch)
    except AttributeError:
        return False
    return True


_FUNC, _TRACING, _CHECKPOINTS = "torch.func", "tracing and export", "activation checkpointing"
_GRAPHS = "a solve inside torch.compile, vmap or export"


class PRIVATE:
    tracing_state = _call("_C._get_tracing_state", _TRACING, None)
    set_tracing_state = _call("_C._set_tracing_state", _TRACING)
    dispatch_modes = _call("_C._len_torch_dispatch_stack", _TRACING, 0)
    dispatch_mode = _call("_C._get_dispatch_mode", _TRACING)
    without_dispatch_modes = _call("utils._python_dispatch._disable_current_modes", _TRACING)
    without_function_modes = _call("_C.DisableTorchFunction", f"{_TRACING}, or RowSharded")

    forward_grad_enabled = _call("_C._is_fwd_grad_enabled", "forward mode", True)
    set_forward_grad = _call("autograd.forward_ad._set_fwd_grad_enabled", "forward mode")

    transform = _call("_C._functorch.peek_interpreter_stack", _FUNC, None)
    transforms = _call("_C._functorch.get_interpreter_stack", _FUNC, None)
    without_transforms = _call("_functorch.pyfunctorch.temporarily_clear_interpreter_stack", _FUNC)
    is_wrapped = _call("_C._functorch.is_functorch_wrapped_tensor", _FUNC, False)
    is_batched = _call("_C._functorch.is_batchedtensor", _FUNC)
    is_legacy_batched = _call("_C._functorch.is_legacy_batchedtensor", _FUNC, False)
    unwrapped = _call("_C._functorch.get_unwrapped", _FUNC)

    top_hooks = _call("_C._autograd._top_saved_tensors_default_hooks", _CHECKPOINTS)
    pop_hooks = _call("_C._autograd._pop_saved_tensors_default_hooks", _CHECKPOINTS)
    push_hooks = _call("_C._autograd._push_saved_tensors_default_hooks", _CHECKPOINTS)
    backward_pass = _call("_C._current_graph_task_id", _CHECKPOINTS, -1)
    backward_node = _call("_C._current_autograd_node", _CHECKPOINTS)

    exclude_key = _call("_C._SetExcludeDispatchKeyGuard", _GRAPHS)
    below_autograd = _call("_C._AutoDispatchBelowAutograd", _GRAPHS)
    name_tuple = _call("utils._pytree._register_namedtuple", _GRAPHS, None)

    next_node_number = _call("_C._autograd._get_sequence_nr", "TF32", 0)
    after_backward = _call("autograd.Variable._execution_engine.queue_callback", "TF32", None)
    run_backward = _call("autograd.graph._engine_run_backward", "quick Jacobian products", None)


def layers_of(tensor: Tensor) -> Iterator[Tensor]:
    """`tensor`, and what is under each wrapper of `torch.func`."""
    yield tensor
    while PRIVATE.is_wrapped(tensor):
        yield (tensor := PRIVATE.unwrapped(tensor))


def vjp(output: Tensor, source: Tensor, cotangent: Tensor, create_graph: bool) -> Tensor | None:
    """`torch.autograd.grad` less its checks, which take half as long as a small graph does."""
    found: tuple[Tensor | None, ...] = PRIVATE.run_backward(
        (output,), (cotangent,), True, create_graph, (source,), True, accumulate_grad=False
    ) or torch.autograd.grad(output, source, cotangent, True, create_graph, allow_unused=True)
    return found[0]


def copy_each(targets: list[Tensor], sources: list[Tensor]) -> None:
    """On a GPU, in one launch."""
    if has("_foreach_copy_"):
        torch._foreach_copy_(targets, sources)
    else:
        for target, source in zip(targets, sources):
            target.copy_(source)


def copies(tensors: list[Tensor]) -> list[Tensor]:
    fresh = [torch.empty_like(tensor) for tensor in tensors]
    copy_each(fresh, tensors)
    return fresh
