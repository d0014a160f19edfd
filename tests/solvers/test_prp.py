import statistics

import pytest
import torch

import torchrdf as rdf
from tests.cases import paper
from tests.helpers import (
    SPD,
    STIEFEL,
    VECTORS,
    close,
    eigenspace,
    frame,
    oja,
    spd,
    sym,
    with_spectrum,
)


def steps(field, start, manifold, dimension):
    return int(
        rdf.solve(
            field, start, manifold, solver=rdf.PRP(), **paper.paper_tolerance(dimension)
        ).steps
    )


def test_oja_steps_are_near_the_papers():
    problems = (paper.oja_problem(1000, 30, seed) for seed in range(5))
    dimension = paper.stiefel_dimension(1000, 30)
    counts = [steps(rdf.fields.Oja(A), x0, STIEFEL, dimension) for A, x0 in problems]
    assert statistics.median(counts) <= 1.25 * 131.7


def test_trace_ratio_steps_are_near_the_papers_and_all_seeds_converge():
    problems = (paper.trace_ratio_problem(400, 30, seed) for seed in range(10))
    dimension = paper.stiefel_dimension(400, 30)
    counts = [steps(rdf.fields.TraceRatio(*abc), x0, STIEFEL, dimension) for *abc, x0 in problems]
    assert statistics.median(counts) <= 1.25 * 114.6


def test_log_det_steps_are_near_the_papers():
    counts = [steps(rdf.fields.LogDet(), paper.log_det_start(100, s), SPD, 5050) for s in range(10)]
    assert statistics.median(counts) <= 1.25 * 5.9


def test_follows_the_printed_method_while_no_safeguard_acts():
    A = with_spectrum(torch.linspace(0, 1, 30))
    start = STIEFEL.retr(eigenspace(A, 2, largest=False), 0.02 * torch.randn(30, 2))
    printed, _ = paper.printed_prp(paper.oja_field(A), start, 0, 0, max_steps=5)
    seen = []
    for field in (rdf.fields.Oja(A), paper.oja_field(A)):
        rdf.solve(
            field,
            start,
            STIEFEL,
            solver=rdf.PRP(),
            callback=lambda p: seen.append(p.x) or p.step == 5,
        )
        close(seen[-1], printed, 1e-6)


def test_never_differentiates_the_field():
    def field(x):
        assert not x.requires_grad
        return x.numpy() ** 3 - 8

    close(rdf.solve(field, torch.ones(2), VECTORS, solver=rdf.PRP()).x, torch.full((2,), 2.0))


def test_the_line_search_is_two_sided():
    solution = rdf.solve(lambda x: 1 - x, torch.zeros(3), VECTORS, solver=rdf.PRP())
    close(solution.x, torch.ones(3))


def test_a_trial_outside_the_domain_is_rejected():
    close(
        rdf.solve(lambda x: x.log() + 5, [3.0], VECTORS, solver=rdf.PRP()).x,
        torch.tensor([-5.0]).exp(),
    )

    def inside_the_cone(x):
        assert torch.linalg.eigvalsh(x)[0] > 0
        return (x.logdet() + 20) * x

    assert float(
        rdf.solve(inside_the_cone, spd(3), SPD, solver=rdf.PRP()).x.logdet()
    ) == pytest.approx(-20)


def test_a_loose_tolerance_on_a_large_matrix_is_met_in_float64():
    A = torch.linspace(0, 1, 1100).sqrt().diag() + 1e-4 * sym(torch.randn(1100, 1100))
    solution = rdf.solve(rdf.fields.Oja(A), frame(1100, 3), STIEFEL, solver=rdf.PRP(), atol=1e-4)
    close(solution.residual, oja(solution.x, A).norm())
    close(solution.x.T @ solution.x, torch.eye(3), 1e-14)
    assert solution.residual <= 1e-4
