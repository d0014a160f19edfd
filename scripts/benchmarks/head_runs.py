"""The LDA head over a whole training run, and the worth of its probabilities."""

from __future__ import annotations

import functools
import statistics
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import psutil
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

import torchrdf as rdf

from .harness import Settings, print_table
from .sentences import embedded_sentences
from .training import Data, body_of, mnist

WIDTH = 48


@dataclass(frozen=True)
class Recipe:
    optimizer: Callable[..., torch.optim.Optimizer]
    dropout: float = 0.0
    batch_norm: bool = False
    autocast: bool = False
    observe: bool = False


_SGD = functools.partial(torch.optim.SGD, lr=0.05, momentum=0.9, weight_decay=5e-4)
RECIPES = {
    "Adam at 1e-3": Recipe(torch.optim.Adam),
    "Adam at 3e-2": Recipe(functools.partial(torch.optim.Adam, lr=3e-2)),
    "AdamW, dropout, autocast": Recipe(torch.optim.AdamW, dropout=0.5, autocast=True),
    "SGD, decay, dropout": Recipe(_SGD, dropout=0.5),
    "SGD, decay, batch norm, `observe`": Recipe(_SGD, batch_norm=True, observe=True),
}


def digits_data() -> Data:
    images, labels = map(torch.as_tensor, load_digits(return_X_y=True))
    return images.float() / 16, labels


def _scores(logits: Tensor, labels: Tensor) -> tuple[float, float]:
    accuracy = (logits.argmax(1) == labels).float().mean()
    return 100 * float(accuracy), float(cross_entropy(logits, labels))


def _run(recipe: Recipe, linear: bool, settings: Settings) -> tuple[float, ...]:
    """Accuracy, log-loss, dead units, steps without a finite gradient, and growth in MB."""
    images, labels = (part.to(settings.device) for part in digits_data())
    train, test = torch.randperm(len(labels)).tensor_split([1200])
    batches = train[torch.randint(len(train), (100 if settings.quick else 20_000, 64))]
    body = nn.Sequential(
        *(nn.Linear(64, 128), nn.BatchNorm1d(128) if recipe.batch_norm else nn.Identity()),
        *(nn.ReLU(), nn.Linear(128, WIDTH), nn.ReLU(), nn.Dropout(recipe.dropout)),
    )
    head = nn.Linear(WIDTH, 10) if linear else rdf.nn.LDAHead(WIDTH, 10)
    model = nn.Sequential(body, head).to(settings.device)
    optimizer = recipe.optimizer(model.parameters())
    faults = 0
    memory = psutil.Process().memory_info
    for step, rows in enumerate(batches):
        if step == len(batches) // 10:
            early = memory().rss
        with torch.autocast(settings.device.type, torch.bfloat16, enabled=recipe.autocast):
            features = body(images[rows])
            logits = head(features) if linear or recipe.observe else head(features, labels[rows])
            loss = cross_entropy(logits, labels[rows])
        if recipe.observe and not linear:
            head.observe(labels[rows])
        optimizer.zero_grad()
        loss.backward()
        faults += not body[0].weight.grad.isfinite().all()
        optimizer.step()
    growth = (memory().rss - early) / 2**20
    with torch.no_grad():
        scores = _scores(model.eval()(images[test]), labels[test])
        return *scores, WIDTH - int(body(images).any(0).sum()), faults, growth


def _over_seeds(
    run: Callable[[], tuple[float, ...]], settings: Settings
) -> list[tuple[float, ...]]:
    """For each figure of `run`, its values."""
    results = []
    for seed in range(settings.seed, settings.seed + (1 if settings.quick else 3)):
        torch.manual_seed(seed)
        results.append(run())
    return list(zip(*results))


def _range(values: tuple[float, ...], digits: int = 1) -> str:
    low, high = min(values), max(values)
    return f"{statistics.fmean(values):.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def lda_long(settings: Settings) -> None:
    rows = []
    for title, recipe in RECIPES.items():
        linear, ours = (
            _over_seeds(functools.partial(_run, recipe, kind, settings), settings)
            for kind in (True, False)
        )
        losses = (f"{statistics.fmean(figures[1]):.2f}" for figures in (linear, ours))
        worst = (f"{max(figure):.0f}" for figure in ours[2:])
        rows.append([title, _range(linear[0]), _range(ours[0]), *losses, *worst])
    print_table(
        "20,000 steps on the digits, three seeds; the last three columns are the head's worst",
        [
            *("Recipe", "Linear, %", "`LDAHead`, %", "Linear, loss", "`LDAHead`, loss"),
            *(f"Dead units of {WIDTH}", "Gradients not finite", "Growth, MB"),
        ],
        rows,
    )


def _learnt_features() -> Data:
    """Those of a CNN with a linear head, for the 3,000 images that it was not trained on."""
    images, labels = mnist()
    train, rest = torch.randperm(len(labels)).tensor_split([2000])
    model = nn.Sequential(body_of("CNN", 196, 128), nn.Linear(128, 10))
    optimizer = torch.optim.Adam(model.parameters())
    for rows in train[torch.randint(len(train), (400, 64))]:
        optimizer.zero_grad()
        cross_entropy(model(images[rows]), labels[rows]).backward()
        optimizer.step()
    return model[0].eval()(images[rest]).detach(), labels[rest]


def _fits(data: Data, count: int) -> tuple[float, ...]:
    features, labels = data
    train, test = torch.randperm(len(labels)).tensor_split([count])
    # All these features share a unit, and logistic regression does best if they keep it.
    features = (features - features[train].mean(0)) / features[train].var(0).mean().sqrt()
    search = GridSearchCV(
        LogisticRegression(max_iter=2000),
        {"C": np.logspace(-3, 2, 11)},
        scoring="neg_log_loss",
        cv=3,
    ).fit(features[train].double(), labels[train])
    peer = _scores(torch.as_tensor(search.decision_function(features[test].double())), labels[test])
    head = rdf.nn.LDAHead(features.shape[1], 10).fit(features[train], labels[train]).eval()
    ours = _scores(head(features[test]), labels[test])
    return peer[0], ours[0], peer[1], ours[1], ours[1] / peer[1]


def lda_loss(settings: Settings) -> None:
    torch.manual_seed(settings.seed)
    pixels, labels = mnist()[0].flatten(1), mnist()[1]
    sets = {
        "Digits": (digits_data(), 200, 1200),
        "MNIST, pixels": ((pixels, labels), 300, 3000),
        "MNIST, random layer": (((pixels @ torch.randn(196, 512)).relu(), labels), 300, 3000),
        "MNIST, trained CNN": (_learnt_features(), 150, 1500),
        "Sentences": (embedded_sentences(), 300, 800),
    }
    rows = []
    for title, (data, *counts) in sets.items():
        for count in counts[:1] if settings.quick else counts:
            *figures, ratios = _over_seeds(functools.partial(_fits, data, count), settings)
            means = (
                f"{statistics.fmean(f):.{digits}f}" for f, digits in zip(figures, (1, 1, 3, 3))
            )
            rows.append([title, str(data[0].shape[1]), str(count), *means, _range(ratios, 2)])
    print_table(
        "`fit` against logistic regression with cross-validated regularisation, three splits",
        [
            *("Features", "Width", "Samples", "Logistic, %", "`LDAHead`, %"),
            *("Logistic, loss", "`LDAHead`, loss", "Ratio of losses"),
        ],
        rows,
    )
