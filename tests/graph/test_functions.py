"""The functions under `torch.compile`, `vmap`, export and on meta tensors, against eager mode."""

import gc
import io
import shutil

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, hessian, jacfwd, jacrev, vmap
from torch.utils.checkpoint import checkpoint

import torchrdf as rdf
from tests.graph.test_refusals import Wrapper
from tests.helpers import close, decaying, projector, spd, sym, with_spectrum
from torchrdf._autograd.pseudoinverse import Inverse
from torchrdf._graph import kernel

HAS_NAMED_TUPLES = torch.__version__ >= "2.8"


def partner(A):
    return A @ A + torch.arange(1, A.shape[-1] + 1, dtype=A.dtype, device=A.device).diag()


def pairs(found):
    return found.x * found.values[..., None, :]


def low_rank(A):
    U, S, Vh = rdf.truncated_svd(A[..., :4], 2)
    return U * S[..., None, :] @ Vh


CALLS = {
    "subspace": lambda A: pairs(rdf.principal_subspace(A, 2)),
    "pencil": lambda A: pairs(rdf.principal_subspace(A, 2, B=partner(A), largest=False)),
    "warm": lambda A: rdf.principal_subspace(A, 2, x0=rdf.principal_subspace(A @ A, 2)).x,
    "svd": low_rank,
    "ratio": lambda A: rdf.trace_ratio(A, partner(A), 2, adjoint={"rtol": 1e-11}).x,
    "function": lambda A: rdf.matrix_function(A, torch.log),
    "mean": lambda A: rdf.karcher_mean(torch.stack([A, partner(A)], -3), weights=[1, 2]).x,
}


@pytest.fixture(params=CALLS)
def call(request):
    return CALLS[request.param]


@pytest.fixture
def decompositions(monkeypatch):
    """The shape of each input of LAPACK."""
    seen = []
    for name in ("eigh", "svd"):
        own = getattr(torch.linalg, name)
        counted = lambda A, *a, own=own, **k: seen.append(A.shape) or own(A, *a, **k)  # noqa: E731
        monkeypatch.setattr(torch.linalg, name, counted)
    return seen


def compiled(function, backend="aot_eager", **options):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=backend, **options)


def with_gradient(function, A):
    A = A.clone().requires_grad_()
    value = function(A)
    weights = torch.randn(value.shape[-2:], generator=torch.Generator().manual_seed(1))
    return value, torch.autograd.grad((value * weights).sum(), A)[0]


def same(function, reference, A, tolerance=1e-8):
    for actual, expected in zip(with_gradient(function, A), with_gradient(reference, A)):
        assert actual.dtype == expected.dtype
        close(actual, expected, tolerance)


def test_one_graph_serves_every_batch_and_backward_solves_nothing(call, decompositions):
    if call is low_rank and not HAS_NAMED_TUPLES:
        with pytest.raises(RuntimeError, match="TruncatedSVD"):
            compiled(call)(spd(7, 5))
        return
    graph = compiled(call, dynamic=True)
    same(graph, call, spd(7, 5))
    with torch.compiler.set_stance("fail_on_recompile"):
        same(graph, call, spd(9, 5))
        value = graph(spd(8, 5).requires_grad_())
    decompositions.clear()
    value.sum().backward()
    assert not decompositions


@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a compiler")
@pytest.mark.filterwarnings("ignore:Skipping serialization")  # Torch 2.6, of its own settings.
def test_inductor():
    def all_of(A):
        return CALLS["subspace"](A) + rdf.matrix_function(A, torch.sqrt)[..., :2]

    same(compiled(all_of, "inductor"), all_of, spd(7, 5).float(), 1e-4)


def test_per_sample_gradients_take_one_batched_solve(call, decompositions):
    A = spd(6, 5)
    weights = torch.randn_like(call(A))
    decompositions.clear()
    (expected,) = torch.autograd.grad(call(A.requires_grad_()), A, weights)
    batched, decompositions[:] = list(decompositions), []
    found = vmap(grad(lambda A, w: (call(A) * w).sum()), (2, 0))(A.detach().movedim(0, 2), weights)
    assert decompositions == batched
    close(found, expected)
    same(vmap(call), call, A.detach())


def test_jacobians_and_hessians_under_vmap(call):
    A = spd(2, 5)
    weights = torch.randn_like(call(A[0]))

    def loss(A):
        return (call(A) * weights).sum()

    expected = torch.autograd.functional.jacobian(call, A[1])
    for found in (jacrev(call)(A[1]), vmap(jacrev(call))(A)[1], vmap(jacfwd(call))(A)[1]):
        close(found, expected, 1e-7)
    expected = torch.autograd.functional.hessian(loss, A[1])
    close(vmap(hessian(loss))(A)[1], expected, 1e-7)
    close(vmap(jacrev(grad(loss)))(A)[1], expected, 1e-7)
    with pytest.raises(NotImplementedError, match="Forward mode over forward"):
        vmap(jacfwd(jacfwd(loss)))(A)


