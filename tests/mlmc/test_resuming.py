"""A run file is extended only by the problem that it came from."""

import re
import signal
import time
import warnings

import numpy as np
import pytest
from mlmc import toy

import spdesampler as spde
from spdesampler import mlmc
from spdesampler.mlmc.execution import evaluation
from spdesampler.parallel import SERIAL, world

COUNTS = [40, 150, 1500]


def exceeds(theta, level, setting):
    return toy.average(theta, level) > setting


def among_others(theta, level, setting):
    return [toy.average(theta, level), exceeds(theta, level, setting)]


def far_from_zero(theta, level, setting):
    return 1000 + setting + toy.average(theta, level)


def on_the_finest_level(theta, level, setting):
    return toy.shifted(theta, level) * (setting if level.depth == 2 else 1)


def shaped(theta, level, setting):
    return np.full(setting, toy.average(theta, level))


def without_an_average(theta, level, setting):
    return setting * (theta - toy.average(theta, level))


def tilted(theta, level, setting):
    return theta + setting * (level.x - 0.5)


def run(function, setting, path, kind="values", counts=COUNTS):
    """The setting is in a dict, where no fingerprint sees it."""
    hidden = {"setting": setting}

    def quantity(theta, level):
        return function(theta, level, hidden["setting"])

    options = {"samples": counts, "output": path}
    if kind == "posterior":
        options |= {"observable": toy.average, "data": 30.0, "noise": 0.01}
        return mlmc.posterior(toy.Sampler(), quantity, **options)
    chosen = mlmc.Field(quantity) if kind == "field" else quantity
    return mlmc.estimate(toy.Sampler(), chosen, **options)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("function", "first", "second", "kind"),
    [
        (exceeds, 1.0, 2.0, "values"),
        (exceeds, 2.0, 1.8, "values"),
        (exceeds, 2.5, 2.7, "values"),
        (exceeds, 9.0, 2.6, "values"),
        (among_others, 2.0, 1.7, "values"),
        (far_from_zero, 0.0, 0.5, "values"),
        (on_the_finest_level, 1.0, 1.01, "values"),
        (shaped, 2, 3, "values"),
        (without_an_average, 1.0, 0.9, "field"),
        (tilted, 0.0, 0.2, "field"),
        (lambda t, level, s: s * toy.shifted(t, level), 1e-13, 2e-13, "posterior"),
    ],
)
def test_a_change_that_no_fingerprint_sees_is_refused(common_tmp, function, first, second, kind):
    path = common_tmp / "run.h5"
    stored = run(function, first, path, kind)
    before = path.read_bytes()
    with pytest.raises(
        spde.InputError, match=r"another problem.*has changed.*since been corrected"
    ):
        run(function, second, path, kind)
    assert path.read_bytes() == before
    assert [file.name for file in common_tmp.iterdir()] == ["run.h5"]
    world().barrier()
    assert np.array_equal(run(function, first, path, kind).mean, stored.mean)


def test_maps_are_compared_though_the_term_with_few_samples_was_the_slowest(tmp_path):
    def slow_on_the_finest_level(theta, level, setting):
        time.sleep(0.004 * (level.depth == 2))
        return tilted(theta, level, setting)

    counts = [10, 150, 300]
    run(slow_on_the_finest_level, 0.0, tmp_path / "run.h5", "field", counts)
    with pytest.raises(spde.InputError, match="its maps do not come out as stored"):
        run(slow_on_the_finest_level, 0.2, tmp_path / "run.h5", "field", counts)


def test_a_sample_at_a_jump_may_fall_on_either_side(tmp_path):
    sampler = toy.Sampler()
    edge = sampler.samples(range(1500), sampler.hierarchy[2]).mean(axis=1).max()
    stored = run(exceeds, edge - 1e-7, tmp_path / "run.h5")
    assert run(exceeds, edge + 1e-7, tmp_path / "run.h5").mean == stored.mean


def test_randomness_of_the_quantity_s_own_is_named(tmp_path):
    def noisy(theta, level, generator):
        return toy.shifted(theta, level) + generator.normal()

    run(noisy, np.random.default_rng(0), tmp_path / "run.h5")
    with pytest.raises(spde.InputError, match="randomness of its own"):
        run(noisy, np.random.default_rng(1), tmp_path / "run.h5")


def test_stored_levels_that_are_all_finer_than_today_s_are_checked(tmp_path):
    def quantity(theta, level):
        return far_from_zero(theta, level, hidden["setting"])

    hidden, options = {"setting": 0}, {"samples": [9], "output": tmp_path / "run.h5"}
    mlmc.estimate(toy.Sampler(finest=2), quantity, **options)
    hidden["setting"] = 5
    with pytest.raises(spde.InputError, match="does not come out as stored"):
        mlmc.estimate(toy.Sampler(finest=1), quantity, **options)


def test_a_stop_during_the_check_gives_no_stored_answer(tmp_path):
    def interrupted(theta, level, setting):
        if setting:
            signal.raise_signal(signal.SIGTERM)
        return toy.shifted(theta, level)

    run(interrupted, False, path := tmp_path / "run.h5")
    before = path.read_bytes()
    result = run(interrupted, True, path)
    assert (result.stopped, result.converged, result.levels) == ("SIGTERM", False, ())
    assert path.read_bytes() == before


@pytest.mark.hypre
@pytest.mark.parallel
@pytest.mark.parametrize("field", [False, True])
def test_other_solvers_tolerances_and_ranks_resume(common_tmp, field):
    def estimate(solvers, tolerance, ranks):
        hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (6, 6)), 2)
        sampler = spde.Sampler(hierarchy, spde.Matern(0.3), solver=solvers[0], tolerance=tolerance)
        darcy = spde.Darcy(hierarchy, solver=solvers[1], tolerance=tolerance)
        pressure = mlmc.Field(lambda theta, level: darcy.solve(theta, level).pressure)
        quantity = pressure if field else darcy.outflow
        options = {"output": common_tmp / "run.h5", "ranks_per_sample": ranks}
        return mlmc.estimate(sampler, quantity, samples=[5, 20], **options).mean

    stored = estimate(("auto", "auto"), 1e-8, 1)
    assert np.array_equal(estimate(("ads", "minres"), 1e-4, 2), stored)


@pytest.mark.parametrize(
    ("target", "told"),
    [
        ({"mse": 2e-6}, r"about (1[0-4]) days.*mse 0\.000[4-7]"),
        ({"rtol": 1e-5}, r"about \d+ years.*rtol 0\.01"),
        ({"samples": [36_400]}, "about 10 hours.*fewer samples"),
        ({"mse": 2e-3}, None),
    ],
)
def test_a_target_that_takes_very_long_is_told_after_the_pilot(monkeypatch, target, told):
    """A sample takes a second and has a variance of 1.04, so mse = 2e-6 takes 12 days."""

    class Clock:
        now = 0.0

        def perf_counter(self):
            return self.now

    def slow(theta, level):
        clock.now += 1
        if clock.now == 2000:
            signal.raise_signal(signal.SIGINT)
        return toy.shifted(theta, level)

    monkeypatch.setattr(evaluation, "time", clock := Clock())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mlmc.estimate(toy.Sampler(finest=0, comm=SERIAL), slow, pilot=400, **target)
    assert len(caught) == bool(told)
    assert not told or re.search(told, str(caught[0].message))
