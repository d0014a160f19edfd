"""Derivatives of a minimum and of its cost."""

import functools
import math

import geoopt
import numpy as np
import pytest
import torch

import torchrdf as rdf
from tests.helpers import (
    STIEFEL,
    VECTORS,
    check_slope,
    close,
    eigenspace,
    frame,
    projector,
    spd,
    with_spectrum,
)

FLAT, SPHERE = geoopt.Euclidean(), geoopt.Sphere()


def test_two_derivatives_of_the_point_and_of_the_cost():
    def solved(pull, bend):
        found = rdf.minimize(
            lambda x: (bend * x**4 - pull * x).sum(-1), SPHERE.projx(torch.ones(2, 3)), SPHERE
        )
        return found.x, found.cost

    inputs = (1 + torch.rand(2, 3)).requires_grad_(), torch.tensor(0.1, requires_grad=True)
    assert torch.autograd.gradcheck(solved, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(solved, inputs, fast_mode=True)
    hessian = torch.func.hessian(lambda pull: solved(pull, 0.0)[1].sum())(inputs[0])
    close(hessian, torch.func.hessian(lambda pull: -pull.norm(dim=1).sum())(inputs[0]))


def test_minima_that_are_not_isolated(dtype, device):
    A, weights = spd(9).to(device, dtype).requires_grad_(), torch.randn(9, 9).to(device, dtype)
    found = rdf.minimize(lambda x: (x * (A @ x)).sum(), frame(9, 3).to(A), STIEFEL)
    (ours,) = torch.autograd.grad(projector(found.x), A, weights)
    (truth,) = torch.autograd.grad(projector(eigenspace(A, 3, largest=False)), A, weights)
    close(ours + ours.T, truth + truth.T, 1e-8 if dtype == torch.float64 else 2e-3)


def test_the_cost_takes_no_backward_solve():
    A = spd(40).requires_grad_()
    no_solve = rdf.Adjoint(max_steps=1)
    found = rdf.minimize(lambda x: x @ A @ x, SPHERE.random(40), adjoint=no_solve)
    close(torch.autograd.grad(found.cost, A, retain_graph=True)[0], found.x.outer(found.x))
    with pytest.raises(rdf.ConvergenceError, match="backward solve"):
        found.x.sum().backward()
    assert not found.detach().cost.requires_grad


def test_the_cost_follows_a_learnable_curvature():
    def least(k):
        manifold = geoopt.Lorentz()
        del manifold.k
        manifold.k = k
        start = torch.cat([(k.detach() + 2).sqrt()[None], torch.ones(2)])
        return rdf.minimize(lambda x: x[0] - 0.6 * x[1], start, manifold).cost

    k = torch.tensor(2.0, requires_grad=True)
    close(torch.autograd.grad(least(k), k)[0], 0.4 / math.sqrt(2))


def test_parts():
    def loss(A, shift):
        def cost(x):
            return x[0] @ A @ x[0] + (x[1] - shift * x[0][:2] ** 2).square().sum()

        found = rdf.minimize(cost, (SPHERE.projx(torch.ones(4)), torch.zeros(2)), (SPHERE, FLAT))
        return found.x[1].sum() + found.cost

    check_slope(loss, spd(4), torch.randn(2))


class Length(torch.autograd.Function):
    @staticmethod
    def forward(ctx, v):
        ctx.unit = torch.nn.functional.normalize(v, dim=-1)
        return v.norm(dim=-1)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return grad[..., None] * ctx.unit


class Pull(torch.autograd.Function):
    """Linear in x, so its double backward is wrong only in the other input."""

    @staticmethod
    def forward(ctx, x, points):
        ctx.x, ctx.points = x.detach(), points.detach()
        return (x * points.sin()).sum(-1)

    @staticmethod
    def backward(ctx, grad):
        grad = grad[..., None]
        return (grad * ctx.points.sin()).sum(-2, keepdim=True), grad * ctx.x * ctx.points.cos()


def lengths(x, points):
    return (x - points).norm(dim=-1)


@pytest.mark.parametrize("solver", [None, rdf.PRPNewton()])
@pytest.mark.parametrize(
    ("term", "plain"),
    [
        (lambda x, points: torch.cdist(x, points)[..., 0, :], lengths),
        (lambda x, points: Length.apply(x - points), lengths),
        (Pull.apply, lambda x, points: (x * points.sin()).sum(-1)),
    ],
    ids=["cdist", "once", "linear"],
)
def test_a_cost_with_no_double_backward(term, plain, solver, dtype):
    leaf, weights = torch.randn(2, 12, 3, dtype=dtype).requires_grad_(), torch.randn(2, 1, 3)

    def gradients(term):
        # One closed-over tensor is made from the other.
        points = 2 * leaf
        centres = points.tanh()

        def cost(x):
            return (term(x, points) + 0.1 * (x - centres).square().sum(-1)).sum(-1)

        manifold = geoopt.Euclidean(2)
        field, start = rdf.fields.Gradient(cost, manifold), torch.zeros(2, 1, 3, dtype=dtype)
        x = rdf.solve(field, start, manifold, solver=solver).x
        return torch.autograd.grad(x, [leaf, centres], weights.to(dtype))

    for ours, truth in zip(gradients(term), gradients(plain)):
        close(ours, truth, 1e-7 if dtype == torch.float64 else 2e-3)


def test_many_unknowns_with_no_double_backward():
    anchors, weights = torch.randn(8, 3, requires_grad=True), torch.randn(1000, 3)
    home = 10 + torch.randn(1000, 3)

    def gradient(distances):
        found = rdf.minimize(lambda x: distances(x).sum() + (x - home).square().sum(), home, FLAT)
        return torch.autograd.grad((found.x * weights).sum() + found.cost, anchors)[0]

    exact = "donot_use_mm_for_euclid_dist"
    ours = gradient(lambda x: torch.cdist(x, anchors, compute_mode=exact))
    close(ours, gradient(lambda x: lengths(x[:, None], anchors)), 1e-6)


def test_no_double_backward_refuses_what_it_cannot_give():
    points, start = torch.randn(9, 2, requires_grad=True), torch.zeros(1, 2)
    x = rdf.minimize(lambda x: Length.apply(x - points).sum(), start, FLAT).x
    (first,) = torch.autograd.grad(x.sum(), points, create_graph=True)
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        first.square().sum().backward(retain_graph=True)
    points = points + 1
    with pytest.raises(RuntimeError, match="changed between"):
        x.sum().backward()


def ring(density, potential, by_eigh):
    """Its levels come in pairs at the zero."""
    eye = torch.eye(8)
    energy = torch.diag(potential + density) - eye.roll(1, 0) - eye.roll(-1, 0)
    if not by_eigh:
        return density - (eye + (2 * energy).matrix_exp()).inverse().diag()
    levels, states = torch.linalg.eigh(energy)
    return density - states.square() @ torch.sigmoid(-2 * levels)


def test_a_field_whose_autograd_is_wrong_at_the_zero_warns():
    potential = torch.zeros(8, requires_grad=True)
    rdf.solve(ring, torch.rand(8), FLAT, args=(potential, False))
    rdf.solve(ring, torch.rand(8), FLAT, args=(potential + torch.randn(8), True))
    with pytest.warns(rdf.ConvergenceWarning, match="disagree with finite differences"):
        rdf.solve(ring, torch.rand(8), FLAT, args=(potential, True))
    with pytest.warns(rdf.ConvergenceWarning, match="detached"):
        rdf.solve(
            lambda x: 2 * x - potential - (x + potential).tanh().detach(), torch.ones(8), FLAT
        )


@pytest.mark.parametrize("options", [{}, {"atol": 1e-4}], ids=str)
def test_a_tie_in_the_fields_other_inputs_alone_warns(options):
    def field(x, A):
        values, vectors = torch.linalg.eigh(A)
        return x - (vectors * values.sqrt() @ vectors.T)[0]

    for _ in range(5):
        apart, tied = (with_spectrum([4, second, 9]).requires_grad_() for second in (5, 4))
        rdf.solve(field, torch.ones(3), FLAT, args=(apart,), **options)
        with pytest.warns(rdf.ConvergenceWarning, match="disagree with finite differences"):
            rdf.solve(field, torch.ones(3), FLAT, args=(tied,), **options)


@pytest.mark.parametrize(
    ("shift", "options"), [(0, {"atol": 1e-3}), (100, {}), (1000, {})], ids=str
)
def test_a_sharp_cost_with_no_double_backward_far_from_the_origin(options, shift, dtype, request):
    if shift == 1000 and dtype == torch.float32 and torch.__version__ >= "2.14":
        request.applymarker(pytest.mark.xfail(reason="one gradient is 3.5e-3 off on this torch"))
    shift *= 1 if dtype == torch.float32 else 1000

    def cost(x, points, distances=lambda x, points: lengths(x, points)[None]):
        return (30 * distances(x, points)).logsumexp((0, -1))

    for points in (torch.randn(3, 20, 3) + shift).to(dtype):
        centred, points = points.double() - shift, points.requires_grad_()
        closure = functools.partial(cost, points=points, distances=torch.cdist)
        x = rdf.minimize(closure, points.mean(0, True), FLAT, **options).x
        found = x.detach().double() - shift
        start, args = centred.mean(0, True), (centred.requires_grad_(),)
        exact = rdf.minimize(cost, start, FLAT, args=args).x
        assert (found - exact).abs().max() < (1e-3 if options or dtype == torch.float32 else 1e-6)
        # So sharp a cost magnifies the last digits of x, so the truth is also taken where x is.
        (curvature, mixed), _ = torch.autograd.functional.hessian(
            lambda x, points: cost(x[None], points), (found[0], centred)
        )
        truth = -torch.tensordot(curvature.inverse().sum(0), mixed, 1)
        ours = torch.autograd.grad(x.sum(), points)[0]
        tolerance = 3e-3 if options or dtype == torch.float32 else 1e-4
        close(ours, truth, tolerance)
        close(ours, torch.autograd.grad(exact.sum(), centred)[0], tolerance)


@pytest.mark.parametrize("first", [300, 2000, 20_000])
def test_a_float32_line_through_years_whose_coefficients_are_scalars(first):
    years, heights = torch.arange(first, first + 25).float(), torch.randn(25).float()
    centred, heights = torch.arange(-12.0, 13), heights.requires_grad_()
    cost = lambda x: (x[0] * years + x[1] - heights).square().mean()  # noqa: E731
    slope, weights = rdf.minimize(cost, torch.zeros(2).float(), FLAT).x[0], centred / 1300
    close(slope, weights @ heights.double(), 1e-3)
    close(torch.autograd.grad(slope, heights)[0], weights, 1e-3)


def test_a_cost_in_numpy_is_refused():
    with pytest.raises(TypeError, match="Write it in torch"):
        rdf.minimize(lambda x: np.square(x).sum(), np.ones(2), FLAT)


def test_a_cost_through_eigenvalues_that_tie():
    def gradient(spectral):
        shift = torch.zeros(3, 3, requires_grad=True)
        cost = lambda x: spectral(x + x.T + shift + shift.T) + (x - torch.eye(3)).square().sum()  # noqa: E731
        x = rdf.minimize(cost, torch.zeros(3, 3), FLAT).x
        return torch.autograd.grad(x, shift, torch.arange(9.0).view(3, 3))[0]

    ours = gradient(lambda S: torch.linalg.eigvalsh(S).exp().sum())
    close(ours, gradient(lambda S: S.matrix_exp().trace()), 1e-7)


@pytest.mark.parametrize(
    ("field", "slope"),
    [
        (lambda x, a, b: torch.from_numpy(x.detach().numpy() ** 2) - a * b, 2.5),
        (lambda x, a, b: x - a * b.log(), math.log(36)),
        (lambda x, a, b: x - (a * b).sqrt(), 2.5),
        (lambda x, a, b: x - a / (b + 1), 0.3),
        (lambda x, a, b: (a * x).sqrt() - b, -97),
    ],
)
def test_a_failed_item_that_the_loss_leaves_out_spoils_nothing(field, slope):
    a, b = torch.tensor(1.0, requires_grad=True), torch.tensor([[4.0], [-1.0], [9.0]])
    found = rdf.solve(lambda x: field(x, a, b), torch.ones(3, 1), VECTORS, on_failure="ignore")
    assert found.converged.tolist() == [True, False, True]
    close(torch.autograd.grad(found.x[found.converged].sum(), a)[0], slope, 1e-6)


def test_nor_does_an_item_with_no_minimum():
    a, b = torch.tensor(2.0, requires_grad=True), torch.tensor([4.0, -1.0, 0.0, 9.0])
    cost = lambda x: a * b.sqrt() * x[:, 0] ** 2 - x[:, 0]  # noqa: E731
    found = rdf.minimize(cost, torch.ones(4, 1), VECTORS, on_failure="ignore")
    assert found.converged.tolist() == [True, False, False, True]
    loss = (found.x[:, 0] + found.cost)[found.converged].sum()
    close(torch.autograd.grad(loss, a)[0], -(1 / 2 + 1 / 3) / 16)


class CachedExp(torch.autograd.Function):
    """Its double backward runs, and lacks the curvature."""

    @staticmethod
    def forward(ctx, x):
        ctx.value = x.detach().exp()
        return x.exp()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.value


@pytest.mark.parametrize(("stiffness", "level"), [(1, 1.0), (1e4, 1.001), (1e6, 2.0)])
def test_missing_curvature_shows_beside_a_stiff_term_and_at_zero(stiffness, level, dtype):
    level = torch.tensor(level, dtype=dtype, requires_grad=True)

    def cost(x):
        return stiffness * (x[0] - 1) ** 2 + CachedExp.apply(x[1]) + x[1] ** 2 / 2 - level * x[1]

    x = rdf.minimize(cost, torch.full((2,), 0.5, dtype=dtype), FLAT).x[1]
    close(torch.autograd.grad(x, level)[0], 1 / (1 + x.exp()), 2e-3)


class SoundExp(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].exp()


def test_a_sound_function_keeps_its_second_derivatives():
    def least(a):
        return rdf.minimize(lambda x: (SoundExp.apply(a * x) + x**2).sum(), torch.zeros(3), FLAT).x

    assert torch.autograd.gradgradcheck(least, torch.rand(3).requires_grad_(), fast_mode=True)


def test_differences_fit_their_step_to_data_that_are_not_centred(dtype):
    offset = 100 if dtype == torch.float32 else 1e5
    points, weights = (torch.randn(10, 3) + offset).to(dtype).requires_grad_(), torch.randn(1, 3)

    def gradient(distances):
        x = rdf.minimize(lambda x: distances(x, points).sum(), points.mean(0, True), FLAT).x
        return torch.autograd.grad(x, points, weights.to(dtype))[0]

    close(gradient(torch.cdist), gradient(lengths), 1e-2 if dtype == torch.float32 else 1e-5)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-5}], ids=str)
def test_a_compiled_cost_has_two_derivatives(options, dtype):
    w = torch.rand(3, dtype=dtype, requires_grad=True)
    target = w**3
    cost = torch.compile(lambda x: (x - target).cosh().sum(), backend="aot_eager", fullgraph=True)
    x = rdf.minimize(cost, torch.zeros_like(w), FLAT, **options).x
    (slope,) = torch.autograd.grad(x.sum(), w, create_graph=True)
    close(slope, 3 * w**2, 1e-4)
    close(torch.autograd.grad(slope.sum(), w)[0], 6 * w, 1e-3)


def test_a_cost_with_a_sparse_gradient():
    target, order = torch.randn(3, requires_grad=True), torch.tensor([2, 0, 1])

    def cost(x):
        return (x.gather(0, order, sparse_grad=True) - target).cosh().sum()

    x = rdf.minimize(cost, torch.zeros(3), FLAT).x
    close(x[order], target)
    close(torch.autograd.grad(x[2], target)[0], torch.eye(3)[0], 1e-6)
