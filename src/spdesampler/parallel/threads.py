"""The cores of a process that runs alone."""

from __future__ import annotations

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from .launchers import detect, whole_variable

if TYPE_CHECKING:
    from threadpoolctl import LibController

Job = TypeVar("Job")

SOLVING = threading.RLock()
"""Held while a solver is set up or its scratch space is in use, in case the user has threads."""

_FEWEST_JOBS = 4
"""For each thread, to repay its start."""


def threads() -> int:
    """Threads for this process: `OMP_NUM_THREADS`, else one under MPI and all cores alone."""
    setting = os.environ.get("OMP_NUM_THREADS", "")
    if setting.isdigit() and int(setting) > 0:
        return int(setting)
    launch = detect()
    if launch is not None and launch.size != 1:
        return 1 if launch.offers_mpi else whole_variable("SLURM_CPUS_PER_TASK") or 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[Job], None], jobs: Sequence[Job]) -> None:
    """Call `work` on every job, of about a millisecond each, in any order."""
    count = min(threads(), len(jobs) // _FEWEST_JOBS) if len(jobs) >= 2 * _FEWEST_JOBS else 1

    def share(first: int) -> None:
        for job in jobs[first::count]:
            work(job)

    if count == 1:
        return share(0)
    with one_blas_thread(), ThreadPoolExecutor(count) as pool:
        list(pool.map(share, range(count)))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For work that makes many small calls of BLAS.

    NumPy, SciPy and PETSc each bring their own, whose threads spin between calls and so take the
    cores from each other. That can make a solve seven times slower than on one thread.
    """
    loaded = "scipy.linalg" in sys.modules, "petsc4py.PETSc" in sys.modules
    before = [(blas, blas.num_threads) for blas in (_blas(loaded) if threads() > 1 else ())]
    try:
        for blas, _ in before:
            blas.set_num_threads(1)
        yield
    finally:
        for blas, count in before:
            blas.set_num_threads(count)


@functools.cache
def _blas(loaded: tuple[bool, ...]) -> list[LibController]:
    """The search is slow, so it is repeated only when `loaded` says that there may be more."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers
