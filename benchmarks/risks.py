"""Quantiles and probabilities: how often their intervals cover, and how soon they come.

Run alone, it takes `coverage` or `spe10`, the numbers of rows, and `--seeds`.
"""

import argparse
import math
import time
import warnings

import numpy as np
from harness import check, isolated, table
from intervals import estimates, local_mean, model, percent, samples
from scipy.special import ndtri

import spdesampler as spde

Q, TAIL = np.array([0.1, 0.5, 0.9]), 0.03
COVERAGE = [
    ("refined, `samples=[20, 100, 1000]`", True, {"samples": [20, 100, 1000]}),
    ('`"auto"`, `rtol=0.05` for the mean', False, {"rtol": 0.05}),
    ('`"auto"`, `rtol=0.08` for the three quantiles', False, {"rtol": 0.08, "quantiles": Q}),
]


def covered(name, refined, options, seeds):
    """The quantity is exp of a mean of θ, and so exactly lognormal."""
    sampler, _, deviation = model(embedding="none", refined=refined)
    truths, threshold = np.exp(deviation * ndtri(Q)), math.exp(-deviation * ndtri(TAIL))
    results = estimates(sampler, lambda *field: np.exp(local_mean(*field)), seeds, **options)
    covers, supported = [], []
    for result in results:
        quantiles, tail = result.quantile(Q), result.probability(above=threshold)
        low, high = np.c_[quantiles.interval, tail.interval]
        covers.append((low <= [*truths, TAIL]) & ([*truths, TAIL] <= high))
        supported.append(quantiles.supported.all())
    cheap = [len(result.levels) > 1 for result in results]
    return name, samples(results), *map(percent, (cheap, supported, *np.transpose(covers)))


def risk_coverage(places=(), seeds=200):
    """The share of the 95% intervals of quantiles and of a probability that hold the truth."""
    header = ["Levels and target", "Samples on the finest", "Multilevel", "Supported"]
    rows = [COVERAGE[place] for place in places] or COVERAGE
    table([*header, "P10", "P50", "P90", f"P = {TAIL}"], (covered(*row, seeds) for row in rows))


RTOL, ENDS = 0.02, np.array([0.1, 0.9])
REFINEMENTS = [1, 2, 3]


def spe10(levels, cheap, seed=0):
    """The model of examples/spe10_mlmc.py, and the time at which its set-up began."""
    warnings.simplefilter("ignore", spde.AccuracyWarning)
    permeability, began = spde.datasets.spe10(1), time.process_time()
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1200, 2200), (60, 220)), levels)
    hierarchy = hierarchy.coarsened("auto") if cheap else hierarchy
    darcy = spde.Darcy(hierarchy, permeability, inlet="ymin", outlet="ymax")
    return began, spde.Sampler(hierarchy, spde.Matern(100), seed), darcy.effective_permeability


def ours(levels, seed):
    began, sampler, quantity = spe10(levels, cheap=True, seed=seed)
    result = spde.mlmc.estimate(sampler, quantity, rtol=RTOL, quantiles=ENDS)
    seconds = time.process_time() - began
    return {
        "seconds": seconds,
        "converged": result.converged,
        "values": [each.value for each in result.quantiles],
        "errors": [each.standard_error for each in result.quantiles],
        "levels": [(each.cells, each.samples) for each in result.levels],
    }


def plain_run():
    """Plain Monte Carlo on the mesh, to the same tolerance."""
    began, sampler, quantity = spe10(1, cheap=False, seed=1000)
    result = spde.mlmc.monte_carlo(sampler, quantity, rtol=RTOL, quantiles=ENDS)
    return {
        "seconds": time.process_time() - began,
        "samples": result.levels[0].samples,
        "values": [each.value for each in result.quantiles],
        "errors": [each.standard_error for each in result.quantiles],
    }


def plain_cost(levels):
    """Plain Monte Carlo at its best: in batches, with neither a pilot nor any bookkeeping."""
    began, sampler, quantity = spe10(levels, cheap=False)
    quantity(sampler.sample(0))
    set_up, costs, count = time.process_time() - began, [], 32 // 2**levels
    for batch in range(1, 5):
        began = time.process_time()
        quantity.batch(sampler.samples(range(batch * count, (batch + 1) * count)))
        costs.append((time.process_time() - began) / count)
    return {"set_up": set_up, "cost": min(costs)}


def spe10_quantiles(places=(), seeds=3):
    """The CPU time to P10 and P90 of SPE10's effective permeability, against plain Monte Carlo."""
    plain = isolated(plain_run)
    print(f"\nPlain Monte Carlo on the mesh: {plain}")
    relative = np.divide(plain["errors"], plain["values"]).max()
    needed = plain["samples"] * (relative / (RTOL / math.sqrt(2))) ** 2

    def rows():
        for levels in [REFINEMENTS[place] for place in places] or REFINEMENTS:
            runs = [isolated(ours, levels, seed) for seed in range(seeds)]
            base, runs = isolated(plain_cost, levels), sorted(runs, key=lambda r: r["seconds"])
            for run in runs if levels == 1 else ():
                gaps = np.abs(np.subtract(run["values"], plain["values"]))
                check((gaps < 4 * np.hypot(run["errors"], plain["errors"])).all(), (run, plain))
            run, seconds = runs[len(runs) // 2], base["set_up"] + needed * base["cost"]
            yield (
                f"{run['levels'][0][0]:,}",
                *(f"{v:.3f} ± {e:.3f}" for v, e in zip(run["values"], run["errors"], strict=True)),
                f"{sum(each['converged'] for each in runs)} of {seeds}",
                ", ".join(f"{count:,} × {cells:,}" for cells, count in run["levels"]),
                f"{run['seconds']:.1f} s ({runs[0]['seconds']:.1f}–{runs[-1]['seconds']:.1f})",
                f"{seconds:,.0f} s",
                f"**{seconds / run['seconds']:.1f}×**",
            )

    header = ["Finest cells", "P10", "P90", "Converged", "Samples × cells", "Multilevel"]
    table([*header, f"Plain, {needed:,.0f} samples", "Lead"], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=["coverage", "spe10"])
    parser.add_argument("places", nargs="*", type=int, help="rows, from 0")
    parser.add_argument("--seeds", type=int, default=argparse.SUPPRESS)
    options = vars(parser.parse_args())
    {"coverage": risk_coverage, "spe10": spe10_quantiles}[options.pop("name")](**options)
