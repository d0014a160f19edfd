"""The tensors that a user's function takes from outside, whether as arguments or by closure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor

from .._base.interception import Replacing
from .._base.modes import in_forward_mode, under_transform
from .._linalg.dense import divide, eps_of, noise, sym
from .jacobian import SAFETY

# Near a tie, the error of autograd is rounding, and by chance small for some cotangents.
_TESTS = 4
# Autograd is right if it misses a difference by less than this share.
_AGREEMENT = 1e-3


def sources_of(call: Callable[[], Tensor]) -> list[Tensor]:
    """Those that require grad, and that the result depends on. It takes two calls."""
    first: dict[int, Tensor] = {}
    second: dict[int, Tensor] = {}
    with torch.enable_grad():
        with Replacing(lambda tensor: first.setdefault(id(tensor), tensor)):
            call()
        with Replacing(lambda tensor: second.setdefault(id(tensor), tensor)):
            result = call()
    # What both calls have met was made by neither.
    shared = (second[key] for key in second if key in first)
    outside = {(t.grad_fn, t.output_nr): t for t in shared if t.grad_fn is not None}
    edges = _edges(result, lambda edge: edge in outside)
    found = (outside.get(edge, getattr(edge[0], "variable", None)) for edge in edges)
    return [tensor for tensor in found if tensor is not None]


def nodes_since(first: int, result: Tensor) -> list[Any]:
    """Those behind `result` whose numbers are `first` or later. Leaves have the last of all."""
    edges = _edges(result, lambda edge: edge[0]._sequence_nr() < first)
    return [node for node, _ in edges if node._sequence_nr() >= first]


def is_custom(node: Any) -> bool:
    return isinstance(node, torch.autograd.function.BackwardCFunction)


def is_compiled(node: Any) -> bool:
    return type(node).__name__.startswith("CompiledFunction")


def fails_at_ties(node: Any) -> bool:
    return type(node).__name__.startswith(("LinalgEig", "LinalgSvd"))


def _edges(result: Tensor, is_end: Callable[[Any], bool]) -> Iterator[tuple[Any, int]]:
    seen, pending = set(), [(result.grad_fn, result.output_nr)]
    while pending:
        if (edge := pending.pop())[0] is not None and edge not in seen:
            seen.add(edge)
            yield edge
            pending += () if is_end(edge) else edge[0].next_functions


def partial_gradients(
    output: Tensor, sources: Sequence[Tensor], cotangent: Tensor | None = None
) -> tuple[Tensor, ...]:
    """With each source held apart, even if it was made from another."""

    def cut(index: int) -> Callable[[Any], Any]:
        return lambda grads: (*grads[:index], None, *grads[index + 1 :])

    with ExitStack() as hooks:
        for source in sources:
            if source.grad_fn is not None:
                hooks.callback(source.grad_fn.register_prehook(cut(source.output_nr)).remove)
        return torch.autograd.grad(
            output, sources, cotangent, retain_graph=True, materialize_grads=True
        )


def is_right_in_sources(call: Callable[[], Tensor], among: Tensor | bool) -> bool:
    """Whether autograd agrees with a difference as all sources move, in the items `among`."""
    if under_transform() or in_forward_mode():
        return False
    sources = [source for source in sources_of(call) if source.layout == torch.strided]
    if not sources:
        return True
    value, moves = call(), {id(t): _relative_move(t, seed) for seed, t in enumerate(sources)}

    def moved(step: float) -> Tensor:
        with Replacing(lambda t: t + step * moves[id(t)] if id(t) in moves else t):
            return call()

    with torch.no_grad():
        step = max(map(eps_of, (value, *sources))) ** (1 / 3)
        slope, other = (((moved(h) - moved(-h)) / (2 * h) * among) for h in (step, 3 * step))
        slope, uncertainty = (t.nan_to_num(0.0, 0.0, 0.0) for t in (slope, other - slope))
        size, misses = slope.norm(), []
        for seed in range(len(sources), len(sources) + _TESTS):
            test = divide(slope, size) + among * _like(slope, seed) / slope.numel() ** 0.5
            gradients = partial_gradients(value, sources, test)
            claimed = sum((g.conj() * moves[id(t)]).real.sum() for g, t in zip(gradients, sources))
            misses.append((claimed - (test * slope).sum()).abs())
        return bool(torch.stack(misses).max() <= _AGREEMENT * size + SAFETY * uncertainty.norm())


def _like(tensor: Tensor, seed: int) -> Tensor:
    if tensor.is_complex():
        return torch.complex(_like(tensor.real, seed), _like(tensor.real, seed + 100))
    return noise(tensor.shape, tensor.dtype, tensor.device, seed)


def _relative_move(source: Tensor, seed: int) -> Tensor:
    source = source.detach()
    move = _like(source, seed) * source.abs().nan_to_num(0.0, 0.0) + (source == 0) * _like(
        source, seed
    )
    is_square = source.ndim > 1 and source.shape[-1] == source.shape[-2]
    # A routine for symmetric matrices reads one triangle, and its autograd both.
    return sym(move) if is_square and torch.allclose(source, source.mH) else move
