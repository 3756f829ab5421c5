"""VTK's formats, written by VTK in every way that it offers."""

import contextlib
import re
import sys

import numpy as np
import pytest
import vtk_files as vtk
from numpy.testing import assert_allclose, assert_array_equal
from vtkmodules import vtkCommonDataModel as model
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkIdList

from spdesampler import Error, InputError, MissingDependencyError, ResourceError
from spdesampler.mesh import Mesh
from spdesampler.mesh.readers import cell_data, is_mesh_file, plane_of, vtk_legacy, vtk_xml

ENCODINGS = ["DataModeToBinary", "EncodeAppendedData 1", "EncodeAppendedData 0"]
WAYS = [
    ("m.vtu", "DataModeToAscii"),
    *(
        ("m.vtu", encoding, f"CompressorTypeTo{compressor}", *more)
        for encoding in ENCODINGS
        for compressor in ("None", "ZLib", "LZ4", "LZMA")
        for more in ([], ["HeaderTypeToUInt64", "ByteOrderToBigEndian", "BlockSize 24"])
    ),
    *(
        ("m.vtk", f"FileTypeTo{t}", f"FileVersion {v}")
        for t in ("ASCII", "Binary")
        for v in (42, 51)
    ),
]
CUBE = np.array([(x, y, z) for z in (0, 3) for y in (0, 2) for x in (0.0, 1)])


@pytest.mark.parametrize("way", WAYS, ids=" ".join)
def test_every_encoding_gives_the_same_cells_and_data(tmp_path, way):
    if "CompressorTypeToLZ4" in way:
        pytest.importorskip("lz4")
    grid, places = vtk.section()
    path = vtk.save(grid, tmp_path / way[0], *way[1:])
    mesh, found = Mesh.read(path, domain=4), cell_data(path)
    assert_allclose(mesh.plane.lift(mesh.part().centers), vtk.centers_of(grid)[places])
    assert mesh.inside.tolist() == [False, True, True, True, False, True]
    expected = vtk.arrays_of(grid.GetCellData())
    assert list(found) == list(expected)
    assert_allclose(found.pop("k"), expected["k"][places], 1e-10)
    for name, values in found.items():
        assert_array_equal(values, expected[name][places], strict=True)
    assert is_mesh_file(path)


def test_lz4_without_its_package_says_how_to_get_it(tmp_path, monkeypatch):
    path = vtk.save(vtk.section()[0], tmp_path / "m.vtu", "CompressorTypeToLZ4")
    monkeypatch.setitem(sys.modules, "lz4.block", None)
    with pytest.raises(MissingDependencyError, match="pip install lz4"):
        Mesh.read(path)


@pytest.mark.parametrize("form", ["ASCII", "Binary"])
def test_active_arrays_of_legacy_files_keep_their_values(tmp_path, form):
    arrays = {"zone": np.array([7], np.uint8), "v": [[1.0, 2, 3]], "t": [np.arange(9.0)]}
    grid = vtk.unstructured(CUBE, [(11, range(8))], **arrays)
    data = grid.GetCellData()
    data.SetActiveScalars("zone"), data.SetActiveVectors("v"), data.SetActiveTensors("t")
    found = cell_data(vtk.save(grid, tmp_path / "m.vtk", f"FileTypeTo{form}"))
    for name, values in arrays.items():
        assert_array_equal(found[name], values)


@pytest.mark.parametrize("name", ["m.vtu", "m.vtk"])
def test_voxels_and_wedges_of_either_order_are_read(tmp_path, name):
    def read(*cells):
        return Mesh.read(vtk.save(vtk.unstructured(CUBE, cells), tmp_path / name))

    assert read((11, range(8))).fingerprint == read((12, [0, 1, 3, 2, 4, 5, 7, 6])).fingerprint
    new = read((13, [0, 1, 2, 4, 5, 6]), (13, [1, 3, 2, 5, 7, 6]))
    old = read((13, [0, 2, 1, 4, 6, 5]), (13, [1, 2, 3, 5, 6, 7]))
    assert_allclose(old.volumes, [3, 3])
    assert old.fingerprint == new.fingerprint


