import json
import os
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from grids import grdecl, layers
from launch import mpirun

import spdesampler as spde
from spdesampler import io
from spdesampler.io import source
from spdesampler.parallel import SERIAL, world

SUFFIXES = [".h5", ".vtu", ".npy", ".grdecl"]
NAME = """k <&> "ø" 'mD'"""


def mixed():
    points = [(0, 0), (1, 0), (2, 0), (0, 1), (1, 1), (2, 1)]
    return spde.Mesh.from_arrays(points, [[0, 1, 3, -1], [1, 2, 5, 4], [1, 4, 3, -1]])


def wedges():
    points = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))]
    return spde.Mesh.from_arrays(points, [range(6)])


MESHES = {
    "rectangle": lambda: spde.Mesh.box((3, 2), (3, 4), padding=1),
    "cuboid": lambda: spde.Mesh.box((3, 2, 1), (2, 3, 4), origin=(5, 6, 7)),
    "mixed": mixed,
    "tetrahedra": lambda: spde.Mesh.triangulated_box((1, 2, 3), (1, 1, 2)),
    "wedges": wedges,
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "BLOCK", 7)


def ramp(points):
    return points @ [1.0, 10, 100][: points.shape[1]]


def box(comm=None):
    return spde.Hierarchy.refine(spde.Mesh.box((3, 2), (3, 2)), 2, comm=comm)[0]


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
@pytest.mark.parametrize("name", MESHES)
def test_vtk_finds_each_value_in_its_cell(common_tmp, name, suffix):
    pytest.importorskip("vtkmodules")
    from vtkmodules import vtkFiltersCore, vtkFiltersVerdict, vtkIOXdmf2, vtkIOXML
    from vtkmodules.util.numpy_support import vtk_to_numpy

    level = spde.Hierarchy.refine(MESHES[name](), 2)[0]
    fields = [ramp(level.centers), level.volumes]
    path = io.write_fields(common_tmp / f"a b&c{suffix}", level, fields, names=[NAME, "size"])
    kind = vtkIOXML.vtkXMLUnstructuredGridReader if suffix == ".vtu" else vtkIOXdmf2.vtkXdmfReader
    reader, sizes = kind(), vtkFiltersVerdict.vtkCellSizeFilter()
    reader.SetFileName(str(path))
    centers = vtkFiltersCore.vtkCellCenters()
    sizes.SetInputConnection(reader.GetOutputPort())
    centers.SetInputConnection(sizes.GetOutputPort())
    centers.Update()
    found = centers.GetOutput()

    def array(name):
        return vtk_to_numpy(found.GetPointData().GetArray(name))

    assert found.GetNumberOfPoints() == level.n_cells
    np.testing.assert_allclose(array(NAME), ramp(vtk_to_numpy(found.GetPoints().GetData())), 1e-6)
    # In XDMF a 2D box is a layer as thick as its narrowest cell.
    thickness = 0.25 if (name, suffix) == ("rectangle", ".xdmf") else 1
    np.testing.assert_allclose(array("size") * thickness, array("Area") + array("Volume"))


@pytest.mark.parallel
@pytest.mark.parametrize("name", MESHES)
def test_files_have_the_serial_order_on_any_number_of_ranks(common_tmp, name):
    level = spde.Hierarchy.refine(MESHES[name](), 2)[0]
    expected = ramp(spde.Hierarchy.refine(MESHES[name](), 2, comm=SERIAL)[0].centers)
    for suffix in SUFFIXES[:3]:
        fields = (factor * ramp(level.centers) for factor in (1, 2))
        io.write_fields(common_tmp / f"f{suffix}", level, fields, metadata={"seed": np.int64(3)})
    np.testing.assert_allclose(np.load(common_tmp / "f.npy"), [expected, 2 * expected])
    with h5py.File(common_tmp / "f.h5", locking=False) as file:
        np.testing.assert_allclose(file["fields/1"][:].ravel(), 2 * expected)
        assert file.attrs["format_version"] == 1
        assert json.loads(file.attrs["metadata"]) == {"seed": 3}
        assert ("cells" in file["mesh"]) == (level.shape is None)
    mesh = meshio.read(common_tmp / "f.vtu")
    centers = np.concatenate([mesh.points[block.data].mean(axis=1) for block in mesh.cells])
    np.testing.assert_allclose(np.concatenate(mesh.cell_data["field_0"]), expected)
    np.testing.assert_allclose(ramp(centers), expected)


