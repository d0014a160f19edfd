import geoopt
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchrdf as rdf
from tests.helpers import (
    GRASSMANN,
    SPD,
    STIEFEL,
    VECTORS,
    Counting,
    check_slope,
    close,
    frame,
    laplacian,
    oja,
    projector,
    spd,
    sym,
    with_spectrum,
)


def dense_laplacian(m):
    return torch.from_numpy(laplacian(m).toarray())


def test_values_match_the_formulas():
    A, B, C, x = sym(torch.randn(6, 6)), spd(6), sym(torch.randn(6, 6)), frame(6, 2)
    close(rdf.fields.Oja(A)(x), oja(x, A))
    phi_a, phi_b = (x.T @ A @ x).trace(), (x.T @ B @ x).trace()
    close(rdf.fields.TraceRatio(A, B, C)(x), oja(x, A / phi_b - B * phi_a / phi_b**2 + C))
    close(rdf.fields.LogDet()(B), 2 * B.logdet() * B)
    potential = torch.linalg.solve(B, x.square().sum(1))
    close(rdf.fields.KohnSham(B, 0.7)(x), oja(x, B + 0.7 * potential.diag()))


def test_each_jvp_matches_autograd_and_passes_the_checker():
    A, B, x = sym(torch.randn(6, 6)), spd(6), frame(2, 6, 2)
    fields = [rdf.fields.Oja(A), rdf.fields.TraceRatio(A, B, A @ A), rdf.fields.KohnSham(B, 0.5)]
    for field, point, manifold in [
        *((f, x, STIEFEL) for f in fields),
        (rdf.fields.LogDet(), B, SPD),
    ]:
        v = manifold.proju(point, torch.randn_like(point))
        close(field.jvp(point, v), torch.func.jvp(field, (point,), (v,))[1])
        report = rdf.check_field(field, point, manifold)
        assert report.ok and report.jvp_agrees and report.autograd_agrees


def test_the_checker_names_each_fault():
    A, x = spd(5), frame(3, 5, 2)

    class WrongProduct(rdf.fields.Oja):
        def jvp(self, x, v):
            return self.A @ v

    assert "not tangent at batch index 0" in str(rdf.check_field(lambda x: A @ x, x, STIEFEL))
    assert not rdf.check_field(lambda x: x * torch.nan, x, STIEFEL).finite
    report = rdf.check_field(WrongProduct(A), x, STIEFEL)
    assert report.tangent and report.jvp_agrees is False and not report
    report = rdf.check_field(lambda x: oja(x, A) + oja(x.detach(), A), x, STIEFEL)
    assert report.ok and not report.autograd_agrees


@pytest.mark.parametrize("storage", ["dense", "sparse", "operator"])
@pytest.mark.parametrize(
    ("m", "p", "coupling", "energy"), [(10, 2, 0.6, 0.8495243573), (100, 10, 1, 35.7085707767)]
)
def test_kohn_sham_reaches_the_lowest_energy(storage, m, p, coupling, energy):
    L = {
        "dense": dense_laplacian(m),
        "sparse": laplacian(m),
        "operator": Counting(dense_laplacian(m)),
    }
    if storage == "operator" and m > 10:
        pytest.skip("an inner iteration for every evaluation is slow")
    field = rdf.fields.KohnSham(L[storage], coupling)
    assert float(field.energy(rdf.solve(field, frame(m, p), STIEFEL).x)) == pytest.approx(
        energy, abs=1e-9
    )


@pytest.mark.parametrize("sparse", [False, True])
def test_kohn_sham_gradient(sparse):
    start, weights = frame(8, 2), torch.randn(8, 8)

    def loss(diagonal, coupling):
        L = dense_laplacian(8) + diagonal.diag()
        field = rdf.fields.KohnSham(L.to_sparse() if sparse else L, coupling)
        return (projector(rdf.solve(field, start, GRASSMANN).x) * weights).sum()

    check_slope(loss, torch.rand(8), torch.tensor(0.6))


