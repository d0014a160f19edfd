"""Starts and budgets, by counts instead of times."""

import copy

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchrdf as rdf
from tests.cases.sparse_matrices import neighbour_graph, surface_mesh
from tests.helpers import (
    VECTORS,
    Counting,
    close,
    decaying,
    eigenspace,
    frame,
    projector,
    spd,
    sym,
    with_spectrum,
)
from torchrdf._linalg.factor import Factor
from torchrdf._linalg.operators import DenseOperator


@pytest.fixture
def widths(monkeypatch):
    """The columns of each product with a dense matrix."""
    seen, multiply = [], DenseOperator.multiply
    monkeypatch.setattr(
        DenseOperator, "multiply", lambda A, x: seen.append(x.shape[-1]) or multiply(A, x)
    )
    return seen


def moved(A, share):
    change = sym(torch.randn_like(A))
    return A + share * A.norm() / change.norm() * change


def error_of(x, A):
    x = x.detach().double()
    return float((projector(x) - projector(eigenspace(A.double(), x.shape[-1]))).norm())


@pytest.mark.parametrize("m", [300, 700])
def test_an_earlier_solution_that_meets_the_tolerance_takes_one_product(m, dtype, widths):
    A = decaying(m).to(dtype)
    found = rdf.principal_subspace(A, 5, max_steps=5000)
    for matrix, options in ((A, {}), (A, {}), (moved(A, 1e-4), {"atol": 1e-4})):
        widths.clear()
        found = rdf.principal_subspace(matrix, 5, x0=found, **options)
        assert widths == [4 + 12] and found.steps == 0 and error_of(found.x, matrix) < 3e-3
        close(
            found.residual,
            (matrix @ found.x - found.x * found.values).norm(),
            1 if not options else 0.01,
        )


def test_a_bare_start_that_meets_the_tolerance_takes_a_few_vectors_more(widths):
    A = decaying(600)
    found = rdf.principal_subspace(moved(A, 1e-3), 16, x0=eigenspace(A, 16), atol=1e-3)
    assert found.steps == 0 and widths[:2] == [4, 24] and set(widths[2:]) == {1}
    assert len(widths) < 20


def test_an_unchanged_pencil_or_operator_is_not_solved_again(monkeypatch):
    K, M = surface_mesh(800, 0)
    first = rdf.principal_subspace(K, 4, B=M, largest=False)
    monkeypatch.setattr(Factor, "if_definite", None)
    close(rdf.principal_subspace(K, 4, B=M, largest=False, x0=first).values, first.values)
    operator = Counting(decaying(400))
    first, before = rdf.principal_subspace(operator, 3), operator.products
    close(rdf.principal_subspace(operator, 3, x0=first).x, first.x)
    assert operator.products - before <= 4


@pytest.mark.parametrize("form", [lambda A: A, torch.Tensor.to_sparse, Counting])
@pytest.mark.parametrize("options", [{}, {"atol": 1e-4}])
@pytest.mark.parametrize("rises", [1, 8])
def test_an_eigenvalue_that_rises_past_an_invariant_start_is_found(form, options, rises):
    values = 1 / torch.arange(1.0, 401)
    found = rdf.principal_subspace(form(values.diag()), 3, **options)
    for _ in range(rises):
        values[300] += 0.34 / rises
        found = rdf.principal_subspace(form(values.diag()), 3, x0=found, **options)
    close(found.values, values.topk(3).values, 1e-4)


def test_the_other_end_does_not_trust_the_solution():
    A = with_spectrum(torch.linspace(-1, 1, 300) ** 3)
    lowest = rdf.principal_subspace(A, 2, x0=rdf.principal_subspace(A, 2), largest=False)
    close(lowest.values, torch.linalg.eigvalsh(A)[:2])


def test_one_step_a_call_tracks_better_than_a_power_step(dtype, widths):
    A = decaying(640).to(dtype)
    found = rdf.principal_subspace(A, 24)
    powered = found.x
    for _ in range(20):
        A = moved(A, 1e-3)
        widths.clear()
        found = rdf.principal_subspace(A, 24, x0=found, max_steps=1, on_failure="ignore")
        powered = torch.linalg.qr(A @ powered).Q
        assert len(widths) == 2 and found.steps == 1 and found.status == rdf.Status.MAX_STEPS
    assert error_of(found.x, A) < 0.3 * error_of(powered, A)
    close(found.x.T @ found.x, torch.eye(24), 1e-5)


def problems():
    K, M = surface_mesh(700, 0)
    dense = torch.from_numpy(K.toarray())
    yield from ((A, None) for A in (K, dense, Counting(dense), -neighbour_graph(700, 3, 0)))
    yield from ((A, M) for A in (K, dense))


@pytest.mark.parametrize("steps", [1, 2, 4, 6])
def test_a_call_that_is_cut_short_is_no_worse_than_its_start(steps):
    for A, B in problems():
        exact = rdf.principal_subspace(A, 6, B=B, largest=False)
        x0 = torch.linalg.qr(exact.x + 1e-4 * exact.x.std() * torch.randn(700, 6)).Q
        start, found = (
            rdf.principal_subspace(
                A, 6, B=B, largest=False, x0=x0, max_steps=most, on_failure="ignore"
            )
            for most in (0, steps)
        )
        assert found.steps <= steps and (found.values <= start.values + 1e-12).all()
        assert found.values.sum() < start.values.sum()


