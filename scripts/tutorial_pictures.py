"""Draw docs/images by running the tutorial. Its own code saves all the pictures but the sphere."""

import contextlib
import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from PIL import Image

import torchrdf as rdf

DOCS = Path(__file__).resolve().parent.parent / "docs"
INK, PATH = "#1d3557", "#e4572e"
SHADES = LinearSegmentedColormap.from_list("shades", ["#f4faff", "#b9dcf2", "#84b8e4", "#5b8fd0"])


def camera(towards: torch.Tensor) -> torch.Tensor:
    """Rows that point right, up and at the viewer."""
    front = towards / towards.norm()
    right = torch.linalg.cross(torch.tensor([0.0, 0.0, 1.0]), front)
    right = right / right.norm()
    return torch.stack([right, torch.linalg.cross(front, right), front])


def draw_field(axis: Axes, tutorial: dict[str, Any], view: torch.Tensor) -> None:
    """Shade the near side by the field's length, and draw the streamlines of its negative."""
    ticks = torch.linspace(-1, 1, 401)
    across, up = torch.meshgrid(ticks, ticks, indexing="xy")
    depth = (1 - across**2 - up**2).clamp_min(0).sqrt()
    points = tutorial["sphere"].projx(torch.stack([across, up, depth], -1) @ view)
    field = torch.vmap(lambda x: tutorial["field"](x, tutorial["wind"]))
    flow = -field(points.view(-1, 3)).view_as(points) @ view.T
    length = flow.norm(dim=-1).numpy()
    outline = plt.Circle((0, 0), 1, fill=False, edgecolor=INK, linewidth=1.2, zorder=3)
    axis.add_patch(outline)
    shading = axis.imshow(length, SHADES, origin="lower", extent=(-1, 1, -1, 1))
    shading.set_clip_path(outline)
    u, v = (np.ma.masked_where(depth.numpy() == 0, flow[..., i].numpy()) for i in (0, 1))
    axis.streamplot(ticks.numpy(), ticks.numpy(), u, v, 1.1, 0.6, INK + "99", arrowsize=0.8)
    axis.set(xlim=(-1.03, 1.03), ylim=(-1.03, 1.03), aspect=1)
    axis.set_axis_off()


def draw_sphere(tutorial: dict[str, Any]) -> None:
    field, start, sphere, wind = (tutorial[name] for name in ("field", "start", "sphere", "wind"))
    steps = [start]
    solution = rdf.solve(field, start, sphere, args=(wind,), callback=lambda at: steps.append(at.x))
    path = torch.stack(steps)
    view = camera(solution.x + 0.55 * start)
    arcs = sphere.projx(path[:-1, None].lerp(path[1:, None], torch.linspace(0, 1, 30)[:, None]))

    figure = plt.figure(figsize=(10, 4), layout="constrained")
    globe, course = (part.subplots() for part in figure.subfigures(1, 2, width_ratios=[1, 1.15]))
    draw_field(globe, tutorial, view)
    dots = {"color": PATH, "markeredgecolor": "white", "zorder": 5}
    seen = (path @ view.T)[:, :2].numpy()
    globe.plot(*(arcs.flatten(0, 1) @ view.T)[:, :2].T, color=PATH, linewidth=2.5, zorder=4)
    globe.plot(*seen.T, "o", markersize=7, **dots)
    globe.plot(*seen[-1], "*", markersize=19, color="gold", markeredgecolor=INK, zorder=6)
    label = {"boxstyle": "round", "facecolor": "white", "edgecolor": "none", "alpha": 0.9}
    for text, point, offset in (("start", seen[0], (12, 0)), ("zero", seen[-1], (-8, -28))):
        globe.annotate(text, point, offset, textcoords="offset points", color=INK, bbox=label)

    course.semilogy(solution.history.residual, "o-", markersize=7, linewidth=2, **dots)
    course.set(xlabel="Step", ylabel="Length of the field")
    course.locator_params(axis="x", integer=True)
    course.spines[["top", "right"]].set_visible(False)
    course.grid(axis="y", alpha=0.25)
    figure.get_layout_engine().set(w_pad=0.1, h_pad=0.1)
    figure.savefig("sphere.png")


def main() -> None:
    tutorial: dict[str, Any] = {}
    text = (DOCS / "tutorial.md").read_text(encoding="utf-8")
    with contextlib.chdir(DOCS / "images"), plt.rc_context({"savefig.dpi": 140}):
        for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(block, tutorial)
        with plt.rc_context({"font.size": 12}):
            draw_sphere(tutorial)
        # A palette makes the files several times smaller.
        for file in Path().glob("*.png"):
            picture = Image.open(file).convert("RGB")
            picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3).save(file, optimize=True)


if __name__ == "__main__":
    main()
