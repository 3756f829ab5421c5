"""The variance on a disc, with and without embedding.

Solved on the domain alone, the SPDE doubles the variance at the boundary. The sampler warns
of that. The default embedding keeps it level.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import Delaunay

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--mesh", help="a 2D mesh file to use in place of the generated disc")
parser.add_argument("--domain", type=int, help="its domain's attribute, if it has an embedding")
parser.add_argument("--levels", type=int, default=3, help="refine the mesh LEVELS - 1 times")
parser.add_argument("--samples", type=int, default=4000)
args = parser.parse_args()

if args.mesh:
    mesh = spde.Mesh.read(args.mesh, domain=args.domain)
else:
    rings = [k / 6 * np.exp(2j * np.pi * np.arange(7 * k) / (7 * k)) for k in range(1, 7)]
    vertices = np.concatenate([[0], *rings]).view(float).reshape(-1, 2)
    mesh = spde.Mesh.from_arrays(vertices, Delaunay(vertices).simplices)
hierarchy = spde.Hierarchy.refine(mesh, args.levels)
level = hierarchy[0]
covariance = spde.Matern(correlation_length=np.ptp(mesh.bounds[:, 0]) / 8)

figure, axes = plt.subplots(1, 3, figsize=(13, 3.9), layout="constrained")
radius = level.gather(np.linalg.norm(level.centers - mesh.bounds.mean(axis=0), axis=1))
variances = {}
for embedding, ax in zip(("none", "auto"), axes[:2], strict=True):
    sampler = spde.Sampler(hierarchy, covariance, embedding=embedding)
    variance = sampler.samples(range(args.samples)).var(axis=0)
    spde.plot.field(level, variance, ax, label="variance", vmin=0.6, vmax=2.4)
    ax.set_title(f'embedding="{embedding}"')
    variances[embedding] = level.gather(variance)

if hierarchy.comm.rank == 0:
    for embedding, variance in variances.items():
        axes[2].plot(radius, variance, ".", markersize=2, label=f'"{embedding}"')
        centre, rim = variance[radius < 0.3 * radius.max()], variance[radius > 0.95 * radius.max()]
        print(f"{embedding}: variance {centre.mean():.2f} inside, {rim.mean():.2f} at the rim")
    axes[2].axhline(covariance.variance, color="black", linewidth=1, label="asked for")
    axes[2].set(xlabel="distance from the centre", title=f"each cell, {args.samples:,} samples")
    axes[2].legend(markerscale=5)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/disc_embedding.png", dpi=130)
