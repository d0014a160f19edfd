"""Time torchrdf against its peers in one run, check every answer, and print Markdown.

Needs the `bench` extra. A ratio is the peer's time over torchrdf's, so above 1 torchrdf wins.
"""

from __future__ import annotations

import argparse
import os

import checkout  # noqa: F401
import torch
from benchmarks import (
    checks,
    eigenspaces,
    equilibria,
    head_cases,
    head_cost,
    head_runs,
    hermitian,
    loops,
    means,
    minima,
    molecules,
    neighbours,
    nist,
    optimisers,
    ranks,
    scaling,
    singular,
    solvers,
    spectra,
    training,
    transforms,
)
from benchmarks.harness import Settings

JOBS = {
    "prp": solvers.prp,
    "prp-step": solvers.prp_step,
    "near-problems": neighbours.near_problems,
    "hartree-fock": molecules.hartree_fock,
    "products": solvers.products,
    "minpack": solvers.minpack,
    "large-systems": solvers.large_systems,
    "scaling": scaling.scaling,
    "scaling-stiefel": scaling.scaling_stiefel,
    "equilibria": equilibria.equilibria,
    "small-layer": equilibria.small_layer,
    "minima": minima.gallery,
    "minima-batch": minima.batch,
    "nist": nist.regressions,
    "optimisers": optimisers.optimisers,
    "oja": eigenspaces.oja,
    "oja-large": eigenspaces.oja_large,
    "trace-ratio": eigenspaces.trace_ratio,
    "backward": eigenspaces.backward,
    "warm": eigenspaces.warm,
    "small": eigenspaces.small,
    "ranks": ranks.ranks,
    "transforms": transforms.transforms,
    "complex": hermitian.dense,
    "complex-lattice": hermitian.lattices,
    "svd": singular.weights,
    "svd-warm": singular.warm,
    "svd-sparse": singular.counts,
    "matrix-function": singular.functions,
    "karcher": means.karcher,
    "batch-norm": means.batch_norm,
    "coupled": means.coupled_points,
    "tracking": loops.tracking,
    "kernels": loops.kernels,
    "hubs": spectra.hubs,
    "graphs": spectra.graphs,
    "graph-large": spectra.graph_large,
    "clusters": spectra.clusters,
    "meshes": spectra.meshes,
    "hessian": spectra.hessian,
    "checks": checks.checks,
    "lda": training.lda,
    "lda-scarce": training.lda_scarce,
    "lda-long": head_runs.lda_long,
    "lda-loss": head_runs.lda_loss,
    "lda-hard": head_cases.lda_hard,
    "lda-cost": head_cost.lda_cost,
    "fisher": training.fisher,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="job", help=f"any of: {', '.join(JOBS)}")
    parser.add_argument("--device", type=torch.device, default="cpu", help="for the torch methods")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"unknown job {min(unknown)!r}; choose from {', '.join(JOBS)}")
    if options.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda: this build of torch sees no GPU")
    print(f"torch {torch.__version__} on {options.device}, {os.cpu_count()} cores")
    for name in options.jobs or JOBS:
        JOBS[name](Settings(options.device, options.seed, options.quick))


if __name__ == "__main__":
    main()
