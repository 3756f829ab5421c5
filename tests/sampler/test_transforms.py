import pickle

import numpy as np
import pytest
from cases import alone, covariances, hierarchy, quiet, three_kinds, whole
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr, ndtri

from spdesampler import Hierarchy, InputError, KarhunenLoeve, Matern, Mesh, Sampler
from spdesampler.transforms import facies, histogram

pytestmark = quiet

POINTS = np.array([[0.1, 0.1, 0.2], [0.9, 0.2, 0.7], [0.3, 0.85, 0.9], [0.6, 0.6, 0.1]])
ROCK = facies([0.15, 0.6, 0.25], [-4, 0, 2.5])
POROSITY = np.random.default_rng(0).beta(2, 8, 300)


@three_kinds
def test_a_function_acts_on_both_fields_of_a_pair(kind):
    plain = Sampler(hierarchy(kind), Matern(0.3), mean=1)
    changed = plain.transformed(np.exp).transformed(np.sqrt)
    for before, after in zip(plain.sample_pair(2), changed.sample_pair(2), strict=True):
        assert after == pytest.approx(np.exp(before / 2))
    others = plain, changed, plain.transformed(np.exp), plain.transformed(ROCK)
    assert len({sampler.fingerprint for sampler in others}) == 4


@pytest.mark.parametrize("kind", ["box", "cube", "tetrahedra", "agglomerated triangles"])
def test_proportions_hold_although_cells_have_less_than_the_full_variance(kind):
    levels = alone(hierarchy(kind))
    level, plain = levels[0], Sampler(levels, Matern(0.15, 3), mean=5)
    deviations = np.sqrt(np.diag(covariances(plain, range(level.size))))
    assert deviations.max() ** 2 < 0.93 * 3
    # A fine histogram of normal scores shows what each cell was divided by.
    scores = plain.transformed(histogram(ndtri((np.arange(10**5) + 0.5) / 10**5)))
    ratios = deviations * scores.sample(0) / (plain.sample(0) - 5)
    for share in (0.15, 0.75):
        found = np.average(ndtr(ndtri(share) / ratios), weights=level.volumes)
        assert found == pytest.approx(share, abs=0.003)


@pytest.mark.parametrize("build", [Sampler, KarhunenLoeve])
def test_a_trend_moves_the_facies_and_keeps_their_proportions(build):
    levels = alone(Hierarchy.refine(Mesh.box((1, 1), (16, 16)), 1))
    x = levels[0].centers[:, 0]
    fields = build(levels, Matern(0.06), mean=3 * x).transformed(ROCK).samples(range(400))
    shares = (fields == -4).mean(axis=1)
    assert abs(shares.mean() - 0.15) < 4 * shares.std() / 20
    assert (fields[:, x < 0.3] == -4).mean() > 5 * (fields[:, x > 0.7] == -4).mean()


@pytest.mark.parametrize(
    "kind", [pytest.param("box", marks=pytest.mark.parallel), "agglomerated triangles"]
)
@pytest.mark.parametrize(
    "transform, values", [(ROCK, [2.5, -4, 0, -4]), (histogram(POROSITY), [0.05, 0.2, 0.4, 0.1])]
)
def test_measurements_in_their_own_units_are_honoured_on_any_ranks(kind, transform, values):
    levels = hierarchy(kind)
    points, mean = POINTS[:, : levels.mesh.dimension], levels.mesh.centers[:, 0]
    sampler = Sampler(levels, Matern(0.3, 2), mean=mean).transformed(transform)
    sampler = sampler.conditioned(points[:1], values[:1]).conditioned(points[1:], values[1:])
    pair = sampler.sample_pair(4)
    for level, field in zip(levels, pair, strict=False):
        assert level.values_at(field, points) == pytest.approx(values)
    copy = pickle.loads(pickle.dumps(sampler))
    assert copy.fingerprint == sampler.fingerprint
    assert copy.samples([3, 4])[1] == pytest.approx(whole(levels[0], pair[0]), abs=1e-4)


def test_observed_facies_give_the_probabilities_of_rejection_sampling():
    levels = alone(Hierarchy.refine(Mesh.box((1, 1), (6, 6)), 1))
    prior = Sampler(levels, Matern(0.3)).conditioned([(0.1, 0.9)], [1], 0.5)
    prior = prior.transformed(facies([0.5, 0.5]))
    points, values = [(0.25, 0.4), (0.4, 0.4), (0.6, 0.4)], [1, 1, 0]
    fields = prior.samples(range(12000))
    kept = fields[(fields[:, levels[0].locate(points)] == values).all(axis=1)]
    drawn = prior.conditioned(points, values).samples(range(20000, 21500))
    error = np.sqrt(0.25 / len(kept) + 0.25 / len(drawn))
    assert np.abs(kept.mean(axis=0) - drawn.mean(axis=0)).max() < 4 * error < 0.1


def test_an_error_in_the_histograms_units_is_the_spread_at_the_well():
    levels = alone(hierarchy("box"))
    sampler = Sampler(levels, Matern(0.3)).transformed(histogram(np.linspace(0, 1, 100) ** 2))
    fields = sampler.conditioned([(0.5, 0.5)], [0.3], 0.02).samples(range(400))
    at_well = fields[:, levels[0].locate([(0.5, 0.5)])]
    assert at_well.mean() == pytest.approx(0.3, abs=4 * 0.02 / 20)
    assert at_well.std() == pytest.approx(0.02, rel=4 / np.sqrt(800))


@settings(max_examples=30)
@given(st.lists(st.integers(-9, 9), min_size=2, max_size=30).filter(np.ptp))
def test_a_histogram_maps_the_scores_of_its_data_back_to_them(data):
    transform, values = histogram(data), np.array(data, float)
    assert transform(transform.scores(values, 0 * values)[0]) == pytest.approx(values, abs=1e-9)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda s: facies([30, 70]), "sum to 1"),
        (lambda s: facies([0.3, 0.7], [1]), "each of the 2"),
        (lambda s: histogram([1, 1]), "two different"),
        (lambda s: s.transformed([1, 2]), "takes a function"),
        (lambda s: s.transformed(np.sum).sample(0), "a real number for each"),
        pytest.param(
            lambda s: s.transformed(lambda x: x + np.nan).sample(0),
            "not finite",
            marks=pytest.mark.parallel,
        ),
        (lambda s: s.transformed(np.exp).transformed(ROCK), "Apply them first"),
        (lambda s: s.transformed(np.exp).conditioned([(0, 0)], [1]), "no known inverse"),
        (lambda s: s.transformed(ROCK).conditioned([(0, 0)], [1]), "of no facies"),
        (lambda s: s.transformed(ROCK).conditioned([(0, 0)], [0], 1), "observed exactly"),
        (lambda s: s.transformed(histogram(POROSITY)).conditioned([(0, 0)], [20]), "outside"),
        (lambda s: s.transformed(ROCK).conditioned([(0, 0)], [0]).field(s.noise(0)), "sample()"),
    ],
)
def test_what_cannot_work_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call(Sampler(hierarchy("box"), Matern(0.3)))


def test_levels_draw_observed_facies_independently():
    levels = alone(Hierarchy.refine(Mesh.box((1, 1), (3, 3)), 2))
    rock = Sampler(levels, Matern(3)).transformed(facies([0.5, 0.5])).conditioned([(0.1, 0.1)], [1])
    fine, coarse = (rock.samples(range(600), level).mean(axis=1) for level in levels)
    assert abs(np.corrcoef(fine, coarse)[0, 1]) < 4 / np.sqrt(600)
