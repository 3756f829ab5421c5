"""Mesh files: written by MFEM, by meshio or by hand; whole and broken."""

import contextlib
import gzip
import itertools
import warnings

import meshio
import numpy as np
import pytest
from cases import SHARED_MESHES
from launch import mpirun
from numpy.testing import assert_allclose, assert_array_equal

from spdesampler import AccuracyWarning, InputError
from spdesampler.fem import local
from spdesampler.mesh import Mesh

# Node tags have gaps. Curve 1 and surface 1 are in two groups each, and surface 2 is in none.
GMSH_4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
4
1 1 "river bank"
1 2 "all"
2 1 "site"
2 5 "clay"
$EndPhysicalNames
$Entities
0 2 2 0
1 0 0 0 0 1 0 2 1 2 0
2 0 0 0 1 0 0 1 2 0
1 0 0 0 1 1 0 2 1 5 0
2 1 0 0 2 1 0 0 0
$EndEntities
$Nodes
1 5 10 50
2 1 0 5
10
20
50
40
30
0 0 0
1 0 0
2 0 0
0 1 0
1 1 0
$EndNodes
$Elements
4 4 1 4
1 1 1 1
1 40 10
1 2 1 1
2 10 20
2 2 2 1
3 20 50 30
2 1 3 1
4 10 20 30 40
$EndElements
"""

MFEM_TEXT = """MFEM mesh v1.3
# A comment
dimension
2
elements
2
3 2 0 1 2  # another
4 2 0 2 3
attribute_sets
1
"zone #1" 1 4
boundary
2
1 1 0 1
2 1 1 2
bdr_attribute_sets
1
"Both" 2 1 2
vertices
4
2
0 0
1 0
1 1
0 1
mfem_mesh_end
"""


def write(path, text):
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def through_meshio(path, vertices, rows, file_format, **options):
    """Write the cells with attributes 1, 2, 3, 1, …"""
    d = vertices.shape[1]
    types = {3: "triangle", 4: "quad" if d == 2 else "tetra", 6: "wedge", 8: "hexahedron"}
    breaks = [0, *(np.flatnonzero(np.diff([len(r) for r in rows])) + 1), len(rows)]
    spans = [slice(a, b) for a, b in itertools.pairwise(breaks)]
    blocks = [(types[len(rows[s][0])], np.array(rows[s])) for s in spans]
    marks = [(1 + np.arange(len(rows)) % 3)[s] for s in spans]
    names = ["gmsh:physical", "gmsh:geometrical"] if "gmsh" in file_format else ["material"]
    points = np.c_[vertices, np.zeros((len(vertices), 3 - d))]
    mesh = meshio.Mesh(points, blocks, cell_data=dict.fromkeys(names, marks))
    mesh.write(path, file_format, **options)
    return path


@pytest.mark.parametrize("name", SHARED_MESHES)
def test_reference_meshes_have_their_cells_and_volumes(shared, name):
    total, volume, *domain = SHARED_MESHES[name]
    mesh = Mesh.read(shared / "meshes" / name, domain=1 if domain else None)
    for part, children in ((mesh.part(), 1), (mesh.part().refine(), 2**mesh.dimension)):
        assert part.size == total * children
        assert part.volumes.sum() == pytest.approx(volume, abs=1e-9)
        if domain:
            assert part.inside.sum() == domain[0] * children
            assert part.volumes[part.inside].sum() == pytest.approx(domain[1], abs=1e-9)


def test_the_disc_lies_0_2_from_the_wall_of_its_embedding(shared):
    mesh = Mesh.read(shared / "meshes/circle_embed.mesh", domain=1)
    assert mesh.embedding_width(np.eye(2)) == pytest.approx(0.2, rel=0.01)


def test_files_and_objects_of_mfem_give_the_same_mesh(mesh, to_mfem, tmp_path):
    theirs = to_mfem(mesh)
    theirs.Print(str(tmp_path / "m.mesh"), 17)
    packed = write(tmp_path / "m.mesh.gz", gzip.compress((tmp_path / "m.mesh").read_bytes()))
    copies = [Mesh.from_mfem(theirs), Mesh.read(tmp_path / "m.mesh"), Mesh.read(packed)]
    assert len({copy.fingerprint for copy in copies}) == 1
    assert_allclose(copies[0].part().centers, mesh.part().centers)
    assert_array_equal(copies[1].attributes, 1 + np.arange(mesh.n_total) % 2)
    assert copies[1].side(1).area == pytest.approx(10 if mesh.dimension == 2 else 22)


def test_the_vtk_files_of_mfem_are_read(mesh, to_mfem, tmp_path):
    theirs = to_mfem(mesh)
    theirs.PrintVTK(str(tmp_path / "m.vtk"))
    theirs.PrintVTU(str(tmp_path / "m"))
    for name in ("m.vtk", "m.vtu"):
        read = Mesh.read(tmp_path / name)
        assert_allclose(read.part().centers, mesh.part().centers, atol=1e-4)
        assert abs(read.graph() - mesh.graph()).max() == 0
        assert_array_equal(read.attributes, 1 + np.arange(mesh.n_total) % 2)


@pytest.mark.parametrize(("order", "broken"), [(1, False), (1, True), (3, False), (2, True)])
def test_nodes_of_mfem_count_and_curved_ones_warn(mesh, to_mfem, order, broken):
    theirs = to_mfem(mesh)
    theirs.SetCurvature(order, broken)
    theirs.GetNodes().GetDataArray()[:] *= 2
    with pytest.warns(AccuracyWarning, match="curved") if order > 1 else contextlib.nullcontext():
        assert_allclose(Mesh.from_mfem(theirs).part().centers, 2 * mesh.part().centers)


@pytest.mark.parametrize("ordering", [0, 1])
@pytest.mark.parametrize("kind", ["mixed 3D"])
def test_files_with_first_order_nodes_are_read(mesh, to_mfem, tmp_path, ordering):
    theirs = to_mfem(mesh)
    theirs.SetCurvature(1, False, 3, ordering)
    theirs.Print(str(tmp_path / "m.mesh"), 17)
    assert_allclose(Mesh.read(tmp_path / "m.mesh").part().centers, mesh.part().centers)


@pytest.mark.parametrize("kind", ["mixed 2D"])
def test_a_curved_file_is_straightened_unless_it_is_broken(mesh, to_mfem, tmp_path):
    theirs, path = to_mfem(mesh), tmp_path / "m.mesh"
    theirs.SetCurvature(2)
    theirs.Print(str(path), 17)
    with pytest.warns(AccuracyWarning, match="straightened"):
        assert_allclose(Mesh.read(path).part().volumes, mesh.part().volumes)
    for text in (path.read_text()[:-60], path.read_text().replace("H1_2D", "Unheard")):
        with pytest.raises(InputError, match="damaged"):
            Mesh.read(write(tmp_path / "broken.mesh", text))


@pytest.mark.parallel
def test_every_rank_can_leave_a_file_to_mfem(tmp_path):
    text = "MFEM INLINE mesh v1.0\ntype = quad\nnx = 3\nny = 2\nsx = 1.5\nsy = 1\n"
    assert_allclose(Mesh.read(write(tmp_path / "m.mesh", text)).part().volumes, [0.25] * 6)


def test_what_mfem_has_and_we_do_not_is_refused_by_name():
    import mfem.ser as mfem

    def square():
        return mfem.Mesh.MakeCartesian2D(4, 4, mfem.Element.QUADRILATERAL)

    hanging, plain = square(), square()
    hanging.EnsureNCMesh()
    hanging.GeneralRefinement(mfem.intArray([5]))
    periodic = mfem.Mesh.MakePeriodic(
        plain, plain.CreatePeriodicVertexMapping([mfem.Vector([1.0, 0.0])])
    )
    pyramids = mfem.Mesh.MakeCartesian3D(1, 1, 1, mfem.Element.PYRAMID)
    line = mfem.Mesh.MakeCartesian1D(3)
    assert Mesh.from_mfem(hanging).side("boundary").area == pytest.approx(4)
    cases = {"Periodic": periodic, "Pyramids": pyramids, "1D": line}
    for name, theirs in cases.items():
        with pytest.raises(InputError, match=name):
            Mesh.from_mfem(theirs)


def test_named_sets_of_mfem_are_domains_and_sides(tmp_path):
    path = write(tmp_path / "m.mesh", "\ufeff" + MFEM_TEXT.replace("\n", "\r\n"))
    assert Mesh.read(path, domain="zone #1").inside.tolist() == [False, True]
    assert Mesh.read(path).side("Both").area == 2


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_physical_groups_of_gmsh_may_overlap_or_be_absent(tmp_path, newline):
    path = write(tmp_path / "m.msh", GMSH_4.replace("\n", newline))
    mesh = Mesh.read(path)
    assert mesh.part().volumes.tolist() == pytest.approx([0.5, 1])
    assert mesh.attributes.tolist() == [0, 1]
    assert (mesh.side("river bank").area, mesh.side("all").area) == (1, 2)
    for domain in ("site", "clay", 5, [1, "clay"]):
        assert Mesh.read(path, domain).inside.tolist() == [False, True]
    with pytest.raises(InputError, match=r"m\.msh: No cell .* 0, 1, 5, 'site', 'clay'"):
        Mesh.read(path, "sand")


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("file_format", ["gmsh22", "vtk", "vtk42", "vtu"])
def test_cells_keep_their_order_and_attributes(kind, arrays, mesh, tmp_path, file_format, binary):
    path = tmp_path / ("m.msh" if "gmsh" in file_format else f"m.{file_format[:3]}")
    read = Mesh.read(through_meshio(path, *arrays(kind), file_format, binary=binary))
    assert_allclose(read.part().centers, mesh.part().centers, atol=1e-10)
    assert_array_equal(read.attributes, 1 + np.arange(mesh.n_total) % 3)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("kind", ["triangles", "wedges"])
def test_gmsh_4_is_read(kind, arrays, mesh, tmp_path, binary):
    path = through_meshio(tmp_path / "m.msh", *arrays(kind), "gmsh", binary=binary)
    assert_allclose(Mesh.read(path).part().centers, mesh.part().centers)


@pytest.mark.parametrize(("name", "file_format"), [("m.mesh", "medit"), ("m.xdmf", "xdmf")])
@pytest.mark.parametrize("kind", ["tetrahedra"])
def test_other_formats_come_through_meshio(kind, arrays, mesh, tmp_path, name, file_format):
    read = Mesh.read(through_meshio(tmp_path / name, *arrays(kind), file_format), domain=2)
    assert_allclose(read.part().centers, mesh.part().centers)
    assert read.n_cells == mesh.n_total // 3


def test_sets_of_cells_are_names(tmp_path):
    points = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    sets = {"all": [np.array([0, 1])], "upper": [np.array([1])]}
    meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_sets=sets).write(
        tmp_path / "m.inp"
    )
    assert Mesh.read(tmp_path / "m.inp", "upper").inside.tolist() == [False, True]


@pytest.mark.parametrize("name", ["m.vtu", "m.msh"])
def test_second_order_cells_are_straightened(tmp_path, name):
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, -0.1, 0], [0.6, 0.6, 0], [0, 0.5, 0]]
    meshio.Mesh(points, [("triangle6", [list(range(6))])]).write(
        tmp_path / name, "gmsh" if name == "m.msh" else None
    )
    with pytest.warns(AccuracyWarning, match="straightened"):
        assert Mesh.read(tmp_path / name).part().volumes.tolist() == [0.5]


VOXEL = (
    "# vtk DataFile Version 5.1\nx\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 8 double\n"
    + " ".join(f"{x} {y} {z}" for z, y, x in np.ndindex(2, 2, 2))
    + "\nCELLS 2 8\nOFFSETS vtktypeint64\n0 8\nCONNECTIVITY vtktypeint64\n0 1 2 3 4 5 6 7\n"
    "CELL_TYPES 1\n11\n"
)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("m.mesh", "", "empty"),
        ("m.mesh", "MFEM NURBS mesh v1.0\ndimension\n2\n", "NURBS"),
        ("m.mesh", "MFEM NC mesh v1.0\ndimension\n2\n", "hanging nodes"),
        ("m.mesh", "MFEM mesh v7.0\ndimension\n2\n", "v7.0"),
        ("m.mesh", MFEM_TEXT.replace("dimension\n2", "dimension\n1"), "1D"),
        ("m.mesh", MFEM_TEXT.replace("0 2 3", "0 2 9"), "Cell 1 refers to vertex 9"),
        ("m.mesh", MFEM_TEXT.replace("4 2 0", "4 9 0"), "geometry 9"),
        ("m.mesh", MFEM_TEXT.replace("elements\n2", "elements\n99999999999"), "fewer numbers"),
        ("m.mesh", MFEM_TEXT.replace("elements\n2", "elements\n1"), "more numbers"),
        ("m.mesh", MFEM_TEXT.replace("\n1 0\n", "\n1,0 0\n"), "'1,0'"),
        ("m.mesh", MFEM_TEXT.replace("\n1 0\n", "\nnan 0\n"), "finite"),
        ("m.msh", GMSH_4.replace("4.1", "4.0"), "format 4.0"),
        ("m.msh", GMSH_4.replace("20 50 30", "20 60 30"), "node 60"),
        ("m.msh", GMSH_4 + "$Periodic\n1\n1 1 2\n0\n0\n$EndPeriodic\n", "Periodic"),
        ("m.vtk", VOXEL.replace("\n11\n", "\n99\n"), "type 99"),
        ("m.vtu", "<html>", "vtu"),
        ("m.docx", "text", "not an MFEM, Gmsh or VTK mesh"),
        ("m.mesh", "text", "medit"),
    ],
    ids=lambda value: value[:12],
)
def test_bad_files_are_refused_by_name(tmp_path, capfd, name, text, message):
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        Mesh.read(write(tmp_path / name, text))
    assert capfd.readouterr() == ("", "")


def test_what_is_no_file_is_refused(tmp_path):
    for path in (tmp_path / "absent.mesh", tmp_path, None):
        with pytest.raises(InputError, match=r"cannot be read|path must"):
            Mesh.read(path)


@pytest.fixture(params=["mfem", "gmsh", "gmsh22", "vtk", "vtk42", "vtu"])
def files(request, arrays, tmp_path):
    """A format's files, text and binary."""
    if request.param == "mfem":
        return [write(tmp_path / "m.mesh", MFEM_TEXT)]
    suffix = "msh" if "gmsh" in request.param else request.param[:3]
    return [
        through_meshio(tmp_path / f"{b}.{suffix}", *arrays("hexahedra"), request.param, binary=b)
        for b in (False, True)
    ]


