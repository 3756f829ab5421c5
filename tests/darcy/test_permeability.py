"""Tensors, barriers, and the effective permeability of any outline."""

import numpy as np
import pytest
from cases import SHARED_MESHES, alone, every_kind, hierarchy, quiet, triangles, whole
from grids import grdecl, layers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import spdesampler as spde
from spdesampler import Darcy, Hierarchy, InputError, Mesh

pytestmark = quiet
parallel = pytest.mark.parallel
every_solver = pytest.mark.parametrize(
    "solver", ["auto", "amg", pytest.param("minres", marks=pytest.mark.hypre)]
)


def effective(mesh, k, inlet=1, outlet=2, **options):
    return Darcy(Hierarchy.refine(mesh, 1), k, inlet, outlet, **options).effective_permeability(0)


def read(tmp_path, text, **options):
    (tmp_path / "grid.grdecl").write_text(text)
    return Mesh.read(tmp_path / "grid.grdecl", **options)


def dipping(nx, ny, nz, slope):
    return layers(nx, ny, nz) + slope * (np.arange(nx)[:, None] + np.arange(2))


@parallel
@every_kind
def test_a_tensor_across_the_flow_leaves_it_uniform(kind):
    levels = hierarchy(kind)
    tensor = np.array([[3.0, 0, 0], [0, 5, 2], [0, 2, 4]])
    d = levels.mesh.dimension
    darcy = Darcy(levels, np.tile(tensor[:d, :d], (levels.mesh.n_cells, 1, 1)), "xmin")
    for level in levels:
        assert np.allclose(darcy.solve(0, level).velocity, [3, 0, 0][:d], 0, 1e-5)


@pytest.mark.parametrize("box", [False, True])
def test_a_turned_tensor_deflects_the_flow(box):
    """Far from the ends of a channel nothing flows across it, so k = kxx − kxy²/kyy."""
    mesh = (Mesh.box if box else Mesh.triangulated_box)((40, 1), (80, 4))
    levels = Hierarchy.refine(mesh, 1)
    darcy = Darcy(levels, np.tile([[3.0, 1], [1, 2]], (mesh.n_cells, 1, 1)), "xmin")
    a, b, c = darcy.pressure_at([(19.6, 0.3), (20.6, 0.3), (19.6, 0.8)])(0)
    assert darcy.outflow(0) / (a - b) == pytest.approx(2.5, rel=1e-6)
    assert (c - a) / 0.5 == pytest.approx((a - b) / 2, rel=1e-5)


@pytest.mark.parametrize(
    "tensor, message", [([[1, 0.5], [0, 1]], "symmetric"), ([[1, 2], [2, 1]], "negative eigen")]
)
def test_impossible_tensors_are_refused(tensor, message):
    with pytest.raises(InputError, match=message):
        Darcy(hierarchy("box"), np.tile(tensor, (35, 1, 1)))


@pytest.mark.parametrize("across", [1e-2, 1e-5, 0])
def test_flow_follows_dipping_layers(tmp_path, across):
    mesh = read(tmp_path, grdecl(dipping(30, 2, 2, 3.0), step=(20, 20)))
    levels = Hierarchy.refine(mesh, 2)
    darcy = Darcy(levels, np.tile([50, 20, across], (120, 1)), 1, 2)
    assert [darcy.effective_permeability(0, n) for n in levels] == pytest.approx([50, 50], 1e-3)


def test_flow_follows_folded_layers(tmp_path):
    x, y = (np.arange(n)[:, None] + np.arange(2) for n in (12, 6))
    folds = 3 * np.sin(x / 2) * np.cos(y / 2)[:, :, None, None]
    mesh = read(tmp_path, grdecl(layers(12, 6, 2) + folds, step=(20, 20)))
    assert effective(mesh, np.tile([50, 50, 1e-6], (144, 1))) == pytest.approx(50, rel=5e-3)


def test_permeabilities_turn_with_the_grid(tmp_path):
    text = grdecl(layers(4, 3, 2)) + "MAPAXES\n -3 4 0 0 4 3 /\n"
    mesh, k = read(tmp_path, text, coordinates="map"), np.tile([7.0, 3, 0.1], (24, 1))
    assert [effective(mesh, k, s, s + 1) for s in (1, 3, 5)] == pytest.approx([7, 3, 0.1])


