"""Rank 0's books between the rounds: resuming, recording, planning and saving. No MPI here."""

from __future__ import annotations

import copy
import dataclasses
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError, ResourceError
from ...hierarchy import Hierarchy
from ...parallel import SERIAL, require_memory, warn
from .. import planning
from ..aims import Aimed, targets
from ..analysis import Analysis
from ..asked import question
from ..costs import cost
from ..coupling import may_skip
from ..diagnosis import duration
from ..protocols import FieldSampler, Quantity
from ..quantity import Weighted, identify, is_field
from ..storage import Batch, Plan, Run, RunFile, Settings, Tables, Term
from .progress import Progress
from .recheck import MismatchError, Recheck

_TIMING_SHARE, _WORTH_TIMING = 0.02, 2e-3
"""Timing plain samples may add this share to a run, if a finest pair takes these seconds."""
_LONG_SECONDS = 4 * 3600.0
"""A run that needs longer than this is more often a slip in the target than a plan."""
_DIFFERENT = {
    "hierarchy": "mesh or coarse levels",
    "sampler": "sampler (covariance, embedding, mean, measurements or seed)",
    "quantity": "quantity",
}


@dataclass(frozen=True)
class Request:
    settings: Settings
    confidence: float
    metadata: dict[str, object] | None


class Order(NamedTuple):
    term: Term
    indices: range | np.ndarray
    cost: float


def _dimension(hierarchy: Hierarchy) -> int:
    """Of the cells, which on a surface is less than that of their points."""
    mesh = getattr(hierarchy, "mesh", None)
    return hierarchy[0].dimension if mesh is None else mesh.cell_dimension


