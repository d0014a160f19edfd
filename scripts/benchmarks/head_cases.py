"""The LDA head on long tails, on collinear features, and with a few samples a class."""

from __future__ import annotations

import functools
import math
import statistics

import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch import Tensor, nn

import torchrdf as rdf

from .harness import Settings, print_table
from .head_runs import digits_data
from .sentences import embedded_sentences
from .training import HEADS, Data, body_of, cell, draws, mnist, over_seeds, trained_accuracy

IMAGE_MODEL = "microsoft/resnet-50"


def _split_by_class(labels: Tensor, counts: list[int], most_tested: int) -> tuple[Tensor, Tensor]:
    """The rows to train on, `counts[c]` of class c, and up to `most_tested` of each to test."""
    order = torch.randperm(len(labels))
    parts = [order[labels[order] == c].tensor_split([n]) for c, n in enumerate(counts)]
    return torch.cat([p[0] for p in parts]), torch.cat([p[1][:most_tested] for p in parts])


def _long_tail(head: str, data: Data, kind: str, most: int, settings: Settings) -> float:
    images, labels = data
    train, test = _split_by_class(
        labels, [round(most * 0.01 ** (c / 9)) for c in range(10)], most // 3
    )
    batches = draws((images[train], labels[train]), 32, 20 if settings.quick else 600)
    body = body_of(kind, images[0].numel(), 128)
    return trained_accuracy(head, body, (128, 10), batches, (images[test], labels[test]))


def _spectra(count: int, width: int) -> Data:
    """Mixtures of eight broad bands and four faint ones, which mark the class, with some noise."""
    labels, axis = torch.arange(count) % 4, torch.linspace(0, 1, width)
    widths = torch.tensor([0.3] * 8 + [0.1] * 4)[:, None]
    bands = (-((axis - torch.rand(12, 1)) / widths).square()).exp()
    amounts = torch.cat(
        [torch.randn(count, 8), torch.eye(4)[labels] + torch.randn(count, 4) / 3], 1
    )
    amounts[:, 8:] /= 30
    return amounts @ bands + 1e-3 * torch.randn(count, width), labels


def _collinear(ours: bool, width: int, dtype: torch.dtype) -> float:
    features, labels = (t.tensor_split([10 * width]) for t in _spectra(10 * width + 4000, width))
    if ours:
        head = rdf.nn.LDAHead(width, 4, dtype=dtype).fit(features[0].to(dtype), labels[0])
        return 100 * float(
            (head.eval()(features[1].to(dtype)).argmax(1) == labels[1]).mean(dtype=dtype)
        )
    peer = LinearDiscriminantAnalysis().fit(features[0].double(), labels[0])
    return 100 * peer.score(features[1].double(), labels[1])


def _embedded_images() -> Data:
    """Of width 2,048, for a fifth of MNIST. The model comes from the Hugging Face hub."""
    from transformers import AutoModel

    (images, labels), model = (t[::5] for t in mnist()), AutoModel.from_pretrained(IMAGE_MODEL)
    images = nn.functional.interpolate(4 * images - 2, 64, mode="bilinear").expand(-1, 3, -1, -1)
    with torch.no_grad():
        return torch.cat(
            [model(part).pooler_output.flatten(1) for part in images.split(100)]
        ), labels


def _few_shot(data: Data, shots: int) -> tuple[float, float]:
    features, labels = data
    train, test = _split_by_class(labels, [shots] * 10, 50)
    head = rdf.nn.LDAHead(features.shape[1], 10).fit(features[train], labels[train]).eval()
    logits = head(features[test])
    right = (logits.argmax(1) == labels[test]).float().mean()
    return 100 * float(right), float(nn.functional.cross_entropy(logits, labels[test]))


def lda_hard(settings: Settings) -> None:
    def cells(run: object, *cases: tuple[object, ...]) -> list[str]:
        return [cell(over_seeds(functools.partial(run, *case), settings)) for case in cases]

    sets = [("MNIST", mnist(), "CNN", 350), ("MNIST", mnist(), "MLP", 350)]
    print_table(
        "A trained body on classes of 100 : 1, tested on even ones, three seeds",
        ["Data", "Body", *HEADS],
        [
            [title, kind, *cells(_long_tail, *((h, data, kind, most, settings) for h in HEADS))]
            for title, data, kind, most in [*sets, ("Digits", digits_data(), "MLP", 130)]
        ],
    )
    heads = (False, torch.float64), (True, torch.float64), (True, torch.float32)
    print_table(
        "Synthetic spectra, ten samples a feature, three seeds",
        ["Width", "Unshrunk LDA", "`LDAHead`, float64", "float32"],
        [
            [str(width), *cells(_collinear, *((ours, width, dtype) for ours, dtype in heads))]
            for width in (20, 100, 400)
        ],
    )
    rows = []
    for title, data in ("Sentences", embedded_sentences()), ("Images", _embedded_images()):
        for shots in (1, 2, 5):
            right, losses = zip(*over_seeds(functools.partial(_few_shot, data, shots), settings))
            figures = statistics.fmean(losses), max(losses)
            rows.append([title, str(shots), cell(right), *(f"{loss:.2f}" for loss in figures)])
    print_table(
        f"Ten classes, for which a uniform guess has a log-loss of {math.log(10):.2f}, three seeds",
        ["Embeddings", "Samples a class", "Accuracy", "Log-loss", "Worst"],
        rows,
    )
