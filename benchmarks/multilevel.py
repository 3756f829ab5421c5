"""The time to a standard error with `coarsened("auto")`, against plain Monte Carlo.

Times are CPU seconds on one core. Ours cover everything after the mesh is read: the levels, the
set-up, the pilot and the run. Plain Monte Carlo's is its set-up, plus its measured cost for a
sample times variance / error², with the error that our run reached.

Run alone, it takes the names of rows, and `--errors 2` doubles every target, which quarters the
sampling. The set-up then weighs more, so the leads are lower.
"""

import argparse
import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from harness import check, isolated, table, use_cpu_time

import spdesampler as spde

DATA = Path(os.environ.get("SPDESAMPLER_SHARED", Path(__file__).parents[2] / "shared"), "data")
SIDES = {"inlet": "xmin", "outlet": "xmax"}


def irregular():
    """An L-shaped block with a tunnel, bent, in tetrahedra that shrink towards one end."""
    box = spde.Mesh.triangulated_box((1, 1, 1), (17, 17, 17), jitter=0.25)
    (vertices, cells, _), (x, y, z) = box.part().connectivity(), box.centers.T
    kept = ~((x > 0.55) & (y > 0.5)) & (np.hypot(x - 0.3, z - 0.5) > 0.16)
    x, y, z = vertices.T
    x = (x + x**2) / 2
    bent = np.column_stack([x, y + 0.2 * np.sin(3 * x), z * (1 - 0.3 * x) + 0.15 * y**2])
    return spde.Mesh.from_arrays(bent, cells[kept])


def problem(name):
    """The mesh, the options of the sampler and of the flow, and the quantity."""
    if name == "tetrahedra":
        mesh = spde.Mesh.triangulated_box((1, 1, 1), (25, 25, 24), jitter=0.2)
        return mesh, {"covariance": spde.Matern(0.15)}, SIDES, "outflow"
    if name == "triangles":
        mesh = spde.Mesh.triangulated_box((1, 1), (212, 212), jitter=0.2)
        return mesh, {"covariance": spde.Matern(0.15)}, SIDES, "outflow"
    if name == "irregular":
        return irregular(), {"covariance": spde.Matern(0.2)}, SIDES, "outflow"
    if name == "folded":
        with tempfile.TemporaryDirectory() as folder:
            mesh = spde.Mesh.read(spde.datasets.folded_reservoir(Path(folder, "folded.grdecl")))
        flow = {"inlet": "ymin", "outlet": "ymax"}
        return mesh, {"covariance": spde.Matern((600, 1800, 186))}, flow, "outflow"
    if name == "reek":
        mesh = spde.Mesh.read(DATA / "grids" / "reek_sim.grdecl")
        places = {(8, 12): 300, (32, 52): 200}
        flow = {
            "permeability": np.tile([100, 100, 10], (mesh.n_cells, 1)),
            "wells": [spde.Well.column(mesh, *at, 0.1, pressure=p) for at, p in places.items()],
        }
        field = {"covariance": spde.Matern((1000, 1000, 5)), "follow_layers": True}
        return mesh, field, flow, "well_rates"
    mesh = spde.Mesh.read(DATA / "meshes" / name)
    field = {"covariance": spde.Matern(0.2 * np.ptp(mesh.bounds, axis=0).max())}
    return mesh, field, SIDES, "outflow"


def model(name, cheap):
    mesh, field, flow, quantity = problem(name)
    began = time.process_time()
    levels = spde.Hierarchy.refine(mesh, 1)
    levels = levels.coarsened("auto") if cheap else levels
    return began, spde.Sampler(levels, **field), getattr(spde.Darcy(levels, **flow), quantity)


def first(values):
    return float(np.ravel(values)[0])


