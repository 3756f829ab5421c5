"""Facies and porosity from one Gaussian field, each conditioned in its own units."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde

hierarchy = spde.Hierarchy.refine(spde.Mesh.box((2000, 1000), (160, 80)), levels=1)
level = hierarchy[0]
gaussian = spde.Sampler(hierarchy, spde.Matern((150, 50)))
wells = np.array([(305, 205), (705, 805), (1105, 405), (1405, 705), (1805, 305)])

# Shale, silt and sand are 0, 1 and 2.
seen = [2, 0, 1, 2, 0]
rock = gaussian.transformed(spde.transforms.facies([0.3, 0.2, 0.5])).conditioned(wells, seen)

cores = np.random.default_rng(0).beta(2, 9, 500)
measured = [0.31, 0.04, 0.12, 0.27, 0.06]
porosity = gaussian.transformed(spde.transforms.histogram(cores)).conditioned(wells, measured)

fields = rock.sample(0), porosity.sample(0)
figure, axes = plt.subplots(2, figsize=(8, 7.5), layout="constrained")
spde.plot.field(level, fields[0], axes[0], label="facies", cmap=plt.get_cmap("cividis", 3))
spde.plot.field(level, fields[1], axes[1], label="porosity")
for ax in axes:
    ax.plot(*wells.T, "o", color="red", markerfacecolor="none", markersize=10)

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/facies.png", dpi=130)
