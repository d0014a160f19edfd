"""A good preconditioner saves calls in every method; a poor one never costs the answer."""

import geoopt
import pytest
import torch

import torchrdf as rdf
from tests.helpers import GRASSMANN, VECTORS, close, laplacian, projector, spd

SOLVERS = {"default": None, "prp": rdf.PRP(), "newton": rdf.Newton(), "switch": rdf.PRPNewton(1.0)}
POOR = {
    "identity": lambda x, v: v,
    "zero": lambda x, v: 0 * v,
    "negative": lambda x, v: -v,
    "indefinite": lambda x, v: v * torch.arange(v.shape[-1]).to(v).cos().sign(),
    "singular": lambda x, v: v * (torch.arange(v.shape[-1]) % 2),
    "permuted": lambda x, v: v.roll(1, -1),
    "uneven": lambda x, v: v * torch.logspace(-2, 2, v.shape[-1]).to(v),
    "huge": lambda x, v: 1e20 * v,
    "tiny": lambda x, v: 1e-20 * v,
    "constant": lambda x, v: torch.ones_like(v),
    "in place": lambda x, v: (x.zero_(), v.mul_(2))[1],
}


def calls(solution):
    return solution.evaluations + solution.history.jacobian_products[-1]


def stiff(m):
    L = torch.from_numpy(laplacian(m).toarray()) * (m + 1) ** 2
    return L, L.inverse()


def ground_state(L, coupling, p):
    x = torch.linalg.eigh(L)[1][:, :p]
    for _ in range(40):
        potential = coupling * torch.linalg.solve(L, x.square().sum(1))
        x = torch.linalg.eigh(L + potential.diag())[1][:, :p]
    return x


@pytest.mark.parametrize("solver", SOLVERS)
def test_kohn_sham_takes_few_calls_on_any_grid(solver, device):
    for m in (50, 200):
        L, inverse = (matrix.to(device) for matrix in stiff(m))
        start = GRASSMANN.projx(
            torch.linalg.eigh(L)[1][:, :3] + 3 * inverse @ torch.randn(m, 3).to(L)
        )
        options = {"solver": SOLVERS[solver], "preconditioner": lambda x, v, M=inverse: M @ v}
        found = rdf.solve(rdf.fields.KohnSham(L, 10.0 * m), start, GRASSMANN, atol=1e-6, **options)
        close(projector(found.x), projector(ground_state(L.cpu(), 10.0 * m, 3)), 1e-6)
        assert calls(found) < 70


@pytest.mark.parametrize("batch", [(), (1,), (3,)])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_system_that_is_not_symmetric_forward_and_backward(solver, sign, batch):
    m, products = 600, []
    J = sign * (stiff(m)[0] + 10 * m * (torch.eye(m) - torch.ones(m - 1).diag(-1)))
    inverse = J.inverse()
    b = torch.randn(*batch, m).requires_grad_()
    weights = torch.randn(*batch, m)

    def field(x):
        if x.requires_grad:
            x.register_hook(products.append)
        return x @ J.T + sign * x.tanh() - b

    options = {"solver": SOLVERS[solver], "preconditioner": lambda x, v: v @ inverse.T}
    found = rdf.solve(field, torch.zeros_like(b), VECTORS, rtol=1e-9, **options)
    products.clear()
    found.x.backward(weights)
    close(b.grad @ J + sign * b.grad / found.x.cosh() ** 2, weights, 1e-7)
    assert calls(found) < 50 and len(products) < 50


def test_minimize_leaves_a_stiff_saddle_with_few_gradients():
    L, inverse = stiff(200)
    values, vectors = torch.linalg.eigh(L)
    newton = rdf.Newton(preconditioner=lambda x, v: inverse @ v)
    for options in ({"preconditioner": newton.preconditioner}, {"solver": newton}):
        found = rdf.minimize(
            lambda x: (x * (L @ x)).sum(), vectors[:, [0, 2]], GRASSMANN, **options
        )
        close(found.cost, values[:2].sum())
        assert "escape" in found.method and calls(found) < 300


@pytest.mark.parametrize("poor", POOR)
@pytest.mark.parametrize("way", ["default", "batch", "prp", "newton", "minimize"])
def test_a_poor_one_costs_only_time(way, poor):
    A, zero = spd(40), torch.randn(2, 40) if way == "batch" else torch.randn(40)
    b, weights = (zero @ A + zero**3).requires_grad_(), torch.randn_like(zero)
    options = {"preconditioner": POOR[poor], "adjoint": {"max_steps": 300}, "max_steps": 2000}
    if way == "minimize":
        found = rdf.minimize(lambda x: x @ (A @ x / 2 + x**3 / 4 - b), 0 * zero, VECTORS, **options)
    else:
        options["solver"] = SOLVERS.get(way)
        found = rdf.solve(lambda x: x @ A + x**3 - b, 0 * zero, VECTORS, **options)
    found.x.backward(weights)
    close(found.x, zero)
    close(b.grad @ A + 3 * zero**2 * b.grad, weights, 1e-8)


