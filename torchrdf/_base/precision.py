"""Full float32 in matrix products, whatever the user has chosen for the rest of the program."""

from __future__ import annotations

import contextlib
import functools
import re
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from .cudnn import EXACT_CUDNN
from .private import PRIVATE, has, layers_of
from .switches import SharedSwitch, Undo

# The autograd nodes whose backward pass may multiply matrices.
_MULTIPLIES = re.compile(
    "Mm|Addb?mm|mm|Mv|Linalg|Cholesky|Solve|Lu|Matmul|inear|Conv|Rnn|Lstm|dist|Dist|Attention"
)


def _settings() -> list[Any]:
    """The holders of an `fp32_precision`, which torch has from 2.9 on."""
    backends: Any = torch.backends
    names = [
        (backends.cuda, "matmul"),
        *((backends.mkldnn, op) for op in ("matmul", "conv", "rnn")),
    ]
    holders = (getattr(owner, name, None) for owner, name in names)
    return [holder for holder in holders if getattr(holder, "fp32_precision", None) is not None]


_SETTINGS = _settings()


def _switch_off() -> Undo:
    """Both the old and the new switches, since torch refuses to read them once they disagree."""
    before = [holder.fp32_precision for holder in _SETTINGS]
    if _SETTINGS and all(value in ("none", "ieee") for value in before):
        return lambda: None
    undo = contextlib.ExitStack()
    for holder, value in zip(_SETTINGS, before):
        undo.callback(_restore, holder, value)
    # A RuntimeError here means that the user has set only the new ones.
    with contextlib.suppress(RuntimeError):
        if (level := torch.get_float32_matmul_precision()) != "highest":
            torch.set_float32_matmul_precision("highest")
            undo.callback(torch.set_float32_matmul_precision, level)
    for holder in _SETTINGS:
        _set(holder, "ieee")
    return undo.close


def _set(holder: Any, value: str) -> None:
    holder.__setattr__("fp32_precision", value)


def _restore(holder: Any, value: str) -> None:
    """A setting that followed its parent goes on following it."""
    _set(holder, "none")
    if holder.fp32_precision != value:
        _set(holder, value)


def _switch_all_off() -> Undo:
    undos = _switch_off(), EXACT_CUDNN.switch_on()
    return lambda: [undo() for undo in reversed(undos)]


exact_products = SharedSwitch(_switch_all_off)


def exactly(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Call `function` with exact products, and have them in the backward pass of its result."""
    if not _can_guard_backward() and torch.is_grad_enabled() and _is_reduced():
        raise NotImplementedError(
            f"torchrdf cannot keep TF32 out of a backward pass with torch {torch.__version__}. "
            'Call torch.set_float32_matmul_precision("highest").'
        )
    first = PRIVATE.next_node_number()
    # A device's worker thread would give the nodes of an inner backward pass numbers of its own.
    with exact_products, torch.autograd.set_multithreading_enabled(False):
        result = function(*args, **kwargs)
    x, others = getattr(result, "x", result), [getattr(result, n, None) for n in ("values", "cost")]
    parts = x.values() if isinstance(x, dict) else x if isinstance(x, tuple) else [x]
    _guard_nodes([*parts, *others], first)
    return result


def _can_guard_backward() -> bool:
    return has("_C._autograd._get_sequence_nr")


def _is_reduced() -> bool:
    return any(holder.fp32_precision not in ("none", "ieee") for holder in _SETTINGS[:2])


def _guard_nodes(outputs: Iterable[Any], first: int) -> None:
    """Guard the nodes behind `outputs` that this thread has made since the number `first`."""
    made, seen = range(first, PRIVATE.next_node_number()), set()
    if not made:
        return
    pending = [t.grad_fn for out in outputs if isinstance(out, Tensor) for t in layers_of(out)]
    while pending:
        node: Any = pending.pop()
        if node is None or node in seen or node._sequence_nr() not in made:
            continue
        seen.add(node)
        pending += [following for following, _ in node.next_functions]
        # A Function of ours may have exact products by itself, or none.
        own = isinstance(node, BackwardCFunction) and not hasattr(node, "guards_itself")
        if own or _multiplies(type(node).__name__):
            guard = _NodeGuard()
            node.register_prehook(guard.before)
            node.register_hook(guard.after)


@functools.cache
def _multiplies(kind: str) -> bool:
    return _MULTIPLIES.search(kind) is not None


class _NodeGuard:
    def __init__(self) -> None:
        self._running: list[tuple[Callable[[], Any], int]] = []

    def before(self, gradients: Iterable[Any]) -> None:
        # A node that no gradient has reached multiplies nothing.
        is_idle = all(gradient is None for gradient in gradients)
        release = (lambda: None) if is_idle else _hold_during_backward()
        self._running.append((release, PRIVATE.next_node_number()))

    def after(self, gradients: Iterable[Any], _: Any) -> None:
        release, first = self._running.pop()
        release()
        # With create_graph, the node has made others, which a second derivative will run.
        _guard_nodes(gradients, first)


def _hold_during_backward() -> Callable[[], Any]:
    """Returns the release. If a node raises, the engine drops its callbacks, which releases too."""
    exact_products.__enter__()

    def token() -> None:
        return

    release = weakref.finalize(token, exact_products.__exit__)
    PRIVATE.after_backward(token)
    return release
