"""The boundary conditions, as a report tells them."""

import pytest

from spdesampler import Darcy, Hierarchy, Mesh, Well


@pytest.mark.parametrize(
    "options, words",
    [
        ({}, "pressure 1 on ymin; pressure 0 on ymax; closed elsewhere"),
        (
            {"inlet": "xmin", "pressures": {"xmin": 2.5, ("ymin", "ymax"): -1}},
            "pressure 2.5 on xmin; pressure -1 on ymin, ymax; closed elsewhere",
        ),
        ({"pressures": {"boundary": 3}}, "pressure 3 on boundary"),
        ({"wells": [Well((0.4, 0.4), 0.01, pressure=1)]}, "closed"),
    ],
)
@pytest.mark.parametrize("build", [Mesh.box, Mesh.triangulated_box])
def test_sides_are_told_with_their_pressures(build, options, words):
    darcy = Darcy(Hierarchy.refine(build((1, 1), (3, 3)), 1), **options)
    assert "; ".join(darcy.sides()) == words
