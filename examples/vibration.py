"""
Tuning a drum
=============

Spread a drum's mass so that its second and third frequencies lie far apart.

Each step solves ``K x = λ M x`` with sparse matrices, and backpropagates from the eigenvalues to
the mass. The drum has the outline of southern Vancouver Island, from the elevations in Matplotlib's
sample data.
"""

import argparse
import math

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.cbook import get_sample_data
from matplotlib.colors import CenteredNorm
from scipy import ndimage, sparse

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="vibration.png")
parser.add_argument("--quick", action="store_true", help="fewer steps")
options = parser.parse_args()

with get_sample_data("topobathy.npz") as survey:
    regions = ndimage.label(survey["topo"] > 0)[0][12:, :85]
island = regions == np.bincount(regions[regions > 0]).argmax()
rows, columns = (
    sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(n, n)) * 2500 for n in island.shape
)
# The Laplacian of the whole map, less the points at sea, holds the skin fixed along the coast.
stiffness = sparse.kronsum(columns, rows, "csr")[island.ravel()][:, island.ravel()]
diagonal = torch.arange(island.sum()).expand(2, -1)
design = torch.zeros(island.sum(), dtype=torch.float64, requires_grad=True)
optimizer, history = torch.optim.Adam([design], lr=0.3), []

for _ in range(8 if options.quick else 40):
    density = 1 + 3 * design.sigmoid()
    mass = torch.sparse_coo_tensor(diagonal, density, check_invariants=True)
    modes = rdf.principal_subspace(stiffness, 6, B=mass, largest=False)
    frequencies = modes.values.sqrt() / (2 * math.pi)
    history.append(frequencies.detach())
    # Smooth bounds on each side of the gap, since frequencies there come to tie.
    logs = 50 * frequencies.log()
    loss = logs[:2].logsumexp(0) + (-logs[2:]).logsumexp(0)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

before, after = (float(f[2] / f[1]) for f in (history[0], history[-1]))
print(
    f"Third over second frequency: {before:.2f} at first, {after:.2f} in the end ({modes.method})"
)

figure, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
pictures = {"Density": density, "Second mode": modes.x[:, 1], "Third mode": modes.x[:, 2]}
for axis, (title, values) in zip(axes, pictures.items()):
    picture = np.full(island.shape, np.nan)
    picture[island] = values.numpy(force=True)
    style = {"cmap": "RdBu", "norm": CenteredNorm()} if "mode" in title else {"cmap": "YlOrBr"}
    axis.imshow(picture, origin="lower", **style)
    axis.contour(island, [0.5], colors="black", linewidths=0.6)
    axis.set(title=title, xticks=[], yticks=[])
lines = axes[3].plot(torch.stack(history).numpy())
axes[3].set(title="Frequencies", xlabel="Step")
figure.legend(lines[::-1], list("654321"), loc="outside right center", title="Mode")
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
