"""
The Berry curvature of degenerate bands
=======================================

Find the Chern number of two bands that have the same energy at every momentum.

The model is two layers of the Chern insulator of Qi, Wu and Zhang (2006), in a basis that mixes
them. The curvature is ``i tr(P [∂P/∂kx, ∂P/∂ky])`` for the projector P on the lower pair of bands.
P is smooth, though the eigenvectors are not, so autograd through ``eigh`` gives NaN or noise.
"""

import argparse
import math

import matplotlib.pyplot as plt
import torch
from torch.func import jvp

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="berry_curvature.png")
parser.add_argument("--quick", action="store_true", help="a coarser grid")
options = parser.parse_args()

pauli = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]).cdouble()
mixing = torch.matrix_exp(0.7j * torch.kron(pauli[0], pauli[1]))
gammas = mixing @ torch.kron(torch.eye(2), pauli) @ mixing.mH
count = 20 if options.quick else 48
axis = (torch.arange(count, dtype=torch.float64) + 0.5) * 2 * math.pi / count - math.pi
momenta = torch.cartesian_prod(axis, axis)


def hamiltonian(k: torch.Tensor, mass: float) -> torch.Tensor:
    terms = torch.cat([k.sin(), mass + k.cos().sum(-1, keepdim=True)], -1)
    return torch.einsum("ka,aij->kij", terms.cdouble(), gammas)


def curvature(mass: float, by_eigh: bool = False) -> torch.Tensor:
    def projector(k: torch.Tensor) -> torch.Tensor:
        H = hamiltonian(k, mass)
        x = (
            torch.linalg.eigh(H)[1][..., :2]
            if by_eigh
            else rdf.principal_subspace(H, 2, largest=False).x
        )
        return x @ x.mH

    (P, along_x), (_, along_y) = (
        jvp(projector, (momenta,), (direction.expand_as(momenta),))
        for direction in torch.eye(2, dtype=torch.float64)
    )
    commutator = along_x @ along_y - along_y @ along_x
    return (1j * torch.einsum("kij,kji->k", P, commutator)).real.reshape(count, count)


def chern_number(field: torch.Tensor) -> float:
    return float(field.mean()) * 2 * math.pi


ours, theirs = curvature(-1.0), curvature(-1.0, by_eigh=True)
lost = ~((theirs - ours).abs() < 1e-3)
print(f"Chern number {chern_number(ours):.3f}; through eigh {chern_number(theirs):.3f}")
print(f"eigh is wrong at {int(lost.sum())} of {lost.numel()} momenta")
masses = [-3.0, -2.5, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.5, 3.0]
numbers = [chern_number(curvature(mass)) for mass in masses]

figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
colours, limit = plt.get_cmap("RdBu").with_extremes(bad="black"), float(ours.abs().max())
for panel, field, title in zip(axes, (ours, theirs), ("principal_subspace", "eigh; NaN in black")):
    extent = (-math.pi, math.pi, -math.pi, math.pi)
    image = panel.imshow(
        field.T.numpy(), colours, vmin=-limit, vmax=limit, origin="lower", extent=extent
    )
    panel.set(title=title, xlabel="$k_x$", ylabel="$k_y$")
figure.colorbar(image, ax=axes[:2], label="Berry curvature")
axes[2].plot(masses, numbers, "o")
axes[2].set(title="Chern number", xlabel="Mass", yticks=[-2, 0, 2])
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
