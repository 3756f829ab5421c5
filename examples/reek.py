"""Expected well rates in a faulted reservoir, with a field that follows the layers.

Give Equinor's Reek grid and its permeability, as the xtgeo test data have them:

    python examples/reek.py reek_sim.grdecl reek_sim_permx.grdecl

Without them, a small generated reservoir stands in.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("grid", nargs="?", help="reek_sim.grdecl")
parser.add_argument("permx", nargs="?", help="reek_sim_permx.grdecl (default: 100 mD)")
parser.add_argument("--rtol", type=float, default=0.02)
args = parser.parse_args()

comm, path = spde.world(), args.grid or "output/stand_in.grdecl"
if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    if not args.grid:
        print("No grid was given, so this is a generated stand-in and not Reek.")
        spde.datasets.folded_reservoir(path, (10, 20, 4), overwrite=True)
comm.barrier()

mesh = spde.Mesh.read(path)
columns, across = (((8, 12), (32, 52)), 5) if args.grid else (((4, 5), (7, 16)), 60)
permx = spde.io.read_permeability(args.permx, mesh) if args.permx else np.full(mesh.n_cells, 100)
wells = [
    spde.Well.column(mesh, *columns[0], radius=0.1, pressure=300, name="injector"),
    spde.Well.column(mesh, *columns[1], radius=0.1, pressure=200, name="producer"),
]

hierarchy = spde.Hierarchy.refine(mesh, levels=1).coarsened("auto")
sampler = spde.Sampler(hierarchy, spde.Matern((1000, 1000, across)), follow_layers=True)
# With Darcy's constant, mD, m, bar and 1 cP give m³ per day.
darcy = spde.Darcy(hierarchy, 0.00852702 * permx[:, None] * [1, 1, 0.1], wells=wells)
result = spde.mlmc.estimate(sampler, darcy.well_rates, rtol=args.rtol)
print(result)

level, theta = hierarchy[0], sampler.sample(0)
shown = {"θ, sample 0": theta, "its pressure in bar": darcy.solve(theta).pressure}
shown = {name: level.gather(values) for name, values in shown.items()}
if comm.rank == 0:
    (nx, ny, _), indices = mesh.cartesian
    top = np.unique(indices % (nx * ny), return_index=True)[1]
    figure, axes = plt.subplots(1, 2, figsize=(11, 5.5), layout="constrained")
    for ax, (name, values) in zip(axes, shown.items(), strict=True):
        contours = ax.tricontourf(*mesh.centers[top, :2].T / 1000, values[top], 24)
        figure.colorbar(contours, label=name, shrink=0.8)
        for well in wells:
            place = well.points[0, :2] / 1000
            ax.plot(*place, "o", color="white", markeredgecolor="black")
        ax.set(aspect="equal", xlabel="km", ylabel="km")
    error = result.standard_error[0]
    figure.suptitle(f"Top layer. The injector takes {result.mean[0]:,.0f} ± {error:,.0f} m³/day")
    figure.savefig("output/reek.png", dpi=130)
