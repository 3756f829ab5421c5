"""The estimators with the real sampler and flow model, on every kind of level."""

import math

import numpy as np
import pytest

import spdesampler as spde
from spdesampler import mlmc
from spdesampler.parallel import SERIAL, world

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.filterwarnings("ignore::spdesampler.AccuracyWarning"),
]
KINDS = ["box", "blocks", "triangles", "agglomerated"]
POINTS = [(0.31, 0.52), (0.72, 0.43)]


def triangles(n):
    x, y = np.meshgrid(*[np.linspace(0, 1, n + 1) ** 1.2] * 2)
    a = (np.arange(n)[:, None] * (n + 1) + np.arange(n)).ravel()
    cells = np.r_[np.c_[a, a + 1, a + n + 2], np.c_[a, a + n + 2, a + n + 1]]
    return spde.Mesh.from_arrays(np.c_[x.ravel(), y.ravel()], cells)


def models(kind, comm=None, seed=1):
    if kind == "agglomerated":
        hierarchy = spde.Hierarchy.agglomerate(triangles(8), 2, comm=comm)
    elif kind == "triangles":
        hierarchy = spde.Hierarchy.refine(triangles(4), 2, comm=comm)
    elif kind == "blocks":
        hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (12, 12)), 1, comm).coarsened(1)
    else:
        hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (6, 6)), 2, comm)
    sampler = spde.Sampler(hierarchy, spde.Matern(0.3, variance=0.5), seed=seed)
    return sampler, spde.Darcy(hierarchy, inlet="xmin", outlet="xmax")


@pytest.mark.parametrize("kind", KINDS)
def test_multilevel_agrees_with_plain_monte_carlo(kind):
    sampler, darcy = models(kind)
    multilevel = mlmc.estimate(sampler, darcy.effective_permeability, samples=[60, 400])
    sampler, darcy = models(kind, seed=2)
    plain = mlmc.monte_carlo(sampler, darcy.effective_permeability, samples=400)
    error = math.hypot(multilevel.standard_error, plain.standard_error)
    assert multilevel.mean == pytest.approx(plain.mean, abs=3.5 * error)
    assert multilevel.levels[0].variance < 0.1 * multilevel.levels[1].variance
    assert multilevel.levels[0].consistency < 1


@pytest.mark.parametrize("kind", KINDS)
def test_sharing_samples_changes_neither_numbers_nor_arrays_nor_maps(kind):
    def estimates(comm, **options):
        sampler, darcy = models(kind, comm)
        pressure = mlmc.Field(lambda theta, level: darcy.solve(theta, level).pressure)
        return [
            mlmc.estimate(sampler, quantity, samples=[3, 5], **options)
            for quantity in (darcy.outflow, darcy.pressure_at(POINTS), pressure)
        ]

    for shared, single in zip(
        estimates(None, ranks_per_sample=[4, 2]), estimates(SERIAL), strict=True
    ):
        assert shared.mean == pytest.approx(single.mean, abs=1e-5)
        assert shared.variance == pytest.approx(single.variance, abs=1e-5)
        assert shared.levels[0].ranks_per_sample == min(4, world().size)


@pytest.mark.parametrize("kind", KINDS)
def test_the_field_s_own_maps_are_its_mean_and_variance(kind):
    sampler, _ = models(kind)
    maps = mlmc.estimate(sampler, mlmc.Field(lambda theta, level: theta), samples=[1000, 4000])
    reference = models(kind, SERIAL, seed=2)[0].samples(range(4000), 0).var(axis=0)
    assert np.abs(maps.mean / maps.standard_error).max() < 4.5
    assert maps.variance == pytest.approx(reference, rel=0.2)


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_of_point_values_is_kriging(kind):
    def at_points(theta, level):
        if level not in rows:
            rows[level] = level.locate(POINTS)
        return theta[rows[level]]

    rows, data = {}, np.array([0.8, -0.2])
    result = mlmc.posterior(
        models(kind)[0], at_points, observable=at_points, data=data, noise=0.6, samples=[1000, 2000]
    )
    prior = models(kind, SERIAL, seed=2)[0]
    covariance = np.cov(prior.samples(range(8000), 0)[:, prior.hierarchy[0].locate(POINTS)].T)
    kriged = covariance @ np.linalg.solve(covariance + 0.36 * np.eye(2), data)
    assert (np.abs(result.mean - kriged) < 3.5 * np.hypot(result.standard_error, 0.005)).all()


@pytest.mark.parametrize("kind", ["box", "triangles"])
def test_a_run_refines_and_resumes(kind, common_tmp):
    def roughness(theta, level):
        """Cell averages lack variance, so this converges from below."""
        return level.comm.allreduce(level.volumes @ theta**2)

    options = {"mse": 1.5e-4, "max_levels": 3, "output": common_tmp / "run.h5"}
    first = mlmc.estimate(models(kind)[0], roughness, **options)
    assert first.levels[0].depth == 2
    assert first.mean == pytest.approx(0.5, abs=3 * first.tolerance)
    assert mlmc.estimate(models(kind)[0], roughness, **options).mean == first.mean
    with pytest.raises(spde.InputError, match="another sampler"):
        mlmc.estimate(models(kind, seed=2)[0], roughness, **options)


def test_a_run_file_keeps_what_was_asked_beside_large_metadata(common_tmp):
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (2, 2)), 1)
    sampler = spde.Sampler(hierarchy, spde.Matern(2.0))
    darcy = spde.Darcy(hierarchy, [1, 2, 4, 0], inlet="xmin", outlet="xmax")
    options = {"output": common_tmp / "run.h5", "metadata": {"picture": "x" * 200_000}}
    result = mlmc.estimate(sampler, darcy.effective_permeability, samples=2, **options)
    stored = mlmc.load(options["output"])
    assert (stored.asked, stored.metadata) == (result.asked, options["metadata"])
    assert stored.asked["quantity"] == "effective permeability"
    assert stored.asked["background_permeability"].startswith("1 to 4, median 2; 1 cell")
    assert "pressure 1 on xmin" in stored.asked["sides"] and "2 × 2" in stored.asked["mesh"]
    assert {"date", "covariance", "command"} < set(stored.asked)
    assert stored.asked["field"].startswith("4 cells")


def test_the_cheap_levels_of_auto_say_nothing_of_the_bias(common_tmp):
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), 16), 1).coarsened("auto")
    sampler, path = spde.Sampler(hierarchy, spde.Matern(0.3)), common_tmp / "run.h5"
    result = mlmc.estimate(sampler, lambda _, level: level.n_cells, samples=[3, 3], output=path)
    for each in (result, mlmc.load(path)):
        assert each.bias is None and not any("bias" in warning for warning in each.warnings)