def test_three_equal_values_are_isotropic_in_slanted_cells(tmp_path):
    mesh = read(tmp_path, grdecl(dipping(4, 3, 3, 0.4), tilt=0.3))
    k = np.exp(np.random.default_rng(0).normal(size=36))
    nearly = k[:, None] * [1, 1 + 1e-9, 1 - 1e-9]
    assert effective(mesh, nearly) == pytest.approx(effective(mesh, k), rel=1e-7)


@parallel
@every_kind
@every_solver
def test_barriers_are_the_limit_of_a_small_permeability(kind, solver):
    levels = hierarchy(kind)
    x, y = levels.mesh.centers.T[:2]
    wall = (np.abs(x - 0.5) < 0.15) & (y < 0.6)
    darcy = Darcy(levels, 1.0 - wall, "xmin", solver=solver)
    nearly = Darcy(alone(levels), np.where(wall, 1e-9, 1), "xmin", solver="cholesky")
    serial = Darcy(alone(levels), 1.0 - wall, "xmin", solver="cholesky")
    for level in levels:
        solution = darcy.solve(0, level)
        assert solution.outflow == pytest.approx(serial.outflow(0, level.index), rel=1e-6)
        if level.depth >= 0:
            assert solution.outflow == pytest.approx(nearly.outflow(0, level.index), rel=1e-6)
            assert (np.isnan(solution.pressure) == (level.inherit(1.0 * wall) > 0)).all()
        else:
            assert 0.3 < solution.outflow / nearly.outflow(0) < 2


@parallel
def test_a_barrier_cuts_agglomerates_apart():
    """Two channels on either side of a thin wall keep their own flows on all levels."""
    mesh = Mesh.triangulated_box((1, 1), (12, 11))
    y = mesh.centers[:, 1] * 11
    levels = Hierarchy.agglomerate(mesh, 3)
    darcy = Darcy(levels, np.select([y < 5, y > 6], [2, 9], 0), "xmin")
    for level in levels:
        solution = darcy.solve(0, level)
        assert solution.effective_permeability == pytest.approx(5, rel=1e-6)
        carried = whole(level, level.volumes * solution.velocity[:, 0]).sum()
        assert carried == pytest.approx(5, rel=1e-5)


@parallel
@every_kind
def test_nothing_passes_a_closed_wall(kind):
    levels = hierarchy(kind)
    x = levels.mesh.centers[:, 0]
    darcy = Darcy(levels, 1.0 * (x < 0.5), "xmin")
    assert [darcy.effective_permeability(0, level) for level in levels] == [0] * len(levels)
    assert darcy.pressure_in([x < 2])(0) == pytest.approx([1], abs=1e-5)
    with pytest.raises(InputError, match="sources in a barrier"):
        Darcy(levels, 1.0 * (x < 0.5), "xmin", sources=1)


@parallel
@pytest.mark.parametrize("kind", ["box", "agglomerated triangles"])
def test_sources_beside_barriers_all_reach_the_outlet(kind):
    levels = hierarchy(kind)
    x, y = levels.mesh.centers.T
    k = 1.0 - (np.abs(x - 0.5) < 0.1) * (y < 0.7)
    darcy = Darcy(levels, k, outlet="xmax", pressures={"xmax": 0}, sources=k)
    for level in levels:
        assert darcy.outflow(0, level) == pytest.approx(k @ levels.mesh.volumes, rel=1e-5)


@parallel
@every_kind
@pytest.mark.parametrize("options", [{}, {"sources": 2, "pressures": {"xmax": 0.3}}])
def test_a_uniform_permeability_comes_back_round_a_corner(kind, options):
    levels = hierarchy(kind)
    darcy = Darcy(levels, np.full(levels.mesh.n_cells, 3.0), "xmin", "ymax", **options)
    for level in levels:
        assert darcy.effective_permeability(np.log(2), level) == pytest.approx(6, rel=1e-4)


@pytest.mark.parametrize("name", SHARED_MESHES)
def test_a_uniform_permeability_comes_back_on_real_meshes(shared, name):
    vertices, cells, _ = (part := Mesh.read(shared / "meshes" / name).part()).connectivity()
    mesh = with_ends(vertices, cells, part)
    levels = Hierarchy.agglomerate(Hierarchy.refine(mesh, 1 + (mesh.n_cells < 200)), 2, 4)
    # As a tensor, it does not share its solver with the uniform medium that it is compared to.
    darcy = Darcy(levels, np.tile(7 * np.eye(mesh.dimension), (mesh.n_cells, 1, 1)), 1, 2)
    for level in levels:
        assert darcy.effective_permeability(0, level) == pytest.approx(7, rel=1e-6)


