"""A large standalone solve: the leading eigenvectors of the pixel graph of a photograph."""

import argparse

import numpy as np
import torch
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import img_to_graph

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", default="cpu")
parser.add_argument("--quick", action="store_true", help="use every twelfth row and column")
options = parser.parse_args()

stride = 12 if options.quick else 2
edges = img_to_graph(load_sample_image("china.jpg").mean(2)[::stride, ::stride])
edges.data = np.where(edges.row == edges.col, 0, np.exp(-edges.data / 30) + 0.01)
degrees = np.bincount(edges.row, edges.data)
weights = edges.data / np.sqrt(degrees[edges.row] * degrees[edges.col])
indices = torch.from_numpy(np.stack([edges.row, edges.col]))
with torch.sparse.check_sparse_tensor_invariants():
    A = torch.sparse_coo_tensor(indices, weights, edges.shape, device=options.device)

solution = rdf.principal_subspace(A, 6, atol=1e-8, progress=True)
values = (solution.x * (A @ solution.x)).sum(0)
print(f"{A.shape[0]:,} pixels, {solution.steps} steps, residual {solution.residual:.1e}")
print("eigenvalues:", ", ".join(f"{value:.7f}" for value in values.tolist()))
