"""The default solver picks its method by what a problem shows."""

import math

import geoopt
import pytest
import torch

import torchrdf as rdf
from tests.cases import equilibria
from tests.cases import published_systems as systems
from tests.emulation import Costs
from tests.helpers import STIEFEL, VECTORS, close, frame, oja, spd, with_spectrum

SMALL = [case for case in systems.minpack() if len(case[2]) <= 4 or case[0].startswith("Brown 10")]


def calls(solution):
    return solution.evaluations + solution.history.jacobian_products[-1]


@pytest.mark.parametrize("case", SMALL, ids=lambda case: case[0])
def test_small_published_systems(case):
    assert systems.by_default(case, 1e-8) < math.inf


@pytest.mark.parametrize("case", list(systems.large(400))[:-2], ids=lambda case: case[0])
def test_large_published_systems(case):
    assert systems.by_default(case, 2e-5) < math.inf


def test_a_batch_of_diodes():
    volts = torch.tensor([0.5, 5.0, 50.0])

    def circuit(x):
        v, i = x.unbind(-1)
        return torch.stack([1e-14 * (v / 0.02585).expm1() - i, volts - v - 1e3 * i], -1)

    v, i = rdf.solve(circuit, torch.tensor([0.6, 0]).expand(3, 2), VECTORS).x.unbind(-1)
    close(0.02585 * (1e14 * i).log1p(), v)
    close(v + 1e3 * i, volts)


def test_a_period_is_short_after_an_extrapolation_that_all_but_solves():
    # The pairs of one period span a linear system of four unknowns.
    W, u = 0.7 * frame(4, 4), torch.randn(5, 4)
    found = rdf.solve(lambda z: z - z @ W - u, 0 * u, VECTORS, atol=1e-5)
    close(found.x - found.x @ W, u, 1e-5)
    assert found.steps.max() <= 16


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("curve", [torch.tanh, torch.relu])
def test_mixing_saves_calls_where_iteration_is_slow_and_else_adds_at_most_a_fifth(
    curve, sign, device
):
    W, injected = (t.float().to(device) for t in (torch.randn(100, 100) / 10, torch.randn(16, 100)))
    W = W * (1.1 if curve is torch.tanh else 0.9)
    z, plain = torch.zeros_like(injected), 1
    while (z - curve(z @ W + injected)).norm(dim=1).max() > 1e-4:
        z, plain = curve(z @ W + injected), plain + 1
    solution = rdf.solve(lambda z: sign * (z - curve(z @ W + injected)), 0 * z, VECTORS, atol=1e-4)
    close(solution.x, z, 1e-3)
    assert solution.method == "anderson"
    assert calls(solution) <= (0.9 if curve is torch.tanh else 1.2) * plain


def test_mixing_does_not_settle_at_the_kinks_of_a_convolution():
    layer = equilibria.Layer("convolution", 3)
    atol = 1e-5 * layer.size()
    assert equilibria.own_calls(layer, atol) < equilibria.peer_calls(layer, equilibria.plain, atol)


def test_a_gradient_goes_to_a_minimum():
    A = spd(40)
    x = rdf.solve(lambda x: x * (x @ x) - A @ x, 0.1 * torch.randn(40), VECTORS).x
    close(x @ x, torch.linalg.eigvalsh(A)[-1])


def test_a_batch_that_overshoots_is_not_sent_to_a_zero_behind_its_start():
    for b in 2 + torch.rand(20, 2, 1):
        close(rdf.solve(lambda x, b: x**2 - b, torch.ones(2, 1), VECTORS, args=(b,)).x, b.sqrt())


def test_a_gradient_with_the_other_sign():
    A, b = spd(60), torch.randn(60)
    solution = rdf.solve(lambda x: b - A @ x, torch.zeros(60), VECTORS)
    close(solution.x, torch.linalg.solve(A, b))
    assert calls(solution) < 80


def test_one_hopeless_item_does_not_make_a_batch_pay_thousands():
    W, offsets = torch.randn(300, 300) / 30, torch.tensor([0.0, 0, 0, 2])[:, None]

    def field(z):
        return (z - z @ W - 1).sin() + offsets

    solution = rdf.solve(field, torch.zeros(4, 300), VECTORS, atol=1e-8, on_failure="ignore")
    assert solution.converged.tolist() == [True, True, True, False]
    assert torch.tensor(solution.history.jacobian_products).diff().max() < 300
    assert calls(solution) < 2000


