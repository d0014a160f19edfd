"""
A network of covariances
========================

A small SPD network on the digits: covariances of learnt features, centred by ``SPDBatchNorm``.

The layer finds each batch's Karcher mean and moves it to the identity. The plot shows what that
does to the eigenvalues, and each digit's mean afterwards.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="covariance_pooling.png")
parser.add_argument("--quick", action="store_true", help="take fewer training steps")
options = parser.parse_args()

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images, order = images.float().view(-1, 1, 8, 8) / 16, torch.randperm(len(labels))
train, test = order[:1400], order[1400:]


class Network(nn.Module):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.filters, self.norm = nn.Conv2d(1, size, 3), rdf.nn.SPDBatchNorm(size)
        self.spd, self.read = rdf.manifolds.SPD(), nn.Linear(size * size, 10)
        self.identity = torch.eye(size)

    def pool(self, images: torch.Tensor) -> torch.Tensor:
        features = self.filters(images).tanh().flatten(2)
        return features @ features.mT / features.shape[2] + 1e-3 * self.identity

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        centred = self.norm(self.pool(images))
        return self.read(self.spd.logmap(self.identity, centred).flatten(1))


model = Network(12)
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for batch in train[torch.randint(len(train), (20 if options.quick else 200, 64))]:
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
    optimizer.step()

model.eval().requires_grad_(False)
correct = model(images[test]).argmax(1) == labels[test]
print(f"12 × 12 covariances, 10 classes, batch 64: {correct.float().mean():.1%} right")

pooled = model.pool(images[test])
centred = model.norm(pooled)
figure = plt.figure(figsize=(9, 3.2), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[2, 3])
spectrum = left.subplots()
for name, matrices in {"Before the layer": pooled, "After": centred}.items():
    values = torch.linalg.eigvalsh(matrices).flatten()
    spectrum.hist(values.log10().numpy(), 50, alpha=0.7, label=name)
spectrum.set(xlabel="log₁₀ of the eigenvalue", ylabel="Count")
spectrum.legend()
left.suptitle("Covariances of unseen digits")
for digit, axis in enumerate(right.subplots(2, 5).flat):
    mean = rdf.karcher_mean(centred[labels[test] == digit]).x
    axis.imshow(model.spd.logmap(model.identity, mean).numpy(), cmap="RdBu_r", vmin=-0.6, vmax=0.6)
    axis.set(title=digit, xticks=[], yticks=[])
right.suptitle("The logarithm of each digit's Karcher mean")
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
