import functools
import json
import os
import random
import time

import h5py
import numpy as np
import pytest
from mlmc import jobs, toy

import spdesampler as spde
from spdesampler import mlmc
from spdesampler.mlmc.quantity import identify
from spdesampler.mlmc.storage import Batch, Term
from spdesampler.mlmc.storage.journal import Journal, read_journals
from spdesampler.parallel import world

parallel = pytest.mark.parallel


def names(folder):
    return [file.name for file in folder.iterdir()]


@parallel
@pytest.mark.parametrize("quantity", [toy.shifted, mlmc.Field(lambda theta, level: 2 + theta)])
def test_the_file_gives_the_result_back_and_a_tighter_tolerance_adds_to_it(common_tmp, quantity):
    path, options = common_tmp / "run.h5", {"select_levels": False}
    first = mlmc.estimate(
        toy.Sampler(), quantity, rtol=0.1, output=path, metadata={"a": "é"}, **options
    )
    assert mlmc.load(path).to_dict() == first.to_dict()
    assert names(common_tmp) == ["run.h5"]
    sampler = toy.Sampler()
    second = mlmc.estimate(sampler, quantity, rtol=0.04, output=path, **options)
    added = sum(toy.counts(second)) - sum(toy.counts(first))
    assert added > 0
    checked = world().allreduce(len(sampler.drawn)) - added
    assert 3 <= checked <= (112 if isinstance(quantity, mlmc.Field) else 12)
    assert second.metadata == {"a": "é"}
    direct = mlmc.estimate(toy.Sampler(), quantity, samples=toy.counts(second))
    assert second.mean == pytest.approx(direct.mean)


def test_the_file_holds_every_value_and_what_made_it(tmp_path):
    sampler = toy.Sampler()
    mlmc.estimate(sampler, toy.average, samples=[7, 9], output=tmp_path / "new" / "run.h5")
    z, _, v = sampler.normals(range(7), 2)
    with h5py.File(tmp_path / "new" / "run.h5") as file:
        assert file.attrs["format_version"] == 3
        assert json.loads(file.attrs["versions"])["numpy"] == np.__version__
        assert json.loads(file.attrs["settings"])["samples"] == [7, 9]
        assert file["levels/2/pairs/fine"][()] == pytest.approx(z + 0.025 + 0.05 * v)
        assert file["levels/2/pairs/coarse"][()] == pytest.approx(z + 0.05 + 0.1 * v)
        assert list(file["levels/1/alone/index"]) == list(range(9))


def test_a_run_resumes_with_more_levels_fewer_samples_or_its_own_refinements(tmp_path):
    path = tmp_path / "run.h5"
    mlmc.estimate(toy.Sampler(finest=1), toy.shifted, samples=[30, 60], output=path)
    for counts in ([5, 10, 30, 60], [2, 3, 4]):
        sampler = toy.Sampler(finest=3)
        resumed = mlmc.estimate(sampler, toy.shifted, samples=counts, output=path)
        assert resumed.mean == mlmc.estimate(sampler, toy.shifted, samples=counts).mean
    options = {"rtol": 0.03, "max_levels": 8, "output": tmp_path / "refined.h5"}
    first = mlmc.estimate(toy.Sampler(bias=1), toy.shifted, **options)
    again = mlmc.estimate(toy.Sampler(bias=1), toy.shifted, **options)
    assert (again.mean, toy.counts(again)) == (first.mean, toy.counts(first))
    assert again.levels[0].depth > 2


