"""What a GPU pays for: launches, waits and uploads, forward and backward together."""

from unittest import mock

import geoopt
import pytest
import torch

import torchrdf as rdf
from tests.cases.sparse_matrices import neighbour_graph
from tests.emulation import Costs
from tests.helpers import Counting, close, decaying, spd


def within(step, launches, waits, uploads=0):
    costs = Costs.of(step)
    return costs["launches"] <= launches and costs["waits"] <= waits and costs["uploads"] <= uploads


def test_a_training_step_of_the_head():
    head, labels = rdf.nn.LDAHead(64, 10).float(), torch.arange(64) % 10
    features, loss = torch.randn(64, 64).float().requires_grad_(), torch.nn.CrossEntropyLoss()
    assert within(lambda: loss(head(features, labels), labels).backward(), 400, 5)


@pytest.mark.parametrize("order", [300, 1000])
def test_a_device_decomposes_up_to_order_1000(order, device):
    A = decaying(order).float().to(device).requires_grad_()
    if A.is_cpu:
        pytest.skip("On the CPU an iteration is quicker.")
    assert within(lambda: rdf.principal_subspace(A, 8).x.sum().backward(), 150, 5)


def test_a_device_decomposes_once_for_many_vectors_and_for_a_sparse_matrix(device):
    A = decaying(600).float().to(device).requires_grad_()
    if A.is_cpu:
        pytest.skip("The CPU has other methods.")
    with mock.patch("torch.linalg.eigh", wraps=torch.linalg.eigh) as eigh:
        rdf.principal_subspace(A, 50).x.sum().backward()
    assert eigh.call_count == 1
    graph = torch.from_numpy(neighbour_graph(600, 6, 0).toarray()).double()
    found = rdf.principal_subspace(graph.to(device).to_sparse(), 4)
    assert found.method == "direct"
    close(found.values, torch.linalg.eigvalsh(graph)[-4:].flip(0))


@pytest.mark.parametrize(
    ("factor", "most"), [(rdf.principal_subspace, 950), (rdf.truncated_svd, 1250)]
)
def test_a_device_filters_larger_orders_in_few_launches(factor, most, device, monkeypatch):
    monkeypatch.setattr("torchrdf._eigensolvers.selection.SMALL_ON_DEVICE", 1000)
    if device.type == "cpu":
        pytest.skip("The CPU has other methods.")
    A = decaying(1100).float().to(device).requires_grad_()

    def step():
        found = factor(A, 8)
        (found[0] if isinstance(found, tuple) else found.x).sum().backward()

    assert within(step, most, 25, uploads=4)


def test_a_small_svd():
    A = decaying(64).float().requires_grad_()
    assert within(lambda: rdf.truncated_svd(A, 4).U.sum().backward(), 200, 5)


def test_a_small_subspace():
    A = decaying(64).float().requires_grad_()
    assert within(lambda: rdf.principal_subspace(A, 4).x.sum().backward(), 150, 5)


def test_a_karcher_mean():
    layer, points = rdf.nn.KarcherMean(), spd(16, 16).float().requires_grad_()
    assert within(lambda: layer(points).sum().backward(), 400, 13)


def test_a_small_solve_on_the_sphere(monkeypatch):
    # As on a GPU, where no step runs in NumPy.
    monkeypatch.setattr("torchrdf._evaluation.iterate._MOST_ENTRIES", 0)
    A, sphere = torch.randn(20, 20), geoopt.Sphere()
    A, start = A + A.T, sphere.projx(torch.randn(20))
    assert within(lambda: rdf.solve(lambda x: sphere.proju(x, A @ x), start, sphere), 1800, 62)
    assert within(lambda: rdf.minimize(lambda x: x @ A @ x, start, sphere, rtol=1e-6), 2200, 70)


def test_a_small_equilibrium_layer():
    W = (0.9 * torch.nn.init.orthogonal_(torch.empty(16, 16))).float().requires_grad_()
    drive, space = torch.randn(32, 16).float(), geoopt.Euclidean(1)
    layer = rdf.nn.ImplicitLayer(lambda z: z - torch.tanh(z @ W + drive), space, atol=1e-4)
    assert within(lambda: layer(torch.zeros_like(drive)).sum().backward(), 900, 28, uploads=20)


def test_a_filter_waits_once_in_ten_products_beyond_the_checks():
    A = torch.from_numpy(neighbour_graph(2500, 6, 0).toarray()).to_sparse().requires_grad_()
    costs = Costs.of(lambda: rdf.principal_subspace(A, 8).x.sum().backward())
    assert 10 * (costs["waits"] - 25) <= costs["products"]


def test_iterative_methods_make_no_tensor_from_host_values():
    """The small rotations that they do send to a device are counted in `test_device_reads`."""
    A = decaying(300).requires_grad_()
    for operator in (Counting(A), Counting(A[None])):
        step = lambda A=operator: rdf.principal_subspace(A, 2).x.sum().backward()  # noqa: E731
        assert not Costs.of(step)["uploads"]
