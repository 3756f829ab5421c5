"""Polygons and polyhedra, against closed forms and VTK's own reader."""

import itertools
import pickle

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from scipy.spatial import Voronoi

import spdesampler as spde
from spdesampler.errors import InputError
from spdesampler.mesh.readers import vtk_xml
from spdesampler.parallel import SERIAL, world

U_AND_PLUG = (
    [(0, 0), (3, 0), (3, 3), (2, 3), (2, 0.5), (1, 0.5), (1, 3), (0, 3)],
    [list(range(8)), [5, 4, 3, 6]],
)
TENSOR = np.array([[2.0, 0.5, 0.2], [0.5, 1, 0.1], [0.2, 0.1, 3]])


def voronoi(seeds):
    """The cells of the seeds in the unit box, whose walls come from mirrored seeds."""
    n, d = seeds.shape
    mirrors = [np.where(np.arange(d) == a, 2 * w - seeds, seeds) for a in range(d) for w in (0, 1)]
    diagram = Voronoi(np.vstack([seeds, *mirrors]))
    if d == 2:
        return diagram.vertices, [diagram.regions[r] for r in diagram.point_region[:n]]
    cells = [[] for _ in range(n)]
    for pair, face in zip(diagram.ridge_points, diagram.ridge_vertices, strict=True):
        for cell in pair[pair < n]:
            cells[cell].append(face)
    return diagram.vertices, cells


def random_voronoi(n, d, seed=0):
    return voronoi(np.random.default_rng(seed).uniform(0.02, 0.98, (n, d)))


def extruded(vertices, rings, heights=(0, 0.4, 1)):
    """Prisms as FloPy writes them: both ends run the same way round."""
    v, cells = len(vertices), []
    for layer, ring in itertools.product(range(len(heights) - 1), rings):
        low, high = ([i + v * k for i in ring] for k in (layer, layer + 1))
        edges = zip(low, low[1:] + low[:1], strict=True)
        cells.append([low, high, *([b, a, a + v, b + v] for a, b in edges)])
    return np.array([(*p, z) for z in heights for p in vertices], float), cells


def write_vtu(path, points, cells, material=None):
    """A cell is a list of faces, or a pair of VTK's type and the vertices."""
    rows, types, stream, ends = [], [], [], []
    for cell in cells:
        solid = isinstance(cell, list)
        types.append(42 if solid else cell[0])
        rows.append(sorted({*itertools.chain(*cell)}) if solid else cell[1])
        stream += [len(cell), *(i for face in cell for i in (len(face), *face))] if solid else []
        ends.append(len(stream) if solid else -1)

    def array(name, values, kind="Int64", more=""):
        text = " ".join(map(repr, np.ravel(values).tolist()))
        return f'<DataArray type="{kind}" Name="{name}" {more} format="ascii">{text}</DataArray>'

    points = np.pad(np.array(points, float), ((0, 0), (0, 3 - len(points[0]))))
    lists = {"connectivity": np.concatenate(rows), "offsets": np.cumsum(list(map(len, rows)))}
    lists |= {"types": types} | ({"faces": stream, "faceoffsets": ends} if stream else {})
    if world().rank == 0:
        path.write_text(
            '<VTKFile type="UnstructuredGrid" version="0.1"><UnstructuredGrid>'
            f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}"><Points>'
            + array("Points", points, "Float64", 'NumberOfComponents="3"')
            + f"</Points><Cells>{''.join(array(*item) for item in lists.items())}</Cells>"
            + ("" if material is None else f"<CellData>{array('material', material)}</CellData>")
            + "</Piece></UnstructuredGrid></VTKFile>"
        )
    world().barrier()
    return path