@pytest.mark.parametrize("poor", ["zero", "singular", "negative", "indefinite"])
def test_a_poor_one_hides_no_saddle(poor):
    curvatures = torch.cat([-torch.ones(1), 1 + torch.rand(9)])
    found = rdf.minimize(
        lambda x: (curvatures * x**2 + x**4).sum(),
        torch.zeros(10),
        VECTORS,
        preconditioner=POOR[poor],
    )
    close(found.cost, -0.25)


@pytest.mark.parametrize("find", [rdf.solve, rdf.minimize])
@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (lambda x, v: v / 0, ValueError, "preconditioner contains NaN or infinity"),
        (lambda x, v: v[:1], ValueError, r"preconditioner returned shape \(1,\)"),
        (lambda x, v: None, TypeError, "value of preconditioner"),
        (torch.eye(3), TypeError, "preconditioner must be"),
    ],
)
def test_a_bad_one_is_named(find, bad, error, message):
    function = (lambda x: x - 1) if find is rdf.solve else (lambda x: (x - 1).square().sum())
    with pytest.raises(error, match=message):
        find(function, torch.zeros(3), VECTORS, preconditioner=bad)


def test_in_a_layer_it_is_a_module_and_may_be_numpys():
    class Jacobi(torch.nn.Module):
        def __init__(self, diagonal):
            super().__init__()
            self.register_buffer("diagonal", diagonal)

        def forward(self, x, v):
            return v.numpy() / self.diagonal.numpy()

    scales, b = torch.logspace(0, 6, 600), torch.randn(2, 600).requires_grad_()
    layer = rdf.nn.ImplicitLayer(
        lambda x, b: scales * x - b, VECTORS, preconditioner=Jacobi(scales)
    )
    layer(torch.zeros_like(b), b).sum().backward()
    close(b.grad * scales, torch.ones(2, 600))
    assert layer.last_solution.steps.max() < 10 and "preconditioner.diagonal" in layer.state_dict()
    with pytest.raises(TypeError, match="preconditioner"):
        rdf.nn.KarcherMean(preconditioner=Jacobi(scales))


def test_with_parts_it_takes_and_gives_tuples():
    scales, flat = torch.logspace(0, 6, 50), geoopt.Euclidean()
    found = rdf.solve(
        lambda x: (scales * x[0] - 1, x[1] - 2),
        (torch.zeros(50), torch.zeros(2)),
        (flat, flat),
        preconditioner=lambda x, v: (v[0] / scales, v[1]),
    )
    close(found.x[0] * scales, torch.ones(50))
    assert found.steps < 4


def test_forward_mode_still_gives_the_shortest_tangent():
    A, b = torch.randn(30, 40), torch.randn(30)
    scales, tangent = 0.2 + torch.rand(40), torch.randn(30)

    def zero(b):
        options = {"preconditioner": lambda x, v: scales * v}
        return rdf.solve(lambda x: (A @ x - b) @ A, torch.zeros(40), VECTORS, **options).x

    close(torch.func.jvp(zero, (b,), (tangent,))[1], A.pinverse() @ tangent, 1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("batch", [(), (2,)])
def test_it_may_raise_outside_the_fields_domain(solver, batch):
    target = torch.tensor([0.01, 3.0]).expand(*batch, 2)

    def root(x):
        return torch.linalg.cholesky(x.diag_embed()).diagonal(0, -2, -1)

    found = rdf.solve(
        lambda x: 2 * root(x).log() - target.log(),
        torch.ones_like(target),
        VECTORS,
        solver=SOLVERS[solver],
        preconditioner=lambda x, v: root(x) ** 2 * v,
    )
    close(found.x, target, 1e-10)


@pytest.mark.parametrize("size", [1e-12, 1e-8, 1e8])
def test_its_size_does_not_slow_prp(size):
    cubes = torch.tensor([0.6, 1.4, 1.0, 0.8])
    options = {"solver": rdf.PRP(), "preconditioner": lambda x, v: size * v}
    assert rdf.solve(lambda x: x**3 - cubes, torch.ones(4), VECTORS, **options).steps < 20
