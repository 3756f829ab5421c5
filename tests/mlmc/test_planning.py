import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mlmc import toy

from spdesampler import mlmc
from spdesampler.mlmc.execution import evaluation
from spdesampler.mlmc.statistics import Sums, extrapolate, pooled
from spdesampler.parallel import SERIAL


@given(st.floats(0.65, 2.5), st.floats(1e-9, 1e9), st.sampled_from([2, 2.8, 4]))
def test_a_clean_power_law_gives_its_bias(rate, bias, ratio):
    widths = ratio ** np.arange(4.0)
    sizes = bias * np.diff(widths**rate)
    found = extrapolate(sizes, 1e-3 * sizes, widths)
    assert found.rate == pytest.approx(rate, abs=0.1)
    assert abs(found.value - bias) < found.error + 0.01 * bias


@given(st.integers(1, 19), st.floats(-1e8, 1e8))
def test_pooled_sums_are_those_of_all_samples_even_far_from_zero(cut, offset):
    fine, coarse = offset + np.random.default_rng(0).normal(size=(2, 20, 3))
    both = pooled(Sums.of(fine[:cut], coarse[:cut]), Sums.of(fine[cut:], coarse[cut:]))
    expected = np.var([fine, coarse, fine - coarse], axis=1, ddof=1)
    assert both.variance == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("fine_seconds", "costs"), [(0.02, "model"), (10.0, "measured")])
def test_measured_costs_take_over_only_from_a_wasteful_model(monkeypatch, fine_seconds, costs):
    class Clock:
        now = 0.0

        def perf_counter(self):
            return self.now

    def timed(theta, level):
        clock.now += fine_seconds if level.depth else 0.01
        return toy.shifted(theta, level)

    monkeypatch.setattr(evaluation, "time", clock := Clock())
    sampler = toy.Sampler(finest=1, bias=1, spread=0.5, comm=SERIAL)
    result = mlmc.estimate(sampler, timed, mse=4e-4, pilot=8, select_levels=False)
    fine, coarse = toy.counts(result)
    ratio = (fine_seconds + 0.01) / 0.01 if costs == "measured" else 880 / 416
    assert result.costs == costs
    assert result.levels[0].seconds_per_sample == pytest.approx(fine_seconds + 0.01)
    assert coarse / fine == pytest.approx(np.sqrt(20 * ratio), rel=0.3)