def assert_uniform_flow_is_exact(mesh, levels=1):
    hierarchy = spde.Hierarchy.agglomerate(mesh, levels, 4)
    k = [2.0, 5, 0.3][: mesh.dimension]
    darcy = spde.Darcy(hierarchy, np.tile(k, (mesh.n_cells, 1)), "xmin", "xmax", tolerance=1e-11)
    flow, (low, high) = darcy.solve(0), mesh.bounds[:, 0]
    assert flow.effective_permeability == pytest.approx(2, rel=1e-8)
    expected = (high - hierarchy[0].centers[:, 0]) / (high - low)
    np.testing.assert_allclose(flow.pressure, expected, atol=1e-8)
    velocity = np.broadcast_to(np.eye(len(k))[0] * 2 / (high - low), flow.velocity.shape)
    np.testing.assert_allclose(flow.velocity, velocity, atol=1e-7)
    for level in range(1, levels):
        assert darcy.solve(0, level).effective_permeability == pytest.approx(2, rel=1e-6)


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["polygons", "lattice", "prisms", "polyhedra"])
def test_voronoi_cells_fill_their_box_and_carry_uniform_flow(common_tmp, kind):
    if kind == "polygons":
        mesh = spde.Mesh.from_arrays(*random_voronoi(60, 2))
    elif kind == "lattice":
        # Four cells meet at each vertex but for rounding, so some edges have next to no length.
        seeds = (np.indices((6, 6)).reshape(2, -1).T + 0.5) / 6
        seeds += 1e-11 * np.random.default_rng(0).normal(size=seeds.shape)
        mesh = spde.Mesh.from_arrays(*voronoi(seeds))
    else:
        cells = extruded(*random_voronoi(20, 2)) if kind == "prisms" else random_voronoi(30, 3)
        mesh = spde.Mesh.read(write_vtu(common_tmp / "cells.vtu", *cells))
    assert mesh.volumes.sum() == pytest.approx(1)
    assert mesh.side("boundary").area == pytest.approx(2 * mesh.dimension)
    assert_uniform_flow_is_exact(mesh, levels=2)
    copy = pickle.loads(pickle.dumps(mesh))
    assert copy.fingerprint == mesh.fingerprint
    level = spde.Hierarchy.refine(copy, 1, SERIAL)[0]
    assert level.locate(mesh.centers).tolist() == list(range(mesh.n_cells))


def test_a_point_is_in_the_cell_of_the_nearest_seed_and_a_face_is_one_unknown(tmp_path):
    random = np.random.default_rng(3)
    seeds, points = random.uniform(0.02, 0.98, (25, 3)), random.random((300, 3))
    vertices, cells = voronoi(seeds)
    mesh = spde.Mesh.read(write_vtu(tmp_path / "cells.vtu", vertices, cells))
    nearest = np.linalg.norm(points[:, None] - seeds, axis=2).argmin(axis=1)
    np.testing.assert_array_equal(mesh.part().locate(points), nearest)
    assert np.diff(mesh.part().faces.offsets).tolist() == list(map(len, cells))


@pytest.mark.parametrize("listed", [True, False])
@pytest.mark.parametrize("solid", [True, False])
def test_a_quadtree_works_with_or_without_its_hanging_vertices(tmp_path, listed, solid):
    vertices = [(0, 0), (2, 0), (2, 1), (2, 2), (0, 2), (3, 0), (3, 1), (3, 2), (1, 0)]
    rings = [[0, 8, 1, 2, 3, 4] if listed else [0, 8, 1, 3, 4], [1, 5, 6, 2], [2, 3, 7, 6]]
    cells = extruded(vertices, rings) if solid else (vertices, [(7, ring) for ring in rings])
    mesh = spde.Mesh.read(write_vtu(tmp_path / "tree.vtu", *cells))
    assert mesh.volumes.sum() == pytest.approx(6)
    assert mesh.graph().sum() == (18 if solid else 6)
    assert_uniform_flow_is_exact(mesh)


def test_a_cell_that_is_not_convex_owns_its_centroid_outside_itself(tmp_path):
    flat = spde.Mesh.from_arrays(*U_AND_PLUG)
    solid = spde.Mesh.read(write_vtu(tmp_path / "u.vtu", *extruded(*U_AND_PLUG, (0, 1))))
    for mesh in (flat, solid):
        np.testing.assert_allclose(mesh.volumes, [6.5, 2.5])
        np.testing.assert_allclose(mesh.centers[0, :2], [1.5, (9 * 1.5 - 2.5 * 1.75) / 6.5])
        assert spde.Hierarchy.refine(mesh, 1)[0].locate(mesh.centers).tolist() == [0, 1]
        assert_uniform_flow_is_exact(mesh)


def test_a_quadrilateral_may_have_a_corner_turned_in():
    mesh = spde.Mesh.from_arrays(
        [(0, 0), (1, 0), (1, 1), (0, 1), (0.2, 0.3)], [(0, 1, 4, 3), (1, 2, 3, 4)]
    )
    np.testing.assert_allclose(mesh.volumes, [0.25, 0.75])
    assert_uniform_flow_is_exact(mesh)


def notched_cube(low, high):
    """The cube [0, 1]³ without the box from `low` to `high`, by the squares of a lattice."""
    edges = [sorted({0, a, b, 1}) for a, b in zip(low, high, strict=True)]
    numbers = np.arange(np.prod(list(map(len, edges)))).reshape(list(map(len, edges)))
    faces = [{}, {}]
    for index in np.ndindex(*np.subtract(numbers.shape, 1)):
        own = faces[all(low[a] <= edges[a][i] < high[a] for a, i in enumerate(index))]
        corners = numbers[tuple(slice(i, i + 2) for i in index)]
        for axis, end in np.ndindex(3, 2):
            face = tuple(corners.take(end, axis).ravel()[[0, 1, 3, 2]].tolist())
            own.pop(face, None) or own.update({face: list(face)})
    return list(itertools.product(*edges)), [list(own.values()) for own in faces]


