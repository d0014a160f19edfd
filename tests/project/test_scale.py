"""Large systems and long loops, by counts instead of times."""

import pytest
import torch

import torchrdf as rdf
from tests.cases import growth
from tests.cases.programs import PROGRAMS, chain
from tests.helpers import VECTORS, close

MANY = 40_000


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_short_soak(name):
    torch.set_default_dtype(torch.float32)
    default, loose = (
        [growth.cost(name, size, dtype, tolerance, counts=True) for size in (1, 10)]
        for dtype, tolerance in ((torch.float32, "default"), (torch.float64, "loose"))
    )
    assert not growth.faults_of(default) and not growth.faults_of(loose)
    assert growth.in_cycles(name, torch.float32) == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_an_easy_system_takes_prp_and_a_check_that_costs_less(sign, dtype):
    zero = torch.randn(MANY, dtype=dtype)
    zero[1000:1003] *= 1e-5
    b = chain(zero, 0)
    found = rdf.solve(lambda x: sign * chain(x, b), 0 * b, VECTORS)
    close(found.x, zero, 100 * torch.finfo(dtype).eps ** 0.85)
    assert found.method == "prp" and found.steps < 35 and found.evaluations < found.steps + 30


@pytest.mark.parametrize("rtol", [None, 1e-5, 1e-2])
def test_backward_costs_no_more_after_a_loose_solve(rtol, dtype):
    b, weights, products = torch.randn(MANY, dtype=dtype), torch.randn(MANY, dtype=dtype), []

    def field(x):
        if x.requires_grad:
            x.register_hook(products.append)
        return chain(x, b)

    b.requires_grad_()
    x = rdf.solve(field, torch.zeros_like(b), VECTORS, rtol=rtol).x
    x.backward(weights)
    close(3 * b.grad + b.grad.roll(-1) / x.cosh() ** 2, weights, 1e-4)
    assert len(products) < 60


@pytest.mark.parametrize("unit", [1, 1e-4, 1e-9])
def test_many_easy_equations_do_not_excuse_one_without_a_zero(unit, dtype):
    b = torch.randn(1000, dtype=dtype)

    def field(x):
        return torch.cat([chain(x[1:], b[1:]), unit * (x[:1].square() + 0.01)])

    found = rdf.solve(field, 1 + 0 * b, VECTORS, max_steps=60, on_failure="ignore")
    assert not found.converged


@pytest.mark.parametrize("row", [1, 1e-6])
def test_one_unknown_in_a_tiny_unit_among_many_keeps_its_digits(row, dtype):
    zero, columns, rows = torch.randn(2000, dtype=dtype), *torch.ones(2, 2000, dtype=dtype)
    columns[7], rows[7] = 1e-6, row
    b = chain(zero, 0)
    close(rdf.solve(lambda x: rows * chain(x / columns, b), 0 * b, VECTORS).x / columns, zero, 1e-3)


def test_a_long_gradient_that_starts_beside_a_maximum_goes_to_a_minimum():
    field = rdf.fields.Gradient(lambda x: (x**2 - 1).square().sum(), VECTORS)
    x = rdf.solve(field, 0.01 * (1 + torch.rand(MANY)), VECTORS).x
    close(x.abs(), torch.ones(MANY))


@pytest.mark.parametrize("stop", ["max_steps", "callback"])
def test_a_long_search_ends_when_it_is_told_to(stop):
    b, seen = torch.randn(MANY, dtype=torch.float64), []

    def callback(progress):
        seen.append(float(progress.residual))
        return stop == "callback" and progress.step == 4

    options = {"max_steps": 4 if stop == "max_steps" else 100, "on_failure": "ignore"}
    found = rdf.solve(chain, 0 * b, VECTORS, args=(b,), callback=callback, **options)
    assert found.status == (rdf.Status.MAX_STEPS if stop == "max_steps" else rdf.Status.STOPPED)
    assert found.steps == len(seen) == 4
    assert float(chain(found.x, b).norm()) == pytest.approx(min(seen))
