"""A field of one's own: a robust centre of the iris flowers in the Poincaré ball."""

import argparse

import geoopt
import torch
from sklearn.datasets import load_iris

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="use ten flowers of each species")
options = parser.parse_args()

flowers = torch.from_numpy(load_iris().data)
flowers = ((flowers - flowers.mean(0)) / 3).reshape(3, 50, 4)[:, : 10 if options.quick else 50]
ball = geoopt.PoincareBall(torch.tensor(1.0, dtype=torch.float64), learnable=True)
points = ball.expmap0(flowers)


def median_field(x: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
    """Each point pulls with about the same strength, however far away it is."""
    x = x[:, None]
    pulls = ball.logmap(x, points)
    return -(pulls / (ball.inner(x, pulls, keepdim=True) + 0.01).sqrt()).mean(1)


start = torch.zeros(3, 4, dtype=torch.float64)
print(rdf.check_field(median_field, start, ball, args=(points,)))
solution = rdf.solve(median_field, start, ball, args=(points,))
distance = ball.dist(solution.x[0], solution.x[2])
distance.backward()
print(f"steps for each species: {solution.steps.tolist()}")
print(f"distance from setosa to virginica: {distance:.4f}")
print(f"its gradient in the curvature's parameter: {ball.isp_c.grad:.4f}")
