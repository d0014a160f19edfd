"""
Cleaning noisy labels
=====================

Learn which training labels to trust, by differentiating through the training itself.

The inner problem fits a classifier with one unit vector for each digit, on weighted samples of
which 40% have a random label. The outer one moves the weights to lower the loss on a clean set.
"""

import argparse

import geoopt
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch.nn.functional import cross_entropy

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="data_cleaning.png")
parser.add_argument("--quick", action="store_true", help="fewer steps")
options = parser.parse_args()

torch.manual_seed(0)
images, labels = map(torch.tensor, load_digits(return_X_y=True))
images = ((images - images.mean(0)) / 4).float()
train, clean, test = torch.randperm(len(labels)).split([600, 200, len(labels) - 800])
given = torch.where(torch.rand(600) < 0.4, torch.randint(10, (600,)), labels[train])


def training_loss(directions: torch.Tensor, trust: torch.Tensor) -> torch.Tensor:
    losses = cross_entropy(images[train] @ directions.T, given, reduction="none")
    return (trust * losses).sum() / trust.sum()


spheres = rdf.manifolds.Power(geoopt.Sphere())
found = spheres.projx(torch.randn(10, 64).float())
logits = torch.zeros(600).float().requires_grad_()
optimizer, accuracies = torch.optim.Adam([logits], lr=0.3), []
for _ in range(8 if options.quick else 40):
    # Each fit starts from the last one.
    found = rdf.minimize(training_loss, found, spheres, args=(logits.sigmoid(),), atol=1e-5)
    accuracies.append(((images[test] @ found.x.T).argmax(1) == labels[test]).float().mean().item())
    optimizer.zero_grad()
    cross_entropy(images[clean] @ found.x.T, labels[clean]).backward()
    optimizer.step()

trust, right = logits.detach().sigmoid(), given == labels[train]
print(f"Test accuracy: {accuracies[-1]:.1%}, from {accuracies[0]:.1%} with equal weights")
print(f"Mean weight: {trust[right].mean():.2f} if right, {trust[~right].mean():.2f} if wrong")

figure, (course, weights) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
course.plot(accuracies)
course.set(title="Accuracy on unseen digits", xlabel="Outer step")
weights.hist([trust[right].numpy(), trust[~right].numpy()], 10, label=["Right", "Wrong"])
weights.set(title="Learnt weights of the samples", xlabel="Weight", ylabel="Samples")
weights.legend(title="Label")
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