def test_a_truncated_file_is_refused_or_still_has_all_cells(files):
    for path in files:
        content, centers = path.read_bytes(), Mesh.read(path).part().centers
        for size in np.linspace(20, len(content) - 1, 80).astype(int):
            with contextlib.suppress(InputError):
                cut = Mesh.read(write(path, content[:size]))
                assert_array_equal(cut.part().centers, centers)


def test_a_damaged_file_raises_nothing_but_input_errors(files):
    generator, refused = np.random.default_rng(0), 0
    for path in files:
        content = path.read_bytes()
        for _ in range(80):
            changed = bytearray(content)
            changed[generator.integers(20, len(content))] = generator.choice(list(b"-09 \nx\0\xff"))
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    assert Mesh.read(write(path, bytes(changed))).part().volumes.min() > 0
            except InputError:
                refused += 1
    assert refused > 20


def test_reading_and_locating_do_not_import_mfem(tmp_path):
    script = (
        "import sys; from spdesampler.mesh import Mesh; part = Mesh.read(sys.argv[1]).part(); "
        "part.faces, part.locate(part.centers); assert 'mfem' not in sys.modules"
    )
    result = mpirun(0, ["-c", script, str(write(tmp_path / "m.msh", GMSH_4))])
    assert result.returncode == 0, result.stderr


def test_a_faulted_reservoir_can_be_refined_and_searched(shared):
    mesh = Mesh.read(shared / "grids/reek_sim.grdecl")
    assert mesh.cartesian[0] == (40, 64, 14)
    assert mesh.part().volumes.sum() == pytest.approx(2.957091e9, rel=5e-3)
    part = mesh.part(np.arange(0, mesh.n_total, 7)).refine()
    assert part.volumes.min() > 0
    # The centroid of a thin, warped cell may lie outside it; the mean of its corners does not.
    vertices, cells, _ = part.connectivity()
    found = part.locate(vertices[cells].mean(axis=1))
    assert found.min() >= 0
    assert (found == np.arange(part.size)).mean() > 0.999
    assert np.isfinite(local.mass(part, np.ones((part.size, 3)))).all()