@pytest.mark.parametrize(
    ("low", "high"), [((0.2, 0.2, 0.2), (1, 1, 1)), ((0.3, 0.2, 0.1), (0.6, 0.9, 1))]
)
def test_a_polyhedron_with_a_notch_or_a_pit_carries_uniform_flow(tmp_path, low, high):
    mesh = spde.Mesh.read(write_vtu(tmp_path / "notch.vtu", *notched_cube(low, high)))
    plug = np.subtract(high, low).prod()
    np.testing.assert_allclose(mesh.volumes, [1 - plug, plug])
    assert_uniform_flow_is_exact(mesh)


def test_polyhedra_mix_with_standard_cells_and_marked_faces(tmp_path):
    points = [(x, y, z) for x in range(4) for y, z in ((0, 0), (1, 0), (1, 1), (0, 1))]
    faces = [[4, 5, 6, 7], [8, 9, 10, 11], [4, 5, 9, 8], [5, 6, 10, 9], [6, 7, 11, 10]]
    pyramids = [(14, [i + 4 for i in face] + [16]) for face in [*faces, [7, 4, 8, 11]]]
    cells = [(9, [0, 1, 2, 3]), (12, range(8)), [*faces, [7, 4, 8], [7, 8, 11]], *pyramids]
    cells.append((7, [12, 13, 14, 15]))
    path = write_vtu(tmp_path / "mixed.vtu", [*points, (2.4, 0.5, 0.6)], cells, [7] + [1] * 8 + [8])
    mesh = spde.Mesh.read(path)
    assert (mesh.n_cells, mesh.volumes.sum()) == (8, pytest.approx(3))
    assert [mesh.side(key).labels for key in (7, 8)] == [
        mesh.side(s).labels for s in ("xmin", "xmax")
    ]
    assert_uniform_flow_is_exact(mesh)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(5, 30), st.integers(0, 10**6))
