import gc

import geoopt
import pytest
import torch
from torch.autograd import forward_ad, gradcheck, gradgradcheck

import torchrdf as rdf
from tests.helpers import (
    GRASSMANN,
    SPD,
    STIEFEL,
    VECTORS,
    Counting,
    check_slope,
    close,
    eigenspace,
    frame,
    oja,
    projector,
    spd,
    sym,
    with_spectrum,
)


@pytest.mark.parametrize("built_in", [True, False])
@pytest.mark.parametrize("manifold", [STIEFEL, GRASSMANN])
@pytest.mark.parametrize("spectrum", [(1, 1, 1, 2, 3, 3, 4, 5), range(8)])
def test_oja_gradient_with_repeated_eigenvalues(built_in, manifold, spectrum):
    start, weights = frame(8, 3), torch.randn(8, 8)

    def loss(A):
        field = rdf.fields.Oja(A) if built_in else lambda x: oja(x, A)
        return (projector(rdf.solve(field, start, manifold, solver=rdf.PRP()).x) * weights).sum()

    check_slope(
        loss,
        with_spectrum(list(spectrum)),
        truth=lambda A: (projector(eigenspace(A, 3, False)) * weights).sum(),
    )


def test_a_tie_within_the_subspace_leaves_its_gradient_right():
    start, weights = frame(5, 2), torch.randn(5, 5)
    for top_two in (
        lambda A: rdf.solve(rdf.fields.Oja(-A), start, STIEFEL),
        lambda A: rdf.principal_subspace(A, 2),
    ):
        check_slope(
            lambda A, f=top_two: (projector(f(A).x) * weights).sum(),
            with_spectrum([0.5, 1, 1, 2, 2]),
            truth=lambda A: (projector(eigenspace(A, 2)) * weights).sum(),
        )


def test_trace_ratio_gradient():
    start, weights = frame(8, 2), torch.randn(8, 8)

    def loss(A, B, C):
        return (
            projector(rdf.solve(rdf.fields.TraceRatio(A, B, C), start, STIEFEL).x) * weights
        ).sum()

    check_slope(loss, with_spectrum([1, 1, 3, 3, 4, 5, 6, 7]), spd(8), 0.1 * spd(8))


def test_log_det_gradient_is_that_of_the_nearest_zero():
    level, weights = torch.tensor(0.7, requires_grad=True), torch.randn(4, 4)
    x = rdf.solve(lambda x: rdf.fields.LogDet()(x) - 2 * level * x, spd(4), SPD).x
    (x * weights).sum().backward()
    # The nearest matrix with log-determinant level + t is x exp(t / 4).
    close(level.grad, (x * weights).sum() / 4, 1e-8)


@pytest.mark.parametrize("atol", [None, 1e-6])
def test_any_loss_on_a_black_box_gets_the_nearest_zeros_gradient(atol):
    A, weights = with_spectrum(torch.arange(10.0)), torch.randn(10, 3)
    zero = rdf.solve(oja, frame(10, 3), STIEFEL, args=(A,), atol=atol).x

    def nearest(A):
        basis = eigenspace(A, 3, largest=False)
        left, _, right = torch.linalg.svd(basis.T @ zero)
        return (basis @ left @ right * weights).sum()

    check_slope(
        lambda A: (rdf.solve(oja, zero, STIEFEL, args=(A,), atol=atol).x * weights).sum(),
        A,
        truth=nearest,
        tolerance=1e-6 if atol is None else 1e-4,
    )


@pytest.mark.parametrize("rank", [6, 4])
def test_nonsymmetric_and_singular_jacobians_match_the_pseudoinverse(rank):
    J = frame(6, rank) @ (1 + torch.rand(rank)).diag() @ frame(6, rank).T
    b, g = (J @ torch.randn(6)).requires_grad_(), torch.randn(6)
    x = rdf.solve(lambda x: J @ x - b, torch.zeros(6), VECTORS).x
    for cotangent in (g, J.T @ g):
        close(
            torch.autograd.grad(x, b, cotangent, retain_graph=True)[0],
            J.pinverse(1e-10).T @ cotangent,
            1e-8,
        )