@pytest.mark.parametrize("solve", [rdf.principal_subspace, rdf.truncated_svd])
def test_a_jacobian_through_the_tridiagonal_form(solve):
    def corner(A):
        found = solve(A, 2)
        return (found.x if solve is rdf.principal_subspace else found.U)[:8]

    A = decaying(300)
    close(jacrev(corner)(A), torch.autograd.functional.jacobian(corner, A))


@pytest.mark.parametrize(
    ("order", "solve"),
    [
        (5, lambda A: rdf.karcher_mean(torch.stack([A, partner(A), A @ A + A]))),
        (12, lambda A: rdf.principal_subspace(A, 2, B=partner(A))),
        (12, lambda A: rdf.trace_ratio(A, partner(A), 2, C=A / 10)),
        (500, lambda A: rdf.principal_subspace(A, 2)),
    ],
    ids=["mean", "with B", "with C", "iterative"],
)
def test_the_rows_of_a_jacobian_are_one_batch(order, solve, monkeypatch):
    A, shift = decaying(order), torch.zeros(3)

    def corner(shift):
        return solve(A + torch.nn.functional.pad(shift, (0, order - 3)).diag()).x[:4, :2]

    expected, stacks, original = (
        torch.autograd.functional.jacobian(corner, shift),
        [],
        Inverse.solve,
    )
    monkeypatch.setattr(
        Inverse, "solve", lambda self, b, *rest: stacks.append(len(b)) or original(self, b, *rest)
    )
    close(jacrev(corner)(shift), expected, 1e-7)
    assert stacks in ([8], [8, 8])


def test_shared_inputs_get_a_gradient_for_each_sample():
    A, B, power = spd(4, 5), spd(5), torch.tensor(0.3)

    def loss(B, power, A):
        root = rdf.matrix_function(A, lambda values: values**power)
        return rdf.principal_subspace(root, 2, B=B).x.sum()

    found = vmap(grad(loss, (0, 1)), (None, None, 0))(B, power, A)
    for index in range(4):
        for actual, expected in zip(found, grad(loss, (0, 1))(B, power, A[index])):
            close(actual[index], expected)
    powers = torch.tensor([0.5, 2.0])
    roots = vmap(lambda power: rdf.matrix_function(B, lambda values: values**power))(powers)
    close(roots[1], B @ B)


@pytest.mark.filterwarnings("ignore:.*get_attr")
@pytest.mark.filterwarnings("ignore:The given buffer is not writable")  # Torch 2.11, as it loads.
def test_an_exported_program_loads_and_has_derivatives(call):
    A, file, shapes = spd(7, 5), io.BytesIO(), ({0: torch.export.Dim("batch")},)
    program = torch.export.export(Wrapper(call), (A,), dynamic_shapes=shapes, strict=False)
    torch.export.save(program, file)
    loaded, A, change = (
        torch.export.load(io.BytesIO(file.getvalue())).module(),
        spd(3, 5),
        spd(3, 5),
    )
    assert not loaded(A).requires_grad
    same(loaded, call, A)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(A, change)
        close(*(forward_ad.unpack_dual(f(dual)).tangent for f in (loaded, call)), 1e-7)


def test_meta_tensors_get_shapes(call, dtype):
    A = spd(3, 5).to(dtype)
    for found, expected in zip(with_gradient(call, A), (call(A.to("meta")), A)):
        assert (found.shape, found.dtype) == (expected.shape, expected.dtype)


@pytest.mark.parametrize("tool", ["compile", "vmap", "export"])
def test_results_keep_their_types(tool):
    def both(A):
        return rdf.principal_subspace(A, 2), rdf.truncated_svd(A, 2)

    A, file = spd(3, 5), io.BytesIO()
    if tool == "export":
        torch.export.save(torch.export.export(Wrapper(both), (A,), strict=False), file)
        function = torch.export.load(io.BytesIO(file.getvalue())).module()
    else:
        function = vmap(both) if tool == "vmap" else torch.compile(both, backend="aot_eager")
    (found, factors), (expected, truth) = function(A), both(A)
    assert type(found) is rdf.Solution and type(factors) is type(truth)
    assert found.history is None and found.method == "unknown" and "meets" in found.message
    for name in ("x", "values", "converged", "status", "steps"):
        close(getattr(found, name), getattr(expected, name))
    close(factors.Vh, truth.Vh)
    assert tool != "compile" or factors.solution.converged.all()
    close(rdf.principal_subspace(A, 2, x0=found.detach().to(torch.float64)).x, expected.x)


TOOLS = {"compile": compiled, "vmap": vmap}


