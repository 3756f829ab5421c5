"""Fields that honour measurements at wells, some exact and some noisy."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--samples", type=int, default=2000)
args = parser.parse_args()

hierarchy = spde.Hierarchy.refine(spde.Mesh.box(size=(1000, 1000), cells=96), levels=1)
level = hierarchy[0]
exact = np.array([(160, 210), (480, 160), (290, 530), (210, 830), (560, 740)])
noisy = np.array([(820, 290), (660, 460), (860, 810)])
exact_values, noisy_values = [1.8, -1.2, 0.4, -1.9, 1.5], [2.0, -1.0, -1.5]

sampler = (
    spde.Sampler(hierarchy, spde.Matern(correlation_length=120))
    .conditioned(exact, exact_values)
    .conditioned(noisy, noisy_values, standard_deviation=0.5)
)
fields = sampler.samples(range(args.samples))
at_wells = level.values_at(fields[0], exact)

figure, axes = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
style = {"label": "θ", "cmap": "RdBu_r", "vmin": -2.5, "vmax": 2.5}
spde.plot.field(level, fields[0], axes[0], **style)
spde.plot.field(level, fields.mean(axis=0), axes[1], **style)
spde.plot.field(level, fields.std(axis=0), axes[2], vmin=0, vmax=1.05)
titles = "one sample", f"mean of {args.samples:,} samples", "standard deviation"
for title, ax in zip(titles, axes, strict=True):
    ax.plot(*exact.T, "o", color="black", markerfacecolor="none", markersize=11, label="exact")
    ax.plot(*noisy.T, "s", color="black", markerfacecolor="none", markersize=11, label="± 0.5")
    ax.set(title=title, xlabel="x (m)", ylabel="y (m)")
axes[1].legend(loc="lower right")

if hierarchy.comm.rank == 0:
    print("measured:  ", np.array(exact_values), "\nin a sample:", at_wells.round(8))
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/conditioning.png", dpi=130)