def with_ends(vertices, cells, part):
    """The mesh, with the first and the last quarter of its boundary along x as sides 1 and 2."""
    from spdesampler.mesh.elements.shapes import SHAPES

    kinds = part.connectivity()[2]
    faces = [row[f] for row, kind in zip(cells, kinds, strict=True) for f in SHAPES[kind].faces]
    outer = np.flatnonzero(part.faces.walls[part.faces.index])
    outer = outer[np.argsort(part.faces.centers[part.faces.index[outer], 0], kind="stable")]
    n = len(outer) // 4
    listed = [faces[e] for e in (*outer[:n], *outer[-n:])]
    return Mesh.from_arrays(vertices, cells, boundary=listed, boundary_attributes=[1] * n + [2] * n)


def test_between_rings_the_layers_add_as_logarithms():
    radii, angles = np.geomspace(1, 8, 7), np.linspace(0, 2 * np.pi, 49)[:-1]
    vertices = np.reshape(radii[:, None, None] * np.c_[np.cos(angles), np.sin(angles)], (-1, 2))
    ring = np.c_[np.arange(48), (np.arange(48) + 1) % 48]
    cells = np.vstack([np.c_[ring, ring[:, ::-1] + 48] + 48 * r for r in range(6)])
    sides = {"boundary": [ring, ring + 6 * 48], "boundary_attributes": np.repeat([1, 2], 48)}
    mesh = Mesh.from_arrays(vertices, cells, **sides)
    assert effective(mesh, np.repeat([1, 4], 144)) == pytest.approx(1.6, rel=1e-8)


@settings(max_examples=15)
@given(
    d=st.sampled_from([2, 3]),
    seed=st.integers(0, 999),
    scale=st.sampled_from([1e-4, 1, 3e3]),
    shift=st.sampled_from([0, 1e3]),
    unit=st.sampled_from([1e-15, 1, 1e4]),
)
def test_turning_shifting_and_rescaling_change_nothing(d, seed, scale, shift, unit):
    rng = np.random.default_rng(seed)
    part = Mesh.triangulated_box(range(1, d + 1), 6 - d, jitter=0.3, seed=seed).part()
    vertices, cells, _ = part.connectivity()
    roots = rng.normal(size=(len(cells), d, d))
    k = (roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(d)) * (rng.random(len(cells)) > 0.1)[
        :, None, None
    ]
    turn = Rotation.from_rotvec(rng.normal(size=3) * [d - 2, d - 2, 1]).as_matrix()[:d, :d]
    moved = with_ends(scale * (vertices @ turn.T + shift), cells, part)
    expected = effective(with_ends(vertices, cells, part), k)
    assert effective(moved, unit * turn @ k @ turn.T) / unit == pytest.approx(expected, rel=1e-7)


@settings(max_examples=10)
@given(angle=st.floats(0, 6.28), flip=st.sampled_from([1, -1]), scale=st.sampled_from([0.01, 50]))
def test_a_corner_point_grid_may_lie_anywhere_on_the_map(tmp_path_factory, angle, flip, scale):
    folder, rng = tmp_path_factory.mktemp("map"), np.random.default_rng(1)
    active, zcorn = np.arange(24) != 5, dipping(4, 3, 2, 0.3)
    k = np.exp(2 * rng.normal(size=(23, 3)))
    x, origin = np.array([np.cos(angle), np.sin(angle)]), np.array([4e5, 6e6])
    points = np.r_[origin + 1e4 * flip * x[::-1] * [-1, 1], origin, origin + 1e4 * x]
    text = grdecl(scale * zcorn, active, (scale, scale), tilt=0.2)
    moved = read(folder, f"{text}MAPAXES\n{' '.join(map(str, points))} /\n", coordinates="map")
    expected = effective(read(folder, grdecl(zcorn, active, tilt=0.2)), k)
    assert effective(moved, k) == pytest.approx(expected, rel=1e-5)


def test_spe9_agrees_with_other_solvers(shared):
    mesh = Mesh.read(deck := shared / "spe9" / "SPE9_CP.DATA")
    assert 64 < effective(mesh, spde.io.read_permeability(deck, mesh)) < 68


def test_only_corrected_problems_change_their_fingerprints(tmp_path):
    levels = Hierarchy.refine(triangles(), 1)
    for outlet, straight in (("xmax", True), ("ymax", False)):
        darcy = Darcy(levels, 1, "xmin", outlet)
        released = spde.fingerprint.fingerprint(darcy.fingerprint, "effective_permeability", ())
        assert (darcy.effective_permeability.fingerprint == released) == straight
