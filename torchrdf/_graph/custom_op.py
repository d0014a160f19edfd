"""The operator `torchrdf::solve`. Its derivatives and its rule for `vmap` are that operator too."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.compiler import is_dynamo_compiling

from .._base.modes import (
    autocast_dtype,
    in_forward_mode,
    is_mapped,
    is_recording,
    needs_gradient,
    require_one_forward_mode,
    under_transform,
    with_signature,
)
from .._base.private import PRIVATE
from .._linalg.sharded import is_dtensor
from .kernel import KERNELS, Call, Derivative, Kernel, Named, blank, run

_LIBRARY = torch.library.Library("torchrdf", "FRAGMENT")
_LIBRARY.define(
    "solve(str call, Tensor[] tensors, Tensor? key) -> Tensor[]", tags=[torch.Tag.pt2_compliant_tag]
)
_OPERATOR = torch.ops.torchrdf.solve.default
_PLAIN = bool, int, float, str, torch.SymInt, torch.SymFloat


def needs_operator(*values: Any) -> bool:
    """Whether a solve could not read these values: they are traced, mapped over, or meta."""
    if is_dynamo_compiling() or is_recording():
        return True
    return any(
        isinstance(value, Tensor) and (value.is_meta or is_mapped(value)) for value in values
    )


def through_operator(kernel: Kernel, **arguments: Any) -> Named | None:
    """The kernel's outputs; or None if an argument is neither a dense tensor nor a plain value."""
    tensors, settings = {}, {}
    for name, value in arguments.items():
        if name in kernel.ranks and isinstance(value, Tensor):
            if value.layout != torch.strided or is_dtensor(value):
                return None
            tensors[name] = value if name in kernel.smooth else value.detach()
        elif _is_plain(value) and (value is None or name not in kernel.ranks):
            settings[name] = value
        else:
            return None
    # Eager mode has the errors for these.
    if not tensors or any(tensor.ndim < kernel.ranks[name] for name, tensor in tensors.items()):
        return None
    if len({tensor.device.type for tensor in tensors.values()}) > 1:
        return None
    return dict(zip(kernel.outputs, _enter(kernel.name, tensors, settings)))


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(_is_plain(item) for item in value.values())
    return value is None or isinstance(value, _PLAIN)


@torch.compiler.allow_in_graph  # type: ignore[untyped-decorator]
def _enter(name: str, named: Named, settings: Mapping[str, Any]) -> list[Tensor]:
    """The compiler records the operations of this function, and does not read its Python."""
    tensors = _broadcast(list(named.values()), [KERNELS[name].ranks[key] for key in named])
    call = Call(name, list(named), _constant(settings), autocast_dtype(tensors[0].device.type))
    if under_transform():
        return _transformed(str(call), tensors, None)[:-1]
    return list(_OPERATOR(str(call), tensors, None)[:-1])


def _constant(value: Any) -> Any:
    """The compiler then makes a graph for each value."""
    if isinstance(value, Mapping):
        return {name: _constant(item) for name, item in value.items()}
    if isinstance(value, (torch.SymInt, torch.SymFloat)):
        return int(value) if isinstance(value, torch.SymInt) else float(value)
    return value


def _broadcast(tensors: list[Tensor], ranks: list[int]) -> list[Tensor]:
    """To one batch shape, so that `vmap` can put a dimension in front of all."""
    splits = [tensor.ndim - rank for tensor, rank in zip(tensors, ranks)]
    if len(tensors) > 1:
        # The kernel has the better message.
        with contextlib.suppress(RuntimeError, ValueError):
            batch = torch.broadcast_shapes(*(t.shape[:at] for t, at in zip(tensors, splits)))
            return [t.expand((*batch, *t.shape[at:])) for t, at in zip(tensors, splits)]
    return tensors


