"""What the LDA head costs, in training and in evaluation."""

from __future__ import annotations

import copy
import functools
import statistics
from collections.abc import Callable

import torch
from torch import nn

import torchrdf as rdf

from .harness import Settings, print_table


def _medians(calls: list[Callable[[], object]], repeats: int, settings: Settings) -> list[float]:
    """The calls take turns, in runs of `repeats`."""
    times: list[list[float]] = [[] for _ in calls]
    for _ in range(3 if settings.quick else 15):
        for call, taken in zip(calls, times):
            start = settings.clock()
            for _ in range(repeats):
                call()
            taken.append((settings.clock() - start) / repeats)
    return [statistics.median(taken) for taken in times]


def _row(width: int, classes: int, batch: int, settings: Settings) -> list[str]:
    torch.manual_seed(settings.seed)
    with settings.device:
        centres, matrix = torch.randn(classes, width) / 10, torch.randn(2 * width, width).T.cov()
        labels = torch.arange(4000) % classes
        head = rdf.nn.LDAHead(width, classes).fit(
            centres[labels] + torch.randn(4000, width), labels
        )
        linear, one = nn.Linear(width, classes), torch.randn(1, width)

    def step(call: Callable[..., torch.Tensor]) -> None:
        labels = torch.randint(classes, (batch,), device=settings.device)
        features = centres[labels] + torch.randn(batch, width, device=settings.device)
        nn.functional.cross_entropy(call(features.requires_grad_(), labels), labels).backward()

    compiled = torch.compile(copy.deepcopy(head), fullgraph=True, dynamic=False)
    steps = [functools.partial(step, call) for call in (head, compiled)]
    steps[1]()
    eager, in_graph, cholesky = _medians(
        [*steps, lambda: torch.linalg.cholesky(matrix)], 8, settings
    )
    head.eval()
    with torch.no_grad():
        ours, theirs = _medians([lambda: head(one), lambda: linear(one)], 200, settings)
    figures = 1e3 * eager, 1e3 * in_graph, 1e3 * cholesky, 1e6 * ours, ours / theirs
    return [str(width), str(classes), str(batch), *(f"{figure:.1f}" for figure in figures)]


def _many_classes(classes: int, settings: Settings) -> list[str]:
    """Eight samples a class, of width 64, and batches of 256."""
    torch.manual_seed(settings.seed)
    with settings.device:
        labels = torch.randperm(8 * classes) % classes
        features = torch.randn(classes, 64)[labels] + torch.randn(len(labels), 64)
        # At a temperature of 1 the softmax has subnormal numbers, which would slow the peer.
        heads = [rdf.nn.LDAHead(64, classes, temperature=t) for t in ("auto", 20.0)]

    def step(head: nn.Module) -> None:
        logits = head(features[:256].clone().requires_grad_(), labels[:256])
        nn.functional.cross_entropy(logits, labels[:256]).backward()

    fits = _medians([functools.partial(h.fit, features, labels) for h in heads], 1, settings)
    steps = _medians([functools.partial(step, head) for head in heads], 4, settings)
    figures = (f for ours, given in (fits, steps) for f in (1e3 * ours, ours / given))
    return [str(classes), *(f"{figure:.1f}" for figure in figures)]


def lda_cost(settings: Settings) -> None:
    print_table(
        "The head's own time in float32, median",
        [
            *("Width", "Classes", "Batch", "Step, ms", "Compiled, ms", "One Cholesky factor, ms"),
            *("One prediction, µs", "Times `nn.Linear`'s"),
        ],
        [_row(*size, settings) for size in [(128, 10, 64), (512, 10, 64), (768, 1000, 32)]],
    )
    print_table(
        "The automatic temperature against a given one, in float32",
        ["Classes", "`fit`, ms", "Over the given", "Step, ms", "Over the given"],
        [_many_classes(classes, settings) for classes in (1000, 5000)],
    )
