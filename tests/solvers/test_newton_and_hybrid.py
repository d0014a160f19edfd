import pytest
import torch

import torchrdf as rdf
from tests.cases import paper
from tests.helpers import (
    GRASSMANN,
    SPD,
    STIEFEL,
    VECTORS,
    close,
    eigenspace,
    frame,
    oja,
    projector,
    with_spectrum,
)

SOLVERS = {"default": None, "prp": rdf.PRP(), "newton": rdf.Newton(), "switch": rdf.PRPNewton(0.1)}


def rotating(n, skew):
    K = torch.randn(n, n)
    K = K - K.T
    return torch.diag(1 + 2 * torch.rand(n)) + skew * K / torch.linalg.matrix_norm(K, 2)


@pytest.mark.parametrize("kind", ["formula", "black_box", "grassmann", "spd", "numpy"])
def test_newton_is_quadratic_at_zeros_that_are_not_isolated(kind):
    A = with_spectrum(torch.linspace(0, 3, 12))
    start = STIEFEL.retr(eigenspace(A, 3, largest=False), 0.02 * torch.randn(12, 3))
    field, start, manifold = {
        "formula": (rdf.fields.Oja(A), start, STIEFEL),
        "black_box": (lambda x: oja(x, A), start, STIEFEL),
        "grassmann": (lambda x: oja(x, A), start, GRASSMANN),
        "spd": (lambda x: 2 * x.logdet() * x, torch.diag(torch.tensor([1.3, 1, 0.9])), SPD),
        "numpy": (lambda x: oja(torch.from_numpy(x.numpy()), A).numpy(), start, STIEFEL),
    }[kind]
    residuals = rdf.solve(field, start, manifold, solver=rdf.Newton(), atol=1e-12).history.residual
    assert len(residuals) <= 8
    late = (residuals[:-1] < 1e-2) & (residuals[1:] > 1e-11)
    assert (residuals[1:] <= 30 * residuals[:-1] ** 2)[late].all()


def test_newton_uses_the_fields_own_product():
    class Cubic:
        products = 0

        def __call__(self, x, target):
            return x**3 - target

        def jvp(self, x, v, target):
            self.products += 1
            return 3 * x**2 * v

    field = Cubic()
    solution = rdf.solve(field, torch.ones(3), VECTORS, args=(8.0,), solver=rdf.Newton())
    close(solution.x, torch.full((3,), 2.0))
    assert field.products == solution.history.jacobian_products[-1] > 0


def test_a_preconditioner_saves_products():
    scales = torch.logspace(0, 4, 200)
    solvers = rdf.Newton(), rdf.Newton(preconditioner=lambda x, v: v / scales)
    plain, helped = (
        rdf.solve(lambda x: scales * x - 1, torch.zeros(200), VECTORS, solver=s) for s in solvers
    )
    close(helped.x, 1 / scales)
    assert helped.history.jacobian_products[-1] < plain.history.jacobian_products[-1] / 10


def test_a_fixed_switch_is_algorithm_5_1():
    A, start = paper.oja_problem(100, 4, 1)
    history = rdf.solve(
        rdf.fields.Oja(A), start, STIEFEL, solver=rdf.PRPNewton(1e-3), atol=1e-10
    ).history
    first = history.phase.index("newton")
    assert set(history.phase[1:first]) == {"prp"}
    assert history.residual[first - 1] < 1e-3 <= history.residual[: first - 1].min()


def test_the_hybrid_falls_back_when_newton_does_not_help():
    class Misleading:
        def __call__(self, x):
            return torch.arange(1.0, 6) * x - 1

        def jvp(self, x, v):
            return -v

    solution = rdf.solve(Misleading(), torch.zeros(5), VECTORS, solver=rdf.PRPNewton(1e3))
    assert solution.method == "newton+prp"
    close(solution.x, 1 / torch.arange(1.0, 6))


