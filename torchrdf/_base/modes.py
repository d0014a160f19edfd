"""The ambient modes of torch, and ways out of them."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.compiler import is_dynamo_compiling

from .precision import exact_products, exactly
from .private import PRIVATE, has, layers_of

Function = TypeVar("Function", bound=Callable[..., Any])

_AUTOCAST_DEVICES = "cpu", "cuda", "mps", "xpu"
_TOP_HOOKS = "_C._autograd._top_saved_tensors_default_hooks"
_HOOKS_ARE_ON = "Saved-tensor hooks are on."

_WHAT_GRAPHS_TAKE = (
    "take the eigenproblems, the SVD and the SPD mean of dense tensors, with no solver, callback "
    "or preconditioner"
)
VMAP_ADVICE = (
    f"vmap cannot run this solve. It can {_WHAT_GRAPHS_TAKE}. "
    "Put the problems in leading batch dimensions instead."
)


def eager(function: Function, name: str = "") -> Function:
    """Keep `function`, whose loops depend on data, out of graphs, and its products exact.

    `torch.compile` breaks its graph around it. A tool that cannot do that is refused, since it
    would record the steps for one input and give their result for every input.
    """
    qualname = name or function.__qualname__
    name = qualname.removesuffix(".forward")
    refusal = (
        f"torchrdf's {name} cannot be traced or exported, because the steps of a solve depend "
        f"on its input. Call it outside the traced part. Graphs {_WHAT_GRAPHS_TAKE}; and an "
        "LDAHead after head.eval()."
    )

    @functools.wraps(function)
    def guarded(*args: Any, **kwargs: Any) -> Any:
        if is_recording():
            raise NotImplementedError(refusal)
        return exactly(function, *args, **kwargs)

    # Before torch 2.8, the compiler's refusal shows nothing else.
    guarded.__qualname__ = qualname
    return cast(Function, uncompiled(refusal)(guarded))


def uncompiled(reason: str) -> Callable[[Function], Function]:
    explains = "reason" in inspect.signature(torch.compiler.disable).parameters
    return cast(
        Any, functools.partial(torch.compiler.disable, **{"reason": reason} if explains else {})
    )


def with_signature(forward: Function) -> Function:
    """For a Function's `forward` with no defaults, to which torch binds each call's arguments.

    That can outlast a small solve. It is quickest for a stored signature that takes anything.
    """
    vars(forward)["__signature__"] = inspect.signature(lambda *arguments: None)
    return forward


def is_recording() -> bool:
    """Whether `jit.trace`, `torch.export` or `make_fx` is recording operations, not values."""
    if is_dynamo_compiling():
        return False
    if PRIVATE.tracing_state() is not None:
        return True
    return PRIVATE.dispatch_modes() > 0 and any(
        PRIVATE.dispatch_mode(key) is not None
        for key in (torch._C._TorchDispatchModeKey.FAKE, torch._C._TorchDispatchModeKey.PROXY)
    )


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def is_exporting() -> bool:
    """Asked outside the compiler, which in torch 2.11 would always say yes."""
    return hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()


@contextmanager
def unrecorded() -> Iterator[None]:
    """Compute on real tensors while a tracer runs, and leave no trace of it."""
    tracing = PRIVATE.tracing_state()
    PRIVATE.set_tracing_state(None)
    try:
        with PRIVATE.without_dispatch_modes(), PRIVATE.without_function_modes():
            yield
    finally:
        PRIVATE.set_tracing_state(tracing)


def is_ordinary(value: Any, like: Tensor) -> bool:
    """Whether `value` is a dense tensor of the dtype and device of `like`, in no special mode."""
    return (
        type(value) is Tensor
        and value.dtype is like.dtype
        and value.layout is torch.strided
        and ((value.is_cpu and like.is_cpu) or value.device == like.device)
        and not (in_autocast() or under_transform())
    )


def full_precision() -> AbstractContextManager[Any]:
    """Leave autocast and TF32, and keep saved tensors away from activation checkpointing.

    A checkpoint would otherwise repeat the whole solve for each product with the Jacobian.
    """
    return (
        _leave_autocast_and_hooks() if in_autocast() or has_saved_tensor_hooks() else exact_products
    )


def no_autograd() -> AbstractContextManager[Any]:
    """Compute on plain values, whichever kind of differentiation the caller has switched on."""
    return _leave_all_modes() if _in_special_mode() else torch.no_grad()


def in_autocast() -> bool:
    return any(map(torch.is_autocast_enabled, _AUTOCAST_DEVICES))


def autocast_dtype(device: str) -> str | None:
    """Its name in torch, if autocast is on."""
    is_on = device in _AUTOCAST_DEVICES and torch.is_autocast_enabled(device)
    return str(torch.get_autocast_dtype(device)).removeprefix("torch.") if is_on else None


def autocast_rounding() -> float:
    """The machine epsilon of the coarsest autocast that is on, or 0."""
    devices = filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES)
    return max((torch.finfo(torch.get_autocast_dtype(name)).eps for name in devices), default=0.0)


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def has_saved_tensor_hooks() -> bool:
    if has(_TOP_HOOKS):
        return PRIVATE.top_hooks(True) is not None
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(_HOOKS_ARE_ON):
            return False
    except RuntimeError as error:
        return _HOOKS_ARE_ON in str(error)


def _in_special_mode() -> bool:
    if is_dynamo_compiling():
        return False
    return under_transform() or torch.is_inference_mode_enabled() or _forward_level() >= 0


@contextmanager
def _leave_autocast_and_hooks() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(exact_products)
        for device in filter(torch.is_autocast_enabled, _AUTOCAST_DEVICES):
            stack.enter_context(torch.autocast(device, enabled=False))
        if has(_TOP_HOOKS):
            while (hooks := PRIVATE.top_hooks(True)) is not None:
                PRIVATE.pop_hooks()
                stack.callback(PRIVATE.push_hooks, *hooks)
        elif has_saved_tensor_hooks():
            # Only the innermost hooks act, so a pair that does nothing masks the others.
            stack.enter_context(
                torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda t: t)
            )
        yield


@contextmanager
def _leave_all_modes() -> Iterator[None]:
    with ExitStack() as stack:
        if under_transform():
            stack.enter_context(PRIVATE.without_transforms())
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        if _forward_level() >= 0:
            stack.enter_context(PRIVATE.set_forward_grad(False))
        stack.enter_context(torch.no_grad())
        yield


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def under_transform() -> bool:
    """Whether a `torch.func` transform is running."""
    return PRIVATE.transform() is not None


def _forward_level() -> int:
    return int(getattr(forward_ad, "_current_level", -1))


def in_forward_mode() -> bool:
    return _forward_level() >= 0 and PRIVATE.forward_grad_enabled()


def has_dual_level() -> bool:
    return _forward_level() >= 0


def require_one_forward_mode() -> None:
    """Torch would silently give a Function's second derivative as zero."""
    if _depth("Jvp") > 1:
        raise NotImplementedError(
            "Forward mode over forward mode cannot pass through a solve. "
            "Use torch.func.hessian, which is jacfwd over jacrev."
        )


