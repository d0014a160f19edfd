import dataclasses
import pickle

import pytest
import torch

import torchrdf as rdf
from tests.helpers import (
    STIEFEL,
    VECTORS,
    Counting,
    close,
    decaying,
    frame,
    oja,
    projector,
    spd,
    with_spectrum,
)


def slow_problem():
    return rdf.fields.Oja(with_spectrum(torch.rand(60))), frame(60, 3), STIEFEL


def test_the_solution_describes_what_happened(device, dtype):
    A, start, calls = spd(2, 8).to(device, dtype), frame(2, 8, 2).to(device, dtype), []
    solution = rdf.solve(
        lambda x: calls.append(1) or oja(x, A), start, STIEFEL, atol=1e-4, rtol=1e-4
    )
    first, fresh = (torch.linalg.matrix_norm(oja(x, A)) for x in (start, solution.x))
    assert (solution.x.device.type, solution.x.dtype) == (device.type, dtype)
    assert solution.status.tolist() == [rdf.Status.CONVERGED] * 2
    assert (fresh <= 1e-4 + 1e-4 * first).all()
    close(solution.residual, fresh, 1e-5)
    close(solution.history.residual[0], first, 1e-5)
    assert solution.evaluations == len(calls)
    assert len(solution.history) == solution.steps.max() + 1


def test_the_default_tolerance_holds_from_any_start(dtype):
    A = with_spectrum(torch.rand(100)).to(dtype)
    cold = rdf.solve(rdf.fields.Oja(A), frame(100, 10).to(dtype), STIEFEL)
    warm = rdf.solve(lambda x: oja(x, A), cold.x, STIEFEL)
    assert max(cold.residual, warm.residual) < (1e-4 if dtype == torch.float32 else 1e-8)
    assert warm.steps < 20


def test_rounding_in_the_field_is_measured():
    A = spd(20).float()
    shifted = A + 300 * torch.eye(20, dtype=torch.float32)
    x = rdf.solve(lambda x: oja(x, shifted), frame(20, 2).float(), STIEFEL).x
    assert oja(x, A).norm() < 2e-3


def test_failure_raises_warns_or_is_ignored_and_returns_the_best_point():
    problem = slow_problem()
    with pytest.raises(rdf.ConvergenceError, match="Raise max_steps") as caught:
        rdf.solve(*problem, max_steps=15)
    with pytest.warns(rdf.ConvergenceWarning) as warnings:
        rdf.solve(*problem, max_steps=15, on_failure="warn")
    assert warnings[0].filename == __file__
    solution = pickle.loads(pickle.dumps(caught.value)).solution
    assert (solution.status, solution.steps) == (rdf.Status.MAX_STEPS, 15)
    close(solution.residual, solution.history.residual.min())
    close(solution.x, rdf.solve(*problem, max_steps=15, on_failure="ignore").x)


@pytest.mark.parametrize("solver", [None, rdf.PRP(), rdf.Newton()])
def test_an_unreachable_tolerance_is_a_precision_limit(solver):
    A = with_spectrum(torch.arange(8.0)).float()
    solution = rdf.solve(
        rdf.fields.Oja(A),
        frame(8, 2).float(),
        STIEFEL,
        solver=solver,
        atol=1e-12,
        on_failure="ignore",
    )
    assert solution.status == rdf.Status.PRECISION_LIMIT
    assert solution.residual < 1e-4


def test_a_solve_can_be_saved_from_its_callback_and_restarted(tmp_path):
    field, start, manifold = slow_problem()

    def save(progress):
        torch.save(progress.x, tmp_path / "x.pt")
        return progress.step == 30

    stopped = rdf.solve(field, start, manifold, callback=save)
    assert (stopped.status, stopped.steps, bool(stopped.converged)) == (
        rdf.Status.STOPPED,
        30,
        False,
    )
    resumed, whole = (rdf.solve(field, x, manifold) for x in (torch.load(tmp_path / "x.pt"), start))
    close(projector(resumed.x), projector(whole.x))


def test_prints_only_on_request(capsys):
    rdf.solve(*slow_problem())
    assert capsys.readouterr() == ("", "")
    rdf.solve(*slow_problem(), progress=True)
    assert "residual" in capsys.readouterr().err


