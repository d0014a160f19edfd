"""`solve` and `minimize` with complex unknowns, against closed forms."""

import geoopt
import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import torchrdf as rdf
from tests.eigen.test_hermitian import definite, gaussian, hermitian, unitary
from tests.helpers import GRASSMANN, SPD, STIEFEL, VECTORS, close, function_of, projector, sym


def squared(t, dims=(-2, -1)):
    return (t.conj() * t).real.sum(dims)


def test_a_root_of_one_number():
    start = torch.tensor(0.5 + 0.5j)
    found = rdf.solve(lambda z: z * z + 4, start, geoopt.Euclidean())
    close(found.x, torch.tensor(2j))


def test_a_field_need_not_be_holomorphic(dtype):
    b = gaussian(3, 4).to(dtype.to_complex())
    found = rdf.solve(lambda z, b: 3 * z + z.conj() - b, 0 * b, VECTORS, args=(b,))
    close(found.x, torch.complex(b.real / 4, b.imag / 2), 1e-5)
    assert found.x.dtype == b.dtype and found.residual.shape == (3,)


def nearest_unitary(M):
    return rdf.minimize(lambda X: squared(X - M), STIEFEL.projx(M.detach() + 0.3), STIEFEL).x


def lowest_projector(H):
    start = GRASSMANN.projx(torch.ones(3, 2) + 1j * torch.eye(3, 2))
    found = rdf.minimize(lambda X: (X.conj() * (sym(H) @ X)).real.sum(), start, GRASSMANN)
    return projector(found.x)


def square_root(M):
    target = M @ M.mH + torch.eye(3)
    return rdf.minimize(lambda X: squared(X @ X - target), torch.eye(3) + 0j, SPD).x


def direction(M):
    start = torch.ones(3) / 3**0.5 + 0j
    return rdf.minimize(lambda z: squared(z - M[0], -1), start, geoopt.Sphere()).x


def cubic(M):
    return rdf.solve(lambda z: z + 0.1 * z * z.abs() ** 2 + 0.3 * z.conj() - M, 0 * M, VECTORS).x


def polar_factor(M):
    U, _, Vh = torch.linalg.svd(M)
    return U @ Vh


CASES = {
    nearest_unitary: polar_factor,
    lowest_projector: lambda M: projector(torch.linalg.eigh(sym(M))[1][:, :2]),
    square_root: lambda M: function_of(M @ M.mH + torch.eye(3), torch.sqrt),
    direction: lambda M: M[0] / M[0].norm(),
    cubic: None,
}


@pytest.mark.parametrize("call", CASES)
def test_answers_and_two_derivatives(call):
    M = gaussian(3, 3).requires_grad_()
    if CASES[call] is not None:
        close(call(M), CASES[call](M), 1e-8)
    assert gradcheck(call, M, fast_mode=True, eps=1e-4, atol=1e-6)
    assert gradgradcheck(call, M, fast_mode=True, eps=1e-4, atol=1e-6)


@pytest.mark.parametrize("solver", [None, rdf.PRP(), rdf.Newton()])
def test_ojas_field_in_a_batch(solver):
    H = hermitian([[0, 0.1, 2, 2.5, 3], [0, 0, 1, 2, 3]])
    vectors = torch.linalg.eigh(H)[1][..., :2]
    start = GRASSMANN.projx(vectors + 0.1 * gaussian(2, 5, 2))
    found = rdf.solve(lambda X: H @ X - X @ (X.mH @ H @ X), start, GRASSMANN, solver=solver)
    close(projector(found.x), projector(vectors), 1e-8)


def test_a_tuple_of_complex_and_real_parts_with_a_preconditioner():
    target, seen = gaussian(4, 2), []

    def cost(x):
        frame, scale = x
        return squared(scale * frame - target)

    start = STIEFEL.projx(target + 0.2), torch.ones(1)
    found = rdf.minimize(
        cost, start, (STIEFEL, VECTORS), preconditioner=lambda x, v: seen.append(v[0].dtype) or v
    )
    U, S, Vh = torch.linalg.svd(target, full_matrices=False)
    close(found.x[0], U @ Vh, 1e-8)
    close(found.x[1], S.mean()[None], 1e-8)
    assert set(seen) == {torch.complex128}


def test_coupled_unit_vectors_and_a_layer():
    target, manifold = gaussian(5, 3), rdf.manifolds.Power(geoopt.Sphere())
    field = rdf.fields.Gradient(lambda z: squared(z - target), manifold)
    found = rdf.nn.ImplicitLayer(field, manifold)(unitary(3, 3)[[0, 1, 2, 0, 1]])
    close(found, target / target.norm(dim=-1, keepdim=True), 1e-8)


def test_the_manifolds_own_methods():
    x, (A, B) = unitary(5, 2), definite(2, 3)
    u = STIEFEL.proju(x, gaussian(5, 2))
    assert sym(x.mH @ u).abs().max() < 1e-14 and STIEFEL.check_vector_on_tangent(x, u)
    close(STIEFEL.inner(x, u), squared(u))
    moved = STIEFEL.retr(x, u)
    close(moved.mH @ moved, torch.eye(2))
    assert STIEFEL.check_point_on_manifold(moved) and SPD.check_point_on_manifold(A)
    close(SPD.dist(A, B), torch.linalg.eigvals(A.inverse() @ B).real.log().norm())


def test_refusals():
    z = unitary(3, 1)
    with pytest.raises(TypeError, match="A complex cost has no minimum"):
        rdf.minimize(lambda z: (z * z).sum(), z[:, 0], geoopt.Sphere())
    with pytest.raises(TypeError, match="manifold is real"):
        rdf.solve(torch.sin, 0.1 * z[:, 0], geoopt.PoincareBall())
    with pytest.raises(TypeError, match="from a complex x0"):
        rdf.solve(lambda x: x - 1j, torch.zeros(2), VECTORS)
    with pytest.raises(ValueError, match="not on the complex Stiefel manifold"):
        rdf.solve(torch.sin, 2 * z, STIEFEL)
    assert not rdf.check_field(lambda X: X, z, STIEFEL).tangent
    assert rdf.check_field(lambda X: 1j * X, z, STIEFEL)
