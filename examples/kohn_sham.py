"""
Electrons in a box
==================

Find the ground state of a Kohn-Sham energy, with and without a preconditioner.

Four orbitals on a line repel each other through their density. The kinetic term makes the field
stiffer as the grid gets finer, and the inverse Laplacian undoes that. It serves the backward pass
too, which here gives the density's response to the repulsion.
"""

import argparse

import matplotlib.pyplot as plt
import torch

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="kohn_sham.png")
parser.add_argument("--quick", action="store_true", help="a coarser grid")
options = parser.parse_args()

points, orbitals = 100 if options.quick else 500, 4
grid = torch.linspace(0, 1, points + 2, dtype=torch.float64)[1:-1]
beside = torch.ones_like(grid[1:])
laplacian = (2 * torch.eye(points) - beside.diag(1) - beside.diag(-1)) * (points + 1) ** 2
inverse = torch.cholesky_inverse(torch.linalg.cholesky(laplacian))
repulsion = torch.tensor(500.0 * points, dtype=torch.float64, requires_grad=True)
field, space = rdf.fields.KohnSham(laplacian, repulsion), rdf.manifolds.Grassmann()
torch.manual_seed(0)
start = torch.linalg.qr(inverse @ torch.randn(points, orbitals, dtype=torch.float64)).Q


def precondition(x: torch.Tensor, v: torch.Tensor) -> torch.Tensor:
    """The solver projects the result onto the tangent space."""
    return inverse @ v


solves = {
    "L-BFGS, preconditioned": {"preconditioner": precondition},
    "RDF-PRP, preconditioned": {"preconditioner": precondition, "solver": rdf.PRP()},
    "L-BFGS": {},
}
found = {name: rdf.solve(field, start, space, atol=1e-5, **how) for name, how in solves.items()}
for name, solution in found.items():
    print(f"{name}: {solution.evaluations} calls, energy {field.energy(solution.x):.6f}")

density = found["L-BFGS, preconditioned"].x.square().sum(1) * (points + 1)
(slope,) = torch.autograd.grad(density[points // 2], repulsion)
print(f"The density in the middle falls by {-slope * repulsion / 100:.4f} for 1% more repulsion")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
free = 2 * (torch.pi * grid[:, None] * torch.arange(1, orbitals + 1)).sin().square().sum(1)
left.plot(grid, free, color="grey", linestyle="--", label="No repulsion")
left.plot(grid, density.detach(), label="Ground state")
left.set(title="Density", xlabel="Position")
for name, solution in found.items():
    right.loglog(solution.history.evaluations, solution.history.residual, label=name)
right.set(title="Residual", xlabel="Calls of the field")
left.legend(loc="lower center")
figure.legend(*right.get_legend_handles_labels(), loc="outside lower center", ncols=3)
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
