"""The small dense building blocks."""

import pytest
import torch

from torchrdf._linalg.dense import gram, safe_norm


@pytest.mark.parametrize("rows", [5, 20_000])
@pytest.mark.parametrize("reach", [-0.9, 0.0, 0.9])
def test_a_safe_norm_holds_over_the_whole_range(rows, reach, dtype):
    values, scale = torch.randn(2, rows, 3), torch.finfo(dtype).max ** reach
    values[1] = 0
    for dims in ((-2, -1), (-2,)):
        truth = values.square().sum(dims, keepdim=True).sqrt() / 7
        for items in (slice(1), slice(2)):
            found = safe_norm((scale * values[items]).to(dtype), dims, over=7)
            assert found.dtype == dtype
            assert torch.allclose(found.double() / scale, truth[items], rtol=1e-5, atol=0)


@pytest.mark.parametrize("rows", [100, 1024, 1500, 16_384, 20_000])
def test_a_gram_matrix_in_pieces_is_the_product(rows, dtype):
    x, y = torch.randn(2, 3, rows, 4, dtype=dtype)
    assert torch.allclose(gram(x, y).double(), x.mT.double() @ y.double(), atol=1e-3)
