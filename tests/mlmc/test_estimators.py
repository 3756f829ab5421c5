import json
import math

import numpy as np
import pytest
from mlmc import toy

import spdesampler as spde
from spdesampler import mlmc
from spdesampler.parallel import SERIAL, world


def alone(**options):
    return toy.Sampler(comm=SERIAL, **options)


@pytest.mark.parallel
@pytest.mark.parametrize("ranks", [None, 2, 3, [4, 2, 1]])
def test_fixed_counts_give_the_telescoping_sum_of_the_first_indices(ranks):
    sampler, counts = toy.Sampler(), [5, 30, 200]
    result = mlmc.estimate(sampler, toy.shifted, samples=counts, ranks_per_sample=ranks)
    terms = []
    for depth, count in zip((2, 1, 0), counts, strict=True):
        z, _, v = sampler.normals(range(count), depth)
        terms.append(-(0.1 + 0.2 * v) / 2**depth if depth else 2.1 + z + 0.2 * v)
    assert toy.counts(result) == counts
    assert result.mean == pytest.approx(sum(y.mean() for y in terms), rel=1e-12)
    assert [level.variance for level in result.levels] == pytest.approx(
        [y.var(ddof=1) for y in terms]
    )
    assert result.standard_error**2 == pytest.approx(sum(y.var(ddof=1) / len(y) for y in terms))
    assert result.converged
    assert all(other == result.to_dict() for other in world().allgather(result.to_dict()))


@pytest.mark.parallel
def test_a_tolerance_gives_the_same_run_on_any_number_of_ranks():
    options = {"rtol": 0.01, "max_levels": 5}
    shared = mlmc.estimate(toy.Sampler(), toy.shifted, ranks_per_sample=[2, 1], **options)
    single = mlmc.estimate(alone(), toy.shifted, **options)
    assert toy.counts(shared) == toy.counts(single)
    assert shared.mean == pytest.approx(single.mean, rel=1e-12)


def test_intervals_cover_and_the_mean_square_error_meets_its_target():
    def lognormal(theta, level):
        return math.exp(0.5 * toy.average(theta, level))

    mse, covered, squares = 1e-3, 0, []
    for seed in range(200):
        sampler = alone(finest=1, seed=seed, bias=0.2, spread=0.05)
        result = mlmc.estimate(sampler, lognormal, mse=mse, max_levels=6, pilot=16)
        h = 2.0 ** -result.levels[0].depth
        low, high = result.interval
        covered += low <= math.exp(0.1 * h + (1 + (0.05 * h) ** 2) / 8) <= high
        squares.append((result.mean - math.exp(1 / 8)) ** 2)
        assert result.converged
        assert result.standard_error**2 <= mse / 2
    print(f"coverage {covered / 200}, mean square error {np.mean(squares) / mse:.2f} of the target")
    assert 180 <= covered <= 198
    assert np.mean(squares) <= mse


def test_counts_are_close_to_the_optimum():
    sampler = alone(finest=3, coarsest=1, bias=0, spread=1)
    result = mlmc.estimate(sampler, toy.shifted, mse=2e-4, select_levels=False)
    variances = np.array([1 / 64, 1 / 16, 1.25])
    costs = np.array([1024 + 256 + 800, 256 + 64 + 800, 64 + 400])
    best = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / 1e-4
    assert toy.counts(result) == pytest.approx(best, rel=0.15)
    assert len(sampler.drawn) == len(set(sampler.drawn)) == sum(toy.counts(result))


def test_rates_variance_and_kurtosis_are_the_toy_problem_s():
    result = mlmc.estimate(alone(finest=3, bias=2, alpha=2), toy.shifted, samples=[2000] * 4)
    assert result.alpha == pytest.approx(2, abs=0.15)
    assert result.beta == pytest.approx(2, abs=0.15)
    assert result.bias == pytest.approx(2 / 64, rel=0.15)
    assert result.variance == pytest.approx(1, abs=4 * math.sqrt(2 / 2000))
    assert [level.kurtosis for level in result.levels] == pytest.approx([3] * 4, abs=0.45)
    assert all(level.consistency < 1 for level in result.levels[:-1])
    assert result.monte_carlo_seconds > 0
    assert not result.warnings


