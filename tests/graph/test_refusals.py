"""A trace of a solve would hold the answer for one input, so a closure is refused."""

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

import torchrdf as rdf
from tests.helpers import VECTORS, spd

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.trace")

TRACERS = {
    "jit": lambda module, x: torch.jit.trace(module, x),
    "export": lambda module, x: torch.export.export(module, (x,)),
    "strict": lambda module, x: torch.export.export(module, (x,), strict=True),
    "fullgraph": lambda module, x: torch.compile(module, fullgraph=True, backend="eager")(x),
    "make_fx": lambda module, x: make_fx(module)(x),
}
CALLS = {
    "solve": lambda: lambda A: rdf.solve(lambda x: x - A, 0 * A, VECTORS).x,
    "principal_subspace": lambda: lambda A: rdf.principal_subspace(A, 2, callback=id).x,
    "minimize": lambda: lambda A: rdf.minimize(lambda x: x.cosh().sum(-1), A, VECTORS).x,
    "karcher_mean": lambda: lambda A: rdf.karcher_mean(A, VECTORS).x,
    "KarcherMean": lambda: rdf.nn.KarcherMean(VECTORS).eval(),
    "ImplicitLayer": lambda: rdf.nn.ImplicitLayer(torch.sin, VECTORS).eval(),
    "LDAHead": lambda: rdf.nn.LDAHead(4, 2),
}


class Wrapper(torch.nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call = call

    def forward(self, x):
        return self.call(x)


@pytest.mark.parametrize("tracer", TRACERS)
@pytest.mark.parametrize("name", CALLS)
def test_refused_by_name(name, tracer):
    torch.compiler.reset()
    # Before 2.8, the compiler's own refusal takes no reason, and gives only the name.
    reason = ".* cannot be traced or exported" if torch.__version__ >= "2.8" else ""
    with pytest.raises(RuntimeError, match=name + reason):
        TRACERS[tracer](Wrapper(CALLS[name]()), spd(4))