@parallel
def test_a_file_of_another_problem_is_refused_and_untouched(common_tmp):
    def scaled(factor):
        return lambda theta, level: factor * hidden["factor"] * toy.shifted(theta, level)

    path, hidden = common_tmp / "run.h5", {"factor": 1}
    mlmc.estimate(toy.Sampler(), scaled(1), samples=[5, 9], output=path)
    before = path.read_bytes()
    hidden["factor"] = 1.01
    for sampler, quantity, message in [
        (toy.Sampler(seed=1), scaled(1), "another sampler"),
        (toy.Sampler(coarsest=-1), scaled(1), "another mesh"),
        (toy.Sampler(), scaled(2), "another quantity"),
        (toy.Sampler(), scaled(1), "does not come out as stored"),
    ]:
        with pytest.raises(spde.InputError, match=message):
            mlmc.estimate(sampler, quantity, samples=[50, 90], output=path)
        assert path.read_bytes() == before
        assert names(common_tmp) == ["run.h5"]
        world().barrier()


@parallel
@pytest.mark.parametrize("kind", ["newer", "foreign", "text", "truncated", "altered"])
def test_a_file_that_cannot_be_trusted_is_refused_and_untouched(common_tmp, kind):
    path = common_tmp / "run.h5"
    mlmc.estimate(toy.Sampler(), toy.shifted, samples=[5, 9], output=path)
    if world().rank == 0:
        with h5py.File(path, "r+") as file:
            value = file["levels/2/pairs/fine"][0].tobytes()
            file.attrs["format_version"] = 4 if kind == "newer" else 3
            if kind == "foreign":
                del file.attrs["format"]
        data = path.read_bytes()
        spoiled = {
            "text": b"notes",
            "truncated": data[:3000],
            "altered": data.replace(value, bytes(8)),
        }
        path.write_bytes(spoiled.get(kind, data))
    world().barrier()
    before, message = path.read_bytes(), "Upgrade" if kind == "newer" else "not a run file"
    with pytest.raises(spde.InputError, match=message):
        mlmc.estimate(toy.Sampler(), toy.shifted, samples=[5, 9], output=path)
    with pytest.raises(spde.InputError, match=message):
        mlmc.load(path)
    assert path.read_bytes() == before
    assert names(common_tmp) == ["run.h5"]


def test_paths_that_cannot_work_are_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(spde.InputError, match="is a folder"):
        mlmc.estimate(toy.Sampler(), toy.shifted, samples=[2], output=tmp_path)
    with pytest.raises(spde.ResourceError, match="Cannot write"):
        mlmc.estimate(toy.Sampler(), toy.shifted, samples=[2], output=tmp_path / "file" / "run.h5")
    with pytest.raises(spde.InputError, match="Cannot read"):
        mlmc.load(tmp_path / "absent.h5")


def test_a_running_job_s_file_can_be_loaded_but_not_taken(tmp_path):
    path = tmp_path / "run.h5"
    with jobs.running(0, samples=[500], output=path, hang=10) as job:
        jobs.wait_for(lambda: jobs.saved(path) >= 2, job)
        before = path.read_bytes()
        second = jobs.run(4, samples=[500], output=path)
        assert second.returncode != 0
        assert second.stderr.count("still running") == 1
        assert path.read_bytes() == before
        assert mlmc.load(path).stopped == "unfinished"
    # Deleting the file starts a new run, whatever journals the killed one left.
    path.unlink()
    assert mlmc.estimate(toy.Sampler(), toy.average, samples=[9], output=path).mean < 1
    assert names(tmp_path) == ["run.h5"]


