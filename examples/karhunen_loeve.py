"""Truncated Karhunen–Loève expansions beside the SPDE sampler, behind the same interface.

Truncation loses the small scales and their variance, and the two truncated expansions warn of it.
The SPDE sampler truncates nothing.
"""

from pathlib import Path

import matplotlib.pyplot as plt

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=48, help="the expansion's time grows as CELLS⁶")
args = parser.parse_args()

hierarchy = spde.Hierarchy.refine(spde.Mesh.box(size=(1, 1), cells=args.cells), levels=1)
level = hierarchy[0]
covariance = spde.Matern(correlation_length=0.1)
samplers = {
    "Karhunen–Loève, 20 terms": spde.KarhunenLoeve(hierarchy, covariance, terms=20),
    "Karhunen–Loève, 100 terms": spde.KarhunenLoeve(hierarchy, covariance, terms=100),
    "Karhunen–Loève, all terms": spde.KarhunenLoeve(hierarchy, covariance),
    "SPDE, with other noise": spde.Sampler(hierarchy, covariance),
}

figure, axes = plt.subplots(1, 4, figsize=(14, 3.8), layout="constrained")
variances = []
for (name, sampler), ax in zip(samplers.items(), axes, strict=True):
    fields = sampler.samples(range(1000))
    variances.append(level.comm.allreduce(fields.var(axis=0) @ level.volumes))
    style = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
    spde.plot.field(level, fields[0], ax, colorbar=ax is axes[-1], label="θ", **style)
    ax.set_title(f"{name}\nvariance {variances[-1]:.2f}")

if hierarchy.comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/karhunen_loeve.png", dpi=130)
