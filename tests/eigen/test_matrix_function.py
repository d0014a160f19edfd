"""`matrix_function` against functions that need no eigenvectors."""

import re

import mpmath
import pytest
import torch

import torchrdf as rdf
from tests.helpers import close, spd, sym, with_spectrum

# Each with a way to the same matrix whose autograd is right at ties.
FUNCTIONS = {
    "exp": (torch.exp, torch.matrix_exp),
    "inverse": (torch.reciprocal, torch.linalg.inv),
    "cube": (lambda x: x**3, lambda A: A @ A @ A),
    "linear": (lambda x: 2 * x, lambda A: 2 * A),
    "cancelling": (lambda x: x.exp() - 1, lambda A: A.matrix_exp() - torch.eye(A.shape[-1]).to(A)),
}


def derivatives(function, A, weights, way):
    A = A.clone().requires_grad_()
    value = function(sym(A))
    (first,) = torch.autograd.grad((value.square() + value * weights).sum(), A, create_graph=True)
    return value, first, *torch.autograd.grad(first, A, way)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_two_derivatives_at_any_gap(name, dtype, device):
    gaps = torch.cat([torch.zeros(1), torch.logspace(-15, -1, 15)])[:, None]
    centres = torch.tensor([-1.5, 0.5 if name == "inverse" else 0, 2]).repeat_interleave(3)
    A = with_spectrum(centres + gaps * torch.tensor([-1, 0, 1.3]).repeat(3)).to(device, dtype)
    (f, whole), (weights, way) = FUNCTIONS[name], torch.randn(2, *A.shape).to(A)
    ours = derivatives(lambda A: rdf.matrix_function(A, f), A, weights, way)
    truth = derivatives(whole, A.double(), weights.double(), way.double())
    tolerances = (1e-13, 1e-11, 1e-6) if dtype == torch.float64 else (1e-5, 1e-4, 3e-3)
    for found, right, tolerance in zip(ours, truth, tolerances):
        close(found, right, tolerance)


def test_roots_and_logarithms_undo_their_inverses_in_any_unit():
    for unit in (1e-20, 1, 1e20):
        A, weights = unit * with_spectrum([1e-4, 1e-4, 1, 1, 5]), torch.randn(5, 5)
        root = rdf.matrix_function(A.requires_grad_(), torch.sqrt)
        for again in (root @ root, rdf.matrix_function(A, torch.log).matrix_exp()):
            close(again, A)
            close(torch.autograd.grad(again, A, weights)[0], sym(weights), 1e-7)


@pytest.mark.parametrize("f", [lambda x: x * x.log(), torch.nn.functional.softplus, torch.log1p])
def test_a_wide_spectrum_in_float32_keeps_the_derivatives_at_its_small_end(f):
    def by_eigh(A):
        values, vectors = torch.linalg.eigh(A)
        return vectors * f(values) @ vectors.T

    A, (weights, way) = torch.tensor([0.1, 0.5, 2, 1e4]).diag(), torch.randn(2, 4, 4)
    ours = derivatives(lambda A: rdf.matrix_function(A, f), *(t.float() for t in (A, weights, way)))
    for found, right in zip(ours, derivatives(by_eigh, A, weights, way)):
        close(found[:3, :3], right[:3, :3], 1e-3)


def test_an_f_that_clamps_at_the_epsilon_of_its_dtype():
    A = torch.tensor([0.0, 1]).float().diag().requires_grad_()
    least = torch.finfo(torch.float32).eps
    rdf.matrix_function(A, lambda x: x.clamp(min=torch.finfo(x.dtype).eps).rsqrt())[0, 1].backward()
    close(2 * A.grad[0, 1], 1 - least**-0.5, 1e-5)


def test_an_f_that_takes_only_float32():
    A, scale = with_spectrum([1, 1, 2]).float().requires_grad_(), torch.full((1, 1), 2.0).float()
    rdf.matrix_function(A, lambda x: (x[..., None] @ scale)[..., 0]).trace().backward()
    close(A.grad, 2 * torch.eye(3), 1e-5)


