"""Problems whose fields and files are kept in `released/`, as commit a10282a made them.

With that commit's package on the path, `python tests/released_models.py` writes them again.
"""

import warnings
from pathlib import Path

import numpy as np
from grids import grdecl, layers

import spdesampler as spde
from spdesampler import Hierarchy, Matern, Mesh, Sampler

FOLDER = Path(__file__).parent / "released"


def _box():
    return Hierarchy.refine(Mesh.box((2, 1), (10, 6)), 2).coarsened(1, 4)


def _triangles(n=12):
    return Mesh.triangulated_box((1, 1), (n, n), jitter=0.2)


def _embedded():
    vertices, cells, _ = Mesh.triangulated_box((3, 3), (30, 30)).part().connectivity()
    inside = (np.abs(vertices[cells].mean(axis=1) - 1.5) < 0.4).all(axis=1)
    return Mesh.from_arrays(vertices, cells, attributes=2 - inside, domain=1)


def _corner_point():
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "grid.grdecl"
        path.write_text(grdecl(layers(5, 4, 3), np.arange(60) != 7, tilt=0.1))
        return Mesh.read(path)


ROUTES = {
    "box": lambda: Sampler(_box(), Matern(0.3, 2), seed=1, mean=0.5),
    "cube": lambda: Sampler(
        Hierarchy.refine(Mesh.box((1, 1, 1), (4, 3, 5)), 2), Matern((0.5, 0.4, 0.3)), seed=2
    ),
    "large box": lambda: Sampler(Hierarchy.refine(Mesh.box((1, 1), 200), 2), Matern(0.05), seed=3),
    "fractional": lambda: Sampler(_box(), Matern(0.3, nu=1.4), seed=4),
    "rotated": lambda: Sampler(_box(), Matern((0.5, 0.25), rotation=0.5), seed=5),
    "padded": lambda: Sampler(
        Hierarchy.refine(Mesh.box((1, 1), (8, 6), padding=1), 2), Matern(0.25), seed=6
    ),
    "no embedding": lambda: Sampler(_box(), Matern(0.3), seed=7, embedding="none"),
    "refined triangles": lambda: Sampler(Hierarchy.refine(_triangles(6), 2), Matern(0.3), seed=8),
    "agglomerated": lambda: Sampler(Hierarchy.agglomerate(_triangles(), 2), Matern(0.3), seed=9),
    "own cells": lambda: Sampler(
        Hierarchy.agglomerate(_triangles(), 2), Matern(0.3, nu=0.7), seed=10, embedding="none"
    ),
    "own embedding": lambda: Sampler(Hierarchy.agglomerate(_embedded(), 2), Matern(0.3), seed=11),
    "tetrahedra": lambda: Sampler(
        Hierarchy.refine(Mesh.triangulated_box((1, 1, 1), 2), 2), Matern(0.6), seed=12
    ),
    "corner point": lambda: Sampler(Hierarchy.refine(_corner_point(), 2), Matern(3), seed=13),
    "conditioned": lambda: Sampler(_box(), Matern(0.3), seed=14).conditioned(
        [(0.51, 0.52), (1.51, 0.21)], [1, -1], [0, 0.2]
    ),
    "Karhunen-Loeve": lambda: spde.KarhunenLoeve(
        Hierarchy.refine(Mesh.box((1.3, 1), (5, 3)), 2), Matern(0.5), seed=15
    ),
}


def fields(route):
    """Up to 50 values of a sample, of both members of a pair, and of a coarse sample."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", spde.AccuracyWarning)
        sampler = ROUTES[route]()
        drawn = sampler.sample(0), *sampler.sample_pair(2**33), sampler.sample(5, 1)
    levels = [sampler.hierarchy[index] for index in (0, 0, 1, 1)]
    whole = [level.comm.bcast(level.gather(v)) for level, v in zip(levels, drawn, strict=True)]
    return np.concatenate([values[:: 1 + len(values) // 50] for values in whole])


def flow():
    sampler = ROUTES["box"]()
    return sampler, spde.Darcy(sampler.hierarchy, 1 + np.arange(60) % 7, inlet="xmin")


def run(path, samples=(4, 6, 10)):
    sampler, darcy = flow()
    return spde.mlmc.estimate(sampler, darcy.effective_permeability, samples=samples, output=path)


def write_fields(path):
    sampler = ROUTES["box"]()
    spde.io.write_fields(path, sampler.hierarchy[0], sampler.sample(0), names="theta")


if __name__ == "__main__":
    values = {route: fields(route) for route in ROUTES}
    values["run"] = run(FOLDER / "run.h5").mean
    values["longer run"] = run(None, (6, 9, 14)).mean
    np.savez_compressed(FOLDER / "values.npz", **values)
    write_fields(FOLDER / "fields.h5")
    (FOLDER / "fields.xdmf").unlink()
