"""Travel times against closed forms, and against the pore volume that the flow must sweep."""

import pickle
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import alone, every_kind, hierarchy, quiet, whole
from grids import grdecl, layers
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh.test_polytopes import U_AND_PLUG, extruded, random_voronoi, write_vtu

import spdesampler as spde
from spdesampler import Darcy, Hierarchy, InputError, Mesh, Well

pytestmark = quiet
parallel = pytest.mark.parallel


def single(mesh):
    return Hierarchy.refine(mesh, 1)


def evenly(n):
    return (np.arange(n) + 0.5) / n


def wedges(size, cells):
    points, triangles, _ = Mesh.triangulated_box(size[:2], cells[:2]).part().connectivity()
    heights, n = np.linspace(0, size[2], cells[2] + 1), len(points)
    vertices = np.vstack([np.column_stack([points, np.full(n, z)]) for z in heights])
    rows = [np.hstack([triangles[:, :3], triangles[:, :3] + n]) + n * k for k in range(cells[2])]
    return Mesh.from_arrays(vertices, np.vstack(rows))


def side_by_side(left, right):
    """Two meshes whose faces need not match where they touch."""
    (a, first, _), (b, second, _) = (mesh.part().connectivity() for mesh in (left, right))
    b = b + np.eye(b.shape[1])[0] * left.bounds[1, 0]
    return Mesh.from_arrays(np.vstack([a, b]), np.vstack([first, second + len(a)]))


@parallel
@pytest.mark.parametrize("solver", ["cholesky", "amg"])
@pytest.mark.parametrize(
    "make, d",
    [(make, d) for make in (Mesh.box, Mesh.triangulated_box) for d in (2, 3)] + [(wedges, 3)],
)
def test_zones_in_series(make, d, solver):
    size = np.array([4.0, 2, 1])[:d]
    mesh = make(size, (4, 3, 2)[:d])
    k, porosity = np.array([1, 100, 0.01, 5]), np.array([0.1, 0.2, 0.3, 0.15])
    zone = mesh.centers[:, 0].astype(int)
    on_edges = np.array([(0, 0, 0), (0, 1, 0.5), (1, 1, 0.5), (2, 2, 0.3), (4, 2, 1)])[:, :d]
    points = np.vstack([np.random.default_rng(0).random((10, d)) * size, on_edges])
    ahead = (np.arange(1, 5) - points[:, :1]).clip(0, 1)
    levels = Hierarchy.refine(mesh, 2)
    darcy = Darcy(levels, k[zone], "xmin", solver=solver)
    for backward, lengths in ((False, ahead), (True, 1 - ahead)):
        times = darcy.travel_time(points, porosity[zone], backward=backward)
        for level in levels:
            exact = lengths @ porosity * (1 / k).sum() / np.e
            assert times(1, level) == pytest.approx(exact, rel=1e-6, abs=1e-6)


@parallel
@every_kind
def test_uniform_flow_on_every_level(kind):
    levels = hierarchy(kind)
    points = np.random.default_rng(1).random((8, levels.mesh.dimension))
    darcy = Darcy(levels, 2, "xmin")
    for level in levels:
        paths = darcy.paths(0, points, 0.3, level)
        assert paths.times == pytest.approx(0.15 * (1 - points[:, 0]), rel=1e-6)
        for start, line, times in zip(points, paths.lines, paths.line_times, strict=True):
            exact = start + np.outer(times / 0.15, np.eye(len(start))[0])
            assert np.allclose(line, exact, atol=1e-6)
            assert line[-1, 0] == pytest.approx(1)


@parallel
@every_kind
def test_ranks_and_copies_agree(kind):
    levels = hierarchy(kind)
    k = np.exp(np.random.default_rng(2).normal(size=levels.mesh.n_cells) / 2)
    points = np.random.default_rng(3).random((8, levels.mesh.dimension))
    times = Darcy(levels, k, "xmin").travel_time(points, 0.2, max_time=50)
    copy = pickle.loads(pickle.dumps(times))
    assert copy.fingerprint == times.fingerprint
    assert times.darcy.travel_time(points, 0.3, max_time=50).fingerprint != times.fingerprint
    for level in levels:
        theta = np.sin(5 * level.centers.sum(axis=1))
        assert times(theta, level) == pytest.approx(copy(whole(level, theta), level.index), 1e-5)


