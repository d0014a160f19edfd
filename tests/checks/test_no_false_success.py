"""No unit, penalty or small cotangent makes a wrong answer pass for a right one."""

import functools
import math

import geoopt
import numpy as np
import pytest
import scipy.sparse
import torch

import torchrdf as rdf
from tests.cases import classify
from tests.cases.matrices import MatrixFree
from tests.helpers import STIEFEL, VECTORS, close, frame, laplacian, projector, spd, with_spectrum

FLAT, CONE = geoopt.Euclidean(), geoopt.SymmetricPositiveDefinite()


def test_a_sample_of_the_campaign():
    results = [classify(seed) for seed in range(60)]
    assert not [result for result in results if result[2] == "wrong"]
    right = [outcome == "right" for _, well_posed, outcome, _ in results if well_posed]
    assert sum(right) >= 0.95 * len(right)


@pytest.mark.parametrize("solver", [None, rdf.PRP(), rdf.Newton()])
@pytest.mark.parametrize("steep", [1e5, 1e12])
def test_a_steep_equation_does_not_excuse_another(solver, steep, dtype):
    def solve(offset):
        field = lambda x: torch.stack([steep * (x[0] - 1), x[1] ** 2 + offset])  # noqa: E731
        start = torch.tensor([0, 1], dtype=dtype)
        return rdf.solve(field, start, FLAT, solver=solver, max_steps=200, on_failure="ignore")

    assert not solve(1).converged
    close(solve(-4).x, [1, 2], 1e-5)


def test_a_steep_factor_of_a_product_does_not_excuse_another(dtype):
    product = geoopt.ProductManifold((geoopt.Sphere(), 3), (geoopt.Euclidean(), 1))
    pull = torch.tensor([0, 3e12, 4e12], dtype=dtype)

    def field(x):
        return torch.cat([geoopt.Sphere().proju(x[:3], -pull), x[3:] ** 3 - 8])

    x = rdf.solve(field, torch.tensor([0.6, 0.8, 0, 1], dtype=dtype), product).x
    close(x, [0, 0.6, 0.8, 2], 1e-5)


@pytest.mark.parametrize(
    ("field", "zero"),
    [
        (lambda x: x + x.flip(0) ** 2 / 9, [0, 0]),
        (lambda x: x - (0.3 * x.flip(0) + x.new_tensor([1, -1])).relu(), [1, 0]),
        (lambda x: x.exp() - 1 - x.new_tensor([1e-5, 1]), [1e-5, np.log(2)]),
    ],
)
def test_entries_at_or_near_zero(field, zero, dtype):
    close(rdf.solve(field, torch.tensor([0.7, 0.4], dtype=dtype), FLAT).x, zero, 1e-5)


@pytest.mark.parametrize(
    ("size", "dtype"), [(3, torch.float64), (40, torch.float32), (1100, torch.float32)]
)
def test_a_gradient_keeps_the_directions_of_small_units(size, dtype):
    rows, columns = (torch.logspace(-4, 4, size)[torch.randperm(size)].to(dtype) for _ in range(2))
    zero, weights = torch.randn(size), torch.randn(size)
    jacobian = torch.diag(3 + 3 * zero**2) + torch.eye(size).roll(1, 0)
    level = (3 * zero + zero**3 + zero.roll(1)).to(dtype).requires_grad_()

    def field(x):
        y = x / columns
        return rows * (3 * y + y**3 + y.roll(1) - level)

    y = rdf.solve(field, (1.001 * zero).to(dtype) * columns, FLAT).x / columns
    y.backward(weights.to(dtype))
    close(y, zero, 1e-4)
    close(level.grad, torch.linalg.solve(jacobian.T, weights), 1e-3)


def test_finite_differences_fit_each_unknown():
    columns, level = torch.tensor([1e-7, 1e5]), torch.tensor([1.0, 2.0], requires_grad=True)

    def field(x):
        y = x.detach() / columns
        return y + y.tanh() - level

    y = rdf.solve(field, columns, FLAT).x / columns
    y.sum().backward()
    close(level.grad, 1 / (2 - y.tanh() ** 2), 1e-6)


def test_a_zero_at_the_origin_in_a_tiny_unit():
    level = torch.zeros(1, requires_grad=True)
    x = rdf.solve(lambda x: x / 1e-9 + (x / 1e-9).tanh() - level, [0.0], FLAT).x
    x.backward()
    close(level.grad, [0.5e-9], 1e-6)


