"""
Several processes
=================

An LDA head over several processes, and a matrix whose rows are spread over them.

As a plain script it is a group of one. For more, start it with torchrun:

.. code-block:: sh

   torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py

Each rank holds some rows of the digits' kernel matrix, and all of them get its whole eigenvectors.
The plot sorts the digits by the rank that held their rows.
"""

import argparse
import gc
import os
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
from sklearn.datasets import load_digits
from torch import nn

import torchrdf as rdf


class Classifier(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.body = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 32))
        self.head = rdf.nn.LDAHead(32, 10, sync=True)

    def forward(self, images: torch.Tensor, labels: torch.Tensor | None = None) -> torch.Tensor:
        return self.head(self.body(images), labels)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
parser.add_argument("--output", default="distributed.png")
parser.add_argument("--quick", action="store_true", help="take five training steps")
options = parser.parse_args()

if options.device == "cuda":
    torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")))
backend = "nccl" if options.device == "cuda" else "gloo"
if "RANK" in os.environ:
    dist.init_process_group(backend)
else:
    folder = tempfile.TemporaryDirectory()
    dist.init_process_group(backend, Path(folder.name, "store").as_uri(), rank=0, world_size=1)
rank, ranks = dist.get_rank(), dist.get_world_size()
digits = load_digits()
images = torch.from_numpy(digits.data).float().to(options.device) / 16
labels = torch.from_numpy(digits.target).to(options.device)

torch.manual_seed(0)
model = Classifier().to(options.device)
parallel = nn.parallel.DistributedDataParallel(model)
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
for _ in range(5 if options.quick else 100):
    rows = torch.randperm(1400)[:256][rank::ranks]
    loss = nn.functional.cross_entropy(parallel(images[rows], labels[rows]), labels[rows])
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
accuracy = (model.eval()(images[1400:]).argmax(1) == labels[1400:]).float().mean()

# No rank holds the whole kernel matrix.
kernel_rows = (
    -torch.cdist(images.tensor_split(ranks)[rank].double(), images.double()).square() / 8
).exp()
solution = rdf.principal_subspace(rdf.RowSharded(kernel_rows), 5)
if rank == 0:
    print(f"test accuracy on {ranks} rank{'s' * (ranks > 1)}: {accuracy:.1%}")
    print(f"kernel PCA of {len(images)} digits: residual {solution.residual:.1e}")
    figure = plt.figure(figsize=(9, 4), layout="constrained")
    axes = figure.subplots(1, ranks, sharex=True, sharey=True, squeeze=False)[0]
    shares = zip(solution.x.cpu().tensor_split(ranks), labels.cpu().tensor_split(ranks))
    for owner, (axis, (vectors, classes)) in enumerate(zip(axes, shares)):
        # The first vector has one sign, and says little.
        dots = axis.scatter(*vectors[:, 1:3].numpy().T, c=classes.numpy(), cmap="tab10", s=8)
        axis.set(title=f"The {len(vectors)} digits of rank {owner}", xlabel="Eigenvector 2")
    axes[0].set(ylabel="Eigenvector 3")
    figure.legend(*dots.legend_elements(), loc="outside right center", title="Digit")
    figure.savefig(options.output, dpi=110)
    print(f"Saved {options.output}")
# The wrapper keeps the group's threads alive, and one that outlives Python aborts the process.
del parallel
gc.collect()
dist.destroy_process_group()
