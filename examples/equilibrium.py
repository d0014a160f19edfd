"""Classify the digits by an equilibrium layer whose state lives on a sphere."""

import argparse

import geoopt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchrdf as rdf


class SphericalEquilibrium(nn.Module):
    """The unit vector z that points along `tanh(z W + x U)`."""

    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.sphere = geoopt.Sphere()
        self.inject, self.recur = nn.Linear(features, width), nn.Linear(width, width, bias=False)

    def field(self, z: Tensor, injected: Tensor) -> Tensor:
        return self.sphere.proju(z, -torch.tanh(self.recur(z) + injected))

    def forward(self, x: Tensor) -> Tensor:
        injected = self.inject(x)
        start = self.sphere.projx(injected.detach())
        solution = rdf.solve(self.field, start, self.sphere, args=(injected,), atol=1e-4)
        self.calls = solution.evaluations
        return solution.x


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer steps")
steps = 25 if parser.parse_args().quick else 200

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images, order = (images.float() - 5) / 8, torch.randperm(len(labels))
train, test = order[:1400], order[1400:]
layer = SphericalEquilibrium(64, 48)
model = nn.Sequential(layer, nn.Linear(48, 10))
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for _ in range(steps):
    batch = train[torch.randint(len(train), (64,))]
    optimizer.zero_grad()
    nn.functional.cross_entropy(8 * model(images[batch]), labels[batch]).backward()
    optimizer.step()

with torch.no_grad():
    accuracy = (model(images[test]).argmax(1) == labels[test]).float().mean()
print(
    f"Width 48, 10 classes, batch 64: {100 * accuracy:.1f}% right, in {layer.calls} calls a solve"
)
