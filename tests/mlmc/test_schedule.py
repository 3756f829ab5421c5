import collections
import json
import signal
import time
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mlmc import jobs, toy

from spdesampler import mlmc
from spdesampler.mlmc.execution.groups import ranks_per_sample
from spdesampler.mlmc.execution.schedule import Job, Queue
from spdesampler.mlmc.storage import Term, read_run
from spdesampler.parallel import SERIAL, world

parallel = pytest.mark.parallel
several = pytest.mark.skipif(world().size < 2, reason="needs several ranks")


@given(
    st.lists(st.tuples(st.integers(0, 300), st.floats(1, 1e4)), min_size=1, max_size=4),
    st.sampled_from([1, 2, 3, 512]),
    st.randoms(),
)
def test_dealing_and_stealing_neither_lose_nor_repeat_a_sample(work, groups, random):
    all_jobs = [Job(None, range(count), cost) for count, cost in work]
    queues = [Queue(all_jobs, group, groups) for group in range(groups)]
    sizes = [sum(len(places) for _, places in queue.items) for queue in queues]
    assert max(sizes) - min(sizes) <= 1
    for _ in range(10):
        victim, thief = random.choice(queues[:8]), random.choice(queues[:8])
        busy = bool(victim.items)
        given = victim.give(random.choice([0.1, 0.5]))
        assert bool(victim.items) == busy
        thief.items.extend(given)
    left = [(job, place) for queue in queues for job, places in queue.items for place in places]
    assert sorted(left) == [(job, i) for job, (count, _) in enumerate(work) for i in range(count)]


@parallel
@several
def test_other_ranks_take_over_from_a_slow_one():
    def uneven(theta, level):
        time.sleep(0.1 if world().rank == 0 else 0)
        return toy.shifted(theta, level)

    sampler = toy.Sampler()
    mlmc.estimate(sampler, uneven, samples=[100 * world().size], pilot=100 * world().size)
    drawn = world().allgather(set(sampler.drawn))
    assert 0 < len(drawn[0]) < 50
    assert len(set.union(*drawn)) == 100 * world().size


def test_ranks_share_a_sample_for_memory_or_when_they_would_idle(monkeypatch):
    def chosen(gigabytes, cells, wanted, distributed=True):
        model = SimpleNamespace(memory=lambda level: gigabytes * 1e9 / 2)
        quantity = model if distributed else toy.shifted
        return ranks_per_sample(model, quantity, SimpleNamespace(n_cells=cells), wanted, 512)

    monkeypatch.setenv("SPDESAMPLER_MEMORY_GB", "2")
    assert chosen(1, 10**7, 10_000) == 1
    assert chosen(7, 10**7, 10_000) == 8
    assert chosen(7000, 10**7, 10_000) == 512
    assert chosen(1, 10**7, 8) == 64
    assert chosen(1, 10**5, 8) == 1
    assert chosen(1, 10**7, 8, distributed=False) == 1


@pytest.mark.parametrize(("ranks", "sharing", "used"), [(3, 2, 3), (5, 2, 2), (0, 4, 1)])
def test_groups_need_not_divide_the_ranks(ranks, sharing, used):
    result = jobs.answer(ranks, samples=[2, 9, 300], ranks_per_sample=sharing)
    sampler = toy.Sampler(seed=3, bias=0.01, comm=SERIAL)
    expected = mlmc.estimate(sampler, toy.shifted, samples=[2, 9, 300])
    assert result["mean"] == pytest.approx(expected.mean, rel=1e-12)
    assert result["levels"][0]["ranks_per_sample"] == used


@parallel
@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (lambda: 1 / 0, "ZeroDivisionError.*test_schedule.py, line"),
        (lambda: np.inf, "not finite"),
        (lambda: None, "returned None"),
        (lambda: 1j, "real number"),
        (lambda: [1.0, 2.0], "shape"),
    ],
)
def test_a_failed_sample_is_named_on_all_ranks_and_the_rest_is_saved(common_tmp, outcome, message):
    def faulty(theta, level):
        for index in np.flatnonzero(fields[:, 0] == theta[0]) if level.index == 1 else ():
            if index == 25:
                return outcome()
            finished.add(index)
        return toy.shifted(theta, level)

    sampler, path, finished = toy.Sampler(seed=4), common_tmp / "run.h5", set()
    fields = sampler.samples(range(40), sampler.hierarchy.on(SERIAL)[1])
    with pytest.raises(mlmc.SampleError, match=f"Level 1, sample 25, seed 4: .*{message}") as error:
        mlmc.estimate(sampler, faulty, samples=[5, 40, 40], output=path)
    assert (error.value.level, error.value.index, error.value.seed) == (1, 25, 4)
    assert [file.name for file in common_tmp.iterdir()] == ["run.h5"]
    assert mlmc.load(path).stopped == "failure"
    saved = set(np.flatnonzero(read_run(path).tables[Term(1, 1)].held))
    assert saved and saved == set.union(*world().allgather(finished))


