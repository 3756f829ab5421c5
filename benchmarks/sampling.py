"""Fields: against other packages, against the paper's solver, and at large sizes."""

import functools
import importlib.util
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from harness import check, gigabytes, isolated, median, side_by_side, spread, table, timed

LENGTH = 0.05
BOXES = (1024, 1024), (1000, 1500), (2003, 1201), (128, 128, 128), (200, 150, 60), (211, 173, 97)
HARD_BOXES = (400, 4000), (100, 100, 300), (60, 220, 85)
"""A short axis in 2D, padding that differs on the two sides of an axis, and SPE10's cells."""

cpu_timed = functools.partial(timed, clock=time.process_time)


def _statistics(fields, cells):
    """Mean squares of increments over one and over three correlation lengths' worth of cells.

    Their difference is free of the variance within a cell, which cell averages lack. The
    increments are along the last axis of the fields, which has `cells` cells.
    """
    lags = round(LENGTH * cells), round(3 * LENGTH * cells)
    rows = [[np.mean((f[..., k:] - f[..., :-k]) ** 2) / 2 for k in lags] for f in fields]
    return np.diff(rows).ravel().tolist(), np.exp(-np.array(lags) / cells / LENGTH) @ [1, -1]


def _by_parafields(cells):
    sys.modules["mpi4py"] = None  # its wheel fails beside mpi4py
    import parafields

    def prepare():
        field = parafields.generate_field(cells, (1.0,) * len(cells), corrLength=LENGTH, seed=0)

        def draw(index):
            field.generate(seed=index)
            return field.evaluate()

        return draw

    return prepare


def _by_gaussianfft(cells):
    import gaussianfft

    def prepare():
        gaussianfft.seed(1)
        variogram = gaussianfft.variogram("exponential", *[3 * LENGTH] * 3)
        grid = [number for n in cells for number in (n, 1 / n)]
        return lambda index: gaussianfft.simulate(variogram, *grid)

    return prepare


def _by_us(cells, embedding):
    import spdesampler as spde

    def prepare():
        levels = spde.Hierarchy.refine(spde.Mesh.box((1,) * len(cells), cells), 1)
        sampler = spde.Sampler(levels, spde.Matern(LENGTH, nu=0.5), embedding=embedding)
        sampler.sample(0)
        return sampler.sample

    return prepare


def box_field(who, cells, count):
    """`who` is a peer or one of our embeddings. Times are the process's CPU time."""
    cells, peer = tuple(cells), {"parafields": _by_parafields, "gaussianfft": _by_gaussianfft}
    prepare = peer[who](cells) if who in peer else _by_us(cells, who)
    setup, draw = cpu_timed(prepare)
    times = []

    def fields():
        for index in range(1, count + 1):
            seconds, values = cpu_timed(draw, index)
            times.append(seconds)
            yield values.reshape(cells[::-1])

    observed, exact = _statistics(fields(), cells[0])
    return {"setup": setup, "times": times, "observed": observed, "exact": exact}


def tetrahedral_field(route, count):
    import spdesampler as spde

    warnings.filterwarnings("ignore", "With embedding")

    def prepare(n):
        levels = spde.Hierarchy.refine(
            spde.Mesh.triangulated_box((1,) * 3, (n,) * 3, jitter=0.2), 1
        )
        length = 2.6 / n
        if route == "GSTools":
            import gstools

            field = gstools.SRF(gstools.Exponential(dim=3, len_scale=length))

            def draw(indices):
                return [field(levels[0].centers.T, seed=index) for index in indices]
        else:
            embedding, solver = route
            draw = spde.Sampler(levels, spde.Matern(length), 0, embedding, solver).samples
        draw([0])
        return levels[0], draw

    prepare(3)  # loads libraries and compiled kernels
    setup, (level, draw) = cpu_timed(prepare, 26)
    batch = 32 if route == ["none", "auto"] else 1
    runs = [cpu_timed(draw, range(1 + batch * k, 1 + batch * (k + 1))) for k in range(count)]
    fields = np.vstack([values for _, values in runs])
    points = np.random.default_rng(0).uniform(0, 0.7, (9000, 3))
    near, far = (level.values_at(fields.T, points + np.array([x, 0, 0])) for x in (0.1, 0.3))
    start = level.values_at(fields.T, points)
    return {
        "setup": setup,
        "times": [seconds / batch for seconds, _ in runs],
        "observed": (((far - start) ** 2 - (near - start) ** 2).mean(axis=0) / 2).tolist(),
        "exact": np.exp(-1) - np.exp(-3),
        "first": fields[0, ::100].tolist(),
    }


