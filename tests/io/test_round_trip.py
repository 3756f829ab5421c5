"""A VTK file comes back from `write_fields` as it went in, judged by VTK's own reader."""

import contextlib

import h5py
import numpy as np
import pytest
import vtk_files as vtk
from numpy.testing import assert_allclose, assert_array_equal

import spdesampler as spde
from spdesampler import io
from spdesampler.io import source
from spdesampler.parallel import world

pytestmark = pytest.mark.parallel
PLANES = {"xz": ((1, 0, 0), (0, 0, 1)), "zy": ((0, 0, 1), (0, 1, 0))}
PLANES["tilted"] = ((0.6, 0.8, 0), (0, 0, 1))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "BLOCK", 3)


def read(grid, path, *settings, domain=None):
    if world().rank == 0:
        vtk.save(grid, path, *settings)
    world().barrier()
    return spde.Mesh.read(path, domain)


def height(level):
    return level.hierarchy.mesh.plane.lift(level.centers) @ [1, 10, 100]


@pytest.mark.parametrize("domain", [None, 4])
@pytest.mark.parametrize("way", [["in.vtu"], ["in.vtk", "FileTypeToBinary"]], ids=["xml", "legacy"])
def test_all_cells_points_and_arrays_come_back(common_tmp, way, domain):
    grid, places = vtk.section(dtype=np.float32)
    mesh = read(grid, common_tmp / way[0], *way[1:], domain=domain)
    level = spde.Hierarchy.refine(mesh, 2)[1]
    back = vtk.load(io.write_fields(common_tmp / "out.vtu", level, height(level)))
    assert vtk.cells_of(back) == vtk.cells_of(grid)
    assert_array_equal(vtk.coordinates_of(back), vtk.coordinates_of(grid))
    for kind in ("GetCellData", "GetPointData", "GetFieldData"):
        found = vtk.arrays_of(getattr(back, kind)())
        for name, values in vtk.arrays_of(getattr(grid, kind)()).items():
            assert_array_equal(found[name], values, strict=True)
    inside = np.isin(range(9), [2, 4, 5, 7] if domain else places)
    expected = np.where(inside, vtk.centers_of(grid) @ [1, 10, 100], np.nan)
    assert_allclose(vtk.arrays_of(back.GetCellData())["field_0"], expected)
    assert spde.Mesh.read(common_tmp / "out.vtu", domain).fingerprint == mesh.fingerprint


def test_a_field_replaces_an_array_of_its_name_on_the_domain_only(common_tmp):
    grid, _ = vtk.section()
    level = spde.Hierarchy.refine(read(grid, common_tmp / "in.vtu", domain=1), 1)[0]
    path = io.write_fields(common_tmp / "out.vtu", level, 5 * level.volumes, names="k")
    expected = vtk.arrays_of(grid.GetCellData())["k"].copy()
    expected[[1, 6]] = 5
    assert_allclose(vtk.arrays_of(vtk.load(path).GetCellData())["k"], expected)
    assert path.read_text().count('Name="k"') == 1


def test_agglomerates_are_written_on_the_cells_of_the_file(common_tmp):
    points = [(x, 3.0, z) for z in range(9) for x in range(9)]
    squares = [(8, [a, a + 1, a + 9, a + 10]) for a in range(71) if a % 9 < 8]
    mesh = read(vtk.unstructured(points, [(3, [0, 1]), *squares]), common_tmp / "in.vtu")
    fine, coarse = spde.Hierarchy.agglomerate(mesh, 2)
    back = vtk.load(io.write_fields(common_tmp / "out.vtu", coarse, height(coarse)))
    values = vtk.arrays_of(back.GetCellData())["field_0"]
    assert_allclose(values[1:][fine.positions], fine.prolong(height(coarse)))


@pytest.mark.filterwarnings("ignore:The mesh lies in a tilted plane")
@pytest.mark.parametrize("plane", PLANES)
def test_a_refined_level_keeps_the_plane_and_inherits_the_data(common_tmp, plane):
    grid, _ = vtk.section(PLANES[plane])
    level = spde.Hierarchy.refine(read(grid, common_tmp / "in.vtu", domain=4), 3)[0]
    back = vtk.load(io.write_fields(common_tmp / "out.vtu", level, height(level)))
    found, centers = vtk.arrays_of(back.GetCellData()), vtk.centers_of(back)
    assert_allclose(found.pop("field_0"), centers @ [1, 10, 100])
    x, y = np.array(PLANES[plane]) @ (centers - [10, 700, -30]).T
    parents = np.select([x < 2, x > 4, y < x - 2], [2, 7, 4], 5)
    for name, values in vtk.arrays_of(grid.GetCellData()).items():
        assert_array_equal(found[name], values[parents])
    io.write_fields(common_tmp / "out.xdmf", level, height(level))
    with h5py.File(common_tmp / "out.h5", locking=False) as file:
        vertices = file["mesh/vertices"][:]
    assert_allclose(vertices, vtk.coordinates_of(back))
    assert_allclose((vertices - [10, 700, -30]) @ np.cross(*PLANES[plane]), 0, atol=1e-10)


@pytest.mark.parametrize("sign", [1, -1])
def test_wedges_stay_in_the_order_of_their_file(common_tmp, sign):
    points = [(x, y, z) for z in (0.0, sign) for x, y in ((0, 0), (1, 0), (0, 1))]
    mesh = read(vtk.unstructured(points, [(13, range(6))]), common_tmp / "in.vtu")
    for level in spde.Hierarchy.refine(mesh, 2):
        back = vtk.load(io.write_fields(common_tmp / f"{level.index}.vtu", level, level.volumes))
        corners = vtk.coordinates_of(back)[[row for _, row in vtk.cells_of(back)]]
        assert (np.sign(np.linalg.det(corners[:, 1:4] - corners[:, :1])) == sign).all()


def test_high_order_cells_come_back_with_all_their_nodes(common_tmp):
    from vtkmodules.vtkCommonDataModel import vtkTriQuadraticHexahedron

    points = np.reshape(vtkTriQuadraticHexahedron().GetParametricCoords(), (27, 3))
    grid = vtk.unstructured(points, [(72, range(27))])
    with pytest.warns(spde.AccuracyWarning) if world().rank == 0 else contextlib.nullcontext():
        level = spde.Hierarchy.refine(read(grid, common_tmp / "in.vtu"), 1)[0]
    back = vtk.load(io.write_fields(common_tmp / "out.vtu", level, level.volumes))
    assert vtk.cells_of(back) == vtk.cells_of(grid)
