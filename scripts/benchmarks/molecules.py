"""Restricted Hartree-Fock on PySCF's integrals, beside its DIIS, in builds of the Fock matrix."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

import torchrdf as rdf

from .harness import Settings, print_table

TOLERANCE = 1e-6
# Each geometry in ångströms, and its basis.
MOLECULES = {
    "Water": ("O 0 0 0; H 0 0.757 0.587; H 0 -0.757 0.587", "cc-pvdz"),
    "Lithium hydride": ("Li 0 0 0; H 0 0 1.595", "cc-pvdz"),
    "Carbon monoxide": ("C 0 0 0; O 0 0 1.128", "cc-pvdz"),
    "Ethylene": (
        "C 0 0 0.667; C 0 0 -0.667; H 0 0.923 1.238; H 0 -0.923 1.238; "
        "H 0 0.923 -1.238; H 0 -0.923 -1.238",
        "6-31g",
    ),
    "Stretched N2": ("N 0 0 0; N 0 0 2.0", "6-31g"),
    "CrC": ("Cr 0 0 0; C 0 0 2.0", "6-31g"),
}


class HartreeFock:
    """In an orthonormal basis, where the occupied orbitals are a point of the Grassmannian."""

    # The least gap that the preconditioner divides by, in hartrees.
    least_gap = 0.1

    def __init__(self, scf: Any) -> None:
        self.scf, self.builds = scf, 0
        values, vectors = torch.linalg.eigh(torch.from_numpy(scf.get_ovlp()))
        self.root, self.basis = (vectors * values**power @ vectors.T for power in (0.5, -0.5))
        self.core = self._inward(scf.get_hcore())
        repulsion = torch.from_numpy(scf.mol.intor("int2e"))
        for _ in range(4):
            repulsion = torch.tensordot(repulsion, self.basis, ([0], [0]))
        self.repulsion = (2 * repulsion - repulsion.transpose(1, 2)).flatten(2).flatten(0, 1)
        self.last = self._inward(scf.get_fock(dm=scf.get_init_guess()))
        self.start = torch.linalg.eigh(self.last).eigenvectors[:, : scf.mol.nelectron // 2]

    def _inward(self, matrix: Any) -> Tensor:
        return self.basis @ torch.from_numpy(matrix) @ self.basis

    def fock(self, x: Tensor) -> Tensor:
        fock = self.core + (self.repulsion @ (x @ x.T).flatten()).view_as(self.core)
        self.builds, self.last = self.builds + 1, fock.detach()
        return fock

    def field(self, x: Tensor) -> Tensor:
        image = self.fock(x) @ x
        return image - x @ (x.T @ image)

    def energy(self, x: Tensor) -> Tensor:
        return (x * ((self.core + self.fock(x)) @ x)).sum() + self.scf.energy_nuc()

    def precondition(self, x: Tensor, v: Tensor) -> Tensor:
        """Divide by the gaps between the orbital energies of the last build."""
        rest = torch.linalg.qr(x, mode="complete").Q[:, x.shape[1] :]
        (low, turn), (high, mix) = (torch.linalg.eigh(y.T @ self.last @ y) for y in (x, rest))
        gaps = (high[:, None] - low).clamp(min=self.least_gap)
        return rest @ mix @ ((rest @ mix).T @ v @ turn / gaps) @ turn.T

    def by_diis(self) -> tuple[int, Tensor]:
        """From the same start, and by the same test. Its gradient is twice our field."""
        orbitals, cycles = (self.basis @ self.start).numpy(), []
        self.scf.callback, self.scf.max_cycle, self.scf.conv_check = cycles.append, 100, False
        self.scf.check_convergence = lambda state: state["norm_gorb"] <= 2 * TOLERANCE
        self.scf.kernel(2 * orbitals @ orbitals.T)
        occupied = self.scf.mo_coeff[:, self.scf.mo_occ > 0]
        return len(cycles) + 1, self.root @ torch.from_numpy(occupied)


def _row(problem: HartreeFock) -> list[str]:
    space = rdf.manifolds.Grassmann()
    options: dict[str, Any] = {"atol": TOLERANCE, "max_steps": 500, "on_failure": "ignore"}
    helped = {**options, "preconditioner": problem.precondition}
    results = [problem.by_diis()]
    for find, function, chosen in [
        (rdf.solve, problem.field, helped),
        (rdf.solve, problem.field, {**helped, "solver": rdf.PRP()}),
        (rdf.minimize, lambda x: problem.energy(x) / 4, helped),
        (rdf.solve, problem.field, options),
    ]:
        before, x = problem.builds, find(function, problem.start, space, **chosen).x
        results.append((problem.builds - before, x))
    energies = [float(problem.energy(x)) for _, x in results]
    return [
        (str(builds) if problem.field(x).norm() <= 1.01 * TOLERANCE else "fails")
        + "*" * (energy > min(energies) + 1e-6)
        for (builds, x), energy in zip(results, energies)
    ]


def hartree_fock(settings: Settings) -> None:
    from pyscf import gto, scf

    rows = []
    for name, (atoms, basis) in list(MOLECULES.items())[: 1 if settings.quick else None]:
        rows.append([name, *_row(HartreeFock(scf.RHF(gto.M(atom=atoms, basis=basis, verbose=0))))])
    header = ["Molecule", "PySCF's DIIS", "`solve`", "`PRP()`", "`minimize`", "No preconditioner"]
    print_table("Fock builds to 1e-6; a star marks an energy above the row's least", header, rows)
