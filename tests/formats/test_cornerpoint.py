import numpy as np
import pytest
from grids import grdecl, layers
from hypothesis import given, settings
from hypothesis import strategies as st

import spdesampler as spde
from spdesampler.formats import grdecl as syntax
from spdesampler.formats import text as texts
from spdesampler.mesh.readers.cornerpoint import read_cornerpoint


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "grid.grdecl").write_bytes(text.encode(encoding))
        return read_cornerpoint(tmp_path / "grid.grdecl")

    return read


def volumes(grid):
    """Exact for parallelepipeds."""
    points = grid.vertices[grid.cells]
    return np.linalg.det(points[:, [1, 3, 4]] - points[:, :1])


@pytest.mark.parametrize("step", [(2, 3), (2, -3), (-2, 3), (-2, -3)])
@pytest.mark.parametrize("down", [1, -1])
def test_cells_are_positive_and_sides_point_outwards_for_any_handedness(read, step, down):
    grid = read(grdecl(down * layers(3, 2, 2), step=step, origin=(4.5e5, 6e6), tilt=0.25))
    assert (grid.dimensions, len(grid.vertices), len(grid.seams.cells)) == ((3, 2, 2), 36, 0)
    np.testing.assert_allclose(volumes(grid), 6)
    assert np.bincount(grid.boundary_attributes).tolist() == [0, 4, 4, 6, 6, 6, 6]
    faces = grid.vertices[grid.boundary] - grid.vertices.mean(axis=0)
    normals = np.cross(faces[:, 2] - faces[:, 0], faces[:, 3] - faces[:, 1])
    assert ((normals * faces.mean(axis=1)).sum(axis=1) > 0).all()
    for side, (axis, sign) in enumerate(zip([0, 1, 2], [*step, down], strict=True)):
        assert (normals[grid.boundary_attributes == 2 * side + 2, axis] * sign > 0).all()


@settings(max_examples=30)
@given(st.lists(st.booleans(), min_size=18, max_size=18).filter(any))
def test_active_cells_keep_their_order_and_place(tmp_path_factory, active):
    path = tmp_path_factory.getbasetemp() / "active.grdecl"
    path.write_text(grdecl(layers(3, 2, 3), active))
    grid = read_cornerpoint(path)
    assert grid.indices.tolist() == np.flatnonzero(active).tolist()
    expected = np.transpose(np.unravel_index(grid.indices, (3, 2, 3))[::-1]) + 0.5
    np.testing.assert_allclose(grid.vertices[grid.cells].mean(axis=1), expected)
    assert not len(grid.seams.cells)


def test_walls_of_a_hole_belong_to_no_side(read):
    grid = read(grdecl(layers(3, 3, 3), np.arange(27) != 13))
    assert np.bincount(grid.boundary_attributes).tolist() == [0] + [9] * 6


def test_a_fault_joins_the_cells_that_overlap(read):
    z = layers(3, 1, 2)
    z[:, :, :, :, 2] += 0.4
    assert read(grdecl(z)).seams.cells.tolist() == [[1, 2], [4, 2], [4, 5]]


@pytest.mark.parametrize(("throw", "named"), [(-0.4, True), (0.4, False)])
def test_fault_is_found_where_logical_neighbours_are_inactive(read, throw, named):
    z = layers(2, 1, 2)
    z[:, :, :, :, 1] += throw
    assert len(read(grdecl(z, [1, 0, 0, 1])).seams.cells) == named


def test_neighbours_across_a_pinched_layer_are_connected(read):
    z = layers(2, 1, 3)
    z[1, 1] -= 1
    z[2] -= 1
    with pytest.warns(spde.AccuracyWarning, match="2 active cells have no volume"):
        grid = read(grdecl(z))
    assert grid.indices.tolist() == [0, 1, 4, 5]
    assert (grid.cells[:2, 4:] == grid.cells[2:, :4]).all()
    assert not len(grid.seams.cells)


def test_gaps_are_bridged_but_barriers_are_not(read):
    z = layers(1, 1, 3)
    barrier = grdecl(z, [1, 0, 1])
    assert read(barrier).seams.cells.tolist() == []
    assert read(barrier + "PINCH\n1.5 /\n").seams.cells.tolist() == [[0, 1]]
    assert read(barrier + "PINCH\n1.5 GAP 0.5 /\n").seams.cells.tolist() == []
    z[1, 1] = z[1, 0]
    assert read(grdecl(z, [1, 0, 1])).seams.cells.tolist() == [[0, 1]]


def test_rounding_opens_no_fault(read):
    z = layers(2, 2, 2) + 2000
    z += np.random.default_rng(0).uniform(0, 1e-4, z.shape)
    assert not len(read(grdecl(z)).seams.cells)


PLAIN = grdecl(layers(2, 1, 1), [1, 1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        PLAIN.lower().replace("\n", "\r\n").replace(" ", "\t"),
        PLAIN.replace("\n", " -- Brønn's / ZCORN\n"),
        PLAIN.replace("0.0 " * 8, "8*0.0D+00 ").replace("\n/", "/ the end"),
        "Model 2 of Brønn\n\nNOECHO\nMAPUNITS\nMETRES /\nMAPAXES\n0 1 0 0 1 0 /\n" + PLAIN,
        PLAIN + "FAULTS\n'a/b' 1 1 1 1 1 1 X /\nF2 1 1 1 1 1 1 Y /\n/\nEND\nZCORN\n",
        PLAIN.replace("SPECGRID\n2 1 1 1 F", "DIMENS\n2 2*1") + "SKIP\nACTNUM\n0 0 /\nENDSKIP\n",
    ],
    ids=["windows", "comments", "repeats", "title", "faults", "skip"],
)
def test_spelling_does_not_matter(read, text, encoding):
    grid, clean = read(text, encoding), read(PLAIN)
    np.testing.assert_array_equal(grid.vertices[grid.cells], clean.vertices[clean.cells])


