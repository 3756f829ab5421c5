"""Constructors, sides, the embedding, and what is repaired or refused."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from spdesampler import AccuracyWarning, InputError, ResourceError
from spdesampler.mesh import Mesh

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)
CUBE = np.vstack([np.c_[SQUARE, np.zeros(4)], np.c_[SQUARE, np.ones(4)]])


def test_a_huge_box_costs_nothing():
    mesh = Mesh.box((1, 1), (20_000, 20_000), padding=0.1)
    assert (mesh.n_cells, mesh.n_total, mesh.has_embedding) == (4 * 10**8, 24_000**2, True)
    assert "20000 × 20000" in repr(mesh)
    assert mesh.unmatched is None
    assert mesh.cartesian is None


@pytest.mark.parametrize("d", [2, 3])
def test_a_box_and_its_cells_as_arrays_are_alike(d):
    box = Mesh.box((3, 2, 1)[:d], (3, 4, 2)[:d], padding=0.5, origin=(5, 6, 7)[:d])
    vertices, cells, _ = box.part().connectivity()
    mesh = Mesh.from_arrays(vertices, cells, attributes=box.attributes, domain=1)
    assert_array_equal(mesh.inside, box.inside)
    assert_allclose(mesh.bounds, box.bounds)
    assert abs(mesh.graph() - box.graph()).max() == 0
    for key in ("xmin", "ymax", ["xmax", "ymin"]):
        ours, theirs = mesh.side(key), box.side(key)
        assert ours.area == pytest.approx(theirs.area)
        assert_allclose(ours.center, theirs.center)
        assert_allclose(ours.normal, theirs.normal, atol=1e-14)
    metric = np.array([[2, 0.5, 0], [0, 1, 0], [0, 0.3, 4]])[:d, :d]
    assert mesh.embedding_width(metric) == pytest.approx(box.embedding_width(metric), rel=0.02)
    assert Mesh.from_arrays(vertices, cells).embedding_width(metric) == 0


@given(st.integers(0, 999), st.integers(1, 20), st.sampled_from([0.3, 5, (0.1, 2)]))
def test_a_box_around_points_holds_them(seed, count, cell_size):
    points = np.random.default_rng(seed).normal(1e6, 3, (count, 2))
    mesh = Mesh.around(points, cell_size)
    assert (mesh.part().locate(points) >= 0).all()
    assert_allclose(np.ptp(mesh.bounds, axis=0) / mesh.grid.shape, cell_size)
    assert (np.ptp(mesh.bounds, axis=0) < np.ptp(points, axis=0) + 2 * np.array(cell_size)).all()


@settings(max_examples=20)
@given(st.sampled_from([2, 3]), st.floats(0, 1), st.integers(0, 99))
def test_a_triangulated_box_has_the_sides_of_the_box(d, jitter, seed):
    size, cells = (3, 2, 1)[:d], (4, 3, 5)[:d]
    mesh, box = Mesh.triangulated_box(size, cells, jitter=jitter, seed=seed), Mesh.box(size, cells)
    volumes = mesh.part().volumes
    assert len(volumes) == box.n_cells * (2 if d == 2 else 6)
    assert volumes.sum() == pytest.approx(6)
    assert volumes.min() >= 0.249 * volumes.mean()
    for attribute in range(1, 2 * d + 1):
        assert_allclose(mesh.side(attribute).center, box.side(attribute).center, atol=1e-14)


def test_the_fingerprint_tells_meshes_apart():
    prints = [Mesh.triangulated_box((1, 1), 3, jitter=0.3, seed=s).fingerprint for s in (0, 0, 1)]
    assert prints[0] == prints[1] != prints[2]
    options = [{}, {"domain": 1}, {"boundary": [[0, 1]]}, {"boundary": [[1, 2]]}]
    meshes = [
        Mesh.from_arrays(SQUARE, [[0, 1, 2], [0, 2, 3]], attributes=[1, 2], **o) for o in options
    ]
    assert len({mesh.fingerprint for mesh in meshes}) == 4


def test_cells_may_be_rows_blocks_or_filled_up():
    vertices = np.vstack([SQUARE, [[2, 0], [2, 1]]])
    forms = [
        [[0, 1, 2, 3], [1, 4, 5], [1, 5, 2]],
        [np.array([[0, 1, 2, 3]]), np.array([[1, 4, 5], [1, 5, 2]], np.uint32)],
        np.array([[0, 1, 2, 3], [1, 4, 5, -1], [1, 5, 2, -1]], float),
    ]
    meshes = [Mesh.from_arrays(vertices, cells) for cells in forms]
    assert len({mesh.fingerprint for mesh in meshes}) == 1
    assert meshes[0].part().volumes.tolist() == pytest.approx([1, 0.5, 0.5])
    assert "2 triangles and 1 quadrilateral in [0, 2] × [0, 1]" in repr(meshes[0])


def test_a_face_may_belong_to_several_sides():
    boundary = [[0, 1], [1, 2], [2, 1], [0, 2]]
    mesh = Mesh.from_arrays(
        SQUARE, [[0, 1, 2], [0, 2, 3]], boundary=boundary, boundary_attributes=[7, 7, 8, 9]
    )
    assert (mesh.side(7).area, mesh.side(8).area, mesh.side([7, "xmin"]).area) == (2, 1, 3)
    assert mesh.side(8).labels == mesh.side("xmax").labels == mesh.side("8").labels
    for key in (9, "zmin", "left", None, [], 7.5, True):
        with pytest.raises(InputError, match=r"xmin, xmax, ymin, ymax and the attributes 7, 8\."):
            mesh.side(key)


def test_a_side_without_faces_is_refused():
    with pytest.raises(InputError, match=r"'xmax' is empty.*xmin, ymin and no attributes"):
        Mesh.from_arrays(SQUARE, [[0, 1, 3]]).side("xmax")


def test_orientation_is_repaired(kind, arrays, mesh):
    vertices, cells = arrays(kind)
    d = mesh.dimension
    mirror = {3: [1, 0, 2], 4: [3, 2, 1, 0] if d == 2 else [1, 0, 2, 3], 6: [3, 4, 5, 0, 1, 2]}
    mirror[8] = [4, 5, 6, 7, 0, 1, 2, 3]
    cells[::2] = [np.array(row)[mirror[len(row)]] for row in cells[::2]]
    repaired = Mesh.from_arrays(vertices, cells)
    assert_allclose(repaired.part().volumes, mesh.part().volumes)
    assert abs(repaired.graph() - mesh.graph()).max() == 0


def test_duplicate_vertices_are_merged_and_unused_ones_dropped(kind, arrays, mesh):
    vertices, cells = arrays(kind)
    copies = vertices[np.concatenate(cells)]
    copies *= 1 + 2e-16 * np.random.default_rng(0).integers(-2, 3, copies.shape)
    rows = np.split(1 + np.arange(len(copies)), np.cumsum([len(c) for c in cells])[:-1])
    merged = Mesh.from_arrays(np.vstack([np.full(mesh.dimension, 1e9), copies]), rows)
    assert len(merged.part().connectivity()[0]) == len(vertices)
    assert abs(merged.graph() - mesh.graph()).max() == 0
    assert_allclose(merged.bounds, mesh.bounds)


def test_parts_may_be_disconnected():
    mesh = Mesh.from_arrays(np.vstack([SQUARE, SQUARE + 2]), np.arange(8).reshape(2, 4))
    assert mesh.graph().nnz == 0
    assert mesh.part().refine().faces.walls.sum() == 16


def test_thin_and_graded_cells_are_not_mistaken_for_bad_ones():
    vertices, cells, _ = Mesh.triangulated_box((1, 1, 1), 5).part().connectivity()
    mesh = Mesh.from_arrays(vertices**6 * [1e4, 1e4, 1], cells)
    assert mesh.part().volumes.sum() == pytest.approx(1e8)
    assert mesh.side("zmin").area == pytest.approx(1e8)
    assert_array_equal(mesh.part().locate(mesh.part().centers), np.arange(len(cells)))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_flat_mesh_with_three_coordinates_is_2d(axis):
    mesh = Mesh.from_arrays(np.insert(SQUARE * [2, 3], axis, 7, axis=1), [[0, 1, 2, 3]])
    assert mesh.bounds.tolist() == [[0, 0], [2, 3]]


def test_a_tilted_plane_keeps_its_areas():
    with pytest.warns(AccuracyWarning, match="tilted"):
        mesh = Mesh.from_arrays(np.c_[SQUARE, 0.75 * SQUARE[:, 0]], [[0, 1, 2], [0, 2, 3]])
    assert mesh.part().volumes.sum() == pytest.approx(1.25)


def test_a_cell_turned_inside_out_is_named():
    vertices, cells, _ = Mesh.triangulated_box((4, 4), 4).part().connectivity()
    vertices[12] += [1.2, 0.5]
    a, b = (vertices[cells[:, j]] - vertices[cells[:, 0]] for j in (1, 2))
    inverted = np.flatnonzero(a[:, 0] * b[:, 1] < a[:, 1] * b[:, 0])
    with pytest.raises(InputError, match=rf"Cells? {', '.join(map(str, inverted))} .* inverted"):
        Mesh.from_arrays(vertices, cells)


@pytest.mark.parametrize(
    ("vertices", "cells", "message"),
    [
        ([[0, 0], [1, 0], [0, 1], [2, 0]], [[0, 1, 2], [0, 3, 1]], r"Cell 1 .* flat"),
        (SQUARE, [[0, 1, 2, 2]], r"Cell 0 .* vertex repeated"),
        (np.zeros((3, 2)), [[0, 1, 2]], r"Cell 0 .* flat"),
        (SQUARE, [[0, 1, 3, 2]], r"Cell 0 .* inverted"),
        (SQUARE, [[0, 1, 2], [0, 2, 3], [1, 2, 0]], r"Cells 0, 1, 2 .* listed twice"),
        (
            np.vstack([SQUARE, np.add(SQUARE, (0.9, 0.2))]),
            [range(4), range(4, 8)],
            "0 and 1 .* overlap",
        ),
        (CUBE, [[0, 1, 2, 3, 4]], "Pyramids"),
        (CUBE, [range(7)], "number of vertices"),
        (SQUARE, [[0, 1]], "1D"),
        ([[0], [1]], [[0, 1]], "1D"),
        (SQUARE, [[1, 2, 4]], "Cell 0 refers to vertex 4"),
        (SQUARE, [[1, -1, 2, 3]], "refers to vertex -1"),
        (SQUARE, [[0, 1, 2.5]], "whole numbers"),
        (SQUARE, [], "no cells"),
        (SQUARE, None, "cells must"),
        (SQUARE.T, [[0, 1, 2]], "shape"),
        (SQUARE * np.nan, [[0, 1, 2]], "finite"),
    ],
)
def test_bad_meshes_are_refused_by_name(vertices, cells, message):
    with pytest.raises(InputError, match=message):
        Mesh.from_arrays(vertices, cells)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mesh.from_arrays(SQUARE, [range(4)], attributes=[1, 2]), "each of the 1 rows"),
        (lambda: Mesh.from_arrays(SQUARE, [range(4)], domain=2), r"attribute 2 .* have 1\."),
        (lambda: Mesh.from_arrays(SQUARE, [range(4)], boundary_attributes=[1]), "needs boundary"),
        (lambda: Mesh.from_arrays(SQUARE, [range(4)], boundary=[[0, 9]]), "Boundary face 0"),
        (lambda: Mesh.triangulated_box((1, 1), 2, jitter=2), "jitter"),
        (lambda: Mesh.around([1, 2, 3], 1), "points"),
        (lambda: Mesh.around(SQUARE, (1, 1, 1)), "cell_size"),
        (lambda: Mesh.from_mfem("star.mesh"), "Mesh.read"),
        (lambda: Mesh("star.mesh"), "Mesh.read"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_mesh_that_cannot_fit_is_refused():
    with pytest.raises(ResourceError):
        Mesh.triangulated_box((1, 1, 1), 10**4)
