"""A measurement beside a sealing fault says nothing about the other side, except round its end."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde

mesh = spde.Mesh.box((1000, 800), (80, 64))
hierarchy = spde.Hierarchy.refine(mesh, levels=1)
level = hierarchy[0]

# On a mesh from a file, name the cells instead: barriers="fault", or barriers=7.
x, y = mesh.centers.T
fault = (abs(x - 400 - 0.3 * y) < 10) & (y < 600)
sampler = spde.Sampler(hierarchy, spde.Matern(120), barriers=fault)
measured = sampler.conditioned([(470, 400)], [2.5])
mean = measured.field(np.zeros(measured.noise_size()))

figure, axes = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
for ax, title, field in zip(axes, ["mean", "a sample"], [mean, measured.sample(0)], strict=True):
    spde.plot.field(level, field, ax, cmap="RdBu_r", vmin=-2.5, vmax=2.5, colorbar=ax is axes[1])
    ax.plot([400, 580], [0, 600], "k", linewidth=5)
    ax.plot(470, 400, "wo", markeredgecolor="black")
    ax.set_title(title)

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/barriers.png", dpi=130)
