"""Work stealing among groups of ranks, with no manager.

Every group is dealt every n-th sample, so the finished indices stay close to 0…N−1. A group that
runs out asks its log₂ n neighbours, which answer between two batches with part of what they have
left. A group that all neighbours have refused is done.
"""

from __future__ import annotations

import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ...parallel import Comm
from ...parallel.failure import portable
from ..storage import Batch, Journal
from .evaluation import Evaluator
from .groups import Groups
from .mailbox import Mailbox, wait_until
from .stopping import Stop

_PATIENCE = 4.0
"""Seconds for which a failed rank waits for the others before it ends the job by force."""


@dataclass(frozen=True)
class Job:
    evaluate: Evaluator
    indices: range | np.ndarray
    cost: float
    """Of one sample, relative to the other jobs."""


class Queue:
    """A group's work, as (number of a job, range of places in its indices)."""

    def __init__(self, jobs: Sequence[Job], group: int, groups: int) -> None:
        self._costs = [job.cost for job in jobs]
        self.items: deque[tuple[int, range]] = deque()
        dealt = 0
        for number, job in enumerate(jobs):
            if places := range((group - dealt) % groups, len(job.indices), groups):
                self.items.append((number, places))
            dealt += len(job.indices)

    @property
    def cost(self) -> float:
        return sum(self._costs[number] * len(places) for number, places in self.items)

    def advance(self, count: int) -> None:
        number, places = self.items.popleft()
        if places[count:]:
            self.items.appendleft((number, places[count:]))

    def give(self, share: float) -> list[tuple[int, range]]:
        """Remove about `share` of the cost from the end, but never the next sample."""
        budget = share * self.cost
        given: list[tuple[int, range]] = []
        while self.items:
            number, places = self.items[-1]
            count = max(round(budget / self._costs[number]), 0 if given else 1)
            count = min(count, len(places) - (len(self.items) == 1))
            if count <= 0:
                break
            given.insert(0, (number, places[-count:]))
            budget -= count * self._costs[number]
            self.items.pop()
            if count < len(places):
                self.items.append((number, places[:-count]))
                break
        return given


