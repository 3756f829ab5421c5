"""The rounds of a run, on all ranks: rank 0 decides, and every rank samples."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from ...errors import ResourceError
from ...parallel import require_memory
from ...parallel.failure import portable
from ..diagnosis import summarize
from ..protocols import FieldSampler, Quantity
from ..quantity import is_field
from ..result import Result
from ..storage import Batch, Journal, Term, journal_folder
from .coordinator import Coordinator, Order, Request
from .evaluation import Evaluator
from .groups import memory_needed, ranks_per_sample, split
from .mailbox import meet
from .progress import Progress
from .recheck import NUDGES
from .schedule import Job, Shift
from .stopping import Stop

_Answer = TypeVar("_Answer")


class Driver:
    """Construction and `run` are collective on the sampler's communicator."""

    def __init__(
        self,
        sampler: FieldSampler,
        quantity: Quantity,
        request: Request,
        output: Path | None,
        ranks: dict[int, int] | None,
        stop: Stop,
    ) -> None:
        self._sampler, self._quantity, self._ranks, self._stop = sampler, quantity, ranks, stop
        self._folder = None if output is None else journal_folder(output)
        self._coordinator = Coordinator(request, output, stop.started, sampler.hierarchy.comm.size)
        self._evaluators: dict[tuple[Term, int, float], Evaluator] = {}
        self._world = sampler.hierarchy.comm
        # A communicator of its own keeps the scheduler's messages from the user's.
        self._comm = self._world.Dup() if self._world.size > 1 else self._world

    def run(self, progress: bool) -> Result:
        bar = Progress(progress and self._comm.rank == 0)
        try:
            if self._open():
                self._rounds(bar)
                self._time_plain_samples()
            result = self._result()
        finally:
            bar.close()
            self._coordinator.close()
        if self._comm is not self._world:
            # No rank returns, perhaps to resume the file, before rank 0 has let go of it.
            meet(self._comm)
            self._comm.Free()
        return dataclasses.replace(result, _silent=self._world.rank > 0)

    def _result(self) -> Result:
        """Every rank gets the samples with it, unless they are very many."""
        if self._comm.size == 1:
            return summarize(self._coordinator.run)
        whole: list[Result] = []

        def shared() -> Result:
            whole.append(result := summarize(self._coordinator.run))
            return result.for_other_ranks()

        result = self._decide(shared)
        return whole[0] if whole else result

    def _decide(self, decision: Callable[[], _Answer]) -> _Answer:
        """Call `decision` on rank 0; all ranks get its answer or its exception."""
        answer, failure = None, None
        if self._comm.rank == 0:
            try:
                answer = decision()
            except Exception as error:
                failure = error
                self._coordinator.close()
        meet(self._comm)
        decided, shared = self._comm.bcast((answer, failure and portable(failure)))
        if shared is not None:
            raise failure or shared
        return decided

    def _open(self) -> bool:
        """Start the run or take it up. False if a signal came before the file was checked."""
        coordinator = self._coordinator
        if orders := self._decide(lambda: coordinator.open(self._sampler, self._quantity)):
            # Were the check to count, a short max_seconds would never get beyond it.
            with self._stop.clock_paused():
                checked = self._recheck(orders)
            if not checked:
                self._decide(lambda: coordinator.abandon(self._stop.reason or "SIGINT"))
                return False
        self._reach(self._decide(coordinator.begin))
        return True

    def _recheck(self, orders: list[Order]) -> bool:
        """Compute stored samples again, and raise if they differ. False if that was cut short."""
        coordinator, given = self._coordinator, self._sampler
        self._refine_to(max(order.term.depth for order in orders))

        def again(orders: list[Order], nudge: float) -> list[Batch]:
            batches, failure = self._work(orders, Journal(None, ""), aside=True, nudge=nudge)
            if failure is not None:
                raise failure
            return batches

        def stopped() -> bool:
            return self._decide(lambda: self._stop.reason) is not None

        batches = again(orders, 0.0)
        if not stopped() and (doubtful := self._decide(lambda: coordinator.compare(batches))):
            repeats = [again(doubtful, nudge) for nudge in NUDGES]
            if not stopped():
                self._decide(lambda: coordinator.judge(repeats))
        if self._sampler is not given:
            self._sampler = given
            self._evaluators.clear()
        return not stopped()

    def _rounds(self, bar: Progress) -> None:
        coordinator = self._coordinator
        while True:
            name, orders = self._decide(lambda: coordinator.next_round(bar))
            if orders is None:
                return
            if not orders:
                self._refine()
                continue
            journal = Journal(self._folder, name)
            batches, failure = self._work(orders, journal, lambda c: bar.show(coordinator.done + c))
            self._decide(lambda: coordinator.record(batches, failure, self._stop.reason))  # noqa: B023

    def _time_plain_samples(self) -> None:
        if orders := self._decide(self._coordinator.timing_orders):
            # The estimate is complete, so a failure here costs only the timing.
            batches, _ = self._work(orders, Journal(None, ""), aside=True)
            self._decide(lambda: self._coordinator.record_timings(batches))

    def _refine(self) -> None:
        """Add a level if it fits in memory. If not, the run ends with the levels that it has."""
        try:
            finer = self._sampler.refined()
            need = memory_needed(finer, self._quantity, finer.hierarchy[0])
            require_memory(need / self._world.size, "A finer level")
        except ResourceError:
            finer = None
        if not all(self._comm.allgather(finer is not None)) or finer is None:
            return self._decide(self._coordinator.refine_no_further)
        self._sampler = finer
        self._evaluators.clear()
        self._reach(finer.hierarchy[0].depth)
        self._decide(lambda: self._coordinator.add_level(finer.hierarchy[0].n_cells))

    def _refine_to(self, depth: int) -> None:
        while self._sampler.hierarchy[0].depth < depth:
            self._sampler = self._sampler.refined()
            self._evaluators.clear()

    def _reach(self, depth: int) -> None:
        """Refine up to `depth`, and tell the coordinator how a field's levels lie in each other."""
        self._refine_to(depth)
        if not is_field(self._quantity):
            return
        hierarchy = self._sampler.hierarchy
        for missing in self._decide(lambda: self._coordinator.unmapped(depth)):
            level, parents = hierarchy[hierarchy[0].depth - missing], None
            if level.index + 1 < len(hierarchy):
                parents = level.gather(level.prolong(hierarchy[level.index + 1].positions))
            volumes = level.gather(level.volumes)
            if volumes is not None:
                self._coordinator.run.volumes[missing] = volumes
                if parents is not None:
                    self._coordinator.run.parents[missing] = parents.astype(np.int64)

    def _work(
        self,
        orders: list[Order],
        journal: Journal,
        report: Callable[[float], None] = lambda _: None,
        *,
        aside: bool = False,
        nudge: float = 0.0,
    ) -> tuple[list[Batch], Exception | None]:
        """Carry out `orders`, reporting the cost done. Rank 0 gets all ranks' batches.

        Work `aside` is no part of the estimate, and does not justify setting up larger groups.
        """
        sizes = self._decide(lambda: [self._group_size(order, aside) for order in orders])
        failure, done = None, 0.0
        for size, run in itertools.groupby(zip(sizes, orders, strict=True), lambda item: item[0]):
            groups = split(self._world, size)
            jobs = [Job(self._evaluator(o.term, size, nudge), o.indices, o.cost) for _, o in run]
            cost = sum(job.cost * len(job.indices) for job in jobs)
            shift = Shift(self._comm, groups, jobs, journal, self._stop)
            failure, stopped = shift.run(lambda share: report(done + share * cost))  # noqa: B023
            done += cost
            if failure or stopped:
                break
        return self._comm.reduce(journal.batches, op=_collected) or [], failure

    def _group_size(self, order: Order, aside: bool) -> int:
        depth, ranks = order.term.depth, self._world.size
        if self._ranks is None:
            hierarchy = self._sampler.hierarchy
            level = hierarchy[hierarchy[0].depth - depth]
            wanted = ranks if aside else len(order.indices)
            size = ranks_per_sample(self._sampler, self._quantity, level, wanted, ranks)
        else:
            size = self._ranks[min(self._ranks, key=lambda given: abs(given - depth))]
        # With room for only one group, it has all ranks.
        size = ranks if 2 * size > ranks else size
        if not aside:
            self._coordinator.run.ranks[depth] = size
        return size

    def _evaluator(self, term: Term, size: int, nudge: float) -> Evaluator:
        if (term, size, nudge) not in self._evaluators:
            hierarchy = self._sampler.hierarchy.on(split(self._world, size).comm)
            level = hierarchy[hierarchy[0].depth - term.depth]
            evaluator = Evaluator(self._sampler, self._quantity, term, level, self._stop, nudge)
            # Pairs have done the set-up for the plain samples of their level.
            if not term.gap and (pairs := self._evaluators.get((Term(term.depth, 1), size, nudge))):
                evaluator.warm, evaluator.batch_size = pairs.warm, pairs.batch_size
            self._evaluators[term, size, nudge] = evaluator
        return self._evaluators[term, size, nudge]


def _collected(ours: list[Batch], theirs: list[Batch]) -> list[Batch]:
    """Two ranks' batches. Fields are pooled on the way, so no rank holds more than two sets."""
    rows, fields = [], dict[Term, Batch]()
    for batch in ours + theirs:
        if batch.sums is None:
            rows.append(batch)
        else:
            fields[batch.term] = fields[batch.term].joined(batch) if batch.term in fields else batch
    return [*rows, *fields.values()]
