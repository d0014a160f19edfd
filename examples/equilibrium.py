"""
An equilibrium layer
====================

Classify the digits by an equilibrium layer whose state lives on a sphere.

The layer's output is the zero of a field. Its weights get their gradient from the implicit function
theorem, so no step of the solver is stored.
"""

import argparse

import geoopt
import matplotlib.pyplot as plt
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
        self.calls, self.residuals = solution.evaluations, solution.history.residual
        return solution.x


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="equilibrium.png")
parser.add_argument("--quick", action="store_true", help="fewer steps")
options = parser.parse_args()
steps = 25 if options.quick else 200

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images, order = (images.float() - 5) / 8, torch.randperm(len(labels))
train, test = order[:1400], order[1400:]
layer = SphericalEquilibrium(64, 48)
model = nn.Sequential(layer, nn.Linear(48, 10))
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
losses = []
for _ in range(steps):
    batch = train[torch.randint(len(train), (64,))]
    optimizer.zero_grad()
    loss = nn.functional.cross_entropy(8 * model(images[batch]), labels[batch])
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

with torch.no_grad():
    states = layer(images[test])
    accuracy = (model[1](states).argmax(1) == labels[test]).float().mean()
print(
    f"Width 48, 10 classes, batch 64: {100 * accuracy:.1f}% right, in {layer.calls} calls a solve"
)

figure, (training, solving, plane) = plt.subplots(1, 3, figsize=(10, 3.2), layout="constrained")
training.semilogy(losses)
training.set(title="Training", xlabel="Step", ylabel="Loss")
solving.semilogy(layer.residuals.numpy(), color="C0", alpha=0.05)
solving.set(title=f"One solve of {len(test)} unseen digits", xlabel="Step", ylabel="Residual")
solving.locator_params(axis="x", integer=True)
scores = states @ rdf.principal_subspace(states.T.cov(), 2).x
dots = plane.scatter(*scores.numpy().T, c=labels[test].numpy(), cmap="tab10", s=8)
plane.set(title="Their equilibria", xlabel="Component 1", ylabel="Component 2")
figure.legend(*dots.legend_elements(), loc="outside right center", title="Digit")
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
