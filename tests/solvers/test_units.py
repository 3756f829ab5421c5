"""Results depend neither on units nor on how little of the energy the flow has.

Each test also requires iterations, since Cholesky taking over would hide a Krylov solver's fault.
"""

import functools

import numpy as np
import pytest
from cases import quiet

from spdesampler import Darcy, Hierarchy, Matern, Mesh, Sampler
from spdesampler.parallel import world

pytestmark = quiet
parallel = pytest.mark.parallel
both_kinds = pytest.mark.parametrize("kind", ["box", "triangles"])
MINRES = pytest.param("minres", marks=pytest.mark.hypre)
ADS = pytest.param("ads", marks=pytest.mark.hypre)

UNITS = [
    (1e-15, 1e7, 1.0),  # m², Pa and m
    (1e-9, 1e7, 1e6),  # a kilometre in mm
    (1e-21, 1e-3, 1e-6),  # a millimetre in km
    (1e40, 1e30, 1.0),
    (1e-40, 1e-30, 1.0),
]
"""The sizes of permeability, pressure and length."""


@functools.cache
def levels(kind, length):
    """Large enough for multigrid to have more than one level."""
    if kind == "box":
        return Hierarchy.refine(Mesh.box((length, length, length / 2), (5, 5, 4)), 2)
    return Hierarchy.refine(Mesh.triangulated_box((length, length), (10, 10), jitter=0.2), 2)


@parallel
@both_kinds
@pytest.mark.parametrize("solver", ["cholesky", "amg", MINRES])
@pytest.mark.parametrize("rate", [0, 5])
def test_flow_is_the_same_in_any_units(kind, solver, rate):
    def flow(solver, k, p, length):
        hierarchy, rng = levels(kind, length), np.random.default_rng(1)
        logs, sources = rng.normal(size=(2, hierarchy.mesh.n_cells))
        options = {"pressures": {"xmin": 3 * p, "xmax": 2 * p}}
        options["sources"] = rate * sources * k * p / length**2
        solution = Darcy(hierarchy, k * np.exp(logs), "xmin", "xmax", solver, **options).solve(0)
        assert (solution.iterations > 0) == (solver != "cholesky")
        speed = k * p / length
        pressure, velocity = map(hierarchy[0].gather, (solution.pressure, solution.velocity))
        found = hierarchy.comm.bcast((pressure, velocity))
        return solution.outflow / speed, found[0] / p, found[1] / speed

    exact = flow("cholesky", 1, 1, 1)
    for units in UNITS if world().size == 1 else UNITS[:3]:
        outflow, pressure, velocity = flow(solver, *units)
        assert outflow == pytest.approx(exact[0], rel=1e-5 if rate else 1e-10)
        assert np.allclose(pressure, exact[1], 0, 1e-5) and np.allclose(velocity, exact[2], 0, 1e-4)


@parallel
@both_kinds
@pytest.mark.parametrize("solver", ["auto", "cholesky", "amg", ADS])
def test_a_field_is_the_same_in_any_units(kind, solver):
    def field(solver, length, deviation):
        hierarchy = levels(kind, length)
        covariance = Matern(0.3 * length, deviation**2)
        sampler = Sampler(hierarchy, covariance, 3, "none", solver, tolerance=1e-9)
        fine = sampler.sample_pair(0)[0]
        assert solver in ("auto", "cholesky") or sampler.iterations() > 0
        return hierarchy.comm.bcast(hierarchy[0].gather(fine)) / deviation

    exact = field("cholesky", 1, 1)
    for length, deviation in (1e6, 1e-15), (1e-6, 1e7):
        assert np.allclose(field(solver, length, deviation), exact, 0, 1e-6)


@parallel
@both_kinds
@pytest.mark.parametrize("solver", ["amg", MINRES])
def test_a_tight_layer_gives_the_harmonic_mean(kind, solver):
    seal, square = 1e-13, Mesh.triangulated_box((1, 1), (10, 10))
    hierarchy = levels(kind, 1) if kind == "box" else Hierarchy.refine(square, 2)
    k = np.where(abs(hierarchy.mesh.centers[:, 0] - 0.5) < 0.1, seal, 1)
    darcy = Darcy(hierarchy, k, "xmin", "xmax", solver)
    solution, mean = darcy.solve(0), 1 / (0.8 + 0.2 / seal)
    assert solution.iterations > 0
    assert solution.outflow / mean == pytest.approx(1, rel=1e-8)
    assert darcy.outflow(0) / mean == pytest.approx(1, rel=1e-6)


@both_kinds
@pytest.mark.parametrize("solver", ["amg", MINRES])
def test_a_start_in_other_units_does_no_harm(kind, solver):
    hierarchy = levels(kind, 1)
    theta = np.sin(9 * hierarchy[0].centers).sum(axis=1)
    start = Darcy(hierarchy, 1, "ymin", "ymax", pressures={"ymin": 1e9}).solve(0)
    solution = Darcy(hierarchy, 1, "xmin", "xmax", solver).solve(theta, start=start)
    exact = Darcy(hierarchy, 1, "xmin", "xmax", "cholesky").solve(theta)
    assert solution.iterations > 0 and np.allclose(solution.pressure, exact.pressure, 0, 1e-5)


@both_kinds
@pytest.mark.parametrize(
    "flow, field", [("amg",) * 2, pytest.param("minres", "ads", marks=ADS.marks)]
)
def test_a_tolerance_beyond_rounding_gives_all_the_digits_that_there_are(kind, flow, field):
    hierarchy = levels(kind, 1)
    sampler = Sampler(hierarchy, Matern(0.3), 0, "none", field, tolerance=1e-20)
    theta = sampler.sample(0)
    assert sampler.iterations() > 0
    assert np.allclose(theta, Sampler(hierarchy, Matern(0.3), 0, "none").sample(0), 0, 1e-5)
    solution = Darcy(hierarchy, solver=flow, tolerance=1e-20).solve(theta)
    exact = Darcy(hierarchy, solver="cholesky").solve(theta)
    assert solution.iterations > 0 and np.allclose(solution.pressure, exact.pressure, 0, 1e-11)