@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("shape", [(4, 3, 2), (4, 1, 3), (1, 3, 4)])
@pytest.mark.parametrize("suffix", ["vti", "vtr", "vts"])
def test_structured_data_have_the_cells_that_vtk_sees(tmp_path, suffix, shape, legacy):
    kinds = {"vti": "ImageData", "vtr": "RectilinearGrid", "vts": "StructuredGrid"}
    grid = getattr(model, f"vtk{kinds[suffix]}")()
    grid.SetExtent(2, shape[0] + 1, 0, shape[1] - 1, 0, shape[2] - 1)
    axes = [np.arange(1.0, n + 1) ** 2 for n in shape]
    if suffix == "vti":
        grid.SetOrigin(5, 6, 7), grid.SetSpacing(1, 2, 0.5)
    elif suffix == "vtr":
        for name, axis in zip("XYZ", axes, strict=True):
            getattr(grid, f"Set{name}Coordinates")(numpy_to_vtk(axis, deep=True))
    else:
        grid.SetPoints(
            vtk.points_of([(x, y, z) for z in axes[2] for y in axes[1] for x in axes[0]])
        )
    centers = vtk.centers_of(grid)
    vtk.attach(grid.GetCellData(), {"where": centers})
    path = vtk.save(grid, tmp_path / f"m.{'vtk' if legacy else suffix}")
    mesh = Mesh.read(path)
    assert_allclose(mesh.plane.lift(mesh.centers) if 1 in shape else mesh.centers, centers)
    assert_allclose(cell_data(path)["where"], centers)


@pytest.mark.parametrize("name", ["m.vtp", "m.vtk"])
def test_polygonal_data_number_their_lines_first(tmp_path, name):
    data = model.vtkPolyData()
    data.SetPoints(vtk.points_of(CUBE[:4]))
    data.AllocateEstimate(3, 3)
    for kind, row in (3, [0, 1]), (5, [0, 1, 2]), (5, [1, 3, 2]):
        data.InsertNextCell(kind, len(row), row)
    vtk.attach(data.GetCellData(), {"k": [9.0, 1, 2]})
    path = vtk.save(data, tmp_path / name)
    assert (Mesh.read(path).volumes.tolist(), cell_data(path)["k"].tolist()) == ([1, 1], [1, 2])


def test_pieces_are_joined_without_their_ghosts(tmp_path):
    texts = []
    for i, (x, ghosts) in enumerate([(0, [0, 0, 1]), (1, [1, 0, 0])]):
        points = [(x + a, b, 0.0) for b in (0, 1) for a in range(4)]
        cells = [(9, [a, a + 1, a + 5, a + 4]) for a in range(3)]
        flags = np.array(ghosts, np.uint8)
        grid = vtk.unstructured(points, cells, k=x + np.arange(3.0), vtkGhostType=flags)
        texts.append(vtk.save(grid, tmp_path / f"{i}.vtu", "DataModeToBinary").read_text())
    vtk.save(model.vtkUnstructuredGrid(), tmp_path / "2.vtu")
    second = re.search(r"<Piece.*</Piece>", texts[1], re.DOTALL)[0]
    (tmp_path / "m.vtu").write_text(texts[0].replace("</Piece>", "</Piece>" + second))
    (tmp_path / "m.pvtu").write_text(
        '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="1">'
        + "".join(f'<Piece Source="{i}.vtu"/>' for i in range(3))
        + "</PUnstructuredGrid></VTKFile>"
    )
    for path in (tmp_path / "m.vtu", tmp_path / "m.pvtu"):
        mesh = Mesh.read(path)
        assert mesh.centers[:, 0].tolist() == pytest.approx([0.5, 1.5, 2.5, 3.5])
        assert (mesh.graph().nnz, cell_data(path)["k"].tolist()) == (6, [0, 1, 2, 3])
    (tmp_path / "1.vtu").write_text(texts[1].replace('"k"', '"other"'))
    with pytest.raises(InputError, match="same array 'k'"):
        Mesh.read(tmp_path / "m.pvtu")
    (tmp_path / "1.vtu").unlink()
    with pytest.raises(InputError, match=r"m\.pvtu: its piece 1\.vtu: .*no such file"):
        Mesh.read(tmp_path / "m.pvtu")


