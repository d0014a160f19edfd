"""The reference is complete, its examples are true, and so are the errors that it promises."""

import doctest
import inspect
import re
import sys
import warnings
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import torchrdf as rdf
import torchrdf.sklearn
from torchrdf.manifolds._geoopt import geoopt

PAGE = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")

NAMES = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (rdf, rdf.fields, rdf.manifolds, rdf.nn, rdf.sklearn)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def members_of(owner):
    """The public methods and properties, but for those that torch or geoopt explains."""
    if not inspect.isclass(owner) or issubclass(owner, geoopt.Manifold):
        return {}
    ours = [base for base in owner.__mro__ if base.__module__.startswith("torchrdf")]
    return {
        name: member
        for base in reversed(ours)
        for name, member in vars(base).items()
        if isinstance(member, property) or inspect.isfunction(member)
        if not name.startswith(("_", "train", "extra_repr", "register_"))
    }


DOCS = {name.rpartition(".")[2]: value.__doc__ for name, value in NAMES.items()} | {
    f"{owner.__name__}.{name}": member.__doc__
    for owner in NAMES.values()
    for name, member in members_of(owner).items()
}
DOCS = {name: inspect.cleandoc(doc or "") for name, doc in DOCS.items()}


def entries(doc, section):
    """The names that a section of a docstring explains."""
    found = re.search(rf"^{section}:\n((?: .*\n?)+)", doc, re.MULTILINE)
    return re.findall(r"^    (\w+)", found[1], re.MULTILINE) if found else []


@pytest.fixture(autouse=True)
def as_a_user(seeded_float64, tmp_path, monkeypatch):
    torch.set_default_dtype(torch.float32)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    yield
    if dist.is_initialized():
        dist.destroy_process_group()


