"""Mesh files as editors and other systems save them, and the data on their cells."""

import gzip
import re
import struct

import meshio
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from spdesampler import InputError, ResourceError
from spdesampler.mesh import Mesh
from spdesampler.mesh.readers import cell_data, is_mesh_file, isolated, through_meshio

POINTS = np.array([[0, 0, 0], [2.5, 0, 0], [2.5, 1, 0], [0, 1, 0]])
TRIANGLES = [("triangle", np.array([[0, 1, 2], [0, 2, 3]]))]
GMSH = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
2 5 "grès"
$EndPhysicalNames
$Nodes
4
1 0 0 0
2 2.5 0 0
3 2.5 1 0
4 0 1 0
$EndNodes
$Elements
3
4 1 2 1 1 1 2
9 2 2 5 1 1 2 3
7 2 2 6 1 1 3 4
$EndElements
"""
MFEM = """MFEM mesh v1.0
# grès
dimension
2
elements
2
1 2 0 1 2
1 2 0 2 3
boundary
0
vertices
4
2
0 0
2.5 0
2.5 1
0 1
"""
FORMS = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32", "utf-32-le")
    },
    "bare CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16 with CRLF, packed": lambda t: gzip.compress(t.replace("\n", "\r\n").encode("utf-16")),
    "blank lines around": lambda text: f"\n\n{text}\n\n\x1a".encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("suffix", ["msh", "mesh", "vtk", "vtu", "inp", "obj", "xdmf"])
def test_text_is_read_however_it_was_saved(tmp_path, monkeypatch, suffix, form):
    def without_child(file):
        copy = through_meshio.legible(file, tmp_path / "copy")
        return through_meshio.read(copy, *through_meshio.formats_of(file))

    if (suffix, form) != ("inp", "utf-16"):
        monkeypatch.setattr(isolated, "with_meshio", without_child)
    path, text = tmp_path / f"m.{suffix}", {"msh": GMSH, "mesh": MFEM}.get(suffix)
    if text is None:
        options = {"vtk": {"binary": False}, "xdmf": {"data_format": "XML"}}.get(suffix, {})
        meshio.Mesh(POINTS, TRIANGLES).write(path, **options)
        text = path.read_text()
    path.write_bytes(FORMS[form](text))
    assert is_mesh_file(path)
    vertices, cells, _ = Mesh.read(path).part().connectivity()
    assert_array_equal(vertices[cells], POINTS[TRIANGLES[0][1], :2])
    if suffix == "msh":
        assert Mesh.read(path, "grès").inside.tolist() == [True, False]


def test_notes_between_sections_and_fortrans_exponents_are_read(tmp_path):
    text = GMSH.replace("$Nodes", "// by hand\n$Nodes").replace("2.5", "0.25D+01")
    (tmp_path / "m.msh").write_text(text)
    assert Mesh.read(tmp_path / "m.msh").volumes.tolist() == [1.25, 1.25]


def view(name, step, rows):
    head = f'$ElementData\n1\n"{name}"\n1\n0.0\n3\n{step}\n{len(rows[0]) - 1}\n{len(rows)}\n'
    return head + "".join(" ".join(map(str, row)) + "\n" for row in rows) + "$EndElementData\n"


def test_gmshs_data_find_their_cells_by_tag(tmp_path):
    views = view("k", 0, [(7, 20), (4, 99), (9, 10)]) + view("flow rate", 0, [(7, 1, 2, 3)])
    views += view("p", 0, [(9, 1), (7, 2)]) + view("p", 1, [(9, 3), (7, 4)])
    (tmp_path / "m.msh").write_text(GMSH + views)
    found = cell_data(tmp_path / "m.msh")
    assert list(found) == ["k", "flow rate", "p, step 0", "p, step 1"]
    assert (found["k"].tolist(), found["p, step 1"].tolist()) == ([10, 20], [3, 4])
    assert_array_equal(found["flow rate"], [[np.nan] * 3, [1, 2, 3]])


@pytest.mark.parametrize("file_format", ["gmsh22", "gmsh", "xdmf"])
def test_binary_files_give_their_cell_data(tmp_path, file_format):
    # The bytes of this number are line ends, which must stay as they are.
    k = np.array([struct.unpack("d", b"\r\n" * 4)[0], 3])
    path = tmp_path / ("m.xdmf" if file_format == "xdmf" else "m.msh")
    meshio.Mesh(POINTS, TRIANGLES, cell_data={"k": [k]}).write(path, file_format)
    assert_array_equal(cell_data(path)["k"], k)


@pytest.mark.parametrize(
    ("name", "text"),
    [("k.dat", "1 2\n3 4\n"), ("k.csv", "k\n1\n"), ("k.inc", "PERMX\n1 /\n"), ("k.inp", "1\n")],
)
def test_tables_and_decks_are_no_mesh_files(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert not is_mesh_file(tmp_path / name)


INLINE = "MFEM INLINE mesh v1.0\ntype = tet\nnx = 2\nny = 2\nnz = 2\nsx = 1\nsy = 1\nsz = 1\n"


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        (INLINE.replace("= 2", "= 20000"), ResourceError, "48,000,000,000,000 cells is too large"),
        (INLINE.replace("nz = 2\n", ""), InputError, "nz is missing"),
        (INLINE.replace("sx = 1", "sx = 1,5"), InputError, "sx is '1,5'"),
        (INLINE.replace("tet", "pyramid"), InputError, "Pyramids"),
        (GMSH + GMSH, InputError, "several sections"),
        ("$NOD\n1\n1 0 0 0\n$ENDNOD\n", InputError, "format 1 "),
    ],
    ids=["huge", "incomplete", "comma", "pyramids", "joined", "old"],
)
def test_a_refusal_names_its_cause_without_starting_a_reader(
    tmp_path, monkeypatch, text, error, message
):
    monkeypatch.setattr(isolated, "with_mfem", None)
    (tmp_path / "m.mesh").write_text(text)
    with pytest.raises(error, match=f"m.mesh: .*{message}"):
        Mesh.read(tmp_path / "m.mesh")


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_side_numbers_in_a_refusal_are_the_meshs_own(dimension):
    own = Mesh.from_arrays(
        POINTS, TRIANGLES[0][1], boundary=[(0, 3), (1, 2), (0, 1)], boundary_attributes=[7, 3, 3]
    )
    with pytest.raises(InputError, match=r"attributes 3, 7\. Of these, 7 is xmin\.$"):
        own.side(1)
    box = Mesh.box([1, 2, 3][:dimension], 2)
    with pytest.raises(InputError) as refusal:
        box.side(9)
    pairs = re.findall(r"(\d) is (\w+)", str(refusal.value))
    assert len(pairs) == 2 * dimension
    for number, name in pairs:
        assert box.side(int(number)).labels == box.side(number).labels == box.side(name).labels