@pytest.mark.parametrize("atol", [None, 1e-4])
def test_an_ill_conditioned_jacobian_is_not_taken_for_singular(atol):
    J = frame(30, 30) @ with_spectrum(torch.logspace(0, -6, 30))
    b = torch.randn(30, requires_grad=True)
    rdf.solve(lambda x: J @ x - b, torch.zeros(30), VECTORS, atol=atol).x.sum().backward()
    close(b.grad, torch.linalg.solve(J.T, torch.ones(30)), 1e-6)


@pytest.mark.parametrize("through", [lambda x: x.numpy(), lambda x: x.detach().numpy()])
def test_a_field_that_hides_from_autograd_still_gets_the_right_gradient(through):
    target = torch.tensor([2.0, 10.0], requires_grad=True)
    x = rdf.solve(
        lambda x: torch.from_numpy(through(x) ** 3) + x - target, torch.zeros(2), VECTORS
    ).x
    (gradient,) = torch.autograd.grad(x.sum(), target, create_graph=True)
    close(gradient, [1 / 4, 1 / 13], 1e-8)
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        gradient.sum().backward()


def test_each_item_of_a_batch_stands_alone():
    def run(offsets):
        shared = torch.tensor(2.0, requires_grad=True)
        offsets = torch.tensor(offsets, requires_grad=True)
        field = lambda x, offsets: shared * x**2 + shared * offsets / 2  # noqa: E731
        solution = rdf.solve(
            field, torch.ones(len(offsets), 1), VECTORS, args=(offsets,), on_failure="ignore"
        )
        solution.x[solution.converged].sum().backward()
        return solution, offsets.grad, shared.grad

    batch, gradient, shared = run([[-8.0], [3.0], [torch.nan], [-50.0]])
    assert [rdf.Status(s).name for s in batch.status.tolist()] == [
        "CONVERGED",
        "NO_ZERO_FOUND",
        "NON_FINITE",
        "CONVERGED",
    ]
    assert abs(shared) < 1e-10 and not gradient[1:3].any()
    for index, offset in ((0, -8.0), (3, -50.0)):
        alone, alone_gradient, _ = run([[offset]])
        close(batch.x[index], alone.x[0])
        close(gradient[index], alone_gradient[0])


def test_a_starved_backward_solve_is_visible():
    A = with_spectrum(torch.arange(12.0)).requires_grad_()

    def backward(**options):
        x = rdf.solve(
            rdf.fields.Oja(A), frame(12, 2), STIEFEL, adjoint=rdf.Adjoint(max_steps=1), **options
        ).x
        projector(x)[0, 1].backward()

    with pytest.raises(rdf.ConvergenceError, match="backward solve"):
        backward()
    with pytest.warns(rdf.ConvergenceWarning, match="backward solve"):
        backward(on_failure="warn")
    assert A.grad.any()


def test_gradients_reach_parameters_closures_and_arguments():
    module = torch.nn.Linear(3, 3)
    closed, scalar, twice = (torch.rand(shape, requires_grad=True) for shape in (3, (), 3))
    derived = closed * 2
    leaves = (*module.parameters(), closed, scalar, twice)
    field = lambda x, a, b: (3 + scalar) * x + module(x) - derived - a * b - closed  # noqa: E731
    x = rdf.solve(field, torch.zeros(3), VECTORS, args=(twice, twice)).x
    exact = torch.linalg.solve(
        (3 + scalar) * torch.eye(3) + module.weight, 3 * closed + twice**2 - module.bias
    )
    for ours, theirs in zip(*(torch.autograd.grad(y.square().sum(), leaves) for y in (x, exact))):
        close(ours, theirs)


def test_a_closure_that_is_rebound_before_backward():
    slopes, total = torch.tensor([2.0, 4.0], requires_grad=True), 0
    for i in range(2):
        total += rdf.solve(lambda x: slopes[i] * x - 1, [0.0], VECTORS).x.sum()  # noqa: B023
    total.backward()
    close(slopes.grad, [-1 / 4, -1 / 16])


def test_a_rootless_item_warns_only_if_the_loss_uses_it():
    shared, offsets = torch.tensor(1.0, requires_grad=True), torch.tensor([[-4.0], [1.0]])
    with pytest.warns(rdf.ConvergenceWarning, match="batch index 1"):
        x = rdf.solve(
            lambda x: shared * x**2 + offsets, torch.ones(2, 1), VECTORS, on_failure="warn"
        ).x
    close(torch.autograd.grad(x[0], shared, retain_graph=True)[0], -1.0)
    with pytest.warns(rdf.ConvergenceWarning, match="did not converge at batch index 1"):
        x.sum().backward()


