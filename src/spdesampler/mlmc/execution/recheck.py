"""Whether a run file's samples are those of the problem at hand: some are computed again.

Fingerprints cannot see a changed global, an edited input file or a corrected solver. Values can.
"""

from __future__ import annotations

import math

import numpy as np

from ..statistics import FINE, Sums
from ..storage import Batch, Run, Table, Term

NUDGES = (0.0, 1e-4, -1e-4)
"""Changes to the field that show whether a sample sits so near a jump that solvers disagree."""
_MOST_NUDGED = 4
"""So many samples do not all sit at a jump."""
_SECONDS, _TIME_SHARE = (1.0, 600.0), 0.05
"""A term is checked for this share of its own core time, within these bounds."""
_ROUGH = 3e-3
"""The relative error of solvers at a tolerance of 1e-3, which only a rough run is allowed."""
_EVENTS, _MOST_QUIET = 12, 2000
_WHOLE_MAPS = 100

_CHANGED = (
    "so the quantity or something that it reads has changed, or the file is from an earlier "
    "version of spdesampler whose results for this problem have since been corrected"
)
_RANDOM = (
    "and gives yet another value when it is repeated. The quantity has randomness of its own, or "
    "depends on earlier calls, so its samples cannot be told from another problem's. To resume "
    "such a run, make the quantity depend on the field and the level alone"
)


class MismatchError(Exception):
    """The stored samples are not this problem's. The argument says why."""


class Recheck:
    """Picks stored samples of the levels up to the depth `finest`, and judges their new values."""

    def __init__(self, run: Run, finest: int) -> None:
        self._run = run
        tables = {term: table for term, table in run.tables.items() if table.held.any()}
        if run.plan.chain is not None:
            # A level that was tried and dropped may be dear to set up.
            used = {0, *run.plan.chain}
            tables = {
                term: table
                for term, table in tables.items()
                if not term.probe and (term.partner in used or term.partner > 0)
                if term.depth in used or term.depth > 0
            }
        # If all stored levels are finer than today's, the coarsest of them has to do.
        finest = max(finest, min((term.depth for term in tables), default=finest))
        tables = {term: tables[term] for term in sorted(tables) if term.depth <= finest}
        self.wanted = {term: _telling_samples(table) for term, table in tables.items()}
        """The indices to compute again, by term."""
        self._doubtful: dict[tuple[Term, int], np.ndarray] = {}
        self._many = False
        if run.kind == "field" and tables:
            self._add_whole_term(list(tables.values()))

    def _add_whole_term(self, tables: list[Table]) -> None:
        """Of a field, the file has each sample's average, and maps only for whole terms."""
        budget = max(_SECONDS[0], 2 * _TIME_SHARE * sum(table.seconds.sum() for table in tables))
        blind = all(t.fine[t.held].std(axis=0).min() <= self._noise_floor(t) for t in tables)
        for table in sorted(tables, key=lambda table: table.seconds.sum()):
            if blind or (table.seconds.sum() <= budget and table.held.sum() <= _WHOLE_MAPS):
                self.wanted[table.term] = np.flatnonzero(table.held)
                return

    def compare(self, batches: list[Batch]) -> dict[Term, np.ndarray]:
        """The indices of a few samples that differ, for `judge`. Raises if there is no doubt."""
        differing = {}
        for term in dict.fromkeys(batch.term for batch in batches):
            table = self._run.tables[term]
            own = [batch for batch in batches if batch.term == term]
            if any(batch.fine.shape[1:] != table.fine.shape[1:] for batch in own):
                raise MismatchError(f"its samples have another shape, {_CHANGED}")
            now = _values(own)
            allowed = self._allowed(table, np.array([index for _, index in now]))
            for (key, values), margin in zip(now.items(), allowed, strict=True):
                if (np.abs(values - self._stored(*key)) > margin).any():
                    differing[key] = values
        if not differing and not all(map(self._maps_fit, batches)):
            raise MismatchError(f"its maps do not come out as stored, {_CHANGED}")
        self._many = len(differing) > _MOST_NUDGED
        self._doubtful = dict(sorted(differing.items())[:_MOST_NUDGED])
        return {
            term: np.array([index for other, index in self._doubtful if other == term])
            for term, _ in self._doubtful
        }

    def judge(self, repeats: list[list[Batch]]) -> None:
        """Raise, unless the doubtful samples' values for the `NUDGES` enclose the stored ones."""
        nudged = [_values(batches) for batches in repeats]
        for (term, index), now in self._doubtful.items():
            stored, values = self._stored(term, index), np.array([n[term, index] for n in nudged])
            allowed = self._allowed(self._run.tables[term], np.array([index]))[0]
            beyond = (stored < values.min(0) - allowed) | (stored > values.max(0) + allowed)
            random = (np.abs(values[0] - now) > allowed).any()
            if random or self._many or beyond.any():
                worst = np.argmax(np.abs(now - stored) - allowed)
                raise MismatchError(
                    f"sample {index} of the level with {self._run.cells[term.depth]:,} cells does "
                    f"not come out as stored ({now.flat[worst]:.6g}, not "
                    f"{stored.flat[worst]:.6g}), {_RANDOM if random else _CHANGED}"
                )

    def _stored(self, term: Term, index: int) -> np.ndarray:
        table = self._run.tables[term]
        return np.array([table.fine[index], table.coarse[index]])

    def _allowed(self, table: Table, indices: np.ndarray) -> np.ndarray:
        """(indices, 2, ...): how far another solver may move both members of these samples."""
        held = table.fine[table.held]
        size, spread = np.abs([table.fine[indices], table.coarse[indices]]), held.std(axis=0)
        size = np.swapaxes(size, 0, 1)
        # A change that the error bar would show is refused even if a loose solver could cause it.
        most = max(other.held.sum() for other in self._run.tables.values())
        unseen = np.minimum(spread / (4 * math.sqrt(most)), _ROUGH * (size + spread))
        return np.maximum(1e-3 * spread + 2e-4 * size, unseen) + self._noise_floor(table)

    def _noise_floor(self, table: Table) -> np.ndarray:
        """For values that are zero but for rounding, and so have no scale of their own."""
        if sums := table.sums:
            return 1e-5 * _scale(sums, _cells(sums)) / _weight(sums)
        scale = np.abs(table.fine[table.held]).max(axis=0)
        # A posterior's log likelihood says nothing of its quantity's scale.
        entries = tuple(range(self._run.kind == "posterior", scale.ndim))
        return 1e-9 * scale.max(axis=entries, keepdims=True)

    def _maps_fit(self, batch: Batch) -> bool:
        """Whether a field's stored sums can hold these samples; if they are all, exactly."""
        table, new = self._run.tables[batch.term], batch.sums
        if new is None or (old := table.sums) is None:
            return True
        new, cells = new.in_units_of(old.peak), _cells(old)
        shift = new.mean[FINE] - old.mean[FINE]
        squares = np.array([new.squares[FINE] + new.count * shift**2, old.squares[FINE]])
        excess = np.subtract(*np.sqrt(squares / new.count))
        gap = np.abs(shift) + np.abs(excess) if new.count == old.count else np.maximum(excess, 0)
        return bool(gap[cells].mean() <= _ROUGH * _scale(old, cells))


