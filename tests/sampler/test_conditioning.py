import numpy as np
import pytest
from cases import alone, hierarchy, linear_map, quiet, three_kinds, whole

from spdesampler import AccuracyWarning, Hierarchy, InputError, KarhunenLoeve, Matern, Mesh, Sampler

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
