"""An LDA head over several processes, and a matrix whose rows are spread over them.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import argparse
import gc
import os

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


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
parser.add_argument("--quick", action="store_true", help="take five training steps")
options = parser.parse_args()

if options.device == "cuda":
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
dist.init_process_group("nccl" if options.device == "cuda" else "gloo")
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
    print(f"test accuracy on {ranks} ranks: {accuracy:.1%}")
    print(f"kernel PCA of {len(images)} digits: residual {solution.residual:.1e}")
# The wrapper keeps the group's threads alive, and one that outlives Python aborts the process.
del parallel
gc.collect()
dist.destroy_process_group()
