import tracemalloc

import numpy as np
import pytest
from cases import alone, covariances, hierarchy, linear_map, quiet, three_kinds, whole

from spdesampler import AccuracyWarning, Hierarchy, InputError, KarhunenLoeve, Matern, Mesh, Sampler
from spdesampler.sampler import among, kriging

pytestmark = [pytest.mark.parallel, quiet]

POINTS = np.array([[0.1, 0.1, 0.2], [0.9, 0.2, 0.7], [0.3, 0.85, 0.9], [0.6, 0.6, 0.1]])
VALUES = np.array([1.5, -2.0, 0.3, 0.8])


@three_kinds
@pytest.mark.parametrize("deviations", [0, 0.3, (0, 0.5, 0, 0.1)])
@pytest.mark.parametrize("build", [Sampler, KarhunenLoeve])
def test_mean_and_covariance_are_those_of_dense_kriging(kind, deviations, build):
    levels = hierarchy(kind)
    points = POINTS[:, : levels.mesh.dimension]
    prior = build(levels, Matern(0.2), mean=0.7)
    posterior = prior.conditioned(points, VALUES, deviations)
    level = alone(levels)[1]
    (mean, F), (actual, G) = linear_map(prior, level), linear_map(posterior, level)
    C, cells = F @ F.T, level.locate(points)
    errors = np.diag(np.square(deviations) + np.zeros(4))
    gain = np.linalg.solve(C[np.ix_(cells, cells)] + errors, C[cells]).T
    assert np.allclose(actual, mean + gain @ (VALUES - mean[cells]), 0, 1e-9)
    assert np.allclose(G @ G.T, C - gain @ C[cells], 0, 1e-9)
    assert np.allclose(whole(levels[1], posterior.sample(1, 1)), posterior.sample(1, level))


@three_kinds
@pytest.mark.parametrize("embedding, solver", [("auto", "auto"), ("none", "amg")])
def test_both_members_of_a_pair_honour_exact_data(kind, embedding, solver):
    levels = hierarchy(kind)
    points = POINTS[:, : levels.mesh.dimension]
    sampler = Sampler(levels, Matern(0.3, nu=2.5), 0, embedding, solver)
    sampler = sampler.conditioned(points[:2], VALUES[:2]).conditioned(points[2:], VALUES[2:])
    for level, field in zip(levels, sampler.sample_pair(7), strict=False):
        assert level.values_at(field, points) == pytest.approx(VALUES, abs=1e-8)


def test_exact_data_that_share_a_coarse_cell_count_as_their_average():
    levels = Hierarchy.refine(Mesh.box((1, 1), (4, 4)), 2)
    points = [[0.05, 0.05], [0.2, 0.2]]
    fine, coarse = Sampler(levels, Matern(0.3)).conditioned(points, [1, 2]).sample_pair(0)
    assert levels[0].values_at(fine, points) == pytest.approx([1, 2])
    assert levels[1].values_at(coarse, points) == pytest.approx([1.5, 1.5])


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([[0.5, 0.5], [2, 0.5]], [1, 2]), "Point 1.*outside the domain"),
        (([[0.01, 0.01], [0.02, 0.02]], [1, 2]), "0 and 1.*lie in one cell"),
        (([[0.5, 0.5]], [1, 2]), "1 points"),
        (([[0.5, 0.5, 0.5]], [1]), r"shape \(m, 2\)"),
        (([[0.5, 0.5]], [np.nan]), "finite"),
        (([[0.5, 0.5]], [1], -1), "not be negative"),
    ],
)
def test_impossible_measurements_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        Sampler(hierarchy("box"), Matern(0.3)).conditioned(*arguments)


@pytest.mark.parametrize("code", [-999, -999.25, np.float32(-999.99), 1e30])
def test_a_code_for_a_missing_value_is_refused_by_row(code):
    with pytest.raises(InputError, match=r"row 2 .*missing value"):
        Sampler(hierarchy("box"), Matern(0.3)).conditioned(POINTS[:, :2], [0.5, -1, code, 2])


