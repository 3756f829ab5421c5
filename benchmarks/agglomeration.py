"""Building AMGe levels."""

import numpy as np
from harness import gigabytes, isolated, median, spread, table, timed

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
