"""Building AMGe levels, and ADS and AMS on them."""

import warnings

import numpy as np
from harness import check, gigabytes, isolated, median, spread, table, timed

import spdesampler as spde
from spdesampler.fem.family import FluxSpaceFamily


def build(cells):
    def levels(mesh):
        # Levels are lazy, so ask for the coarsest space, which needs all the others.
        hierarchy = spde.Hierarchy.agglomerate(mesh, 4)
        FluxSpaceFamily(np.eye(mesh.dimension)[None]).at(hierarchy[3].local)

    def mesh(counts):
        return spde.Mesh.triangulated_box((1,) * len(counts), counts, jitter=0.2)

    levels(mesh([4] * len(cells)))  # loads libraries and compiled kernels
    return {
        "times": [timed(levels, mesh(cells))[0] for _ in range(3)],
        "cells": mesh(cells).n_cells,
    }


def amge():
    """Four levels: METIS and the coarse spaces."""

    def rows():
        for kind, sizes in {
            "triangles": ((100, 150), (300, 500)),
            "tetrahedra": ((12, 12, 12), (24, 24, 30)),
        }.items():
            results = [isolated(build, size) for size in sizes]
            for r in results:
                more = r["cells"] == 10 * results[0]["cells"]
                ratio = f"{median(r['times']) / median(results[0]['times']):.1f}×" * more
                yield f"{r['cells']:,} {kind}", spread(r["times"]), gigabytes(r), ratio

    table(["Mesh", "Time", "Peak memory", "For ten times the cells"], rows())


def auxiliary(cells):
    warnings.filterwarnings("ignore", "With embedding")
    mesh = spde.Mesh.triangulated_box((1,) * len(cells), cells, jitter=0.2)
    levels = spde.Hierarchy.agglomerate(mesh, 3)
    paper, direct = (
        spde.Sampler(levels, spde.Matern(0.2), 0, "none", solver, tolerance=1e-9)
        for solver in ("ads", "cholesky")
    )
    gaps = [np.abs(paper.sample(0, each) - direct.sample(0, each)).max() for each in levels]
    result = {
        "cells": [level.n_cells for level in levels],
        "steps": [paper.iterations(level) for level in levels],
        "gap": max(levels.comm.allgather(max(gaps))),
    }
    return None if levels.comm.rank else result


def ads():
    """CG with ADS or AMS to 1e-9 on three agglomerated levels, from a zero start."""

    def row(kind, cells, ranks):
        r = isolated(auxiliary, cells, ranks=ranks)
        check(r["gap"] < 1e-5, f"Cholesky and CG differ by {r['gap']}")
        sizes, steps = (" / ".join(f"{n:,}" for n in r[key]) for key in ("cells", "steps"))
        return kind, sizes, ranks, steps, f"{r['gap']:.0e}"

    cases = ("Triangles, AMS", (150, 150)), ("Tetrahedra, ADS", (16, 16, 16))
    header = ["Mesh", "Cells", "Ranks", "Iterations", "Largest gap to Cholesky's field"]
    table(header, (row(*case, ranks) for case in cases for ranks in (1, 4)))
