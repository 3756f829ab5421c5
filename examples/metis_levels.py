"""One sample on four METIS levels of the paper's 2D domain, all from the same noise."""

from pathlib import Path

import matplotlib.pyplot as plt

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, nargs=2, default=(400, 736), metavar=("NX", "NY"))
args = parser.parse_args()

mesh = spde.Mesh.box(size=(1200, 2200), cells=args.cells)
hierarchy = spde.Hierarchy.agglomerate(mesh, levels=4, ratio=8)
sampler = spde.Sampler(hierarchy, spde.Matern(correlation_length=100), seed=1)

figure, axes = plt.subplots(2, 4, figsize=(12, 8.2), height_ratios=(11, 6), layout="constrained")
window = 48 * 1200 / args.cells[0]
noise, fields = sampler.noise(0), []
for level, (whole, detail) in zip(hierarchy, axes.T, strict=True):
    if level.index > 0:
        noise = sampler.coarsen_noise(noise, level.index - 1)
    fields.append(sampler.field(noise, level))
    style = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
    spde.plot.field(level, fields[-1], whole, colorbar=level.index == 3, label="θ", **style)
    whole.add_patch(plt.Rectangle((0, 0), window, window, fill=False))
    whole.set(title=f"level {level.index}: {level.n_cells:,} cells", xlabel="x (ft)")
    whole.set(ylabel="" if level.index else "y (ft)")
    spde.plot.agglomerates(level, detail, fill=level.index > 0, linewidth=0.2 + 0.25 * level.index)
    detail.set(xlim=(0, window), ylim=(0, window), title="cells in the marked corner")
    detail.set(xlabel="x (ft)", ylabel="" if level.index else "y (ft)")

if hierarchy.comm.rank == 0:
    print(hierarchy)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/metis_levels.png", dpi=130)
