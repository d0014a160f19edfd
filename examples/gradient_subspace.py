"""
Tracking a subspace
===================

Train with Adam in a tracked subspace of a layer's gradients, and plot the cost of a refresh.

Adam then keeps moments for ``rank`` rows of the layer instead of all, as in GaLore (Zhao et al.,
arXiv:2403.03507). The subspace follows a running Gram matrix of the gradients, at one step a call.
"""

import argparse
import time

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="gradient_subspace.png")
parser.add_argument("--quick", action="store_true", help="a narrower layer, and fewer steps")
options = parser.parse_args()
width, rank, steps = (400, 16, 60) if options.quick else (1536, 16, 200)

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images, order = (images / 16).float(), torch.randperm(len(labels))
train, test = order[:1400], order[1400:]
model = nn.Sequential(nn.Linear(64, width), nn.ReLU(), nn.Linear(width, 10)).float()
weight, others = model[0].weight, list(model.parameters())[1:]
coordinates = torch.zeros(rank, 64, dtype=weight.dtype)
optimizer = torch.optim.Adam([{"params": [coordinates], "lr": 0.03}, {"params": others}], lr=0.003)
gram, found = weight.new_zeros(width, width), None
refreshes, decompositions, errors = [], {}, {}

for step in range(steps):
    batch = train[torch.randint(len(train), (128,))]
    model.zero_grad()
    nn.functional.cross_entropy(model(images[batch]), labels[batch]).backward()
    gram.addmm_(weight.grad, weight.grad.T, beta=0.9, alpha=0.1)

    begun = time.perf_counter()
    # The basis nearest to the last one keeps Adam's moments in their coordinates.
    limits = {"reference": found.x, "max_steps": 1, "on_failure": "ignore"} if found else {}
    found = rdf.principal_subspace(gram, rank, x0=found, **limits)
    refreshes.append(1e3 * (time.perf_counter() - begun))

    coordinates.zero_().grad = found.x.T @ weight.grad
    optimizer.step()
    with torch.no_grad():
        weight += found.x @ coordinates

    if step % 20 == 19:
        begun = time.perf_counter()
        best = torch.linalg.eigh(gram).eigenvectors[:, -rank:]
        decompositions[step] = 1e3 * (time.perf_counter() - begun)
        errors[step] = float(torch.linalg.matrix_norm(found.x - best @ (best.T @ found.x), 2))

accuracy = (model(images[test]).argmax(1) == labels[test]).float().mean()
print(f"Test accuracy: {accuracy:.1%}")
print(f"The sine of the largest angle to the exact subspace: at most {max(errors.values()):.0e}")
ours, theirs = (torch.tensor(list(t)).median() for t in (refreshes, decompositions.values()))
print(f"A refresh takes {ours:.0f} ms, and eigh {theirs:.0f} ms")

figure, (cost, quality) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
cost.semilogy(refreshes, label="One step from the last solution")
cost.semilogy(*zip(*decompositions.items()), "o", label="torch.linalg.eigh")
cost.set(title=f"A refresh of {rank} vectors of length {width}", xlabel="Step", ylabel="ms")
cost.legend()
quality.semilogy(*zip(*errors.items()), "o-")
quality.set(title="The largest angle to the exact subspace", xlabel="Step", ylabel="Sine")
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