def live_tensors():
    return sum(type(item) in (torch.Tensor, torch.nn.Parameter) for item in gc.get_objects())


def test_no_tensor_outlives_its_step():
    weight, head, counts = torch.ones(3, requires_grad=True), rdf.nn.LDAHead(3, 2), []
    gc.collect()
    gc.disable()
    try:
        for step in range(100):
            target = weight * (1 + step / 500)
            loss = rdf.solve(lambda x, t=target: x - t, torch.zeros(3), VECTORS).x.sum()
            if step % 10 == 9:
                loss += rdf.principal_subspace(spd(3) + target.diag(), 2).x.sum()
                loss += rdf.karcher_mean(spd(2, 3) + target.diag()).x.sum()
                loss += head(torch.randn(8, 3) * target, torch.arange(8) % 2).sum()
            loss.backward()
            if step in (29, 99):
                counts.append(live_tensors())
    finally:
        gc.enable()
    assert counts[0] == counts[1]


def test_memory_does_not_grow_with_the_steps():
    A, start, sizes = with_spectrum(torch.rand(40)).requires_grad_(), frame(40, 2), []
    for atol in (1e-2, 1e-12):
        gc.collect()
        before = live_tensors()
        solution = rdf.solve(oja, start, STIEFEL, args=(A,), atol=atol)
        sizes.append((live_tensors() - before, int(solution.steps)))
        del solution
    assert sizes[1][1] > 3 * sizes[0][1] and sizes[1][0] <= sizes[0][0]


def test_a_solve_under_autocast_runs_in_float32():
    module = torch.nn.Linear(4, 4).float()
    with torch.autocast("cpu", torch.bfloat16):
        x = rdf.solve(lambda x: 3 * x + module(x), torch.zeros(4, dtype=torch.bfloat16), VECTORS).x
        x.sum().backward()
    matrix = 3 * torch.eye(4) + module.weight.double()
    assert x.dtype == torch.float32
    close(x, torch.linalg.solve(matrix, -module.bias.double()), 1e-5)
    close(module.bias.grad, torch.linalg.solve(matrix.T, -torch.ones(4)), 1e-4)


def entry_points():
    J, B, start, reference = 3 * torch.eye(3) + torch.randn(3, 3), spd(4), frame(4, 2), frame(4, 2)
    A, points = with_spectrum([1, 2, 4, 7.0]), spd(3, 2)
    sphere = geoopt.Sphere()
    return {
        "solve": (
            lambda t: (
                rdf.solve(lambda x, t: J @ x + x**3 - t, torch.zeros(3), VECTORS, args=(t,)).x
            ),
            torch.rand(3),
        ),
        "closure": (
            lambda t: rdf.solve(lambda x: J @ x + x**3 - t**2, torch.zeros(3), VECTORS).x,
            torch.rand(3),
        ),
        "oja": (lambda A: projector(rdf.solve(rdf.fields.Oja(sym(A)), start, STIEFEL).x), A),
        "black_box": (lambda A: projector(rdf.solve(oja, start, STIEFEL, args=(sym(A),)).x), A),
        "subspace": (lambda A: rdf.principal_subspace(A, 2).x, A),
        "tied": (lambda A: projector(rdf.principal_subspace(A, 2).x), with_spectrum([1, 1, 3, 3])),
        "reference": (
            lambda A: rdf.principal_subspace(A, 2, reference=reference).x,
            with_spectrum([1, 1, 3, 3]),
        ),
        "to_reference": (lambda R: rdf.principal_subspace(A, 2, reference=R).x, reference),
        "ratio": (lambda M: rdf.trace_ratio(M, B + 0.1 * M, 2, C=0.05 * M @ M).x, A),
        "mean": (lambda P: rdf.karcher_mean(P).x, points),
        "mean_of_identities": (lambda P: rdf.karcher_mean(P).x, torch.eye(2).repeat(3, 1, 1)),
        "weights": (lambda w: rdf.karcher_mean(points, weights=w).x, 0.5 + torch.rand(3)),
        "sphere": (lambda P: rdf.karcher_mean(sphere.projx(P), sphere).x, 1 + torch.rand(3, 3)),
    }


