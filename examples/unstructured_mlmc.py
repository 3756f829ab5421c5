"""MLMC on one unstructured mesh, whose coarse levels come from agglomeration."""

from pathlib import Path

import matplotlib.pyplot as plt

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=96, help="even; level 0 has 2 CELLS² triangles")
parser.add_argument("--rtol", type=float, default=0.02)
args = parser.parse_args()

mesh = spde.Mesh.triangulated_box(size=(1, 1), cells=args.cells // 2, jitter=0.5)
# One level of refinement above the mesh measures the bias.
hierarchy = spde.Hierarchy.refine(mesh, levels=2).coarsened(2, ratio=5)
sampler = spde.Sampler(hierarchy, spde.Matern(correlation_length=0.1))
darcy = spde.Darcy(hierarchy, inlet="xmin", outlet="xmax")

# All four levels are kept, for the plots, even if the coarsest does not pay.
result = spde.mlmc.estimate(
    sampler, darcy.effective_permeability, rtol=args.rtol, select_levels=False, progress=True
)
print(result)

figure, axes = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
for index, theta, ax in zip((2, 3), sampler.sample_pair(0, level=2), axes[:, 0], strict=True):
    spde.plot.field(hierarchy[index], theta, ax, label="θ", cmap="RdBu_r", vmin=-3, vmax=3)
    spde.plot.agglomerates(hierarchy[index], ax, fill=False, linewidth=0.4)
    ax.set_title(f"a pair's member on level {index}")
title = f"effective permeability {result.mean:.3f} ± {result.standard_error:.3f}"
spde.plot.levels(result, axes[:, 1:], title=title)

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/unstructured_mlmc.png", dpi=130)
