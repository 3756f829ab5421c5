"""Rasters and GSLIB grids."""

import numpy as np
import pytest

import spdesampler as spde
from spdesampler import io

pytestmark = pytest.mark.filterwarnings("error")

BOX = spde.Mesh.box((10, 15), (2, 3), origin=(200, -5))
K = [1.5, 2, 3, 4, 5, 0]
ROWS = "5 0\n3 4\n1.5 2\n"
HEADER = "ncols 2\nnrows 3\nxllcorner 200\nyllcorner -5\ncellsize 5\n"
COLUMN = "\n".join(map(str, K))


@pytest.mark.parametrize(
    "text",
    [
        HEADER + ROWS,
        HEADER.upper() + "NODATA_value  -3.4028234663852886e+38\n" + ROWS.replace("\n", " "),
        HEADER + "nodata_value nan\n" + ROWS.replace(".", ","),
        "nrows 3\nncols 2\nxllcenter 202.5\nyllcenter -2.5\ndx 5\ndy 5\n" + ROWS,
        "ncols 3\nnrows 4\nxllcorner 195\nyllcorner -5\ncellsize 5\nNODATA_value -1\n"
        "-1 9 9\n9 5 0\n-1 3 4\n9 1.5 2\n",
        "north: 10\nsouth: -5\neast: 210\nwest: 200\nrows: 3\ncols: 2\n" + ROWS,
        "DSAA\n2 3\n202.5 207.5\n-2.5 7.5\n0 5\n1.5 2\n3 4\n5 0\n",
        "A realization\n1\nPermeability, mD\n" + COLUMN,
        "\n1\nvalue\n1.5 2 3\n4 5 0\n",
        "grid (2x3x1)\n1\nperm\n" + COLUMN,
        "SGSIM\n 1 2 3 1 202.5 -2.5 0.5 5 5 1 1\nvalue\n" + COLUMN,
        "Wider\n1 3 3 1 202.5 -2.5 0 5 5 1\nk\n1.5\n2\n-999\n3\n4\n-999\n5\n0\n-999\n",
        "Points\n3\nY location\nX location\nK\n"
        + "".join(f"{y} {x} {k}\n" for (x, y), k in zip(BOX.centers[::-1], K[::-1], strict=True)),
    ],
    ids=range(13),
)
def test_every_form_gives_the_same_map(save, text):
    assert io.read_permeability(save(text), BOX).tolist() == K


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + ROWS.replace("3", "-9999"), r"NODATA at 1 .*\[202.5, 2.5\]"),
        (HEADER + "NODATA_value 4\n" + ROWS, r"NODATA at 1 .*\[207.5, 2.5\]"),
        (HEADER + "NODATA_value -3.40282346639e38\n" + ROWS.replace("3", "-3.402823e38"), "NODATA"),
        (HEADER.replace("200", "0") + ROWS, r"covers \[0, 10\] × \[-5, 10\].*origin"),
        (HEADER + ROWS[:-6], "4 values.*2 columns and 3 rows"),
        (HEADER.replace("cellsize 5\n", "") + ROWS, "no cellsize"),
        (HEADER + ROWS.replace("4", "four"), "'four' is not a number"),
        ("Title\n1\nperm\n" + COLUMN.replace("3", "-999"), "line 6: -999 is a code"),
        ("Title\n1\nperm\n" + COLUMN + "\n" + COLUMN, "2 realizations"),
        ("Title\n1 3 2 1\nperm\n" + COLUMN, r"grid of \(3, 2, 1\)"),
        ("Title\n1\nporosity\n" + COLUMN, "'porosity'"),
        ("Title\n2\nkx\nky\n" + "1 2\n" * 5 + "1\n", "line 10: this row has 1 fields"),
    ],
    ids=range(12),
)
def test_a_map_that_does_not_fit_is_refused(save, text, message):
    with pytest.raises(spde.InputError, match=message):
        io.read_permeability(save(text), BOX)


def test_a_raster_is_sampled_at_the_centres_of_any_mesh(save):
    mesh = spde.Mesh.triangulated_box((12, 6), (9, 7), jitter=0.5)
    rows = "\n".join(" ".join(str(10 * j + i) for i in range(4)) for j in (2, 1, 0))
    path = save(f"ncols 4\nnrows 3\nxllcorner 0\nyllcorner 0\ndx 3\ndy 2\n{rows}", "k.asc")
    expected = np.floor(mesh.centers / (3, 2)) @ (1, 10)
    np.testing.assert_array_equal(io.read_property(path, mesh, "MEAN"), expected)


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (spde.Mesh.box((10, 15), (1, 1), origin=(200, -5)), "about 6 values in each cell"),
        (spde.Mesh.box((10, 15), (2, 3), origin=(201, -5)), "same number of cells"),
        (spde.Mesh.box((10, 15, 1), (2, 3, 2), origin=(200, -5, 0)), "every depth"),
    ],
)
def test_a_doubtful_fit_draws_a_warning(save, mesh, message):
    with pytest.warns(spde.AccuracyWarning, match=message):
        io.read_permeability(save(HEADER + ROWS), mesh)
