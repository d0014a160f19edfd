"""Both makers of a sparse factor, behind their one interface."""

import os
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

import torchrdf as rdf
from tests.cases.sparse_matrices import elastic_block, surface_mesh
from tests.helpers import close, laplacian
from torchrdf._linalg import factor


@pytest.fixture(params=[factor.SuperLU, factor.Cholmod], autouse=True)
def maker(request, monkeypatch):
    if request.param is factor.SuperLU:
        monkeypatch.setattr(factor, "_cholmod", lambda: None)
    elif not os.environ.get("TORCHRDF_CHOLMOD"):
        pytest.importorskip("sksparse.cholmod")
    assert factor.factor_maker() is request.param
    return request.param


def test_it_solves_blocks_of_any_width():
    A = elastic_block((10, 3, 3), 0)[0]
    found = factor.Factor.if_definite(A)
    for shape in ((A.shape[0], 1), (A.shape[0], 19), (2, A.shape[0], 3)):
        x = torch.randn(shape)
        close(found.solve(torch.from_numpy(A.toarray()) @ x), x)


@pytest.mark.parametrize("m", [3, 500])
def test_it_knows_an_indefinite_matrix(m):
    lowest, eye = 4 * np.sin(np.pi / (2 * m + 2)) ** 2, scipy.sparse.eye_array(m)
    assert factor.Factor.if_definite(laplacian(m) - 0.999 * lowest * eye) is not None
    assert factor.Factor.if_definite(laplacian(m) - 1.001 * lowest * eye) is None


@pytest.mark.parametrize("penalty", [0.0, 1e30])
def test_the_modes_of_a_free_surface_and_their_gradient(penalty):
    K, M = surface_mesh(600, 1)
    K = K + scipy.sparse.diags_array(penalty * (np.arange(600) == 0))
    free = slice(int(penalty > 0), None)
    values, vectors = scipy.linalg.eigh(*(S.toarray()[free, free] for S in (K, M)))
    leaf = torch.from_numpy(K.toarray()).to_sparse().requires_grad_()
    found = rdf.principal_subspace(leaf, 4, B=M, largest=False)
    assert found.method == "shift-invert"
    close(found.values, values[:4])
    found.x[free][5].square().sum().backward()
    x, rest = vectors[:, :4], vectors[:, 4:]
    half = rest @ (np.outer(rest[5], x[5]) / (values[:4] - values[4:, None])) @ x.T
    close(leaf.grad.to_dense()[free, free], (half + half.T) * (K.toarray()[free, free] != 0), 1e-7)


def test_no_copy_of_the_factor_is_kept():
    A = scipy.sparse.csr_array(scipy.sparse.kronsum(laplacian(60), laplacian(60)))
    factor.Factor.if_definite(A)
    tracemalloc.start()
    found = factor.Factor.if_definite(A)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert found is not None and held < A.data.nbytes / 4


def test_a_matrix_past_the_limit_of_the_indices_is_not_tried(maker, monkeypatch):
    A = surface_mesh(600, 0)[0]
    monkeypatch.setattr(maker, "most_given", A.nnz - 1)
    assert factor.Factor.if_definite(A + scipy.sparse.eye_array(600)) is None
    assert rdf.principal_subspace(A, 3, largest=False).method == "chebyshev"


@pytest.mark.parametrize("below", [0, 1, 7])
def test_it_counts_the_eigenvalues_below_a_shift(below):
    shift = 4 * np.sin((below + 0.5) * np.pi / 1002) ** 2
    A = scipy.sparse.csr_array(laplacian(500) - shift * scipy.sparse.eye_array(500))
    found = {count: factor.Factor.with_inertia(A, count) for count in range(9)}
    assert [count for count in found if found[count]] == [below]
    x = torch.randn(500, 2)
    close(found[below].solve(torch.from_numpy(A.toarray()) @ x), x, 1e-7)
