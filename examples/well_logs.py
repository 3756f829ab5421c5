"""A 3D field that passes through the logs of twelve wells."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde

hierarchy = spde.Hierarchy.refine(spde.Mesh.box((2000, 1000, 50), (80, 25, 50)), levels=1)
level = hierarchy[0]
covariance = spde.Matern(correlation_length=(300, 300, 4))

# The logs are read off a field of another seed, which plays the true reservoir.
truth = spde.Sampler(hierarchy, covariance, seed=1).sample(0)
wells = [(x, y) for x in (260, 710, 1010, 1710) for y in (180, 500, 820)]
points = np.array([(x, y, z + 0.5) for x, y in wells for z in range(50)])
logs = level.values_at(truth, points)

sampler = spde.Sampler(hierarchy, covariance).conditioned(points, logs)
fields = sampler.samples(range(2))

figure, axes = plt.subplots(3, figsize=(9, 7), layout="constrained", sharex=True)
for ax, field, title in zip(axes, [truth, *fields], ["truth", "sample 0", "sample 1"], strict=True):
    spde.plot.field(level, field, ax, axis="y", position=500, cmap="RdBu_r", vmin=-2.5, vmax=2.5)
    ax.vlines([x for x, y in wells if y == 500], 0, 50, color="black", linewidth=0.8)
    ax.set(title=title, aspect="auto")

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/well_logs.png", dpi=130)
