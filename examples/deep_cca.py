"""
Deep CCA
========

Two networks learn what the two halves of a digit share (Andrew et al., 2013).

The loss is minus the sum of the top canonical correlations: the singular values of the whitened
cross-covariance. Dead or tied features would give NaN through ``eigh`` and ``svd``.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="deep_cca.png")
parser.add_argument("--quick", action="store_true", help="fewer steps")
options = parser.parse_args()

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
halves = torch.stack([half.flatten(1) for half in (images / 16).float().view(-1, 8, 8).split(4, 2)])
train, test = torch.randperm(len(labels)).split([1400, len(labels) - 1400])
rank = 6


def canonical(features: Tensor) -> tuple[Tensor, Tensor]:
    """For two views `(2, n, d)`: the correlations, and each view's map to its canonical axes."""
    centred = features - features.mean(1, keepdim=True)
    covariances = centred.mT @ centred / centred.shape[1]
    whitening = rdf.matrix_function(covariances, lambda values: (values + 1e-3).rsqrt())
    left, right = centred @ whitening
    U, S, Vh = rdf.truncated_svd(left.T @ right / len(left), rank)
    return S, whitening @ torch.stack([U, Vh.T])


@torch.no_grad()
def held_out(features: Tensor) -> tuple[float, Tensor]:
    scores = features[:, test] @ canonical(features[:, train])[1]
    centred = scores - scores.mean(1, keepdim=True)
    return torch.cosine_similarity(*centred, dim=0).sum().item(), scores


networks = nn.ModuleList(
    nn.Sequential(nn.Linear(32, 128), nn.ReLU(), nn.Dropout(0.2), nn.Linear(128, 10)) for _ in "lr"
).float()


def embed(views: Tensor) -> Tensor:
    return torch.stack([network(view) for network, view in zip(networks, views)])


optimizer, course = torch.optim.Adam(networks.parameters(), lr=0.005), {}
for step in range(1, 41 if options.quick else 301):
    networks.train().zero_grad()
    (-canonical(embed(halves[:, train]))[0].sum()).backward()
    optimizer.step()
    if step % 10 == 0:
        networks.eval()
        course[step], scores = held_out(embed(halves))

linear = held_out(halves)[0]
print(f"Sum of {rank} correlations on unseen digits: {course[step]:.2f} deep, {linear:.2f} linear")

figure, (total, first) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
total.plot(*zip(*course.items()), label="Deep CCA")
total.axhline(linear, color="grey", linestyle="--", label="Linear CCA")
total.set(title=f"The sum of {rank} correlations, on unseen digits", xlabel="Step")
total.legend()
points = first.scatter(*scores[..., 0].numpy(), c=labels[test].numpy(), cmap="tab10", s=10)
first.set(title="The first canonical pair", xlabel="Left half", ylabel="Right half")
figure.legend(*points.legend_elements(), loc="outside right center", title="Digit")
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