def test_an_isolated_zero_without_a_derivative_is_reported(dtype):
    level = torch.zeros(2, dtype=dtype, requires_grad=True)
    x = rdf.solve(lambda x: x ** torch.tensor([1, 3]) - level, torch.ones_like(level), FLAT).x
    close(torch.autograd.grad(x[0], level, retain_graph=True)[0], [1, 0], 1e-6)
    with pytest.raises(rdf.ConvergenceError, match="singular"):
        x[1].backward()


@pytest.mark.parametrize("start", [[2.0, 1e-9], [1.0, 2.0]])
def test_a_ring_of_zeros_gives_the_nearest_ones_gradient(start, dtype):
    square = torch.tensor(4.5, dtype=dtype, requires_grad=True)
    x = rdf.solve(lambda x: x * (x @ x - square), torch.tensor(start, dtype=dtype), FLAT).x
    x.sum().backward()
    close(square.grad, x.sum() / 9, 1e-4)


def test_a_zero_in_a_curved_valley_is_corrected_in_float32():
    def wood(x):
        a, b, c, d = x
        s, t = b - a * a, d - c * c
        first, third = -200 * a * s - 1 + a, -180 * c * t - 1 + c
        second = 200 * s + 20.2 * (b - 1) + 19.8 * (d - 1)
        return torch.stack([first, second, third, 180 * t + 20.2 * (d - 1) + 19.8 * (b - 1)])

    x = rdf.solve(wood, torch.tensor([-3, -1, -3, -1]).float(), geoopt.Euclidean(1)).x.double()
    correction = torch.linalg.solve(torch.func.jacrev(wood)(x), wood(x))
    assert correction.norm() < 1e-3 * x.norm()


def bratu(load, dtype=None):
    def field(x):
        if dtype not in (None, x.dtype):
            raise RuntimeError("holds tensors of its own dtype")
        padded = torch.nn.functional.pad(x, (1, 1))
        return (2 * x - padded[2:] - padded[:-2]) * (len(x) + 1) ** 2 - load * x.exp()

    return field


@pytest.mark.parametrize("size", [200, 600])
@pytest.mark.parametrize("only", [None, torch.float32])
def test_a_stencil_does_not_hide_a_smooth_error_in_float32(size, only):
    # The midpoint of the continuous solution is 2 log cosh(t), where t = √(load / 8) cosh(t).
    t = 0.0
    for _ in range(100):
        t = math.sqrt(3 / 8) * math.cosh(t)
    x = rdf.solve(bratu(3.0, only), torch.zeros(size).float(), geoopt.Euclidean(1)).x
    assert float(x.max()) == pytest.approx(2 * math.log(math.cosh(t)), rel=1e-3)


def test_a_stencil_past_its_fold_has_no_zero_in_float32():
    with pytest.raises(rdf.ConvergenceError, match="NO_ZERO_FOUND"):
        rdf.solve(bratu(3.6), torch.zeros(100).float(), geoopt.Euclidean(1))


@pytest.mark.parametrize(("size", "dtype"), [(200, torch.float64), (50, torch.float32)])
@pytest.mark.parametrize("excess", [0.0, 0.01])
def test_an_insulated_rod_settles_only_without_a_net_source(size, dtype, excess):
    source = torch.linspace(-1, 1 + excess, size, dtype=dtype)

    def field(x):
        return -torch.nn.functional.pad(x.diff(), (1, 1)).diff() - source

    solution = rdf.solve(field, 0 * source, geoopt.Euclidean(1), on_failure="ignore")
    assert bool(solution.converged) == (excess == 0)


@pytest.mark.parametrize("count", [4, 8, 40])
def test_a_coupling_of_any_one_pair_is_refused_before_a_gradient(count):
    start, space = torch.zeros(count, 3), geoopt.Euclidean(1)
    target = torch.ones_like(start).requires_grad_()
    for _ in range(12):
        mixing, (i, j) = torch.eye(count), torch.randperm(count)[:2]
        mixing[i, j] = 0.5
        field = lambda x, mixing=mixing: mixing @ x - target  # noqa: E731
        assert not rdf.check_field(field, start, space)
        with pytest.raises(ValueError, match="depends on other items"):
            rdf.solve(field, start, space)


def test_a_detached_coupling_that_only_shows_at_the_zero_is_refused():
    target = torch.full((4, 3), 3.0, requires_grad=True)

    def field(x):
        return x + 0.5 * (x.detach().mean(0) - 1).relu() - target

    with pytest.raises(ValueError, match="depends on other items"):
        rdf.solve(field, torch.zeros(4, 3), geoopt.Euclidean(1))


