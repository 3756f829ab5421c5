"""Fields on a sphere and on a terrain. Distances are measured within the surface."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--subdivisions", type=int, default=5)
args = parser.parse_args()

n = 3 * 2**args.subdivisions
y, x = np.mgrid[0 : 1000 : (n + 1) * 1j, 0 : 1000 : (n + 1) * 1j].reshape(2, -1)
height = 130 * np.sin(x / 130) * np.cos(y / 190)
first = (np.arange(n) + (n + 1) * np.arange(n)[:, None]).reshape(-1, 1)
terrain = spde.Mesh.from_arrays(np.c_[x, y, height], first + np.array([0, 1, n + 2, n + 1]))

figure, axes = plt.subplots(1, 2, figsize=(11, 4.6), width_ratios=(2, 3), layout="constrained")
cases = (spde.Mesh.sphere(6371, args.subdivisions), 1200), (terrain, 70)
for ax, (mesh, length) in zip(axes, cases, strict=True):
    hierarchy = spde.Hierarchy.refine(mesh, levels=1)
    sampler = spde.Sampler(hierarchy, spde.Matern(length))
    theta = sampler.sample(0)
    spde.plot.field(hierarchy[0], theta, ax, colorbar=False, cmap="RdBu_r", vmin=-3, vmax=3)

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/surfaces.png", dpi=130)
