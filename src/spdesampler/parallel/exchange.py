"""Moving arrays between ranks. No rank ever holds more than its own share and its requests."""

from __future__ import annotations

import math

import numpy as np

from .comm import Comm

_MOST_BYTES = 2**30
"""That a rank sends or receives in one call. MPI before version 4 counts with 32 bits."""


def large(comm: Comm) -> Comm:
    """`comm`, with a `gather`, `scatter` and `bcast` that take objects beyond 2 GiB.

    Use it for one call, as in `large(comm).gather(values)`, and on all ranks alike.
    """
    if comm.size == 1:
        return comm
    from mpi4py.util import pkl5

    return pkl5.Intracomm(comm)


def swap(
    comm: Comm, values: np.ndarray, sent: np.ndarray, received: np.ndarray, most: int | None = None
) -> np.ndarray:
    """Send `sent[r]` consecutive rows of `values` to each rank r, and get `received[r]` from it.

    `most` is `most_rows(comm, sent, received)`, for a caller that has it already.
    """
    if comm.size == 1:
        return values
    most = most_rows(comm, sent, received) if most is None else most
    width = math.prod(values.shape[1:])
    values = np.ascontiguousarray(values)
    result = np.empty((int(received.sum()), *values.shape[1:]), values.dtype)
    if most * width * values.itemsize <= _MOST_BYTES:
        comm.Alltoallv([values, sent * width], [result, received * width])
    else:
        _swap_in_rounds(comm, values.ravel(), sent * width, result.ravel(), received * width)
    return result


def most_rows(comm: Comm, sent: np.ndarray, received: np.ndarray) -> int:
    """The most rows that any rank sends or receives. Collective."""
    return int(comm.allreduce(int(max(sent.sum(), received.sum())), op=max))


def _swap_in_rounds(
    comm: Comm, values: np.ndarray, sent: np.ndarray, result: np.ndarray, received: np.ndarray
) -> None:
    """Fill the flat `result`. In each round, every pair of ranks exchanges one short piece."""
    step = max(1, _MOST_BYTES // (values.itemsize * comm.size))
    sources = np.split(values, np.cumsum(sent)[:-1])
    targets = np.split(result, np.cumsum(received)[:-1])
    for start in range(0, comm.allreduce(int(sent.max()), op=max), step):
        going, coming = (np.clip(counts - start, 0, step) for counts in (sent, received))
        outgoing = np.concatenate([source[start : start + step] for source in sources])
        incoming = np.empty(coming.sum(), result.dtype)
        comm.Alltoallv([outgoing, going], [incoming, coming])
        for target, piece in zip(targets, np.split(incoming, np.cumsum(coming)[:-1]), strict=True):
            target[start : start + step] = piece


class Post:
    """A fixed plan that delivers row i of an array to rank `ranks[i]`, and brings answers back."""

    def __init__(self, comm: Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))
        self._most = most_rows(comm, self._sent, self._received)

    @property
    def senders(self) -> np.ndarray:
        """The rank that each delivered row comes from, ascending."""
        return np.repeat(np.arange(self._comm.size), self._received)

    def deliver(self, values: np.ndarray) -> np.ndarray:
        return swap(self._comm, values[self._order], self._sent, self._received, self._most)

    def answer(self, values: np.ndarray) -> np.ndarray:
        back = swap(self._comm, values, self._received, self._sent, self._most)
        result = np.empty_like(back)
        result[self._order] = back
        return result


class Route:
    """Access to chosen rows of a distributed array, of which this rank holds `held`."""

    def __init__(self, comm: Comm, ranks: np.ndarray, places: np.ndarray, held: int) -> None:
        self._post = Post(comm, ranks)
        self._places = self._post.deliver(places)
        self._held = held

    @classmethod
    def to_ranges(cls, comm: Comm, starts: np.ndarray, wanted: np.ndarray) -> Route:
        """For an array whose rows `starts[r]` up to `starts[r + 1]` are on rank r."""
        ranks = np.searchsorted(starts, wanted, side="right") - 1
        held = int(starts[comm.rank + 1] - starts[comm.rank])
        return cls(comm, ranks, wanted - starts[ranks], held)

    @classmethod
    def to_ids(cls, comm: Comm, held: np.ndarray, wanted: np.ndarray) -> Route:
        """For an array of which each rank holds the rows numbered `held`."""
        register, ask = Post(comm, held % comm.size), Post(comm, wanted % comm.size)
        ids, places = register.deliver(held), register.deliver(np.arange(len(held)))
        order = np.argsort(ids)
        found = order[np.searchsorted(ids[order], ask.deliver(wanted))]
        return cls(comm, ask.answer(register.senders[found]), ask.answer(places[found]), len(held))

    def fetch(self, values: np.ndarray) -> np.ndarray:
        """The chosen rows, given the rows that this rank holds."""
        return self._post.answer(values[self._places])

    def add(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `fetch`: sum `values` into the chosen rows, wherever they are."""
        return sum_into(self._places, self._post.deliver(values), self._held)


def sum_into(places: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """An array of `size` rows, with each row of `values` added at its place."""
    columns = values.reshape(len(values), math.prod(values.shape[1:])).T
    sums = np.empty((len(columns), size))
    for total, column in zip(sums, columns, strict=True):
        total[:] = np.bincount(places, column, size)
    return sums.T.reshape(size, *values.shape[1:])


def group_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the distinct rows in ascending order: where each first occurs, and each row's group."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    new = np.ones(len(rows), bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    group = np.empty(len(rows), np.int64)
    group[order] = np.cumsum(new) - 1
    return order[new], group


class Numbering:
    """Consecutive numbers for things that ranks know by `keys`; the lowest such rank owns one."""

    def __init__(self, comm: Comm, keys: np.ndarray) -> None:
        if comm.size == 1:
            self.owned = np.ones(len(keys), bool)
            self.starts = np.array([0, len(keys)])
            self.numbers = np.arange(len(keys))
            return
        scrambled = (keys[:, 0] * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(33)
        post = Post(comm, scrambled.astype(np.int64) % comm.size)
        first, group = group_rows(post.deliver(keys))
        self.owned = post.answer((first[group] == np.arange(len(group))).astype(np.int8)) > 0
        self.starts = np.cumsum([0, *comm.allgather(int(self.owned.sum()))])
        mine = self.starts[comm.rank] + np.cumsum(self.owned) - 1
        self.numbers = post.answer(post.deliver(mine)[first[group]])