def test_a_level_that_is_too_coarse_is_named_or_refined():
    result = mlmc.estimate(alone(bias=1), toy.shifted, rtol=0.03)
    assert not result.converged
    assert "finest level is too coarse" in result.warnings[0]
    assert result.bias == pytest.approx(0.25, rel=0.15)
    refined = mlmc.estimate(alone(bias=1), toy.shifted, rtol=0.03, max_levels=8)
    assert refined.converged
    assert refined.levels[0].depth == 5  # the first with 2^-depth below 0.06 / √2
    limited = mlmc.estimate(alone(bias=1), toy.shifted, rtol=0.03, max_levels=4)
    assert (limited.levels[0].depth, limited.converged) == (3, False)


@pytest.mark.parallel
def test_refining_ends_with_an_estimate_where_memory_does():
    def hungry(theta, level):
        return toy.shifted(theta, level)

    hungry.memory = lambda level: 1e18 if level.depth > 3 else 0
    result = mlmc.estimate(toy.Sampler(bias=1), hungry, rtol=0.03, max_levels=8)
    assert (result.levels[0].depth, result.converged) == (3, False)
    assert "too coarse" in result.warnings[0]


@pytest.mark.parametrize(("bias", "fine_enough"), [(0.04, True), (0.32, False)])
def test_noisy_differences_do_not_decide_the_verdict(bias, fine_enough):
    """The bias is a quarter of the limit or twice it, and one difference's noise is 3 limits."""
    results = [
        mlmc.estimate(
            alone(seed=seed, bias=2 * bias, spread=1), toy.shifted, mse=2 * 0.08**2, pilot=4
        )
        for seed in range(60)
    ]
    assert sum(result.converged != fine_enough for result in results) <= 2


def test_stand_in_levels_do_not_spoil_the_bias():
    def upscaled(theta, level):
        return toy.shifted(theta, level) + (5 if level.depth < 0 else 0)

    results = [
        mlmc.estimate(alone(coarsest=coarsest), upscaled, samples=[200] * (3 - coarsest))
        for coarsest in (0, -2)
    ]
    assert results[0].bias == results[1].bias
    assert results[0].alpha == results[1].alpha


def test_without_refined_levels_the_bias_is_rough_or_unknown():
    rough = mlmc.estimate(alone(finest=0, coarsest=-2), toy.shifted, samples=[2000] * 3)
    assert rough.bias == pytest.approx(0.1, rel=0.25)
    assert "rough guide" in rough.warnings[0]
    single = mlmc.estimate(alone(finest=0), toy.shifted, rtol=0.1)
    assert single.bias is None
    assert "bias is unknown" in single.warnings[0]
    assert mlmc.estimate(alone(finest=0), toy.shifted, rtol=0.1, max_levels=3).bias is not None


def test_levels_that_do_not_pay_are_dropped_and_their_pairs_reused():
    def blind_below(theta, level):
        value = toy.shifted(theta, level)
        return value if level.depth >= 1 else -value

    sampler = alone(finest=3, coarsest=-1, bias=0.02, spread=0.05)
    result = mlmc.estimate(sampler, blind_below, rtol=0.02)
    assert [level.depth for level in result.levels] == [3, 2, 1][: len(result.levels)]
    assert result.dropped_levels == 5 - len(result.levels)
    assert result.mean == pytest.approx(2.0025, abs=3.5 * result.standard_error)
    assert len(sampler.drawn) == len(set(sampler.drawn))
    kept = mlmc.estimate(sampler, blind_below, rtol=0.2, select_levels=False)
    assert len(kept.levels) == 5


def test_inconsistent_pairs_and_rare_events_are_warned_of():
    class Skewed:
        __call__ = staticmethod(toy.shifted)

        def pair(self, fine, coarse, level):
            return self(fine, level), self(coarse, level.hierarchy[level.index + 1]) + 1

    result = mlmc.estimate(alone(finest=1), Skewed(), samples=[300, 300])
    assert any("different means" in warning for warning in result.warnings)
    rare = mlmc.estimate(alone(), lambda t, level: toy.average(t, level) > 2.8, samples=[3000])
    assert any("kurtosis" in warning for warning in rare.warnings)
    flat = mlmc.estimate(alone(), lambda theta, level: 1.0, rtol=0.01, pilot=4)
    assert flat.interval[0] < flat.mean == flat.interval[1] == 1
    assert any("same value" in warning for warning in flat.warnings)


