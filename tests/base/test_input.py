"""Input as people have it, and input that is wrong."""

import geoopt
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchrdf as rdf
from tests.helpers import (
    SPD,
    STIEFEL,
    VECTORS,
    Counting,
    close,
    decaying,
    frame,
    oja,
    projector,
    spd,
)

MATRIX = np.array([[9, 1, 0, 2], [1, 6, 1, 0], [0, 1, 3, 1], [2, 0, 1, 2]])


def read_only(array):
    array = array.astype(float)
    array.flags.writeable = False
    return array


ARRAYS = {
    "int": lambda a: a,
    "uint8": lambda a: a.astype(np.uint8),
    "uint64": lambda a: a.astype(np.uint64),
    "torch_int": torch.from_numpy,
    "half": lambda a: a.astype(np.float16),
    "bfloat16": lambda a: torch.from_numpy(a).bfloat16(),
    "longdouble": lambda a: a.astype(np.longdouble),
    "read_only": read_only,
    "big_endian": lambda a: a.astype(">f8"),
    "reversed": lambda a: a[::-1].astype(float)[::-1],
    "strided": lambda a: torch.from_numpy(a).double().repeat_interleave(2, -1)[..., ::2],
    "list": lambda a: a.tolist(),
    "list_of_tensors": lambda a: list(torch.from_numpy(a).double()),
    "frame": pd.DataFrame,
    "nullable_frame": lambda a: pd.DataFrame(a).convert_dtypes(),
    **{
        name: getattr(scipy.sparse, name)
        for name in [
            f"{kind}_{sort}"
            for kind in ("csr", "csc", "coo", "bsr", "dia", "dok", "lil")
            for sort in ("array", "matrix")
        ]
    },
    "torch_coo": lambda a: torch.from_numpy(a).to_sparse(),
    "torch_csr": lambda a: torch.from_numpy(a).double().to_sparse_csr(),
    "torch_csc": lambda a: torch.from_numpy(a).double().to_sparse_csc(),
    "torch_bsr": lambda a: torch.from_numpy(a).double().to_sparse_bsr((2, 2)),
    "torch_bsc": lambda a: torch.from_numpy(a).double().to_sparse_bsc((2, 2)),
}
OPERATORS = {
    "linear_operator": scipy.sparse.linalg.aslinearoperator,
    "matvec": lambda a: scipy.sparse.linalg.LinearOperator(a.shape, matvec=lambda v: a @ v),
    "numpy_object": Counting,
    "torch_object": lambda a: Counting(torch.from_numpy(a).float()),
    "rounded": lambda a: a + 1e-14 * np.triu(a),
    "rounded_sparse": lambda a: scipy.sparse.csr_array(a + 1e-9 * np.triu(a)),
    "repeated_entries": lambda a: scipy.sparse.coo_array(
        (np.tile(a.ravel() / 2, 2), np.tile(np.indices(a.shape).reshape(2, -1), 2))
    ),
}


@pytest.mark.parametrize("form", [*ARRAYS, *OPERATORS])
def test_every_form_of_a_matrix(form):
    convert, clean = {**ARRAYS, **OPERATORS}[form], torch.from_numpy(MATRIX).double()
    other = MATRIX.T @ MATRIX
    start = frame(4, 2).float()
    for run in (
        lambda A, B: rdf.principal_subspace(A, np.int64(2)).x,
        lambda A, B: rdf.trace_ratio(B, A, np.int32(2)).x,
        lambda A, B: projector(rdf.solve(rdf.fields.Oja(A), start, STIEFEL).x),
        lambda A, B: projector(
            rdf.solve(rdf.fields.KohnSham(A, np.float32(0.5)), start, STIEFEL).x
        ),
    ):
        close(run(convert(MATRIX), convert(other)), run(clean, clean.T @ clean), 1e-4)


