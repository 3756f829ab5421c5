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


def section(theta, level):
    """The mean of θ in each of 16 strips across the flow."""
    strip = (8 * level.centers[:, 0]).astype(int)
    return level.comm.allreduce(np.bincount(strip, 8 * theta * level.volumes, minlength=16))


result = spde.mlmc.posterior(
    sampler, section, observable=observable, data=data, noise=noise, samples=args.samples
)
print(result)

figure, axes = plt.subplots(1, 2, figsize=(13, 3.9), width_ratios=(4, 3), layout="constrained")
spde.plot.field(level, darcy.solve(truth).pressure, axes[0], label="pressure", cmap="YlGnBu")
true_section = section(truth, level)

if hierarchy.comm.rank == 0:
    axes[0].plot(*gauges.T, "o", color="crimson")
    for point, value in zip(gauges, data, strict=True):
        box = {"facecolor": "white", "boxstyle": "round"}
        axes[0].annotate(f"{value:.2f}", point, (-10, 12), textcoords="offset points", bbox=box)
    axes[0].set_title(f"the true pressure, and three readings with noise {noise}")
    x = (np.arange(16) + 0.5) / 8
    axes[1].plot(x, true_section, "k--", label="truth")
    axes[1].axhline(0, color="0.5", label="prior mean")
    axes[1].errorbar(x, result.mean, result.interval[1] - result.mean, label="posterior mean")
    axes[1].set(xlabel="x", ylabel="θ, averaged over y", title="bars: 95% for the sampling error")
    axes[1].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/posterior.png", dpi=130)