def _cells(sums: Sums) -> slice:
    """A posterior's last entry is its weight."""
    return slice(None if sums.cross is None else -1)


def _weight(sums: Sums) -> float:
    return 1.0 if sums.cross is None else max(float(_scale(sums, slice(-1, None))), 1e-300)


def _scale(sums: Sums, entries: slice) -> np.ndarray:
    return (np.abs(sums.mean[FINE]) + np.sqrt(sums.squares[FINE] / sums.count))[entries].mean()


def _values(batches: list[Batch]) -> dict[tuple[Term, int], np.ndarray]:
    """The fine and the coarse value of each sample."""
    return {
        (batch.term, int(index)): np.array([fine, coarse])
        for batch in batches
        for index, fine, coarse in zip(batch.index, batch.fine, batch.coarse, strict=True)
    }


def _telling_samples(table: Table) -> np.ndarray:
    """The indices that are likeliest to show a change, as many as the time allows.

    Any sample shows a change of a smooth quantity. One that is mostly 0 needs its events, above
    all the pairs whose members disagree, which lie at the threshold; and enough of the zeros
    to show whether events have become more frequent.
    """
    rows = table.rows()
    count = len(rows.index)
    fine = rows.fine.reshape(count, -1)
    values = np.hstack([fine, fine - rows.coarse.reshape(count, -1)]) if table.term.paired else fine
    deviations = np.abs(values - np.median(values, axis=0))
    usual = deviations.mean(axis=0)
    oddest = np.argsort(-(deviations / np.where(usual > 0, usual, 1)).max(axis=1), kind="stable")
    events = np.count_nonzero(deviations[:, : fine.shape[1]], axis=0)
    events = events[count - events >= max(2, count / 4)]
    places = [oddest[0], 0, fine[:, 0].argmin(), fine[:, 0].argmax()]
    if events.size:
        # Were the rarest event twice as frequent, eight of these would change.
        quiet = min(8 * count // max(events.min(), 1), max(24, count // 10))
        quiet = min(quiet if usual.any() else count, count, _MOST_QUIET)
        places += [*oddest[:_EVENTS], *range(quiet)]
    each = max(float(np.median(rows.seconds)), 1e-9)
    affordable = int(np.clip(_TIME_SHARE * count * each, *_SECONDS) / each)
    least = 1 if table.term.paired and not events.size else 4
    return np.sort(rows.index[list(dict.fromkeys(map(int, places)))[: max(affordable, least)]])
