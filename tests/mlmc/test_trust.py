"""Error bars for rare events and heavy tails, and claims that the levels can support."""

import doctest
import importlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mlmc import toy
from scipy import stats

import spdesampler as spde
from spdesampler import mlmc
from spdesampler.mlmc.execution import evaluation
from spdesampler.mlmc.statistics import Uncertainty, extrapolate
from spdesampler.parallel import SERIAL


def alone(**options):
    return toy.Sampler(comm=SERIAL, **options)


def holds(result, truth):
    return result.interval[0] <= truth <= result.interval[1]


@pytest.mark.filterwarnings("ignore:With embedding")
@pytest.mark.parametrize(("kind", "rtol"), [("event", 0.5), ("lognormal", 0.4)])
def test_intervals_cover_with_the_real_sampler(kind, rtol):
    """At a true coverage of 95%, more than 7 of 50 miss with a probability of 0.3%."""
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (2, 2)), 3, SERIAL)
    samplers = [
        spde.Sampler(hierarchy, spde.Matern(0.4, 2), seed=seed, embedding="none")
        for seed in range(50)
    ]
    deviation = np.linalg.norm(samplers[0].field(np.eye(64))[:, 0])
    quantity, truth = {
        "event": (lambda theta, _: theta[0] > 2 * deviation, stats.norm.sf(2)),
        "lognormal": (lambda theta, _: math.exp(0.6 * theta[0]), math.exp(0.18 * deviation**2)),
    }[kind]
    results = [mlmc.estimate(sampler, quantity, rtol=rtol) for sampler in samplers]
    assert sum(not holds(result, truth) for result in results) <= 7
    assert sum(result.converged for result in results) > 25


def test_a_pilot_without_an_event_does_not_end_the_run():
    def event(theta, level):
        return 40 * (toy.average(theta, level) > 3)

    sampler = alone(seed=1, bias=0, spread=0.05)
    assert mlmc.estimate(sampler, event, samples=[100] * 3).mean == 0
    result = mlmc.estimate(sampler, event, rtol=0.5)
    assert result.converged
    assert result.mean == pytest.approx(40 * stats.norm.sf(3), abs=3 * result.standard_error)


@pytest.mark.parametrize("kind", ["number", "complement", "array", "field", "posterior"])
def test_an_event_that_never_occurred_has_about_the_rule_of_three(kind):
    def never(theta, level):
        return toy.average(theta, level) > 9

    quantity = {
        "complement": lambda theta, level: 1 - never(theta, level),
        "array": lambda theta, level: toy.average(theta, level) > np.array([9, 0]),
        "field": mlmc.Field(lambda theta, level: theta > np.where(level.x < 0.5, 9, 0)),
    }.get(kind, never)
    if kind == "posterior":
        data = {"observable": toy.average, "data": 0, "noise": 10}
        result = mlmc.posterior(alone(), quantity, samples=[1000], **data)
    else:
        result = mlmc.estimate(alone(), quantity, samples=[1000])
    low, high = (np.ravel(end)[0] for end in result.interval)
    assert high - low == pytest.approx(3 / 1000, rel=0.1)
    assert 0 <= low < high <= 1


@pytest.mark.parametrize("target", [{"rtol": 0.1}, {"mse": 0.1}])
@pytest.mark.parametrize("value", [0, 1, 7.5])
def test_equal_samples_never_count_as_converged(target, value):
    result = mlmc.estimate(alone(finest=1), lambda theta, level: value, pilot=10, **target)
    assert (result.mean, result.converged, result.stopped) == (value, False, "all equal")
    assert result.standard_error > 0
    assert any("variance is unknown" in warning for warning in result.warnings)


def test_pairs_that_always_agreed_may_yet_disagree_only_if_the_quantity_jumps():
    def errors(quantity):
        sampler = alone(finest=1, bias=0, spread=0)
        return [
            mlmc.estimate(sampler, quantity, samples=[n, 4000]).standard_error for n in (9, 999)
        ]

    few, many = errors(lambda theta, level: toy.average(theta, level) > 1)
    assert few > 10 * many
    few, many = errors(toy.average)
    assert few == pytest.approx(many)


@given(st.integers(2, 900), st.floats(1e-100, 1e100), st.floats(-5, 5))
def test_the_interval_is_student_s_and_longer_towards_a_tail(count, variance, skewness):
    found = Uncertainty.of_sum([count], *np.reshape([variance, skewness, 3], (3, 1, 1)))
    below, above = np.ravel(found.margins(0.9))
    student = stats.t.ppf(0.95, count - 1) * math.sqrt(variance / count)
    assert min(below, above) == pytest.approx(student, rel=1e-6, abs=0)
    assert (above - below) * skewness >= 0
    assert abs(skewness) < 1 or max(below, above) > 1.05 * student


