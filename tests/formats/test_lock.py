import errno
import json
import os
import platform
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
from launch import kill, start

from spdesampler.formats import lock
from spdesampler.formats.lock import FolderLock, LockedError


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(lock, "_BEAT", 0.02)


@pytest.fixture(params=["local", "unsupported", "absent"])
def nodes(request, monkeypatch):
    """Every lock seems to be on another node, and flock is of no help."""

    def flock(*_):
        if request.param == "unsupported":
            raise OSError(errno.ENOSYS, "Function not implemented")

    fcntl = SimpleNamespace(flock=flock, LOCK_EX=2, LOCK_SH=1, LOCK_NB=4)
    monkeypatch.setitem(sys.modules, "fcntl", None if request.param == "absent" else fcntl)
    monkeypatch.setattr(lock, "_system", lambda: os.urandom(8).hex())


def test_a_job_on_another_node_is_refused_until_the_first_ends(tmp_path, nodes):
    with FolderLock(tmp_path, "run.h5") as first:
        with pytest.raises(LockedError, match=f"run.h5 .* still running .process {os.getpid()} on"):
            FolderLock(tmp_path, "run.h5")
        first.check()
    FolderLock(tmp_path, "run.h5").release()
    assert os.listdir(tmp_path) == []


def test_of_jobs_that_start_at_once_exactly_one_wins(tmp_path, nodes):
    def attempt(_):
        try:
            return FolderLock(tmp_path / "new", "run.h5")
        except LockedError:
            return None

    with ThreadPoolExecutor(6) as pool:
        (winner,) = filter(None, list(pool.map(attempt, range(6))))
    winner.release()


def test_a_silent_owner_is_waited_for_and_then_shut_out(tmp_path, nodes, monkeypatch):
    monkeypatch.setattr(lock, "_SILENCE", 0.3)
    monkeypatch.setattr(FolderLock, "_beat", lambda self: None)
    began = time.monotonic()
    with FolderLock(tmp_path, "run.h5") as stalled, FolderLock(tmp_path, "run.h5") as second:
        assert time.monotonic() - began > 0.25
        second.check()
        with pytest.raises(LockedError, match="lost its lock"):
            stalled.check()


def test_a_stalled_owner_keeps_its_lock_where_flock_works(tmp_path, monkeypatch):
    pytest.importorskip("fcntl")
    monkeypatch.setattr(lock, "_system", lambda: os.urandom(8).hex())
    monkeypatch.setattr(lock, "_SILENCE", -1)
    with FolderLock(tmp_path, "run.h5"), pytest.raises(LockedError):
        FolderLock(tmp_path, "run.h5")


def test_a_killed_job_on_this_node_is_replaced_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "_SILENCE", 1e9)
    script = f"""
import pathlib, time, spdesampler.formats.lock as lock
held = lock.FolderLock(pathlib.Path({str(tmp_path)!r}), "run.h5")
print(flush=True)
time.sleep(100)
"""
    with start(0, ["-c", script]) as job:
        job.stdout.readline()
        with pytest.raises(LockedError, match=str(job.pid)):
            FolderLock(tmp_path, "run.h5")
        kill(job)
    with FolderLock(tmp_path, "run.h5"):
        (claim,) = tmp_path.iterdir()
        assert json.loads(claim.read_text())["format_version"] == 1


@pytest.mark.parametrize("content", ["4711 on elsewhere", "", '{"process": 4', "[1]"])
def test_an_old_or_damaged_lock_file_expires(tmp_path, content):
    (tmp_path / "lock").write_text(content)
    os.utime(tmp_path / "lock", (0, 0))
    FolderLock(tmp_path, "run.h5").release()
    assert os.listdir(tmp_path) == []


def test_a_running_job_of_the_first_release_is_respected(tmp_path):
    (tmp_path / "lock").write_text(f"{os.getpid()} on {platform.node()}")
    with pytest.raises(LockedError):
        FolderLock(tmp_path, "run.h5")