@pytest.mark.parallel
def test_agglomerates_are_written_on_their_cells(common_tmp):
    hierarchy = spde.Hierarchy.agglomerate(spde.Mesh.triangulated_box((1, 1), (8, 8)), 2)
    values = ramp(hierarchy[1].centers)
    path = io.write_fields(common_tmp / "f.npy", hierarchy[1], values, lognormal=True)
    np.testing.assert_allclose(
        np.load(path)[hierarchy[0].positions], np.exp(hierarchy[0].prolong(values))
    )


@pytest.mark.parallel
def test_grdecl_has_the_grids_own_order_with_inactive_cells_filled(common_tmp):
    active = np.arange(24) % 5 != 0
    active[-2:] = False
    if world().rank == 0:
        (common_tmp / "grid.grdecl").write_text(grdecl(layers(4, 3, 2), active))
    world().barrier()
    hierarchy = spde.Hierarchy.refine(spde.Mesh.read(common_tmp / "grid.grdecl"), 2)
    path, level = common_tmp / "k.grdecl", hierarchy[1]
    io.write_fields(path, level, -ramp(level.centers) / 3, names="PERMX", metadata={"a": "\n/ é"})
    k, j, i = np.unravel_index(np.arange(24), (2, 3, 4))
    words = path.read_text().split("PERMX")[1].split()
    np.testing.assert_allclose(
        np.array(words[:-1], float), -ramp(np.c_[i, j, k] + 0.5) / 3 * active, 1e-14
    )
    assert max(map(len, path.read_text().splitlines())) <= 132
    with pytest.raises(spde.InputError, match="Write level 1"):
        io.write_fields(common_tmp / "fine.grdecl", hierarchy[0], hierarchy[0].volumes)


@pytest.mark.parametrize("sampled", [False, True], ids=["noise", "sample"])
def test_xtgeo_reads_a_field_on_reek_in_the_same_cells(shared, tmp_path, monkeypatch, sampled):
    xtgeo = pytest.importorskip("xtgeo")
    monkeypatch.setattr(source, "BLOCK", 10_000)
    mesh = spde.Mesh.read(shared / "grids/reek_sim.grdecl")
    hierarchy = spde.Hierarchy.refine(mesh, 1)
    if sampled:
        theta = spde.Sampler(hierarchy, spde.Matern((1000, 500, 5))).sample(0)
    else:
        theta = np.random.default_rng(0).standard_normal(mesh.n_cells)
    fields = {"THETA": theta, **dict(zip("XYZ", hierarchy[0].centers.T, strict=True))}
    path = io.write_fields(tmp_path / "f.grdecl", hierarchy[0], fields.values(), names=list(fields))
    grid = xtgeo.grid_from_file(shared / "grids/reek_sim.grdecl", fformat="grdecl")

    def theirs(path, name):
        found = xtgeo.gridproperty_from_file(path, fformat="grdecl", name=name, grid=grid)
        return found.values.T.compressed()

    np.testing.assert_array_equal(theirs(path, "THETA"), theta)
    for name, centers, size in zip("XYZ", grid.get_xyz(), (160, 160, 4), strict=True):
        # A centroid and the mean of the corners differ by a fraction of the cell.
        assert np.abs(theirs(path, name) - centers.values.T.compressed()).max() < size
    poro = shared / "grids/reek_sim_poro.grdecl"
    np.testing.assert_array_equal(io.read_property(poro, mesh, "PORO"), theirs(poro, "PORO"))


