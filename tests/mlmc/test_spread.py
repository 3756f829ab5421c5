"""Quantiles and probabilities, against distributions that are known exactly."""

import json
import math
import pickle

import numpy as np
import pytest
import released_models as released
from hypothesis import given, settings
from hypothesis import strategies as st
from mlmc import toy
from mlmc.test_survey import Batched, Ladder
from scipy.special import ndtr, ndtri

import spdesampler as spde
from spdesampler import mlmc
from spdesampler.mlmc import result as results
from spdesampler.mlmc.execution import evaluation
from spdesampler.mlmc.statistics import Distribution
from spdesampler.parallel import SERIAL, world

Q = np.array([0.1, 0.5, 0.9])
MEAN, DEVIATION = 0.025, math.hypot(1, 0.05)
"""Of `toy.average` on the toy's finest level."""


class Of:
    """A function of the field's average, in batches."""

    def __init__(self, function):
        self.function = function

    def __call__(self, theta, level):
        return self.function(toy.average(theta, level))

    def batch(self, fields, level):
        return self.function(fields.mean(axis=1))


def alone(**options):
    return toy.Sampler(comm=SERIAL, **options)


def near(statistic, truth):
    return (np.abs(statistic.value - truth) < 3.5 * statistic.standard_error).all()


@pytest.mark.parallel
def test_an_array_has_the_quantiles_and_probabilities_of_its_entries():
    quantity = Of(lambda x: np.stack([np.exp(x), -np.exp(x), 3 * x], axis=-1))
    result = mlmc.estimate(toy.Sampler(), quantity, samples=[100, 300, 4000])
    x = MEAN + DEVIATION * ndtri(Q)
    quantiles = result.quantile(Q)
    assert near(quantiles, np.c_[np.exp(x), -np.exp(x[::-1]), 3 * x])
    assert (quantiles.standard_error[:, 2] < 0.15).all()
    assert quantiles.supported.all() and quantiles.reason is None
    assert np.array_equal(result.quantile(0.5).interval[1], quantiles.interval[1][1])
    above = result.probability(above=3)
    assert near(above, [ndtr((MEAN - math.log(3)) / DEVIATION), 0, ndtr((MEAN - 1) / DEVIATION)])
    assert list(above.supported) == [True, False, True]
    assert result.probability(below=3).value == pytest.approx(1 - above.value)


def test_plain_monte_carlo_gives_the_empirical_distribution_and_wilson_s_interval():
    from scipy.stats import binomtest

    sampler = alone(finest=0)
    result = mlmc.monte_carlo(sampler, Of(lambda x: x), samples=200)
    values = sampler.samples(range(200), sampler.hierarchy[0]).mean(axis=1)
    assert result.quantile(Q).value == pytest.approx(np.quantile(values, Q, method="inverted_cdf"))
    for threshold in (-9, 0.3, 1.5, 9):
        test = binomtest(int((values > threshold).sum()), 200)
        answer = result.probability(above=threshold)
        assert answer.value == pytest.approx(test.statistic)
        assert answer.interval == pytest.approx(test.proportion_ci(method="wilson"), abs=1e-6)


def test_a_level_with_too_few_samples_is_left_out_of_the_distribution():
    both = mlmc.estimate(alone(), Of(np.exp), samples=[200, 10])
    plain = mlmc.estimate(alone(), Of(np.exp), samples=[200])
    assert np.array_equal(both.quantile(Q).interval, plain.quantile(Q).interval)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    counts=st.lists(st.integers(2, 40), min_size=1, max_size=3),
    noise=st.sampled_from([0, 0.01, 3]),
    shape=st.sampled_from([np.exp, np.negative, np.round, np.sign, np.zeros_like, np.abs]),
    scale=st.sampled_from([1e-15, 1, 1e15]),
    weighted=st.booleans(),
)
def test_any_samples_give_a_distribution_function_within_its_band(
    seed, counts, noise, shape, scale, weighted
):
    rng = np.random.default_rng(seed)
    terms = [
        [scale * shape(z + noise * rng.standard_normal(len(z))) for _ in range(2)]
        for z in map(rng.standard_normal, counts)
    ]
    terms[-1].pop()
    weights = [[rng.exponential(size=len(m)) for m in term] for term in terms] if weighted else None
    found = Distribution(terms, weights, 0.95)
    curves = np.array([found.low, found.values, found.high])
    assert (np.diff(curves, axis=0) >= 0).all() and (np.diff(curves, axis=1) >= 0).all()
    assert (curves[:2, 0] == 0).all() and (curves[1:, -1] == 1).all()
    value, error, low, high = found.quantiles(Q)
    assert (low <= value).all() and (value <= high).all() and (error >= 0).all()
    assert np.isfinite(found.near_quantile(0.1).variances).all()