def _check_covariance(*results):
    for result in results:
        mean = np.mean(result["observed"])
        error = np.std(result["observed"], ddof=1) / len(result["observed"]) ** 0.5
        check(abs(mean - result["exact"]) < 4 * error + 0.01, f"{mean} for {result['exact']}")


def _row(work, name, theirs, ours, fast=None):
    def lead(result):
        return f"{median(theirs['times']) / median(result['times']):.1f}×"

    return (
        work,
        name,
        *(spread(result["times"]) for result in (theirs, ours)),
        f"**{lead(ours)}**",
        lead(fast) if fast else "",
        f"{theirs['setup']:.1f} / {ours['setup']:.1f} s",
        f"{theirs['bytes'] / 1e9:.2f} / {gigabytes(ours)}",
    )


def _installed(*names):
    found = [name for name in names if importlib.util.find_spec(name)]
    for name in sorted(set(names) - set(found)):
        print(f"{name} is not installed; `pip install '.[peers]'` adds it.")
    return found


def _box_rows(installed):
    for cells in BOXES[0], BOXES[3]:
        isolated(box_field, "auto", cells, 1)  # compiles the kernels, if that is still to do
    for cells in BOXES + HARD_BOXES:
        rivals = ["gaussianfft", "parafields"][: 1 + (len(set(cells)) == 1)]
        if rivals := [name for name in rivals if name in installed]:
            cases = [(who, cells, 7) for who in ("auto", "fast", *rivals)]
            ours, fast, *theirs = results = side_by_side(box_field, *cases)
            _check_covariance(*results)
            for name, result in zip(rivals, theirs, strict=True):
                yield _row(" × ".join(map(str, cells)), name, result, ours, fast)


def _mesh_rows(installed):
    if "gstools" in installed:
        ours, theirs = side_by_side(tetrahedral_field, (["auto", "auto"], 7), ("GSTools", 7))
        _check_covariance(ours, theirs)
        yield _row("105,456 tetrahedra", "GSTools", theirs, ours)
    ours, theirs = side_by_side(tetrahedral_field, *((["none", s], 7) for s in ("auto", "ads")))
    check(np.allclose(ours["first"], theirs["first"], 0, 1e-4), "Cholesky and ADS")
    yield _row("the same, no embedding", '`solver="ads"`', theirs, ours)


def peers():
    """Fields against gaussianfft, parafields, GSTools and the paper's solver."""
    installed = _installed("gaussianfft", "parafields", "gstools")
    header = ["Cells", "Peer", "Its sample", "Ours", "Lead", 'With `"fast"`']
    rows = itertools.chain(_box_rows(installed), _mesh_rows(installed))
    table([*header, "Set-up, its / ours", "Memory, its / ours"], rows)


def largest_field():
    import spdesampler as spde

    # The paper's domain and its padding, in as many cells; our own padding comes on top.
    levels = spde.Hierarchy.refine(spde.Mesh.box((1400, 2400), (11712, 20096)), 1)
    sampler = spde.Sampler(levels, spde.Matern(100))
    first = cpu_timed(sampler.sample, 0)[0]
    seconds, field = cpu_timed(sampler.sample, 1)
    return {
        "first": first,
        "next": seconds,
        "cells": field.size,
        "square": field @ field / field.size,
    }


