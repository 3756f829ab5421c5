"""The test harness. Under `mpirun`, the tests marked `parallel` run on all ranks together."""

import functools
import io
import os
import shutil
import sys
import tempfile
import time
from pathlib import Path

# These are read when the libraries load, so they come before any import of ours.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="Agg")
os.environ.pop("SPDESAMPLER_SPE10", None)
os.environ["SPDESAMPLER_QUIET"] = "1"  # output must not depend on which kernels are compiled yet

import hypothesis
import pytest

from spdesampler.parallel import world

hypothesis.settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("repeatable")

WORLD = world()
# The harness's own messages must not be mistaken for those of a test.
HARNESS = WORLD.Dup() if WORLD.size > 1 else WORLD
PATIENCE = float(os.environ.get("SPDESAMPLER_TEST_PATIENCE", 30))
"""Seconds for which a rank whose test has failed waits for the others to finish it."""


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    cache = tempfile.mkdtemp(prefix="spdesampler-cache-")
    os.environ["SPDESAMPLER_CACHE"] = cache
    config.add_cleanup(lambda: shutil.rmtree(cache, ignore_errors=True))
    if WORLD.rank:
        config.option.xmlpath = None
        if config.option.basetemp:
            config.option.basetemp = f"{config.option.basetemp}-{WORLD.rank}"


@pytest.hookimpl(tryfirst=True)
def pytest_sessionstart(session):
    reporter = session.config.pluginmanager.getplugin("terminalreporter")
    if WORLD.rank and reporter:
        reporter._tw = type(reporter._tw)(io.StringIO())


@functools.cache
def _has_hypre():
    try:
        import petsc4py

        # PETSc's own handler would crash on a broken pipe, which Python ignores.
        petsc4py.init(["pytest", "-no_signal_handler"])
        from petsc4py import PETSc
    except ImportError:
        return False
    return PETSc.Sys.hasExternalPackage("hypre")


def pytest_runtest_setup(item):
    if item.get_closest_marker("hypre") and not _has_hypre():
        pytest.skip("petsc4py with hypre is not installed")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if WORLD.size > 1:
        alone = [item for item in items if not item.get_closest_marker("parallel")]
        config.hook.pytest_deselected(items=alone)
        items[:] = [item for item in items if item.get_closest_marker("parallel")]


def pytest_collection_finish(session):
    found = HARNESS.allgather((session.testsfailed, [item.nodeid for item in session.items]))
    if any(other != found[0] for other in found):
        pytest.exit("The ranks did not collect the same tests.", returncode=2)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item, call):
    """Give every phase of a test the same outcome on all ranks: the worst."""
    report = yield
    if WORLD.size == 1:
        return report
    arrived, deadline = HARNESS.Ibarrier(), time.monotonic() + PATIENCE
    while not arrived.Test():
        if not report.passed and time.monotonic() > deadline:
            print(
                f"\n{item.nodeid} {report.outcome} on rank {WORLD.rank}, and the other ranks "
                f"did not finish it:\n{report.longreprtext}",
                file=sys.stderr,
                flush=True,
            )
            WORLD.Abort(1)
        time.sleep(0.001)
    outcomes = HARNESS.allgather((report.outcome, report.longreprtext))
    for worst in ("failed", "skipped"):
        ranks = [rank for rank, (outcome, _) in enumerate(outcomes) if outcome == worst]
        if ranks:
            if report.outcome != worst:
                text = f"On ranks {ranks}:\n{outcomes[ranks[0]][1]}"
                report.outcome = worst
                report.longrepr = text if worst == "failed" else (str(item.path), 0, text)
            break
    return report


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data: `data` in SPDESAMPLER_SHARED, or in `shared` beside us."""
    root = os.environ.get("SPDESAMPLER_SHARED") or Path(__file__).resolve().parents[2] / "shared"
    data = Path(root).resolve() / "data"
    if not data.is_dir():
        pytest.skip(f"no outside data at {data}; set SPDESAMPLER_SHARED")
    return data


@pytest.fixture
def common_tmp(tmp_path):
    """One empty folder for all ranks."""
    return WORLD.bcast(tmp_path)