def test_a_relative_tolerance_on_a_zero_mean_ends():
    result = mlmc.estimate(alone(finest=0, bias=0), toy.average, rtol=0.01)
    assert (result.stopped, result.converged) == ("zero mean", False)
    assert "mse" in result.warnings[0]


def test_plain_monte_carlo_uses_one_level():
    sampler = alone()
    result = mlmc.monte_carlo(sampler, toy.shifted, level=1, samples=50)
    z, _, v = sampler.normals(range(50), 1)
    assert result.mean == pytest.approx(np.mean(2.05 + z + 0.1 * v))
    assert [level.cells for level in result.levels] == [64]


@pytest.mark.parallel
def test_an_array_is_estimated_entry_by_entry():
    def powers(theta, level):
        return toy.shifted(theta, level) ** np.array([[0, 1], [2, 3]])

    options = {"samples": [10, 20, 80], "ranks_per_sample": 2}
    whole = mlmc.estimate(toy.Sampler(), powers, **options)
    entry = mlmc.estimate(toy.Sampler(), lambda t, level: powers(t, level)[1, 0], **options)
    assert whole.mean.shape == whole.standard_error.shape == (2, 2)
    assert whole.mean[1, 0] == pytest.approx(entry.mean)
    assert whole.interval[1][1, 0] == pytest.approx(entry.interval[1])
    assert (whole.mean[0, 0], whole.standard_error[0, 0]) == (1, 0)


