"""No rank waits for one that has failed, and a failure is reported once."""

from __future__ import annotations

import pickle
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import TYPE_CHECKING

from ..errors import Error

if TYPE_CHECKING:
    from .comm import Comm

_PATIENCE = 2.0
"""Seconds for which a failed rank waits to see whether the others fail too."""


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    shared = comm.allgather(None if failure is None else portable(failure))
    if failure is not None:
        raise failure
    for other in shared:
        if other is not None:
            raise other


def portable(error: Exception) -> Exception:
    """`error`, or a stand-in with its text if it would not survive the trip to another rank."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error


def end_job_on_exception() -> None:
    """Make an uncaught exception end the whole job, with one report.

    Python would otherwise wait in MPI_Finalize for ranks that are waiting for this one. The
    failed ranks tell each other, and the lowest of them reports.
    """
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    tag = 32767  # the largest tag that every MPI has, so the least likely to be in use
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        others = [rank for rank in range(comm.size) if rank != comm.rank]
        notices = [comm.isend(comm.rank, rank, tag) for rank in others]
        failed = {comm.rank}
        deadline = time.monotonic() + _PATIENCE
        while len(failed) < comm.size and time.monotonic() < deadline:
            if comm.iprobe(tag=tag):
                failed.add(comm.recv(tag=tag))
            else:
                time.sleep(0.005)
        if comm.rank == min(failed):
            if isinstance(error, Error):
                print(f"spdesampler: error: {error}", file=sys.stderr)
            else:
                previous(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        if len(failed) < comm.size:
            time.sleep(0.1 if comm.rank == min(failed) else _PATIENCE)
            comm.Abort(1)
        MPI.Request.waitall(notices)

    sys.excepthook = hook