def test_coupled_items_are_refused():
    def field(x):
        return x - 0.3 * x.roll(1, 0) - 1

    with pytest.raises(ValueError, match=r"other items of the batch.*make them one problem"):
        rdf.solve(field, torch.zeros(5, 2), VECTORS)
    assert "other items" in str(rdf.check_field(field, torch.zeros(5, 2), VECTORS))
    close(rdf.solve(field, torch.zeros(5, 2), FLAT).x, torch.full((5, 2), 1 / 0.7))


def test_a_chosen_solver_warns_of_a_saddle(dtype):
    own = rdf.PRPNewton()
    field = rdf.fields.Gradient(lambda x: (x[..., 0] ** 2 - 1) ** 2 + x[..., 1] ** 2, VECTORS)
    with pytest.warns(rdf.ConvergenceWarning, match="saddle.* at batch index 1,"):
        rdf.solve(field, torch.tensor([[0.8, 1], [0, 1]], dtype=dtype), VECTORS, solver=own)
    A = spd(6).to(dtype)
    circle_of_minima = rdf.fields.Gradient(lambda x: (x * (A @ x)).sum(), STIEFEL)
    assert rdf.solve(circle_of_minima, frame(6, 2).to(dtype), STIEFEL, solver=own).converged


@pytest.mark.parametrize("penalty", [1e10, 1e16, 1e30])
@pytest.mark.parametrize("size", [40, 300])
def test_a_penalised_string_has_the_frequencies_of_a_fixed_one(penalty, size):
    ends = np.r_[penalty, np.zeros(size - 2), penalty]
    A = (laplacian(size) + scipy.sparse.diags_array(ends)).tocsr()
    x = rdf.principal_subspace(A, 3, largest=False).x.numpy()
    close((x * (A @ x)).sum(0), 2 - 2 * np.cos(np.arange(1, 4) * np.pi / (size - 1)), 1e-6)


def test_float32_goes_on_in_float64_backward_too():
    scales, weights = torch.logspace(0, 4, 12), torch.randn(12, 3)
    A = (scales * spd(12) * scales[:, None]).float()
    results, seen = [], []
    for leaf in (A.clone().requires_grad_(), A.double().requires_grad_()):
        solution = rdf.principal_subspace(leaf, 3, largest=False, callback=seen.append)
        results.append([solution.x, *torch.autograd.grad(solution.x, leaf, weights.to(leaf.dtype))])
        assert {solution.x.dtype, solution.residual.dtype, seen[-1].x.dtype} == {leaf.dtype}
    for ours, truth in zip(*results):
        close(ours, truth, 1e-4)


def test_an_unresolved_subspace_fails_with_its_cause_and_a_tie_does_not():
    close_pair, tied = (with_spectrum([1, 1 + gap, 2, 3]).float() for gap in (2e-5, 0))
    with pytest.raises(rdf.ConvergenceError, match=r"UNRESOLVED.*eigenvalue gap"):
        large = torch.block_diag(close_pair, 3 * torch.eye(260).float()).requires_grad_()
        rdf.principal_subspace(MatrixFree(large), 1, largest=False)
    truth = torch.linalg.eigh(close_pair.double()).eigenvectors[:, :1]
    for matrix in (close_pair, MatrixFree(close_pair.clone().requires_grad_())):
        x = rdf.principal_subspace(matrix, 1, largest=False).x
        close(projector(x), projector(truth), 1e-5)
    for matrix in (tied, MatrixFree(tied)):
        assert rdf.principal_subspace(matrix, 1, largest=False).converged


def test_a_direction_that_leaves_any_columns_gradient_is_warned_of():
    # Rounding decides the first eigenvalue, by terms far larger than the gap. The second is exact.
    block = torch.tensor([[1e7, -1e7], [-1e7, 1e7]])
    A = torch.block_diag(block, torch.diag(torch.tensor([1.0, 2]))).float().requires_grad_()
    with pytest.warns(rdf.ConvergenceWarning, match="gap"):
        rdf.principal_subspace(A, 2, largest=False)


def test_one_entry_of_a_long_eigenvector():
    rows = torch.randn(3, 200_000) * torch.tensor([[3.0], [2], [1]])
    gradients = []
    for leaf in (rows.float().requires_grad_(), rows.clone().requires_grad_()):
        entry = rdf.nn.PrincipalSubspace(2, center=False)(leaf)[0, 0]
        gradients += torch.autograd.grad(entry.abs(), leaf)
    close(gradients[0][:, 1:], gradients[1][:, 1:], 1e-2)


def test_an_ill_conditioned_system_in_float32_gets_the_digits_that_there_are():
    A, zero = with_spectrum(torch.logspace(0, -4, 8)).float(), torch.randn(8).float()
    start = zero + 0.01 * torch.linalg.eigh(A).eigenvectors[:, 0]
    close(rdf.solve(lambda x: A @ (x - zero), start, FLAT).x, zero, 1e-3)