def largest():
    """The paper's largest field, on one core."""
    r = isolated(largest_field)
    check(0.5 < r["square"] < 1.6, f"a mean square of {r['square']}")
    row = f"{r['cells']:,}", f"{r['first']:.0f} s", f"{r['next']:.0f} s", gigabytes(r)
    table(["Cells", "First sample", "Next sample", "Peak memory"], [row])


def startup():
    """Importing the package and drawing a first field."""
    scripts = {
        "NumPy, `scipy.sparse` and `scipy.fft`": "import numpy, scipy.sparse, scipy.fft",
        "spdesampler and a 100 × 100 sample": "import spdesampler as s; s.Sampler(s.Hierarchy"
        ".refine(s.Mesh.box((1, 1), (100, 100)), 1), s.Matern(0.1)).sample(0)",
    }
    runs = [
        [timed(subprocess.check_call, [sys.executable, "-c", code])[0] for code in scripts.values()]
        for _ in range(11)
    ]
    times = np.transpose(runs[1:])
    table(
        ["A new process that imports", "Time", "Ratio"],
        [
            (name, spread(t), f"{median(t) / median(times[0]):.2f}")
            for name, t in zip(scripts, times, strict=True)
        ],
    )


def first_run():
    """The wait for Numba: a new process without any compiled kernel, and the next one."""
    field = "s.Sampler(h, s.Matern(0.05, nu=0.5)).sample(0)"
    flow = f"s.Darcy(h).effective_permeability({field}, h[0])"
    cases = {
        "a field on 1024²": ((1024,) * 2, field),
        "a field on 128³": ((128,) * 3, field),
        "a field and its flow on 128²": ((128,) * 2, flow),
        "a field and its flow on 32³": ((32,) * 3, flow),
    }
    source = Path(importlib.util.find_spec("spdesampler").origin).parent

    def row(name):
        cells, work = cases[name]
        mesh = f"s.Mesh.box({(1,) * len(cells)}, {cells})"
        code = f"import spdesampler as s; h = s.Hierarchy.refine({mesh}, 1); {work}"
        with tempfile.TemporaryDirectory() as folder:
            # Kernels are found by the path of their source, so a copy has none.
            shutil.copytree(
                source, Path(folder, source.name), ignore=shutil.ignore_patterns("*.nb?")
            )
            settings = {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": folder, "SPDESAMPLER_QUIET": "1"}
            times = [os.times()]
            for _ in range(2):
                subprocess.check_call([sys.executable, "-c", code], env=os.environ | settings)
                times.append(os.times())
        return name, *(f"{t:.1f} s" for t in np.diff(times, axis=0)[:, 2:4].sum(axis=1))

    table(["CPU time of", "First run", "Next run"], map(row, cases))


def square_field(kind, n):
    import spdesampler as spde

    levels = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (n, n)), 1)

    def prepare():
        sampler = getattr(spde, kind)(levels, spde.Matern(0.1))
        sampler.sample(0)
        return sampler

    try:
        setup, sampler = timed(prepare)
    except spde.ResourceError:
        return {}
    return {"setup": setup, "times": [timed(sampler.sample, index)[0] for index in range(5)]}


def karhunen_loeve():
    """Where the Karhunen–Loève sampler stops being usable."""

    def cells(result):
        if "setup" not in result:
            return "refused: no memory", "", ""
        return (
            f"{result['setup']:.2g} s",
            f"{1e3 * median(result['times']):.2g} ms",
            gigabytes(result),
        )

    kinds = "KarhunenLoeve", "Sampler"
    table(
        ["Cells", "KL set-up", "sample", "memory", "SPDE set-up", "sample", "memory"],
        (
            (f"{n}²", *(cell for kind in kinds for cell in cells(isolated(square_field, kind, n))))
            for n in (32, 48, 64, 80, 256)
        ),
    )
