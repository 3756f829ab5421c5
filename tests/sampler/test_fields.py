import numpy as np
import pytest
from cases import alone, every_kind, hierarchy, quiet, three_kinds, whole

from spdesampler import AccuracyWarning, Hierarchy, InputError, Matern, Mesh, Sampler
from spdesampler.sampler import axes, transform
from spdesampler.solvers import petsc

pytestmark = [pytest.mark.parallel, quiet]
ADS = pytest.param("ads", marks=pytest.mark.hypre)


@pytest.mark.parametrize("solver", ["auto", ADS, "cholesky", "amg"])
@pytest.mark.parametrize(
    "d, n, expected", [(2, 32, (3.593757802, 0.960527462)), (3, 16, (3.704949701, 0.677425343))]
)
def test_variance_without_embedding_has_its_reference_value(d, n, expected, solver):
    levels = Hierarchy.refine(Mesh.box((1,) * d, (n,) * d), 1)
    sampler = Sampler(levels, Matern(0.1), embedding="none", solver=solver)
    # On a uniform grid the map from noise to field is symmetric, so a column is a row.
    cells = np.array([[0], [sum(n // 2 * n**axis for axis in range(d))]])
    columns = sampler.field(levels[0].positions == cells)
    assert levels.comm.allreduce((columns**2).sum(axis=1)) == pytest.approx(expected, rel=1e-5)


@every_kind
@pytest.mark.parametrize("embedding", ["auto", "none"])
@pytest.mark.parametrize("solver", ["auto", ADS])
def test_pairs_do_not_depend_on_solver_ranks_or_order(kind, embedding, solver):
    levels = hierarchy(kind)
    model = Matern((0.3, 0.2, 0.25)[: levels.mesh.dimension], 2)
    shared = Sampler(levels, model, 5, embedding, solver)
    single = Sampler(alone(levels), model, 5, embedding)
    for level in list(levels)[:-1]:
        fine, coarse = shared.sample_pair(3, level)
        assert np.allclose(whole(level, fine), single.samples([9, 3], level.index)[1], 0, 1e-4)
        noise = single.coarsen_noise(single.noise(3, level.index), level.index)
        expected = single.field(noise, level.index + 1)
        assert np.allclose(whole(levels[level.index + 1], coarse), expected, 0, 1e-4)


@pytest.mark.parametrize("solver", ["auto", ADS, "amg"])
def test_ranks_without_cells_take_part(solver):
    for mesh in (Mesh.box((1, 1, 1), (1, 1, 2)), Mesh.triangulated_box((1, 1), (1, 1))):
        levels = Hierarchy.refine(mesh, 3)
        field = Sampler(levels, Matern(0.4), 0, "none", solver).sample_pair(0)[0]
        expected = Sampler(alone(levels), Matern(0.4), 0, "none").sample(0)
        assert np.allclose(whole(levels[0], field), expected, 0, 1e-4)


@three_kinds
def test_a_level_is_the_same_model_under_more_levels(kind):
    sampler = Sampler(hierarchy(kind), Matern(0.3))
    fresh = Sampler(sampler.hierarchy.refined(), Matern(0.3))
    for other in (sampler.refined(), fresh):
        assert other.fingerprint == sampler.fingerprint
        assert np.allclose(other.sample(4, 1), sampler.sample(4, 0), 0, 1e-10)
    assert Sampler(sampler.hierarchy, Matern(0.31)).fingerprint != sampler.fingerprint


@pytest.mark.parametrize("cells", [(600, 4), (3, 601), (100, 1), (1, 90, 2), (99, 70)])
@pytest.mark.parametrize("embedding", ["auto", "none"])
def test_long_axes_take_faster_transforms_and_give_the_same_field(cells, embedding, monkeypatch):
    levels = Hierarchy.refine(Mesh.box((3, 1, 2)[: len(cells)], cells), 1)
    fields = Sampler(levels, Matern(0.3), 0, embedding, "cholesky").samples([0, 1])
    assert np.allclose(Sampler(levels, Matern(0.3), 0, embedding).samples([0, 1]), fields, 0, 1e-8)
    # As on a large grid: compiled, in blocks, and in threads.
    monkeypatch.setattr(axes, "_COMPILED", 0)
    monkeypatch.setattr(transform, "_BLOCK", 1)
    monkeypatch.setattr(transform, "_FEWEST_LINES", 9)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert np.allclose(Sampler(levels, Matern(0.3), 0, embedding).samples([0, 1]), fields, 0, 1e-8)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 1.5, 2.5, 3])
@pytest.mark.parametrize("cells", [(24, 20), (7, 6, 5)])
def test_shifted_solves_agree_with_the_cosine_transform(nu, cells):
    levels = Hierarchy.refine(Mesh.box((1,) * len(cells), cells), 1)
    exact, general = (
        whole(levels[0], Sampler(levels, Matern(0.3, nu=nu), 1, "none", solver).sample(0))
        for solver in ("auto", "cholesky")
    )
    assert np.abs(general - exact).max() <= 1e-4 * np.abs(exact).max()


@three_kinds
@pytest.mark.parametrize("embedding", ["auto", "none"])
def test_rough_rotated_fields_with_a_mean_do_not_depend_on_the_ranks(kind, embedding):
    levels = hierarchy(kind)
    model = Matern((0.6, 0.2, 0.3)[: levels.mesh.dimension], nu=0.8, rotation=0.5)
    mean = np.arange(levels.mesh.n_cells) / 10
    shared = Sampler(levels, model, embedding=embedding, mean=mean)
    single = Sampler(alone(levels), model, embedding=embedding)
    for level, other in zip(levels, single.hierarchy, strict=True):
        shift = whole(level, shared.sample(2, level)) - single.sample(2, other)
        assert np.allclose(shift, other.inherit(mean), 0, 1e-4)
        mesh_volumes = single.hierarchy.mesh_level.volumes
        assert shift @ other.volumes == pytest.approx(mean @ mesh_volumes, abs=1e-4)


@pytest.mark.hypre
def test_the_coarse_solution_shortens_the_fine_solve():
    levels = Hierarchy.refine(Mesh.box((1, 1), (16, 16)), 2)
    sampler = Sampler(levels, Matern(0.2), embedding="none", solver="ads")
    solver, coarser = (sampler._state(level).solver for level in levels)
    # For noise that the coarse level holds, its solution is most of the answer.
    noise = np.cos(np.pi * levels[1].centers[:, 0])[None]
    start = coarser.solve(noise.copy())[1]
    fine = levels[0].prolong(noise[0])[None] / 2
    solver.solve(fine.copy())
    cold = solver.iterations
    solver.solve(fine, start)
    assert solver.iterations < cold <= 20


@pytest.mark.hypre
def test_a_solve_that_fails_is_retried_by_cholesky(monkeypatch):
    levels = hierarchy("box")
    monkeypatch.setattr(petsc.Krylov, "limit", 1)
    sampler = Sampler(levels, Matern(0.3), solver="ads")
    assert np.allclose(sampler.sample(0), Sampler(levels, Matern(0.3)).sample(0), 0, 1e-10)


@pytest.mark.filterwarnings("default")
def test_coarse_cells_and_thin_embeddings_draw_a_warning():
    for mesh, message in [
        (Mesh.box((1, 1), (4, 4)), "2.5 correlation lengths wide"),
        (Mesh.box((1, 1), (20, 20), padding=0.1), "embedding is only 1 correlation"),
    ]:
        with pytest.warns(AccuracyWarning, match=message):
            Sampler(alone(Hierarchy.refine(mesh, 1)), Matern(0.1))


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda s: s.sample(-1), "at least 0"),
        (lambda s: s.sample(1.5), "whole number"),
        (lambda s: s.sample_pair(0, 2), "is the coarsest"),
        (lambda s: s.field(np.zeros(3)), "noise_size"),
        (lambda s: Sampler(s.hierarchy, Matern((1, 1, 1))), "mesh is 2D"),
        (lambda s: Sampler(s.hierarchy, Matern(1), solver="fft"), "choose from"),
        (lambda s: Sampler(s.hierarchy, Matern(1), mean=[1, 2]), r"shape \(35,\)"),
        (lambda s: Sampler(s.hierarchy.mesh, Matern(1)), "must be a Hierarchy"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(Sampler(hierarchy("box"), Matern(0.3)))