@pytest.mark.parametrize("solver", [None, rdf.PRP(), rdf.Newton()])
def test_a_start_on_the_zero_succeeds_and_a_search_without_a_step_fails(solver):
    target = torch.tensor([4.0, 9.0], requires_grad=True)
    solution = rdf.solve(lambda x: x**2 - target, [2.0, 3.0], VECTORS, solver=solver)
    solution.x.sum().backward()
    assert (solution.status, solution.steps) == (rdf.Status.CONVERGED, 0)
    close(target.grad, [1 / 4, 1 / 6])
    stuck = rdf.solve(
        lambda x: torch.where(x == 1, x, torch.nan),
        [1.0],
        VECTORS,
        solver=solver,
        on_failure="ignore",
    )
    assert stuck.status == rdf.Status.LINE_SEARCH_FAILED
    assert (stuck.x, stuck.residual) == (1, 1)


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("failing_call", [1, 5, 8])
def test_an_exception_in_the_field_leaves_torch_as_it_was(error, failing_call):
    calls = []

    def field(x):
        calls.append(1)
        if len(calls) == failing_call:
            raise error("from the field")
        return x**3 - 2

    with torch.autocast("cpu"):
        with pytest.raises(error, match="from the field"):
            rdf.solve(field, torch.ones(2), VECTORS, solver=rdf.Newton())
        assert torch.is_autocast_enabled("cpu")
    assert torch.is_grad_enabled()


def test_is_repeatable_and_leaves_inputs_and_the_generator_alone():
    A, B, start, points = decaying(300), spd(300), frame(300, 2), spd(4, 3)
    inputs, state = [t.clone() for t in (A, B, start, points)], torch.get_rng_state()
    for run in (
        lambda: rdf.solve(lambda x: oja(x, -A), start, STIEFEL),
        lambda: rdf.principal_subspace(Counting(A), 2),
        lambda: rdf.trace_ratio(A, B, 2, x0=start),
        lambda: rdf.karcher_mean(points),
    ):
        assert torch.equal(run().x, run().x)
    assert torch.equal(state, torch.get_rng_state())
    assert all(map(torch.equal, inputs, (A, B, start, points)))


def test_configurations_are_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        rdf.PRP().rho = 0.1


@pytest.mark.parametrize("p", [1, 2, 5])
def test_a_field_that_is_zero_but_for_rounding(p, dtype):
    A = (spd(40, 5) if p == 5 else with_spectrum(torch.full((40, 5), 3.0))).to(dtype)
    assert rdf.solve(oja, frame(40, 5, p).to(dtype), STIEFEL, args=(A,)).converged.all()


def test_a_random_field_is_no_success():
    field = lambda x: torch.nn.functional.dropout(x, 0.5) - 1  # noqa: E731
    assert not rdf.solve(field, torch.ones(50), VECTORS, on_failure="ignore").converged


@pytest.mark.parametrize(
    ("field", "start"),
    [
        (lambda x: torch.stack([x[0] - 1000, x[1] ** 2 + 1]), [1, 1]),
        (lambda x: (x - 100) ** 2 + 0.01, [105]),
    ],
)
def test_a_large_x_does_not_hide_that_there_is_no_zero(field, start, dtype):
    solution = rdf.solve(field, torch.tensor(start, dtype=dtype), VECTORS, on_failure="ignore")
    assert not solution.converged


@pytest.mark.parametrize("offset", [3e3, 1e4])
@pytest.mark.parametrize(
    ("curve", "level", "zero", "slope"),
    [(torch.tanh, 0.5, 0.5493, 4 / 3), (lambda t: t + t**3, 2.0, 1.0, 1 / 4)],
)
def test_small_features_far_from_the_origin(offset, curve, level, zero, slope, dtype):
    b = torch.tensor([level], dtype=dtype, requires_grad=True)
    x = rdf.solve(lambda x: curve(x - offset) - b, torch.full_like(b, offset), VECTORS).x
    x.backward()
    close(x - offset, [zero], 0.08)
    close(b.grad, [slope], 0.1)


def test_a_large_entry_that_the_field_hardly_feels_loosens_nothing():
    field = lambda x: torch.stack([1e-5 * x[0] - 1, x[1] + x[1] ** 3 - 2])  # noqa: E731
    x = rdf.solve(field, torch.tensor([9e4, 0], dtype=torch.float32), VECTORS).x
    close(x / torch.tensor([1e5, 1]), [1, 1], 1e-4)


def test_a_caller_without_a_module_name_is_warned():
    program = "rdf.solve(torch.log, [-1.0], VECTORS, on_failure='warn')"
    with pytest.warns(rdf.ConvergenceWarning):
        exec(program, {"rdf": rdf, "torch": torch, "VECTORS": VECTORS})


def test_a_compiled_field_needs_no_double_backward():
    b = torch.tensor([2.0, 10.0, 30.0]).float().requires_grad_()
    field = torch.compile(lambda x: x**3 + x - b, backend="aot_eager", fullgraph=True)
    x = rdf.solve(field, torch.ones_like(b), VECTORS, solver=rdf.Newton()).x
    close(x, torch.tensor([1.0, 2.0, 3.0]), 1e-5)
    close(torch.autograd.grad(x.sum(), b)[0], 1 / torch.tensor([4.0, 13.0, 28.0]), 1e-4)
