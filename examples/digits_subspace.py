"""
A subspace and its gradient
===========================

Find the principal subspace of the digits by RDF-PRP, and backpropagate to the pixels.

The loss is what the subspace misses of the first image. Its gradient says how each image in the
data would have to change for the subspace to fit that one better.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from matplotlib.colors import CenteredNorm
from sklearn.datasets import load_digits

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="digits_subspace.png")
parser.add_argument("--quick", action="store_true", help="use 300 images")
options = parser.parse_args()

generator = torch.Generator().manual_seed(0)
images = torch.from_numpy(load_digits().data)[: 300 if options.quick else None]
start = torch.linalg.qr(torch.randn(64, 10, generator=generator, dtype=images.dtype)).Q


def subspace(pixels: torch.Tensor) -> rdf.Solution:
    # PRP follows -F, which leads to the lowest eigenvalues, so the covariance is negated.
    field = rdf.fields.Oja(-pixels.T.cov())
    return rdf.solve(field, start, rdf.manifolds.Stiefel(), solver=rdf.PRP())


def loss(basis: torch.Tensor) -> torch.Tensor:
    """What the subspace misses of the first image."""
    return (images[0] - basis @ (basis.T @ images[0])).square().sum()


def by_lapack(pixels: torch.Tensor) -> torch.Tensor:
    return torch.linalg.eigh(pixels.T.cov()).eigenvectors[:, -10:]


pixels = images.clone().requires_grad_()
solution = subspace(pixels)
loss(solution.x).backward()

basis, exact = solution.x.detach(), by_lapack(images)
direction = 1e-4 * torch.randn(images.shape, generator=generator, dtype=images.dtype)
slope = (pixels.grad * direction).sum()
difference = (loss(by_lapack(images + direction)) - loss(by_lapack(images - direction))) / 2
print(f"10 principal components of {len(images)} digits: {solution.steps} steps of RDF-PRP")
print(
    f"subspace error against LAPACK:             {torch.dist(basis @ basis.T, exact @ exact.T):.1e}"
)
print(f"gradient error against finite differences: {abs(slope / difference - 1):.1e}")

figure, axes = plt.subplots(1, 4, figsize=(9, 2.8), width_ratios=[2, 1, 1, 1], layout="constrained")
axes[0].semilogy(solution.history.residual.numpy())
axes[0].set(title="The solve", xlabel="Step", ylabel="Residual")
gradient = pixels.grad[pixels.grad.norm(dim=1).argmax()]
pictures = {
    "First image": (images[0], "Greys", CenteredNorm(8, 8)),
    "Its projection": (basis @ (basis.T @ images[0]), "Greys", CenteredNorm(8, 8)),
    "Largest gradient": (gradient, "RdBu_r", CenteredNorm()),
}
for axis, (title, (picture, colours, norm)) in zip(axes[1:], pictures.items()):
    axis.imshow(picture.view(8, 8).numpy(), cmap=colours, norm=norm)
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
