"""A reason for a retry belongs to one item, and only a check of that item removes it."""

import geoopt
import pytest
import torch

import torchrdf as rdf
from tests.cases import classify
from tests.cases.retries import conditioned, linear
from tests.helpers import VECTORS, close, function_of, with_spectrum

Status = rdf.Status


def system(size=8, decades=6.5):
    A = conditioned(size, decades).float()
    b = A @ torch.randn(size).float()
    return A, b, torch.linalg.solve(A.double(), b.double())


def error(x, truth):
    return float((x - truth).norm() / truth.norm())


@pytest.mark.parametrize(
    ("kind", "seeds"),
    [
        ("Ill-conditioned closures", 8),
        ("Batches of unlike items", 8),
        ("Budgets that run out", 8),
        ("Fields with jumps", 8),
        ("Likelihoods with a Cholesky factor", 6),
        ("Likelihoods of `torch.distributions`", 6),
        ("Exponential and rational fits", 6),
        ("Stiff energies", 6),
        ("Large subspaces, for the iterative methods", 6),
        ("Costs on SPD, from the identity", 6),
    ],
)
def test_a_sample_of_the_campaign(kind, seeds):
    torch.set_default_dtype(torch.float32)
    for _, well_posed, outcome, detail in (classify(seed, kind) for seed in range(seeds)):
        assert outcome == "right" or (outcome == "flagged" and not well_posed), detail


@pytest.mark.parametrize("solver", [None, rdf.Newton()])
@pytest.mark.parametrize("way", ["fails", "refuses", "casts"])
def test_a_field_that_stays_in_float32_is_unresolved_and_says_why(way, solver):
    A, b, _ = system()

    def field(x):
        if way == "refuses" and x.dtype != torch.float32:
            raise LookupError("no kernel")
        return A @ (x.float() if way == "casts" else x) - b

    with pytest.raises(rdf.ConvergenceError, match=r"UNRESOLVED.*not go on in float64") as caught:
        rdf.solve(field, 0 * b, VECTORS, solver=solver)
    assert caught.value.solution.x.dtype == torch.float32


def test_beyond_the_dense_check_a_drifting_search_is_not_trusted():
    scales = torch.logspace(0, -6.5, 8).repeat(100).float()
    zero, mirror = torch.randn(800).float(), torch.randn(800).float() / 20

    def reflect(x):
        return x - 2 * mirror * (mirror @ x) / (mirror @ mirror)

    b = reflect(scales * reflect(zero))
    found = rdf.solve(
        lambda x: reflect(scales * reflect(x)) - b, 0 * b, VECTORS, on_failure="ignore"
    )
    assert not found.converged or error(found.x, zero) < 0.01


def test_a_family_of_zeros_converges_in_float32():
    A = (torch.randn(8, 5) @ torch.randn(5, 8)).float()
    b = A @ torch.randn(8).float()
    close(A @ rdf.solve(lambda x: A @ x - b, 0 * b, VECTORS).x, b, 1e-4)


def test_no_budget_is_so_short_that_it_hides_a_failed_check():
    A, b, truth = system()
    statuses = set()
    for steps in range(0, 200, 8):
        found = rdf.solve(linear, 0 * b, VECTORS, args=(A, b), max_steps=steps, on_failure="ignore")
        assert found.steps <= steps and (error(found.x, truth) < 0.01 or not found.converged)
        statuses.add(int(found.status))
    assert statuses == {Status.MAX_STEPS, Status.CONVERGED}


def test_a_neighbour_that_has_no_zero_in_float64_keeps_its_own_and_spoils_nothing():
    (A, b, truth), twice = system(), torch.eye(8).float()[[0, 0, 2, 3, 4, 5, 6, 7]]
    args = torch.stack([A, twice]), torch.stack([b, 1 + 1e-6 * torch.eye(8).float()[0]])
    calls = []
    found = rdf.solve(lambda *a: calls.append(1) or linear(*a), 0 * args[1], VECTORS, args=args)
    assert error(found.x[0], truth) < 1e-5 and found.residual[1] < 2e-6
    assert found.evaluations > len(calls), "the check's products are missing"


def test_preconditioners_keep_the_dtype_that_they_were_written_for():
    A, b, truth = system(decades=5)
    inverse = torch.linalg.inv(A)
    solver = rdf.PRPNewton(newton=rdf.Newton(preconditioner=lambda x, v: inverse @ v))
    adjoint = rdf.Adjoint(preconditioner=lambda x, v: inverse.T @ v)
    b.requires_grad_()
    x = rdf.solve(linear, 0 * b, VECTORS, args=(A, b), solver=solver, adjoint=adjoint).x
    x.sum().backward()
    close(x, truth, 1e-5)
    close(b.grad, torch.linalg.solve(A.double().T, torch.ones(8)), 1e-5)


@pytest.mark.parametrize("place", [0.0, 1.0])
def test_the_middle_of_a_jump_is_no_zero(place, dtype):
    start = torch.full((1,), place, dtype=dtype)
    with pytest.raises(rdf.ConvergenceError):
        rdf.solve(lambda x: x - place + (x - place).sign() - 0.05, start, geoopt.Euclidean())


@pytest.mark.parametrize(("tolerance", "met"), [(1e-6, False), (1e-2, True)])
def test_a_means_tolerance_holds_for_the_x_that_is_returned(tolerance, met):
    root, samples = with_spectrum(torch.logspace(0, -2.5, 5)), torch.randn(12, 5, 40)
    points = (root @ samples @ samples.mT @ root).float()

    def residual(x):
        white = function_of(x.double(), torch.rsqrt)
        return function_of(white @ points.double() @ white, torch.log).mean(0).norm()

    options = {"atol": tolerance, "rtol": tolerance, "on_failure": "ignore"}
    found = rdf.karcher_mean(points, x0=points[0], **options)
    assert found.status == (Status.CONVERGED if met else Status.PRECISION_LIMIT)
    assert (residual(found.x) <= tolerance * (1 + residual(points[0]))) == met
    close(found.residual, residual(found.x), 1e-2)


def test_the_progress_bar_shows_the_checks(capsys):
    found = rdf.solve(lambda x: x**3 + x - 1, torch.zeros(3), VECTORS, progress=True)
    shown = capsys.readouterr().err
    assert "checking" in shown and f"checked, {found.history.evaluations[-1]} " not in shown
    assert any(f"checked, {found.evaluations - late} evaluations" in shown for late in (0, 1))


def test_an_item_keeps_its_failure_when_another_goes_on_in_float64():
    A = torch.tensor([[1.0, 1.0], [1.0, 1.00002]]).float()
    b = torch.stack([A.sum(1), torch.full((2,), torch.nan)]).float()
    seen = set()

    def field(x, A, b):
        seen.add(x.dtype)
        return x @ A - b

    start = torch.zeros(2, 2).float()
    found = rdf.solve(field, start, geoopt.Euclidean(1), args=(A, b), on_failure="ignore")
    assert torch.float64 in seen and found.status.tolist() == [0, rdf.Status.NON_FINITE]
