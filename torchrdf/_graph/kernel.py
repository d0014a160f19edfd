"""What the operator runs: an eager function, or one of its derivatives.

A forward call keeps its autograd graph, the *tape*, for as long as the key tensor that it returns
lives. Backward differentiates that tape. It is only a cache: without it, as for a higher
derivative, the function runs again.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
import json
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._base.modes import has_dual_level
from .._base.private import PRIVATE

Named = dict[str, Tensor]


@dataclass(frozen=True)
class Kernel:
    """An eager function from tensors and plain settings, by name, to tensors by name.

    Attributes:
        blank: takes the same arguments, and gives empty tensors like those of `function`. It checks
            nothing, so that bad input gets its usual error when the graph runs.
        ranks: the dimensions that each tensor argument has after those of the batch.
        smooth: the inputs and outputs that have derivatives.
    """

    name: str
    function: Callable[..., Named]
    blank: Callable[..., Named]
    ranks: Mapping[str, int]
    outputs: tuple[str, ...]
    smooth: tuple[str, ...]

    def __post_init__(self) -> None:
        KERNELS[self.name] = self


KERNELS: dict[str, Kernel] = {}


class Derivative(NamedTuple):
    """The "vjp" or "jvp" of a function of `count` tensors. Its vectors follow those tensors.

    Attributes:
        given: the outputs (vjp) or inputs (jvp) that have a vector.
        wanted: the inputs (vjp) or outputs (jvp) that get one.
    """

    kind: str
    count: int  # type: ignore[assignment]
    given: Sequence[int]
    wanted: Sequence[int]


@dataclass(frozen=True)
class Call:
    """All that the operator needs besides its tensors. Graphs hold it as JSON.

    Attributes:
        inputs: the names of the kernel's tensors.
        autocast: the dtype of the autocast around the call, which may have made the input.
        taped: the inputs that backward will want a gradient for.
        derivatives: those that are taken of the kernel, the innermost first.
    """

    name: str
    inputs: Sequence[str]
    settings: Mapping[str, Any]
    autocast: str | None
    taped: Sequence[int] = ()
    derivatives: Sequence[Derivative] = ()

    def __str__(self) -> str:
        return json.dumps(vars(self))

    @staticmethod
    @functools.lru_cache(maxsize=1024)
    def parse(text: str) -> Call:
        fields = json.loads(text)
        return Call(**{**fields, "derivatives": [Derivative(*d) for d in fields["derivatives"]]})

    @property
    def kernel(self) -> Kernel:
        return KERNELS[self.name]

    def apply(self, function: Callable[..., Named], tensors: Sequence[Tensor]) -> list[Tensor]:
        found = function(**dict(zip(self.inputs, tensors)), **self.settings)
        return [found[name] for name in self.kernel.outputs]


class _Tape(NamedTuple):
    inputs: list[Tensor]
    outputs: list[Tensor]


_TAPES: dict[int, _Tape] = {}
_KEYS = itertools.count(1)


def blank(text: str, tensors: list[Tensor], key: Tensor | None) -> list[Tensor]:
    """The operator's outputs for fake or meta tensors."""
    call = Call.parse(text)
    outputs = call.apply(call.kernel.blank, tensors)
    for kind, count, _, wanted in call.derivatives:
        outputs = [(tensors[:count] if kind == "vjp" else outputs)[index] for index in wanted]
    return [*(t.new_empty(t.shape) for t in outputs), _key(torch.empty)]


def run(text: str, tensors: list[Tensor], key: Tensor | None) -> list[Tensor]:
    """The outputs, and then the key of their tape. `key` is that of the forward call."""
    call, new_key = Call.parse(text), _key(torch.zeros)
    with _above_autograd():
        outputs = None if key is None else _from_tape(call, tensors, _TAPES.get(int(key)))
        if outputs is None:
            leaves = _leaves(call, tensors)
            with torch.set_grad_enabled(any(leaf.requires_grad for leaf in leaves)):
                outputs = _evaluate(call, call.derivatives, leaves)
            if call.taped:
                number = next(_KEYS)
                _TAPES[number] = _Tape(leaves, outputs)
                weakref.finalize(new_key.fill_(number).untyped_storage(), _TAPES.pop, number)
        # The compiler may write over what it is given, and expects it to be contiguous.
        return [*(_copy(t) for t in outputs), new_key]