@pytest.mark.parametrize("form", ARRAYS)
def test_every_form_of_an_array(form):
    clean, labels = torch.from_numpy(MATRIX).double(), [0, 0, 1, 1]
    for run in (
        lambda a: rdf.solve(lambda x: x**3 - 8, a, VECTORS).x,
        lambda a: rdf.solve(rdf.fields.LogDet(), a, SPD).x,
        lambda a: rdf.karcher_mean(a, VECTORS, weights=a).x,
        lambda a: rdf.principal_subspace(clean, 4, reference=a).x,
        lambda a: rdf.nn.PrincipalSubspace(2)(a),
        lambda a: rdf.nn.LDAHead(4, 2)(a, labels),
        lambda a: rdf.nn.LDAHead(4, 2).fit(a, labels).transform(a),
    ):
        close(run(ARRAYS[form](MATRIX)), run(clean), 1e-4)


@pytest.mark.parametrize("kind", ["u1", "i1", ">i2", "u2", "i4", "u4", "u8", "?"])
def test_labels_of_any_integer_type(kind):
    features, labels = torch.randn(6, 2), np.array([0, 1, 1, 0, 1, 0])
    expected = rdf.nn.LDAHead(2, 2)(features, labels)
    close(rdf.nn.LDAHead(2, 2)(features, labels.astype(kind)), expected)
    close(rdf.nn.LDAHead(2, 2)(features, pd.Series(labels)), expected)


def test_expanded_input_and_a_rounded_start():
    A, start = decaying(6), frame(6, 2)
    x = rdf.solve(rdf.fields.Oja(A.expand(3, 6, 6)), start.float().expand(3, 6, 2), STIEFEL).x
    close(x.mT @ x, torch.eye(2).expand(3, 2, 2), 1e-14)
    close(rdf.principal_subspace(A, 2, x0=start.half()).x, rdf.principal_subspace(A, 2).x)


def test_an_empty_batch():
    A = torch.zeros(0, 4, 4, requires_grad=True)
    for x, shape in [
        (rdf.principal_subspace(A, 2).x, (0, 4, 2)),
        (rdf.trace_ratio(A, A, 2).x, (0, 4, 2)),
        (rdf.karcher_mean(A[:, None]).x, (0, 4, 4)),
        (rdf.solve(oja, torch.zeros(0, 4, 2), STIEFEL, args=(A,)).x, (0, 4, 2)),
        (rdf.nn.PrincipalSubspace(2)(A), (0, 4, 2)),
        (rdf.nn.KarcherMean(geoopt.Sphere())(A), (0, 4)),
        (rdf.nn.LDAHead(4, 3)(A[:, 0], []), (0, 3)),
        (rdf.nn.LDAHead(4, 2).fit(MATRIX, [0, 0, 1, 1]).eval()(A[:, 0]), (0, 2)),
    ]:
        assert x.shape == shape
        x.sum().backward()


def spoiled(value, m=4):
    matrices = spd(3, m)
    matrices[1, 0, 1] = value
    return matrices


def in_place(x):
    return x.sub_(1)


def huge():
    return scipy.sparse.eye_array(100_000)