def test_without_file_locks_a_living_owner_is_still_respected(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(38, "Function not implemented")

    def intruder(theta, level):
        return mlmc.estimate(toy.Sampler(), toy.shifted, samples=[2], output=path).mean

    monkeypatch.setattr("fcntl.flock", unsupported)
    path = tmp_path / "run.h5"
    with pytest.raises(mlmc.SampleError, match=f"still running .process {os.getpid()}"):
        mlmc.estimate(toy.Sampler(), intruder, samples=[2], output=path)


@pytest.mark.parametrize("ranks", [0, 4])
def test_a_full_disk_ends_the_run_and_spoils_nothing(tmp_path, ranks):
    options = {"samples": [20, 50, 20_000], "output": tmp_path / "run.h5"}
    done = jobs.run(ranks, room=120_000, **options)
    assert done.returncode != 0
    assert done.stderr.count("spdesampler: error: Cannot write") == 1 or not ranks
    assert "Cannot write" in done.stderr
    assert jobs.saved(options["output"]) > 500
    expected = mlmc.estimate(
        toy.Sampler(seed=3, bias=0.01), toy.shifted, samples=options["samples"]
    )
    assert jobs.answer(0, **options)["mean"] == pytest.approx(expected.mean, rel=1e-12)


@pytest.mark.parametrize(("field", "kills"), [(False, 8), (True, 3)])
def test_a_run_killed_at_random_moments_ends_with_the_same_result(tmp_path, field, kills):
    path, moments = tmp_path / "run.h5", random.Random(0)
    options = {"rtol": 0.02 if field else 0.01, "field": field}
    folder, progress = tmp_path / "run.h5.journal", []
    for attempt in range(kills):
        old = set(folder.glob("lock*"))
        with jobs.running(2 * (attempt % 5 == 2), output=path, sleep=3e-4, **options) as job:
            jobs.wait_for(lambda old=old: set(folder.glob("lock*")) - old, job)
            time.sleep(moments.uniform(0.05, 0.6 if field else 0.35))
        progress.append(jobs.saved(path))
    resumed, straight = jobs.answer(3, output=path, **options), jobs.answer(0, **options)
    assert progress[-1] > 0
    assert [level["samples"] for level in resumed["levels"]] == [
        level["samples"] for level in straight["levels"]
    ]
    assert resumed["mean"] == pytest.approx(straight["mean"], rel=1e-12)
    assert names(tmp_path) == ["run.h5"]


def test_a_field_stopped_within_a_round_resumes_to_the_same_maps(tmp_path):
    def slow(theta, level):
        time.sleep(1e-4)
        return theta

    path, field, stops = tmp_path / "run.h5", mlmc.Field(slow), 0
    options = {"samples": [20, 100, 2000], "output": path}
    while not (result := mlmc.estimate(toy.Sampler(), field, max_seconds=0.1, **options)).converged:
        stops += 1
        assert stops < 500
    straight = mlmc.estimate(toy.Sampler(), field, samples=options["samples"])
    assert stops > 0
    assert result.variance == pytest.approx(straight.variance, rel=1e-10)
    assert path.stat().st_size < 200_000


def test_a_journal_cut_anywhere_gives_its_whole_records(tmp_path):
    journal = Journal(tmp_path, "run")
    for index in range(3):
        values = np.full((1, 2), index + 0.5)
        journal.add(
            Batch(Term(-1, True), np.array([index]), values, -values, np.ones(1), np.ones(1))
        )
    journal.flush()
    (path,) = tmp_path.iterdir()
    data = path.read_bytes()
    for size in range(0, len(data) + 1, 4):
        path.write_bytes(data[:size] + b"\xff" * 200)
        batches = [batch for _, batch in read_journals(tmp_path)]
        assert [b.coarse[0, 1] for b in batches] == [-0.5, -1.5, -2.5][: 3 * size // len(data)]


def test_functions_are_told_apart_by_code_and_captured_values():
    def make(weights, name="a"):
        return lambda theta, level: (theta @ weights, name)

    def power(theta, level, exponent=2):
        return theta**exponent

    quantities = [
        make(np.ones(3)),
        make(np.zeros(3)),
        make(np.ones(3), "b"),
        lambda theta, level: theta.max(),
        lambda theta, level: theta.min(),
        lambda theta, level: theta.min() + 1,
        power,
        functools.partial(power, exponent=3),
        functools.partial(power, exponent=4),
    ]
    assert len(set(map(identify, quantities))) == len(quantities)
    assert identify(make(np.ones(3))) == identify(quantities[0])
    power.fingerprint = quantities[0].fingerprint = "mine"
    assert identify(power) == identify(quantities[0])