@pytest.mark.parametrize("name", [name for name, doc in DOCS.items() if ">>>" in doc])
def test_example(name):
    names, report = {"__name__": "__main__", "torch": torch, "geoopt": geoopt, "rdf": rdf}, []
    example = doctest.DocTestParser().get_doctest(DOCS[name], names, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    assert not runner.run(example, out=report.append).failed, "".join(report)


def test_each_name_has_an_example_with_a_result():
    for name, doc in DOCS.items():
        assert doc, name
        owner, _, member = name.partition(".")
        is_layer = owner in rdf.nn.__all__
        # The example of a class stands for its small members, and for a layer's call.
        if not member or (is_layer and member not in ("forward", "last_solution")):
            examples = doctest.DocTestParser().get_examples(doc)
            assert "\nExample:\n" in doc and any(example.want for example in examples), name


def test_the_page_has_each_name_and_member_once_and_nothing_else():
    listed = re.findall(r"\.\. auto\w+:: ([\w.]+).*\n(?:   :members: (.*(?:\n {6}.*)*))?", PAGE)
    assert sorted(name for name, _ in listed) == sorted(NAMES)
    for name, members in listed:
        assert sorted(re.findall(r"\w+", members)) == sorted(members_of(NAMES[name])), name


def test_each_field_of_a_result_is_explained():
    for result in (rdf.Solution, rdf.History, rdf.Progress, rdf.FieldReport):
        public = [name for name in result.__dataclass_fields__ if not name.startswith("_")]
        assert entries(DOCS[result.__name__], "Attributes") == public
    assert entries(DOCS["Status"], "Attributes") == list(rdf.Status.__members__)
    factors = rdf.truncated_svd(torch.eye(1), 1)
    assert re.findall(r"- `(\w+)`", DOCS["truncated_svd"]) == [*factors._fields, *vars(factors)]


FLAT, SPHERE = geoopt.Euclidean(), geoopt.Sphere()
ONE, EYE, SKEW = torch.ones(1), torch.eye(2), torch.tensor([[1.0, 2.0], [0.0, 1.0]])
ROWS, LABELS = torch.tensor([[0.0], [1.0], [4.0], [5.0]]), [0, 0, 1, 1]
SPREAD = torch.stack([EYE, SKEW @ SKEW.T, torch.diag(torch.tensor([9.0, 1.0]))])
UNREACHABLE = {"atol": 1e-30}


def tie():
    return torch.eye(2, requires_grad=True)


def head(**options):
    return rdf.nn.LDAHead(1, 2, **options)


def classifier():
    return rdf.sklearn.LDAClassifier()


def covariance():
    return torch.randn(8, 20).cov()


def observe(labels):
    waiting = head()
    waiting(ROWS)
    waiting.observe(labels)


def sharded(rows):
    dist.init_process_group("gloo", store=dist.FileStore("store", 1), rank=0, world_size=1)
    return rdf.RowSharded(rows)


def second_derivative_of_sharded():
    rows = SPREAD[1].clone().requires_grad_()
    torch.autograd.grad(rdf.principal_subspace(sharded(rows), 1).x.sum(), rows, create_graph=True)


def load_a_nearly_singular_mean():
    wide = rdf.nn.SPDBatchNorm(2).double()
    wide((1 + 1e-10 * EYE.double())[None])
    rdf.nn.SPDBatchNorm(2).load_state_dict(wide.state_dict())


# One cause for each entry under "Raises" and "Warns".
CAUSES = {
    "solve": {
        "ConvergenceError": lambda: rdf.solve(torch.log, -ONE, FLAT),
        "ValueError": lambda: rdf.solve(torch.exp, EYE[0], SPHERE),
        "TypeError": lambda: rdf.solve(torch.log, ONE),
        "NotImplementedError": lambda: torch.vmap(lambda x: rdf.solve(torch.sin, x, FLAT).x)(EYE),
        "ConvergenceWarning": lambda: rdf.solve(torch.log, -ONE, FLAT, on_failure="warn"),
    },
    "minimize": {
        "ConvergenceError": lambda: rdf.minimize(lambda x: -x @ x, ONE, FLAT),
        "ValueError": lambda: rdf.minimize(torch.square, EYE[0], FLAT),
    },
    "karcher_mean": {
        "ValueError": lambda: rdf.karcher_mean(-SPREAD),
        "TypeError": lambda: rdf.karcher_mean(EYE[..., None], rdf.manifolds.Stiefel()),
        "ConvergenceError": lambda: rdf.karcher_mean(SPREAD, max_steps=0),
    },
    "principal_subspace": {
        "ValueError": lambda: rdf.principal_subspace(SKEW, 1),
        "ConvergenceError": lambda: rdf.principal_subspace(covariance(), 2, **UNREACHABLE),
        "ConvergenceWarning": lambda: rdf.principal_subspace(tie(), 1),
    },
    "trace_ratio": {
        "ValueError": lambda: rdf.trace_ratio(EYE, -EYE, 1),
        "ConvergenceError": lambda: rdf.trace_ratio(covariance(), covariance(), 2, **UNREACHABLE),
        "ConvergenceWarning": lambda: rdf.trace_ratio(tie(), EYE, 1),
    },
    "truncated_svd": {
        "ValueError": lambda: rdf.truncated_svd(EYE, 3),
        "TypeError": lambda: rdf.truncated_svd(EYE, 1, x0=EYE),
        "ConvergenceError": lambda: rdf.truncated_svd(covariance(), 2, **UNREACHABLE),
        "ConvergenceWarning": lambda: rdf.truncated_svd(tie(), 1),
    },
    "matrix_function": {"ValueError": lambda: rdf.matrix_function(-EYE, torch.log)},
    "RowSharded": {
        "RuntimeError": lambda: rdf.RowSharded(EYE),
        "ValueError": lambda: sharded(ROWS),
        "NotImplementedError": second_derivative_of_sharded,
    },
    "check_field": {"ValueError": lambda: rdf.check_field(torch.sin, 2 * EYE, SPHERE)},
    "PRP": {"ValueError": lambda: rdf.PRP(rho=2)},
    "Newton": {"ValueError": lambda: rdf.Newton(forcing=2)},
    "PRPNewton": {
        "ValueError": lambda: rdf.PRPNewton(0),
        "TypeError": lambda: rdf.PRPNewton(prp=rdf.Newton()),
    },
    "Adjoint": {"ValueError": lambda: rdf.Adjoint(rtol=2)},
    "Gradient": {
        "TypeError": lambda: rdf.fields.Gradient(ONE, FLAT),
        "ConvergenceWarning": lambda: rdf.solve(
            rdf.fields.Gradient(lambda x: -x @ x, FLAT), ONE, FLAT, solver=rdf.Newton()
        ),
    },
    "Oja": {"ValueError": lambda: rdf.fields.Oja(SKEW)},
    "TraceRatio": {"ValueError": lambda: rdf.fields.TraceRatio(EYE, -EYE)},
    "KohnSham": {"ValueError": lambda: rdf.fields.KohnSham(0 * EYE, 1)(EYE)},
    "Stiefel": {"NotImplementedError": lambda: rdf.manifolds.Stiefel().dist(*EYE[..., None])},
    "Power": {
        "TypeError": lambda: rdf.manifolds.Power(geoopt.Sphere),
        "ValueError": lambda: rdf.manifolds.Power(SPHERE, 0),
    },
    "ImplicitLayer": {"TypeError": lambda: rdf.nn.ImplicitLayer(torch.log, FLAT, tol=1)},
    "ImplicitLayer.forward": {
        "ValueError": lambda: rdf.nn.ImplicitLayer(torch.log, SPHERE)(2 * EYE),
        "ConvergenceWarning": lambda: rdf.nn.ImplicitLayer(torch.log, FLAT)(-ONE),
    },
    "KarcherMean": {"TypeError": lambda: rdf.nn.KarcherMean(tol=1)},
    "KarcherMean.forward": {
        "ValueError": lambda: rdf.nn.KarcherMean()(-SPREAD),
        "ConvergenceWarning": lambda: rdf.nn.KarcherMean(max_steps=0)(SPREAD),
    },
    "PrincipalSubspace": {
        "ValueError": lambda: rdf.nn.PrincipalSubspace(0),
        "TypeError": lambda: rdf.nn.PrincipalSubspace(1, tol=1),
    },
    "PrincipalSubspace.forward": {
        "ValueError": lambda: rdf.nn.PrincipalSubspace(3)(EYE),
        "ConvergenceWarning": lambda: rdf.nn.PrincipalSubspace(1, center=False)(tie()),
    },
    "SPDBatchNorm": {
        "ValueError": lambda: rdf.nn.SPDBatchNorm(0),
        "TypeError": lambda: rdf.nn.SPDBatchNorm(2, tol=1),
        "RuntimeWarning": load_a_nearly_singular_mean,
    },
    "SPDBatchNorm.forward": {
        "ValueError": lambda: rdf.nn.SPDBatchNorm(2)(-SPREAD),
        "ConvergenceWarning": lambda: rdf.nn.SPDBatchNorm(2, max_steps=0)(SPREAD),
    },
    "LDAHead": {"ValueError": lambda: head(rank=2), "TypeError": lambda: head(tol=1)},
    "LDAHead.forward": {
        "ValueError": lambda: head()(ROWS, [0, 0, 1, 2]),
        "UserWarning": lambda: head(statistics="batch")(ROWS[1:], LABELS[1:]),
        "ConvergenceWarning": lambda: rdf.nn.LDAHead(6, 3, criterion="trace_ratio", max_steps=0)(
            torch.randn(30, 6), torch.arange(30) % 3
        ),
    },
    "LDAHead.observe": {
        "RuntimeError": lambda: head().observe(LABELS),
        "ValueError": lambda: observe([0, 0, 1, 2]),
    },
    "LDAHead.mahalanobis": {
        "RuntimeError": lambda: head().mahalanobis(ROWS),
        "ValueError": lambda: head().fit(ROWS, LABELS).mahalanobis(EYE),
    },
    "LDAHead.transform": {
        "RuntimeError": lambda: head().transform(ROWS),
        "ValueError": lambda: head().fit(ROWS, LABELS).transform(EYE),
    },
    "LDAHead.discriminant_ratio": {"ValueError": lambda: head().discriminant_ratio(ONE, -100)},
    "LDAHead.fit": {"ValueError": lambda: head().fit(ROWS, LABELS, torch.zeros(4))},
    "LDAHead.partial_fit": {"ValueError": lambda: head().partial_fit(ROWS.log(), LABELS)},
    "LDAClassifier": {
        "NotFittedError": lambda: classifier().predict(ROWS),
        "ValueError": lambda: classifier().fit(ROWS, LABELS).predict(EYE),
    },
    "LDAClassifier.fit": {"ValueError": lambda: classifier().fit(ROWS, [0] * 4)},
    "LDAClassifier.partial_fit": {"ValueError": lambda: classifier().partial_fit(ROWS, LABELS)},
}


@pytest.mark.parametrize(
    ("name", "section", "kind"),
    [
        (name, section, kind)
        for name, doc in DOCS.items()
        for section in ("Raises", "Warns")
        for kind in entries(doc, section)
    ],
)
def test_a_promised_error_or_warning_occurs(name, section, kind):
    cause = CAUSES[name][kind]
    if section == "Raises":
        with pytest.raises(Exception) as raised:
            cause()
        assert raised.type.__name__ == kind
    else:
        with warnings.catch_warnings(record=True, action="always") as caught:
            cause()
        assert kind in [warning.category.__name__ for warning in caught]