def test_intervals_cover_with_the_real_sampler():
    """The field's average is linear in the noise, so its variance is known exactly."""
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), 2, SERIAL)
    sampler = spde.Sampler(hierarchy, spde.Matern(0.3), seed=3)
    deviation = np.linalg.norm(sampler.field(np.eye(sampler.noise_size()))[:, :32].mean(axis=1))
    runs, pairs, coarse = 200, 15, 150

    def values(fields):
        return np.exp(fields[:, : fields.shape[1] // 2].mean(axis=1)).reshape(runs, -1)

    members = [*sampler.sample_pairs(range(runs * pairs)), sampler.samples(range(runs * coarse), 1)]
    truth, covered = np.exp(deviation * ndtri([*Q, 0.97])), []
    for fine, partner, last in zip(*map(values, members), strict=True):
        found = Distribution([[fine, partner], [last]], None, 0.95)
        low, high = found.quantiles(Q)[2:]
        step = found.steps(truth[3], inclusive=True)
        inside = (low <= truth[:3]) & (truth[:3] <= high)
        covered.append([*inside, found.low[step] <= 0.97 <= found.high[step]])
    assert np.mean(covered, axis=0) == pytest.approx([0.95] * 4, abs=3 * math.sqrt(0.0475 / runs))


def test_a_tolerance_holds_for_each_quantile_on_chosen_levels_of_another_scale(monkeypatch):
    monkeypatch.setattr(evaluation, "time", model := Batched(seconds=(1e-2, 1e-3, 3e-4, 2e-4)))
    result = mlmc.estimate(Ladder(), model, rtol=0.015, quantiles=[0.1, 0.9])
    assert result.converged and result.tolerance is None
    assert result.levels[-1].depth < 0
    for quantile, truth in zip(result.quantiles, 3 + ndtri([0.1, 0.9]), strict=True):
        assert near(quantile, truth)
        assert quantile.tolerance == pytest.approx(0.015 * quantile.value)
        assert quantile.standard_error <= quantile.tolerance / math.sqrt(2)
    plain = (1.71 / (0.015 / math.sqrt(2) * 1.72)) ** 2
    assert result.levels[0].samples < plain / 10


def test_a_quantile_s_bias_is_its_own():
    """The levels have the same mean, and deviations of √(1 + 4 h²)."""
    sampler = alone(finest=3, bias=0, spread=2)
    result = mlmc.estimate(sampler, Of(lambda x: x), samples=[3000] * 4, quantiles=[0.5, 0.95])
    exact = ndtri(0.95) * (math.hypot(1, 2 / 8) - 1)
    median, tail = result.quantiles
    assert tail.bias == pytest.approx(exact, rel=0.8) and median.bias < tail.bias / 2
    coarse = alone(finest=2, bias=0, spread=2)
    result = mlmc.estimate(coarse, Of(lambda x: x), mse=0.04**2, quantiles=0.95)
    assert not result.converged and "too coarse for the target: its bias in P95" in repr(result)


def test_a_tolerance_holds_for_a_probability():
    result = mlmc.estimate(alone(bias=0, spread=0.02), Of(np.exp), rtol=0.15, above=math.exp(2))
    (risk,) = result.probabilities
    assert result.converged and near(risk, ndtr(-2))
    assert 0.03 < risk.standard_error / risk.value <= 0.15 / math.sqrt(2)
    never = mlmc.estimate(alone(finest=1), Of(np.exp), rtol=0.15, below=-1, pilot=10)
    assert (never.stopped, never.converged) == ("never seen", False)
    assert "P(Q < -1) cannot be told from zero" in never.warnings[0]


def test_a_quantile_beyond_the_samples_is_not_supported_until_the_run_aims_at_it():
    result = mlmc.estimate(alone(), Of(np.exp), samples=[20, 40, 200], quantiles=[0.5, 0.999])
    far = result.quantile(0.999)
    assert not far.supported and math.isnan(far.value) and "P99.9" in far.reason
    assert 1 < far.interval[0] < math.exp(ndtri(0.999)) and far.interval[1] == math.inf
    assert far.reason in result.warnings and "not supported" in result.summary()["P99.9"]
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))["quantiles"]
    assert [each["value"] for each in record] == [result.quantile(0.5).value, None]
    aimed = mlmc.estimate(alone(finest=1, spread=0.02), Of(np.exp), rtol=0.9, quantiles=0.999)
    assert aimed.quantiles[0].supported and aimed.levels[-1].samples > 3800


