"""Describe each digit by a covariance of learnt features, and each class by their Karcher mean."""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="take five training steps")
options = parser.parse_args()

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.from_numpy(digits.images).float() / 16, torch.from_numpy(digits.target)
by_class = torch.stack([images[labels == digit][:170] for digit in range(10)])
train, test = by_class[:, :130], by_class[:, 130:]

spd, filters = rdf.manifolds.SPD(), nn.Conv2d(1, 8, 5)
pool = rdf.nn.KarcherMean(spd)


def covariances(batch: torch.Tensor) -> torch.Tensor:
    features = filters(batch.reshape(-1, 1, 8, 8)).tanh().flatten(2)
    shrunk = features @ features.mT / 16 + 0.01 * torch.eye(8)
    return shrunk.reshape(*batch.shape[:2], 8, 8)


def logits(support: torch.Tensor, queries: torch.Tensor) -> torch.Tensor:
    prototypes = pool(covariances(support))
    return -spd.dist2(prototypes, covariances(queries).reshape(-1, 1, 8, 8))


optimizer = torch.optim.Adam(filters.parameters(), lr=0.02)
for _ in range(5 if options.quick else 100):
    episode = train[:, torch.randperm(130)[:20]]
    answers = torch.arange(10).repeat_interleave(10)
    loss = nn.functional.cross_entropy(logits(episode[:, :10], episode[:, 10:]), answers)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

with torch.no_grad():
    correct = logits(train, test).argmax(1) == torch.arange(10).repeat_interleave(40)
print(f"test accuracy by the nearest Karcher mean: {correct.float().mean():.1%}")
