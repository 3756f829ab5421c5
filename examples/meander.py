"""A correlation length, a direction and a variance that vary in space, as along a channel."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=120, help="across the valley")
args = parser.parse_args()


def channel(points):
    """1 on the channel's middle line, and 0 far from it."""
    x, y = points.T
    return np.exp(-(((y - 500 - 200 * np.sin(x / 200)) / 200) ** 2))


covariance = spde.Matern(
    correlation_length=lambda p: np.column_stack([40 + 120 * channel(p), np.full(len(p), 30)]),
    variance=lambda p: 0.2 + channel(p),
    rotation=lambda p: np.arctan(np.cos(p[:, 0] / 200)),
)
hierarchy = spde.Hierarchy.refine(spde.Mesh.box((2000, 1000), (2 * args.cells, args.cells)), 1)
sampler = spde.Sampler(hierarchy, covariance)

figure, ax = plt.subplots(figsize=(9, 4.4), layout="constrained")
spde.plot.field(hierarchy[0], sampler.sample(0), ax, label="θ", cmap="RdBu_r", vmin=-3, vmax=3)
x = np.linspace(0, 2000, 200)
ax.plot(x, 500 + 200 * np.sin(x / 200), "k--", linewidth=0.8)

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/meander.png", dpi=130)
