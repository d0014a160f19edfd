"""Made `format_2.pt`, with the second release (commit 232c5e2) on the path."""

import copy
import io
from pathlib import Path

import torch

import torchrdf as rdf

torch.manual_seed(0)
labels = torch.arange(60) % 4
features = (torch.randn(60, 6) + 2 * torch.randn(4, 6)[labels]) @ torch.randn(6, 6)
points = features.reshape(5, 12, 6).mT @ features.reshape(5, 12, 6)
# One feature is seldom active, one is constant, and one is tiny and has no signal.
features[:, 3], features[:, 4] = features[:, 3] * (torch.rand(60) < 0.1), 0.5
features[:, 5] = 1e-4 * torch.randn(60)
cases = {}


def store(name, layer, options, *inputs):
    state = copy.deepcopy(layer.state_dict())
    output = layer.eval()(*inputs)
    whole = io.BytesIO()
    torch.save(layer, whole)
    cases[name] = {
        "options": options,
        "state": state,
        "whole": torch.frombuffer(bytearray(whole.getvalue()), dtype=torch.uint8),
        "inputs": inputs,
        "output": output.detach(),
    }


def trained(head, steps, speed, labels=labels):
    for step in range(steps):
        head(features + speed * step * (torch.arange(6) < 3), labels)
    return head


for name, options, steps, speed in [
    ("untrained", {}, 0, 0),
    ("default", {}, 1, 0),
    ("drifting", {}, 11, 0.2),
    ("drifted", {}, 30, 0.2),
    ("shrinkage", {"shrinkage": 0.2, "priors": [1, 2, 3, 4]}, 30, 0.2),
    ("momentum", {"momentum": 0.3}, 30, 0.2),
    ("plain", {"shrinkage": 0.2, "momentum": None}, 30, 0.2),
    ("trace_ratio", {"criterion": "trace_ratio", "rank": 2}, 30, 0.2),
    ("episodes", {"statistics": "batch"}, 2, 0),
]:
    store(name, trained(rdf.nn.LDAHead(6, 4, **options), steps, speed), options, features[:9])
assert 0 < cases["drifting"]["state"]["drift"][1] < 1 == cases["drifted"]["state"]["drift"][1]

store("absent", trained(rdf.nn.LDAHead(6, 4), 30, 0.2, labels.clamp(max=2)), {}, features[:9])
store("fit", rdf.nn.LDAHead(6, 4).fit(features, labels, torch.rand(60)), {}, features[:9])
solver = rdf.PRPNewton(1e-2, prp=rdf.PRP(), newton=rdf.Newton())
head = rdf.nn.LDAHead(6, 4, solver=solver, rtol=1e-6, adjoint=rdf.Adjoint(rtol=1e-4))
store("solver", head.fit(features, labels), None, features[:9])

first = torch.load(Path(__file__).with_name("format_1.pt"), weights_only=True)["absent"]
head = rdf.nn.LDAHead(6, 4)
head.load_state_dict(first["state"])
store("legacy", head, {}, *first["inputs"])
for step in range(30):
    head.train()(first["inputs"][0] + step / 5, torch.arange(9) % 3)
store("legacy_drifted", head, {}, *first["inputs"])

subspace = rdf.nn.PrincipalSubspace(2)
subspace(features)
store("subspace", subspace, {}, features[:30])
store("mean", rdf.nn.KarcherMean(), {}, points)
implicit = rdf.nn.ImplicitLayer(rdf.fields.Oja(points[0]), rdf.manifolds.Grassmann())
store("implicit", implicit, None, rdf.principal_subspace(points[0] + points[1] / 50, 2).x)
for name, options in ("norm", {}), ("norm_scaled", {"scale": True}):
    norm = rdf.nn.SPDBatchNorm(6, **options)
    for parameter in norm.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    norm(points)
    store(name, norm, options, points[:2])
torch.save(cases, Path(__file__).with_name("format_2.pt"))
