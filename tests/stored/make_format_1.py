"""Made `format_1.pt`, with the first release (commit fa0064f) on the path."""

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
heads = {
    "default": {},
    "fisher": {"criterion": "fisher"},
    "chosen": {"shrinkage": 0.3, "rank": 2, "momentum": None, "priors": [1, 2, 3, 4]},
    "absent": {},
    "untrained": {},
}
cases = {}


def store(name, layer, options, *inputs):
    state = copy.deepcopy(layer.state_dict())
    output = None if name == "untrained" else layer.eval()(*inputs)
    whole = io.BytesIO()
    torch.save(layer, whole)
    cases[name] = {
        "options": options,
        "state": state,
        "whole": torch.frombuffer(bytearray(whole.getvalue()), dtype=torch.uint8),
        "inputs": inputs,
        "output": output,
    }


for name, options in heads.items():
    head = rdf.nn.LDAHead(6, 4, **options)
    for rows in torch.arange(60).split(30)[: 0 if name == "untrained" else 2]:
        head(features[rows], labels[rows].clamp(max=2 if name == "absent" else 3))
    store(name, head, options, features[:9])

solver = rdf.PRPNewton(1e-2, prp=rdf.PRP(), newton=rdf.Newton())
head = rdf.nn.LDAHead(6, 4, solver=solver, rtol=1e-5, adjoint=rdf.Adjoint(rtol=1e-4))
store("solver", head.fit(features, labels), None, features[:9])
subspace = rdf.nn.PrincipalSubspace(2)
subspace(features)
store("subspace", subspace, {}, features[:30])
store("mean", rdf.nn.KarcherMean(rdf.manifolds.SPD()), {}, points)
implicit = rdf.nn.ImplicitLayer(rdf.fields.Oja(points[0]), rdf.manifolds.Grassmann())
store("implicit", implicit, None, rdf.principal_subspace(points[0] + points[1] / 50, 2).x)
ball = rdf.nn.KarcherMean(geoopt.PoincareBall(0.5, learnable=True))
store("ball", ball, None, features[:9] / 100)
torch.save(cases, Path(__file__).with_name("format_1.pt"))
