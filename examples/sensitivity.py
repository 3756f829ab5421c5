"""One sample's noise under four covariances: the large features stay where they are."""

from pathlib import Path

import matplotlib.pyplot as plt

import spdesampler as spde

hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1000, 1000), (128, 128)), levels=1)
first = spde.Sampler(hierarchy, spde.Matern(50))
samplers = {
    "length 50": first,
    "length 100": first.with_covariance(spde.Matern(100)),
    "lengths 150 and 50": first.with_covariance(spde.Matern((150, 50))),
    "length 50, ν = 2": first.with_covariance(spde.Matern(50, nu=2)),
}
fields = [sampler.sample(0) for sampler in samplers.values()]

figure, axes = plt.subplots(2, 2, figsize=(8, 8), layout="constrained", sharex=True, sharey=True)
for ax, title, field in zip(axes.flat, samplers, fields, strict=True):
    spde.plot.field(hierarchy[0], field, ax, colorbar=False, cmap="RdBu_r", vmin=-3, vmax=3)
    ax.set_title(title)

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/sensitivity.png", dpi=130)
