"""P10, P50 and P90 of an aquifer's effective permeability, and the risk that it is low."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--rtol", type=float, default=0.02, help="of each quantile")
args = parser.parse_args()

mesh = spde.Mesh.box(size=(1000, 600), cells=(80, 48))
hierarchy = spde.Hierarchy.refine(mesh, levels=1).coarsened("auto")
sampler = spde.Sampler(hierarchy, spde.Matern(correlation_length=120, variance=0.5), seed=1)
darcy = spde.Darcy(hierarchy, permeability=20, inlet="xmin", outlet="xmax")

quantity = darcy.effective_permeability
result = spde.mlmc.estimate(sampler, quantity, rtol=args.rtol, quantiles=[0.1, 0.5, 0.9])
print(result)
risk = result.probability(below=12)

if hierarchy.comm.rank == 0:
    print(f"It is below 12 with the probability {risk.text}.")
    thresholds = np.linspace(0, 1.6 * result.quantile(0.9).value, 200)
    curve = result.probability(below=thresholds)
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.fill_between(thresholds, *curve.interval, alpha=0.3, linewidth=0)
    ax.plot(thresholds, curve.value)
    for each in result.quantiles:
        point = (each.value, each.at)
        ax.plot(*point, "ko")
        ax.annotate(f"{each.label} = {each.value:.1f}", point, (8, -12), textcoords="offset points")
    ax.set(xlabel="effective permeability", ylabel="probability of a lower value")
    ax.set_title("the distribution function, with its 95% band")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/quantiles.png", dpi=130)