NAMES = [
    "solve",
    "closure",
    "oja",
    "black_box",
    "subspace",
    "tied",
    "reference",
    "to_reference",
    "ratio",
    "mean",
    "mean_of_identities",
    "weights",
    "sphere",
]


@pytest.mark.parametrize("name", NAMES)
def test_gradcheck_and_gradgradcheck(name):
    function, point = entry_points()[name]
    point = point.clone().requires_grad_()
    assert gradcheck(function, point, check_forward_ad=True, fast_mode=True, rtol=1e-5)
    assert gradgradcheck(function, point, fast_mode=True, rtol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_transforms_agree_with_autograd(name):
    function, point = entry_points()[name]
    jacobian = torch.autograd.functional.jacobian(function, point)
    close(torch.func.jacrev(function)(point), jacobian, 1e-7)
    close(torch.func.jacfwd(function)(point), jacobian, 1e-7)
    weights, tangent = torch.randn_like(function(point)), torch.randn_like(point)
    loss = lambda t: (function(t) * weights).exp().sum()  # noqa: E731
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(loss(forward_ad.make_dual(point, tangent))).tangent
    close(slope, (torch.func.grad(loss)(point) * tangent).sum(), 1e-7)
    product = torch.autograd.functional.vhp(loss, point, tangent)[1]
    close(torch.func.jvp(torch.func.grad(loss), (point,), (tangent,))[1], product, 1e-6)
    close(
        torch.func.grad(lambda t: (torch.func.grad(loss)(t) * tangent).sum())(point), product, 1e-6
    )
    close(
        torch.func.grad(lambda t: torch.func.jvp(loss, (t,), (tangent,))[1])(point), product, 1e-6
    )


@pytest.mark.parametrize("name", ["solve", "closure", "subspace", "mean"])
def test_what_cannot_be_given_is_an_error(name):
    function, point = entry_points()[name]
    if name in ("solve", "closure"):
        with pytest.raises(NotImplementedError, match="leading batch dimensions"):
            torch.func.vmap(function)(torch.stack([point, point]))
    with pytest.raises(NotImplementedError, match="Forward mode over forward mode"):
        torch.func.jacfwd(torch.func.jacfwd(function))(point)
    with pytest.raises(NotImplementedError, match="is_grads_batched"):
        torch.autograd.functional.jacobian(function, point, vectorize=True)
    result = function(point.requires_grad_()).flatten()[0]
    with pytest.raises(NotImplementedError, match="Third derivatives"):
        for _ in range(3):
            result = torch.autograd.grad(result, point, create_graph=True)[0].sum()


def test_an_overflowing_cotangent_stays_visible():
    b = torch.ones(2, requires_grad=True)
    (rdf.solve(lambda x: x - b, torch.zeros(2), VECTORS).x * torch.inf).sum().backward()
    assert not b.grad.isfinite().any()


def test_a_change_between_forward_and_backward_is_an_error():
    matrix = spd(5).requires_grad_()
    x = rdf.principal_subspace(Counting(matrix), 2).x
    with torch.no_grad():
        matrix += torch.eye(5)
    with pytest.raises(RuntimeError, match=r"changed|inplace"):
        x.sum().backward()


@pytest.mark.parametrize("rate", [1.0, 1e4], ids=["smooth", "finer than a probe"])
def test_a_loose_solve_finds_the_scale_at_its_zero(rate):
    """At the start the Jacobian is e^8 times as large, or else a probe spans several waves."""
    b = (0.2 + 0.3 * torch.rand(3, 20)).requires_grad_()
    start = torch.full_like(b, 8.0 if rate == 1 else 2 * torch.pi * 1e3)
    bend, slope = (torch.exp, b) if rate == 1 else (torch.sin, rate * (1 - b**2).sqrt())
    x = rdf.solve(lambda x: bend(rate * x) - b, start, geoopt.Euclidean(1), atol=1e-6).x
    slope = slope * (1 if rate == 1 else (rate * x).cos().sign())
    assert (torch.autograd.grad(x.sum(), b)[0] * slope - 1).abs().max() < 1e-4
