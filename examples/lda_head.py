"""
A head without parameters
=========================

Train a network on the digits with an LDA head and with a linear one, and plot the embedding.

The recipe is an ordinary long one: SGD with momentum, weight decay and a cosine schedule, batch
norm, and dropout just before the head.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--steps", type=int, default=5000)
parser.add_argument("--quick", action="store_true", help="train for 150 steps")
parser.add_argument("--output", "--plot", type=Path, default=Path("results/lda_embedding.png"))
options = parser.parse_args()
steps = 150 if options.quick else options.steps

digits = load_digits()
parts = train_test_split(digits.data.astype("float32") / 16, digits.target, random_state=0)
train, test, labels, answers = map(torch.from_numpy, parts)


def trained(kind: type[nn.Module]) -> nn.Sequential:
    torch.manual_seed(0)
    batches = torch.randint(len(train), (steps, 64))
    body = nn.Sequential(
        *(nn.Linear(64, 128), nn.BatchNorm1d(128), nn.ReLU()),
        *(nn.Linear(128, 64), nn.ReLU(), nn.Dropout(0.3)),
    )
    head = kind(64, 10)
    model = nn.Sequential(body, head)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9, weight_decay=5e-4)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in batches:
        features = body(train[rows])
        logits = head(features) if kind is nn.Linear else head(features, labels[rows])
        optimizer.zero_grad()
        nn.functional.cross_entropy(logits, labels[rows]).backward()
        optimizer.step()
        schedule.step()
    return model.eval().requires_grad_(False)


print(f"on held-out digits, after {steps} steps:")
models = {kind: trained(kind) for kind in (rdf.nn.LDAHead, nn.Linear)}
for kind, model in models.items():
    logits = model(test)
    confidence, guesses = logits.softmax(1).max(1)
    print(
        f"{kind.__name__:8} accuracy {(guesses == answers).float().mean():.1%}, "
        f"confidence {confidence.mean():.1%}, "
        f"log-loss {nn.functional.cross_entropy(logits, answers):.3f}"
    )

body, head = models[rdf.nn.LDAHead]
embedding = head.transform(body(test)).numpy()
figure, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for axis, first in zip(axes, (0, 2)):
    dots = axis.scatter(*embedding[:, first : first + 2].T, c=answers.numpy(), cmap="tab10", s=12)
    axis.set(xlabel=f"Discriminant {first + 1}", ylabel=f"Discriminant {first + 2}")
figure.suptitle("Held-out digits, as the head sees them")
figure.legend(*dots.legend_elements(), loc="outside right center", title="Digit")
options.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output)
print(f"embedding drawn in {options.output}")
