"""Small messages between ranks, and waiting that leaves the core to others.

Only two-sided calls are used. One-sided ones make no progress, on some networks, while their
target computes, and a thread could not answer while a solver holds the interpreter.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from ...parallel import Comm

if TYPE_CHECKING:
    from mpi4py.MPI import Request


def wait_until(ready: Callable[[], object]) -> None:
    """Poll, ever more rarely. MPI's own waits spin, and starve ranks that share the core."""
    began = time.monotonic()
    while not ready():
        waited = time.monotonic() - began
        if waited > 2e-4:
            time.sleep(min(waited / 8, 0.01))


def meet(comm: Comm) -> None:
    """A barrier that sleeps."""
    if comm.size > 1:
        wait_until(comm.Ibarrier().Test)


class Mailbox:
    """Messages on a communicator that carries no others. Sending never blocks."""

    def __init__(self, comm: Comm) -> None:
        self._comm = comm
        self._sent = np.zeros(comm.size, np.int64)
        self._received = 0
        self._requests: list[Request] = []

    def send(self, rank: int, kind: str, content: object = None) -> None:
        if len(self._requests) > 64 + 2 * self._comm.size:
            self._requests = [request for request in self._requests if not request.Test()]
        self._requests.append(self._comm.isend((self._comm.rank, kind, content), rank))
        self._sent[rank] += 1

    def arrivals(self) -> Iterator[tuple[int, str, object]]:
        """The (sender, kind, content) of every message that is here."""
        # A probe that finds nothing may itself be what brings a message in.
        while self._comm.size > 1 and (message := self._comm.improbe() or self._comm.improbe()):
            self._received += 1
            yield message.recv()

    def close(self) -> None:
        """Discard what is still on its way. Collective, after the last `send`."""
        if self._comm.size == 1:
            return
        expected = np.zeros(1, np.int64)
        self._comm.Reduce_scatter_block(self._sent, expected)
        for _ in range(int(expected[0]) - self._received):
            self._comm.recv()
        for request in self._requests:
            request.Wait()