def test_a_solution_that_decays_toward_underflow(dtype):
    A, source = (2 * torch.eye(300) + torch.tensor(laplacian(300).toarray())), torch.eye(300)[0]
    x = rdf.solve(lambda x: A.to(dtype) @ x - source.to(dtype), 0 * source.to(dtype), FLAT).x
    close(x, torch.linalg.solve(A, source), 1e-5)


def test_a_tie_among_empty_rows_or_many_copies_is_a_success(dtype):
    for copy in (0.0, 0.5):
        values = torch.cat([torch.full((30,), copy), torch.linspace(1, 2, 2100)]).to(dtype)
        x = rdf.principal_subspace(scipy.sparse.diags_array(values.numpy()), 3, largest=False).x
        close(x[:30].square().sum(), 3.0, 1e-5)


def test_a_system_beyond_float32_goes_on_in_float64_backward_too():
    A = with_spectrum(torch.logspace(0, -5.3, 8)).float()
    b = (A @ torch.randn(8).float()).requires_grad_()
    solution = rdf.solve(lambda x, A, b: A @ x - b, torch.zeros_like(b), FLAT, args=(A, b))
    solution.x.sum().backward()
    assert solution.x.dtype == solution.residual.dtype == torch.float32
    close(solution.x, torch.linalg.solve(A.double(), b.double()), 1e-5)
    close(b.grad, torch.linalg.solve(A.double().T, torch.ones(8)), 1e-5)


def test_small_eigenvalues_between_penalties_come_in_order():
    couplings = torch.diag(torch.tensor([-0.0089, -0.0159, -0.0151]), 1)
    A = torch.diag(torch.tensor([4.9e16, 0.0248, 4.4e17, 0.0151])) + couplings + couplings.T
    close(rdf.principal_subspace(A, 2, largest=False).x, torch.eye(4)[:, [3, 1]])


def test_autograd_is_trusted_at_entries_of_zero_in_tiny_units():
    units, b = torch.tensor([10, 1e-8, 1e-6]).float(), torch.tensor([0.5, 0, 0]).float()
    x = rdf.solve(lambda x: (x / units).tanh() + x / units - b, 0 * units, VECTORS).x
    b.requires_grad_()
    x = rdf.solve(lambda x: (x / units).tanh() + x / units - b, x, VECTORS).x
    (x / units)[1:].sum().backward()
    close(b.grad, [0, 0.5, 0.5], 1e-5)


def test_rounding_in_a_subspace_loss_is_not_divided_by_gaps_inside_the_subspace():
    for seed in range(20):
        torch.manual_seed(seed)
        data = torch.randn(15, 5) * torch.tensor([1e4, 1e4, 1e-3, 1e-5, 1e-2])
        A, weights = (data.T @ data).float(), torch.randn(5, 5)
        leaves = A.clone().requires_grad_(), A.double().requires_grad_()
        for leaf in leaves:
            x = rdf.principal_subspace(leaf, 4, largest=False).x
            (projector(x) * weights.to(x.dtype)).sum().backward()
        close(leaves[0].grad, leaves[1].grad, 1e-2)


@pytest.mark.parametrize("size", [40, 520])
def test_neighbouring_unknowns_that_are_tiny_by_chance_do_not_spoil_the_gradient(size):
    torch.manual_seed(2)
    rows, zero = 10 ** (10 * torch.rand(size).float() - 5), torch.randn(size).float()
    zero[size // 2 : size // 2 + 4] *= 1e-12
    zero, weights = zero * (torch.rand(size) > 0.3), torch.randn(size)
    pad = torch.nn.functional.pad

    def left(x):
        return 3 * x - pad(x[1:], (0, 1)) - 1.5 * pad(x[:-1], (1, 0)) + x.tanh()

    level = left(zero).requires_grad_()
    x = rdf.solve(lambda x: rows * (left(x) - level), zero, geoopt.Euclidean()).x
    x.backward(weights.float())
    truth = torch.linalg.solve(torch.func.jacrev(left)(zero.double()).T, weights.double())
    close(level.grad, truth, 1e-4)


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        (402575, "Trace ratios of raw features"),
        (404206, "Systems in uneven units, 1 to 12 unknowns"),
        (2002379, "Systems in uneven units, 1 to 12 unknowns"),
        (502360, "Subspaces: covariance"),
        (507459, "Subspaces: covariance"),
        (511549, "Subspaces: covariance"),
        (510256, "Subspaces: penalised"),
        (3002315, "Subspaces: penalised"),
        (735, "Subspaces with a mass matrix"),
        (901164, "Subspaces: covariance"),
        (719958, "Subspaces: clustered"),
    ],
)
def test_cases_of_the_campaign_with_graded_matrices_and_tiny_units(seed, kind):
    torch.set_default_dtype(torch.float32)
    assert classify(seed, kind)[2] == "right"


