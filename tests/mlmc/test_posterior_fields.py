"""A posterior's whole field, and one flow for the observable and the quantity."""

from types import SimpleNamespace

import numpy as np
import pytest
from mlmc import toy

import spdesampler as spde
from spdesampler import mlmc
from spdesampler.darcy.engine import Engine
from spdesampler.mlmc.execution import evaluation
from spdesampler.mlmc.statistics import Sums
from spdesampler.mlmc.storage import Batch, Journal, Term
from spdesampler.mlmc.storage.journal import read_journals
from spdesampler.parallel import SERIAL
from spdesampler.reuse import reusing

DATA = {"observable": toy.average, "data": 1.0, "noise": 0.5}
THETA = mlmc.Field(lambda theta, level: theta)


def on_finest(theta, level):
    return np.repeat(theta, 256 // len(theta))


@pytest.mark.parallel
@pytest.mark.parametrize("misfit", [0, 60])
def test_a_map_is_the_array_of_its_cells(misfit):
    """A second datum that no field fits makes every likelihood underflow."""
    options = {
        "observable": lambda theta, level: [toy.average(theta, level), 0],
        "data": [1, misfit],
        "noise": 0.5,
        "samples": [30, 60, 400],
    }
    maps = mlmc.posterior(toy.Sampler(), THETA, ranks_per_sample=[4, 2, 1], **options)
    cells = mlmc.posterior(toy.Sampler(comm=SERIAL), on_finest, **options)
    assert maps.mean == pytest.approx(cells.mean)
    assert maps.standard_error == pytest.approx(cells.standard_error)
    assert maps.effective_samples == pytest.approx(cells.effective_samples)
    assert maps.variance is None and not maps.warnings
    assert (np.abs(maps.mean - 0.805) < 3.5 * maps.standard_error).all()


def test_a_map_meets_a_tolerance_and_resumes(tmp_path):
    def run(quantity, mse):
        sampler = toy.Sampler(finest=1, bias=0, spread=0.02, comm=SERIAL)
        return mlmc.posterior(sampler, quantity, mse=mse, output=tmp_path / "run.h5", **DATA)

    scale = [1e-13]
    small = mlmc.Field(lambda theta, level: scale[0] * theta)
    first, second = run(small, 2e-28), run(small, 5e-29)
    assert second.levels[-1].samples > first.levels[-1].samples
    assert np.mean(second.standard_error**2) <= 2.5e-29
    assert (np.abs(second.mean - 0.8e-13) < 3.5 * second.standard_error).all()
    assert np.array_equal(mlmc.load(tmp_path / "run.h5").mean, second.mean)
    scale[0] = 2e-13
    with pytest.raises(spde.InputError, match="another problem"):
        run(small, 5e-29)


def test_a_map_of_events_allows_for_those_not_seen():
    events = mlmc.Field(lambda theta, level: theta > np.where(level.x < 0.5, 9, 0))
    result = mlmc.posterior(toy.Sampler(comm=SERIAL), events, samples=[300], **DATA)
    assert result.mean[0] == 0 and 0.005 < result.interval[1][0] < 0.05


def test_a_journal_keeps_weighted_sums(tmp_path):
    rows = np.random.default_rng(0).normal(size=(2, 5, 2, 1)) + np.array([[0, 0, 0], [1, 2, 3]])
    sums, journal = Sums.weighted(list(rows)), Journal(tmp_path, "run")
    journal.add(Batch(Term(1, 1), np.arange(5), *rows.mean(axis=-1), *np.ones((2, 5)), sums))
    journal.flush()
    ((_, batch),) = read_journals(tmp_path)
    assert np.array_equal(batch.sums.packed(), sums.packed())


def test_a_field_is_no_observable():
    with pytest.raises(spde.InputError, match="observable must be a number"):
        mlmc.posterior(toy.Sampler(), THETA, observable=THETA, data=1, noise=1, samples=[4])


@pytest.fixture
def solves(monkeypatch):
    levels, solve = [], Engine.solve

    def counted(engine, theta, level, *rest):
        levels.append(level)
        return solve(engine, theta, level, *rest)

    monkeypatch.setattr(Engine, "solve", counted)
    # With a stopped clock, no plain samples are timed after the run.
    monkeypatch.setattr(evaluation, "time", SimpleNamespace(perf_counter=float))
    return levels


def flow(comm=None):
    hierarchy = spde.Hierarchy.refine(spde.Mesh.box((1, 1), 4), 2, comm)
    return spde.Darcy(hierarchy, inlet="xmin", outlet="xmax")


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["outflow", "pressure", "time"])
def test_the_observable_and_the_quantity_share_one_solve(name, solves):
    def quantity(darcy):
        if name == "pressure":
            return mlmc.Field(lambda theta, level: darcy.solve(theta, level).pressure)
        return darcy.outflow if name == "outflow" else darcy.travel_time([(0.1, 0.4)])

    darcy = flow()
    sampler = spde.Sampler(darcy.hierarchy, spde.Matern(0.3))
    options = {"data": 0.6, "noise": 0.3, "samples": [2, 3], "ranks_per_sample": 4}
    gauge = darcy.pressure_at([0.4, 0.4])
    shared = mlmc.posterior(sampler, quantity(darcy), observable=gauge, **options)
    once, other = len(solves), spde.Darcy(darcy.hierarchy, inlet="xmin", outlet="xmax")
    apart = mlmc.posterior(sampler, quantity(other), observable=gauge, **options)
    assert (once, len(solves) - once) == (7, 14)
    assert shared.mean == pytest.approx(apart.mean, rel=1e-5)


def test_a_changed_field_or_array_is_not_passed_on():
    darcy, theta = flow(SERIAL), np.zeros(64)
    with reusing():
        darcy.solve(theta).pressure[:] = 7
        assert darcy.solve(theta).pressure.max() < 1
        theta += np.log(3)
        assert darcy.outflow(theta) == pytest.approx(3)
