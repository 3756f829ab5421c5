"""What observed pressures say about the field, by the multilevel ratio estimator.

The data come from a made-up truth with a barrier across the flow. The posterior finds it.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument(
    "--samples", type=int, nargs="+", default=(1000, 5000, 40000), help="finest first"
)
args = parser.parse_args()

hierarchy = spde.Hierarchy.refine(spde.Mesh.box(size=(2, 1), cells=(16, 8)), len(args.samples))
level = hierarchy[0]
sampler = spde.Sampler(hierarchy, spde.Matern(correlation_length=0.2))
darcy = spde.Darcy(hierarchy, inlet="xmin", outlet="xmax")

# The gauges read the mean pressure in a cell of the mesh, which is the same region on all levels.
gauges, noise = np.array([(0.44, 0.44), (0.94, 0.56), (1.44, 0.44)]), 0.12
observable = darcy.pressure_in(
    [lambda centers, at=at: np.abs(centers - at).max(axis=1) < 1 / 16 for at in gauges]
)
truth = 0.6 - 2.2 * np.exp(-(((level.centers[:, 0] - 1.2) / 0.25) ** 2))
data = observable(truth, level) + np.random.default_rng(1).normal(0, noise, len(gauges))

field = spde.mlmc.Field(lambda theta, level: theta)
result = spde.mlmc.posterior(
    sampler, field, observable=observable, data=data, noise=noise, samples=args.samples
)
print(result)

figure, axes = plt.subplots(1, 2, figsize=(13, 3.6), layout="constrained")
spde.plot.field(level, darcy.solve(truth).pressure, axes[0], label="pressure", cmap="YlGnBu")
spde.plot.field(level, result.mean[level.positions], axes[1], label="θ")

if hierarchy.comm.rank == 0:
    for ax in axes:
        ax.plot(*gauges.T, "o", color="black")
    for point, value in zip(gauges, data, strict=True):
        box = {"facecolor": "white", "boxstyle": "round"}
        axes[0].annotate(f"{value:.2f}", point, (-10, 12), textcoords="offset points", bbox=box)
    axes[0].set_title(f"the true pressure, and three readings with noise {noise}")
    axes[1].axvline(1.2, color="black", linestyle="--")
    axes[1].set_title("the posterior's mean, and the middle of the true barrier")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/posterior.png", dpi=130)