def by_depth(*offsets):
    return lambda theta, level: toy.shifted(theta, level) + offsets[level.depth]


def test_one_difference_that_happens_to_vanish_does_not_prove_a_small_bias():
    quantity, options = by_depth(0, 0, 0.05, 0.08, 0.095, 0.1), {"mse": 2e-3}
    result = mlmc.estimate(alone(finest=1, bias=0, spread=0.4), quantity, **options)
    assert not result.converged
    assert "one difference" in result.warnings[0] and "finer level" in result.warnings[0]
    assert result.bias + 2 * result.bias_error > 0.1
    refined = mlmc.estimate(alone(finest=1, bias=0, spread=0.4), quantity, max_levels=6, **options)
    assert refined.converged and refined.levels[0].depth >= 3
    assert mlmc.estimate(alone(finest=1, bias=0, spread=0.02), toy.shifted, **options).converged


def test_more_samples_make_room_for_a_bias_just_beyond_its_share():
    """The bias is 0.025, and half of the target's square would allow it 0.022."""
    result = mlmc.estimate(alone(spread=0.05), toy.shifted, mse=2 * 0.022**2)
    assert result.converged
    assert result.bias == pytest.approx(0.025, abs=2 * result.bias_error)
    assert result.standard_error < 0.95 * 0.022
    assert math.hypot(result.standard_error, result.bias) <= result.tolerance


@pytest.mark.parametrize(
    ("offsets", "cause"),
    [((0, 0.002, 0.012), "grow"), ((0, 0.03, 0.02), "change sign"), ((0, 0.5, 0.501), "smaller")],
)
def test_differences_that_follow_no_law_do_not_converge(offsets, cause):
    result = mlmc.estimate(alone(bias=0, spread=0.01), by_depth(*offsets), mse=2 * 0.03**2)
    assert not result.converged
    assert cause in result.warnings[0]


@given(st.lists(st.floats(-1, 1), min_size=1, max_size=3), st.floats(1e-3, 1), st.floats(-9, 9))
def test_the_bias_scales_with_the_quantity(means, error, exponent):
    means, factor = np.round(means, 3), -(2.0 ** round(exponent))
    errors, widths = np.full(len(means), error), 2.0 ** np.arange(len(means) + 1)
    one, other = (extrapolate(f * means, abs(f) * errors, widths) for f in (1, factor))
    assert (other.value, other.doubt) == pytest.approx((-factor * one.value, -factor * one.doubt))


def test_rates_are_stated_only_if_the_samples_carry_them():
    few = mlmc.estimate(alone(), toy.shifted, samples=[8, 14, 100])
    assert (few.alpha, few.beta) == (None, None)
    assert "α" not in repr(few) and "embedding" in repr(few)
    many = mlmc.estimate(alone(bias=1), toy.shifted, samples=[500, 500, 100])
    assert (many.alpha, many.beta) == pytest.approx((1, 2), abs=0.35)


@pytest.mark.parametrize("counts", [[3, 4, 5], [100, 200, 400]], ids=["deduced", "timed"])
@pytest.mark.parametrize("seconds", [(0.6, 1.1, 0.15), (0.01, 0.04, 0.16)])
def test_plain_monte_carlo_s_time_is_that_of_plain_samples(monkeypatch, tmp_path, seconds, counts):
    class Clock:
        now = 0.0

        def perf_counter(self):
            return self.now

    def timed(theta, level):
        clock.now += seconds[level.depth]
        return toy.shifted(theta, level)

    monkeypatch.setattr(evaluation, "time", clock := Clock())
    result = mlmc.estimate(alone(), timed, samples=counts, output=tmp_path / "run.h5")
    needed = result.variance / result.standard_error**2
    assert result.monte_carlo_seconds == pytest.approx(needed * seconds[2])
    assert clock.now <= 1.0201 * result.core_seconds
    assert ("did not pay" in repr(result)) == (needed * seconds[2] < result.core_seconds)
    assert mlmc.load(tmp_path / "run.h5").to_dict() == result.to_dict()


@pytest.mark.parametrize("name", ["estimators", "quantity", "result", "execution.evaluation"])
def test_the_docstrings_examples_run(name):
    failed, tried = doctest.testmod(importlib.import_module(f"spdesampler.mlmc.{name}"))
    assert tried and not failed
