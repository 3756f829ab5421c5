"""Fit a variogram to measurements with GSTools, then sample fields that honour them.

Needs `pip install gstools`.
"""

from pathlib import Path

import gstools
import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde

hierarchy = spde.Hierarchy.refine(spde.Mesh.box((2000, 2000), (128, 128)), levels=1)
level = hierarchy[0]

# The measurements are read off a field with a length of 80, which plays the true aquifer.
points = np.random.default_rng(0).uniform(0, 2000, (600, 2))
values = level.values_at(spde.Sampler(hierarchy, spde.Matern(80), seed=1).sample(0), points)

lags, variogram = gstools.vario_estimate(points.T, values, np.linspace(0, 600, 21))
model = gstools.Matern(dim=2)
model.fit_variogram(lags, variogram, nugget=False, nu=1)

covariance = spde.Matern.from_gstools(model)
theta = spde.Sampler(hierarchy, covariance).conditioned(points, values).sample(0)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
left.plot(lags, variogram, "o", label="measured")
left.plot(lags, model.variogram(lags), label=f"fitted: 1/κ = {covariance.lengths(2)[0]:.0f}")
left.set(xlabel="distance", ylabel="variogram", ylim=0)
left.legend()
spde.plot.field(level, theta, right, label="θ", cmap="RdBu_r", vmin=-3, vmax=3)
right.plot(*points.T, "k.", markersize=2)

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/variogram.png", dpi=130)
