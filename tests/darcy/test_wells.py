import numpy as np
import pytest
from cases import alone, every_kind, hierarchy, quiet
from grids import grdecl, layers

import spdesampler as spde
from spdesampler import Darcy, Hierarchy, InputError, Mesh, Well

pytestmark = quiet
parallel = pytest.mark.parallel
SQUARE = 1.07870520
"""The conformal radius of a square at its centre, over half its side."""


def rates(levels, well, k=1.0):
    darcy = Darcy(levels, k, pressures={("xmin", "xmax", "ymin", "ymax"): 0}, wells=[well])
    return np.array([darcy.well_rates(0, level)[0] for level in levels])


@pytest.mark.parametrize(
    "mesh, error",
    [
        (Mesh.box((100, 100), 11), 0.003),
        (Mesh.box((100, 100), (33, 11)), 0.003),
        (Mesh.box((100, 100), (10, 11)), 0.003),
        (Mesh.triangulated_box((100, 100), 10), 0.02),
        (Mesh.triangulated_box((100, 100), 11, jitter=0.4), 0.03),
    ],
)
def test_a_well_in_a_square_has_the_exact_rate_on_every_level(mesh, error):
    found = rates(Hierarchy.refine(mesh, 3), Well((50, 50), 0.1, pressure=2), 3)
    assert found == pytest.approx([2 * np.pi * 6 / np.log(500 * SQUARE)] * 3, rel=error)


@pytest.mark.parametrize("make, error", [(Mesh.box, 0.005), (Mesh.triangulated_box, 0.04)])
def test_a_vertical_well_in_anisotropic_layers(make, error):
    """In x/2 and y, the medium is isotropic and square, and the wellbore an ellipse."""
    mesh = make((200, 100, 6), (7, 7, 2))
    well = Well([(100, 50, -500), (100, 50, 20)], 0.1, pressure=1)
    found = rates(Hierarchy.refine(mesh, 2), well, np.tile([4, 1, 0.1], (mesh.n_cells, 1)))
    assert found == pytest.approx([2 * np.pi * 12 / np.log(50 * SQUARE / 0.075)] * 2, rel=error)


def test_a_slanted_well_converges():
    well = Well([(20, 35, 10), (50, 50, 45), (80, 55, 50)], 0.1, pressure=1)
    found = rates(Hierarchy.refine(Mesh.box((100, 100, 60), (9, 9, 5)), 3), well)
    assert found == pytest.approx([found[0]] * 3, rel=0.03)


def test_wells_in_corner_cells_keep_their_rates(tmp_path):
    (tmp_path / "grid.grdecl").write_text(grdecl(layers(6, 6, 2), step=(20, 20)))
    found = []
    for mesh in (Mesh.read(tmp_path / "grid.grdecl"), Mesh.box((120, 120, 2), (6, 6, 2))):
        wells = [Well.column(mesh, n, n, 0.1, pressure=p) for n, p in ((1, 300), (6, 200))]
        levels = Hierarchy.agglomerate(Hierarchy.refine(mesh, 3), 2, 4)
        darcy = Darcy(levels, wells=wells)
        found.append(np.array([darcy.well_rates(0, level) for level in levels]))
        assert np.allclose(found[-1][:3], found[-1][0, 0] * np.array([1, -1]), 0.015)
        assert np.allclose(found[-1][3], found[-1][2], 0.1)
    assert np.allclose(found[0][:3], found[1][:3], 1e-4)


def test_a_quarter_five_spot_has_muskats_rate():
    wells = [Well((0, 0), 0.1, pressure=1), Well((100, 100), 0.1, pressure=0)]
    darcy = Darcy(Hierarchy.refine(Mesh.box((100, 100), 20), 1), wells=wells)
    exact = np.pi / (np.log(100 * 2**0.5 / 0.1) - 0.6174) / 4
    assert darcy.well_rates(0) == pytest.approx([exact, -exact], rel=0.003)


def three_wells(d, **second):
    places = [(0.21, 0.23), (0.83, 0.31), (0.52, 0.87)]
    paths = [[(*p, 0.1), (*p, 0.9)] if d == 3 else p for p in places]
    controls = [{"pressure": 5}, second, {"pressure": 1}]
    return [Well(path, 1e-3, **c) for path, c in zip(paths, controls, strict=True)]


