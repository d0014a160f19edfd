"""A GPU's coarse `eigh` and `svd` reach no answer."""

import pytest
import torch

import torchrdf as rdf
from tests.helpers import SPD, close, decaying, frame, function_of, spd
from torchrdf._linalg.decompositions import thin_svd


def is_orthonormal(x, tolerance=5e-6):
    x = x.cpu().to(torch.complex128)
    return (x.mH @ x - torch.eye(x.shape[-1])).abs().max() < tolerance


@pytest.mark.parametrize("shape", [(5, 3), (2, 90, 40), (40, 90), (120, 120)])
@pytest.mark.parametrize("kind", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("decades", [0, 30])
def test_an_svd_of_any_shape_rank_and_scale(shape, kind, decades, device):
    scale = torch.finfo(kind).max ** 0.6
    A = (scale * torch.randn(shape, dtype=kind) * torch.logspace(0, -decades, shape[-1])).to(kind)
    U, S, Vh = (part.cpu() for part in thin_svd(A.to(device)))
    tolerance = 1e-12 if kind == torch.float64 else 5e-6
    assert (U.dtype, S.dtype, Vh.dtype) == (kind, kind.to_real(), kind)
    assert is_orthonormal(U, tolerance) and is_orthonormal(Vh.mH, tolerance)
    assert (U * S[..., None, :] @ Vh - A).abs().max() < tolerance * S.max()
    assert (S.diff() <= 0).all()


@pytest.mark.parametrize("order", [40, 200])
def test_float32_pairs_take_one_decomposition(order, device):
    A = decaying(order).float().to(device)
    found = rdf.principal_subspace(A, 4)
    assert found.method == "direct" and is_orthonormal(found.x)
    U, _, Vh = rdf.truncated_svd(A, order)
    assert is_orthonormal(U) and is_orthonormal(Vh.T)


def test_float32_functions_and_bases_keep_their_digits(device):
    A = spd(200)
    given = A.float().to(device)
    close(rdf.matrix_function(given, torch.sqrt), function_of(A, torch.sqrt), 5e-6)
    reference = frame(200, 60).float().to(device)
    assert is_orthonormal(rdf.principal_subspace(given, 60, reference=reference).x)
    clipped = function_of(A - torch.eye(200), lambda values: values.clamp(min=0))
    nearest = SPD.projx(given - torch.eye(200).to(given)).cpu().double()
    close(nearest @ clipped, clipped @ clipped, 1e-5)