def _key(make: Callable[..., Tensor]) -> Tensor:
    return make((), dtype=torch.int64, device="cpu")


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone(memory_format=torch.contiguous_format)


@contextlib.contextmanager
def _above_autograd() -> Iterator[None]:
    """A kernel runs below autograd, and under a dispatch mode also below lazy conjugation."""
    keys = torch._C.DispatchKey
    lazy = keys.Conjugate, keys.Negative, keys.ZeroTensor
    with contextlib.ExitStack() as stack:
        for key in (keys.AutogradFunctionality, keys.ADInplaceOrView, *lazy):
            stack.enter_context(PRIVATE.exclude_key(key, False))
        yield


def _leaves(call: Call, tensors: Sequence[Tensor]) -> list[Tensor]:
    tracked = {*call.taped, *(i for d in call.derivatives if d.kind == "vjp" for i in d.wanted)}
    # A tape outlives the call, and by then the compiler may have reused the input's memory.
    own = _copy if call.taped else Tensor.detach
    return [own(t).requires_grad_(i in tracked) for i, t in enumerate(tensors)]


def _from_tape(call: Call, tensors: Sequence[Tensor], tape: _Tape | None) -> list[Tensor] | None:
    (step,) = call.derivatives
    # Under a vmap over cotangents, the inputs have gained a dimension.
    if tape is None or tape.inputs[0].shape != tensors[0].shape:
        return None
    if not all(tape.inputs[index].requires_grad for index in step.wanted):
        return None
    vectors = [vector.detach() for vector in tensors[step.count :]]
    return _pull_back(step, tape.inputs, tape.outputs, vectors, create_graph=False)


def _evaluate(call: Call, steps: Sequence[Derivative], tensors: Sequence[Tensor]) -> list[Tensor]:
    if not steps:
        if call.autocast is None:
            return call.apply(call.kernel.function, tensors)
        with torch.autocast(tensors[0].device.type, getattr(torch, call.autocast)):
            return call.apply(call.kernel.function, tensors)
    *inner, step = steps
    inputs, vectors = list(tensors[: step.count]), tensors[step.count :]
    if step.kind == "vjp":
        outputs = _evaluate(call, inner, inputs)
        return _pull_back(step, inputs, outputs, vectors, len(steps) < len(call.derivatives))
    level = contextlib.nullcontext() if has_dual_level() else forward_ad.dual_level()
    with level, PRIVATE.set_forward_grad(True):
        for index, vector in zip(step.given, vectors):
            inputs[index] = forward_ad.make_dual(inputs[index].clone(), vector)
        outputs = _evaluate(call, inner, inputs)
        duals = (forward_ad.unpack_dual(outputs[index]) for index in step.wanted)
        return [torch.zeros_like(at) if change is None else change for at, change in duals]


def _pull_back(
    step: Derivative,
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    vectors: Sequence[Tensor],
    create_graph: bool,
) -> list[Tensor]:
    pairs = [(outputs[i], v) for i, v in zip(step.given, vectors) if outputs[i].requires_grad]
    if len(pairs) > 1 and not create_graph:
        # A compiled graph sends zeros to an unused output. The test for a tie must see it unused.
        used = torch.stack([vector.any() for _, vector in pairs]).tolist()
        pairs = list(itertools.compress(pairs, used))
    wanted = [inputs[index] for index in step.wanted]
    if not pairs:
        return list(map(torch.zeros_like, wanted))
    ends, cotangents = zip(*pairs)
    return list(
        torch.autograd.grad(
            ends, wanted, cotangents, True, create_graph=create_graph, materialize_grads=True
        )
    )
