"""Spread a drum's mass so that its second and third frequencies lie far apart, and plot it."""

import argparse
import math

import matplotlib.pyplot as plt
import torch

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="vibration.png")
parser.add_argument("--quick", action="store_true", help="fewer steps")
options = parser.parse_args()

rows, columns = 24, 36
second = [
    2 * torch.eye(n) - torch.ones(n - 1).diag(1) - torch.ones(n - 1).diag(-1)
    for n in (rows, columns)
]
stiffness = second[0].kron(torch.eye(columns)) + torch.eye(rows).kron(second[1])
stiffness = (stiffness * (rows + 1) ** 2).double().to_sparse()
diagonal = torch.arange(rows * columns).expand(2, -1)
design = torch.zeros(rows * columns, dtype=torch.float64, requires_grad=True)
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

figure, axes = plt.subplots(1, 4, figsize=(13, 2.6), layout="constrained")
pictures = {"Density": density, "Second mode": modes.x[:, 1], "Third mode": modes.x[:, 2]}
for axis, (title, picture) in zip(axes, pictures.items()):
    axis.imshow(
        picture.reshape(rows, columns).numpy(force=True),
        cmap="RdBu" if "mode" in title else "Greys",
    )
    axis.set(title=title, xticks=[], yticks=[])
axes[3].plot(torch.stack(history).numpy())
axes[3].set(title="Frequencies", xlabel="Step")
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