def _differentiably(call: Call, tensors: Sequence[Tensor], key: Tensor | None) -> Sequence[Tensor]:
    if not call.derivatives:
        wanted = (i for i, t in enumerate(tensors) if needs_gradient(t))
        call = replace(call, taped=sorted({*call.taped, *wanted}))
    outputs: Sequence[Tensor] = _Solve.apply(call, key, *tensors)
    return outputs


def _with_autograd(text: str, tensors: list[Tensor], key: Tensor | None) -> list[Tensor]:
    """Unlike the rule that `torch.library` would generate, this one has forward mode."""
    if in_forward_mode() or (torch.is_grad_enabled() and any(t.requires_grad for t in tensors)):
        return list(_differentiably(Call.parse(text), tensors, key))
    with PRIVATE.below_autograd():
        return list(_OPERATOR(text, tensors, key))


def _mapped(size: int, dims: Sequence[int | None], tensors: Sequence[Tensor]) -> list[Tensor]:
    """With the dimension of a `vmap` in front, where a kernel takes it for one of its batch."""
    pairs = zip(tensors, dims)
    return [t.expand(size, *t.shape) if dim is None else t.movedim(dim, 0) for t, dim in pairs]


def _transformed(text: str, tensors: list[Tensor], key: Tensor | None) -> list[Tensor]:
    """Under `torch.func`, which takes its rules only from a Function."""
    require_one_forward_mode()
    return list(_differentiably(Call.parse(text), tensors, key))


class _Solve(torch.autograd.Function):
    @staticmethod
    @with_signature
    def forward(call: Call, key: Tensor | None, *tensors: Tensor) -> tuple[Tensor, ...]:
        with PRIVATE.below_autograd():
            return tuple(_OPERATOR(str(call), list(tensors), key))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        call, _, *tensors = inputs
        names = () if call.derivatives else call.kernel.outputs
        constant = {i for i, name in enumerate(names) if name not in call.kernel.smooth}
        ctx.call, ctx.smooth = call, [i for i in range(len(output) - 1) if i not in constant]
        ctx.count, ctx.guards_itself = len(output), True
        ctx.mark_non_differentiable(output[-1], *(output[index] for index in constant))
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(output[-1], *tensors)
        ctx.save_for_forward(output[-1], *tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[2:]
        given = {i: grad for i in ctx.smooth if (grad := grads[i]) is not None}
        found = _derivative(ctx, "vjp", given, [i for i, needs in enumerate(needed) if needs])
        return None, None, *map(found.get, range(len(needed)))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        given = {i: tangent for i, tangent in enumerate(tangents[2:]) if tangent is not None}
        return tuple(map(_derivative(ctx, "jvp", given, ctx.smooth).get, range(ctx.count)))

    @staticmethod
    def vmap(
        info: Any, dims: Sequence[Any], call: Call, key: Tensor | None, *tensors: Tensor
    ) -> tuple[Sequence[Tensor], tuple[int | None, ...]]:
        outputs = _Solve.apply(call, key, *_mapped(info.batch_size, dims[2:], tensors))
        return outputs, (*[0] * (len(outputs) - 1), None)


def _derivative(
    ctx: Any, kind: str, given: Mapping[int, Tensor], wanted: list[int]
) -> dict[int, Tensor]:
    if not (given and wanted):
        return {}
    (key, *tensors), call = ctx.saved_tensors, ctx.call
    steps = [*call.derivatives, Derivative(kind, len(tensors), list(given), wanted)]
    key = key if kind == "vjp" and not call.derivatives else None
    call = replace(call, taped=(), derivatives=steps)
    return dict(zip(wanted, _Solve.apply(call, key, *tensors, *given.values())))


_LIBRARY.impl("solve", run, "CompositeExplicitAutograd")
_LIBRARY.impl("solve", _with_autograd, "Autograd")
torch.library.register_fake(_OPERATOR, blank, lib=_LIBRARY)
_LIBRARY.impl("solve", _transformed, "FuncTorchDynamicLayerFrontMode")
