"""A small SPD network on the digits: covariances of learnt features, centred by SPDBatchNorm."""

import argparse

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__)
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

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        features, identity = self.filters(images).tanh().flatten(2), torch.eye(self.norm.size)
        centred = self.norm(features @ features.mT / features.shape[2] + 1e-3 * identity)
        return self.read(self.spd.logmap(identity, centred).flatten(1))


model = Network(12)
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for batch in train[torch.randint(len(train), (20 if options.quick else 200, 64))]:
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
    optimizer.step()

with torch.no_grad():
    correct = model.eval()(images[test]).argmax(1) == labels[test]
print(f"12 × 12 covariances, 10 classes, batch 64: {correct.float().mean():.1%} right")