@pytest.mark.parametrize("tool", TOOLS)
def test_ties(tool):
    A = with_spectrum([[3, 3, 1, 1, 1], [2, 2, 0.5, 0.5, 0.1]])
    for call in (lambda A: projector(rdf.principal_subspace(A, 2).x), CALLS["function"]):
        same(TOOLS[tool](call), call, A)
    with pytest.warns(rdf.ConvergenceWarning, match="gap at the edge"):
        with_gradient(TOOLS[tool](lambda A: rdf.principal_subspace(A, 1).x), A)
    with pytest.warns(rdf.ConvergenceWarning, match="basis within the tie"):
        with_gradient(TOOLS[tool](lambda A: rdf.principal_subspace(A, 2).x), A)
    TOOLS[tool](lambda A: rdf.principal_subspace(A, 1).x)(A)


@pytest.mark.parametrize("tool", TOOLS)
def test_failures_and_bad_input(tool):
    A = spd(2, 5)
    for error, cause, call in [
        (ValueError, "not symmetric at batch", lambda A: rdf.principal_subspace(A.triu(), 2).x),
        (ValueError, "p must be between", lambda A: rdf.principal_subspace(A, 6).x),
        (ValueError, "must be square", lambda A: rdf.trace_ratio(A[..., :4], A, 2).x),
        (ValueError, "f is not finite", lambda A: rdf.matrix_function(-A, torch.log)),
        (ValueError, "not positive definite", lambda A: rdf.karcher_mean(-A[..., None, :, :]).x),
        (rdf.ConvergenceError, "MAX_STEPS", lambda A: rdf.principal_subspace(A, 2, max_steps=0).x),
    ]:
        with pytest.raises(error, match=cause):
            TOOLS[tool](call)(A)
    short = TOOLS[tool](lambda A: rdf.principal_subspace(A, 2, max_steps=0, on_failure="warn"))
    with pytest.warns(rdf.ConvergenceWarning, match="MAX_STEPS"):
        assert not short(A).converged.any()


@pytest.mark.parametrize("tool", TOOLS)
def test_float32_in_unlike_units_and_under_autocast(tool):
    units = torch.logspace(-3, 2, 6)
    A = (spd(2, 6) * units * units[:, None]).float()
    for f in (torch.rsqrt, torch.log, torch.sqrt):
        call = lambda A, f=f: rdf.matrix_function(A, f)  # noqa: E731
        same(TOOLS[tool](call), call, A, 1e-4)
    skewed = spd(2, 6).float() + 1e-3 * torch.randn(2, 6, 6, dtype=torch.float32)
    mixed = torch.autocast("cpu")
    same(mixed(TOOLS[tool](CALLS["subspace"])), mixed(CALLS["subspace"]), skewed, 1e-4)


def test_a_compiled_function_of_parameters_inside_a_checkpoint():
    net = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))

    def call(A):
        return rdf.matrix_function(A, lambda values: net(values[..., None])[..., 0])

    graph, A = compiled(call), with_spectrum([[2, 2, 1], [3, 2, 1]])
    same(lambda A: checkpoint(graph, A, use_reentrant=False), call, A)
    close(*(torch.autograd.grad(f(A).square().sum(), net[0].weight)[0] for f in (graph, call)))


def test_a_tape_ends_with_its_graph_and_is_only_a_cache():
    gc.collect()
    call, A = CALLS["subspace"], spd(3, 5).requires_grad_()
    before, value = len(kernel._TAPES), vmap(call)(A)
    assert len(kernel._TAPES) == before + 1
    del value
    assert len(kernel._TAPES) == before
    # The hooks copy the key, and let the first one die.
    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.clone, lambda saved: saved):
        value = vmap(call)(A)
    assert len(kernel._TAPES) == before
    close(*(torch.autograd.grad(found.sum(), A)[0] for found in (value, call(A))))


def test_a_compiled_loop_tracks_as_eager_mode_does():
    def step(A, found):
        return rdf.principal_subspace(A, 8, x0=found, max_steps=1, on_failure="ignore")

    A, graph = decaying(400), compiled(step)
    ours = theirs = rdf.principal_subspace(A, 8)
    for index in range(5):
        A = A + 1e-5 * sym(torch.randn_like(A))
        with torch.compiler.set_stance("fail_on_recompile" if index > 1 else "default"):
            ours, theirs = graph(A, ours), step(A, theirs)
    close(ours.x, theirs.x, 1e-6)


def test_opcheck(call, monkeypatch):
    seen, parse = [], kernel.Call.apply

    def apply(self, function, tensors):
        seen.append((str(self), [t.detach().clone() for t in tensors], self))
        return parse(self, function, tensors)

    with monkeypatch.context() as patch:
        patch.setattr(kernel.Call, "apply", apply)
        vmap(call)(spd(2, 5))
    text, tensors, last = seen[-1]
    for name, tensor in zip(last.inputs, tensors):
        tensor.requires_grad_(name in last.kernel.smooth)
    checks = "test_schema", "test_autograd_registration", "test_faketensor"
    torch.library.opcheck(
        torch.ops.torchrdf.solve.default, (text, tensors, None), test_utils=checks
    )
