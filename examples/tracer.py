"""Your own transport model on our matrices and fluxes: a tracer crosses a random aquifer.

The scheme is upwind finite volumes with implicit time steps, in metres and days.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import splu

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=160, help="along the flow; half as many across")
parser.add_argument("--samples", type=int, default=8)
args = parser.parse_args()

POROSITY, STEP, STEPS = 0.25, 10.0, 300

# SciPy solves on one rank, so under MPI each rank keeps the whole mesh and takes its own samples.
world = spde.world()
alone = world.Split(world.rank) if world.size > 1 else world
mesh = spde.Mesh.box(size=(200, 100), cells=(args.cells, args.cells // 2))
hierarchy = spde.Hierarchy.refine(mesh, levels=1, comm=alone)
sampler = spde.Sampler(hierarchy, spde.Matern(correlation_length=8), seed=4)
darcy = spde.Darcy(hierarchy, permeability=5, pressures={"xmin": 12, "xmax": 10})
matrices = spde.fem.matrices(hierarchy[0])
pores = POROSITY * matrices.W.diagonal()
on_boundary = matrices.labels > 0


def transport(theta):
    """The concentration in each cell after each step, and that of the water that leaves."""
    # A row for each cell and a column for each face: the water that leaves the cell through it.
    outward = matrices.B @ diags_array(darcy.solve(theta).flux)
    leaving, entering = outward.maximum(0), (-outward).maximum(0)
    # A face carries the concentration of the cell upstream. Water from outside has 1.
    advection = outward @ leaving.sign().T
    inflow, outflow = entering @ on_boundary, leaving @ on_boundary

    factor = splu((diags_array(pores / STEP) + advection).tocsc())
    history = np.zeros((STEPS + 1, len(pores)))
    for step in range(STEPS):
        history[step + 1] = factor.solve(pores / STEP * history[step] + inflow)
    return history, history @ outflow / outflow.sum()


mine = range(world.rank, args.samples, world.size)
curves = [transport(sampler.sample(index))[1] for index in mine]
curves = [curve for part in world.allgather(curves) for curve in part]

if world.rank == 0:
    days = STEP * np.arange(STEPS + 1)
    plume = transport(sampler.sample(0))[0][50]
    figure, axes = plt.subplots(1, 2, figsize=(13, 4), width_ratios=(3, 2), layout="constrained")
    spde.plot.field(hierarchy[0], plume, axes[0], label="concentration", cmap="Blues")
    axes[0].set(title=f"one sample after {days[50]:.0f} days", xlabel="x (m)", ylabel="y (m)")
    lines = axes[1].plot(days, np.transpose(curves), color="C0", alpha=0.6)
    lines[0].set_label("samples")
    axes[1].plot(days, transport(0)[1], "k--", label="uniform aquifer")
    axes[1].set(title="breakthrough at x = 200 m", xlabel="days", ylabel="concentration")
    axes[1].legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/tracer.png", dpi=130)