def test_atoms_keep_their_value_and_their_mass():
    cap = math.exp(MEAN + DEVIATION * ndtri(0.8))
    capped = Of(lambda x: np.minimum(np.exp(x), cap))
    result = mlmc.estimate(alone(), capped, samples=[300, 500, 4000])
    assert near(result.probability(below=cap), 0.8) and result.probability(above=cap).value == 0
    assert result.quantile(0.9).interval == (cap, cap)
    assert near(result.quantile(0.5), math.exp(MEAN))
    event = mlmc.estimate(alone(), Of(lambda x: x > 1), rtol=0.1, quantiles=[0.5, 0.95])
    assert [each.value for each in event.quantiles] == [0, 1]
    assert event.probability(above=0).value == pytest.approx(event.mean)


@pytest.mark.parametrize("target", [{"rtol": 0.1}, {"mse": 0.01}])
def test_a_median_between_two_values_does_not_converge(target):
    coin = Of(lambda x: 1.0 + (x > 0))
    result = mlmc.estimate(alone(finest=0, bias=0), coin, quantiles=0.5, **target)
    assert result.quantiles[0].interval == (1, 2)
    assert not result.converged and "P50 lies at a gap" in result.warnings[0]


def test_a_posterior_has_the_quantiles_of_the_linear_gaussian_one():
    options = {"observable": toy.average, "data": 1.0, "noise": 0.5}
    sampler = alone(finest=1, bias=0, spread=0.05)
    result = mlmc.posterior(sampler, Of(np.exp), rtol=0.05, quantiles=Q, **options)
    assert near(result.quantile(Q), np.exp(0.8 + math.sqrt(0.2) * ndtri(Q)))
    assert all(each.standard_error < 0.036 * each.value for each in result.quantiles)
    few = mlmc.posterior(sampler, Of(np.exp), samples=[5, 20], **options)
    assert "weight" in few.quantile(0.5).reason


@pytest.mark.parallel
def test_a_run_file_keeps_its_aims_and_serves_others(common_tmp):
    path, quantity = common_tmp / "run.h5", Of(np.exp)
    first = mlmc.estimate(toy.Sampler(bias=0), quantity, rtol=0.2, quantiles=[0.9], output=path)
    stored = pickle.loads(pickle.dumps(mlmc.load(path)))
    assert stored.to_dict()["quantiles"] == first.to_dict()["quantiles"]
    assert stored.quantile(0.3).interval == first.quantile(0.3).interval
    second = mlmc.estimate(toy.Sampler(bias=0), quantity, rtol=0.2, below=0.2, output=path)
    assert not second.quantiles and second.probabilities[0].label == "P(Q < 0.2)"
    assert second.levels[-1].samples > first.levels[-1].samples


def test_a_released_run_file_has_a_distribution():
    result = mlmc.load(released.FOLDER / "run.h5")
    assert result.quantiles == () and not result.quantile(0.01).supported
    low, high = result.quantile(0.5).interval
    assert low < result.mean < high


@pytest.mark.parallel
def test_very_many_samples_stay_on_rank_0(monkeypatch):
    monkeypatch.setattr(results, "_SHARED", 10)
    result = mlmc.estimate(toy.Sampler(), Of(np.exp), samples=[10, 20, 100], quantiles=0.5)
    assert result.quantiles[0].supported
    assert result.quantile(0.5).supported == (world().rank == 0)


def test_what_cannot_be_answered_is_named():
    field = mlmc.Field(lambda theta, level: theta)
    assert "Field" in mlmc.estimate(alone(), field, samples=[4, 4]).quantile(0.5).reason
    with pytest.raises(spde.InputError, match="A Field has no quantiles"):
        mlmc.estimate(alone(), field, samples=[4, 4], quantiles=0.5)
    with pytest.raises(spde.InputError, match=r"P10 is 0\.1"):
        mlmc.estimate(alone(), toy.average, samples=[4], quantiles=[10, 90])
    result = mlmc.estimate(alone(), toy.average, samples=[1, 4], quantiles=0.5)
    assert "two samples" in result.quantiles[0].reason
    for options in ({}, {"above": 1, "below": 2}, {"above": math.nan}, {"below": [[1]]}):
        with pytest.raises(spde.InputError):
            result.probability(**options)
