"""Flow against the paper's solver, the paper's iteration counts, and growth with size."""

import importlib
import warnings

import problems
from harness import (
    check,
    gigabytes,
    isolated,
    median,
    peak_bytes,
    side_by_side,
    spread,
    table,
    timed,
)

import spdesampler as spde


def solves(name, levels, solver):
    sampler, darcy = problems.build(name, levels, ("auto", solver))
    # A small problem loads the libraries and the compiled kernels.
    problems.build("cube", 3, ("auto", solver))[1].outflow(0)
    spde.Darcy(spde.Hierarchy.refine(spde.Mesh.box((1, 1), (4, 4)), 1), solver=solver).outflow(0)
    level = sampler.hierarchy[0]
    setup = timed(darcy.effective_permeability, 0)[0]
    runs = [timed(darcy.effective_permeability, theta) for theta in sampler.samples(range(7))]
    times, values = zip(*runs, strict=True)
    return {"setup": setup, "times": times, "values": values, "shape": problems.shape(level)}


def flow():
    """The effective permeability of a sample, with assembly."""

    def rows():
        for name, levels in [
            *((k, n) for k in (1, 85) for n in (1, 2, 3)),
            ("cube", 4),
            ("cube", 5),
        ]:
            ours, paper = side_by_side(solves, (name, levels, "auto"), (name, levels, "minres"))
            for a, b in zip(ours["values"], paper["values"], strict=True):
                check(abs(a / b - 1) < 1e-5, f"{a} and {b}")
            yield (
                f"{problems.title(name)}, {ours['shape']}",
                spread(ours["times"]),
                spread(paper["times"]),
                f"**{median(paper['times']) / median(ours['times']):.1f}×**",
                f"{ours['setup']:.1f} / {paper['setup']:.1f} s",
                f"{ours['bytes'] / 1e9:.2f} / {gigabytes(paper)}",
            )

    table(["Problem", "`auto`", "`minres`", "Lead", "Set-up", "Peak memory"], rows())


def counts(name, levels):
    sampler, darcy = problems.build(name, levels, problems.PAPER)
    rows = []
    for level in list(sampler.hierarchy)[::-1]:
        steps = []
        for index in range(2):
            theta = sampler.sample(index, level)
            steps.append((sampler.iterations(level), darcy.solve(theta, level).iterations))
        most = [max(column) for column in zip(*steps, strict=True)]
        rows.append([f"{problems.title(name)}, {problems.shape(level)}", *most])
    return {"rows": rows}


def iterations():
    """The iterations of the paper's solvers."""
    cases = ("cube", 5), (1, 3), (85, 3)
    rows = (row for case in cases for row in isolated(counts, *case)["rows"])
    table(["Problem", "CG with ADS or AMS", "MINRES"], rows)


def sized(work, n):
    def prepare(n):
        if work == "field on tetrahedra":
            mesh = spde.Mesh.triangulated_box((1, 1, 1), (n,) * 3, jitter=0.2)
        else:
            d = 2 if work == "field on a square" else 3
            mesh = spde.Mesh.box((1,) * d, (n,) * d)
        levels = spde.Hierarchy.refine(mesh, 1)
        sampler = spde.Sampler(levels, spde.Matern(max(0.1, 1.5 / n)))
        if work != "flow in a cube":
            return mesh, sampler.sample, range(12)
        return mesh, spde.Darcy(levels).effective_permeability, map(sampler.sample, range(6))

    # Libraries count as idle memory, also the one that only large grids load.
    importlib.import_module("spdesampler.solvers.cosines")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", spde.AccuracyWarning)
        _, task, inputs = prepare(9)
        task(next(iter(inputs)))
    idle = peak_bytes()
    mesh, task, inputs = prepare(n)
    times = [timed(task, item)[0] for item in inputs][1:]
    return {"cells": mesh.n_cells, "times": times, "used": peak_bytes() - idle}


def growth():
    """Ten times the cells."""

    def rows():
        for work, sizes in {
            "field on a square": (316, 1000),
            "field on a cube": (47, 101),
            "field on tetrahedra": (26, 56),
            "flow in a cube": (47, 101),
        }.items():
            small, large = side_by_side(sized, *((work, n) for n in sizes))
            yield (
                work,
                f"{small['cells']:,} → {large['cells']:,}",
                f"{spread(small['times'])} → {spread(large['times'])}",
                f"{median(large['times']) / median(small['times']):.1f}×",
                f"{small['used'] / 1e6:.0f} → {large['used'] / 1e6:.0f} MB",
                f"{large['used'] / small['used']:.1f}×",
            )

    table(["Work", "Cells", "One sample", "Growth", "Memory above idle", "Growth"], rows())