@pytest.mark.parametrize("suffix", [".xdmf", ".vtu"])
def test_users_text_stays_text(tmp_path, suffix):
    level, text = box(), {"note": "--> <b> --- ]]>"}
    path = io.write_fields(tmp_path / f"f{suffix}", level, level.volumes, names=NAME, metadata=text)
    elements = list(ElementTree.parse(path).iter())
    assert [element.get("Name") for element in elements].count(NAME) == 1
    assert "b" not in [element.tag for element in elements]


@pytest.mark.parallel
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_nothing_is_overwritten_unasked_or_by_a_failed_write(common_tmp, suffix):
    level, path = box(), common_tmp / f"f{suffix}"
    io.write_fields(path, level, level.volumes)
    before = {file: file.read_bytes() for file in common_tmp.iterdir()}
    world().barrier()

    def failing():
        yield level.volumes
        if world().rank == world().size - 1:
            raise KeyError("on the last rank")
        yield level.volumes

    with pytest.raises(spde.InputError, match="exists already"):
        io.write_fields(path, level, 2 * level.volumes)
    with pytest.raises(KeyError, match="last rank"):
        io.write_fields(path, level, failing(), overwrite=True)
    world().barrier()
    assert {file: file.read_bytes() for file in common_tmp.iterdir()} == before
    world().barrier()
    io.write_fields(path, level, 2 * level.volumes, overwrite=True)
    assert path.read_bytes() != before[path]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "fields", "options", "message"),
    [
        ("f.png", lambda v: v, {}, "suffix"),
        ("no/f.h5", lambda v: v, {}, "folder that exists"),
        ("f.h5", lambda v: np.append(v, 1) if world().rank == 0 else v, {}, "shape"),
        ("f.h5", lambda v: [], {}, "no fields"),
        ("f.h5", lambda v: v * np.nan, {}, "finite"),
        ("f.npy", lambda v: v * 1e4, {"lognormal": True}, "exponential"),
        ("f.vtu", lambda v: [v, v], {"names": ["a"]}, "more fields"),
        ("f.vtu", lambda v: v, {"names": ["a", "b"]}, "2 names"),
        ("f.vtu", lambda v: v, {"names": "a\0"}, "printable"),
        ("f.grdecl", lambda v: v, {"names": "permeability"}, "capital"),
    ],
)
def test_bad_requests_fail_on_all_ranks_and_leave_nothing(
    common_tmp, name, fields, options, message
):
    level = box()
    with pytest.raises(spde.InputError, match=message):
        io.write_fields(common_tmp / name, level, fields(level.volumes), **options)
    world().barrier()
    assert os.listdir(common_tmp) == []


FULL = """
import resource, signal, spdesampler as spde, h5py
level = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (100, 100)), 1)[0]
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
for limit in (100, 100_000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, -1))
    for suffix in ("h5", "vtu", "npy", "grdecl"):
        try:
            spde.io.write_fields("f." + suffix, level, [level.volumes] * 3)
        except spde.ResourceError:
            print(suffix)
"""


def test_full_disk_is_an_error_and_leaves_nothing(tmp_path):
    done = mpirun(0, ["-B", "-c", FULL], cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.split() == ["h5", "vtu", "npy", "grdecl"] * 2
    assert os.listdir(tmp_path) == []


LONELY = """
import spdesampler as spde
from spdesampler.io import write
write._PATIENCE = 0.2
level = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (4, 4)), 1)[0]
def fields():
    assert level.comm.rank == 0, "lonely"
    yield level.volumes * level.comm.allreduce(1)
spde.io.write_fields("f.npy", level, fields())
"""


def test_failure_before_a_collective_in_the_generator_ends_the_job(tmp_path):
    done = mpirun(2, ["-c", LONELY], cwd=tmp_path)
    assert done.returncode != 0
    assert "lonely" in done.stderr
    assert not (tmp_path / "f.npy").exists()
