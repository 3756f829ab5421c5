import os
import sys
import tempfile
import threading
import types

import numba
import pytest
from launch import start

from spdesampler.parallel import kernel_cache, kernels

SOURCE = "from numba import njit\n@njit(cache=True)\ndef double(x):\n    return 2 * x\n"


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Makes a kernel afresh, as a new process would, in a module that seems to be ours."""
    for name in ("installed", "temporary"):
        (tmp_path / name).mkdir()
    source = tmp_path / "installed/trial.py"
    source.write_text(SOURCE)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("SPDESAMPLER_CACHE", str(tmp_path / "user"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))

    def load(name="spdesampler.trial"):
        module = types.ModuleType(name)
        monkeypatch.setitem(sys.modules, name, module)
        exec(compile(source.read_text(), source, "exec"), vars(module))
        return module.double

    return load


def hits(kernel):
    assert kernel(21) == 42
    return sum(kernel.stats.cache_hits.values())


@pytest.mark.parametrize("blocked", range(4))
def test_kernels_go_to_the_first_place_that_can_be_written(load, tmp_path, blocked):
    places = [tmp_path / "installed/__pycache__", tmp_path / "user", tmp_path / "temporary"]
    # A file in a folder's place stops even root.
    for place in places[:blocked]:
        if place.exists():
            place.rmdir()
        place.touch()
    assert (hits(load()), hits(load())) == (0, int(blocked < 3))
    assert [place for place in places if list(place.rglob("*.nbc"))] == places[blocked:][:1]


def test_a_read_only_installation_uses_the_kernels_that_it_came_with(load, monkeypatch):
    hits(load())
    monkeypatch.setattr(kernel_cache, "is_writable", lambda folder: False)
    assert hits(load()) == 1


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
def test_a_damaged_cache_mends_itself(load, tmp_path, pattern):
    hits(load())
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(file.read_bytes()[:30])
    assert (hits(load()), hits(load())) == (0, 1)


def test_an_edited_kernel_is_compiled_again(load, tmp_path):
    hits(load())
    (tmp_path / "installed/trial.py").write_text(SOURCE.replace("2 *", "3 *"))
    kernel_cache._stamp.cache_clear()
    assert load()(21) == 63


def test_a_failed_or_killed_compilation_holds_nobody_up(load, tmp_path):
    with pytest.raises(numba.TypingError):
        load()(None)
    turn = tmp_path / "installed/__pycache__/trial.double.turn"
    assert not turn.exists()
    turn.write_text("1 another-node")
    threading.Timer(0.1, os.utime, [turn, (0, 0)]).start()
    assert (hits(load()), hits(load())) == (0, 1)


def test_changed_internals_of_numba_cost_only_the_cache(load, tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "SharedCache", None)
    assert not isinstance(load()._cache, numba.core.caching.NullCache)
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert hits(load()) == 0


def test_other_packages_keep_numbas_cache(load):
    assert type(load("theirs")._cache) is numba.core.caching.FunctionCache


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")
def test_a_temporary_folder_that_others_can_write_is_not_used(load, tmp_path):
    *_, last = kernels.kernel_folders(tmp_path)
    last.parent.chmod(0o777)
    assert last not in kernels.kernel_folders(tmp_path)


def test_of_processes_that_start_cold_one_compiles(load, tmp_path):
    script = f"""
import spdesampler
path, __name__ = {str(tmp_path / "installed/trial.py")!r}, "spdesampler.errors"
exec(compile(open(path).read(), path, "exec"))
print(double(21), len(double.stats.cache_misses))
"""
    jobs = [start(0, ["-c", script]) for _ in range(3)]
    assert sorted(job.communicate(timeout=120)[0] for job in jobs) == ["42 0\n", "42 0\n", "42 1\n"]


@pytest.mark.parametrize(("quiet", "lines"), [("", 1), ("1", 0)])
def test_compiling_is_announced_and_loading_is_not(load, monkeypatch, capsys, quiet, lines):
    monkeypatch.setenv("SPDESAMPLER_QUIET", quiet)
    for expected in (lines, 0):
        monkeypatch.setattr(kernels, "_announced", [])
        kernel = load()
        assert (kernel(1), kernel(0.5)) == (2, 1.0)
        said = capsys.readouterr()
        assert said.err.count("compiling") == expected and not said.out