def test_a_field_on_a_sphere_that_is_no_gradient():
    sphere, W, b = geoopt.Sphere(), torch.randn(50, 50) / 10, torch.randn(50) / 7

    def cell(z):
        return sphere.projx(z @ W + 2 * b)

    solution = rdf.solve(lambda z: sphere.proju(z, -cell(z)), sphere.projx(b), sphere)
    close(solution.x, cell(solution.x))
    assert solution.method == "l-bfgs" and solution.steps < 50


def test_no_item_of_a_large_batch_passes_for_symmetric_by_chance():
    W, b = torch.randn(400, 20, 20).float() / 9, torch.randn(400, 20).float().requires_grad_()
    calls = []

    def field(z):
        if z.requires_grad:
            z.register_hook(calls.append)
        return z - (W @ z[..., None])[..., 0] - b

    rdf.solve(field, 0 * b.detach(), VECTORS, atol=1e-3).x.sum().backward()
    close(b.grad, torch.linalg.solve(torch.eye(20) - W.mT, torch.ones(400, 20)), 1e-3)
    assert len(calls) < 150


@pytest.mark.parametrize("stop", ["max_steps", "callback"])
@pytest.mark.parametrize("kind", ["equilibria", "sphere"])
def test_the_cheap_first_stages_end_when_they_are_told_to(kind, stop):
    W, drive, sphere = torch.randn(12, 12) / 5, torch.randn(3, 12), geoopt.Sphere()
    field, manifold = {
        "equilibria": (lambda x: x - (x @ W + drive).tanh(), geoopt.Euclidean(1)),
        "sphere": (lambda x: sphere.proju(x, x @ (W + W.T) + drive), sphere),
    }[kind]
    start = sphere.projx(torch.ones(3, 12))
    options = {"max_steps": 7} if stop == "max_steps" else {"callback": lambda at: at.step == 7}
    found = rdf.solve(field, start, manifold, on_failure="ignore", **options)
    assert (
        found.status == (rdf.Status.MAX_STEPS if stop == "max_steps" else rdf.Status.STOPPED)
    ).all()
    assert (found.steps == 7).all() and (found.residual < field(start).norm(dim=1)).all()


def test_plain_steps_hand_over_where_they_diverge_or_leave_the_domain():
    turn, b = torch.tensor([[0.2, 1.0], [-1.0, 0.2]]), torch.randn(4, 2)
    found = rdf.solve(lambda x: x @ turn - b, torch.zeros(4, 2), geoopt.Euclidean(1))
    assert torch.allclose(found.x @ turn, b)
    levels = torch.tensor([[-6.0], [0.5]])
    found = rdf.solve(lambda x: x.log() - levels, torch.ones(2, 1), geoopt.Euclidean(1))
    assert torch.allclose(found.x, levels.exp())


def test_a_field_that_turns_is_taken_from_the_descent_early():
    sphere, pole = geoopt.Sphere(), torch.eye(3)[2]

    def field(x):
        return sphere.proju(x, -pole) + 5 * torch.linalg.cross(pole, x)

    found = rdf.solve(field, sphere.projx(torch.tensor([1.0, 0, 2])), sphere)
    assert found.x[2].abs() > 1 - 1e-12 and found.evaluations < 80


@pytest.mark.parametrize("function", [torch.log, torch.sqrt], ids=["log", "sqrt"])
@pytest.mark.parametrize("order", [2, 3, 6])
def test_a_field_on_the_cone_whose_norm_fades_far_away(function, order, dtype):
    for truth in with_spectrum(torch.logspace(-1.5, 1, order) * (0.5 + torch.rand(3, order))):
        goal = rdf.matrix_function(truth, function).to(dtype)
        field = lambda x, goal: rdf.matrix_function(x, function) - goal  # noqa: E731
        start = torch.eye(order, dtype=dtype)
        found = rdf.solve(field, start, rdf.manifolds.SPD(), args=(goal,))
        close(found.x, truth, 1e-3 if dtype == torch.float32 else 1e-9)


@pytest.mark.parametrize("size", [1, 30, 40_000])
def test_a_single_flat_system_begins_with_prp(size):
    b = torch.randn(size)
    found = rdf.solve(lambda x: 3 * x + x.roll(1).tanh() - b, 0 * b, VECTORS)
    close(3 * found.x + found.x.roll(1).tanh(), b)
    assert found.method == "prp"