def test_any_simple_polygon_is_tiled_exactly(k, seed):
    random = np.random.default_rng(seed)
    angles = (np.arange(k) + random.uniform(0, 0.9, k)) * 2 * np.pi / k
    x = random.uniform(0.05, 1, (k, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    x = x[:: random.choice([1, -1])]
    mesh = spde.Mesh.from_arrays(x + np.array([5e5, 6e6]), [[*range(k), 0]])
    area = abs(np.linalg.det(np.stack([x, np.roll(x, -1, 0)], 1)).sum()) / 2
    assert mesh.volumes == pytest.approx([area], rel=1e-6)
    points = random.uniform(-1, 1, (50, 2))
    found = mesh.part().locate(points + np.array([5e5, 6e6]))
    np.testing.assert_array_equal(found == 0, Outline(x).contains_points(points))
    normals, arms = mesh.part().entry_geometry()
    np.testing.assert_allclose(arms.T @ normals, area * np.eye(2), atol=1e-7)


def test_bad_cells_are_refused_by_their_own_numbers(tmp_path):
    star = [(np.cos(a), np.sin(a)) for a in 4 * np.pi / 5 * np.arange(5)]
    vertices = [*U_AND_PLUG[0], *(np.array(star) + 9)]
    with pytest.raises(InputError, match=r"Cell 2 .* edges that cross"):
        spde.Mesh.from_arrays(vertices, [*U_AND_PLUG[1], range(8, 13)])
    with pytest.raises(InputError, match=r"Cells 0, 1, 2 .* overlap"):
        spde.Mesh.from_arrays(vertices, [*U_AND_PLUG[1], range(8)])
    points, cells = random_voronoi(4, 3)
    with pytest.raises(InputError, match=r"Cell 3 .* not closed"):
        spde.Mesh.read(write_vtu(tmp_path / "open.vtu", points, [*cells[:3], cells[3][1:]]))
    with pytest.raises(InputError, match=r"cannot be refined.*Hierarchy.agglomerate"):
        spde.Hierarchy.refine(spde.Mesh.from_arrays(*U_AND_PLUG), 2)


@pytest.mark.parallel
def test_mass_balances_in_every_cell_of_a_rough_medium():
    hierarchy = spde.Hierarchy.refine(spde.Mesh.from_arrays(*random_voronoi(80, 2)), 1)
    k = np.exp(2 * np.random.default_rng(0).normal(size=(80, 1, 1))) * TENSOR[:2, :2]
    flow = spde.Darcy(hierarchy, k, "xmin", "xmax", sources=3, tolerance=1e-11).solve(0)
    outflow = spde.fem.matrices(hierarchy[0]).B @ flow.flux
    np.testing.assert_allclose(outflow, 3 * hierarchy[0].volumes, atol=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("d", [2, 3])
def test_files_and_pictures_have_the_cells_and_not_their_tiles(common_tmp, d):
    points, cells = random_voronoi(12, d)
    listed = cells if d == 3 else [(7, ring) for ring in cells]
    material = 1 + (np.arange(12) % 4 == 1)
    source = write_vtu(common_tmp / "in.vtu", points, listed, material)
    level = spde.Hierarchy.refine(spde.Mesh.read(source, domain=1), 1)[0]
    for suffix in ("vtu", "h5", "npy"):
        spde.io.write_fields(common_tmp / f"out.{suffix}", level, 1.0 * level.positions, names="f")
    before, after = vtk_xml.read(source), vtk_xml.read(common_tmp / "out.vtu")
    for part in (lambda g: g.points, lambda g: g.cells.values, lambda g: g.face_streams().values):
        np.testing.assert_array_equal(part(after), part(before))
    np.testing.assert_array_equal(after.cell_data["f"][material == 1], range(9))
    with h5py.File(common_tmp / "out.h5") as file:
        assert file["fields/0"][:].tolist() == np.load(common_tmp / "out.npy").tolist()
        own = [cell for cell, m in zip(cells, material, strict=True) if m == 1]
        nested = [[16, len(c), *(i for f in c for i in (len(f), *f))] for c in own if d == 3]
        expected = nested or [[3, len(ring), *ring] for ring in own]
        assert file["mesh/cells"][:].tolist() == list(itertools.chain(*expected))
    if d == 2 and (ax := spde.plot.field(level, level.volumes, Figure().subplots(), ec="k")):
        tiles, edges = ax.collections
        assert len(edges.get_segments()) == sum(map(len, own))
        drawn = [np.linalg.det(np.diff(p.vertices[:3], axis=0)) for p in tiles.get_paths()]
        assert len(drawn) > 9 and min(drawn) > 0


def test_fields_on_polygons_are_the_cells_averages_of_those_on_their_tiles():
    mesh = spde.Mesh.from_arrays(*random_voronoi(40, 2))
    vertices, tiles, _ = mesh.part().connectivity()
    owners, fine = mesh.part().tile_owners, spde.Mesh.from_arrays(vertices, tiles)
    variances = []
    for cells in (mesh, fine):
        sampler = spde.Sampler(spde.Hierarchy.refine(cells, 1), spde.Matern(0.3), seed=1)
        fields = np.array(list(sampler.samples(range(300))))
        if cells is fine:
            fields = fields * fine.volumes @ (owners[:, None] == np.arange(40)) / mesh.volumes
        variances.append(fields.var(axis=1))
    error = np.hypot(*np.std(variances, axis=1)) / np.sqrt(300)
    assert abs(np.diff(np.mean(variances, axis=1))) < 4 * error


def test_a_well_in_voronoi_cells_gives_the_exact_rate():
    hierarchy = spde.Hierarchy.refine(spde.Mesh.from_arrays(*random_voronoi(300, 2)), 1)
    well = spde.Well((0.5, 0.5), 1e-3, pressure=1)
    rate = spde.Darcy(hierarchy, pressures={"boundary": 0}, wells=[well]).solve(0).well_rates
    # Seen from its centre, the unit square has the conformal radius 0.5394.
    assert rate == pytest.approx([2 * np.pi / np.log(0.5394 / 1e-3)], rel=0.03)


@pytest.mark.filterwarnings("ignore::spdesampler.AccuracyWarning")
def test_a_run_that_would_refine_ends_with_the_levels_that_it_has():
    hierarchy = spde.Hierarchy.agglomerate(spde.Mesh.from_arrays(*random_voronoi(64, 2)), 3, 4)
    sampler = spde.Sampler(hierarchy, spde.Matern(0.5))

    def biased(theta, level):
        return 1 + 1 / level.n_cells + 1e-6 * theta[0]

    result = spde.mlmc.estimate(sampler, biased, rtol=1e-3, max_levels=5)
    assert result.levels[0].cells == 64
    assert not result.converged


def test_vtk_measures_the_polygons_that_we_write_from_arrays(tmp_path):
    xml = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

    level = spde.Hierarchy.refine(spde.Mesh.from_arrays(*random_voronoi(10, 2)), 1)[0]
    reader, sizes = xml.vtkXMLUnstructuredGridReader(), vtkCellSizeFilter()
    reader.SetFileName(spde.io.write_fields(tmp_path / "a.vtu", level, level.volumes, names="v"))
    sizes.SetInputConnection(reader.GetOutputPort())
    sizes.Update()
    data = sizes.GetOutput().GetCellData()
    np.testing.assert_allclose(np.array(data.GetArray("Area")), np.array(data.GetArray("v")))