def test_a_failure_in_a_batch_of_fields_is_traced_to_its_sample():
    class Brittle(toy.Sampler):
        def samples(self, indices, level):
            if 37 in indices:
                raise MemoryError
            return super().samples(indices, level)

    with pytest.raises(mlmc.SampleError, match=r"sample 37, .*MemoryError"):
        mlmc.estimate(Brittle(comm=SERIAL), toy.shifted, samples=[100])


@parallel
@several
def test_a_quantity_that_ignores_the_other_ranks_cells_is_caught():
    with pytest.raises(mlmc.SampleError, match=r"different values.*level\.comm\.allreduce"):
        mlmc.estimate(toy.Sampler(), lambda t, level: t.mean(), samples=[9], ranks_per_sample=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fault": "exit"}, "the simulator gave up"),
        ({"fault": "nan", "ranks_per_sample": 4}, "not finite"),
        ({"fault": "raise", "ranks_per_sample": 2}, "the simulator broke"),
        ({"fault": "raise", "hang": 11}, "the simulator broke"),
    ],
    ids=["all ranks free", "all of a group", "partner in a collective", "rank 0 in a long sample"],
)
def test_a_failure_ends_the_job_with_one_message(tmp_path, options, message):
    path = tmp_path / "run.h5"
    done = jobs.run(4, timeout=45, samples=[8, 40, 40], output=path, sleep=0.005, **options)
    assert done.returncode != 0
    assert done.stderr.count("Level 1, sample 5, seed 3") == done.stderr.count(message) == 1
    assert "Traceback" not in done.stderr
    assert read_run(path).tables[Term(0, 0)].held.sum() >= 20


def test_a_kill_keeps_what_others_finished_while_rank_0_was_busy(tmp_path):
    path, trace = tmp_path / "run.h5", tmp_path / "trace"
    trace.touch()

    def held():
        return read_run(path).tables[Term(2, 0)].held.sum() if path.exists() else 0

    with jobs.running(4, samples=[40], output=path, hang=2, trace=trace) as job:
        jobs.wait_for(lambda: held() >= 31, job)
    finished = collections.Counter(trace.read_text().split())
    assert finished["0"] == 1
    assert held() >= 31
    assert jobs.answer(0, samples=[40], output=path)["levels"][0]["samples"] == 40


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_cuts_a_long_sample_short_and_returns_the_estimate_so_far(tmp_path, number):
    path = tmp_path / "run.h5"
    with jobs.running(0, samples=[500], output=path, hang=10) as job:
        jobs.wait_for(lambda: jobs.saved(path) >= 2, job)
        job.send_signal(number)
        out, _ = job.communicate(timeout=30)
    result = json.loads(out)
    assert (result["stopped"], result["converged"]) == (number.name, False)
    count = result["levels"][0]["samples"]
    expected = mlmc.estimate(toy.Sampler(seed=3, bias=0.01), toy.shifted, samples=[count])
    assert result["mean"] == pytest.approx(expected.mean)
    assert mlmc.load(path).mean == result["mean"]


def test_terminating_mpirun_leaves_the_estimate_so_far(tmp_path):
    path = tmp_path / "run.h5"
    with jobs.running(4, rtol=1e-3, output=path, sleep=0.001) as job:
        jobs.wait_for(lambda: jobs.saved(path) >= 300, job)
        job.terminate()
        job.communicate(timeout=30)
    result = mlmc.load(path)
    assert sum(toy.counts(result)) >= 100
    assert result.mean == pytest.approx(2, abs=4 * result.standard_error)


@parallel
def test_a_signal_to_one_rank_stops_all_and_handlers_are_restored():
    def quantity(theta, level):
        calls.append(None)
        if world().rank == world().size - 1 and len(calls) == 300:
            signal.raise_signal(signal.SIGTERM)
        return toy.shifted(theta, level)

    calls, before = [], [signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGINT)]
    result = mlmc.estimate(toy.Sampler(), quantity, samples=[10**6], ranks_per_sample=2)
    assert result.stopped == "SIGTERM"
    assert [signal.getsignal(n) for n in (signal.SIGTERM, signal.SIGINT)] == before


@parallel
def test_max_seconds_uses_the_first_indices_not_the_first_to_finish():
    def slow_when_high(theta, level):
        value = toy.shifted(theta, level)
        time.sleep(0.01 if value > 2 else 0)
        return value

    result = mlmc.estimate(toy.Sampler(), slow_when_high, samples=[10**5], max_seconds=1)
    expected = mlmc.estimate(toy.Sampler(), toy.shifted, samples=toy.counts(result))
    assert (result.stopped, result.converged) == ("max_seconds", False)
    assert result.mean == pytest.approx(expected.mean)


def test_a_stop_before_any_sample_gives_no_estimate():
    result = mlmc.estimate(toy.Sampler(), toy.shifted, rtol=0.1, max_seconds=1e-9)
    assert result.to_dict()["mean"] is None
    assert "no estimate yet" in repr(result)
