"""Find the principal subspace of the digits by RDF-PRP, and backpropagate to the pixels."""

import argparse

import torch
from sklearn.datasets import load_digits

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__)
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
