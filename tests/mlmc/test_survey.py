"""Choosing and weighting the levels beneath the mesh."""

import json
import math
import shutil
from functools import cache

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mlmc import toy
from scipy.optimize import minimize_scalar

import spdesampler as spde
from spdesampler import mlmc
from spdesampler.mlmc.coupling import may_skip
from spdesampler.mlmc.execution import evaluation
from spdesampler.mlmc.statistics import Link, Weighting
from spdesampler.parallel import SERIAL


class Ladder(toy.Sampler):
    """The toy on 4,096 cells, as a mesh with three levels beneath it that share its noise."""

    def __init__(self, seed=0, comm=SERIAL):
        super().__init__(finest=4, coarsest=1, seed=seed, bias=0, spread=0, comm=comm)
        self.hierarchy = Beneath(comm or self.hierarchy.comm)
        self._block = cache(lambda k, depth: self.normals(range(256 * k, 256 * k + 256), depth).T)

    def noise(self, index, level):
        return self._block(index // 256, level.depth)[index % 256]

    def coarsen_noise(self, noise, level):
        return noise

    def field(self, noise, level):
        """The three normal values, which the quantities below combine."""
        return np.array(noise)

    def samples(self, indices, level):
        return self.normals(indices, level.depth).T

    def sample_pairs(self, indices, level):
        return (self.samples(indices, level),) * 2


class Beneath(toy.Hierarchy):
    def __init__(self, comm):
        super().__init__(4, 1, comm)
        for level in self.levels:
            level.depth -= 4

    def on(self, comm):
        return Beneath(comm)


class Model:
    """3 + z on the mesh. Beneath it, a value is scaled, shifted and noisy, and takes `seconds`."""

    fingerprint = "model"

    def __init__(self, noise=(0, 0.05, 0.1, 0.15), seconds=(0, 0, 0, 0), set_up=(0, 0, 0, 0)):
        self.noise, self.seconds, self.set_up = noise, seconds, list(set_up)
        self.now, self.calls = 0.0, [0, 0, 0, 0]

    def perf_counter(self):
        return self.now

    def __call__(self, theta, level):
        i = level.index
        self.now += self.seconds[i] + self.set_up[i] * (self.calls[i] == 0)
        self.calls[i] += 1
        return 3 + i + 0.6**i * (theta[..., 0] + self.noise[i] * theta[..., 1])


class Batched(Model):
    def batch(self, fields, level):
        return self(fields, level)


@pytest.fixture(autouse=True)
def stopped_clock(monkeypatch):
    """A busy machine must not decide which levels pay."""
    monkeypatch.setattr(evaluation, "time", Model())


def timed(monkeypatch, error, **options):
    monkeypatch.setattr(evaluation, "time", model := Model(**options))
    result = mlmc.estimate(Ladder(), model, mse=2 * error**2)
    assert result.converged and result.standard_error <= error
    assert result.mean == pytest.approx(3, abs=4 * result.standard_error)
    return model, result


def depths(result):
    return [level.depth for level in result.levels]


def test_a_dear_level_in_the_middle_is_skipped_after_a_few_samples(monkeypatch):
    model, result = timed(monkeypatch, 0.01, seconds=(0.1, 0.8, 0.2, 1e-4))
    assert depths(result) == [0, -3] and result.dropped_levels == 2
    assert max(model.calls[1:3]) <= 3
    assert result.levels[1].weight == pytest.approx(1 / 0.6**3, rel=0.1)
    best = Link(1 - 1 / (1 + 0.15**2), 1, True).effort(0.1001, 0.01) ** 2 / 0.01**2
    assert model.now < 1.35 * best
    assert result.monte_carlo_seconds == pytest.approx(0.1 / result.standard_error**2, rel=0.15)
    assert result.mean == pytest.approx(sum(level.mean for level in result.levels))
    assert result.costs == "measured" and "weights" in repr(result)


@pytest.mark.parametrize(
    "options",
    [
        {"seconds": (0.1, 0.1, 0.1, 0.1)},
        {"seconds": (0.1, 0.03, 0.01, 0.003), "noise": (0, 9, 9, 9)},
        {"seconds": (0.1, 0.05, 0.02, 0.01), "noise": (0, 0, 9, 9), "set_up": (0, 90, 3, 0.5)},
    ],
    ids=["dear", "unrelated", "slow to set up"],
)
def test_where_nothing_pays_the_run_is_plain_monte_carlo(monkeypatch, options):
    model, result = timed(monkeypatch, 0.03, **options)
    assert depths(result) == [0] and "plain Monte Carlo" in repr(result)
    monkeypatch.setattr(evaluation, "time", plain := Model(**options))
    mlmc.monte_carlo(Ladder(), plain, mse=2 * 0.03**2)
    assert model.now <= 1.1 * plain.now


def test_chosen_and_weighted_levels_leave_no_bias_and_the_interval_covers():
    class Skewed(Batched):
        def __call__(self, theta, level):
            return np.exp(0.5 * super().__call__(theta, level))

    runs = [mlmc.estimate(Ladder(seed), Skewed(), rtol=0.03, pilot=12) for seed in range(40)]
    truth = math.exp(1.5 + 1 / 8)
    errors = np.array([run.mean - truth for run in runs])
    assert all(len(run.levels) > 1 for run in runs)
    assert abs(errors.mean()) < 3.5 * errors.std() / math.sqrt(40)
    assert sum(not run.interval[0] <= truth <= run.interval[1] for run in runs) <= 6


def test_weights_fitted_to_eight_skewed_pairs_add_no_bias():
    """Each column is a run of its own. Fitting to all pairs at once is off by many errors."""
    x, rest = (np.random.default_rng(n).exponential(size=(n, 20_000)) for n in (8, 200))
    fine, free = x + 0.3 * x**2, [np.array(True)] * 2
    means = sum(v.mean(axis=0) for v in Weighting.of([(fine, x), (rest, 0 * rest)], free).values)
    assert means.mean() == pytest.approx(1.6, abs=3.5 * means.std() / math.sqrt(20_000))


@given(st.floats(0.01, 0.9999), st.floats(1e-3, 0.99))
def test_a_link_s_effort_is_that_of_the_best_weight(correlation, beneath):
    def effort(weight):
        return math.sqrt(1 - 2 * weight * correlation + weight**2) + weight * beneath

    best = minimize_scalar(effort, bounds=(0, 1), options={"xatol": 1e-9}).fun
    assert Link(1 - correlation**2, 1, True).effort(1, beneath) == pytest.approx(best, rel=1e-5)


@pytest.mark.parallel
def test_the_choice_is_the_same_on_any_number_of_ranks_and_in_batches():
    shared = mlmc.estimate(Ladder(comm=None), Model(), mse=1e-3)
    single = mlmc.estimate(Ladder(), Batched(), mse=1e-3)
    assert len(shared.levels) > 1 and toy.counts(shared) == toy.counts(single)
    assert shared.mean == pytest.approx(single.mean, rel=1e-12)


def test_a_faulty_batch_names_its_sample():
    class Faulty(Batched):
        def __call__(self, theta, level):
            return np.where(theta[..., 0] == bad, np.nan, super().__call__(theta, level))

    bad = Ladder().normals([30], 0)[0, 0]
    with pytest.raises(mlmc.SampleError, match=r"sample 30.*not finite"):
        mlmc.estimate(Ladder(), Faulty(), samples=[50])


@pytest.mark.parametrize("calls", [50, 104, 330, 1500])
def test_a_run_that_fails_at_any_stage_resumes_to_the_same_result(tmp_path, calls):
    class Failing(Model):
        def __call__(self, theta, level):
            assert sum(self.calls) < calls
            return super().__call__(theta, level)

    with pytest.raises(mlmc.SampleError):
        mlmc.estimate(Ladder(), Failing(), mse=5e-4, output=tmp_path / "run.h5")
    assert math.isfinite(mlmc.load(tmp_path / "run.h5").mean)
    resumed = mlmc.estimate(Ladder(), Model(), mse=5e-4, output=tmp_path / "run.h5")
    assert resumed.mean == mlmc.estimate(Ladder(), Model(), mse=5e-4).mean
    assert mlmc.load(tmp_path / "run.h5").to_dict() == resumed.to_dict()


def test_a_file_of_version_1_opens_and_keeps_its_levels(tmp_path):
    path, options = tmp_path / "old.h5", {"mse": 4e-3, "select_levels": False}
    old = mlmc.estimate(Ladder(), Model(), output=path, **options)
    with h5py.File(path, "r+") as file:
        plan, settings = (json.loads(file.attrs[name]) for name in ("plan", "settings"))
        plan = {name: plan[name] for name in ("finest", "coarsest", "counts", "costs")}
        plan["counts"] = [[depth, bool(gap), n] for depth, gap, _, n in plan["counts"]]
        settings.pop("quantiles", None)
        file.attrs["plan"] = json.dumps(plan | {"selected": True})
        file.attrs["settings"] = json.dumps(settings | {"select_levels": True})
        file.attrs["format_version"] = 1
    assert mlmc.load(path).mean == old.mean
    shutil.copy(path, tmp_path / "copy.h5")
    assert mlmc.estimate(Ladder(), Model(), mse=4e-3, output=tmp_path / "copy.h5").mean == old.mean
    for mse in (2e-3, 1e-4):
        result = mlmc.estimate(Ladder(), Model(), mse=mse, output=path)
        assert result.mean == pytest.approx(3, abs=4 * result.standard_error)
    assert any(level.weight != 1 for level in result.levels)


@pytest.mark.filterwarnings("ignore:With embedding")
@pytest.mark.parametrize("kind", ["array", "field", "posterior", "event"])
def test_the_real_sampler_skips_a_level_that_misleads(kind):
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), (48, 48)), 1, SERIAL).coarsened(2, 4)
    sampler = spde.Sampler(hierarchy, spde.Matern(1.0), seed=1, embedding="none")

    def field(theta, level):
        return 2 + (np.cos(50 * theta) if level.depth == -1 else theta)

    def mean(theta, level):
        return field(theta, level).mean()

    if kind == "posterior":
        result = mlmc.posterior(sampler, mean, observable=mean, data=2, noise=5, rtol=0.1)
    else:
        quantity = {
            "array": lambda theta, level: [2, mean(theta, level)],
            "field": mlmc.Field(field),
            "event": lambda theta, level: 4 * (mean(theta, level) > 2),
        }[kind]
        result = mlmc.estimate(sampler, quantity, rtol=0.1)
    assert depths(result) == [0, -2] or (kind == "event" and depths(result) == [0])
    assert (np.abs(result.mean - 2) <= 4 * result.standard_error).all()
    assert not any("different means" in warning for warning in result.warnings)


def test_a_subclass_that_changes_only_its_samples_skips_no_level():
    class Doubled(Ladder):
        def samples(self, indices, level):
            return 2 * super().samples(indices, level)

    assert may_skip(Ladder()) and not may_skip(Doubled()) and not may_skip(toy.Sampler())
