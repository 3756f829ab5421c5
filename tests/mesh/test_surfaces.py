"""Surfaces in 3D and their fields, and the way to a field along a line."""

import pickle

import numpy as np
import pytest
from cases import covariances, quiet, whole
from matplotlib.figure import Figure
from numpy.polynomial.legendre import legval

import spdesampler as spde
from spdesampler import Hierarchy, InputError, Matern, Mesh, Sampler
from spdesampler.parallel import SERIAL


def sheet(n=12, triangles=False):
    box = (Mesh.triangulated_box if triangles else Mesh.box)((1, 1), n)
    return box.part().connectivity()[:2]


def folded(vertices):
    """The unit square, bent by a right angle along x = 1/2."""
    x, y = vertices.T
    return np.column_stack([np.minimum(x, 0.5), y, np.maximum(x - 0.5, 0)])


def single(mesh, levels=1):
    return Hierarchy.refine(mesh, levels, SERIAL)


def test_the_sphere_has_its_legendre_series():
    nu = 1.5
    sampler = Sampler(single(Mesh.sphere(6371, 3)), Matern(3200, 2, nu))
    x, n = sampler.hierarchy[0].centers, np.arange(2000)
    x = x / np.linalg.norm(x, axis=1, keepdims=True)
    terms = (2 * n + 1) * (1 + (3200 / 6371) ** 2 * n * (n + 1)) ** -(nu + 1)
    expected = legval(x[[0, 700]] @ x.T, terms / terms.sum())
    assert np.abs(covariances(sampler, [0, 700]) / 2 - expected).max() < 0.03


@pytest.mark.parametrize("triangles", [False, True])
def test_folding_a_sheet_changes_no_field(triangles):
    vertices, cells = sheet(6, triangles)
    fields = []
    for points in (vertices, folded(vertices) + 1e5):
        levels = single(Mesh.from_arrays(points, cells), 2)
        assert levels.mesh.cell_dimension == 2 and levels[0].volumes.sum() == pytest.approx(1)
        fields.append(Sampler(levels, Matern(lambda x: 0.2), embedding="none").sample(0))
    assert fields[1] == pytest.approx(fields[0], abs=1e-6)


def test_lengths_along_x_y_and_z_are_measured_within_the_surface():
    vertices, cells = sheet()
    surface = single(Mesh.from_arrays(folded(vertices), cells))
    unfolded = Matern(lambda x: np.where(x[:, :1] < 0.5, [0.2, 0.3], [0.25, 0.3]))
    expected = Sampler(single(Mesh.from_arrays(vertices, cells)), unfolded, embedding="none")
    found = Sampler(surface, Matern((0.2, 0.3, 0.25)))
    assert found.sample(0) == pytest.approx(expected.sample(0), abs=1e-6)


def test_fractures_that_cross_share_their_field():
    (vertices, cells), n = sheet(), 144
    x, y = (vertices - [0.5, 0]).T
    points = np.vstack([np.column_stack([x, y, 0 * x]), np.column_stack([0 * x, y, x])])
    mesh = Mesh.from_arrays(points, np.vstack([cells, cells + len(x)]))
    C = covariances(Sampler(single(mesh), Matern(0.2)), [77])[0]
    assert C[78] == pytest.approx(C[n + 77]) == pytest.approx(C[n + 78])
    assert 0.6 < C[78] < C[77] == pytest.approx(0.93, abs=0.03)


@pytest.mark.parallel
@quiet
def test_all_levels_take_measurements_barriers_and_facies_on_any_ranks(common_tmp):
    mesh = Mesh.sphere(2, 2)
    levels = Hierarchy.refine(mesh, 2).coarsened("auto", fewest_cells=8)
    assert len(levels) > 2
    points, equator = [(0, 0.1, 2), (1.2, 0, -1.6)], abs(mesh.centers[:, 2]) < 0.3
    sampler = Sampler(levels, Matern(0.8), solver="cholesky", barriers=equator)
    sampler = sampler.transformed(spde.transforms.histogram(range(9))).conditioned(points, [1, 6])
    copy = pickle.loads(pickle.dumps(sampler))
    for level in levels:
        theta = sampler.sample(0, level)
        assert level.values_at(theta, points) == pytest.approx([1, 6])
        assert copy.sample(0, level.index) == pytest.approx(whole(level, theta), abs=1e-7)
    spde.io.write_fields(common_tmp / "sphere.vtu", levels[0], levels[0].centers[:, 0])
    again = Mesh.read(common_tmp / "sphere.vtu")
    assert again.centers == pytest.approx(whole(levels[0], levels[0].centers))


def test_points_near_a_warped_surface_find_their_cells():
    vertices, cells = sheet(4)
    levels = single(Mesh.from_arrays(np.c_[vertices, np.prod(vertices, axis=1) ** 2], cells), 3)
    assert np.array_equal(levels[0].locate(levels[0].centers + 1e-3), np.arange(256))
    assert np.bincount(levels[0].parents, levels[0].volumes) == pytest.approx(levels[1].volumes)
    with pytest.raises(InputError, match="outside the domain"):
        levels[0].locate([(0.5, 0.5, 1)])


def test_the_near_side_of_a_surface_is_drawn_last():
    level = single(Mesh.sphere(1, 1))[0]
    ax = spde.plot.field(level, level.centers[:, 1], Figure().subplots(), axis="y")
    drawn = ax.collections[0].get_array()
    assert drawn[:20].min() > 0 > drawn[-20:].max() and ax.get_ylabel() == "z"


TENT = [(0, 0, 0), (2, 0, 0), (1, 1, 1), (1, -1, 1), (1, 0, 0)]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: Mesh.from_arrays(TENT, [(0, 1, 2), (0, 4, 3), (4, 1, 3)]), "Cell 0 .* middle"),
        (lambda: Mesh.from_arrays(TENT, [(0, 1, 2), (0, 1, 3), (2, 1, 0)]), "0, 2 .* twice"),
        (lambda: Mesh.from_arrays(TENT, [(0, 1, 2), (0, 1, 3), (0, 4, 1)]), "Cell 2 .* flat"),
        (lambda: spde.Darcy(single(Mesh.sphere(1, 0))), "surface"),
        (lambda: spde.KarhunenLoeve(single(Mesh.sphere(1, 0)), Matern(1)), "no surface"),
        (lambda: Mesh.box(10, 100), "one row of cells"),
        (lambda: Mesh.from_arrays([[0], [1]], [[0, 1]]), "one row of cells"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_one_row_of_cells_gives_a_field_along_a_line():
    levels = single(Mesh.box((10, 10 / 200), (200, 1)))
    found = covariances(Sampler(levels, Matern(1, nu=0.5)), [0])[0]
    assert found == pytest.approx(np.exp(-np.arange(200) / 20), abs=0.03)