def inflow_density(darcy, theta, points):
    """At points of the side x = 0, from the solution's fluxes."""
    level = darcy.hierarchy[0]
    part, outward = level.local.part, darcy.solve(theta).outward
    normals, _ = part.entry_geometry()
    on_inlet = np.flatnonzero(part.faces.centers[part.faces.index, 0] < 1e-9)
    density = np.zeros(part.size)
    density[np.searchsorted(part.faces.offsets, on_inlet, "right") - 1] = (
        outward[on_inlet] / normals[on_inlet, 0]
    )
    return density[level.locate(points)]


def assert_sweeps_the_pores(mesh, seed, n, error):
    """Inflow × travel time, summed over the inlet, is the pore volume if no water is lost."""
    rng, d = np.random.default_rng(seed), mesh.dimension
    theta, porosity = rng.normal(size=mesh.n_cells) / 2, rng.uniform(0.05, 0.4, mesh.n_cells)
    darcy = Darcy(single(mesh), 1, "xmin")
    grid = np.meshgrid([0.0], *[evenly(n) * side for side in mesh.bounds[1, 1:]])
    points = np.column_stack([x.ravel() for x in grid])
    times = darcy.travel_time(points, porosity)(theta)
    swept = (inflow_density(darcy, theta, points) * times).mean() * mesh.bounds[1, 1:d].prod()
    assert swept == pytest.approx(porosity @ mesh.volumes, rel=error)


@settings(max_examples=4)
@given(seed=st.integers(0, 999), d=st.integers(2, 3), make=st.sampled_from([Mesh.box, wedges]))
def test_the_flow_sweeps_distorted_cells(seed, d, make):
    d = 3 if make is wedges else d
    vertices, cells, _ = make((1,) * d, (3,) * d).part().connectivity()
    inner = ((vertices > 0.01) & (vertices < 0.99)).all(axis=1, keepdims=True)
    vertices = vertices + inner * np.random.default_rng(seed).uniform(-0.08, 0.08, vertices.shape)
    mesh = Mesh.from_arrays(vertices, cells[:, cells[0] >= 0])
    assert_sweeps_the_pores(mesh, seed, 1500 if d == 2 else 48, 1e-3 if d == 2 else 4e-3)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("make", [Mesh.box, Mesh.triangulated_box])
@pytest.mark.parametrize("cells", [(2, 4), (3, 2)])
def test_hanging_nodes(d, make, cells):
    mesh = side_by_side(*(make((1,) * d, (n,) * d) for n in cells))
    points = np.random.default_rng(4).random((20, d))
    paths = Darcy(single(mesh), 1, "xmin").paths(0, points)
    assert paths.times == pytest.approx(2 * (2 - points[:, 0]), rel=1e-8)
    assert np.allclose(paths.ends[:, 1:], points[:, 1:], atol=1e-8)
    assert_sweeps_the_pores(mesh, 5, 1600 if d == 2 else 48, 2e-3 if d == 2 else 0.01)


def test_the_flow_sweeps_both_sides_of_a_fault(tmp_path):
    """Past the fault, the layers are deeper, and half of the top cell's side is a wall."""
    zcorn = layers(4, 2, 3)
    zcorn[..., 2:, :] += 0.5
    (tmp_path / "grid.grdecl").write_text(grdecl(zcorn))
    mesh = Mesh.read(tmp_path / "grid.grdecl")
    rng = np.random.default_rng(6)
    theta, porosity = rng.normal(size=24), rng.uniform(0.05, 0.4, 24)
    darcy = Darcy(single(mesh), 1, 1, 2)
    points = np.column_stack([x.ravel() for x in np.meshgrid(0, 2 * evenly(40), 3 * evenly(120))])
    swept = inflow_density(darcy, theta, points) * darcy.travel_time(points, porosity)(theta)
    assert 6 * swept.mean() == pytest.approx(porosity.sum(), rel=0.01)


@pytest.mark.parametrize("make", [Mesh.box, Mesh.triangulated_box])
@pytest.mark.parametrize("rate", [-2, 2])
def test_radial_flow_converges(make, rate):
    """So near the middle of a square, the flow is radial to a part in a thousand."""
    center, angles = np.array([0.5, 0.5]), np.arange(12) * np.pi / 6 + 0.1
    ring = center + 0.12 * np.column_stack([np.cos(angles), np.sin(angles)])
    levels = Hierarchy.refine(make((1, 1), (8, 8)), 4)
    darcy = Darcy(levels, pressures={"boundary": 0}, wells=[Well(center, 1e-4, rate=rate)])
    times = darcy.travel_time(ring, 0.2, backward=rate > 0)
    errors = [np.abs(times(0, i) / (0.1 * np.pi * 0.12**2) - 1).mean() for i in (2, 1, 0)]
    assert errors[2] < min(errors[1] / 2, errors[0] / 6, 0.025)