def test_the_default_needs_fewer_products_than_the_printed_method():
    ours = printed = 0
    for seed in range(4):
        A, start = paper.oja_problem(500, 15, seed)
        solution = rdf.solve(paper.oja_field(A), start, STIEFEL, atol=1e-7)
        ours += solution.evaluations + solution.history.jacobian_products[-1]
        printed += paper.printed_prp(paper.oja_field(A), start, 1e-7, 0)[1]
    assert ours <= 0.7 * printed


@pytest.mark.parametrize("skew", [2, 60])
def test_fields_that_rotate(skew, dtype, device):
    J, truth = rotating(80, skew).to(device, dtype), torch.randn(80).to(device, dtype)
    b = J @ truth + truth**3
    x = rdf.solve(lambda x: J @ x + x**3 - b, torch.zeros_like(b), VECTORS).x
    close(x, truth, 1e-4 if dtype == torch.float32 else 1e-10)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_thousand_tiny_oja_problems(solver, dtype):
    A = projector(torch.randn(1000, 3, 3)).to(dtype)
    x = rdf.solve(rdf.fields.Oja(A), frame(1000, 3, 1).to(dtype), STIEFEL, solver=SOLVERS[solver]).x
    assert oja(x, A).abs().max() < (3e-4 if dtype == torch.float32 else 1e-8)


@pytest.mark.parametrize("solver", ["default", "prp"])
@pytest.mark.parametrize("scale", [1e-20, 1e-9, 1.0, 1e9, 1e20])
def test_scale_does_not_matter(solver, scale, dtype):
    A, start = with_spectrum(torch.linspace(0, 1, 20)), frame(20, 3).to(dtype)
    scaled = (scale * A).to(dtype)
    x = rdf.solve(lambda x: oja(x, scaled), start, STIEFEL, solver=SOLVERS[solver]).x
    assert oja(x.double(), A).norm() < (1e-4 if dtype == torch.float32 else 1e-8)


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_the_size_of_the_zero_does_not_matter(size, dtype):
    J, b = rotating(20, 1), size * torch.randn(20)
    x = rdf.solve(lambda x: J.to(dtype) @ x - b.to(dtype), torch.zeros(20, dtype=dtype), VECTORS).x
    close(x, torch.linalg.solve(J, b), 1e-4 if dtype == torch.float32 else 1e-10)


@pytest.mark.parametrize("n", [6, 150])
def test_permuted_and_negated_equations_are_solved(n):
    J, b, order, signs = rotating(n, 1), torch.randn(n), torch.randperm(n), torch.randn(n).sign()
    for mangle in (lambda r: r[order], lambda r: -r, lambda r: signs * r, lambda r: r.roll(1)):
        x = rdf.solve(lambda x, f: f(J @ x - b), torch.zeros(n), VECTORS, args=(mangle,)).x
        close(x, torch.linalg.solve(J, b))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("field", [lambda x: x**2 - 1, lambda x: x**3 - 1, lambda x: x.cos()])
def test_a_stationary_start_is_left_or_reported(solver, field):
    solution = rdf.solve(
        field, torch.zeros(2), VECTORS, solver=SOLVERS[solver], on_failure="ignore"
    )
    assert bool(solution.converged) == bool(field(solution.x).norm() < 1e-8)
    assert solution.converged or solver != "default"


@pytest.mark.parametrize(
    "field",
    [
        lambda x: x**2 + 1,
        torch.exp,
        torch.ones_like,
        lambda x: 2 + x.sin(),
        lambda x: 1 / (1 + x**2),
        lambda x: x.abs() + 0.1,
    ],
)
def test_a_field_without_a_zero_ends_soon(field, dtype):
    with pytest.raises(rdf.ConvergenceError, match="may have no zero") as caught:
        rdf.solve(field, torch.ones(1, dtype=dtype), VECTORS)
    assert caught.value.solution.status == rdf.Status.NO_ZERO_FOUND
    assert caught.value.solution.evaluations < 300