def is_mapped(tensor: Tensor) -> bool:
    """Whether a `vmap` maps over `tensor`."""
    if is_dynamo_compiling() or not under_transform():
        return False
    return any(map(PRIVATE.is_batched, layers_of(tensor)))


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def under_vmap() -> bool:
    return _depth("Vmap") > 0


def _depth(transform: str) -> int:
    return sum(level.key().name == transform for level in PRIVATE.transforms() or ())


def may_track() -> bool:
    """Whether a result computed now could carry a derivative."""
    return torch.is_grad_enabled() or in_forward_mode()


def own_node(tensor: Tensor) -> Tensor:
    """For a partial derivative: nothing else is made of the result, and its history stays."""
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_()


def is_tracked(tensor: Tensor) -> bool:
    """Whether `tensor` carries a derivative of any kind."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    if under_transform():
        return bool(PRIVATE.is_wrapped(tensor))
    return in_forward_mode() and forward_ad.unpack_dual(tensor).tangent is not None


def needs_gradient(tensor: Tensor) -> bool:
    """In reverse mode. Unlike for `is_tracked`, a `vmap` alone does not count."""
    return torch.is_grad_enabled() and any(layer.requires_grad for layer in layers_of(tensor))


def in_backward() -> bool:
    """Whether autograd is running, as it is when a checkpoint repeats a forward pass."""
    return not is_dynamo_compiling() and bool(PRIVATE.backward_pass() != -1)


def may_be_repeated() -> bool:
    """Whether an activation checkpoint, of either kind, may be running this forward pass."""
    # Forward mode is off inside any autograd Function, and `no_grad` leaves it on.
    in_function = not (PRIVATE.forward_grad_enabled() or torch.is_inference_mode_enabled())
    return in_function or has_saved_tensor_hooks()


@torch.compiler.assume_constant_result  # type: ignore[untyped-decorator]
def in_checkpoint() -> bool:
    """Whether this may be a checkpoint's pass, or its repeat. The compiler asks as it traces."""
    return may_be_repeated() or in_backward()


def backward_position() -> tuple[int, int]:
    """The backward pass and the node that are running, which tell one checkpoint from another."""
    node = PRIVATE.backward_node()
    return PRIVATE.backward_pass(), -1 if node is None else node._sequence_nr()


def unwrap(tensor: Tensor) -> Tensor:
    """The values under the wrappers of `torch.func`. One that vmap maps over is refused."""
    while not is_dynamo_compiling() and PRIVATE.is_wrapped(tensor):
        if PRIVATE.is_batched(tensor):
            raise NotImplementedError(VMAP_ADVICE)
        tensor = PRIVATE.unwrapped(tensor)
    return tensor


def detached(tensor: Tensor) -> Tensor:
    """`tensor` with no derivative of any kind attached."""
    if not _in_special_mode():
        return unwrap(tensor).detach()
    with no_autograd():
        return unwrap(tensor).detach()


def require_unbatched_gradient(gradient: Tensor) -> None:
    if PRIVATE.is_legacy_batched(gradient):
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


def map_as_stack(
    apply: Callable[..., Tensor],
    in_dims: tuple[Any, ...],
    vector: Tensor,
    witness: Tensor,
    *rest: Any,
) -> tuple[Tensor, int]:
    """The vmap rule of a linear solve, which takes its right-hand sides in a leading dimension."""
    if in_dims[0] is None or in_dims[1] is not None:
        raise NotImplementedError(VMAP_ADVICE)
    stack = vector.movedim(in_dims[0], 0)
    return apply(stack, witness.expand_as(stack), *rest), 0


def mutation_count(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else int(tensor._version)


def mutation_counts(tensors: Sequence[Tensor]) -> list[int]:
    try:
        return [tensor._version for tensor in tensors]
    except RuntimeError:
        return [mutation_count(tensor) for tensor in tensors]


def any_flagged(flags: Tensor) -> bool:
    """Whether any flag is set, in any of the items that a vmap maps over."""
    if not under_transform():
        return bool(flags.any())
    *_, flags = layers_of(flags)
    with no_autograd():
        return bool(flags.any())
