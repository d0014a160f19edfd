"""Seeded property tests. Set TORCHRDF_EXAMPLES for a longer campaign."""

import os
from dataclasses import dataclass

import geoopt
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchrdf as rdf
from tests.helpers import (
    STIEFEL,
    Counting,
    check_slope,
    close,
    frame,
    oja,
    projector,
    spd,
    sym,
    with_spectrum,
)

seeded = settings(
    max_examples=int(os.environ.get("TORCHRDF_EXAMPLES", 25)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
SMALL = st.integers(1, 14)


@dataclass
class Case:
    seed: int
    m: int
    p: int
    batch: tuple
    spectrum: str
    scale: float
    dtype: torch.dtype
    largest: bool

    def matrix(self, gap=0.0):
        """A matrix whose wanted eigenvalues stand `gap` from the rest."""
        torch.manual_seed(self.seed)
        shape = (*self.batch, self.m)
        values = (
            {
                "uniform": torch.rand(shape),
                "signed": torch.randn(shape) / 2,
                "tied": torch.randint(3, shape) / 2.0,
                "graded": 10 ** (-6 * torch.rand(shape)),
                "clustered": torch.randint(2, shape) + 1e-7 * torch.rand(shape),
            }[self.spectrum]
            .sort(descending=self.largest)
            .values
        )
        values[..., : self.p] += gap if self.largest else -gap
        return self.scale * with_spectrum(values)

    @property
    def tolerance(self):
        return 1e-4 if self.dtype == torch.float32 else 1e-9


@st.composite
def cases(draw, sizes=SMALL):
    m = draw(sizes)
    return Case(
        draw(st.integers(0, 2**31)),
        m,
        draw(st.integers(1, min(m, 14))),
        draw(st.sampled_from([(), (), (1,), (3,), (2, 2)] if m < 100 else [(), (), (2,)])),
        draw(st.sampled_from(["uniform", "signed", "tied", "graded", "clustered"])),
        10.0 ** draw(st.integers(-9, 9)),
        draw(st.sampled_from([torch.float32, torch.float64])),
        draw(st.booleans()),
    )


solvers = st.sampled_from([None, None, rdf.PRP(), rdf.Newton(), rdf.PRPNewton(1e-2)])


def on_stiefel(x, tolerance):
    close(x.mT @ x, torch.eye(x.shape[-1]).expand(*x.shape[:-2], -1, -1), tolerance)


@seeded
@given(cases(), solvers, st.booleans())
def test_a_reported_success_is_a_zero_on_the_manifold(case, solver, built_in):
    A = case.matrix().to(case.dtype)
    start = frame(*case.batch, case.m, case.p).to(case.dtype)
    field = rdf.fields.Oja(A) if built_in else lambda x: oja(x, A)
    solution = rdf.solve(field, start, STIEFEL, solver=solver, max_steps=200, on_failure="ignore")
    on_stiefel(solution.x, case.tolerance)
    residual = torch.linalg.matrix_norm(oja(solution.x.double(), A.double() / case.scale))
    assert (residual <= 3 * case.tolerance * case.p**0.5)[solution.converged].all()
    if solver is None and case.spectrum in ("uniform", "signed", "tied"):
        assert solution.converged.all()


@seeded
@given(cases(st.one_of(SMALL, st.integers(257, 270))))
def test_the_wanted_eigenvalues_are_found(case):
    A = case.matrix(gap=0.05 if case.m > 100 else 0).to(case.dtype)
    x = rdf.principal_subspace(Counting(A), case.p, largest=case.largest).x.double()
    on_stiefel(x, case.tolerance)
    values = torch.linalg.eigvalsh(A.double())
    wanted = (values.flip(-1) if case.largest else values)[..., : case.p]
    assert (x.mT @ A.double() @ x - wanted.diag_embed()).abs().max() <= case.tolerance * case.scale


def problems(case):
    """Each named problem as a function of one batch of matrices, with its well-defined output."""
    A, B, offsets = case.matrix(gap=0.3) / case.scale, spd(case.m), spd(3, case.m)
    B = torch.eye(case.m) + 0.02 * B

    def subspace(A, turn):
        return projector(rdf.principal_subspace(case.scale * A, case.p, largest=case.largest).x)

    def ratio(A, turn):
        denominator = sym(turn @ B @ turn.T).to(A.dtype) / case.scale
        return projector(rdf.trace_ratio(A, denominator, case.p, largest=case.largest).x)

    def mean(A, turn):
        points = sym((A @ A)[..., None, :, :] + (turn @ offsets @ turn.T).to(A.dtype))
        return rdf.karcher_mean(case.scale * points).x / case.scale

    return A.to(case.dtype), [subspace, ratio, mean]


@seeded
@given(cases(), st.integers(0, 2))
def test_a_batch_equals_its_items(case, which):
    A, functions = problems(case)
    items = [functions[which](item, torch.eye(case.m)) for item in A.reshape(-1, case.m, case.m)]
    close(
        functions[which](A, torch.eye(case.m)), torch.stack(items).reshape(A.shape), case.tolerance
    )


@seeded
@given(cases(), st.integers(0, 2))
def test_rotating_the_input_rotates_the_answer(case, which):
    A, functions = problems(case)
    turn = frame(case.m, case.m)
    turned = functions[which](sym(turn @ A.double() @ turn.T).to(A.dtype), turn)
    close(
        turned, turn @ functions[which](A, torch.eye(case.m)).double() @ turn.T, 3 * case.tolerance
    )


@seeded
@given(cases(), st.integers(0, 2))
def test_gradients_match_finite_differences(case, which):
    A, functions = problems(case)
    weights = torch.randn(A.shape)

    def loss(A):
        return (functions[which](A, torch.eye(case.m)) * weights).sum() + A.sum()

    check_slope(loss, sym(A.double()))
    leaves = A.double().clone().requires_grad_(), A.float().clone().requires_grad_()
    close(*(torch.autograd.grad(loss(leaf), leaf)[0] for leaf in leaves), 2e-3)


@seeded
@given(cases(), st.sampled_from([0, 1, 20]))
def test_monotone_fields_are_solved_with_their_exact_gradient(case, skew):
    torch.manual_seed(case.seed)
    K = torch.randn(*case.batch, case.m, case.m)
    J, truth = spd(*case.batch, case.m) + skew * (K - K.mT) / 4, torch.randn(*case.batch, case.m, 1)
    b, matrix = (J @ truth + truth**3).to(case.dtype).requires_grad_(), J.to(case.dtype)
    x = rdf.solve(
        lambda x: case.scale * (matrix @ x + x**3 - b), torch.zeros_like(b), geoopt.Euclidean(2)
    ).x
    close(x, truth, 10 * case.tolerance)
    x.sum().backward()
    jacobian = J + (3 * truth[..., 0] ** 2).diag_embed()
    close(b.grad, torch.linalg.solve(jacobian.mT, torch.ones_like(truth)), 30 * case.tolerance)
