"""
A large sparse solve
====================

The leading eigenvectors of the pixel graph of a photograph, which split it into regions.

Neighbouring pixels are joined, strongly if they are about as bright. The photograph ships with
scikit-learn. It is by danielbuechele on Flickr, under CC BY 2.0.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import torch
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import img_to_graph

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", default="large_solve.png")
parser.add_argument("--quick", action="store_true", help="use every twelfth row and column")
options = parser.parse_args()

stride = 12 if options.quick else 2
photograph = load_sample_image("china.jpg")[::stride, ::stride]
edges = img_to_graph(photograph.mean(2))
edges.data = np.where(edges.row == edges.col, 0, np.exp(-edges.data / 3) + 1e-4)
degrees = np.bincount(edges.row, edges.data)
weights = edges.data / np.sqrt(degrees[edges.row] * degrees[edges.col])
indices = torch.from_numpy(np.stack([edges.row, edges.col]))
with torch.sparse.check_sparse_tensor_invariants():
    A = torch.sparse_coo_tensor(indices, weights, edges.shape, device=options.device)

solution = rdf.principal_subspace(A, 6, atol=1e-8, progress=True)
print(f"{A.shape[0]:,} pixels, {solution.steps} steps, residual {solution.residual:.1e}")
print("eigenvalues:", ", ".join(f"{value:.7f}" for value in solution.values.tolist()))

# Scaled by the degrees, the first vector is constant, so the photograph takes its place.
vectors = solution.x.numpy(force=True) / np.sqrt(degrees)[:, None]
figure, axes = plt.subplots(2, 3, figsize=(9, 4.4), layout="constrained")
axes[0, 0].imshow(photograph)
axes[0, 0].set(title="The photograph", xticks=[], yticks=[])
for index, axis in enumerate(axes.flat[1:], 1):
    axis.imshow(vectors[:, index].reshape(photograph.shape[:2]), cmap="RdBu_r")
    axis.set(title=f"Eigenvector {index + 1}", xticks=[], yticks=[])
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
