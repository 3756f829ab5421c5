import numpy as np
import pytest
from cases import alone, every_kind, hierarchy, quiet, tetrahedra, three_kinds, triangles, whole
from hypothesis import given, settings
from hypothesis import strategies as st

import spdesampler as spde
from spdesampler import ConvergenceError, Darcy, Hierarchy, InputError, Matern, Mesh, Sampler
from spdesampler.solvers import petsc

pytestmark = quiet
parallel = pytest.mark.parallel
every_solver = pytest.mark.parametrize(
    "solver", ["auto", "amg", pytest.param("minres", marks=pytest.mark.hypre)]
)


@parallel
@every_kind
def test_every_level_carries_uniform_flow(kind):
    levels = hierarchy(kind)
    d = levels.mesh.dimension
    k = np.tile([3.0, 5, 7][:d], (levels.mesh.n_cells, 1))
    darcy = Darcy(levels, k, "xmax", "xmin", "cholesky")
    for level in levels:
        solution = darcy.solve(np.log(2), level)
        assert solution.effective_permeability == pytest.approx(6, rel=1e-10)
        assert np.allclose(solution.pressure, level.centers[:, 0], 0, 1e-10)
        if not level.local.agglomerated:
            assert darcy.pressure_at([0.37] * d)(np.log(2), level) == pytest.approx([0.37])
        assert np.allclose(solution.velocity, [-6, 0, 0][:d], 0, 1e-9)


@pytest.mark.parametrize("mesh", [triangles(40), tetrahedra(9)])
def test_deep_agglomeration_keeps_a_permeability_of_1(mesh):
    levels = Hierarchy.agglomerate(mesh, 5)
    darcy = Darcy(levels)
    assert [darcy.effective_permeability(0, n) for n in levels] == pytest.approx([1] * 5, abs=1e-8)


@parallel
@every_kind
@every_solver
@pytest.mark.parametrize("driven", [False, True])
def test_solutions_do_not_depend_on_solver_or_ranks(kind, solver, driven):
    levels = hierarchy(kind)
    rng = np.random.default_rng(0)
    k = np.exp(rng.normal(size=(levels.mesh.n_cells, levels.mesh.dimension)))
    options = {"sources": rng.normal(size=len(k)), "pressures": {"ymax": 2.5}} if driven else {}
    darcy = Darcy(levels, k, "xmin", "xmax", solver, **options)
    exact = Darcy(alone(levels), k, "xmin", "xmax", "cholesky", **options)
    start = None
    for level in list(levels)[::-1]:
        theta = rng.normal(size=level.n_cells)
        start = darcy.solve(theta[level.positions], level, start=start)
        expected = exact.solve(theta, level.index)
        assert start.iterations or solver != "minres"  # no fall-back
        assert start.outflow == pytest.approx(expected.outflow, rel=2e-5 if driven else 1e-8)
        for name in ("pressure", "velocity"):
            values = getattr(expected, name)
            assert np.allclose(whole(level, getattr(start, name)), values, 0, 1e-4 * np.ptp(values))


@settings(max_examples=20)
@given(st.lists(st.floats(-12, 12), min_size=1, max_size=6), st.sampled_from(["auto", "amg"]))
def test_layers_give_the_arithmetic_and_harmonic_means(logs, solver):
    k = np.exp(logs)
    levels = Hierarchy.refine(Mesh.box((3, 2, 0.1), (4, 3, len(k))), 2).coarsened(1)
    along, across = (
        Darcy(levels, np.repeat(k, 12), side, solver=solver) for side in ("xmin", "zmin")
    )
    for level in levels if len(k) % 2 == 0 else list(levels)[:2]:
        assert along.effective_permeability(0, level) == pytest.approx(k.mean(), rel=1e-5)
        assert across.effective_permeability(0, level) == pytest.approx(
            1 / (1 / k).mean(), rel=1e-5
        )


@parallel
@every_solver
@pytest.mark.parametrize("mesh", [Mesh.box((1, 1), (4, 2)), triangles(4)])
def test_a_uniform_source_gives_the_parabola(solver, mesh):
    levels = Hierarchy.refine(mesh, 4)
    high = 3e7  # a reservoir's pressure, in Pa
    darcy = Darcy(levels, 2, None, "xmax", solver, pressures={("xmin", "xmax"): high}, sources=8)
    solution, x = darcy.solve(0), levels[0].centers[:, 0]
    assert np.allclose(solution.pressure - high, 2 * x * (1 - x), 0, 1e-3)
    assert solution.outflow == pytest.approx(4, rel=1e-3)
    assert darcy.pressure_at([0.5, 0.3])(0) - high == pytest.approx([0.5], abs=2e-3)
    means = darcy.pressure_in([lambda c: c[:, 0] < 2, np.ones(mesh.n_cells, bool)])(0)
    assert means - high == pytest.approx([1 / 3, 1 / 3], abs=1e-3)