EYE = np.eye(4)
REFUSALS = [
    (
        lambda: rdf.principal_subspace(spoiled(torch.nan), 2),
        "A contains NaN or infinity at batch index 1",
    ),
    (
        lambda: rdf.principal_subspace(spoiled(torch.inf, 200), 2),
        "A contains NaN or infinity at batch index 1",
    ),
    (
        lambda: rdf.principal_subspace(spoiled(torch.nan).to_sparse(), 2),
        "A contains NaN or infinity at batch index 1",
    ),
    (lambda: rdf.principal_subspace(spoiled(5), 2), "A is not symmetric at batch index 1"),
    (lambda: rdf.principal_subspace(spoiled(5, 200), 2), "A is not symmetric at batch index 1"),
    (
        lambda: rdf.principal_subspace(spoiled(5).to_sparse(), 2),
        "A is not symmetric at batch index 1",
    ),
    (
        lambda: rdf.principal_subspace(Counting(spoiled(5)), 2),
        "A is not symmetric at batch index 1",
    ),
    (lambda: rdf.principal_subspace(np.ones((3, 4)), 2), "A must be square"),
    (lambda: rdf.principal_subspace(np.ones(3), 1), "A must be square"),
    (lambda: rdf.trace_ratio(1j * EYE, EYE, 1), "A is complex"),
    (lambda: rdf.principal_subspace([[1, 2], [3]], 1), "A is not a rectangular"),
    (lambda: rdf.principal_subspace("matrix", 1), "A must hold only numbers"),
    (lambda: rdf.principal_subspace(None, 1), "A must hold only numbers"),
    (lambda: rdf.principal_subspace(np.ma.masked_equal(EYE, 0), 1), "A has masked entries"),
    (lambda: rdf.principal_subspace(EYE, 5), "p must be between 1 and m = 4"),
    (lambda: rdf.principal_subspace(EYE, 0), "p must be between"),
    (lambda: rdf.principal_subspace(EYE, 2.0), "p must be an integer"),
    (lambda: rdf.principal_subspace(EYE, 2, largest="yes"), "largest must be True or False"),
    (lambda: rdf.principal_subspace(EYE, 2, x0=EYE), "x0 must have shape"),
    (lambda: rdf.principal_subspace(EYE, 4, x0=2 * EYE), "x0 is not on the Grassmann"),
    (lambda: rdf.principal_subspace(EYE, 4, reference=0 * EYE), "reference has no nearest basis"),
    (lambda: rdf.principal_subspace(spd(4), 4, x0=torch.eye(4, device="meta")), "device"),
    (lambda: rdf.principal_subspace(huge(), 50_000), "too large"),
    (
        lambda: rdf.trace_ratio(EYE, np.diag([1, 1, 1, -1e-9]), 2),
        "B is not positive definite. Add shrinkage",
    ),
    (
        lambda: rdf.trace_ratio(EYE, np.stack([EYE, -EYE]), 2),
        "B is not positive definite at batch index 1",
    ),
    (
        lambda: rdf.trace_ratio(
            huge(), huge() - 2 * scipy.sparse.diags_array(np.eye(1, 100_000)[0]), 2
        ),
        "B is not positive",
    ),
    (lambda: rdf.trace_ratio(EYE, None, 2), "B must hold only numbers"),
    (lambda: rdf.trace_ratio(EYE, np.eye(3), 2), "B has shape"),
    (lambda: rdf.trace_ratio(spd(2, 4), spd(3, 4), 2), "batch shapes do not match"),
    (lambda: rdf.trace_ratio(spd(4), torch.eye(4, device="meta"), 2), "B is on device meta"),
    (
        lambda: rdf.karcher_mean(spoiled(torch.nan)),
        "points contains NaN or infinity at batch index 1",
    ),
    (lambda: rdf.karcher_mean(spoiled(5)), "points is not symmetric at batch index 1"),
    (lambda: rdf.karcher_mean(EYE), "points must have shape"),
    (lambda: rdf.karcher_mean(np.ones((2, 3, 4))), "a point is a square matrix"),
    (
        lambda: rdf.karcher_mean(2 * EYE, geoopt.Sphere()),
        "points is not on the Sphere manifold at batch index 0",
    ),
    (lambda: rdf.karcher_mean(frame(3, 4, 2), STIEFEL), "has no logarithm"),
    (
        lambda: rdf.karcher_mean(spd(2, 3), weights=[[1, 1], [1, -1]]),
        "weights has a negative entry at batch index 1",
    ),
    (lambda: rdf.karcher_mean(spd(2, 3), weights=[0, 0]), "weights are all zero"),
    (lambda: rdf.karcher_mean(spd(2, 3), weights=[1, 1, 1]), "weights must have shape"),
    (
        lambda: rdf.solve(lambda x: x, np.ones((4, 2)), STIEFEL),
        r"x0 is not on the Stiefel manifold. Pass manifold.projx",
    ),
    (lambda: rdf.solve(lambda x: x, np.ones((2, 4)), STIEFEL), "does not fit the Stiefel manifold"),
    (lambda: rdf.solve(lambda x: x, -EYE, SPD), "x0 is not symmetric positive definite"),
    (
        lambda: rdf.solve(lambda x: x, [2, 0], geoopt.PoincareBall()),
        "x0 is not on the PoincareBall",
    ),
    (
        lambda: rdf.solve(lambda x: x, [[0], [np.nan]], VECTORS),
        "x0 contains NaN or infinity at batch index 1",
    ),
    (lambda: rdf.solve(lambda x: spd(4) @ x, frame(4, 2), STIEFEL), "not tangent.*proju"),
    (lambda: rdf.solve(lambda x: x.sum(), np.ones(3), VECTORS), r"field returned shape \(\)"),
    (
        lambda: rdf.solve(lambda x: None, np.ones(3), VECTORS),
        "The value of field must hold only numbers",
    ),
    (lambda: rdf.solve(in_place, np.ones(3), VECTORS), "field changed x in place"),
    (lambda: rdf.solve(rdf.fields.Oja(EYE), frame(5, 2), STIEFEL), "A has shape"),
    (lambda: rdf.solve(rdf.fields.Oja(spd(3, 4)), frame(4, 2), STIEFEL), "Expand x0"),
    (lambda: rdf.solve(rdf.fields.KohnSham(0 * EYE, 1), frame(4, 2), STIEFEL), "L is singular"),
    (lambda: rdf.solve(EYE, np.ones(3), VECTORS), "field must be callable"),
    (lambda: rdf.solve(abs, np.ones(3)), "manifold is missing"),
    (lambda: rdf.solve(abs, np.ones(3), geoopt.Sphere), "manifold must be an instance"),
    (lambda: rdf.solve(abs, np.ones(3), VECTORS, args=torch.ones(3)), "args must be a tuple"),
    (lambda: rdf.solve(abs, [1], VECTORS, solver=rdf.PRP), "solver must be"),
    (lambda: rdf.solve(abs, [1], VECTORS, atol=-1), "atol must be"),
    (lambda: rdf.solve(abs, [1], VECTORS, rtol=np.nan), "rtol must be"),
    (lambda: rdf.solve(abs, [1], VECTORS, max_steps=1.5), "max_steps must be an integer"),
    (lambda: rdf.solve(abs, [1], VECTORS, on_failure="skip"), "on_failure must be one of"),
    (lambda: rdf.solve(abs, [1], VECTORS, adjoint=3), "adjoint must be"),
    (lambda: rdf.solve(abs, [1], VECTORS, callback=3), "callback must be callable"),
    (lambda: rdf.PRP(rho=1), "rho must be"),
    (lambda: rdf.Newton(forcing=0), "forcing must be"),
    (lambda: rdf.PRPNewton(-1), "switch must be"),
    (lambda: rdf.Adjoint(max_steps=0), "max_steps must be at least 1"),
    (lambda: rdf.nn.LDAHead(4, 1), "num_classes must be at least 2"),
    (lambda: rdf.nn.LDAHead(4, 3, rank=5), "rank must be at most"),
    (lambda: rdf.nn.LDAHead(4, 3, shrinkage=2), "shrinkage must be"),
    (lambda: rdf.nn.LDAHead(4, 3, priors=[1, 1]), "priors must be 3 positive numbers"),
    (lambda: rdf.nn.LDAHead(100_000, 3), "too large"),
    (lambda: rdf.nn.KarcherMean(tolerance=1), "unexpected argument 'tolerance'"),
    (lambda: rdf.nn.PrincipalSubspace(5)(EYE), "m >= rank"),
]


@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_refusal(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
