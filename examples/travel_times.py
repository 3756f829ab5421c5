"""How long does water take from a landfill to a pumping well, or else to the river?

In metres and days, the permeability is a hydraulic conductivity and the pressure a head.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, nargs="+", default=(80, 160, 800), help="finest first")
args = parser.parse_args()

mesh = spde.Mesh.box(size=(1000, 600), cells=(40, 24))
hierarchy = spde.Hierarchy.refine(mesh, levels=len(args.samples))
sampler = spde.Sampler(hierarchy, spde.Matern(correlation_length=70, variance=0.6), seed=2)
well = spde.Well((712, 312), radius=0.2, rate=-6)
darcy = spde.Darcy(hierarchy, permeability=8, pressures={"xmin": 30, "xmax": 26}, wells=[well])

y = np.linspace(110, 490, 20)
landfill = np.column_stack([np.full_like(y, 100), y])
days = darcy.travel_time(landfill, porosity=0.25)
result = spde.mlmc.estimate(sampler, days, samples=args.samples)
print(result)

theta = sampler.sample(0)
paths = darcy.paths(theta, landfill, porosity=0.25)
figure, axes = plt.subplots(1, 2, figsize=(12, 4.4), width_ratios=(2, 1), layout="constrained")
spde.plot.field(hierarchy[0], theta, axes[0], label="θ", cmap="RdYlBu_r")
spde.plot.paths(paths, axes[0], every=2 * 365.25)

if hierarchy.comm.rank == 0:
    axes[0].plot(*well.points[0], "o", color="white", markeredgecolor="black")
    axes[0].set(title="one sample, with a dot every two years", xlabel="x (m)", ylabel="y (m)")
    mean, spread = result.mean / 365.25, np.sqrt(result.variance) / 365.25
    axes[1].plot(mean, y, label="mean")
    axes[1].fill_betweenx(y, mean - spread, mean + spread, alpha=0.3, label="± standard deviation")
    for fate, marker, place in (("well", "ko", "well"), ("boundary", "k+", "river")):
        chosen = paths.fates == fate
        axes[1].plot(
            paths.times[chosen] / 365.25, y[chosen], marker, label=f"sample, to the {place}"
        )
    axes[1].set(xlabel="travel time (years)", ylabel="y of the start (m)", xlim=(0, None))
    axes[1].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/travel_times.png", dpi=130)
