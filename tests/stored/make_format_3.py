"""Made `format_3.pt`, with the third release (commit f2d7b12) on the path."""

import copy
import io
from pathlib import Path

import geoopt
import torch

import torchrdf as rdf

torch.manual_seed(0)
labels = torch.arange(60) % 4
features = (torch.randn(60, 6) + 2 * torch.randn(4, 6)[labels]) @ torch.randn(6, 6)
points = features.reshape(5, 12, 6).mT @ features.reshape(5, 12, 6)
cases = {}


def pickled(value):
    whole = io.BytesIO()
    torch.save(value, whole)
    return torch.frombuffer(bytearray(whole.getvalue()), dtype=torch.uint8)


def store(name, layer, options, *inputs):
    state = copy.deepcopy(layer.state_dict())
    output = layer.eval()(*inputs)
    cases[name] = {
        "options": options,
        "state": state,
        "whole": pickled(layer),
        "inputs": inputs,
        "output": output.detach(),
    }


def trained(head, steps, speed, labels=labels):
    for step in range(steps):
        head(features + speed * step * (torch.arange(6) < 3), labels)
    return head


for name, options, steps, speed in [
    ("default", {}, 1, 0),
    ("repeated", {}, 30, 0),
    ("drifted", {}, 30, 0.2),
    ("shrinkage", {"shrinkage": 0.2, "priors": [1, 2, 3, 4]}, 30, 0.2),
    ("plain", {"shrinkage": 0.2, "momentum": None, "temperature": 2.0}, 30, 0.2),
    ("trace_ratio", {"criterion": "trace_ratio", "rank": 2}, 30, 0.2),
    ("episodes", {"statistics": "batch"}, 2, 0),
]:
    store(name, trained(rdf.nn.LDAHead(6, 4, **options), steps, speed), options, features[:9])
store("absent", trained(rdf.nn.LDAHead(6, 4), 30, 0.2, labels.clamp(max=2)), {}, features[:9])
long_tail = torch.where(torch.arange(60) < 12, labels, 0)
store("long_tail", trained(rdf.nn.LDAHead(6, 4), 30, 0.2, long_tail), {}, features[:9])
store("fit", rdf.nn.LDAHead(6, 4).fit(features, labels, torch.rand(60)), {}, features[:9])
for version in (1, 2):
    earlier = torch.load(Path(__file__).with_name(f"format_{version}.pt"))["absent"]
    head = rdf.nn.LDAHead(6, 4)
    head.load_state_dict(earlier["state"])
    store(f"from_format_{version}", head, {}, *earlier["inputs"])

subspace = rdf.nn.PrincipalSubspace(2)
subspace(features)
store("subspace", subspace, {}, features[:30])
store("mean", rdf.nn.KarcherMean(), {}, points)
for name, options in ("norm", {}), ("norm_scaled", {"scale": True}):
    norm = rdf.nn.SPDBatchNorm(6, **options)
    for parameter in norm.parameters():
        torch.nn.init.normal_(parameter, std=0.1)
    norm(points)
    store(name, norm, options, points[:2])

start = rdf.principal_subspace(points[0] + points[1] / 50, 2, largest=False).x
hybrid = rdf.PRPNewton(1e-2, prp=rdf.PRP(), newton=rdf.Newton())
for name, options in [
    ("implicit", {}),
    ("implicit_prp", {"solver": rdf.PRP(), "rtol": 1e-4}),
    ("implicit_hybrid", {"solver": hybrid, "atol": 1e-4, "adjoint": {"rtol": 1e-4}}),
]:
    layer = rdf.nn.ImplicitLayer(rdf.fields.Oja(points[0]), rdf.manifolds.Grassmann(), **options)
    store(name, layer, None, start)
affine = torch.nn.Linear(6, 6)
affine.weight.data += 2 * torch.eye(6)
store("flat", rdf.nn.ImplicitLayer(affine, geoopt.Euclidean(1)), None, features[:9])

for name, result in [
    ("solution", rdf.solve(affine, features[:2], geoopt.Euclidean(1)).detach()),
    ("eigenpairs", rdf.principal_subspace(points[0], 2)),
    ("triplets", rdf.truncated_svd(features, 2)),
]:
    x = result.U if name == "triplets" else result.x
    cases[name] = {"whole": pickled(result), "output": None, "x": x}
torch.save(cases, Path(__file__).with_name("format_3.pt"))
