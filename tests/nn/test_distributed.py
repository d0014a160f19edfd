"""Real processes. Each asserts against one process on the whole data."""

import contextlib
import copy
import datetime
import os
import time

import pytest
import torch
import torch.distributed as dist
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel
from torch.utils._python_dispatch import TorchDispatchMode

import torchrdf as rdf
from tests.helpers import (
    STIEFEL,
    VECTORS,
    close,
    decaying,
    frame,
    projector,
    spd,
)


class Classifier(torch.nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.linear, self.head = torch.nn.Linear(6, 5), rdf.nn.LDAHead(5, 4, **options)

    def forward(self, data, labels):
        return self.head(self.linear(data).tanh(), labels)


def pooled_statistics_equal_the_joined_batch(rank, split, slot=False, **options):
    alone = Classifier(**options)
    synced = copy.deepcopy(alone)
    synced.head.sync = True
    parallel, mine = DistributedDataParallel(synced), slice(split, 40) if rank else slice(split)
    labels = torch.arange(40) // 10
    for _ in range(3):
        data = torch.randn(40, 6)
        expected = alone(data, None if slot else labels)
        logits = parallel(data[mine], None if slot else labels[mine])
        if slot:
            alone.head.observe(labels)
            synced.head.observe(labels[mine])
        assert torch.allclose(logits, expected[mine], atol=1e-8)
        cross_entropy(expected, labels).backward()
        (cross_entropy(logits, labels[mine], reduction="sum") / 20).backward()
        close(synced.linear.weight.grad, alone.linear.weight.grad, 1e-8)
    for name, value in alone.state_dict().items():
        if name != "head.warm_start":
            close(synced.state_dict()[name], value, 1e-8)
    with pytest.raises(ValueError, match="NaN" if rank else "Another rank"):
        synced.head(torch.full((4, 5), torch.nan if rank else 1.0), labels[:4])
    with torch.autocast("cpu"):
        assert synced.head(torch.full((4, 5), torch.inf if rank else 1.0), labels[:4]).isnan().all()
    for method in ("fit", "partial_fit"):
        data = torch.randn(40, 5) + labels[:, None]
        getattr(alone.head, method)(data, labels)
        getattr(synced.head, method)(data[mine], labels[mine])
        close(synced.head.within, alone.head.within, 1e-8)
        close(synced.head.eval()(data), alone.head.eval()(data), 1e-6)


def a_synced_batch_norm_equals_the_joined_batch(rank):
    alone, synced = (rdf.nn.SPDBatchNorm(3, scale=True, sync=sync) for sync in (False, True))
    points, weights, mine = spd(7, 2, 3), torch.randn(7, 2, 3, 3), slice(2, 7) if rank else slice(2)
    whole, part = points.clone().requires_grad_(), points[mine].clone().requires_grad_()
    alone(whole).backward(weights)
    synced(part).backward(weights[mine])
    close(part.grad, whole.grad[mine])
    close(synced.running_mean, alone.running_mean)


def case_22_ranks_that_take_different_numbers_of_steps(rank):
    layer = rdf.nn.ImplicitLayer(Stiffening(), VECTORS)
    parallel = DistributedDataParallel(layer)
    optimizer = torch.optim.SGD(parallel.parameters(), lr=0.1)
    for _ in range(3):
        parallel(torch.zeros(3), 30.0 * rank).square().sum().backward()
        optimizer.step()
    gathered = [None, None]
    dist.all_gather_object(gathered, (int(layer.last_solution.steps), layer.field.target.tolist()))
    assert gathered[0][0] != gathered[1][0] and gathered[0][1] == gathered[1][1]


class Stiffening(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.target = torch.nn.Parameter(torch.rand(3))

    def forward(self, x, stiffness):
        return x + stiffness * x**3 - self.target


def each_rank_gets_its_own_rows_gradient(rank):
    for m, sparse in ((12, False), (300, True)):
        A, B, start, weights = decaying(m), spd(m), frame(m, 2), torch.randn(m, m)
        mine = slice(0, 5) if rank == 0 else slice(5, m)
        for run in (
            lambda A, B: rdf.principal_subspace(A, 2),
            lambda A, B: rdf.trace_ratio(A, B, 2),
            lambda A, B: rdf.solve(
                rdf.fields.TraceRatio(A, B), rdf.trace_ratio(A, B, 2).x.detach(), STIEFEL
            ),
            lambda A, B, x=start: rdf.solve(rdf.fields.KohnSham(B, 0.5), x, STIEFEL),
        )[: 4 if m < 100 else 2]:
            whole = [t.clone().requires_grad_() for t in (A, B)]
            rows = [
                (t[mine].to_sparse() if sparse else t[mine].clone()).requires_grad_()
                for t in (A, B)
            ]
            results = [run(*whole).x, run(*map(rdf.RowSharded, rows)).x]
            close(*map(projector, results), 1e-8)
            for x in results:
                (projector(x) * weights).sum().backward()
            for shard, full in zip(rows, whole):
                assert (shard.grad is None) == (full.grad is None)
                if full.grad is not None:
                    close(shard.grad.to_dense(), full.grad[mine], 1e-6)
    with pytest.raises(ValueError, match="stack to a square"):
        rdf.RowSharded(torch.ones(2, 5))


def ranks_that_round_differently_decide_alike(rank, world):
    A, weights = decaying(300), torch.randn(300, 3)
    mine = (
        (slice(0, 7), slice(7, 200), slice(200, 300))[rank]
        if world == 3
        else slice(7 * rank, 300 if rank else 7)
    )
    whole, rows = A.clone().requires_grad_(), A[mine].clone().requires_grad_()
    expected = rdf.principal_subspace(whole, 3)
    expected.x.backward(weights)
    with Disturbed() if rank == 1 else contextlib.nullcontext():
        solution = rdf.principal_subspace(rdf.RowSharded(rows), 3, max_steps=200)
        solution.x.backward(weights)
        stopped = rdf.principal_subspace(
            rdf.RowSharded(rows), 3, callback=(lambda p: float(p.residual) < 1) if rank else None
        )
    close(solution.x, expected.x, 1e-8)
    close(solution.values, expected.values)
    close(rows.grad, whole.grad[mine], 1e-6)
    assert stopped.status == rdf.Status.STOPPED
    gathered = [None] * world
    dist.all_gather_object(gathered, (int(solution.steps), solution.x.tolist()))
    assert all(other == gathered[0] for other in gathered)
    with pytest.raises((TypeError, ValueError), match="only numbers" if rank else "Another rank"):
        rdf.RowSharded("rows" if rank else rows)


class Disturbed(TorchDispatchMode):
    """Another BLAS: the last bit of each product differs."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.overloadpacket.__name__ in ("mm", "addmm", "linalg_vector_norm"):
            return result.nextafter(2 * result)
        return result


def a_dtensor_gets_its_gradient(world):
    A, mesh = decaying(20).requires_grad_(), init_device_mesh("cpu", (world,))
    spread = distribute_tensor(A.detach(), mesh, [Shard(0)]).requires_grad_()
    for matrix in (A, spread):
        rdf.principal_subspace(matrix, 2).x.sum().backward()
    close(spread.grad.full_tensor(), A.grad)
    with pytest.raises(TypeError, match="RowSharded"):
        rdf.principal_subspace(distribute_tensor(A.detach(), mesh, [Shard(1)]), 2)


def worker(rank, store, world):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if os.uname().sysname == "Linux" else "lo0"
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{store}", timeout, world_size=world, rank=rank)
    if world == 2:
        for split in (13, 0):
            for options in (
                {},
                {"slot": True},
                {"criterion": "trace_ratio"},
                {"statistics": "batch"},
            ):
                pooled_statistics_equal_the_joined_batch(rank, split, **options)
        case_22_ranks_that_take_different_numbers_of_steps(rank)
        a_synced_batch_norm_equals_the_joined_batch(rank)
        each_rank_gets_its_own_rows_gradient(rank)
    ranks_that_round_differently_decide_alike(rank, world)
    a_dtensor_gets_its_gradient(world)
    # Tearing gloo down may hang or abort, so the ranks wait for each other on disk and just end.
    store.with_name(f"done{rank}").touch()
    while len(list(store.parent.glob("done*"))) < world:
        time.sleep(0.01)
    os._exit(0)


@pytest.mark.parametrize("world", [2, 3])
def test_gloo_processes(tmp_path, world):
    context = torch.multiprocessing.spawn(worker, (tmp_path / "store", world), world, join=False)
    while not context.join():
        pass
    assert [process.exitcode for process in context.processes] == [0] * world