def test_nearly_the_same_equilibria_cost_about_the_same():
    W, drive = 0.9 * torch.nn.init.orthogonal_(torch.empty(64, 64)), torch.randn(4, 64)

    def launches(u, scale=1.0, space=VECTORS):
        def step():
            found = rdf.solve(lambda z: scale * (z - (z @ W + u).tanh()), 0 * u, space, rtol=1e-5)
            assert found.method == ("anderson" if found.status.ndim else "prp")

        return Costs.of(step)["launches"]

    usual = launches(drive)
    others = launches(drive[:1]), launches(drive[0]), launches(drive, space=geoopt.Euclidean())
    assert max(*others, *(launches(drive, scale) for scale in (-1, 4, 1e-6, 1e6))) < 1.5 * usual


def test_a_built_in_field_takes_the_steps_of_a_black_box():
    A, start = spd(40), frame(40, 3)
    own, plain = (
        rdf.solve(f, start, STIEFEL, atol=1e-8) for f in (rdf.fields.Oja(A), lambda x: oja(x, A))
    )
    assert (
        own.method == plain.method == "l-bfgs" and abs(own.steps - plain.steps) <= 0.2 * own.steps
    )


def test_the_methods_have_names_of_their_own():
    turn = torch.tensor([[0.0, 1.0], [-1.0, 0.0]])
    found = rdf.solve(
        lambda x: x.square() + x @ turn + 2, torch.ones(2), VECTORS, on_failure="ignore"
    )
    assert set(found.method.split("+")) >= {"prp", "l-bfgs", "anderson", "levenberg-marquardt"}


@pytest.mark.parametrize("find", [rdf.solve, rdf.minimize])
def test_rtol_from_a_good_start_stops_at_rounding(find, dtype):
    A, b, rtol = spd(30).to(dtype), torch.randn(30).to(dtype), 1e-4
    function = (lambda x: A @ x - b) if find is rdf.solve else (lambda x: x @ (A @ x / 2 - b))
    found = find(function, 0 * b, VECTORS)
    for _ in range(3):
        found = find(function, found, VECTORS, rtol=rtol)
        assert found.steps <= 2
    close(A @ found.x, b, 1000 * torch.finfo(dtype).eps)
    beyond = find(function, 0 * b, VECTORS, rtol=1e-20, on_failure="ignore")
    assert beyond.status == rdf.Status.PRECISION_LIMIT


@pytest.mark.parametrize("find", [rdf.solve, rdf.minimize])
def test_the_rounding_of_one_equation_does_not_excuse_another_from_rtol(find):
    weights, zero, start = torch.tensor([[1, 1e6], [1, 1e3], [0, 1e3]]).float()

    def function(x):
        return weights * (x - zero) if find is rdf.solve else weights @ (x - zero) ** 2

    close(find(function, start, VECTORS, rtol=1e-3).x[0], zero[0], 2e-3)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}])
def test_the_gradient_of_a_concave_cost_has_its_maximum_for_a_zero(options):
    top, signs = torch.tensor([2.0, 3.0], requires_grad=True), torch.tensor([1.0, -1.0])

    def cost(x):
        return signs * (x - top).cosh().sum(-1)

    start = torch.zeros(2, 2)
    with pytest.warns(rdf.ConvergenceWarning, match="maximum of cost at batch index 1"):
        x = rdf.solve(rdf.fields.Gradient(cost, VECTORS), start, VECTORS, **options).x
    close(x, top.expand(2, 2), 1e-6)
    close(torch.autograd.grad(x.sum(), top)[0], [2, 2], 1e-6)
    lowest = rdf.minimize(cost, start, VECTORS, on_failure="ignore", **options)
    assert lowest.status.tolist() == [rdf.Status.CONVERGED, rdf.Status.UNBOUNDED]


@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("p", [1, 2, 4])
def test_long_steps_on_a_curved_space_do_not_make_a_gradient_look_skew(p, batch):
    values = 1 / torch.arange(1.0, 151)
    A = with_spectrum(values)
    found = rdf.solve(lambda x: oja(x, -A), frame(*batch, 150, p), STIEFEL, max_steps=150)
    assert found.method == "l-bfgs"
    close((found.x * (A @ found.x)).sum((-2, -1)), values[:p].sum().expand(batch))