@pytest.mark.filterwarnings("error:Measurement")
def test_values_near_a_code_may_be_real():
    levels = hierarchy("box")
    values = [-1003, -999, -997, -1000]
    sampler = Sampler(levels, Matern(0.3), mean=-1000).conditioned(POINTS[:, :2], values)
    assert levels[0].values_at(sampler.sample(0), POINTS[:, :2]) == pytest.approx(values)


@pytest.mark.filterwarnings("error:Measurement")
def test_an_improbable_value_is_reported_by_row_but_three_sigma_is_not():
    sampler = Sampler(alone(hierarchy("box")), Matern(0.3, variance=4), mean=10)
    sampler.conditioned(POINTS[:, :2], [16, 4, 10, 50], [0, 0, 0, 20])
    if hierarchy("box").comm.size == 1:
        with pytest.warns(AccuracyWarning, match=r"row 1 .* 20 standard deviations"):
            sampler.conditioned(POINTS[:, :2], [16, 50, 10, 9])
    with pytest.raises(InputError, match="missing value"):
        sampler.conditioned(POINTS[:1, :2], [-999.25])


def without_columns(monkeypatch):
    monkeypatch.setattr(kriging, "_SMALL", 0)
    monkeypatch.setattr(kriging, "_FEW", 0)


@pytest.mark.parametrize(
    "kind, options",
    [
        ("cube", {}),
        ("box", {"embedding": "none"}),
        ("padded box", {}),
        ("agglomerated triangles", {}),
        ("box", {"solver": "cholesky"}),
    ],
)
def test_logs_give_the_field_of_the_square_root_formula(kind, options, monkeypatch):
    without_columns(monkeypatch)
    monkeypatch.setattr(among, "_TRANSFORM", 1e30)
    levels = hierarchy(kind)
    d, random = levels.mesh.dimension, np.random.default_rng(1)
    points = np.array([(*well[: d - 1], z) for well in POINTS for z in np.linspace(0.02, 0.98, 12)])
    values, deviations = random.normal(size=48), random.choice([0.1, 0.4], 48)
    prior = Sampler(levels, Matern((0.4, 0.2, 0.3)[:d], 2), 5, **options)
    posterior = prior.conditioned(points, values, deviations)
    for level, shared in zip(alone(levels), levels, strict=True):
        cells = level.locate(points)
        K = covariances(prior, cells, level)
        spectrum, vectors = np.linalg.eigh(K[:, cells] + np.diag(deviations**2))
        root, theta = vectors * np.sqrt(spectrum) @ vectors.T, prior.sample(3, level)
        noise = np.linalg.solve(root + np.diag(deviations), theta[cells])
        expected = theta + np.linalg.solve(root, np.linalg.solve(root, values) - noise) @ K
        assert np.allclose(whole(shared, posterior.sample(3, shared)), expected, 0, 1e-9)


@pytest.mark.parametrize("nu", [0.3, 1, 2.5])
def test_exact_and_noisy_data_give_the_same_field_with_and_without_columns(nu, monkeypatch):
    levels = Hierarchy.refine(Mesh.box((1, 1), (70, 30)), 1)
    points = np.array([(x, y) for x in (0.2, 0.25, 0.8) for y in np.linspace(0.05, 0.95, 10)])
    data = points, np.sin(5 * points.sum(axis=1)), np.arange(30) % 3 / 10
    prior = Sampler(levels, Matern(0.1, nu=nu))
    expected = prior.conditioned(*data).samples(range(2))
    without_columns(monkeypatch)
    assert np.allclose(prior.conditioned(*data).samples(range(2)), expected, 0, 1e-8)


def test_logs_store_nothing_of_the_size_points_times_cells():
    levels = alone(Hierarchy.refine(Mesh.box((1, 1, 1), (40, 40, 40)), 1))
    points = np.array([(x, y, (z + 0.5) / 40) for x, y, _ in POINTS for z in range(40)])
    values, prior = np.cos(9 * points[:, 2]), Sampler(levels, Matern(0.1))
    prior.sample(0)
    tracemalloc.start()
    theta = prior.conditioned(points, values).sample(0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * len(points) * len(theta) / 4
    assert levels[0].values_at(theta, points) == pytest.approx(values, abs=1e-12)
