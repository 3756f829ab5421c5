"""One sample of a 3D field on three levels of a corner-point grid.

The default is a generated folded reservoir with the extent of the paper's SAIGUP model. As there,
the covariance is exponential. One level refines the grid and one agglomerates it.

`--cells 40 120 20 --correlation-length 100 --refinements 2` gives the paper's levels, with five
million cells on the finest. Those layers are too thin for the surrounding box, and the sampler
warns of it.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import PolyCollection

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("grid", nargs="?", help="a GRDECL file to use in place of the generated one")
parser.add_argument("--cells", type=int, nargs=3, default=(40, 120, 2), help="if generated")
parser.add_argument("--refinements", type=int, default=1, choices=(0, 1, 2), help="levels above it")
parser.add_argument("--correlation-length", type=float, nargs="+", default=[200], help="1 or 3")
args = parser.parse_args()

comm, path = spde.world(), args.grid or "output/folded_reservoir.grdecl"
if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    if not args.grid:
        spde.datasets.folded_reservoir(path, args.cells, overwrite=True)
comm.barrier()

mesh = spde.Mesh.read(path)
hierarchy = spde.Hierarchy.refine(mesh, 1 + args.refinements).coarsened(2 - args.refinements)
sampler = spde.Sampler(hierarchy, spde.Matern(np.squeeze(args.correlation_length), nu=0.5))

noise, fields = sampler.noise(0), []
for level in hierarchy:
    if level.index > 0:
        noise = sampler.coarsen_noise(noise, level.index - 1)
    fields.append(sampler.field(noise, level))

figure, axes = plt.subplots(3, 2, figsize=(14, 7.8), layout="constrained")
colours = {"cmap": "Spectral_r", "norm": plt.Normalize(-2.5, 2.5)}
for level, theta, (above, section) in zip(hierarchy, fields, axes, strict=True):
    spde.plot.field(level, theta, section, axis="x", label="θ", **colours)
    vertices, cells, _, owners = level.outline()
    pieces = comm.gather((vertices[cells[:, :4]], theta[owners]))
    if comm.rank == 0:
        # The cells' lids are painted from the deepest up, which leaves the top in view.
        lids, values = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(-lids[..., 2].mean(axis=1))
        top = PolyCollection(lids[order][..., [1, 0]], array=values[order], aa=False, **colours)
        above.add_collection(top)
        above.axhline(mesh.bounds[:, 0].mean(), color="black", linewidth=0.7)
        above.set(xlim=mesh.bounds[:, 1], ylim=mesh.bounds[:, 0], xlabel="y", ylabel="x")
        above.set(aspect="equal", title=f"level {level.index}, {level.n_cells:,} cells, from above")
        section.set(aspect="auto", title="section along the line")

if comm.rank == 0:
    print(hierarchy)
    figure.savefig("output/reservoir.png", dpi=130)