@pytest.mark.parametrize("seed", [11, 58])
def test_a_chosen_solver_is_polished_in_uneven_units(seed, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.setattr(rdf, "solve", functools.partial(rdf.solve, solver=rdf.Newton()))
    assert classify(seed, "Systems in uneven units, 1 to 12 unknowns")[2] == "right"


@pytest.mark.parametrize(("decades", "seed"), [(9, 0), (7.5, 1), (7.5, 2)])
def test_small_singular_values_of_a_large_system_do_not_pass_for_a_null_space(decades, seed):
    torch.manual_seed(seed)
    values = torch.cat([torch.logspace(-decades, 0, 12), torch.ones(588)])
    A, zero = with_spectrum(values).float(), torch.randn(600).float()
    b = (A @ zero).requires_grad_()
    x = rdf.solve(lambda x: A @ x - b, zero, FLAT, atol=1e-3).x
    with pytest.raises(rdf.ConvergenceError, match="ill-conditioned"):
        x.sum().backward()


@pytest.mark.parametrize("rank", [600, 590])
def test_a_loose_solve_tells_a_null_space_from_singular_values_that_run_on(rank):
    vectors = frame(600, 600)[:, :rank]
    values = torch.logspace(0, -6 if rank == 600 else -1, rank)
    A, weights = (vectors * values @ vectors.T).float(), torch.randn(600).float()
    b = (A @ torch.randn(600).float() / 25).requires_grad_()
    options = {"atol": 1e-3, "adjoint": {"max_steps": 1000}}
    loss = rdf.solve(lambda x: A @ x - b, 0 * weights, VECTORS, **options).x @ weights
    if rank == 600:
        with pytest.raises(rdf.ConvergenceError, match="ill-conditioned"):
            loss.backward()
    else:
        loss.backward()
        truth = vectors / values @ (vectors.T @ weights.double())
        assert (b.grad - truth).norm() < 0.01 * truth.norm()


@pytest.mark.parametrize("in_tuple", [False, True])
@pytest.mark.parametrize("spectrum", [[-0.5, 1], [-0.01, 1, 2], [-0.1, 0, 2, 3]], ids=str)
def test_a_field_that_vanishes_on_the_edge_of_the_cone_has_no_zero_there(spectrum, in_tuple, dtype):
    def field(x, N):
        return (field(x[0], N), x[1] - 2) if isinstance(x, tuple) else x @ (x - N) @ x

    N, start = with_spectrum(spectrum).to(dtype), torch.eye(len(spectrum), dtype=dtype)
    where = ((start, start[0]), (CONE, VECTORS)) if in_tuple else (start, CONE)
    assert not rdf.solve(field, *where, args=(N,), on_failure="ignore", max_steps=100).converged


def test_a_zero_near_the_edge_of_the_cone_stands(dtype, device):
    values = torch.logspace(-3 if dtype == torch.float32 else -9, 0, 4)
    truth, A = with_spectrum(values), 0.5 * frame(4, 4)
    A, Q, start = (t.to(device, dtype) for t in (A, truth - A @ truth @ A.T, torch.eye(4)))
    x = rdf.solve(lambda x: x - A @ x @ A.T - Q, start, CONE).x
    close(torch.linalg.eigvalsh(x.cpu().double()) / values, torch.ones(4), 1e-2)


def test_a_factor_that_starts_near_the_edge_and_is_left_free_stands(dtype):
    for free in with_spectrum(torch.logspace(-3, 0, 4).expand(5, 4)).to(dtype):
        b = 1 + torch.rand(3, dtype=dtype)
        found = rdf.solve(lambda x: (0 * x[0], x[1] ** 3 - b), (free, b), (CONE, VECTORS))  # noqa: B023
        close(found.x[1], b ** (1 / 3), 1e-5)


@pytest.mark.parametrize(
    ("seed", "kind"),
    [
        (9901973, "Subspaces: clustered"),
        (9902181, "Subspaces: clustered"),
        (9900252, "Complex: Hermitian subspaces"),
        (9900507, "Systems with no zero"),
    ],
)
def test_hard_cases_of_the_campaign(seed, kind):
    assert classify(seed, kind)[2] in ("right", "flagged")