@parallel
def test_particles_go_from_an_injector_to_the_producer_in_3d():
    mesh = Mesh.box((9, 9, 2), (9, 9, 2))
    wells = [Well.column(mesh, 3, 5, 0.01, rate=1), Well.column(mesh, 7, 5, 0.01, pressure=0)]
    for levels in (Hierarchy.refine(mesh, 2).coarsened(), Hierarchy.agglomerate(mesh, 2, 4)):
        darcy = Darcy(levels, wells=wells)
        for level in levels:
            paths = darcy.paths(0, [(2.52, 4.5, 0.7), (2.5, 4.5, 0.7), (4, 6, 1.3)], 0.2, level)
            assert paths.fates.tolist() == ["well"] * 3
            assert paths.wells.tolist() == [1] * 3
            assert np.allclose(paths.ends[:, :2], (6.5, 4.5))
    # An unbounded doublet breaks through after π φ H D² / 3Q; the walls hasten it a little.
    assert darcy.paths(0, (2.52, 4.5, 0.7), 0.2).times[0] == pytest.approx(6.7, rel=0.2)


def test_a_weak_well_takes_about_its_own_share_of_the_flow():
    well = Well((4.5, 2.5), 0.01, rate=-0.03)
    darcy = Darcy(single(Mesh.box((9, 5), (9, 5))), 1, "xmin", wells=[well])
    points = np.column_stack([np.zeros(2000), 5 * evenly(2000)])
    taken = darcy.paths(0, points).fates == "well"
    assert 5 * (inflow_density(darcy, 0, points) * taken).mean() == pytest.approx(0.03, rel=0.15)
    assert points[taken, 1].mean() == pytest.approx(2.5, abs=0.01)


def test_sources_and_sinks():
    levels = Hierarchy.refine(Mesh.box((1, 1), (5, 2)), 2)
    x, points = np.array([0.1, 0.45]), [(0.1, 0.3), (0.45, 0.5)]
    recharge, loss = (Darcy(levels, pressures={"xmax": 0}, sources=s) for s in (2, -2))
    for level in levels:
        assert recharge.travel_time(points, 0.3)(0, level) == pytest.approx(-0.15 * np.log(x))
        paths = loss.paths(0, points, 0.3, level)
        assert paths.times == pytest.approx([0.15] * 2)
        assert paths.fates.tolist() == ["sink"] * 2
    assert recharge.paths(0, (0, 0.3)).fates[0] == "stagnant"  # on the watershed


@parallel
def test_particles_that_never_leave_are_reported():
    k = np.ones((5, 6))
    k[1, 1:4] = k[3, 1:4] = k[2, 3] = 0  # a cup that is open upstream
    levels = Hierarchy.agglomerate(Mesh.box((6, 5), (6, 5)), 2, 4)
    darcy = Darcy(levels, k.ravel(), "xmin")
    points = [(0, 0.5), (1.5, 1.5), (2.5, 2.5), (2.5, 4.2)]
    paths = darcy.paths(0, points)
    assert paths.fates.tolist() == ["boundary", "barrier", "stagnant", "boundary"]
    # From the barrier's face, a particle follows it to the still point behind the cup.
    assert darcy.paths(0, (2.5, 4)).ends[0] == pytest.approx((4, 2), abs=1)
    assert darcy.paths(0, points, level=1).fates[:2].tolist() == ["boundary", "barrier"]
    capped = darcy.travel_time(points, max_time=100)(0)
    assert capped == pytest.approx(np.minimum(paths.times, 100))
    assert darcy.paths(0, points[0], max_time=1).fates[0] == "max_time"
    with pytest.warns(spde.AccuracyWarning, match="2 of 4 .* Particle 1.* barrier"):
        times = Darcy(alone(levels), k.ravel(), "xmin").travel_time(points)(0)
    assert np.isinf(times).tolist() == [False, True, True, False]
    k[:, 4] = 0
    assert Darcy(levels, k.ravel(), "xmin", solver="amg").paths(0, (0, 0.5)).fates[0] == "stagnant"


