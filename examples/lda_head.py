"""Train a small network on the digits with an LDA head, and plot its embedding."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="train for two epochs")
parser.add_argument("--plot", type=Path, default=Path("results/lda_embedding.png"))
options = parser.parse_args()

torch.manual_seed(0)
digits = load_digits()
parts = train_test_split(digits.data.astype("float32") / 16, digits.target, random_state=0)
train, test, labels, answers = map(torch.from_numpy, parts)

body = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 128))
head = rdf.nn.LDAHead(128, 10)
optimizer = torch.optim.Adam(body.parameters())
for _ in range(2 if options.quick else 10):
    for rows in torch.randperm(len(train)).split(32):
        loss = nn.functional.cross_entropy(head(body(train[rows]), labels[rows]), labels[rows])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

with torch.no_grad():
    head.eval()
    accuracy = (head(body(test)).argmax(1) == answers).float().mean()
    embedding = head.transform(body(test)).numpy()

figure = Figure(figsize=(6, 5), layout="constrained")
axes = figure.subplots()
dots = axes.scatter(embedding[:, 0], embedding[:, 1], c=answers.numpy(), cmap="tab10", s=12)
axes.set(title="Held-out digits", xlabel="first discriminant", ylabel="second discriminant")
figure.legend(*dots.legend_elements(), loc="outside right")
options.plot.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.plot)
print(f"test accuracy with the LDA head (width 128, 10 classes, batch 32): {accuracy:.1%}")
print(f"embedding drawn in {options.plot}")
