"""
A field of your own
===================

A robust centre for each species of iris in the Poincaré ball, as the zero of a short field.

The three species are one batch. The gradient reaches the ball's curvature, though the field gets no
argument for it. The plot shows two of the four coordinates. The data are R. A. Fisher's (1936).
"""

import argparse

import geoopt
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_iris

import torchrdf as rdf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--output", default="hyperbolic_field.png")
parser.add_argument("--quick", action="store_true", help="use ten flowers of each species")
options = parser.parse_args()

iris = load_iris()
flowers = torch.from_numpy(iris.data)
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
path = [start]
solution = rdf.solve(
    median_field, start, ball, args=(points,), callback=lambda progress: path.append(progress.x)
)
distance = ball.dist(solution.x[0], solution.x[2])
distance.backward()
print(f"steps for each species: {solution.steps.tolist()}")
print(f"distance from setosa to virginica: {distance:.4f}")
print(f"its gradient in the curvature's parameter: {ball.isp_c.grad:.4f}")

figure, (disc, course) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
disc.add_patch(plt.Circle((0, 0), 1, facecolor="whitesmoke", edgecolor="grey"))
for species, name in enumerate(iris.target_names):
    colour, way = f"C{species}", torch.stack(path)[:, species, 1:3].numpy(force=True)
    disc.scatter(*points[species, :, 1:3].numpy(force=True).T, s=10, color=colour, alpha=0.5)
    disc.plot(*way.T, color="black", linewidth=0.8)
    disc.plot(*way[-1], "*", color=colour, markersize=14, markeredgecolor="black")
    course.semilogy(solution.history.residual[:, species].numpy(), "o-", color=colour, label=name)
disc.set(title="Each centre, and the path to it", aspect=1, xlim=(-1.02, 1.02), ylim=(-1.02, 1.02))
disc.set(xlabel="Sepal width", ylabel="Petal length")
course.set(title="The solve", xlabel="Step", ylabel="Residual")
course.locator_params(axis="x", integer=True)
course.legend()
figure.savefig(options.output, dpi=110)
print(f"Saved {options.output}")