def ours(name, error):
    use_cpu_time()
    warnings.simplefilter("ignore", spde.AccuracyWarning)
    began, sampler, quantity = model(name, cheap=True)
    # Half of the mean square error goes to sampling.
    result = spde.mlmc.estimate(sampler, quantity, rtol=error * 2**0.5)
    return {
        "seconds": time.process_time() - began,
        "cells": sampler.hierarchy[0].n_cells,
        "mean": first(result.mean),
        "error": first(result.standard_error),
        "claimed": result.monte_carlo_seconds,
        "levels": [(each.cells, each.samples) for each in result.levels],
    }


def plain(name):
    """Plain Monte Carlo at its best: in batches, with neither a pilot nor any bookkeeping."""
    warnings.simplefilter("ignore", spde.AccuracyWarning)
    began, sampler, quantity = model(name, cheap=False)
    cells = sampler.hierarchy[0].n_cells
    count = 2**17 // cells // 8 * 8 or 4
    quantity(sampler.sample(0))
    set_up, costs, values = time.process_time() - began, [], []
    for start in range(FRESH, FRESH + 6 * count, count):
        began = time.process_time()
        values += map(first, quantity.batch(sampler.samples(range(start, start + count))))
        costs.append((time.process_time() - began) / count)
    mean, variance = np.mean(values), np.var(values, ddof=1)
    if len(values) < 1000:
        variance *= _variance_ratio(name, len(values))
    return {
        "set_up": set_up,
        "cost": min(costs),
        "mean": mean,
        "variance": variance,
        "count": len(values),
    }


def _variance_ratio(name, count):
    """The true variance over that of `count` fresh samples, as cheaper levels show it.

    Each level is solved for the noise of the one above, and then for many samples of its own.
    """
    _, sampler, quantity = model(name, cheap=True)
    ratio = 1.0

    def variance(fields, level):
        return first(quantity.batch(fields, level).var(axis=0, ddof=1))

    for level in list(sampler.hierarchy)[1:]:
        above = sampler.sample_pairs(range(FRESH, FRESH + count), level.index - 1)[1]
        count = min(max(count, 10**6 // level.n_cells), 20_000)
        own = sampler.samples(range(FRESH, FRESH + count), level)
        ratio *= variance(own, level) / variance(above, level)
    return ratio


FRESH = 10**9
"""Samples from this one on are independent of the run's."""

TARGETS = {"tetrahedra": 8e-4, "triangles": 6e-4, "irregular": 1.4e-3, "folded": 3e-3, "reek": 5e-3}
"""Relative standard errors. All but Reek's are chosen to take us about a minute."""

SMALL_TARGET = 1e-3


def multilevel(names=(), errors=1.0):
    """The time to a standard error with `coarsened("auto")`, against plain Monte Carlo."""

    def rows():
        for name in names or [*TARGETS, *sorted(p.name for p in (DATA / "meshes").glob("*"))]:
            target = errors * TARGETS.get(name, SMALL_TARGET)
            run, base = isolated(ours, name, target), isolated(plain, name)
            spread = (base["variance"] / base["count"] + run["error"] ** 2) ** 0.5
            check(abs(run["mean"] - base["mean"]) < 4 * spread, (run, base))
            sampling = base["cost"] * base["variance"] / run["error"] ** 2
            yield (
                f"{name}, {run['cells']:,} cells",
                f"{run['error'] / abs(run['mean']):.2%}",
                ", ".join(f"{samples:,} × {cells:,}" for cells, samples in run["levels"]),
                f"{run['seconds']:.1f} s",
                f"{base['set_up'] + sampling:,.0f} s",
                f"**{(base['set_up'] + sampling) / run['seconds']:,.1f}×**",
                f"{run['claimed'] / sampling:.2f}",
            )

    header = ["Mesh", "Error", "Samples × cells", '`"auto"`', "Plain", "Lead"]
    table([*header, "`monte_carlo_seconds` / plain"], rows())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"{', '.join(TARGETS)}, or a file in data/meshes")
    parser.add_argument("--errors", type=float, default=1, help="a factor on the target errors")
    multilevel(**vars(parser.parse_args()))