@pytest.mark.parallel
@pytest.mark.parametrize("ranks", [1, 2])
def test_a_field_s_maps_are_those_of_all_its_samples(ranks):
    counts, reference = [6, 20, 150], alone()
    field = mlmc.Field(lambda theta, level: theta)
    result = mlmc.estimate(toy.Sampler(), field, samples=counts, ranks_per_sample=ranks)
    mean = variance = error = 0
    for level, count in zip(reference.hierarchy, counts, strict=True):
        if level.depth:
            fine, coarse = reference.sample_pairs(range(count), level)
        else:
            fine, coarse = reference.samples(range(count), level), np.zeros((count, 1))
        fine, coarse = (np.repeat(x, 256 // x.shape[1], axis=1) for x in (fine, coarse))
        mean += (fine - coarse).mean(axis=0)
        variance += fine.var(axis=0, ddof=1) - coarse.var(axis=0, ddof=1)
        error += (fine - coarse).var(axis=0, ddof=1) / count
    assert result.mean == pytest.approx(mean)
    assert result.variance == pytest.approx(variance)
    assert result.standard_error == pytest.approx(np.sqrt(error))


def test_a_field_meets_a_tolerance_in_the_root_mean_square():
    field = mlmc.Field(lambda theta, level: 2 + theta)
    result = mlmc.estimate(alone(), field, rtol=0.02, max_levels=5)
    x = (np.arange(len(result.mean)) + 0.5) / len(result.mean)
    assert result.converged
    assert np.sqrt(np.mean(result.standard_error**2)) <= result.tolerance / math.sqrt(2)
    assert np.abs(result.mean - 2).max() < result.bias + 4 * result.standard_error.max()
    assert result.variance == pytest.approx(1 + (2 * x - 1) ** 2, rel=0.15)


def _ends(theta, level):
    """z − u/2 and z + u/2, with the level's errors."""
    halves = np.array([theta @ (level.x < 0.5), theta @ (level.x > 0.5)])
    return 2 * level.comm.allreduce(halves) / level.n_cells


@pytest.mark.parallel
@pytest.mark.parametrize("noise", [0.7, [0.5, 1.0], [[0.5, 0.2], [0.2, 0.4]]])
def test_the_ratio_estimator_reproduces_a_linear_gaussian_posterior(noise):
    data = np.array([0.3, 1.2])
    result = mlmc.posterior(
        toy.Sampler(), _ends, observable=_ends, data=data, noise=noise, samples=[200, 500, 4000]
    )
    prior = 1 + 0.05**2 + np.array([[1, -1], [-1, 1]]) / 4
    errors = np.array(noise) if np.ndim(noise) == 2 else np.eye(2) * np.square(noise)
    exact = 0.025 + prior @ np.linalg.solve(prior + errors, data - 0.025)
    assert (np.abs(result.mean - exact) < 3.5 * result.standard_error).all()
    assert (result.standard_error < 0.02).all()
    assert not result.warnings


def test_a_posterior_s_error_bar_is_its_spread_over_seeds():
    options = {"observable": toy.average, "data": 1.0, "noise": 0.5, "mse": 4e-3}
    results = [
        mlmc.posterior(alone(finest=1, seed=seed, bias=0, spread=0.05), toy.average, **options)
        for seed in range(60)
    ]
    scores = np.array([(result.mean - 0.8) / result.standard_error for result in results])
    assert abs(scores.mean()) < 3.5 / math.sqrt(60)
    assert scores.std() == pytest.approx(1, abs=3.5 / math.sqrt(120))


@pytest.mark.parametrize("target", [{"samples": [20, 50, 200]}, {"mse": 0.01, "pilot": 8}])
def test_a_posterior_on_few_samples_says_so(target):
    result = mlmc.posterior(
        alone(), toy.average, observable=toy.average, data=5.0, noise=0.01, **target
    )
    assert result.effective_samples < 2
    assert math.isfinite(result.mean)
    assert any("Few samples carry the weight" in warning for warning in result.warnings)
    assert "samples" in target or not result.converged


@pytest.mark.parallel
def test_the_result_prints_once_and_is_valid_json():
    result = mlmc.estimate(
        toy.Sampler(), toy.shifted, samples=[1, 4, 9], metadata={"k": np.ones(2)}
    )
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert record["standard_error"] is None
    assert record["metadata"] == {"k": [1, 1]}
    assert {"mean", "bias", "converged", "seconds"} < set(record)
    assert {"cells", "samples", "mean", "variance", "seconds_per_sample"} < set(record["levels"][0])
    assert "one sample" in repr(result)
    assert str(result) == ("" if world().rank else repr(result))


def test_progress_goes_to_standard_error_only_when_asked(capsys):
    mlmc.estimate(alone(), toy.shifted, rtol=0.1)
    assert capsys.readouterr() == ("", "")
    mlmc.estimate(alone(), toy.shifted, rtol=0.1, progress=True)
    out, err = capsys.readouterr()
    assert (out, "pilot" in err, "\r" in err) == ("", True, False)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"rtol": 0.1, "mse": 0.1}, "exactly one"),
        ({"rtol": 0}, "rtol must be positive"),
        ({"mse": math.nan}, "mse must be positive"),
        ({"samples": [1, 2, 3, 4]}, "4 counts"),
        ({"samples": []}, "0 counts"),
        ({"samples": [2, 0]}, "at least 1"),
        ({"samples": [2.5]}, "whole number"),
        ({"samples": [2], "max_levels": 5}, "fixes the levels"),
        ({"rtol": 0.1, "max_levels": 2}, "at least 3"),
        ({"rtol": 0.1, "ranks_per_sample": 0}, "ranks_per_sample"),
        ({"rtol": 0.1, "ranks_per_sample": [1] * 4}, "4 entries"),
        ({"rtol": 0.1, "confidence": 95}, "between 0 and 1"),
        ({"rtol": 0.1, "pilot": 1}, "pilot"),
        ({"rtol": 0.1, "max_seconds": -1}, "max_seconds"),
        ({"rtol": 0.1, "output": 3}, "path of a file"),
        ({"rtol": 0.1, "metadata": {"a": object()}}, "metadata"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(spde.InputError, match=message):
        mlmc.estimate(toy.Sampler(), toy.shifted, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"noise": 0}, "positive"),
        ({"noise": [1, 1, 1]}, "shape"),
        ({"noise": [[1, 2], [2, 1]]}, "positive definite"),
        ({"data": [1, math.inf]}, "finite"),
        ({"observable": toy.average}, "1 values, but data has 2"),
        ({"observable": 3.0}, "function"),
    ],
)
def test_bad_observations_are_named(changes, message):
    options = {"observable": _ends, "data": [1, 2], "noise": 1, **changes}
    with pytest.raises(spde.Error, match=message):
        mlmc.posterior(alone(), toy.average, samples=[4], **options)