class Shift:
    """One rank's part in working off jobs that have the same number of ranks per sample."""

    def __init__(
        self, comm: Comm, groups: Groups, jobs: Sequence[Job], journal: Journal, stop: Stop
    ) -> None:
        self._comm, self._groups, self._jobs = comm, groups, jobs
        self._journal, self._stop = journal, stop
        self._mail = Mailbox(comm)
        self._leads = comm.rank == groups.members[0]
        self._queue = Queue(jobs if self._leads else [], groups.number, groups.count)
        steps = [1 << k for k in range((groups.count - 1).bit_length())]
        self._neighbours = [groups.leader(groups.number + step) for step in steps]
        self._asked: set[int] = set()
        self._refused: set[int] = set()
        self._orders: deque[tuple[int, int] | None] = deque()
        self._reports: dict[int, np.ndarray | None] = {}
        self._failed: set[int] = set()
        self._failure: Exception | None = None
        self._stop_passed_on = False

    def run(self, report: Callable[[float], None]) -> tuple[Exception | None, bool]:
        """Work, calling `report` with the share that is done. Collective.

        Returns, alike on all ranks, the first failure of any and whether any was told to stop.
        """
        try:
            if self._leads:
                self._lead(report)
            else:
                self._follow()
        except Exception as error:
            self._fail(error)
        try:
            self._journal.flush()
        except Exception as error:
            self._fail(error)
        if self._leads:
            for member in self._groups.members[1:]:
                self._mail.send(member, "order")
        return self._finish()

    def _lead(self, report: Callable[[float], None]) -> None:
        queue, dealt = self._queue, self._queue.cost
        while True:
            self._listen()
            if self._halted():
                return
            if queue.items:
                self._work()
                report(max(0.0, 1 - queue.cost / dealt) if dealt else 1.0)
                continue
            if len(self._refused) == len(self._neighbours):
                return
            for neighbour in set(self._neighbours) - self._asked - self._refused:
                self._mail.send(neighbour, "ask")
                self._asked.add(neighbour)
            self._wait(lambda: queue.items or not self._asked or self._halted())

    def _work(self) -> None:
        number, places = self._queue.items[0]
        job, others = self._jobs[number], self._groups.members[1:]
        for member in others:
            self._mail.send(member, "order", (number, places[0]))
        indices = [int(job.indices[place]) for place in places[: job.evaluate.batch_size]]
        batch, failure = job.evaluate(indices)
        if batch is not None and others:
            self._wait(lambda: len(self._reports) == len(others))
            reports, self._reports = self._reports, {}
            for rank, theirs in reports.items():
                if theirs is None:
                    return self._wait(lambda: self._failed)
                if not job.evaluate.field and not _agree(_digest(batch), theirs):
                    problem = _disagreement(self._comm.rank, rank, _digest(batch), theirs)
                    raise job.evaluate.error(problem, indices[0])
        if batch is not None:
            self._queue.advance(len(batch.index))
            self._journal.add(batch)
        if failure is not None:
            raise failure

    def _follow(self) -> None:
        while True:
            self._wait(lambda: self._orders)
            if (order := self._orders.popleft()) is None:
                return
            job = self._jobs[order[0]]
            batch, failure = job.evaluate([int(job.indices[order[1]])])
            digest = None if batch is None else _digest(batch)
            self._mail.send(self._groups.members[0], "report", digest)
            if failure is not None:
                raise failure

    def _halted(self) -> bool:
        return bool(self._failed or self._stop.reason)

    def _wait(self, ready: Callable[[], object]) -> None:
        def poll() -> object:
            self._listen()
            return ready()

        wait_until(poll)

    def _listen(self) -> None:
        for sender, kind, content in self._mail.arrivals():
            if kind == "ask":
                self._mail.send(sender, "work", self._queue.give(1 / (1 + len(self._neighbours))))
            elif kind == "work":
                self._asked.discard(sender)
                self._queue.items.extend(cast("list[tuple[int, range]]", content))
                if not content:
                    self._refused.add(sender)
            elif kind == "order":
                self._orders.append(cast("tuple[int, int] | None", content))
            elif kind == "report":
                self._reports[sender] = cast("np.ndarray | None", content)
            elif kind == "stop":
                self._stop.request(str(content))
            else:
                self._failed.add(sender)
        if self._stop.reason and not self._stop_passed_on:
            self._stop_passed_on = True
            for rank in self._neighbours if self._leads else self._groups.members[:1]:
                self._mail.send(rank, "stop", self._stop.reason)

    def _fail(self, error: Exception) -> None:
        self._listen()
        # A rank that has heard of an earlier failure leaves the report to that one.
        if not self._failed:
            self._failure = error
            self._failed.add(self._comm.rank)
            for rank in range(self._comm.size):
                if rank != self._comm.rank:
                    self._mail.send(rank, "failed")

    def _finish(self) -> tuple[Exception | None, bool]:
        comm = self._comm
        if comm.size == 1:
            return self._failure, self._stop.reason is not None
        barrier, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE

        def all_here() -> bool:
            if barrier.Test():
                return True
            if self._failure and time.monotonic() > deadline and comm.rank == min(self._failed):
                # The others are in a long sample, or in a collective that waits for this rank.
                sys.stdout.flush()
                print(f"spdesampler: error: {self._failure}", file=sys.stderr, flush=True)
                time.sleep(0.1)
                comm.Abort(1)
            return False

        self._wait(all_here)
        self._mail.close()
        outcomes = comm.allgather((self._failure and portable(self._failure), self._stop.reason))
        reasons = [reason for _, reason in outcomes if reason]
        if reasons:
            self._stop.request(reasons[0])
        for rank, (failure, _) in enumerate(outcomes):
            if failure is not None:
                return self._failure if rank == comm.rank else failure, True
        return None, bool(reasons)


def _digest(batch: Batch) -> np.ndarray:
    """A few numbers that differ if a sample's values do: first value, size, checksum, scale."""
    values = np.concatenate([batch.fine.ravel(), batch.coarse.ravel()])
    checksum = values @ np.cos(np.arange(len(values)))
    return np.array([values[0], len(values), checksum, np.abs(values).sum()])


def _agree(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return bool(np.abs(ours - theirs).max() <= 1e-9 * ours[-1])


def _disagreement(leader: int, rank: int, ours: np.ndarray, theirs: np.ndarray) -> str:
    values = f" ({ours[0]:.9g} and {theirs[0]:.9g})" if ours[0] != theirs[0] else ""
    return (
        f"Ranks {leader} and {rank} share this sample, but the quantity returned different "
        f"values on them{values}. Each rank gets only its own cells: combine them with "
        "level.comm.allreduce or level.gather and return the same value on all, or use "
        "ranks_per_sample=1."
    )
