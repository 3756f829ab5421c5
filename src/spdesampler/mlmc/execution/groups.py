"""How many ranks share a sample, and the communicators on which they do."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...hierarchy import Level
from ...parallel import SERIAL, Comm, available_memory
from ..protocols import FieldSampler, Quantity
from ..quantity import is_distributed, memory_of

_MEMORY_SHARE = 0.6
"""Of a rank's memory, for one level. The coarser levels and Python need the rest."""
_CELLS_PER_RANK = 100_000
"""Below this, communication costs more than sharing a sample saves."""
_WORTHWHILE = 4
"""Distributed solvers are slower than serial ones, so fewer ranks than this gain nothing."""


@dataclass(frozen=True)
class Groups:
    """Consecutive ranks in groups of `size`. Ranks that are left over join the last group."""

    size: int
    count: int
    number: int
    """Of this rank's group."""
    members: range
    comm: Comm

    def leader(self, number: int) -> int:
        return number % self.count * self.size


# Models cache their set-up by communicator, so later runs must get the same ones again.
_splits: list[tuple[Comm, Groups]] = []


def split(comm: Comm, size: int) -> Groups:
    """Collective the first time."""
    for parent, groups in _splits:
        if parent is comm and groups.size == size:
            return groups
    count = comm.size // size
    number = min(comm.rank // size, count - 1)
    members = range(number * size, comm.size if number == count - 1 else (number + 1) * size)
    own = comm if count == 1 else SERIAL if size == 1 else comm.Split(number, comm.rank)
    _splits.append((comm, Groups(size, count, number, members, own)))
    return _splits[-1][1]


def memory_needed(sampler: FieldSampler, quantity: Quantity, level: Level) -> float:
    return memory_of(sampler, level) + memory_of(quantity, level)


def ranks_per_sample(
    sampler: FieldSampler, quantity: Quantity, level: Level, wanted: int, ranks: int
) -> int:
    """The default for a level of which `wanted` samples are to be taken on `ranks` ranks."""
    if ranks == 1:
        return 1
    need = memory_needed(sampler, quantity, level)
    size = max(1, math.ceil(need / (_MEMORY_SHARE * available_memory())))
    # Powers of two, since every new size of group repeats the set-up.
    size = 1 << (size - 1).bit_length()
    idle = min(ranks // max(wanted, 1), level.n_cells // _CELLS_PER_RANK)
    if idle >= _WORTHWHILE and is_distributed(quantity):
        size = max(size, 1 << (idle.bit_length() - 1))
    return min(size, ranks)
