"""Problems with known answers, and finite differences."""

import geoopt
import scipy.sparse
import torch

import torchrdf as rdf

STIEFEL, GRASSMANN, SPD = rdf.manifolds.Stiefel(), rdf.manifolds.Grassmann(), rdf.manifolds.SPD()
VECTORS = geoopt.Euclidean(1)


def sym(matrix):
    return (matrix + matrix.mH) / 2


def frame(*shape):
    return torch.linalg.qr(torch.randn(*shape)).Q


def with_spectrum(values):
    values = torch.as_tensor(values, dtype=torch.float64)
    q = frame(*values.shape, values.shape[-1])
    return sym(q @ values.diag_embed() @ q.mT)


def spd(*shape):
    return with_spectrum(0.5 + 2 * torch.rand(*shape))


def decaying(m):
    return with_spectrum(1 / torch.arange(1.0, m + 1))


def laplacian(m):
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)).tocsr()


def projector(x):
    return x @ x.mH


def eigenspace(matrix, p, largest=True):
    vectors = torch.linalg.eigh(matrix).eigenvectors
    return vectors.flip(-1)[..., :p] if largest else vectors[..., :p]


def function_of(matrix, function):
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * function(values)[..., None, :] @ vectors.mH


def oja(x, A):
    return A @ x - x @ (x.mT @ A @ x)


def close(actual, expected, tolerance=1e-9):
    """The largest error is within `tolerance` of the largest expected entry."""
    actual, expected = (torch.as_tensor(t).detach().cpu().cdouble() for t in (actual, expected))
    assert actual.shape == expected.shape
    size = float(expected.abs().max()) or 1.0
    assert float((actual - expected).abs().max()) <= tolerance * size


def check_slope(loss, *inputs, truth=None, tolerance=1e-6, step=1e-5):
    """Compare the gradient of `loss` in each input with a central difference of `truth`."""
    leaves = [tensor.detach().clone().requires_grad_() for tensor in inputs]
    gradients = torch.autograd.grad(loss(*leaves), leaves)
    for index, (tensor, gradient) in enumerate(zip(inputs, gradients)):
        direction = torch.randn_like(tensor)
        if tensor.ndim >= 2 and tensor.shape[-1] == tensor.shape[-2] and tensor.equal(tensor.mT):
            direction = sym(direction)
        direction /= direction.norm()
        with torch.no_grad():
            ahead, behind = (
                (truth or loss)(*inputs[:index], tensor + h * direction, *inputs[index + 1 :])
                for h in (step, -step)
            )
        slope = float((ahead - behind).detach()) / (2 * step)
        typical = float(gradient.norm()) / gradient.numel() ** 0.5
        assert abs(float((gradient * direction).sum()) - slope) <= tolerance * max(
            abs(slope), typical
        )


class Counting:
    """A matrix-free operator that counts its products."""

    def __init__(self, matrix):
        self.matrix, self.shape, self.products = matrix, matrix.shape, 0

    def __matmul__(self, x):
        self.products += 1
        return self.matrix @ x
