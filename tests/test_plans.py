"""The choice of method, as tables."""

import pytest

from torchrdf._eigensolvers import selection as eigen
from torchrdf._eigensolvers.selection import Storage
from torchrdf._evaluation.candidate import Doubt
from torchrdf._solvers import attempts as zeros

FACTOR, JACOBI = eigen.Method.FACTOR, eigen.Method.JACOBI
QUICK, CHEAP = ({"direct_steps": steps, "direct_is_cheap": True} for steps in (2, 20))


@pytest.mark.parametrize(
    ("order", "storage", "facts", "expected"),
    [
        (200, Storage.SPARSE, {}, "DIRECT"),
        (200, Storage.DENSE, {"required": JACOBI}, "JACOBI"),
        (900, Storage.PRODUCTS, {"few_rows": True}, "FEW_ROWS"),
        (300, Storage.DENSE, QUICK, "DIRECT"),
        (300, Storage.DENSE, {**QUICK, "warm": True}, "LOOK DIRECT"),
        (900, Storage.DENSE, CHEAP, "SHORT DIRECT"),
        (900, Storage.DENSE, {**CHEAP, "warm": True}, "LOOK SHORT DIRECT"),
        (900, Storage.DENSE, {**CHEAP, "steps": 15}, "SHORT BLOCK"),
        (900, Storage.DENSE, {**CHEAP, "width": 40}, "DIRECT"),
        (900, Storage.DENSE, {**CHEAP, "width": 40, "warm": True}, "BLOCK DIRECT"),
        (900, Storage.DENSE, {**CHEAP, "width": 40, "steps": 10}, "BLOCK"),
        (900, Storage.DENSE, {**CHEAP, "steps": 1}, "BLOCK"),
        (9000, Storage.DENSE, {}, "SHORT BLOCK DIRECT"),
        (9000, Storage.DENSE, {"batched": True}, "BLOCK DIRECT"),
        (9000, Storage.SPARSE, {"warm": True}, "LOOK SHORT FILTER FACTOR BLOCK"),
        (9000, Storage.SPARSE, {"warm": True, "for_gradient": True}, "SHORT FILTER FACTOR BLOCK"),
        (9000, Storage.SPARSE, {"steps": 1}, "FILTER BLOCK"),
        (9000, Storage.SPARSE, {"has_mass": True, "stiff_mass": True}, "LANCZOS FACTOR BLOCK"),
        (9000, Storage.PRODUCTS, {"dear": True, "warm": True}, "LANCZOS DIRECT"),
        (
            9000,
            Storage.PRODUCTS,
            {"dear": True, "warm": True, "unmoved": True},
            "LOOK LANCZOS DIRECT",
        ),
        (9000, Storage.PRODUCTS, {"dear": True, "steps": 2}, "BLOCK DIRECT"),
        (9000, Storage.DENSE, {"on_cpu": False}, "FILTER DIRECT"),
        (9000, Storage.DENSE, {"on_cpu": False, "batched": True}, "DIRECT"),
        (9000, Storage.SPARSE, {}, "SHORT FILTER FACTOR BLOCK"),
        (9000, Storage.SPARSE, {"has_mass": True}, "FACTOR BLOCK"),
        (9000, Storage.SPARSE, {"preconditioned": True}, "BLOCK DIRECT"),
        (9000, Storage.SPARSE, {"preconditioned": True, "required": FACTOR}, "FACTOR FILTER BLOCK"),
        (9000, Storage.PRODUCTS, {"dear": True}, "LANCZOS DIRECT"),
        (9000, Storage.PRODUCTS, {"dear": True, "batched": True}, "BLOCK DIRECT"),
    ],
)
def test_eigenvalue_methods(order, storage, facts, expected):
    methods = eigen.methods(eigen.Traits(order, storage=storage, **{"width": 8, **facts}))
    assert [method.name for method in methods] == expected.split()


def attempts(plan, doubt, *facts):
    """Those that are made while `doubt` stays."""
    tried = []
    while (attempt := plan({doubt} if doubt else set(), tried, *facts)) is not None:
        tried.append(attempt)
    return " ".join(getattr(attempt, "name", attempt) for attempt in tried)


@pytest.mark.parametrize(
    ("plan", "doubt", "facts", "expected"),
    [
        (zeros, None, [True], "SEARCH"),
        (zeros, Doubt.DIGITS, [False], "SEARCH float64"),
        (zeros, Doubt.ERROR, [True], "SEARCH float64"),
        (zeros, Doubt.EQUATIONS, [False], "SEARCH POLISH"),
        (zeros, Doubt.STALLED, [False], "SEARCH"),
        (zeros, Doubt.STALLED, [True], "SEARCH RESCUE"),
    ],
)
def test_what_follows_a_doubt(plan, doubt, facts, expected):
    assert attempts(plan.next_attempt, doubt, *facts) == expected
