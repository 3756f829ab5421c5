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

TARGETS = {"tetrahedra": 8e-4, "triangles": 6e-4, "irregular": 1.4e-3, "folded": 5e-3, "reek": 5e-3}
"""Relative standard errors. All but Reek's are chosen to take us about a minute."""

SMALL_SECONDS = 10
"""On the meshes in data/meshes, the target is the error that plain sampling reaches in this time.
The shorter a run, the more its pilot and the trial of the levels weigh."""

PLAIN_SHARE = 0.25
"""Plain Monte Carlo is timed for this share of our run's time."""

FRESH = 10**9
"""Samples from this one on are independent of the run's."""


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
    try:
        mesh.side(list(SIDES.values()))
    except spde.InputError:
        return mesh, field, {"pressures": {"boundary": 0}, "sources": 1}, "mean pressure"
    return mesh, field, SIDES, "outflow"


def model(name, cheap):
    mesh, field, flow, quantity = problem(name)
    began = time.process_time()
    levels = spde.Hierarchy.refine(mesh, 1)
    levels = levels.coarsened("auto") if cheap else levels
    sampler, darcy = spde.Sampler(levels, **field), spde.Darcy(levels, **flow)
    if quantity == "mean pressure":
        return began, sampler, darcy.pressure_in([np.ones(mesh.n_cells, bool)])
    return began, sampler, getattr(darcy, quantity)


def first(values):
    return float(np.ravel(values)[0])


class Plain:
    """Plain Monte Carlo at its best: in batches, with neither a pilot nor any bookkeeping."""

    def __init__(self, sampler, quantity):
        self.sampler, self.batch = sampler, quantity.batch
        self.count = min(2**17 // sampler.hierarchy[0].n_cells // 8 * 8, 400) or 1
        self.values, self.seconds = [], 0.0

    def take_batch(self):
        began, start = time.process_time(), FRESH + len(self.values)
        self.values += map(
            first, self.batch(self.sampler.samples(range(start, start + self.count)))
        )
        self.seconds += time.process_time() - began

    def clock(self):
        """The CPU time of everything else."""
        return time.process_time() - self.seconds

    def variance(self):
        """Where the samples are few, cheaper levels correct it. Each is solved for the noise of
        the one above, and then for many samples of its own."""
        count, sampler = len(self.values), self.sampler
        variance = np.var(self.values, ddof=1)
        for level in list(sampler.hierarchy)[1:] * (count < 2000):
            above = sampler.sample_pairs(range(FRESH, FRESH + count), level.index - 1)[1]
            count = min(max(count, 10**6 // level.n_cells), 5000)
            own = sampler.samples(range(FRESH, FRESH + count), level)
            more, fewer = (first(self.batch(f, level).var(axis=0, ddof=1)) for f in (own, above))
            variance *= more / fewer
        return variance


def set_up(name):
    """Plain Monte Carlo's time to its first value, and for a small mesh, the error to aim at."""
    warnings.simplefilter("ignore", spde.AccuracyWarning)
    began, sampler, quantity = model(name, cheap=False)
    plain = Plain(sampler, quantity)
    plain.batch(sampler.samples([0]))
    seconds, error = time.process_time() - began, TARGETS.get(name)
    if error is None:
        plain.take_batch()
        error = (plain.seconds / plain.count * plain.variance() / SMALL_SECONDS) ** 0.5
        error /= np.mean(plain.values)
    return {"seconds": seconds, "error": error}


def in_turns(name, error):
    """Our run, which stops now and then for a batch of plain samples, so both meet one speed."""
    warnings.simplefilter("ignore", spde.AccuracyWarning)
    began, sampler, quantity = model(name, cheap=True)
    plain = Plain(sampler, quantity)
    time.perf_counter = plain.clock  # by which the run times its samples

    def batch(fields, level):
        values = plain.batch(fields, level)
        if plain.seconds < PLAIN_SHARE * (plain.clock() - began):
            plain.take_batch()
        return values

    quantity.batch = batch
    # Half of the mean square error goes to sampling.
    result = spde.mlmc.estimate(sampler, quantity, rtol=error * 2**0.5)
    seconds = plain.clock() - began
    while len(plain.values) < 24:
        plain.take_batch()
    mean, error, variance = first(result.mean), first(result.standard_error), plain.variance()
    gap = abs(mean - np.mean(plain.values))
    check(gap < 4 * (variance / len(plain.values) + error**2) ** 0.5, f"{mean} is off by {gap}")
    return {
        "seconds": seconds,
        "cells": sampler.hierarchy[0].n_cells,
        "error": error / abs(mean),
        "sampling": plain.seconds / len(plain.values) * variance / error**2,
        "claimed": result.monte_carlo_seconds,
        "levels": [(each.cells, each.samples) for each in result.levels],
    }


def multilevel(names=(), errors=1.0):
    """The time to a standard error with `coarsened("auto")`, against plain Monte Carlo."""

    def row(name):
        start = isolated(set_up, name)
        run = isolated(in_turns, name, errors * start["error"])
        plain = start["seconds"] + run["sampling"]
        return (
            f"{name}, {run['cells']:,} cells",
            f"{run['error']:.2%}",
            ", ".join(f"{samples:,} × {cells:,}" for cells, samples in run["levels"]),
            f"{run['seconds']:.1f} s",
            f"{plain:,.1f} s",
            f"**{plain / run['seconds']:,.2f}×**",
            f"{run['claimed'] / run['sampling']:.2f}",
        )

    names = names or [*TARGETS, *sorted(path.name for path in (DATA / "meshes").glob("*"))]
    header = ["Mesh", "Error", "Samples × cells", '`"auto"`', "Plain", "Lead"]
    table([*header, "`monte_carlo_seconds` / plain"], map(row, names))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"{', '.join(TARGETS)}, or a file in data/meshes")
    parser.add_argument("--errors", type=float, default=1, help="a factor on the target errors")
    multilevel(**vars(parser.parse_args()))
