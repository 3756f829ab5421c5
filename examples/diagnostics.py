"""MLMC that refines until the bias is small enough, checked against plain Monte Carlo."""

from pathlib import Path

import matplotlib.pyplot as plt

import spdesampler as spde
from spdesampler import cli

parser = cli.ArgumentParser(description=__doc__)
parser.add_argument("--rtol", type=float, default=0.004)
parser.add_argument("--plain", type=int, default=400, help="samples for plain Monte Carlo")
args = parser.parse_args()

mesh = spde.Mesh.box(size=(1, 1), cells=8)
covariance = spde.Matern(correlation_length=0.08, variance=2)
hierarchy = spde.Hierarchy.refine(mesh, levels=2)
darcy = spde.Darcy(hierarchy, inlet="xmin", outlet="xmax")
quantity = darcy.effective_permeability

sampler = spde.Sampler(hierarchy, covariance)
result = spde.mlmc.estimate(
    sampler, quantity, rtol=args.rtol, max_levels=6, select_levels=False, progress=True
)
print(result)

# An independent check on the finest level that MLMC reached.
finest = spde.Hierarchy.refine(mesh, levels=result.levels[0].depth + 1)
plain = spde.mlmc.monte_carlo(
    spde.Sampler(finest, covariance, seed=1), quantity, samples=args.plain
)

figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
title = f"started with {len(hierarchy)} levels, ended with {len(result.levels)}"
spde.plot.levels(result, axes[:, :2], title=title)

if hierarchy.comm.rank == 0:
    estimates, costs = axes[:, 2]
    for place, run in enumerate((result, plain)):
        estimates.errorbar(place, run.mean, run.interval[1] - run.mean, fmt="o", capsize=6)
    names = f"MLMC\n{result.core_seconds:.1f} s", f"plain\n{plain.core_seconds:.1f} s"
    estimates.set_xticks((0, 1), names)
    estimates.set(xlim=(-0.6, 1.6), ylabel="effective permeability", title="95% intervals")
    seconds = result.core_seconds, result.monte_carlo_seconds
    costs.bar_label(
        costs.bar(("MLMC", "plain, predicted"), seconds, color=("C0", "C1")), fmt="%.1f"
    )
    costs.margins(y=0.1)
    costs.set(ylabel="core seconds", title="cost of MLMC's standard error")
    print(f"plain Monte Carlo  {plain.mean:.4f} ± {plain.standard_error:.4f}")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/diagnostics.png", dpi=130)
