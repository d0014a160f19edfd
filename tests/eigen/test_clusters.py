"""Cuts inside many close eigenvalues, which no polynomial of a modest degree can part."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchrdf as rdf
from tests.helpers import close


def with_cluster(m, outliers, width, count):
    """A sparse matrix, its eigenvalues from the top, and their vectors."""
    rng = np.random.default_rng(0)
    rest = 2 * rng.random(m - len(outliers) - count)
    values = -np.sort(-np.concatenate([outliers, 3 + width * rng.random(count), rest]))
    blocks = np.linalg.qr(rng.normal(size=(m // 4, 4, 4)))[0]
    turn = scipy.sparse.csc_array(scipy.sparse.block_diag(list(blocks)))[:, rng.permutation(m)]
    A = turn @ scipy.sparse.diags_array(values) @ turn.T
    return scipy.sparse.csr_array((A + A.T) / 2), values, turn


def as_tensor(matrix):
    entries = matrix.tocoo()
    indices = np.stack([entries.row, entries.col])
    return torch.sparse_coo_tensor(indices, entries.data, entries.shape).coalesce()


@pytest.mark.parametrize("has_mass", [False, True])
@pytest.mark.parametrize("outliers", [[5, 4], [5] * 9, [9, 3.001]])
@pytest.mark.parametrize("width", [1e-3, 1e-7, 1e-9])
def test_a_factor_parts_a_cluster_that_lies_behind_outliers(width, outliers, has_mass):
    A, values, _ = with_cluster(2400, outliers, width, 800)
    p, B = len(outliers) + 4, None
    if has_mass:
        root = scipy.sparse.diags_array([1.0, 0.3], offsets=[0, 1], shape=A.shape)
        A, B = root.T @ A @ root, root.T @ root
    found = rdf.principal_subspace(A, p, B=B)
    close(found.values, values[:p], 1e-13)
    assert found.method.endswith("shift-invert") and found.steps < 200


def test_the_gradient_past_outliers_is_that_of_perturbation_theory():
    A, values, turn = with_cluster(1200, [5, 4], 1e-3, 400)
    leaf, weights = as_tensor(A).requires_grad_(), torch.randn(1200)
    found = rdf.principal_subspace(leaf, 6)
    assert found.method.endswith("shift-invert")
    (weights @ found.x).square().sum().backward()
    (x, rest), w = np.split(turn.toarray(), [6], 1), weights.numpy()
    half = rest @ (np.outer(w @ rest, w @ x) / (values[:6] - values[6:, None])) @ x.T
    close(leaf.grad.to_dense(), (half + half.T) * (A.toarray() != 0), 1e-6)