def test_an_eddy_is_no_endless_loop(monkeypatch):
    darcy = Darcy(single(Mesh.box((2, 2), (2, 2))), 1, "xmin")
    around = np.array([[0, 1, 0, -1], [-1, 0, 0, 1], [0, -1, 1, 0], [1, 0, -1, 0]], float)
    monkeypatch.setattr(spde.darcy.Solution, "coefficients", around.ravel())
    paths = darcy.paths(0, (0.7, 0.6))
    assert (paths.fates[0], paths.times[0]) == ("loop", np.inf)


def test_coarse_levels_let_particles_out_of_their_eddies():
    rng = np.random.default_rng(0)
    levels = Hierarchy.agglomerate(Mesh.box((1, 1), (24, 24)), 2, 30)
    darcy = Darcy(levels, np.exp(4 * rng.normal(size=576)), "xmin")
    paths = darcy.paths(2 * rng.normal(size=levels[1].size), rng.random((300, 2)), level=1)
    assert set(paths.fates) == {"boundary"}
    assert [times[-1] for times in paths.line_times] == paths.times.tolist()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"porosity": 20}, "percent"),
        ({"porosity": [0.2, 0, 0.2, 0.2]}, "is 0 in cell 1"),
        ({"porosity": [0.2, 0.2]}, "shape"),
        ({"points": (2, 0)}, "outside the domain"),
        ({"points": np.empty((0, 2))}, "empty"),
        ({"max_time": 0}, "max_time"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        Darcy(single(Mesh.box((1, 1), 2))).travel_time(**{"points": (0.5, 0.5), **options})


def test_paths_are_drawn_with_marks_in_time():
    paths = Darcy(single(Mesh.box((1, 2, 1), 2))).paths(0, [(0.2, 0.3, 0), (0.7, 0.3, 0.6)])
    line, starts, marks, stuck = spde.plot.paths(paths, axis="y", every=0.3).lines
    assert np.nanmax(line.get_ydata()) == pytest.approx(1)
    assert np.allclose(starts.get_xydata(), [(0.2, 0), (0.7, 0.6)])
    assert np.allclose(marks.get_xydata(), [(0.2, 0.3), (0.2, 0.6), (0.2, 0.9), (0.7, 0.9)])
    assert not len(stuck.get_xdata())
    plt.close("all")


@parallel
@pytest.mark.parametrize("kind", ["polygons", "not convex", "prisms", "polyhedra"])
def test_polygons_and_polyhedra(common_tmp, kind):
    if kind in ("polygons", "not convex"):
        vertices, rings = random_voronoi(30, 2) if kind == "polygons" else U_AND_PLUG
        mesh = Mesh.from_arrays(np.divide(vertices, 1 if kind == "polygons" else 3), rings)
    else:
        cells = extruded(*random_voronoi(12, 2)) if kind == "prisms" else random_voronoi(14, 3)
        mesh = Mesh.read(write_vtu(common_tmp / "cells.vtu", *cells))
    levels, d = Hierarchy.agglomerate(mesh, 2, 4), mesh.dimension
    points = np.random.default_rng(7).random((20, d))
    well = Well([(0.4, 0.6)] if d == 2 else [(0.4, 0.6, 0), (0.4, 0.6, 1)], 1e-3, rate=-1)
    pumped = Darcy(levels, pressures={"xmin": 0}, wells=[well])
    for level in levels:
        paths = Darcy(levels, 2, "xmin").paths(0, points, 0.3, level)
        errors = np.abs(paths.times / 0.15 - (1 - points[:, 0]))
        errors += np.abs(paths.ends - points)[:, 1:].max(axis=1)
        # Two particles cross a tapering wedge, in which RT0 has no uniform flow.
        assert (errors > 1e-6).sum() <= (2 if kind == "polyhedra" else 0)
        assert set(pumped.paths(0, points, 0.3, level).fates) == {"well"}
    if spde.world().size == 1:
        assert_sweeps_the_pores(mesh, 8, 2000 if d == 2 else 40, 0.005 if d == 2 else 0.02)


def test_the_example_sends_the_middle_of_the_landfill_to_the_well(tmp_path, monkeypatch):
    example = Path(__file__).resolve().parents[2] / "examples" / "travel_times.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [example.name, "--samples", "30"])
    variables = runpy.run_path(str(example))
    plt.close("all")
    assert set(variables["paths"].fates) == {"well", "boundary"}
    assert variables["mean"][8:12].mean() < variables["mean"][[0, -1]].mean()
