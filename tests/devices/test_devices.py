"""Without a GPU: a tensor made on the wrong device must show."""

import geoopt
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchrdf as rdf
from tests.helpers import (
    GRASSMANN,
    SPD,
    STIEFEL,
    VECTORS,
    Counting,
    decaying,
    frame,
    spd,
)
from torchrdf._evaluation.black_box import BlackBox
from torchrdf.manifolds._adapter import space_at


@pytest.mark.parametrize("manifold", [STIEFEL, GRASSMANN, SPD, geoopt.Stiefel(), geoopt.Sphere()])
def test_steps_that_read_no_values_run_on_fake_tensors(manifold):
    with FakeTensorMode():
        x = torch.empty(2, 4, 4, device="meta", requires_grad=True)
        space = space_at(manifold, x)
        moved, valid = space.retract(space.sharp(space.lower(space.random_direction())))
        (space.safe_norm(moved.x) * space.length).sum().backward()
        with torch.no_grad():
            field = BlackBox(lambda x: x)
            point = field.evaluate(space_at(manifold, x.detach()))
            point = field.ray(point, point.value)(valid * 0.5).where(valid, point)
    assert {x.grad.device.type, point.x.device.type} == {"meta"}


def test_no_tensor_is_made_on_the_default_device():
    """With "meta" as the default, one that ignores its input's device fails when it is used."""
    A = decaying(300).requires_grad_()
    B = spd(300)
    start = frame(300, 2)
    points = spd(3, 4).requires_grad_()
    features, labels = torch.randn(20, 4, requires_grad=True), torch.arange(20) % 3
    J, zeros = torch.randn(4, 4) + 3 * torch.eye(4), torch.zeros(20, 4)
    head = rdf.nn.LDAHead(4, 3)
    subspace = rdf.nn.PrincipalSubspace(2)
    ball = geoopt.PoincareBall()
    sparse = A.to_sparse()
    with torch.device("meta"):
        outputs = [
            rdf.principal_subspace(A, 2, rtol=1e-9).x,
            rdf.principal_subspace(sparse, 2, reference=start).x,
            rdf.trace_ratio(Counting(A), B, 2, x0=start).x,
            rdf.karcher_mean(points, weights=[1, 2, 3]).x,
            rdf.karcher_mean(features / 9, ball).x,
            *(
                rdf.solve(
                    lambda x: x @ J - features,
                    zeros,
                    VECTORS,
                    solver=s,
                    on_failure="ignore",
                    max_steps=20,
                ).x
                for s in (None, rdf.PRP(), rdf.Newton())
            ),
            rdf.minimize(lambda x: (x @ J - features).square().sum(1), zeros, VECTORS).cost,
            rdf.minimize(lambda x: (x * (A @ x)).sum(), start, GRASSMANN, rtol=0.1).cost,
            *(rdf.truncated_svd(matrix, 2).U for matrix in (A, sparse, features)),
            rdf.matrix_function(points, torch.log),
            head(features, labels),
            head.eval()(features),
            subspace(features),
        ]
        sum(output.sum() for output in outputs).backward()
    assert all(leaf.grad.isfinite().all() for leaf in (A, points, features))