@pytest.mark.parametrize("way", ["m.vtu", "old.vtu", "m.vtk,FileVersion 42", "m.vtk"])
def test_polyhedra_are_parsed_with_their_faces_and_read(tmp_path, way):
    faces = [[0, 2, 1], [0, 1, 4], [1, 2, 4], [0, 4, 2]]
    stream = [4, *(n for face in faces for n in (3, *face))]
    name, *settings = way.split(",")
    path, grid = tmp_path / name, vtk.unstructured(CUBE, [(10, [1, 2, 4, 7])])
    if name == "old.vtu":
        arrays = {"connectivity": "1 2 4 7 0 1 2 4", "offsets": "4 8", "types": "10 42"}
        arrays |= {"faces": " ".join(map(str, stream)), "faceoffsets": "-1 17"}
        cells = "".join(
            f'<DataArray type="Int64" Name="{k}">{v}</DataArray>' for k, v in arrays.items()
        )
        text = vtk.save(grid, path, "DataModeToAscii").read_text().replace('Cells="1"', 'Cells="2"')
        path.write_text(re.sub(r"(?s)<Cells>.*</Cells>", f"<Cells>{cells}</Cells>", text))
    else:
        ids = vtkIdList()
        for number in stream:
            ids.InsertNextId(number)
        grid.InsertNextCell(42, ids)
        vtk.save(grid, path, *settings)
    found = vtk_xml.read(path) if path.suffix == ".vtu" else vtk_legacy.parse(path.read_bytes())
    assert found.faces.values.reshape(4, 3).tolist() == faces
    assert (found.cell_faces.sizes.tolist(), found.cells.sizes.tolist()) == ([0, 4], [4, 4])
    np.testing.assert_allclose(Mesh.read(path).volumes, [2, 1])


def test_tensors_are_reduced_to_the_plane_of_a_section(tmp_path):
    plane = plane_of(vtk.save(vtk.section()[0], tmp_path / "m.vtu"))
    assert plane.vectors([[1, 2, 3]]).tolist() == [[1, 3]]
    for tensor in ([1, 2, 3, 4, 5, 6], [1, 4, 6, 4, 2, 5, 6, 5, 3]):
        assert plane.tensors([tensor]).tolist() == [[[1, 6], [6, 3]]]
    with pytest.raises(InputError, match="3, 6 or 9"):
        plane.tensors([[1, 2]])
    with pytest.raises(InputError, match=r"8 is xmin.* the x and z that"):
        Mesh.read(tmp_path / "m.vtu").side("zmax")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('NumberOfCells="9"', 'NumberOfCells="8"', "'types' has 9 of 8"),
        ('NumberOfCells="9"', f'NumberOfCells="{10**13}"', "too large"),
        ('NumberOfPoints="13"', 'NumberOfPoints="14"', "39 values, where 42"),
        ("3 9 8 3 5 7", "3 9 8 3 9 7", "Cell 4 .* 3 points"),
        ("0 6 0 1 7 6", "0 6 0 7 1 6", "leave out the file's cells of lower dimension"),
        ("0 6 0 1 7 6", "0 6 0 1 7 66", "Cell 1 refers to vertex 66"),
        ("2.5", "2,5", "decimal points"),
        ('"UnstructuredGrid"', '"vtkMultiBlockDataSet"', "not a single mesh"),
    ],
)
def test_a_refusal_names_its_cause(tmp_path, old, new, message):
    path = vtk.save(vtk.section()[0], tmp_path / "m.vtu", "DataModeToAscii")
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(Error, match=message):
        Mesh.read(path)


def test_a_huge_lattice_is_refused_before_it_is_made(tmp_path):
    (tmp_path / "m.vtk").write_text(
        "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\n"
        "DIMENSIONS 100001 100001 101\nORIGIN 0 0 0\nSPACING 1 1 1\n"
    )
    with pytest.raises(ResourceError, match="1,000,000,000,000 cells"):
        Mesh.read(tmp_path / "m.vtk")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("way", [WAYS[i] for i in (0, 3, 11, 17, 23, 25, 28)], ids=" ".join)
def test_damage_raises_nothing_but_our_errors(tmp_path, way):
    path = vtk.save(vtk.section()[0], tmp_path / way[0], *way[1:])
    content, generator, read = path.read_bytes(), np.random.default_rng(1), 0
    for _ in range(80):
        changed = bytearray(content)
        changed[generator.integers(len(content))] = generator.choice(list(b"-09 \nx\0\xff"))
        path.write_bytes(changed)
        with contextlib.suppress(Error):
            read += Mesh.read(path).volumes.min() > 0
    assert read < 70