@parallel
@three_kinds
def test_a_pair_gives_the_values_of_two_calls(kind):
    levels = hierarchy(kind)
    darcy = Darcy(levels, solver="amg")
    fine, coarse = Sampler(levels, Matern(0.3)).sample_pair(0)
    for quantity in (darcy.outflow, darcy.pressure_at([[0.3] * levels.mesh.dimension])):
        assert np.allclose(quantity.pair(fine, coarse), (quantity(fine), quantity(coarse, 1)), 1e-5)


def test_the_coarse_solution_saves_iterations():
    levels = Hierarchy.refine(Mesh.box((1, 1, 1), (12, 12, 12)), 2)
    fine, coarse = Sampler(levels, Matern(0.3, 4, nu=2.5)).sample_pair(0)
    darcy = Darcy(levels)
    warm = darcy.solve(fine, start=darcy.solve(coarse, 1))
    assert warm.iterations < darcy.solve(fine).iterations


@parallel
@every_solver
def test_a_part_that_no_pressure_reaches_is_left_out(solver):
    vertices, cells, _ = triangles(4).part().connectivity()
    island = vertices * 0.5 + [0.25, 2]
    vertices = np.vstack([vertices, island]) + np.array([456_000, 5_935_000])
    mesh = Mesh.from_arrays(vertices, np.vstack([cells, cells + len(island)]))
    levels = Hierarchy.agglomerate(Hierarchy.refine(mesh, 2), 2)
    darcy = Darcy(levels, 3, "xmin", "xmax", solver)
    for level in levels:
        solution = darcy.solve(0, level)
        assert solution.effective_permeability == pytest.approx(3, rel=1e-7)
        assert (np.isnan(solution.pressure) == (level.centers[:, 1] > 5_935_001.5)).all()


def test_coarse_levels_keep_the_fine_permeability():
    mesh = triangles(32)
    k = np.exp(Sampler(Hierarchy.refine(mesh, 1), Matern(0.05, 4)).sample(0))
    darcy = Darcy(Hierarchy.agglomerate(mesh, 3), k)
    fine, middle, coarse = (darcy.effective_permeability(0, level) for level in range(3))
    # Nested spaces can only lose conductance.
    assert 0.85 * fine < coarse < middle < fine


def test_mlmc_on_agglomerates_agrees_with_monte_carlo():
    levels = Hierarchy.agglomerate(triangles(24), 3)
    quantity = Darcy(levels).effective_permeability
    result = spde.mlmc.estimate(Sampler(levels, Matern(0.2), 1), quantity, samples=[300, 900, 6000])
    assert result.levels[0].variance < result.levels[1].variance / 3 < result.levels[2].variance / 9
    plain = [quantity(theta) for theta in Sampler(levels, Matern(0.2), 2).samples(range(2500))]
    error = np.hypot(result.standard_error, np.std(plain) / 50)
    assert abs(result.mean - np.mean(plain)) < 3 * error


@parallel
@pytest.mark.hypre
def test_a_solve_that_fails_is_retried_and_else_an_error(monkeypatch):
    levels = Hierarchy.refine(Mesh.box((1, 1), (20, 20)), 1)
    monkeypatch.setattr(petsc.Krylov, "limit", 2)
    assert Darcy(levels, 4, solver="minres").solve(0).outflow == pytest.approx(4, rel=1e-12)
    darcy = Darcy(levels, solver="minres")
    darcy.describe()
    monkeypatch.setenv("SPDESAMPLER_MEMORY_GB", "1e-6")
    with pytest.raises(ConvergenceError, match="MINRES did not reach"):
        darcy.solve(0)


@parallel
@pytest.mark.parametrize(
    "call, message",
    [
        (lambda h: Darcy(h, 0), "0 everywhere"),
        (lambda h: Darcy(h, -1), "or 0 for a barrier"),
        (lambda h: Darcy(h, np.r_[np.ones(34), np.nan]), "entry 34 is nan"),
        (lambda h: Darcy(h, np.ones(140)), r"\(35,\) or \(35, 2\)"),
        (lambda h: Darcy(h, inlet="left", outlet="xmax"), "Unknown side 'left'"),
        (lambda h: Darcy(h, inlet="zmin"), "Unknown side 'zmin'"),
        (lambda h: Darcy(h, inlet="xmin", outlet=4), "overlap"),
        (lambda h: Darcy(h, pressures={"xmin": 1}).outflow, "needs an outlet"),
        (lambda h: Darcy(h).solve(np.zeros(h[0].size + (h.comm.rank == 0))), "theta has shape"),
        (lambda h: Darcy(h).solve(np.inf), "finite"),
        (lambda h: Darcy(h).solve(5000), "natural logarithm"),
        (lambda h: Darcy(h).pressure_at([3, 3]), "outside the domain"),
    ],
)
def test_bad_input_is_named_on_all_ranks(call, message):
    with pytest.raises(InputError, match=message):
        call(hierarchy("box"))
