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
from harness import check, isolated, table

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
    """The mesh, its levels, the options of the sampler and of the flow, and the quantity."""
    if name == "tetrahedra":
        mesh = spde.Mesh.triangulated_box((1, 1, 1), (25, 25, 24), jitter=0.2)
        return mesh, 1, {"covariance": spde.Matern(0.15)}, SIDES, "outflow"
    if name == "triangles":
        mesh = spde.Mesh.triangulated_box((1, 1), (212, 212), jitter=0.2)
        return mesh, 1, {"covariance": spde.Matern(0.15)}, SIDES, "outflow"
    if name == "irregular":
        return irregular(), 1, {"covariance": spde.Matern(0.2)}, SIDES, "outflow"
    if name == "folded":
        with tempfile.TemporaryDirectory() as folder:
            mesh = spde.Mesh.read(spde.datasets.folded_reservoir(Path(folder, "folded.grdecl")))
        flow = {"inlet": "ymin", "outlet": "ymax"}
        return mesh, 1, {"covariance": spde.Matern((600, 1800, 186))}, flow, "outflow"
    if name == "reek":
        mesh = spde.Mesh.read(DATA / "grids" / "reek_sim.grdecl")
        places = {(8, 12): 300, (32, 52): 200}
        flow = {
            "permeability": np.tile([100, 100, 10], (mesh.n_cells, 1)),
            "wells": [spde.Well.column(mesh, *at, 0.1, pressure=p) for at, p in places.items()],
        }
        field = {"covariance": spde.Matern((1000, 1000, 5)), "follow_layers": True}
        return mesh, 1, field, flow, "well_rates"
    mesh = spde.Mesh.read(DATA / "meshes" / name)
    field = {"covariance": spde.Matern(0.2 * np.ptp(mesh.bounds, axis=0).max())}
    return mesh, 1, field, SIDES, "outflow"


def model(name, cheap):
    mesh, count, field, flow, quantity = problem(name)
    began = time.process_time()
    levels = spde.Hierarchy.refine(mesh, count)
    levels = levels.coarsened("auto") if cheap else levels
    return began, spde.Sampler(levels, **field), getattr(spde.Darcy(levels, **flow), quantity)


def first(values):
    return float(np.ravel(values)[0])


def ours(name, error):
    warnings.simplefilter("ignore", spde.AccuracyWarning)
    began, sampler, quantity = model(name, cheap=True)
    # Half of the mean square error goes to sampling.
    result = spde.mlmc.estimate(sampler, quantity, rtol=error * 2**0.5, progress=False)
    seconds = time.process_time() - began
    # The coarsest level that follows the mesh closely gives a far better variance than a few
    # fine samples do, once it is scaled by the ratio of the two on the same noise.
    level = min(1, len(sampler.hierarchy) - 1)
    pairs = sampler.sample_pairs(range(32)) if level else [sampler.samples(range(32))] * 2
    fine, coarse = (quantity.batch(f, at) for f, at in zip(pairs, (0, level), strict=True))
    many = quantity.batch(sampler.samples(range(1500), level), level)
    return {
        "seconds": seconds,
        "cells": sampler.hierarchy[0].n_cells,
        "mean": first(result.mean),
        "error": first(result.standard_error),
        "variance": first(many.var(axis=0) * fine.var(axis=0) / coarse.var(axis=0)),
        "claimed": result.monte_carlo_seconds,
        "levels": [(each.cells, each.samples) for each in result.levels],
    }


def plain(name):
    """Plain Monte Carlo at its best: in batches, with neither a pilot nor any bookkeeping."""
    warnings.simplefilter("ignore", spde.AccuracyWarning)
    began, sampler, quantity = model(name, cheap=False)
    count = max(8, 2**16 // sampler.hierarchy[0].n_cells // 8 * 8)
    quantity(sampler.sample(0))
    set_up, costs, values = time.process_time() - began, [], []
    for batch in range(4):
        began = time.process_time()
        fields = sampler.samples(range(10**6 + batch * count, 10**6 + (batch + 1) * count))
        values += [first(value) for value in quantity.batch(fields)]
        costs.append((time.process_time() - began) / count)
    return {"set_up": set_up, "cost": min(costs), "mean": np.mean(values), "count": len(values)}


TARGETS = {"tetrahedra": 4e-4, "triangles": 4e-4, "irregular": 5e-4, "folded": 1e-3, "reek": 5e-3}
"""Relative standard errors. All but Reek's take us about a minute."""

SMALL_TARGET = 1e-3


def multilevel(names=(), errors=1.0):
    """The time to a standard error with `coarsened("auto")`, against plain Monte Carlo."""

    def rows():
        for name in names or [*TARGETS, *sorted(p.name for p in (DATA / "meshes").glob("*"))]:
            target = errors * TARGETS.get(name, SMALL_TARGET)
            run, base = isolated(ours, name, target), isolated(plain, name)
            spread = (run["variance"] / base["count"] + run["error"] ** 2) ** 0.5
            check(abs(run["mean"] - base["mean"]) < 4.5 * spread, (run, base))
            sampling = base["cost"] * run["variance"] / run["error"] ** 2
            yield (
                f"{name}, {run['cells']:,} cells",
                f"{run['error'] / abs(run['mean']):.3%}",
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
