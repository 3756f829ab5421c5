"""Real reservoirs: well rates beside OPM Flow's, and the cost of a field along Reek's layers."""

import os
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import spdesampler as spde

DATA = Path(os.environ.get("SPDESAMPLER_SHARED", "../shared")) / "data"
TO_METRIC = 0.00852702


def rate(mesh, injector, producer, make):
    places = (injector, 300), (producer, 200)
    wells = [spde.Well.column(mesh, *place, 0.1, pressure=p) for place, p in places]
    return TO_METRIC * make(spde.Hierarchy.refine(mesh, 1), wells).well_rates(0)[0]


def from_files(*files):
    return lambda levels, wells: spde.Darcy.from_deck(levels, files, wells=wells)


def rates(folder):
    """The reference is OPM Flow 2022.10 with one phase, 1 cP and no gravity."""
    spe9, grids = DATA / "spe9" / "SPE9_CP.DATA", DATA / "grids"
    reek = spde.Mesh.read(grids / "reek_sim.grdecl"), (8, 12), (32, 52)
    uniform, copies, sealing = (folder / name for name in ("k.inc", "copy.inc", "faults.inc"))
    uniform.write_text("EQUALS\nPERMX 100 /\nPERMY 100 /\nPERMZ 10 /\n/\n")
    copies.write_text("COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n")
    sealing.write_text("MULTFLT\n'*' 0.001 /\n/\n")
    real = grids / "reek_sim_permx.grdecl", copies
    rows = [
        ("SPE9", (spde.Mesh.read(spe9), (24, 25), (3, 3)), [spe9], 2173.5),
        ("Reek, k = (100, 100, 10)", reek, [uniform], 764.7),
        ("Reek, its own permeability", reek, real, 5032.9),
        (
            "The same, `MULTFLT` 0.001",
            reek,
            [*real, grids / "reek_sim_faults.grdecl", sealing],
            3996.1,
        ),
    ]
    print("| Model | m³/day | OPM Flow | Difference |\n|---|---|---|---|")
    for name, model, files, expected in rows:
        found = rate(*model, from_files(*files))
        print(f"| {name} | {found:,.0f} | {expected:,.0f} | {found / expected - 1:+.1%} |")


def fields():
    levels = spde.Hierarchy.refine(spde.Mesh.read(DATA / "grids" / "reek_sim.grdecl"), 1)
    print("\n| Lengths | Along the layers | In x, y, z | Ratio |\n|---|---|---|---|")
    for lengths in (1000, 1000, 5), (1000, 500, 5), (500, 500, 10):
        seconds = []
        for follow in (True, False):
            with warnings.catch_warnings():
                warnings.simplefilter("error" if follow else "ignore", spde.AccuracyWarning)
                sampler = spde.Sampler(levels, spde.Matern(lengths), follow_layers=follow)
            marks = [(sampler.sample(index), time.process_time())[1] for index in range(5)]
            seconds.append(np.diff(marks).min())
        ours, plain = seconds
        print(f"| {lengths} | {1e3 * ours:.1f} ms | {1e3 * plain:.0f} ms | {plain / ours:.0f}× |")


def reservoirs():
    """Well rates beside OPM Flow's, and fields along Reek's layers."""
    with tempfile.TemporaryDirectory() as folder:
        rates(Path(folder))
    fields()


if __name__ == "__main__":
    reservoirs()