class Coordinator:
    run: Run
    _recheck: Recheck

    def __init__(self, request: Request, output: Path | None, started: float, ranks: int) -> None:
        self.done = 0.0
        """The model's cost of the planned samples that are finished."""
        self._request, self._output, self._started = request, output, started
        self._file: RunFile | None = None
        self._earlier_seconds = 0.0
        self._total = 0.0
        self._ranks = ranks
        self._told_duration = False
        self._may_skip = False

    def open(self, sampler: FieldSampler, quantity: Quantity) -> list[Order]:
        """Start a run or read one. Of one that has samples, order some of them again."""
        hierarchy, settings = sampler.hierarchy, self._request.settings
        kind = "posterior" if isinstance(quantity, Weighted) else "values"
        kind = "field" if is_field(quantity) else kind
        self._may_skip = may_skip(sampler)
        prints = {}
        stored = None
        if self._output is not None:
            prints = {
                "hierarchy": hierarchy.fingerprint,
                "sampler": sampler.fingerprint,
                "quantity": f"{kind} {identify(quantity)}",
            }
            self._file = RunFile(self._output)
            stored = self._file.read()
        self.run = run = stored or Run(
            kind=kind,
            seed=int(sampler.seed),
            dimension=_dimension(hierarchy),
            fingerprints=prints,
            settings=settings,
            confidence=self._request.confidence,
            metadata={},
            plan=Plan(settings.finest, settings.coarsest, {}),
            cells={},
        )
        for name, digest in prints.items():
            if run.fingerprints.get(name) != digest:
                raise self._refusal(
                    f"it was made with another {_DIFFERENT[name]}, or by an earlier version of "
                    "spdesampler whose results for this problem have since been corrected"
                )
        run.cells.update({level.depth: int(level.n_cells) for level in hierarchy})
        coarsest = getattr(hierarchy[len(hierarchy) - 1], "local", None)
        run.surrogates = coarsest is not None and bool(coarsest.derived)
        began = {"date": run.asked["date"]} if "date" in run.asked else {}
        run.asked = question(sampler, quantity) | began
        self._earlier_seconds = run.seconds
        self._recheck = Recheck(run, hierarchy[0].depth)
        return self._as_orders(self._recheck.wanted)

    def _as_orders(self, indices: dict[Term, np.ndarray]) -> list[Order]:
        return [Order(term, at, cost(self.run, term)) for term, at in indices.items()]

    def compare(self, batches: list[Batch]) -> list[Order]:
        """Refuse the file if its samples come out otherwise, or order those that are in doubt."""
        try:
            return self._as_orders(self._recheck.compare(batches))
        except MismatchError as cause:
            raise self._refusal(str(cause)) from None

    def judge(self, repeats: list[list[Batch]]) -> None:
        """Refuse the file unless a solver's error explains the samples that are in doubt."""
        try:
            self._recheck.judge(repeats)
        except MismatchError as cause:
            raise self._refusal(str(cause)) from None

    def abandon(self, reason: str) -> None:
        """End before the stored samples were checked: neither use them nor touch their file."""
        self.close()
        self.run = dataclasses.replace(self.run, tables=Tables(), stopped=reason)

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"{self._output} is from another problem: {cause}. It was left as it is; choose "
            "another output, or delete it to start again."
        )

    def begin(self) -> int:
        """Take up the stored plan if the settings are the same. Returns the finest depth."""
        run, request = self.run, self._request
        if run.settings != request.settings or not run.plan.counts:
            reached = run.plan.finest
            planning.start(run, request.settings, self._may_skip)
            # Levels that the bias demanded before are kept, as far as refining is allowed.
            while run.plan.finest < min(reached, run.settings.limit):
                planning.add_level(run, run.cells[run.plan.finest + 1])
        run.confidence, run.stopped = request.confidence, "unfinished"
        run.metadata = run.metadata if request.metadata is None else request.metadata
        return run.plan.finest

    def unmapped(self, finest: int) -> list[int]:
        """The depths of which a field's run does not have the cells yet."""
        depths = range(self.run.settings.coarsest, finest + 1)
        return [depth for depth in depths if depth not in self.run.volumes]

    def add_level(self, cells: int) -> None:
        planning.add_level(self.run, cells)

    def refine_no_further(self) -> None:
        self.run.settings = dataclasses.replace(self.run.settings, limit=self.run.plan.finest)
        self.run.plan.unrefinable = True

    def next_round(self, progress: Progress) -> tuple[str, list[Order] | None]:
        """The run's name and the orders: None at the end, and empty to ask for a finer level."""
        run = self.run
        while run.stopped == "unfinished" and not (orders := self._orders()):
            outcome, self._total = planning.advance(run)
            if outcome == "refine":
                return run.name, []
            if outcome != "continue":
                run.stopped = outcome
        self._save()
        if run.stopped != "unfinished":
            return run.name, None
        self._tell_if_long()
        planned = sum(count * cost(run, term) for term, count in run.plan.counts.items())
        self.done = planned - sum(order.cost * len(order.indices) for order in orders)
        if progress.enabled:
            progress.forecast(max(self._total, planned), self._note())
            progress.show(self.done)
        return run.name, orders

    def timing_orders(self) -> list[Order]:
        """A few plain samples of the finest level, to know what plain Monte Carlo would take.

        They repeat the fields of the first pairs, and stay in the run file for their times.
        """
        run, stats = self.run, Analysis(self.run)
        if run.stopped not in ("tolerance", "samples") or len(stats.terms) < 2:
            return []
        pairs, alone = stats.terms[0], Term(stats.terms[0].depth, 0)
        if stats.seconds(pairs) < _WORTH_TIMING or run.tables[alone].held.any():
            return []
        spent = sum(stats.seconds(term) * stats.moments[term].count for term in stats.terms)
        count = min(
            int(_TIMING_SHARE * spent / stats.plain_seconds), stats.moments[pairs].count, 16
        )
        return self._as_orders({alone: np.arange(count)}) if count else []

    def record_timings(self, batches: list[Batch]) -> None:
        for batch in batches:
            self.run.tables.add(batch)
        self._save()

    def _tell_if_long(self) -> None:
        if self._told_duration:
            return
        run = self.run
        seconds = planning.seconds_left(run) / self._ranks
        if seconds < _LONG_SECONDS:
            return
        self._told_duration = True
        remedy = "Ask for fewer samples"
        if run.settings.samples is None:
            name, target, power = "rtol", run.settings.rtol, 0.5
            if target is None:
                name, target, power = "mse", run.settings.mse or 0.0, 1.0
            looser = target * (seconds / 3600) ** power
            remedy = f"Loosen the target ({name} {looser:.2g} would take about an hour)"
        warn(
            f"This run will take about {duration(seconds)} more on {self._ranks:,} "
            f"rank{'s' * (self._ranks > 1)}, judging by its first samples. {remedy}, use more "
            "ranks, or limit the time with max_seconds (--max-seconds). Ctrl-C stops the run with "
            "the estimate so far, and with an output file it can be resumed.",
            SERIAL,
        )

    def _orders(self) -> list[Order]:
        run = self.run
        width = max([1, *(table.fine[:1].size for table in run.tables.values())])
        count = sum(run.plan.counts.values())
        # The tables, the statistics' work arrays and the file's image.
        size = count * (80.0 * width + 60)
        require_memory(size, f"Keeping {count:,} samples", "Loosen the tolerance, or use a Field.")
        orders = [
            Order(term, run.tables[term].missing(count), cost(run, term))
            for term, count in run.plan.counts.items()
        ]
        # Cheap samples come last, to fill the gaps between the ranks; but first in the pilot,
        # so that there soon is an estimate and a faulty quantity soon shows.
        begun = all(run.tables[term].usable(2) for term in run.plan.terms)
        orders.sort(key=lambda order: order.term, reverse=begun)
        return [order for order in orders if len(order.indices)]

    def _note(self) -> str:
        plan, stats = self.run.plan, Analysis(self.run)
        counts = " ".join(f"{plan.counts[term]:,}" for term in plan.terms)
        if plan.untried is not None and stats.terms and not stats.few_events:
            return "trying the levels beneath the mesh"
        if not stats.terms:
            return f"pilot of {counts} samples"
        stats = targets(self.run, stats)[0]
        name = f"{stats.label} = " if isinstance(stats, Aimed) else ""
        mean = stats.size if stats.shape else stats.mean[0]
        return f"{name}{mean:.5g} ± {stats.error:.2g}, going to {counts} samples"

    def record(self, batches: list[Batch], failure: Exception | None, stop: str | None) -> None:
        for batch in batches:
            self.run.tables.add(batch)
        if failure is not None:
            self.run.stopped = "failure"
            # If this fails too the journals stay, and the first failure is the one to report.
            with suppress(ResourceError):
                self._save()
            raise failure
        if stop is not None:
            self.run.stopped = self._natural_end() or stop

    def _natural_end(self) -> str | None:
        """Why the run would end now by itself, if it would."""
        if self._orders():
            return None
        trial = dataclasses.replace(self.run, plan=copy.deepcopy(self.run.plan))
        outcome, _ = planning.advance(trial)
        return None if outcome in ("continue", "refine") else outcome

    def _save(self) -> None:
        self.run.seconds = self._earlier_seconds + time.monotonic() - self._started
        if self._file is not None:
            self._file.save(self.run)

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None
