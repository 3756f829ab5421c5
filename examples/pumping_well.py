"""Darcy flow with boundary pressures and a source: a well pumps between two rivers.

In metres and days, the permeability is a hydraulic conductivity and the pressure a head.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, nargs="+", default=(40, 200, 2000), help="finest first")
args = parser.parse_args()

mesh = spde.Mesh.box(size=(1000, 600), cells=(50, 30))
hierarchy = spde.Hierarchy.refine(mesh, levels=len(args.samples))
sampler = spde.Sampler(hierarchy, spde.Matern(correlation_length=70, variance=0.6), seed=2)

# Sources are given on all cells of the mesh. The well takes 25 m³ a day from each metre of depth.
centers = mesh.centers
well = np.abs(centers - (600, 300)).max(axis=1) < 20
darcy = spde.Darcy(
    hierarchy,
    permeability=5,
    pressures={"xmin": 30, "xmax": 26},
    sources=np.where(well, -25 / 40**2, 0),
)

# The head is read in the cells of the mesh along a line, so it is a mean over the same regions
# on all levels. For single cells there is darcy.pressure_at(points).
x = np.arange(10, 1000, 20)
regions = [(centers[:, 0].round() == at) & (np.abs(centers[:, 1] - 300) < 20) for at in x]
result = spde.mlmc.estimate(sampler, darcy.pressure_in(regions), samples=args.samples)
print(result)

level, theta = hierarchy[0], sampler.sample(0)
flow = darcy.solve(theta)
figure, axes = plt.subplots(1, 2, figsize=(13, 4.2), width_ratios=(4, 3), layout="constrained")
spde.plot.field(level, flow.pressure, axes[0], label="head (m)", cmap="GnBu")
cells, velocity = level.gather(level.centers), level.gather(flow.velocity)

if hierarchy.comm.rank == 0:
    grid = (*level.shape[::-1], 2)
    lines = *cells.reshape(grid).transpose(2, 0, 1), *velocity.reshape(grid).transpose(2, 0, 1)
    axes[0].streamplot(*lines, color="0.2", linewidth=0.6, arrowsize=0.7)
    axes[0].plot(600, 300, "o", color="crimson")
    axes[0].set(title="one sample, with streamlines", xlabel="x (m)", ylabel="y (m)")
    spread = np.sqrt(result.variance)
    axes[1].plot(x, result.mean, label="mean")
    axes[1].fill_between(
        x, result.mean - spread, result.mean + spread, alpha=0.3, label="± standard deviation"
    )
    axes[1].plot((0, 1000), (30, 26), "k:", label="without the well")
    axes[1].set(title="head along y = 300 m", xlabel="x (m)", ylabel="head (m)", xlim=(0, 1000))
    axes[1].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/pumping_well.png", dpi=130)