def test_a_short_budget_makes_no_factor_and_no_decomposition(monkeypatch):
    monkeypatch.setattr(Factor, "if_definite", None)
    K, M = surface_mesh(700, 0)
    for A, B in ((K, None), (K, M), (decaying(700), None)):
        found = rdf.principal_subspace(A, 40, B=B, largest=False, max_steps=1, on_failure="ignore")
        assert found.steps == 1 and "direct" not in found.method
    # A call that must converge still counts a decomposition as one step.
    assert rdf.principal_subspace(A, 40, max_steps=1).method == "direct"
    assert rdf.principal_subspace(A, 40, x0=frame(700, 40), max_steps=4).method == "direct"
    assert rdf.trace_ratio(A, spd(700), 20, x0=frame(700, 20), max_steps=12).converged


def test_the_gradient_after_a_start_that_needed_no_step():
    A, weights = decaying(600), torch.randn(600, 4)
    first = rdf.principal_subspace(A.requires_grad_(), 4)
    again = rdf.principal_subspace(A, 4, x0=first)
    close(*(torch.autograd.grad(found.x, A, weights)[0] for found in (again, first)), 1e-8)


def test_every_function_takes_a_solution_and_a_batch_shares_one():
    A, B, points = decaying(300), spd(300), spd(5, 3)
    for call in (
        lambda x0: rdf.trace_ratio(A, B, 3, x0=x0),
        lambda x0: rdf.karcher_mean(points, x0=x0),
        lambda x0: rdf.solve(lambda x: x**3 - 2, x0 or torch.ones(2), VECTORS),
    ):
        first = call(None)
        close(call(first.detach()).x, first.x)
    batch = torch.stack([A, moved(A, 0.01)])
    found = rdf.principal_subspace(batch.float(), 3, x0=rdf.principal_subspace(A, 3))
    close(projector(found.x), projector(eigenspace(batch, 3)), 1e-4)
    with pytest.raises(ValueError, match="x0 must have shape"):
        rdf.principal_subspace(A, 4, x0=found)


def test_a_solution_keeps_only_a_few_columns():
    found = rdf.principal_subspace(decaying(300).requires_grad_(), 3, max_steps=99).detach()
    held = (found.x, found._resume.guards, *found._resume.probes)
    assert sum(tensor.untyped_storage().nbytes() for tensor in held) <= 300 * 12 * 8


def test_the_layer_tracks_at_one_step_a_pass_and_under_a_checkpoint():
    samples = torch.randn(900, 600) / torch.arange(1.0, 601).sqrt() @ frame(600, 600)
    layer = rdf.nn.PrincipalSubspace(4, max_steps=1, on_failure="ignore")
    for _ in range(25):
        x = layer(samples := samples + 1e-6 * torch.randn_like(samples))
    assert error_of(x, samples.T.cov()) < 1e-4 and layer.last_solution.steps == 1
    leaf, twin = (samples + 1e-3 * torch.randn_like(samples)).requires_grad_(), copy.deepcopy(layer)
    outputs = layer(leaf), checkpoint(twin, leaf, use_reentrant=False)
    close(*(torch.autograd.grad(x[0].sum(), leaf)[0] for x in outputs))


def test_a_start_that_a_layer_chose_does_not_make_rtol_impossible():
    samples, labels = torch.randn(60, 8), torch.arange(60) % 3
    layer, head = rdf.nn.PrincipalSubspace(2, rtol=1e-3), rdf.nn.LDAHead(8, 3, rtol=1e-3)
    for _ in range(3):
        layer(samples)
        assert layer.eval()(samples).shape == (8, 2) and layer.last_solution.converged
        assert head(samples, labels).isfinite().all()


@pytest.mark.parametrize("form", [lambda A: A, torch.Tensor.to_sparse])
@pytest.mark.parametrize("p", [3, 16])
def test_a_start_that_misses_an_eigenvalue_just_past_its_edge(form, p):
    values = torch.cat([torch.linspace(5, 3, p), torch.tensor([3.003]), 2 * torch.rand(400)])
    q = frame(len(values), len(values))
    found = rdf.principal_subspace(form(sym(q * values @ q.T)), p, x0=q[:, :p])
    close(found.values, values.topk(p).values)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("form", [lambda A: A, torch.Tensor.to_sparse])
@pytest.mark.parametrize("max_steps", [None, 1])
def test_exact_guards_do_not_hide_an_eigenvalue_that_has_risen(batch, form, max_steps):
    values = torch.cat([torch.linspace(5, 3, 16), torch.linspace(2, 0, 584)]).repeat(*batch, 1)
    found = rdf.principal_subspace(form(values.diag_embed()), 16)
    values[..., 500] = 9
    for _ in range(12 if max_steps else 1):
        found = rdf.principal_subspace(
            form(values.diag_embed()), 16, x0=found, max_steps=max_steps, on_failure="ignore"
        )
    close(found.values, values.topk(16).values, 1e-6)


@pytest.mark.parametrize(("entry", "cause"), [(torch.nan, "NaN"), (1.0, "not symmetric")])
def test_a_check_that_rides_on_the_first_product_still_refuses(entry, cause):
    A = decaying(300)
    found = rdf.principal_subspace(A, 5)
    A[7, 200] = entry
    with pytest.raises(ValueError, match=cause):
        rdf.principal_subspace(A, 5, x0=found, max_steps=1, on_failure="ignore")
