"""A dense matrix takes its products in the layout that suits their size."""

import pytest
import torch

from torchrdf._linalg.operators import DenseOperator


@pytest.fixture(params=[1, 2])
def threads(request):
    before = torch.get_num_threads()
    torch.set_num_threads(request.param)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("order", "width"), [(255, 4), (256, 1), (300, 5), (800, 1), (800, 5)])
def test_a_product_is_the_same_in_any_layout(threads, dtype, order, width):
    generator = torch.Generator().manual_seed(0)
    half, x = (torch.randn(order, n, dtype=dtype, generator=generator) for n in (order, width))
    A = half + half.mT
    truth = A.double() @ x.double()
    for block in (x, x.mT.contiguous().mT):
        error = DenseOperator(A).multiply(block) - truth
        assert error.norm() <= 16 * torch.finfo(dtype).eps * truth.norm()