def test_includes_nest_and_may_come_from_windows(read, tmp_path):
    head, tail = PLAIN.split("ZCORN")
    (tmp_path / "Sub").mkdir()
    (tmp_path / "Sub/a--b.inc").write_text(head + "INCLUDE\n z.inc /\n")
    (tmp_path / "Sub/z.inc").write_text("ZCORN" + tail)
    assert len(read("INCLUDE\n'sub\\A--B.inc' /\n").cells) == 2


def test_limits_refuse_before_the_work(read, tmp_path, monkeypatch):
    for depth in range(40):
        (tmp_path / f"{depth}.inc").write_text(f"INCLUDE\n'{depth + 1}.inc' /\n" * 2)
    (tmp_path / "40.inc").touch()
    with pytest.raises(spde.InputError, match="depth of 32"):
        read("INCLUDE\n'0.inc' /\n")
    monkeypatch.setattr(syntax, "MAX_FILES", 100)
    with pytest.raises(spde.InputError, match="100 files"):
        read("INCLUDE\n'20.inc' /\n")
    monkeypatch.setattr(texts, "MAX_BYTES", 100)
    with pytest.raises(spde.InputError, match="limit"):
        read(PLAIN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN[:-30], "line 11: no / ends ZCORN"),
        (PLAIN.replace("0.0 ", "", 1), "ZCORN has 15 values"),
        (PLAIN.replace("0.0 ", "0,5 ", 1), "more than the 16"),
        (PLAIN.replace("0.0 ", "O.5 ", 1), "line 12: 'O.5'"),
        (PLAIN.replace("0.0 ", "nan ", 1), "line 12: 'nan'"),
        (PLAIN.replace("0.0 ", "99999999999999999999*1 ", 1), "repeat counts"),
        (PLAIN.replace("/\nZCORN", "ZCORN"), "no / ends COORD before ZCORN"),
        (PLAIN.replace("2 1 1 1", "90000 90000 90 1"), "limits"),
        (PLAIN.replace("1 F", "1 T"), "radial"),
        (PLAIN + "INCLUDE\n'grid.grdecl' /", "includes itself"),
        (PLAIN + "INCLUDE\n'gone.inc' /", "'gone.inc' is not found"),
        (PLAIN + "CARFIN\n'A' 1 1 1 1 1 1 2 2 2 /\nENDFIN", "CARFIN"),
        (PLAIN + "EQUALS\nACTNUM 0 /\n/", "no active cell"),
        ("DIMENS\n1 1 1 /\nDX\n1 /", "block-centred"),
        ("", "lacks SPECGRID"),
        ("\0\0\0\x10FILEHEAD\0\0\0dINTE", "not a text file"),
    ],
    ids=lambda value: value if len(value) < 30 and value.isprintable() else "",
)
def test_broken_grid_is_refused_with_its_cause(read, text, message):
    with pytest.raises(spde.InputError, match=message):
        read(text)


def test_inverted_cell_is_named(read):
    z = layers(3, 1, 1)
    z[0, 1, :, :, 2] = -1
    with pytest.raises(spde.InputError, match="I=3, J=1, K=1"):
        read(grdecl(z))


@settings(max_examples=150)
@given(st.integers(0, len(PLAIN)), st.integers(0, 9), st.text("/*'-,. \n09eAZ", max_size=4))
def test_damage_never_crashes(tmp_path_factory, at, cut, inserted):
    path = tmp_path_factory.getbasetemp() / "damaged.grdecl"
    path.write_text(PLAIN[:at] + inserted + PLAIN[at + cut :])
    try:
        assert np.isfinite(read_cornerpoint(path).vertices).all()
    except spde.InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize(
    ("name", "dimensions", "cells", "volume", "faulted"),
    [
        ("reek_sim.grdecl", (40, 64, 14), 35_812, 2.957091e9, True),
        ("SPE10MODEL1.GRDECL", (100, 1, 20), 2000, 3.125e6, False),
    ],
)
def test_published_grids_have_their_known_size(shared, name, dimensions, cells, volume, faulted):
    mesh = spde.Mesh.read(shared / "grids" / name)
    assert (mesh.cartesian[0], mesh.n_cells, mesh.unmatched) == (dimensions, cells, None)
    assert (mesh.graph().nnz > mesh.graph(across_faults=False).nnz) == faulted
    assert spde.Hierarchy.refine(mesh, 1)[0].volumes.sum() == pytest.approx(volume, rel=1e-4)


def test_spe10_model_1_has_its_known_effective_permeability(shared):
    mesh = spde.Mesh.read(shared / "grids/SPE10MODEL1.GRDECL")
    k = spde.io.read_permeability(shared / "grids/PERM_SPE10MODEL1.INC", mesh)
    darcy = spde.Darcy(spde.Hierarchy.refine(mesh, 1), k, inlet="xmin", outlet="xmax")
    assert darcy.solve(np.zeros(2000)).effective_permeability == pytest.approx(123.4782079, 1e-5)