def test_gradient_field_minimises_a_convex_cost():
    A = spd(4)
    field = rdf.fields.Gradient(lambda x: (A @ x).trace() - x.logdet(), SPD)
    solution = rdf.solve(field, torch.eye(4), SPD)
    close(solution.x, A.inverse())
    assert not solution.x.requires_grad


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("solver", [None, rdf.Newton()])
def test_newton_and_gradient_work_with_autograd_off(mode, solver):
    with mode():
        A = spd(4)
        cost = rdf.fields.Gradient(lambda x: (A @ x).trace() - x.logdet(), SPD)
        close(rdf.solve(cost, torch.eye(4), SPD, solver=solver).x, A.inverse())
        close(cost(torch.eye(4)), A - torch.eye(4))
        x = rdf.solve(lambda x: A @ x - 1, torch.zeros(4), VECTORS, solver=solver).x
        close(A @ x, torch.ones(4))


def test_a_subclass_that_changes_the_value_loses_the_shortcuts():
    class Shifted(rdf.fields.Oja):
        def forward(self, x):
            return super().forward(x) + oja(x, other)

    A, other = spd(6), spd(6)
    x = rdf.solve(Shifted(A), frame(6, 2), STIEFEL).x
    assert oja(x, A + other).norm() < 1e-10


@pytest.mark.parametrize("solver", [rdf.PRP(), None])
def test_one_product_with_each_matrix_a_step(solver):
    A, B, C = (Counting(spd(80)) for _ in range(3))
    counts = []
    rdf.solve(
        rdf.fields.TraceRatio(A, B, C),
        frame(80, 3),
        STIEFEL,
        solver=solver,
        max_steps=12,
        on_failure="ignore",
        callback=lambda _: counts.append([A.products, B.products, C.products]),
    )
    assert torch.tensor(counts).diff(dim=0).tolist() == [[1, 1, 1]] * 11


class HostReads(TorchDispatchMode):
    """Counts the operations that would make a GPU wait."""

    count = 0
    WAITING = ("_local_scalar_dense", "equal", "nonzero", "is_nonzero", "_linalg_check_errors")

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func.overloadpacket.__name__ in self.WAITING
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("solver", [rdf.PRP(), None])
def test_at_most_two_host_reads_in_an_ordinary_step(solver, monkeypatch):
    reads, counts, tolist = HostReads(), [], torch.Tensor.tolist

    def counted(tensor):
        reads.count += 1
        return tolist(tensor)

    monkeypatch.setattr(torch.Tensor, "tolist", counted)
    monkeypatch.setattr(torch.Tensor, "cpu", lambda tensor: (counted(tensor), tensor)[1])
    with reads:
        field = rdf.fields.Oja(with_spectrum(torch.rand(60)))
        rdf.solve(
            field,
            frame(2, 60, 3),
            STIEFEL,
            solver=solver,
            atol=1e-6,
            callback=lambda _: counts.append(reads.count),
        )
    assert 1 <= torch.tensor(counts).diff().median() <= 2


def test_spd_factorises_each_point_once(monkeypatch):
    calls, factorise = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda x: calls.append(1) or factorise(x))
    with torch.no_grad():
        solution = rdf.solve(rdf.fields.LogDet(), spd(20), SPD, solver=rdf.PRP())
    assert len(calls) <= solution.evaluations + 1
    assert abs(solution.x.logdet()) < 1e-10


def test_fields_move_and_train_like_modules():
    field = rdf.fields.TraceRatio(torch.nn.Parameter(spd(5)), spd(5)).float()
    solution = rdf.solve(field, frame(5, 2).float(), geoopt.Stiefel())
    projector(solution.x)[0, 1].backward()
    assert solution.x.dtype == torch.float32
    assert set(field.state_dict()) == {"A", "B"}
    close(field.A.grad, field.A.grad.T, 1e-6)
