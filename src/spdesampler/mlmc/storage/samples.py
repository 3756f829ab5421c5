"""Finished samples, by level and index, whatever the order in which they arrive."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..statistics import Sums, pooled


class Term(NamedTuple):
    """A term of the telescoping sum: Q on a level, less Q on the level `gap` beneath it, if any.

    A `probe` is no term of a sum. It is the coarse member alone, which it holds as its fine one.
    """

    depth: int
    gap: int
    probe: bool = False

    @property
    def paired(self) -> bool:
        return self.gap > 0 and not self.probe

    @property
    def partner(self) -> int:
        """The depth of the coarse member."""
        return self.depth - self.gap

    @property
    def solved(self) -> tuple[int, ...]:
        """The depths on which a sample is solved."""
        return (self.depth, self.partner) if self.paired else (self.partner,)


def links(depths: Sequence[int]) -> list[Term]:
    """The terms of the sum over these levels, finest first."""
    return [Term(d, d - below) for d, below in zip(depths, [*depths[1:], depths[-1]], strict=True)]


@dataclass(frozen=True)
class Batch:
    """Samples of one term. Of a whole field, rows hold its average and `sums` the maps."""

    term: Term
    index: np.ndarray
    fine: np.ndarray
    coarse: np.ndarray
    """Zero where the term is not paired."""
    seconds: np.ndarray
    """Core seconds of each sample."""
    warm: np.ndarray
    """False where the seconds include set-up or compilation."""
    sums: Sums | None = None

    def joined(self, other: Batch) -> Batch:
        rows = {c: np.concatenate([getattr(self, c), getattr(other, c)]) for c in COLUMNS}
        return Batch(self.term, **rows, sums=pooled(self.sums, other.sums))


COLUMNS = ("index", "fine", "coarse", "seconds", "warm")


class Table:
    """All samples of one term. Row i is sample i, and is valid where `held`."""

    def __init__(self, term: Term) -> None:
        self.term = term
        self.held = np.zeros(0, bool)
        self.fine = np.zeros(0)
        self.coarse = np.zeros(0)
        self.seconds = np.zeros(0)
        self.warm = np.zeros(0, bool)
        self.settled: Sums | None = None
        """A field's sums over the samples 0 to `settled.count - 1`."""
        self.pending: Sums | None = None
        """A field's sums over the later samples, which have gaps between them."""

    def add(self, batch: Batch) -> None:
        """Take in `batch`. What is already here is skipped, so journals can be read twice."""
        if not self.held.size:
            self.fine = self.coarse = np.zeros((0, *batch.fine.shape[1:]))
        if batch.fine.shape[1:] != self.fine.shape[1:]:
            raise InputError(shape_changed(batch.fine.shape[1:], self.fine.shape[1:]))
        self._reserve(int(batch.index.max()) + 1)
        new = ~self.held[batch.index]
        if batch.sums is not None and not new.all():
            return
        rows = batch.index[new]
        self.held[rows] = True
        for column in COLUMNS[1:]:
            getattr(self, column)[rows] = getattr(batch, column)[new]
        self.pending = pooled(self.pending, batch.sums)
        if self.pending and self.complete == self.extent:
            self.settled, self.pending = pooled(self.settled, self.pending), None

    def _reserve(self, size: int) -> None:
        if size <= len(self.held):
            return
        size = max(size, len(self.held) * 5 // 4)
        for column in ("held", *COLUMNS[1:]):
            old = getattr(self, column)
            grown = np.zeros((size, *old.shape[1:]), old.dtype)
            grown[: len(old)] = old
            setattr(self, column, grown)

    @property
    def sums(self) -> Sums | None:
        """A field's sums over all samples here."""
        return pooled(self.settled, self.pending)

    @property
    def complete(self) -> int:
        """The largest N for which the samples 0 to N − 1 are all here."""
        return len(self.held) if self.held.all() else int(np.argmin(self.held))

    @property
    def extent(self) -> int:
        """One more than the highest index here."""
        return len(self.held) - int(np.argmax(self.held[::-1])) if self.held.any() else 0

    def usable(self, wanted: int) -> int:
        """How many samples an estimate can use now, if it wants the first `wanted`."""
        if self.settled or self.pending:
            return self.settled.count if self.settled else 0
        return min(wanted, self.complete)

    def missing(self, wanted: int) -> range | np.ndarray:
        """The indices below `wanted` that are not here."""
        if self.complete == self.extent:
            return range(self.complete, wanted)
        gaps = np.flatnonzero(~self.held[:wanted])
        return np.concatenate([gaps, np.arange(len(self.held), wanted)])

    def rows(self) -> Batch:
        """Everything here but the sums."""
        at = np.flatnonzero(self.held)
        return Batch(self.term, at, self.fine[at], self.coarse[at], self.seconds[at], self.warm[at])


class Tables(dict[Term, Table]):
    """The tables of a run, made when they are first asked for."""

    def __missing__(self, term: Term) -> Table:
        self[term] = Table(term)
        return self[term]

    def add(self, batch: Batch) -> None:
        for table in self.values():
            if table.held.size and table.fine.shape[1:] != batch.fine.shape[1:]:
                raise InputError(shape_changed(batch.fine.shape[1:], table.fine.shape[1:]))
        self[batch.term].add(batch)

    def reuse_pairs(self, depth: int) -> None:
        """Count the fine members of a level's pairs as samples of that level alone."""
        for term, pairs in list(self.items()):
            if term.depth == depth and term.paired and pairs.held.any() and not pairs.sums:
                rows = pairs.rows()
                zero, cold = np.zeros_like(rows.fine), np.zeros_like(rows.warm)
                self.add(Batch(Term(depth, 0), rows.index, rows.fine, zero, rows.seconds, cold))

    def join_probes(self, term: Term) -> None:
        """Make pairs of a level's own samples and the probes that have their noise."""
        own, probes = self[Term(term.depth, 0)], self[term._replace(probe=True)]
        if count := min(own.complete, probes.complete):
            at = np.arange(count)
            seconds, warm = own.seconds[at] + probes.seconds[at], own.warm[at] & probes.warm[at]
            self.add(Batch(term, at, own.fine[at], probes.fine[at], seconds, warm))


def shape_changed(now: tuple[int, ...], before: tuple[int, ...]) -> str:
    return (
        f"The quantity returned an array of shape {now} after one of shape {before}. Return the "
        "same shape for every sample and level, or wrap a function that returns one value for "
        "each cell in mlmc.Field."
    )