def test_a_kink_between_close_eigenvalues():
    A = torch.diag(torch.tensor([-1e-6, 3e-6, 1.0])).requires_grad_()
    rdf.matrix_function(A, torch.relu)[0, 1].backward()
    close(2 * A.grad[0, 1], 0.75)


def test_forward_mode_transforms_and_the_parameters_of_f():
    def power(A, exponent):
        return rdf.matrix_function(sym(A), lambda x: x**exponent)

    inputs = with_spectrum([1, 1, 2]).requires_grad_(), torch.tensor(0.3, requires_grad=True)
    assert torch.autograd.gradcheck(power, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(power, inputs)
    ours = torch.func.hessian(lambda A: power(A, 2.0).sin().sum())(inputs[0])
    close(ours, torch.func.hessian(lambda A: (sym(A) @ sym(A)).sin().sum())(inputs[0]), 1e-7)
    slope = torch.func.grad(lambda exponent: power(inputs[0].detach(), exponent).trace())(inputs[1])
    close(slope, 2**0.3 * torch.tensor(2.0).log())


def test_the_warning_at_a_tie_names_a_form_that_works():
    A, weights = with_spectrum([2, 2, 1, 0]).requires_grad_(), torch.randn(4, 4)
    found = rdf.principal_subspace(A, 2)
    x = found.x
    with pytest.warns(rdf.ConvergenceWarning, match=r"matrix_function\(x\.mT @ A @ x, f\)"):
        torch.autograd.grad(x * found.values.exp() @ x.T, A, weights, retain_graph=True)
    advised = x @ rdf.matrix_function(x.mT @ A @ x, torch.exp) @ x.mT
    whole = rdf.matrix_function(A, lambda values: values.exp() * (values > 1.5))
    close(*(torch.autograd.grad(image, A, weights)[0] for image in (advised, whole)))


def test_bad_input_names_its_cause():
    A = torch.stack([torch.eye(2), torch.diag(torch.tensor([-0.25, 1]))])
    with pytest.raises(ValueError, match=r"eigenvalue -0\.25 of A at batch index 1"):
        rdf.matrix_function(A, torch.log)
    root = rdf.matrix_function(torch.diag(torch.arange(2.0)).requires_grad_(), torch.sqrt)
    with pytest.raises(ValueError, match="derivative of f is not finite at the eigenvalue 0 "):
        root.sum().backward()
    for matrix, f, words in [
        (torch.randn(3, 3), torch.exp, "not symmetric"),
        (torch.ones(2, 3), torch.exp, "square"),
        (torch.full((2, 2), torch.nan), torch.exp, "NaN"),
        (spd(3), torch.sum, "an entry for each eigenvalue"),
        (spd(3), lambda x: x / x.sum(), "each entry by itself"),
    ]:
        with pytest.raises(ValueError, match=words):
            rdf.matrix_function(matrix.requires_grad_(), f).sum().backward()
    assert rdf.matrix_function(torch.zeros(0, 3, 3), torch.exp).shape == (0, 3, 3)


def test_a_closure_may_be_rebound_before_backward():
    A = torch.diag(torch.tensor([1.0, 4.0])).requires_grad_()
    root, _ = [rdf.matrix_function(A, lambda x: x**power) for power in (0.5, 2)]  # noqa: B023
    close(torch.autograd.grad(root.trace(), A)[0].diag(), [0.5, 0.25])


@pytest.mark.parametrize("size", [1e-4, 1e-6])
def test_a_function_that_cancels_on_a_tiny_spectrum(size):
    A, weights = (size * spd(5)).float().requires_grad_(), sym(torch.randn(5, 5)).float()
    image = rdf.matrix_function(A, lambda x: (1 + x).log())
    close(torch.autograd.grad(image, A, weights)[0], weights, 1e-3)


@pytest.mark.parametrize("f", [torch.rsqrt, torch.log, torch.sqrt])
@pytest.mark.parametrize(("dtype", "decades"), [(torch.float32, 5), (torch.float64, 12)])
def test_a_covariance_in_unlike_units(f, dtype, decades):
    units = torch.logspace(0, decades, 7)[torch.randperm(7)]
    A = sym(torch.randn(7, 30).cov() * units * units[:, None]).to(dtype)
    with mpmath.workdps(60):
        pairs = mpmath.eigsy(mpmath.matrix(A.tolist()))
    values, vectors = (torch.tensor([[float(v) for v in row] for row in t.tolist()]) for t in pairs)
    truth = vectors * f(values.T) @ vectors.T
    close(rdf.matrix_function(A, f).diagonal() / truth.diagonal(), torch.ones(7), 1e-4)


def test_the_root_of_a_singular_matrix_and_the_advice_for_its_inverse(dtype):
    rows = torch.randn(5, 40, dtype=dtype)
    A = rows.T @ rows
    root = rdf.matrix_function(A, torch.sqrt)
    close(root @ root, A, 1e-5)
    with pytest.raises(ValueError, match="not finite at the eigenvalue -"):
        rdf.matrix_function(A - 0.01 * torch.eye(40, dtype=dtype), torch.sqrt)
    with pytest.raises(ValueError, match="not finite at the eigenvalue 0 ") as caught:
        rdf.matrix_function(A, torch.rsqrt)
    shift, least = map(float, re.search(r"add (\S+) .*min=(\S+)\)", str(caught.value)).groups())
    for matrix, f in [
        (A.requires_grad_() + shift * torch.eye(40, dtype=dtype), torch.rsqrt),
        (A, lambda values: values.clamp(min=least).rsqrt()),
    ]:
        assert torch.autograd.grad(rdf.matrix_function(matrix, f).sum(), A)[0].isfinite().all()


@pytest.mark.parametrize(
    "call",
    [lambda A: rdf.matrix_function(A, torch.sqrt), lambda A: rdf.principal_subspace(A, 1).values],
)
def test_asymmetry_from_autocast_is_accepted(call):
    rows, weights = torch.randn(200, 20).float(), torch.rand(200).float()
    with torch.autocast("cpu", torch.bfloat16):
        A = (rows.T * weights) @ rows + torch.eye(20).float()
        found = call(A)
    assert (A - A.T).max() > 1e-4 * A.max()
    close(found, call(sym(A)), 1e-5)


@pytest.mark.parametrize(("dtype", "size"), [(torch.float32, 1e20), (torch.float64, 1e160)])
def test_a_huge_negative_eigenvalue_is_not_rounding(dtype, size):
    with pytest.raises(ValueError, match=r"eigenvalue -1e\+.* add 2\.0e\+"):
        rdf.matrix_function(torch.tensor([size, -size], dtype=dtype).diag(), torch.sqrt)


def test_autocast_excuses_only_the_rounding_of_an_eigenvalues_own_terms():
    rows = (torch.randn(5, 40) * torch.logspace(-2, 0, 40)).float()
    with torch.autocast("cpu", torch.bfloat16):
        root = rdf.matrix_function(A := rows.T @ rows, torch.sqrt)
        with pytest.raises(ValueError, match="not finite at the eigenvalue -3 "):
            rdf.matrix_function(torch.tensor([-3.0, 100.0]).float().diag(), torch.sqrt)
    close(root @ root, A.float(), 1e-2)


def test_the_advice_works_in_half_precision():
    rows = torch.randn(5, 40)
    A = (rows.T @ rows).bfloat16()
    with pytest.raises(ValueError, match="not finite") as caught:
        rdf.matrix_function(A, torch.rsqrt)
    shift = float(re.search(r"add (\S+) ", str(caught.value))[1])
    A = A + shift * torch.eye(40, dtype=A.dtype)
    root = rdf.matrix_function(A, torch.rsqrt).double()
    close(root @ A.double() @ root, torch.eye(40), 1e-4)