@parallel
@every_kind
@pytest.mark.parametrize("solver", ["auto", "amg"])
def test_a_rate_and_its_pressure_give_the_same_flow(kind, solver):
    levels = hierarchy(kind)
    d = levels.mesh.dimension
    by_rate = Darcy(levels, 2, solver=solver, wells=three_wells(d, rate=-0.7))
    for level in levels:
        theta = np.random.default_rng(0).normal(size=level.n_cells)
        solution = by_rate.solve(theta[level.positions], level)
        assert solution.well_rates[1] == pytest.approx(-0.7, rel=1e-4)
        assert solution.well_rates.sum() == pytest.approx(0, abs=1e-4)
        assert solution.well_pressures[[0, 2]] == pytest.approx([5, 1])
        wells = three_wells(d, pressure=solution.well_pressures[1])
        expected = Darcy(alone(levels), 2, solver="cholesky", wells=wells).well_rates(
            theta, level.index
        )
        assert solution.well_rates == pytest.approx(expected, abs=1e-4)


@parallel
@pytest.mark.hypre
@pytest.mark.parametrize("kind", ["cube", "agglomerated triangles"])
def test_minres_takes_wells_and_sides(kind):
    levels = hierarchy(kind)
    wells = three_wells(levels.mesh.dimension, pressure=0)
    for level in levels:
        a, b = (
            Darcy(levels, 1, "xmin", None, s, wells=wells).solve(0, level)
            for s in ("minres", "cholesky")
        )
        assert np.r_[a.well_rates, a.outflow] == pytest.approx(np.r_[b.well_rates, b.outflow], 1e-4)


def test_a_well_joins_layers_that_a_barrier_parts():
    mesh = Mesh.box((50, 50, 3), (5, 5, 3))
    wells = [
        Well.column(mesh, 1, 1, 0.1, rate=4),
        Well.column(mesh, 5, 5, 0.1, pressure=0, layers=(1, 2)),
    ]
    solution = Darcy(Hierarchy.refine(mesh, 1), np.repeat([1, 0, 1], 25), wells=wells).solve(0)
    assert solution.well_rates == pytest.approx([4, -4])
    assert solution.pressure[50:] == pytest.approx([solution.well_pressures[0]] * 25)


@parallel
@pytest.mark.parametrize(
    "wells, message",
    [
        (lambda: [Well((0.5, 0.5), 0.01)], "either a pressure or a rate"),
        (lambda: [Well((0.5, 0.5), 0.01, rate=1)], "pressure has no level"),
        (lambda: [Well((5, 0.5), 0.01, pressure=1, name="P7")], "P7 is outside the domain"),
        (lambda: [Well((0.55, 0.55), 0.3, pressure=1)], "as wide as the cells"),
        (lambda: [Well([(0, 0, 0), (1, 1, 1)], 0.01, pressure=1)], "mesh is 2D"),
        (lambda: [Well.column(hierarchy("box").mesh, 8, 1, 0.01, pressure=1)], "outside the grid"),
        (lambda: [(0.5, 0.5)], "list of Well"),
    ],
)
def test_bad_wells_are_named(wells, message):
    with pytest.raises(InputError, match=message):
        Darcy(hierarchy("box"), wells=wells()).solve(0)


TO_METRIC = 0.00852702
"""From mD · m · bar / cP to m³ per day. The rates are OPM Flow's, with two-point fluxes."""


def pair(mesh, injector, producer):
    return [Well.column(mesh, *at, 0.1, pressure=p) for at, p in ((injector, 300), (producer, 200))]


def test_spe9_has_a_simulators_rate(shared):
    mesh = Mesh.read(deck := shared / "spe9" / "SPE9_CP.DATA")
    darcy = Darcy.from_deck(Hierarchy.refine(mesh, 1), deck, wells=pair(mesh, (24, 25), (3, 3)))
    assert TO_METRIC * darcy.well_rates(0)[0] == pytest.approx(2173.5, rel=0.1)


@parallel
def test_reek_has_a_simulators_rate_and_balances_mass(shared):
    mesh = Mesh.read(shared / "grids" / "reek_sim.grdecl")
    level = Hierarchy.refine(mesh, 1)[0]
    assert (level.locate(mesh.centers)[level.positions] == np.arange(level.size)).all()
    k = np.tile([100, 100, 10], (mesh.n_cells, 1))
    solution = Darcy(level.hierarchy, k, wells=pair(mesh, (8, 12), (32, 52))).solve(0)
    assert TO_METRIC * solution.well_rates == pytest.approx([764.7, -764.7], rel=0.1)
    net = level.gather(spde.fem.matrices(level).B @ solution.flux)
    if net is not None:
        assert np.sort(np.abs(net))[:-28].max() < 1e-5 * solution.well_rates[0]
        assert net.clip(0).sum() == pytest.approx(solution.well_rates[0], rel=1e-3)
