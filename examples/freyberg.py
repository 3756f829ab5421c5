"""Expected heads, and their spread, in the Freyberg aquifer: a MODFLOW 6 model, through FloPy.

--model names the folder of its mfsim.nam. Without it, a small made-up valley stands in.
Our flow is confined, so the saturated thickness is found once, for the model's own K, and kept.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--model", type=Path, metavar="DIR", help="the Freyberg model's folder")
parser.add_argument("--samples", type=int, default=400)
args = parser.parse_args()
try:
    import flopy
except ImportError:
    parser.error("this example needs FloPy: pip install 'spdesampler[modflow]'")


def stand_in():
    simulation = flopy.mf6.MFSimulation(verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    model = flopy.mf6.ModflowGwf(simulation)
    row, column = np.indices((1, 24, 12))[1:]
    outcrop = np.hypot((row - 9) / 2, column - 3) < 1.5
    flopy.mf6.ModflowGwfdis(
        model,
        nrow=24,
        ncol=12,
        delr=250,
        delc=250,
        top=35,
        botm=abs(column - 8),
        idomain=1 - outcrop,
    )
    flopy.mf6.ModflowGwfnpf(model, k=8e-5)
    flopy.mf6.ModflowGwfrcha(model, recharge=1.6e-9)
    river = [((0, r, 8), 20 - r / 4, 0.05, 10) for r in range(24)]
    flopy.mf6.ModflowGwfriv(model, stress_period_data=river)
    flopy.mf6.ModflowGwfchd(model, stress_period_data=[((0, 23, c), 15) for c in range(4, 8)])
    flopy.mf6.ModflowGwfwel(model, stress_period_data=[((0, 16, 5), -4e-3)])
    return model


title = "the Freyberg aquifer" if args.model else "a made-up stand-in for the Freyberg aquifer"
if args.model:
    model = flopy.mf6.MFSimulation.load(sim_ws=args.model, verbosity_level=0).get_model()
else:
    model = stand_in()
mesh = spde.Mesh.from_flopy(model.modelgrid, coordinates="map")
hierarchy = spde.Hierarchy.refine(mesh, levels=1)
level = hierarchy[0]


def active(array):
    return np.ravel(array)[mesh.modflow.indices]


def records(package):
    return model.get_package(package).stress_period_data.get_data(0)


k, top, bottom = map(active, (model.npf.k.array, model.dis.top.array, model.dis.botm.array))
recharge = active(model.get_package("rch").recharge.get_data(0))
pumping = np.zeros(mesh.modflow.shape)
for cell, rate, *_ in records("wel"):
    pumping[cell] += rate
sources = recharge / (top - bottom) + active(pumping) / mesh.volumes

# A well almost as wide as its cell holds the cell at its head. The river's bed conducts far better
# than the aquifer, so its cells are held too. As in MODFLOW, a constant head overrules the river.
held = {cell: head for package in ("riv", "chd") for cell, head, *_ in records(package)}
wells = [
    spde.Well.column(mesh, column + 1, row + 1, radius=100, pressure=head)
    for (_, row, column), head in held.items()
]
darcy = spde.Darcy(hierarchy, k, sources=sources, wells=wells)


def heads_for(theta):
    return level.comm.bcast(level.gather(darcy.solve(theta).pressure))


# Only the part of a cell beneath the water table conducts. That share multiplies K, as exp(θ) does.
confined = heads = heads_for(0)
for _ in range(30):
    wet = np.log(((heads - bottom) / (top - bottom)).clip(0.01, 1))
    before, heads = heads, heads_for(level.inherit(wet))
    if abs(heads - before).max() < 1e-3:
        break
else:
    raise SystemExit("The water table did not settle.")

sampler = spde.Sampler(hierarchy, spde.Matern(700, variance=0.3), seed=1, follow_layers=True)
head = spde.mlmc.Field(lambda theta, level: darcy.solve(theta + level.inherit(wet), level).pressure)
result = spde.mlmc.estimate(sampler, head, samples=[args.samples])
spread = np.sqrt(result.variance)

figure, axes = plt.subplots(1, 3, figsize=(12, 6), layout="constrained")
panels = {
    "K of one realization (m/day)": 86400 * level.inherit(k) * np.exp(sampler.sample(0)),
    "expected head (m)": level.inherit(result.mean),
    "standard deviation of the head (m)": level.inherit(spread),
}
for ax, (label, values), cmap in zip(
    axes, panels.items(), ("viridis", "GnBu", "OrRd"), strict=True
):
    ax.set_title(label)
    spde.plot.field(level, values, ax, axis="layer", cmap=cmap)

if hierarchy.comm.rank == 0:
    print(f"This is {title}: {mesh}")
    print(f"Expected heads are {result.mean.min():.2f} to {result.mean.max():.2f} m.")
    print(f"Their standard deviation is up to {spread.max():.2f} m.")
    for file in args.model.glob("*.hds") if args.model else ():
        theirs = active(flopy.utils.HeadFile(file).get_data())
        for name, ours in (("full", confined), ("saturated", heads)):
            miss = abs(ours - theirs)
            print(
                f"With the {name} thickness, heads at θ = 0 differ from {file.name} by "
                f"{miss.mean():.2f} m on average, and at most by {miss.max():.2f} m."
            )
    for ax in axes:
        ax.plot(*mesh.centers[active(pumping) < 0, :2].T, "kv", markersize=5)
    figure.suptitle(f"Heads in {title} (▼ pumping)")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/freyberg.png", dpi=130)
